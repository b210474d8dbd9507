"""Hand a task's tensors to the kernels and take the answer back: workspaces, threads and Ctrl-C."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fimtorch.algorithms.common.iteration import Iteration
from fimtorch.algorithms.common.memory import how_many_fit
from fimtorch.algorithms.common.ranked import RankedSolution, stop_codes
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.formula.objectives import needs_program, value_program
from fimtorch.algorithms.joint.jumps import POINTS_PER_WAVELENGTH
from fimtorch.kernels.base import Batch
from fimtorch.kernels.case import as_given, case_arrays, describe, link_sizes
from fimtorch.kernels.catalogue import KERNELS, Workspace, load
from fimtorch.kernels.channels import has_built_in_links
from fimtorch.kernels.joint.jumps import HALF_GRID_PACKS
from fimtorch.kernels.language.structs import NARROW, WIDE
from fimtorch.model.axes import AXES, drop_entries
from fimtorch.model.chunks import results, split
from fimtorch.model.solution import pad_history

MAX_CHUNK = 256  # drops per call, unless the solver sets its own
CHUNKS_PER_THREAD = 8  # so that the threads end together
FIRST_HISTORY = 512  # entries; a longer history costs a second solve of its chunk
# Ctrl-C cannot reach a kernel on the calling thread, so only this much work runs there: entries
# times drops times starts times iterations, about a second at most.
UNINTERRUPTED_WORK = 2_000_000
KEEP_WORKSPACES_UP_TO = 100_000  # entries; laying out a small one takes longer than solving a drop
KEPT_SIZES = 8
_REAL = {"single": "float32", "double": "float64"}
_idle: dict[tuple[object, ...], list[Workspace]] = {}


def struct_sizes(
    sizes: dict[str, int], points: int, history: int, antennas: int = 1, members: int = 1
) -> dict[str, int]:
    """Return the sizes of a `Struct`, from `Channel.link_sizes` and the points of a displacement grid."""
    GB = max(HALF_GRID_PACKS, -(-points // WIDE))
    L, K, M, N, P, Q = (sizes[axis] for axis in "LKMNPQ")
    U = L * K
    LB, UB, MB, NB = (-(-n // lanes) for n, lanes in ((L, NARROW), (U, NARROW), (M, NARROW), (N, WIDE)))
    SB = UB * (1 + 2 * antennas * (antennas > 1))
    PB = -(-NARROW * (SB + LB) // WIDE)
    fed = sizes["FED"]
    few = max(2 * U, 8) < M
    R, RB, RU = (U, UB, U) if few else (M, MB, 1)
    IW, AB = (min(WIDE, N), 1) if fed else (L * Q, MB)
    counts = {"L": L, "K": K, "U": U, "M": M, "N": N, "P": P, "Q": Q, "I": L * Q, "T": history, "GP": points}
    layout = {
        "LB": LB,
        "UB": UB,
        "MB": MB,
        "NB": NB,
        "RX": antennas,
        "SB": SB,
        "PB": PB,
        "DB": 2 * NB + members * PB,
        "GB": GB,
        "AB": AB,
        "IW": IW,
        "WB": -(-(U * P + 2 * L * Q) // WIDE),
    }
    algebra = {"UP": NARROW * UB, "MP": NARROW * MB, "R": R, "RB": RB, "RU": RU, "FED": fed, "FEW": int(few)}
    return counts | layout | algebra | {"S": members, "SL": members * L, "SI": members * L * Q}


def kernel_of(iteration: Iteration[Any], task: Task) -> tuple[str, str]:
    """Return the catalogue's name of the kernel that runs this iteration, and its precision."""
    name = str(iteration.kernel)
    real = _REAL[iteration.solver.precision_for(task.problem)]
    plain = (
        task.problem.objective.is_sum_rate and task.allowed.slope is None and "search" not in iteration.steps
    )
    return "general joint" if name == "joint" and not (plain and real == "float32") else name, real


