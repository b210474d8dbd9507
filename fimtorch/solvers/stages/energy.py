"""Energy efficiency with a fixed cost for the shape, so that the beamformers can follow the channel."""

from dataclasses import dataclass, replace

from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.common.task import Task
from fimtorch.model.objectives import EnergyEfficiency, Objective
from fimtorch.model.tensors import floor

HOLDING_SHARE = 0.1  # of the fixed consumption: about what it pays to spend on holding every element far out
MEAN_SQUARE = 0.6  # of the displacements, over the square of their range


@dataclass(frozen=True)
class AtFixedCost(Objective):
    """Energy efficiency when all but the amplifiers draw `fixed_w` together."""

    efficiency: float
    fixed_w: float

    @classmethod
    def near(cls, objective: EnergyEfficiency, elements: int, reach: float) -> "AtFixedCost":
        """Fix the consumption at that of a typical shape of so many elements within ±`reach`."""
        holding = objective.holding_w * MEAN_SQUARE * reach**2
        return cls(objective.efficiency, objective.static_w + elements * (objective.element_w + holding))

    def value(self, rates: Tensor, power: Tensor, weights: Tensor) -> Float[Tensor, " B"]:
        return (weights * rates).sum((1, 2)) / floor(power.sum(1) / self.efficiency + self.fixed_w)


def holding_costs(task: Task) -> bool:
    """Whether the shape changes the consumption. If not, `at_fixed_cost` is the same task."""
    objective = task.problem.objective
    return isinstance(objective, EnergyEfficiency) and objective.holding_w > 0 and task.allowed.morphs


def at_fixed_cost(task: Task) -> Task:
    """Limit the shape to the range that is worth holding, and charge the cost of a typical shape there."""
    objective = task.problem.objective
    channel = task.problem.channel
    assert isinstance(objective, EnergyEfficiency)
    elements = channel.sizes["N"] * (task.scheme.phases != "off")
    if not (holding_costs(task) and elements):
        return task.changed(objective=AtFixedCost.near(objective, elements, 0))
    affordable = HOLDING_SHARE * AtFixedCost.near(objective, elements, 0).fixed_w
    reach = min(task.allowed.d_max, (affordable / (elements * objective.holding_w)) ** 0.5)
    problem = task.problem.replace(
        objective=AtFixedCost.near(objective, elements, reach), channel=channel.replace(d_max=reach)
    )
    return replace(task.unscored().allowing(problem, task.scheme), problem=problem)
