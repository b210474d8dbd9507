"""A channel of the same kind as the sounded one, from what an estimator has found."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.estimation.probes import Probe
from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.channel import Channel
from fimtorch.model.physics.coupling import Coupling
from fimtorch.model.routes.link import ENDS, responses
from fimtorch.model.scene.sounding import SceneSounding
from fimtorch.model.sounding import Sounding
from fimtorch.model.steering import steering
from fimtorch.model.tensors import abs2, constant, floor, phasor

CANDIDATES = 8  # directions for each antenna, among which a basis is chosen
RESOLVED = 1e-4  # of a basis's largest singular value; single precision would lose what lies below it


@dataclass(frozen=True)
class Found:
    """The links of a probe, for S copies of each drop in a row. It has either paths or `matrices`."""

    probe: Probe
    direct: Complex[Tensor, "BS U R C"]
    # At each antenna of a far end, with the phase of the near aperture's centre and its elements' pattern.
    gains: Complex[Tensor, "BS U R P"] | None = None
    directions: Float[Tensor, "BS U P 3"] | None = None  # pointing away from the near aperture
    matrices: Complex[Tensor, "BS U R N"] | None = None


def assemble(sounding: Sounding, parts: list[Found]) -> Channel:
    """Return the channel that has these links, beside the known ones."""
    copies = len(parts[0].direct) // len(sounding.direct)
    if not isinstance(sounding, SceneSounding):
        return sounding.completed(copies, **_cell_arrays(sounding, parts))
    arrays: dict[str, Tensor] = {}
    for found in parts:
        arrays |= _scene_arrays(sounding, found)
    return sounding.completed(copies, **arrays)


def _paths(sounding: Sounding, found: Found) -> tuple[Complex[Tensor, "BS U R P"], Tensor]:
    """Return the gains as a channel states them, at the first element and without its pattern."""
    near, ways = found.probe.near, found.directions
    assert found.gains is not None and ways is not None
    cycles = (ways @ near.rest(ways)[-1] / 2).reshape(len(sounding.direct), 1, -1) * sounding.band_frequency
    factor = phasor(-math.tau * cycles).view(ways.shape[:-1])
    factor = factor / near.coupling.amplitude(ways) if near.coupling else factor
    return found.gains * factor[:, :, None], ways


def _cell_arrays(sounding: Sounding, parts: list[Found]) -> dict[str, Tensor]:
    cells = sounding.sizes["L"]

    def by_cell(x: Tensor) -> Tensor:
        return x.flatten(1, 2).unflatten(1, (cells, -1))

    def as_angles(found: Found) -> dict[str, Tensor]:
        gains, ways = _paths(sounding, found)
        x, y, z = (-ways[:, :, None]).expand(*gains.shape, 3).unbind(4)  # the paper negates a departure
        arrays = {"gain": gains, "azimuth": y.atan2(x), "elevation": z.clamp(-1, 1).asin()}
        return {name: by_cell(x) for name, x in arrays.items()}

    if sounding.transmits:
        each = list(map(as_angles, parts))
        most = max(x["gain"].shape[3] for x in each)
        return {
            f"tx_{name}": torch.stack([pad(x[name], (0, most - x[name].shape[3])) for x in each], 1)
            for name in each[0]
        }
    (found,) = parts
    direct = {"direct": by_cell(found.direct).unflatten(3, (cells, -1)).movedim(3, 1)}
    if found.matrices is None:
        return direct | {f"out_{name}": x for name, x in as_angles(found).items()}
    return direct | ({"hr": by_cell(found.matrices)} if sounding.has_surface else {})


def _scene_arrays(sounding: SceneSounding, found: Found) -> dict[str, Tensor]:
    """Return the arrays of those of a probe's links that the scene has."""
    layout = sounding.layout
    near = found.probe.near
    paths = _paths(sounding, found) if found.matrices is None else None
    arrays = {}
    for u, name in enumerate(found.probe.far):
        far = layout.apertures[name]
        ends = (name, near.name) if near.kind == "user" else (near.name, name)
        link = {}
        if found.probe.is_surface:
            for station, own in layout.antennas.items():
                if (station, name) in sounding.unknown:
                    matrix = sounding.direct_link(station, name, found.direct[:, u, :, own])
                    arrays[f"{station}__{name}__matrix"] = matrix
        if not found.probe.is_surface and not found.probe.through_elements:
            direct = found.direct[:, u]
            link["matrix"] = sounding.direct_link(*ends, direct.mT if near.kind == "user" else direct)
        elif paths:
            gain, *ways = _with_far_directions(sounding, far, *(x[:, u] for x in paths))
            link = {"gain": gain, **dict(zip(ENDS[:: -1 if near.kind == "user" else 1], ways, strict=True))}
        elif found.matrices is not None:
            link["matrix"] = sounding.at_elements(far, found.matrices[:, u].mT).mT
        if ends in sounding.unknown:
            arrays |= {"__".join((*ends, part)): x for part, x in link.items()}
    return arrays


def _with_far_directions(
    sounding: SceneSounding, far: Aperture, gains: Complex[Tensor, "BS R P"], ways: Float[Tensor, "BS P 3"]
) -> tuple[Complex[Tensor, "BS PR"], Float[Tensor, "BS PR 3"], Float[Tensor, "BS PR 3"]]:
    """Return the gains and both directions of paths that bring these gains to the far end's antennas.

    That end is rigid, so its directions need not be the true ones. Each path becomes R, from fixed ones.
    """
    drops = len(sounding.direct)
    basis = _basis(far.grid, far.coupling, ways.device)
    waves = responses(far, {"departure": basis.expand(drops, -1, -1)}, "departure", sounding.band_frequency)
    wanted = sounding.at_elements(far, gains.mT).reshape(drops, -1, far.elements)
    amounts = (wanted @ torch.linalg.pinv(waves.mT, rtol=RESOLVED)).view(len(gains), -1)
    return amounts, ways.repeat_interleave(far.elements, 1), basis.repeat(len(gains), ways.shape[1], 1)


@constant
def _basis(
    grid: tuple[int, int, float], coupling: Coupling | None, device: torch.device
) -> Float[Tensor, "R 3"]:
    """Return one direction for each antenna, each with the wave that those before it explain least."""
    antennas = grid[0] * grid[1]
    number = torch.arange(CANDIDATES * antennas, dtype=torch.float64)
    across = (number / number[-1]).sqrt() * phasor(number * math.pi * (3 - math.sqrt(5)))  # a sunflower
    ways = torch.stack([(1 - abs2(across)).clamp_min(0).sqrt(), across.real, across.imag], 1)
    left = steering(ways, grid) * (coupling.amplitude(ways)[:, None] if coupling else 1)
    chosen = []
    for _ in range(antennas):
        chosen.append(best := int(abs2(left).sum(1).argmax()))
        left = left - (left @ left[best].conj())[:, None] * left[best] / floor(abs2(left[best]).sum())
    return ways[chosen].to(device)
