"""The channel as sums of paths: the one form that channel modules and solvers compute with.

U = L·K users are numbered cell by cell. A matrix channel fits too: each base-station antenna
acts as a path that no displacement changes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.model.record import Record
from fimtorch.model.tensors import contract, drops_innermost, phasor, total


@dataclass(frozen=True, eq=False)
class Links(Record):
    """Every path's response at every element, for one shape of the surface."""

    direct: Complex[Tensor, "B L U M"]
    outgoing: Complex[Tensor, "B U P N"]  # surface to user, gain included
    out_rate: Float[Tensor, "B U P"]  # radians per wavelength of displacement
    incoming: Complex[Tensor, "B L Q N"]  # base station to surface, gain included
    in_rate: Float[Tensor, "B L Q"]
    array: Complex[Tensor, "B L Q M"]  # conj(ula), the base station's side of each path

    @cached_property
    def merged(self) -> Complex[Tensor, "B U N"]:
        """hr: each user's paths, summed."""
        return total(self.outgoing, 2)

    def displaced(self, shape: Float[Tensor, "B N"]) -> Self:
        """The links after each element has moved by `shape` wavelengths, (6)."""
        shape = shape[:, None, None]
        return replace(
            self,
            outgoing=phasor(self.out_rate[..., None] * shape).mul_(self.outgoing),
            incoming=phasor(self.in_rate[..., None] * shape).mul_(self.incoming),
        )

    def frozen(self) -> Self:
        """The same channel for a surface that will not move: each user's paths are merged."""
        return replace(
            self, outgoing=self.merged[:, :, None], out_rate=torch.zeros_like(self.out_rate[:, :, :1])
        )

    def reflected(self, phases: Complex[Tensor, "B N"]) -> Complex[Tensor, "B U LQ"]:
        """What each user receives of each incoming path, summed over the elements."""
        return self.merged @ (self.incoming.flatten(1, 2) * phases[:, None]).mT

    def effective(self, phases: Complex[Tensor, "B N"]) -> Complex[Tensor, "B L U M"]:
        """h = direct + (hr ⊙ theta)·G, equation (10), in the precision of `direct`."""
        paths = self.reflected(phases).unflatten(2, (self.direct.shape[1], -1)).transpose(1, 2)
        paths = drops_innermost(paths, self.direct.dtype)
        return self.direct + contract(paths[..., None], self.array[:, :, None], 3)

    def scaled(self, station: Float[Tensor, "B L"], user: Float[Tensor, "B U"]) -> Self:
        """Multiply each link's amplitude by its base station's and its user's factor."""
        return replace(
            self,
            direct=self.direct * (station[:, :, None] * user[:, None])[..., None],
            outgoing=self.outgoing * user[..., None, None],
            array=self.array * station[..., None, None],
        )
