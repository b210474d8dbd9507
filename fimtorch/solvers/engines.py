"""Which engine runs a stage and why, and a log of what really ran."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import NamedTuple

from fimtorch.model.channel import MatrixChannel, PathChannel
from fimtorch.model.hardware import Hardware
from fimtorch.model.objectives import MinPower, SumRate
from fimtorch.model.problem import Problem
from fimtorch.model.transmit import TransmitChannel
from fimtorch.solvers.base import Solver

Log = Counter[tuple[str, str, str]]  # drops, by stage, engine and reason
_LOG: ContextVar[Log | None] = ContextVar("log", default=None)


class Engine(NamedTuple):
    name: str  # compiled or torch
    reason: str = ""  # why not the kernels

    def __str__(self) -> str:
        return f"{self.name}, because {self.reason}" if self.reason else self.name


def pick_engine(solver: Solver, *problems: Problem | None) -> Engine:
    """The kernels wherever they apply. They would ignore whatever a subclass changes."""
    if solver.engine == "torch":
        return Engine("torch", "engine=torch is set")
    if not vars(type(solver)).get("kernel"):
        return Engine("torch", f"there are no kernels for {type(solver).__name__}")
    for problem in (x for x in problems if x is not None):
        channel, objective, lacking = type(problem.channel), problem.objective, ""
        if type(problem) is not Problem or channel not in (PathChannel, MatrixChannel, TransmitChannel):
            lacking = f"a {type(problem).__name__} of {channel.__name__}"
        elif type(objective) not in (SumRate, MinPower):
            lacking = f"the objective {objective}"
        elif type(objective) is MinPower and replace(problem.hardware, max_slope=None) != Hardware():
            lacking = f"{objective} on discrete hardware"
        elif problem.device.type != "cpu":
            lacking = f"the device {problem.device}"
        if lacking:
            return Engine("torch", f"there are no kernels for {lacking}")
    return Engine("compiled")


@contextmanager
def logging_engines() -> Iterator[Log]:
    """Collect what `note` is told within the block."""
    token = _LOG.set(log := Log())
    try:
        yield log
    finally:
        _LOG.reset(token)


def note(stage: str, engine: Engine, drops: int) -> None:
    if drops and (log := _LOG.get()) is not None:
        log[stage, *engine] += drops


def engines_in(log: Log) -> str:
    return ", ".join(sorted({engine for _, engine, _ in log}))


def describe(log: Log) -> str:
    """The engines, and a line for each stage that did not run on the kernels."""
    lines = [
        f"  {stage}: {count:,} solves on {Engine(*why)}" for (stage, *why), count in log.items() if why[1]
    ]
    return "\n".join([f"Engine: {engines_in(log)}", *lines])
