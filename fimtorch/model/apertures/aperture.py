"""One array of elements, from the keys that describe it."""

import functools
import inspect
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from fimtorch.errors import InputError, check_choice, check_integer, check_keys, check_number, naming, warn
from fimtorch.model.apertures.movement import Movement, Rest
from fimtorch.model.apertures.normal import Normal
from fimtorch.model.apertures.response import Response
from fimtorch.model.axes import LIMITS, SPACING, SPACING_RANGE
from fimtorch.model.hardware import Hardware
from fimtorch.model.physics.coupling import KEYS as COUPLING_KEYS
from fimtorch.model.physics.coupling import Coupling, check_distance
from fimtorch.model.steering import grid_positions

FROM_STATIONS = "power_from_stations"  # whether the stations have given up an amplifier's power
SHARED_ANTENNAS = "antennas_of"  # the user whose array and links this one has too

# Per kind: the axis that limits its elements, and its own keys.
KINDS = {
    "station": ("M", ("power", "precoder")),
    "surface": ("N", ("response", "phase_bits", FROM_STATIONS)),
    "user": ("R", ("noise", "served_by", "weight", "role", SHARED_ANTENNAS)),
}
EMPTY = ((0,), (0, 0))  # the shapes of MATLAB's []
_GRID = ("kind", "ny", "nz", "spacing", "moves", *COUPLING_KEYS)
_OF_A_FIM = ("shape_levels", "max_slope")


