"""The work that `fimtorch-check-cuda` gives to a device and to the CPU."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Float, Inexact
from torch import Tensor

import fimtorch
from fimtorch import BCD, Hardware, Joint, Problem, Scenario, SceneScenario, Solution, Solver
from fimtorch.learning.adapter import system_for
from fimtorch.learning.models.neural import Neural
from fimtorch.learning.models.unfolded import Unfolded
from fimtorch.model.tensors import floor

TRAINING_STEPS = 5
SURFACES: dict[str, dict[str, object]] = {
    "an active surface": {"response": "active", "power": 0.01, "noise": 1e-11, "max_amplitude": 100},
    "a STAR surface": {"response": "star"},
    "a connected surface": {"response": "connected", "group": 5},
    "movable elements": {"ny": 3, "nz": 3, "moves": "plane", "region": [3, 3], "min_distance": 0.5},
}

Answer = Solution | Inexact[Tensor, "rows ..."]  # a row is a drop, or a step of a training
Work = Callable[[Problem, str], Answer]  # of a problem and an engine's name


class Case(NamedTuple):
    """A row of the table. Nothing is drawn or built before its turn."""

    name: str
    drops: int
    draw: Callable[[int], Problem]
    work: Work


def solving(kind: Callable[..., Solver], robust: float | None = None) -> Work:
    """Return the work of solving a problem with this kind of solver."""
    return lambda problem, engine: kind(engine=engine)(problem, robust=robust)


def _paper(drops: int, **changes: object) -> Problem:
    return Scenario().draw(drops).replace(**changes)


def _scene(drops: int, **apertures: dict[str, object]) -> Problem:
    return SceneScenario(apertures=apertures).draw(drops)


def _errors(estimator: fimtorch.Estimator, scheme: str, truth: Problem, _: str) -> Float[Tensor, " B"]:
    """Return the NMSE of each drop's estimate from pilots."""
    return fimtorch.nmse(estimator(fimtorch.Pilots(64).sound(truth, scheme)), truth, scheme=scheme)


@torch.enable_grad()
def _implicit_gradient(problem: Problem, engine: str) -> Inexact[Tensor, "B ..."]:
    """Return the gradient of the sum of the solved users' rates in the direct links."""
    direct = problem.channel.direct.clone().requires_grad_()
    solver = Joint(gradient="implicit", precision="double", engine=engine)
    found = solver(problem.replace(channel=problem.channel.replace(direct=direct)), "ris")
    return torch.autograd.grad(found.rates.sum(), direct)[0]


@torch.enable_grad()
def _training(build: Callable[[], fimtorch.Network], problem: Problem, _: str) -> Float[Tensor, "steps _"]:
    """Train a new network on one batch, and return the gradient in its weights at each step."""
    torch.manual_seed(0)
    network = build().to(problem.device)
    system = system_for(problem, "fim", network.by_design)
    optimiser = torch.optim.Adam(network.parameters(), lr=1e-4)
    gradients = []
    for _step in range(TRAINING_STEPS):
        optimiser.zero_grad()
        (-floor(system.score_of(network.predict(system).design)).log().mean()).backward()
        gradients.append(torch.cat([x.grad.flatten() for x in network.parameters() if x.grad is not None]))
        optimiser.step()
    return torch.stack(gradients)


def cases(drops: int, timed: Sequence[int]) -> list[Case]:
    """Return the cases, with the `timed` batches last. The slower kinds get an eighth of the drops."""
    few = -(-drops // 8)
    joint = solving(Joint)
    effects = partial(SceneScenario, near_field=True, squint=True, subcarriers=2)
    return [
        Case("`learned`", drops, _paper, solving(fimtorch.Learned)),
        Case("Transmit form", drops, lambda n: fimtorch.Transmit().draw(n), joint),
        Case("2 bits and 8 levels", few, partial(_paper, hardware=Hardware(2, 8)), joint),
        Case("`max_min`", few, partial(_paper, objective=fimtorch.MaxMin()), joint),
        Case("`min_rate`", few, partial(_paper, constraints=[fimtorch.MinRate(3)]), joint),
        Case("`robust`", few, _paper, solving(Joint, robust=0.01)),
        Case("4 subcarriers", few, lambda n: Scenario(subcarriers=4).draw(n), joint),
        Case("2 antennas per user", few, lambda n: Scenario(user_antennas=2).draw(n), joint),
        Case("Scene with stations that morph", few, partial(_scene, station={"moves": "normal"}), joint),
        *(Case(f"Scene with {name}", few, partial(_scene, s=x), joint) for name, x in SURFACES.items()),
        Case("Spherical waves and squint", few, lambda n: effects().draw(n), joint),
        Case("Coupling", few, lambda n: Scenario(coupling="dipole").draw(n), joint),
        Case("Sparse estimation", few, _paper, partial(_errors, fimtorch.Sparse(), "fim")),
        Case("Least squares", few, _paper, partial(_errors, fimtorch.LeastSquares(), "ris")),
        Case("Implicit gradients", few, _paper, _implicit_gradient),
        Case("Training `unfolded`", few, _paper, partial(_training, lambda: Unfolded(3, averaging=1))),
        Case("Training `neural`", few, _paper, partial(_training, Neural)),
        *(Case(f"`{kind.kernel}`", n, _paper, solving(kind)) for n in sorted(timed) for kind in (Joint, BCD)),
    ]
