"""A setting has an effect, or the user hears that it has none."""

import functools
import json
import subprocess
import warnings
from pathlib import Path

import pytest
import torch
import yaml
from helpers import ENVIRONMENT, ROOT, as_matrices, command, configure, run, small
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from fimtorch import InputError, InputWarning, Joint, Scenario, save_case
from fimtorch.cli.solve import solve
from fimtorch.files import CONF
from fimtorch.model.schemes import schemes_for
from fimtorch.studies import style
from fimtorch.studies.config.composition import flatten
from fimtorch.studies.config.settings import make_source
from fimtorch.studies.report.table import read_table
from fimtorch.studies.running.job import Job
from fimtorch.studies.running.run import KEYS, STUDY_KEYS, Run
from fimtorch.studies.study import parse_study

OTHER_VALUES = yaml.safe_load("""
scenario: {
  stations: [[0, 190, 30], [0, 400, 30]], surface: [5, 300, 30], user_centres: [[0, 270, 30], [0, 320, 30]],
  user_radius: 5, user_region: hexagon, users: 3, antennas: 3, ny: 3, nz: 1, out_paths: 3, in_paths: 3,
  d_max: 0.1, carrier_ghz: 3.5, power_dbm: 21, noise_dbm: -71, gain_at_1m_db: -33, in_exponent: 2.5,
  out_exponent: 2.5, direct_exponent: 3, weights: equal, role: [0, 1], hidden_targets: true, subcarriers: 2,
  bandwidth_mhz: 9, delay_spread_ns: 9, pooled_power: true, moments: 2, speed_mps: 9, period_ms: 9,
  predicted: true, user_antennas: 2, element_pattern: cosine, spacing: 0.7, coupling: dipole, efficiency: 0.5,
  structural: false, near_field: true, scatterer_m: 2, squint: true}
constraints: {min_rate: 50, min_target_snr_db: 3, max_crb_db: 0, antenna_power_dbm: 9}
site: {
  facing_azimuth_deg: 5, facing_elevation_deg: 5, roll_deg: 40, array_axis: [1, 1, 0], reference: centre,
  traced_power_dbm: 20, ny: 3, nz: 1, antennas: 3, d_max: 0.1, power_dbm: 21, noise_dbm: -71, weights: 2,
  phase_has_carrier: false, carrier_ghz: 28, drops: 5, role: [0, 1], subcarriers: 2, bandwidth_mhz: 9,
  pooled_power: true, user_antennas: 2, user_axis: [1, 0, 0], element_pattern: cosine, spacing: 0.7,
  coupling: dipole, efficiency: 0.5, structural: false, near_field: true, squint: true}
pilots: {slots: 8, shapes: 2, power_dbm: 9, samples: 9, coherence: 99}
hardware: {phase_bits: 1, shape_levels: 2, preset: niu2022, max_slope: 0.2}
solver: {starts: 4, tolerance: 0.5, max_iterations: 1, discrete_search: false, robust_steps: 9, outage: 0.3}
drops: 3
seed: 1
csi_error: 0.1
angle_error_deg: 5
gain_error: 0.1
robust: true
ignore: [coupling]
precision: double
engine: torch
""")
# These need a file or a class of their own, or are about something else than the numbers.
UNTRIED = {
    "channels",
    "theta0",
    "start",
    "site.keep_behind",
    "solver.chunk",
    "solver.name",
    "solver._target_",
    "objective._target_",
}
SOURCES = {
    "scenario": ["drops=2"],
    "paths": ["channels=paths.npz"],
    "matrices": ["channels=matrices.npz"],
    "table": [f"channels='{ROOT / 'examples' / 'paths.csv'}'", "site.facing_azimuth_deg=0"],
}


def numbers(runs):
    results = [run.solve(0, [len(run)], torch.device("cpu"))[0] for run in runs]
    return [(x.wsr.tolist(), x.feasible.tolist()) for x in results]


def from_the_command_line(composed, changes):
    config = OmegaConf.merge(
        composed, OmegaConf.from_dotlist([f"{k}={json.dumps(x)}" for k, x in changes.items()])
    )
    job = Job(OmegaConf.to_container(config, resolve=True))
    runs = [
        Run(job.settings, name, False, False)
        for name in schemes_for(make_source(job.settings).take(0, 1))[:1]
    ]
    job.check_effects(runs)
    return numbers(runs)


def from_a_study(composed, changes):
    settings = Job(OmegaConf.to_container(composed, resolve=True)).settings
    schemes = schemes_for(make_source(settings).take(0, 1))[:1]
    return numbers([point.run for point in parse_study("mine", {"set": changes}).points(settings, schemes)])


