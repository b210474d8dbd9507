"""The pictures of a plain solve: how it converged, and the first drop's surface."""

from pathlib import Path

from torch.utils.tensorboard.writer import SummaryWriter

from fimtorch.learning.pictures import draw_surface
from fimtorch.model.problem import Problem
from fimtorch.model.solution import Solution
from fimtorch.studies.report.figures import draw_study
from fimtorch.studies.report.scenes import plot_scene, shown_shapes
from fimtorch.studies.report.table import Row
from fimtorch.studies.running.results import Result
from fimtorch.studies.statistics import Scale
from fimtorch.studies.study import SCHEME_LABELS
from fimtorch.studies.style import column_figure


def report_convergence(results: dict[str, Result], scale: Scale, out: Path) -> None:
    """Write convergence.png and .pdf, and the same curves under tensorboard/."""
    rows = []
    for scheme, result in results.items():
        curve = result.convergence()
        rows += [
            Row("convergence", "", SCHEME_LABELS[scheme], scheme, "", "", i, None, *x, scale.axis)
            for i, x in enumerate(curve)
        ]
        with SummaryWriter(out / "tensorboard" / scheme, purge_step=0) as writer:
            for iteration, estimate in enumerate(curve):
                writer.add_scalar(
                    f"convergence/mean_{scale.metric}",
                    estimate.mean,
                    iteration,
                )
    if rows:
        draw_study(rows, out / "convergence.png", out / "convergence.pdf")


def picture_surface(problem: Problem, scheme: str, solution: Solution, out: Path) -> None:
    """Draw the first drop's displacements and phases, or its scene, to surface.png and .pdf."""
    value = solution.value[: solution.group_size].mean()
    layout = solution.layout
    height = 2.0 + 1.7 * -(-len(shown_shapes(layout)) // 2) if layout else 3.2
    text = "".join(layout.apertures) if layout else ""
    with column_figure(height, out / "surface.png", out / "surface.pdf", text=text) as figure:
        if layout:
            plot_scene(figure, problem, solution)
        else:
            first, second = figure.subplots(2)
            draw_surface(
                (first, second), solution.theta[0], solution.d[0], problem.channel.grid, problem.channel.d_max
            )
        figure.suptitle(
            f"{SCHEME_LABELS[scheme]}, first drop: {value:.4g} {problem.objective.unit}",
            fontsize=9,
        )
