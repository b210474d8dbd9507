"""Which engine runs a stage and why, and a log of what really ran."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, cast

from fimtorch.algorithms.common.method import Method
from fimtorch.algorithms.formula import NoFormulaError
from fimtorch.algorithms.formula.objectives import needs_program, value_program
from fimtorch.algorithms.free.chunk import UNCHECKED_CHANNELS
from fimtorch.kernels.channels import has_built_in_links
from fimtorch.model.axes import drop_entries
from fimtorch.model.channel import PathSum
from fimtorch.model.objectives import MinPower, SumRate
from fimtorch.model.problem import Problem

# Of a group. The kernel for scenes holds 16 at once, and beyond this torch is about as fast.
MOST_TRACED_ENTRIES = 200_000
Log = Counter[tuple[str, str, str]]  # drops, by stage, engine and reason
_LOG: ContextVar[Log | None] = ContextVar("log", default=None)


class Engine(NamedTuple):
    name: str  # compiled or torch
    reason: str = ""  # why not the kernels

    def __str__(self) -> str:
        return f"{self.name}, because {self.reason}" if self.reason else self.name


def pick_engine(
    solver: Method, problem: Problem, truth: Problem | None = None, sampled: bool = False
) -> Engine:
    """The kernels wherever they apply. They would ignore whatever a solver's subclass changes.

    With `sampled`, they would have to draw the channels that an estimate leaves possible themselves.
    """
    return _engine(solver, lambda: _lacking(problem, truth, sampled))


def _engine(solver: Method, lacks: Callable[[], str]) -> Engine:
    if solver.engine == "torch":
        return Engine("torch", "engine=torch is set")
    if not vars(type(solver)).get("kernel"):
        return Engine("torch", f"there are no kernels for {type(solver).__name__}")
    if lacking := lacks():
        return Engine("torch", f"there are no kernels for {lacking}")
    try:
        import numba
    except ImportError:
        return Engine("torch", "Numba cannot be imported")
    return Engine("torch", "NUMBA_DISABLE_JIT is set") if numba.config.DISABLE_JIT else Engine("compiled")


def _lacking(problem: Problem, truth: Problem | None, sampled: bool) -> str:
    lacking = _beyond_kernels(problem) or (truth is not None and _beyond_kernels(truth))
    generic = not has_built_in_links(problem.channel)
    if (
        truth
        and not lacking
        and (_form(truth) != _form(problem) or (generic and _paths(truth) != _paths(problem)))
    ):
        lacking = "a truth with other paths than the estimate"
    if generic and sampled:
        lacking = lacking or f"the errors of a {type(problem.channel).__name__}"
    return lacking or _lacks_formula(problem)


def search_engine(solver: Method, problem: Problem, members: int = 1, robust: bool = False) -> Engine:
    """Return the engine of a search with a free W, on groups of so many members."""
    if not problem.channel.needs_routes:
        return pick_engine(solver, problem.replace(objective=SumRate(), constraints=()))
    if robust and problem.has_constraints:
        return _engine(solver, lambda: f"constraints under the errors of {problem.kind}")
    return _engine(solver, lambda: _beyond_traces(problem, UNCHECKED_CHANNELS if robust else members))


def _beyond_traces(problem: Problem, members: int) -> str:
    """Return what keeps the kernel for scenes from a problem. A user's code may keep a state."""
    apertures = problem.channel.layout.apertures.values()
    parts = (part for x in apertures for part in (x.movement, x.response) if part)
    for part in (problem, problem.channel, *parts, *problem.channel.blocks, *problem.criteria):
        if not type(part).__module__.startswith("fimtorch."):
            return f"your {type(part).__name__}"
    if members * drop_entries(problem.channel.link_sizes) > MOST_TRACED_ENTRIES:
        return f"{problem.kind} at its size"
    return "" if problem.device.type == "cpu" else f"the device {problem.device}"


def _beyond_kernels(problem: Problem) -> str:
    channel, objective = problem.channel, problem.objective
    if type(problem) is not Problem or not channel.is_path_sum:
        return problem.kind
    if channel.blocks:
        return f"the block {channel.blocks[0]}"
    if not (needs_program(objective) or type(objective) in (SumRate, MinPower)):
        return f"the objective {objective}"
    return "" if problem.device.type == "cpu" else f"the device {problem.device}"


def _form(problem: Problem) -> tuple[object, ...]:
    return problem.sizes, type(problem.channel), has_built_in_links(problem.channel)


def _paths(problem: Problem) -> tuple[int, ...]:
    links = cast("PathSum", problem.channel.map(lambda x: x[:1])).links()
    return (*links.outgoing.shape, *links.incoming.shape)


def _lacks_formula(problem: Problem) -> str:
    try:
        _ = needs_program(problem.objective) and value_program(problem)
    except NoFormulaError as error:
        return f"the objective {problem.objective}, as {error}"
    return ""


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
