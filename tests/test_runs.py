"""No stale result, nothing solved twice, and no poor answer without a word."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from channels import fading
from helpers import ENVIRONMENT, ROOT, configure, run, small

from fimtorch import (
    BCD,
    InputError,
    InputWarning,
    Joint,
    MatrixChannel,
    Problem,
    Scenario,
    load_solution,
    revision,
    save_case,
)
from fimtorch.cli.solve import solve
from fimtorch.io.folder import locked
from fimtorch.learning.labels import labels
from fimtorch.studies.report.table import read_table
from fimtorch.studies.running import cluster, pieces
from fimtorch.studies.running.run import Run, run_settings

pytestmark = pytest.mark.filterwarnings("error::fimtorch.InputWarning")


@pytest.fixture
def solved(monkeypatch):
    """Each call's scheme, solver and drops."""
    calls, original = [], Run.solve

    def counted(self, first, counts, device):
        calls.append((self.scheme, type(self.solver).__name__, first, *counts))
        return original(self, first, counts, device)

    monkeypatch.setattr(Run, "solve", counted)
    return calls


def study(text, *overrides):
    Path("mine.yaml").write_text(text)
    config = configure("solve", "study=mine.yaml", "solver=joint", "drops=4", "scenario.ny=2", *overrides)
    solve(config)
    return {
        (row.curve, row.value): row.mean for row in read_table(Path(config["out"], "mine.csv")) if row.plot
    }


def summary(*overrides):
    solve(configure("solve", *overrides))
    return json.loads(Path("out/summary.json").read_text())


@pytest.mark.slow
def test_nothing_is_solved_twice(solved):
    sweep = "sweep: {key: scenario.d_max, values: [0.5, 1]}\ncurves: [fim, ris]"
    longer = sweep.replace("0.5, 1", "0.2, 0.5, 1.0").replace("ris]", "{label: Rigid, scheme: ris}, none]")
    for text, overrides, expected in (
        (sweep, [], [("fim", 0, 4), ("ris", 0, 4), ("fim", 0, 4)]),
        (longer, [], [("fim", 0, 4), ("none", 0, 4)]),
        (sweep, ["drops=6"], [("fim", 4, 2), ("ris", 4, 2), ("fim", 4, 2)]),
        (sweep, ["drops=5"], []),
    ):
        solved.clear()
        means = study(text, *overrides)
        assert [(scheme, first, count) for scheme, _, first, count in solved] == expected
    assert means == study(sweep, "drops=5", "out=fresh")


@pytest.mark.slow
def test_a_plain_solve_takes_more_drops_and_schemes(solved):
    summary("solver=joint", "drops=3", "schemes=[fim]", "format=mat")
    summary("solver=joint", "drops=5", "schemes=[fim,ris]")
    assert [call[2:] for call in solved] == [(0, 3), (3, 2), (0, 5)]
    for name in ("fim.mat", "fim.npz"):
        assert load_solution(f"out/{name}").digest() == Joint()(Scenario().draw(5)).digest()
    with pytest.raises(InputError, match="schemes: ris there, not now"):
        summary("solver=joint", "drops=7", "schemes=[fim]")


@pytest.mark.slow
def test_changed_code_is_not_answered_from_old_pieces():
    shutil.copytree(ROOT / "fimtorch", "fimtorch", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "conf", "conf")
    shutil.copy(ROOT / "solve.py", ".")
    means, file = [], Path("fimtorch/algorithms/bcd/phases.py")
    for _ in range(2):
        arguments = [
            "engine=torch",
            "drops=2",
            "study=fig4",
            "schemes=[ris]",
            "scenario.ny=1",
            "check_with_joint=false",
            "out=out",
        ]
        done = subprocess.run(
            [sys.executable, "solve.py", *arguments],
            env=ENVIRONMENT,
            capture_output=True,
            text=True,
            check=True,
        )
        means.append(read_table(Path("out/fig4.csv"))[2].mean)
        file.write_text(
            file.read_text(encoding="utf-8").replace("OVERSHOOT = 1.5", "OVERSHOOT = 0.01"), encoding="utf-8"
        )
    assert "The code has changed" in done.stdout
    assert means[0] != means[1]


@pytest.mark.slow
def test_changed_code_is_not_answered_from_old_labels(monkeypatch):
    labels(small(), "fim", BCD(), Path("labels"))
    monkeypatch.setattr(revision, "_package", lambda _: b"other code")
    monkeypatch.setattr(BCD, "forward", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        labels(small(), "fim", BCD(), Path("labels"))


def test_a_worker_refuses_a_file_that_changed_in_the_queue():
    save_case("case.npz", small())
    planned = pieces.Store(Path("out"), None).plan(
        Run(run_settings(configure("solve", "channels=case.npz")), "fim", False, False)
    )
    queued, status = pickle.dumps(planned), Path("case.npz").stat()
    save_case("case.npz", small(power_dbm=0))
    os.utime("case.npz", ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.raises(InputError, match=r"an input file \(channels\) changed"):
        pieces.work(pickle.loads(queued), "cpu")
    assert not Path("out").exists()


@pytest.mark.slow
def test_a_second_run_into_one_folder_is_told_at_once():
    with locked(Path("out")):
        done = run("solve", "drops=2", "out=out")
    assert (done.returncode, done.stderr) == (
        1,
        f"error: out: another run is at work in {Path('out').absolute()}; wait for it,"
        " or choose another folder\n",
    )


@pytest.mark.parametrize("visible", [None, "2,3"])
def test_local_workers_keep_the_gpus(monkeypatch, visible):
    monkeypatch.setattr(os, "environ", {} if visible is None else {"CUDA_VISIBLE_DEVICES": visible})
    environment = cluster.Cluster("local")._environment()
    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # as submitit starts a worker
    cluster._work("cpu", environment, [])
    assert os.environ.get("CUDA_VISIBLE_DEVICES") == visible


@pytest.mark.slow
def test_the_default_run_has_no_warning_and_names_its_engine(capsys):
    found = summary()
    assert all(0.9 < row["ratio_to_joint"] < 1.01 for row in found["schemes"].values())
    assert found["engine"] == "compiled"
    assert "ratio to joint" in capsys.readouterr().out


def test_a_poor_answer_says_so(solved):
    h = fading(np.random.default_rng(0), 40, 1, 1, 1, 3)
    save_case("twins.npz", Problem(MatrixChannel(direct=h.repeat(1, 1, 1, 2, 1)), power=1e3, noise=1.0))
    with pytest.warns(InputWarning, match=r"none reaches 0\.1\d of what joint does .* use solver=joint"):
        assert summary("channels=twins.npz", "schemes=[none]")["schemes"]["none"]["ratio_to_joint"] < 0.2
    assert solved == [("none", "BCD", 0, 40), ("none", "Joint", 0, 32)]
    assert (
        summary("channels=twins.npz", "schemes=[none]", "check_with_joint=false")["schemes"]["none"][
            "ratio_to_joint"
        ]
        is None
    )


def test_a_study_shows_the_ratio_and_warns_of_the_iteration_limit():
    with pytest.warns(
        InputWarning,
        match="FIM at 3 has 100% of its drops at the iteration limit; raise solver.max_iterations",
    ):
        study("sweep: {key: solver.max_iterations, values: [3, 500]}\ncurves: [fim]", "solver=bcd")
    ratios = [row.mean for row in read_table(Path("out/mine.csv")) if row.metric == "ratio_to_joint"]
    assert 0.85 < ratios[0] < ratios[1] < 1.01