class _Call:
    """One call of a stage, whose chunks any number of threads may take."""

    def __init__(self, iteration: Iteration[Any], task: Task) -> None:
        self.iteration, self.task = iteration, task
        problem = task.problem
        self.name, self.real = kernel_of(iteration, task)
        self.solve = load(self.name, self.real)
        self.sizes = link_sizes(problem.channel)
        self.cases = [(x, case_arrays(x)) for x in (problem, task.truth) if x is not None]
        inputs = {} if task.shape is None else {"shape": task.shape}
        if task.start is not None:
            inputs |= {"start_W": task.start.W, "start_theta": task.start.theta, "start_d": task.start.d}
        self.inputs = as_given(Batch, inputs)
        self.outputs: dict[str, np.ndarray] = {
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
        length = min(self.iteration.max_iterations + 1, FIRST_HISTORY) if self.task.history else 1
        with self._workspace(length) as job:
            for drops in chunks:
                needed = self._solve(job, drops, length)
                if self.task.history and needed > length:
                    with self._workspace(needed) as longer:
                        self._solve(longer, drops, needed)
                if self.interrupted[0]:
                    return

    def _solve(self, job: Workspace, drops: slice, length: int) -> int:
        """Solve one chunk, and return the length of its whole history, or 0 if none is recorded."""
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
    def _workspace(self, history: int) -> Iterator[Workspace]:
        problem = self.task.problem
        allowed = self.task.allowed
        points = len(allowed.grid(POINTS_PER_WAVELENGTH)) if allowed.slope or allowed.groups else 1
        if self.task.antennas > 1:  # its combiners take the grid's place
            points = 2 * self.task.antennas + problem.weights[0].numel() + problem.sizes["M"]
        sizes = struct_sizes(self.sizes, points, history, self.task.antennas, allowed.groups.size)
        key = (self.name, self.real, type(problem.channel), *sizes.values())
        try:
            job = _idle[key].pop()
        except LookupError:
            job = KERNELS[self.name].workspace(sizes, self.real)
        self._configure(job)
        yield job
        job.release()
        if allowed.groups.size * drop_entries(problem.sizes) <= KEEP_WORKSPACES_UP_TO:
            if key not in _idle and len(_idle) >= KEPT_SIZES:
                _idle.clear()
            _idle.setdefault(key, []).append(job)

    def _configure(self, job: Workspace) -> None:
        task = self.task
        batch = job.batch
        problem = self.task.problem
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
            rounds="round" in self.iteration.steps,
            free_phases=task.scheme.phases == "free",
            surface_off=task.scheme.phases == "off",
            free_shape=task.scheme.shape == "free",
            random_shape=task.scheme.shape == "random",
            starts=self.iteration.starts,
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
        batch.system.goal.give_objective(problem.objective, self.program)
        job.configure(self.iteration, task)

    def solution(self) -> RankedSolution:
        history = None
        if self.task.history:
            length = max(x.shape[1] for x in self.histories.values())
            history = torch.cat(
                [pad_history(self.histories[first], length) for first in sorted(self.histories)]
            )
        found = dict(self.outputs)
        found["stop"] = stop_codes(found["converged"], found.pop("stalled"))
        tensors: dict[str, Any] = {name: torch.from_numpy(x) for name, x in found.items()}
        return RankedSolution(history=history, **tensors)


def solve(iteration: Iteration[Any], task: Task) -> RankedSolution:
    """Solve on as many threads as torch would use. The WSR carries no gradient."""
    if task.posterior is None and has_built_in_links(task.problem.channel):
        return _solve(iteration, task)
    size = max(iteration.chunk_size(task.problem), torch.get_num_threads())
    if len(task.problem) <= size:
        return _solve(iteration, task)
    # Each thread lays out the ensemble, or the links, of all the drops that it is given.
    return RankedSolution.join(
        [_solve(iteration, task[drops]) for drops in split(len(task.problem), size, task.groups.size)]
    )


def _solve(iteration: Iteration[Any], task: Task) -> RankedSolution:
    call = _Call(iteration, task)
    drops = len(task.problem)
    group = task.groups.size
    threads = min(
        torch.get_num_threads(),
        drops // group,
        how_many_fit(drop_entries(task.problem.channel.link_sizes), "compiled"),
    )
    size = iteration.solver.chunk or min(MAX_CHUNK, -(-drops // (CHUNKS_PER_THREAD * threads)))
    size = -(-size // group) * group
    chunks = iter([slice(first, min(first + size, drops)) for first in range(0, drops, size)])
    if (
        threads == 1
        and drops * iteration.entries(task.problem) * iteration.max_iterations <= UNINTERRUPTED_WORK
    ):
        call.run(chunks)
        return call.solution()
    with ThreadPoolExecutor(threads) as pool:
        try:
            results([pool.submit(call.run, chunks) for _ in range(threads)])
        finally:
            call.interrupted[0] = 1
    return call.solution()
