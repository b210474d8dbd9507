"""The tracing of a Sionna RT scene into a `Problem`. Needs the `sionna` extra."""

import importlib
import inspect
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.errors import InputError, check_integer, check_keys
from fimtorch.io.site import Site
from fimtorch.model.problem import Problem
from fimtorch.model.steering import direction
from fimtorch.scenarios.rays import Rays
from fimtorch.scenarios.scenario import Values, as_values


def import_sionna() -> ModuleType:
    """Import `sionna.rt`. On a CPU it aborts with Debian's default LLVM, so 19 is preferred.

    Examples:
        >>> rt = fimtorch.import_sionna()
    """
    for library in Path("/usr/lib").glob("*/libLLVM-19.so"):
        os.environ.setdefault("DRJIT_LIBLLVM_PATH", str(library))
    try:
        return importlib.import_module("sionna.rt")
    except ImportError as error:
        raise InputError(
            f'cannot import Sionna RT ({error}); install it with pip install ".[sionna]"'
        ) from None


def trace_problem(
    scene: Any,
    site: Site,
    *,
    stations: Values,
    surface: Values = None,
    users: Values,
    seed: int = 0,
    tracing_seed: int | None = None,
    **tracing: object,
) -> Problem:
    """Trace the three kinds of link in `scene`, at its frequency. The scene is left as it was.

    Antennas and elements are isotropic and vertically polarised, and the surface casts no shadow.

    Examples:
        >>> site = fimtorch.Site(ny=8, nz=8, antennas=4, power_dbm=30, noise_dbm=-94, facing_azimuth_deg=0)
        >>> scene = fimtorch.import_sionna().load_scene()  # free space
        >>> places = {"stations": [[20, -30, 10]], "surface": [0, 0, 8], "users": [[[10, 5, 1.5]]]}
        >>> traced = fimtorch.trace_problem(scene, site, **places)

    Args:
        scene: A `sionna.rt.Scene`.
        site: The arrays, their orientation and the powers. `site.reference` says which point of
            each array the positions give.
        stations: [L, 3] metres.
        surface: [3] metres. With [S, 3] the answer is a `Scene`, whose surfaces do not feed each other.
            Omit it for the transmit form, where `site.antennas` is None.
        users: [L, K, 3] metres, or [B, L, K, 3] for B drops.
        seed: Draws the start phases.
        tracing_seed: The `seed` of Sionna's own random rays. Default: Sionna's.
        **tracing: Passed to `sionna.rt.PathSolver`, such as `max_depth=3`.
    """
    if not site.phase_has_carrier or site.carrier_ghz or site.drops:
        raise InputError(
            "site.phase_has_carrier, carrier_ghz and drops: have no effect on a scene, only on a table"
        )
    if not tracing.pop("synthetic_array", True):
        raise InputError(
            "synthetic_array: found False, but the model needs one set of paths for each array; for"
            " spherical waves, set site.near_field"
        )
    options = inspect.signature(import_sionna().PathSolver.__call__).parameters
    check_keys("", tracing, [name for name in options if name not in ("self", "scene")])
    if tracing_seed is not None:
        check_integer("tracing_seed", tracing_seed, 0, 2**32 - 1)
        tracing["seed"] = tracing_seed
    site = replace(site, carrier_ghz=float(np.ravel(scene.frequency)[0]) / 1e9)
    stations = as_values("stations", stations, [[-1, 3]], -1e8, 1e8)
    users = as_values("users", users, [[len(stations), -1, 3], [-1, len(stations), -1, 3]], -1e8, 1e8)
    users = users.reshape(-1, *users.shape[-3:])
    drops = users.shape[:3]
    if site.antennas is not None:
        count = len(site.surfaces)
        surface = as_values("surface", surface, [[count, 3]] if count else [[3], [-1, 3]], -1e8, 1e8)
        if surface.ndim == 2 and not count:
            site = replace(site, facing_azimuth_deg=[site.facing_azimuth_deg] * len(surface))
        surface = surface.view(-1, 3)
    elif surface is not None:
        raise InputError("surface: has no effect in transmit form, where site.antennas is None")
    traced = _trace(scene, stations, users.flatten(0, 2), tracing)
    direct = Rays(*(x.unflatten(0, drops).movedim(3, 1) for x in traced))
    if site.antennas is None:
        return site.transmit_problem(direct, seed)
    incoming = _trace(scene, stations, surface, tracing)
    outgoing = _trace(scene, surface, users.flatten(0, 2), tracing)
    inward = [Rays(*(x[s].expand(len(users), *x.shape[1:]) for x in incoming)) for s in range(len(surface))]
    outward = [Rays(*(x[:, s].unflatten(0, drops) for x in outgoing)) for s in range(len(surface))]
    return (
        site.scene(inward, outward, direct, seed)
        if site.surfaces
        else site.problem(inward[0], outward[0], direct, seed)
    )


def _trace(
    scene: Any, senders: Float[Tensor, "T 3"], receivers: Float[Tensor, "R 3"], tracing: Mapping[str, object]
) -> tuple[Tensor, ...]:
    """Trace the paths, and return their gains [R, T, paths], departures, arrivals and delays."""
    rt = import_sionna()
    with _without_devices(scene):
        scene.tx_array = scene.rx_array = rt.PlanarArray(
            num_rows=1, num_cols=1, pattern="iso", polarization="V"
        )
        for kind, places in ((rt.Transmitter, senders), (rt.Receiver, receivers)):
            for index, place in enumerate(places.tolist()):
                scene.add(kind(f"fimtorch-{kind.__name__}-{index}", position=place))
        paths = rt.PathSolver()(scene, **tracing, synthetic_array=True)
    # `Paths.a` lacks the carrier's phase, and normalised delays would shift each link's.
    gain = paths.cir(normalize_delays=False, out_type="numpy")[0]
    shape = (len(receivers), len(senders), gain.shape[-2])
    raw = [
        gain * np.array(paths.valid).reshape(gain.shape),
        paths.phi_t,
        paths.theta_t,
        paths.phi_r,
        paths.theta_r,
        paths.tau,
    ]
    # One empty path stands in where there is none at all.
    arrays = [np.pad(np.array(x).reshape(shape), ((0, 0), (0, 0), (0, int(shape[2] == 0)))) for x in raw]
    out_azimuth, out_zenith, in_azimuth, in_zenith, delay = (torch.from_numpy(x).double() for x in arrays[1:])
    return (
        torch.from_numpy(arrays[0]).to(torch.complex128),
        direction(out_azimuth, torch.pi / 2 - out_zenith),
        direction(in_azimuth, torch.pi / 2 - in_zenith),
        delay,
    )


@contextmanager
def _without_devices(scene: Any) -> Iterator[None]:
    def clear() -> list[object]:
        devices = [*scene.transmitters.values(), *scene.receivers.values()]
        for device in devices:
            scene.remove(device.name)
        return devices

    arrays = {name: getattr(scene, name) for name in ("tx_array", "rx_array")}
    devices = clear()
    try:
        yield
    finally:
        clear()
        scene.add(devices)
        for name, array in arrays.items():
            if array is not None:  # Sionna does not let an array be unset
                setattr(scene, name, array)
