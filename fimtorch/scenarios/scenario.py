"""Random drops of a multi-cell downlink."""

import inspect
import math
import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from fimtorch.errors import InputError, check_choice, check_integer, check_keys, check_number, overridden
from fimtorch.files import preset
from fimtorch.model import draws
from fimtorch.model.axes import LIMITS, MAX_RANGE, PER_USER, SPACING, SPACING_RANGE, check_drop_size, require
from fimtorch.model.channel import Channel, PathChannel
from fimtorch.model.elements import PATTERNS, amplitude_of, aperture_gain, pattern_amplitude, pattern_of
from fimtorch.model.groups import Groups
from fimtorch.model.hardware import SPEED_OF_LIGHT
from fimtorch.model.problem import Problem
from fimtorch.model.roles import Role, Roles
from fimtorch.model.steering import line_response
from fimtorch.scenarios.estimation import DirectPower, estimate
from fimtorch.scenarios.idle import idle_fields_allowed, warn_of_idle_fields
from fimtorch.scenarios.layout import REGIONS, path_gain, scatter_users
from fimtorch.scenarios.physics import PHYSICS_FIELDS, Physics, with_ranges
from fimtorch.scenarios.variation import Band, Motion, joined

# A number, nested lists of numbers, or a tensor, which may require gradients. Checked on entry.
Values = Any
Rules = dict[str, tuple[list[list[int]], float, float]]  # per setting: its shapes, least and most

_COUNTS = {"users": "K", "antennas": "M", "ny": "N", "nz": "N", "out_paths": "P", "in_paths": "Q"}
BAND_FIELDS = {"subcarriers": 1, "bandwidth_mhz": 1, "delay_spread_ns": 50, "pooled_power": False}
MOTION_FIELDS = {"moments": 1, "speed_mps": 1, "period_ms": 10, "predicted": False}
# With their defaults, at which a file or a class need not know them.
LATER_FIELDS: dict[str, object] = {
    "role": None,
    "element_pattern": None,
    "hidden_targets": None,
    "user_antennas": 1,
    "user_axis": [0, 1, 0],
    "spacing": SPACING,
    **BAND_FIELDS,
    **MOTION_FIELDS,
    **PHYSICS_FIELDS,
    "scatterer_m": None,
}
_WEIGHTINGS = ("inverse_loss", "equal")


def watts(dbm: Float[Tensor, "*S"]) -> Float[Tensor, "*S"]:
    """Convert dBm to watts."""
    return torch.pow(10, dbm / 10 - 3)


def as_values(
    name: str, value: Values, shapes: list[list[int]], low: float, high: float
) -> Float[Tensor, "..."]:
    """Validate a setting, and return it as a tensor of one of `shapes`, where −1 is any length."""
    wanted = " or ".join(f"shape {s}".replace("-1", "n") if s else "a number" for s in shapes)
    try:
        x = torch.as_tensor(
            np.array(value) if isinstance(value, np.ndarray) else value, dtype=torch.float64, device="cpu"
        )
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name}: found {value!r}, expected {wanted}") from None
    fits = (x.ndim == len(s) and all(n in (-1, m) for n, m in zip(s, x.shape, strict=True)) for s in shapes)
    if isinstance(value, bool) or not any(fits):
        raise InputError(f"{name}: found {value!r}, expected {wanted}")
    require(name, x, (x >= low) & (x <= high), f"{low:g} to {high:g}")
    return x


def _user_sines(keys: Int[Tensor, " B"], shape: Sequence[int]) -> Tensor:
    """Draw the sines of the angles at which paths meet a user's line of antennas."""
    return (math.pi * (draws.uniform(keys, "user angle", *shape) - 0.5)).sin()


def first_difference(
    found: Mapping[str, Tensor], drawn: Mapping[str, Tensor], names: list[str]
) -> str | None:
    """Return the first of these names whose array is missing from `found`, or is not as it was `drawn`."""
    for name in names:
        x = found[name].to(drawn[name]) if name in found else None
        if x is None or x.shape != drawn[name].shape or not x.allclose(drawn[name], atol=0):
            return name
    return None


def _serving(gain: Float[Tensor, "B L L K 1"]) -> Float[Tensor, "B L K"]:
    return gain[..., 0].diagonal(dim1=1, dim2=2).mT


