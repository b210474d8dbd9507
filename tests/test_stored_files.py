"""Files that earlier format versions wrote must keep opening, whole."""

import shutil
from pathlib import Path

import pytest
from helpers import ROOT, assert_feasible, configure

from fimtorch import BCD, Learned, load_case, load_solution
from fimtorch.cli.solve import solve
from fimtorch.learning.labels import labels
from fimtorch.studies.table import read_table


@pytest.fixture(autouse=True)
def stored(seeded):
    shutil.copytree(ROOT / "tests" / "stored" / "v1", ".", dirs_exist_ok=True)


def test_case_and_solution():
    assert_feasible(load_case("case.npz"), load_solution("fim.npz"))


def test_labels(monkeypatch):
    monkeypatch.setattr(BCD, "forward", None)
    problem = load_case("case.npz")
    assert_feasible(problem, labels(problem, "fim", BCD(max_iterations=2), Path("labels")))


def test_checkpoint():
    assert Learned("best.ckpt")(load_case("case.npz")).wsr.sum() == pytest.approx(24.54269, rel=1e-4)


def test_half_finished_study(capsys):
    solve(configure("solve", "study=sweep.yaml", "drops=2", "scenario.ny=1", "solver=joint", "out=study"))
    assert "1 of 2 pieces are done" in capsys.readouterr().out
    assert read_table(Path("study/sweep.csv"))[0].mean == read_table(Path("sweep.csv"))[0].mean
