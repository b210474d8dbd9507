"""A graph network with no solver iterations: it never sees the WSR or its gradient."""

from typing import cast

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from fimtorch.algorithms.beams.following import LOG_MULTIPLIER_RANGE, Allocation, Following
from fimtorch.algorithms.common.system import Design, System
from fimtorch.errors import check_integer
from fimtorch.learning import graph
from fimtorch.learning.graph import LinkNetwork, Surface, direction
from fimtorch.learning.network import Network, Prediction, features
from fimtorch.model.links import Links
from fimtorch.model.rates import served, wanted
from fimtorch.model.tensors import abs2, contract, floor, total

Rows = Complex[Tensor, "B L U M"]
REFERENCES = 5


class Neural(Network):
    """A graph network whose passes set the surface, each followed by one that sets the beamformers.

    A network says how much to strengthen or cancel each link. Every element then takes the
    displacement and phase that serve this mix best. Another sets the powers and the regularisation
    of the beamformers. None outputs a raw phase, because the right phase turns with the channel's.

    Args:
        hidden: The width.
        rounds: The rounds of message passing in each of the first two networks.
        stages: Further passes, which also see the beamformers so far and correct the mix.
    """

    def __init__(self, hidden: int = 48, rounds: int = 3, stages: int = 0) -> None:
        check_integer("model.hidden", hidden, 1, 1024)
        check_integer("model.rounds", rounds, 1, 64)
        check_integer("model.stages", stages, 0, 64)
        super().__init__(hidden=hidden, rounds=rounds, **{"stages": stages} if stages else {})
        self.surface, self.beams = (LinkNetwork(8, hidden, rounds, outputs, False) for outputs in (2, 3))
        self.stages = nn.ModuleList(
            LinkNetwork(13 + 2 * REFERENCES, hidden, 2, REFERENCES + 5) for _ in range(stages)
        )
        self.last = LinkNetwork(13, hidden, 2, 3) if stages else None
        self.depth = 1 + stages

    def forward(self, system: System, trace: bool = False) -> Prediction:
        surface = Surface.start(system)
        channel = surface.channel()
        mix = torch.zeros_like(channel)
        if system.free_surface:
            factors = self.surface(features(*_link_features(system, channel)))[0].double()
            mix = _combined([direction(channel).conj(), direction(system.links.direct).conj()], factors)
            surface = surface.steered(system, system.links.path_gradient(mix))
            channel = surface.channel()
        logits = self.beams(features(*_link_features(system, channel)))[0]
        memory = None
        following = Following(channel, system.weights, _allocation(logits))
        for stage in self.stages:
            mix = _normalised(mix)
            references = _references(system, following)
            out, memory = stage(features(*_state(system, following), *_alignment(mix, references)), memory)
            logits = logits + out[..., :3]
            out = graph.bounded(out[..., 3:]).double()
            if system.free_surface:
                mix = mix * out[..., :1].exp() + _combined(references, out[..., 2:] * out[..., 1:2].exp())
                graph.cap_outliers(mix)
                surface = surface.steered(system, system.links.path_gradient(mix))
                channel = surface.channel()
            following = Following(channel, system.weights, _allocation(logits))
        if self.last is not None:
            logits = logits + self.last(features(*_state(system, following)), memory)[0]
            following = Following(channel, system.weights, _allocation(logits))
        return Prediction(Design(following.beams(), surface.phases, surface.shape))


def _allocation(logits: Float[Tensor, "B L U 3"]) -> Allocation:
    """Convert a network's outputs to power shares, power levels and regularising multipliers."""
    share, level, multiplier = logits.double().unbind(3)
    return Allocation(
        10 * (served(share) / 5).tanh(),
        nn.functional.logsigmoid(4 + served(level).mean(2)),
        multiplier.clamp(*LOG_MULTIPLIER_RANGE),
    )


def _combined(references: list[Rows], factors: Float[Tensor, "B L U R"]) -> Rows:
    return (torch.stack(references, 4) * factors[:, :, :, None]).sum(4)


def _normalised(mix: Rows) -> Rows:
    return mix * floor(abs2(mix).sum(3).mean((1, 2))).rsqrt()[:, None, None, None]


@torch.no_grad()
def _references(system: System, following: Following) -> list[Rows]:
    """Return five unit directions in which each link may change.

    They run along the link itself, along its direct part, along its MMSE filter, against the streams that
    leak into it, and away from the other users' beams.
    """
    filters = direction(following.solve(following.conjugate))
    beams = following.beams()
    others = ~wanted(following.power)
    leaks = following.response.conj() * following.scale2.sqrt()[:, :, None] * others
    cosines = contract(filters[:, :, :, None], beams.conj()[:, :, None], 4) * others
    return [
        direction(following.conjugate),
        direction(system.links.direct).conj(),
        filters,
        *(direction(contract(x[..., None], beams[:, :, None], 3)) for x in (leaks, cosines)),
    ]


@torch.no_grad()
def _alignment(mix: Rows, references: list[Rows]) -> list[Tensor]:
    """Return features of each link: how its mix aligns with each reference direction, and its size."""
    products = [contract(mix, x.conj(), 3) for x in references]
    return [
        *(x.real for x in products),
        *(x.imag.abs() for x in products[1:]),
        (abs2(mix).sum(3) + 1e-4).log() / 3,
    ]


@torch.no_grad()
def _link_features(system: System, channel: Rows) -> list[Tensor]:
    """Return each link's strengths and overlaps as features, which no common phase or ordering changes."""
    links = cast("Links", system.links)
    sent = (abs2(links.incoming).sum(3) * abs2(links.array).sum(3)).sum(2)
    strength = total(abs2(channel), 3)
    reflected = sent[..., None] * abs2(links.merged).sum(2)[:, None]
    return [
        *(x.log1p() / 4 for x in (strength, reflected, total(abs2(system.links.direct), 3))),
        *(graph.log_ratio(x) / 2 for x in (strength, reflected)),
        graph.overlap(system, channel),
        graph.is_serving(system),
        graph.log_weight(system),
    ]


@torch.no_grad()
def _state(system: System, following: Following) -> list[Tensor]:
    """Return the link features, together with what each link carries under the beamformers so far."""
    allocation = following.allocation
    kept = served(following.gains()).diagonal(dim1=2, dim2=3)
    of_users = kept.flatten(1).log1p() / 4, floor(following.shares).log().flatten(1) / 3
    return [
        *_link_features(system, following.channel),
        *(x[:, None] for x in of_users),
        total(following.power * ~wanted(following.power), 3).log1p() / 2,
        allocation.level[..., None] / 3,
        allocation.multiplier / 4,
    ]
