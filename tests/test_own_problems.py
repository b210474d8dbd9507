"""Roles, constraints and metrics in files, scenarios, commands and studies."""

import json
import runpy

import numpy as np
import pytest
import torch
from helpers import ROOT, configure, run, small
from test_free_beams import Leakage, Sag

import fimtorch
from fimtorch import InputError, InputWarning, Scenario, Site
from fimtorch.cli.solve import solve
from fimtorch.cli.train import train
from fimtorch.studies.report.table import read_table

SMALL = ("solver=joint", "drops=6", "scenario.ny=3")
SITE = {"ny": 2, "nz": 2, "antennas": 2, "power_dbm": 30, "noise_dbm": -94, "facing_azimuth_deg": 0}


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("name", ["sensing_reflected", "sensing_transmit"])
def test_a_case_file_keeps_the_roles(name, suffix):
    problem = Scenario.named(name).draw(2)
    fimtorch.save_case(f"case.{suffix}", problem)
    assert fimtorch.load_case(f"case.{suffix}").digest() == problem.digest()
    assert suffix == "mat" or np.load("case.npz")["format_version"] == 3


def test_a_receiver_that_becomes_a_user_again_has_its_weight():
    problem = small(weights=[[1, 2], [3, 4]])
    sensed = problem.replace(role=["user", "target"])
    assert sensed.weights[0].tolist() == [[1, 0], [3, 0]]
    assert sensed[:2].replace(role=None).digest() == problem[:2].digest()


def test_targets_leave_the_users_channels_as_they_were():
    plain, sensed = Scenario(users=3).draw(3), Scenario.named("sensing_reflected").draw(3)
    assert torch.equal(plain.channel.out_gain[:, :, :2], sensed.channel.out_gain[:, :, :2])
    assert not sensed.channel.direct[:, :, :, 2].any() and not sensed.channel.out_gain[:, :, 2, 1:].any()
    assert Scenario(users=3, role=[0, 0, 1]).draw(3).weights.sum((1, 2)).tolist() == pytest.approx([4] * 3)


def table_with(roles):
    header = "link,user,power_db,phase_deg,aod_azimuth_deg,aod_elevation_deg,"
    header += "aoa_azimuth_deg,aoa_elevation_deg,Role"
    rows = [
        "bs_surface,,-60,10,20,10,30,10,",
        *(f"surface_user,{u},-60,0,{20 * u},10,,,{x}" for u, x in roles),
    ]
    with open("paths.csv", "w") as file:  # noqa: PTH123
        file.write("\n".join([header, *rows]))
    return "paths.csv"


def test_a_path_table_names_roles_in_a_column_or_in_its_site():
    table = table_with([(1, ""), (2, " Target"), (2, ""), (3, "2.0")])
    assert fimtorch.load_path_table(table, Site(**SITE)).role.tolist() == [[0, 1, 2]]
    assert fimtorch.load_path_table(table, Site(**SITE, role=[1, 0, 0])).role.tolist() == [[1, 0, 0]]
    with pytest.raises(InputError, match="user 2 of cell 0 is user and target"):
        fimtorch.load_path_table(table_with([(1, 0), (2, 0), (2, 1)]), Site(**SITE))
    with pytest.raises(InputError, match="role: found other text"):
        fimtorch.load_path_table(table_with([(1, "user"), (2, "traget")]), Site(**SITE))
    with pytest.warns(InputWarning, match="the column is ignored"):
        assert not fimtorch.load_path_table(table_with([(1, "UE")]), Site(**SITE)).role.any()


def test_the_steering_vector_is_the_channels():
    problem = small(2)
    c, d = problem.channel, torch.rand(2, 6, dtype=torch.float64)
    s = fimtorch.steering_vector(c.out_azimuth, c.out_elevation, 3, 2, d[:, None, None, None])
    torch.testing.assert_close((c.out_gain[..., None] * s.conj()).sum(3), c.matrices(d)[1])
    torch.testing.assert_close(
        fimtorch.steering_vector(np.pi / 6, 0, 3), torch.tensor([1, 1j, -1], dtype=s.dtype)
    )


@pytest.mark.slow
def test_the_command_counts_the_drops_that_miss_a_constraint(tmp_path, capsys):
    own = ("+constraints.sag._target_=test_free_beams.Sag", "+constraints.sag.unit=2", "schemes=[fim,ris]")
    with pytest.warns(InputWarning, match="constraints are not met"):
        solve(configure("solve", *SMALL, *own, "constraints.min_rate=3"))
    fim, ris = (fimtorch.load_solution(f"out/{x}.npz") for x in ("fim", "ris"))
    row, both = (
        json.loads((tmp_path / "out/summary.json").read_text())["schemes"]["fim"],
        fim.feasible & ris.feasible,
    )
    assert 0 < row["infeasible"] == (~fim.feasible).sum() < 6 and "infeasible" in capsys.readouterr().out
    assert torch.equal(fim.feasible, (fim.rates.amin((1, 2)) >= 3) & (fim.d.square().mean(1) <= 0.04))
    assert row["gain_over_ris_percent"] == pytest.approx(
        100 * (fim.wsr[both].sum() / ris.wsr[both].sum() - 1)
    )


