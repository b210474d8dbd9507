"""The links of many drops, for a kernel that visits each of them again and again."""

from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import Struct, per_row
from fimtorch.kernels.links import Links
from fimtorch.kernels.rows import copy_row


class StoredLinks(Struct):
    """What `Links` holds of each drop."""

    direct = per_row(Links.direct)
    direct_t = per_row(Links.direct_t)
    antennas = per_row(Links.antennas)
    outgoing = per_row(Links.outgoing)
    out_rate = per_row(Links.out_rate)
    incoming = per_row(Links.incoming)
    in_rate = per_row(Links.in_rate)


@inline
def _move(kept: Array, own: Array, count: int, store: bool) -> None:
    copy_row(own if store else kept, kept if store else own, count)


@kernel
def exchange(s: Links, kept: StoredLinks, drop: int, store: bool) -> None:
    """Store the links as that drop's, or else load them."""
    _move(kept.direct[drop, 0, 0], s.direct[0, 0], s.L * s.U * s.MB, store)
    _move(kept.direct_t[drop, 0, 0], s.direct_t[0, 0], s.L * s.MP * s.UB, store)
    _move(kept.antennas[drop, 0], s.antennas[0], s.I * s.AB, store)
    _move(kept.outgoing[drop, 0, 0], s.outgoing[0, 0], s.NB * s.U * s.P, store)
    _move(kept.out_rate[drop, 0], s.out_rate[0], s.U * s.P, store)
    _move(kept.incoming[drop, 0], s.incoming[0], s.NB * s.IW, store)
    _move(kept.in_rate[drop], s.in_rate, s.I, store)
