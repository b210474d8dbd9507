"""The channels that one whole design (W, theta, d) must serve."""

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.errors import InputError
from fimtorch.model import draws
from fimtorch.model.channel import Channel
from fimtorch.model.features import Feature
from fimtorch.model.groups import Members
from fimtorch.model.padding import padded
from fimtorch.model.problem import Problem
from fimtorch.model.record import Record
from fimtorch.model.routes.link import PATHS
from fimtorch.model.sounding import KNOWN

BATCH = 4  # possible channels, in opposite pairs


@dataclass(frozen=True, eq=False)
class Posterior(Members):
    """The channels that an estimate leaves possible: independent Gaussian errors about a mean problem.

    If `centres` are given, the errors lie about each of them in turn, in place of the mean's arrays.
    """

    shared: ClassVar[tuple[str, ...]] = ("W", "theta", "d")
    mean: Problem
    names: tuple[str, ...]  # of the channel's uncertain arrays
    spreads: tuple[Tensor, ...]  # their standard deviations
    centres: tuple[Tensor, ...] = ()  # [B, S, ...]

    def value(self, W: Tensor, theta: Tensor, d: Tensor, batch: int = 0) -> Float[Tensor, " B"]:
        """Return the objective's mean over sampled channels. Each `batch` number gives fresh samples."""
        return self.average(self.members(batch).value(*map(self.spread, (W, theta, d))))

    def real_spreads(self) -> dict[str, Tensor]:
        """The standard deviations of the real numbers, in each array's own type."""
        means = self.mean.channel.estimable()
        pairs = zip(self.names, self.spreads, strict=True)
        return {name: x * (1 + 1j) / math.sqrt(2) if means[name].is_complex() else x for name, x in pairs}

    @functools.cached_property
    def entries(self) -> int:
        """The number of uncertain real numbers in one drop."""
        return sum(x[0].numel() * (1 + x.is_complex()) for x in self.real_spreads().values())

    def noise(self, batches: int) -> Float[Tensor, " pool"]:
        """Return enough standard normal numbers for this many batches.

        All drops share them, so that no drop depends on its neighbours.
        """
        return _normal_numbers(2 ** (batches * self.size // 2 + self.entries).bit_length())

    def members(self, batch: int = 0) -> Problem:
        """Return one batch of sampled channels as a problem, with `size` consecutive samples per drop.

        Sample 2i reads the noise from entry i on, and sample 2i + 1 is its opposite.
        """
        noise = self.noise(batch + 1).to(self.mean.device)
        numbers = torch.arange(batch * self.size, (batch + 1) * self.size, device=noise.device)
        spreads = self.real_spreads()
        rows = noise.unfold(0, self.entries, 1)[numbers // 2] * (1 - 2 * (numbers % 2))[:, None]
        copies = self.mean.map(self.spread)
        drawn = {}
        centres = copies.channel.estimable() | {
            name: x[:, numbers % x.shape[1]].flatten(0, 1)
            for name, x in zip(self.names, self.centres, strict=False)
        }
        for name, spread in spreads.items():
            real = torch.view_as_real(spread) if spread.is_complex() else spread
            own, rows = rows[:, : real[0].numel()], rows[:, real[0].numel() :]
            error = (real[:, None] * own.reshape(self.size, *real.shape[1:])).flatten(0, 1).contiguous()
            error = torch.view_as_complex(error) if spread.is_complex() else error
            drawn[name] = centres[name] + copies.alike_at_a_user(name, error)
        return copies.replace(channel=copies.channel.estimated(**drawn))


@dataclass(frozen=True, eq=False)
class Samples(Record):
    """S channels per drop that its sounding leaves possible. A solver takes it in place of a `CsiError`."""

    features: ClassVar[Feature] = Feature.ROBUST | Feature.SAMPLES
    is_large: ClassVar[bool] = True  # for all that is known
    names: tuple[str, ...]
    drawn: tuple[Tensor, ...]  # [B, S, ...]

    @classmethod
    def of(cls, channel: Channel, count: int, known: Collection[str] = ()) -> Self:
        """Collect the samples from a channel that holds `count` consecutive samples for each drop."""
        fixed = {*KNOWN, *known, *channel.derived}
        arrays = {name: x for name, x in channel.arrays().items() if name not in fixed}
        return cls(tuple(arrays), tuple(x.unflatten(0, (-1, count)) for x in arrays.values()))

    @property
    def count(self) -> int:
        return self.drawn[0].shape[1]

    @property
    def paths(self) -> int:
        """The largest number of paths in any sampled array of gains."""
        return max(
            x.shape[-1] * name.endswith("_gain") for name, x in zip(self.names, self.drawn, strict=True)
        )

    def _for(self, problem: Problem) -> dict[str, Tensor]:
        drawn = dict(zip(self.names, (x.to(problem.device) for x in self.drawn), strict=True))
        return padded(drawn, problem.sizes.get("P", 0))

    def check(self, problem: Problem) -> None:
        """Refuse an estimate of other drops."""
        arrays = problem.channel.arrays()

        def shape(
            name: str, x: Tensor
        ) -> tuple[int, ...]:  # each link of a scene may have any number of paths
            return x.shape[:1] if "__" in name and name.endswith(PATHS) else x.shape

        if any(
            name not in arrays or shape(name, x[:, 0]) != shape(name, arrays[name])
            for name, x in self._for(problem).items()
        ):
            raise InputError(f"robust: found samples of {len(self.drawn[0])} drops that do not fit {problem}")

    def posterior(self, seen: Problem) -> Posterior:
        centres = tuple(self._for(seen).values())
        return Posterior(
            BATCH, seen, self.names, tuple(torch.zeros_like(x[:, 0].real) for x in centres), centres
        )


@functools.lru_cache(8)
def _normal_numbers(count: int) -> Float[Tensor, " count"]:
    with torch.inference_mode(False):
        return draws.normal(draws.drop_keys(1, seed=0), "possible", count)[0]
