"""Coordinates about a scene's design, in which the score is about equally curved in every direction.

The beamformers have the coordinates of `free.chart`, with a power for each station. Each aperture adds a
turn of its elements' phases, their moves, and its response's further steps. At a station or a user, a turn
only undoes the phase that a move brings.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.algorithms.free.chart import AT_BUDGET, LEAST_CURVATURE, LEVEL_RANGE
from fimtorch.algorithms.free.records import Freedom, ReceivedDesign
from fimtorch.model.groups import Members
from fimtorch.model.record import Record
from fimtorch.model.scene.aperture import Aperture
from fimtorch.model.scene.layout import Layout
from fimtorch.model.scene.limits import SceneLimits
from fimtorch.model.tensors import abs2, floor, phasor, turned

Parts = dict[tuple[str, str], Float[Tensor, "rows _"]]  # by kind of variable, and aperture
Beams = Complex[Tensor, "rows K M"]
Effective = Complex[Tensor, "rows K M"]

Z, LEVEL = ("z", ""), ("level", "")
SILENT = 1e-30  # of a unit power: a station that sends less is not normalised


@dataclass(frozen=True, eq=False)
class BeamChart(Record):
    """Stream j is w₀ + z − A^H·(…)·A·z, where A has a row √κ·h for each receiver (Andrews, 1968)."""

    layout: Layout
    direction: Beams  # w₀, with unit power at each station
    size: Float[Tensor, "rows stations"]  # √W
    curvature: Float[Tensor, "rows stations"]  # in the log powers
    channel: Effective  # H₀, for `direction`
    sensing: Complex[Tensor, "rows K K M"]  # A, by stream
    correcting: Complex[Tensor, "rows K M 2K"]  # from A·z, and from the drift of the nulls, to w
    boost: Tensor | float = 1.0  # on `size`, where a pooled budget scales it back

    @classmethod
    def about(cls, layout: Layout, origin: ReceivedDesign, by: ReceivedDesign, channel: Effective) -> Self:
        """The arrays of `origin` and of its gradient `by` have one axis for all members."""
        W, care, sends = origin.W[:, 0], by.by_station[:, 0].abs(), layout.sends(channel.device)
        sent = layout.by_station(abs2(W))
        at_stake = (care * origin.by_station[:, 0]).sum(1)[..., None] * sent / floor(sent.sum(2, True))
        curvature = at_stake.sum(1) + layout.by_station((by.W[:, 0] * W).abs().sum(1)) / 2
        curvature, size = curvature.clamp_min(LEAST_CURVATURE), sent.sum(1).sqrt()
        amplitude, stiff = (layout.by_antenna(x)[:, None] for x in (size, curvature.sqrt()))

        channel, root = channel * amplitude, care.mT.sqrt()
        rows = root[..., None] * (channel / stiff)[:, None] * sends[:, None]
        eye = torch.eye(len(sends)).to(rows)
        lower = torch.linalg.cholesky_ex((1 + 1e-14 * abs2(rows).sum((2, 3), True)) * eye + rows @ rows.mH).L
        half = torch.linalg.solve_triangular(lower, rows, upper=False).mH / stiff[..., None]
        by_step, by_drift = (
            torch.linalg.solve_triangular(x, half, upper=False, left=False) for x in (lower + eye, lower)
        )
        correcting = torch.cat([-by_step, by_drift * root[:, :, None]], 3)
        return cls(layout, W / floor(amplitude), size, curvature, channel, rows * stiff[:, None], correcting)

    def beams(self, z: Tensor, level: Float[Tensor, "rows stations"], channel: Effective) -> Beams:
        """W, whose nulls follow the channel."""
        layout, z = self.layout, torch.complex(*z.view(len(z), 2, *self.direction.shape[1:]).unbind(1))
        step = (self.sensing * z[:, :, None]).sum(3)
        drift = self.direction @ (self.channel - channel * layout.by_antenna(self.size)[:, None]).mT
        w = self.direction + z + (self.correcting * torch.cat([step, drift], 2)[:, :, None]).sum(3)
        power = layout.by_station(abs2(w).sum(1)) + SILENT
        return w * layout.by_antenna(self.boost * self.size * (level / 2).exp() * power.rsqrt())[:, None]


@dataclass(frozen=True, eq=False)
class SceneChart(Record):
    """The variables are 0 at the origin (W, theta, d). A row is a member of a group."""

    limits: SceneLimits
    members: Members
    shared: tuple[str, ...]
    pool: Float[Tensor, "rows stations"] | None  # a budget for the members' mean power
    beams: BeamChart
    theta: Complex[Tensor, "rows N"]  # in the working precision
    d: Float[Tensor, "rows D"]
    low: Parts
    high: Parts
    shear: dict[str, Float[Tensor, "rows sides axes"]]  # radians per wavelength, by which a move turns a term

    @classmethod
    def about(cls, limits: SceneLimits, beams: BeamChart, theta: Tensor, d: Tensor, free: Freedom) -> Self:
        layout, bounds = limits.layout, dict[tuple[str, str], tuple[Tensor, Tensor]]()
        turns, low, high, budget = (x.flatten(0, 1) for x in (free.turns, free.low, free.high, free.budget))
        for name, x in layout.apertures.items():
            if x.kind == "surface" and free.free_blocks:
                own = layout.in_theta[name]
                if x.response.has_phases:
                    wide = torch.where(turns[:, own], torch.inf, 0).to(d)
                    bounds["turn", name] = -wide, wide
                bounds["step", name] = x.response.room(theta[:, own], x.elements)
            if x.movement and (high > low)[:, (own := layout.in_d[name])].any():
                bounds["move", name] = (low - d)[:, own], (high - d)[:, own]
                if x.kind != "surface":
                    wide = d.new_full((len(d), x.elements), torch.inf)
                    bounds["turn", name] = -wide, wide

        wide = torch.where(layout.sends(d.device), LEVEL_RANGE, 0).to(d).flatten().repeat(len(d), 2)
        room = (floor(budget) / floor(beams.size.square())).log().clamp_max(LEVEL_RANGE)
        bounds |= {Z: (-wide, wide), LEVEL: (torch.full_like(room, -LEVEL_RANGE), room * (room > AT_BUDGET))}
        lows, highs = ({key: x[end].to(d) for key, x in bounds.items() if x[0].numel()} for end in range(2))
        members = Members(free.drop.shape[1])
        pool = None if free.pool is None else members.spread(free.pool[:, 0])
        return cls(limits, members, free.shared, pool, beams, theta, d, lows, highs, {})

    @property
    def layout(self) -> Layout:
        return self.limits.layout

    def split(self, vector: Float[Tensor, "rows _"]) -> Parts:
        return dict(zip(self.low, vector.split([x.shape[1] for x in self.low.values()], 1), strict=True))

    def vector(self, parts: Parts) -> Float[Tensor, "G S _"]:
        """What is missing is 0. What a group shares is its members' mean."""
        columns = [
            self.common(key, parts[key].to(x).expand_as(x)) if key in parts else torch.zeros_like(x)
            for key, x in self.low.items()
        ]
        return torch.cat(columns, 1).unflatten(0, (-1, self.members.size))

    def common(self, key: tuple[str, str], x: Tensor) -> Tensor:
        """The group's mean, if its members share these variables."""
        of_surface = key[1] in self.layout.in_theta and "theta" in self.shared
        return self.members.common(x) if key[0] == "move" or of_surface else x

    @cached_property
    def _turnable(self) -> dict[str, Tensor]:
        return {name: x > 0 for (kind, name), x in self.high.items() if kind == "turn"}

    def sheared(self, aperture: Aperture, moves: Float[Tensor, "rows N axes"]) -> Tensor | float:
        """The turn that these moves bring."""
        if aperture.name not in self.shear:
            return 0.0
        return (self.shear[aperture.name][:, :, None] * moves[:, None]).sum(3).flatten(1) * self._turnable[
            aperture.name
        ]

    def displaced(self, parts: Parts) -> Float[Tensor, "rows D"]:
        return self.layout.each_mover(self.d, lambda x, own: own.flatten(1) + parts.get(("move", x.name), 0))

    def surfaces(self, parts: Parts) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """theta and d; and the turns of the stations and the users, as factors."""
        layout, d, angles = self.layout, self.displaced(parts), {}
        for name in self._turnable:
            x = layout.apertures[name]
            undone = self.sheared(x, layout.moves(x, d - self.d)) if ("move", name) in parts else 0
            angles[name] = parts["turn", name] - undone

        def changed(x: Aperture, own: Tensor) -> Tensor:
            own = (
                x.response.moved(own, parts["step", x.name].to(own.real), x.elements)
                if ("step", x.name) in parts
                else own
            )
            return turned(own, angles.pop(x.name).to(own.real)) if x.name in angles else own

        return layout.each_surface(self.theta, changed), d, {name: phasor(x) for name, x in angles.items()}
