"""The weighted-MSE problem (20) that the paper's algorithm minimises in place of the WSR."""

from dataclasses import dataclass
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.model.links import Links
from fimtorch.model.rates import amplitudes, rate, served, signal_and_disturbance
from fimtorch.model.record import Record
from fimtorch.model.tensors import abs2, floor, unit


@dataclass(frozen=True, eq=False)
class Receivers(Record):
    """The MMSE decoders and the MSE weights for given beamformers, with the rates that they give."""

    decoder: Complex[Tensor, "B U"]  # u, equation (21)
    mse_weight: Float[Tensor, "B U"]  # ω·v, equation (22)
    rates: Float[Tensor, "B U"]

    @classmethod
    def optimal(
        cls,
        channel: Complex[Tensor, "B L U M"],
        beams: Complex[Tensor, "B L K M"],
        weights: Float[Tensor, "B U"],
    ) -> Self:
        """Return the optimal u and v, lines 3 and 4 of Algorithm 3."""
        received = amplitudes(channel, beams)
        signal, disturbance = signal_and_disturbance(abs2(received))
        own = served(received).diagonal(dim1=2, dim2=3).flatten(1)
        power = signal + disturbance
        return cls(
            decoder=own / power, mse_weight=weights * power / disturbance, rates=rate(signal, disturbance)
        )

    @property
    def interference_cost(self) -> Float[Tensor, "B U"]:
        """The cost ω·v·|u|² of one unit of interference at each user, in nats."""
        return self.mse_weight * abs2(self.decoder)


@dataclass(frozen=True, eq=False)
class SurfaceCost(Record):
    """The weighted MSE as a function of the surface, for fixed W, u and v.

    It is ‖offset + cascade‖² − ‖offset‖², where cascade[u, j] is stream j's reflected amplitude at
    user u, times √(ω·v·|u|²). This equals both f of (31a) and 𝓕 of (50a), without their N × N and
    NQ × NQ matrices.
    """

    offset: Complex[Tensor, "B U U"]  # the scaled direct amplitudes, less what each user should receive
    scale: Complex[Tensor, "B U 1"]  # √(ω·v·|u|²)
    feed: Complex[Tensor, "B LQ U"]  # the amplitude that each stream sends down each incoming path

    @classmethod
    def build(cls, links: Links, beams: Complex[Tensor, "B L K M"], receivers: Receivers) -> Self:
        scale = floor(receivers.interference_cost).sqrt()[..., None]
        direct = amplitudes(links.direct, beams).transpose(1, 2).flatten(2)
        wanted = floor(receivers.mse_weight).sqrt() * unit(receivers.decoder)
        offset = scale * direct - torch.diag_embed(wanted)
        feed = links.array @ beams.mT
        same_station = torch.eye(beams.shape[1], device=beams.device)[:, None, :, None]
        feed = (feed[:, :, :, None] * same_station).flatten(3).flatten(1, 2)
        return cls(*(x.to(links.outgoing.dtype).contiguous() for x in (offset, scale, feed)))

    def cascade(self, reflected: Complex[Tensor, "B U LQ"]) -> Complex[Tensor, "B U U"]:
        """Return each stream's scaled amplitude at each user, given `Links.reflected`."""
        return (reflected * self.scale) @ self.feed

    def path_gradient(self, cascade: Complex[Tensor, "B U U"]) -> Complex[Tensor, "B U LQ"]:
        """Return the cost's gradient with respect to `Links.reflected`."""
        return (2 * self.scale * (self.offset + cascade).conj()) @ self.feed.mT


def inner(a: Complex[Tensor, "B U V"], b: Complex[Tensor, "B U V"]) -> Float[Tensor, " B"]:
    """Return the real inner product Re⟨a, b⟩ of each drop's matrices."""
    return (torch.view_as_real(a) * torch.view_as_real(b)).sum((1, 2, 3))


def cost_and_change(
    offset: Complex[Tensor, "B U U"], old: Complex[Tensor, "B U U"], new: Complex[Tensor, "B U U"]
) -> tuple[Float[Tensor, " B"], Float[Tensor, " B"]]:
    """Return the cost at the cascade `new` and its change from `old`, written so that nothing cancels."""
    shifted = new.add(offset, alpha=2)
    return inner(shifted, new), inner(shifted + old, new - old)
