"""Case files: a batch of problems in a `.npz` or `.mat`. docs/files.md gives the format."""

import math
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from jaxtyping import Complex
from torch import Tensor

from fimtorch.errors import InputError, check_integer, naming, near_misses, warn, warn_of_degrees
from fimtorch.files import check_version
from fimtorch.io.antennas import antennas_in, shape_per_user, stored_shape, to_channel, to_file, with_antennas
from fimtorch.io.arrays import Array, ArrayFile, Shapes, inspect_arrays, names_in, write_arrays
from fimtorch.io.optional import GROUPS, HARDWARE, data_in, in_groups, optional_arrays
from fimtorch.io.physics import PHYSICS_NAMES, PHYSICS_VERSION, with_physics
from fimtorch.io.scene import holds_scene, load_scene, scene_arrays, version_of
from fimtorch.io.site import warn_if_unlit
from fimtorch.io.tensors import drops_first, full_shape, match_file_axes, require_arrays, to_scalar, to_tensor
from fimtorch.model import draws
from fimtorch.model.axes import AXES, PER_ANTENNA, match_axes
from fimtorch.model.channel import MatrixChannel, PathChannel
from fimtorch.model.hardware import Hardware
from fimtorch.model.problem import Problem
from fimtorch.model.roles import Role
from fimtorch.model.scene.scene import Scene
from fimtorch.model.sounding import INCOMING, KNOWN, SOUNDED, Sounding
from fimtorch.model.transmit import TransmitChannel

# Version 2 adds `_SINCE_2`, the transmit form and the case with no surface. Version 3 adds `_SINCE_3`
# and soundings. Version 4 adds `spacing`, `data`, `group_subcarriers` and scenes.
# Version 5 adds the sides of a scene's matrices, and `power_from_stations`.
# Version 6 adds mutual coupling, spherical waves, beam squint, and the keys `precoder` and `antennas_of`.
# A case is written in the earliest version that holds it.
FORMAT_VERSION = 6
_ANGLES = ("in_azimuth", "in_elevation", "bs_angle", "out_azimuth", "out_elevation")
_PATHS = ("in_gain", "out_gain", *_ANGLES)
_TRANSMIT = ("tx_gain", "tx_azimuth", "tx_elevation")
_SURFACE = ("ny", "nz", "d_max")
_MATRICES = ("G", "hr")
_LEVELS = ("power", "noise", "weights")
_SINCE_2 = ("keys", *HARDWARE)
_SINCE_3 = ("role", "user_antennas", *GROUPS)


def load_case(path: str | PathLike[str], seed: int | None = None) -> Problem:
    """Read and check a case file, a sounding file or a scene file.

    Examples:
        >>> fimtorch.save_case("case.npz", problem)
        >>> len(fimtorch.load_case("case.npz"))
        8

    Args:
        path: A `.npz` or `.mat`.
        seed: Draws what the file leaves open: start phases, random shapes and restarts. Default:
            the file's own `keys`, or else 0.
    """
    check_integer("seed", 0 if seed is None else seed, 0, draws.MAX_SEED)
    with naming(path):
        version = _version(Path(path))
        if holds_scene(Path(path)):
            return load_scene(Path(path), seed, version)
        form, what = _form(Path(path))
        optional = (
            "weights",
            *["theta0"] * (not {"direct", "in_gain", "G"}.isdisjoint(form)),
            *["movable", "spacing"] * ("ny" in form),
            *HARDWARE,
            *["keys"] * _has_keys(Path(path), form[0], version),
            *_SINCE_3,
        )
        file = inspect_arrays(Path(path), (*form, "power", "noise", *optional))
        require_arrays(file, (*form, "power", "noise"), what)
        stated_antennas = antennas_in(file)
        shapes, sizes = _shapes_and_sizes(file, stated_antennas)
        antennas = stated_antennas or 1
        shapes |= {
            name: _level_shape(file, name, sizes) for name in (*_LEVELS, SOUNDED[3]) if name in file.shapes
        }
        shapes |= {name: _settings_shape(file, name, sizes) for name in SOUNDED[1:3] if name in file.shapes}

        arrays = file.load()
        tensors: dict[str, Any] = {
            name: to_channel(
                name, to_tensor(name, arrays[name], stored_shape(name, shape, antennas)), antennas
            )
            for name, shape in shapes.items()
        }
        given = {name: tensors.pop(name) for name in (*_LEVELS, "theta0", "keys") if name in tensors}
        if seed is not None or "keys" not in given:
            given["keys"] = draws.drop_keys(sizes["B"], seed or 0)
        if "role" in arrays:
            given["role"] = _roles(arrays["role"], sizes)
        surface, hardware = (
            {n: to_scalar(n, arrays[n]) for n in names if n in arrays}
            for names in ((*_SURFACE, "spacing"), HARDWARE)
        )
        tensors.update(surface)
        kind = TransmitChannel if "tx_gain" in form else PathChannel if surface else MatrixChannel
        channel = Sounding(**tensors) if "sounded" in form else kind(**tensors)
        problem = Problem(
            with_physics(channel, Path(path), version, antennas),
            hardware=Hardware(**hardware),  # type: ignore[arg-type]
            user_antennas=antennas,
            data=data_in(Path(path), sizes["B"]),
            **given,
        )
        problem = in_groups(problem, arrays)
        problem.check()
    warn_if_unlit(channel)
    _warn_of_unread(file, problem)
    angles = [name for name in (*_ANGLES, *_TRANSMIT[1:]) if name in tensors]
    warn_of_degrees(path, {name: tensors[name].abs().max().item() for name in angles})
    return problem