@dataclass(frozen=True, kw_only=True, repr=False)
class Scenario:
    """A layout with Rayleigh path gains and uniform angles. The defaults are `paper`.

    conf/scenario/paper.yaml describes each field. Positions, powers, losses and weights may be
    tensors that require gradients; `draw` is differentiable in them.

    Examples:
        >>> len(fimtorch.Scenario(power_dbm=20).draw(100, seed=0))
        100
    """

    angle_power: ClassVar[float] = math.pi**2 / 12  # E|x|² of an angle uniform on [−π/2, π/2)

    stations: Values = ((0, 200, 30), (0, 400, 30))
    surface: Values = (0, 300, 30)
    user_centres: Values = ((0, 280, 30), (0, 320, 30))
    user_radius: Values = 10
    user_region: str = "disc"
    users: int = 2
    antennas: int = 4
    ny: int = 15
    nz: int = 2
    out_paths: int = 2
    in_paths: int = 2
    d_max: float = 1.0
    carrier_ghz: float = 29.9792458
    power_dbm: Values = 30
    noise_dbm: Values = -80
    gain_at_1m_db: Values = -30
    in_exponent: Values = 2.2
    out_exponent: Values = 2.2
    direct_exponent: Values = 3.67
    weights: Values = "inverse_loss"
    role: Values = None
    hidden_targets: bool | None = None
    element_pattern: str | None = None
    user_antennas: int = 1
    subcarriers: int = 1
    bandwidth_mhz: float = 1
    delay_spread_ns: float = 50
    pooled_power: bool = False
    moments: int = 1
    speed_mps: float = 1
    period_ms: float = 10
    predicted: bool = False
    spacing: float = SPACING
    coupling: str | None = None
    efficiency: float = 1
    structural: bool = True
    near_field: bool = False
    scatterer_m: Values = None
    squint: bool = False

    def __new__(cls, *_: object, **given: object) -> Self:
        if not any(p.kind is p.VAR_KEYWORD for p in inspect.signature(cls.__init__).parameters.values()):
            check_keys("scenario.", given, list(inspect.signature(cls.__init__).parameters)[1:])
        return super().__new__(cls)

    def __repr__(self) -> str:
        """Show the sizes, and only those fields that differ from their defaults."""
        shown = {f.name: getattr(self, f.name) for f in fields(self)}
        usual = {f.name: str(np.asarray(f.default).tolist()) for f in fields(self)}
        plain = {
            name: str(x.tolist() if isinstance(x, Tensor) else np.asarray(x).tolist())
            for name, x in shown.items()
        }
        changes = [f"{name}={x}" for name, x in plain.items() if x != usual.get(name)]
        return f"{type(self).__name__}({', '.join([*(f'{a}={n}' for a, n in self.sizes.items()), *changes])})"

    def __post_init__(self) -> None:
        check_choice("scenario.element_pattern", self.element_pattern, PATTERNS)
        for name, axis in self._counts().items():
            check_integer(f"scenario.{name}", getattr(self, name), 1, LIMITS[axis])
            object.__setattr__(self, name, int(getattr(self, name)))  # NumPy's integers can overflow
        check_integer("scenario.ny × scenario.nz", self.ny * self.nz, 1, LIMITS["N"])
        check_number("scenario.spacing", self.spacing, *SPACING_RANGE)
        check_choice("scenario.user_region", self.user_region, REGIONS)
        check_integer("the number of scenario.stations", len(self._values()["stations"]), 1, LIMITS["L"])
        check_drop_size(self.sizes)
        check_choice("scenario.hidden_targets", self.hidden_targets, (None, True, False))
        if self.hidden_targets and not self.roles.having(Role.TARGET):
            raise InputError("scenario.hidden_targets: has no effect, since scenario.role names no target")
        check_integer(
            "scenario.user_antennas", self.user_antennas, 1, min(LIMITS["R"], LIMITS["K"] // self.users)
        )
        self._is_target()
        check_number("scenario.delay_spread_ns", self.delay_spread_ns, 0)
        self._band.check_delays("scenario.delay_spread_ns", torch.tensor([self.delay_spread_ns * 1e-9]))
        v = self._values()
        self._band.check(
            v["carrier_ghz"].item(), self.ny, self.nz, self.antennas or 1, v["d_max"].item(), self.spacing
        )
        self._physics.check_pattern(pattern_of(self, Scenario))
        self._check_distances(v)
        warn_of_idle_fields(self, self._idle_fields(v))

    @property
    def _physics(self) -> Physics:
        return Physics.of("scenario", self)

    @property
    def _wavelength(self) -> Float[Tensor, ""]:
        """In metres."""
        return SPEED_OF_LIGHT / (1e9 * self._values()["carrier_ghz"])

    def _check_distances(self, v: dict[str, Tensor]) -> None:
        """Warn where plane waves, or one range for each end of a path, do not hold."""
        users, stations = (self._nearest(v["surface"], v[name]) for name in ("user_centres", "stations"))
        surface = (self.ny, self.nz, self.spacing)
        self._physics.check_far_field("the surface", surface, users)
        for name, antennas, distance in (
            ("a user", self.user_antennas, users),
            ("a station", self.antennas, stations),
        ):
            self._physics.check_both_large(
                f"the surface and {name}", surface, (antennas, 1, SPACING), distance
            )

    def _nearest(self, first: Tensor, second: Tensor) -> float:
        """Return the least distance in wavelengths between two sets of points, which counts from 1 m on."""
        metres = torch.cdist(first.view(-1, 3), second.view(-1, 3)).min().clamp_min(1)
        return (metres / self._wavelength).item()

    def _idle_fields(self, values: dict[str, Tensor]) -> dict[str, str]:
        """Return the fields that change no drop beside the others, each with the reason."""
        idle: dict[str, str] = {}
        if self.subcarriers == 1:
            idle |= dict.fromkeys(list(BAND_FIELDS)[1:], "on one subcarrier")
            idle["squint"] = "on one subcarrier"
        if self.moments == 1:
            idle |= dict.fromkeys(list(MOTION_FIELDS)[1:], "at one moment")
            idle["carrier_ghz"] = "at one moment: lengths are in wavelengths, and gain_at_1m_db sets the loss"
        if self.near_field or (self.squint and self.subcarriers > 1):
            idle.pop("carrier_ghz", None)
        if not self.near_field:
            idle["scatterer_m"] = "without scenario.near_field"
        if self.coupling:
            idle["element_pattern"] = "under scenario.coupling, which sets the pattern"
        if values["user_radius"] == 0:
            idle["user_region"] = "at a user_radius of 0"
        return idle

    @property
    def _band(self) -> Band:
        return Band("scenario", self.subcarriers, self.bandwidth_mhz, self.pooled_power, self.squint)

    @property
    def _motion(self) -> Motion:
        return Motion(self.moments, self.speed_mps, self.period_ms, self.predicted)

    @property
    def groups(self) -> Groups:
        """The group that each drop becomes: its subcarriers, its moments, or both."""
        band, moments = self._band.groups, self._motion.groups
        if band and moments:
            return replace(moments, size=band.size * moments.size, pooled=band.pooled, subcarriers=band.size)
        return band or moments

    @property
    def roles(self) -> Roles:
        return Roles.of("scenario.role", self.role, len(self.stations), self.users)

    def _is_target(self) -> Bool[Tensor, "L K 1"]:
        return self.roles.tensor()[..., None] == int(Role.TARGET)

    def _counts(self) -> dict[str, str]:
        """Return the integer settings, with the axes that limit them."""
        return _COUNTS

    @classmethod
    def named(cls, name: str, **changes: Any) -> Self:
        """Build the scenario of a file in conf/scenario, such as `paper_fitted`, with fields changed."""
        given = preset("scenario", name) | changes
        kind = pkgutil.resolve_name(given.pop("_target_", "fimtorch.Scenario"))
        return (cls if issubclass(cls, kind) else kind)(**given)

    @property
    def sizes(self) -> dict[str, int]:
        """The lengths of a drop's axes."""
        counts = {axis: getattr(self, name) for name, axis in _COUNTS.items()}
        return {"L": len(self.stations), **counts, "N": self.ny * self.nz}

    def _rules(self) -> Rules:
        cells = len(as_values("scenario.stations", self.stations, [[-1, 3]], -1e8, 1e8))
        rules: Rules = {
            "stations": ([[cells, 3]], -1e8, 1e8),
            "surface": ([[3]], -1e8, 1e8),
            "user_centres": ([[cells, 3]], -1e8, 1e8),
            "user_radius": ([[]], 0, 1e8),
            "d_max": ([[]], 0, MAX_RANGE),
            "carrier_ghz": ([[]], 1e-3, 1e4),
            "power_dbm": ([[], [cells]], -200, 200),
            "noise_dbm": ([[], [cells, self.users]], -250, 200),
            "gain_at_1m_db": ([[]], -300, 100),
            **{f"{link}_exponent": ([[]], 0, 100) for link in ("in", "out", "direct")},
        }
        if isinstance(self.weights, str):
            check_choice("scenario.weights", self.weights, _WEIGHTINGS)
        else:
            rules["weights"] = ([[cells, self.users]], 0, 1e30)
        if self.scatterer_m is not None:
            rules["scatterer_m"] = ([[], [2]], 1e-6, 1e8)
        return rules

    def _values(self) -> dict[str, Tensor]:
        rules = self._rules().items()
        return {name: as_values(f"scenario.{name}", getattr(self, name), *rule) for name, rule in rules}

    def user_positions(self, keys: Int[Tensor, " B"]) -> Float[Tensor, "B L K 3"]:
        """Return the users' positions in metres, in the drops with these `Problem.keys`."""
        v = self._values()
        return scatter_users(keys.cpu(), v["user_centres"], v["user_radius"], self.users, self.user_region)

    def _offsets(self, keys: Int[Tensor, " B"]) -> dict[str, Float[Tensor, "... 3"]]:
        """Return the vector from each link's sender to its receiver, in metres."""
        v = self._values()
        users = self.user_positions(keys)
        return {
            "direct": users[:, None] - v["stations"][:, None, None],
            "in_gain": v["surface"] - v["stations"],
            "out_gain": users - v["surface"],
        }

    def _path_gain(self, link: str, offset: Float[Tensor, "*S 3"]) -> Float[Tensor, "*S"]:
        v = self._values()
        return path_gain(offset, v["gain_at_1m_db"], v[f"{link.removesuffix('_gain')}_exponent"])

    def mean_gains(self, keys: Int[Tensor, " B"]) -> dict[str, Float[Tensor, "..."]]:
        """Return the path loss of `direct`, `in_gain` and `out_gain`, shaped to broadcast against them.

        It is E|x|² of each entry; in `Geometric`, of a clear link's paths together, before the pattern.
        """
        gains = {name: self._path_gain(name, x)[..., None] for name, x in self._offsets(keys).items()}
        return gains | {"direct": gains["direct"] * ~self._is_target()} if self.hidden_targets else gains

    def at_snr(self, snr_db: float) -> Self:
        """Return this scenario with the power at which a serving direct link has this SNR per antenna.

        The SNR is the mean in dB over the users' positions.
        """
        check_number("snr_db", snr_db, -100, 150)
        gain = _serving(self.mean_gains(draws.drop_keys(4096, seed=0))["direct"])
        over_noise = self._values()["noise_dbm"] - 10 * gain.log10()
        with idle_fields_allowed():
            return replace(self, power_dbm=snr_db + over_noise[:, self.roles.is_user()].mean().item())

    def draw(self, drops: int, seed: int = 0, *, first: int = 0) -> Problem:
        """Draw drops `first` to `first + drops − 1`. Drop i depends on `seed` and i alone.

        With `subcarriers` or `moments`, each becomes a group of that many.
        """
        keys = self._keys(drops, seed, first)
        v = self._values()
        power, noise = watts(v["power_dbm"]), watts(v["noise_dbm"])
        problem = Problem(
            self._at_antennas(keys),
            user_antennas=self.user_antennas,
            power=power,
            noise=noise,
            weights=self._user_weights(keys),
            keys=keys,
            role=self.roles,
        )
        if self.groups:
            members = problem.map(self.groups.spread)
            problem = members.replace(channel=self._varied(problem.channel, keys), groups=self.groups)
        if self.near_field or self.coupling:
            problem = problem.replace(channel=self._physics.coupled(self._spherical(problem.channel, keys)))
        return problem

    def _spherical(self, channel: Channel, keys: Int[Tensor, " B"]) -> Channel:
        """Return a drawn channel with any spherical waves."""
        ranges = {}
        for side in channel.sides if self.near_field else ():
            link = f"{side}_gain"
            *shape, paths = getattr(channel, link).shape[1:]
            count = 1 if side == "in" else self.user_antennas
            offset = self._offsets(keys)["direct" if side == "tx" else link]
            drawn = self._ranges(keys, link, side, offset, (*shape[:-1], shape[-1] // count, paths))
            ranges[f"{side}_range"] = self.groups.spread(drawn.repeat_interleave(count, -2))
        return with_ranges(channel, ranges) if ranges else channel

    def _ranges(
        self, keys: Int[Tensor, " B"], link: str, end: str, offset: Tensor, shape: Sequence[int]
    ) -> Tensor:
        """Return the wavelengths from one end of a link to where each of its paths comes from."""
        metres = offset.norm(dim=-1, keepdim=True).clamp_min(1e-6).expand(len(keys), *shape)
        if self.scatterer_m is not None:
            first, last = self._values()["scatterer_m"].expand(2)
            scatterers = first + (last - first) * draws.uniform(keys, f"{link} {end} range", *shape)
            metres = torch.where(self._is_scattered(link, shape[-1]), scatterers, metres)
        return metres / self._wavelength

    def _keys(self, drops: int, seed: int, first: int) -> Int[Tensor, " B"]:
        check_integer("drops", drops, 1, LIMITS["B"] // self.groups.size)
        check_integer("seed", seed, 0, draws.MAX_SEED)
        check_integer("first", first, 0, 2**62)
        return draws.drop_keys(int(drops), int(seed), int(first))

    def _user_weights(self, keys: Int[Tensor, " B"]) -> Tensor | float:
        if not (isinstance(self.weights, str) and self.weights == "inverse_loss"):
            return self._values().get("weights", 1.0)
        users = self.roles.is_user()
        inverse = users / torch.where(users, _serving(self.mean_gains(keys)["direct"]), 1)
        return torch.where(users, inverse / (inverse.mean((1, 2), keepdim=True) / users.double().mean()), 1)

    def _at_antennas(self, keys: Int[Tensor, " B"]) -> Channel:
        """Draw the channel to each antenna of each user.

        A user's paths meet its line of antennas at uniform angles. A direct link fades anew at each.
        """
        channel = self._channel(keys)
        count = self.user_antennas
        if count == 1:
            return channel
        arrays = {
            name: x.repeat_interleave(count, -2) for name, x in channel.arrays().items() if name in PER_USER
        }
        for name, power in self._path_gains(keys).items():
            x = getattr(channel, name)
            if name == "direct":
                others = power.sqrt()[..., None] * draws.complex_normal(
                    keys, "antennas", *x.shape[1:], count - 1
                )
                arrays[name] = torch.cat([x[..., None], others], -1).mT.flatten(-3, -2)
            elif name != "in_gain":
                arrays[name] = (
                    x[..., None] * line_response(_user_sines(keys, x.shape[1:]), count)
                ).mT.flatten(-3, -2)
        kept = {name: x for name, x in channel.arrays().items() if name not in channel.derived}
        return type(channel)(**kept | arrays, **channel.settings)

    def _turns(
        self, keys: Int[Tensor, " B"], link: str, shape: Sequence[int], arrival: Tensor | None = None
    ) -> Tensor:
        """Return the phase factors on a link's paths in each member of a group.

        Unless `arrival` gives them, the directions at a user are horizontal.
        """
        turns = [self._turns_by_moment(keys, link, shape, arrival)] if self.moments > 1 else []
        if self.subcarriers > 1:
            shape = (*shape[:-1], 1) if link == "direct" and arrival is None else shape  # it has one delay
            metres = self._offsets(keys)["direct" if link == "tx_gain" else link].norm(dim=-1)[..., None]
            late = -draws.uniform(keys, f"{link} delay", *shape).log() * self.delay_spread_ns * 1e-9
            turns.append(
                self._band.turns(metres / SPEED_OF_LIGHT + late * self._is_scattered(link, shape[-1]))
            )
        return joined(len(keys), *turns)

    def _turns_by_moment(
        self, keys: Int[Tensor, " B"], link: str, shape: Sequence[int], arrival: Tensor | None
    ) -> Tensor:
        if link == "in_gain":
            return self._motion.turns(torch.zeros(len(keys), *shape), self.carrier_ghz)
        heading = draws.circle(keys, "heading", len(self.stations), self.users, 1)
        away = (
            draws.circle(keys, f"{link} arrival", *shape)
            if arrival is None
            else torch.complex(*arrival.unbind(-1)[:2])
        )
        cosine = (away * (heading if link == "out_gain" else heading[:, None]).conj()).real
        return self._motion.turns(cosine, self.carrier_ghz)

    def _is_scattered(self, link: str, paths: int) -> Tensor:
        """Return whether each path is scattered.

        The others are in line of sight, and so have no extra delay.
        """
        return ~self._is_target() if link in ("out_gain", "tx_gain") else torch.tensor(True)

    def _varied(self, channel: Channel, keys: Int[Tensor, " B"]) -> Channel:
        """Return the channel of each member of a group.

        A direct link has one delay, but a direction for each antenna.
        """
        members = channel.map(self.groups.spread)
        frequency = self._band.frequencies(self.groups.size * len(keys), self.carrier_ghz)
        changes = {} if frequency is None else {"frequency": frequency}
        for link in self._path_gains(keys):
            *shape, paths = getattr(channel, link).shape[1:]
            count = 1 if link == "in_gain" else self.user_antennas
            per_user = (*shape[:-1], shape[-1] // count, paths)
            changes[link] = getattr(members, link) * self._turns(keys, link, per_user).repeat_interleave(
                count, -2
            )
            if frequency is not None and count > 1 and link != "direct":  # a user's array squints too
                sines = self.groups.spread(_user_sines(keys, per_user))
                excess = (frequency - 1).view(-1, *[1] * len(per_user))
                changes[link] = changes[link] * line_response(excess * sines, count).mT.flatten(-3, -2)
        return members.replace(**changes)

    def _path_gains(self, keys: Int[Tensor, " B"]) -> dict[str, Tensor]:
        """Return E|x|² of each array that fades."""
        return self.mean_gains(keys)

    def _channel(self, keys: Int[Tensor, " B"]) -> Channel:
        gains = self.mean_gains(keys)
        cells = len(self.stations)
        inward, outward = (cells, self.in_paths), (cells, self.users, self.out_paths)
        shapes = {"direct": (cells, cells, self.users, self.antennas), "in_gain": inward, "out_gain": outward}
        arrays = {
            name: gains[name].sqrt() * draws.complex_normal(keys, name, *shapes[name]) for name in shapes
        }
        for name in ("in_azimuth", "in_elevation", "bs_angle", "out_azimuth", "out_elevation"):
            arrays[name] = math.pi * (
                draws.uniform(keys, name, *(outward if "out" in name else inward)) - 0.5
            )
        arrays["out_gain"] = self._in_sight(arrays["out_gain"], gains["out_gain"])
        return self._patterned(
            PathChannel(**arrays, ny=self.ny, nz=self.nz, d_max=self.d_max, spacing=self.spacing)
        )

    def element_amplitude(self, cosine: Float[Tensor, "*S"]) -> Float[Tensor, "*S"]:
        """Return an element's amplitude gain by the cosine of a path's angle from the normal. Override it."""
        return pattern_amplitude(self.element_pattern, cosine)

    def _aperture_gain(self, spacing: float) -> float:
        """Return the factor on `element_amplitude` for elements that are this many wavelengths apart."""
        return aperture_gain(pattern_of(self, Scenario), spacing)

    def _weights_of(self, channel: Channel) -> dict[str, Tensor]:
        """Return the factor that the elements' pattern and area put on each array of gains."""
        if self.coupling:
            return {}
        area = self._aperture_gain(self.spacing)
        if pattern_of(self, Scenario) is None:
            return {}
        angles = {
            x: (getattr(channel, f"{x}_azimuth"), getattr(channel, f"{x}_elevation")) for x in channel.sides
        }
        return {
            f"{x}_gain": area * amplitude_of(self.element_amplitude, a.cos() * e.cos())
            for x, (a, e) in angles.items()
        }

    def _patterned(self, channel: Channel) -> Channel:
        weights = self._weights_of(channel)
        if not weights:
            return channel
        return channel.replace(**{name: getattr(channel, name) * x for name, x in weights.items()})

    def _in_sight(self, gain: Tensor, power: Tensor) -> Tensor:
        """Return the gains with targets as points: the first path has all the power, and does not fade."""
        if not self.roles.having(Role.TARGET):
            return gain
        paths = gain.shape[-1]
        sight = (paths * power).sqrt() * gain.sgn() * (torch.arange(paths) == 0)
        return torch.where(self._is_target(), sight, gain)

    def fading_blocks(self, problem: Problem, blocks: int, correlation: float, stream: str) -> Problem:
        """Expand each drawn drop to `blocks` consecutive drops with its positions and angles, and new fading.

        Each random gain is √ρ·(the drop's own) + √(1 − ρ)·(a new draw), so two blocks have correlation ρ
        and each has the scenario's distribution. Blocks of different `stream`s are drawn independently.
        """
        check_integer("blocks", blocks, 1)
        if problem.groups:
            raise InputError("fading.blocks: goes with neither scenario.subcarriers nor scenario.moments")
        check_number("block_correlation", correlation, 0, 1)
        if name := self._first_altered_array(problem, list(self._path_gains(problem.keys))):
            raise InputError(
                f"fading.blocks: {name} of these drops is not as {type(self).__name__}'s built-in model draws"
                " it, so its fading is unknown; a scenario of your own can override fading_blocks"
            )
        keys = draws.subkeys(problem.keys, f"{stream} blocks", blocks).flatten()
        repeated = problem.map(lambda x: x.repeat_interleave(blocks, 0))
        channel = repeated.channel.replace(**self._faded(repeated, keys, correlation))
        return repeated.replace(channel=channel, keys=keys, theta0=None)

    def _first_altered_array(self, problem: Problem, names: list[str]) -> str | None:
        """Return the name of the first of these arrays that a user's own `draw` has left out or changed."""
        if not overridden(self, Scenario, "draw"):
            return None
        problem = problem.ungrouped()[problem.groups.reference :: problem.groups.size]
        keys = problem.keys.cpu()
        plain = self._at_antennas(keys)
        found = problem.channel.arrays()
        drawn = (plain if self.groups else self._spherical(plain, keys)).arrays()
        return first_difference(found, drawn, names)

    def _faded(self, problem: Problem, keys: Int[Tensor, " B"], correlation: float) -> dict[str, Tensor]:
        channel = problem.channel
        weights = self._weights_of(channel)
        is_target = self._is_target().repeat_interleave(self.user_antennas, 1).to(problem.device)
        changes = {}
        for name, power in self._path_gains(problem.keys).items():
            shared = getattr(channel, name)
            new = self._new_gains(name, power.to(problem.device), shared.shape[1:], problem.keys, keys)
            new = new * weights.get(name, 1)
            if (reach := name.replace("_gain", "_range")) in channel.physics_arrays:
                centred = with_ranges(channel.replace(**{name: new}), {reach: getattr(channel, reach)})
                new = getattr(centred, name)
            changes[name] = math.sqrt(correlation) * shared + math.sqrt(1 - correlation) * new
            if name in ("out_gain", "tx_gain"):
                changes[name] = torch.where(is_target, shared, changes[name])
        return changes

    def _new_gains(
        self,
        link: str,
        power: Tensor,
        shape: Sequence[int],
        drops: Int[Tensor, " B"],
        keys: Int[Tensor, " B"],
    ) -> Tensor:
        """Draw a link's gains from `keys`. A path meets a user's antennas at its angle in the `drops`."""
        count = 1 if link == "in_gain" else self.user_antennas
        if count == 1 or link == "direct":
            power = power if count == 1 else power.repeat_interleave(count, -2)
            return power.sqrt() * draws.complex_normal(keys, link, *shape)
        per_user = (*shape[:-2], shape[-2] // count, shape[-1])
        gains = power.sqrt() * draws.complex_normal(keys, link, *per_user)
        return (gains[..., None] * line_response(_user_sines(drops, per_user), count)).mT.flatten(-3, -2)

    def _direct_power_of(self, problem: Problem) -> DirectPower:
        """Return E|x|² of the direct links of drawn drops."""
        power = self._direct_power(problem.keys).to(problem.device)
        return power.repeat_interleave(problem.user_antennas, 3)

    def _direct_power(self, keys: Int[Tensor, " B"]) -> Float[Tensor, "B L L K 1"]:
        return self.mean_gains(keys)["direct"]

    def estimate(self, problem: Problem, nmse: float) -> Problem:
        """Return imperfect CSI of drawn drops, equation (71), with this scenario's exact E|x|².

        The angles' E|x|² is always that of `paper`, so it does not depend on where they are counted from.
        """
        known = nmse and not self._first_altered_array(problem, ["direct"])
        direct = self._direct_power_of(problem) if known else None
        return estimate(problem, nmse, direct_power=direct, angle_power=self.angle_power)
