"""The received powers and the rates that a design produces, as objectives and constraints read them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from fimtorch.errors import InputError
from fimtorch.model.apertures.layout import NO_PARTS, Layout
from fimtorch.model.rates import covariances, matrix_rate, matrix_rates, rate, signal_and_disturbance
from fimtorch.model.record import Record
from fimtorch.model.roles import Role, Roles
from fimtorch.model.tensors import abs2, floor, total
from fimtorch.model.variables import Held


class NoAmplitudesError(InputError):
    """A search keeps the amplitudes only for a class that read them when it was first called."""


class Data(dict[str, Tensor]):
    """A problem's arrays by name."""

    def __missing__(self, name: str) -> Tensor:
        raise InputError(f"data: found no array {name!r}; give it as problem.replace(data={{{name!r}: ...}})")


@dataclass(frozen=True, eq=False, repr=False)
class Reception(Record):
    """A design, and who hears which stream how strongly. `Problem.receive` makes it, differentiably.

    Receivers and their streams are numbered cell by cell, so receiver k of cell l is l·K + k.

    Examples:
        >>> problem.receive(best.W, best.theta, best.d).heard.shape
        torch.Size([8, 4, 4])
    """

    W: Complex[Tensor, "B L K *R M"]  # with an axis R if a user has several antennas
    theta: Complex[Tensor, "B N"]
    d: Float[Tensor, "B N"]
    weights: Float[Tensor, "B L K"]
    by_station: Float[Tensor, "B L U K"]  # `heard`, by sending base station, receiver and stream
    roles: Roles | None = None  # default: all are users
    sharpness: float | Tensor = math.inf  # of `smallest`; a tensor during a search
    data: dict[str, Tensor] = field(default_factory=Data)  # the problem's, for these drops
    layout: Layout | None = None  # the problem's apertures
    amplified: Float[Tensor, "B amplifiers"] | None = None  # watts that a scene's active surfaces send
    received: Complex[Tensor, "B L _ _"] | None = None  # `amplitudes`, by sending base station

    @cached_property
    def _roles(self) -> Roles:
        return self.roles or Roles.of("role", None, *self.weights.shape[1:])

    @property
    def role(self) -> Int[Tensor, "L K"]:
        """Each receiver's `Role`, as an integer code."""
        return self._roles.tensor(self.d.device)

    @property
    def users(self) -> list[int]:
        """The users' numbers among the receivers."""
        return self._roles.having(Role.USER)

    @property
    def targets(self) -> list[int]:
        """The sensing targets' numbers among the receivers."""
        return self._roles.having(Role.TARGET)

    @property
    def eavesdroppers(self) -> list[int]:
        """The eavesdroppers' numbers among the receivers."""
        return self._roles.having(Role.EAVESDROPPER)

    @cached_property
    def heard(self) -> Float[Tensor, "B U U"]:
        """The received power over the receiver's noise, indexed [drop, receiver, stream]."""
        return self.by_station.transpose(1, 2).flatten(2)

    @property
    def amplitudes(self) -> Complex[Tensor, "B _ _"]:
        """The complex amplitudes whose squared magnitudes are `heard`, indexed [drop, receiver, stream].

        With R antennas at each user, both axes have R consecutive entries for each user.
        """
        if self.received is None:
            raise NoAmplitudesError("amplitudes: your class must read them in every call, or in none")
        return self.received.transpose(1, 2).flatten(2)

    @property
    def variables(self) -> Mapping[str, Tensor]:
        """The values [B, *shape] of each `Variable` of the problem, by its name."""
        return Held(self.data)

    @cached_property
    def rates(self) -> Float[Tensor, "B L K"]:
        """Each user's rate in bit/s/Hz; 0 for any other receiver."""
        return self._roles.rates(self)

    def single_rates(self) -> Float[Tensor, "B U"]:
        """Return the rate at which each receiver decodes its own stream, with all others as noise."""
        return rate(*signal_and_disturbance(self.by_station))

    def rate_of(self, wanted: Bool[Tensor, "U U"], disturbing: Bool[Tensor, "U U"]) -> Float[Tensor, "B U"]:
        """Return the rate at which each receiver decodes its `wanted` streams, with `disturbing` as noise.

        Both masks are indexed [receiver, stream].
        """
        signal, interference = (total(self.heard * mask.to(self.d), 2) for mask in (wanted, disturbing))
        return rate(signal, interference + 1)

    def overheard(self, receivers: list[int]) -> Float[Tensor, "B receivers U"]:
        """The rate at which each of these receivers could decode each stream, with the others as noise."""
        heard = self.heard[:, receivers]
        others = 1 - torch.eye(heard.shape[2], dtype=heard.dtype, device=heard.device)
        return rate(heard, heard @ others + 1)

    @property
    def target_snr(self) -> Float[Tensor, "B targets"]:
        """The power of all streams at each target, over its noise. It is not in dB."""
        return total(total(self.by_station, 3), 1)[:, self.targets]

    @property
    def wsr(self) -> Float[Tensor, " B"]:
        """The weighted sum of the rates."""
        return (self.weights * self.rates).sum((1, 2))

    @cached_property
    def antenna_power(self) -> Float[Tensor, "B L M"]:
        """The power that each antenna sends, in watts."""
        return total(abs2(self.W.flatten(2, -2)), 2)

    @property
    def power(self) -> Float[Tensor, "B L"]:
        """The power that each base station sends, in watts."""
        if self.layout is None or self.layout.one_station_per_cell:
            return total(self.antenna_power, 2)
        return self.layout.by_station(self.antenna_power[:, 0])

    @property
    def parts(self) -> dict[str, Tensor]:
        """A scene's design, under the names of a solution file, such as `NAME__positions`."""
        return parts_of(self.layout, self.W, self.theta, self.d)

    def smallest(self, values: Float[Tensor, "..."], dim: int = -1) -> Float[Tensor, "..."]:
        """The minimum of numbers that are at least 0.

        While `joint` searches, it is the smooth (Σ value⁻ᵖ)^(−1/p) with a rising p, so that the steps
        do not stall where two values meet. Every reported number has the exact minimum.
        """
        return values.amin(dim) if self._is_exact(values, dim) else _norm(values, -self.sharpness, dim)

    def largest(self, values: Float[Tensor, "..."], dim: int = -1) -> Float[Tensor, "..."]:
        """The maximum of numbers that are at least 0. Like `smallest`, it is smooth during a search."""
        return values.amax(dim) if self._is_exact(values, dim) else _norm(values, self.sharpness, dim)

    def _is_exact(self, values: Tensor, dim: int) -> bool:
        return (isinstance(self.sharpness, float) and self.sharpness == math.inf) or values.shape[dim] == 1


