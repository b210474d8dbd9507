"""The first iterations of a classical solver, to set beside a network's layers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.errors import InputError
from fimtorch.learning.examples import Batch, Group
from fimtorch.model.problem import Problem
from fimtorch.model.solution import Solution, pad_history
from fimtorch.solvers.bcd import BCD
from fimtorch.solvers.joint import Joint

WITHOUT_DEPTH = 12  # iterations beside a network that has no layers to count


@dataclass(frozen=True)
class Iterations:
    """The first `count` iterations of the solver that `name` names."""

    name: str  # bcd or joint
    count: int

    @classmethod
    def beside(cls, depth: int, groups: Sequence[Group]) -> Self:
        """Return as many iterations as a network has layers: of `bcd`, or of `joint` if `bcd` refuses."""
        count = depth or WITHOUT_DEPTH
        try:
            for group in groups:
                first = slice(group.actual.groups.size)
                BCD().plan(group.actual[first], group.scheme)
        except InputError:
            return cls("joint", count)
        return cls("bcd", count)

    @torch.no_grad()
    def of(self, group: Group, batch: Batch, teacher: Solution) -> Float[Tensor, "B T"]:
        """Return the true objective at the start and after each iteration, in the unit of `true_value`.

        The solver sees what the network sees, or its estimate if that is a sounding.

        Args:
            group: The drops.
            batch: The same drops as the network takes them, with their labels.
            teacher: The solution that those labels come from.
        """
        values = self._values(group)
        if group.actual.objective.budgeted:
            return values.nan_to_num(torch.nan, 0, 0)
        assert batch.label is not None
        scale = batch.system.true_value(batch.label) * teacher.value  # a score is inverse to the power
        return scale.nan_to_num(0, 0, 0)[:, None] / values

    def _values(self, group: Group) -> Float[Tensor, "B T"]:
        """Return what the solver reaches under each limit on its iterations.

        The history of one solve says so, unless the solve has further stages, as for groups or rounding.
        Then the limits 1, 2, 4 and so on are solved in turn, and the other columns are NaN.
        """
        kind = {"bcd": BCD, "joint": Joint}[self.name]
        seen = _as_channel(group)
        whole = kind(max_iterations=self.count)(seen, group.scheme, truth=group.truth, history=True)
        history = pad_history(whole.history, self.count + 1)
        if whole.iterations.max() <= self.count and torch.allclose(history[:, -1], whole.value, rtol=1e-3):
            return history
        values = torch.full_like(history, torch.nan)
        values[:, -1] = whole.value
        for limit in (2**n for n in range((self.count - 1).bit_length())):
            values[:, limit] = kind(max_iterations=limit)(seen, group.scheme, truth=group.truth).value
        return values


def _as_channel(group: Group) -> Problem:
    return group.estimator(group.seen) if group.estimator and group.seen is group.sounding else group.seen
