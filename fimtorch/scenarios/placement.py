"""The apertures of a `SceneScenario`: where each stands, and the keys that a `Scene` takes."""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from fimtorch.errors import InputError, check_choice, check_number, naming
from fimtorch.model import draws
from fimtorch.model.scene.aperture import KINDS, Aperture
from fimtorch.scenarios.geometric import Geometric
from fimtorch.scenarios.layout import scatter_users
from fimtorch.scenarios.rays import Placed, array_axes, frame, frame_along, user_axes
from fimtorch.scenarios.scenario import as_values, watts

FACING = ("facing_azimuth_deg", "facing_elevation_deg", "roll_deg")


@dataclass
class Spot:
    """One aperture."""

    keys: dict[str, Any]  # those of a `Scene`
    placed: Placed
    position: Float[Tensor, "B 3"]  # of its centre, in metres
    weight: Tensor | float
    share: float  # of the stations' total power, if it is a surface that takes one

    @property
    def kind(self) -> str:
        return self.keys["kind"]


def _usual(scenario: Geometric, keys: Int[Tensor, " B"]) -> dict[str, dict[str, Any]]:
    """The stations b0, b1, ..., the surface s, and the users u0, u1, ... of the scenario's other fields."""
    v, cells, count = scenario._values(), len(scenario.stations), scenario.users
    axes = array_axes("scenario.array_axis", scenario.array_axis, cells)
    apertures: dict[str, dict[str, Any]] = {
        f"b{b}": {
            "kind": "station",
            "position": v["stations"][b],
            "axis": axes[b],
            "power_dbm": v["power_dbm"].expand(cells)[b],
        }
        for b in range(cells)
    }
    apertures["s"] = {"kind": "surface", "position": v["surface"]}
    places, weights = (
        scenario.user_positions(keys),
        torch.as_tensor(scenario._user_weights(keys)).expand(len(keys), cells, count),
    )
    axes = user_axes("scenario.user_axis", scenario.user_axis, cells, count)
    for b, k in torch.cartesian_prod(torch.arange(cells), torch.arange(count)).tolist():
        apertures[f"u{b * count + k}"] = {
            "kind": "user",
            "served_by": [f"b{b}"],
            "drawn": (places[:, b, k], weights[:, b, k]),
            "axis": axes[b, k],
            "noise_dbm": v["noise_dbm"].expand(cells, count)[b, k],
            "role": scenario.roles.codes[b][k],
        }
    return apertures


def place(scenario: Geometric, changes: Mapping[str, Any], keys: Int[Tensor, " B"]) -> dict[str, Spot]:
    """`changes` has keys by an aperture's name, or by a kind for all of that kind. None removes them."""
    for name, given in changes.items():
        if not (given is None or isinstance(given, Mapping)):
            raise InputError(
                f"scenario.apertures.{name}: found {given!r}, expected keys with values, or null"
            )
    usual, spots = _usual(scenario, keys), {}
    for name in {**usual, **changes}:
        if name in KINDS or (own := changes.get(name, {})) is None:
            if name not in (*KINDS, *usual):
                raise InputError(
                    f"scenario.apertures.{name}: found null, which removes only {', '.join(usual)};"
                    " delete the key, as with ~KEY"
                )
            continue
        with naming(f"scenario.apertures.{name}"):
            kind = own.get("kind", usual.get(name, {}).get("kind"))
            check_choice("kind", kind, KINDS)
            if (of_kind := changes.get(kind, {})) is not None or name not in usual:
                spots[name] = _spot(
                    scenario, name, usual.get(name, {}) | dict(of_kind or {}) | dict(own), keys
                )
    return spots


def _spot(scenario: Geometric, name: str, given: dict[str, Any], keys: Int[Tensor, " B"]) -> Spot:
    v, kind = scenario._values(), given["kind"]
    ours: dict[str, dict[str, Any]] = {
        "station": {"ny": scenario.antennas},
        "surface": {"ny": scenario.ny, "nz": scenario.nz, "spacing": scenario.spacing, "moves": "normal"},
        "user": {"ny": scenario.user_antennas},
    }
    given = {key: x for key, x in (ours[kind] | given).items() if x is not None}
    given |= {key: _own_class(key, given[key]) for key in ("moves", "response") if "." in str(given.get(key))}

    position, weight = given.pop("drawn", (None, 1.0))
    if position is None or "position" in given:
        centre = as_values("position", given.pop("position", None), [[3]], -1e8, 1e8)
        radius = as_values("radius", given.pop("radius", 0), [[]], 0, 1e8)
        position = scatter_users(draws.subkeys(keys, name), centre[None], radius, 1, scenario.user_region)[
            :, 0, 0
        ]
    axis = given.pop("axis", v["surface"].new_tensor([0, 1, 0]))
    if kind == "surface" or given.keys() & FACING:
        angles = (as_values(x, given.pop(x, v[x] * (kind == "surface")), [[]], -720, 720) for x in FACING)
        turned = frame(*(x.deg2rad() for x in angles))
    else:
        turned = frame_along(array_axes("axis", axis, 1)[0])

    share, active = given.pop("power_share", 0) if kind == "surface" else 0, given.get("response") == "active"
    check_number("power_share", share, 0, 0.999)
    if share and given.keys() & {"power", "power_dbm"}:
        raise InputError("power_share: has no effect beside a power")
    for key, needed in (("power", kind == "station"), ("noise", kind == "user" or active)):
        if f"{key}_dbm" in given or needed:
            dbm = as_values(
                f"{key}_dbm", given.pop(f"{key}_dbm", v[f"{key}_dbm"].flatten()[0]), [[]], -250, 200
            )
            given.setdefault(key, watts(dbm))
    if given.get("moves") == "normal":
        given.setdefault("d_max", scenario.d_max)
    grid = Aperture.of(name, {key: given.get(key) for key in ("kind", "ny", "nz", "spacing")})
    if given.get("moves") == "plane":
        given.setdefault("region", [(n - 1) * grid.spacing + 2 * scenario.d_max for n in (grid.ny, grid.nz)])
        given.setdefault("min_distance", min(grid.spacing, 0.5))
    return Spot(given, Placed.of(turned, given, centred=True), position, given.pop("weight", weight), share)


def _own_class(key: str, path: object) -> object:
    """`Aperture` accepts nothing but a subclass of the key's base class."""
    try:
        return pkgutil.resolve_name(path) if isinstance(path, str) else path
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{key}: cannot import {path} ({error})") from None
