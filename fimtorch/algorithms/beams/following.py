"""Beamformers that follow the channel, with the score's gradient through them.

Every stationary point of the score has w[b,k] ∝ (I + Σ_u η[b,u]·h[b,u]^H·h[b,u])⁻¹·h[b,k]^H. With η
and the powers as variables in place of W, the interference nulls move along with the surface.
docs/joint.md derives the gradient. A name `by_x` is the score's derivative by x.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from fimtorch.model.rates import NATS_PER_BIT, amplitudes, rate, served, signal_and_disturbance, wanted
from fimtorch.model.record import Record
from fimtorch.model.tensors import abs2, contract, drops_innermost, floor, is_few, total

ELIMINATION_UP_TO = 8  # antennas; beyond, LAPACK is faster than elimination across the batch
SLACK_MULTIPLIER = 1e-3
LOG_MULTIPLIER_RANGE = (-40.0, 9.0)
AT_BUDGET = 1e-9  # a log level this near 0 is 0, so that rounding does not decide whether a budget binds
MAX_LOADING = 1e12  # of η·‖h‖²: past it, the identity would be lost in double precision
LOG_POWER_RANGE = (-40.0, 0.0)


@dataclass(frozen=True, eq=False)
class PowerGradients(Record):
    """The score's derivatives by the received powers."""

    by_signal: Float[Tensor, "B U"]  # gained per unit of a user's signal
    interference_cost: Float[Tensor, "B U"]  # lost per unit of its interference
    useful: Float[Tensor, "B L K"]  # gained at a stream's own user, per unit of its log power
    harm: Float[Tensor, "B L K"]  # lost at all other users

    @classmethod
    def of(
        cls,
        power: Float[Tensor, "B L U K"],
        signal: Float[Tensor, "B U"],
        disturbance: Float[Tensor, "B U"],
        weights: Float[Tensor, "B U"],
    ) -> Self:
        by_signal = weights / NATS_PER_BIT / (signal + disturbance)
        useful = by_signal * signal
        cost = useful / disturbance
        harm = contract(cost[:, None, :, None], power.masked_fill(wanted(power), 0), 2)
        return cls(by_signal, cost, useful.unflatten(1, harm.shape[1:]), harm)

    def stationary_multipliers(self, level: Float[Tensor, "B L"]) -> Float[Tensor, "B L U"]:
        """Return log η at a stationary point: the cost of interference over the budget's multiplier."""
        useful = total(self.useful, 2)
        # The multiplier is 0 where the budget is slack, and then only the ratios of η matter.
        budget = floor(torch.maximum(useful - total(self.harm, 2), SLACK_MULTIPLIER * useful)).log() - level
        return (floor(self.interference_cost).log()[:, None] - budget[..., None]).clamp(*LOG_MULTIPLIER_RANGE)


