"""L-BFGS with one evaluation per step and no line search. The callers project each step themselves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from fimtorch.algorithms.common.blocks import Vector
from fimtorch.model.groups import Members
from fimtorch.model.record import Record
from fimtorch.model.tensors import floor

Precondition = Callable[[Tensor], Tensor]  # multiplies by an estimate of the inverse Hessian
LEAST_CURVATURE = 0.01  # of the gain that the gradient predicts
ALONE = Members(1)


def dot(a: Vector, b: Vector) -> Float[Tensor, "B 1"]:
    return (a * b).sum(1, keepdim=True)


@dataclass(frozen=True)
class StepLimits:
    """The settings of L-BFGS that differ between models."""

    pairs: int  # of steps and gradient changes that are remembered
    longest_step: float  # in any one variable
    scale_range: tuple[float, float]  # of the factor on the preconditioner


@dataclass(frozen=True, eq=False)
class QuasiNewton(Record):
    """The L-BFGS memory: the last steps and their gradient changes, those of rejected trials too."""

    steps: Float[Tensor, "B pairs D"]  # the oldest first
    falls: Float[Tensor, "B pairs D"]  # of the gradient, along each step
    inverses: Float[Tensor, "B pairs 1"]  # 1 / (step·fall); 0 switches a pair off
    scale: Float[Tensor, "B 1"]  # of the preconditioner
    trust: Float[Tensor, "B 1"]  # the fraction of the next step that is taken
    limits: StepLimits
    members: Members  # a group's rows are one vector, whose inner product is their mean

    @classmethod
    def blank(cls, like: Vector, limits: StepLimits, members: Members = ALONE) -> Self:
        """Return an empty memory for vectors such as `like`."""
        one = torch.ones_like(like[:, :1])
        empty = like[:, None][:, :0]
        return cls(
            steps=empty,
            falls=empty,
            inverses=empty[..., :1],
            scale=one,
            trust=one,
            limits=limits,
            members=members,
        )

    def uphill(self, gradient: Vector, free: Vector, precondition: Precondition) -> Vector:
        """Return the next step. `free` is 0 where a variable must stay, and else 1."""
        vector = self.two_loops(gradient, precondition) * free
        longest = self.members.largest(vector.abs().amax(1, keepdim=True))
        return vector / (longest / self.limits.longest_step).clamp_min(1)

    def two_loops(self, gradient: Vector, precondition: Precondition) -> Vector:
        """Apply the two-loop recursion (Nocedal, 1980). Each loop is solved as a triangular system."""
        steps, falls, inverses = self.steps, self.falls, self.inverses
        if steps.shape[1] == 0:
            return self.scale * precondition(gradient)
        common = self.members.common
        solve = partial(torch.linalg.solve_triangular, unitriangular=True)
        overlap = common(steps @ falls.mT)
        first = solve(inverses * overlap, inverses * common(gradient[:, None] @ steps.mT).mT, upper=True)
        vector = self.scale * precondition(gradient[:, None].baddbmm(first.mT, falls, alpha=-1)[:, 0])
        rest = torch.addcmul(first, inverses, common(vector[:, None] @ falls.mT).mT, value=-1)
        return vector[:, None].baddbmm(solve(inverses * overlap.mT, rest, upper=False).mT, steps)[:, 0]

    def with_pair(self, step: Vector, fall: Vector, inverse: Float[Tensor, "B 1"]) -> Self:
        """Return the memory with one more pair, and without the oldest if it is full."""

        def keep(old: Tensor, new: Tensor) -> Tensor:
            return torch.cat([old[:, max(0, old.shape[1] + 1 - self.limits.pairs) :], new[:, None]], 1)

        steps, falls = keep(self.steps, step), keep(self.falls, fall)
        return replace(self, steps=steps, falls=falls, inverses=keep(self.inverses, inverse))

    def after(
        self,
        step: Vector,
        gradient: Vector,
        gradient_change: Vector,
        precondition: Precondition,
        accepted: Bool[Tensor, " B"],
    ) -> Self:
        """Return the memory updated with the result of a trial step."""
        common = self.members.common
        curvature = common(dot(step, gradient_change))
        concave = curvature > floor(LEAST_CURVATURE * common(dot(step, gradient)).abs())
        curvature = floor(curvature)
        fitted = curvature / floor(common(dot(gradient_change, precondition(gradient_change))))
        return replace(
            self.with_pair(step, gradient_change, concave / curvature),
            scale=torch.where(concave, fitted, 2 * self.scale).clamp(*self.limits.scale_range),
            trust=torch.where(accepted[:, None], (3 * self.trust).clamp_max(1), self.trust / 2),
        )
