"""The surface that serves one user best."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from fimtorch.algorithms.common.batching import State, iterate
from fimtorch.algorithms.common.blocks import OVERREACH
from fimtorch.algorithms.common.system import System
from fimtorch.algorithms.joint.jumps import best_terms
from fimtorch.model.tensors import abs2, floor, unit

ALIGN_STEPS = 16
ALIGN_TOLERANCE = 2e-3
ALIGN_DENSITY = 10  # grid points per wavelength; no polishing comes before this surface is judged


@dataclass(frozen=True, eq=False)
class AlignState(State):
    system: System  # of the user alone; its start is the surface so far
    snr: Float[Tensor, " B"]  # before the last step


def align(system: System, user: Int[Tensor, " B"]) -> tuple[Complex[Tensor, "B N"], Float[Tensor, "B N"]]:
    """Return the surface (theta, d) aligned to one user.

    From the start, maximum-ratio transmission to `user` alternates with every element's best setting.
    """
    alone = replace(system, links=system.links.of_user(user), truth=None)
    state = AlignState(torch.zeros_like(user, dtype=torch.bool), alone, torch.zeros_like(system.wsr_unit))
    alone = iterate(_align_step, state, lambda s: s.system, ALIGN_STEPS)
    return alone.phases, alone.shape


def _align_step(state: AlignState, _: int) -> AlignState:
    system = state.system
    phases, shape = system.phases, system.shape
    links = system.at(shape)
    channel = links.effective(phases)
    snr = abs2(channel).sum((1, 2, 3))
    by_path = links.path_gradient(channel.conj() * floor(snr).rsqrt()[:, None, None, None])
    term = links.element_terms(phases, by_path, order=0)[0]
    term, move = best_terms(system, by_path, term, phases, shape, ALIGN_DENSITY)
    shape = system.allowed.clip((shape + move) * (1 + OVERREACH)) if system.morphs else shape
    moved = replace(system, phases=phases * unit(term).conj() if system.free_phases else phases, shape=shape)
    done = state.done | (snr <= (1 + ALIGN_TOLERANCE) * state.snr)
    return AlignState(done, system.where(done, moved), snr)
