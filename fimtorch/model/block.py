"""A block is one kind of variable. The ascent of `joint` climbs any list of blocks."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.model.record import Record

Values = Float[Tensor, "B size"]  # of one block's variables


@dataclass(frozen=True, eq=False)
class Sensitivity(Record):
    """How the score responds to each element of the present surface."""

    theta: Complex[Tensor, "B N"]
    term: Complex[Tensor, "B N"]  # a small change of theta_n adds Re(term·change / theta_n) to the score
    by_shape: Float[Tensor, "B N"]  # the score's derivative by d_n
    phase_scale: Float[Tensor, "B N"]  # an estimate of 1 / curvature in an element's phase
    phase_rate: Float[Tensor, "B 1"]  # radians by which the terms turn per wavelength of displacement


@dataclass(frozen=True, eq=False)
class Jumps(Record):
    """Each element's best move under the linearised score, if all others stay."""

    turn: Float[Tensor, "B N"]  # radians
    move: Float[Tensor, "B N"]  # wavelengths
    gain: Float[Tensor, "B N"]  # over that of the element that gains most


class Block:
    """One kind of variable, with its step, projection, jump and rounding.

    A further kind of variable of the elements' coefficients implements `read` and `write`, and sets its
    bounds. A channel registers it in `Channel.blocks`. Every other method has a default.
    """

    name: ClassVar[str]
    part: ClassVar[str] = "theta"  # or d, or W: a scheme frees it, and a group shares it, with that array
    low: float | Tensor = -math.inf
    high: float | Tensor = math.inf

    def read(self, array: Tensor) -> Values:
        """Return this block's variables from its `part` of a design. They are the solver's start."""
        raise NotImplementedError(f"{type(self).__name__} needs a method read(theta)")

    def write(self, x: Values, array: Tensor) -> Tensor:
        """Return `array` with this block's variables set to x and all else kept, differentiably."""
        raise NotImplementedError(f"{type(self).__name__} needs a method write(x, theta)")

    def project(self, x: Values) -> Values:
        """Return the allowed values nearest to x."""
        return x.clamp(self.low, self.high)  # type: ignore[arg-type]

    def gradient(self, x: Values, at: Sensitivity) -> Values:
        """Return the gradient of the score in x. By default, autograd differentiates `write`."""
        with torch.inference_mode(False), torch.enable_grad():
            leaf, at = x.detach().clone().requires_grad_(), at.map(torch.clone)
            linearised = (at.term / at.theta * self.write(leaf, at.theta)).real
            return torch.autograd.grad(linearised.sum(), leaf)[0]

    def step_scale(self, at: Sensitivity) -> Values:
        """Estimate 1 / curvature in each variable. The default suits one whose unit is like a radian."""
        return at.phase_scale

    def may_move(self, x: Values, gradient: Values, at: Sensitivity) -> Tensor | float:
        """Return 0 for each variable that the gradient pushes against its bound, and 1 for the others."""
        return ((x < self.high) | (gradient < 0)) & ((x > self.low) | (gradient > 0))

    def jump(self, x: Values, jumps: Jumps) -> Values | None:
        """The step of each element that jumps, or None if this kind of variable stays."""
        return None

    def rounded(self, x: Values) -> Values:
        """The nearest values that the hardware can set."""
        return x

    @property
    def is_discrete(self) -> bool:
        return type(self).rounded is not Block.rounded

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={x!r}' for name, x in vars(self).items())})"


def with_further_variables(
    phases: Complex[Tensor, "*S"],
    blocks: Iterable[Block],
    source: Complex[Tensor, "*S"],
    rounded: bool = False,
) -> Complex[Tensor, "*S"]:
    """Return the unit-modulus `phases` with each block's variables copied from `source`, within bounds."""
    for block in blocks:
        x = block.project(block.read(source))
        phases = block.write(block.rounded(x) if rounded else x, phases) * (phases != 0)
    return phases
