"""Users with RX antennas: the streams' channel behind their combiners, and gradients back through them."""

from fimtorch.solvers.compiled.language.arrays import Array
from fimtorch.solvers.compiled.language.jit import kernel
from fimtorch.solvers.compiled.language.structs import Struct, array, narrow
from fimtorch.solvers.compiled.links import Links
from fimtorch.solvers.compiled.rows import copy_row, fill_row


class UserArrays(Struct):
    combiners = array(complex, "U RX")  # a row of norm 1 for each stream
    norms = array(float, "U")  # of the variables that stand for them
    by_combiner = array(complex, "U RX")
    at_antennas = narrow(complex, "L MP UB")  # `Links.channel_t`
    by_stream = array(complex, "RX")  # scratch


@kernel
def put_behind(r: UserArrays, links: Links) -> None:
    """Turn the effective channel of the antennas into that of the streams."""
    copy_row(links.channel_t[0, 0], r.at_antennas[0, 0], r.L * r.MP * r.UB)
    for first in range(0, r.U, r.RX):
        for u in range(first, first + r.RX):
            for b in range(r.L):
                for m in range(r.M):
                    h = 0j
                    for k in range(r.RX):
                        h += r.combiners[u, k] * r.at_antennas.at[b, m, first + k]
                    links.channel_t.at[b, m, u] = links.channel.at[b, u, m] = h


@kernel
def carry_back(r: UserArrays, by_channel_t: Array) -> None:
    """From a gradient in the streams' channel to `by_combiner`, and in place to the antennas' channel."""
    fill_row(r.by_combiner[0], r.U * r.RX, 0.0)
    for first in range(0, r.U, r.RX):
        for b in range(r.L):
            for m in range(r.M):
                for j in range(r.RX):
                    r.by_stream[j] = by_channel_t.at[b, m, first + j]
                for k in range(r.RX):
                    h, by_antenna = r.at_antennas.at[b, m, first + k], 0j
                    for j in range(r.RX):
                        r.by_combiner[first + j, k] += r.by_stream[j] * h
                        by_antenna += r.by_stream[j] * r.combiners[first + j, k]
                    by_channel_t.at[b, m, first + k] = by_antenna
