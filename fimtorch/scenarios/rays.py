"""The conversion of rays in a site's frame to a `PathChannel`, differentiably.

Ray tracers give exp(+j·2π·position·direction) at both ends of a path, each direction pointing away
from its array. The model conjugates both departure ends, so those directions are negated.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.errors import InputError
from fimtorch.model.axes import SPACING
from fimtorch.model.channel import Channel, PathChannel
from fimtorch.model.steering import angles_of, frame, steering
from fimtorch.model.tensors import phasor
from fimtorch.scenarios.physics import with_ranges
from fimtorch.scenarios.scenario import Values, as_values


@dataclass(frozen=True)
class Rays:
    """Paths along the last axis, padded with gain 0. Directions are unit vectors."""

    gain: Complex[Tensor, "..."]
    departure: Float[Tensor, "... 3"]
    arrival: Float[Tensor, "... 3"]
    delay: Float[Tensor, "..."] | None = None  # seconds
    departure_range: Float[Tensor, "..."] | None = None  # wavelengths, if the waves are spherical
    arrival_range: Float[Tensor, "..."] | None = None
    frequency: Float[Tensor, "..."] | None = None  # over the carrier's, if the beams squint

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Rays":
        return Rays(*(x if x is None else function(x) for x in vars(self).values()))  # type: ignore[arg-type]

    @property
    def ratio(self) -> Tensor | float:
        """The frequency over the carrier's, in a shape that multiplies the directions."""
        return 1.0 if self.frequency is None else self.frequency[..., None]

    def at_line(
        self, end: str, axis: Tensor, antennas: int, centred: bool
    ) -> Complex[Tensor, "... antennas"]:
        """Return each antenna's share of each ray, at a line along `axis` at the `departure` or `arrival`."""
        local = pad((getattr(self, end) * axis[..., None, :]).sum(-1, keepdim=True), (1, 1))
        line, ranges = (antennas, 1, SPACING), getattr(self, f"{end}_range")
        waves = steering(local, line, self.ratio, ranges)
        return (
            waves * from_centre(local * self.ratio, *line)[..., None] if centred and ranges is None else waves
        )

    def at_antennas(self, antennas: int, axis: Float[Tensor, "... 3"], centred: bool) -> "Rays":
        """Expand rays [..., K, P] that end at users to each antenna of a line along `axis` in turn."""
        if antennas == 1:
            return self
        gain = self.gain[..., None] * self.at_line("arrival", axis, antennas, centred)
        rays = self._map(lambda x: x.repeat_interleave(antennas, self.gain.ndim - 2))
        return replace(rays, gain=gain.mT.flatten(-3, -2))

    def part(self, *index: int | slice) -> "Rays":
        """Return some of the rays, by their indices after the drop's."""
        return self._map(lambda x: x[(slice(None), *index)])

    def varied(
        self, turns: Complex[Tensor, "..."], frequency: Float[Tensor, " members"] | None = None
    ) -> "Rays":
        """Expand each drop to a group, whose members' gains have the factors `turns`."""
        rays = self._map(lambda x: x.repeat_interleave(len(turns) // len(self.gain), 0))
        if frequency is not None:
            frequency = frequency.view(-1, *[1] * (rays.gain.ndim - 1)).expand(rays.gain.shape)
        return replace(rays, gain=rays.gain * turns, frequency=frequency)

    def with_physics(self, channel: Channel, **ranges: Tensor | None) -> Channel:
        """Give a channel of plane waves these rays' frequency, and the ranges that are not None."""
        if self.frequency is not None:
            channel = channel.replace(frequency=self.frequency.flatten(1)[:, 0])
        given = {name: x for name, x in ranges.items() if x is not None}
        return with_ranges(channel, given) if given else channel


def array_axes(name: str, axis: Values, cells: int) -> Float[Tensor, "L 3"]:
    """Convert a setting to one unit vector per base station."""
    axes = as_values(name, axis, [[3], [cells, 3]], -1e8, 1e8).expand(cells, 3)
    if not axes.norm(dim=1).all():
        raise InputError(f"{name}: found {axis}, expected a direction that is not zero")
    return axes / axes.norm(dim=1, keepdim=True)


def user_axes(name: str, axis: Values, cells: int, users: int) -> Float[Tensor, "L K 3"]:
    """Convert a setting to one unit vector per user."""
    axes = as_values(name, axis, [[3], [cells, users, 3]], -1e8, 1e8).expand(cells, users, 3)
    return array_axes(name, axes.flatten(0, 1), cells * users).view(cells, users, 3)


def from_centre(local: Float[Tensor, "*S 3"], ny: int, nz: int, spacing: float) -> Complex[Tensor, "*S"]:
    """Return the phase at a surface's first element, of a ray that ends at its centre."""
    return phasor(-math.pi * spacing * (local[..., 1] * (ny - 1) + local[..., 2] * (nz - 1)))


def leaving(
    rays: Rays, turned: Float[Tensor, "3 3"], ny: int, nz: int, spacing: float, centred: bool
) -> tuple[Complex[Tensor, "..."], Float[Tensor, "..."], Float[Tensor, "..."]]:
    """Return the model's gains, azimuths and elevations of rays that leave a surface with this `frame`."""
    local = rays.departure @ turned.T
    return rays.gain * (from_centre(local * rays.ratio, ny, nz, spacing) if centred else 1), *angles_of(
        -local
    )


@dataclass(frozen=True)
class Arrays:
    """The surface and the base stations' arrays, as they stand in the site."""

    frame: Float[Tensor, "3 3"]  # of the surface
    axes: Float[Tensor, "L 3"]
    ny: int
    nz: int
    antennas: int
    d_max: float
    centred: bool  # whether rays end at each array's centre, or at its first element
    spacing: float  # of the surface's elements

    def channel(self, incoming: Rays, outgoing: Rays, direct: Rays) -> Channel:
        """Build the channel of rays to the surface [B, L, Q], from it [B, L, K, P], and past it.

        Those past it are [B, L, L, K, D].
        """
        in_sine = (incoming.departure * self.axes[:, None]).sum(-1)
        arriving = incoming.arrival @ self.frame.T
        in_gain = incoming.gain
        in_azimuth, in_elevation = angles_of(arriving)
        out_gain, out_azimuth, out_elevation = leaving(
            outgoing, self.frame, self.ny, self.nz, self.spacing, self.centred
        )
        if self.centred:
            at_station = from_centre(
                pad(in_sine[..., None], (1, 1)) * incoming.ratio, self.antennas, 1, SPACING
            )
            at_surface = from_centre(arriving * incoming.ratio, self.ny, self.nz, self.spacing)
            in_gain = in_gain * at_surface * at_station
        antennas = direct.at_line("departure", self.axes[:, None, None], self.antennas, self.centred)
        channel = PathChannel(
            direct=(direct.gain[..., None, :] @ antennas)[..., 0, :],
            in_gain=in_gain,
            in_azimuth=in_azimuth,
            in_elevation=in_elevation,
            bs_angle=_arcsine(-in_sine),
            out_gain=out_gain,
            out_azimuth=out_azimuth,
            out_elevation=out_elevation,
            ny=self.ny,
            nz=self.nz,
            d_max=self.d_max,
            spacing=self.spacing,
        )
        return incoming.with_physics(
            channel,
            bs_range=incoming.departure_range,
            in_range=incoming.arrival_range,
            out_range=outgoing.departure_range,
        )


def _arcsine(sine: Float[Tensor, "*S"]) -> Float[Tensor, "*S"]:
    """Return the arcsine, with a finite gradient at ±1, which is along the array's own axis."""
    inside = sine.abs() < 1
    return torch.where(inside, (sine * inside).asin(), sine.sign() * (math.pi / 2))


@dataclass(frozen=True)
class Placed:
    """An aperture of a scene, as it stands in the site."""

    frame: Float[Tensor, "3 3"]
    centre: Float[Tensor, " 3"]  # where rays end, from its first element: in its own frame and in wavelengths

    @classmethod
    def of(cls, turned: Tensor, keys: Mapping[str, Any], centred: bool) -> "Placed":
        spans = [0, keys.get("ny", 1) - 1, keys.get("nz", 1) - 1]
        return cls(turned, turned.new_tensor(spans) * (centred * keys.get("spacing", SPACING) / 2))


def frame_along(axis: Float[Tensor, " 3"]) -> Float[Tensor, "3 3"]:
    """Return the frame whose y axis is this unit vector, and whose normal is horizontal."""
    azimuth, elevation = angles_of(axis)
    return frame(azimuth - math.pi / 2, torch.zeros_like(elevation), elevation)


def scene_link(rays: Rays, source: Placed, sink: Placed) -> dict[str, Tensor]:
    """Convert rays [B, P] in the site's frame to the arrays of a scene's link."""
    departure, arrival = rays.departure @ source.frame.T, rays.arrival @ sink.frame.T
    link = {"gain": rays.gain, "departure": departure, "arrival": arrival}
    for end, aperture in (("departure", source), ("arrival", sink)):
        if (ranges := getattr(rays, f"{end}_range")) is not None:
            link[f"{end}_range"] = ranges
        else:
            link["gain"] = link["gain"] * phasor(-math.tau * (link[end] * rays.ratio) @ aperture.centre)
    return link


def pose(offset: Float[Tensor, "B 3"], source: Placed, sink: Placed) -> dict[str, Tensor]:
    """Return a link's `offset` and `rotation`, from the vector between the centres, in wavelengths."""
    rotation = sink.frame @ source.frame.T
    return {"offset": offset @ source.frame.T, "rotation": rotation.expand(len(offset), 3, 3)}
