"""Files that earlier format versions wrote must keep opening, whole."""

import re
import shutil
from pathlib import Path

import pytest
import torch
from helpers import ROOT, assert_feasible, configure
from physics_helpers import channel_of

from fimtorch import (
    BCD,
    Hardware,
    InputWarning,
    Learned,
    Pilots,
    RateSplitting,
    Scenario,
    load_case,
    load_solution,
    revision,
)
from fimtorch.cli.solve import solve
from fimtorch.learning.labels import labels
from fimtorch.studies.report.table import read_table
from fimtorch.studies.running.results import Result


@pytest.fixture(autouse=True)
def stored(seeded):
    shutil.copytree(ROOT / "tests" / "stored" / "v1", ".", dirs_exist_ok=True)


def test_case_and_solution():
    assert_feasible(load_case("case.npz"), load_solution("fim.npz"))


def test_labels(monkeypatch):
    monkeypatch.setattr(BCD, "forward", None)
    problem = load_case("case.npz")
    with pytest.warns(InputWarning, match="labels from an earlier revision"):
        assert_feasible(problem, labels(problem, "fim", BCD(max_iterations=2), Path("labels")))


def test_checkpoint():
    assert Learned("best.ckpt")(load_case("case.npz")).wsr.sum() == pytest.approx(24.54269, rel=1e-4)


STUDY = ["study=sweep.yaml", "drops=2", "scenario.ny=1", "solver=joint", "out=study"]


@pytest.mark.parametrize("values", ["[20, 30]", "[10, 20, 30]"])
def test_half_finished_study_even_if_its_file_was_edited(capsys, values):
    Path("sweep.yaml").write_text(Path("sweep.yaml").read_text().replace("[20, 30]", values))
    for _ in range(2):
        with pytest.warns(InputWarning, match="1 of . pieces come from an earlier revision"):
            solve(configure("solve", *STUDY))
    assert f"1 of {values.count(',') + 1} pieces are done" in capsys.readouterr().out
    (mean,) = (
        row.mean for row in read_table(Path("study/sweep.csv")) if (row.metric, row.value) == ("wsr", 20)
    )
    assert mean == read_table(Path("sweep.csv"))[0].mean


def test_version_2(capsys):
    shutil.copytree(ROOT / "tests" / "stored" / "v2", "v2")
    problem = load_case("v2/case.mat")
    drawn = Scenario(ny=1).draw(2, seed=7).replace(hardware=Hardware(2, 4))
    assert (problem.hardware, problem.channel.settings) == (drawn.hardware, drawn.channel.settings)
    # Processors differ in the last bit of a sine or a logarithm.
    torch.testing.assert_close(problem.arrays(), drawn.arrays(), rtol=1e-13, atol=0)
    assert not load_case("v2/direct.npz").channel.has_surface
    assert {row.axis for row in read_table(Path("v2/sweep.csv")) if row.plot} == {
        "Weighted sum rate (bit/s/Hz)"
    }
    # Its piece is whole, and is found; the code that computed it is no longer this one.
    (piece,) = Path("v2/study/pieces").iterdir()
    assert Result.load(piece).wsr.mean() == read_table(Path("v2/sweep.csv"))[0].mean
    solve(configure("solve", *STUDY, "out=v2/study"))
    assert re.search("1 of 2 pieces are done|The code has changed", capsys.readouterr().out)
    assert piece.exists()


def test_what_the_second_release_solved_with_bcd_is_reused_and_still_right(capsys, monkeypatch):
    """If `bcd` is to give other answers, `revision.carried_over` must let go of that release."""
    shutil.copytree(ROOT / "tests" / "stored" / "v2_bcd", "bcd")
    problem, solver = Scenario(ny=3).draw(4), BCD(precision="double")
    now = solver(problem, "fim")
    monkeypatch.setattr(BCD, "forward", None)
    with pytest.warns(InputWarning, match="labels from an earlier revision"):
        stored = labels(problem, "fim", solver, Path("bcd/labels"))
    assert stored.wsr.tolist() == pytest.approx(now.wsr.tolist(), rel=1e-4)
    settings = ["drops=4", "scenario.ny=3", "check_with_joint=false", "precision=double"]
    with pytest.warns(InputWarning, match="2 of 2 pieces come from an earlier revision"):
        solve(configure("solve", "study=bcd/sweep.yaml", *settings, "out=bcd/study"))
    assert "2 of 2 pieces are done" in capsys.readouterr().out
    assert read_table(Path("bcd/study/sweep.csv")) == read_table(Path("bcd/sweep.csv"))


