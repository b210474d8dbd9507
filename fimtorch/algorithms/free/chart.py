"""Coordinates about a design, in which the score is about equally curved in every direction.

Stream j has the curvature I + Σ_u κ[j,u]·h_u^H·h_u = (T·T^H)⁻¹, where κ is how much the score cares for
what receiver u hears of it. The beamformer is w = w₀ + T·(z + T^H·H₀^H·κ·(H₀ − H)·w₀): the last term keeps
its nulls in place as the apertures change the channel. A station's power is a variable of its own.

Each aperture adds a turn of its elements' phases, their moves, and its response's further steps. Where an
aperture has no part in theta, a turn only undoes the phase that a move brings. The shares of a user's own
variables come last.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.algorithms.free.records import Bounds, ReceivedDesign
from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.groups import Members
from fimtorch.model.record import Record
from fimtorch.model.tensors import abs2, cast, floor, phasor, turned

Parts = dict[tuple[str, str], Float[Tensor, "rows _"]]  # by kind of variable, and aperture
Beams = Complex[Tensor, "rows L K M"]
Effective = Complex[Tensor, "rows L U M"]

Z, LEVEL, OWN = ("z", ""), ("level", ""), ("own", "")
LEAST_CURVATURE = 1e-8
AT_BUDGET = 1e-5  # a log power this near its bound is at it, so that rounding does not decide
LEVEL_RANGE = 8.0  # of the log power, in one climb
SILENT = 1e-30  # of a unit power: a station that sends less is not normalised


@dataclass(frozen=True, eq=False)
class BeamChart(Record):
    """Coordinates z and log powers for the beamformers. Each stream has T = I − `correcting`ᵀ·`sensing`."""

    layout: Layout
    direction: Beams  # w₀, with unit power at each station
    power: Float[Tensor, "rows stations"]  # watts
    curvature: Float[Tensor, "rows stations"]  # in the log powers
    channel: Effective  # H₀, for `direction`
    sensing: Complex[Tensor, "rows L K U M"]
    correcting: Complex[Tensor, "rows L K U M"]
    following: Complex[Tensor, "rows L K U M"] | None  # T^H·H₀^H·κ; None if a group's members share W
    boost: Tensor | float = 1.0  # on `power`, where a pooled budget scales it back

    @classmethod
    def about(
        cls, layout: Layout, origin: ReceivedDesign, by: ReceivedDesign, channel: Effective, sharing: Members
    ) -> Self:
        """Return the chart about `origin`, given the score's gradient `by` and the channel there.

        All arrays have one row per member, and `sharing` are the members that have one W.
        """
        W = origin.W
        care = by.by_station.abs()  # κ
        sent = layout.by_station(abs2(W))
        at_stake = (care * origin.by_station).sum(2)[..., None] * sent / floor(sent.sum(3, True))
        curvature = at_stake.sum(2) + layout.by_station((by.W * W).abs().sum(2)) / 2
        curvature = sharing.common(curvature.flatten(1)).clamp_min(LEAST_CURVATURE)
        power = layout.spent(W)
        amplitude = layout.amplitudes(power)
        stiffness = layout.amplitudes(curvature)[:, :, None]

        channel = sharing.common(channel) * amplitude
        root = sharing.common(care).mT.sqrt()[..., None]
        rows = root * channel.conj()[:, :, None] / stiffness * layout.sends(W.device)[:, None]
        factors, products, rows = _square_root(rows)
        return cls(
            layout=layout,
            direction=W / floor(amplitude),
            power=power,
            curvature=curvature,
            channel=channel,
            sensing=factors.conj() * stiffness,
            correcting=products / stiffness,
            following=rows * (root / stiffness) if sharing.size == 1 else None,
        )

    def beams(self, z: Tensor, level: Float[Tensor, "rows stations"], channel: Effective) -> Beams:
        """Return W at these coordinates, with nulls that follow the channel."""
        layout = self.layout
        z = torch.complex(*z.view(len(z), 2, *self.direction.shape[1:]).unbind(1))
        if self.following is not None:
            drift = self.direction @ (self.channel - channel * layout.amplitudes(self.power)).mT
            z = z + (self.following * drift[..., None]).sum(3)
        sensed = (self.sensing * z[:, :, :, None]).sum(4, keepdim=True)
        w = self.direction + z - (self.correcting * sensed).sum(3)
        return layout.scaled(w, floor(self.boost * self.power * level.exp() / (layout.spent(w) + SILENT)))


def _square_root(rows: Complex[Tensor, "*S U M"]) -> tuple[Tensor, Tensor, Tensor]:
    """Find T with T·T^H = (I + Σ_u r_u·r_u^H)⁻¹ by Potter's update, one row r_u at a time.

    Return the vectors a_u and p_u of T = Π (I − a_u·a_u^H) = I − Σ p_u·a_u^H, and each T^H·r_u.
    """
    factors, products = torch.zeros_like(rows), torch.zeros_like(rows)
    for u in range(rows.shape[-2]):
        size = (1 + abs2(rows[..., u, None, :]).sum(-1, keepdim=True)).sqrt()
        a = rows[..., u, None, :] * (size * (size + 1)).rsqrt()
        rows = rows - a * (rows * a.conj()).sum(-1, keepdim=True)
        overlaps = (factors[..., :u, :].conj() * a).sum(-1, keepdim=True)
        factors[..., u, None, :] = a
        products[..., u, None, :] = a - (products[..., :u, :] * overlaps).sum(-2, keepdim=True)
    return factors, products, rows


@dataclass(frozen=True, eq=False)
class Chart(Record):
    """Coordinates for all of a problem's variables, which are 0 at the origin (W, theta, d).

    A row is a member of a group.
    """

    layout: Layout
    members: Members
    shared: tuple[str, ...]
    pool: Float[Tensor, "rows stations"] | None  # a budget for the members' mean power
    beams: BeamChart
    theta: Complex[Tensor, "rows N"]
    d: Float[Tensor, "rows D"]
    low: Parts
    high: Parts
    shear: dict[str, Float[Tensor, "rows sides axes"]]  # radians per wavelength, by which a move turns a term

    @classmethod
    def about(cls, beams: BeamChart, theta: Tensor, d: Tensor, bounds: Bounds, real: torch.dtype) -> Self:
        """Return the chart about a design, whose coordinates have the precision `real`."""
        layout = beams.layout
        box: dict[tuple[str, str], tuple[Tensor, Tensor]] = {}
        turns, low, high, budget = (
            x.flatten(0, 1) for x in (bounds.turns, bounds.low, bounds.high, bounds.budget)
        )
        for name, x in layout.apertures.items():
            if name in layout.in_theta and bounds.sets_response:
                own = layout.in_theta[name]
                if x.response.has_phases:
                    wide = torch.where(turns[:, own], torch.inf, 0).to(d)
                    box["turn", name] = -wide, wide
                least, most = x.response.room(theta[:, own], x.elements)
                free = torch.ones_like(least, dtype=torch.bool) & x.response.may_step(turns[:, own])
                box["step", name] = least.where(free, 0), most.where(free, 0)
            if name in layout.in_d and (high > low)[:, (own := layout.in_d[name])].any():
                box["move", name] = (low - d)[:, own], (high - d)[:, own]
                if name not in layout.in_theta:
                    wide = d.new_full((len(d), x.elements * len(layout.on_array(x))), torch.inf)
                    box["turn", name] = -wide, wide

        box[OWN] = (low - d)[:, layout.sizes["D"] :], (high - d)[:, layout.sizes["D"] :]
        wide = (
            torch.where(layout.sends(d.device), LEVEL_RANGE, 0)
            .to(d)
            .flatten()
            .repeat(len(d), 2 * layout.cells)
        )
        room = (floor(budget) / floor(beams.power)).log().clamp_max(LEVEL_RANGE)
        box |= {Z: (-wide, wide), LEVEL: (torch.full_like(room, -LEVEL_RANGE), room * (room > AT_BUDGET))}
        lows, highs = ({key: x[end].to(real) for key, x in box.items() if x[0].numel()} for end in range(2))
        members = Members(bounds.drop.shape[1])
        pool = None if bounds.pool is None else members.spread(bounds.pool[:, 0])
        return cls(
            layout=layout,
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
        part = "theta" if key[1] in self.layout.in_theta else "W"
        return self.members.common(x) if key[0] in ("move", "own") or part in self.shared else x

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
        d = self.layout.each_mover(self.d, lambda x, own: own.flatten(1) + parts.get(("move", x.name), 0))
        return torch.cat([d, self.d[:, d.shape[1] :] + parts[OWN]], 1) if OWN in parts else d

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
                steps = parts["step", x.name]
                # Fixed phases must stay exact. A response that mixes its elements has none, and costs more.
                real = torch.float64 if x.response.has_phases else steps.dtype
                own = cast(x.response.moved(cast(own, real), steps.to(real), x.elements), torch.float64)
            return turned(own, angles.pop(x.name).to(own.real)) if x.name in angles else own

        theta = layout.each_surface(self.theta, changed)
        turns: dict[str, Tensor] = {}
        for name, angle in angles.items():
            sharing = layout.on_array(layout.apertures[name])
            turns |= dict(zip((x.name for x in sharing), phasor(angle).chunk(len(sharing), 1), strict=True))
        return theta, d, turns
