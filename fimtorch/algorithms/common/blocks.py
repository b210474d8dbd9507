"""The blocks of the built-in variables, and their places in one real vector per drop."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.beams.following import LOG_POWER_RANGE
from fimtorch.model.block import Block, Jumps, Sensitivity, Values
from fimtorch.model.feasible import FeasibleSet
from fimtorch.model.hardware import Hardware
from fimtorch.model.tensors import phasor

Vector = Float[Tensor, "B D"]
MAX_LOGIT = 40.0
# The typical variance of the paths' rates, in (radians per wavelength)². It sets how much stiffer
# a displacement is than a phase; the quasi-Newton memory corrects the rest.
RATE_VARIANCE = 6.0
# A jump goes this fraction further out, so that rounding leaves no element just short of its bound.
OVERREACH = 1e-6


@dataclass(frozen=True, eq=False)
class PhaseBlock(Block):
    """Each element's phase, in radians."""

    name = "angle"
    hardware: Hardware

    def read(self, array: Tensor) -> Values:
        return array.angle()

    def write(self, x: Values, array: Tensor) -> Tensor:
        """Return coefficients of modulus 1. This block is written first, so further blocks build on them."""
        return phasor(x.contiguous())

    def project(self, x: Values) -> Values:
        return x

    def gradient(self, x: Values, at: Sensitivity) -> Values:
        return -at.term.imag

    def may_move(self, x: Values, gradient: Values, at: Sensitivity) -> float:
        return 1.0

    def jump(self, x: Values, jumps: Jumps) -> Values:
        return jumps.turn

    def rounded(self, x: Values) -> Values:
        return self.hardware.round_phases(phasor(x)).angle()


@dataclass(frozen=True, eq=False)
class ShapeBlock(Block):
    """Each element's displacement, in wavelengths. A slope limit holds it still; see `joint.bending`."""

    name = "shape"
    part = "d"
    allowed: FeasibleSet
    turns: bool  # whether the phases are free, and so undo the turn that a displacement brings

    def read(self, array: Tensor) -> Values:
        return array

    def write(self, x: Values, array: Tensor) -> Tensor:
        return x.contiguous()

    def project(self, x: Values) -> Values:
        return self.allowed.clip(x)

    def gradient(self, x: Values, at: Sensitivity) -> Values:
        return at.by_shape

    def step_scale(self, at: Sensitivity) -> Values:
        return at.phase_scale / (RATE_VARIANCE if self.turns else RATE_VARIANCE + at.phase_rate.square())

    def may_move(self, x: Values, gradient: Values, at: Sensitivity) -> Tensor:
        uphill = gradient.addcmul(at.phase_rate, at.term.imag) if self.turns else gradient
        reach = self.allowed.reach
        return reach.addcmul(x, uphill.sign(), value=-1).sign() * reach.sign()

    def jump(self, x: Values, jumps: Jumps) -> Values | None:
        return None if self.allowed.slope else jumps.move + OVERREACH * (x + jumps.move)

    def rounded(self, x: Values) -> Values:
        return self.allowed.nearest_shape(x)


class ShareBlock(Block):
    """The logits of each user's share of its base station's power."""

    name = "share"
    part = "W"
    low, high = -MAX_LOGIT, MAX_LOGIT


class LevelBlock(Block):
    """The logarithm of the fraction of its budget that each base station spends."""

    name = "level"
    part = "W"
    low, high = LOG_POWER_RANGE


class Blocks:
    """The layout of several blocks of variables, side by side in one vector of the precision `real`.

    The surface's blocks get their derivatives from a `Sensitivity`. A model gives those of the blocks of W.
    """

    def __init__(self, sizes: Mapping[Block, int], real: torch.dtype) -> None:
        self.sizes = dict(sizes)
        self.real = real
        self.of_surface = [block for block in sizes if block.part != "W"]

    def __iter__(self) -> Iterator[Block]:
        return iter(self.sizes)

    def followed_by(self, block: Block, size: int) -> "Blocks":
        return Blocks(self.sizes | {block: size}, self.real)

    def split(self, vector: Vector) -> dict[str, Values]:
        """Return views of the vector, by block name. The vector may go on with further blocks."""
        sizes = list(self.sizes.values())
        views = vector.split([*sizes, vector.shape[1] - sum(sizes)], 1)
        return {block.name: x for block, x in zip(self, views, strict=False)}

    def join(self, values: Mapping[str, Tensor | None]) -> Vector:
        """Join values, given by block name, into one vector. A block that has none gets zeros."""
        like = next(x for x in values.values() if x is not None)
        found = (values.get(block.name) for block in self)
        columns = [
            like.new_zeros(len(like), size, dtype=self.real) if x is None else x.flatten(1).to(self.real)
            for x, size in zip(found, self.sizes.values(), strict=True)
        ]
        return torch.cat([x.contiguous() for x in columns], 1)

    def project(self, vector: Vector) -> Vector:
        values = self.split(vector)
        return torch.cat([block.project(values[block.name]) for block in self], 1)

    def read(self, theta: Tensor, d: Tensor) -> dict[str, Values]:
        """Return the variables of a surface, by block name."""
        return {block.name: block.read(d if block.part == "d" else theta) for block in self.of_surface}

    def write(self, values: Mapping[str, Values], theta: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
        """Return the surface (theta, d) with these variables. What has no block stays as it is given."""
        surface = {"theta": theta, "d": d}
        for block in self.of_surface:
            surface[block.part] = block.write(values[block.name], surface[block.part])
        return surface["theta"], surface["d"]