@dataclass(frozen=True, eq=False)
class Allocation(Record):
    """The variables that stand for W: the streams' powers, and the multipliers η that set the directions."""

    share: Float[Tensor, "B L K"]  # logits of each user's share of its base station's power
    level: Float[Tensor, "B L"]  # log of the fraction of the budget that is spent
    multiplier: Float[Tensor, "B L U"]  # log η

    @classmethod
    def from_weights(cls, weights: Float[Tensor, "B U"], cells: int) -> Self:
        """Allocate full power, with shares and η in proportion to the weights.

        That is optimal at high SNR if M ≥ LK.
        """
        own = floor(weights).unflatten(1, (cells, -1))
        cell = total(own, 2).log()
        multiplier = (floor(weights).log()[:, None] - cell[..., None]).clamp(*LOG_MULTIPLIER_RANGE)
        share = (own.log() - cell[..., None]).clamp(*LOG_POWER_RANGE)
        return cls(share, torch.zeros_like(cell), multiplier).map(drops_innermost)

    @classmethod
    def serving(cls, users: Bool[Tensor, "B U"], weights: Float[Tensor, "B U"], cells: int) -> Self:
        """Allocate as `from_weights` does, to these users only. A base station with none is silent."""
        weights = weights * users
        allocation = cls.from_weights(weights, cells)
        silent = weights.unflatten(1, (cells, -1)).sum(2) == 0
        return replace(allocation, level=allocation.level + LOG_POWER_RANGE[0] * silent)

    @classmethod
    def from_beams(
        cls,
        channel: Complex[Tensor, "B L U M"],
        weights: Float[Tensor, "B U"],
        beams: Complex[Tensor, "B L K M"],
    ) -> Self:
        """Return the allocation that reproduces `beams` if they are stationary."""
        sent = floor(total(abs2(beams), 3))
        power = abs2(amplitudes(channel, beams))
        spent = total(sent, 2).log()
        share, level = (x.clamp(*LOG_POWER_RANGE) for x in (sent.log() - spent[..., None], spent))
        level = level * (level < -AT_BUDGET)
        by_power = PowerGradients.of(power, *signal_and_disturbance(power), weights)
        return cls(share, level, by_power.stationary_multipliers(level)).map(drops_innermost)

    def shares(self) -> Float[Tensor, "B L K"]:
        """Return each user's share of its base station's power, the softmax of `share`."""
        raw = self.share.exp()
        return raw / total(raw, 2)[..., None]

    def amplified(self, log_gain: Float[Tensor, " B"]) -> Self:
        """Return the allocation with every power times exp(log_gain). η grows with the power."""
        level = (self.level + log_gain[:, None]).clamp(*LOG_POWER_RANGE)
        multiplier = (self.multiplier + log_gain[:, None, None]).clamp(*LOG_MULTIPLIER_RANGE)
        return replace(self, level=level, multiplier=multiplier)


@dataclass(frozen=True, eq=False)
class Derivatives(Record):
    """The score's derivatives, with the beamformers following the channel."""

    channel: Complex[Tensor, "B L U M"]  # a change dh adds Re Σ channel·dh
    allocation: Allocation
    power: PowerGradients
    adjoint: Complex[Tensor, "B L K M"]  # the gradient in the directions, through the inverse matrix


def hermitian_solver(matrix: Complex[Tensor, "B L M M"]) -> Callable[[Tensor], Tensor]:
    """Factorise positive definite matrices; the result solves for rows [B, L, K, M]."""
    size = matrix.shape[-1]
    if size > ELIMINATION_UP_TO or is_few(8 * matrix.numel(), matrix):
        divide = torch.linalg.solve_triangular
        lower = torch.linalg.cholesky_ex(matrix).L
        upper = lower.mH.resolve_conj()
        return lambda rows: drops_innermost(divide(upper, divide(lower, rows.mT, upper=False), upper=True).mT)

    # Gauss-Jordan: step m adds `columns[m]` times row m to the other rows.
    eye = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    columns, pivots = [], []
    for m in range(size):
        inverse = matrix[:, :, m, :1].real.reciprocal()
        columns.append(matrix[..., 0] * (eye[m] - 1) * inverse)
        pivots.append(inverse)
        matrix = torch.addcmul(matrix[..., 1:], columns[m][..., None], matrix[:, :, m, None, 1:])
    scale = drops_innermost(torch.cat(pivots, 2), matrix.dtype)[:, :, None]

    def solve(rows: Tensor) -> Tensor:
        for m, column in enumerate(columns):
            rows = torch.addcmul(rows, column[:, :, None], rows[..., m, None])
        return rows * scale

    return solve


