"""The settings by which a scenario or a site adds mutual coupling, spherical waves and beam squint."""

import math
from dataclasses import dataclass

from torch import Tensor

from fimtorch.errors import InputError, check_choice, naming, warn
from fimtorch.model.axes import SPACING
from fimtorch.model.channel import Channel
from fimtorch.model.elements import Pattern
from fimtorch.model.physics.coupling import Coupling
from fimtorch.model.physics.spherical import rayleigh_distance
from fimtorch.model.steering import direction, grid_positions, plane_waves

# With their defaults, at which all three effects are off.
PHYSICS_FIELDS: dict[str, object] = {
    "coupling": None,
    "efficiency": 1,
    "structural": True,
    "near_field": False,
    "squint": False,
}
Grid = tuple[int, int, float]  # ny, nz and the spacing in wavelengths


@dataclass(frozen=True)
class Physics:
    """Those settings, checked. `prefix` begins their names in messages."""

    prefix: str
    coupling: str | None
    efficiency: float
    structural: bool
    near_field: bool
    squint: bool

    @classmethod
    def of(cls, prefix: str, owner: object) -> "Physics":
        return cls(prefix, *(getattr(owner, name) for name in PHYSICS_FIELDS))

    def __post_init__(self) -> None:
        for name in ("near_field", "squint"):
            check_choice(f"{self.prefix}.{name}", getattr(self, name), (True, False))
        try:
            Coupling.of(self.coupling, self.efficiency, self.structural)
        except InputError as error:
            raise InputError(f"{self.prefix}.{error}") from None

    @property
    def keys(self) -> dict[str, object]:
        """The keys of a coupled aperture, or the arguments of its channel, that are not at their defaults."""
        given = {name: getattr(self, name) for name in ("coupling", "efficiency", "structural")}
        return {name: x for name, x in given.items() if x != PHYSICS_FIELDS[name]}

    def coupled(self, channel: Channel) -> Channel:
        """Return the channel with the coupling."""
        with naming(self.prefix):
            return channel.replace(**self.keys) if self.coupling else channel

    def check_pattern(self, pattern: Pattern) -> None:
        if self.coupling and callable(pattern):
            raise InputError(
                f"{self.prefix}.coupling: sets the elements' pattern, so it would ignore element_amplitude"
            )

    def check_far_field(self, name: str, grid: Grid, distance: float) -> None:
        """Warn of plane waves at an aperture, from a user that is so many wavelengths away."""
        if not self.near_field and distance < (limit := rayleigh_distance(*grid)):
            warn(
                f"{self.prefix}.near_field: is false, but users are {distance:.3g} wavelengths from {name},"
                f" within its Rayleigh distance of {limit:.3g}; plane waves misstate their channels"
            )

    def check_both_large(self, names: str, first: Grid, second: Grid, distance: float) -> None:
        """Warn of two apertures so large and near that no single range describes the wave between them."""
        spans = math.prod(math.sqrt(rayleigh_distance(*grid) / 2) for grid in (first, second))
        if self.near_field and math.tau * spans / (4 * distance) > math.pi / 8:
            warn(
                f"{self.prefix}.near_field: {names} are both large at their distance of {distance:.3g}"
                " wavelengths, so their line of sight needs each pair of elements; scenario=scene has that"
            )


def with_ranges(channel: Channel, ranges: dict[str, Tensor]) -> Channel:
    """Give a channel of plane waves these ranges, such as `in_range`, in wavelengths.

    Each path keeps its gain and its phase at the centre of the aperture.
    """
    arrays = channel.arrays()
    surface = (channel.settings["ny"], channel.settings["nz"], channel.element_spacing)
    changes = {}
    for name, x in ranges.items():
        side = name.removesuffix("_range")
        if side == "bs":
            gain, grid = "in_gain", (channel.sizes["M"], 1, SPACING)
            ways = -direction(arrays["bs_angle"], 0 * arrays["bs_angle"])
        else:
            gain, grid = f"{side}_gain", surface
            ways = direction(arrays[f"{side}_azimuth"], arrays[f"{side}_elevation"]) * (
                1 if side == "in" else -1
            )
        if "frequency" in arrays:
            ways = ways * arrays["frequency"].view(-1, *[1] * (ways.ndim - 1))
        at_centre = plane_waves(ways, grid_positions(*grid, ways.dtype, ways.device)[-1:] / 2)[..., 0]
        arrays[gain] = changes[gain] = arrays[gain] * at_centre.where(x.isfinite(), 1)
        changes[name] = x.expand(at_centre.shape)
    return channel.replace(**changes)
