"""How a solved design moves with its problem, by the implicit function theorem.

At an optimum the gradient g in the free variables is 0, so they move by −H⁺·dg, where H is the Hessian.
The pseudo-inverse leaves out the directions in which nothing changes, such as a beamformer's own phase.
"""

import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.task import Task
from fimtorch.errors import warn
from fimtorch.model.feasible import FeasibleSet, Triple
from fimtorch.model.problem import Problem
from fimtorch.model.tensors import eigh, floor, phasor
from fimtorch.solvers.envelope import first_order
from fimtorch.solvers.stages.stage import Composite

Vector = Float[Tensor, "G X"]  # of a group

AT_LIMIT = 1e-6  # of a budget or a range
MOST_HESSIANS, STEPS_PER_HESSIAN = 6, 3
# Of the largest Newton step: below the first it ends, and above the second it warns.
SETTLED, UNSETTLED = 1e-9, 1e-5
FLAT = 1e-9  # of the largest curvature: a direction with less counts as one in which nothing changes
ROWS_AT_ONCE = 4096  # drops times columns of the Hessian


@dataclass(frozen=True, eq=False)
class _Chart:
    """Turns, moves and changes of W about a design. A budget or a range that binds there goes on binding."""

    problem: Problem
    allowed: FeasibleSet
    origin: Triple

    def _layout(self) -> list[tuple[tuple[int, ...], bool]]:
        """The shape of each part of a vector for one member, and whether a group shares it."""
        W, theta, d = self.origin
        return [
            (theta.shape[1:], self.allowed.groups.share_theta),
            (d.shape[1:], True),
            ((*W.shape[1:], 2), False),
        ]

    def zero(self) -> Vector:
        size, d = self.allowed.groups.size, self.origin[2]
        return d.new_zeros(
            len(d) // size, sum(math.prod(x) * (1 if shared else size) for x, shared in self._layout())
        )

    def design(self, x: Vector) -> Triple:
        allowed = self.allowed
        groups = allowed.groups
        W, theta, d = self.origin
        parts = x.split(
            [math.prod(shape) * (1 if shared else groups.size) for shape, shared in self._layout()], 1
        )
        turn, move, z = (
            (groups.spread(part) if shared else part).reshape(-1, *shape)
            for part, (shape, shared) in zip(parts, self._layout(), strict=True)
        )
        low, high = allowed.bounds
        bits, levels = allowed.discrete
        turns = (allowed.scheme.phases == "free") & ~(bits & allowed.rounds_phases)
        moves = (
            allowed.morphs & (d > low + AT_LIMIT) & (d < high - AT_LIMIT) & ~(levels & allowed.rounds_shape)
        )

        layout = allowed.layout
        budget = self.problem.power.detach()
        spent = layout.spent(W)
        # Where a budget binds, W starts beyond it and is scaled back.
        beyond = torch.where(groups.pool(spent) > (1 - AT_LIMIT) * groups.pool(budget), 4, 1).to(spent)
        change = layout.scaled(torch.complex(z[..., 0], z[..., 1]), budget)
        W = allowed.within_budgets(layout.scaled(W + change, beyond))
        return W, theta * phasor(turn * turns), d + move * moves

    def value(self, x: Vector) -> Float[Tensor, " G"]:
        W, theta, d = self.design(x)
        received = self.problem.receive(*self.problem.channel.absorb_phases(W, theta), d)
        return self.allowed.groups.average(self.problem.objective.of(received))

    def gradient(self, x: Vector, differentiable: bool = False) -> Vector:
        with torch.enable_grad():
            x = x if x.requires_grad else x.detach().requires_grad_()
            return torch.autograd.grad(self.value(x).sum(), x, create_graph=differentiable)[0]

    def hessian(self) -> Float[Tensor, "G X X"]:
        """Return the Hessian at the origin. Copies of the drops give many of its columns in one pass."""
        zero, size = self.zero(), self.allowed.groups.size
        columns = []
        for units in torch.eye(zero.shape[1]).to(zero).split(max(1, ROWS_AT_ONCE // (len(zero) * size))):
            rows = torch.arange(len(zero) * size, device=zero.device).repeat(len(units))
            W, theta, d = (x[rows] for x in self.origin)
            copies = _Chart(self.problem[rows], self.allowed[rows], (W, theta, d))
            x = zero.repeat(len(units), 1).requires_grad_()
            with torch.enable_grad():
                along = (copies.gradient(x, True) * units.repeat_interleave(len(zero), 0)).sum()
            columns.append(torch.autograd.grad(along, x)[0].unflatten(0, (len(units), -1)))
        return torch.cat(columns).transpose(0, 1).nan_to_num(0, 0, 0)


def _inverse(hessian: Float[Tensor, "G X X"], gradient: Vector) -> tuple[Tensor, Bool[Tensor, " G"]]:
    """−H⁺ over the directions that curve downwards; and whether any curves upwards."""
    values, vectors = eigh(-(hessian + hessian.mT) / 2)
    # Away from the optimum, a direction in which nothing changes curves by about the gradient's size.
    least = torch.maximum(FLAT * values[:, -1:], 4 * gradient.norm(dim=1, keepdim=True))
    inverse = (vectors * torch.where(values > least, 1 / floor(values), 0)[:, None]) @ vectors.mT
    return inverse, (values < -1e3 * least).any(1)


class Implicit(Composite):
    """Makes a stage's answer exact by Newton's method, and then differentiable in the problem."""

    def __call__(self, task: Task) -> RankedSolution:
        with torch.no_grad():
            found = self.stages[0](task)
            fixed = task.map(torch.detach)
            origin, inverse, unsure = _polished(
                _Chart(fixed.problem.double(), fixed.allowed, (found.W, found.theta, found.d))
            )
        if unsure.any():
            warn(
                f"gradient: {int(unsure.sum())} of {len(unsure)} designs are at no strict optimum, so their"
                " gradients leave out how they would move along the directions that do not curve downwards"
            )

        problem, actual = task.problem.double(), task.actual.double()
        chart = _Chart(problem, replace(task.allowed, budget=problem.power), origin)
        x = chart.zero()
        if torch.is_grad_enabled() and chart.value(x).requires_grad:
            step = (inverse @ chart.gradient(x, True)[..., None])[..., 0]
            x = first_order(step - step.detach())
        W, theta, d = chart.design(x)
        W, theta = problem.channel.absorb_phases(W, theta)
        received = actual.receive(W, theta, d)
        value = actual.objective.of(received)
        history = (
            None if found.history is None else torch.cat([found.history[:, :-1], value.detach()[:, None]], 1)
        )
        return replace(
            found, W=W, theta=theta, d=d, rates=received.rates, wsr=received.wsr, value=value, history=history
        )


def _polished(chart: _Chart) -> tuple[Triple, Tensor, Bool[Tensor, " G"]]:
    """The optimum near the chart's origin, −H⁺ there, and where it is not reached or not strict."""
    for left in reversed(range(MOST_HESSIANS)):
        x = chart.zero()
        gradient = chart.gradient(x).nan_to_num(0, 0, 0)
        inverse, is_saddle = _inverse(chart.hessian(), gradient)
        remaining = torch.maximum(
            (inverse @ gradient[..., None]).abs().amax((1, 2)),
            gradient.abs().amax(1) / floor(chart.value(x).abs()),
        )
        if not left or (remaining < SETTLED).all():
            break
        for _ in range(STEPS_PER_HESSIAN):
            step = (inverse @ chart.gradient(x).nan_to_num(0, 0, 0)[..., None])[..., 0]
            best = x
            highest = chart.value(x) - 1e-14 * chart.value(x).abs()
            for fraction in (1 / 16, 1 / 4, 1):
                value = chart.value(x + fraction * step)
                best = torch.where((value >= highest)[:, None], x + fraction * step, best)
                highest = torch.fmax(value - 1e-14 * value.abs(), highest)
            x = best
        W, theta, d = chart.design(x)
        chart = replace(chart, origin=(W, theta, d.clamp(*chart.allowed.bounds)))
    return chart.origin, inverse, is_saddle | (remaining > UNSETTLED)
