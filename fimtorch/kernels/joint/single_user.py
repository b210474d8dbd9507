"""Bound the SNR of one user alone, and find the surface that serves that user best."""

from fimtorch.algorithms.common.blocks import OVERREACH
from fimtorch.algorithms.joint.single_user import ALIGN_DENSITY, ALIGN_STEPS, ALIGN_TOLERANCE
from fimtorch.kernels.joint.ascent import Ascent
from fimtorch.kernels.joint.evaluation import Evaluation
from fimtorch.kernels.joint.jumps import best_terms, fill_grid
from fimtorch.kernels.joint.variables import shape_of
from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.functions import (
    abs2,
    angle_of,
    clamp,
    conj,
    floor,
    maximum,
    minimum,
    sqrt,
    total,
    unit,
)
from fimtorch.kernels.language.jit import kernel
from fimtorch.kernels.links import displace, effective, element_terms, path_gradient, paths_at
from fimtorch.kernels.rows import copy_row, fill_row, squared_norm
from fimtorch.kernels.system import System


@kernel
def snr_bound(s: System, out: Array) -> None:
    """Write each user's SNR bound, which no surface exceeds. A fixed shape must be in place in the links."""
    links = s.links
    for b in range(s.L):
        first, last = b * s.Q, (b + 1) * s.Q
        strongest = 0.0
        for i in range(first, last):
            strongest = maximum(strongest, sqrt(floor(squared_norm(links.antennas[i], s.AB))))
        for j in range(b * s.K, (b + 1) * s.K):
            out.at[j] = sqrt(squared_norm(links.direct[b, j], s.MB))
        for n in range(s.NB):
            incoming = s.reach.zero  # in units of `strongest`, which single precision may not hold
            if s.free_shape or s.FED:
                skipped, paths = paths_at(s, n)
                for i in range(maximum(first, skipped), minimum(last, skipped + paths)):
                    incoming += sqrt(abs2(links.incoming[n, i - skipped])) * (
                        sqrt(squared_norm(links.antennas[i], s.AB)) / strongest
                    )
            else:
                for m in range(s.M):
                    G = links.arriving.zero
                    for i in range(first, last):
                        G += links.arriving[n, i] * (links.antennas.at[i, m] * (1 / strongest))
                    incoming += abs2(G)
                incoming = sqrt(incoming)
            for j in range(b * s.K, (b + 1) * s.K):
                outgoing = s.reach.zero if s.free_shape else sqrt(abs2(links.merged[n, j]))
                for p in range(s.P if s.free_shape else 0):
                    outgoing += sqrt(abs2(links.outgoing[n, j, p]))
                out.at[j] += total(outgoing * incoming) * strongest
    for v in range(s.UB):
        out[v] *= out[v]


@kernel
def align(s: System, ascent: Ascent, user: int, point: Evaluation) -> None:
    """Give `point` the start surface turned towards `user`, and leave the links there."""
    links = s.links
    jumps = ascent.jumps
    by_channel_t = ascent.following.by_channel_t
    b = user // s.K
    shape = shape_of(s, point.variables.vector)
    last_snr = 0.0
    copy_row(s.start.phases, point.phases, s.NB)
    copy_row(s.start.shape, shape, s.NB)
    if s.free_shape:
        fill_grid(s, jumps, ALIGN_DENSITY)
    fill_row(by_channel_t[0, 0], s.L * s.MP * s.UB, 0.0)
    for step in range(ALIGN_STEPS + 1):
        if s.free_shape or (s.bending and step == 0):
            displace(links, shape)
        effective(links, point.phases)
        snr = squared_norm(links.channel[b, user], s.MB)
        if step == ALIGN_STEPS or snr <= (1 + ALIGN_TOLERANCE) * last_snr:
            break
        last_snr = snr
        for m in range(s.M):
            by_channel_t.at[b, m, user] = conj(links.channel.at[b, user, m]) * (1 / sqrt(floor(snr)))
        path_gradient(links, by_channel_t, point.by_path)
        for n in range(s.NB):
            point.term[n] = element_terms(links, point.by_path, n)[0] * point.phases[n]
        best_terms(s, jumps, point, user, user + 1)
        for n in range(s.NB):
            if s.free_shape:
                shape[n] = clamp((shape[n] + jumps.move[n]) * (1 + OVERREACH), -s.reach[n], s.reach[n])
            if s.free_phases:
                point.phases[n] *= conj(unit(jumps.term[n]))
    for n in range(s.NB):
        point.variables.vector[n] = angle_of(point.phases[n])
