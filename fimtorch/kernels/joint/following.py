"""Beamformers that follow the channel, with the score's gradient through them."""

from fimtorch.algorithms.beams.following import (
    AT_BUDGET,
    LOG_MULTIPLIER_RANGE,
    LOG_POWER_RANGE,
    MAX_LOADING,
    SLACK_MULTIPLIER,
)
from fimtorch.algorithms.beams.rule import NEGLIGIBLE_POWER
from fimtorch.kernels.hermitian import Hermitian, factorise, form, solve_rows
from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.functions import (
    abs2,
    clamp,
    conj,
    exp,
    floor,
    inner,
    is_lane,
    log,
    maximum,
    sqrt,
    total,
    where,
)
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import NARROW, Struct, array, narrow, part
from fimtorch.kernels.links import Links
from fimtorch.kernels.rates import Reception, amplitudes, is_user_lane, receive, weigh_powers
from fimtorch.kernels.rows import cell_total, combine, squared_norm
from fimtorch.kernels.system import System
from fimtorch.model.rates import NATS_PER_BIT

LOWEST_POWER, LOWEST_MULTIPLIER, HIGHEST_MULTIPLIER = LOG_POWER_RANGE[0], *LOG_MULTIPLIER_RANGE


class Following(Struct):
    """An allocation, its beamformers on the links' present channel, and the score's derivatives."""

    share = narrow(float, "UB")
    level = narrow(float, "LB")
    multiplier = narrow(float, "L UB")
    # From `expand`:
    shares = array(float, "U")
    sent = array(float, "U")  # each stream's part of the budget
    multipliers = narrow(float, "L UB")
    # From `follow`:
    hermitian = part(Hermitian)
    directions = narrow(complex, "U MB")
    norm2 = array(float, "U")
    scale2 = array(float, "U")
    reception = part(Reception)
    # From `power_gradients`:
    by_signal = narrow(float, "UB")
    interference_cost = narrow(float, "UB")
    useful = narrow(float, "UB")
    harm = array(float, "U")
    # From `differentiate`:
    by_response = narrow(complex, "U UB")  # conjugated
    adjoint = narrow(complex, "U MB")
    adjoint_response = narrow(complex, "U UB")
    by_channel_t = narrow(complex, "L MP UB")
    by_multiplier = narrow(float, "L UB")

    per_user = narrow(float, "UB")  # scratch
    per_cell = narrow(float, "LB")

    # The beam rule of the sum rate. The variant `AnyFollowing` has the others.

    @inline
    def set_powers(self, weights: Array) -> float:
        """Fill `sent`, if the rule derives the powers from the directions. `score` gets the result."""
        return 0.0

    @inline
    def score(self, wsr: float, setting: float) -> float:
        return wsr

    @inline
    def marginal_weights(self, weights: Array) -> Array:
        """Return the derivatives of the last `follow`'s score by the rates."""
        return weights

    @inline
    def start(self, s: System, beams: Array) -> None:
        """Choose the allocation at which an ascent begins, on the links' present channel."""
        allocate_by_beams(self, s, beams, s.weights)

    @inline
    def final_beams(self, s: System, beams: Array, out: Array) -> None:
        """Write to `out` the beamformers that end an ascent, as `BeamRule.final_beams` does."""
        silence_idle_streams(self, beams, out)

    @inline
    def reprice(self) -> None:
        """Renew the prices of the budgets. The sum rate has none."""


@kernel
def allocate_by_weights(f: Following, weights: Array, silence: bool) -> None:
    """Allocate as `Allocation.from_weights` does. With `silence`, a cell with no weight is silent."""
    for b in range(f.L):
        weight = cell_total(f, weights.at, b)
        f.per_cell.at[b] = weight if weight > 0 else f.K * floor(0.0)
        f.level.at[b] = LOWEST_POWER if silence and weight == 0 else 0.0
    for c in range(f.LB):
        f.per_cell[c] = log(floor(f.per_cell[c]))
    for v in range(f.UB):
        f.per_user[v] = log(floor(weights[v]))
    for b in range(f.L):
        for v in range(f.UB):
            f.multiplier[b, v] = clamp(
                f.per_user[v] - f.per_cell.at[b], LOWEST_MULTIPLIER, HIGHEST_MULTIPLIER
            )
        for j in range(b * f.K, (b + 1) * f.K):
            f.share.at[j] = clamp(f.per_user.at[j] - f.per_cell.at[b], LOWEST_POWER, 0.0)


