"""One evaluation of the score with all its derivatives."""

from fimtorch.algorithms.common.blocks import RATE_VARIANCE
from fimtorch.algorithms.joint.evaluation import MAX_STEP_SCALE, MULTIPLIER_STEP, POWER_STEP
from fimtorch.algorithms.joint.model import IDLE_LEVEL, IDLE_SHARE
from fimtorch.kernels.goal import BALANCED, SMOOTH
from fimtorch.kernels.joint.following import (
    Following,
    differentiate,
    stationary_multipliers,
)
from fimtorch.kernels.joint.variables import (
    Variables,
    free_range,
    levels_of,
    shape_of,
    shares_of,
)
from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.functions import (
    abs2,
    absolute,
    clamp,
    floor,
    in_type_of,
    inner,
    minimum,
    sign,
    sqrt,
    total,
    where,
)
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import NARROW, Struct, array, narrow, part, variable, wide
from fimtorch.kernels.links import element_terms, path_gradient
from fimtorch.kernels.rows import cell_total
from fimtorch.kernels.system import System, free_surface


class Evaluation(Struct):
    """The score at some variables, and a local model of it."""

    variables = part(Variables)
    phases = wide(complex, "NB")
    score = variable(float)
    gradient = wide(float, "DB")
    step_scale = wide(float, "DB")
    phase_rate = variable(float)
    multiplier_step = narrow(float, "SL UB")
    by_path = array(complex, "SI UB", NARROW, double=False)
    term = wide(complex, "NB")


@kernel
def add_gradient(s: System, f: Following, point: Evaluation, free_powers: bool) -> None:
    """Complete a point whose `follow_at` came last. Idle powers are frozen, as in `FollowingModel`."""
    differentiate(f, s.links, f.marginal_weights(s.weights))
    by_powers(s, f, point, free_powers and s.goal.rule < BALANCED)
    s.receivers.differentiate(s, f, point)
    if free_surface(s):
        path_gradient(s.links, f.by_channel_t, point.by_path)
        _by_surface(s, point)


@inline
def _by_surface(s: System, point: Evaluation) -> None:
    by_shape = shape_of(s, point.gradient)
    size = derivative = point.gradient.zero
    for n in range(s.NB):
        if s.free_shape:
            term, first, _ = element_terms(s.links, point.by_path, n)
            term, first = term * point.phases[n], first * point.phases[n]
            by_shape[n] = -first.imag
            derivative += inner(first, term)
        else:
            term = element_terms(s.links, point.by_path, n)[0] * point.phases[n]
        point.term[n] = term
        point.gradient[n] = -term.imag
        size += abs2(term)
    typical = floor(in_type_of(total(size) / s.N, size))
    point.phase_rate = total(derivative) / (typical * s.N)
    surface_scales(s, point, typical)


@inline
def surface_scales(s: System, point: Evaluation, typical: float) -> None:
    """Fill the step scales of the phases and the displacements. `typical` is the mean of |term|²."""
    by_shape = shape_of(s, point.gradient)
    shape = shape_of(s, point.variables.vector)
    phase_rate = point.phase_rate
    softness = 1 / (RATE_VARIANCE if s.free_phases else RATE_VARIANCE + phase_rate * phase_rate)
    for n in range(s.NB):
        point.step_scale[n] = phase_scale = 1 / sqrt(abs2(point.term[n]) + typical)
        if s.free_shape:
            uphill = by_shape[n] + point.term[n].imag * phase_rate if s.free_phases else by_shape[n]
            inside = (s.reach[n] > shape[n] * sign(uphill)) & (s.reach[n] > 0)
            shape_of(s, point.step_scale)[n] = where(inside, phase_scale * softness, 0.0)


@inline
def by_powers(s: System, f: Following, point: Evaluation, free: bool) -> None:
    by_share, share_scale = shares_of(s, point.gradient).at, shares_of(s, point.step_scale).at
    for b in range(s.L):
        useful, harm = cell_total(f, f.useful.at, b), cell_total(f, f.harm, b)
        level = f.level.at[b]
        by_level = useful - harm
        cell = 0.0
        if s.goal.rule == SMOOTH:
            by_level += s.goal.by_spent[b] * s.goal.spent[b]
        for j in range(b * s.K, (b + 1) * s.K):
            cell += absolute(f.useful.at[j]) + absolute(f.harm[j])
        for j in range(b * s.K, (b + 1) * s.K):
            by_share[j] = f.useful.at[j] - f.harm[j] - f.shares[j] * (useful - harm)
            sensitivity = absolute(f.useful.at[j]) + absolute(f.harm[j]) + f.shares[j] * cell
            moves = free & ((f.shares[j] > IDLE_SHARE) | (by_share[j] > 0))
            share_scale[j] = where(moves, minimum(POWER_STEP / floor(sensitivity), MAX_STEP_SCALE), 0.0)
        moves = free & ((level < 0) | (by_level < 0)) & ((level > IDLE_LEVEL) | (by_level > 0))
        levels_of(s, point.gradient).at[b] = by_level
        scale = minimum(POWER_STEP / floor(cell), MAX_STEP_SCALE)
        levels_of(s, point.step_scale).at[b] = where(moves, scale, 0.0)
    stationary_multipliers(f, point.multiplier_step)
    for k in range(s.L * s.UB):
        gap = clamp(point.multiplier_step[0, k] - f.multiplier[0, k], -MULTIPLIER_STEP, MULTIPLIER_STEP)
        point.multiplier_step[0, k] = where(gap * f.by_multiplier[0, k] >= 0, gap, 0.0)


@inline
def precondition(s: System, point: Evaluation, vector: Array, factor: float, out: Array) -> None:
    """Set `out` to `factor` times the estimated inverse Hessian times `vector`, which `out` may be."""
    first, last = free_range(s)
    if s.free_phases and s.free_shape:
        first, last = s.NB, s.DB - s.NB
        for n in range(s.NB):
            by_angle = vector[n]
            moved = point.step_scale[last + n] * (vector[last + n] - by_angle * point.phase_rate)
            out[n] = (point.step_scale[n] * by_angle - moved * point.phase_rate) * factor
            out[last + n] = moved * factor
    for n in range(first, last):
        out[n] = point.step_scale[n] * vector[n] * factor
