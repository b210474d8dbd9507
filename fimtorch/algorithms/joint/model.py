"""A model is what the ascent climbs: variables in, the score and its gradient out."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Generic, TypeVar

from jaxtyping import Bool, Float
from torch import Tensor

from fimtorch.algorithms.beams.following import Following
from fimtorch.algorithms.common.blocks import Blocks, Vector
from fimtorch.algorithms.common.quasi_newton import ALONE, QuasiNewton, StepLimits
from fimtorch.algorithms.common.system import Design, System
from fimtorch.algorithms.joint.evaluation import Evaluation, Point, evaluate_in_full, precondition
from fimtorch.algorithms.joint.jumps import best_jumps, jump_step
from fimtorch.algorithms.joint.variables import Variables
from fimtorch.model.groups import Members
from fimtorch.model.record import Record

# A jump breaks nulls that the next steps restore, so it may lower the score at first: by this
# many times the last round's gain, and by no more than MAX_SETBACK of the score.
SETBACK_PER_GAIN = 10.0
MAX_SETBACK = 0.05
BEAMS_ONLY_TOLERANCE = 0.02  # of `tolerance`: these steps are cheap, and a baseline must be tight
# A larger surface gains less per round but for more rounds, so beyond this many elements the
# tolerance shrinks as 1 / √N. A fixed one would stop large surfaces early and bias sweeps over N.
FULL_TOLERANCE_UP_TO = 32
# A falling power below these is frozen. Its logarithm would go on falling at full speed, and the
# limit on a step's length would slow every other variable.
IDLE_SHARE, IDLE_LEVEL = 1e-3, -14.0

SomePoint = TypeVar("SomePoint", bound=Point)


@dataclass(frozen=True, eq=False)
class Model(Record, Generic[SomePoint]):
    """All that the ascent needs to know of a problem."""

    limits: ClassVar[StepLimits]

    @property
    def members(self) -> Members:
        """The rows of the batch that share their variables, and so move as one."""
        return ALONE

    @property
    def can_jump(self) -> bool:
        return True

    @property
    def tolerance_factor(self) -> float:
        return 1.0

    def evaluate(self, variables: Variables) -> SomePoint:
        """Return the score and its gradient, with a step scale of 0 for every variable that must stay."""
        raise NotImplementedError

    def precondition(self, point: SomePoint, vector: Vector) -> Vector:
        """Multiply the vector by an estimate of the inverse Hessian."""
        return point.step_scale * vector

    def moved(self, point: SomePoint, step: Vector, fraction: Float[Tensor, "B 1"]) -> Variables:
        """Return the variables after that fraction of a step, projected onto the feasible set."""
        raise NotImplementedError

    def jump(self, point: SomePoint, threshold: float) -> Variables:
        """Return the variables after a jump of the elements that gain over `threshold` times the most."""
        raise NotImplementedError

    def least_after_jump(self, score: Float[Tensor, " B"], gain: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
        """Return the score above which a jump is accepted. `gain` is that of the last round."""
        raise NotImplementedError

    def direction(self, memory: QuasiNewton, point: SomePoint) -> Vector:
        """Return the quasi-Newton step from `point`."""
        return memory.uphill(point.gradient, point.step_scale.sign(), partial(self.precondition, point))

    def learn(
        self, memory: QuasiNewton, old: SomePoint, new: SomePoint, accepted: Bool[Tensor, " B"]
    ) -> QuasiNewton:
        """Return the memory with what the step from `old` to `new` showed of the curvature."""
        step = new.variables.vector - old.variables.vector
        change = (old.gradient - new.gradient) * old.step_scale.sign()
        return memory.after(step, old.gradient, change, partial(self.precondition, old), accepted)


@dataclass(frozen=True, eq=False)
class FollowingModel(Model[Evaluation]):
    """The surface and the powers, with beamformers that follow the channel.

    The members of a group share the surface's blocks, and each has powers of its own.
    """

    limits = StepLimits(pairs=5, longest_step=3.0, scale_range=(0.02, 4.0))
    system: System
    free_powers: bool = True

    @property
    def blocks(self) -> Blocks:
        return self.system.blocks

    @property
    def members(self) -> Members:
        return self.system.allowed.groups

    @property
    def can_jump(self) -> bool:
        return self.system.free_surface

    @property
    def tolerance_factor(self) -> float:
        by_size = min(1, FULL_TOLERANCE_UP_TO / self.system.shape.shape[1]) ** 0.5
        return by_size if self.system.free_surface else BEAMS_ONLY_TOLERANCE

    def differentiate(self, variables: Variables) -> tuple[Evaluation, Following]:
        return evaluate_in_full(self.system, variables)

    def evaluate(self, variables: Variables) -> Evaluation:
        system = self.system
        point, following = self.differentiate(variables)
        scale, gradient = self.blocks.split(point.step_scale), self.blocks.split(point.gradient)
        free = self.free_powers and not system.goal.sets_powers
        scale["share"] *= free and (following.shares.flatten(1) > IDLE_SHARE) | (gradient["share"] > 0)
        scale["level"] *= free and (following.allocation.level > IDLE_LEVEL) | (gradient["level"] > 0)
        if system.free_shape and not system.morphs:
            scale["shape"].zero_()
        return point

    def precondition(self, point: Evaluation, vector: Vector) -> Vector:
        return precondition(self.system, point, vector)

    def moved(self, point: Evaluation, step: Vector, fraction: Float[Tensor, "B 1"]) -> Variables:
        return self._after(point, fraction * step, fraction[..., None] * point.multiplier_step)

    def jump(self, point: Evaluation, threshold: float) -> Variables:
        step = jump_step(self.blocks, point.variables.vector, best_jumps(self.system, point), threshold)
        return self._after(point, step, point.multiplier_step / 2)

    def _after(self, point: Evaluation, step: Vector, multiplier_step: Float[Tensor, "B L U"]) -> Variables:
        variables = point.variables.moved_within(self.blocks, step, multiplier_step)
        if groups := self.system.allowed.groups:  # its members may differ in the last bit
            values = self.blocks.split(variables.vector)
            for block in self.blocks.of_surface:
                values[block.name].copy_(groups.of_reference(values[block.name]))
        return variables

    def least_after_jump(self, score: Float[Tensor, " B"], gain: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
        return score * (1 - (SETBACK_PER_GAIN * gain).clamp_max(MAX_SETBACK))

    def design(self, variables: Variables) -> Design:
        return variables.design(self.system)

    def true_value(self, variables: Variables, score: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
        """Return the objective on the true channel, in its own unit, of variables that have this score."""
        system = self.system
        exact = system.truth is None and system.goal.is_sum_rate
        return score * system.wsr_unit if exact else system.true_value(self.design(variables))