@kernel
def allocate_by_beams(f: Following, s: System, beams: Array, weights: Array) -> None:
    """Set the allocation that reproduces stationary `beams`, as `Allocation.from_beams` does."""
    receive(f.reception, s.links.channel_t, beams, weights)
    power_gradients(f, weights)
    for j in range(f.U):
        f.sent[j] = floor(squared_norm(beams[j], f.MB))
    for b in range(f.L):
        spent = log(cell_total(f, f.sent, b))
        f.level.at[b] = clamp(spent, LOWEST_POWER, 0.0) if spent < -AT_BUDGET else 0.0
        for j in range(b * f.K, (b + 1) * f.K):
            f.share.at[j] = clamp(log(f.sent[j]) - spent, LOWEST_POWER, 0.0)
    stationary_multipliers(f, f.multiplier)


@kernel
def amplify(f: Following, log_gain: float) -> None:
    """Multiply every power and η by exp(log_gain), as `Allocation.amplified` does."""
    for b in range(f.L):
        f.level.at[b] = clamp(f.level.at[b] + log_gain, LOWEST_POWER, 0.0)
        for v in range(f.UB):
            f.multiplier[b, v] = clamp(f.multiplier[b, v] + log_gain, LOWEST_MULTIPLIER, HIGHEST_MULTIPLIER)


@kernel
def expand(f: Following) -> None:
    """Fill the powers and η from the allocation's logarithms."""
    for v in range(f.UB):
        f.per_user[v] = exp(f.share[v])
    for c in range(f.LB):
        f.per_cell[c] = exp(f.level[c])
    for b in range(f.L):
        for v in range(f.UB):
            f.multipliers[b, v] = exp(f.multiplier[b, v])
        inverse = 1 / cell_total(f, f.per_user.at, b)
        for j in range(b * f.K, (b + 1) * f.K):
            f.shares[j] = f.per_user.at[j] * inverse
            f.sent[j] = f.shares[j] * f.per_cell.at[b]


@inline
def find_directions(f: Following, s: Links) -> None:
    """Find the beam directions of the expanded allocation, as `Directions` does."""
    h = f.hermitian
    r = f.reception
    for b in range(s.L):
        form(h, s, b, f.multipliers[b])
        h.loading[b] = 1 + h.trace[b] * (1 / MAX_LOADING)
        for a in range(s.MB):
            for j in range(b * s.K, (b + 1) * s.K):
                f.directions[j, a] = conj(s.channel[b, j, a])
    factorise(h)
    solve_rows(h, f.directions)
    amplitudes(s, s.channel_t, f.directions, r.response)
    for j in range(s.U):
        f.norm2[j] = floor(squared_norm(f.directions[j], s.MB))


@kernel
def follow(f: Following, s: Links, weights: Array) -> float:
    """Return the score of the expanded allocation, or only of its directions if the rule sets the powers."""
    find_directions(f, s)
    r = f.reception
    setting = f.set_powers(weights)
    for j in range(s.U):
        f.scale2[j] = scale2 = f.sent[j] / f.norm2[j]
        for v in range(s.UB):
            r.power[j, v] = abs2(r.response[j, v]) * scale2
    return f.score(weigh_powers(r, weights), setting)


@kernel
def write_beams(f: Following, beams: Array) -> None:
    """Write W of the last `follow`, in units of the power budget."""
    for j in range(f.U):
        for a in range(f.MB):
            beams[j, a] = f.directions[j, a] * sqrt(f.scale2[j])