class Directions:
    """The beam directions for given log η, and what each user hears of them.

    User k of base station b has the direction (I + Σ_u η[b,u]·h[b,u]^H·h[b,u])⁻¹·h[b,k]^H.
    """

    def __init__(self, channel: Complex[Tensor, "B L U M"], multiplier: Float[Tensor, "B L U"]) -> None:
        self.channel = channel
        self.conjugate = channel.conj().resolve_conj()
        self.multiplier = multiplier.exp().to(channel.dtype)[..., None]
        matrix = self.covariance()
        diagonal = matrix.diagonal(dim1=2, dim2=3)
        diagonal += 1 + total(diagonal.real, 2)[..., None] / MAX_LOADING
        self.solve = hermitian_solver(matrix)
        self.directions = self.solve(served(self.conjugate))
        self.norm2 = floor(total(abs2(self.directions), 3))
        self.response = amplitudes(channel, self.directions)

    def covariance(self) -> Complex[Tensor, "B L M M"]:
        """Return Σ_u η[b,u]·h[b,u]^H·h[b,u] for each base station b."""
        return contract((self.conjugate * self.multiplier)[..., None], self.channel[:, :, :, None], 2)

    def heard(self) -> Float[Tensor, "B L U K"]:
        """Return the power that each user hears of each direction."""
        return abs2(self.response)

    def by_direction(self, by_heard: Float[Tensor, "B L U K"]) -> Complex[Tensor, "B L K M"]:
        """Carry a gradient in `heard` back to the conjugate directions."""
        return contract((by_heard * self.response)[..., None], self.conjugate[:, :, :, None], 2)

    def gains(self) -> Float[Tensor, "B L U K"]:
        """Return the power that each user hears of each stream, per unit that is sent."""
        return self.heard() / self.norm2[:, :, None]


class Following(Directions):
    """The beamformers of an allocation on a channel. Their score is the WSR, unless a rule sets another."""

    by_level: Float[Tensor, "B L"] | None = None  # the score's derivative by the log powers, at fixed rates

    def __init__(
        self,
        channel: Complex[Tensor, "B L U M"],
        weights: Float[Tensor, "B U"],
        allocation: Allocation,
        send: bool = True,
    ) -> None:
        """Find the directions and, if `send`, the rates. A rule that sets powers calls `send` itself."""
        super().__init__(channel, allocation.multiplier)
        if send:
            self.send(allocation)
            self.weights = weights
            self.score = total(weights * self.rates, 1)

    @property
    def wsr(self) -> Float[Tensor, " B"]:
        """The released name of `score`."""
        return self.score

    def send(self, allocation: Allocation) -> None:
        """Give the directions the allocation's powers."""
        self.allocation = allocation
        self.shares = allocation.shares()
        self.scale2 = self.shares * allocation.level.exp()[..., None] / self.norm2  # |w|² / |direction|²
        self.power = self.heard() * self.scale2[:, :, None]
        self.signal, self.disturbance = signal_and_disturbance(self.power)
        self.rates = rate(self.signal, self.disturbance)

    def beams(self) -> Complex[Tensor, "B L K M"]:
        """Return W, in units of the power budget."""
        return self.directions * self.scale2.sqrt()[..., None]

    def derivatives(self) -> Derivatives:
        """Back-propagate the score without autograd, since the networks differentiate this once more."""
        by = PowerGradients.of(self.power, self.signal, self.disturbance, self.weights)
        own = wanted(self.power)
        net = by.useful - by.harm
        by_power = torch.where(own, by.by_signal[:, None, :, None], -by.interference_cost[:, None, :, None])
        by_heard = by_power * self.scale2[:, :, None]
        spread = self.by_direction(by_heard).addcmul(self.directions, (net / self.norm2)[..., None], value=-1)
        adjoint = self.solve(spread)

        adjoint_response = amplitudes(self.channel, adjoint) * self.multiplier
        response = self.response.conj().resolve_conj()
        along = (by_heard * response - adjoint_response.conj())[..., None]
        by_channel = contract(along, self.directions[:, :, None], 3)
        along = torch.addcmul(own, response, self.multiplier, value=-1)[..., None]
        by_channel += contract(along, adjoint[:, :, None], 3)
        by_level = total(net, 2)
        by_multiplier = -2 * contract(adjoint_response, response, 3).real
        by_share = net.addcmul(self.shares, by_level[..., None], value=-1)
        by_level = by_level if self.by_level is None else by_level + self.by_level
        gradient = Allocation(by_share, by_level, by_multiplier)
        return Derivatives(2 * by_channel, gradient, by, adjoint)
