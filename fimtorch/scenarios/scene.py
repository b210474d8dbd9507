"""Random drops of a scene whose apertures are placed in metres."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Inexact, Int
from torch import Tensor

from fimtorch.errors import InputError, check_choice, naming, overridden, warn
from fimtorch.model import draws
from fimtorch.model.apertures.aperture import SHARED_ANTENNAS, Aperture
from fimtorch.model.axes import MAX_DROP_ENTRIES
from fimtorch.model.capacity import check_memory
from fimtorch.model.elements import amplitude_of
from fimtorch.model.hardware import SPEED_OF_LIGHT
from fimtorch.model.problem import Problem
from fimtorch.model.routes.link import ENDS, RANGES, SIDES, pairwise_matrix
from fimtorch.model.scene.passivity import between_surfaces, warn_of_link_gains
from fimtorch.model.scene.scene import Scene
from fimtorch.scenarios.entries import EntryKeys, GivenEntries
from fimtorch.scenarios.estimation import DirectPower
from fimtorch.scenarios.geometric import Geometric
from fimtorch.scenarios.idle import idle_fields_allowed
from fimtorch.scenarios.placement import Spot, place
from fimtorch.scenarios.rays import pose, scene_link
from fimtorch.scenarios.scenario import first_difference
from fimtorch.scenarios.variation import joined
from fimtorch.scenarios.wiring import PATH_KEYS, USUAL_LINKS, Ends, wire

Link = dict[str, Tensor]

PATH_ENTRIES = 4  # complex numbers that a path's gain and directions take
DRAWING_COPIES = 5  # of a link, which exist while it is drawn
IN_PLANE = 1e-9  # wavelengths from an aperture's plane, which rounding errors explain
_SWAPPED = {a: b for pair in (ENDS, RANGES, SIDES) for a, b in (pair, pair[::-1])}


class Refading(NamedTuple):
    """New fading for drops that keep their positions and angles."""

    keys: Int[Tensor, " B"]  # of the new draws
    correlation: float  # the share of the fading's power that stays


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
        links: Keys by FROM__TO, where each is a name or a kind. None blocks the link. A name beats a kind.
        uplink: Whether the users send, each within `power_dbm`, to stations with linear receivers.
    """

    apertures: GivenEntries | None = None
    links: GivenEntries | None = None
    uplink: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("scenario.uplink", self.uplink, (True, False))
        for name in ("apertures", "links"):
            if not isinstance(getattr(self, name) or {}, Mapping):
                raise InputError(f"scenario.{name}: found {getattr(self, name)!r}, expected keys by name")
        self.draw(1)

    def draw(self, drops: int, seed: int = 0, *, first: int = 0) -> Scene:
        """Draw drops `first` to `first + drops − 1`.

        A link's draws depend on the drop and its names alone.
        """
        return self._scene(self._keys(drops, seed, first))

    def _scene(self, keys: Int[Tensor, " B"], refading: Refading | None = None) -> Scene:
        """Draw the drops that have these keys."""
        drops = len(keys)
        self._check_size(drops)
        spots = place(self, self.apertures, keys, self.uplink)
        stated = wire(self, self.links, spots)
        _warn_of_idle_frames(spots, stated)
        self._warn_of_near_users(spots, stated)
        links = {ends: self._link(ends, spots, own, keys, refading) for ends, own in stated.items()}
        apertures: dict[str, EntryKeys] = {name: x.aperture.keys_with_classes for name, x in spots.items()}
        if self.uplink:
            spots, apertures, links = _reversed(spots, links)

        power, noise = _levels(spots, "station", "power"), _levels(spots, "user", "noise")
        shares = {name: x.share for name, x in spots.items() if x.share is not None}
        if (shared := sum(shares.values())) >= 1:
            raise InputError(f"scenario.apertures: power_share adds up to {shared:g}, expected less than 1")
        budgets = {name: {"power": share * power.sum().item()} for name, share in shares.items()}
        scene = Scene.of(
            {name: {**x, **budgets.get(name, {})} for name, x in apertures.items()},
            links,
            power=(1 - shared) * power,
            noise=noise[None],
            weights=self.groups.spread(_levels(spots, "user", "weight").expand(drops, -1)[:, None]),
            keys=self.groups.spread(keys),
            groups=self.groups,
            frequency=self._frequencies(len(keys)),
        )
        # These links are in physical units, so those at stations and users must be passive too.
        checked = between_surfaces(scene.channel)
        warn_of_link_gains(scene.channel, (ends for ends in links if ends not in checked))
        return scene

    def _frequencies(self, drops: int) -> Float[Tensor, " members"] | None:
        return self._band.frequencies(self.groups.size * drops, self.carrier_ghz)

    def _check_distances(self, v: dict[str, Tensor]) -> None:
        """Leave the check to `draw`, which knows the apertures."""

    def _warn_of_near_users(self, spots: Mapping[str, Spot], links: Mapping[Ends, EntryKeys]) -> None:
        for (source, sink), own in links.items():
            if spots[sink].kind == "user" and not own.get("diffraction"):
                centre = spots[sink].centre
                self._physics.check_far_field(
                    source, spots[source].aperture.grid, self._nearest(spots[source].centre, centre)
                )

    @cached_property
    def _link_entries(self) -> dict[Ends, int]:
        """The number of complex numbers that each link takes in one drop."""
        spots = place(self, self.apertures, self._keys(1, 0, 0), self.uplink)
        entries = {}
        for ends, own in wire(self, self.links, spots).items():
            source, sink = (spots[name] for name in ends)
            paths = own.get(
                "paths", getattr(self, f"{_usual_link(source, sink).removesuffix('_gain')}_paths")
            )
            matrix = source.aperture.elements * sink.aperture.elements
            entries[ends] = matrix if own.get("diffraction") else PATH_ENTRIES * (int(paths) + 1)
        return entries

    def _check_size(self, drops: int) -> None:
        """Refuse links that do not fit in memory, before any is drawn."""
        if not (entries := self._link_entries):
            return
        ends = max(entries, key=entries.__getitem__)
        total = sum(entries.values())
        name = f"scenario.links.{'__'.join(ends)}"
        advice = "take fewer elements or paths"
        if total > (limit := MAX_DROP_ENTRIES // 2):  # a solver holds each matrix twice
            raise InputError(
                f"{name}: with the other links it has {total:,} entries in one drop; the limit is {limit:,};"
                f" {advice}"
            )
        needed = drops * (self.groups.size * total + DRAWING_COPIES * entries[ends])
        check_memory(
            f"{name}: with the other links, {drops:,} drops of it", needed, f"{advice}, or fewer drops"
        )

    @idle_fields_allowed()
    def _link(
        self,
        ends: Ends,
        spots: Mapping[str, Spot],
        own: EntryKeys,
        drops: Int[Tensor, " B"],
        refading: Refading | None,
    ) -> Link:
        source, sink = (spots[name] for name in ends)
        offset = sink.position - source.position
        keys = draws.subkeys(drops, "__".join(ends))
        link = _usual_link(source, sink)
        with naming(f"scenario.links.{'__'.join(ends)}"):
            if own.get("diffraction"):
                return self._diffraction(source, sink, _loss(own))
            model = self._model_of(link, own)

        def fading(name: str, *shape: int) -> Tensor:
            drawn = draws.complex_normal(keys, name, *shape)
            if refading is None:
                return drawn
            new = draws.complex_normal(draws.subkeys(refading.keys, "__".join(ends)), name, *shape)
            return math.sqrt(refading.correlation) * drawn + math.sqrt(1 - refading.correlation) * new

        rays = model._rays(keys, link, offset, fading)
        gain = rays.gain * _loss(own) * model._path_gain(link, offset).sqrt()[:, None]
        for x, way in ((source, rays.departure), (sink, rays.arrival)):
            if x.kind == "surface" and not x.aperture.coupling:
                clear = gain.any(1)
                gain = gain * self._pattern(x, way)
                _warn_of_facing(ends, x, clear & ~gain.any(1))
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
        rays = rays.varied(joined(len(keys), *turns), self._frequencies(len(keys))) if turns else rays
        if not (self.near_field and min(source.aperture.elements, sink.aperture.elements) > 1):
            return scene_link(rays, source.placed, sink.placed)
        scattered = scene_link(rays.part(slice(1, None)), source.placed, sink.placed)
        return scattered | {"sight": rays.gain[:, 0]} | self._pose(source, sink)

    def _model_of(self, link: str, own: EntryKeys) -> Geometric:
        """Return the scenario whose usual link of this name has a link's own keys."""
        side = link.removesuffix("_gain")
        changes = {
            f"{side}_{key}" if key in ("paths", "exponent") else key: x
            for key, x in own.items()
            if key in PATH_KEYS
        }
        usual = {f.name: getattr(self, f.name) for f in fields(Geometric)}
        return Geometric(**usual | changes) if changes else self

    def _pose(self, source: Spot, sink: Spot) -> Link:
        offset = self.groups.spread(sink.position - source.position) / self._wavelength
        return pose(offset, source.placed, sink.placed)

    def _pattern(self, surface: Spot, ways: Float[Tensor, "B P 3"]) -> Inexact[Tensor, "B P"]:
        """Return an element's amplitude gain along each path.

        A surface that transmits has it on both sides.
        """
        cosine = ways @ surface.placed.frame[0]
        cosine = cosine.abs() if surface.aperture.response.two_sided else cosine
        return self._aperture_gain(surface.aperture.spacing) * amplitude_of(self.element_amplitude, cosine)

    def _diffraction(self, source: Spot, sink: Spot, loss: Tensor) -> Link:
        """Return a link of diffraction. It follows moving elements only under `near_field`."""
        ends = (source.aperture, sink.aperture)
        if any(x.coupling for x in ends):
            raise InputError("diffraction: has no model with coupling, which sets the elements' pattern")
        link = self._pose(source, sink)
        link["diffraction"] = loss.to(torch.complex128).expand(len(link["offset"]))
        first, second = (x.aperture.rest() - x.placed.centre for x in (source, sink))
        second = second @ link["rotation"] + link["offset"][:, None]
        in_plane = second[..., 0].abs() < IN_PLANE
        if in_plane.any() and (second[in_plane][:, None] - first).norm(dim=2).min() < IN_PLANE:
            raise InputError("diffraction: two elements are at the same place")
        _warn_of_facing((ends[0].name, ends[1].name), source, in_plane.all(1))
        if self.near_field and not self.uplink and link["offset"].any(1).all():
            return link
        frequency = self._frequencies(len(source.position))
        link = {
            "matrix": pairwise_matrix(*ends, link, 1.0 if frequency is None else frequency[:, None, None])
        }
        for x, other, side in zip((source, sink), (sink, source), SIDES, strict=True):
            if x.aperture.response.two_sided:
                behind = (other.position - x.position) @ x.placed.frame[0] < 0
                link[side] = self.groups.spread(torch.where(behind, -1.0, 1.0))
        return link

    def _first_altered_array(self, problem: Problem, names: list[str]) -> str | None:
        if not overridden(self, SceneScenario, "draw"):
            return None
        drawn = self._scene(problem.keys[:: problem.groups.size].cpu()).channel.arrays()
        return first_difference(problem.channel.arrays(), drawn, list(drawn))

    def _faded(self, problem: Problem, keys: Int[Tensor, " B"], correlation: float) -> dict[str, Tensor]:
        with idle_fields_allowed():
            channel = self._scene(problem.keys.cpu(), Refading(keys.cpu(), correlation)).channel
        return {name: x.to(problem.device) for name, x in channel.arrays().items()}

    @idle_fields_allowed()
    def _direct_power_of(self, problem: Problem) -> DirectPower:
        keys = problem.keys.cpu()
        spots = place(self, self.apertures, keys, self.uplink)
        stated = wire(self, self.links, spots)
        powers = {}
        for ends, own in stated.items():
            source, sink = (spots[name] for name in ends)
            if _usual_link(source, sink) == "direct" and not own.get("diffraction"):
                model = self._model_of("direct", own)
                is_clear = model._is_clear(draws.subkeys(keys, "__".join(ends)), "direct")
                mean = _loss(own) ** 2 * model._path_gain("direct", sink.position - source.position)
                powers[ends] = (mean[:, None] * is_clear)[..., None].to(problem.device)
        if self.uplink:
            receivers = _receivers(spots)
            powers = {(u, receivers[b][0]): x for (b, u), x in powers.items() if receivers[b]}
        named = {"__".join((*ends, "matrix")): x for ends, x in powers.items()}
        uncertain = problem.channel.uncertain_arrays()
        return {name: x for name, x in named.items() if name in uncertain}


def _loss(own: EntryKeys) -> Float[Tensor, ""]:
    """Return the amplitude factor of a link's `loss_db`."""
    return 10 ** (-torch.as_tensor(own.get("loss_db", 0), dtype=torch.float64) / 20)


def _usual_link(source: Spot, sink: Spot) -> str:
    """Return the name of the link of `Geometric` whose settings apply between these two apertures."""
    return USUAL_LINKS.get((source.kind, sink.kind), "in_gain")


def _levels(spots: Mapping[str, Spot], kind: str, key: str) -> Float[Tensor, "*B apertures"]:
    return torch.stack([x.levels[key] for x in spots.values() if x.kind == kind] or [torch.ones(())], -1)


def _warn_of_facing(ends: Ends, turned: Spot, dark: Bool[Tensor, " B"]) -> None:
    if 2 * dark.sum() > len(dark):
        name = turned.aperture.name
        drops = "every drop" if dark.all() else "most drops"
        warn(
            f"scenario.links.{'__'.join(ends)}: is all zeros in {drops},"
            f" since {name} does not face {ends[ends[0] == name]}; turn it with facing_azimuth_deg,"
            " or block the link with null"
        )


def _warn_of_idle_frames(spots: Mapping[str, Spot], links: Mapping[Ends, EntryKeys]) -> None:
    """Warn of keys that turn an aperture into itself. Diffraction also depends on its source's normal."""
    radiating = {source for (source, _), own in links.items() if own.get("diffraction")}
    for name, x in spots.items():
        for key in x.idle_turns if name not in radiating else ():
            grid = f"{x.aperture.ny} × {x.aperture.nz}"
            warn(
                f"scenario.apertures.{name}: {key}: has no effect, since it moves none of its {grid} elements"
            )


def _transposed(link: Link) -> Link:
    if "matrix" in link:
        return {_SWAPPED.get(part, part): x.mT if part == "matrix" else x for part, x in link.items()}
    turned = {_SWAPPED.get(part, part): x for part, x in link.items()}
    if "offset" in link:
        back = link["rotation"].mT
        turned |= {"offset": -(link["offset"][:, None] @ back)[:, 0], "rotation": back}
    return turned


def _receivers(spots: Mapping[str, Spot]) -> dict[str, list[str]]:
    """Return the names of each station's receivers in an uplink, one for each user that it serves."""
    users = [x.aperture for x in spots.values() if x.kind == "user"]
    return {
        name: [f"{name}_{user.name}" for user in users if name in user.served_by]
        for name, x in spots.items()
        if x.kind == "station"
    }


def _reversed(
    spots: Mapping[str, Spot], links: Mapping[Ends, Link]
) -> tuple[dict[str, Spot], dict[str, EntryKeys], dict[Ends, Link]]:
    """Turn a downlink into the uplink, and return its spots, its apertures' keys and its links.

    Each user becomes a station. Each station becomes a receiver for each of its users, all on one array.
    """
    receivers = _receivers(spots)
    new: dict[str, Spot] = {}
    keys: dict[str, EntryKeys] = {}
    for name, x in spots.items():
        own = x.aperture.keys_with_classes
        if x.kind == "surface":
            new[name] = x
            keys[name] = own
        elif x.kind == "user":
            station = ", ".join(map(str, x.aperture.served_by))
            check_choice(f"scenario.uplink: aperture {name}: served_by", station, list(receivers))
            heard = {key: own.get(key) for key in ("role", "weight")}
            keys[name] = own | dict.fromkeys((*heard, "served_by")) | {"kind": "station"}
            new[name] = replace(x, aperture=Aperture.of(name, keys[name]))
            receiver, first = f"{station}_{name}", receivers[station][0]
            array = spots[station].aperture.keys_with_classes
            heard |= {"kind": "user", "served_by": [name]}
            keys[receiver] = array | heard if receiver == first else heard | {SHARED_ANTENNAS: first}
            new[receiver] = replace(
                spots[station], aperture=Aperture.of(receiver, array | heard), levels=x.levels
            )
    for name in (name for name, own in receivers.items() if not own):
        warn(f"scenario.apertures.{name}: serves no user, so it is no part of the uplink")
    arriving = {name: receivers.get(name, [name])[:1] for name in spots}
    turned = {(sink, end): _transposed(x) for (source, sink), x in links.items() for end in arriving[source]}
    return new, keys, turned
