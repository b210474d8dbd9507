"""The paper's solver and its settings. The algorithm is in `fimtorch.algorithms.bcd`."""

from fimtorch.algorithms.bcd.method import BCDMethod
from fimtorch.errors import check_integer, check_number
from fimtorch.solvers.base import Solver


class BCD(BCDMethod, Solver):
    """WMMSE with block coordinate descent, as published: the baseline.

    Examples:
        >>> fimtorch.BCD(max_iterations=20)(problem, "ris").wsr.shape
        torch.Size([8])

    Args:
        tolerance: A drop stops when an iteration raises its WSR by less than this fraction, and by
            no more than the iteration before, which did likewise.
        max_iterations: Of the outer loop.
        block_tolerance: ε₁ and ε₂ of Algorithms 1 and 2.
        max_block_steps: Of those two algorithms.
        starts, precision, chunk, engine: See `Solver`.
    """

    kernel = "bcd"

    def __init__(
        self,
        *,
        starts: int = 1,
        tolerance: float = 1e-4,
        max_iterations: int = 500,
        block_tolerance: float = 1e-4,
        max_block_steps: int = 500,
        precision: str = "single",
        chunk: int | None = None,
        engine: str = "auto",
    ) -> None:
        super().__init__(starts=starts, precision=precision, chunk=chunk, engine=engine)
        check_number("solver.tolerance", tolerance, 0, 1)
        check_number("solver.block_tolerance", block_tolerance, 0, 1)
        check_integer("solver.max_iterations", max_iterations, 0)
        check_integer("solver.max_block_steps", max_block_steps, 1)
        self.tolerance, self.max_iterations = tolerance, max_iterations
        self.block_tolerance, self.max_block_steps = block_tolerance, max_block_steps
