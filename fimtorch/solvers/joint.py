"""The `joint` solver and its settings. The algorithm is in `fimtorch.algorithms.joint`."""

from fimtorch.algorithms.average import STEPS
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.errors import check_choice, check_integer, check_number
from fimtorch.solvers.base import Solver

OUTAGE = 0.1


class Joint(JointMethod, Solver):
    """Optimises phases, shape, powers and the choice of users, with beamformers that follow the channel.

    Examples:
        >>> fimtorch.Joint(starts=4)(problem, "fim").d.shape
        torch.Size([8, 30])

    Args:
        tolerance: An ascent stops once its rounds gain less than this fraction of the score, or
            √(32 / N) of it on a surface of more than 32 elements, and their gains are falling.
        max_iterations: An iteration is one step, with one evaluation of the score and its gradient.
        discrete_search: On discrete hardware, search the discrete sets instead of only rounding.
        robust_steps: The stochastic steps that follow if a call has `robust`.
        outage: With `robust`: the probability that the error may break any constraint or target.
        gradient: `envelope` gives only the `value` a gradient. `implicit` makes the answer exact, and gives
            one to W, theta, d and all that follows from them. Its memory grows with N².
        starts, precision, chunk, engine: See `Solver`.
    """

    kernel = "joint"

    def __init__(
        self,
        *,
        starts: int = 1,
        tolerance: float = 5e-3,
        max_iterations: int = 500,
        discrete_search: bool = True,
        robust_steps: int = STEPS,
        outage: float = OUTAGE,
        precision: str = "single",
        chunk: int | None = None,
        engine: str = "auto",
        gradient: str = "envelope",
    ) -> None:
        super().__init__(starts=starts, precision=precision, chunk=chunk, engine=engine)
        check_number("solver.tolerance", tolerance, 0, 1)
        check_integer("solver.max_iterations", max_iterations, 0)
        check_choice("solver.discrete_search", discrete_search, (True, False))
        self.tolerance, self.max_iterations = tolerance, max_iterations
        check_integer("solver.robust_steps", robust_steps, 1, 10**6)
        self.discrete_search, self.robust_steps = discrete_search, robust_steps
        check_number("solver.outage", outage, 0.005, 0.5)
        check_choice("solver.gradient", gradient, ("envelope", "implicit"))
        self.outage, self.gradient = outage, gradient

    def settings(self) -> dict[str, object]:
        """Stored labels are found under these, so a later setting counts only if it was changed."""
        later = (("robust_steps", STEPS), ("outage", OUTAGE), ("gradient", "envelope"))
        return {name: x for name, x in super().settings().items() if (name, x) not in later}
