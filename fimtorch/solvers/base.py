"""What every solver shares: checks, chunks, warm starts, rounding and the final scoring."""

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor, nn

from fimtorch.errors import InputError, check_choice, check_integer, naming
from fimtorch.model.axes import drop_entries, match_axes, require
from fimtorch.model.problem import Problem
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import cast, floor
from fimtorch.solvers.schemes import find_scheme
from fimtorch.solvers.system import Design, Outcome, System, limit_power
from fimtorch.solvers.workers import map_chunks, split, worker_count

PRECISIONS = {"single": torch.float32, "double": torch.float64}
# Complex numbers per chunk, as counted by `drop_entries`. The CPU's value is measured; the
# GPU's is a guess that needs about 2 GB.
CHUNK_ENTRIES = {"cpu": 2_000_000, "cuda": 16_000_000}


class Solver(nn.Module):
    """Called as `solver(problem) -> Solution`. A subclass implements `optimise`.

    Args:
        starts: The first is the paper's or the warm start, the others are random; the best wins.
        precision: `single` or `double`, for the arrays that grow with the surface.
        chunk: Drops solved at once. Default: as many as fit a fixed memory budget.
    """

    def __init__(self, *, starts: int = 1, precision: str = "single", chunk: int | None = None) -> None:
        super().__init__()
        check_integer("solver.starts", starts, 1, 4096)
        check_choice("precision", precision, PRECISIONS)
        if chunk is not None:
            check_integer("solver.chunk", chunk, 1)
        self.starts, self.precision, self.chunk = starts, precision, chunk

    def optimise(self, system: System, history: bool) -> Outcome:
        """Solve one chunk over continuous phases and displacements."""
        raise NotImplementedError

    def quantise(self, system: System, design: Design) -> Design:
        """The baseline for discrete hardware: round the surface, then refit the beamformers."""
        design = system.rounded(design)
        held = replace(system.starting_at(design).with_fixed_shape(), free_phases=False)
        return system.better(self.optimise(held, history=False).design, design)

    def settings(self) -> dict[str, object]:
        """Everything that determines this solver's answers."""
        public = {
            name: x for name, x in vars(self).items() if not name.startswith("_") and name != "training"
        }
        return {"solver": type(self).__name__, **public}

    def chunk_size(self, problem: Problem) -> int:
        """The most drops that one worker solves at once."""
        budget = CHUNK_ENTRIES.get(problem.device.type, CHUNK_ENTRIES["cpu"])
        return self.chunk or max(1, budget // self.entries(problem))

    def entries(self, problem: Problem) -> int:
        """The working memory of one drop, in the unit of `CHUNK_ENTRIES`."""
        return self.starts * drop_entries(problem.sizes)

    def forward(
        self,
        problem: Problem,
        scheme: str | None = None,
        *,
        start: Solution | None = None,
        shape: Float[Tensor, "B N"] | None = None,
        truth: Problem | None = None,
        history: bool = False,
    ) -> Solution:
        """Choose (W, theta, d) for each drop.

        `Solution.wsr` is differentiable in the problem's arrays by the envelope theorem: at an
        optimum, the variables' own movement changes the WSR only to second order. No iteration
        is recorded, and W, theta, d and `rates` carry no gradient.

        Args:
            problem: What the solver sees.
            scheme: `fim`, `ris`, `random_shape`, `random_phase` or `none`. Default: `fim` for
                paths, `ris` for matrices.
            start: An earlier solution to continue from. No drop ends below it.
            shape: Displacements, in wavelengths, that stand in for the flat surface: `ris` keeps
                them and `fim` starts from them.
            truth: The problem on which the answer is scored, if `problem` is an estimate.
            history: Whether to record the WSR after each iteration.
        """
        free = find_scheme(scheme, problem)
        problem.check()
        if truth is not None:
            if truth.sizes != problem.sizes:
                raise InputError(f"truth: found {truth}, expected the sizes of {problem}")
            truth.check()
        if shape is not None:
            match_axes({"d": shape.shape}, problem.sizes)
            require(
                "shape", shape, shape.abs() <= problem.channel.d_max + 1e-6, "no more than d_max in magnitude"
            )
        if start is not None:
            check_start(start, problem)
            start = start.to(problem.device).cast(torch.float64)
        if any(weight.device != problem.device for weight in self.parameters()):
            self.to(problem.device)
        track_gradients = torch.is_grad_enabled()

        def solve(drops: slice) -> Solution:
            with torch.set_grad_enabled(track_gradients):  # the setting is per thread
                seen = problem[drops].double()
                actual = seen if truth is None else truth[drops].double()
                with torch.inference_mode():
                    system = System.build(
                        seen,
                        free,
                        PRECISIONS[self.precision],
                        start=None if start is None else start[drops],
                        truth=actual if history and truth is not None else None,
                        shape=None if shape is None else shape[drops],
                    )
                    outcome = self._solve(system, history)
                return _score(outcome.map(torch.clone), actual)  # clones may enter autograd

        return Solution.join(
            map_chunks(solve, split(len(problem), self.chunk_size(problem)), worker_count(problem.device))
        )

    def _solve(self, system: System, history: bool) -> Outcome:
        outcome = self.optimise(system, history)
        design = outcome.design
        if system.discrete_phases or system.discrete_shape:
            design = self.quantise(system, design)
        if system.beams is not None:
            design = system.better(design, system.rounded_start())
        return replace(outcome, design=design)


def check_start(start: Solution, problem: Problem) -> None:
    """Refuse a warm start that belongs to another problem."""
    arrays = {"W": start.W, "theta": start.theta, "d": start.d}
    with naming("start"):
        match_axes({name: x.shape for name, x in arrays.items()}, problem.sizes)
        for name, x in arrays.items():
            require(name, x, x.isfinite(), "finite numbers")


def _score(outcome: Outcome, problem: Problem) -> Solution:
    """Return to physical units, make the design exactly feasible, and evaluate it in double."""
    design, d_max = outcome.design, problem.channel.d_max
    theta = torch.sgn(cast(design.phases, torch.float64))
    d = design.shape.double().clamp(-d_max, d_max)
    # W scales with the budget, so the gradient in `power` is the constraint's multiplier.
    amplitude = floor(problem.power).sqrt() * (problem.power > 0)
    W = limit_power(design.beams.contiguous()) * amplitude[..., None, None]
    rates = problem.rates(W, theta, d)
    return Solution(
        W.detach(), theta, d, problem.weigh(rates), rates.detach(),
        outcome.iterations, outcome.converged, outcome.history,
    )  # fmt: skip
