"""Users with RX antennas: the streams' channel behind their combiners, and gradients back through them."""

from fimtorch.algorithms.joint.combining import COMBINER_STEP
from fimtorch.algorithms.joint.evaluation import MAX_STEP_SCALE
from fimtorch.kernels.joint.evaluation import Evaluation
from fimtorch.kernels.joint.following import Following
from fimtorch.kernels.joint.variables import Variables, shares_of
from fimtorch.kernels.language.arrays import Array, after
from fimtorch.kernels.language.functions import abs2, conj, floor, minimum, sqrt
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import Struct, array, narrow
from fimtorch.kernels.links import Links
from fimtorch.kernels.rows import copy_row, fill_row
from fimtorch.kernels.system import Receivers, System


class UserArrays(Receivers):
    combiners = array(complex, "U RX")  # a row of norm 1 for each stream
    norms = array(float, "U")  # of the variables that stand for them
    by_combiner = array(complex, "U RX")
    at_antennas = narrow(complex, "L MP UB")  # `Links.channel_t`
    by_stream = array(complex, "RX")  # scratch

    @kernel
    def combine(self, s: System, vector: Array) -> None:
        if not s.free_combiners:
            return
        parts = combiners_of(s, vector)
        for u in range(s.U):
            norm2 = 0.0
            for k in range(s.RX):
                entry = 2 * (u * s.RX + k)
                self.combiners[u, k] = complex(1.0 * parts[entry], 1.0 * parts[entry + 1])
                norm2 += abs2(self.combiners[u, k])
            self.norms[u] = sqrt(norm2)
            for k in range(s.RX):
                self.combiners[u, k] *= 1 / self.norms[u]
        apply_combiners(self, s.links)

    @kernel
    def differentiate(self, s: System, f: Following, point: Evaluation) -> None:  # type: ignore[override]
        by_part, scales = combiners_of(s, point.gradient), combiners_of(s, point.step_scale)
        if not s.free_combiners:
            fill_row(scales, 2 * s.U * s.RX, 0.0)
            fill_row(by_part, 2 * s.U * s.RX, 0.0)
            return
        carry_back(self, f.by_channel_t)
        mean = 0.0
        for u in range(s.U):
            mean += f.useful.at[u] / s.U
        for u in range(s.U):
            along = 0j
            scale = minimum(COMBINER_STEP / floor(f.useful.at[u] + mean), MAX_STEP_SCALE)
            for k in range(s.RX):
                along += self.by_combiner[u, k] * self.combiners[u, k]
            for k in range(s.RX):
                across = (conj(self.by_combiner[u, k]) - self.combiners[u, k] * conj(along)) * (
                    1 / self.norms[u]
                )
                entry = 2 * (u * s.RX + k)
                by_part[entry], by_part[entry + 1] = across.real, across.imag
                scales[entry] = scales[entry + 1] = scale


@inline
def combiners_of(s: Struct, vector: Array) -> Array:
    """Return a vector's combiners as single numbers: real and imaginary, by stream and antenna."""
    return after(shares_of(s, vector), s.UB).at


@inline
def store_combiners(combiners: Array, x: Variables) -> None:
    """Write the combiners into x. Call this after `store_allocation`, which clears them."""
    parts = combiners_of(x, x.vector)
    for k in range(x.U * x.RX):
        parts[2 * k], parts[2 * k + 1] = combiners[0, k].real, combiners[0, k].imag


@kernel
def apply_combiners(r: UserArrays, links: Links) -> None:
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
    """Carry a gradient in the streams' channel to `by_combiner`, and in place to the antennas' channel."""
    fill_row(r.by_combiner[0], r.U * r.RX, 0.0)
    for first in range(0, r.U, r.RX):
        for b in range(r.L):
            for m in range(r.M):
                for j in range(r.RX):
                    r.by_stream[j] = by_channel_t.at[b, m, first + j]
                for k in range(r.RX):
                    h = r.at_antennas.at[b, m, first + k]
                    by_antenna = 0j
                    for j in range(r.RX):
                        r.by_combiner[first + j, k] += r.by_stream[j] * h
                        by_antenna += r.by_stream[j] * r.combiners[first + j, k]
                    by_channel_t.at[b, m, first + k] = by_antenna