def _has_keys(path: Path, first: str, version: float | None) -> bool:
    """Return whether the file's `keys` are ours.

    Before version 2, that name may be anything of the user's.
    """
    if version is not None and version > 1:
        return True
    try:
        file = inspect_arrays(path, (first, "keys"))
        fits = math.prod(file.shapes["keys"]) == file.shapes[first][0]
        return fits and inspect_arrays(path, ["keys"]).load()["keys"].dtype.kind in "iu"
    except (InputError, LookupError):
        return False


def _warn_of_unread(file: ArrayFile, problem: Problem) -> None:
    """Name what may have been meant for us, but has no effect."""
    names = names_in(file)
    optional: tuple[str, ...] = (
        "weights",
        "theta0",
        "movable",
        "spacing",
        "format_version",
        *_SINCE_2,
        *_SINCE_3,
    )
    optional += tuple(name for name in PHYSICS_NAMES if name.endswith(("coupling", "_range")))
    for name, ours in near_misses(names, (*AXES, *_SURFACE, *optional)).items():
        if ours not in names and ours in (*optional, *SOUNDED):
            warn(f"{file.path}: {name}: is not read; did you mean {ours}?")
    for name in {"keys", "movable", "theta0", "spacing"}.intersection(names) - file.shapes.keys():
        why = (
            "it needs one 64-bit integer per drop"
            if name == "keys"
            else "this form of channel has no use for it"
        )
        warn(f"{file.path}: {name}: is not read, since {why}")
    if not problem.roles.having(Role.USER):
        warn(
            f"{file.path}: role: no receiver is a user, so every rate is 0; "
            "the codes count from 0, which is a user"
        )


def _version(path: Path) -> float | None:
    """Return the file's format version, or None if it states none."""
    if not (arrays := inspect_arrays(path, ["format_version"]).load()):
        return None
    version = to_scalar("format_version", arrays["format_version"])
    check_version(path, version, FORMAT_VERSION)
    return version


