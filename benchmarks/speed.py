"""Drops per second against the NumPy baseline, in one run: python -m benchmarks.speed"""

import argparse

from benchmarks.measure import baseline_seconds_per_drop, fastest
from fimtorch import BCD, Hardware, Joint, Learned, Problem, Scenario, Solver


def seconds_per_drop(solver: Solver, problem: Problem, alone: bool = False) -> float:
    """The faster of two runs. With `alone`, each drop has a call of its own."""
    batches = [problem[i] for i in range(len(problem))] if alone else [problem]
    solver(problem[:2])  # loads the kernels
    return fastest(lambda: [solver(batch).wsr.sum().item() for batch in batches], 2)[1] / len(problem)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    paper = Scenario().draw(16384, seed=1)
    reference = baseline_seconds_per_drop(paper[:200])
    coarse = paper[:4096].replace(hardware=Hardware(2, 8))
    runs = {
        "`joint`": (Joint(), paper, False),
        "`joint`, double precision": (Joint(precision="double"), paper, False),
        "`joint`, 2 bits and 8 levels": (Joint(), coarse, False),
        "`joint`, two antennas per user": (Joint(), Scenario(user_antennas=2).draw(2048, seed=1), False),
        "`joint`, one drop alone": (Joint(), paper[:200], True),
        "`bcd`": (BCD(), paper[:4096], False),
        "`bcd`, one drop alone": (BCD(), paper[:200], True),
        "`learned`": (Learned(), paper, False),
        "`joint` on torch": (Joint(engine="torch"), paper, False),
        "`bcd` on torch": (BCD(engine="torch"), paper[:2048], False),
    }
    print("| Solver | Drops | Drops per second | Times the baseline |\n|---|---|---|---|")
    print(f"| NumPy baseline | 200 | {1 / reference:.1f} | 1 |")
    for name, (solver, problem, alone) in runs.items():
        seconds = seconds_per_drop(solver, problem.to(device), alone)
        print(f"| {name} | {len(problem):,} | {1 / seconds:,.0f} | {reference / seconds:,.0f} |", flush=True)

    print("\n| Compiled over torch | `joint` | `bcd`, 20 iterations |\n|---|---|---|")
    for name, scenario, drops in (
        ("N = 1,024", Scenario(ny=32, nz=32), 128),
        ("`four_cell`", Scenario.named("four_cell"), 512),
    ):
        problem, makers = (
            scenario.draw(drops, seed=1),
            (Joint, lambda engine: BCD(max_iterations=20, engine=engine)),
        )
        times = [
            [seconds_per_drop(make(engine=x), problem) for x in ("torch", "compiled")] for make in makers
        ]
        print(f"| {name} |", " | ".join(f"{slow / fast:.0f}" for slow, fast in times), "|", flush=True)


if __name__ == "__main__":
    main()
