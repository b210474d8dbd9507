"""Runs a torch function of one drop on many, by tracing it once."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from fimtorch.kernels.catalogue import load
from fimtorch.kernels.language.structs import WIDE
from fimtorch.kernels.traced.assembly import Program, assemble
from fimtorch.kernels.traced.interpreter import Job
from fimtorch.kernels.traced.tape import UntraceableError
from fimtorch.kernels.traced.tracer import Tracer
from fimtorch.kernels.traced.views import Buffer
from fimtorch.model.chunks import map_chunks, worker_count
from fimtorch.model.record import Record, map_tensors

Result = TypeVar("Result")

KEPT_FUNCTIONS, MOST_BRANCHES = 64, 8
KEPT_MEGABYTES, MOST_MEGABYTES = 8, 512  # of a program's memory, per thread: between calls, and at all
_TRACING = threading.Lock()
_TRACES: OrderedDict[Hashable, list["Trace"]] = OrderedDict()  # of each function, one for each branch taken


def _leaves(tree: object) -> list[Tensor]:
    """Return the tensors of records, tuples and dicts, in the order of `map_tensors`."""
    if isinstance(tree, Tensor):
        return [tree]
    if isinstance(tree, Record):
        names: tuple[str, ...] = tree.__match_args__
        tree = tuple(getattr(tree, name) for name in names)
    parts = tree.values() if isinstance(tree, dict) else tree if isinstance(tree, tuple) else ()
    return [x for part in parts for x in _leaves(part)]


def _with_leaves(tree: Result, leaves: Sequence[Tensor]) -> Result:
    following = iter(leaves)
    return map_tensors(lambda _: next(following), tree)


def _row(tree: Result, row: int) -> Result:
    found: Result = map_tensors(lambda x: x[row : row + 1], tree)
    return found


def _as_numbers(x: Tensor, buffer: Buffer) -> Tensor:
    x = x.detach().resolve_conj()
    x = torch.view_as_real(x) if x.is_complex() else x
    return x.to(torch.float64 if buffer.is_double else torch.float32).contiguous()


@dataclass
class Trace:
    """A function as a program, for the drops that take the same branches as the one that it was traced on."""

    program: Program
    inputs: list[Buffer | None]  # None for those that the program does not read
    outputs: list[Buffer | None]  # None for empty ones
    sample: Any  # what the function returned
    threshold: Buffer | None
    _jobs: list[Job] = field(default_factory=list)  # that no thread is using

    @classmethod
    def of(cls, function: Callable[..., object], arguments: tuple[object, ...]) -> "Trace":
        """Trace `function(tracer, *arguments)`, whose tensors hold one drop."""
        tracer = Tracer()
        arguments = map_tensors(
            lambda x: x.detach().resolve_conj().clone(memory_format=torch.contiguous_format), arguments
        )
        inputs = [tracer.declare(x).buffer if x.numel() else None for x in _leaves(arguments)]
        with tracer:
            sample = function(tracer, *arguments)
        outputs = [tracer.tape.copy(tracer.view(x)).buffer if x.numel() else None for x in _leaves(sample)]
        program = assemble(
            tracer.tape.instructions, set(filter(None, inputs)), list(filter(None, outputs)), tracer.carried
        )
        if program.megabytes > MOST_MEGABYTES:
            raise UntraceableError("apertures of this size")
        return cls(
            program,
            [x if x in program.addresses else None for x in inputs],
            outputs,
            sample,
            tracer.threshold,
        )

    def _take_job(self) -> Job:
        with suppress(IndexError):
            return self._jobs.pop()
        program = self.program
        job = Job({}, "float32")
        job.give(len(program.code), {"code": program.code})
        job.give_flat(sections=program.sections)
        # The last pack takes the threshold of a program that reads none.
        job.set(threshold_address=program.addresses.get(self.threshold, program.sizes[1]))  # type: ignore[arg-type]
        for is_double, (memory, size) in enumerate(zip((job.single, job.double), program.sizes, strict=True)):
            packs = memory.allocate_packs(size + 1, np.float64 if is_double else np.float32)
            for buffer, address in program.addresses.items():
                if buffer.values is not None and buffer.is_double == is_double:
                    packs[address : address + buffer.size] = buffer.values.numpy()[:, None]
        return job

    def run(
        self,
        inputs: Sequence[Tensor],
        by_drop: int,
        rows: Int[Tensor, "R 2"],
        results: Sequence[Tensor],
        thresholds: Sequence[float],
    ) -> Tensor:
        """Fill these rows of the results, and return a mask of those that a guard has stopped."""
        used = [
            (number, buffer, _as_numbers(x, buffer))
            for number, (buffer, x) in enumerate(
                zip((*self.inputs, *self.outputs), (*inputs, *results), strict=True)
            )
            if buffer is not None
        ]
        addresses = self.program.addresses
        ports = np.array(
            [[n >= len(inputs), x.is_double, addresses[x], x.size, n < by_drop] for n, x, _ in used], np.int64
        )
        failed = np.zeros(len(rows))
        places = rows.contiguous().numpy()
        entry = load("scenes", "float32")
        waiting = iter(range(0, len(rows), WIDE))

        def work(_: int) -> None:
            job = self._take_job()
            anchors = (job.single.anchor_address, job.double.anchor_address)
            matrices = [
                (x.data_ptr() - anchors[buffer.is_double]) // x.element_size() for _, buffer, x in used
            ]
            job.give(len(ports), {"ports": ports})
            job.give(len(rows), {"rows": places})
            job.give_flat(
                matrices=np.array(matrices, np.int64), thresholds=np.array(thresholds, float), failed=failed
            )
            job.set(port_count=len(ports), steps=len(thresholds), has_jumps=any(thresholds))
            for first in waiting:
                entry(job.address, first, min(first + WIDE, len(rows)))
            if self.program.megabytes <= KEPT_MEGABYTES:
                self._jobs.append(job)

        workers = min(worker_count(rows.device), -(-len(rows) // WIDE)) if thresholds else 1
        map_chunks(work, range(workers), workers)
        for number, _, numbers in used:
            if (
                number >= len(inputs)
                and numbers.data_ptr() != (x := results[number - len(inputs)]).data_ptr()
            ):
                x.copy_(torch.view_as_complex(numbers) if x.is_complex() else numbers)
        return torch.from_numpy(failed > 0)


def run_traced(
    key: Hashable,
    function: Callable[..., Result],
    by_drop: object,
    drop: Int[Tensor, " R"],
    arguments: tuple[object, ...],
    thresholds: Sequence[float] = (),
) -> Result:
    """Return `function(tracer, by_drop[drop], *arguments)`, computed row by row on the kernel.

    Args:
        key: Tells apart all functions and settings that compute differently on tensors of the same shapes.
        function: May be given any one row, and returns tensors or records that have one row too.
        by_drop, arguments: Tensors or records, with a first axis for the drops and for the rows.
        drop: Which of the drops each row has.
        thresholds: Of the steps of the function's loop: 0, or that of a jump.
    """
    shared, own = _leaves(by_drop), _leaves(arguments)
    key = (key, *((x.shape[1:], x.dtype) for x in (*shared, *own)))
    rows = torch.stack([torch.arange(len(drop)), drop], 1)
    results: list[Tensor] = []
    for branch in range(MOST_BRANCHES):
        with _TRACING:
            traces = _TRACES.setdefault(key, [])
            _TRACES.move_to_end(key)
            if len(_TRACES) > KEPT_FUNCTIONS:
                _TRACES.popitem(last=False)
            if branch == len(traces):
                row, first = rows[0].tolist()
                traces.append(Trace.of(function, (_row(by_drop, first), *_row(arguments, row))))
        trace = traces[branch]
        results = results or [x.new_zeros(len(drop), *x.shape[1:]) for x in _leaves(trace.sample)]
        rows = rows[trace.run([*shared, *own], len(shared), rows, results, thresholds)]
        if not len(rows):
            found: Result = _with_leaves(trace.sample, results)
            return found
    raise UntraceableError("drops that take many different branches")
