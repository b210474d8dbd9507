"""The particle swarm: what it takes, what it reaches, and that a drop stands alone."""

import math

import pytest
import torch
from helpers import Mixing, as_matrices, assert_feasible, cells, changed, configure, small
from scene_oracle import assert_true
from test_solvers import AWKWARD

import fimtorch
from examples.amplitudes import with_amplitudes
from fimtorch import BCD, PSO, Groups, Hardware, InputError, InputWarning, Joint, Scenario
from fimtorch.algorithms.swarm import search
from fimtorch.algorithms.swarm.flight import Box, Tuning, fly
from fimtorch.cli.solve import solve
from fimtorch.model import chunks
from fimtorch.model.schemes import SCHEMES

QUICK = PSO(particles=12, iterations=15)


class Halved(fimtorch.PathChannel):
    def forward(self, theta, d):
        return super().forward(theta / 2, d)


class Flatness(fimtorch.Objective):
    def of(self, x):
        return x.wsr - x.d.square().sum(1)


def scene(**keys):
    return fimtorch.SceneScenario(ny=2, nz=2, apertures={"s": keys}).draw(2)


def sensed(objective):
    return small(2, power_dbm=50).replace(role=["user", "target"], objective=objective)


PROBLEMS = {
    "max_min": lambda: small(2).replace(objective=fimtorch.MaxMin()),
    "min_power": lambda: small(2).replace(objective=fimtorch.MinPower()),
    "min_power with user antennas": lambda: small(2, user_antennas=2).replace(objective=fimtorch.MinPower(0)),
    "rate splitting": lambda: small(2).replace(objective=fimtorch.RateSplitting()),
    "secrecy": lambda: small(2).replace(objective=fimtorch.Secrecy(), role=["user", "eavesdropper"]),
    "sensing": lambda: sensed(fimtorch.Sensing()).replace(constraints=[fimtorch.MinRate(1)]),
    "crb": lambda: Scenario.named("sensing_transmit").draw(2).replace(objective=fimtorch.Crb()),
    "own objective": lambda: small(2).replace(objective=Flatness()),
    "antenna power": lambda: small(2).replace(constraints=[fimtorch.AntennaPower(20)]),
    "hardware": lambda: small(2).replace(hardware=Hardware(2, 9, 0.5)),
    "user antennas": lambda: small(2, user_antennas=2),
    "band": lambda: small(2, subcarriers=3, pooled_power=True),
    "shared shape": lambda: small(4).replace(groups=Groups(2, share_theta=False)),
    "moments of a band": lambda: small(1, subcarriers=2, moments=2),
    "matrices": lambda: as_matrices(small(2)),
    "transmitter": lambda: fimtorch.Transmit().draw(2),
    "physics": lambda: small(2, coupling="dipole", near_field=True),
    "own channel": lambda: small(2).replace(channel=Halved(**Halved.arguments_from(small(2).channel))),
    "blocks": lambda: with_amplitudes(small(2)),
}
SCENES = {
    "star": lambda: scene(response="star"),
    "connected": lambda: scene(response="connected", group=3),
    "active": lambda: scene(response="active", power_share=0.01, max_amplitude=10),
    "movable": lambda: scene(moves="plane"),
    "cell-free": lambda: Scenario.named("cell_free").draw(2),
    "uplink": lambda: fimtorch.SceneScenario(ny=2, nz=2, uplink=True).draw(2),
    "no precoder": lambda: fimtorch.SceneScenario(
        ny=2, nz=2, apertures={"station": {"precoder": False}}
    ).draw(2),
    "both ends": lambda: Scenario.named("both_ends").draw(2),
}


def assert_improves(problem, solution):
    """The answer is feasible, has the value that it reports, and is better than the first iteration's."""
    design = solution.W, solution.theta, solution.d
    assert solution.feasible.all()
    assert problem.is_feasible(*design).all()
    torch.testing.assert_close(solution.value, problem.value(*design))
    for found, projected in zip(design, fimtorch.project(problem, *design), strict=True):
        torch.testing.assert_close(found, projected)
    gain = (solution.value - solution.history[:, 0]).mean()
    assert gain > 0 if problem.objective.budgeted else gain < 0


