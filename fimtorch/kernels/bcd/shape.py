"""Algorithm 2: projected gradient descent on the surface's shape."""

from fimtorch.algorithms.bcd.shape import FALLBACK_MOVE
from fimtorch.kernels.bcd.armijo import judge
from fimtorch.kernels.bcd.phases import SurfaceStep
from fimtorch.kernels.bcd.wmmse import cascade_of, cost_gradient, feed_streams
from fimtorch.kernels.language.functions import (
    absolute,
    clamp,
    floor,
    in_type_of,
    largest,
    maximum,
    total,
    where,
)
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.links import add_reflected, displace, element_terms, sum_over_elements
from fimtorch.kernels.rows import copy_row, dot, squared_norm
from fimtorch.kernels.system import Design, System, place


@inline
def _newton_step(s: System, w: SurfaceStep, design: Design) -> float:
    """Fill the gradient (51) and the feasible direction, and return the length of the first trial."""
    links = s.links
    cost = w.cost
    cost_gradient(links, cost, w.by_path)
    bend = longest = w.gradient.zero
    for n in range(s.NB):
        _, first, second = element_terms(links, w.by_path, n)
        theta, d = design.phases[n], design.shape[n]
        w.gradient[n] = gradient = -(first * theta).imag
        w.direction[n] = t = where((absolute(d) < s.reach[n]) | (d * gradient > 0), -gradient, 0.0)
        w.factors[n] = theta * t
        bend = bend + t * t * (second * theta).real
        longest = maximum(longest, absolute(t))
    sum_over_elements(links, links.merged_1, w.factors, links.arriving, s.I, w.by_outgoing)
    sum_over_elements(links, links.merged, w.factors, links.arriving, s.I, links.reflected)
    for i in range(s.I):
        for v in range(s.UB):
            links.reflected[i, v] = links.reflected[i, v] * links.in_rate[i] + w.by_outgoing[i, v]
    feed_streams(links, cost, cost.trial)
    curvature = 2 * squared_norm(cost.trial[0], s.U * s.UB) - total(bend)
    if curvature > 0:
        return dot(w.direction, w.direction, 0, s.NB) / floor(in_type_of(curvature, bend))
    return FALLBACK_MOVE / floor(largest(longest))


@kernel
def update_shape(s: System, w: SurfaceStep, design: Design) -> None:
    """Run Algorithm 2 in place, and leave the links there. The cost's cascade must be that of `design`."""
    links = s.links
    search = w.search
    search.shrink, search.steps = 1.0, 0
    accept, done = True, False
    full_step = 0.0
    while not done:
        if accept:
            full_step = _newton_step(s, w, design)
        predicted = w.gradient.zero
        for n in range(s.NB):
            d = clamp(design.shape[n] + w.direction[n] * (search.shrink * full_step), -s.reach[n], s.reach[n])
            w.shape[n] = d
            predicted += w.gradient[n] * (d - design.shape[n])
        displace(links, w.shape)
        cascade_of(links, w.cost, links.merged, design.phases, w.cost.trial)
        accept, done = judge(search, w.cost, 1.0 * total(predicted))
        if accept:
            copy_row(w.shape, design.shape, s.NB)
    if not accept:
        place(links, design)
    else:
        add_reflected(links)
