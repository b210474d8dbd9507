"""Variables of a user's own, and objectives of the complex amplitudes."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import configure, small
from scene_oracle import assert_true

import fimtorch
from examples import noma, rotatable, swipt
from fimtorch import Groups, Hardware, InputError, InputWarning, Joint, Scenario, Variable
from fimtorch.cli.solve import solve

ONE_USER = {"stations": [[0, 200, 30]], "user_centres": [[0, 280, 30]], "users": 1, "power_dbm": 40}
KNOB = {"knob": Variable(-1, 3)}


class Tuned(fimtorch.Objective):
    """The sum rate, if the knob is at 2."""

    def of(self, x):
        return x.wsr * (1 - (x.variables["knob"] - 2).square() / 10)


class KnobBelow(fimtorch.Constraint):
    def slack(self, x):
        return 1.5 - x.variables["knob"]


def assert_scored(problem, found):
    held = problem.at(found.variables)
    torch.testing.assert_close(found.value, held.value(found.W, found.theta, found.d), rtol=1e-6, atol=0)
    assert held.is_feasible(found.W, found.theta, found.d)[found.feasible].all()


def test_noma_reaches_its_closed_form():
    problem = noma.noma(8)
    found = Joint()(problem)
    assert found.feasible.all()
    best = noma.closed_form(problem, found.theta, found.d)
    assert (found.value <= best).all()
    assert found.value.mean() > 0.998 * best.mean()


def test_power_splitting_reaches_the_exact_optimum():
    plain = Scenario(**ONE_USER, ny=4).draw(8)
    found, strongest = Joint()(swipt.swipt(plain)), Joint(tolerance=1e-6)(plain)
    assert_scored(swipt.swipt(plain), found)
    assert (found.value > 0.998 * swipt.closed_form(plain, strongest.theta, strongest.d)).all()


def test_a_rotatable_array_reaches_the_best_angle_of_a_grid():
    problem = rotatable.rotatable(fimtorch.Transmit(users=1, ny=4, nz=1).draw(8))
    found = Joint()(problem, "rigid")
    assert_scored(problem, found)
    assert (found.wsr > 0.998 * rotatable.best_on_a_grid(problem)).all()


class Drone(fimtorch.Channel):
    """A station at a height of 5, in a channel that has no surface."""

    def forward(self, theta, d):
        squares = (self.users - self.variables["place"][:, None]).square().sum(2) + 25
        return self.direct * squares.rsqrt()[:, None, None, :, None]


def test_a_drone_that_saves_power_hovers_over_the_middle_of_its_users():
    users = 100 * torch.rand(4, 3, 2, dtype=torch.float64)
    channel = Drone(direct=torch.ones(4, 1, 1, 3, 1, dtype=torch.complex128), users=users, ny=1)
    place = {"place": Variable(0, 100, shape=2)}
    problem = fimtorch.Problem(channel, power=1, noise=1e-3, objective=fimtorch.MinPower(-6), variables=place)
    share = 1 / (1 + 10**0.6)
    least = 1e-3 * ((users - users.mean(1, True)).square().sum(2) + 25).sum(1) * share / (1 - 3 * share)
    torch.testing.assert_close(Joint()(problem).value, least, rtol=2e-3, atol=0)


@pytest.mark.slow
def test_more_starts_never_give_a_worse_answer():
    problem = swipt.swipt(Scenario(power_dbm=40, ny=3).draw(4))
    assert (Joint(starts=2)(problem).value >= Joint()(problem).value - 1e-9).all()


CASES = {
    "groups": lambda: (small(4).replace(groups=2), {}),
    "scene": lambda: (fimtorch.SceneScenario(ny=3, nz=2, apertures={"s": {"response": "star"}}).draw(2), {}),
    "pooled": lambda: (small(4).replace(groups=Groups(2, pooled=True)), {}),
    "unpredicted": lambda: (small(4, moments=2), {}),
    "bands": lambda: (small(1, moments=2, subcarriers=2, predicted=True), {}),
    "hardware": lambda: (small(4).replace(hardware=Hardware(2, 5, 1.0)), {}),
    "antennas": lambda: (small(2, user_antennas=2), {}),
    "no surface": lambda: (small(4), {"scheme": "none"}),
    "robust": lambda: (small(2), {"robust": 0.01, "truth": small(2, seed=0)}),
    "robust groups": lambda: (small(2).replace(groups=2), {"robust": 0.01}),
    "history": lambda: (small(2), {"history": True}),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sweep
def test_a_variable_with_every_feature(name):
    plain, options = CASES[name]()
    problem = plain.replace(objective=Tuned(), variables=KNOB)
    truth = {"truth": problem} if "truth" in options else {}
    solver = Joint(outage=0.3)
    found = solver(problem, **options | truth)
    assert_scored(problem, found)
    knob = found.variables["knob"]
    torch.testing.assert_close(knob, torch.full_like(knob, 2), rtol=0, atol=0.1)
    assert knob.equal(plain.groups.of_reference(knob))
    assert found.wsr.mean() > 0.97 * solver(plain, **options).wsr.mean()
    if name == "scene":
        assert_true(plain, found)
    if name == "history":
        torch.testing.assert_close(found.history[:, -1], found.value)


@pytest.mark.slow
def test_a_channel_reads_a_variable_under_groups_and_errors():
    fixed = fimtorch.Transmit(users=2, subcarriers=2, bandwidth_mhz=10).draw(2)
    found = Joint()(problem := rotatable.rotatable(fixed), "rigid")
    assert_scored(problem, found)
    assert found.wsr.mean() > Joint()(fixed, "rigid").wsr.mean()
    truth, error = rotatable.rotatable(fimtorch.Transmit(users=2).draw(1)), fimtorch.CsiError(0.01)
    assert_scored(truth, Joint(robust_steps=20)(error.estimate(truth), "rigid", truth=truth, robust=error))


@pytest.mark.slow
def test_a_variable_under_rate_splitting():
    class Capped(fimtorch.Constraint):
        def slack(self, x):
            return x.variables["knob"] - x.power[:, 0]

    problem = small(2).replace(objective=fimtorch.RateSplitting(), constraints=[Capped()], variables=KNOB)
    found = Joint()(problem)
    assert_scored(problem, found)
    assert found.wsr.mean() > 0.99 * Joint()(problem.replace(constraints=[], variables=None)).wsr.mean()


def test_a_constraint_holds_a_variable_and_a_warm_start_keeps_it():
    problem = small(2).replace(objective=Tuned(), constraints=[KnobBelow()], variables=KNOB)
    found = Joint()(problem)
    assert found.feasible.all()
    assert ((found.variables["knob"] > 1.48) & (found.variables["knob"] <= 1.5)).all()
    assert (Joint(max_iterations=1)(problem, start=found).value >= found.value - 1e-9).all()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_files_hold_the_variables(suffix):
    values = {"one": torch.rand(3).double(), "table": torch.rand(3, 2, 4).double()}
    found = Joint(max_iterations=1)(small(3)).described(1, None, values)
    fimtorch.save_solution(f"found.{suffix}", found)
    torch.testing.assert_close(fimtorch.load_solution(f"found.{suffix}").variables, values)
    torch.testing.assert_close(found[1:].variables["table"], values["table"][1:])


@dataclass(frozen=True, kw_only=True, repr=False)
class WithKnob(Scenario):
    def draw(self, drops, seed=0, *, first=0):
        return super().draw(drops, seed, first=first).replace(objective=Tuned(), variables=KNOB)


@pytest.mark.slow
def test_the_command_saves_the_variables():
    given = [f"+scenario._target_={__name__}.WithKnob", "scenario.ny=3", "solver=joint", "drops=2", "out=out"]
    for _ in range(2):  # the second time from the saved pieces
        solve(configure("solve", *given, "schemes=[fim]"))
        np.testing.assert_allclose(fimtorch.load_solution("out/fim.npz").variables["knob"], 2, atol=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 0), "high: .*at least low"),
        ((0, 1, 2), "start: .*from low to high"),
        ((0, np.inf), "high: .*finite"),
        (([0, 0], 1, None, (3,)), "low: .*broadcast"),
        ((0, 1, None, (0,)), "shape"),
    ],
)
def test_a_bad_variable_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Variable(*arguments)


def test_no_variable_is_ignored_in_silence():
    problem = small(2).replace(objective=Tuned(), variables=KNOB)
    with pytest.raises(InputError, match="BCD chooses no variables"):
        fimtorch.BCD()(problem)
    with pytest.raises(InputError, match=r"problem\.at\(solution\.variables\)"):
        problem.value(0 * problem.channel.direct[:, 0], problem.theta0)
    with pytest.raises(InputError, match=r"knob: .*low to high"):
        problem.at({"knob": torch.full((2,), 4.0)})
    with pytest.warns(InputWarning, match="variables: idle: is read by neither"):
        Joint().plan(problem.replace(variables=KNOB | {"idle": Variable(0, 1)}))
    objective = Tuned()
    objective.split = torch.nn.Parameter(torch.ones(2))
    with pytest.warns(InputWarning, match=r"Tuned\.split: is a parameter, which no solver changes"):
        Joint().plan(problem.replace(objective=objective))


@pytest.mark.parametrize("antennas", [1, 2])
def test_the_amplitudes_are_those_of_what_is_heard(antennas):
    problem = small(2, user_antennas=antennas)
    x = problem.receive(fimtorch.maximum_ratio(problem, problem.theta0), problem.theta0)
    users = x.heard.shape[1]
    blocks = x.amplitudes.abs().square().view(2, users, antennas, users, antennas)
    torch.testing.assert_close(blocks.sum((2, 4)), x.heard)


class Computation(fimtorch.Objective):
    """Minus the error of a sum that the first receiver computes over the air, with its best scaling."""

    def of(self, x):
        amplitudes = x.amplitudes[:, 0]
        return amplitudes.sum(1).abs().square() / (1 + x.heard[:, 0].sum(1)) - amplitudes.shape[1]


@pytest.mark.parametrize("engine", ["auto", "torch"])
def test_computation_over_the_air_reaches_its_closed_form(engine):
    gains = torch.randn(8, 3, dtype=torch.complex128) * 2
    direct = gains[:, :, None, None, None].expand(-1, -1, 3, 1, 1)
    problem = fimtorch.Problem(
        fimtorch.MatrixChannel(direct=direct), power=1, noise=1, objective=Computation()
    )
    # Each sender inverts its channel as far as its power allows, for the best scaling of a grid.
    scaling = torch.logspace(-2, 1, 20000, dtype=torch.float64)[:, None]
    errors = ((scaling * gains.abs()[:, None]).clamp_max(1) - 1).square().sum(2) + scaling.T.square()
    torch.testing.assert_close(-Joint(engine=engine)(problem).value, errors.amin(1), rtol=2e-3, atol=1e-3)
