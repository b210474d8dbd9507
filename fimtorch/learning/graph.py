"""The graph of links from base stations to users, and the surface that follows from values on it."""

import math
from dataclasses import dataclass
from typing import Self, cast

import torch
from jaxtyping import Complex, Float, Inexact
from torch import Tensor, nn

from fimtorch.algorithms.common.system import System
from fimtorch.algorithms.joint.jumps import best_terms
from fimtorch.learning.network import quiet_linear
from fimtorch.model.links import Links
from fimtorch.model.rates import amplitudes, served
from fimtorch.model.tensors import abs2, floor, total, unit

PerLink = Float[Tensor, "B L U"]


class LinkNetwork(nn.Module):
    """Message passing on the links.

    Each link hears the mean of the links that share its base station, its user or its pair of
    cells, and its user's serving link. One of a `chained` series normalises its state, which
    would otherwise grow from one network to the next until training collapses.
    """

    def __init__(self, inputs: int, hidden: int, rounds: int, outputs: int, chained: bool = True) -> None:
        super().__init__()
        self.chained = chained
        self.embed = nn.Linear(inputs, hidden)
        self.rounds = nn.ModuleList(nn.Linear(5 * hidden, hidden) for _ in range(rounds))
        self.out = quiet_linear(hidden, outputs)

    def forward(
        self, seen: Float[Tensor, "B L U F"], memory: Float[Tensor, "B L U H"] | None = None
    ) -> tuple[Float[Tensor, "B L U O"], Float[Tensor, "B L U H"]]:
        """Return the outputs, and the state that a later network may take as its `memory`."""
        x = self.embed(seen)
        x = nn.functional.silu(x if memory is None else x + memory)
        for layer in cast("list[nn.Linear]", self.rounds):
            # Each mean is transformed before it is spread over its links, which is the cheaper order.
            own, user, station, cell_pair, serving = layer.weight.T.chunk(5)
            by_cell = x.unflatten(2, (x.shape[1], -1))
            of_pairs = by_cell.mean(3)
            to_cells = of_pairs @ cell_pair + of_pairs.mean(2, keepdim=True) @ station + layer.bias
            to_users = x.mean(1) @ user + served(x).flatten(1, 2) @ serving
            heard = (by_cell @ own + to_cells[:, :, :, None]).flatten(2, 3) + to_users[:, None]
            x = x + nn.functional.silu(heard)
        x = nn.functional.layer_norm(x, x.shape[3:]) / 4 if self.chained else x
        return self.out(x), x


def direction(rows: Complex[Tensor, "B L U M"]) -> Complex[Tensor, "B L U M"]:
    """Scale each row to unit length. A row of zeros stays 0."""
    return rows / floor(total(abs2(rows), 3)).sqrt()[..., None]


def is_serving(system: System) -> Float[Tensor, "L U"]:
    """Return 1 on the link from each user's own base station, and 0 on the others."""
    _, cells, users, _ = system.links.direct.shape
    return torch.eye(cells, device=system.keys.device).repeat_interleave(users // cells, 1)


def log_weight(system: System) -> Float[Tensor, "B 1 U"]:
    """Return the logarithm of each user's weight over the mean weight."""
    return floor(system.weights / floor(system.weights.mean(1, keepdim=True))).log()[:, None]


def log_ratio(x: PerLink) -> PerLink:
    """Return the logarithm of each link's entry over the drop's mean."""
    return floor(x / floor(x.mean((1, 2), keepdim=True))).log()


def overlap(system: System, channel: Complex[Tensor, "B L U M"]) -> PerLink:
    """Return the squared cosines between a link and those of its base station's other users, summed."""
    rows = direction(channel)
    return abs2(amplitudes(rows, served(rows).conj())).sum(3) - is_serving(system)


def constants(system: System) -> list[Tensor]:
    """Return the system's sizes and its scheme, as scalar features."""
    _, cells, users, antennas = system.links.direct.shape
    sizes = math.log(system.shape.shape[1] / 30), math.log(users / antennas), math.log(cells)
    return [system.wsr_unit.new_full((), x) for x in (*sizes, system.free_phases, system.free_shape)]


@dataclass(frozen=True)
class Surface:
    """Phases and a shape, with the links at that shape."""

    phases: Complex[Tensor, "B N"]
    shape: Float[Tensor, "B N"]
    links: Links

    @classmethod
    def start(cls, system: System) -> Self:
        return cls(system.phases, system.shape, system.at(system.shape))

    def channel(self) -> Complex[Tensor, "B L U M"]:
        return self.links.effective(self.phases)

    def steered(self, system: System, by_path: Complex[Tensor, "B U LQ"]) -> Self:
        """Return the surface that maximises Re Σ by_path ⊙ `reflected`."""
        phases, shape, links = self.phases, self.shape, self.links
        if system.free_shape:
            with torch.no_grad():
                shape = shape + best_terms(system, by_path, torch.zeros_like(phases), phases, shape)[1]
            links = system.at(shape)
        if system.free_phases:
            phases = phases * unit(links.element_terms(phases, by_path, order=0)[0]).conj()
        return type(self)(phases, shape, links)


def bounded(x: Float[Tensor, "*S"], bound: float = 2.5) -> Float[Tensor, "*S"]:
    """Limit x smoothly to ±`bound`. Without this on factors and log-power steps, long trainings diverge."""
    return bound * (x / bound).tanh()


def unless_faint(x: Inexact[Tensor, "B N"]) -> Inexact[Tensor, "B N"]:
    """Return the elements' terms, or 0 in drops where the surface adds next to nothing to a score near 1.

    A step divides these terms by their own size, and the gradient of that quotient would overflow.
    """
    return torch.where(x.detach().abs().amax(1, keepdim=True) > torch.finfo(x.dtype).tiny ** 0.25, x, 0)


def cap_outliers(*tensors: Tensor) -> None:
    """Clip each drop's gradient in these tensors to three times the batch's upper quartile of norms.

    Through a dozen layers, a few drops' gradients explode.
    """

    def cap(gradient: Tensor) -> Tensor:
        gradient = gradient.resolve_conj().nan_to_num(0, 0, 0)
        size = floor(torch.linalg.vector_norm(gradient, dim=tuple(range(1, gradient.ndim)), keepdim=True))
        return gradient * (3 * size.quantile(0.75) / size).clamp_max(1)

    for x in tensors:
        if x.requires_grad:
            x.register_hook(lambda gradient: None if gradient is None else cap(gradient))
