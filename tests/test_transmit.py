import math
from pathlib import Path

import numpy as np
import pytest
import torch

import fimtorch
from fimtorch import BCD, Hardware, InputError, Joint, MaxMin, MinPower, Scenario, Site, Transmit
from fimtorch.model.pattern import Pattern
from fimtorch.studies.config.composition import compose
from fimtorch.studies.config.settings import make_source
from fimtorch.studies.report.pictures import beam_pattern

SITE = {"ny": 2, "nz": 2, "antennas": None, "power_dbm": 20, "noise_dbm": -90, "facing_azimuth_deg": 90}
TWO_CELLS = {"stations": [[0, 0, 5], [60, 0, 5]], "user_centres": [[20, 0, 0], [40, 0, 0]], "users": 2}


def by_the_equation(problem, d):
    x = {name: array.numpy() for name, array in problem.arrays().items()}
    azimuth, elevation = x["tx_azimuth"][..., None], x["tx_elevation"][..., None]
    iz, iy = np.divmod(np.arange(problem.sizes["M"]), problem.channel.ny)
    d = d.numpy().reshape(len(problem), problem.sizes["L"], 1, 1, 1, -1)
    cycles = np.cos(elevation) * (np.cos(azimuth) * d + np.sin(azimuth) * iy / 2) + np.sin(elevation) * iz / 2
    return (x["tx_gain"][..., None] * np.exp(-2j * np.pi * cycles)).sum(4)


def sinr_of(problem, solution):
    received = np.einsum("dblkm,dbjm->dlkbj", by_the_equation(problem, solution.d), solution.W.numpy())
    power = abs(received) ** 2
    own = np.einsum("dlklk->dlk", power)
    return own / (power.sum((3, 4)) - own + problem.noise.numpy())


def test_the_channel_and_its_links_follow_the_equation():
    problem = Transmit(**TWO_CELLS, ny=3, nz=2, out_paths=3).draw(4)
    d = torch.rand(4, 12, dtype=torch.float64) - 0.5
    expected = by_the_equation(problem, d)
    np.testing.assert_allclose(problem.channel(problem.theta0, d), expected, rtol=1e-9)
    linked = problem.channel.links().displaced(d).effective(problem.theta0)
    np.testing.assert_allclose(linked.reshape(expected.shape), expected, rtol=1e-9)


def test_the_scenario_has_the_stated_power_and_shared_angles():
    problem = Scenario.named("transmit", user_radius=0).draw(4000)
    assert problem.digest() == Transmit(user_radius=0).draw(4000).digest()
    assert (
        make_source(compose("solve", ["scenario=transmit"])).take(0, 2).digest()
        == Transmit().draw(2).digest()
    )
    loss = 10**-6.138 * math.hypot(20, 5) ** -2.2
    assert problem.channel(problem.theta0).abs().square().mean() / loss == pytest.approx(1, abs=0.03)
    azimuth = problem.channel.tx_azimuth
    assert torch.equal(azimuth[..., 0, :], azimuth[..., 3, :])
    assert azimuth.abs().max() == pytest.approx(math.pi / 3, rel=1e-3)


@pytest.mark.parametrize("scheme", ["fim", "rigid", "random_shape"])
@pytest.mark.parametrize("solver", [Joint, BCD])
def test_both_engines_give_true_and_equal_rates(solver, scheme):
    problem = Transmit(**TWO_CELLS, ny=5, nz=2, power_dbm=10).draw(24)
    solutions = [solver(engine=x, max_iterations=60)(problem, scheme) for x in ("compiled", "torch")]
    for solution in solutions:
        assert (solution.theta == 1).all()
        assert solution.d.any() == (scheme != "rigid")
        np.testing.assert_allclose(solution.rates, np.log2(1 + sinr_of(problem, solution)), atol=1e-8)
    assert solutions[0].wsr.mean() == pytest.approx(solutions[1].wsr.mean().item(), rel=3e-3)


def test_one_user_gets_the_exact_optimum():
    problem = Transmit(users=1, ny=3).draw(16)
    grid = torch.linspace(-0.5, 0.5, 401, dtype=torch.float64)
    gain = np.max([abs(by_the_equation(problem, d.expand(16, 6))) ** 2 for d in grid], 0).sum(-1).ravel()
    snr = gain / problem.noise.numpy().ravel()
    np.testing.assert_allclose(Joint()(problem).wsr, np.log2(1 + 0.1 * snr), rtol=2e-3)
    least = Joint()(problem.replace(objective=MinPower(sinr_db=5))).value
    np.testing.assert_allclose(least, 10**0.5 / snr, rtol=1e-2)


def test_morphing_saves_power_and_meets_every_target():
    problem = Transmit(**TWO_CELLS).draw(12).replace(objective=MinPower(sinr_db=5))
    fim, rigid = (Joint()(problem, scheme) for scheme in ("fim", "rigid"))
    assert sinr_of(problem, fim).min() >= 10**0.5 * (1 - 1e-6)
    assert (fim.value / rigid.value).log10().mean() < -0.1


def test_nearly_parallel_channels_meet_their_targets():
    problem = Transmit().draw(256, seed=3).replace(objective=MinPower(sinr_db=5))
    solution = Joint()(problem, "rigid")
    assert solution.value.max() > 100 * solution.value.median()
    assert solution.feasible.all()
    np.testing.assert_allclose(sinr_of(problem, solution), 10**0.5, rtol=1e-6)