def test_every_key_is_tried():
    assert {key for key in flatten(configure("solve", "solver=joint")) if key.split(".")[0] in KEYS} == {
        *flatten(OTHER_VALUES),
        *UNTRIED,
    }


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("way", [from_the_command_line, from_a_study])
@pytest.mark.slow
def test_every_setting_changes_the_numbers_or_is_named(source, way):
    save_case("paths.npz", small(2))
    save_case("matrices.npz", as_matrices(small(2)))

    with initialize_config_dir(str(CONF), version_base="1.3"):
        solved = functools.partial(way, compose("solve", ["out=out", "solver=joint", *SOURCES[source]]))
    with warnings.catch_warnings(action="error", category=InputWarning):
        usual = solved({})
        for key, value in flatten(OTHER_VALUES).items():
            try:
                assert solved({key: value}) != usual, key
            except (InputError, InputWarning) as complaint:
                assert key.rpartition(".")[2] in str(complaint)


def run_of(*overrides, scheme="fim", **changes):
    job = Job(configure("solve", "solver=joint", "drops=2", "scenario.ny=3", "scenario.nz=2", *overrides))
    run = Run(job.settings | changes, scheme, True, True)
    job.check_effects([run])
    return run


WIDE = {"subcarriers": 2, "bandwidth_mhz": 900}


@pytest.mark.parametrize(
    ("name", "ignore", "kept", "effects"),
    [
        ("paper", "coupling", {}, {"coupling": "dipole", "efficiency": 0.8}),
        (
            "paper",
            "[near_field,squint]",
            {"coupling": "isotropic"},
            {"near_field": True, "scatterer_m": 0.05},
        ),
        ("geometric", "[squint]", WIDE, {"squint": True}),
        ("scene", "[coupling]", {}, {"apertures": {"station": {"coupling": "dipole", "efficiency": 0.8}}}),
    ],
)
@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
@pytest.mark.sweep
def test_ignore_designs_without_the_effects_and_scores_with_them(name, ignore, kept, effects):
    given = [f"++scenario.{key}={x}" for key, x in flatten(kept | effects).items()]
    aware, unaware = (run_of(f"scenario={name}", *given, *more) for more in ([], [f"ignore={ignore}"]))
    seen, truth = (Scenario.named(name, ny=3, nz=2, **kept, **x).draw(1, first=1) for x in ({}, effects))
    design = Joint()(seen)
    scored = truth.wsr(design.W, design.theta, design.d).mean().item()
    assert scored != pytest.approx(design.wsr.mean().item(), rel=1e-4)
    assert unaware.solve(1, [1], torch.device("cpu"))[0].wsr.item() == pytest.approx(scored, rel=1e-5)
    assert unaware.digest != aware.digest


@pytest.mark.filterwarnings("error::fimtorch.InputWarning")
def test_ignore_is_quiet_about_what_it_leaves_out_and_adds_to_a_csi_error():
    given = "scenario.coupling=dipole", "scenario.spacing=0.3", "ignore=[coupling]"
    exact, noisy, robust = numbers(
        run_of(*given, *more) for more in ([], ["csi_error=0.1"], ["csi_error=0.1", "robust=true"])
    )
    assert exact != noisy != robust


@pytest.mark.parametrize(
    "idle", [["ignore=[coupling]"], ["scenario.squint=true"], ["scenario.scatterer_m=3"]], ids=str
)
def test_idle_physics_is_named_and_shares_the_plain_pieces(idle):
    with pytest.warns(InputWarning, match=f"{idle[0].partition('=')[0]}: no effect"):
        assert run_of(*idle).digest == run_of().digest


def test_the_carrier_counts_in_the_near_field_of_a_rigid_surface():
    given = "scenario.near_field=true", "scenario.d_max=0"
    assert len({run_of(*given, f"scenario.carrier_ghz={x}", scheme="ris").digest for x in (1, 2)}) == 2


@pytest.mark.parametrize(
    ("overrides", "changes", "message"),
    [
        (["ignore=[couplings]"], {}, "ignore: found 'couplings'"),
        (["channels=case.npz"], {}, "ignore: needs a scenario or a path table"),
        (["pilots.slots=8"], {}, "ignore: does not go with pilots.slots"),
        ([], {"single_element": True}, "ignore: does not go with single_element"),
        ([], {"fading": STUDY_KEYS["fading"] | {"blocks": 2}}, "ignore: does not go with fading.blocks"),
    ],
)
def test_ignore_is_refused_by_name(overrides, changes, message):
    save_case("case.npz", small())
    with pytest.raises(InputError, match=message):
        run_of("scenario.coupling=dipole", "ignore=[coupling]", *overrides, **changes)


