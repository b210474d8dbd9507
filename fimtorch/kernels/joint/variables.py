"""The variables as one real vector, and the feasible set.

The vector holds NB packs of angles, PB of shares, combiners and levels for each of S members, and NB
of displacements. Whatever the scheme, the free variables are then one range of packs.
"""

from fimtorch.algorithms.common.blocks import MAX_LOGIT
from fimtorch.kernels.joint.following import (
    HIGHEST_MULTIPLIER,
    LOWEST_MULTIPLIER,
    LOWEST_POWER,
    Following,
    expand,
    follow,
    write_beams,
)
from fimtorch.kernels.language.arrays import Array, after
from fimtorch.kernels.language.functions import (
    angle_of,
    clamp,
    lane_numbers,
    phasor,
    where,
)
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import NARROW, WIDE, Struct, narrow, wide
from fimtorch.kernels.links import displace, displace_if_moved, effective
from fimtorch.kernels.rows import copy_row, fill_row
from fimtorch.kernels.system import Design, System, free_surface


class Variables(Struct):
    vector = wide(float, "DB")
    multiplier = narrow(float, "SL UB")


@inline
def shares_of(s: Struct, vector: Array) -> Array:
    return after(vector, s.NB).narrow


@inline
def levels_of(s: Struct, vector: Array) -> Array:
    return after(shares_of(s, vector), s.SB)


@inline
def shape_of(s: Struct, vector: Array) -> Array:
    return after(vector, s.DB - s.NB)


@inline
def free_range(s: System) -> tuple[int, int]:
    """Return the first pack of free variables, and the one past the last."""
    return 0 if s.free_phases else s.NB, s.DB if s.free_shape else s.DB - s.NB


@kernel
def copy_variables(source: Variables, target: Variables) -> None:
    copy_row(source.vector, target.vector, source.DB)
    copy_row(source.multiplier[0], target.multiplier[0], source.SL * source.UB)


@kernel
def store_surface(design: Design, x: Variables) -> None:
    for n in range(x.NB):
        x.vector[n], shape_of(x, x.vector)[n] = angle_of(design.phases[n]), design.shape[n]


@kernel
def store_allocation(f: Following, x: Variables) -> None:
    fill_row(after(x.vector, x.NB), x.PB, 0.0)
    copy_row(f.share.at, shares_of(x, x.vector).at, x.U)
    copy_row(f.level.at, levels_of(x, x.vector).at, x.L)
    copy_row(f.multiplier[0], x.multiplier[0], x.L * x.UB)


@inline
def load_allocation(x: Variables, f: Following) -> None:
    copy_row(shares_of(x, x.vector), f.share, x.UB)
    copy_row(levels_of(x, x.vector), f.level, x.LB)
    copy_row(x.multiplier[0], f.multiplier[0], x.L * x.UB)


@kernel
def follow_at(s: System, f: Following, x: Variables, phases: Array) -> float:
    """Set the links and `phases` to x, and return its score, as `Variables.following` does.

    What the scheme fixes must already be in place in the links.
    """
    load_allocation(x, f)
    expand(f)
    if s.free_shape:
        displace(s.links, shape_of(s, x.vector))
    elif s.bending:
        displace_if_moved(s.links, shape_of(s, x.vector))
    for n in range(s.NB):
        phases[n] = phasor(x.vector[n]) if s.free_phases else s.start.phases[n]
    if free_surface(s) or s.free_combiners:
        effective(s.links, phases)
    s.receivers.combine(s, x.vector)
    return follow(f, s.links, s.weights)


@kernel
def design_at(s: System, f: Following, x: Variables, design: Design) -> float:
    """Write the design that x stands for, as `Variables.design` does, and return its score."""
    score = follow_at(s, f, x, design.phases)
    write_beams(f, design.beams)
    copy_row(shape_of(s, x.vector), design.shape, s.NB)
    return score


@kernel
def move(
    s: System, x: Variables, step: Array, size: float, multiplier_step: Array, fraction: float, out: Variables
) -> None:
    """Set `out` to x + size·step, with a fraction of η's step, projected onto the feasible set."""
    for n in range(s.NB):
        out.vector[n] = x.vector[n] + step[n] * size if s.free_phases else x.vector[n]
        d = shape_of(s, x.vector)[n]
        moved = clamp(d + shape_of(s, step)[n] * size, -s.reach[n], s.reach[n]) if s.free_shape else d
        shape_of(s, out.vector)[n] = moved
    for member in range(s.S):
        first = s.NB + member * s.PB
        for n in range(first, first + s.PB):
            power = x.vector[n] + step[n] * size
            is_share = lane_numbers(power) < NARROW * s.SB - WIDE * (n - first)
            out.vector[n] = where(
                is_share, clamp(power, -MAX_LOGIT, MAX_LOGIT), clamp(power, LOWEST_POWER, 0.0)
            )
    for k in range(s.SL * s.UB):
        multiplier = x.multiplier[0, k] + multiplier_step[0, k] * fraction
        out.multiplier[0, k] = clamp(multiplier, LOWEST_MULTIPLIER, HIGHEST_MULTIPLIER)