def _form(path: Path) -> tuple[tuple[str, ...], str]:
    """Return the channel's arrays that the file must have, and the name of its form for messages.

    Any trace of a form calls for all of it.
    """
    found = inspect_arrays(path, (*_PATHS, *_MATRICES)).shapes.keys()
    if inspect_arrays(path, SOUNDED).shapes:
        return _sounding_form(path), "a sounding file"
    others = inspect_arrays(path, (*_TRANSMIT, "direct", "theta0")).shapes.keys()
    # Beside a reflecting case, a lone `tx_gain` is just another variable of the user's.
    if others >= set(_TRANSMIT) or (others & set(_TRANSMIT) and not found and "direct" not in others):
        if mixed := sorted(found | (others - set(_TRANSMIT))):
            raise InputError(
                f"found tx_gain beside {', '.join(mixed)}, expected the transmit or the reflecting form alone"
            )
        return (*_TRANSMIT, *_SURFACE), "a case file in transmit form"
    if not found >= set(_PATHS) and found & set(_MATRICES):
        return ("direct", *_MATRICES), "a case file in matrix form"
    if found or inspect_arrays(path, (*_SURFACE, "theta0")).shapes:
        return ("direct", *_PATHS, *_SURFACE), "a case file in path form (or give G and hr)"
    return ("direct",), "a case file"


def _sounding_form(path: Path) -> tuple[str, ...]:
    found = inspect_arrays(path, (*_PATHS, *_MATRICES, *_TRANSMIT, *_SURFACE, "direct")).shapes.keys()
    if true := sorted(found - set(KNOWN)):
        raise InputError(
            f"found {', '.join(true)} beside soundings, which stand for them; keep one or the other"
        )
    paths = (*INCOMING, *_SURFACE) if found & set(INCOMING) else _SURFACE if found else ()
    return (*SOUNDED, *(("G",) if "G" in found and not found & set(INCOMING) else paths))


def _elements(file: ArrayFile) -> float:
    """Return the file's ny·nz, or 0 if it does not say."""
    grid = inspect_arrays(file.path, ("ny", "nz")).load()
    return math.prod(to_scalar(name, x) for name, x in grid.items()) if grid else 0


def _settings_shape(file: ArrayFile, name: str, sizes: dict[str, int]) -> tuple[int, ...]:
    """Return the shape of a sounding's theta or d: the same for all drops, or given per drop."""
    shape = file.shapes[name]
    both = (sizes["B"], sizes["T"])
    if file.from_matlab and shape == both and sizes.get("N", _elements(file)) == 1:
        shape += (1,)  # MATLAB drops N = 1
    if shape[:-1] not in (both, both[1:]):
        raise InputError(
            f"{name}: found shape {list(shape)}, expected [T={both[1]}, N] or [B={both[0]}, T={both[1]}, N]"
        )
    return shape


def _shapes_and_sizes(file: ArrayFile, antennas: int | None) -> tuple[Shapes, dict[str, int]]:
    """Return the shapes of the arrays that always have the drops first, and the axes' lengths.

    If the file has the drops last, the error says how to mend that.
    """
    names = [name for name in file.shapes if name in AXES and name not in (*_LEVELS, *SOUNDED[1:])]

    def measured(file: ArrayFile) -> tuple[Shapes, dict[str, int]]:
        shapes = {name: shape_per_user(file, name, antennas) for name in names}
        sizes = _match(file, shapes, antennas)
        for name in file.shapes.keys() & SOUNDED[1:3]:
            _settings_shape(file, name, sizes)
        return shapes, sizes

    try:
        return measured(file)
    except InputError as error:
        ranks = {name: len(AXES[name]) + (antennas is not None and name in PER_ANTENNA) for name in names}
        ranks |= {name: 3 for name in SOUNDED[1:3] if len(file.shapes.get(name, ())) == 3}
        full = {name: (*file.shapes[name], *[1] * rank)[:rank] for name, rank in ranks.items() if rank > 1}
        turned = replace(file, shapes=file.shapes | {name: (x[-1], *x[:-1]) for name, x in full.items()})
        try:
            measured(turned)
        except InputError:
            raise error from None
        hint = "" if "seem to be last" in str(error) else f"; {drops_first(file, full, ranks)}"
        raise InputError(f"{error}{hint}") from None


