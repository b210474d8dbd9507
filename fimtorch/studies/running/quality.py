"""Checks of an answer's quality: its ratio to `joint` on a sample of the drops, and the warnings."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fimtorch.errors import InputWarning
from fimtorch.model.solution import Stop
from fimtorch.solvers.joint import Joint
from fimtorch.studies.config.composition import TARGET
from fimtorch.studies.running.results import Result
from fimtorch.studies.running.run import Run
from fimtorch.studies.statistics import Estimate

SAMPLE_FRACTION = 0.01  # of a run's drops, which `joint` solves too
SAMPLE_RANGE = (32, 256)  # the fewest and the most of those drops
POOR = 0.8
DOUBTFUL = 0.85  # below this, it is enough that the interval reaches `POOR`
MOST_AT_LIMIT = 0.1
_UNMET = {
    Stop.INFEASIBLE: ", and proven out of reach",
    Stop.NOT_FOUND: " by any design that was found, though one may exist",
    Stop.MISSED_ON_TRUTH: " on the true channel, but only on the estimate",
}


def reference_for(run: Run) -> tuple[Run, int] | None:
    """Return the same run under `joint`, and how many of its drops to solve.

    None if there is nothing to check.
    """
    if type(run.solver) is Joint or run.settings["single_element"]:
        return None
    changes = {"solver": {TARGET: Joint}, "engine": "torch" if run.settings["engine"] == "torch" else "auto"}
    count = min(len(run), int(np.clip(SAMPLE_FRACTION * len(run), *SAMPLE_RANGE)))
    return Run(run.settings | changes, run.scheme, history=False, designs=False), count


def ratio_to_joint(run: Run, result: Result, reference: Result) -> Estimate | None:
    """Return the mean objective over `joint`'s, on the drops where that meets the targets.

    Below 1 is worse.
    """
    counts = reference.feasible & (result.feasible[: len(reference)] | (not run.sample.constraints))
    ours, theirs = (x.arrays["value"][: len(reference)][counts] for x in (result, reference))
    return run.scale.ratio(ours, theirs) if len(theirs) else None


@dataclass(frozen=True)
class Finding:
    """A run's result, with its ratio to `joint` if it was checked."""

    name: str
    run: Run
    result: Result
    ratio: Estimate | None

    @property
    def net_rate(self) -> Estimate | None:
        return self.result.net_rate(self.run.sounded.data_share) if self.run.sounded else None

    @property
    def is_poor(self) -> bool:
        ratio = self.ratio
        return ratio is not None and (
            ratio.mean < POOR or (ratio.mean < DOUBTFUL and (ratio.low or 1) < POOR)
        )

    @property
    def is_built_in(self) -> bool:
        parts = self.run.solver, getattr(self.run.solver, "network", self.run.solver)
        return all(type(x).__module__.startswith("fimtorch.") for x in parts)

    @property
    def at_limit(self) -> float:
        """The fraction of the drops that ended at the iteration limit. A tolerance of 0 asks for that."""
        may_stop = self.run.solver.has_stop_rule and getattr(self.run.solver, "tolerance", None) != 0
        return 1 - float(self.result.arrays["converged"].mean()) if may_stop else 0.0


def warn_of_poor_answers(findings: list[Finding]) -> None:
    """Warn of poor ratios to `joint`, iteration limits and unmet targets, once per kind of trouble."""
    poor = sorted((x for x in findings if x.is_poor), key=lambda x: x.ratio or ())
    for built_in, advice in (
        (True, ", so curves flatten and gains over it are inflated; use solver=joint"),
        (False, ""),
    ):
        cases = (
            f"{x.name} reaches {x.ratio.mean:.2f}" for x in poor if x.ratio and x.is_built_in == built_in
        )
        _warn(cases, f"of what joint does on a sample of the same drops{advice}")
    limited = [x for x in findings if x.at_limit > MOST_AT_LIMIT]
    other = any(x.is_built_in and type(x.run.solver) is not Joint for x in limited)
    _warn(
        (f"{x.name} has {x.at_limit:.0%}" for x in limited),
        f"of its drops at the iteration limit; raise solver.max_iterations{', or use solver=joint' * other}",
    )
    silent = [x for x in findings if np.isneginf(x.result.arrays["value"]).any()]
    cases = (f"{x.name} has {np.isneginf(x.result.arrays['value']).sum()}" for x in silent)
    _warn(
        cases,
        "drops with no value, as where a target hears nothing; they are left out of its mean and of gains",
    )
    for stop, why in _UNMET.items():
        unmet = [
            x
            for x in findings
            if x.result.stops[stop] and (x.run.sample.has_constraints or not any(x is y for y in silent))
        ]
        what = "constraints" if any(x.run.sample.constraints for x in unmet) else "targets"
        cases = (f"{x.name} has {x.result.stops[stop]}" for x in unmet)
        _warn(cases, f"drops whose {what} are not met{why}; they are left out of its mean and of gains")


def _warn(cases: Iterable[str], rest: str) -> None:
    if listed := list(cases):
        more = f" (so do {len(listed) - 3} more)" * (len(listed) > 3)
        warnings.warn(f"{', '.join(listed[:3])} {rest}{more}", InputWarning, stacklevel=3)
