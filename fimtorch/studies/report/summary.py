"""The numbers of a plain solve, as summary.json holds them."""

import platform
from contextlib import suppress
from importlib import metadata
from typing import Any

from fimtorch._version import __version__
from fimtorch.studies.running.quality import Finding
from fimtorch.studies.statistics import Estimate, Scale

FORMAT_VERSION = 1
SchemeRow = dict[str, Any]  # one scheme's entry in summary.json; the key of its gain names the baseline


def versions() -> dict[str, str]:
    """Return the versions of this package and of the libraries that its numbers rest on."""
    found = {"fimtorch": __version__, "python": platform.python_version()}
    for name in ("torch", "numpy", "numba", "scipy", "lightning", "hydra-core"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _interval(estimate: Estimate | None) -> list[float | None] | None:
    return None if estimate is None or estimate.low is None else [estimate.low, estimate.high]


def summarise(findings: dict[str, Finding], scale: Scale, flat: str) -> dict[str, SchemeRow]:
    """Return each scheme's mean objective, paired gain over `flat`, ratio to `joint`, and effort."""
    summary = {}
    for scheme, finding in findings.items():
        result = finding.result
        paired = flat in findings and scheme != flat
        mean = result.mean(scale)
        gain = result.gain_over(findings[flat].result, scale) if paired else None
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
