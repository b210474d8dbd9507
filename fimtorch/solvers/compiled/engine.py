"""From tensors to the kernels and back: workspaces, threads and Ctrl-C."""

import importlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fimtorch.model.axes import AXES, drop_entries
from fimtorch.model.chunks import results, split
from fimtorch.model.solution import pad_history
from fimtorch.solvers.attempt import Attempt, stop_codes
from fimtorch.solvers.compiled.base import Batch
from fimtorch.solvers.compiled.case import as_given, case_arrays, describe
from fimtorch.solvers.compiled.goal import give_goal
from fimtorch.solvers.compiled.joint.jumps import HALF_GRID_BLOCKS
from fimtorch.solvers.compiled.language.jit import Entry, entry
from fimtorch.solvers.compiled.language.structs import NARROW, WIDE
from fimtorch.solvers.formula.objectives import needs_program, value_program
from fimtorch.solvers.joint.jumps import POINTS_PER_WAVELENGTH
from fimtorch.solvers.memory import how_many_fit
from fimtorch.solvers.stages.iterate import Iterate
from fimtorch.solvers.task import Task

Arrays = dict[str, Any]
MAX_CHUNK = 256  # drops per call, unless the solver sets its own
CHUNKS_PER_THREAD = 8  # so that the threads end together
FIRST_HISTORY = 512  # entries; a longer history costs a second solve of its chunk
# Ctrl-C cannot reach a kernel on the calling thread, so only this much work runs there: entries
# times drops times starts times iterations, about a second at most.
UNINTERRUPTED_WORK = 2_000_000
KEEP_WORKSPACES_UP_TO = 100_000  # entries; laying out a small one takes longer than solving a drop
KEPT_SIZES = 8
_REAL = {"single": "float32", "double": "float64"}
_idle: dict[tuple[Any, ...], list[Any]] = {}


