"""The weighted-MSE problem (20): the optimal receivers, and the cost as a function of the surface."""

from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.functions import abs2, conj, inner, minimum, sqrt, total, unit, where
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import NARROW, Struct, array, narrow
from fimtorch.kernels.links import Links, sum_over_elements
from fimtorch.kernels.rates import amplitudes, is_user_lane, receive
from fimtorch.kernels.system import System


class Receivers(Struct):
    decoder = narrow(complex, "UB")
    mse_weight = narrow(float, "UB")
    interference_cost = narrow(float, "UB")


class SurfaceCost(Struct):
    """The cost ‖offset + cascade‖² − ‖offset‖². Stream j's amplitude at user u stands at [j, u]."""

    offset = narrow(complex, "U UB")
    scale = narrow(float, "UB")
    feed = array(complex, "U Q", double=False)  # down each path of the stream's base station
    cascade = narrow(complex, "U UB")  # at the present surface
    trial = narrow(complex, "U UB")


@kernel
def optimal_receivers(s: System, beams: Array, receivers: Receivers) -> float:
    """Fill u and v, equations (21) and (22), on the links' present channel, and return the WSR."""
    r = s.reception
    wsr = receive(r, s.links.channel_t, beams, s.weights)
    for v in range(s.UB):
        own = r.response.zero
        power = r.signal[v] + r.disturbance[v]
        for j in range(NARROW * v, minimum(NARROW * (v + 1), s.U)):
            own = where(is_user_lane(own, j, v), r.response[j, v], own)
        receivers.decoder[v] = decoder = own / power
        receivers.mse_weight[v] = weight = s.weights[v] * power / r.disturbance[v]
        receivers.interference_cost[v] = weight * abs2(decoder)
    return wsr


@kernel
def build_cost(s: Links, beams: Array, receivers: Receivers, cost: SurfaceCost) -> None:
    amplitudes(s, s.direct_t, beams, cost.offset)
    for v in range(s.UB):
        cost.scale[v] = scale = sqrt(receivers.interference_cost[v])
        target = unit(receivers.decoder[v]) * sqrt(receivers.mse_weight[v])
        for j in range(s.U):
            cost.offset[j, v] = cost.offset[j, v] * scale - where(is_user_lane(scale, j, v), target, 0.0)
    for b in range(s.L):
        for j in range(b * s.K, (b + 1) * s.K):
            for q in range(s.Q):
                if s.FED:
                    cost.feed[j, q] = s.antennas.at[b * s.Q + q, 0] * beams.at[j, q]
                    continue
                feed = beams.zero
                for a in range(s.MB):
                    feed += s.antennas[b * s.Q + q, a] * beams[j, a]
                cost.feed[j, q] = total(feed)


@kernel
def cascade_of(s: Links, cost: SurfaceCost, users: Array, factors: Array, out: Array) -> None:
    """Write the scaled amplitudes that elements with these `factors` pass on to `users`."""
    sum_over_elements(s, users, factors, s.arriving, s.I, s.reflected)
    feed_streams(s, cost, out)


@inline
def feed_streams(s: Links, cost: SurfaceCost, out: Array) -> None:
    """Write each stream's scaled amplitude at each user, given `s.reflected`."""
    for b in range(s.L):
        for v in range(s.UB):
            for j in range(b * s.K, (b + 1) * s.K):
                x = out.zero
                for q in range(s.Q):
                    x += s.reflected[b * s.Q + q, v] * cost.feed[j, q]
                out[j, v] = x * cost.scale[v]


@kernel
def cost_gradient(s: Links, cost: SurfaceCost, by_path: Array) -> None:
    """Write the cost's gradient with respect to `s.reflected`."""
    for b in range(s.L):
        for v in range(s.UB):
            for q in range(s.Q):
                x = cost.offset.zero
                for j in range(b * s.K, (b + 1) * s.K):
                    x += conj(cost.offset[j, v] + cost.cascade[j, v]) * cost.feed[j, q]
                by_path[b * s.Q + q, v] = x * (cost.scale[v] * 2)


@inline
def cost_and_change(cost: SurfaceCost) -> tuple[float, float]:
    """Return the trial's cost, and its change from the present one."""
    value = change = cost.scale.zero
    for k in range(cost.U * cost.UB):
        old, new = cost.cascade[0, k], cost.trial[0, k]
        shifted = new + cost.offset[0, k] * 2
        value, change = value + inner(shifted, new), change + inner(shifted + old, new - old)
    return total(value), total(change)
