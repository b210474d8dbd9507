"""Scene files, and the part of a solution file that belongs to a scene. docs/files.md gives the formats."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from fimtorch.errors import InputError, near_misses, warn
from fimtorch.io.arrays import ArrayFile, inspect_arrays, names_in, read_string
from fimtorch.io.optional import GROUPS, HARDWARE, data_in, in_groups, is_data, optional_arrays
from fimtorch.io.physics import PHYSICS_VERSION, has_frequency_ratios
from fimtorch.io.tensors import to_scalar, to_tensor
from fimtorch.model import draws
from fimtorch.model.apertures.aperture import EMPTY, FROM_STATIONS, SHARED_ANTENNAS
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.hardware import Hardware
from fimtorch.model.physics.coupling import KEYS as COUPLING_KEYS
from fimtorch.model.routes.link import PAIRWISE, PATHS, POSE, RANGES, SIDES
from fimtorch.model.scene.channel import REAL_PARTS
from fimtorch.model.scene.scene import LEVELS, Scene

APERTURES = "apertures"

_RANKS = {"gain": 2, "departure": 3, "arrival": 3, "matrix": 3, "positions": 3, "W": 3}
_RANKS |= dict.fromkeys(RANGES, 2) | {"offset": 2, "rotation": 3} | dict.fromkeys(PAIRWISE, 1)
_OPTIONAL = (*LEVELS, "keys", "theta0", "frequency", *HARDWARE, *GROUPS)


def holds_scene(path: Path) -> bool:
    """Return whether a file holds a scene. Beside another form's channel, `apertures` is the user's own."""
    names = set(names_in(inspect_arrays(path, ())))
    has_links = any(name.count("__") == 2 and name.rpartition("__")[2] in _RANKS for name in names)
    return (APERTURES in names or has_links) and names.isdisjoint(("direct", "tx_gain", "sounded", "W"))


def apertures_in(path: Path) -> Any:
    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        names = [name for name, _ in pairs]
        if len(set(names)) < len(names):
            raise InputError(
                f"{APERTURES}: found {max(names, key=names.count)} twice, expected each name once"
            )
        return dict(pairs)

    if APERTURES not in names_in(inspect_arrays(path, ())):
        raise InputError(f"missing {APERTURES}, expected beside the arrays of a scene")
    try:
        return json.loads(read_string(path, APERTURES), object_pairs_hook=without_repeats)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(
            f"{APERTURES}: is no JSON ({error}); write it with json.dumps or jsonencode"
        ) from None


def _named_arrays(file: ArrayFile, ranks: dict[str, int]) -> dict[str, Tensor]:
    """Load a scene's arrays, whose names join others by __, with the last axes that MATLAB drops."""
    tensors = {}
    for name, x in file.load().items():
        part = name.rpartition("__")[2]
        shape = x.shape + (1,) * (ranks.get(name, _RANKS.get(part, 0)) - x.ndim) * file.from_matlab
        shape = (x.size,) if part in (*SIDES, *PAIRWISE) and x.size == max(x.shape, default=1) else shape
        is_real = part in (*REAL_PARTS, "positions")
        tensors[name] = to_tensor(name if is_real else "W", x, shape)
    return tensors


def _is_link_array(name: str) -> bool:
    return name.strip("_").count("__") == 2


def _set_arrays(path: Path, names: Iterable[str]) -> ArrayFile:
    """Find which of these arrays the file has, other than MATLAB's [] for one that is unset."""
    file = inspect_arrays(path, list(names))
    return replace(file, shapes={name: x for name, x in file.shapes.items() if x not in EMPTY})


def load_scene(path: Path, seed: int | None, version: float | None) -> Scene:
    names = names_in(inspect_arrays(path, ()))
    apertures = apertures_in(path)
    links = _named_arrays(_set_arrays(path, filter(_is_link_array, names)), {})
    drops = max((len(x) for name, x in links.items() if x.ndim and not name.endswith(SIDES)), default=1)
    # In an earlier file, `frequency` may be anything of the user's.
    squints = has_frequency_ratios(path, drops) if version is None else version >= PHYSICS_VERSION
    optional = [name for name in _OPTIONAL if squints or name != "frequency"]
    _warn_of_unread(path, names, optional)
    arrays = _set_arrays(path, optional).load()
    options: dict[str, Any] = {}
    for name in arrays.keys() & {*LEVELS, "theta0", "keys", "frequency"}:
        x = to_tensor(name, arrays[name], arrays[name].shape)
        if x.numel() % drops or (x.shape[:1] != (drops,) and name not in ("keys", "frequency")):
            raise InputError(f"{name}: found shape {list(x.shape)}, expected the B={drops} drops first")
        options[name] = x.reshape(
            drops, *{"keys": (), "frequency": (), "power": (-1,), "theta0": (-1,)}.get(name, (1, -1))
        )
    if seed is not None or "keys" not in options:
        options["keys"] = draws.drop_keys(drops, seed or 0)
    hardware: dict[str, Any] = {name: to_scalar(name, arrays[name]) for name in HARDWARE if name in arrays}
    scene = Scene.of(apertures, links, hardware=Hardware(**hardware), data=data_in(path, drops), **options)
    if "theta0" in arrays and not scene.layout.surfaces:
        warn(f"{path}: theta0: has no effect, since the scene has no surface")
    if (grouped := in_groups(scene, arrays)).groups:
        grouped.check()
    assert isinstance(grouped, Scene)
    return grouped


