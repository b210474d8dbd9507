"""`Climber` on the kernels."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.formula import Program
from fimtorch.algorithms.free.lagrangian import Criteria, Lagrangian
from fimtorch.algorithms.free.records import AnyClimber, Bounds, Feedback, Jumps, ReceivedDesign, Scorer
from fimtorch.kernels.case import as_given, case_arrays, describe, link_sizes
from fimtorch.kernels.catalogue import load
from fimtorch.kernels.engine import struct_sizes
from fimtorch.kernels.free import lagrangian
from fimtorch.kernels.free.climb import BEGIN, KEPT, LAST_STEP, RECEIVE, STEP, STORE
from fimtorch.kernels.free.job import Job
from fimtorch.kernels.language.jit import Entry
from fimtorch.kernels.language.structs import WIDE, Struct
from fimtorch.model.data import needs_amplitudes
from fimtorch.model.problem import Problem


def warm_up(real: torch.dtype) -> Entry:
    load("formulas", "float64")
    return load("free", _name(real))


def _name(real: torch.dtype) -> str:
    return str(real).removeprefix("torch.")


def _give(struct: Struct, rows: int, tensors: dict[str, Tensor]) -> None:
    struct.give(rows, as_given(type(struct), {name: x for name, x in tensors.items() if x.numel()}))


class Climber(AnyClimber):
    """The kernels' twin of the torch engine's `Climber`. It serves one thread.

    `grid` has the displacements that a jump compares.
    """

    keeps_pool = False

    def __init__(self, problem: Problem, real: torch.dtype, grid: Float[Tensor, " points"]) -> None:
        self.criteria: Criteria | None = None
        self.program: Program | None = None  # of that criteria
        self.combines = needs_amplitudes(problem)
        sizes = struct_sizes(link_sizes(problem.channel), 1 + len(grid), history=1)
        beams = 2 * sizes["U"] * sizes["M"] + sizes["L"]
        sizes |= {"DB": 2 * sizes["NB"] + math.ceil(beams / WIDE), "PB": math.ceil(sizes["U"] / WIDE)}
        self.operate, self.job = warm_up(real), Job(sizes, _name(real))
        self.job.case.give(len(problem), case_arrays(problem.per_antenna().replace(power=1.0)))
        describe(self.job.case, problem)
        self.job.drops.allocate(len(problem))
        self._run(len(problem), operation=STORE, d_max=grid[-1].item(), combines=self.combines)

    def _run(self, groups: int, **settings: float) -> None:
        self.job.set(**settings)
        self.operate(self.job.address, 0, groups)

    def _fresh_trial(self, like: ReceivedDesign) -> ReceivedDesign:
        trial = ReceivedDesign(*(torch.empty(x.shape, dtype=x.dtype) for x in vars(like).values()))
        _give(self.job.trial, like.d.shape[:2].numel(), vars(trial))
        return trial

    def receive(
        self, drop: Tensor, W: Tensor, theta: Tensor, d: Tensor, shares_theta: bool = False
    ) -> ReceivedDesign:
        job, rows, (cells, users) = self.job, drop.numel(), W.shape[2:4]
        heard = d.new_empty(*drop.shape, cells, cells * users, users)
        received = W.new_empty(*heard.shape[:4], users * self.combines)
        _give(job, rows, {"drop": drop})
        _give(job.origin, rows, {"W": W, "theta": theta, "d": d})
        _give(job.trial, rows, {"by_station": heard, "amplitudes": received})
        self._run(rows, operation=RECEIVE)
        return ReceivedDesign(W, theta, d, heard, received, amplified=d[..., :0])

    def climb(
        self, start: ReceivedDesign, bounds: Bounds, scorer: Scorer, steps: int, jumps: Jumps
    ) -> tuple[ReceivedDesign, ReceivedDesign]:
        """Climb as the torch engine's `Climber.climb` does.

        A program that differs from torch at the start or at the end is not used again.
        """
        quick, trial = self._fastest_scorer(scorer, start)
        held = not isinstance(quick, lagrangian.CompiledLagrangian) or quick.agrees_with_torch()
        ends = self._climb(start, bounds, quick, trial, steps, jumps)
        if not isinstance(quick, lagrangian.CompiledLagrangian) or (held and quick.agrees_with_torch()):
            return ends
        self.program = None
        return self.climb(start, bounds, scorer, steps, jumps)

    def _climb(
        self,
        start: ReceivedDesign,
        bounds: Bounds,
        scorer: Scorer,
        trial: ReceivedDesign,
        steps: int,
        jumps: Jumps,
    ) -> tuple[ReceivedDesign, ReceivedDesign]:
        job, (groups, size), count = self.job, bounds.drop.shape, 0
        job.members.allocate(groups * size)
        job.groups.allocate(groups)
        _give(
            job,
            groups * size,
            {name: x for name, x in vars(bounds).items() if name in Job.fields},
        )
        _give(job.origin, groups * size, vars(start))
        job.set(size=size, shares_W="W" in bounds.shared, shares_theta="theta" in bounds.shared)
        for step in range(steps + 1):
            self._give_feedback(scorer(trial if step else start), start)
            count += step > 0 and step - 1 not in jumps
            operation = BEGIN if step == 0 else LAST_STEP if step == steps else STEP
            job.set(threshold=jumps.get(step, 0.0))
            self._run(
                groups, operation=operation, count=count, jumped=step - 1 in jumps, will_jump=step in jumps
            )
        kept = self._fresh_trial(start)
        self._run(groups, operation=KEPT)
        return trial, kept

    def _fastest_scorer(self, scorer: Scorer, start: ReceivedDesign) -> tuple[Scorer, ReceivedDesign]:
        """Return the fastest form of the scorer, and the record into which its trials must be written."""
        if isinstance(scorer, Lagrangian) and scorer.criteria is not self.criteria:
            self.criteria, self.program = scorer.criteria, lagrangian.program_of(scorer, start)
        if self.program is None or not isinstance(scorer, Lagrangian):
            return scorer, self._fresh_trial(start)
        compiled = lagrangian.CompiledLagrangian(load("formulas", "float64"), self.program, scorer, start)
        _give(self.job.trial, len(start.d), vars(compiled.trial))
        return compiled, compiled.trial

    def _give_feedback(self, feedback: Feedback, like: ReceivedDesign) -> None:
        by = {name: x for name, x in zip(vars(like), feedback.gradients, strict=True) if x is not None}
        if "by_station" not in by:
            by["by_station"] = torch.zeros_like(like.by_station)
        _give(self.job.by, like.d.shape[:2].numel(), by)
        self.job.by.set(**{f"has_{name}": name in by for name in ("W", "theta", "d")})
        _give(self.job, len(feedback.score), {"score": feedback.score, "value": feedback.value})
