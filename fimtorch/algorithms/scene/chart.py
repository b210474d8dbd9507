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
from fimtorch.algorithms.free.records import Bounds, ReceivedDesign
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
    """Coordinates z and log powers for the beamformers of a scene.

    Stream j is w₀ + z − A^H·(…)·A·z, where A has a row √κ·h for each receiver (Andrews, 1968).
    """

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
        """Return the chart about `origin`. Its arrays, and its gradient `by`, have one row per member."""
        W = origin.W[:, 0]
        care = by.by_station[:, 0].abs()  # κ
        sends = layout.sends(channel.device)
        sent = layout.by_station(abs2(W))
        at_stake = (care * origin.by_station[:, 0]).sum(1)[..., None] * sent / floor(sent.sum(2, True))
        curvature = at_stake.sum(1) + layout.by_station((by.W[:, 0] * W).abs().sum(1)) / 2
        curvature = curvature.clamp_min(LEAST_CURVATURE)
        size = sent.sum(1).sqrt()
        amplitude, stiff = (layout.by_antenna(x)[:, None] for x in (size, curvature.sqrt()))

        channel = channel * amplitude
        root = care.mT.sqrt()
        rows = root[..., None] * (channel / stiff)[:, None] * sends[:, None]
        eye = torch.eye(len(sends)).to(rows)
        lower = torch.linalg.cholesky_ex((1 + 1e-14 * abs2(rows).sum((2, 3), True)) * eye + rows @ rows.mH).L
        half = torch.linalg.solve_triangular(lower, rows, upper=False).mH / stiff[..., None]
        by_step, by_drift = (
            torch.linalg.solve_triangular(x, half, upper=False, left=False) for x in (lower + eye, lower)
        )
        correcting = torch.cat([-by_step, by_drift * root[:, :, None]], 3)
        return cls(
            layout=layout,
            direction=W / floor(amplitude),
            size=size,
            curvature=curvature,
            channel=channel,
            sensing=rows * stiff[:, None],
            correcting=correcting,
        )

    def beams(self, z: Tensor, level: Float[Tensor, "rows stations"], channel: Effective) -> Beams:
        """Return W at these coordinates, with nulls that follow the channel."""
        layout = self.layout
        z = torch.complex(*z.view(len(z), 2, *self.direction.shape[1:]).unbind(1))
        step = (self.sensing * z[:, :, None]).sum(3)
        drift = self.direction @ (self.channel - channel * layout.by_antenna(self.size)[:, None]).mT
        w = self.direction + z + (self.correcting * torch.cat([step, drift], 2)[:, :, None]).sum(3)
        power = layout.by_station(abs2(w).sum(1)) + SILENT
        return w * layout.by_antenna(self.boost * self.size * (level / 2).exp() * power.rsqrt())[:, None]


@dataclass(frozen=True, eq=False)
class SceneChart(Record):
    """Coordinates for all of a scene's variables, which are 0 at the origin (W, theta, d).

    A row is a member of a group.
    """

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
    def about(cls, limits: SceneLimits, beams: BeamChart, theta: Tensor, d: Tensor, bounds: Bounds) -> Self:
        layout = limits.layout
        box: dict[tuple[str, str], tuple[Tensor, Tensor]] = {}
        turns, low, high, budget = (
            x.flatten(0, 1) for x in (bounds.turns, bounds.low, bounds.high, bounds.budget)
        )
        for name, x in layout.apertures.items():
            if x.kind == "surface" and bounds.free_blocks:
                own = layout.in_theta[name]
                if x.response.has_phases:
                    wide = torch.where(turns[:, own], torch.inf, 0).to(d)
                    box["turn", name] = -wide, wide
                box["step", name] = x.response.room(theta[:, own], x.elements)
            if x.movement and (high > low)[:, (own := layout.in_d[name])].any():
                box["move", name] = (low - d)[:, own], (high - d)[:, own]
                if x.kind != "surface":
                    wide = d.new_full((len(d), x.elements), torch.inf)
                    box["turn", name] = -wide, wide

        wide = torch.where(layout.sends(d.device), LEVEL_RANGE, 0).to(d).flatten().repeat(len(d), 2)
        room = (floor(budget) / floor(beams.size.square())).log().clamp_max(LEVEL_RANGE)
        box |= {Z: (-wide, wide), LEVEL: (torch.full_like(room, -LEVEL_RANGE), room * (room > AT_BUDGET))}
        lows, highs = ({key: x[end].to(d) for key, x in box.items() if x[0].numel()} for end in range(2))
        members = Members(bounds.drop.shape[1])
        pool = None if bounds.pool is None else members.spread(bounds.pool[:, 0])
        return cls(
            limits=limits,
            members=members,
            shared=bounds.shared,
            pool=pool,
            beams=beams,
            theta=theta,
            d=d,
            low=lows,
            high=highs,
            shear={},
        )

    @property
    def layout(self) -> Layout:
        return self.limits.layout

    def split(self, vector: Float[Tensor, "rows _"]) -> Parts:
        return dict(zip(self.low, vector.split([x.shape[1] for x in self.low.values()], 1), strict=True))

    def vector(self, parts: Parts) -> Float[Tensor, "G S _"]:
        """Join the parts into one vector. A missing part is 0, and a shared one is its members' mean."""
        columns = [
            self.common(key, parts[key].to(x).expand_as(x)) if key in parts else torch.zeros_like(x)
            for key, x in self.low.items()
        ]
        return torch.cat(columns, 1).unflatten(0, (-1, self.members.size))

    def common(self, key: tuple[str, str], x: Tensor) -> Tensor:
        """Return the group's mean of `x` if its members share these variables, and else `x`."""
        of_surface = key[1] in self.layout.in_theta and "theta" in self.shared
        return self.members.common(x) if key[0] == "move" or of_surface else x

    @cached_property
    def _turnable(self) -> dict[str, Tensor]:
        return {name: x > 0 for (kind, name), x in self.high.items() if kind == "turn"}

    def sheared(self, aperture: Aperture, moves: Float[Tensor, "rows N axes"]) -> Tensor | float:
        """Return the change of phase that these moves bring to an aperture's elements."""
        if aperture.name not in self.shear:
            return 0.0
        turn = (self.shear[aperture.name][:, :, None] * moves[:, None]).sum(3).flatten(1)
        return turn * self._turnable[aperture.name]

    def displaced(self, parts: Parts) -> Float[Tensor, "rows D"]:
        return self.layout.each_mover(self.d, lambda x, own: own.flatten(1) + parts.get(("move", x.name), 0))

    def surfaces(self, parts: Parts) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """Return theta, d, and the phase factors of the stations' and the users' antennas, by aperture."""
        layout = self.layout
        d = self.displaced(parts)
        angles = {}
        for name in self._turnable:
            x = layout.apertures[name]
            undone = self.sheared(x, layout.moves(x, d - self.d)) if ("move", name) in parts else 0
            angles[name] = parts["turn", name] - undone

        def changed(x: Aperture, own: Tensor) -> Tensor:
            if ("step", x.name) in parts:
                own = x.response.moved(own, parts["step", x.name].to(own.real), x.elements)
            return turned(own, angles.pop(x.name).to(own.real)) if x.name in angles else own

        return layout.each_surface(self.theta, changed), d, {name: phasor(x) for name, x in angles.items()}
