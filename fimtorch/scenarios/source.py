"""The source of drops: a scenario, or a case that was read from a file."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from fimtorch.errors import InputError
from fimtorch.estimation.base import Estimator
from fimtorch.estimation.least_squares import LeastSquares
from fimtorch.estimation.pilots import Pilots
from fimtorch.estimation.probes import has_paths
from fimtorch.estimation.sparse import Sparse
from fimtorch.model.channel import Channel
from fimtorch.model.constraints import Constraint
from fimtorch.model.hardware import Hardware
from fimtorch.model.objectives import Objective, SumRate
from fimtorch.model.problem import Problem
from fimtorch.model.schemes import ALL_SCHEMES, schemes_for
from fimtorch.model.sounding import Sounding
from fimtorch.scenarios.estimation import CsiError, estimate
from fimtorch.scenarios.scenario import Scenario


@dataclass(frozen=True)
class Source:
    """`drops` drops of `scenario`, or all those of `case` if there is one."""

    scenario: Scenario
    drops: int
    seed: int = 0
    case: Problem | None = None
    hardware: Hardware = field(default_factory=Hardware)  # what it leaves open is the drops' own
    objective: Objective = field(default_factory=SumRate)  # likewise, if it is the sum rate
    convert: Callable[[Channel], Channel] | None = None  # into a user's own channel
    constraints: tuple[Constraint, ...] = ()  # beside the drops' own
    pilots: Pilots | None = None
    estimator: Estimator | None = None  # if not the usual one

    def __len__(self) -> int:
        return self.drops if self.case is None else len(self.case) // self.case.groups.size

    def take(self, first: int, count: int) -> Problem:
        """Return `count` drops from number `first` on. A group counts as one."""
        drawn = self.case is None
        size = (self.case or self.scenario).groups.size
        problem = (
            self.scenario.draw(count, self.seed, first=first)
            if self.case is None
            else self.case[size * first : size * (first + count)]
        )
        if drawn and not (
            isinstance(problem, Problem)
            and len(problem) == count * problem.groups.size
            and size in (1, problem.groups.size)
        ):
            raise InputError(
                f"{type(self.scenario).__name__}.draw: found {problem!r}, expected a Problem of {count} drops"
                + f", each a group of {size}" * (size > 1)
            )
        limits = {name: x for name, x in vars(self.hardware).items() if x is not None}
        return problem.replace(
            channel=problem.channel if self.convert is None else self.convert(problem.channel),
            hardware=replace(problem.hardware, **limits),
            objective=problem.objective if type(self.objective) is SumRate else self.objective,
            **{"constraints": (*problem.constraints, *self.constraints)} if self.constraints else {},
        )

    @property
    def has_truth(self) -> bool:
        """Whether the true channels are known. They are not for a file of soundings."""
        return self.case is None or not isinstance(self.case.channel, Sounding)

    @property
    def is_sounded(self) -> bool:
        return self.pilots is not None or not self.has_truth

    def estimator_for(self, problem: Problem) -> Estimator:
        return self.estimator or (Sparse() if has_paths(problem.channel) else LeastSquares())

    def actual(self, first: int, count: int) -> Problem:
        """Return the drops on which a design is scored: the true ones, or else their estimate."""
        problem = self.take(first, count)
        return problem if self.has_truth else self.estimator_for(problem)(problem)

    def schemes(self) -> list[str]:
        """Return the names of the schemes that apply to these drops and their estimator."""
        first = self.take(0, 1)
        rigid = self.is_sounded and first.channel.can_morph and not self.estimator_for(first).morphs
        return [name for name in schemes_for(first) if not rigid or ALL_SCHEMES[name].shape == "flat"]

    def estimate(self, problem: Problem, error: CsiError) -> Problem:
        """Return imperfect CSI of drops that were taken from this source."""
        with_nmse = self.scenario.estimate if self.case is None else estimate
        return replace(error, nmse=0).estimate(with_nmse(problem, error.nmse))

    def known(self, error: CsiError) -> CsiError:
        """Return the error with the mean power of these drops' angles, as far as a solver may know it."""
        return replace(error, angle_power=self.scenario.angle_power if self.case is None else None)