def test_levels_estimates_warm_starts_and_gradients():
    power_dbm = torch.tensor(20.0, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(Joint()(Transmit(power_dbm=power_dbm).draw(64)).wsr.mean(), power_dbm)
    low, high = (Joint()(Transmit(power_dbm=x).draw(64)).wsr.mean() for x in (19, 21))
    assert slope == pytest.approx((high - low).item() / 2, rel=0.05)

    truth = Transmit().draw(16).replace(hardware=Hardware(shape_levels=3))
    exact, guessed = Joint()(truth), Joint()(Transmit().estimate(truth, 0.05), truth=truth)
    assert set(exact.d.flatten().tolist()) == {-0.5, 0, 0.5}
    np.testing.assert_allclose(guessed.rates, np.log2(1 + sinr_of(truth, guessed)), atol=1e-8)
    assert guessed.wsr.mean() < 0.9 * exact.wsr.mean()
    assert (BCD()(truth, start=exact).wsr >= exact.wsr * (1 - 1e-5)).all()
    fair = truth.replace(objective=MaxMin(), hardware=Hardware())
    assert Joint()(fair).value.mean() > 1.1 * Joint()(fair, "rigid").value.mean()


def test_the_beam_points_at_the_only_path():
    problem = Transmit(users=1, ny=8, nz=1, out_paths=1).draw(1)
    level = problem.channel.replace(tx_elevation=0 * problem.channel.tx_elevation)
    problem = problem.replace(channel=level)
    degrees, power, _ = beam_pattern(Pattern(problem, Joint()(problem)))
    assert degrees[power.argmax()] == pytest.approx(level.tx_azimuth.rad2deg().item(), abs=0.5)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("sizes", [TWO_CELLS, {"users": 1, "out_paths": 1}])
def test_a_case_file_comes_back_whole(tmp_path, suffix, sizes):
    problem = Transmit(**sizes).draw(3, seed=5)
    fimtorch.save_case(tmp_path / f"case.{suffix}", problem)
    assert fimtorch.load_case(tmp_path / f"case.{suffix}").digest() == problem.digest()


def test_the_stored_case_opens():
    problem = fimtorch.load_case(Path(__file__).parent / "stored/v2/transmit.npz")
    assert problem.sizes == {"B": 2, "L": 1, "K": 4, "M": 4, "N": 4, "P": 4}
    torch.testing.assert_close(problem.arrays(), Transmit().draw(2, seed=7).arrays(), rtol=1e-9, atol=0)


def test_a_path_table_gives_the_tracers_array_response(tmp_path):
    rows = [
        "link,user,power_db,phase_deg,aod_azimuth_deg,aod_elevation_deg,aoa_azimuth_deg,aoa_elevation_deg"
    ]
    (tmp_path / "paths.csv").write_text("\n".join([*rows, "bs_user,0,-80,40,120,-20,300,20"]))
    site = Site(**SITE)
    problem, d = fimtorch.load_path_table(tmp_path / "paths.csv", site), np.array([[0.1, -0.3, 0.2, 0.4]])
    places = np.stack([[0, -0.5, 0, -0.5], d[0], [0, 0, 0.5, 0.5]], 1)
    azimuth, elevation, phase = np.radians([120, -20, 40])
    towards = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(elevation)
    expected = 1e-4 * np.exp(1j * (phase + 2 * np.pi * places @ towards))
    np.testing.assert_allclose(problem.channel(problem.theta0, d).flatten(), expected, rtol=1e-9)


def test_a_study_takes_the_rigid_array_as_its_baseline(tmp_path):
    study = tmp_path / "own.yaml"
    study.write_text(
        "sweep: {key: scenario.d_max, values: [0, 0.5]}\ncurves: [fim, rigid]\n"
        "plot: [gain, beam_pattern, surface]\nconvergence_at: [0.5]\n"
    )
    rows = fimtorch.run_study(study, "scenario=transmit", "solver=joint", "drops=16", out=tmp_path / "out")
    none, some = (row["mean"] for row in rows if row["metric"] == "gain_percent" and row["scheme"] == "fim")
    assert abs(none) < 0.5
    assert some > 5


def test_what_does_not_apply_is_named(tmp_path):
    problem = Transmit().draw(2)
    fimtorch.save_case(tmp_path / "case.npz", problem)
    arrays = dict(np.load(tmp_path / "case.npz"))
    np.savez(tmp_path / "mixed.npz", **arrays, direct=np.ones((2, 1, 1, 4, 4)))
    np.savez(tmp_path / "short.npz", **{name: x for name, x in arrays.items() if name != "tx_azimuth"})
    mistakes = {
        "tx_gain beside direct": lambda: fimtorch.load_case(tmp_path / "mixed.npz"),
        "missing tx_azimuth": lambda: fimtorch.load_case(tmp_path / "short.npz"),
        "scenario.antennas: found 6": lambda: Transmit(antennas=6),
        "scenario.in_paths: has no effect": lambda: Transmit(in_paths=3),
        "none needs a reflecting surface": lambda: Joint()(problem, "none"),
        "site.array_axis": lambda: Site(**SITE, array_axis=(1, 0, 0)),
        "no phase shifters": lambda: problem.replace(hardware=Hardware(phase_bits=2)),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(InputError, match=message):
            mistake()
