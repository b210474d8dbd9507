import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ENVIRONMENT, ROOT, assert_feasible, configure, run
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fimtorch import InputError, InputWarning, load_case, load_solution
from fimtorch.cli.solve import solve
from fimtorch.files import preset
from fimtorch.studies.config.settings import SOLVERS, make_solver
from fimtorch.studies.statistics import paired_gain

QUICK = ["drops=6", "scenario.ny=2", "solver=joint", "solver.max_iterations=7"]


def solved(*overrides):
    config = configure("solve", *QUICK, *overrides)
    solve(config)
    return json.loads(Path(config["out"], "summary.json").read_text())["schemes"]


@pytest.mark.slow
def test_the_command_writes_every_output():
    done = run("solve", "drops=5", "scenario.ny=2", "solver.max_iterations=9", "save_case=true")
    assert done.returncode == 0, done.stderr
    (out,) = Path().glob("outputs/*/*")
    summary, problem = json.loads((out / "summary.json").read_text()), load_case(out / "case.npz")
    assert list(summary["schemes"]) == ["fim", "ris", "random_shape", "random_phase", "none"]
    for scheme, row in summary["schemes"].items():
        solution = load_solution(out / f"{scheme}.npz")
        assert_feasible(problem, solution, scheme)
        assert row["ci95"] == pytest.approx(stats.ttest_1samp(solution.wsr, 0).confidence_interval())
        assert f"{row['mean']:#.5g}" in done.stdout
        events = EventAccumulator(str(out / "tensorboard" / scheme)).Reload()
        assert events.Scalars("convergence/mean_wsr")[-1].value == pytest.approx(row["mean"], rel=1e-5)
    assert summary["config"]["scenario"]["ny"] == 2
    assert all(
        (out / name).read_bytes().startswith(b"\x89PNG") for name in ("convergence.png", "surface.png")
    )


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("drops=-1", "drops: found -1"),
        ("+dorps=3", "did you mean drops"),
        ("dorps=3", "dorps: unknown key; did you mean drops?"),
        ("scenario.nyy=3", "scenario.nyy: unknown key; did you mean ny?"),
        ("solver=fast", "solver: found 'fast', expected one of bcd, joint, learned, pso"),
        ("out=a (2)", "out=a (2): unreadable"),
    ],
)
@pytest.mark.slow
def test_a_mistake_ends_with_a_message_and_no_output(override, named):
    done = run("solve", override)
    assert done.returncode != 0
    assert named in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    "override",
    [
        "seed=1.5",
        "device=tpu",
        "device=cuda:99",
        "precision=half",
        "schemes=[fim,rsi]",
        "schemes=[]",
        "solver.starts=0",
        "+solver.start=2",
        "scenario.users=0",
        "+scenario.colour=red",
        "channels=absent.npz",
        "csi_error=1",
        "format=xls",
        "hardware.phase_bits=0",
        "hardware.preset=acme",
        "study=fig3",
        "start=absent",
        "theta0=x.npz",
        "cluster.executor=pbs",
    ],
)
@pytest.mark.sweep
def test_settings_are_checked_before_any_output(override):
    key, value = override.lstrip("+").split("=")
    with pytest.raises(InputError, match=value if "absent" in value else key):
        solved(override)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("name", SOLVERS)
def test_the_solver_files_hold_the_defaults_of_the_classes(name):
    assert (
        make_solver({"solver": preset("solver", name), "precision": "single"}).settings()
        == SOLVERS[name]().settings()
    )


def test_a_saved_case_gives_the_same_answers_and_a_warm_start_no_worse():
    drawn = solved("save_case=true", "format=mat", "schemes=[random_shape]")["random_shape"]["mean"]
    with pytest.warns(InputWarning, match="scenario.ny: no effect"):
        assert (
            solved("channels=out/case.mat", "schemes=random_shape", "out=b")["random_shape"]["mean"] == drawn
        )
    assert solved("start=out", "schemes=[random_shape]", "out=c")["random_shape"]["mean"] > drawn


def test_a_path_table_needs_the_orientation():
    table = f"channels='{ROOT / 'examples' / 'paths.csv'}'"
    with pytest.raises(InputError, match=r"site\.facing_azimuth_deg"):
        solved(table)
    np.savez("start.npz", theta0=np.full((2, 4), 1j))
    solved(
        table,
        "site.facing_azimuth_deg=0",
        "theta0=start.npz",
        "schemes=[random_phase]",
        "hardware.preset=niu2022",
    )
    solution = load_solution("out/random_phase.npz")
    assert (solution.theta == 1j).all()
    assert solution.d.abs().max() == pytest.approx(0.035)


def test_foreign_results_are_not_overwritten():
    Path("out").mkdir()
    Path("out/fim.npz").write_text("mine")
    with pytest.raises(InputError, match=r"already holds fim\.npz"):
        solved()
    assert Path("out/fim.npz").read_text() == "mine"


def test_the_interval_of_a_paired_gain_covers_the_truth():
    rng = np.random.default_rng(0)
    base = rng.gamma(4, size=(2000, 80))
    gains = [paired_gain(x, y) for x, y in zip(base * rng.normal(1.2, 0.1, base.shape), base, strict=True)]
    assert np.mean([gain.low < 20 < gain.high for gain in gains]) == pytest.approx(0.95, abs=0.02)


def test_the_progress_bar_names_the_drops_that_were_asked_for(capsys):
    solve(configure("solve", "drops=3", "schemes=[fim,ris]"))
    assert "Solving 3 drops in 2 ways: 100%" in capsys.readouterr().err


def test_solving_does_not_import_lightning():
    script = (
        "import sys, fimtorch.cli.solve, fimtorch; fimtorch.Learned(); sys.exit('lightning' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], env=ENVIRONMENT).returncode == 0
