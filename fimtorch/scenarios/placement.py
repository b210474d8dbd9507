"""The apertures of a `SceneScenario`: where each stands, and the keys that a `Scene` takes."""

import math
import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor

from fimtorch.errors import InputError, check_choice, check_keys, check_number, naming
from fimtorch.model import draws
from fimtorch.model.apertures.active import Active
from fimtorch.model.apertures.aperture import FROM_STATIONS, KINDS, Aperture, check_name, known_keys
from fimtorch.model.physics.coupling import KEYS as COUPLING_KEYS
from fimtorch.model.roles import Roles
from fimtorch.model.steering import frame
from fimtorch.scenarios.entries import Entries, EntryKeys, EntryValue, GivenEntries, Layer
from fimtorch.scenarios.geometric import Geometric
from fimtorch.scenarios.layout import scatter_users
from fimtorch.scenarios.rays import Placed, array_axes, frame_along, user_axes
from fimtorch.scenarios.scenario import as_values, watts

FACING = ("facing_azimuth_deg", "facing_elevation_deg", "roll_deg")
LEVELS = ("power", "power_dbm", "noise", "noise_dbm")
ALTERNATIVES = ((["power"], ["power_dbm"], ["power_share"]), (["noise"], ["noise_dbm"]), (FACING, ["axis"]))
_SCENARIO_ONLY_KEYS = ("position", "radius", "axis", *FACING, "power_dbm", "noise_dbm", "power_share")


@dataclass
class Spot:
    """One aperture of a scenario, with its position, its orientation and its power levels."""

    aperture: Aperture  # without the levels; a surface that takes a share has the power 0
    placed: Placed
    position: Float[Tensor, "B 3"]  # of its centre, in metres
    centre: Float[Tensor, "... 3"]  # of the region in which it is drawn, or those of the usual users
    levels: dict[str, Tensor]  # a station's or a user's `power` and `noise` in watts, and its `weight`
    role: int
    share: float | None  # of the stations' total power, if it is a surface that takes one
    idle_turns: list[str]  # the user's keys for its frame that change no path's channel

    @property
    def kind(self) -> str:
        return self.aperture.kind


def _default_apertures(scenario: Geometric, keys: Int[Tensor, " B"]) -> dict[str, dict[str, object]]:
    """Return the keys of the default stations b0, b1, ..., surface s, and users u0, u1, ..."""
    v = scenario._values()
    cells = len(scenario.stations)
    count = scenario.users
    axes = array_axes("scenario.array_axis", scenario.array_axis, cells)
    apertures: dict[str, dict[str, object]] = {
        f"b{b}": {
            "kind": "station",
            "position": v["stations"][b],
            "axis": axes[b],
            "power_dbm": v["power_dbm"].expand(cells)[b],
        }
        for b in range(cells)
    }
    apertures["s"] = {"kind": "surface", "position": v["surface"]}
    places = scenario.user_positions(keys)
    weights = torch.as_tensor(scenario._user_weights(keys)).expand(len(keys), cells, count)
    axes = user_axes("scenario.user_axis", scenario.user_axis, cells, count)
    for b, k in torch.cartesian_prod(torch.arange(cells), torch.arange(count)).tolist():
        apertures[f"u{b * count + k}"] = {
            "kind": "user",
            "served_by": [f"b{b}"],
            "position": places[:, b, k],
            "weight": weights[:, b, k],
            "axis": axes[b, k],
            "noise_dbm": v["noise_dbm"].expand(cells, count)[b, k],
            "role": scenario.roles.codes[b][k],
        }
    return apertures


def place(
    scenario: Geometric, changes: GivenEntries | None, keys: Int[Tensor, " B"], uplink: bool
) -> dict[str, Spot]:
    """Place the scenario's apertures after `changes`, and return them by name.

    `changes` has keys by an aperture's name, or by a kind for all of that kind. None removes them.
    """
    entries = Entries("scenario.apertures", changes, ALTERNATIVES)
    usual = _default_apertures(scenario, keys)
    spots = {}
    for name in {**usual, **entries.given}:
        check_name(name)
        with naming(f"scenario.apertures.{name}"):
            if entries.is_null(name) and name not in (*KINDS, *usual):
                raise InputError(
                    f"found null, which removes only {', '.join(usual)}; delete the key, as with ~KEY"
                )
            if name in KINDS and "kind" in entries.layer(name):
                check_choice("kind", entries.layer(name)["kind"].value, [name])
            if name in KINDS or entries.is_null(name):
                continue
            if name in entries.given or not entries.is_null(str(usual[name]["kind"])):
                stated = _merged_keys(scenario, entries, usual, name, uplink)
                for key in ("position", "weight"):  # null gives a usual aperture back the scenario's
                    if key in usual.get(name, ()) and key in stated and stated[key].value is None:
                        stated[key] = EntryValue(usual[name][key])
                spots[name] = _spot(scenario, name, stated, keys, uplink)
    entries.warn_of_unused()
    return spots


