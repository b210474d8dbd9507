"""The recipe for streams without a receiver of their own: common streams, and those that probe a target."""

import functools

from fimtorch.algorithms.common.task import Task
from fimtorch.solvers.plan.free import RANDOM_STARTS
from fimtorch.solvers.plan.planner import Planner, or_flat, restated
from fimtorch.solvers.stages import floors, splitting
from fimtorch.solvers.stages.free import MISSES, FreeBeams
from fimtorch.solvers.stages.splitting import CheckedShares, SplitOff, WakeProbes, WithSilentReceivers
from fimtorch.solvers.stages.stage import Chain, Retry, Stage

COMMON_SHARES = (0.3, 0.9, 0.997)  # of the power, in the starts of rate splitting
# The further starts of rate splitting: whose design each takes, and the common streams' share of the power.
SPLITTING_STARTS = (("sum_rate", 0.3), ("sum_rate", 0.9), ("proportional_fair", 0.5), ("max_min", 0.9))
PROBING_SHARES = (0.05, 0.5, 0.9)  # of the power, in the starts with streams that probe


def extra_streams(planner: Planner, task: Task) -> Stage:
    """A search from the design without common streams, below which no drop ends, and from some with them.

    Once every user counts, there is a local optimum for each choice of those who live on the common stream.
    So the search then starts from other objectives' surfaces too, and its answer is split anew.
    """
    problem = task.problem
    engine = planner.search_engine(task)
    if not problem.objective.splits:  # the further streams only probe
        probes = tuple(WakeProbes(share, problem.extra_streams) for share in PROBING_SHARES)
        woken = FreeBeams("free W", engine, planner.solver, probes, (), 0, relaxes=True, is_warm=True)
        return WithSilentReceivers(Chain(planner(splitting.widened(task)), woken))

    def search(*others: Stage, random: int = 0) -> Stage:
        seeds = (*map(SplitOff, COMMON_SHARES), *others)
        stage = FreeBeams("free W", engine, planner.solver, seeds, (), random, relaxes=True, is_warm=True)
        return WithSilentReceivers(stage)

    def surface_for(utility: str, share: float) -> Stage:
        restate = functools.partial(splitting.for_utility, utility)
        first = restated(planner, splitting.widened(task), f"for {utility}", restate)
        return Chain(first, SplitOff(share))

    if task.start is not None:
        return CheckedShares(search())
    unsplit = restated(planner, task, "without common streams", splitting.without_splitting)
    found: Stage = Chain(unsplit, search())
    if splitting.minds_every_user(task):
        others = (surface_for(*start) for start in SPLITTING_STARTS)
        found = Chain(unsplit, search(*others, random=RANDOM_STARTS), search())
    if floors.rate_floor(task) and not task.error:
        fairest = restated(planner, task, "for max_min", splitting.fairest)
        found = Retry(found, MISSES, Chain(fairest, search()))
    return CheckedShares(or_flat(planner, task, found))
