"""Labels: a solver's answers, cached on disk under a hash of all that determines them."""

import pickle
import warnings
from collections.abc import Callable
from pathlib import Path

import torch

from fimtorch.errors import InputWarning
from fimtorch.files import atomic
from fimtorch.model.problem import Problem
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import digest
from fimtorch.revision import carried_over, revision
from fimtorch.solvers.base import Solver

FORMAT_VERSION = 1
_KEY_PREFIX = (1, 1)  # stored files are found under it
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
    size = PIECE + -PIECE % problem.groups.size  # rounded up to whole groups
    for first in range(0, len(problem), size):
        piece = problem[first : first + size]
        key = digest([], *_KEY_PREFIX, piece.digest(), scheme, solver.settings())
        path = cache / f"{key[:32]}.pt"
        code = revision(
            solver, getattr(solver, "network", None), type(piece.channel), piece.objective, *piece.constraints
        )
        solution = _read(path, code, carried_over(solver, code))
        if solution is None:
            solution = solver(piece, scheme).to("cpu").described(1, None)
            arrays = vars(solution)
            with atomic(path) as file:
                torch.save(
                    {
                        "format_version": FORMAT_VERSION,
                        "solution": arrays,
                        "sum": solution.digest(),
                        "revision": code,
                    },
                    file,
                )
        parts.append(solution)
        advance(len(piece))
    return Solution.join(parts)


def _read(path: Path, code: str, earlier: tuple[str, ...]) -> Solution | None:
    """Read cached labels. Return None for a missing or damaged file, or one that other code computed."""
    try:
        content = torch.load(path, weights_only=True)
        solution = Solution(**content["solution"])
        if content["sum"] != solution.digest() or content.get("revision", code) not in (code, *earlier):
            return None
    except (OSError, RuntimeError, EOFError, LookupError, TypeError, ValueError, pickle.UnpicklingError):
        return None
    if content.get("revision") != code:
        message = (
            f"data.cache: {path.parent} holds labels from an earlier revision of the solver;"
            " delete it to label anew"
        )
        warnings.warn(message, InputWarning, stacklevel=1)
    return solution
