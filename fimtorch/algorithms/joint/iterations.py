"""Single ascents that stages run with the settings of `joint`."""

from dataclasses import replace

from fimtorch.algorithms.common.iteration import Iteration
from fimtorch.algorithms.common.system import Outcome, System
from fimtorch.algorithms.joint.ascent import Ascent
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.algorithms.joint.model import FollowingModel
from fimtorch.algorithms.joint.variables import Variables

FIXED_POWER_ROUNDS = 20
GROUP_TOLERANCE = 0.4  # of the solver's: a group's mean rises more slowly than one drop's rate


class AtFixedPowers(Iteration[JointMethod]):
    """One step of a continuation in the noise. At a low SNR, free powers would silence a user for good."""

    starts = 1
    has_stop_rule = False

    def optimise(self, system: System, history: bool) -> Outcome:
        return self.solver.ascend(system, rounds=FIXED_POWER_ROUNDS)


class GroupMean(Iteration[JointMethod]):
    """The ascent of a group's mean sum rate, from a warm start on continuous hardware."""

    kernel = "group"
    starts = 1

    def optimise(self, system: System, history: bool) -> Outcome:
        goal = system.goal
        unit = system.allowed.groups.common(system.wsr_unit)
        goal = replace(goal, weights=goal.weights * (goal.wsr_unit / unit)[:, None], wsr_unit=unit)
        model = FollowingModel(replace(system, goal=goal))  # in one unit, so that the members' scores add up
        ascent = Ascent(
            GROUP_TOLERANCE * self.solver.tolerance, self.max_iterations, opening=(), may_pause=False
        )
        progress = ascent(model, Variables.start(model.system))
        return Outcome(model.design(progress.best), progress.iterations, progress.converged)
