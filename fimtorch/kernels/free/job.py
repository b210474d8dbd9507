"""The memory of a climb. Member `row` of the caller's arrays is number row % `size` of its group.

What each stream has of its own lies across the lanes, in PB packs, so that no product needs a sum
of lanes.
"""

from dataclasses import astuple

from fimtorch.algorithms.free.model import FreeModel
from fimtorch.kernels.case import Case, balance, read_links
from fimtorch.kernels.joint.jumps import Jumps
from fimtorch.kernels.language.arrays import Array, after
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import (
    NARROW,
    Struct,
    array,
    given,
    narrow,
    part,
    per_row,
    setting,
    variable,
    wide,
)
from fimtorch.kernels.links import Links
from fimtorch.kernels.stored_links import StoredLinks, exchange
from fimtorch.kernels.system import Design

_, LONGEST_STEP, (LEAST_SCALE, GREATEST_SCALE) = astuple(FreeModel.limits)
PAIRS = 6  # of the quasi-Newton memory; on one surface, more gain less than they cost


class ReceivedDesign(Struct):
    W = given(complex, "U M")
    theta = given(complex, "N")
    d = given(float, "N")
    by_station = given(float, "L U K")
    amplitudes = given(complex, "L U K")
    has_W = setting(bool)  # of a gradient
    has_theta = setting(bool)
    has_d = setting(bool)


class Members(Struct):
    """The arrays of each member.

    A vector has NB packs of phase changes, NB of moves, then z and the log powers. A group's vectors
    follow one another in memory.
    """

    x = per_row(wide(float, "DB"))
    gradient = per_row(wide(float, "DB"))
    by_path = per_row(array(complex, "I UB", NARROW, double=False))
    tried = per_row(wide(float, "DB"))
    new_gradient = per_row(wide(float, "DB"))
    new_by_path = per_row(array(complex, "I UB", NARROW, double=False))
    best = per_row(wide(float, "DB"))
    kept = per_row(wide(float, "DB"))
    low = per_row(wide(float, "DB"))
    high = per_row(wide(float, "DB"))
    scale = per_row(wide(float, "DB"))
    free_scale = per_row(wide(float, "DB"))  # 0 where a bound holds the variable
    steps = per_row(wide(float, f"{PAIRS} DB"))
    gradient_changes = per_row(wide(float, f"{PAIRS} DB"))
    term = per_row(wide(complex, "NB"))
    # The chart:
    theta = per_row(wide(complex, "NB"))
    d = per_row(wide(float, "NB"))
    shear = per_row(wide(float, "NB"))
    direction = per_row(wide(complex, "PB M"))
    channel = per_row(narrow(complex, "L U MB"))
    stiffness = per_row(wide(float, "PB U"))
    factors = per_row(wide(complex, "PB U M"))
    curvature = per_row(array(float, "L"))
    size = per_row(array(float, "L"))  # ‖W‖ at the origin
    stretch = per_row(wide(float, "PB"))  # ‖W‖ / ‖w‖ of the last trial


class Groups(Struct):
    score = per_row(array(float, ""))
    best_score = per_row(array(float, ""))
    kept_value = per_row(array(float, ""))
    scale = per_row(array(float, ""))
    trust = per_row(array(float, ""))
    inverses = per_row(array(float, f"{PAIRS}", double=False))


class Job(Struct):
    operation = setting(int)
    size = setting(int)  # S
    count = setting(int)  # of the pairs so far
    jumped = setting(bool)
    will_jump = setting(bool)
    threshold = setting(float)  # of that jump
    combines = setting(bool)  # whether trials have amplitudes
    shares_W = setting(bool)
    shares_theta = setting(bool)
    d_max = setting(float)  # the span of a jump's grid

    case = part(Case)
    origin = part(ReceivedDesign)
    trial = part(ReceivedDesign)
    by = part(ReceivedDesign)
    score = given(float)
    value = given(float)
    drop = given(int)
    turns = given(bool, "N")
    low = given(float, "N")
    high = given(float, "N")
    budget = given(float, "L")

    drops = part(StoredLinks)
    members = part(Members)
    groups = part(Groups)

    # Of the member in hand:
    loaded = variable(int)  # the drop in `links`
    links = part(Links)
    exact = part(Links, double=True)
    exact_design = part(Design, double=True)
    turn = wide(complex, "NB")
    phases = wide(complex, "NB")
    shape = wide(float, "NB")
    first = wide(complex, "NB")
    channel = wide(complex, "PB U M")  # from each stream's base station
    old_channel = wide(complex, "PB U M")
    beams = wide(complex, "PB M")
    rows = wide(complex, "PB M")
    per_stream = wide(float, "PB")
    per_cell = array(float, "L")
    per_receiver = wide(float, "U")
    by_amplitude = wide(complex, "PB U")
    by_drift = wide(complex, "PB U")
    response = narrow(complex, "U UB")
    drifts = narrow(complex, "U UB")
    by_channel_t = narrow(complex, "L MP UB")
    factors = array(float, f"{PAIRS}", double=False)
    jumps = part(Jumps)
    options = wide(complex, "NB GP")  # the present term, then those on the grid


@inline
def beams_of(s: Struct, x: Array) -> Array:
    """Return a vector's coordinates z, as pairs of real numbers."""
    return after(x, 2 * s.NB).at


@inline
def levels_of(s: Struct, x: Array) -> Array:
    return after(beams_of(s, x), 2 * s.U * s.M)


@inline
def average(row: Array, first: int, last: int, stride: int, size: int) -> None:
    """Replace entries `first` to `last` − 1 by their mean over `size` rows that lie `stride` apart."""
    for k in range(first, last if size > 1 else first):
        mean = row[k]
        for member in range(1, size):
            mean += row[member * stride + k]
        for member in range(size):
            row[member * stride + k] = mean * (1 / size)


@kernel
def average_shared(job: Job, x: Array) -> None:
    """Average what a group's members share in its vector, as `Chart.vector` does."""
    first, last = 0 if job.shares_theta else job.NB, job.DB if job.shares_W else 2 * job.NB
    average(x, first, last, job.DB, job.size)


@inline
def store_links(job: Job, drop: int) -> None:
    read_links(job.case, drop, job.exact)
    balance(job.exact, job.links)
    exchange(job.links, job.drops, drop, True)
    job.loaded = drop


@inline
def load_links(job: Job, row: int) -> None:
    if job.drop[row] != job.loaded:
        exchange(job.links, job.drops, job.drop[row], False)
        job.loaded = job.drop[row]
