import errno
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest
from helpers import ENVIRONMENT, ROOT, command, configure

from fimtorch import InputError, Joint, Scenario, load_solution, run_study, save_case
from fimtorch.cli.solve import solve
from fimtorch.files import CONF
from fimtorch.studies.report.table import read_table
from fimtorch.studies.running.run import Run, run_settings
from fimtorch.studies.study import PAPER, load_studies

SWEEP = """
sweep: {key: scenario.power_dbm, values: [1e1, 20, 30], label: "Power in $\\\\x$"}
curves: [fim, ris, {label: "=cmd($A_1^$)", scheme: none}]
plot: [wsr, gain, convergence]
"""
QUICK = [
    "solver.starts=500",  # slow enough to be interrupted
    "drops=6",
    "piece_drops=2",
    "scenario.ny=2",
    "solver=joint",
    "solver.max_iterations=7",
    "study=sweep.yaml",
]

pytestmark = pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")


@pytest.fixture(autouse=True)
def sweep_file(seeded):
    Path("sweep.yaml").write_text(SWEEP)


def numbers(folder, name="sweep"):
    return [row for row in read_table(Path(folder, f"{name}.csv")) if row.metric != "ms_per_drop"]


def study(*overrides):
    solve(configure("solve", *QUICK, *overrides))


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    (folder / "sweep.yaml").write_text(SWEEP)
    study(f"study='{folder / 'sweep.yaml'}'", f"out='{folder}'")
    return folder


def test_rows_hold_the_solvers_numbers_on_shared_drops(undisturbed):
    problem, rows = Scenario(ny=2, power_dbm=20).draw(6), numbers(undisturbed)
    fim, ris = (
        Joint(max_iterations=7, starts=500)(problem, scheme).wsr.mean().item() for scheme in ("fim", "ris")
    )
    found = {row.metric: row.mean for row in rows if (row.curve, row.value) == ("FIM", 20)}
    assert found["wsr"] == pytest.approx(fim, rel=1e-5)
    assert found["gain_percent"] == pytest.approx(100 * (fim / ris - 1), abs=1e-2)


def test_labels_stay_text(undisturbed):
    assert ",'=cmd($A_1^$)," in (undisturbed / "sweep.csv").read_text(encoding="utf-8-sig")
    assert "=cmd($A_1^$)" in {row.curve for row in numbers(undisturbed)}


def test_a_figure_is_redrawn_from_its_table_as_a_spreadsheet_saves_it(undisturbed):
    text = (undisturbed / "sweep.csv").read_text(encoding="utf-8-sig")
    Path("copy.csv").write_text(text.replace(",", ";").replace(".", ","), encoding="utf-16")
    study("redraw=copy.csv")
    assert Path("copy.png").read_bytes() == (undisturbed / "sweep.png").read_bytes()
    assert b"/Type3" not in Path("copy.pdf").read_bytes()
    assert b"/Subtype /Image" not in Path("copy.pdf").read_bytes()


@pytest.mark.slow
def test_a_run_that_is_killed_and_interrupted_resumes_to_the_same_numbers(undisturbed):
    for stop, pieces in ((signal.SIGKILL, 2), (signal.SIGINT, 9)):
        with subprocess.Popen(
            command("solve", *QUICK, "out=out"), env=ENVIRONMENT, stderr=subprocess.PIPE
        ) as process:
            while len(list(Path().glob("out/pieces/*.npz"))) < pieces and process.poll() is None:
                time.sleep(0.002)
            process.send_signal(stop)
            assert b"Traceback" not in process.communicate()[1]
        assert process.returncode == (130 if stop == signal.SIGINT else -signal.SIGKILL)
    saved = {path: path.stat().st_mtime_ns for path in Path().glob("out/pieces/*.npz")}
    damaged = saved.popitem()[0]
    damaged.write_bytes(damaged.read_bytes()[:100])
    with pytest.warns(match="solving that piece again"):
        study()
    assert numbers("out") == numbers(undisturbed)
    assert saved == {path: path.stat().st_mtime_ns for path in saved}


@pytest.mark.slow
def test_a_full_disk_leaves_what_was_finished(undisturbed, monkeypatch):
    room = iter(range(6))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="No space left"):
            study()
    assert [path.suffix for path in Path("out/pieces").iterdir()] == [".npz"] * 5
    study()
    assert numbers("out") == numbers(undisturbed)


@pytest.mark.slow
def test_workers_give_the_same_numbers(undisturbed, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    study("study=null", "schemes=[fim]", "out=here")
    monkeypatch.setattr(Run, "solve", None)  # so that this process cannot do the work itself
    study("cluster.executor=local")
    study("study=null", "schemes=[fim]", "cluster.executor=local", "out=there")
    assert numbers("out") == numbers(undisturbed)
    assert load_solution("there/fim.npz").digest() == load_solution("here/fim.npz").digest()


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("seed=1", "seed: 0 there, 1 now"),
        ("solver.starts=2", "solver.starts"),
        ("scenario.users=3", "scenario.users"),
        ("study=fig9", "study"),
        ("study=null", "study"),
        ("objective=max_min", "objective"),
    ],
)
@pytest.mark.sweep
def test_another_configuration_is_refused_by_name(undisturbed, override, named):
    before = snapshot(undisturbed)
    with pytest.raises(InputError, match=f"another configuration .*{named}"):
        study(override, f"out='{undisturbed}'")
    assert snapshot(undisturbed) == before


