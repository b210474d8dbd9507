"""Several channels for each drop, and which of (W, theta, d) they share."""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from jaxtyping import Float, Shaped
from torch import Tensor

from fimtorch.model import draws
from fimtorch.model.problem import Problem
from fimtorch.model.record import Record


@dataclass(frozen=True, eq=False)
class Ensemble(Record):
    """Groups of `size` consecutive members. The objective of a group is its members' mean."""

    shared: ClassVar[tuple[str, ...]]
    size: int

    def members(self, batch: int = 0) -> Problem:
        """Each group's members in a row. Where they are drawn, each `batch` is fresh."""
        raise NotImplementedError

    def average(self, x: Float[Tensor, "members *S"]) -> Float[Tensor, "groups *S"]:
        return x.unflatten(0, (-1, self.size)).mean(1)

    def spread(self, x: Shaped[Tensor, "groups *S"]) -> Shaped[Tensor, "members *S"]:
        """Give each member its group's entry."""
        return x.repeat_interleave(self.size, 0)

    def value(self, W: Tensor, theta: Tensor, d: Tensor, batch: int = 0) -> Float[Tensor, " groups"]:
        """The objective. What is shared has a row per group, and the rest one per member."""
        design = {"W": W, "theta": theta, "d": d}
        design |= {name: self.spread(design[name]) for name in self.shared}
        return self.average(self.members(batch).value(**design))


@dataclass(frozen=True, eq=False)
class Blocks(Ensemble):
    """Fading blocks: the shape is too slow to follow them, while W and theta do."""

    shared = ("d",)
    problem: Problem

    def members(self, batch: int = 0) -> Problem:
        return self.problem


@dataclass(frozen=True, eq=False)
class Posterior(Ensemble):
    """The channels that an estimate leaves possible: independent Gaussian errors about a mean problem."""

    shared = ("W", "theta", "d")
    mean: Problem
    names: tuple[str, ...]  # of the channel's uncertain arrays
    spreads: tuple[Tensor, ...]  # their standard deviations

    def real_spreads(self) -> dict[str, Tensor]:
        """The standard deviations of the real numbers, in each array's own type."""
        means = self.mean.channel.arrays()
        pairs = zip(self.names, self.spreads, strict=True)
        return {name: x * (1 + 1j) / math.sqrt(2) if means[name].is_complex() else x for name, x in pairs}

    @property
    def entries(self) -> int:
        """The uncertain real numbers of one drop."""
        return sum(x[0].numel() * (1 + x.is_complex()) for x in self.real_spreads().values())

    def noise(self, batches: int) -> Float[Tensor, " pool"]:
        """Enough standard normal numbers. All drops share them, so that none depends on its neighbours."""
        return _normal_numbers(2 ** (batches * self.size // 2 + self.entries).bit_length())

    def members(self, batch: int = 0) -> Problem:
        """Sample 2i reads the noise from entry i on, and sample 2i + 1 is its opposite."""
        noise = self.noise(batch + 1).to(self.mean.device)
        numbers = torch.arange(batch * self.size, (batch + 1) * self.size, device=noise.device)
        rows = noise.unfold(0, self.entries, 1)[numbers // 2] * (1 - 2 * (numbers % 2))[:, None]
        copies, drawn = self.mean.map(self.spread), {}
        for name, spread in self.real_spreads().items():
            real = torch.view_as_real(spread) if spread.is_complex() else spread
            own, rows = rows[:, : real[0].numel()], rows[:, real[0].numel() :]
            error = (real[:, None] * own.reshape(self.size, *real.shape[1:])).flatten(0, 1).contiguous()
            error = torch.view_as_complex(error) if spread.is_complex() else error
            drawn[name] = getattr(copies.channel, name) + error
        return copies.replace(channel=copies.channel.replace(**drawn))


@functools.lru_cache(8)
def _normal_numbers(count: int) -> Float[Tensor, " count"]:
    with torch.inference_mode(False):
        return draws.normal(draws.drop_keys(1, seed=0), "possible", count)[0]
