"""Where drops come from: a scenario, or a case that was read from a file."""

from dataclasses import dataclass, field

from fimtorch.model.hardware import Hardware
from fimtorch.model.problem import Problem
from fimtorch.scenarios.estimation import estimate
from fimtorch.scenarios.scenario import Scenario


@dataclass(frozen=True)
class Source:
    """`drops` drops of `scenario`, or all those of `case` if there is one."""

    scenario: Scenario
    drops: int
    seed: int = 0
    case: Problem | None = None
    hardware: Hardware = field(default_factory=Hardware)

    def __len__(self) -> int:
        return self.drops if self.case is None else len(self.case)

    def take(self, first: int, count: int) -> Problem:
        """`count` drops from number `first` on."""
        if self.case is None:
            return self.scenario.draw(count, self.seed, first=first).replace(hardware=self.hardware)
        return self.case[first : first + count].replace(hardware=self.hardware)

    def estimate(self, problem: Problem, nmse: float) -> Problem:
        """Imperfect CSI of drops that were taken from here."""
        return self.scenario.estimate(problem, nmse) if self.case is None else estimate(problem, nmse)
