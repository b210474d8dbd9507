"""What a slope limit and `robust` keep of the rate, and what they cost: python -m benchmarks.limits"""

import fimtorch
from benchmarks.measure import fastest

DROPS = 2048


def solved(problem: fimtorch.Problem, **options: object) -> tuple[float, float]:
    """The mean WSR of `joint`, and its time."""
    return fastest(lambda: fimtorch.Joint()(problem, **options).wsr.mean().item())


def main() -> None:
    for name in ("paper", "paper_fitted"):
        scenario = fimtorch.Scenario.named(name)
        problem = scenario.draw(DROPS, seed=1)
        (rigid, _), (free, plain) = solved(problem, scheme="ris"), solved(problem)
        for slope in (0.5, 0.125):
            wsr, seconds = solved(problem.replace(hardware=fimtorch.Hardware(max_slope=slope)))
            kept = (wsr - rigid) / (free - rigid)
            print(f"{name}, slope {slope}: {kept:.1%} of the gain in {seconds / plain:.1f} times the time")
        for nmse in (0.001, 0.01, 0.1):
            seen = scenario.estimate(problem, nmse)
            error = fimtorch.CsiError(nmse, angle_power=scenario.angle_power)
            (trusting, _), (wsr, seconds) = (solved(seen, truth=problem, robust=x) for x in (None, error))
            print(
                f"{name}, ς = {nmse}: {wsr / trusting:.3f} of the rate, {seconds / plain:.0f} times as long"
            )


if __name__ == "__main__":
    main()
