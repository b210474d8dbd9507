"""The rule for `max_min`."""

from dataclasses import replace
from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.beams.balancing import CommonSinr, Coupling, DualState, with_powers
from fimtorch.algorithms.beams.following import LOG_MULTIPLIER_RANGE, Allocation, Directions, Following
from fimtorch.algorithms.beams.rule import BeamRule, Effective
from fimtorch.model.problem import Problem
from fimtorch.model.rates import rate
from fimtorch.model.tensors import floor

SOFT_MINIMUM = 6.0  # the exponent that smooths the choice of the base station whose budget binds
DUAL_TOLERANCE = 1e-4
LOWEST_LOG_PRICE = -25.0  # of a base station's power, where its budget is slack
LOWEST_START_PRICE = -4.0  # of its log in an ascent, where a slack budget may come to bind


class Balanced(CommonSinr):
    """Each base station's budget allows one common SINR, and the score is a soft minimum of those."""

    start_steps = 4
    final_steps = 60

    @staticmethod
    def eased(problem: Problem, db: Float[Tensor, " B"], rates: Tensor | None) -> Problem:
        return BeamRule.eased(problem, db, None).replace(objective=problem.objective)

    def _balance(self, channel: Effective, allocation: Allocation) -> tuple[Following, Tensor]:
        """Return the beamformers with balanced powers, and the exponents of the soft minimum.

        The marginal weights of the rates are the product of the left and right Perron vectors.
        """
        found = Following(channel, self.weights, allocation, send=False)
        coupling = Coupling(found, self.weights > 0)
        sinr, powers, parts = coupling.balanced(torch.ones_like(self.weights), coupling.per_cell())
        sinr = torch.where(coupling.active.view_as(allocation.share).any(2), sinr, 1e200)
        binding = sinr.argmin(1)[:, None, None].expand(-1, 1, powers.shape[2])
        found.send(with_powers(allocation, powers.gather(1, binding)[:, 0]))
        exponents = self.log_prices - SOFT_MINIMUM * floor(sinr).log()
        soft = (-exponents.logsumexp(1) / SOFT_MINIMUM).exp() * coupling.active.any(1)
        found.score = rate(soft[:, None], torch.ones_like(soft[:, None]))[:, 0] / self.typical
        found.weights = (exponents.softmax(1)[..., None] * parts).sum(1) / self.typical[:, None]
        return found, exponents

    def follow(self, channel: Effective, allocation: Allocation) -> Following:
        return self._balance(channel, allocation)[0]

    def repriced(self, channel: Effective, allocation: Allocation) -> Self:
        """Return the rule with new weights in its soft minimum, by the exponential method of multipliers."""
        exponents = self._balance(channel, allocation)[1]
        return replace(self, log_prices=exponents.log_softmax(1).clamp_min(LOWEST_START_PRICE).log_softmax(1))

    @staticmethod
    def dual_step(state: DualState, count: int) -> DualState:
        """Balance under one priced sum of the powers, and raise the price where a budget is exceeded."""
        coupling = Coupling(Directions(state.channel, state.multiplier), state.goal.weights > 0)
        ones = torch.ones_like(state.goal.weights)
        cells = coupling.per_cell()
        prices = (state.log_price.softmax(1)[..., None] * cells).sum(1)
        sinr, powers, _ = coupling.balanced(ones, torch.cat([prices[:, None], cells], 1))
        feasible, binding = sinr[:, 1:].min(1)
        before = state.score
        state = state.keep(powers[torch.arange(len(ones), device=ones.device), 1 + binding], feasible)
        dual = coupling.balanced(prices, ones[:, None], uplink=True)[1][:, 0]
        # Only the sign of the excess is used, because its size says little about the price's.
        direction = ((cells * powers[:, :1]).sum(2) - 1).sign()
        size = torch.where(direction * state.stride > 0, 1.3, 0.5) * state.stride.abs()
        stride = direction * torch.where(state.stride == 0, 0.5, size.clamp(1e-5, 3))
        log_price = state.log_price + stride
        log_price = (log_price - log_price.amax(1, keepdim=True)).clamp_min(LOWEST_LOG_PRICE)
        multiplier = floor(dual).log()[:, None] - log_price.log_softmax(1)[..., None]
        gap_closed = sinr[:, 0] <= (1 + DUAL_TOLERANCE) * state.score
        settled = gap_closed & (state.score <= (1 + DUAL_TOLERANCE) * before)
        multiplier = multiplier.clamp_min(LOG_MULTIPLIER_RANGE[0])
        return replace(
            state, done=state.done | settled, multiplier=multiplier, log_price=log_price, stride=stride
        )
