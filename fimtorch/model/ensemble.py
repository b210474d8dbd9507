"""The channels that one whole design (W, theta, d) must serve."""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.model import draws
from fimtorch.model.groups import Members
from fimtorch.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Posterior(Members):
    """The channels that an estimate leaves possible: independent Gaussian errors about a mean problem."""

    shared: ClassVar[tuple[str, ...]] = ("W", "theta", "d")
    mean: Problem
    names: tuple[str, ...]  # of the channel's uncertain arrays
    spreads: tuple[Tensor, ...]  # their standard deviations

    def value(self, W: Tensor, theta: Tensor, d: Tensor, batch: int = 0) -> Float[Tensor, " B"]:
        """The objective's mean. Each `batch` of channels is fresh."""
        return self.average(self.members(batch).value(*map(self.spread, (W, theta, d))))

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
            drawn[name] = getattr(copies.channel, name) + copies.alike_at_a_user(name, error)
        return copies.replace(channel=copies.channel.replace(**drawn))


@functools.lru_cache(8)
def _normal_numbers(count: int) -> Float[Tensor, " count"]:
    with torch.inference_mode(False):
        return draws.normal(draws.drop_keys(1, seed=0), "possible", count)[0]
