"""One surface for many channels: subcarriers, fading blocks and moving users."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import cells, changed, configure, small

import fimtorch
from fimtorch import BCD, Groups, Hardware, InputError, InputWarning, Joint, Learned, MinRate, Scenario, Site
from fimtorch.cli.solve import solve
from fimtorch.model.feasible import FeasibleSet
from fimtorch.model.hardware import SPEED_OF_LIGHT
from fimtorch.studies.statistics import mean_of

BAND = {"subcarriers": 4, "bandwidth_mhz": 20}
SITE = {"ny": 2, "nz": 2, "antennas": 2, "power_dbm": 30, "noise_dbm": -94, "facing_azimuth_deg": 0}
baseline = pytest.mark.filterwarnings("ignore:.*middle member")


def means(solution):
    return solution.value.view(-1, solution.group_size).mean(1)


def assert_whole(problem, found, scheme="fim"):
    FeasibleSet.of(problem, scheme).check(found.W, found.theta, found.d)
    for name in problem.groups.shared:
        assert torch.equal(getattr(found, name), problem.groups.of_reference(getattr(found, name)))
    torch.testing.assert_close(found.rates, problem.rates(found.W, found.theta, found.d))


def test_a_group_of_one_or_of_equals_gives_the_narrowband_value():
    problem = small(8, ny=8)
    alone = Joint()(problem)
    assert Joint()(problem.replace(groups=1)).digest() == alone.digest()
    ratio = means(Joint()(problem[torch.arange(8).repeat_interleave(3)].replace(groups=3))) / alone.wsr
    assert ratio.min() >= 1 - 1e-6 and ratio.mean() < 1.01


@pytest.mark.parametrize("name", ["paper", "geometric", "transmit"])
def test_the_middle_subcarrier_and_the_first_moment_are_the_narrowband_drop(name):
    plain = Scenario.named(name).draw(3, 5).channel.arrays()
    for fields, member in ((BAND, 2), ({"moments": 4}, 0)):
        varied = Scenario.named(name, **fields).draw(2, 5, first=1).channel.arrays()
        torch.testing.assert_close(
            {n: x[member::4] for n, x in varied.items()}, {n: x[1:] for n, x in plain.items()}
        )
        assert not all(torch.allclose(x[0], x[1], atol=0) for x in varied.values())


def test_a_line_of_sight_has_its_delay_and_its_doppler_shift():
    fields = cells(1) | {"users": 1, "user_radius": 0, "surface": (0, 0, 30), "user_centres": [[30, 0, 30]]}
    gain = fimtorch.Geometric(**fields, **BAND).draw(1).channel.out_gain[:, 0, 0, 0]
    assert (gain[3] / gain[2]).item() == pytest.approx(np.exp(-2j * np.pi * 5e6 * 30 / SPEED_OF_LIGHT))
    moving = fimtorch.Geometric(**fields, moments=2, speed_mps=1, period_ms=20).draw(200).channel
    turns = (moving.out_gain[1::2] / moving.out_gain[::2])[:, 0, 0, 0].angle() / math.tau
    assert turns.abs().max().item() == pytest.approx(0.01 * 3.5e9 / SPEED_OF_LIGHT, rel=0.01)
    assert torch.equal(moving.in_gain[::2], moving.in_gain[1::2])


def test_one_link_on_a_tiny_surface_reaches_the_optimum_of_a_grid():
    problem = Scenario(
        **cells(1), users=1, antennas=1, ny=2, nz=1, direct_exponent=5, noise_dbm=-110, **BAND
    ).draw(6)
    phases = torch.cartesian_prod(*[torch.polar(torch.ones(90), torch.linspace(0, math.tau, 90))] * 2).to(
        problem.theta0
    )
    G, hr = problem.channel.matrices()
    h = problem.channel.direct.view(-1, 1) + (hr[:, 0, 0] * G[:, 0, :, 0]) @ phases.T
    best = (1 + h.abs().square() * 1e14).log2().view(6, 4, -1).mean(1).amax(1)
    assert means(Joint()(problem, "ris")).mean() > 0.99 * best.mean()


@baseline
@pytest.mark.parametrize(
    "fields", [{}, {"power_dbm": 70}, {"users": 3, "antennas": 2}, {"direct_exponent": 9, "noise_dbm": -100}]
)
def test_the_group_lies_between_its_baseline_and_a_surface_for_each(fields):
    problem = small(6, ny=8, **BAND, **fields)
    found, each = Joint()(problem), Joint()(problem.ungrouped())
    lead = fimtorch.fit_beams(Joint(), problem, *map(problem.groups.of_reference, (each.theta, each.d)))
    assert_whole(problem, found)
    assert (means(found) >= means(lead) * (1 - 1e-6)).all()
    assert 1.01 * lead.wsr.mean() < found.wsr.mean() < each.wsr.mean()
    assert found.wsr.mean() > Joint()(problem, "ris").wsr.mean()


@pytest.mark.shapes
@pytest.mark.parametrize(
    ("name", "scheme"), [("paper", "fim"), ("paper", "ris"), ("paper", "random_phase"), ("transmit", "fim")]
)
@pytest.mark.sweep
def test_both_engines_take_the_same_steps(name, scheme):
    problem = Scenario.named(name, ny=9, **BAND).draw(2)
    start = fimtorch.fit_beams(
        Joint(), problem, *fimtorch.start_surface(problem, "random_shape" if scheme == "fim" else "ris")
    )
    ours, theirs = (
        Joint(precision="double", max_iterations=12, engine=x)(problem, scheme, start=start)
        for x in ("compiled", "torch")
    )
    assert ours.wsr.mean() > 1.005 * start.wsr.mean()
    torch.testing.assert_close((ours.wsr, ours.d), (theirs.wsr, theirs.d), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"objective": fimtorch.MaxMin()},
        {"objective": fimtorch.MinPower(0)},
        {"objective": fimtorch.Secrecy(), "role": [[0, 0], [0, 2]]},
        {"constraints": [MinRate(0.3)], "hardware": Hardware(2, 3)},
        {"hardware": Hardware(max_slope=0.5)},
        {"groups": Groups(4, share_theta=False)},
    ],
    ids=str,
)
@pytest.mark.sweep
def test_any_objective_and_limit_gains_on_the_baseline(changes):
    problem = small(2, **BAND).replace(**changes)
    found, sign = Joint()(problem, history=True), 1 if problem.objective.budgeted else -1
    lead = Joint()(problem.replace(groups=replace(problem.groups, predicted=False)))
    assert_whole(problem, found)
    torch.testing.assert_close(found.value, problem.value(found.W, found.theta, found.d))
    assert found.feasible.all() and problem.is_feasible(found.W, found.theta, found.d).all()
    assert sign * found.value.mean() > sign * lead.value.mean()


def test_a_pooled_budget_fills_water():
    gains = torch.tensor([9.0, 4.0, 1.0, 0.1], dtype=torch.float64)
    channel = fimtorch.MatrixChannel(direct=gains.sqrt().view(4, 1, 1, 1, 1))
    found = Joint()(fimtorch.Problem(channel, power=0.5, noise=1.0, groups=Groups(4, pooled=True)))
    level = (2 + (1 / gains[:3]).sum()) / 3
    assert found.W.abs().square().sum() <= 2 + 1e-12
    assert found.wsr.sum().item() == pytest.approx((level * gains[:3]).log2().sum().item(), rel=0.002)


@pytest.mark.parametrize("solver", [BCD, Learned])
def test_the_baselines_take_the_middle_member_and_say_so(solver):
    problem = small(2, **BAND)
    with pytest.warns(InputWarning, match="middle member's surface"):
        found = solver()(problem)
    assert_whole(problem, found)
    torch.testing.assert_close(found.d[::4], solver()(problem.ungrouped()[2::4]).d)


def test_a_predicted_shape_beats_the_present_one():
    present = small(4, ny=8, moments=4, speed_mps=0.5)
    found, predicted = Joint()(present), Joint()(present.replace(groups=Groups(4, share_theta=False)))
    assert torch.equal(found.d[::4], Joint()(present.ungrouped()[::4]).d)
    assert not torch.equal(found.theta[0], found.theta[1])
    assert predicted.wsr.mean() > found.wsr.mean()


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_chunks_never_cut_a_group(engine):
    problem = small(3, **BAND)
    assert_whole(problem, found := Joint(chunk=6, engine=engine)(problem))
    torch.testing.assert_close(found[4:8].wsr, Joint(engine=engine)(problem[4:8]).wsr, rtol=0.02, atol=0)


def test_mistakes_with_groups_are_named():
    problem, solution = small(2, **BAND), Joint()(small(8))
    cases = {
        "cuts a group of 4": [lambda: problem[2:6], lambda: problem[0], lambda: Joint()(problem)[::2]],
        "does not divide the 8 drops": [lambda: problem.replace(groups=3)],
        "theta0: drops 0 and 2 differ": [lambda: Joint()(problem.replace(theta0=solution.theta))],
        "movable: drops 2 and 3 differ": [
            lambda: Joint()(changed(problem, movable=torch.arange(8)[:, None].expand(8, 6) != 3))
        ],
        "start: theta: drops": [lambda: Joint()(problem, start=solution)],
        "shape: drops": [lambda: Joint()(problem, "ris", shape=solution.d)],
        "an even budget": [lambda: Joint()(small(1, **BAND, pooled_power=True), robust=0.01)],
        "use joint": [lambda: BCD()(small(1, **BAND, pooled_power=True))],
        "is the unit right": [lambda: small(**BAND, delay_spread_ns=5e-8)],
        "is it in MHz": [lambda: small(subcarriers=4, bandwidth_mhz=5e4)],
    }
    for message, calls in cases.items():
        for call in calls:
            with pytest.raises(InputError, match=message):
                call()
    with pytest.warns(InputWarning, match="squint"):
        Scenario(subcarriers=4, bandwidth_mhz=3000)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_files_keep_the_groups(suffix):
    for problem in (small(2, **BAND, pooled_power=True), small(2, moments=3)):
        fimtorch.save_case(f"case.{suffix}", problem)
        assert fimtorch.load_case(f"case.{suffix}").digest() == problem.digest()
    fimtorch.save_solution(f"fim.{suffix}", Joint()(problem))
    assert fimtorch.load_solution(f"fim.{suffix}").group_size == 3


def table(tmp_path, column, delay):
    header = "link,user,power_db,phase_deg,aod_azimuth_deg,aod_elevation_deg,"
    header += f"aoa_azimuth_deg,aoa_elevation_deg,{column}"
    rows = [f"bs_surface,,-60,10,20,10,30,10,{delay}", f"surface_user,1,-60,40,20,10,,,{2 * delay}"]
    (tmp_path / "paths.csv").write_text("\n".join([header, *rows]))
    return tmp_path / "paths.csv"


def test_a_tables_delays_give_its_subcarriers(tmp_path):
    site = Site(**SITE, **BAND, carrier_ghz=3.5)
    gain = fimtorch.load_path_table(table(tmp_path, "delay_ns", 30), site).channel.out_gain.flatten()
    np.testing.assert_allclose(gain / gain[2], np.exp(-2j * np.pi * 5e6 * np.arange(-2, 2) * 60e-9))
    for column, delay, message in (
        ("delay_ns", 3e-8, "unit"),
        ("delay_s", 30, "unit"),
        ("other", 1, "site.subcarriers"),
    ):
        with pytest.raises(InputError, match=message):
            fimtorch.load_path_table(table(tmp_path, column, delay), site)
    with pytest.warns(InputWarning, match="unit"):
        fimtorch.load_path_table(table(tmp_path, "delay_us", 300), site)


@pytest.mark.slow
def test_the_command_counts_groups_and_resumes_whole_ones(tmp_path):
    common = (
        "solver=joint",
        "scenario.ny=3",
        "schemes=[fim]",
        "scenario.subcarriers=3",
        "scenario.bandwidth_mhz=9",
    )
    for drops in (3, 5):
        solve(configure("solve", *common, f"drops={drops}", "piece_drops=2", "save_case=true"))
    found, row = (
        fimtorch.load_solution("out/fim.npz"),
        json.loads((tmp_path / "out/summary.json").read_text())["schemes"]["fim"],
    )
    assert_whole(fimtorch.load_case("out/case.npz"), found)
    assert (len(found), row["drops"]) == (15, 5)
    assert row["ci95"] == pytest.approx(list(mean_of(means(found).numpy())[1:3]))
    solve(
        configure(
            "solve",
            *common[:1],
            common[2],
            "channels=out/case.npz",
            "start=out",
            "piece_drops=2",
            "out=again",
        )
    )
    assert (means(fimtorch.load_solution("again/fim.npz")) >= means(found) * (1 - 1e-6)).all()
    with pytest.warns(InputWarning, match="scenario.bandwidth_mhz: no effect"):
        solve(configure("solve", *common[:3], common[4], "drops=2", "out=narrow"))


def test_statistical_csi_pays_in_line_of_sight_and_is_scored_on_fresh_fading():
    curves = [{"label": "known"}, {"label": "statistical", "set": {"fading.shared_surface": True}}, "none"]
    fields = {
        "scenario": "geometric",
        "scenario.rician_db": 10,
        "scenario.ny": 4,
        "scenario.direct_exponent": 5,
    }
    rows = fimtorch.run_study(
        {"set": fields | {"fading.blocks": 4}, "curves": curves, "plot": "wsr"},
        "solver=joint",
        "drops=3",
        out="out",
    )
    known, statistical, none = (x["mean"] for x in rows if x["metric"] == "wsr")
    assert known > statistical > max(0.8 * known, none)


def test_a_device_brings_its_period():
    from fimtorch.studies.config.settings import make_source

    source = make_source(configure("solve", "scenario.moments=2", "hardware.preset=niu2022"))
    assert source.scenario.period_ms == 500
