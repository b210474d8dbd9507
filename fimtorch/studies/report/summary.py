"""The report of a plain solve: summary.json, two pictures and TensorBoard's curves."""

import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from fimtorch._version import __version__
from fimtorch.learning.pictures import draw_surface
from fimtorch.model.problem import Problem
from fimtorch.model.solution import Solution
from fimtorch.studies.report.figures import draw_study
from fimtorch.studies.report.scenes import plot_scene, shown_shapes
from fimtorch.studies.report.table import Row
from fimtorch.studies.running.quality import Finding
from fimtorch.studies.running.results import Result
from fimtorch.studies.statistics import Estimate, Scale
from fimtorch.studies.study import SCHEME_LABELS
from fimtorch.studies.style import column_figure

FORMAT_VERSION = 1


def versions() -> dict[str, str]:
    """Of this package and of the libraries that its numbers rest on."""
    found = {"fimtorch": __version__, "python": platform.python_version()}
    for name in ("torch", "numpy", "numba", "scipy", "lightning", "hydra-core"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _interval(estimate: Estimate | None) -> list[float | None] | None:
    return None if estimate is None or estimate.low is None else [estimate.low, estimate.high]


def summarise(findings: dict[str, Finding], scale: Scale, flat: str) -> dict[str, dict[str, Any]]:
    """Per scheme: the mean objective, its paired gain over `flat`, the ratio to `joint`, and the effort."""
    summary = {}
    for scheme, finding in findings.items():
        result, paired = finding.result, flat in findings and scheme != flat
        mean, gain = (
            result.mean(scale),
            result.gain_over(findings[flat].result, scale) if paired else None,
        )
        outage = result.outage() if finding.run.has_outage else None
        summary[scheme] = {
            "mean": mean and mean.mean,
            "ci95": _interval(mean),
            f"gain_over_{flat}_{scale.gain_key}": gain and gain.mean,
            "gain_ci95": _interval(gain),
            "ratio_to_joint": finding.ratio and finding.ratio.mean,
            "ratio_ci95": _interval(finding.ratio),
            "iterations": float(result.arrays["iterations"].mean()),
            "converged": float(result.arrays["converged"].mean()),
            "seconds": result.seconds,
            "drops": len(result),
            "infeasible": int((~result.feasible).sum()),
            "outage_percent": outage and outage.mean,
            "stops": {stop.name.lower(): count for stop, count in result.stops.items()},
            "engine": result.engine,
            "stages": result.stages,
        }
        if finding.run.sounded:
            summary[scheme] |= {f"{name}_db": x.mean for name, x in result.errors_db().items()}
            summary[scheme] |= {
                "net_rate": (net := finding.net_rate) and net.mean,
                "estimated": scale.estimated,
            }
    return summary


def report_convergence(results: dict[str, Result], scale: Scale, out: Path) -> None:
    """Write convergence.png and .pdf, and the same curves under tensorboard/."""
    from torch.utils.tensorboard.writer import SummaryWriter  # slow to import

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
    """The first drop's displacements and phases."""
    value = solution.value[: solution.group_size].mean()
    layout = problem.channel.scene_layout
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
