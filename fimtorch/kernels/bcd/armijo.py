"""Armijo backtracking and the stop rule of Algorithms 1 and 2."""

from fimtorch.algorithms.bcd.armijo import SMALLEST_SHRINK, SUFFICIENT_DECREASE
from fimtorch.kernels.bcd.wmmse import SurfaceCost, cost_and_change
from fimtorch.kernels.language.functions import absolute
from fimtorch.kernels.language.jit import kernel
from fimtorch.kernels.language.structs import Struct, setting, variable
from fimtorch.kernels.rows import copy_row


class Armijo(Struct):
    tolerance = setting(float)
    max_steps = setting(int)
    shrink = variable(float)
    steps = variable(int)


@kernel
def judge(search: Armijo, cost: SurfaceCost, predicted: float) -> tuple[bool, bool]:
    """Return whether the cost's trial is accepted, and whether to stop. An accepted one becomes `cascade`."""
    value, change = cost_and_change(cost)
    accept = change <= SUFFICIENT_DECREASE * predicted
    if accept:
        copy_row(cost.trial[0], cost.cascade[0], cost.U * cost.UB)
    search.shrink = 1.0 if accept else search.shrink / 2
    search.steps = search.steps + accept
    settled = absolute(change if accept else predicted) <= search.tolerance * absolute(value)
    return accept, settled or search.steps >= search.max_steps or search.shrink < SMALLEST_SHRINK
