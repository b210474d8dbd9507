"""Losses. Each returns named terms, and the training minimises their sum."""

from dataclasses import replace

from jaxtyping import Float
from torch import Tensor, nn

from fimtorch.algorithms.common.system import Design, System
from fimtorch.errors import check_number
from fimtorch.learning.adapter import ProblemAdapter
from fimtorch.model.rates import amplitudes, rate, signal_and_disturbance
from fimtorch.model.tensors import abs2, floor, total

Terms = dict[str, Float[Tensor, ""]]


class Loss(nn.Module):
    """A training loss, called with the true channel, the design, the label and the progress in [0, 1].

    The channel is a `System`; or a `ProblemAdapter`, for your own network beyond one surface's sum rate.
    """

    needs_labels = True  # if not, none are made for the training drops, and the label is None

    def forward(self, system: System, design: Design, label: Design, progress: float) -> Terms:
        raise NotImplementedError


class Rate(Loss):
    """−log of the objective, so that a weak drop counts as much as a strong one. It ignores the label."""

    needs_labels = False

    def forward(self, system: System, design: Design, label: Design, progress: float) -> Terms:
        unit = system.wsr_unit if isinstance(system, System) and system.goal.is_sum_rate else 1
        return {"rate": -floor(system.score_of(design) * unit).log().mean()}


class Supervised(Loss):
    """The distance from the label, in quantities that equivalent optima share.

    Each beamformer has a free phase, and many (theta, d) give nearly the same channel, so a squared
    error on the variables would teach their useless average. The surface is compared through the
    powers that it delivers. The arguments weigh the terms.

    Args:
        user_rates: Each user's weighted shortfall from its labelled rate. A higher rate is no error.
        received: The error of log(1 + power) of every stream at every user.
        powers: The error of each stream's amplitude.
        directions: 1 − |w^H·ŵ|² of unit beamformers, weighted by the label's power.
    """

    def __init__(
        self, user_rates: float = 1.0, received: float = 0.1, powers: float = 0.1, directions: float = 0.02
    ) -> None:
        super().__init__()
        self.factors = {
            "user_rates": user_rates,
            "received": received,
            "powers": powers,
            "directions": directions,
        }
        for name, factor in self.factors.items():
            check_number(f"loss.{name}", factor, 0)

    def forward(self, system: System, design: Design, label: Design, progress: float) -> Terms:
        (power, rates, weights), (true_power, true_rates, _) = (
            _powers_and_rates(system, x) for x in (design, label)
        )
        if isinstance(system, ProblemAdapter):  # its beams are in watts
            unit = floor(abs2(label.beams).sum((2, 3), keepdim=True).amax(1, keepdim=True)).rsqrt()
            design, label = (replace(x, beams=x.beams * unit) for x in (design, label))
        sent, true_sent = (floor(total(abs2(x.beams), 3)) for x in (design, label))
        overlap = abs2((design.beams * label.beams.conj()).sum(3)) / sent
        levels, true_levels = power.log1p().flatten(1), true_power.log1p().flatten(1)
        errors = {
            "user_rates": (weights * (true_rates - rates).relu()).sum(1)
            / floor((weights * true_rates).sum(1)),
            "received": (levels - true_levels).abs().sum(1) / floor(true_levels.sum(1)),
            "powers": (sent.sqrt() - true_sent.sqrt()).square().sum(2),
            "directions": (true_sent - overlap).sum(2),
        }
        return {name: self.factors[name] * error.mean() for name, error in errors.items()}


def _powers_and_rates(
    system: System | ProblemAdapter, design: Design
) -> tuple[Tensor, Float[Tensor, "B U"], Float[Tensor, "B U"]]:
    """Return the received powers, the rates and the weights."""
    if isinstance(system, ProblemAdapter):
        x = system.receive(design)
        return x.heard, x.rates.flatten(1), x.weights.flatten(1)
    power = abs2(amplitudes(system.at(design.shape).effective(design.phases), design.beams))
    return power, rate(*signal_and_disturbance(power)), system.weights


class Hybrid(Loss):
    """A loss that is `Supervised` at first and then `Rate`, so that the network can pass its teacher.

    Args:
        switch: The fraction of the training that is supervised.
        **factors: As for `Supervised`.
    """

    def __init__(self, switch: float = 0.1, **factors: float) -> None:
        super().__init__()
        check_number("loss.switch", switch, 0, 1)
        self.switch = switch
        self.supervised = Supervised(**factors)
        self.rate = Rate()
        self.needs_labels = switch > 0

    def forward(self, system: System, design: Design, label: Design, progress: float) -> Terms:
        loss = self.supervised if progress < self.switch else self.rate
        terms: Terms = loss(system, design, label, progress)
        return terms
