"""A run whose solver sees soundings, or what an estimator makes of them."""

import time
from dataclasses import dataclass, field
from typing import NotRequired, TypedDict

import torch
from torch import Tensor

from fimtorch.errors import InputError, check_integer, check_number, warn
from fimtorch.estimation.base import SAMPLES
from fimtorch.estimation.pilots import data_share, nmse, sounding_of
from fimtorch.model.ensemble import Samples
from fimtorch.model.feasible import FeasibleSet
from fimtorch.model.problem import Problem
from fimtorch.model.schemes import find_scheme, spellings
from fimtorch.scenarios.estimation import CsiError
from fimtorch.scenarios.source import Source
from fimtorch.solvers.base import Solver
from fimtorch.solvers.plan.refusals import samples_for

PIECE_ENTRIES = 2**21  # of the soundings and the samples in one saved piece


class SolverOptions(TypedDict):
    """The keyword arguments of a solver's call that say what is known of the true channel."""

    truth: Problem | None
    robust: NotRequired[CsiError | Samples]  # only if it is on


@dataclass(frozen=True)
class View:
    """The problem and the options that a solver is given for some drops."""

    seen: Problem
    options: SolverOptions
    errors: dict[str, Tensor] = field(default_factory=dict)  # the estimate's NMSE
    seconds: float = 0.0  # of the estimator


@dataclass(frozen=True)
class Sounded:
    """The pilots and the estimation of a run.

    `posterior` is whether to design for all the channels that the soundings leave possible.
    """

    source: Source
    solver: Solver
    scheme: str
    posterior: bool
    samples: int = SAMPLES
    coherence: float | None = None

    def __post_init__(self) -> None:
        check_integer("pilots.samples", self.samples, 1, 2**15)
        check_number("pilots.coherence", 1 if self.coherence is None else self.coherence, 1)
        first = self.source.take(0, 1)
        free = find_scheme(self.scheme, first)
        schemes = self.source.schemes()
        if not set(spellings(self.scheme)) & set(schemes):
            name = type(self.source.estimator).__name__
            raise InputError(
                f"schemes: {name} says nothing of other shapes; choose from {', '.join(schemes)}"
            )
        morphs = free.shape != "flat" and first.channel.d_max > 0
        if morphs and not (self.source.pilots or sounding_of(first).sounding_d.any()):
            warn(f"sounding_d: is flat in every slot, which tells little of the shapes of {self.scheme}")

    @property
    def slots(self) -> int:
        return self.source.pilots.slots if self.source.pilots else self.source.take(0, 1).sizes["T"]

    @property
    def data_share(self) -> float | None:
        """The share of the coherence time that the pilots leave for data, or None if no such time is set."""
        return self.coherence and data_share(self.source.take(0, 1), self.slots, self.coherence)

    def most_drops(self, sample: Problem) -> int:
        count = self.slots + self.posterior * self._count(sample)
        return max(1, PIECE_ENTRIES // (count * sample.channel.direct.numel()))

    def _count(self, problem: Problem) -> int:
        return max(self.samples, samples_for(self.solver, problem))

    def holds_shape(self, problem: Problem) -> bool:
        """Return whether later moments can be sounded only at the shape that the first one has chosen."""
        groups = problem.groups
        moves = FeasibleSet.of(problem, self.scheme).morphs
        return bool(self.source.pilots and groups and not (groups.share_theta or groups.predicted) and moves)

    def view(self, problem: Problem, held: Tensor | None = None) -> View:
        """Return what the solver sees of true drops, or of a file's soundings.

        A file has no truth, so the estimate stands for it.
        """
        pilots = self.source.pilots
        estimator = self.source.estimator_for(problem)
        sounding, truth = (pilots.sound(problem, self.scheme), problem) if pilots else (problem, None)
        if pilots and held is not None:
            first = (
                torch.arange(len(problem), device=held.device) % problem.groups.size
                < problem.groups.subcarriers
            )
            shapes = torch.where(first[:, None, None], sounding_of(sounding).sounding_d, held[:, None])
            sounding = pilots.sound(problem, self.scheme, d=shapes)
        if getattr(getattr(self.solver, "network", None), "takes_soundings", False):
            if self.posterior:
                raise InputError("robust: has no effect on a network that takes the soundings themselves")
            return View(sounding, {"truth": truth or estimator(sounding)})
        began = time.perf_counter()
        seen = estimator(sounding)
        options = SolverOptions(truth=truth)
        if self.posterior:
            options["robust"] = estimator.posterior(sounding, self._count(problem))
        seconds = time.perf_counter() - began
        if truth is None:
            return View(seen, options, seconds=seconds)
        errors = {
            "nmse": nmse(seen, truth, sounding),
            "nmse_unsounded": nmse(seen, truth, scheme=self.scheme),
        }
        return View(seen, options, errors, seconds)
