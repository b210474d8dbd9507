"""The channel as sums of paths: the form that the built-in channels and the solvers compute with.

U = L·K users are numbered cell by cell. A matrix channel fits too: each base-station antenna
acts as a path that no displacement changes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from fimtorch.model.rates import served
from fimtorch.model.record import Record
from fimtorch.model.tensors import cast, contract, drops_innermost, floor, phasor, times, total


@dataclass(frozen=True, eq=False)
class Links(Record):
    """Every path's response at every element, for one shape of the surface."""

    linear_in_phase: ClassVar[bool] = True
    direct: Complex[Tensor, "B L U M"]
    outgoing: Complex[Tensor, "B U P N"]  # surface to user, gain included
    out_rate: Float[Tensor, "B U P"]  # radians per wavelength of displacement
    incoming: Complex[Tensor, "B L Q N"]  # base station to surface, gain included
    in_rate: Float[Tensor, "B L Q"]
    array: Complex[Tensor, "B L Q M"]  # conj(ula), the base station's side of each path

    @cached_property
    def merged(self) -> Complex[Tensor, "B U N"]:
        """The channel hr from the surface to each user: the sum of that user's paths."""
        return total(self.outgoing, 2)

    def displaced(self, shape: Float[Tensor, "B N"]) -> Self:
        """Return the links after each element has moved by `shape` wavelengths, equation (6)."""
        shape = shape[:, None, None]
        return replace(
            self,
            outgoing=times(phasor(self.out_rate[..., None] * shape), self.outgoing),
            incoming=times(phasor(self.in_rate[..., None] * shape), self.incoming),
        )

    def frozen(self) -> Self:
        """The same channel for a surface that will not move: each user's paths are merged."""
        return replace(
            self, outgoing=self.merged[:, :, None], out_rate=torch.zeros_like(self.out_rate[:, :, :1])
        )

    def reflected(self, phases: Complex[Tensor, "B N"]) -> Complex[Tensor, "B U LQ"]:
        """Return the amplitude at each user of each incoming path, summed over the elements."""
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

    def balanced(self, real: torch.dtype) -> Self:
        """Return the same links, rescaled and cast to the working precision.

        The path losses move into `array`, so that no choice of units overflows single precision.
        """
        out_size, in_size = (
            floor(_mean_power(x)).sqrt().view(-1, 1, 1, 1) for x in (self.outgoing, self.incoming)
        )
        return type(self)(
            direct=drops_innermost(self.direct),
            outgoing=cast(self.outgoing * (1 / out_size), real),
            out_rate=self.out_rate.to(real),
            incoming=cast(self.incoming * (1 / in_size), real),
            in_rate=self.in_rate.to(real),
            array=drops_innermost(self.array * (out_size * in_size)),
        )

    def typical_snr(self) -> Float[Tensor, " B"]:
        """Return the mean SNR per antenna under random phases. The links must be `balanced`."""
        return _mean_power(self.direct) + self.outgoing.shape[3] * _mean_power(self.array)

    def snr_bound(self, free_shape: bool) -> Float[Tensor, "B U"]:
        """Return an upper bound on each user's SNR: every element's path in phase with the direct one."""
        if free_shape:
            outgoing = self.outgoing.abs().sum(2)
            incoming = (self.incoming.abs() * self.array.norm(dim=3)[..., None]).sum(2)
        else:
            outgoing, incoming = self.merged.abs(), (self.incoming.to(self.array).mT @ self.array).norm(dim=3)
        reflected = (outgoing.unflatten(1, (incoming.shape[1], -1)) * incoming[:, :, None]).sum(3)
        return (served(self.direct).norm(dim=3) + reflected).flatten(1).square()

    def of_user(self, user: Int[Tensor, " B"]) -> Self:
        """The links between one user and its own base station."""
        drops, cells, users, _ = self.direct.shape
        rows = torch.arange(drops, device=user.device)[:, None]
        user = user[:, None]
        cell = user // (users // cells)
        outward = (x[rows, user] for x in (self.outgoing, self.out_rate))
        inward = (x[rows, cell] for x in (self.incoming, self.in_rate, self.array))
        return type(self)(self.direct[rows, cell, user][:, None], *outward, *inward)

    def path_gradient(self, by_channel: Complex[Tensor, "B L U M"]) -> Complex[Tensor, "B U LQ"]:
        """Carry a gradient in the effective channel back to `reflected`."""
        by_path = contract(by_channel[:, :, :, None], self.array[:, :, None], 4).transpose(1, 2)
        return by_path.to(self.outgoing.dtype, memory_format=torch.contiguous_format).flatten(2)

    def element_terms(
        self, phases: Complex[Tensor, "B N"], by_path: Complex[Tensor, "B U LQ"], order: int
    ) -> list[Complex[Tensor, "B N"]]:
        """Split Σ by_path ⊙ self.reflected(phases) into one term per element, up to `order` 2.

        Term r is Σ κ^r·by_path·theta_n·outgoing_n·incoming_n over pairs of paths, where κ is the sum of
        their rates. Times j^r it is the r-th derivative of term 0 in d_n.
        """
        incoming, in_rate = self.incoming.flatten(1, 2), self.in_rate.flatten(1)
        towards_users = by_path @ incoming
        if order == 0:
            return [contract(self.merged, towards_users, 1) * phases]
        out_rate = self.out_rate.flatten(1)
        by_outgoing = (self.outgoing * towards_users[:, :, None]).flatten(1, 2)
        by_incoming = incoming * (by_path.mT @ self.merged)
        terms = _weighted_sums(
            by_outgoing, [torch.ones_like(out_rate), out_rate, out_rate.square()][: order + 1]
        )
        terms += _weighted_sums(
            by_incoming, [torch.zeros_like(in_rate), in_rate, in_rate.square()][: order + 1]
        )
        if order == 2:
            mixed = (self.outgoing * ((by_path * in_rate[:, None]) @ incoming)[:, :, None]).flatten(1, 2)
            terms += _weighted_sums(mixed, [torch.zeros_like(out_rate)] * 2 + [2 * out_rate])
        return [term * phases for term in terms.unbind(1)]

    def terms_on_grid(
        self, phases: Complex[Tensor, "B N"], by_path: Complex[Tensor, "B U LQ"], grid: Float[Tensor, " G"]
    ) -> Complex[Tensor, "B G N"]:
        """c_n(d) on a grid: element n adds Re(theta_n·c_n(d_n)) to Re Σ by_path ⊙ `reflected`."""
        outgoing = phasor(self.out_rate[..., None] * grid).mT @ self.outgoing
        waves = phasor(self.in_rate.flatten(1)[:, None] * grid[:, None]).flatten(1)
        mixed = (by_path.repeat(1, 1, len(grid)) * waves[:, None]).view(len(by_path), -1, by_path.shape[2])
        return contract(outgoing, (mixed @ self.incoming.flatten(1, 2)).view_as(outgoing), 1)

    peaks_on_grid = terms_on_grid  # for an element that also takes its best phase

    def element_effects(
        self, n: int, phases: Complex[Tensor, "B G"], shape: Float[Tensor, "B G"] | None
    ) -> Complex[Tensor, "B G L U M"]:
        """Return element n's part of the effective channel, for each candidate phase and displacement.

        If `shape` is None, the element stays where it is.
        """
        links = replace(self, outgoing=self.outgoing[..., n, None], incoming=self.incoming[..., n, None])
        links = links if shape is None else links.displaced(shape)
        sent = links.incoming.to(links.array).mT @ links.array
        return (
            sent.transpose(1, 2)[:, :, :, None] * (links.merged.mT * phases[..., None])[:, :, None, :, None]
        )


def _mean_power(x: Complex[Tensor, "B _ _ _"]) -> Float[Tensor, " B"]:
    """The mean of |x|² in each drop."""
    return 2 * torch.view_as_real(x).square().mean((1, 2, 3, 4))


def _weighted_sums(
    rows: Complex[Tensor, "B I N"], weights: list[Float[Tensor, "B I"]]
) -> Complex[Tensor, "B R N"]:
    """One weighted sum of the rows for each set of weights, as a single real matrix product."""
    sums = torch.stack(weights, 1) @ torch.view_as_real(rows).flatten(2)
    return torch.view_as_complex(sums.unflatten(2, (-1, 2)))