def _merged_keys(
    scenario: Geometric, entries: Entries, usual: Mapping[str, dict[str, object]], name: str, uplink: bool
) -> Layer:
    """Merge an aperture's keys. In an uplink, a user also gets the power and the noise of its station."""
    own = entries.layer(name)
    defaults = usual.get(name, {})
    kind = str(own["kind"].value if "kind" in own else defaults.get("kind"))
    check_choice("kind", kind, KINDS)
    grids: dict[str, dict[str, object]] = {
        "station": {"ny": scenario.antennas},
        "surface": {
            "ny": scenario.ny,
            "nz": scenario.nz,
            "spacing": scenario.spacing,
            "moves": "normal",
            **scenario._physics.keys,
        },
        "user": {"ny": scenario.user_antennas},
    }
    defaults = grids[kind] | {
        key: x for key, x in defaults.items() if key == "position" or defaults["kind"] == kind
    }
    if uplink and kind == "station":
        layers = (entries.layer(x, lambda key: key not in LEVELS) for x in (kind, name))
        return entries.merged({key: x for key, x in defaults.items() if key not in LEVELS}, *layers)
    if not (uplink and kind == "user"):
        return entries.merged(defaults, entries.layer(kind), own)

    typed = (entries.layer(kind) | own).get("served_by")
    served = typed.value if typed else defaults.get("served_by")
    station = str(served[0] if isinstance(served, Sequence) and not isinstance(served, str) else served)
    defaults |= {key: x for key, x in usual.get(station, {}).items() if key == "power_dbm"}
    by_kind, by_name = (entries.layer(x, lambda key: key in LEVELS) for x in ("station", station))
    return entries.merged(defaults, by_kind, entries.layer(kind), by_name, own)


def _spot(scenario: Geometric, name: str, stated: Layer, keys: Int[Tensor, " B"], uplink: bool) -> Spot:
    given = {key: x.value for key, x in stated.items() if x.value is not None}
    typed = [key for key in given if stated[key].entry]
    if "coupling" not in given:  # the scenario's other keys for it go with it
        given = {key: x for key, x in given.items() if key in typed or key not in COUPLING_KEYS}
    given |= {
        key: _import_class(key, given[key]) for key in ("moves", "response") if "." in str(given.get(key))
    }
    kind = given["kind"]
    known = known_keys(given)
    if uplink and kind != "surface":
        known = [key for key in known if key not in LEVELS] + ["power", "noise"] * (kind == "user")
    _check_keys(kind, typed, known)

    position = _position(scenario, given, "position" in typed, draws.subkeys(keys, name))
    turned = _frame(scenario, given)
    share = given.get("power_share")
    levels: dict[str, Tensor] = {
        key: _level(scenario, given, key) for key in ("power", "noise") if key in known and kind != "surface"
    }
    own = {key: x for key, x in given.items() if key not in (*_SCENARIO_ONLY_KEYS, *levels)}
    if kind == "surface":
        own |= _amplifier_keys(scenario, given)
    if kind == "user":
        weight = own.pop("weight", 1.0)
        if "weight" in typed:
            own["weight"] = weight = as_values("weight", weight, [[]], 0, 1e30)
        levels["weight"] = torch.as_tensor(weight, dtype=torch.float64).expand(len(keys))
    removed = {key: None for key in stated if key not in (*given, *_SCENARIO_ONLY_KEYS)}
    own |= {key: x for key, x in _movement_defaults(scenario, name, own).items() if key not in own}
    aperture = Aperture.checked(name, removed | own)
    role = Roles.of("role", aperture.keys.get("role"), 1, 1).codes[0][0]
    placed = Placed.of(turned, aperture.keys, centred=True)
    idle = [key for key in typed if key in ("axis", *FACING) and _is_idle(scenario, given, key, aperture)]
    is_drawn = "position" not in typed and given["position"].ndim == 2
    centre = (
        scenario._values()["user_centres"]
        if is_drawn
        else torch.as_tensor(given["position"], dtype=torch.float64)
    )
    return Spot(aperture, placed, position, centre, levels, role, share, idle)


