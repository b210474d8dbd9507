"""The kernel for scenes agrees with torch: operation by operation, and for every part of a scene."""

import math

import pytest
import torch
from torch.nn.functional import pad

import fimtorch
from benchmarks.scenes import ACTIVE, FIM, Links, families, further_families, two_cells
from fimtorch import Joint, MinRate, Scenario, SceneScenario, Transmit
from fimtorch.algorithms.free.climb import Climber
from fimtorch.algorithms.free.fitting import model_about
from fimtorch.algorithms.free.lagrangian import Criteria, Lagrangian
from fimtorch.algorithms.free.records import Bounds
from fimtorch.kernels.traced import function
from fimtorch.kernels.traced.climber import TracedClimber
from fimtorch.kernels.traced.function import run_traced
from fimtorch.kernels.traced.tape import UntraceableError
from fimtorch.model.feasible import FeasibleSet
from fimtorch.solvers.engines import logging_engines

ROWS = 19  # more than one pack, and no whole number of them


def on_the_kernel(operation, *arguments):
    return run_traced(operation, lambda _, __, *x: operation(*x), (), torch.arange(ROWS), arguments)


def gradient(operation):
    def both(z, x):
        with torch.enable_grad():
            leaves = [a.detach().requires_grad_() for a in (z, x)]
            found = operation(*leaves)
            return found.detach(), *torch.autograd.grad(
                found.real.sin().sum(), leaves, materialize_grads=True
            )

    return both


def written_in_place(z, x):
    out = torch.zeros_like(z)
    copy = z.clone()
    out[:, 1:] = copy[:, :-1].conj()
    copy.mul_(x)
    out.diagonal(1, 1, 2).fill_(2.0)
    return out, copy, z.clone()


def positive(z):
    return z @ z.mH + torch.eye(4)


OPERATIONS = {
    "products": gradient(lambda z, x: (z.conj() * z.mT * x + 2j) @ z.mH / (z + 3)),
    "sums": gradient(
        lambda z, x: (z * z.conj().mT).sum((1, 2)) + (x * x).mean(1).sum(1) + x.logsumexp(2)[:, 0]
    ),
    "functions": gradient(
        lambda z, x: (z.abs() ** 1.5).log1p() * x.exp() + z.angle() * (x * x + 1).rsqrt().log2()
    ),
    "pieces": gradient(lambda z, x: torch.cat([pad(z[:, ::2], (1, -2)), torch.stack([x[..., 0]] * 3, 2)], 1)),
    "windows": gradient(lambda z, x: x.unfold(2, 3, 1).square().sum(3).repeat(1, 2, 3)),
    "solve": gradient(lambda z, x: torch.linalg.solve_ex(positive(z) + 1j * (x + x.mT), z[..., :2]).result),
    "inverse": gradient(lambda z, x: torch.linalg.inv_ex(positive(z)).inverse),
    "Cholesky": gradient(lambda z, x: torch.linalg.cholesky_ex(positive(z)).L),
    "choices": lambda z, x: (*x.max(1), *x.min(2, True), z.gather(1, x.max(1, True).indices), (x > 0).any(1)),
    "not finite": lambda z, x: (
        (x / (x > 0)).nan_to_num(1, 2, 3),
        x.log().nan_to_num(0, 0, 0),
        x.sqrt().isnan(),
    ),
    "in place": written_in_place,
    "conjugates": lambda z, x: (
        z.conj().imag + x,
        z.conj().resolve_conj().imag * 1,
        z.sgn().conj() * z.conj(),
    ),
}


