"""The interface of `Links`, for elements whose reflection coefficient is a function of their phase."""

import copy
import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from fimtorch.model import draws
from fimtorch.model.channel import Channel, PathSum
from fimtorch.model.links import Links
from fimtorch.model.mapped_links import MappedLinks
from fimtorch.model.record import Record
from fimtorch.model.tensors import cast, floor, phasor

TABLE = 16  # phases that a jump compares
AGREEMENT = 1e-9  # of the largest entry of a drop


@dataclass(frozen=True, eq=False)
class ElementLinks(Record):
    """Links whose elements each map their phase to another coefficient.

    The paths' derivatives are in closed form, and only the coefficients' come from autograd.
    """

    linear_in_phase: ClassVar[bool] = False
    paths: Links
    channel: PathSum
    peak: Float[Tensor, "B 1"]  # about the largest coefficient; it has moved into `paths`
    table: Complex[Tensor, "B phases N"]  # the coefficients at evenly spaced phases, over `peak`

    @property
    def direct(self) -> Complex[Tensor, "B L U M"]:
        return self.paths.direct

    def _of(self, phases: Complex[Tensor, "B N"]) -> Complex[Tensor, "B N"]:
        """Return the elements' coefficients at these phases, divided by `peak`."""
        found = _coefficients(self.channel, phases.to(self.channel.direct))
        return (found / self.peak).to(self.paths.outgoing)

    def displaced(self, shape: Float[Tensor, "B N"]) -> Self:
        return replace(self, paths=self.paths.displaced(shape.to(self.paths.out_rate)))

    def frozen(self) -> Self:
        return replace(self, paths=self.paths.frozen())

    def balanced(self, real: torch.dtype) -> Self:
        return replace(self, paths=self.paths.balanced(real), table=cast(self.table, real))

    def scaled(self, station: Float[Tensor, "B L"], user: Float[Tensor, "B U"]) -> Self:
        return replace(self, paths=self.paths.scaled(station, user))

    def of_user(self, user: Int[Tensor, " B"]) -> Self:
        return replace(self, paths=self.paths.of_user(user))

    def effective(self, phases: Complex[Tensor, "B N"]) -> Complex[Tensor, "B L U M"]:
        return self.paths.effective(self._of(phases))

    def typical_snr(self) -> Float[Tensor, " B"]:
        return self.paths.typical_snr()

    def snr_bound(self, free_shape: bool) -> Float[Tensor, "B U"]:
        return self.paths.snr_bound(free_shape)

    def path_gradient(self, by_channel: Complex[Tensor, "B L U M"]) -> Complex[Tensor, "B U LQ"]:
        return self.paths.path_gradient(by_channel)

    def element_terms(
        self, phases: Complex[Tensor, "B N"], by_path: Complex[Tensor, "B U LQ"], order: int
    ) -> list[Complex[Tensor, "B N"]]:
        """Return the terms of `Links.element_terms`.

        Im(term 0) is still minus the derivative by the phase.
        """
        like = self.paths.outgoing
        bare = self.paths.element_terms(like.new_ones(1, 1), by_path.to(like), order)
        with torch.enable_grad():
            turn = torch.zeros_like(phases.real, requires_grad=True)
            coefficients = self._of(phases.detach() * phasor(turn))
            value = (bare[0].detach() * coefficients).real
            if value.requires_grad:
                by_turn = torch.autograd.grad(value.sum(), turn)[0]
            else:
                by_turn = torch.zeros_like(turn)
        term = torch.complex(value.detach().to(by_turn), -by_turn)
        return [term, *((x * coefficients.detach()).to(term) for x in bare[1:])]

    def terms_on_grid(
        self, phases: Complex[Tensor, "B N"], by_path: Complex[Tensor, "B U LQ"], grid: Float[Tensor, " G"]
    ) -> Complex[Tensor, "B G N"]:
        """Return each element's term at each displacement of the grid, exact at the present phases."""
        return (self._path_terms(by_path, grid) * (self._of(phases) * phases.conj())[:, None]).to(phases)

    def peaks_on_grid(
        self, phases: Complex[Tensor, "B N"], by_path: Complex[Tensor, "B U LQ"], grid: Float[Tensor, " G"]
    ) -> Complex[Tensor, "B G N"]:
        """Return each element's term at each displacement of the grid, exact at its best tabulated phase."""
        bare = self._path_terms(by_path, grid)
        count = self.table.shape[1]
        table = torch.view_as_real(self.table.to(bare).conj().resolve_conj()).permute(0, 2, 3, 1)
        parts = (torch.view_as_real(x).transpose(1, 2) @ table for x in bare.split(count, 1))
        value, best = (torch.cat(x, 2).mT for x in zip(*(x.max(3) for x in parts), strict=True))
        return (value.clamp_min(0) * phasor(best * (-math.tau / count))).to(phases)

    def _path_terms(self, by_path: Tensor, grid: Tensor) -> Complex[Tensor, "B G N"]:
        """Return the paths' terms on the grid, without the elements' coefficients."""
        like = self.paths.outgoing
        return self.paths.terms_on_grid(like[:, 0, 0], by_path.to(like), grid.to(like.real))

    def element_effects(
        self, n: int, phases: Complex[Tensor, "B G"], shape: Float[Tensor, "B G"] | None
    ) -> Complex[Tensor, "B G L U M"]:
        every = replace(self, paths=self.paths[:0], table=self.table[:0]).repeat(phases.shape[1])
        coefficients = every._of(phases.reshape(-1, 1).expand(-1, self.channel.sizes["N"]))
        return self.paths.element_effects(n, coefficients[:, n].view_as(phases), shape)


