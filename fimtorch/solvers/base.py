"""What every solver shares: checks, chunks, warm starts, and the hardware's limits."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Shaped
from torch import nn

from fimtorch.errors import InputError, check_choice, check_integer, naming
from fimtorch.model.axes import drop_entries
from fimtorch.model.channel import MatrixChannel, PathChannel
from fimtorch.model.hardware import Hardware
from fimtorch.model.objectives import MinPower, SumRate
from fimtorch.model.problem import Problem
from fimtorch.model.slope import Slope
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import TensorLike, as_tensor
from fimtorch.model.transmit import TransmitChannel
from fimtorch.scenarios.estimation import CsiError
from fimtorch.solvers.chunks import map_chunks, split, worker_count
from fimtorch.solvers.feasible import absorb_phases, better, project, require_feasible, start_surface
from fimtorch.solvers.schemes import find_scheme
from fimtorch.solvers.scoring import score_design, score_outcome
from fimtorch.solvers.system import Design, Outcome, System, unit_beams
from fimtorch.solvers.task import Task

ENGINES = ("auto", "compiled", "torch")
BUILT_IN = (PathChannel, MatrixChannel, TransmitChannel)
PRECISIONS = {"single": torch.float32, "double": torch.float64}
# Complex numbers per chunk, as counted by `drop_entries`. The CPU's value is measured; the
# GPU's is a guess that needs about 2 GB.
CHUNK_ENTRIES = {"cpu": 2_000_000, "cuda": 16_000_000}


class Solver(nn.Module):
    """Called as `solver(problem, scheme) -> Solution`. A solver of your own implements `design`.

    The built-in ones implement `optimise`, which works at unit power and noise.

    Args:
        starts: The first is the paper's or the warm start, the others are random; the best wins.
        precision: `single` or `double`, for the arrays that grow with the surface. `MinPower` takes double.
        chunk: Drops solved at once. Default: as many as fit a fixed memory budget.
        engine: `compiled` for the CPU kernels, `torch`, or `auto`: the kernels wherever they apply.
    """

    kernel: str | None = None  # the package under `compiled` that mirrors this very class

    def __init__(
        self, *, starts: int = 1, precision: str = "single", chunk: int | None = None, engine: str = "auto"
    ) -> None:
        super().__init__()
        check_integer("solver.starts", starts, 1, 4096)
        check_choice("precision", precision, PRECISIONS)
        if chunk is not None:
            check_integer("solver.chunk", chunk, 1)
        check_choice("engine", engine, ENGINES)
        self.starts, self.precision, self.chunk, self.engine = starts, precision, chunk, engine

    def engine_for(self, problem: Problem, truth: Problem | None = None) -> str:
        """`compiled` or `torch`: the engine that solves this problem."""
        if self.engine == "torch":
            return "torch"
        obstacle = self._obstacle(problem) or (truth is not None and self._obstacle(truth))
        if obstacle and self.engine == "compiled":
            raise InputError(f"engine: found compiled, which {obstacle}; expected auto or torch")
        return "torch" if obstacle else "compiled"

    def precision_for(self, problem: Problem) -> str:
        """Where users' channels nearly coincide, single precision would miss a target."""
        return self.precision if problem.objective.budgeted else "double"

    def warm_up(self, problem: Problem) -> None:
        """Compile or load the kernels for this problem now, so that the first call takes no longer."""
        if self.engine_for(problem) == "compiled":
            from fimtorch.solvers.compiled.engine import load

            load(self, problem)

    def _obstacle(self, problem: Problem) -> str | None:
        """Why the kernels do not apply. They would ignore whatever a subclass changes."""
        if not vars(type(self)).get("kernel"):
            return f"has no kernels for {type(self).__name__}"
        if type(problem) is not Problem or type(problem.channel) not in BUILT_IN:
            return f"has no kernels for {type(problem).__name__} of {type(problem.channel).__name__}"
        if type(problem.objective) is MinPower and replace(problem.hardware, max_slope=None) != Hardware():
            return f"has no kernels for {problem.objective} on discrete hardware"
        if type(problem.objective) not in (SumRate, MinPower):
            return f"has no kernels for the objective {problem.objective}"
        if problem.device.type != "cpu":
            return f"runs on a CPU, not on {problem.device}"
        return None

    def design(self, problem: Problem, scheme: str) -> tuple[Any, Any, Any]:
        """Return W [B, L, K, M] in √W, theta [B, N] and d [B, N] in wavelengths for a chunk of drops.

        The problem is in double precision, and autograd works. A design that breaks a budget, the
        range, the hardware or the scheme is refused; `project` mends all of these.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method design(problem, scheme)")

    def optimise(self, system: System, history: bool) -> Outcome:
        """Solve one chunk over continuous phases and displacements."""
        raise NotImplementedError

    def check(self, problem: Problem) -> None:
        """Raise `InputError` for a problem that this solver cannot optimise."""

    @property
    def by_design(self) -> bool:
        """Whether `design` does the work."""
        return type(self).design is not Solver.design or type(self).optimise is Solver.optimise

    @property
    def has_stop_rule(self) -> bool:
        """If not, `Solution.converged` is always false."""
        return not self.by_design

    def extra_repr(self) -> str:
        shown = {name: x for name, x in self.settings().items() if name != "solver"} | {"engine": self.engine}
        return ", ".join(f"{name}={x!r}" for name, x in shown.items())

    def quantise(self, system: System, design: Design) -> Design:
        """The baseline for discrete hardware: round the surface, then refit the beamformers."""
        design = system.rounded(design)
        held = replace(system.starting_at(design).with_fixed_shape(), free_phases=False)
        return system.better(self.optimise(held, history=False).design, design)

    def settings(self) -> dict[str, object]:
        """Everything that determines this solver's answers."""
        public = {
            name: x
            for name, x in vars(self).items()
            if not name.startswith("_") and name not in ("training", "engine")
        }
        return {"solver": type(self).__name__, **public}

    def chunk_size(self, problem: Problem) -> int:
        """The most drops that one worker solves at once."""
        budget = CHUNK_ENTRIES.get(problem.device.type, CHUNK_ENTRIES["cpu"])
        return self.chunk or max(1, budget // self.entries(problem))

    def entries(self, problem: Problem) -> int:
        """The working memory of one drop, in the unit of `CHUNK_ENTRIES`."""
        return self.starts * drop_entries(problem.channel.link_sizes)

    def forward(
        self,
        problem: Problem,
        scheme: str | None = None,
        *,
        start: Solution | None = None,
        shape: Shaped[TensorLike, "B N"] | None = None,
        truth: Problem | None = None,
        history: bool = False,
        robust: CsiError | float | None = None,
    ) -> Solution:
        """Choose (W, theta, d) for each drop.

        `Solution.value` is differentiable in the problem's arrays by the envelope theorem: at an
        optimum, the variables' own movement changes the WSR only to second order. No iteration
        is recorded, and W, theta, d and `rates` carry no gradient. Nor does `wsr` under another
        objective, nor the `value` of `MaxMin` and `MinPower`.

        Args:
            problem: What the solver sees.
            scheme: `fim`, `ris`, `random_shape`, `random_phase` or `none`; for a transmitter, `rigid`
                in place of `ris`. Default: `fim` for paths, `ris` for matrices.
            start: An earlier solution to continue from. No drop ends below it.
            shape: Displacements, in wavelengths, that stand in for the flat surface: `ris` keeps
                them and `fim` starts from them.
            truth: The problem on which the answer is scored, if `problem` is an estimate.
            history: Whether to record the objective after each iteration.
            robust: The error of `problem` that `Joint` or `Learned` allows for; a number is its ς.
        """
        start = None if start is None else start.to(problem.device).cast(torch.float64)
        given = None if shape is None else as_tensor("shape", shape).to(problem.device)
        error = (robust if robust is None or isinstance(robust, CsiError) else CsiError(robust)) or None
        task = Task(problem, find_scheme(scheme, problem), start, given, truth, history, error)
        task.check()
        self.check(problem)
        self.check_robust(problem, error)
        return absorb_phases(problem, self._on_hardware(task))

    def check_robust(self, problem: Problem, error: CsiError | None) -> None:
        """Raise `InputError` if this solver cannot allow for the error."""
        if error:
            raise InputError(f"robust: {type(self).__name__} trusts its estimate; use joint or learned")

    def _on_hardware(self, task: Task) -> Solution:
        """Under a slope limit, a shape that is not free is made to keep it, and then held."""
        slope = None if task.scheme.shape == "flat" or self.by_design else Slope.of(task.problem)
        if slope is None:
            return self._on_engine(task)
        if task.scheme.shape == "free":
            return self._bend(task, slope)
        shape = start_surface(task.problem.double(), task.scheme)[1]
        return self._on_engine(replace(task, scheme=task.scheme.held, shape=shape))

    def _bend(self, task: Task, slope: Slope) -> Solution:
        """The baseline: flatten the free answer, or else the warm start, and fit the rest again."""
        seen = replace(task, problem=task.problem.double().map(torch.detach), truth=None, history=False)

        def held(task: Task, start: Solution) -> Solution:
            shape = project(seen.problem, start.W, start.theta, start.d, task.scheme)[2]
            return self._on_engine(replace(task, scheme=task.scheme.held, start=start, shape=shape))

        with torch.no_grad():
            best = held(seen, self._on_engine(seen))
            if task.start is not None and task.error is None:
                best = better(seen.problem, best, held(seen, task.start))
        return held(task, best)

    def _on_engine(self, task: Task) -> Solution:
        problem = task.problem
        if self.engine_for(problem, task.truth) == "compiled":
            return self._on_kernels(task)
        if any(weight.device != problem.device for weight in self.parameters()):
            self.to(problem.device)
        if self.by_design:  # on this thread, since nothing is known of the code
            return Solution.join(
                [self._by_design(task[drops]) for drops in split(len(problem), self.chunk_size(problem))]
            )
        track_gradients = torch.is_grad_enabled()

        def solve(drops: slice) -> Solution:
            with torch.set_grad_enabled(track_gradients):  # the setting is per thread
                return self._on_torch(task[drops])

        return Solution.join(
            map_chunks(solve, split(len(problem), self.chunk_size(problem)), worker_count(problem.device))
        )

    def _on_kernels(self, task: Task) -> Solution:
        from fimtorch.solvers.compiled.engine import solve  # importing Numba takes time

        solution, actual = solve(self, task), task.actual
        if task.error or not (
            torch.is_grad_enabled() and any(x.requires_grad for x in actual.arrays().values())
        ):
            return solution
        actual = actual.double()
        beams = unit_beams(solution.W, actual.power.detach())
        wsr = score_outcome(
            Outcome(Design(beams, solution.theta, solution.d), solution.iterations, solution.converged),
            actual,
            actual.power,
        ).wsr
        wsr = solution.wsr + (wsr - wsr.detach())  # the kernel's value, to the bit
        return replace(solution, wsr=wsr, value=wsr)

    def _on_torch(self, task: Task) -> Solution:
        actual, seen = task.actual.double(), task.problem
        truth = actual if task.history and task.truth is not None else None
        # Any other channel or objective is differentiated by autograd, which inference mode forbids.
        with torch.inference_mode() if is_the_papers_model(seen) and not task.error else _for_autograd():
            seen = seen.map(lambda x: x.detach().clone() if task.error else x.detach())
            real = PRECISIONS[self.precision_for(seen)]
            system = System.build(seen, task.scheme, real, task.start, truth, task.shape)
            posterior = None if task.error is None else task.error.posterior(seen.double())
            system = replace(system, slope=task.slope, posterior=posterior)
            outcome = self._solve(self.prepare(system, seen), task.history)
        power = actual.power if seen.objective.budgeted else system.goal.power
        # Clones may enter autograd. A robust design is no optimum of this channel, so it has no gradient.
        with torch.set_grad_enabled(torch.is_grad_enabled() and not task.error):
            return score_outcome(outcome.map(torch.clone), actual, power)

    def prepare(self, system: System, problem: Problem) -> System:
        """A last word on the system that `optimise` gets."""
        return system

    def _by_design(self, task: Task) -> Solution:
        with naming(type(self).__name__):
            if task.start is not None or task.shape is not None or self.starts > 1:
                raise InputError("start, shape and starts have no effect on a solver that implements design")
            with torch.inference_mode(False), torch.enable_grad():
                problem = task.problem.double().map(lambda x: x.detach().clone())
                design = self.design(problem.map(torch.clone), task.scheme.name)  # a copy that it may spoil
            return score_design(task, require_feasible(problem, design, task.scheme.name))

    def _solve(self, system: System, history: bool) -> Outcome:
        outcome = self.optimise(system, history)
        design = outcome.design
        if system.discrete_phases or system.discrete_shape:
            design = self.quantise(system, design)
        if system.beams is not None:
            design = system.better(design, system.rounded_start())
        return replace(outcome, design=design)


@contextmanager
def _for_autograd() -> Iterator[None]:
    with torch.inference_mode(False), torch.no_grad():
        yield


def is_the_papers_model(problem: Problem) -> bool:
    """Whether it is the weighted sum rate on a sum of paths."""
    return problem.channel.is_path_sum and problem.objective.method == "weights"


def require_the_papers_model(name: str, problem: Problem) -> None:
    """Refuse, for the solver of this name, any other objective or channel."""
    if not is_the_papers_model(problem):
        found = problem.objective if problem.channel.is_path_sum else type(problem.channel).__name__
        raise InputError(
            f"solver: {name} optimises only the sum rate on the built-in channels; for {found} use joint"
        )
