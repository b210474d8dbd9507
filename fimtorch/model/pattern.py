"""The power that a design radiates towards each direction, and where the users' paths leave."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.errors import InputError, check_integer
from fimtorch.model.channel import PathChannel
from fimtorch.model.problem import Problem
from fimtorch.model.routes.bundles import STATIONS
from fimtorch.model.solution import Solution
from fimtorch.model.steering import direction, line_response, morph_rate, steering
from fimtorch.model.tensors import abs2
from fimtorch.model.transmit import TransmitChannel

ENTRIES_AT_ONCE = 2**22  # directions times elements


def _reflected(
    channel: PathChannel, W: Complex[Tensor, "L K M"], theta: Complex[Tensor, "1 N"], d: Float[Tensor, "1 N"]
) -> Complex[Tensor, "N streams"]:
    """Return what each element of the surface sends of each stream."""
    if channel.is_path_sum:
        return theta.T * (channel.matrices(d)[0][0] @ W.mT).transpose(0, 1).flatten(1)
    routes = channel.routes().displaced(d)
    (surface,) = routes.order
    arriving = routes.forwards(theta, torch.block_diag(*W)[None])[0][surface.name]
    return routes.through(surface, arriving, theta, transposed=True)[0].T


class Pattern:
    """The radiation pattern of one drop: what the surface reflects, or what a base station sends.

    A tracer's directions are stored negated, and so point behind the surface. Here they point to its front.
    It is the far field, at the drop's own frequency.
    """

    def __init__(
        self, problem: Problem, solution: Solution, station: int | None = None, drop: int = 0
    ) -> None:
        channel = problem.ungrouped()[drop].to("cpu", torch.float64).channel
        design = solution.in_groups_of(1)[drop].to("cpu", torch.float64)
        W = design.W[0].flatten(1, -2)
        self.d = design.d[0]
        self.grid = channel.grid
        self.spacing = channel.element_spacing
        self.frequency = float(channel.band_frequency)
        self.coupling = channel.layout.coupled[0].coupling if channel.layout.coupled else None
        if station is not None:
            check_integer("station", station, 0, len(W) - 1)
        self.linear = station is not None and not isinstance(channel, TransmitChannel)
        b = station or 0
        if isinstance(channel, TransmitChannel):
            if self.coupling:
                by_stream = torch.block_diag(*W)[None]
                sent = channel.routes().displaced(design.d).through_antennas(STATIONS, by_stream)[0]
                W = sent.unflatten(1, (len(W), -1)).transpose(0, 1)
            self.feeds = W[b].T
            self.d = self.d.view(len(W), -1)[b]
            self.grid = (channel.ny, channel.nz)
            paths = [
                x[0, b].flatten(0, 1) for x in (channel.tx_gain, channel.tx_azimuth, channel.tx_elevation)
            ]
        elif self.linear:
            self.feeds = W[b].T
            paths = [self.d.new_zeros(0, 1)] * 3
        elif isinstance(channel, PathChannel) and (channel.is_path_sum or channel.needs_routes):
            self.feeds = _reflected(channel, W, design.theta, design.d)
            paths = [
                x[0].flatten(0, 1) for x in (channel.out_gain, channel.out_azimuth, channel.out_elevation)
            ]
        else:
            raise InputError(
                "beam_pattern: the surface's pattern needs a PathChannel; a base station's does not"
            )
        strength, azimuth, elevation = paths[0].abs(), *paths[1:]
        self.negated = bool((strength * morph_rate(azimuth, elevation)).sum() < 0)
        azimuth, elevation = self._turned(azimuth, elevation)
        best = strength.argmax(1, keepdim=True)
        lit = strength.amax(1) > 0
        lit &= torch.arange(len(lit)) % problem.user_antennas == 0
        angles = [((x + math.pi) % math.tau - math.pi).gather(1, best)[lit, 0] for x in (azimuth, elevation)]
        self.users: Float[Tensor, "users 2"] = torch.stack(angles, 1)  # each one's strongest path
        self.roles = problem.per_antenna().role.cpu().flatten()[: len(lit)][lit].tolist()
        self.main_elevation = self.users[strength.amax(1)[lit].argmax(), 1].item() if lit.any() else 0.0

    def _turned(self, azimuth: Tensor, elevation: Tensor) -> tuple[Tensor, Tensor]:
        return (azimuth + math.pi, -elevation) if self.negated else (azimuth, elevation)

    def _towards(
        self, azimuth: Float[Tensor, " A"], elevation: Float[Tensor, " A"]
    ) -> Complex[Tensor, "A N"]:
        if self.linear:
            return line_response(-self.frequency * azimuth.sin(), len(self.feeds))
        ways = -direction(*self._turned(azimuth, elevation))
        waves = steering(ways, (*self.grid, self.spacing), self.frequency, moves=pad(self.d[:, None], (0, 2)))
        return waves * self.coupling.amplitude(ways)[:, None] if self.coupling else waves

    def watts(self, azimuth: Float[Tensor, " A"], elevation: Float[Tensor, " E"]) -> Float[Tensor, "E A"]:
        """Return the power that all streams together would deliver along a path of gain 1, by direction."""
        directions = torch.cartesian_prod(elevation, azimuth).split(
            max(1, ENTRIES_AT_ONCE // len(self.feeds))
        )
        power = [abs2(self._towards(x[:, 1], x[:, 0]) @ self.feeds).sum(1) for x in directions]
        return torch.cat(power).view(len(elevation), -1)
