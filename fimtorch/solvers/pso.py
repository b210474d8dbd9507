"""The `pso` solver and its settings. The algorithm is in `fimtorch.algorithms.swarm`."""

from collections.abc import Iterator
from dataclasses import fields

from torch import Tensor

from fimtorch.algorithms.swarm.flight import Tuning
from fimtorch.algorithms.swarm.search import rounds, search
from fimtorch.errors import check_integer, check_number
from fimtorch.model.axes import drop_entries
from fimtorch.model.data import check_data
from fimtorch.model.problem import Problem
from fimtorch.solvers.base import Solver


class PSO(Solver):
    """Particle swarm optimisation, as a benchmark. It uses no gradient, and works in double precision.

    A particle holds the surface, any `Variable`s, and the priorities and powers of regularised zero forcing.

    Examples:
        >>> fimtorch.PSO(particles=10, iterations=5)(problem, "fim").iterations.tolist()
        [5, 5, 5, 5, 5, 5, 5, 5]

    Args:
        particles: Of each drop's swarm. The first begins at the paper's start, and the others at random.
        iterations: Each evaluates every particle once. Groups take them again for what members do not share.
        inertia: The share of its velocity that a particle keeps, w.
        cognitive: The pull towards a particle's own best position, c₁.
        social: The pull towards the swarm's best position, c₂.
        max_speed: The longest step along a coordinate, as a share of the span in which the particles begin.
        chunk: See `Solver`.
    """

    takes_variables = True
    takes_unpredicted = True

    def __init__(
        self,
        *,
        particles: int = 30,
        iterations: int = 200,
        inertia: float = 0.55,
        cognitive: float = 2.0,
        social: float = 2.0,
        max_speed: float = 0.1,
        chunk: int | None = None,
    ) -> None:
        super().__init__(precision="double", chunk=chunk)
        check_integer("solver.particles", particles, 2, 10**5)
        check_integer("solver.iterations", iterations, 1, 10**6)
        check_number("solver.inertia", inertia, 0, 1)
        check_number("solver.cognitive", cognitive, 0, 4)
        check_number("solver.social", social, 0, 4)
        check_number("solver.max_speed", max_speed, 1e-6, 1)
        self.particles = particles
        self.iterations = iterations
        self.inertia = inertia
        self.cognitive = cognitive
        self.social = social
        self.max_speed = max_speed

    def design(self, problem: Problem, scheme: str) -> Iterator[tuple[Tensor, ...]]:  # type: ignore[override]
        """Yield the swarm's best (W, theta, d) after each iteration, with the shares of any variables."""
        return search(problem, scheme, Tuning(*(getattr(self, x.name) for x in fields(Tuning))))

    def settings(self) -> dict[str, object]:
        """Return the settings that determine the answers. `precision` and `starts` are none of them."""
        return {name: x for name, x in super().settings().items() if name not in ("precision", "starts")}

    def entries(self, problem: Problem) -> int:
        """Return a drop's memory in complex numbers: an evaluation, the particles and each step's design."""
        sizes = problem.design_sizes
        design = (
            sizes["L"] * sizes["K"] * sizes["M"]
            + sizes["N"]
            + sizes.get("D", sizes["N"])
            + problem.variables.size
        )
        kept = 2 * self.particles + self.iterations * len(rounds(problem)) // 2
        return drop_entries(problem.channel.link_sizes) + kept * design

    def check(self, problem: Problem) -> None:
        """Refuse a problem that the swarm cannot take, and warn of data that nothing reads."""
        check_data(problem)
        super().check(problem)
