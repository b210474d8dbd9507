"""Labels: a solver's answers, cached on disk under a hash of all that determines them."""

import pickle
from collections.abc import Callable
from pathlib import Path

import torch

from fimtorch.files import atomic
from fimtorch.model.problem import Problem
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import digest
from fimtorch.solvers.base import Solver

FORMAT_VERSION = 1
REVISION = 1  # raise it when a correction changes what a solver answers
PIECE = 2048  # drops per file, so that an interrupted run keeps most of its work


def labels(
    problem: Problem,
    scheme: str,
    solver: Solver,
    cache: Path,
    advance: Callable[[int], object] = lambda _: None,
) -> Solution:
    """Solve `problem`, or read the answers if this was done before. `advance` is told of progress."""
    parts = []
    for first in range(0, len(problem), PIECE):
        piece = problem[first : first + PIECE]
        key = digest([], FORMAT_VERSION, REVISION, piece.digest(), scheme, solver.settings())
        path = cache / f"{key[:32]}.pt"
        solution = _read(path)
        if solution is None:
            solution = solver(piece, scheme).to("cpu")
            arrays = vars(solution)
            with atomic(path) as file:
                torch.save(
                    {"format_version": FORMAT_VERSION, "solution": arrays, "sum": solution.digest()}, file
                )
        parts.append(solution)
        advance(len(piece))
    return Solution.join(parts)


def _read(path: Path) -> Solution | None:
    """A missing or damaged file is only a cache miss."""
    try:
        content = torch.load(path, weights_only=True)
        solution = Solution(**content["solution"])
        return solution if content["sum"] == solution.digest() else None
    except (OSError, RuntimeError, EOFError, LookupError, TypeError, ValueError, pickle.UnpicklingError):
        return None
