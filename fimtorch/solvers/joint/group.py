"""The mean sum rate of a group whose members share the surface.

The steps are those of a single drop, on the mean of the members' terms. Each member's beamformers follow its
own channel, and their powers take a plain step at every evaluation.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from fimtorch.model.tensors import floor
from fimtorch.solvers.joint.ascent import FULL_TOLERANCE_UP_TO, MAX_SETBACK, PAIRS, SETBACK_PER_GAIN, Ascent
from fimtorch.solvers.joint.evaluation import Evaluation, surface_scales, term_sizes
from fimtorch.solvers.joint.jumps import jump
from fimtorch.solvers.joint.polish import Memory
from fimtorch.solvers.joint.solver import Joint
from fimtorch.solvers.joint.variables import Variables, pack, unpack
from fimtorch.solvers.loop import State, iterate
from fimtorch.solvers.system import Outcome, System

POLISH = 4  # steps after each round's jump
ROUND = POLISH + 2  # evaluations
THRESHOLD, POWER_PACE = 0.5, 0.3
TOLERANCE_FACTOR = 0.4


@dataclass(frozen=True, eq=False)
class GroupState(State):
    """A group's members have equal entries in all but `system` and `own`."""

    system: System
    own: Variables  # each member's allocation
    best: Variables  # the surface
    memory: Memory
    gain: Float[Tensor, " B"]
    iterations: Int[Tensor, " B"]


@dataclass(frozen=True)
class GroupAscent:
    """The method of the stage, from a warm start on continuous hardware."""

    solver: Joint
    kernel, starts = "group", 1

    def __getattr__(self, name: str) -> Any:
        return getattr(self.solver, name)

    def optimise(self, system: System, history: bool) -> Outcome:
        goal, unit = system.goal, system.allowed.groups.common(system.wsr_unit)
        system = replace(
            system, goal=replace(goal, weights=goal.weights * (goal.wsr_unit / unit)[:, None], wsr_unit=unit)
        )
        start, none = Variables.start(system), torch.zeros_like(system.keys)
        state = GroupState(
            none > 0, system, start, start, Memory.blank(start.vector, PAIRS), torch.ones_like(unit), none
        )

        def result(x: GroupState) -> Outcome:
            surface = x.best.map(system.allowed.groups.of_lead)  # the others may differ in the last bit
            design = surface.with_allocation(x.system, x.own.allocation(x.system)).design(x.system)
            return Outcome(design, x.iterations, x.done)

        return iterate(self._round, state, result, self.max_iterations // ROUND)

    def _round(self, state: GroupState, _: int) -> GroupState:
        system, memory = state.system, state.memory
        first, own = _evaluate(system, state.best, state.own)
        new, own = _evaluate(system, jump(system, first, THRESHOLD), own)
        point = new.where(
            new.score > first.score * (1 - (SETBACK_PER_GAIN * state.gain).clamp_max(MAX_SETBACK)), first
        )
        for _ in range(POLISH):
            new, own = _evaluate(system, memory.propose(system, point), own)
            memory = memory.learn(system, point, new, new.score > point.score)
            point = new.where(new.score > point.score, point)
        point = point.where(point.score > first.score, first)
        gain = (point.score - first.score) / floor(point.score)
        by_size = min(1, FULL_TOLERANCE_UP_TO / system.shape.shape[1]) ** 0.5
        done = torch.maximum(gain, state.gain) <= TOLERANCE_FACTOR * self.tolerance * by_size
        after = GroupState(done, system, own, point.variables, memory, gain, state.iterations + ROUND)
        return replace(after.where(~state.done, replace(state, memory=memory)), system=system)


def _evaluate(system: System, surface: Variables, own: Variables) -> tuple[Evaluation, Variables]:
    """The group's evaluation, in which the powers are fixed, and each member's next allocation."""
    mine = surface.with_allocation(system, own.allocation(system))
    point, common = Ascent(0, 0, None).evaluate(system, mine), system.allowed.groups.common
    angle, shape, share, level = unpack(system, POWER_PACE * point.gradient * point.step_scale)
    own = mine.moved(system, pack(system, 0 * angle, 0 * shape, share, level), point.multiplier_step / 2)
    term, rate, by_shape = (
        common(point.term),
        common(point.phase_rate),
        common(unpack(system, point.gradient)[1]),
    )
    by_shape, none = (
        by_shape if system.free_shape else term.imag,
        (torch.zeros_like(share), torch.zeros_like(level)),
    )
    scales = surface_scales(system, surface.surface(system)[1], term_sizes(term), -term.imag, by_shape, rate)
    gradient, step_scale = pack(system, -term.imag, by_shape, *none), pack(system, *scales, *none)
    still = torch.zeros_like(point.multiplier_step)
    return Evaluation(
        surface, common(point.score), gradient, step_scale, rate, still, point.by_path, term
    ), own
