"""Training, validation and test drops, which never overlap."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.common.system import Design, System
from fimtorch.errors import InputError, check_integer, check_number
from fimtorch.estimation.base import Estimator
from fimtorch.learning.adapter import ProblemAdapter, system_for
from fimtorch.model import draws
from fimtorch.model.feasible import unit_beams
from fimtorch.model.problem import Problem
from fimtorch.model.schemes import find_scheme
from fimtorch.model.solution import Solution
from fimtorch.scenarios.estimation import CsiError, check_nmse
from fimtorch.scenarios.source import Source

SPLITS = ("train", "val", "test")
# Drawn splits start this far along the seed's drops, so they also miss every drop of solve.py.
_SPLIT_STRIDE = 2**40


@dataclass(frozen=True)
class Group:
    """Drops of one size, solved under one scheme."""

    seen: Problem
    truth: Problem | None  # if `seen` is an estimate
    scheme: str
    error: CsiError | None = None  # of that estimate
    batch_size: int | None = None  # in training, if not the common one
    sounding: Problem | None = None  # that `seen` is, or comes from
    estimator: Estimator | None = None

    @property
    def actual(self) -> Problem:
        return self.seen if self.truth is None else self.truth

    def system(self, with_problem: bool) -> System | ProblemAdapter:
        """Return these drops as a network takes them, with the posterior of any CSI error."""
        system = system_for(self.seen, self.scheme, with_problem, self.truth)
        if isinstance(system, ProblemAdapter) or not self.error:
            return system
        return replace(system, posterior=self.error.posterior(self.seen.double()))


@dataclass(frozen=True)
class Splits:
    """How many drops each split has in each group, and how they are varied.

    Args:
        train, val, test: Drops. A case file is shuffled and divided in these proportions.
        power_spread_db: Each drop's power is offset by up to this much, either way.
        csi_error: ς of equation (71).
        seed: Seeds the drops.
    """

    train: int
    val: int
    test: int
    power_spread_db: float = 0.0
    csi_error: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        for split in SPLITS:
            check_integer(f"data.{split}", getattr(self, split), 1, 10**7)
        check_number("data.power_spread_db", self.power_spread_db, 0, 100)
        check_nmse("data.csi_error", self.csi_error)
        check_integer("data.seed", self.seed, 0, draws.MAX_SEED)

    def groups(
        self, source: Source, scheme: str | None, number: int = 0, raw: bool = False
    ) -> dict[str, Group]:
        """Return the three splits of a source. Groups with different `number`s share no drawn drop.

        With `raw`, any soundings are seen as they are, and not as an estimate.
        """
        if not source.has_truth:
            raise InputError(
                "channels: found soundings, but training needs true channels; sound them by pilots.slots"
            )
        if source.pilots and self.csi_error:
            raise InputError("data.csi_error: does not go with pilots.slots")
        result = {}
        for split, problem in zip(SPLITS, self._problems(source, number), strict=True):
            find_scheme(scheme, problem)
            offset = self.power_spread_db * (2 * draws.uniform(problem.keys, "power spread", 1) - 1)
            truth = problem.replace(power=problem.power * 10 ** (offset / 10))
            error = source.known(CsiError(self.csi_error))
            name = scheme or source.schemes()[0]
            if source.pilots:
                sounding = source.pilots.sound(truth, name)
                estimator = source.estimator_for(truth)
                seen = sounding if raw else estimator(sounding)
                result[split] = Group(seen, truth, name, sounding=sounding, estimator=estimator)
                continue
            if error:
                result[split] = Group(source.estimate(truth, error), truth, name, error)
            else:
                result[split] = Group(truth, None, name)
        return result

    def _problems(self, source: Source, number: int) -> list[Problem]:
        counts = [self.train, self.val, self.test]
        if source.case is None:
            return [source.take((3 * number + i + 1) * _SPLIT_STRIDE, n) for i, n in enumerate(counts)]
        drops = len(source)
        if drops < len(SPLITS):
            raise InputError(
                f"channels: found {drops} drops, expected at least one for each of {', '.join(SPLITS)}"
            )
        held_out = [max(1, min(drops * n // sum(counts), (drops - 1) // 2)) for n in counts[1:]]
        order = draws.drop_keys(drops, self.seed).argsort()
        case = source.take(0, drops)
        rows = order[:, None] * case.groups.size + torch.arange(case.groups.size)
        return [case[part.flatten()] for part in torch.split(rows, [drops - sum(held_out), *held_out])]


class Batch:
    """Drops ready for a network, with their labels, and for validation the history of a classical solver.

    Not a dataclass: Lightning would walk into one, and fail on the frozen records.
    """

    def __init__(
        self,
        system: System | ProblemAdapter,
        label: Design | None,
        history: Float[Tensor, "B T"] | None = None,
    ) -> None:
        self.system = system
        self.label = label
        self.history = history

    @classmethod
    def of(cls, group: Group, solution: Solution | None, with_problem: bool = False) -> Self:
        system = group.system(with_problem)
        if solution is None:
            return cls(system, None)
        if isinstance(system, ProblemAdapter):
            return cls(system, Design(group.seen.by_stream(solution.W), solution.theta, solution.d))
        beams = unit_beams(solution.W, group.seen.power)
        surface = Design(beams, solution.theta, solution.d).cast(torch.float32)
        return cls(system, replace(surface, beams=beams))

    def __len__(self) -> int:
        return len(self.system)

    def part(self, drops: torch.Tensor) -> Self:
        """Select some of the drops."""
        history = None if self.history is None else self.history[drops]
        return type(self)(self.system[drops], self.label and self.label[drops], history)

    def to(self, device: torch.device, **_: object) -> Self:
        """Return a copy on another device."""
        system = self.system.map(lambda x: x.to(device))
        label = self.label and self.label.map(lambda x: x.to(device))
        return type(self)(system, label, None if self.history is None else self.history.to(device))