def _warn_of_unread(path: Path, names: Iterable[str], optional: Iterable[str]) -> None:
    """Name every array that has no effect. A name that begins with # or __ is MATLAB's own."""
    known = (*optional, APERTURES, "format_version")
    unread = [
        x for x in names if not (x in known or _is_link_array(x) or is_data(x) or x.startswith(("#", "__")))
    ]
    near = near_misses(unread, known)
    by_hint = dict[str, list[str]]()
    for name in unread:
        if name == "frequency":
            hint = f"it needs each drop's frequency over the carrier's, in format_version {PHYSICS_VERSION}"
        elif name in near:
            hint = f"did you mean {near[name]}?"
        elif name.lower().endswith((*PATHS, *RANGES, *POSE, "matrix", "side")):
            hint = "a link's arrays have names such as FROM__TO__gain, with double underscores"
        else:
            hint = f"a scene file has only {APERTURES}, links, data__NAME, and {', '.join(_OPTIONAL)}"
        by_hint.setdefault(hint, []).append(name)
    for hint, some in by_hint.items():
        warn(f"{path}: {', '.join(some)}: {'is' if len(some) == 1 else 'are'} not read; {hint}")


def version_of(scene: Scene) -> int:
    """Return the earliest format version that holds the scene."""
    has_new_keys = any(x.keys.keys() & {"precoder", SHARED_ANTENNAS} for x in scene.layout.apertures.values())
    if scene.channel.physics or has_new_keys:
        return PHYSICS_VERSION
    has_sides = any(name.endswith(SIDES) for name in scene.channel.arrays())
    return 5 if has_sides or any(FROM_STATIONS in x.keys for x in scene.layout.surfaces) else 4


def scene_arrays(scene: Scene) -> dict[str, Any]:
    """Return the arrays of a scene file.

    A power, noise or weight is a key of its aperture, and an array too if it differs between drops.
    """
    layout = scene.layout
    keys = scene.layout.keys()
    arrays = {name: x for name, x in scene.channel.arrays().items() if name not in scene.channel.derived}
    for name, (kind, key) in LEVELS.items():
        levels = (scene._weights if name == "weights" else getattr(scene, name)).flatten(1)
        arrays |= {} if (levels == levels[0]).all() else {name: levels}
        for aperture, x in zip(getattr(layout, f"{kind}s"), levels[0].tolist(), strict=True):
            keys[aperture.name][key] = x
    for user, code in zip(layout.users, scene.roles.codes[0], strict=True):
        keys[user.name] |= {"role": code} if code else {}
    arrays |= {} if scene.has_drawn_phases else {"theta0": scene.theta0}
    return (
        {name: x.numpy(force=True) for name, x in arrays.items()}
        | optional_arrays(scene)
        | {APERTURES: _text(keys)}
    )


def _text(keys: Mapping[str, object]) -> str:
    try:
        return json.dumps(keys)
    except TypeError as error:
        raise InputError(f"{APERTURES}: a file cannot hold one of their keys ({error})") from None


def design_arrays(layout: Layout, W: Tensor, theta: Tensor, d: Tensor) -> dict[str, Any]:
    parts = {name: x.numpy(force=True) for name, x in layout.unpack(W, theta, d).items()}
    keys = layout.keys()
    for own in keys.values():
        for key in (
            FROM_STATIONS,
            *COUPLING_KEYS,
        ):  # no part of a design, which earlier releases would refuse
            own.pop(key, None)
    return parts | {APERTURES: _text(keys)}


def design_in(path: Path) -> tuple[Layout, dict[str, Tensor]]:
    """Read a scene's solution file, and return its layout, and W, theta and d by name."""
    layout = Layout(apertures_in(path))
    none = (torch.zeros(0, *(layout.sizes[axis] for axis in axes)) for axes in ("LKM", "N", "D"))
    ranks = {name: x.ndim for name, x in layout.unpack(*none).items()}
    W, theta, d = layout.pack(_named_arrays(inspect_arrays(path, ranks), ranks))
    W = W if layout.user_antennas == 1 else W.unflatten(2, (-1, layout.user_antennas))
    return layout, {"W": W, "theta": theta, "d": d}
