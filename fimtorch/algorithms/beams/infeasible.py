"""Proofs that SINR targets cannot be met."""

from dataclasses import dataclass

from jaxtyping import Bool, Float
from torch import Tensor

from fimtorch.algorithms.beams.balancing import POWER_CAP, Coupling
from fimtorch.algorithms.beams.following import Directions
from fimtorch.algorithms.beams.rule import Effective
from fimtorch.algorithms.beams.targeted import Targeted, target_of
from fimtorch.algorithms.common.batching import State, iterate
from fimtorch.model.feasible import Phases, Shape
from fimtorch.model.problem import Problem
from fimtorch.model.rates import served
from fimtorch.model.tensors import abs2, floor

PROOF_STEPS = 200


@dataclass(frozen=True, eq=False)
class _ProofState(State):
    channel: Effective
    active: Bool[Tensor, "B U"]
    uplink: Float[Tensor, "B U"]


def proven_infeasible(problem: Problem, surface: tuple[Phases, Shape] | None) -> Bool[Tensor, " B"]:
    """Return the drops where provably no design meets the targets: on this surface, or with None on any.

    On any surface, Σ SINR/(1 + SINR) over a cell's users stays below its antennas, and a user needs some
    path. On one surface, take any powers of the dual uplink that sum to `POWER_CAP`: no beamformers
    within that power give all users more than the highest SINR there.
    """
    sinr = target_of(problem)
    active = problem.weights > 0
    proven = (active.sum(2) * sinr / (1 + sinr) >= problem.sizes["M"]).any(1)
    if surface is None:
        if not problem.channel.is_path_sum:
            return proven
        bound = problem.replace(power=1.0).unit_links().snr_bound(free_shape=True)
        return proven | ((bound == 0) & active.flatten(1)).any(1)

    def step(state: _ProofState, _: int) -> _ProofState:
        multiplier = floor(state.uplink).log()[:, None].expand(-1, state.channel.shape[1], -1)
        coupling = Coupling(Directions(state.channel, multiplier), state.active)
        disturbance = (coupling.crossing * state.uplink[..., None]).sum(1) + 1
        needed = coupling.inverse * disturbance  # the power for an SINR of 1
        reached = state.uplink / floor(needed)
        deaf = (state.active & (abs2(served(state.channel)).sum(3).flatten(1) == 0)).any(1)
        proven = state.done | deaf | (reached.amax(1) < sinr)
        uplink = floor(needed * state.uplink).sqrt() * state.active  # damped, or pairs of users oscillate
        return _ProofState(
            proven, state.channel, state.active, POWER_CAP * uplink / uplink.sum(1, keepdim=True)
        )

    scale = (Targeted.in_units(problem, *surface).power[:, :1] / problem.noise.flatten(1)).sqrt()
    channel = problem.channel(*surface).flatten(2, 3) * scale[:, None, :, None]
    active = active.flatten(1)
    uplink = POWER_CAP * active.double() / active.sum(1, keepdim=True)
    return iterate(step, _ProofState(proven, channel, active, uplink), lambda s: s, PROOF_STEPS).done
