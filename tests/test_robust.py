import math

import pytest
import torch
from helpers import as_matrices

import fimtorch
from fimtorch import BCD, CsiError, Hardware, InputError, Joint, Learned, Scenario, Transmit
from fimtorch.learning.checkpoint import SHIPPED

SMALL = Scenario(ny=6)


@pytest.mark.parametrize("scheme", ["fim", "ris"])
def test_allowing_for_the_error_raises_the_true_rate(scheme):
    truth, error = SMALL.draw(32), CsiError(0.03)
    seen = error.estimate(truth)
    nominal, robust = (Joint()(seen, scheme, truth=truth, robust=x).wsr.mean() for x in (None, error))
    assert robust > {"fim": 1.05, "ris": 1.02}[scheme] * nominal


@pytest.mark.parametrize("engine", ["compiled", "torch"])
@pytest.mark.sweep
def test_the_answer_depends_on_the_estimate_alone_and_keeps_the_hardware(engine):
    solver = Joint(robust_steps=16, max_iterations=12, engine=engine)
    seen, other = (Transmit().draw(3, seed).replace(hardware=Hardware(None, 9, 0.5)) for seed in (0, 1))
    first, second = (solver(seen, truth=truth, robust=0.01) for truth in (None, other))
    assert all(torch.equal(getattr(first, name), getattr(second, name)) for name in ("W", "theta", "d"))
    torch.testing.assert_close(second.wsr, other.wsr(second.W, second.theta, second.d))
    assert (first.d * 8 - (first.d * 8).round()).abs().max() < 1e-6
    assert (first.d[:, 0] - first.d[:, 1]).abs().max() <= 0.25 + 1e-6


@pytest.mark.parametrize(
    ("problem", "scheme", "error"),
    [
        (SMALL.draw(3), "fim", CsiError(0.02, 3, 0.05)),
        (SMALL.draw(3), "random_phase", CsiError(angle_deg=5)),
        (SMALL.draw(3), "none", CsiError(0.1)),
        (as_matrices(SMALL.draw(3)), "ris", CsiError(0.02, gain_nmse=0.1)),
        (SMALL.draw(3).replace(hardware=Hardware(3, 17, 0.5)), "fim", CsiError(0.02)),
        (Transmit().draw(3), "fim", CsiError(0.02, gain_nmse=0.05)),
    ],
)
@pytest.mark.sweep
def test_the_engines_take_the_same_steps(problem, scheme, error):
    found, defined = (
        Joint(max_iterations=0, robust_steps=10, precision="double", engine=engine)(
            problem, scheme, robust=error, history=True
        )
        for engine in ("compiled", "torch")
    )
    assert (found.history[:, -15] != found.history[:, 0]).all()
    torch.testing.assert_close(found.history, defined.history, rtol=1e-5, atol=0)
    torch.testing.assert_close(found.history[:, -1], found.wsr)
    assert found.iterations.tolist() == defined.iterations.tolist() == [found.history.shape[1] - 1] * 3


def test_a_robust_answer_does_not_depend_on_its_batch():
    problem, solver = SMALL.draw(5), Joint(robust_steps=20)
    assert solver(problem, robust=0.05)[3:].digest() == solver(problem[3:], robust=0.05).digest()


def test_one_user_keeps_maximum_ratio_which_is_the_optimum_under_white_errors():
    seen = Scenario(stations=[[0, 200, 30]], user_centres=[[0, 280, 30]], users=1).draw(8)
    robust, nominal = (Joint()(seen, "none", robust=x).wsr for x in (0.2, None))
    torch.testing.assert_close(robust, nominal, rtol=1e-3, atol=0)


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_it_turns_from_a_user_whose_link_is_uncertain_to_one_that_the_estimate_left_idle(engine):
    """One antenna serves one user. The first is reached by a reflection alone, and looks stronger."""
    direct, G, hr = torch.tensor([0, 1.0]), torch.tensor([1.0]), torch.tensor([1.2, 0])
    channel = fimtorch.MatrixChannel(
        direct=direct.view(1, 1, 1, 2, 1), G=G.view(1, 1, 1, 1), hr=hr.view(1, 1, 2, 1)
    )
    problem, solver = fimtorch.Problem(channel, power=3, noise=1), Joint(engine=engine, robust_steps=100)
    assert solver(problem).rates.flatten()[1] == 0
    found = solver(problem, robust=CsiError(gain_nmse=0.5))
    assert found.rates.flatten().tolist() == pytest.approx([0, 2], abs=1e-2)


