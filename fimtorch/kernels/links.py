"""The channel as sums of paths, and the effective channel of a surface."""

from fimtorch.kernels.language.arrays import Array, Lanes, after
from fimtorch.kernels.language.functions import absolute, minimum, phasor, total, totals
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import NARROW, WIDE, Struct, array, narrow, variable, wide
from fimtorch.kernels.rows import combine


class Links(Struct):
    """One drop's channel as sums of paths.

    Path i = b·Q + q leaves base station b. Lanes past the end of an axis hold zeros.
    """

    direct = narrow(complex, "L U MB")
    direct_t = narrow(complex, "L MP UB")  # transposed
    antennas = narrow(complex, "I AB")  # `Links.array` of the torch engine
    outgoing = wide(complex, "NB U P")
    out_rate = array(float, "U P", double=False)
    incoming = wide(complex, "NB IW")  # see `paths_at`
    in_rate = array(float, "I", double=False)
    out_size = variable(float)  # what `balance` took out of each side
    in_size = variable(float)
    user_factor = array(float, "U")
    station_factor = array(float, "L")
    flat = wide(float, "NB")  # zeros
    along_x = wide(float, "WB")  # scratch, across the paths
    along_y = wide(float, "WB")
    along_z = wide(float, "WB")
    # At the shape of the last `displace`:
    shape = wide(float, "NB")
    merged = wide(complex, "NB U")  # hr
    merged_1 = wide(complex, "NB U")  # with each path times its rate
    merged_2 = wide(complex, "NB U")  # times its rate squared
    arriving = wide(complex, "NB IW")
    # At the phases of the last `effective`:
    turned = wide(complex, "NB UP")
    reflected = narrow(complex, "I UB")
    channel = narrow(complex, "L UP MB")
    channel_t = narrow(complex, "L MP UB")


@inline
def paths_at(s: Struct, n: int) -> tuple[int, int]:
    """Return the first incoming path that reaches pack n, and how many do."""
    first = n * WIDE * s.FED
    return first, minimum(s.IW, s.I - first)


@inline
def merge(s: Links, shape: Array, moves: bool) -> None:
    """Sum each user's paths. With `moves`, first move them to `shape`; without, they must be there."""
    for n in range(s.NB):
        s.shape[n] = d = shape[n]
        for u in range(s.U):
            merged = first = second = s.merged.zero
            for p in range(s.P):
                rate = s.out_rate[u, p]
                path = s.outgoing[n, u, p] * phasor(d * rate) if moves else s.outgoing[n, u, p]
                merged, first, second = merged + path, first + path * rate, second + path * (rate * rate)
            s.merged[n, u], s.merged_1[n, u], s.merged_2[n, u] = merged, first, second
        for i in range(s.IW):  # a feed's rate is 0
            s.arriving[n, i] = s.incoming[n, i] * phasor(d * s.in_rate[i]) if moves else s.incoming[n, i]


@kernel
def displace(s: Links, shape: Array) -> None:
    """Move each element by `shape` wavelengths."""
    merge(s, shape, True)


@inline
def displace_if_moved(s: Links, shape: Array) -> None:
    """Displace the links unless they are at `shape`. Their paths must be those of the last `displace`."""
    moved = shape.zero
    for n in range(s.NB):
        moved += absolute(shape[n] - s.shape[n])
    if total(moved) > 0:
        displace(s, shape)


@kernel
def sum_over_elements(s: Links, users: Array, factors: Array, rows: Array, count: int, out: Array) -> None:
    """Set out[i, u] = Σ_n users[n, u]·factors[n]·rows[n, i], for `count` rows."""
    for n in range(s.NB):
        for u in range(s.U):
            s.turned[n, u] = users[n, u] * factors[n]
    for i in range(count):
        first, last, k = (i // WIDE, i // WIDE + 1, i % WIDE) if s.FED else (0, s.NB, i)
        for v in range(s.UB):
            a = b = c = d = s.turned.zero
            for n in range(first, last):
                row = rows[n, k]
                four = after(s.turned[n], NARROW * v)
                a, b, c, d = a + four[0] * row, b + four[1] * row, c + four[2] * row, d + four[3] * row
            out[i, v] = totals(a, b, c, d)


@kernel
def _fill_fed_channel(s: Links) -> None:
    for b in range(s.L):
        for m in range(s.M):
            for v in range(s.UB):
                s.channel_t[b, m, v] = s.reflected[b * s.M + m, v] * s.antennas.at[b * s.M + m, 0]
            for u in range(s.U):
                s.channel.at[b, u, m] = s.channel_t.at[b, m, u]


@kernel
def add_reflected(s: Links) -> None:
    """Fill the effective channel from `reflected`, in both layouts."""
    if s.FED:
        _fill_fed_channel(s)
        return
    for b in range(s.L):
        first, last = b * s.Q, (b + 1) * s.Q
        for v in range(s.UB):
            for m in range(s.M):
                h = s.direct_t[b, m, v]
                for i in range(first, last):
                    h += s.reflected[i, v] * s.antennas.at[i, m]
                s.channel_t[b, m, v] = h
        for a in range(s.MB):
            for u in range(s.U):
                h = s.direct[b, u, a]
                for i in range(first, last):
                    h += s.antennas[i, a] * s.reflected.at[i, u]
                s.channel[b, u, a] = h


@inline
def effective(s: Links, phases: Array) -> None:
    """Fill the effective channel h = direct + (hr ⊙ theta)·G."""
    sum_over_elements(s, s.merged, phases, s.arriving, s.I, s.reflected)
    add_reflected(s)


@inline
def element_terms(s: Links, by_path: Array, n: int) -> tuple[Lanes, Lanes, Lanes]:
    """Return `Links.element_terms` of pack n, for theta = 1. An unused order costs nothing."""
    term = first = second = s.merged.zero
    skipped, paths = paths_at(s, n)
    for u in range(s.U):
        plain = once = twice = s.merged.zero
        for i in range(paths):
            path = s.arriving[n, i] * by_path.at[skipped + i, u]
            rate = s.in_rate[i]
            plain, once, twice = plain + path, once + path * rate, twice + path * (rate * rate)
        merged, merged_1 = s.merged[n, u], s.merged_1[n, u]
        term += merged * plain
        first += merged_1 * plain + merged * once
        second += s.merged_2[n, u] * plain + merged_1 * once * 2 + merged * twice
    return term, first, second


@kernel
def path_gradient(s: Links, by_channel_t: Array, by_path: Array) -> None:
    """Carry a gradient in the effective channel back to `reflected`."""
    for b in range(s.L):
        for v in range(s.UB):
            for i in range(b * s.Q, (b + 1) * s.Q):
                if s.FED:
                    by_path[i, v] = by_channel_t[b, i - b * s.Q, v] * s.antennas.at[i, 0]
                else:
                    by_path[i, v] = combine(s.antennas[i], s.MB, by_channel_t[b], v)