def _check_keys(kind: str, typed: list[str], known: list[str]) -> None:
    """Refuse a key that this aperture has no use for. `known` has those that it takes in a `Scene`."""
    if kind == "surface":
        if "axis" in typed:
            raise InputError(f"axis: turns only a station or a user; a surface takes {', '.join(FACING)}")
        for key in typed:
            if key in (*LEVELS, "power_share") and key.partition("_")[0] not in known:
                raise InputError(f"{key}: has no effect on a passive surface; it needs response: active")
    more = [
        "power_share" if kind == "surface" else "axis",
        *(f"{x}_dbm" for x in ("power", "noise") if x in known),
    ]
    check_keys(
        "", typed, [key for key in (*known, "position", "radius", *FACING, *more) if key != FROM_STATIONS]
    )


def _position(
    scenario: Geometric, given: EntryKeys, is_typed: bool, keys: Int[Tensor, " B"]
) -> Float[Tensor, "B 3"]:
    is_drawn = not is_typed and "position" in given and given["position"].ndim == 2  # as a usual user's is
    if is_drawn:
        if "radius" in given:
            raise InputError("radius: needs a position beside it; or set scenario.user_radius")
        return given["position"]
    centre = as_values("position", given.get("position"), [[3]], -1e8, 1e8)
    radius = as_values("radius", given.get("radius", 0), [[]], 0, 1e8)
    return scatter_users(keys, centre[None], radius, 1, scenario.user_region)[:, 0, 0]


def _frame(scenario: Geometric, given: EntryKeys) -> Float[Tensor, "3 3"]:
    is_surface = given["kind"] == "surface"
    if not is_surface and given.keys().isdisjoint(FACING):
        return frame_along(array_axes("axis", given.get("axis", [0, 1, 0]), 1)[0])
    v = scenario._values()
    return frame(*(as_values(x, given.get(x, v[x] * is_surface), [[]], -720, 720).deg2rad() for x in FACING))


def _is_idle(scenario: Geometric, given: EntryKeys, key: str, aperture: Aperture) -> bool:
    """Return whether a key of the frame turns no element's place, no axis of movement, and no pattern."""
    axes = [*(aperture.movement.axes if aperture.movement else ()), *[0] * (aperture.kind == "surface")]
    vectors = torch.cat([aperture.rest().double()[[aperture.ny - 1, -1]], torch.eye(3).double()[axes]])
    others = ([1, 2, 3], [3, 1, 2]) if key == "axis" else (10, 20)
    first, second = (vectors @ _frame(scenario, {**given, key: x}) for x in others)
    return first.allclose(second)


def _level(scenario: Geometric, given: EntryKeys, key: str) -> Float[Tensor, ""]:
    """Return a power or a noise in watts. It may be given in dBm, or else is the scenario's."""
    in_dbm = f"{key}_dbm"
    if key not in given:
        dbm = given[in_dbm] if in_dbm in given else scenario._values()[in_dbm].flatten()[0]
        return watts(as_values(in_dbm, dbm, [[]], -250, 200))
    level = as_values(key, given[key], [[]], -math.inf, 1e30)
    if level < 0 or (level == 0 and key == "noise" and given["kind"] == "user"):
        raise InputError(f"{key}: found {level:g}, expected a positive number of watts; {in_dbm} takes dBm")
    return level


def _amplifier_keys(scenario: Geometric, given: EntryKeys) -> dict[str, object]:
    """Return a surface's `power` and `noise` in watts, if it has them."""
    is_active = given.get("response") in ("active", Active)
    found: dict[str, object] = {}
    if "power_share" in given:
        check_number("power_share", given["power_share"], 0, 0.999)
        found |= {"power": 0, FROM_STATIONS: True}
    elif given.keys() & {"power", "power_dbm"}:
        found["power"] = _level(scenario, given, "power")
    elif is_active:
        raise InputError("power: missing; an active surface needs it in watts, or power_dbm, or power_share")
    if is_active or given.keys() & {"noise", "noise_dbm"}:
        found["noise"] = _level(scenario, given, "noise")
    return found


def _movement_defaults(scenario: Geometric, name: str, given: EntryKeys) -> dict[str, object]:
    """Return the defaults for a movement's keys, which follow from the scenario's `d_max`."""
    if given.get("moves") == "normal":
        return {"d_max": scenario.d_max}
    if given.get("moves") != "plane":
        return {}
    grid = Aperture.checked(name, {key: given.get(key) for key in ("kind", "ny", "nz", "spacing")})
    region = [(n - 1) * grid.spacing + 2 * scenario.d_max for n in (grid.ny, grid.nz)]
    return {"region": region, "min_distance": min(grid.spacing, 0.5)}


def _import_class(key: str, path: object) -> object:
    """Import the class at a dotted path. `Aperture` then accepts only a subclass of the key's base class."""
    try:
        return pkgutil.resolve_name(path) if isinstance(path, str) else path
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{key}: cannot import {path} ({error})") from None