@inline
def silence_idle_streams(f: Following, beams: Array, out: Array) -> None:
    """Switch off the streams that have next to no power, and hand their remainder to the others."""
    strongest = 0.0
    for j in range(f.U):
        f.sent[j] = squared_norm(beams[j], f.MB)
        strongest = maximum(strongest, f.sent[j])
    for j in range(f.U):
        f.per_user.at[j] = f.sent[j] if f.sent[j] > NEGLIGIBLE_POWER * strongest else 0.0
    for b in range(f.L):
        refill = sqrt(cell_total(f, f.sent, b) / floor(cell_total(f, f.per_user.at, b)))
        for j in range(b * f.K, (b + 1) * f.K):
            for a in range(f.MB):
                out[j, a] = beams[j, a] * (refill if f.per_user.at[j] > 0 else 0.0)


@kernel
def power_gradients(f: Following, weights: Array) -> None:
    """Fill the score's derivatives by the received powers, as `PowerGradients.of` does."""
    r = f.reception
    for v in range(f.UB):
        f.by_signal[v] = by_signal = weights[v] * (1 / NATS_PER_BIT) / (r.signal[v] + r.disturbance[v])
        f.useful[v] = useful = by_signal * r.signal[v]
        f.interference_cost[v] = useful / r.disturbance[v]
    for j in range(f.U):
        harm = weights.zero
        for v in range(f.UB):
            harm += where(is_user_lane(harm, j, v), 0.0, f.interference_cost[v] * r.power[j, v])
        f.harm[j] = total(harm)


@kernel
def stationary_multipliers(f: Following, out: Array) -> None:
    """Write to `out` the log η of a stationary point."""
    for b in range(f.L):
        useful = cell_total(f, f.useful.at, b)
        budgets = f.per_cell[b // NARROW]
        budget = maximum(useful - cell_total(f, f.harm, b), SLACK_MULTIPLIER * useful)
        f.per_cell[b // NARROW] = where(is_lane(budgets, b % NARROW), budget, budgets)
    for c in range(f.LB):
        f.per_cell[c] = log(floor(f.per_cell[c])) - f.level[c]
    for v in range(f.UB):
        cost = log(floor(f.interference_cost[v]))
        for b in range(f.L):
            out[b, v] = clamp(cost - f.per_cell.at[b], LOWEST_MULTIPLIER, HIGHEST_MULTIPLIER)


@kernel
def differentiate(f: Following, s: Links, weights: Array) -> None:
    """Fill the last `follow`'s derivatives in the channel and in log η; see `Following.derivatives`."""
    r = f.reception
    power_gradients(f, weights)
    for j in range(s.U):
        for v in range(s.UB):
            by_power = where(is_user_lane(f.by_signal[v], j, v), f.by_signal[v], -f.interference_cost[v])
            f.by_response[j, v] = conj(r.response[j, v]) * (by_power * f.scale2[j])
    for b in range(s.L):
        for a in range(s.MB):
            for j in range(b * s.K, (b + 1) * s.K):
                by_direction = conj(combine(f.by_response[j], s.UB, s.channel[b], a))
                f.adjoint[j, a] = by_direction - f.directions[j, a] * (
                    (f.useful.at[j] - f.harm[j]) / f.norm2[j]
                )
    solve_rows(f.hermitian, f.adjoint)
    amplitudes(s, s.channel_t, f.adjoint, f.adjoint_response)
    for b in range(s.L):
        for v in range(s.UB):
            multipliers = f.multipliers[b, v]
            by_multiplier = weights.zero
            for j in range(b * s.K, (b + 1) * s.K):
                adjoint = f.adjoint_response[j, v] * multipliers
                response = r.response[j, v]
                by_multiplier -= inner(adjoint, response) * 2
                # These two arrays now hold the factors of the directions and of the adjoint.
                f.by_response[j, v] = (f.by_response[j, v] - conj(adjoint)) * 2
                f.adjoint_response[j, v] = (
                    where(is_user_lane(multipliers, j, v), 1.0, 0.0) - conj(response) * multipliers
                ) * 2
            f.by_multiplier[b, v] = by_multiplier
            for m in range(s.M):
                x = f.by_channel_t.zero
                for j in range(b * s.K, (b + 1) * s.K):
                    x += (
                        f.by_response[j, v] * f.directions.at[j, m]
                        + f.adjoint_response[j, v] * f.adjoint.at[j, m]
                    )
                f.by_channel_t[b, m, v] = x