@pytest.mark.parametrize("name", PROBLEMS)
def test_any_problem(name):
    problem = PROBLEMS[name]()
    assert_improves(problem, QUICK(problem, history=True))


@pytest.mark.parametrize("name", SCENES)
def test_any_scene(name):
    problem = SCENES[name]()
    solution = QUICK(problem, history=True)
    assert_improves(problem, solution)
    assert_true(problem, solution)


def test_a_response_of_ones_own():
    problem = scene().with_apertures(s={"response": Mixing, "strength": 0.3})
    assert_improves(problem, QUICK(problem, history=True))


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_problems(name):
    problem = AWKWARD[name]()
    solution = PSO(particles=4, iterations=3)(problem)
    assert_feasible(problem, solution)
    assert (solution.wsr > 0).all() != name.endswith("at all")


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_scheme_holds_what_it_fixes(scheme):
    problem = changed(small(2), movable=torch.tensor([[True, False] * 3] * 2))
    solution = QUICK(problem, scheme)
    assert_feasible(problem, solution, scheme)
    theta, d = fimtorch.start_surface(problem, scheme)
    assert torch.allclose(solution.theta, theta) == (SCHEMES[scheme].phases != "free")
    assert torch.allclose(solution.d, d) == (SCHEMES[scheme].shape != "free")
    assert not solution.d[:, 1::2].any()


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.sweep
def test_it_nears_bcd_on_the_papers_scenario(seed):
    problem = Scenario().draw(6, seed)
    assert PSO()(problem).wsr.mean() > 0.9 * BCD()(problem).wsr.mean()


def test_one_user_gets_every_path_in_phase():
    problem = as_matrices(small(**cells(1), users=1, antennas=1, noise_dbm=-60))
    channel = problem.channel
    amplitude = channel.direct.abs().flatten() + (channel.hr[:, 0, 0] * channel.G[:, 0, :, 0]).abs().sum(1)
    expected = torch.log2(1 + amplitude.square() / 1e-9)
    torch.testing.assert_close(PSO(iterations=100)(problem).wsr, expected, rtol=1e-3, atol=0)


def test_it_finds_the_least_power_where_that_is_convex():
    problem = small(3).replace(objective=fimtorch.MinPower())
    found = PSO(iterations=60)(problem, "none").value
    assert (found / Joint()(problem, "none").value - 1).abs().max() < 0.02


def test_it_serves_few_where_users_outnumber_the_antennas():
    problem = small(**cells(1), users=4, antennas=2, power_dbm=70)
    assert PSO(iterations=60)(problem, "none").wsr.mean() > 0.95 * Joint()(problem, "none").wsr.mean()


class Tuned(fimtorch.Objective):
    def of(self, x):
        return x.wsr * (1 - (x.variables["knob"] - torch.tensor([0.25, 0.9])).square().sum(1))


class BelowHalf(fimtorch.Constraint):
    def slack(self, x):
        return 0.5 - x.variables["knob"]


class Aimed(fimtorch.PathChannel):
    def forward(self, theta, d):
        return super().forward(theta, d) * (self.variables["aim"] - 1).cos().view(-1, 1, 1, 1, 1)


@pytest.mark.parametrize("size", [1, 2])
def test_it_chooses_variables_of_ones_own(size):
    variables = {"knob": fimtorch.Variable(0, 1, shape=(2,)), "aim": fimtorch.Variable(0, 2, start=0)}
    channel = Aimed(**Aimed.arguments_from(small(2).channel))
    problem = small(2).replace(
        channel=channel, objective=Tuned(), constraints=[BelowHalf()], variables=variables, groups=size
    )
    solution = PSO(iterations=60)(problem, "none", history=True)
    assert solution.variables["knob"].flatten().tolist() == pytest.approx([0.25, 0.5] * 2, abs=0.03)
    assert solution.variables["aim"].tolist() == pytest.approx([1, 1], abs=0.05)
    assert solution.variables["aim"][0].equal(solution.variables["aim"][1]) == (size == 2)
    held = problem.at(solution.variables)
    torch.testing.assert_close(solution.value, held.value(solution.W, solution.theta, solution.d))
    assert solution.feasible.all()
    assert solution.history.mean(0).diff().min() > -1e-6


