"""What a user changes in a subclass has its effect, or is refused."""

from dataclasses import dataclass
from pathlib import Path

import pytest
import torch
from helpers import as_matrices, changed, configure, small

import fimtorch
from examples.own.near_field import NearFieldScenario
from fimtorch import BCD, CsiError, InputError, InputWarning, Joint, Scenario
from fimtorch.cli.train import train


def efficiency(self, rates, power, weights):
    return (weights * rates).sum((1, 2)) / (0.1 + power.sum(1)) - 30


@pytest.mark.parametrize("base", [fimtorch.SumRate, fimtorch.ProportionalFair, fimtorch.MaxMin])
def test_another_value_is_optimised_whatever_the_base_class(base):
    ours, plain = (
        small().replace(objective=type("Own", (x,), {"value": efficiency})())
        for x in (base, fimtorch.Objective)
    )
    found = Joint(max_iterations=20)(ours)
    assert torch.equal(found.value, Joint(max_iterations=20)(plain).value)
    torch.testing.assert_close(found.wsr, ours.wsr(found.W, found.theta, found.d))
    with pytest.raises(InputError, match="use joint"):
        BCD()(ours)


def test_a_subclass_that_keeps_the_value_keeps_the_rule():
    class Renamed(fimtorch.SumRate):
        label = "Throughput"

    assert torch.equal(
        BCD(max_iterations=3)(small().replace(objective=Renamed())).wsr,
        BCD(max_iterations=3, engine="torch")(small()).wsr,
    )


def test_overrides_that_the_solvers_would_ignore_are_refused():
    class Drawn(fimtorch.MinPower):
        def value(self, rates, power, weights):
            return power.amax(1)

    class Gap(fimtorch.Problem):
        def rates(self, W, theta, d=None):
            return super().rates(W / 2, theta, d)

    class Offset(fimtorch.Hardware):
        def round_phases(self, phases):
            return 1j * phases

    p = small()
    problems = {
        "Drawn.value": p.replace(objective=Drawn()),
        "Gap.rates": Gap(p.channel, power=p.power, noise=p.noise),
        "Offset.round_phases": p.replace(hardware=Offset(1)),
    }
    for name, problem in problems.items():
        with pytest.raises(InputError, match=f"{name}: Joint would ignore it"):
            Joint()(problem)


@pytest.mark.slow
def test_a_channel_changed_by_a_hook_or_by_its_call_is_optimised_as_it_is():
    class Halved(fimtorch.PathChannel):
        def __call__(self, theta, d=None):
            return super().__call__(theta, d) / 8

    problem, hooked = small(), small()
    hooked.channel.register_forward_hook(lambda module, arguments, h: h / 8)
    called = problem.replace(channel=Halved(**problem.channel.arrays(), **problem.channel.settings))
    expected = Joint()(problem.replace(noise=64 * problem.noise)).wsr.mean().item()
    for case in (hooked, called):
        assert Joint()(case).wsr.mean().item() == pytest.approx(expected, rel=0.01)


def test_csi_error_reaches_the_surface_of_an_own_channel_or_says_that_it_cannot():
    class Paths(fimtorch.Channel):
        pass

    problem, error = small(), CsiError(0.2)
    paths = problem.replace(channel=Paths(**problem.channel.arrays(), **problem.channel.settings))
    assert torch.equal(error.estimate(paths).channel.out_azimuth, error.estimate(problem).channel.out_azimuth)
    near = NearFieldScenario().draw(500)
    moved = error.estimate(near).channel.users - near.channel.users
    assert moved.square().mean() / near.channel.users.square().mean() == pytest.approx(0.25, rel=0.05)
    with pytest.raises(InputError, match=r"Paths has no angles .* uncertain ="):
        error.estimate(near.replace(channel=Paths(**near.channel.arrays(), **near.channel.settings)))
    with pytest.warns(InputWarning, match="only the direct links .* gain_error"):
        error.estimate(as_matrices(problem))


@dataclass(frozen=True, kw_only=True)
class Blocked(Scenario):
    def draw(self, drops, seed=0, *, first=0):
        problem = super().draw(drops, seed, first=first)
        return changed(problem, direct=0 * problem.channel.direct)


@pytest.mark.parametrize("scenario", [NearFieldScenario, Blocked])
def test_fading_blocks_of_a_scenario_that_draws_its_own_channels_are_refused(scenario):
    study = {"set": {"scenario": {"_target_": scenario}, "fading": {"blocks": 2}, "solver": "joint"}}
    with pytest.raises(InputError, match=r"fading\.blocks: .* override fading_blocks"):
        fimtorch.run_study(study, out="out")
    assert not Path("out").exists()


def test_the_error_of_a_link_that_a_scenario_blocks_is_0():
    assert not Blocked().estimate(Blocked().draw(2), 0.1).channel.direct.any()


def test_a_study_takes_a_scenario_as_a_class():
    study = {
        "set": {"scenario": {"_target_": NearFieldScenario, "ny": 3}, "solver": "joint"},
        "sweep": {"key": "scenario.distance", "values": [3]},
        "curves": ["ris"],
    }
    (row,) = (x for x in fimtorch.run_study(study, "drops=2", out="out") if x["metric"] == "wsr")
    assert row["mean"] == pytest.approx(
        Joint()(NearFieldScenario(ny=3, distance=3).draw(2), "ris").wsr.mean().item()
    )


class Matched(fimtorch.Solver):
    def design(self, problem, scheme):
        theta, d = fimtorch.start_surface(problem, scheme)
        return fimtorch.maximum_ratio(problem, theta, d), theta, d


def test_an_own_solver_is_told_its_ratio_and_given_no_advice():
    with pytest.warns(
        InputWarning, match=r"reaches 0\.\d+ of what joint does on a sample of the same drops$"
    ):
        fimtorch.run_study(
            {"set": {"solver": {"_target_": Matched}}, "curves": ["fim"]}, "drops=4", out="out"
        )


def test_a_layer_loss_without_layers_is_refused_before_any_label():
    with pytest.raises(InputError, match="layer_loss: has no effect on Neural"):
        train(configure("train", "experiment=smoke", "model=neural", "layer_loss=0.3", "data.cache=labels"))
    assert not list(Path().iterdir())
