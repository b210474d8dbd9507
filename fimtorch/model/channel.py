"""The channels of a reflecting surface between cells: as paths, or as matrices."""

import math
from typing import Any, Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.errors import InputError, check_keys, warn
from fimtorch.model.apertures.cells import Keys
from fimtorch.model.axes import (
    PHYSICS_AXES,
    SPACING,
)
from fimtorch.model.channel_base import COUPLING_COPIES, Channel, PathSum, check_ranges
from fimtorch.model.links import Links
from fimtorch.model.physics.coupling import KEYS as COUPLING_KEYS
from fimtorch.model.physics.coupling import Coupling, check_distance
from fimtorch.model.routes.cells import reflected_links
from fimtorch.model.routes.sweeps import Routes
from fimtorch.model.steering import direction, steering
from fimtorch.model.tensors import TensorLike, as_tensor

__all__ = ["Channel", "MatrixChannel", "PathChannel", "PathSum", "RayChannel"]


class RayChannel(PathSum):
    """A channel of paths with directions. It may add mutual coupling, spherical waves and beam squint."""

    has_spacing = True
    ny: int
    nz: int
    moving_ranges: tuple[str, ...]  # the names of the ranges at the elements that morph
    _is_only_a_start = False  # see `nearest_fast_form`

    def _store(self, arguments: dict[str, Any]) -> None:
        given = {
            name: as_tensor(name, x)
            for name in self.optional_arrays
            if (x := arguments.get(name)) is not None
        }
        keys = {key: arguments.get(key) for key in COUPLING_KEYS}
        coupling = Coupling.of(**keys)
        super()._store(arguments | given | (keys if coupling else dict.fromkeys(keys)))
        for name, x in given.items():
            expected = [self.sizes[axis] for axis in PHYSICS_AXES[name]]
            if list(x.shape) != expected or x.is_complex():
                raise InputError(f"{name}: found {x.dtype} {list(x.shape)}, expected real numbers {expected}")
        if coupling and self.sizes["N"] > 1:
            check_distance("spacing", self.element_spacing)
        if coupling and self.transmits and not coupling.structural:
            raise InputError("structural: has no effect at a station, whose antennas are matched")

    def check_values(self) -> None:
        super().check_values()
        for name in set(self.physics_arrays) - {"frequency"}:
            check_ranges(name, getattr(self, name))

    @property
    def physics_arrays(self) -> list[str]:
        return [name for name in self.optional_arrays if name in self._names]

    @property
    def _coupling_keys(self) -> Keys:
        if "coupling" not in self.settings:
            return ()
        keys = COUPLING_KEYS[:2] if self.transmits else COUPLING_KEYS
        return tuple((key, self.settings[key]) for key in keys if key in self.settings)

    @property
    def is_beyond_paths(self) -> bool:
        curved = self.d_max > 0 and not set(self.moving_ranges).isdisjoint(self._names)
        return not self._is_only_a_start and (curved or "coupling" in self.settings)

    @property
    def link_sizes(self) -> dict[str, int]:
        sizes = super().link_sizes
        if "coupling" not in self.settings or self._is_only_a_start:
            return sizes
        return sizes | {"Q": sizes["Q"] + COUPLING_COPIES * sizes["N"] // sizes["L"]}

    def nearest_fast_form(self) -> Self:
        new = self.replace()
        new._is_only_a_start = True
        return new

    def _waves(
        self, side: str, sign: int, d: Tensor | None = None
    ) -> tuple[Complex[Tensor, "B ... N"], Float[Tensor, "B ..."]]:
        """Return gain·s for the paths of one side, at the shape d or flat, and their radians per wavelength.

        A `sign` of −1 conjugates s.
        """
        if self.is_beyond_paths:
            raise InputError(f"{self.title}: is no sum of plane waves, so it has no links; call it instead")
        gain, azimuth, elevation = (getattr(self, f"{side}_{x}") for x in ("gain", "azimuth", "elevation"))
        ways = sign * direction(azimuth, elevation)
        if coupling := Coupling.of(**dict(self._coupling_keys)):  # type: ignore[arg-type]
            gain = gain * coupling.amplitude(ways)
        frequency = self._frequency_for(ways)
        grid = (self.ny, self.nz, self.element_spacing)
        moves = None if d is None else pad(d.view(len(d), *[1] * (ways.ndim - 3), -1, 1), (0, 2))
        waves = steering(ways, grid, frequency, self.arrays().get(f"{side}_range"), moves)
        return gain[..., None] * waves, math.tau * (frequency * ways)[..., 0]

    def _frequency_for(self, x: Tensor) -> Tensor | float:
        frequency = self.band_frequency
        return frequency.view(-1, *[1] * (x.ndim - 1)) if isinstance(frequency, Tensor) else frequency

    def _by_routes(self, theta: Tensor, d: Tensor | None) -> Complex[Tensor, "B L L K M"]:
        routes = self.routes() if d is None else self.routes().displaced(d)
        channel = routes.channel(theta.to(self.direct.dtype))[0]
        return channel.unflatten(2, (self.sizes["L"], -1)).transpose(1, 2).reshape(self.direct.shape)


class PathChannel(RayChannel):
    """Paths to and from a surface that can morph, equations (8) and (9).

        hr[l,k] = Σ_p out_gain·conj(s(out_azimuth, out_elevation, d))
        G[b]    = Σ_q in_gain·s(in_azimuth, in_elevation, d)·ula(bs_angle)^H

    Gains are amplitudes, and a gain of 0 pads. Angles are in radians. The surface has `ny` × `nz`
    elements, `spacing` wavelengths apart, that move by up to ±`d_max`; `movable` pins the others flat.

    docs/physics.md explains the further arguments: `coupling`, `efficiency` and `structural` for the surface,
    `in_range`, `out_range` and `bs_range` for spherical waves, and `frequency` for beam squint.

    Examples:
        >>> problem.channel(best.theta, best.d).shape  # drop, base station, cell, user, antenna
        torch.Size([8, 2, 2, 2, 4])
    """

    in_gain: Complex[Tensor, "B L Q"]
    in_azimuth: Float[Tensor, "B L Q"]
    in_elevation: Float[Tensor, "B L Q"]
    bs_angle: Float[Tensor, "B L Q"]
    out_gain: Complex[Tensor, "B L K P"]
    out_azimuth: Float[Tensor, "B L K P"]
    out_elevation: Float[Tensor, "B L K P"]
    ny: int
    nz: int
    moving_ranges = ("in_range", "out_range")
    optional_arrays = (*moving_ranges, "bs_range", "frequency")

    def __init__(
        self,
        *,
        direct: TensorLike,
        in_gain: TensorLike,
        in_azimuth: TensorLike,
        in_elevation: TensorLike,
        bs_angle: TensorLike,
        out_gain: TensorLike,
        out_azimuth: TensorLike,
        out_elevation: TensorLike,
        ny: int,
        nz: int,
        d_max: float,
        movable: TensorLike | None = None,
        spacing: float = SPACING,
        **physics: Any,
    ) -> None:
        check_keys("", physics, (*self.optional_arrays, *COUPLING_KEYS))
        inward = {
            "in_gain": in_gain,
            "in_azimuth": in_azimuth,
            "in_elevation": in_elevation,
            "bs_angle": bs_angle,
        }
        outward = {"out_gain": out_gain, "out_azimuth": out_azimuth, "out_elevation": out_elevation}
        super().__init__(
            direct=direct,
            **inward,
            **outward,
            movable=movable,
            ny=ny,
            nz=nz,
            d_max=d_max,
            spacing=spacing,
            **physics,
        )

    def links(self) -> Links:
        return self._links(None)

    def _at(self, d: Tensor | None) -> Links:
        if not self.is_beyond_paths:
            return super()._at(d)
        if "coupling" in self.settings:
            warn("matrices: G and hr are those of isolated elements; the channel itself has the coupling too")
        return self.nearest_fast_form()._links(d)

    def _links(self, d: Tensor | None) -> Links:
        outgoing, out_rate = self._waves("out", -1, d)
        incoming, in_rate = self._waves("in", 1, d)
        ways = -direction(self.bs_angle, torch.zeros_like(self.bs_angle))
        line = (self.sizes["M"], 1, SPACING)
        return Links(
            direct=self.direct.flatten(2, 3),
            outgoing=outgoing.flatten(1, 2),
            out_rate=out_rate.flatten(1, 2),
            incoming=incoming,
            in_rate=in_rate,
            array=steering(ways, line, self._frequency_for(ways), self.arrays().get("bs_range")),
        )

    def routes(self) -> Routes:
        layout = self.layout
        return Routes.of(layout, layout.surfaces, reflected_links(self.arrays()), self.band_frequency)

    def _reflect(self, coefficients: Tensor, d: Tensor | None) -> Complex[Tensor, "B L L K M"]:
        return (self._by_routes if self.is_beyond_paths else super()._reflect)(coefficients, d)


class MatrixChannel(PathSum):
    """A rigid surface's channels: `G` from base station to surface, `hr` from surface to user.

    Without `G` and `hr` there is no surface, and the only scheme is `none`.

    Examples:
        >>> G, hr = problem.channel.matrices(best.d)
        >>> rigid = fimtorch.MatrixChannel(direct=problem.channel.direct, G=G, hr=hr)
    """

    G: Complex[Tensor, "B L N M"]
    hr: Complex[Tensor, "B L K N"]
    has_grid = False

    def __init__(
        self, *, direct: TensorLike, G: TensorLike | None = None, hr: TensorLike | None = None
    ) -> None:
        if (G is None) != (hr is None):
            raise InputError(f"{'G' if G is None else 'hr'}: missing; give both G and hr, or neither")
        super().__init__(direct=direct, G=G, hr=hr)

    @property
    def has_surface(self) -> bool:
        return "G" in self._names

    def links(self) -> Links:
        B, L, _, K, M = self.direct.shape
        if self.has_surface:
            G, hr = self.G, self.hr
        else:
            G = self.direct.new_zeros(B, L, 1, M)
            hr = self.direct.new_zeros(B, L, K, 1)
        outgoing = hr.flatten(1, 2)[:, :, None]
        incoming = G.mT.contiguous()
        eye = torch.eye(M, dtype=G.dtype, device=G.device)
        return Links(
            direct=self.direct.flatten(2, 3),
            outgoing=outgoing,
            out_rate=torch.zeros_like(outgoing.real[..., 0]),
            incoming=incoming,
            in_rate=torch.zeros_like(incoming.real[..., 0]),
            array=eye.expand(*incoming.shape[:2], -1, -1),
        )
