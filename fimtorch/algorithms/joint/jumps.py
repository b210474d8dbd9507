"""Elements jump to the displacement and phase that are best under the linearised score."""

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from fimtorch.algorithms.common.blocks import Blocks, Vector
from fimtorch.algorithms.common.system import System
from fimtorch.algorithms.joint.evaluation import Evaluation
from fimtorch.model.block import Jumps
from fimtorch.model.element_links import ElementLinks
from fimtorch.model.tensors import abs2, floor

POINTS_PER_WAVELENGTH = 5
# The terms on the grid are the largest array of all. Slices of the batch bound its memory.
SLICE_ENTRIES = {"cpu": 400_000, "cuda": 32_000_000}


def _peaks(
    system: System,
    by_path: Complex[Tensor, "B U LQ"],
    phases: Complex[Tensor, "B N"],
    grid: Float[Tensor, " G"],
) -> tuple[Int[Tensor, "B N"], Complex[Tensor, "B N"]]:
    """Return each element's best grid point, and its term there."""
    entries = len(grid) * by_path.shape[1] * phases.shape[1]
    size = max(1, SLICE_ENTRIES.get(by_path.device.type, SLICE_ENTRIES["cpu"]) // entries)
    groups = system.allowed.groups
    size = -(-size // groups.size) * groups.size  # rounded up to whole groups
    bests, peaks = [], []
    for first in range(0, len(by_path), size):
        drops = slice(first, first + size)
        terms = groups.common(system.on_grid(phases, by_path, grid, drops))
        worth = (terms * (terms.conj() if system.free_phases else phases[drops, None])).real
        bests.append(worth.max(1, keepdim=True).indices)
        peaks.append(terms.gather(1, bests[-1]))
    return torch.cat(bests)[:, 0], torch.cat(peaks)[:, 0] * phases


def best_terms(
    system: System,
    by_path: Complex[Tensor, "B U LQ"],
    term: Complex[Tensor, "B N"],
    phases: Complex[Tensor, "B N"],
    shape: Float[Tensor, "B N"],
    density: int = POINTS_PER_WAVELENGTH,
) -> tuple[Complex[Tensor, "B N"], Float[Tensor, "B N"]]:
    """Return each element's term at its best displacement, the present one included, and the move there."""
    if not system.morphs:
        if isinstance(system.links, ElementLinks) and not system.free_shape:
            term = system.on_grid(phases, by_path, shape.new_zeros(1))[:, 0] * phases
        return term, torch.zeros_like(shape)
    grid = system.allowed.grid(density)
    worth = abs2 if system.free_phases else torch.real
    best, peak = _peaks(system, by_path, phases, grid)
    go = (worth(peak) > worth(term)) & (system.reach > 0)
    return torch.where(go, peak, term), (grid[best] - shape) * go


def best_jumps(system: System, point: Evaluation) -> Jumps:
    """Search the grid for every element at once. The best phase is in closed form."""
    term, move = best_terms(system, point.by_path, point.term, *point.variables.surface(system))
    real, imag = term.real.contiguous(), term.imag.contiguous()
    gain = (torch.hypot(real, imag) if system.free_phases else real) - point.term.real
    turn = -torch.atan2(imag, real)
    return Jumps(turn, move, gain / floor(gain.amax(1, keepdim=True)))


def jump_step(blocks: Blocks, vector: Vector, jumps: Jumps, threshold: float) -> Vector:
    """Return the step in which the elements jump that gain more than `threshold` times the most."""
    values = blocks.split(vector)
    go = (jumps.gain > threshold).to(jumps.gain.dtype)
    steps = {block.name: block.jump(values[block.name], jumps) for block in blocks.of_surface}
    moving = {name: x * go for name, x in steps.items() if x is not None}
    return blocks.join(moving) if moving else torch.zeros_like(vector)
