"""The quasi-Newton steps of `joint`."""

from dataclasses import astuple

from fimtorch.algorithms.joint.model import FollowingModel
from fimtorch.kernels.joint.evaluation import Evaluation, precondition
from fimtorch.kernels.joint.variables import Variables, free_range, move
from fimtorch.kernels.language.functions import (
    clamp,
    floor,
    maximum,
    where,
)
from fimtorch.kernels.language.jit import kernel
from fimtorch.kernels.language.structs import Struct, array, variable, wide
from fimtorch.kernels.quasi_newton import curvature_along, first_loop, next_trust, second_loop
from fimtorch.kernels.rows import copy_row, dot
from fimtorch.kernels.system import System

PAIRS, LONGEST_STEP, (LEAST_SCALE, GREATEST_SCALE) = astuple(FollowingModel.limits)


class Memory(Struct):
    """The L-BFGS memory: the last pairs of steps and gradient changes, in a ring."""

    steps = wide(float, f"{PAIRS} DB")
    gradient_changes = wide(float, f"{PAIRS} DB")
    inverses = array(float, f"{PAIRS}", double=False)
    factors = array(float, f"{PAIRS}", double=False)
    count = variable(int)  # of all pairs so far
    scale = variable(float)
    trust = variable(float)
    vector = wide(float, "DB")  # scratch


@kernel
def propose(s: System, memory: Memory, point: Evaluation, out: Variables) -> None:
    """Write to `out` the variables to try next, by the two-loop recursion."""
    first, last = free_range(s)
    vector = memory.vector
    ring = (
        memory.steps[0],
        memory.gradient_changes[0],
        memory.inverses,
        memory.factors,
        PAIRS,
        s.DB,
        memory.count,
    )
    copy_row(point.gradient, vector, s.DB)
    first_loop(ring, vector, first, last)
    precondition(s, point, vector, memory.scale, vector)
    longest = second_loop(ring, vector, point.step_scale, first, last)
    size = memory.trust * LONGEST_STEP / maximum(longest, LONGEST_STEP)
    move(s, point.variables, vector, size, point.multiplier_step, memory.trust, out)


@kernel
def learn(s: System, memory: Memory, old: Evaluation, new: Evaluation, accepted: bool) -> None:
    """Update the memory with the result of a trial step."""
    first, last = free_range(s)
    k = memory.count % PAIRS
    step, change = memory.steps[k], memory.gradient_changes[k]
    for n in range(first, last):
        step[n] = new.variables.vector[n] - old.variables.vector[n]
        change[n] = where(old.step_scale[n] > 0, old.gradient[n] - new.gradient[n], 0.0)
    curvature = curvature_along(step, change, old.gradient, first, last)
    if curvature > 0:
        precondition(s, old, change, 1.0, memory.vector)
        memory.inverses[k] = 1 / curvature
        scale = 1.0 * curvature / floor(dot(change, memory.vector, first, last))
    else:
        memory.inverses[k] = 0.0
        scale = 2 * memory.scale
    memory.scale = clamp(scale, LEAST_SCALE, GREATEST_SCALE)
    memory.trust = next_trust(memory.trust, accepted)
    memory.count += 1