@pytest.mark.parametrize("power", ["scenario.power_dbm", "case.power_dbm"])
def test_a_sweep_reaches_a_file_that_the_study_names(power):
    Path("mine").mkdir()
    save_case("mine/case.npz", Scenario(ny=2).draw(3))
    sweep = f"sweep: {{key: {power}, values: [0, 15]}}\ncurves: [fim]\n"
    Path("mine/file.yaml").write_text(sweep + "set: {channels: case.npz}")
    Path("drawn.yaml").write_text(sweep.replace("case.", "scenario.") + "set: {scenario.ny: 2, drops: 3}")
    solve(configure("solve", "study=[mine/file.yaml,drawn.yaml]", "solver=joint"))
    ours, drawn = (
        [row.mean for row in read_table(Path(f"out/{name}.csv")) if row.plot] for name in ("file", "drawn")
    )
    assert ours == pytest.approx(drawn)


@pytest.mark.parametrize(
    "content",
    [
        {"sweep": {"key": "site.power_dbm", "values": [0, 1]}, "set": {"channels": "case.npz"}},
        {"sweep": {"key": "drops", "values": [2, 3]}, "set": {"channels": "case.npz"}},
        {"sweep": {"key": "case.power_dbm", "values": [0, 1]}},
        {"sweep": {"key": "scenario.power_dbm", "values": [0, 1]}, "set": {"snr_db": 3}},
        {"sweep": {"key": "scenario.d_max", "values": [0, 1]}, "set": {"hardware.preset": "ni2022"}},
        {"sweep": {"key": "scenario.ny", "values": [1, 2]}, "curves": [{"set": {"scenario.ny": 3}}]},
        {"sweep": {"key": "fading.correlation", "values": [0, 1]}},
    ],
)
def test_a_sweep_that_does_nothing_is_refused(content):
    save_case("case.npz", small())
    with pytest.raises(InputError, match=f"{content['sweep']['key']}:? has no effect"):
        parse_study("mine", content).points(Job(configure("solve")).settings, None)


@pytest.mark.parametrize(
    "overrides", [["cluster.workers=5"], ["study=fig4", "format=mat"], ["study=fig9", "schemes=[ris]"]]
)
@pytest.mark.sweep
def test_idle_settings_of_the_command_get_a_warning(overrides):
    with pytest.warns(InputWarning, match=f"{overrides[-1].partition('=')[0]}: no effect"):
        solve(configure("solve", "drops=2", "solver=joint", *overrides))


LABELS = ["off", "4:1", "0.10", "null", "1e3", "010", "_hidden", "2024-01-02", "柔性"]


@pytest.mark.slow
def test_labels_stay_as_typed_on_any_console():
    curves = "".join(f"\n  - {{label: {label}, scheme: ris}}" for label in LABELS)
    Path("é柔.yaml").write_text(f"baseline: off\nplot: gain\ncurves:{curves}", encoding="utf-8")
    environment = ENVIRONMENT | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(
        command("solve", "study='é柔.yaml'", "drops=2", "solver=joint", "out=out"),
        env=environment,
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr
    assert b"Glyph" not in done.stderr
    assert [row.curve for row in read_table(Path("out/é柔.csv")) if row.plot] == LABELS


def test_a_missing_font_gets_one_warning(monkeypatch):
    monkeypatch.setattr(style.font_manager, "findSystemFonts", list)
    with (
        pytest.warns(InputWarning, match="no installed font has 性柔") as caught,
        style.column_figure(1, Path("a.png"), text="柔性 λ") as figure,
    ):
        figure.suptitle("柔性 λ")
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sweep", "result"),
    [
        ("solve", ["drops=0,2,-1", "schemes=[none]"], "none.npz"),
        ("train", ["model.layers=0,1,-1", "model=unfolded_bcd", "experiment=smoke"], "report.json"),
    ],
)
def test_a_multirun_goes_on_after_a_refusal_and_lists_it(name, sweep, result):
    done = run(name, "-m", *sweep, "out=out")
    assert done.returncode == 1
    assert Path("out/1", result).exists()
    listed = done.stderr.partition("error: these runs were refused:\n")[2].splitlines()
    key = sweep[0].partition("=")[0]
    assert [line.split()[1:3] for line in listed] == [["0:", f"{key}=0"], ["2:", f"{key}=-1"]]


@pytest.mark.slow
def test_help_explains_the_keys_and_a_multirun_labels_its_tables():
    text = run("solve", "--help").stdout
    assert all(
        part in text
        for part in ("the normalised MSE", "sinr_db: 5  # every user's target", "max_min, min_power")
    )
    done = run("solve", "-m", "seed=3,4", "drops=2", "solver=joint", "schemes=[none]")
    assert [line.split()[2] for line in done.stdout.splitlines() if line.startswith("Run ")] == [
        "seed=3",
        "seed=4",
    ]
