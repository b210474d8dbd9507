"""A trained network as a solver."""

import functools
from dataclasses import replace
from os import PathLike
from typing import Any

import torch

from fimtorch.algorithms.common.system import Outcome, System
from fimtorch.learning.adapter import needs_adapter
from fimtorch.learning.checkpoint import SHIPPED, SHIPPED_ROBUST, find_checkpoint, load_network
from fimtorch.learning.network import Network
from fimtorch.model.ensemble import Samples
from fimtorch.model.feasible import project
from fimtorch.model.problem import Problem
from fimtorch.model.tensors import digest
from fimtorch.scenarios.estimation import CsiError
from fimtorch.solvers.base import Solver


@functools.cache
def _shipped_robust() -> Network:
    with torch.inference_mode(False):
        return load_network(SHIPPED_ROBUST)


class Learned(Solver):
    """A solver that runs one pass of a network. It has no stop rule, so `converged` is always false.

    Examples:
        >>> fimtorch.Learned()(problem).W.shape
        torch.Size([8, 2, 2, 4])

    Args:
        checkpoint: A file written by `train.py`, a network, or a shipped one's name, such as `unfolded_bcd`.
            Default: `unfolded`, or in a call with `robust` the shipped `robust`.
        network: The class of the checkpoint's network, if it is your own.
        precision, chunk, engine: See `Solver`. A network runs on torch, with single-precision weights.
    """

    def __init__(
        self,
        checkpoint: str | PathLike[str] | Network | None = None,
        *,
        network: type[Network] | None = None,
        precision: str = "single",
        chunk: int | None = None,
        engine: str = "auto",
    ) -> None:
        super().__init__(precision=precision, chunk=chunk, engine=engine)
        self._shipped = checkpoint is None
        if not isinstance(checkpoint, Network):
            checkpoint = load_network(SHIPPED if checkpoint is None else find_checkpoint(checkpoint), network)
        self.network = checkpoint.eval()

    has_stop_rule = False

    def __repr__(self) -> str:
        layers = f" {self.network.depth} layers," if self.network.depth else ""
        return f"Learned({type(self.network).__name__},{layers} precision={self.precision!r})"

    def check(self, problem: Problem) -> None:
        self.network.check(problem)

    def check_robust(self, problem: Problem, error: CsiError | Samples | None) -> None:
        if error:
            self.for_csi_error().network.check_robust(error)
            self.for_csi_error().check(problem)

    def for_csi_error(self) -> "Learned":
        if not self._shipped:
            return self
        return Learned(_shipped_robust(), precision=self.precision, chunk=self.chunk, engine=self.engine)

    def for_problem(self, problem: Problem) -> Solver:
        calls_design = self.network.by_design and needs_adapter(problem)
        return _DesignSolver(self.network, self.chunk) if calls_design else self

    def prepare(self, system: System, problem: Problem) -> System:
        return replace(system, problem=problem.double()) if self.network.by_design else system

    def settings(self) -> dict[str, object]:
        return super().settings() | {
            "checkpoint": digest(self.network.state_dict().values(), self.network.settings)
        }

    def entries(self, problem: Problem) -> int:
        return super().entries(problem) + self.network.entries(problem)

    def optimise(self, system: System, history: bool) -> Outcome:
        prediction = self.network.predict(system, trace=history)
        depth = torch.full_like(system.keys, self.network.depth or 1)
        outcome = Outcome(prediction.design, depth, torch.zeros_like(depth, dtype=torch.bool))
        if not history:
            return outcome
        return replace(
            outcome, history=torch.stack([*prediction.layer_wsr, system.true_value(prediction.design)], 1)
        )


class _DesignSolver(Solver):
    """A solver that calls a network's `design` directly, for the problems that have no `System`."""

    def __init__(self, network: Network, chunk: int | None) -> None:
        super().__init__(chunk=chunk)
        self.network = network

    def check(self, problem: Problem) -> None:
        self.network.check(problem)

    def design(self, problem: Problem, scheme: str) -> Any:
        with torch.no_grad():
            layers = self.network.layers_of(problem, scheme)
        return (project(problem, *x, scheme) for x in layers)