@dataclass(frozen=True, eq=False)
class Aperture:
    """One array of elements: a station, a surface or a user."""

    name: str
    kind: str
    ny: int
    nz: int
    spacing: float
    movement: Movement | None
    response: Response  # it has a meaning for a surface alone
    served_by: tuple[str, ...]
    hardware: Hardware
    coupling: Coupling | None
    keys: dict[str, Any]  # as a file has them

    @classmethod
    def of(cls, name: str, given: Mapping[str, Any]) -> Self:
        """Build an aperture from its keys. Any error names the aperture."""
        check_name(name)
        with naming(f"aperture {name}"):
            if not isinstance(given, Mapping):
                raise InputError(f"found {str(given)[:60]!r}, expected keys with values, such as kind")
            return cls.checked(name, given)

    @classmethod
    def checked(cls, name: str, given: Mapping[str, Any]) -> Self:
        """Build an aperture as `of` does, for a caller that has checked the name and adds it to errors."""
        keys = {key: _plain(x) for key, x in given.items() if not is_unset(x)}
        for key in _unknown_keys([key for key in given if key not in keys]):
            warn(f"aperture {name}: {key}: is no key of any aperture, so unsetting it has no effect")
        check_keys("", keys, known_keys(keys))
        check_choice(FROM_STATIONS, keys.get(FROM_STATIONS, False), (True, False))
        check_choice("precoder", keys.get("precoder", True), (True, False))
        axis = KINDS[keys["kind"]][0]
        ny, nz = keys.get("ny", 1), keys.get("nz", 1)
        check_integer("ny", ny, 1, LIMITS[axis])
        check_integer("nz", nz, 1, LIMITS[axis] // ny)
        check_number("spacing", keys.get("spacing", SPACING), *SPACING_RANGE)

        moves, responds = _classes(keys)
        keys |= {
            key: kind.name for key, kind in (("moves", moves), ("response", responds)) if kind and key in keys
        }

        served = keys.get("served_by", ())
        aperture = cls(
            name,
            keys["kind"],
            ny,
            nz,
            float(keys.get("spacing", SPACING)),
            _construct(moves, keys) if moves else None,
            _construct(responds, keys),
            tuple(served) if isinstance(served, list | tuple) else (served,),
            _hardware(keys),
            Coupling.of(*map(keys.get, COUPLING_KEYS)),
            keys,
        )
        aperture.response.check(aperture.elements)
        if aperture.movement:
            aperture.movement.check(aperture.rest())
        if aperture.coupling:
            aperture._check_coupling()
        return aperture

    def _check_coupling(self) -> None:
        if "structural" in self.keys and self.kind != "surface":
            raise InputError(f"structural: has no effect at a {self.kind}, whose antennas are matched")
        if self.response.two_sided or self.response.amplifies:
            raise InputError(
                f"coupling: has no model with the response {self.response.name}; it needs passive loads, as"
                " of phases or connected"
            )
        if self.elements > 1:
            least = getattr(self.movement, "min_distance", math.inf)
            check_distance("min_distance" if least < self.spacing else "spacing", min(least, self.spacing))

    def on_antennas_of(self, owner: Self) -> Self:
        """Return this user as a further receiver on another user's array."""
        if own := self.keys.keys() - {"kind", *KINDS["user"][1]}:
            raise InputError(f"{min(own)}: has no effect beside {SHARED_ANTENNAS}; give it to {owner.name}")
        return replace(owner, name=self.name, served_by=self.served_by, keys=self.keys)

    @property
    def owner(self) -> str:
        """The name of the aperture that states this one's array and links, which is mostly its own."""
        return self.keys.get(SHARED_ANTENNAS, self.name)

    @property
    def has_precoder(self) -> bool:
        """Whether a station may send each of its streams from all its antennas."""
        return bool(self.keys.get("precoder", True))

    @property
    def grid(self) -> tuple[int, int, float]:
        return self.ny, self.nz, self.spacing

    @property
    def keys_with_classes(self) -> dict[str, Any]:
        """The keys with this aperture's own classes, whose names a later class may have taken over."""
        classes = {"moves": type(self.movement), "response": type(self.response)}
        return {key: classes.get(key, x) for key, x in self.keys.items()}

    @property
    def elements(self) -> int:
        return self.ny * self.nz

    def rest(self, like: Tensor | None = None) -> Rest:
        """Return the elements' rest positions in wavelengths, with the precision and device of `like`."""
        place = () if like is None else (like.real.dtype, like.device)
        return grid_positions(self.ny, self.nz, self.spacing, *place)

    def limited_by(self, hardware: Hardware) -> Hardware:
        """Return the aperture's own hardware limits, or else those of the whole problem that apply to it."""
        own = self.hardware
        morphs = isinstance(self.movement, Normal)
        limits: dict[str, Any] = {
            "phase_bits": own.phase_bits or (hardware.phase_bits if self.kind == "surface" else None),
            "shape_levels": own.shape_levels or (hardware.shape_levels if morphs else None),
            "max_slope": hardware.max_slope if morphs and own.max_slope is None else own.max_slope,
        }
        return hardware if limits == vars(hardware) else replace(hardware, **limits)


def check_name(name: object) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[^_.]+(_[^_.]+)*", name):
        raise InputError(f"apertures: found the name {name!r}, expected a text with no dot and no double _")


def is_unset(value: object) -> bool:
    """Return whether a value is None, or the [] that MATLAB writes for a field with no value."""
    shape = (
        (len(value),)
        if isinstance(value, Sequence) and not isinstance(value, str)
        else getattr(value, "shape", ())
    )
    return value is None or shape in EMPTY


def known_keys(keys: Mapping[str, Any]) -> list[str]:
    """The keys that an aperture of this kind, movement and response takes."""
    check_choice("kind", _plain(keys.get("kind")), KINDS)
    moves, responds = _classes(keys)
    fim = _OF_A_FIM if moves and issubclass(moves, Normal) else ()
    return [*_GRID, *KINDS[keys["kind"]][1], *fim, *_parameters(moves), *_parameters(responds)]


def _unknown_keys(keys: list[str]) -> list[str]:
    """Return those of the keys that no kind of aperture, movement or response takes."""
    fixed = {*_GRID, *_OF_A_FIM}.union(*(own for _, own in KINDS.values()))
    classes = (*Movement.named.values(), *Response.named.values())
    return [key for key in keys if key not in fixed and not any(key in _parameters(x) for x in classes)]


def _classes(keys: Mapping[str, Any]) -> tuple[type[Movement] | None, type[Response]]:
    """Return the `Movement` class, if any, and the `Response` class that an aperture's keys name."""
    moves = _find_class("moves", keys["moves"], Movement) if "moves" in keys else None
    response = keys.get("response", Response) if keys["kind"] == "surface" else Response
    return moves, _find_class("response", response, Response)


def _hardware(keys: Mapping[str, Any]) -> Hardware:
    try:
        return Hardware(*(keys.get(key) for key in ("phase_bits", *_OF_A_FIM)))
    except InputError as error:  # here they are an aperture's keys, and not the setting `hardware`
        raise InputError(str(error).removeprefix("hardware.")) from None


def _plain(value: Any) -> Any:
    """Convert NumPy's numbers to Python's, and a whole number that MATLAB wrote as 4.0 to an integer."""
    value = value.tolist() if hasattr(value, "tolist") and not isinstance(value, type) else value
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [_plain(x) for x in value]
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def _find_class(key: str, given: object, base: Any) -> Any:
    """Return the subclass of `base` that is given as a class, or by its registered name."""
    if isinstance(given, type) and issubclass(given, base):
        return given
    check_choice(key, _plain(given), base.named)
    return base.named[given]


_signature: Callable[[type], inspect.Signature] = functools.lru_cache(256)(inspect.signature)


def _parameters(kind: type | None) -> Mapping[str, inspect.Parameter]:
    return _signature(kind).parameters if kind else {}


def _construct(kind: Any, keys: Mapping[str, Any]) -> Any:
    """Construct a movement or a response from those keys that its constructor takes."""
    for name, parameter in _parameters(kind).items():
        if parameter.default is parameter.empty and name not in keys:
            raise InputError(f"{name}: missing; {kind.name} needs it")
    return kind(**{name: keys[name] for name in _parameters(kind) if name in keys})
