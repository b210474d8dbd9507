"""L-BFGS with one evaluation per step and no line search. Its users project each step themselves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from fimtorch.model.record import Record
from fimtorch.model.tensors import floor

Vector = Float[Tensor, "B D"]
Precondition = Callable[[Tensor], Tensor]  # times an estimate of the inverse Hessian
LEAST_CURVATURE = 0.01  # of the gain that the gradient promised


def dot(a: Vector, b: Vector) -> Float[Tensor, "B 1"]:
    return (a * b).sum(1, keepdim=True)


@dataclass(frozen=True, eq=False)
class Pair(Record):
    """A step and the fall of the gradient along it."""

    step: Vector
    gradient_change: Vector
    inverse: Float[Tensor, "B 1"]  # 1 / (step·gradient_change); 0 switches the pair off


@dataclass(frozen=True, eq=False)
class QuasiNewton(Record):
    """What the last steps showed of the curvature. A rejected trial teaches as much as any other."""

    longest_step: ClassVar[float]  # in any one variable
    scale_range: ClassVar[tuple[float, float]]

    pairs: tuple[Pair, ...]
    scale: Float[Tensor, "B 1"]  # of the preconditioner
    trust: Float[Tensor, "B 1"]  # the fraction of the next step that is taken
    capacity: int  # of `pairs`

    def uphill(self, gradient: Vector, free: Vector, precondition: Precondition) -> Vector:
        """The two-loop recursion (Nocedal, 1980). `free` is 0 where a variable must stay, else 1."""
        vector, factors = gradient, []
        for pair in reversed(self.pairs):
            factors.append(pair.inverse * dot(pair.step, vector))
            vector = torch.addcmul(vector, factors[-1], pair.gradient_change, value=-1)
        vector = self.scale * precondition(vector)
        for pair, factor in zip(self.pairs, reversed(factors), strict=True):
            vector = torch.addcmul(
                vector, factor - pair.inverse * dot(pair.gradient_change, vector), pair.step
            )
        vector = vector * free
        return vector * (self.longest_step / vector.abs().amax(1, keepdim=True).clamp_min(self.longest_step))

    def after(
        self,
        step: Vector,
        gradient: Vector,
        gradient_change: Vector,
        precondition: Precondition,
        accepted: Bool[Tensor, " B"],
    ) -> Self:
        """Take in the result of a trial."""
        curvature = dot(step, gradient_change)
        concave = curvature > floor(LEAST_CURVATURE * dot(step, gradient).abs())
        fitted = floor(curvature) / floor(dot(gradient_change, precondition(gradient_change)))
        return type(self)(
            (*self.pairs, Pair(step, gradient_change, concave / floor(curvature)))[-self.capacity :],
            torch.where(concave, fitted, 2 * self.scale).clamp(*self.scale_range),
            torch.where(accepted[:, None], (3 * self.trust).clamp_max(1), self.trust / 2),
            self.capacity,
        )
