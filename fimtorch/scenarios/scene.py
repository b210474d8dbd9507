"""Random drops of a scene whose apertures are placed in metres."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from jaxtyping import Complex, Int
from torch import Tensor

from fimtorch.errors import InputError, check_choice, check_keys, naming
from fimtorch.model import draws
from fimtorch.model.elements import amplitude_of
from fimtorch.model.hardware import SPEED_OF_LIGHT
from fimtorch.model.problem import Problem
from fimtorch.model.roles import Role, Roles
from fimtorch.model.scene.aperture import Aperture
from fimtorch.model.scene.scene import Scene
from fimtorch.model.tensors import phasor
from fimtorch.scenarios.geometric import Geometric
from fimtorch.scenarios.layout import path_gain
from fimtorch.scenarios.placement import Spot, place
from fimtorch.scenarios.rays import scene_link
from fimtorch.scenarios.scenario import as_values
from fimtorch.scenarios.variation import joined

Ends = tuple[str, str]

# The links that exist unless they are blocked, by the kinds of their ends, as `Geometric` names them.
USUAL_LINKS = {
    ("station", "surface"): "in_gain",
    ("surface", "user"): "out_gain",
    ("station", "user"): "direct",
}
LINK_KEYS = ("paths", "rician_db", "blockage", "spread_deg", "exponent", "loss_db", "diffraction")


@dataclass(frozen=True, kw_only=True, repr=False)
class SceneScenario(Geometric):
    """`Geometric` as a `Scene`, with any apertures changed, added or removed.

    Its other fields give the stations b0, b1, ..., the surface s, and the users u0, u1, ...

    Examples:
        >>> changes = {"s": {"response": "star"}, "station": {"moves": "normal"}}
        >>> len(fimtorch.SceneScenario(apertures=changes).draw(4))
        4

    Args:
        apertures: Keys by an aperture's name, or by a kind for all of that kind. None removes them.
        links: Keys by FROM__TO, where each is a name or a kind. None blocks the link.
        uplink: Whether the users send, each within `power_dbm`, to stations with linear receivers.
    """

    apertures: Mapping[str, Any] | None = None
    links: Mapping[str, Any] | None = None
    uplink: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("scenario.uplink", self.uplink, (True, False))
        for name in ("apertures", "links"):
            if not isinstance(getattr(self, name) or {}, Mapping):
                raise InputError(f"scenario.{name}: found {getattr(self, name)!r}, expected keys by name")
        self.draw(1)

    def draw(self, drops: int, seed: int = 0, *, first: int = 0) -> Scene:
        """Drops `first` to `first + drops − 1`. A link's draws depend on the drop and its names alone."""
        keys = self._keys(drops, seed, first)
        spots = place(self, self.apertures or {}, keys)
        links = {ends: self._link(ends, spots, own, keys) for ends, own in self._stated_links(spots).items()}
        spots, links = self._reversed(spots, links) if self.uplink else (spots, links)

        stations, users = ([x for x in spots.values() if x.kind == kind] for kind in ("station", "user"))
        power, noise = (_levels(some, key) for some, key in ((stations, "power"), (users, "noise")))
        for x in (x for x in spots.values() if x.share):
            x.keys["power"] = x.share * power.sum().item()
        if (shared := sum(x.share for x in spots.values())) >= 1:
            raise InputError(f"scenario.apertures: power_share adds up to {shared:g}, expected less than 1")
        weights = [torch.as_tensor(x.weight, dtype=torch.float64).expand(drops) for x in users]
        return Scene.of(
            {name: x.keys for name, x in spots.items()},
            links,
            power=(1 - shared) * power,
            noise=noise[None],
            weights=self.groups.spread(torch.stack(weights, 1)[:, None]) if users else 1,
            keys=self.groups.spread(keys),
            groups=self.groups,
        )

    def _stated_links(self, spots: Mapping[str, Spot]) -> dict[Ends, Mapping[str, Any]]:
        """The keys of each link that exists. A later entry of `links` adds to an earlier one."""
        pairs = list(itertools.permutations(spots, 2))
        found: dict[Ends, Any] = {x: {} for x in pairs if (spots[x[0]].kind, spots[x[1]].kind) in USUAL_LINKS}
        for name, x in spots.items():
            if self.hidden_targets and Roles.of("role", x.keys.get("role"), 1, 1).having(Role.TARGET):
                found = {
                    ends: own
                    for ends, own in found.items()
                    if ends[1] != name or spots[ends[0]].kind != "station"
                }
        for name, given in (self.links or {}).items():
            with naming(f"scenario.links.{name}"):
                source, _, sink = str(name).partition("__")
                named = [
                    x
                    for x in pairs
                    if source in (x[0], spots[x[0]].kind) and sink in (x[1], spots[x[1]].kind)
                ]
                if not named:
                    raise InputError(
                        f"names no link; expected FROM__TO, of the kinds or of {', '.join(spots)}"
                    )
                if not (given is None or isinstance(given, Mapping)):
                    raise InputError(f"found {given!r}, expected keys with values, or null")
                check_keys("", given or {}, LINK_KEYS)
                found |= {x: None if given is None else (found.get(x) or {}) | dict(given) for x in named}
        return {ends: own for ends, own in found.items() if own is not None}

    def _link(
        self, ends: Ends, spots: Mapping[str, Spot], own: Mapping[str, Any], drops: Int[Tensor, " B"]
    ) -> dict[str, Tensor]:
        source, sink = (spots[name] for name in ends)
        offset, keys = sink.position - source.position, draws.subkeys(drops, "__".join(ends))
        link = USUAL_LINKS.get((source.kind, sink.kind), "in_gain")
        with naming(f"scenario.links.{'__'.join(ends)}"):
            loss = 10 ** (-as_values("loss_db", own.get("loss_db", 0), [[]], -100, 300) / 20)
            if own.get("diffraction"):
                check_keys("beside diffraction, ", own, ("diffraction", "loss_db"))
                return {"matrix": self.groups.spread(loss * self._diffraction(source, sink))}
            side = link.removesuffix("_gain")
            changes = {
                f"{side}_{key}" if key in ("paths", "exponent") else key: x
                for key, x in own.items()
                if key not in ("loss_db", "diffraction")
            }
            model = (
                Geometric(**{f.name: getattr(self, f.name) for f in fields(Geometric)} | changes)
                if changes
                else self
            )

        rays, v = (
            model._rays(keys, link, offset, lambda name, *shape: draws.complex_normal(keys, name, *shape)),
            model._values(),
        )
        gain = rays.gain * loss * path_gain(offset, v["gain_at_1m_db"], v[f"{side}_exponent"]).sqrt()[:, None]
        for x, way in ((source, rays.departure), (sink, rays.arrival)):
            if x.kind == "surface":  # a surface that transmits has its pattern on both sides
                cosine, two_sided = (
                    way @ x.placed.frame[0],
                    Aperture.of("x", _response_of(x)).response.two_sided,
                )
                gain = gain * amplitude_of(
                    self.element_amplitude, cosine.abs() if two_sided and x is source else cosine
                )
        rays = replace(rays, gain=gain)

        turns = []
        if self.moments > 1:
            heading = draws.circle(drops, f"heading of {ends[1]}", 1) * (sink.kind == "user")
            cosine = rays.arrival[..., 0] * heading.real + rays.arrival[..., 1] * heading.imag
            turns.append(self._motion.turns(cosine, self.carrier_ghz))
        if self.subcarriers > 1:
            late = -draws.uniform(keys, "delay", gain.shape[1]).log() * self.delay_spread_ns * 1e-9
            late = late * self._is_scattered(link, gain.shape[1])
            turns.append(self._band.turns(offset.norm(dim=1, keepdim=True) / SPEED_OF_LIGHT + late))
        rays = rays.varied(joined(len(keys), *turns)) if turns else rays
        return scene_link(rays, source.placed, sink.placed)

    def _diffraction(self, source: Spot, sink: Spot) -> Complex[Tensor, "B sink source"]:
        """The Rayleigh-Sommerfeld formula, as An et al. (2023) use it between the layers of a metasurface."""
        grids = [
            Aperture.of("x", {key: x.keys.get(key) for key in ("kind", "ny", "nz", "spacing")})
            for x in (source, sink)
        ]
        first, second = (
            x.position[:, None] / self._values()["wavelength"]
            + (grid.rest() - x.placed.centre) @ x.placed.frame
            for x, grid in zip((source, sink), grids, strict=True)
        )
        ways = second[:, :, None] - first[:, None]
        if not (distance := ways.norm(dim=3)).all():
            raise InputError("diffraction: two elements are at the same place")
        area = grids[0].spacing ** 2 * (ways @ source.placed.frame[0]).abs() / distance**2
        return area * (1 / (math.tau * distance) + 1j) * phasor(-math.tau * distance)

    def _reversed(
        self, spots: dict[str, Spot], links: dict[Ends, dict[str, Tensor]]
    ) -> tuple[dict[str, Spot], dict[Ends, dict[str, Tensor]]]:
        """Each user becomes a station, with a receiver of its own that is a copy of its station's array."""
        new, names = {}, {name: [] if x.kind == "station" else [name] for name, x in spots.items()}
        for name, x in spots.items():
            if x.kind == "station" and "moves" in x.keys:
                raise InputError(
                    f"scenario.uplink: {name} cannot move, since each user has a copy of its array"
                )
            if x.kind == "surface":
                if Aperture.of("x", _response_of(x)).response.two_sided:
                    raise InputError(
                        f"scenario.uplink: {name} has two sides, which only tell paths apart as they leave"
                    )
                new[name] = x
            elif x.kind == "user":
                served = Aperture.of(name, x.keys).served_by
                check_choice(
                    f"scenario.uplink: the station of {name}",
                    ", ".join(served),
                    [b for b, y in spots.items() if y.kind == "station"],
                )
                station, own = (
                    spots[served[0]],
                    {key: x.keys[key] for key in ("noise", "role") if key in x.keys},
                )
                grid = {key: y for key, y in x.keys.items() if key not in (*own, "served_by")}
                new[name] = replace(x, keys=grid | {"kind": "station", "power": station.keys["power"]})
                keys = station.keys | own | {"kind": "user", "served_by": [name], "power": None}
                new[receiver := f"{served[0]}_{name}"] = replace(station, keys=keys, weight=x.weight)
                names[served[0]].append(receiver)
        swapped = {"gain": "gain", "departure": "arrival", "arrival": "departure"}
        return new, {
            (sink, copy): {part: link[swapped[part]] if part in swapped else x.mT for part, x in link.items()}
            for (source, sink), link in links.items()
            for copy in names[source]
        }

    def fading_blocks(self, problem: Problem, blocks: int, correlation: float, stream: str) -> Problem:
        raise InputError("fading.blocks: has no model for a scene; state the blocks as groups of your own")


def _levels(spots: list[Spot], key: str) -> Tensor:
    return torch.stack([as_values(key, x.keys[key], [[]], 0, 1e30) for x in spots] or [torch.ones(())])


def _response_of(surface: Spot) -> dict[str, Any]:
    """Its keys, with a power where it has only a share so far."""
    return surface.keys | ({"power": 0} if surface.share else {})