AnyLinks = Links | ElementLinks | MappedLinks


def links_of(channel: Channel) -> AnyLinks:
    """Return the fastest form of links that describes the flat surface's channel."""
    if (
        not isinstance(channel, PathSum)
        or channel.is_beyond_paths
        or (channel.blocks and not channel.is_path_sum)
    ):
        return MappedLinks.flat(channel)
    return (
        channel.links() if channel.is_path_sum else _per_element_links(channel) or MappedLinks.flat(channel)
    )


def _coefficients(channel: PathSum, theta: Complex[Tensor, "B N"]) -> Complex[Tensor, "B N"]:
    """Return the coefficients that reach `PathSum._reflect`, from `coefficient` or a user's `forward`."""
    found = [theta]
    listener = copy.copy(channel)

    def listen(coefficients: Tensor, _: Tensor | None) -> Tensor:
        found.append(coefficients)
        return channel.direct.clone()

    vars(listener)["_reflect"] = listen
    listener(theta)
    return found[-1].expand_as(theta)


@torch.no_grad()
def _per_element_links(channel: PathSum) -> Links | ElementLinks | None:
    """Probe the channel with random surfaces, and return its links in per-element form.

    Return None unless each element's coefficient depends on its own phase alone, and explains the channel.
    """
    if type(channel).links is PathSum.links:
        return None
    keys = draws.drop_keys(channel.sizes["B"], 0).to(channel.direct.device)
    count = channel.sizes["N"]
    first, second = (draws.circle(keys, name, count).to(channel.direct) for name in ("first", "second"))
    place = 2 * draws.uniform(keys, "shape", count).to(first.real) - 1
    paths = channel.links()
    own = [_coefficients(channel, x) for x in (first, second)]
    for mask, d in ((place > 0, place.flip(1)), (place < 0, place.roll(1, 1).sign())):
        found = channel(torch.where(mask, first, second), channel.d_max * d).flatten(2, 3)
        expected = paths.displaced(channel.d_max * d).effective(torch.where(mask, own[0], own[1]).to(first))
        error, size = (x.abs().amax((1, 2, 3)) for x in (found - expected, expected - paths.direct))
        if not (error <= AGREEMENT * size).all():
            return None
    if not torch.equal(channel(torch.zeros_like(first)).flatten(2, 3), paths.direct):
        return None
    if torch.equal(own[0], first) and torch.equal(own[1], second):
        return paths
    even = phasor(torch.arange(TABLE, dtype=place.dtype, device=place.device) * (math.tau / TABLE))
    table = torch.stack([_coefficients(channel, x.expand_as(first)) for x in even], 1).to(first)
    peak = floor(table.abs().amax((1, 2))[:, None])
    return ElementLinks(
        replace(paths, outgoing=paths.outgoing * peak[..., None, None]),
        channel,
        peak,
        table / peak[..., None],
    )
