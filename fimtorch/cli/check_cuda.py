"""Solve problems of every kind on a GPU and on the CPU; compare the answers, and print the speeds."""

import argparse
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

import fimtorch
from fimtorch import BCD, Hardware, InputError, Joint, Problem, Scenario, Solution, Solver
from fimtorch.errors import check_integer
from fimtorch.studies.config.settings import find_device

SAME_SCORE = 1e-6  # of one design on both devices
SAME_MEAN = 0.02  # the devices round differently, so some drops end in other local optima


class Case(NamedTuple):
    name: str
    solver: Solver
    problem: Problem
    robust: float | None = None


def cases(drops: int) -> Iterator[Case]:
    """Yield the cases to check. The slower kinds get an eighth of the drops."""
    paper = Scenario().draw(drops)
    count = -(-drops // 8)
    few = paper[:count]
    yield Case("joint", Joint(), paper)
    yield Case("bcd", BCD(), paper)
    yield Case("learned", fimtorch.Learned(), paper)
    yield Case("transmit", Joint(), fimtorch.Transmit().draw(drops))
    yield Case("2 bits and 8 levels", Joint(), few.replace(hardware=Hardware(2, 8)))
    yield Case("max_min", Joint(), few.replace(objective=fimtorch.MaxMin()))
    yield Case("min_rate", Joint(), few.replace(constraints=[fimtorch.MinRate(3)]))
    yield Case("robust", Joint(), few, robust=0.01)
    yield Case("4 subcarriers", Joint(), Scenario(subcarriers=4).draw(count))
    yield Case("2 antennas per user", Joint(), Scenario(user_antennas=2).draw(count))


def _solve(case: Case, device: torch.device, engine: str) -> tuple[Solution, float]:
    """Return the solution on the CPU, and the drops per second.

    A first call, which is not timed, compiles or loads the kernels.
    """
    case.solver.engine = engine
    problem = case.problem.to(device)
    case.solver(problem[: problem.groups.size], robust=case.robust)
    start = time.perf_counter()
    found = case.solver(problem, robust=case.robust).map(Tensor.cpu)
    return found, len(problem) / (time.perf_counter() - start)


def check(case: Case, device: torch.device) -> bool:
    """Print the case's row of the table, and return whether the device agrees."""
    ours, speed = _solve(case, torch.device("cpu"), "auto")
    try:
        theirs, their_speed = _solve(case, device, "torch")
    except RuntimeError as error:
        print(f"{case.name:<22}FAILED: {error}", flush=True)
        return False
    scored = case.problem.wsr(theirs.W, theirs.theta, theirs.d)
    ratio = (theirs.value.mean() / ours.value.mean()).item()
    agrees = torch.allclose(scored, theirs.wsr, SAME_SCORE, 0) and abs(ratio - 1) <= SAME_MEAN
    print(
        f"{case.name:<22}{speed:>12,.0f}{their_speed:>15,.0f}{ratio:>13.4f}  {'ok' if agrees else 'FAILED'}",
        flush=True,
    )
    return agrees


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cpu checks the torch engine against the kernels")
    parser.add_argument("--drops", type=int, default=2048)
    arguments = parser.parse_args()
    try:
        check_integer("--drops", arguments.drops, 1, 10**6)
        device = find_device(arguments.device)
    except InputError as error:
        sys.exit(f"error: {error}")
    print(f"{'':<22}{'CPU drops/s':>12}{f'{device} drops/s':>15}{'value ratio':>13}")
    with torch.no_grad():
        failed = [case.name for case in cases(arguments.drops) if not check(case, device)]
    if failed:
        sys.exit(f"{device} disagrees with the CPU on {', '.join(failed)}; use device=cpu for those")


if __name__ == "__main__":
    main()