def test_version_3_of_a_table():
    rows = read_table(ROOT / "tests" / "stored" / "v3" / "pictures.csv")
    assert {row.metric for row in rows} == {"user_direction", "radiated_dbm", "radiated_map_dbm"}
    assert all(row.x is not None and (row.y is None) == (row.metric == "radiated_dbm") for row in rows)


def test_version_3_of_a_case_and_version_2_of_a_solution():
    folder = ROOT / "tests" / "stored" / "v3"
    problem, solution = load_case(folder / "case.npz"), load_solution(folder / "antennas.npz")
    assert (problem.groups.size, problem.user_antennas, problem.roles.all_users) == (2, 2, False)
    assert problem.wsr(solution.W, solution.theta, solution.d).tolist() == pytest.approx(
        solution.wsr.tolist()
    )
    sounded = load_case(folder / "sounding.mat").channel.sounded
    torch.testing.assert_close(
        sounded, Pilots(4).sound(Scenario(ny=1).draw(1, seed=7)).channel.sounded, rtol=1e-9, atol=0
    )


def test_version_4_of_a_table():
    rows = read_table(ROOT / "tests" / "stored" / "v4" / "pilots.csv")
    means = {row.metric: row.mean for row in rows if row.value == 30}
    assert means["net_rate"] == pytest.approx(means["wsr"] * (1 - 16 * 4 / 1000))
    assert {row.plot for row in rows} >= {"nmse", "net_rate"}


def test_version_5_of_a_table():
    rows = read_table(ROOT / "tests" / "stored" / "v5" / "given.csv")
    given = [(row.curve, row.value, row.mean, row.drops) for row in rows if not row.scheme]
    assert given == [("Published", 10, 5, 0), ("Published", 20, 9.25, 0)]


@pytest.mark.parametrize(
    ("case", "solution", "changes", "wsr"),
    [
        ("scene.npz", "scene_solution.mat", {}, [2.966345, 3.101032]),
        ("spacing.npz", "splitting.npz", {"objective": RateSplitting()}, [14.702647, 12.882979]),
    ],
)
def test_version_4_of_a_case_and_version_3_of_a_solution(case, solution, changes, wsr):
    problem = load_case(ROOT / "tests" / "stored" / "v4" / case).replace(**changes)
    found = load_solution(ROOT / "tests" / "stored" / "v3" / solution)
    assert problem.wsr(found.W, found.theta, found.d).tolist() == pytest.approx(wsr)
    assert {name: x.tolist() for name, x in problem.data.items()} == (
        {"height": [0.25, 0.5]} if changes else {}
    )


def test_version_5_of_a_scene():
    """The user is behind the STAR element in the first drop alone. The amplifier has 1 W of the station's."""
    scene = load_case(ROOT / "tests" / "stored" / "v5" / "scene.mat")
    through = scene.channel(torch.tensor([[0, 1, 0]]).expand(2, -1))
    assert through.flatten().tolist() == pytest.approx([6.5, 0.5])
    assert scene.without_surfaces().power.tolist() == [[4], [4]]


@pytest.mark.parametrize(
    ("name", "size"),
    [("case.mat", 4.438077198e-06), ("transmit.npz", 7.134414955e-05), ("scene.npz", 0.515933157)],
)
def test_version_6_of_a_case_and_a_scene(name, size):
    problem = load_case(ROOT / "tests" / "stored" / "v6" / name)
    assert problem.channel.physics == ["coupling", "near_field", "squint"]
    assert channel_of(problem).norm().item() == pytest.approx(size, rel=1e-8, abs=0)


def test_version_4_of_a_solution():
    found = load_solution(ROOT / "tests" / "stored" / "v6" / "variables.mat")
    assert {name: x.tolist() for name, x in found.variables.items()} == {
        "angle": [0.25, 0.5],
        "split": [[0, 1, 2], [3, 4, 5]],
    }


def test_each_pattern_of_the_revision_matches_a_file():
    """A module that is renamed would otherwise drop out of the hash, and stale results be reused."""
    patterns = (*revision._SOLVING, *revision._LEARNED)
    assert not [pattern for pattern in patterns if not any((ROOT / "fimtorch").glob(pattern))]
