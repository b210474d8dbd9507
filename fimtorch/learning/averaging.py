"""Layers that average the WSR's gradient, and set the whole surface from that average.

The WSR depends on the surface only through a few sums over its elements. At an optimum of a large
surface, every element therefore answers to one and the same gradient in those sums. Searching for
that gradient, the dual variable, takes as few steps at N = 1,024 as at N = 30.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from fimtorch.algorithms.beams.following import (
    LOG_MULTIPLIER_RANGE,
    LOG_POWER_RANGE,
    Allocation,
    Derivatives,
    Following,
)
from fimtorch.algorithms.common.blocks import MAX_LOGIT
from fimtorch.algorithms.common.system import System
from fimtorch.algorithms.joint.evaluation import allocation_steps
from fimtorch.algorithms.joint.restarts import annealing_backoff
from fimtorch.algorithms.joint.variables import Variables, start_allocation
from fimtorch.learning import graph
from fimtorch.learning.graph import LinkNetwork, PerLink, Surface, bounded
from fimtorch.learning.network import features
from fimtorch.model.rates import served
from fimtorch.model.tensors import abs2, drops_innermost, floor, total

PerPath = Complex[Tensor, "B L U Q"]
PACE = 0.6  # an untrained layer t gives the new gradient this weight over t


@dataclass(frozen=True)
class Dual:
    """The state that one averaging layer hands to the next."""

    surface: Surface
    following: Following
    average: PerPath  # of the gradients in `Links.reflected`
    gradient: PerPath  # the last one
    score: Float[Tensor, " B"]  # where it was taken
    memory: Float[Tensor, "B L U H"] | None
    backoff: Float[Tensor, " B"]  # on the first log powers: at full power a null is too narrow to find
    user_power: Float[Tensor, "B 1 U"]  # at a typical element
    path_products: Tensor  # of the incoming paths, [B, L, Q, Q]; only the diagonal [B, L, 1, Q] if they move
    constant: list[Tensor]  # the features that never change

    @classmethod
    def start(cls, system: System) -> Self:
        surface = Surface.start(system)
        backoff = annealing_backoff(system, system.weights > 0) * system.free_surface
        allocation = start_allocation(system).amplified(backoff)
        links = surface.links
        following = Following(surface.channel(), system.weights, allocation)
        user_power = abs2(links.outgoing).mean(3).sum(2)[:, None]
        incoming = links.incoming
        products = (
            abs2(incoming).mean(3)[:, :, None]
            if system.free_shape
            else incoming @ incoming.mH / incoming.shape[3]
        )
        sent = abs2(incoming.to(links.array).mT @ links.array).sum((2, 3))
        powers = sent[..., None] * abs2(links.merged).sum(2)[:, None], total(abs2(links.direct), 3)
        constant = [
            *(x.log1p() / 6 for x in powers),
            graph.log_ratio(powers[0]) / 3,
            graph.is_serving(system),
            graph.log_weight(system),
            *graph.constants(system),
        ]
        nothing = incoming.new_zeros(*links.direct.shape[:3], incoming.shape[2])
        return cls(
            surface,
            following,
            nothing,
            nothing,
            following.score,
            None,
            backoff,
            user_power,
            products,
            constant,
        )

    def variables(self, system: System) -> Variables:
        return Variables.at(system, self.surface.phases, self.surface.shape, self.following.allocation)

    def inner(self, a: PerPath, b: PerPath) -> Complex[Tensor, "B L U"]:
        """Return, per link, the inner product of the terms that a and b give the elements.

        It is the same for a channel of paths as for its matrices.
        """
        weighted = a @ self.path_products if self.path_products.is_complex() else a * self.path_products
        return total(weighted * b.conj(), 3) * self.user_power

    def size(self, x: PerPath) -> PerLink:
        """Return each link's squared norm under `inner`."""
        return self.inner(x, x).real.clamp_min(0)

    def normalised(self, x: PerPath) -> PerPath:
        """Scale to a mean `size` of 1. Return 0 if only blocked paths have a part, which would overflow."""
        size = self.size(x).mean((1, 2))[:, None, None, None]
        return x * ((size + 1e-20).rsqrt() * (size > 1e-20))