@dataclass(frozen=True, eq=False, repr=False)
class MatrixReception(Reception):
    """The reception of users with R antennas and R streams each. `heard` sums over both."""

    @classmethod
    def of(
        cls,
        W: Complex[Tensor, "B L KR M"],
        theta: Tensor,
        d: Tensor,
        weights: Tensor,
        amplitudes: Tensor,
        roles: Roles,
        sharpness: float | Tensor = math.inf,
        **more: Any,
    ) -> Self:
        users, antennas = weights.shape[2], W.shape[2] // weights.shape[2]
        power = abs2(amplitudes).unflatten(3, (users, antennas)).unflatten(2, (-1, antennas))
        return cls(
            W.unflatten(2, (users, antennas)),
            theta,
            d,
            weights,
            total(total(power, 5), 3),
            roles,
            sharpness,
            received=amplitudes,
            **more,
        )

    @cached_property
    def _covariances(self) -> Complex[Tensor, "B U U R R"]:
        assert self.received is not None
        return covariances(self.received, self.W.shape[3])

    def single_rates(self) -> Float[Tensor, "B U"]:
        return matrix_rates(self._covariances)

    def rate_of(self, wanted: Bool[Tensor, "U U"], disturbing: Bool[Tensor, "U U"]) -> Float[Tensor, "B U"]:
        return matrix_rate(
            *(total(self._covariances * mask[..., None, None], 2) for mask in (wanted, disturbing))
        )

    def overheard(self, receivers: list[int]) -> Float[Tensor, "B receivers U"]:
        heard = self._covariances[:, receivers]
        is_other = 1 - torch.eye(heard.shape[2], dtype=heard.dtype, device=heard.device)
        return matrix_rate(heard, torch.einsum("bujrs,jk->bukrs", heard, is_other))


def _norm(values: Tensor, order: float | Tensor, dim: int) -> Tensor:
    return ((order * floor(values).log()).logsumexp(dim) / order).exp()


def parts_of(layout: Layout | None, W: Tensor, theta: Tensor, d: Tensor) -> dict[str, Tensor]:
    if layout is None:
        raise InputError(NO_PARTS)
    return layout.unpack(W, theta, d)
