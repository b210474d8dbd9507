"""One drop under one scheme, scaled for solving, and the designs that solvers pass around."""

import math

from fimtorch.algorithms.common.system import START_SPREAD
from fimtorch.kernels.draws import (
    LEVELS,
    PHASES,
    POWERS,
    SHAPE,
    START,
    child,
    normal,
    stream,
    uniform,
)
from fimtorch.kernels.goal import Goal
from fimtorch.kernels.language.arrays import Array, Lanes
from fimtorch.kernels.language.functions import (
    abs2,
    angle_of,
    clamp,
    in_type_of,
    maximum,
    nearest,
    phasor,
    unit,
    where,
)
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import (
    Struct,
    array,
    given,
    narrow,
    part,
    setting,
    variable,
    wide,
)
from fimtorch.kernels.links import Links, displace, effective
from fimtorch.kernels.rates import Reception, limit_power, receive
from fimtorch.kernels.rows import copy_row


class Design(Struct):
    """The variables (W, theta, d), with W in units of the power budget."""

    beams = narrow(complex, "U MB")
    phases = wide(complex, "NB")
    shape = wide(float, "NB")


class Outcome(Struct):
    """The design at which a solver stopped, with its score and the reason for stopping."""

    design = part(Design)
    score = variable(float)
    iterations = variable(int)
    converged = variable(bool)
    stalled = variable(bool)


class Receivers(Struct):
    """Users with one antenna, who have nothing to combine. The variant `UserArrays` has several."""

    @inline
    def combine(self, s: "System", vector: Array) -> None:
        """Turn the links' channel into that of the streams, behind the combiners in a vector of variables."""

    @inline
    def differentiate(self, s: "System", f: Struct, point: Struct) -> None:
        """Give the point its gradient in the combiners, and carry that in the channel to the antennas."""


class System(Struct):
    """The fields of the torch engine's `System`. Solvers change the start and what is free as they go."""

    links = part(Links)
    goal = part(Goal)
    weights = narrow(float, "UB")
    wsr_unit = variable(float)
    reach = wide(float, "NB")
    start = part(Design)
    warm = variable(bool)  # whether the start has beamformers
    key = variable(int)
    free_phases = variable(bool)
    free_shape = variable(bool)
    free_combiners = variable(bool)  # the links are then those of the antennas
    receivers = part(Receivers)
    bending = variable(bool)  # the shape is not free, but variables may differ in it
    budgeted = setting(bool)  # else the unit of power is no limit, and the score is its inverse
    d_max = setting(float)
    phase_count = setting(int)  # 0 if continuous
    shape_levels = setting(int)  # likewise
    reception = part(Reception)

    # What answers and histories are scored on:
    actual = part(Links, double=True)
    exact = part(Design, double=True)
    has_truth = setting(bool)
    recording = variable(bool)
    curve = array(float, "T")  # of the start that is running
    interrupted = given(int)

    log_shares = array(float, "U")  # of a random start
    log_levels = array(float, "L")


@inline
def free_surface(s: System) -> bool:
    return s.free_phases or s.free_shape or s.bending


@kernel
def copy_design(source: Design, target: Design) -> None:
    copy_row(source.beams[0], target.beams[0], source.U * source.MB)
    copy_row(source.phases, target.phases, source.NB)
    copy_row(source.shape, target.shape, source.NB)


@kernel
def place(links: Links, design: Design) -> None:
    """Set the links to a design's surface."""
    displace(links, design.shape)
    effective(links, design.phases)


@kernel
def score_beams(s: System, beams: Array) -> float:
    """Return the beamformers' score on the links' present channel.

    The score of the sum rate is the WSR in units of `wsr_unit`.
    """
    wsr = receive(s.reception, s.links.channel_t, beams, s.weights)
    return s.goal.score(wsr, s.reception.rates, beams)


@kernel
def score_of(s: System, design: Design) -> float:
    """Return a design's score, and leave the links at that design."""
    place(s.links, design)
    return score_beams(s, design.beams)


@kernel
def value_on(s: System, links: Links, design: Design) -> float:
    """Return a design's objective on these links, in units of `wsr_unit`."""
    place(links, design)
    wsr = receive(s.reception, links.channel_t, design.beams, s.weights)
    return s.goal.value(wsr, s.reception.rates, design.beams, s.wsr_unit)


@kernel
def keep_better(s: System, first: Design, second: Design, out: Design) -> None:
    """Copy to `out` the design with the higher score, or the first if they tie."""
    copy_design(first if score_of(s, first) >= score_of(s, second) else second, out)


@kernel
def score_exactly(s: System, design: Design) -> float:
    """Make the design exactly feasible as `s.exact`, and receive it on the true channel in double."""
    exact = s.exact
    copy_design(design, exact)
    if s.budgeted:
        limit_power(s, exact.beams)
    for n in range(s.NB):
        theta = exact.phases[n]
        exact.phases[n] = where(abs2(theta) > 0, unit(theta), 0.0)
        exact.shape[n] = clamp(exact.shape[n], -s.d_max, s.d_max)
    return value_on(s, s.actual, exact)


@inline
def record(s: System, iteration: int, score: float) -> None:
    """Note a score, in `wsr_unit`, in the history."""
    if s.recording and iteration < s.T:
        s.curve[iteration] = score * s.wsr_unit


@inline
def round_shape(s: System, shape: Lanes) -> Lanes:
    """Return the nearest displacements that the surface can take. Ties go to the even level."""
    if s.shape_levels == 0 or s.d_max == 0:
        return shape
    step = 2 * s.d_max / (s.shape_levels - 1)
    return clamp(nearest((shape + s.d_max) / step) * step - s.d_max, -s.d_max, s.d_max)


@kernel
def round_surface(s: System, design: Design, phases: bool, shape: bool) -> None:
    """Move the chosen parts of a design to the nearest values that the hardware can set."""
    for n in range(s.NB):
        if phases and s.phase_count > 0:
            step = math.tau / s.phase_count
            design.phases[n] = phasor(nearest(angle_of(design.phases[n]) / step) * step)
        if shape:
            design.shape[n] = where(s.reach[n] > 0, round_shape(s, design.shape[n]), 0.0)


@kernel
def draw_shape(s: System, key: int, shape: Array) -> None:
    """Draw a shape that is uniform within each element's reach."""
    key = stream(key, SHAPE)
    for e in range(s.N):
        shape.at[e] = s.reach.at[e] * in_type_of(2 * uniform(child(key, e)) - 1, s.reach.at[e])


@inline
def key_of_start(key: int, start: int, starts: int) -> int:
    """Return the key that this start of a drop has in `System.scattered`."""
    return key if starts == 1 else child(stream(key, START), start)


@kernel
def scatter(s: System, key: int) -> None:
    """Turn the start into a random one, and draw its `log_shares` and `log_levels`."""
    if s.free_phases:
        for e in range(s.N):
            s.start.phases.at[e] = phasor(math.tau * uniform(child(stream(key, PHASES), e)))
    if s.free_shape:
        draw_shape(s, key, s.start.shape)
    highest = -math.inf
    for b in range(s.L):
        s.log_levels[b] = START_SPREAD * normal(child(stream(key, LEVELS), b))
        highest = maximum(highest, s.log_levels[b])
        for k in range(s.K):
            s.log_shares[b * s.K + k] = START_SPREAD * normal(child(child(stream(key, POWERS), b), k))
    for b in range(s.L):
        s.log_levels[b] -= highest
