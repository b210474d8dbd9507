"""What a slope limit and `robust` keep of the rate, and what they cost: python -m benchmarks.limits"""

import statistics
from functools import partial

import fimtorch
from benchmarks.measure import timed

DROPS, PART = 7168, 1024


def solved(problem: fimtorch.Problem, truth: fimtorch.Problem, **options: object) -> tuple[float, float]:
    """The mean WSR of `joint`, and its time over that of the plain solve of `truth`.

    The machine's speed drifts, so the two take turns, and the median ratio counts.
    """
    solver, total, ratios = fimtorch.Joint(), 0.0, []
    for first in range(0, DROPS, PART):
        seen, true = (x[first : first + PART] for x in (problem, truth))
        plain, scored = timed(solver, true)[1], {"truth": true} if "robust" in options else {}
        solution, seconds = timed(partial(solver, seen, **options, **scored))
        total += solution.wsr.sum().item()
        ratios.append(seconds / plain)
    return total / DROPS, statistics.median(ratios)


def main() -> None:
    for name in ("paper", "paper_fitted"):
        scenario = fimtorch.Scenario.named(name)
        problem = scenario.draw(DROPS, seed=1)
        rigid, free = (solved(problem, problem, scheme=x)[0] for x in ("ris", "fim"))
        for slope in (0.5, 0.125):
            wsr, cost = solved(problem.replace(hardware=fimtorch.Hardware(max_slope=slope)), problem)
            kept = (wsr - rigid) / (free - rigid)
            print(f"{name}, slope {slope}: {kept:.1%} of the gain, {cost:.1f} times as long")
        for nmse in (0.001, 0.01, 0.1):
            seen = scenario.estimate(problem, nmse)
            error = fimtorch.CsiError(nmse, angle_power=scenario.angle_power)
            (nominal, _), (wsr, cost) = (solved(seen, problem, robust=x) for x in (None, error))
            print(f"{name}, ς = {nmse}: {wsr / nominal:.3f} of the rate, {cost:.0f} times as long")


if __name__ == "__main__":
    main()
