"""A trained network beside the classical solvers, on the test drops."""

import time
from collections.abc import Sequence
from typing import TypedDict

import torch

from fimtorch.learning.examples import Group
from fimtorch.learning.learned import Learned
from fimtorch.learning.network import Network
from fimtorch.model.ensemble import Samples
from fimtorch.model.features import features_of
from fimtorch.model.solution import Solution
from fimtorch.scenarios.estimation import CsiError
from fimtorch.solvers.base import Solver
from fimtorch.solvers.bcd import BCD
from fimtorch.solvers.joint import Joint

FORMAT_VERSION = 1


class Scores(TypedDict):
    """One solver's row of report.json. A key that begins with p5 is a 5th percentile over the drops."""

    mean_wsr: float
    p5_wsr: float
    mean_value: float | None  # None if no drop has a finite value
    p5_value: float | None
    ratio: float
    p5_ratio: float
    ms_per_drop: float
    feasible: float  # the share of the drops


def compare(
    network: Network, untrained: Network, groups: Sequence[Group], device: torch.device
) -> dict[str, Scores]:
    """Return a row per solver: its WSR and objective on the true channel, ratio to converged `bcd`, and time.

    Every solver sees the same CSI, or the same pilots, as the network. The ratio is that of the means,
    averaged over the groups; the percentiles are over drops. Under another objective or channel `joint`
    stands for `bcd`. Both are also cut to the network's depth, if it has one.
    """
    solvers: dict[str, Solver] = {
        "bcd": BCD(),
        "network": Learned(network),
        "untrained": Learned(untrained),
    }
    if not groups[0].sounding and (depth := max(depth_of(network, group) for group in groups)):
        solvers["bcd_same_depth"] = BCD(max_iterations=depth)
        solvers["joint_same_depth"] = Joint(max_iterations=depth)
    if any(BCD.lacks & features_of(group.actual) for group in groups):
        solvers = {"joint": Joint()} | {name: x for name, x in solvers.items() if not name.startswith("bcd")}
    solvers["joint"] = Joint()
    if network.is_robust or (groups[0].sounding and not groups[0].actual.has_constraints):
        solvers["joint_robust"] = Joint()
    rows: dict[str, Scores] = {}
    reference = list[torch.Tensor]()
    for name, solver in solvers.items():
        robust = name == "joint_robust" or (isinstance(solver, Learned) and network.is_robust)
        timed = [_solve(solver, group, robust, device) for group in groups]
        found = [x for x, _ in timed]
        seconds = sum(x for _, x in timed)
        worth = [x.value if groups[0].actual.objective.budgeted else 1 / x.value for x in found]
        reference = reference or worth
        means = [_ratio(x.mean(), y.mean()) for x, y in zip(worth, reference, strict=True)]
        wsr, value = torch.cat([x.wsr for x in found]), torch.cat([x.value for x in found])
        value = value[value.isfinite()]  # a drop that misses its targets has no power
        rows[name] = {
            "mean_wsr": wsr.mean().item(),
            "p5_wsr": wsr.quantile(0.05).item(),
            "mean_value": value.mean().item() if len(value) else None,
            "p5_value": value.quantile(0.05).item() if len(value) else None,
            "ratio": torch.stack(means).mean().item(),
            "p5_ratio": _ratio(torch.cat(worth), torch.cat(reference)).quantile(0.05).item(),
            "ms_per_drop": 1e3 * seconds / len(wsr),
            "feasible": torch.cat([x.feasible for x in found]).double().mean().item(),
        }
    return rows


@torch.no_grad()
def depth_of(network: Network, group: Group) -> int:
    """Return how many layers a network states, or else shows in a traced pass; 0 if it does neither."""
    first = group.system(network.by_design)[: group.seen.groups.size]
    traced = network.predict(first, trace=True).layer_wsr
    return network.depth or len(traced)


def _solve(solver: Solver, group: Group, robust: bool, device: torch.device) -> tuple[Solution, float]:
    """Solve a group, and return the solution and the seconds that it took, the estimator's included."""
    start = time.perf_counter()
    seen = group.seen.to(device)
    error: CsiError | Samples | None = group.error if robust else None
    if (
        group.sounding
        and group.estimator
        and not (isinstance(solver, Learned) and solver.network.takes_soundings)
    ):
        seen = group.estimator(group.sounding.to(device))
        if robust and isinstance(solver, Joint):
            error = group.estimator.posterior(group.sounding.to(device))
    before = time.perf_counter() - start
    plan = solver.plan(seen, group.scheme, truth=group.truth and group.truth.to(device), robust=error)
    plan.warm_up()
    start = time.perf_counter()
    return plan.run().to("cpu"), before + time.perf_counter() - start


def _ratio(value: torch.Tensor, reference: torch.Tensor) -> torch.Tensor:
    return torch.where(reference > 0, value / reference, 1)