@pytest.mark.parametrize("name", sorted(path.stem for path in (CONF / "studies").iterdir()))
@pytest.mark.slow
def test_shipped_studies_are_valid(name):
    (loaded,) = load_studies(name)
    for sweep in loaded.sweeps:
        points = sweep.points(run_settings(configure("solve")), ["fim", "ris"])
        assert len({(point.curve.label, str(point.value)) for point in points}) == len(points) >= 2


def test_each_curve_may_name_its_baseline():
    quiet = {"scenario.power_dbm": 10}
    curves = [
        {"label": "A", "baseline": "B"},
        {"label": "B", "scheme": "ris"},
        {"label": "C", "baseline": "A", "set": quiet},
    ]

    def gains(**more):
        content = {"curves": curves, "plot": ["gain"], **more}
        rows = run_study(content, "drops=3", "solver=joint", "scenario.ny=2", out="out")
        assert len({row["axis"] for row in rows if row["plot"]}) == 1  # so they share a panel
        metrics = "wsr", "gain_percent"
        return [{row["curve"]: row["mean"] for row in rows if row["metric"] == x} for x in metrics]

    wsr, gain = gains()
    assert gain == pytest.approx({x: 100 * (wsr[x] / wsr[y] - 1) for x, y in ("AB", "CA")}, abs=1e-3)
    assert gains(baseline="C")[1] == pytest.approx(gain | {"B": 100 * (wsr["B"] / wsr["C"] - 1)})
    with pytest.raises(InputError, match=r"curves\.baseline: found 'D'"):
        run_study({"curves": [{"baseline": "D"}]}, out="other")


def test_all_is_the_papers_figures():
    assert [loaded.name for loaded in load_studies("all")] == list(PAPER) == [f"fig{n}" for n in range(4, 12)]


def test_maps():
    study("study=[fig10,fig11]", "solver.starts=1", "drops=2", "piece_drops=null", "scenario.power_dbm=-20")
    rates = [row for row in numbers("out", "fig10") if row.metric == "user_rate" and row.scheme == "fim"]
    assert 16 < len(rates) <= 32
    rows = numbers("out", "fig11")
    elements = {(row.x, row.y): row.mean for row in rows if row.metric == "element_wsr"}
    (rigid,) = (row.mean for row in rows if (row.metric, row.scheme) == ("wsr", "ris"))
    (control,) = (row.mean for row in rows if row.metric == "no_element_wsr")
    (every,) = (row.mean for row in rows if row.metric == "all_elements_wsr")
    assert len(elements) == 400
    assert every > max(elements.values()) > control >= rigid * (1 - 1e-6)
    assert min(elements.values()) >= rigid * (1 - 1e-6)


def test_the_table_tells_whether_the_solver_converged():
    Path("sweep.yaml").write_text("sweep: {key: solver.max_iterations, values: [2, 500]}\ncurves: [ris]")
    study()
    assert [row.mean for row in numbers("out") if row.metric == "converged_percent"] == [0, 100]


def test_named_steps_set_several_keys_and_pair_their_own_curves():
    steps = {"Plain": None, "Weak": {"scenario": {"power_dbm": 0, "ny": 3}}}
    stepped, plain = (
        {
            (row["value"], row["curve"]): row["mean"]
            for row in run_study(x | {"curves": ["fim", "ris"], "plot": "gain"}, "drops=3", out="out")
            if row["metric"] == "gain_percent"
        }
        for x in ({"sweep": {"steps": steps}}, {"set": steps["Weak"]})
    )
    assert stepped["Plain", "FIM"] != stepped["Weak", "FIM"] == plain["", "FIM"]


@pytest.mark.slow
def test_a_study_sweeps_a_case_files_power(undisturbed):
    save_case("case.npz", Scenario(ny=2, power_dbm=-7).draw(6))
    study("channels=case.npz", "scenario.ny=15")
    assert numbers("out") == numbers(undisturbed)
    with pytest.raises(InputError, match=r"scenario\.out_paths: has no effect"):
        study("channels=case.npz", "scenario.ny=15", "study=fig9", "out=other")


@pytest.mark.slow
def test_study_only_keys():
    Path("sweep.yaml").write_text(
        "sweep: {key: snr_db, values: [0, 10]}\nset: {fading: {blocks: 2, correlation: 1}}\n"
        "curves: [ris, {label: shared, set: {fading.shared_shape: true}}]"
    )
    study("drops=2")
    means = [row.mean for row in numbers("out") if row.metric == "wsr"]
    assert means == sorted(means)
    assert {row.drops for row in numbers("out")} == {2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sweep: {key: drops, steps: {A: {}}}", "sweep.steps: goes with neither"),
        ("sweep: {steps: {A: 3}}", "sweep.steps.A: found '3'"),
        ("sweep: {steps: {A: {}, B: {scenario.power: 1}}}", "did you mean power_dbm"),
        ("swep: {}", "did you mean sweep"),
        ("sweep: {key: scenario.power, values: [1]}", "did you mean power_dbm"),
        ("sweep: {key: scenario.ny, values: [2, -1]}", "scenario.ny: found -1"),
        ("sweep: {key: drops, values: []}", "sweep.values: found 0 items"),
        ("curves: [fim, fim]", "expected each once"),
        ("curves: [fim]\nplot: gain", "baseline"),
        ("plot: pie", "plot: found 'pie'"),
        ("plot: wsr\nplot: gain", "line 2: found plot a second time"),
        ("curves: [fim", "not valid YAML"),
        ("", "expected keys with values"),
    ],
)
def test_mistakes_in_a_study_are_named(text, message):
    Path("sweep.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        study()
    assert not Path("out").exists()