def test_a_constraint_out_of_reach_is_flagged():
    solution = QUICK(small(2).replace(constraints=[fimtorch.MinRate(50)]))
    assert not solution.feasible.any()
    assert (solution.stop == fimtorch.Stop.NOT_FOUND).all()


def test_a_pool_gives_its_members_unequal_powers():
    power = QUICK(PROBLEMS["band"]()).W.abs().square().sum((2, 3)).view(2, 3, 2)
    assert power.max() > 1.01
    assert power.mean(1).max() <= 1 + 1e-9


def test_members_that_are_not_predicted_have_no_say():
    problem = small(4).replace(groups=Groups(2, share_theta=False, predicted=False))
    other = changed(problem, direct=problem.channel.direct * torch.tensor([1, 3, 1, 3]).view(4, 1, 1, 1, 1))
    assert QUICK(problem).d.equal(QUICK(other).d)
    predicted = Groups(2, share_theta=False)
    assert not QUICK(problem.replace(groups=predicted)).d.equal(QUICK(other.replace(groups=predicted)).d)


@pytest.mark.parametrize("size", [1, 2])
def test_a_drop_depends_on_neither_its_batch_nor_the_memory(size, monkeypatch):
    problem = small(6).replace(groups=size)
    whole = QUICK(problem)
    torch.testing.assert_close(QUICK(problem[2:4]).W, whole.W[2:4])
    torch.testing.assert_close(PSO(particles=12, iterations=15, chunk=2)(problem).W, whole.W)
    monkeypatch.setattr(chunks, "CPU_CHUNK_ENTRIES", 1500)
    assert search.Judge(problem[:2], "fim", 12).at_once < 12
    torch.testing.assert_close(QUICK(problem).W, whole.W)


def test_an_estimate_is_scored_on_the_truth():
    problem = small()
    assert_feasible(problem, QUICK(Scenario().estimate(problem, 0.5), truth=problem))


def test_a_swarm_keeps_its_box_and_a_constraint():
    """The largest x + cos(angle − 3) with x ≤ 0.5 and x in [−1, 1]. The angle may go round."""
    box = Box(*torch.tensor([[[-1, -math.inf]], [[1, math.inf]], [[0, -3]], [[1, 1]]], dtype=torch.float64))

    def judge(x):
        assert x[..., 0].abs().max() <= 1
        return (x[..., 0] - 0.5).clamp_min(0), x[..., 0] + (x[..., 1] - 3).cos()

    *_, best = fly(judge, box, torch.tensor([5]), Tuning(20, 100, 0.55, 2, 2, 0.1))
    assert best[0].tolist() == pytest.approx([0.5, 3 - math.tau], abs=0.02)


@pytest.mark.parametrize("name", ["particles", "iterations", "inertia", "cognitive", "social", "max_speed"])
def test_each_setting_has_an_effect_and_a_range(name):
    usual = {"particles": 6, "iterations": 6}
    other = usual | {name: 9 if name in usual else 0.3}
    assert not PSO(**usual)(small(2)).W.equal(PSO(**other)(small(2)).W)
    with pytest.raises(InputError, match=f"solver.{name}"):
        PSO(**{name: -1})


@pytest.mark.parametrize(
    ("options", "message"), [({"robust": 0.01}, "robust: PSO"), ({"shape": torch.zeros(4, 6)}, "PSO: start")]
)
def test_what_it_cannot_do_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        QUICK(small(), **options)


def test_the_command_names_a_precision_that_has_no_effect():
    settings = "solver=pso", "solver.iterations=2", "drops=2", "schemes=[fim]", "check_with_joint=false"
    with pytest.warns(InputWarning, match="precision: no effect"):
        solve(configure("solve", *settings, "precision=double"))
    expected = PSO(iterations=2)(Scenario().draw(2)).wsr
    torch.testing.assert_close(fimtorch.load_solution("out/fim.npz").wsr, expected)
