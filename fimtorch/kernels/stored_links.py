"""The links of many drops, for a kernel that visits each of them again and again."""

from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import Struct, per_row
from fimtorch.kernels.links import Links
from fimtorch.kernels.rows import copy_row


class StoredLinks(Struct):
    """The paths and direct links of `Links`, with one row per drop."""

    direct = per_row(Links.direct)
    direct_t = per_row(Links.direct_t)
    antennas = per_row(Links.antennas)
    outgoing = per_row(Links.outgoing)
    out_rate = per_row(Links.out_rate)
    incoming = per_row(Links.incoming)
    in_rate = per_row(Links.in_rate)


@inline
def _copy_either_way(kept: Array, own: Array, count: int, store: bool) -> None:
    copy_row(own if store else kept, kept if store else own, count)


@kernel
def exchange(s: Links, kept: StoredLinks, drop: int, store: bool) -> None:
    """Store the links as that drop's, or else load them."""
    _copy_either_way(kept.direct[drop, 0, 0], s.direct[0, 0], s.L * s.U * s.MB, store)
    _copy_either_way(kept.direct_t[drop, 0, 0], s.direct_t[0, 0], s.L * s.MP * s.UB, store)
    _copy_either_way(kept.antennas[drop, 0], s.antennas[0], s.I * s.AB, store)
    _copy_either_way(kept.outgoing[drop, 0, 0], s.outgoing[0, 0], s.NB * s.U * s.P, store)
    _copy_either_way(kept.out_rate[drop, 0], s.out_rate[0], s.U * s.P, store)
    _copy_either_way(kept.incoming[drop, 0], s.incoming[0], s.NB * s.IW, store)
    _copy_either_way(kept.in_rate[drop], s.in_rate, s.I, store)
