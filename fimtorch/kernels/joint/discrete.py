"""Search over discrete phases and displacements, one element at a time with the exact score."""

import math

from fimtorch.algorithms.joint.discrete import (
    ALL_LEVELS_UP_TO,
    ALL_OPTIONS_UP_TO,
    CONTINUOUS_BITS,
    FINE_MOVE,
    LEAST_GAIN,
    MAX_TRIALS,
    PHASE_OPTIONS,
    SAME_PLACE,
)
from fimtorch.algorithms.joint.jumps import POINTS_PER_WAVELENGTH
from fimtorch.kernels.joint.following import (
    Following,
    differentiate,
    expand,
    follow,
    write_beams,
)
from fimtorch.kernels.language.arrays import Array, after
from fimtorch.kernels.language.functions import (
    absolute,
    angle_of,
    clamp,
    is_lane,
    minimum,
    nearest,
    phasor,
    total,
    where,
)
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import NARROW, WIDE, Struct, array, narrow, wide
from fimtorch.kernels.links import add_reflected, path_gradient, paths_at
from fimtorch.kernels.rows import copy_row, fill_row, take_largest
from fimtorch.kernels.system import Design, System, place, round_shape
from fimtorch.model.slope import WIDEST_SEARCH

MOST_PLACES = 3 + 2 * math.ceil(WIDEST_SEARCH * POINTS_PER_WAVELENGTH) + 1
PLACE_PACKS = MOST_PLACES // WIDE + 1


class Sweep(Struct):
    """One element's options, with the displacements across the lanes. Option 0 is where it stands."""

    places = wide(float, f"{PLACE_PACKS}")
    outgoing = wide(complex, f"U {PLACE_PACKS}")
    incoming = wide(complex, f"IW {PLACE_PACKS}")
    phases = wide(complex, f"{PHASE_OPTIONS} {PLACE_PACKS}")
    linear = wide(float, f"{PHASE_OPTIONS} {PLACE_PACKS}")  # the gain of the linearised score
    by_path = array(complex, "I UB", NARROW, double=False)
    others = narrow(complex, "I UB")  # what all other elements reflect
    users = narrow(complex, "UB")  # scratch
    ranking = array(float, f"{PHASE_OPTIONS * MOST_PLACES}")
    options = array(int, f"{PHASE_OPTIONS * MOST_PLACES}")


@inline
def _shape_options(s: System, w: Sweep, now: float, reach: float) -> int:
    """Fill `places`, and return their number."""
    levels = s.shape_levels
    places = w.places.at
    fill_row(w.places, PLACE_PACKS, 0.0)
    count = 1
    if s.free_shape and 0 < levels <= ALL_LEVELS_UP_TO:
        count += levels
        for g in range(levels):
            places[1 + g] = reach * (2 * g / (levels - 1) - 1)
    elif s.free_shape:
        near = 2 * s.d_max / (levels - 1) if levels else FINE_MOVE
        span = minimum(s.d_max, WIDEST_SEARCH)
        half = math.ceil(span * POINTS_PER_WAVELENGTH)
        count += 3 + 2 * half
        places[1], places[2] = now - near, now + near
        for g in range(2 * half + 1):
            places[3 + g] = span * (g / half - 1)
        for pack in range(PLACE_PACKS):
            w.places[pack] = clamp(round_shape(s, w.places[pack]), -reach, reach)
    places[0] = now
    return count


