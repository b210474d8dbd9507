"""The stages that choose the variables of a user's own. Their answers hold them as `shares`."""

from dataclasses import replace

import torch
from jaxtyping import Float, Int
from torch import Tensor

from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.task import Task
from fimtorch.model import draws
from fimtorch.solvers.stages.stage import Chain, Composite, Restate, Stage, under

FINALISTS = 3  # of the values that were tried
APART = 2.5  # times the values' spacing: a finalist's neighbours this near would only reach its optimum again
ROWS_AT_ONCE = 2048  # drops times values


def _at(task: Task, shares: Float[Tensor, "B V"]) -> Task:
    return task.holding(task.problem.variables.at(shares))


def _copies(task: Task, count: int) -> Task:
    """Return all drops `count` times over."""
    return task[torch.arange(len(task.problem), device=task.problem.device).repeat(count)]


class AtHeldValues(Composite):
    """Runs a stage with the variables fixed at the values that the task holds."""

    def __call__(self, task: Task) -> RankedSolution:
        found = self.stages[0](task.without_variables())
        return replace(found, shares=task.problem.variables.shares(task.problem.held))

    def warm_up(self, task: Task) -> None:
        super().warm_up(task.without_variables())


class HeldAsFor(Composite):
    """The first stage chooses the variables for a simpler task, and the second solves the task at them."""

    def __init__(self, heading: str, restate: Restate, first: Stage, second: Stage) -> None:
        super().__init__(first, second)
        self.heading = heading
        self.restate = restate

    def outline(self) -> list[str]:
        return [*under(self.heading, self.stages[0]), *under("with the variables held there", self.stages[1])]

    @torch.no_grad()
    def __call__(self, task: Task) -> RankedSolution:
        simpler = self.restate(task.unscored())
        chosen = self.stages[0](simpler)[:: simpler.groups.size].repeat(task.groups.size)
        return self.stages[1](_at(task, chosen.shares)).after(chosen)


class ChooseVariables(Composite):
    """Solves at several values of the variables, and lets a search free them from the best answers.

    Args:
        held: Solves at given values.
        search: Goes on from that answer, and frees the variables too.
        values: How many are tried. The first are those that the task holds.
        again: Solves afresh at the values that the search has reached, since they may call for another
            surface or other users. The search then goes on from there.
    """

    def __init__(self, held: Stage, search: Stage, values: int, again: Stage | None = None) -> None:
        super().__init__(held, search, *filter(None, [again]))
        self.values = values

    def outline(self) -> list[str]:
        held, search, *again = self.stages
        lines = [*under(f"at {self.values} values of the variables", held), *search.outline()]
        return lines + under("afresh at those values", *again, *[search] * len(again))

    @torch.no_grad()
    def __call__(self, task: Task) -> RankedSolution:
        held, search, *again = self.stages
        if not again:
            return Chain(held, search)(task)
        drops = len(task.problem)
        tried = self._tried(task.unscored())
        starts = tried[_best_rows(tried, drops, FINALISTS, APART / self.values)]
        found = search(replace(_at(_copies(task, len(starts) // drops), starts.shares), start=starts))
        found = found.after(starts)[_best_rows(found, drops, 1)]
        return found.or_better(Chain(*again, search)(_at(task, found.shares)))

    def _tried(self, task: Task) -> RankedSolution:
        """Solve at each of the values in turn. Beside the first, they lie evenly in each entry's range."""
        problem = task.problem
        keys = problem.keys
        size = problem.variables.size
        strata = draws.uniform(keys, "strata", self.values - 1, size).argsort(1)
        spread = (strata + draws.uniform(keys, "variables", 1, size)) / (self.values - 1)
        shares = torch.cat([problem.variables.shares(problem.held)[None], spread.transpose(0, 1)])
        batches = shares.split(max(1, ROWS_AT_ONCE // len(problem)))
        found = (self.stages[0](_at(_copies(task, len(x)), x.flatten(0, 1))) for x in batches)
        return RankedSolution.join([replace(x, advantage=None, gap=None) for x in found])


def _best_rows(found: RankedSolution, drops: int, count: int, apart: float = 0.0) -> Int[Tensor, " rows"]:
    """Return the rows of each drop's `count` best answers, of which `found` has several in turn.

    An answer comes last if all its shares are less than `apart` from those of a better one.
    """
    merit = found.merit.nan_to_num(-torch.inf, neginf=-torch.inf).view(-1, drops)
    by_miss = found.miss.view(-1, drops).argsort(dim=0, stable=True)
    order = by_miss.gather(0, merit.gather(0, by_miss).argsort(dim=0, descending=True, stable=True))
    rank = order.argsort(0)
    shares = found.shares.unflatten(0, (-1, drops))
    rows = []
    for _ in range(count):
        rows.append(drops * rank.argmin(0) + torch.arange(drops, device=rank.device))
        distance = (shares - found.shares[rows[-1]]).abs().amax(2)
        rank = rank + len(rank) * ((distance < apart).long() + count * (distance == 0))
    return torch.cat(rows)
