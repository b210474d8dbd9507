"""Hops: elements jump to the displacement and phase that are best under the linearised WSR."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from fimtorch.model.links import Links
from fimtorch.model.record import Record
from fimtorch.model.tensors import abs2, contract, floor, phasor
from fimtorch.solvers.point import Point
from fimtorch.solvers.position import Position, pack, unpack
from fimtorch.solvers.system import System

POINTS_PER_WAVELENGTH = 5
WIDEST_SEARCH = 4.0  # wavelengths to either side; polishing may go further
# The landscape is the solver's largest array. In blocks it stays in cache and takes no memory.
BLOCK_ENTRIES = {"cpu": 400_000, "cuda": 32_000_000}


def grid_size(d_max: float) -> int:
    """How many displacements a hop compares."""
    return 2 * math.ceil(min(d_max, WIDEST_SEARCH) * POINTS_PER_WAVELENGTH) + 1


def hop_grid(system: System) -> Float[Tensor, " G"]:
    """The displacements that a hop compares."""
    span, like = min(system.d_max, WIDEST_SEARCH), system.shape
    return torch.linspace(-span, span, grid_size(system.d_max), dtype=like.dtype, device=like.device)


def landscape(
    flat: Links, pull: Complex[Tensor, "B U LQ"], grid: Float[Tensor, " G"]
) -> Complex[Tensor, "B G N"]:
    """c_n(d) on a grid: element n adds Re(theta_n·c_n(d_n)) to the linearised WSR."""
    outgoing = phasor(flat.out_rate[..., None] * grid).mT @ flat.outgoing
    waves = phasor(flat.in_rate.flatten(1)[:, None] * grid[:, None]).flatten(1)
    mixed = (pull.repeat(1, 1, len(grid)) * waves[:, None]).view(len(pull), -1, pull.shape[2])
    return contract(outgoing, (mixed @ flat.incoming.flatten(1, 2)).view_as(outgoing), 1)


@dataclass(frozen=True, eq=False)
class Jumps(Record):
    """Each element's best move if all others stay."""

    turn: Float[Tensor, "B N"]  # radians
    move: Float[Tensor, "B N"]  # wavelengths
    gain: Float[Tensor, "B N"]  # of the linearised WSR, over that of the element that gains most


def _peaks(
    system: System, pull: Complex[Tensor, "B U LQ"], phases: Complex[Tensor, "B N"], grid: Float[Tensor, " G"]
) -> tuple[Int[Tensor, "B N"], Complex[Tensor, "B N"]]:
    """Each element's best grid point, and its term there."""
    entries = len(grid) * pull.shape[1] * phases.shape[1]
    size = max(1, BLOCK_ENTRIES.get(pull.device.type, BLOCK_ENTRIES["cpu"]) // entries)
    bests, peaks = [], []
    for first in range(0, len(pull), size):
        drops = slice(first, first + size)
        terms = landscape(system.links[drops], pull[drops], grid)
        merit = (terms * (terms.conj() if system.free_phases else phases[drops, None])).real
        bests.append(merit.max(1, keepdim=True).indices)
        peaks.append(terms.gather(1, bests[-1]))
    return torch.cat(bests)[:, 0], torch.cat(peaks)[:, 0] * phases


def best_terms(
    system: System,
    pull: Complex[Tensor, "B U LQ"],
    term: Complex[Tensor, "B N"],
    phases: Complex[Tensor, "B N"],
    shape: Float[Tensor, "B N"],
) -> tuple[Complex[Tensor, "B N"], Float[Tensor, "B N"]]:
    """Each element's term at its best displacement, the present one included, and the move there."""
    if not system.free_shape:
        return term, torch.zeros_like(shape)
    grid, merit = hop_grid(system), abs2 if system.free_phases else torch.real
    best, peak = _peaks(system, pull, phases, grid)
    jump = (merit(peak) > merit(term)) & (system.reach > 0)
    return torch.where(jump, peak, term), (grid[best] - shape) * jump


def best_jumps(system: System, point: Point) -> Jumps:
    """Search the grid for every element at once. The best phase is in closed form."""
    term, move = best_terms(system, point.pull, point.term, *point.position.surface(system))
    real, imag = term.real.contiguous(), term.imag.contiguous()
    gain = (torch.hypot(real, imag) if system.free_phases else real) - point.term.real
    turn = -torch.atan2(imag, real)
    return Jumps(turn, move, gain / floor(gain.amax(1, keepdim=True)))


def hop(system: System, point: Point, threshold: float) -> Position:
    """Move the elements that gain more than `threshold` times the most."""
    jumps = best_jumps(system, point)
    go = (jumps.gain > threshold).to(jumps.gain.dtype)
    _, _, share, level = unpack(system, torch.zeros_like(point.gradient))
    step = pack(system, jumps.turn * go, jumps.move * go, share, level)
    return point.position.moved(system, step, point.price_step / 2)
