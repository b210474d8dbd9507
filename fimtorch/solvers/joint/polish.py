"""The quasi-Newton steps of `joint` and `unfolded`."""

from functools import partial
from typing import Self

from jaxtyping import Bool
from torch import Tensor

from fimtorch.solvers.joint.evaluation import Evaluation, precondition
from fimtorch.solvers.joint.variables import Variables, Vector
from fimtorch.solvers.quasi_newton import QuasiNewton
from fimtorch.solvers.system import System


class Memory(QuasiNewton):
    longest_step, scale_range = 3.0, (0.02, 4.0)

    @classmethod
    def empty(cls, point: Evaluation, capacity: int) -> Self:
        return cls.blank(point.gradient, capacity)

    def direction(self, system: System, point: Evaluation) -> Vector:
        return self.uphill(point.gradient, point.step_scale.sign(), partial(precondition, system, point))

    def propose(self, system: System, point: Evaluation) -> Variables:
        """The variables to try next."""
        step = self.trust * self.direction(system, point)
        return point.variables.moved(system, step, self.trust[..., None] * point.multiplier_step)

    def learn(self, system: System, old: Evaluation, new: Evaluation, accepted: Bool[Tensor, " B"]) -> Self:
        step = new.variables.vector - old.variables.vector
        change = (old.gradient - new.gradient) * old.step_scale.sign()
        return self.after(step, old.gradient, change, partial(precondition, system, old), accepted)
