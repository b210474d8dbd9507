"""The recipe for variables of a user's own. Every other stage sees them held at some values."""

import copy
from collections.abc import Callable

from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.free.search import Race, Search
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.model.data import read_by_channel
from fimtorch.solvers.engines import Engine
from fimtorch.solvers.stages import restatements
from fimtorch.solvers.stages.free import FreeBeams
from fimtorch.solvers.stages.stage import Best, Stage
from fimtorch.solvers.stages.starts import BestStart
from fimtorch.solvers.stages.variables import AtHeldValues, ChooseVariables, HeldAsFor

# Of the variables, for each of the solver's starts. A channel that turns or moves has many local optima.
VALUES, VALUES_OF_A_CHANNEL = 4, 24
TIGHT = 0.1  # times the tolerance: near a variable's optimum the value is flat
ENGINE = Engine("torch", "there are no kernels for variables of your own")

StagesOf = Callable[[JointMethod, Task], Stage]


def own_variables(solver: JointMethod, task: Task, stages_of: StagesOf) -> Stage:
    """Solve at several values of the variables, and then free them along with the rest."""
    groups = task.groups
    usual = AtHeldValues(stages_of(solver, task.without_variables()))
    simpler = {
        "for one moment": groups.subcarriers > 1 and restatements.reference_band,
        "for one member of each group": groups and not groups.predicted and restatements.references,
        "on the estimate": groups and task.error and Task.nominal,
        "with a receiver for every stream": task.problem.extra_streams and restatements.with_silent_receivers,
    }
    for heading, restate in simpler.items():
        if callable(restate):  # no single search takes this task
            found = HeldAsFor(heading, restate, own_variables(solver, restate(task), stages_of), usual)
            return Best(usual, found) if groups.predicted and task.start is None else found

    searching = Race if task.problem.channel.needs_routes else Search
    search = FreeBeams(
        "free W and the variables", ENGINE, solver.with_tolerance(TIGHT), (), (), 0, False, True, searching
    )
    if task.start is not None:
        return ChooseVariables(usual, search, values=1)
    values = VALUES_OF_A_CHANNEL if read_by_channel(task.problem) else VALUES
    if solver.starts == 1:
        return ChooseVariables(usual, search, values, usual)
    single = copy.copy(solver)
    single.starts = 1
    quick = AtHeldValues(stages_of(single, task.without_variables()))
    return BestStart(
        ChooseVariables(quick, search, values, quick),
        ChooseVariables(quick, search, solver.starts * values, usual),
    )
