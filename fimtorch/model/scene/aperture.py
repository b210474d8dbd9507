"""One array of elements, from the keys that describe it."""

import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from fimtorch.errors import InputError, check_choice, check_integer, check_keys, check_number, naming
from fimtorch.model.axes import LIMITS, SPACING, SPACING_RANGE
from fimtorch.model.hardware import Hardware
from fimtorch.model.scene.movement import Movement, Rest
from fimtorch.model.scene.normal import Normal
from fimtorch.model.scene.response import Response
from fimtorch.model.stations import grid_positions

# Per kind: the axis that limits its elements, and its own keys.
KINDS = {
    "station": ("M", ("power",)),
    "surface": ("N", ("response", "phase_bits")),
    "user": ("R", ("noise", "served_by", "weight", "role")),
}
_GRID = ("kind", "ny", "nz", "spacing", "moves")
_OF_A_FIM = ("shape_levels", "max_slope")


@dataclass(frozen=True, eq=False)
class Aperture:
    """A station, a surface or a user."""

    name: str
    kind: str
    ny: int
    nz: int
    spacing: float
    movement: Movement | None
    response: Response  # it has a meaning for a surface alone
    served_by: tuple[str, ...]
    hardware: Hardware
    keys: dict[str, Any]  # as a file has them

    @classmethod
    def of(cls, name: str, given: Mapping[str, Any]) -> Self:
        if not isinstance(name, str) or not re.fullmatch(r"[^_.]+(_[^_.]+)*", name):
            raise InputError(f"apertures: found the name {name!r}, expected one with no dot and no double _")
        with naming(f"aperture {name}"):
            if not isinstance(given, Mapping):
                raise InputError(f"found {str(given)[:60]!r}, expected keys with values, such as kind")
            return cls._checked(name, {key: _plain(x) for key, x in given.items() if x is not None})

    @classmethod
    def _checked(cls, name: str, keys: dict[str, Any]) -> Self:
        check_choice("kind", keys.get("kind"), KINDS)
        (axis, own), ny, nz = KINDS[keys["kind"]], keys.get("ny", 1), keys.get("nz", 1)
        check_integer("ny", ny, 1, LIMITS[axis])
        check_integer("nz", nz, 1, LIMITS[axis] // ny)
        check_number("spacing", keys.get("spacing", SPACING), *SPACING_RANGE)

        moves = _find("moves", keys["moves"], Movement) if "moves" in keys else None
        responds = _find("response", keys.get("response", Response), Response)
        fim = _OF_A_FIM if moves and issubclass(moves, Normal) else ()
        check_keys("", keys, [*_GRID, *own, *fim, *_parameters(moves), *_parameters(responds)])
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
            moves and _built(moves, keys),
            _built(responds, keys),
            tuple(served) if isinstance(served, list | tuple) else (served,),
            Hardware(*(keys.get(key) for key in ("phase_bits", *_OF_A_FIM))),
            keys,
        )
        aperture.response.check(aperture.elements)
        if aperture.movement:
            aperture.movement.check(aperture.rest())
        return aperture

    @property
    def elements(self) -> int:
        return self.ny * self.nz

    def rest(self, like: Tensor | None = None) -> Rest:
        rest = grid_positions(self.ny, self.nz, self.spacing)
        return rest if like is None else rest.to(like)

    def limited_by(self, hardware: Hardware) -> Hardware:
        """Its own limits, or else those of a whole scene that apply to it."""
        own, morphs = self.hardware, isinstance(self.movement, Normal)
        return Hardware(
            own.phase_bits or (hardware.phase_bits if self.kind == "surface" else None),
            own.shape_levels or (hardware.shape_levels if morphs else None),
            hardware.max_slope if morphs and own.max_slope is None else own.max_slope,
        )


def _plain(value: Any) -> Any:
    """NumPy's numbers as Python's, and a whole number that MATLAB wrote as 4.0 as an integer."""
    value = value.tolist() if hasattr(value, "tolist") and not isinstance(value, type) else value
    if isinstance(value, list | tuple):
        return [_plain(x) for x in value]
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def _find(key: str, given: object, base: Any) -> Any:
    if isinstance(given, type) and issubclass(given, base):
        return given
    check_choice(key, given, base.named)
    return base.named[given]


def _parameters(kind: type | None) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(kind).parameters if kind else {}


def _built(kind: Any, keys: Mapping[str, Any]) -> Any:
    for name, parameter in _parameters(kind).items():
        if parameter.default is parameter.empty and name not in keys:
            raise InputError(f"{name}: missing; {kind.name} needs it")
    return kind(**{name: keys[name] for name in _parameters(kind) if name in keys})
