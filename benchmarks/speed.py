"""Speed against the NumPy baseline: python -m benchmarks.speed"""

import argparse
from functools import partial

from benchmarks import operations, start_up
from benchmarks.measure import Yardstick
from benchmarks.rows import Row, rows
from fimtorch import BCD, Joint, Scenario, Solution


def one_by_one(row: Row) -> list[Solution]:
    return [row.solve(slice(drop, drop + 1)) for drop in range(len(row.problem))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    yardstick = Yardstick()
    print("| Problem | Drops | Speed-up |\n|---|---|---|")
    for name, given in rows().items():
        row = given._replace(problem=given.problem.to(arguments.device))
        row.solve(slice(2 * row.problem.groups.size))  # loads the kernels
        times = yardstick.times(lambda row=row: row.solve().to("cpu"), len(row.problem))[1]
        print(f"| {name} | {len(row.problem):,} | {times:,.0f} |", flush=True)
    for solver in (Joint(), BCD()):
        row = Row(solver, Scenario().draw(200, seed=1).to(arguments.device))
        print(
            f"| `{solver.kernel}`, one drop per call | 200 |"
            f" {yardstick.times(partial(one_by_one, row), 200)[1]:.0f} |"
        )
    for table in (start_up, operations):
        print()
        table.main()


if __name__ == "__main__":
    main()