def _match(file: ArrayFile, shapes: Shapes, antennas: int | None) -> dict[str, int]:
    """Return the axes' lengths. With an axis R, an error gives the shapes as the file has them."""
    if antennas is None:
        return match_file_axes(file, shapes)
    sizes: dict[str, int] = {}
    for name in sorted(shapes, key=lambda name: name in PER_ANTENNA):
        try:
            sizes = match_axes({name: shapes[name]}, sizes)
        except InputError:
            if name not in PER_ANTENNA:
                raise
            known = ", ".join(f"{axis}={sizes[axis]}" for axis in dict.fromkeys(AXES[name]) if axis in sizes)
            expected = with_antennas(name, antennas) + f" with {known}" * bool(known)
            raise InputError(f"{name}: found shape {list(file.shapes[name])}, expected {expected}") from None
    return sizes


def _roles(codes: Array, sizes: dict[str, int]) -> Array:
    """Return the role codes as [K] or [L, K]. MATLAB has no vectors, and a file may repeat them per drop."""
    if codes.ndim == 3 and len(codes) == sizes["B"]:
        if (codes != codes[0]).any():
            raise InputError("role: found drops whose roles differ, expected the same in all")
        codes = codes[0]
    return codes if codes.shape == (sizes["L"], sizes["K"]) else codes.squeeze()


def _level_shape(file: ArrayFile, name: str, sizes: dict[str, int]) -> tuple[int, ...]:
    """Return the shape of an array that may be a scalar, the same for all drops, or given per drop."""
    shape = file.shapes[name]
    full = tuple(sizes[axis] for axis in AXES[name])
    if math.prod(shape) == 1:
        return ()
    if shape == full[1:] or (name == "power" and shape in ((1, full[1]), (full[1], 1))):
        return full[1:]
    if full_shape(file, name) == full:
        return full
    hint = f"; {drops_first(file, [name])}" if full_shape(file, name) == (*full[1:], full[0]) else ""
    raise InputError(
        f"{name}: found shape {list(shape)}, expected a scalar, {list(full[1:])} or {list(full)}{hint}"
    )


def load_start_phases(path: str | PathLike[str]) -> Complex[Tensor, "B N"]:
    """Read the array `theta0` of any `.npz` or `.mat`."""
    with naming(path):
        file = inspect_arrays(Path(path), ["theta0"])
        require_arrays(file, ("theta0",), "a file of start phases")
        match_axes({"theta0": full_shape(file, "theta0")})
        return to_tensor("theta0", file.load()["theta0"], full_shape(file, "theta0"))


def save_case(path: str | PathLike[str], problem: Problem) -> None:
    """Write a case file; the suffix picks `.npz` or `.mat`.

    Examples:
        >>> fimtorch.save_case("case.mat", problem)
    """
    if isinstance(problem, Scene):
        if isinstance(problem.channel, Sounding):
            raise InputError("save_case: a sounding file cannot hold a scene; save its estimate instead")
        write_arrays(Path(path), scene_arrays(problem) | {"format_version": version_of(problem)})
        return
    if type(problem.channel) not in (PathChannel, MatrixChannel, TransmitChannel, Sounding):
        raise InputError(f"save_case: a case file cannot hold a {type(problem.channel).__name__}")
    arrays: dict[str, Any] = {
        name: to_file(name, x, problem.user_antennas).numpy(force=True)
        for name, x in problem.arrays().items()
    }
    arrays |= {"user_antennas": problem.user_antennas} if problem.user_antennas > 1 else {}
    for name in ("power", "noise"):
        x = arrays[name]
        arrays[name] = x.flat[0] if (x == x.flat[0]).all() else x[0] if (x == x[0]).all() else x
    del arrays["keys"]
    arrays |= optional_arrays(problem)
    reflects = problem.channel.has_surface and not problem.channel.transmits
    if not reflects:
        del arrays["theta0"]
    for name in problem.channel.derived:
        del arrays[name]
    if not problem.roles.all_users:
        arrays["role"] = problem.role.numpy(force=True)
    if problem.channel.physics:
        version = PHYSICS_VERSION
    elif "spacing" in problem.channel.settings or problem.data or "group_subcarriers" in arrays:
        version = 4
    elif arrays.keys() & {*_SINCE_3, *SOUNDED}:
        version = 3
    elif reflects and not arrays.keys() & _SINCE_2:
        version = 1
    else:
        version = 2
    write_arrays(Path(path), arrays | problem.channel.settings | {"format_version": version})