@inline
def _rank_options(s: System, w: Sweep, e: int, now: complex, count: int, least: float) -> int:
    """List the options whose linearised gain exceeds `least`, and return their number."""
    links = s.links
    n, lane = e // WIDE, e % WIDE
    skipped, paths = paths_at(s, n)
    choices = s.phase_count or 2**CONTINUOUS_BITS
    step = math.tau / choices
    turns = minimum(choices, PHASE_OPTIONS) if s.free_phases else 1
    for pack in range((count - 1) // WIDE + 1):
        d = w.places[pack]
        term = w.phases.zero
        for i in range(paths):
            w.incoming[i, pack] = phasor(d * links.in_rate[i]) * after(links.incoming[n], i).at[lane]
        for u in range(s.U):
            outgoing = incoming = w.phases.zero
            for p in range(s.P):
                outgoing += phasor(d * links.out_rate[u, p]) * after(links.outgoing[n, u], p).at[lane]
            for i in range(paths):
                incoming += w.incoming[i, pack] * w.by_path.at[skipped + i, u]
            w.outgoing[u, pack] = outgoing
            term += outgoing * incoming
        if pack == 0:
            present = total(where(is_lane(d, 0), (term * now).real, 0.0))
        ideal = -angle_of(term) / step
        if s.phase_count > 0:
            ideal = nearest(ideal) - where(nearest(ideal) > ideal, 1.0, ideal * 0)
        for t in range(turns):
            w.phases[t, pack] = (
                phasor((ideal + (t - (turns - 1) // 2)) * step) if s.free_phases else term * 0 + now
            )
            w.linear[t, pack] = (w.phases[t, pack] * term).real - present
    listed = 0
    for g in range(count):
        for t in range(turns if g == 0 or absolute(w.places.at[g] - w.places.at[0]) >= SAME_PLACE else 0):
            w.ranking[listed] = w.linear.at[t, g]
            w.options[listed] = g * PHASE_OPTIONS + t
            listed += w.linear.at[t, g] > least
    return listed


@kernel
def _add_element(s: System, w: Sweep, e: int, g: int, phase: complex, rest: Array, out: Array) -> None:
    """Set `out` to `rest` plus what element e reflects at place g with this phase."""
    for u in range(s.U):
        w.users.at[u] = w.outgoing.at[u, g] * phase
    skipped, paths = paths_at(s, e // WIDE)
    copy_row(rest[0], out[0], s.I * s.UB * s.FED)
    for i in range(paths):
        for v in range(s.UB):
            out[skipped + i, v] = rest[skipped + i, v] + w.users[v] * w.incoming.at[i, g]


@kernel
def sweep(s: System, f: Following, w: Sweep, design: Design) -> None:
    """Give each element of `design` in turn the best of its options."""
    links = s.links
    tries_all = s.N <= ALL_OPTIONS_UP_TO
    changed = True
    score = 0.0
    place(links, design)
    f.start(s, design.beams)
    expand(f)
    for e in range(s.N):
        if changed:
            add_reflected(links)
            score = follow(f, links, s.weights)
            differentiate(f, links, f.marginal_weights(s.weights))
            path_gradient(links, f.by_channel_t, w.by_path)
        now = design.phases.at[e]
        count = _shape_options(s, w, design.shape.at[e], s.reach.at[e])
        listed = _rank_options(s, w, e, now, count, -math.inf if tries_all else LEAST_GAIN * score)
        _add_element(s, w, e, 0, -now, links.reflected, w.others)
        best, best_score = 0, (1 + LEAST_GAIN) * score
        changed = False
        for _ in range(listed if tries_all else minimum(listed, MAX_TRIALS)):
            option = w.options[take_largest(w.ranking, listed)]
            g = option // PHASE_OPTIONS
            phase = w.phases.at[option % PHASE_OPTIONS, option // PHASE_OPTIONS]
            if not tries_all and score + w.linear.at[option % PHASE_OPTIONS, g] < best_score:
                break  # the score is nearly concave, so neither this option nor a later one can do better
            _add_element(s, w, e, g, phase, w.others, links.reflected)
            add_reflected(links)
            trial = follow(f, links, s.weights)
            if trial > best_score:
                best, best_score = g, trial
                changed = True
                now = phase
        design.phases.at[e], design.shape.at[e] = now, w.places.at[best]
        _add_element(s, w, e, best, now, w.others, links.reflected)
    add_reflected(links)
    follow(f, links, s.weights)
    write_beams(f, design.beams)
