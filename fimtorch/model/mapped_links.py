"""The interface of `Links`, for any channel: the derivatives come from autograd."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from fimtorch.model import draws
from fimtorch.model.channel import Channel
from fimtorch.model.rates import served
from fimtorch.model.record import Record
from fimtorch.model.tensors import abs2

NUDGE = 1e-5  # wavelengths
PROBES = 8  # random surfaces that show how much the surface reflects


@dataclass(frozen=True, eq=False)
class MappedLinks(Record):
    """A channel at one shape. Its "paths" are the entries of the effective channel.

    Gradients are exact. Jumps take each element's effect to be its own; where elements couple they
    are only proposals, which the solver judges by the exact objective.
    """

    linear_in_phase: ClassVar[bool] = False
    channel: Channel
    scale: Float[Tensor, "B L U 1"]
    shape: Float[Tensor, "B N"]
    direct: Complex[Tensor, "B L U M"]  # with the surface off

    @classmethod
    def flat(cls, channel: Channel) -> Self:
        shape = channel.direct.real.new_zeros(channel.sizes["B"], channel.sizes["N"])
        direct = channel(shape).flatten(2, 3)
        return cls(channel, torch.ones_like(direct.real[..., :1]), shape, direct)

    def displaced(self, shape: Float[Tensor, "B N"]) -> Self:
        return replace(self, shape=self.shape + shape)

    def frozen(self) -> Self:
        return self

    def balanced(self, real: torch.dtype) -> Self:
        """Return the links unchanged.

        They stay in double precision, since the channel's units are unknown.
        """
        return self

    def scaled(self, station: Float[Tensor, "B L"], user: Float[Tensor, "B U"]) -> Self:
        factor = (station[:, :, None] * user[:, None])[..., None]
        return replace(self, scale=self.scale * factor, direct=self.direct * factor)

    def effective(self, phases: Complex[Tensor, "B N"]) -> Complex[Tensor, "B L U M"]:
        return self.channel(phases, self.shape).flatten(2, 3) * self.scale

    def _reflected_power(self) -> Float[Tensor, "B L U M"]:
        """Return the reflected power of each link, averaged over random phases."""
        probes = draws.circle(draws.drop_keys(PROBES, 0).to(self.shape.device), "probes", self.shape.shape[1])
        return torch.stack(
            [abs2(self.effective(x.expand_as(self.shape)) - self.direct) for x in probes]
        ).mean(0)

    def typical_snr(self) -> Float[Tensor, " B"]:
        return (abs2(self.direct) + self._reflected_power()).mean((1, 2, 3))

    def snr_bound(self, free_shape: bool) -> Float[Tensor, "B U"]:
        """Estimate each user's bound: N elements in phase give at most N times their random-phase power."""
        reflected = (self.shape.shape[1] * served(self._reflected_power()).sum(3)).sqrt()
        return (served(self.direct).norm(dim=3) + reflected).flatten(1).square()

    def of_user(self, user: Int[Tensor, " B"]) -> Self:
        _, cells, users, _ = self.direct.shape
        own = user[:, None] // (users // cells) == torch.arange(cells, device=user.device)
        return self.scaled(own.double(), (user[:, None] == torch.arange(users, device=user.device)).double())

    def path_gradient(self, by_channel: Complex[Tensor, "B L U M"]) -> Complex[Tensor, "B U LQ"]:
        return by_channel.transpose(1, 2).flatten(2)

    def _derivatives(
        self, phases: Tensor, by_path: Tensor
    ) -> tuple[Complex[Tensor, "B N"], Float[Tensor, "B N"]]:
        """Each element's term, and the derivative of Re Σ by_path·h by its displacement."""
        with torch.enable_grad():
            theta = phases.detach().to(self.direct).requires_grad_()
            d = self.shape.detach().requires_grad_()
            total = (
                self.path_gradient(replace(self, shape=d).effective(theta)) * by_path.detach()
            ).real.sum()
            total = total + 0 * d.sum()  # a user's channel may ignore the surface
            by_theta, by_d = torch.autograd.grad(total, (theta, d), materialize_grads=True)
        return by_theta.conj() * theta.detach(), by_d

    def element_terms(
        self, phases: Complex[Tensor, "B N"], by_path: Complex[Tensor, "B U LQ"], order: int
    ) -> list[Complex[Tensor, "B N"]]:
        """Return the terms of `Links.element_terms`, up to order 1.

        How fast a term turns only scales the steps, so a finite difference serves.
        """
        term, by_d = self._derivatives(phases, by_path)
        if order == 0:
            return [term.to(phases)]
        nudged = self.displaced(torch.full_like(self.shape, NUDGE))
        turn = (nudged._derivatives(phases, by_path)[0] - term).imag / NUDGE
        return [term.to(phases), torch.complex(turn, -by_d).to(phases)]

    def terms_on_grid(
        self, phases: Complex[Tensor, "B N"], by_path: Complex[Tensor, "B U LQ"], grid: Float[Tensor, " G"]
    ) -> Complex[Tensor, "B G N"]:
        terms = [self.displaced(d.expand_as(self.shape))._derivatives(phases, by_path)[0] for d in grid]
        return torch.stack(terms, 1).to(phases) * phases.conj()[:, None]

    peaks_on_grid = terms_on_grid

    def element_effects(
        self, n: int, phases: Complex[Tensor, "B G"], shape: Float[Tensor, "B G"] | None
    ) -> Complex[Tensor, "B G L U M"]:
        element = torch.arange(self.shape.shape[1], device=phases.device) == n
        moves = torch.zeros_like(phases.real) if shape is None else shape
        effects = [
            self.displaced(d[:, None] * element).effective(theta[:, None] * element) - self.direct
            for theta, d in zip(phases.T, moves.T, strict=True)
        ]
        return torch.stack(effects, 1)
