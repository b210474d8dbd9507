"""The report of a plain solve: summary.json, two pictures and TensorBoard's curves."""

import platform
from importlib import metadata
from pathlib import Path
from typing import Any

from fimtorch._version import __version__
from fimtorch.learning.pictures import draw_surface
from fimtorch.model.problem import Problem
from fimtorch.model.solution import Solution
from fimtorch.studies.figures import draw_study
from fimtorch.studies.results import Result
from fimtorch.studies.statistics import Estimate, mean_of, paired_gain
from fimtorch.studies.study import SCHEME_LABELS
from fimtorch.studies.style import column_figure
from fimtorch.studies.table import Row

FORMAT_VERSION = 1


def versions() -> dict[str, str]:
    """Of this package and of the libraries that its numbers rest on."""
    libraries = {
        name: metadata.version(name) for name in ("torch", "numpy", "scipy", "lightning", "hydra-core")
    }
    return {"fimtorch": __version__, "python": platform.python_version(), **libraries}


def _interval(estimate: Estimate | None) -> list[float | None] | None:
    return None if estimate is None or estimate.low is None else [estimate.low, estimate.high]


def summarise(results: dict[str, Result]) -> dict[str, dict[str, Any]]:
    """Per scheme: the mean WSR, its paired gain over `ris`, and the effort."""
    summary = {}
    for scheme, result in results.items():
        wsr = mean_of(result.wsr)
        gain = paired_gain(result.wsr, results["ris"].wsr) if "ris" in results and scheme != "ris" else None
        summary[scheme] = {
            "mean": wsr.mean,
            "ci95": _interval(wsr),
            "gain_over_ris_percent": gain and gain.mean,
            "gain_ci95": _interval(gain),
            "iterations": float(result.arrays["iterations"].mean()),
            "converged": float(result.arrays["converged"].mean()),
            "seconds": result.seconds,
            "drops": wsr.count,
        }
    return summary


def report_convergence(results: dict[str, Result], out: Path) -> None:
    """Write convergence.png, and the same curves under tensorboard/."""
    from torch.utils.tensorboard.writer import SummaryWriter  # slow to import

    rows = []
    for scheme, result in results.items():
        curve = result.convergence()
        rows += [
            Row("convergence", "", SCHEME_LABELS[scheme], scheme, "", "", i, None, *x)
            for i, x in enumerate(curve)
        ]
        with SummaryWriter(out / "tensorboard" / scheme, purge_step=0) as writer:
            for iteration, estimate in enumerate(curve):
                writer.add_scalar("convergence/mean_wsr", estimate.mean, iteration)
    draw_study(rows, out / "convergence.png")


def picture_surface(problem: Problem, scheme: str, solution: Solution, path: Path) -> None:
    """The first drop's displacements and phases."""
    with column_figure(3.0, path) as figure:
        first, second = figure.subplots(2)
        draw_surface(
            (first, second), solution.theta[0], solution.d[0], problem.channel.grid, problem.channel.d_max
        )
        first.set_title(f"{SCHEME_LABELS[scheme]}, first drop: {solution.wsr[0]:.2f} bit/s/Hz")
