"""The conversion of ray-traced paths in a site's frame to a `Problem`."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.errors import InputError, InputWarning, check_choice, check_integer, check_number, warn
from fimtorch.model import draws
from fimtorch.model.axes import LIMITS, MAX_RANGE, SPACING, SPACING_RANGE
from fimtorch.model.channel import Channel
from fimtorch.model.elements import PATTERNS, amplitude_of, aperture_gain, pattern_amplitude, pattern_of
from fimtorch.model.problem import Problem
from fimtorch.model.roles import Roles
from fimtorch.model.scene.scene import Scene
from fimtorch.model.steering import frame
from fimtorch.model.transmit import TransmitChannel
from fimtorch.scenarios.physics import Physics
from fimtorch.scenarios.placement import FACING
from fimtorch.scenarios.rays import (
    Arrays,
    Placed,
    Rays,
    array_axes,
    frame_along,
    leaving,
    scene_link,
    user_axes,
)
from fimtorch.scenarios.scenario import Values, as_values, watts
from fimtorch.scenarios.variation import Band


@dataclass(frozen=True, kw_only=True)
class Site:
    """The arrays and powers that turn traced paths into channels.

    Examples:
        >>> site = fimtorch.Site(ny=8, nz=8, antennas=4, power_dbm=30, noise_dbm=-94, facing_azimuth_deg=0)

    Args:
        ny, nz: Elements along the surface's own y and z axes.
        spacing: Between those elements, in wavelengths.
        antennas: Per base station, half a wavelength apart. None for the transmit form: each base
            station is then the surface that the other arguments describe, and nothing reflects.
        power_dbm: A number, or one per base station.
        noise_dbm: A number, or an L × K list.
        facing_azimuth_deg, facing_elevation_deg: The direction of the surface's normal. A list has one
            for each of several surfaces, and the problem is then a `Scene`.
        roll_deg: Its rotation about that normal. At 0 its own y axis is horizontal.
        array_axis: The direction of a base station's array, or one per base station.
        d_max: Wavelengths.
        reference: The point of each array to which the paths were traced: `first` element or `centre`.
        keep_behind: Keep paths that meet the surface from behind.
        element_pattern: `cosine` weights the paths, which were traced to an isotropic element.
        weights: A number, or an L × K list.
        role: K or L × K names or codes of `Role`. Default: a table's column `role`, or all users.
        phase_has_carrier: If false, a table's delays add the carrier's phase to its phases.
        carrier_ghz: Needed for that, for `near_field` and for `squint`.
        user_antennas: Per user, half a wavelength apart. A table then needs their angles of arrival.
        user_axis: The direction of a user's array, or L × K of them.
        subcarriers, bandwidth_mhz, pooled_power: As in a `Scenario`. The paths then need delays.
        drops: How many drops a table stands for, if some have no path and so no row.
        coupling, efficiency, structural: Of the surface's elements. Coupling sets their pattern.
        near_field: Make the waves spherical. A path's range at both ends is its length, c·delay, which is
            exact in line of sight and after flat specular reflections. It needs the reference `centre`.
        squint: Steer each subcarrier at its own frequency.
    """

    ny: int
    nz: int
    antennas: int | None
    power_dbm: Values
    noise_dbm: Values
    facing_azimuth_deg: Values
    facing_elevation_deg: Values = 0.0
    roll_deg: Values = 0.0
    array_axis: Values = (0, 1, 0)
    d_max: float = 1.0
    reference: str = "first"
    keep_behind: bool = False
    weights: Values = 1.0
    phase_has_carrier: bool = True
    carrier_ghz: float | None = None
    drops: int | None = None
    role: Values = None
    user_antennas: int = 1
    user_axis: Values = (0, 1, 0)
    subcarriers: int = 1
    bandwidth_mhz: float = 1
    pooled_power: bool = False
    element_pattern: str | None = None
    spacing: float = SPACING
    coupling: str | None = None
    efficiency: float = 1
    structural: bool = True
    near_field: bool = False
    squint: bool = False

    def __post_init__(self) -> None:
        check_integer("site.ny", self.ny, 1, LIMITS["N"])
        check_integer("site.nz", self.nz, 1, LIMITS["N"] // self.ny)
        if self.antennas is not None:
            check_integer("site.antennas", self.antennas, 1, LIMITS["M"])
        elif list(self.array_axis) != [0, 1, 0]:
            raise InputError(
                "site.array_axis: has no effect in transmit form; the facing angles turn the array"
            )
        for name, limit in (("facing_azimuth_deg", 720), ("facing_elevation_deg", 90), ("roll_deg", 720)):
            for angle in np.ravel(x).tolist() if np.ndim(x := getattr(self, name)) else [x]:
                check_number(f"site.{name}", angle, -limit, limit)
        if self.surfaces and self.antennas is None:
            raise InputError("site.facing_azimuth_deg: found a list, but the transmit form has one facing")
        check_number("site.d_max", self.d_max, 0, MAX_RANGE)
        check_number("site.spacing", self.spacing, *SPACING_RANGE)
        check_choice("site.reference", self.reference, ("first", "centre"))
        check_choice("site.element_pattern", self.element_pattern, PATTERNS)
        if self.keep_behind and self.element_pattern == "cosine":
            raise InputError("site.keep_behind: has no effect under the pattern cosine, which is 0 behind")
        check_choice("site.keep_behind", self.keep_behind, (True, False))
        check_choice("site.phase_has_carrier", self.phase_has_carrier, (True, False))
        if self.carrier_ghz is not None:
            check_number("site.carrier_ghz", self.carrier_ghz, 1e-3, 1e4)
        elif not self.phase_has_carrier:
            raise InputError("site.carrier_ghz: not set; site.phase_has_carrier=false needs the carrier")
        if self.drops is not None:
            check_integer("site.drops", self.drops, 1, LIMITS["B"])
        check_integer("site.user_antennas", self.user_antennas, 1, LIMITS["R"])
        self._physics.check_pattern(pattern_of(self, Site))
        for name in ("pooled_power", "squint"):
            if getattr(self.band, name) and self.subcarriers == 1:
                raise InputError(f"site.{name}: has no effect on one subcarrier")
        if self.coupling and self.element_pattern == "cosine":
            raise InputError(
                "site.element_pattern: has no effect under site.coupling, which sets the pattern"
            )
        if self.near_field and self.reference != "centre":
            raise InputError(
                "site.near_field: needs site.reference=centre, and paths that were traced to each array's"
                " centre"
            )

    @property
    def _physics(self) -> Physics:
        return Physics.of("site", self)

    @property
    def band(self) -> Band:
        return Band("site", self.subcarriers, self.bandwidth_mhz, self.pooled_power, self.squint)

    @property
    def surfaces(self) -> list[Self]:
        """A site for each surface if the facing angles are lists, and else none."""
        angles = [np.asarray(getattr(self, name), object) for name in FACING]
        if len({x.shape for x in angles} - {()}) > 1 or any(x.ndim > 1 or not x.size for x in angles):
            raise InputError(f"site.{', '.join(FACING)}: expected numbers, or lists of one length")
        rows = zip(*np.broadcast_arrays(*angles), strict=True) if any(x.ndim for x in angles) else ()
        return [replace(self, **dict(zip(FACING, row, strict=True))) for row in rows]

    def _at_antennas(self, rays: Rays) -> Rays:
        axes = user_axes("site.user_axis", self.user_axis, *rays.gain.shape[-3:-1])
        return rays.at_antennas(self.user_antennas, axes, self.reference == "centre")

    def _lengths(self, rays: Rays) -> Float[Tensor, "..."] | None:
        """Return each path's length in wavelengths, or None if it is unknown. Padding is endless."""
        if rays.delay is None or self.carrier_ghz is None:
            return None
        return torch.where(rays.gain != 0, rays.delay * (1e9 * self.carrier_ghz), math.inf)

    def _spherical(self, rays: Rays) -> Rays:
        if (lengths := self._lengths(rays)) is None:
            raise InputError("site.near_field: needs site.carrier_ghz, and the paths' delays")
        if lengths.min() <= 0:
            raise InputError(
                "site.near_field: found a path with no delay; delays must count from the sender, and not"
                " from the first path"
            )
        return replace(rays, departure_range=lengths, arrival_range=lengths)

    def _check_distances(self, name: str, outgoing: Rays, incoming: Rays | None = None) -> None:
        """Warn where plane waves, or one range for each end of a path, do not hold at the elements."""
        grid = (self.ny, self.nz, self.spacing)
        ends = (("a user", self.user_antennas, outgoing), ("a station", self.antennas or 1, incoming))
        for other, antennas, rays in ends:
            lengths = None if rays is None else self._lengths(rays)
            if lengths is not None and (least := lengths.min().item()) >= 1:  # else they are no lengths
                self._physics.check_both_large(f"{name} and {other}", grid, (antennas, 1, SPACING), least)
                if rays is outgoing:
                    self._physics.check_far_field(name, grid, least)

    def _frequencies(self, drops: int) -> Float[Tensor, " members"] | None:
        return self.band.frequencies(drops * self.subcarriers, self.carrier_ghz)

    def _as_waves(self, *links: Rays) -> list[Rays]:
        """Give the rays any ranges, and expand each drop to its subcarriers."""
        links = tuple(map(self._spherical, links)) if self.near_field else links
        if not self.band.groups:
            return list(links)
        check_integer("drops × site.subcarriers", len(links[0].gain) * self.subcarriers, 1, LIMITS["B"])
        self.band.check(self.carrier_ghz, self.ny, self.nz, self.antennas or 1, self.d_max, self.spacing)
        frequency = self._frequencies(len(links[0].gain))
        return [x.varied(self.band.turns(x.delay), frequency) for x in links if x.delay is not None]

    def frame(self) -> Float[Tensor, "3 3"]:
        """Return the surface's normal and its y and z axes, as rows."""
        angles = torch.tensor(
            [self.facing_azimuth_deg, self.facing_elevation_deg, self.roll_deg], dtype=torch.float64
        )
        return frame(*angles.deg2rad())

    def problem(self, incoming: Rays, outgoing: Rays, direct: Rays, seed: int = 0) -> Problem:
        """Build a problem from paths to the surface, from it and past it.

        Their shapes are [B, L, Q], [B, L, K, P] and [B, L, L, K, D].
        """
        assert self.antennas is not None
        turned = self.frame()
        axes = array_axes("site.array_axis", self.array_axis, incoming.gain.shape[1])
        incoming, outgoing = self._in_front((incoming, incoming.arrival), (outgoing, outgoing.departure))
        arrays = Arrays(
            turned,
            axes,
            self.ny,
            self.nz,
            self.antennas,
            self.d_max,
            self.reference == "centre",
            self.spacing,
        )
        self._check_distances("the surface", outgoing, incoming)
        incoming, *at_users = self._as_waves(incoming, outgoing, direct)
        return self._problem(arrays.channel(incoming, *map(self._at_antennas, at_users)), seed)

    def transmit_problem(self, direct: Rays, seed: int = 0) -> Problem:
        """Build a problem from paths [B, L, L, K, P] that leave the morphing base stations."""
        (direct,) = self._in_front((direct, direct.departure))
        self._check_distances("a station", direct)
        direct = self._at_antennas(*self._as_waves(direct))
        centred = self.reference == "centre"
        gain, azimuth, elevation = leaving(direct, self.frame(), self.ny, self.nz, self.spacing, centred)
        channel = TransmitChannel(
            tx_gain=gain,
            tx_azimuth=azimuth,
            tx_elevation=elevation,
            ny=self.ny,
            nz=self.nz,
            d_max=self.d_max,
            spacing=self.spacing,
        )
        return self._problem(direct.with_physics(channel, tx_range=direct.departure_range), seed)

    def scene(self, incoming: Sequence[Rays], outgoing: Sequence[Rays], direct: Rays, seed: int = 0) -> Scene:
        """Build a scene as `problem` does, with paths for each surface.

        Apertures are b0, s0, u0 and so on.
        """
        drops, cells, _, count = direct.gain.shape[:4]
        centred = self.reference == "centre"
        axes = array_axes("site.array_axis", self.array_axis, cells)
        at_users = user_axes("site.user_axis", self.user_axis, cells, count).flatten(0, 1)
        grid = {"ny": self.ny, "nz": self.nz, "spacing": self.spacing, "moves": "normal", "d_max": self.d_max}
        grid |= self._physics.keys
        apertures: dict[str, tuple[Tensor, dict[str, object]]] = {
            **{
                f"b{b}": (frame_along(x), {"kind": "station", "ny": self.antennas})
                for b, x in enumerate(axes)
            },
            **{f"s{s}": (x.frame(), {"kind": "surface", **grid}) for s, x in enumerate(self.surfaces)},
            **{
                f"u{u}": (
                    frame_along(x),
                    {"kind": "user", "ny": self.user_antennas, "served_by": [f"b{u // count}"]},
                )
                for u, x in enumerate(at_users)
            },
        }
        (direct,) = self._as_waves(direct)
        stations, users = range(cells), range(cells * count)
        rays = {(f"b{b}", f"u{u}"): direct.part(b, *divmod(u, count)) for b in stations for u in users}
        for s, (site, inward, outward) in enumerate(zip(self.surfaces, incoming, outgoing, strict=True)):
            inward, outward = site._in_front((inward, inward.arrival), (outward, outward.departure))
            self._check_distances(f"the surface s{s}", outward, inward)
            inward, outward = self._as_waves(inward, outward)
            rays |= {(f"b{b}", f"s{s}"): inward.part(b) for b in stations}
            rays |= {(f"s{s}", f"u{u}"): outward.part(*divmod(u, count)) for u in users}
            if not (inward.gain.any() and outward.gain.any()):
                warn(f"the surface s{s} does nothing: there is no path to it, or none from it")

        placed = {name: Placed.of(turned, keys, centred) for name, (turned, keys) in apertures.items()}
        options = self._options(drops, cells, count, seed)
        options |= {name: options[name].expand(cells, count).reshape(1, -1) for name in ("noise", "weights")}
        options["role"] = options["role"].tensor().flatten()
        options["frequency"] = self._frequencies(drops)
        links = {ends: scene_link(x, placed[ends[0]], placed[ends[1]]) for ends, x in rays.items()}
        return Scene.of({name: keys for name, (_, keys) in apertures.items()}, links, **options)

    def _problem(self, channel: Channel, seed: int) -> Problem:
        drops, cells, users = (channel.sizes[axis] for axis in "BLK")
        options = self._options(drops // self.subcarriers, cells, users // self.user_antennas, seed)
        problem = Problem(self._physics.coupled(channel), user_antennas=self.user_antennas, **options)
        problem.check()
        warn_if_unlit(channel)
        return problem

    def _options(self, drops: int, cells: int, users: int, seed: int) -> dict[str, Any]:
        return {
            "power": watts(as_values("site.power_dbm", self.power_dbm, [[], [cells]], -200, 200)),
            "noise": watts(as_values("site.noise_dbm", self.noise_dbm, [[], [cells, users]], -250, 200)),
            "weights": as_values("site.weights", self.weights, [[], [cells, users]], 0, 1e30),
            "keys": self.band.groups.spread(draws.drop_keys(drops, seed)),
            "groups": self.band.groups,
            "role": Roles.of("site.role", self.role, cells, users),
        }

    def _in_front(self, *ends: tuple[Rays, Tensor]) -> list[Rays]:
        """Weight each set of rays by the elements' pattern, and drop those that point behind the surface."""
        normal = self.frame()[0]
        kept = [replace(x, gain=x.gain * ((end @ normal >= -1e-9) | self.keep_behind)) for x, end in ends]
        before, after = (
            sum(int(x.gain.count_nonzero()) for x in rays) for rays in ([x for x, _ in ends], kept)
        )
        if after < before:
            message = f"dropped {before - after} of {before} surface paths: they lie behind it;"
            message += " site.keep_behind=true keeps them"
            warnings.warn(message, InputWarning, stacklevel=4)
        if self.coupling:
            return kept
        area = aperture_gain(pattern_of(self, Site), self.spacing)
        weights = (area * amplitude_of(self.element_amplitude, end @ normal) for _, end in ends)
        return [replace(x, gain=x.gain * weight) for x, weight in zip(kept, weights, strict=True)]

    def element_amplitude(self, cosine: Float[Tensor, "*S"]) -> Float[Tensor, "*S"]:
        """Return an element's amplitude gain by the cosine of a path's angle from the normal. Override it."""
        return pattern_amplitude(self.element_pattern, cosine)


def warn_if_unlit(channel: Channel) -> None:
    """Warn of a surface that has no path in, or none out, in every drop or in most."""
    lit = {name: (x != 0).flatten(1).any(1) for name, x in channel.arrays().items() if x.ndim > 1}
    sides = {
        "from a base station to the surface (bs_surface)": lit.get("in_gain", lit.get("G")),
        "from the surface to a user (surface_user)": lit.get("out_gain", lit.get("hr")),
    }
    served = lit["direct"] | lit.get("out_gain", lit.get("hr", lit["direct"]))  # the others are in outage
    for link, has_path in sides.items():
        if has_path is None:
            continue
        if not has_path.any():
            warn(f"the surface does nothing: there is no path {link}")
        elif 2 * (dark := int((served & ~has_path).sum())) > served.sum():
            warn(f"the surface does nothing in {dark} of {len(served)} drops: there is no path {link}")