@pytest.mark.slow
def test_under_a_large_error_morphing_is_no_loss_and_the_network_comes_close():
    scenario, error = Scenario(), CsiError(0.1, angle_power=Scenario.angle_power)
    truth = scenario.draw(192, seed=3)
    seen = scenario.estimate(truth, error.nmse)
    fim, ris = (Joint()(seen, x, truth=truth, robust=error).wsr.mean() for x in ("fim", "ris"))
    learned = Learned()(seen, truth=truth, robust=error)
    assert fim > 0.985 * ris
    assert learned.wsr.mean() > 0.96 * fim
    assert torch.equal(learned.W, Learned()(seen, robust=error).W)


def test_other_objectives_allow_for_the_error_too():
    truth, error = SMALL.draw(24).replace(objective=fimtorch.MaxMin()), CsiError(0.05)
    solver = Joint(max_iterations=15, robust_steps=30)
    nominal, robust = (solver(error.estimate(truth), "ris", truth=truth, robust=x) for x in (None, error))
    assert robust.value.mean() > 1.03 * nominal.value.mean()


def test_a_slow_shape_goes_with_an_error(tmp_path):
    slow = {"fading": {"blocks": 4, "correlation": 0.9, "shared_shape": True}}
    errors = {"Exact": {}, "Nominal": {"csi_error": 0.03}, "Robust": {"csi_error": 0.03, "robust": True}}
    study = {
        "curves": [{"label": label, "set": slow | x} for label, x in errors.items()],
        "baseline": "Exact",
    }
    rows = fimtorch.run_study(study, "solver=joint", "drops=8", "scenario.ny=6", out=tmp_path / "out")
    mean = {row["curve"]: row["mean"] for row in rows if row["metric"] == "wsr"}
    assert mean["Exact"] > mean["Robust"] > 1.03 * mean["Nominal"]


@pytest.mark.parametrize("solver", [Joint, Learned])
def test_no_error_changes_nothing(solver):
    problem = SMALL.draw(3)
    assert solver()(problem, robust=0).digest() == solver()(problem).digest()


def test_errors_have_their_stated_size():
    truth = SMALL.draw(4000)
    seen = CsiError(angle_deg=3, gain_nmse=0.2).estimate(truth).channel
    assert (seen.out_azimuth - truth.channel.out_azimuth).std() == pytest.approx(math.radians(3), rel=0.02)
    error = (seen.in_gain - truth.channel.in_gain).abs().square().mean()
    assert error / seen.in_gain.abs().square().mean() == pytest.approx(0.2, rel=0.03)
    assert torch.equal(seen.direct, truth.channel.direct)


def test_a_study_compares_nominal_and_robust_designs(tmp_path):
    curves = [{"label": "Nominal"}, {"label": "Robust", "set": {"robust": True}}]
    study = {"curves": curves, "baseline": "Nominal", "plot": "gain", "set": {"angle_error_deg": 5}}
    rows = fimtorch.run_study(study, "solver=joint", "drops=16", "scenario.ny=6", out=tmp_path / "out")
    (gain,) = (row["mean"] for row in rows if row["metric"] == "gain_percent" and row["curve"] == "Robust")
    assert gain > 3


def test_what_cannot_be_robust_is_refused():
    problem = SMALL.draw(1)
    rigid = problem.replace(channel=fimtorch.MatrixChannel(direct=problem.channel.direct), theta0=None)
    mistakes = {
        "BCD takes its estimate as exact": lambda: BCD()(problem, robust=0.1),
        "solver.outage": lambda: Joint(outage=0),
        "does not allow for gain_error": lambda: Learned()(problem, robust=CsiError(gain_nmse=0.1)),
        "morphing transmitter": lambda: Learned()(Transmit().draw(1), robust=0.1),
        "Unfolded takes its estimate as exact": lambda: Learned(SHIPPED)(problem, robust=0.1),
        "robust_steps": lambda: Joint(robust_steps=0),
        "angle_error_deg: needs": lambda: Joint()(rigid, robust=CsiError(angle_deg=1)),
        "gain_error: found 1": lambda: CsiError(gain_nmse=1),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(InputError, match=message):
            mistake()


@pytest.mark.parametrize(("hardware", "gain"), [(Hardware(None, 9), 1.02), (Hardware(2, 9, 0.5), 1)], ids=str)
@pytest.mark.sweep
def test_morphing_on_levels_gains_under_csi_error(hardware, gain):
    scenario = Scenario.named("geometric")
    truth, error = scenario.draw(32), CsiError(0.01, angle_power=scenario.angle_power)
    seen, solver = scenario.estimate(truth, 0.01).replace(hardware=hardware), Joint(robust_steps=100)
    fim, ris = (solver(seen, x, truth=truth, robust=error).wsr.mean() for x in ("fim", "ris"))
    assert fim > gain * ris