def struct_sizes(sizes: dict[str, int], points: int, history: int, antennas: int = 1) -> dict[str, int]:
    """From `Channel.link_sizes`, and the lengths of a grid of displacements and of the history, and RX."""
    GB = max(HALF_GRID_BLOCKS, -(-points // WIDE))
    L, K, M, N, P, Q = (sizes[axis] for axis in "LKMNPQ")
    U = L * K
    LB, UB, MB, NB = (-(-n // lanes) for n, lanes in ((L, NARROW), (U, NARROW), (M, NARROW), (N, WIDE)))
    SB = UB * (1 + 2 * antennas * (antennas > 1))
    PB = -(-NARROW * (SB + LB) // WIDE)
    fed, few = sizes["FED"], max(2 * U, 8) < M
    R, RB, RU = (U, UB, U) if few else (M, MB, 1)
    IW, AB = (min(WIDE, N), 1) if fed else (L * Q, MB)
    counts = {"L": L, "K": K, "U": U, "M": M, "N": N, "P": P, "Q": Q, "I": L * Q, "T": history, "GP": points}
    blocks = {
        "LB": LB,
        "UB": UB,
        "MB": MB,
        "NB": NB,
        "RX": antennas,
        "SB": SB,
        "PB": PB,
        "DB": 2 * NB + PB,
        "GB": GB,
        "AB": AB,
        "IW": IW,
        "WB": -(-(U * P + 2 * L * Q) // WIDE),
    }
    algebra = {"UP": NARROW * UB, "MP": NARROW * MB, "R": R, "RB": RB, "RU": RU, "FED": fed, "FEW": int(few)}
    return counts | blocks | algebra


def load(stage: Iterate, task: Task) -> tuple[Any, Entry, str]:
    """The module of the stage's kernels, their entry point, and its precision."""
    name, real = stage.method.kernel, _REAL[stage.solver.precision_for(task.problem)]
    module = importlib.import_module(f"{__package__}.{name}.solver")
    searches = "search" in stage.steps or (task.allowed.slope is not None and name not in ("bcd", "average"))
    general = searches or task.antennas > 1 or not task.problem.objective.is_sum_rate
    return (
        module,
        entry(module.solve, module.Job, real, name, general),
        real,
    )


class _Call:
    """One call of a stage, whose chunks any number of threads may take."""

    def __init__(self, stage: Iterate, task: Task) -> None:
        self.stage, self.method, self.task, problem = stage, stage.method, task, task.problem
        self.module, self.solve, self.real = load(stage, task)
        self.cases = [(x, case_arrays(x)) for x in (problem, task.truth) if x is not None]
        inputs = {} if task.shape is None else {"shape": task.shape}
        if task.start is not None:
            inputs |= {"start_W": task.start.W, "start_theta": task.start.theta, "start_d": task.start.d}
        self.inputs = as_given(Batch, inputs)
        self.outputs = {
            name: np.zeros([problem.sizes[axis] for axis in AXES.get(name, "B")], Batch.fields[name].kind)
            for name in ("W", "theta", "d", "wsr", "rates", "iterations", "converged", "stalled", "merit")
        }
        self.outputs |= {
            name: np.empty((len(problem), problem.sizes["L"] * problem.sizes["K"]))
            for name in ("signal", "disturbance")
        }
        self.program = value_program(problem) if needs_program(problem.objective) else None
        self.histories: dict[int, Tensor] = {}
        self.interrupted = np.zeros(1, int)

    def run(self, chunks: Iterator[slice]) -> None:
        """Solve chunks until none is left."""
        length = min(self.method.max_iterations + 1, FIRST_HISTORY) if self.task.history else 1
        with self._workspace(length) as job:
            for drops in chunks:
                needed = self._solve(job, drops, length)
                if self.task.history and needed > length:
                    with self._workspace(needed) as longer:
                        self._solve(longer, drops, needed)
                if self.interrupted[0]:
                    return

    def _solve(self, job: Any, drops: slice, length: int) -> int:
        """Returns the length of the chunk's whole history."""
        if self.task.history:
            history = np.empty((drops.stop - drops.start, length))
            job.batch.give(len(history), {"history": history})
        self.solve(job.address, drops.start, drops.stop)
        if not self.task.history or self.interrupted[0]:
            return 0
        needed = int(self.outputs["iterations"][drops].max()) + 1
        self.histories[drops.start] = torch.from_numpy(history[:, :needed].copy())
        return needed

    @contextmanager
    def _workspace(self, history: int) -> Iterator[Any]:
        problem, allowed = self.task.problem, self.task.allowed
        points = len(allowed.grid(POINTS_PER_WAVELENGTH)) if allowed.slope or allowed.groups else 1
        if self.task.antennas > 1:  # its combiners take the grid's place
            points = 2 * self.task.antennas + problem.weights[0].numel() + problem.sizes["M"]
        sizes = struct_sizes(problem.channel.link_sizes, points, history, self.task.antennas)
        key = (self.module, self.real, type(problem.channel), *sizes.values())
        try:
            job = _idle[key].pop()
        except LookupError:
            job = self.module.Job(sizes, self.real)
        self._configure(job)
        yield job
        job.release()
        if drop_entries(problem.sizes) <= KEEP_WORKSPACES_UP_TO:
            if key not in _idle and len(_idle) >= KEPT_SIZES:
                _idle.clear()
            _idle.setdefault(key, []).append(job)

    def _configure(self, job: Any) -> None:
        task, batch, problem = self.task, job.batch, self.task.problem
        for case, (source, arrays) in zip((batch.seen, batch.truth), self.cases, strict=False):
            case.give(len(problem), arrays)
            describe(case, source)
        batch.give(len(problem), self.inputs | self.outputs)
        batch.set(
            truth=(batch.seen if task.truth is None else batch.truth).address,
            has_start=task.start is not None,
            has_shape=task.shape is not None,
            has_history=task.history,
            comparable=task.stands_alone,
            rounds="round" in self.stage.steps,
            free_phases=task.scheme.phases == "free",
            surface_off=task.scheme.phases == "off",
            free_shape=task.scheme.shape == "free",
            random_shape=task.scheme.shape == "random",
            starts=self.method.starts,
        )
        bits, levels = problem.hardware.phase_bits, problem.hardware.shape_levels
        batch.system.give(1, {"interrupted": self.interrupted})
        batch.system.set(
            d_max=problem.channel.d_max,
            phase_count=0 if bits is None else 2**bits,
            shape_levels=levels or 0,
            budgeted=problem.objective.budgeted,
            has_truth=task.truth is not None,
        )
        give_goal(batch.system.goal, problem.objective, self.program)
        self.module.configure(job, self.stage, task)

    def solution(self) -> Attempt:
        history = None
        if self.task.history:
            length = max(x.shape[1] for x in self.histories.values())
            history = torch.cat(
                [pad_history(self.histories[first], length) for first in sorted(self.histories)]
            )
        found = dict(self.outputs)
        found["stop"] = stop_codes(found["converged"], found.pop("stalled"))
        tensors: Arrays = {name: torch.from_numpy(x) for name, x in found.items()}
        return Attempt(history=history, **tensors)


def solve(stage: Iterate, task: Task) -> Attempt:
    """Solve on as many threads as torch would use. The WSR carries no gradient."""
    if task.posterior is None:
        return _solve(stage, task)
    size = max(stage.method.chunk_size(task.problem), torch.get_num_threads())
    # Each thread lays out the ensemble of all that it is given.
    return Attempt.join([_solve(stage, task[drops]) for drops in split(len(task.problem), size)])


def _solve(stage: Iterate, task: Task) -> Attempt:
    call, drops, method = _Call(stage, task), len(task.problem), stage.method
    group = task.groups.size
    threads = min(
        torch.get_num_threads(),
        drops // group,
        how_many_fit(drop_entries(task.problem.channel.link_sizes), "compiled"),
    )
    size = method.chunk or min(MAX_CHUNK, -(-drops // (CHUNKS_PER_THREAD * threads)))
    size = -(-size // group) * group
    chunks = iter([slice(first, min(first + size, drops)) for first in range(0, drops, size)])
    if threads == 1 and drops * method.entries(task.problem) * method.max_iterations <= UNINTERRUPTED_WORK:
        call.run(chunks)
        return call.solution()
    with ThreadPoolExecutor(threads) as pool:
        try:
            results([pool.submit(call.run, chunks) for _ in range(threads)])
        finally:
            call.interrupted[0] = 1
    return call.solution()
