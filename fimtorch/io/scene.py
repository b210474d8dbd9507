"""Scene files, and the part of a solution file that belongs to a scene. docs/files.md gives the formats."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from fimtorch.errors import InputError, near_misses, warn
from fimtorch.io.arrays import ArrayFile, inspect_arrays, names_in, read_string
from fimtorch.io.optional import GROUPS, HARDWARE, data_in, in_groups, is_data, optional_arrays
from fimtorch.io.tensors import to_scalar, to_tensor
from fimtorch.model import draws
from fimtorch.model.axes import AXES
from fimtorch.model.hardware import Hardware
from fimtorch.model.scene.layout import Layout
from fimtorch.model.scene.scene import LEVELS, Scene

APERTURES = "apertures"

_RANKS = {"gain": 2, "departure": 3, "arrival": 3, "matrix": 3, "positions": 3, "W": 3}
_OPTIONAL = (*LEVELS, "keys", "theta0", *HARDWARE, *GROUPS)


def holds_scene(path: Path) -> bool:
    """Beside the channel of another form of file, `apertures` is just a variable of the user's."""
    names = set(names_in(inspect_arrays(path, ())))
    has_links = any(name.count("__") == 2 and name.rpartition("__")[2] in _RANKS for name in names)
    return (APERTURES in names or has_links) and names.isdisjoint(("direct", "tx_gain", "sounded", "W"))


def apertures_in(path: Path) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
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
    """Those whose names join others by __, with the last axes that MATLAB drops."""
    tensors = {}
    for name, x in file.load().items():
        part = name.rpartition("__")[2]
        shape = x.shape + (1,) * (ranks.get(name, _RANKS.get(part, 0)) - x.ndim) * file.from_matlab
        is_real = part in ("departure", "arrival", "positions")
        tensors[name] = to_tensor(name if is_real else "W", x, shape)
    return tensors


def load_scene(path: Path, seed: int | None) -> Scene:
    names, apertures = names_in(inspect_arrays(path, ())), apertures_in(path)
    links = _named_arrays(inspect_arrays(path, [name for name in names if name.count("__") == 2]), {})
    arrays, options = inspect_arrays(path, _OPTIONAL).load(), dict[str, Any]()
    drops = max((len(x) for x in links.values() if x.ndim), default=1)
    for name in arrays.keys() & {*LEVELS, "theta0", "keys"}:
        x = to_tensor(name, arrays[name], arrays[name].shape)
        if x.numel() % drops or (x.shape[:1] != (drops,) and name != "keys"):
            raise InputError(f"{name}: found shape {list(x.shape)}, expected the B={drops} drops first")
        options[name] = x.reshape(drops, *{"keys": (), "power": (-1,), "theta0": (-1,)}.get(name, (1, -1)))
    if seed is not None or "keys" not in options:
        options["keys"] = draws.drop_keys(drops, seed or 0)
    hardware: Any = {name: to_scalar(name, arrays[name]) for name in HARDWARE if name in arrays}
    scene = Scene.of(apertures, links, hardware=Hardware(**hardware), data=data_in(path, drops), **options)
    _warn_of_unread(path, (x for x in names if x not in (*links, *arrays) and not is_data(x)))
    if (grouped := in_groups(scene, arrays)).groups:
        grouped.check()
    assert isinstance(grouped, Scene)
    return grouped


def _warn_of_unread(path: Path, others: Iterable[str]) -> None:
    names = list(others)
    near = near_misses(names, (*_OPTIONAL, APERTURES, "format_version"))
    for name in (x for x in names if x in near or x in AXES or x == "role" or "__" in x.strip("_")):
        hint = (
            f"did you mean {near[name]}?"
            if name in near
            else "a link's arrays have names such as FROM__TO__gain"
        )
        warn(f"{path}: {name}: is not read; {hint}")


def scene_arrays(scene: Scene) -> dict[str, Any]:
    """A power, noise or weight is a key of its aperture, and an array too if it differs between drops."""
    layout, keys = scene.layout, scene.layout.keys()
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


def _text(keys: dict[str, Any]) -> str:
    try:
        return json.dumps(keys)
    except TypeError as error:
        raise InputError(f"{APERTURES}: a file cannot hold one of their keys ({error})") from None


def design_arrays(layout: Layout, W: Tensor, theta: Tensor, d: Tensor) -> dict[str, Any]:
    parts = {name: x.numpy(force=True) for name, x in layout.unpack(W, theta, d).items()}
    return parts | {APERTURES: _text(layout.keys())}


def design_in(path: Path) -> tuple[Layout, dict[str, Tensor]]:
    """The layout, and W, theta and d."""
    layout = Layout(apertures_in(path))
    none = (torch.zeros(0, *(layout.sizes[axis] for axis in axes)) for axes in ("LKM", "N", "D"))
    ranks = {name: x.ndim for name, x in layout.unpack(*none).items()}
    W, theta, d = layout.pack(_named_arrays(inspect_arrays(path, ranks), ranks))
    W = W if layout.user_antennas == 1 else W.unflatten(2, (-1, layout.user_antennas))
    return layout, {"W": W, "theta": theta, "d": d}
