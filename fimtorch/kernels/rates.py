"""The rates of given effective channels and beamformers. Stream j = b·K + k is meant for user j."""

from fimtorch.kernels.language.arrays import Array, Lanes
from fimtorch.kernels.language.functions import abs2, is_lane, log1p, maximum, sqrt, total, where
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import NARROW, Struct, narrow
from fimtorch.kernels.rows import combine, scale_row, squared_norm
from fimtorch.model.rates import NATS_PER_BIT


class Reception(Struct):
    """What the users receive."""

    response = narrow(complex, "U UB")  # of each stream at each user
    power = narrow(float, "U UB")
    signal = narrow(float, "UB")
    disturbance = narrow(float, "UB")
    rates = narrow(float, "UB")


@inline
def amplitudes(s: Struct, channel_t: Array, beams: Array, out: Array) -> None:
    """Set out[j, u] = h[b, u]·W[j]."""
    for b in range(s.L):
        for v in range(s.UB):
            for j in range(b * s.K, (b + 1) * s.K):
                out[j, v] = combine(beams[j], s.MB, channel_t[b], v)


@inline
def is_user_lane(x: Lanes, j: int, v: int) -> Lanes:
    """Return a mask that is true in the lane of user j, if pack v holds that user."""
    return is_lane(x, j - NARROW * v)


@inline
def rate(sinr: Lanes) -> Lanes:
    """Return log2(1 + sinr), in bit/s/Hz."""
    return log1p(sinr) * (1 / NATS_PER_BIT)


@inline
def weigh_powers(r: Reception, weights: Array) -> float:
    """Fill each user's signal, disturbance and rate from `r.power`, and return the WSR."""
    wsr = weights.zero
    for v in range(r.UB):
        signal = interference = weights.zero
        for j in range(r.U):
            power = r.power[j, v]
            own = where(is_user_lane(power, j, v), power, 0.0)
            signal, interference = signal + own, interference + (power - own)
        rates = rate(signal / (interference + 1))
        r.signal[v], r.disturbance[v] = signal, interference + 1
        r.rates[v] = rates
        wsr += weights[v] * rates
    return total(wsr)


@kernel
def receive(r: Reception, channel_t: Array, beams: Array, weights: Array) -> float:
    """Fill `r` for these beamformers, and return their WSR."""
    amplitudes(r, channel_t, beams, r.response)
    for j in range(r.U):
        for v in range(r.UB):
            r.power[j, v] = abs2(r.response[j, v])
    return weigh_powers(r, weights)


@kernel
def limit_power(s: Struct, beams: Array) -> None:
    """Scale down each base station that exceeds unit power."""
    for b in range(s.L):
        streams = beams[b * s.K]
        packs = s.K * s.MB
        scale_row(streams, packs, 1 / sqrt(maximum(squared_norm(streams, packs), 1.0)))
