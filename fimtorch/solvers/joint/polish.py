"""Projected L-BFGS with one evaluation per step and no line search."""

from dataclasses import dataclass
from typing import Self

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from fimtorch.model.record import Record
from fimtorch.model.tensors import floor
from fimtorch.solvers.joint.evaluation import Evaluation, precondition
from fimtorch.solvers.joint.variables import Variables, Vector
from fimtorch.solvers.system import System

LONGEST_STEP = 3.0  # in any one variable
SCALE_RANGE = (0.02, 4.0)


def dot(a: Vector, b: Vector) -> Float[Tensor, "B 1"]:
    return (a * b).sum(1, keepdim=True)


@dataclass(frozen=True, eq=False)
class Pair(Record):
    """A step and the fall of the gradient along it."""

    step: Vector
    gradient_change: Vector
    inverse: Float[Tensor, "B 1"]  # 1 / (step·gradient_change); 0 switches the pair off


@dataclass(frozen=True, eq=False)
class Memory(Record):
    """What the last steps showed of the curvature. A rejected trial teaches as much as any other."""

    pairs: tuple[Pair, ...]
    scale: Float[Tensor, "B 1"]  # of the preconditioner
    trust: Float[Tensor, "B 1"]  # the fraction of the next step that is taken
    capacity: int  # of `pairs`

    @classmethod
    def empty(cls, point: Evaluation, capacity: int) -> Self:
        one = torch.ones_like(point.phase_rate)
        return cls((), one, one, capacity)

    def direction(self, system: System, point: Evaluation) -> Vector:
        """The two-loop recursion (Nocedal, 1980), no longer than `LONGEST_STEP`."""
        vector, factors = point.gradient, []
        for pair in reversed(self.pairs):
            factors.append(pair.inverse * dot(pair.step, vector))
            vector = torch.addcmul(vector, factors[-1], pair.gradient_change, value=-1)
        vector = self.scale * precondition(system, point, vector)
        for pair, factor in zip(self.pairs, reversed(factors), strict=True):
            vector = torch.addcmul(
                vector, factor - pair.inverse * dot(pair.gradient_change, vector), pair.step
            )
        vector = vector * point.step_scale.sign()
        return vector * (LONGEST_STEP / vector.abs().amax(1, keepdim=True).clamp_min(LONGEST_STEP))

    def propose(self, system: System, point: Evaluation) -> Variables:
        """The variables to try next."""
        step = self.trust * self.direction(system, point)
        return point.variables.moved(system, step, self.trust[..., None] * point.multiplier_step)

    def learn(self, system: System, old: Evaluation, new: Evaluation, accepted: Bool[Tensor, " B"]) -> Self:
        """Take in the result of a trial."""
        step = new.variables.vector - old.variables.vector
        gradient_change = (old.gradient - new.gradient) * old.step_scale.sign()
        curvature = dot(step, gradient_change)
        concave = curvature > floor(0.01 * dot(step, old.gradient).abs())
        fitted = floor(curvature) / floor(dot(gradient_change, precondition(system, old, gradient_change)))
        return type(self)(
            (*self.pairs, Pair(step, gradient_change, concave / floor(curvature)))[-self.capacity :],
            torch.where(concave, fitted, 2 * self.scale).clamp(*SCALE_RANGE),
            torch.where(accepted[:, None], (3 * self.trust).clamp_max(1), self.trust / 2),
            self.capacity,
        )
