"""Drops whose angles, phases and losses follow from where things stand."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from fimtorch.errors import check_integer
from fimtorch.model import draws
from fimtorch.model.axes import LIMITS
from fimtorch.model.channel import Channel
from fimtorch.model.elements import amplitude_of
from fimtorch.model.problem import Problem
from fimtorch.model.routes.link import ENDS
from fimtorch.model.steering import angles_of, direction, frame
from fimtorch.model.tensors import phasor
from fimtorch.scenarios.rays import Arrays, Rays, array_axes, user_axes
from fimtorch.scenarios.scenario import Rules, Scenario, Values

LINKS = ("in_gain", "out_gain", "direct")  # the order of a setting that has one value per kind of link

METRES_PER_NANOSECOND = 0.299792458

Fading = Callable[..., Complex[Tensor, "B ..."]]  # CN(0, 1), given a link's name and a shape


@dataclass(frozen=True, kw_only=True, repr=False)
class Geometric(Scenario):
    """Rician links: a line of sight, and scattered paths that cluster about it.

    conf/scenario/geometric.yaml describes each field. Path 0 of a link is its line of sight, and
    `in_paths`, `out_paths` and `direct_paths` count the scattered ones. `draw` is also
    differentiable in the surface's orientation. A gradient by a position holds the carrier's phase fixed,
    and so follows the trend of the losses, angles and patterns.

    Examples:
        >>> len(fimtorch.Geometric(rician_db=10).draw(4, seed=1))
        4
    """

    stations: Values = ((100, -100, 25), (100, 100, 25))
    surface: Values = (0, 0, 6)
    user_centres: Values = ((14, -7, 1.5), (14, 7, 1.5))
    user_radius: Values = 6
    ny: int = 8
    nz: int = 8
    out_paths: int = 4
    in_paths: int = 4
    carrier_ghz: float = 3.5
    noise_dbm: Values = -94
    gain_at_1m_db: Values = None
    weights: Values = "equal"
    direct_paths: int = 8
    facing_azimuth_deg: Values = 0
    facing_elevation_deg: Values = 0
    roll_deg: Values = 0
    array_axis: Values = (0, 1, 0)
    user_axis: Values = (0, 1, 0)
    rician_db: Values = (10, 3, -10)
    blockage: Values = (0, 0, 0.2)
    spread_deg: Values = 20
    element_pattern: str | None = "cosine"

    def __post_init__(self) -> None:
        for name in ("in_paths", "out_paths", "direct_paths"):
            check_integer(f"scenario.{name}", getattr(self, name), 1, LIMITS["P"] - 1)
        super().__post_init__()
        self._arrays()

    @property
    def sizes(self) -> dict[str, int]:
        return super().sizes | {"P": self.out_paths + 1, "Q": self.in_paths + 1}

    def _rules(self) -> Rules:
        per_link: list[list[int]] = [[], [len(LINKS)]]
        rules = super()._rules()
        rules |= {
            "facing_azimuth_deg": ([[]], -720, 720),
            "facing_elevation_deg": ([[]], -90, 90),
            "roll_deg": ([[]], -720, 720),
            "rician_db": (per_link, -math.inf, math.inf),
            "blockage": (per_link, 0, 1),
            "spread_deg": (per_link, 0, 180),
        }
        if self.gain_at_1m_db is None:
            del rules["gain_at_1m_db"]
        return rules

    def _values(self) -> dict[str, Tensor]:
        values = super()._values()
        wavelength = METRES_PER_NANOSECOND / values["carrier_ghz"]
        return {"wavelength": wavelength, "gain_at_1m_db": 20 * (wavelength / (4 * math.pi)).log10()} | values

    def _idle_fields(self, values: dict[str, Tensor]) -> dict[str, str]:
        idle = super()._idle_fields(values)
        idle.pop("carrier_ghz", None)  # it sets the phase of a line of sight
        if type(self) is not Geometric:  # a scene's apertures and links have keys of their own
            idle.pop("element_pattern", None)
            return idle
        if self.user_antennas == 1:
            idle["user_axis"] = "on users with one antenna"
        if self.antennas == 1:
            idle["array_axis"] = "on stations with one antenna"
        blocked = values["blockage"].expand(len(LINKS)) == 1
        unscattered = blocked | (values["rician_db"] == math.inf)
        if unscattered.all():
            idle["spread_deg"] = "without scattered paths"
        for link, is_blocked, is_unscattered in zip(LINKS, blocked, unscattered, strict=True):
            side = link.removesuffix("_gain")
            if is_blocked:
                idle[f"{side}_exponent"] = "on a link that is always blocked"
            if is_unscattered:
                idle[f"{side}_paths"] = "without scattered paths"
        return idle

    def _of_link(self, setting: str, link: str) -> Float[Tensor, ""]:
        return self._values()[setting].expand(len(LINKS))[LINKS.index(link)]

    def _arrays(self) -> Arrays:
        v = self._values()
        turned = frame(*(v[f"{x}_deg"].deg2rad() for x in ("facing_azimuth", "facing_elevation", "roll")))
        axes = array_axes("scenario.array_axis", self.array_axis, len(v["stations"]))
        return Arrays(
            turned, axes, self.ny, self.nz, self.antennas, self.d_max, centred=True, spacing=self.spacing
        )

    def _is_clear(self, keys: Int[Tensor, " B"], link: str, *shape: int) -> Bool[Tensor, "B ... 1"]:
        return draws.uniform(keys, f"{link} blockage", *shape, 1) >= self._of_link("blockage", link)

    def _rays(
        self, keys: Int[Tensor, " B"], link: str, offset: Float[Tensor, "B ... 3"], fading: Fading
    ) -> Rays:
        """Draw a link's rays, of unit mean power unless blocked, before the elements' pattern."""
        links = offset.shape[1:-1]
        paths = getattr(self, f"{link.removesuffix('_gain')}_paths")
        spread = self._of_link("spread_deg", link).deg2rad()

        def cluster(end: str, sight: Tensor) -> Tensor:
            turns = (draws.normal(keys, f"{link} {end} {x}", *links, paths) for x in ("across", "up"))
            about_sight = direction(*(torch.nn.functional.pad(spread * x, (1, 0)) for x in turns))
            return about_sight @ frame(*angles_of(sight), torch.zeros_like(spread))

        log_factor = self._of_link("rician_db", link) * (math.log(10) / 10)
        # The carrier's phase turns once per wavelength, and adds nothing to the mean over a few of those.
        # In a gradient by a position, it would drown the trend.
        cycles = (offset.norm(dim=-1, keepdim=True) / self._values()["wavelength"]).detach()
        sight = log_factor.sigmoid().sqrt() * phasor(-math.tau * cycles)
        scattered = ((-log_factor).sigmoid() / paths).sqrt() * fading(link, *links, paths)
        gain = torch.cat([sight, scattered], -1) * self._is_clear(keys, link, *links)
        rays = Rays(gain, cluster("departure", offset), cluster("arrival", -offset))
        if not self.near_field:
            return rays
        departure, arrival = (self._ranges(keys, link, end, offset, gain.shape[1:]) for end in ENDS)
        return replace(rays, departure_range=departure, arrival_range=arrival)

    def _spherical(self, channel: Channel, keys: Int[Tensor, " B"]) -> Channel:
        return channel  # its rays had their ranges

    def _channel(
        self, keys: Int[Tensor, " B"], fading: Fading | None = None, varied: bool = False
    ) -> Channel:
        fading = fading or (lambda link, *shape: draws.complex_normal(keys, link, *shape))
        arrays = self._arrays()
        offsets = self._offsets(keys)
        gains = self.mean_gains(keys)
        offsets["in_gain"] = offsets["in_gain"].expand(len(keys), -1, -1)
        rays = {link: self._rays(keys, link, offsets[link], fading) for link in LINKS}
        ways = {"in_gain": rays["in_gain"].arrival, "out_gain": rays["out_gain"].departure}
        patterns = {
            n: self._aperture_gain(self.spacing) * amplitude_of(self.element_amplitude, x @ arrays.frame[0])
            for n, x in ways.items()
            if not self.coupling
        }
        rays = {n: replace(x, gain=x.gain * gains[n].sqrt() * patterns.get(n, 1)) for n, x in rays.items()}
        if varied:
            frequency = self._band.frequencies(self.groups.size * len(keys), self.carrier_ghz)
            rays = {
                n: x.varied(self._turns(keys, n, x.gain.shape[1:], x.arrival), frequency)
                for n, x in rays.items()
            }
        axes = user_axes("scenario.user_axis", self.user_axis, len(self.stations), self.users)
        ends = (rays[link].at_antennas(self.user_antennas, axes, centred=True) for link in LINKS[1:])
        return arrays.channel(rays["in_gain"], *ends)

    def _at_antennas(self, keys: Int[Tensor, " B"]) -> Channel:
        return self._channel(keys)

    def _varied(self, channel: Channel, keys: Int[Tensor, " B"]) -> Channel:
        return self._channel(keys, varied=True)

    def _is_scattered(self, link: str, paths: int) -> Tensor:
        return torch.arange(paths) > 0

    def _faded(self, problem: Problem, keys: Int[Tensor, " B"], correlation: float) -> dict[str, Tensor]:
        """Return each link's gains under new fading. The line of sight, the angles and the blockage stay."""

        def fading(link: str, *shape: int) -> Tensor:
            own, new = (draws.complex_normal(x.cpu(), link, *shape) for x in (problem.keys, keys))
            return math.sqrt(correlation) * own + math.sqrt(1 - correlation) * new

        channel = self._channel(problem.keys.cpu(), fading)
        return {link: getattr(channel, link).to(problem.device) for link in LINKS}

    def _direct_power(self, keys: Int[Tensor, " B"]) -> Float[Tensor, "B L L K 1"]:
        power = super()._direct_power(keys)
        return power * self._is_clear(keys.cpu(), "direct", *power.shape[1:-1])
