"""A trained network beside the classical solvers, on the test drops."""

import time
from collections.abc import Sequence

import torch

from fimtorch.learning.examples import Group
from fimtorch.learning.learned import Learned
from fimtorch.learning.network import Network
from fimtorch.solvers.base import Solver, is_the_papers_model
from fimtorch.solvers.bcd import BCD
from fimtorch.solvers.joint import Joint

FORMAT_VERSION = 1


def compare(
    network: Network, untrained: Network, groups: Sequence[Group], device: torch.device
) -> dict[str, dict[str, float]]:
    """Per solver: the WSR on the true channel, its ratio to converged `bcd`, and the time.

    Every solver sees the same CSI as the network. The ratio is that of the means, averaged over
    the groups; the percentiles are over drops. Under another objective or channel its value stands
    for the WSR, and `joint` for `bcd`.
    """
    solvers: dict[str, Solver] = {
        "bcd": BCD(),
        "network": Learned(network),
        "untrained": Learned(untrained),
        "bcd_same_depth": BCD(max_iterations=network.depth),
        "joint_same_depth": Joint(max_iterations=network.depth),
    }
    if not all(is_the_papers_model(group.seen) for group in groups):
        solvers = {"joint": Joint()} | {name: x for name, x in solvers.items() if not name.startswith("bcd")}
    if network.is_robust:
        solvers["joint_robust"] = Joint()
    rows, results, first = {}, {}, next(iter(solvers))
    for name, solver in solvers.items():
        solver.warm_up(groups[0].seen.to(device))
        robust = name == "joint_robust" or (isinstance(solver, Learned) and network.is_robust)
        start = time.perf_counter()
        results[name] = [
            solver(
                g.seen.to(device),
                g.scheme,
                truth=g.truth and g.truth.to(device),
                robust=g.error if robust else None,
            ).value.cpu()
            for g in groups
        ]
        seconds = time.perf_counter() - start
        wsr, reference = torch.cat(results[name]), torch.cat(results[first])
        means = [_ratio(a.mean(), b.mean()) for a, b in zip(results[name], results[first], strict=True)]
        rows[name] = {
            "mean_wsr": wsr.mean().item(),
            "p5_wsr": wsr.quantile(0.05).item(),
            "ratio": torch.stack(means).mean().item(),
            "p5_ratio": _ratio(wsr, reference).quantile(0.05).item(),
            "ms_per_drop": 1e3 * seconds / len(wsr),
        }
    return rows


def _ratio(wsr: torch.Tensor, reference: torch.Tensor) -> torch.Tensor:
    return torch.where(reference > 0, wsr / reference, 1)