class Averaging(nn.Module):
    """One averaging layer.

    A graph network says, link by link, how the new gradient enters the average, and moves the powers.
    """

    def __init__(self, hidden: int, index: int, count: int) -> None:
        super().__init__()
        self.network = LinkNetwork(27, hidden, 1, 10)
        self.pace = PACE / (1 + index)
        self.rise = 1 / count
        self.is_last = index == count - 1

    def forward(self, system: System, old: Dual) -> Dual:
        following = old.following
        by = old.following.derivatives()
        by_path = system.links.path_gradient(by.channel).unflatten(2, (by.channel.shape[1], -1))
        gradient = old.normalised(by_path.transpose(1, 2))
        new_size, old_size = old.size(gradient) + 1e-6, old.size(old.average) + 1e-6
        cosine = old.inner(gradient, old.average) * (new_size * old_size).rsqrt()
        steps = plain_steps(following, by)
        with torch.no_grad():
            again = (
                old.inner(gradient, old.gradient).real * (new_size * (old.size(old.gradient) + 1e-6)).rsqrt()
            )
            seen = features(
                cosine.real, cosine.imag.abs(), again, old_size.log() / 3, new_size.log() / 3,
                (30 * (1 - old.score / floor(following.score))).asinh()[:, None, None] / 2,
                *power_features(system, following, steps), *old.constant,
            )  # fmt: skip
        out, memory = self.network(seen, old.memory)
        out = bounded(out.movedim(3, 0).contiguous())
        allocation = moved(following.allocation, steps, out[4:]).amplified(-self.rise * old.backoff)
        if self.is_last:  # raising all powers alike harms nobody
            allocation = allocation.amplified(-allocation.level.amax(1))
        average = old.average
        surface = old.surface
        channel = following.channel
        if system.free_surface:
            kept = torch.complex((1 - self.pace) * out[0].exp().to(cosine.real), out[1] * cosine.imag)
            fresh = self.pace * out[2].exp() * (0.8 + 0.2 * new_size / old_size.clamp_min(0.05)).rsqrt()
            average = kept[..., None] * average + fresh[..., None] * gradient
            average = old.normalised(average + (self.pace * out[3])[..., None] * old.gradient)
            graph.cap_outliers(average)
            surface = surface.steered(system, average.transpose(1, 2).flatten(2))
            channel = surface.channel()
        graph.cap_outliers(*vars(allocation).values())
        new = Following(channel, system.weights, allocation)
        return replace(
            old,
            surface=surface,
            following=new,
            average=average,
            gradient=gradient,
            score=following.score,
            memory=memory,
        )


def plain_steps(following: Following, by: Derivatives) -> Allocation:
    """Return the steps that `joint` would add to the power allocation."""
    share_scale, level_scale, multiplier_step = allocation_steps(following, by)
    return Allocation(share_scale * by.allocation.share, level_scale * by.allocation.level, multiplier_step)


def power_features(system: System, following: Following, steps: Allocation) -> list[Tensor]:
    """Return eleven features of the users' state, each of which broadcasts to the links."""
    allocation = following.allocation
    per_user = (
        (following.signal / following.disturbance).log1p() / 4,
        following.disturbance.log() / 4,
        floor(following.shares * following.shares.shape[2]).log().flatten(1) / 3,
        steps.share.flatten(1),
    )
    strength = total(abs2(following.channel), 3)
    return [
        *(x[:, None] for x in per_user),
        allocation.level[..., None] / 3,
        steps.level[..., None],
        allocation.multiplier / 4,
        steps.multiplier,
        strength.log1p() / 6,
        graph.log_ratio(strength) / 3,
        graph.overlap(system, following.channel),
    ]


def moved(allocation: Allocation, steps: Allocation, out: Float[Tensor, "6 B L U"]) -> Allocation:
    """Add a multiple of each plain step, and a step of the network's own."""
    share_factor, share, level_factor, level = (drops_innermost(served(x), torch.float64) for x in out[:4])
    share = bounded((0.3 + share_factor) * steps.share + share)
    level = bounded((0.05 + level_factor.mean(2)) * steps.level + level.mean(2))
    multiplier = (0.5 + out[4]) * steps.multiplier + out[5]
    return Allocation(
        (allocation.share + share).clamp(-MAX_LOGIT, MAX_LOGIT),
        (allocation.level + level).clamp(*LOG_POWER_RANGE),
        drops_innermost((allocation.multiplier + multiplier).clamp(*LOG_MULTIPLIER_RANGE)),
    )