def test_a_folder_is_not_reused_under_another_constraint():
    solve(configure("solve", *SMALL, "schemes=[ris]"))
    for change in (
        "constraints.min_rate=1",
        "+constraints._target_=test_free_beams.Sag",
        "scenario.role=[0,1]",
    ):
        with pytest.raises(InputError, match="another configuration"):
            solve(configure("solve", *SMALL, "schemes=[ris]", change))


@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
def test_the_outage_on_the_true_channel_is_reported(tmp_path):
    solve(configure("solve", *SMALL, "schemes=[ris]", "objective=min_power", "csi_error=0.01"))
    row = json.loads((tmp_path / "out/summary.json").read_text())["schemes"]["ris"]
    assert row["outage_percent"] == pytest.approx(100 * row["stops"]["missed_on_truth"] / 6)


@pytest.mark.slow
def test_a_study_plots_any_function_and_one_against_another(capsys):
    study = {"sweep": {"key": "constraints.min_rate", "values": [0.8, 1]}, "curves": ["fim", "ris"]}
    study["set"] = {"scenario": "sensing_reflected", "objective": "sensing", "scenario.ny": 3}
    fimtorch.run_study(study | {"plot": ["max_min"]}, "solver=joint", "drops=4", out="out")
    metrics = {"=Watts": lambda x: x.power.sum(1), "leak": Leakage}
    plots = ["=Watts", {"x": "value", "y": "max_min"}, "gain", "beam_pattern", "beam_map"]
    rows = fimtorch.run_study(
        study | {"metrics": metrics, "plot": plots}, "solver=joint", "drops=4", out="out"
    )
    assert "Resuming: 4 of 4" in capsys.readouterr().out
    assert [x["mean"] for x in rows if x["metric"] == "=Watts"] == pytest.approx([2] * 4, rel=0.02)
    curve, values = (
        [x for x in rows if x["plot"] == plot or x["metric"] == plot] for plot in ("trade_off", "value")
    )
    assert [x["x"] for x in curve] == [x["mean"] for x in values]
    assert [x["mean"] for x in curve] == pytest.approx([0.8, 0.8, 1, 1], rel=0.05)
    assert {"gain_db", "target_direction", "leak"} <= {x["metric"] for x in rows}
    assert [vars(x) for x in read_table(ROOT.cwd() / "out/study.csv")] == rows


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"plot": "secrecy"}, "metrics.secrecy: .* no eavesdropper"),
        ({"plot": "snr"}, "plot: found 'snr'"),
        ({"plot": [{"x": "wsr", "y": "max_min"}]}, "needs both x and y, and a sweep"),
        ({"metrics": {"gain": "max_min"}}, "name is taken"),
        ({"metrics": {"all": lambda x: x.rates}}, "all.of: found"),
        ({"metrics": {"run": {"_target_": "os.system"}}}, "subclass of Objective"),
        ({"plot": "outage"}, "needs a CSI error"),
        ({"set": {"constraints.min_rat": 1}}, "did you mean min_rate"),
        ({"set": {"scenario.hidden_targets": True}}, "names no target"),
    ],
)
def test_mistakes_in_a_study_are_named(study, message):
    with pytest.raises(InputError, match=message):
        fimtorch.run_study(study, *SMALL, out="out")


@pytest.mark.slow
def test_the_example_fits_twenty_lines(tmp_path):
    example = ROOT / "examples/own_problem.py"
    assert sum(bool(line.strip()) for line in example.read_text().splitlines()) <= 20
    runpy.run_path(str(example))
    gains = [
        x.mean for x in read_table(tmp_path / "outputs/own_problem/study.csv") if x.metric == "gain_percent"
    ]
    assert min(gains[::2]) > 1 and (tmp_path / "outputs/own_problem/study.png").exists()


@pytest.mark.slow
def test_a_network_of_ones_own_trains_for_any_objective_and_constraint(tmp_path):
    config = configure(
        "train", "experiment=smoke", "solver=joint", "scenario.ny=3", "constraints.min_rate=0.1"
    )
    config["objective"], config["constraints"]["sag"] = (
        {"_target_": "test_free_beams.Leakage"},
        {"_target_": f"{Sag.__module__}.Sag"},
    )
    with pytest.raises(InputError, match="use joint"):
        train(config)
    train(config | {"model": {"_target_": "examples.own.own_network.PhaseNetwork"}})
    rows = json.loads((tmp_path / "out/report.json").read_text())["solvers"]
    assert rows["joint"]["feasible"] == 1 and 0 < rows["network"]["ratio"] < 1


@pytest.mark.slow
def test_a_users_file_wins_over_a_built_in_one_of_its_name(tmp_path):
    (tmp_path / "conf/objective").mkdir(parents=True)
    (tmp_path / "conf/objective/secrecy.yaml").write_text("_target_: fimtorch.MaxMin")
    done = run("solve", "--config-dir", "conf", *SMALL, "objective=secrecy", "schemes=[none]", "out=out")
    assert "Smallest rate" in done.stdout, done.stderr
