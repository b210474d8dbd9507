"""Algorithm 1: Riemannian conjugate gradient on the complex circle manifold."""

from fimtorch.algorithms.bcd.phases import OVERSHOOT
from fimtorch.kernels.bcd.armijo import Armijo, judge
from fimtorch.kernels.bcd.wmmse import SurfaceCost, cascade_of, cost_gradient
from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.functions import (
    absolute,
    clamp,
    floor,
    largest,
    maximum,
    minimum,
    sqrt,
    times_j,
    total,
    unit,
)
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import NARROW, Struct, array, narrow, part, wide
from fimtorch.kernels.links import Links, element_terms
from fimtorch.kernels.rows import copy_row, dot, squared_norm


class SurfaceStep(Struct):
    """The working memory of Algorithms 1 and 2."""

    cost = part(SurfaceCost)
    search = part(Armijo)
    by_path = array(complex, "I UB", NARROW, double=False)
    by_outgoing = narrow(complex, "I UB")
    radial = wide(complex, "NB")
    gradient = wide(float, "NB")
    direction = wide(float, "NB")
    transport = wide(float, "NB")
    factors = wide(complex, "NB")  # a velocity, or trial phases
    shape = wide(float, "NB")  # a trial


@inline
def _conjugate_direction(s: Links, w: SurfaceStep, phases: Array) -> float:
    """Fill the gradient (34) and the direction (36), and return the derivative along the direction."""
    cost_gradient(s, w.cost, w.by_path)
    growth = previous = w.gradient.zero
    for n in range(s.NB):
        w.radial[n] = element_terms(s, w.by_path, n)[0] * phases[n]
        gradient = -w.radial[n].imag
        old = w.gradient[n]
        growth = growth + gradient * (gradient - w.transport[n] * old)
        previous = previous + old * old
        w.gradient[n] = gradient
    polak_ribiere = clamp(total(growth) / floor(total(previous)), 0.0, 1e6)
    for n in range(s.NB):
        w.direction[n] = w.transport[n] * w.direction[n] * polak_ribiere - w.gradient[n]
    if dot(w.direction, w.gradient, 0, s.NB) >= 0:
        for n in range(s.NB):
            w.direction[n] = -w.gradient[n]
    return dot(w.direction, w.gradient, 0, s.NB)


@kernel
def update_phases(s: Links, w: SurfaceStep, phases: Array) -> None:
    """Run Algorithm 1 on `phases` in place. The cost's cascade must be that of `phases`."""
    cost = w.cost
    search = w.search
    search.shrink, search.steps = 1.0, 0
    for n in range(s.NB):
        w.gradient[n] = w.direction[n] = w.transport[n] = 0.0
    accept, done = True, False
    derivative = 0.0
    full_step = 0.0
    while not done:
        if accept:
            derivative = _conjugate_direction(s, w, phases)
            bend = longest = w.gradient.zero
            for n in range(s.NB):
                t = w.direction[n]
                w.factors[n] = times_j(phases[n]) * t
                bend = bend + t * t * w.radial[n].real
                longest = maximum(longest, absolute(t))
            cascade_of(s, cost, s.merged, w.factors, cost.trial)
            curvature = 2 * squared_norm(cost.trial[0], s.U * s.UB) - total(bend)
            full_step = minimum(-OVERSHOOT * derivative / floor(curvature), 1 / floor(largest(longest)))
        step = search.shrink * full_step
        for n in range(s.NB):
            t = w.direction[n] * step
            w.transport[n] = 1 / sqrt(t * t + 1)
            w.factors[n] = (phases[n] + times_j(phases[n]) * t) * w.transport[n]  # (38)
        cascade_of(s, cost, s.merged, w.factors, cost.trial)
        accept, done = judge(search, cost, step * derivative)
        if accept:
            copy_row(w.factors, phases, s.NB)
    for n in range(s.NB):
        phases[n] = unit(phases[n])