@pytest.mark.parametrize("real", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_gives_what_torch_gives(name, real):
    z, x = (torch.randn(ROWS, 4, 4, dtype=kind) for kind in (real.to_complex(), real))
    tolerance = 1e-3 if real == torch.float32 else 1e-10
    expected = OPERATIONS[name](z, x)
    torch.testing.assert_close(
        on_the_kernel(OPERATIONS[name], z, x), expected, rtol=tolerance, atol=tolerance
    )


def test_each_drop_takes_its_own_branch():
    x = torch.randn(ROWS, 1, dtype=torch.float64)
    found = on_the_kernel(lambda x: x.square() if (x > 0).all() else -x.exp(), x)
    torch.testing.assert_close(found, torch.where(x > 0, x.square(), -x.exp()))


@pytest.mark.parametrize("operation", [lambda x: x.sort().values, lambda x: x * x.sum().item()])
def test_what_no_tape_holds_is_refused(operation):
    with pytest.raises(UntraceableError):
        on_the_kernel(operation, torch.randn(ROWS, 3))


SMALL, DIPOLES = {"ny": 3, "nz": 2}, {"coupling": "dipole"}
MOVABLE = {"moves": "plane", "region": [2, 2], "min_distance": 0.5}
LAYERS = {
    "apertures": {"t": {"kind": "surface", "position": [0.2, 0, 6]}},
    "links": {"s__t": {"diffraction": True}, "station__t": None, "s__user": None},
}
LIT_BEHIND = {"s": {"response": "star"}, "b1": {"position": [-100, 100, 25]}}
PARTS = {
    **{name: x for name, x in (families(2) | further_families(8)).items() if isinstance(x, fimtorch.Scene)},
    "coupled ends": two_cells(
        Links(2, 0), {"s": SMALL}, station=FIM | DIPOLES, user=FIM | DIPOLES | {"ny": 2}
    ),
    "coupled and connected": two_cells(
        Links(2, 0), {"s": SMALL | FIM | DIPOLES | {"response": "connected", "group": 4}}
    ),
    "coupled and movable": two_cells(
        Links(2, 0), {"s": SMALL | DIPOLES | MOVABLE}, station=DIPOLES | MOVABLE, user=DIPOLES | MOVABLE
    ),
    "no structural scattering": Scenario(**SMALL, coupling="isotropic", structural=False).draw(2),
    "all three in cells": Scenario(
        **SMALL, **DIPOLES, near_field=True, scatterer_m=0.2, squint=True, subcarriers=2, bandwidth_mhz=3000
    ).draw(1),
    "coupled transmitter": Transmit(**DIPOLES).draw(2),
    "layers that morph": SceneScenario(**SMALL, d_max=0.2, near_field=True, **LAYERS).draw(2),
    "STAR lit from behind": SceneScenario(**SMALL, apertures=LIT_BEHIND).draw(2),
    "active, with user arrays": two_cells(Links(2, 0), {"s": SMALL | ACTIVE}, user={"ny": 2}),
}


def begun(problem):
    """A design near the middle of the feasible set, with its bounds, and a Lagrangian with a constraint."""
    size = problem.groups.size
    problem = problem[: max(2, size)]
    allowed = FeasibleSet.of(problem)
    problem = problem.ungrouped()
    theta, d = allowed.start()[0], allowed.nearest_shape(0.5 * allowed.random_shape(problem.keys))
    W = problem.by_stream(fimtorch.maximum_ratio(problem, theta, d)) / 2
    arrays = (W, theta, d, *allowed.bounds, problem.power, problem.weights, torch.arange(len(d)))
    W, theta, d, low, high, budget, weights, drop = (x.unflatten(0, (-1, size)) for x in arrays)
    bounds = Bounds(drop, torch.ones_like(theta, dtype=torch.bool), low, high, budget, allowed.groups.shared)
    start = Climber(problem, torch.float64).receive(drop, W, theta, d, True)
    channel = problem.channel
    criteria = Criteria(
        problem.objective, (MinRate(1),), problem.roles, channel.absorb_phases, channel.layout
    )
    return problem, bounds, start, Lagrangian.at(start, criteria, weights, None, 4.0)


def around(climber, bounds, start, lagrangian):
    """The score and the gradient at the start, after a step and after a jump."""
    routes = climber._select(climber.working, bounds.drop)
    model, point = model_about(start, lagrangian(start), routes, climber.layout, bounds, lagrangian)
    stepped = model.evaluate(model.moved(point, (point.step_scale * point.gradient).clamp(-1, 1), 0.1))
    jumped = model.evaluate(model.jump(stepped, 0.6))
    return tuple((x.score, x.gradient, x.step_scale) for x in (point, stepped, jumped))


@pytest.mark.parametrize("name", PARTS)
@pytest.mark.sweep("An active FIM", "A surface of movable elements", "all three in cells", "coupled ends")
def test_the_value_and_the_gradient_are_those_of_torch(name):
    problem, bounds, start, lagrangian = begun(PARTS[name])
    expected, found = (
        climber.by_row("around", around, bounds.drop, bounds, start, lagrangian)
        for climber in (Climber(problem, torch.float64), TracedClimber(problem, torch.float64, name))
    )
    assert (expected[1][0] != expected[0][0]).all()
    torch.testing.assert_close(found[0][:2], expected[0][:2], rtol=1e-9, atol=1e-6)
    torch.testing.assert_close(
        found, expected, rtol=1e-4, atol=1e-5
    )  # a step's scale has a finite difference


@pytest.mark.parametrize("name", ["A STAR FIM", "coupled transmitter", "all three in cells"])
@pytest.mark.sweep
def test_a_climb_takes_the_steps_of_torch(name):
    problem, bounds, start, lagrangian = begun(PARTS[name])
    steps = {"steps": 26, "jumps": {0: 0.5, 4: 0.7}}  # more steps than L-BFGS remembers

    def climb(climber, bounds, start, lagrangian):
        return lagrangian(climber.climb(start, bounds, lagrangian, **steps)[0]).score

    expected, found = (
        climber.by_row("climb", climb, bounds.drop, bounds, start, lagrangian, **steps)
        for climber in (Climber(problem, torch.float64), TracedClimber(problem, torch.float64, name))
    )
    assert (expected > lagrangian(start).score + 0.3).all()
    torch.testing.assert_close(found, expected, rtol=0, atol=2e-3)


def star(drops=4):
    return two_cells(Links(drops, 3), {"s": SMALL | FIM | {"response": "star"}})


def test_a_drop_has_the_same_answer_in_any_batch():
    scene = star(20)
    torch.testing.assert_close(Joint()(scene[17:18]).wsr, Joint()(scene).wsr[17:18], rtol=1e-6, atol=0)


def test_a_trace_serves_only_the_settings_that_it_was_made_for():
    scene = star()
    for floor in (0.5, 2.0):
        found = Joint()(scene.replace(constraints=[MinRate(floor)]))
        assert found.feasible.any()
        assert found.rates[found.feasible].min() >= floor - 1e-6
    for power in (1e-2, 1e-6):
        active = scene.with_apertures(s=ACTIVE | {"power": power})
        found = Joint(max_iterations=20)(active)
        assert active.receive(found.W, found.theta, found.d).amplified.max() <= power * (1 + 1e-6)


def test_the_plan_names_the_engine_and_why():
    class Own(fimtorch.Response):
        name = "own_for_a_plan"

    assert "free W: compiled" in repr(Joint().plan(star()))
    assert "free W: torch, because there are no kernels for your Own" in repr(
        Joint().plan(star().with_apertures(s={"response": Own}))
    )
    assert "at its size" in repr(Joint().plan(Scenario(ny=20, nz=20, **DIPOLES).draw(1)))


def test_a_program_that_is_too_large_leaves_the_search_to_torch(monkeypatch):
    monkeypatch.setattr(function, "MOST_MEGABYTES", 0)
    monkeypatch.setattr(function, "_TRACES", type(function._TRACES)())
    with logging_engines() as log:
        found = Joint(max_iterations=4)(star())
    assert ("free W", "torch", "there are no kernels for apertures of this size") in log
    assert math.isfinite(found.wsr.sum())
