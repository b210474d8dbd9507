"""Speed against the NumPy baseline, and values against a release: python -m benchmarks.speed"""

import argparse
from functools import partial

from benchmarks import operations
from benchmarks.free_beams import families
from benchmarks.measure import Yardstick
from benchmarks.released import Row, rows, values_at
from fimtorch import BCD, Joint, Learned, Scenario, Solution


def further_rows() -> dict[str, Row]:
    paper = Scenario().draw(8192, seed=1)
    return {
        "`bcd` on torch": Row(BCD(engine="torch"), paper[:1024]),
        "`learned`": Row(Learned(), paper),
        "`joint`, double precision": Row(Joint(precision="double"), paper),
        "Two antennas per user": Row(Joint(), Scenario(user_antennas=2).draw(2048, seed=1)),
        **{name: Row(Joint(), problem) for name, problem in families(2048).items()},
    }


def one_by_one(row: Row) -> list[Solution]:
    return [row.solve(slice(drop, drop + 1)) for drop in range(len(row.problem))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="2f6a4ec", help="a commit; '' compares no values")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    released, yardstick = values_at(arguments.against) if arguments.against else {}, Yardstick()
    print(f"| Problem | Drops | Times the baseline | Value over {arguments.against} |\n|---|---|---|---|")
    for name, given in (rows() | further_rows()).items():
        row = given._replace(problem=given.problem.to(arguments.device))
        row.solve(slice(2))  # loads the kernels
        solution, times = yardstick.times(lambda row=row: row.solve().to("cpu"), len(row.problem))
        ratio = f"{row.value(solution) / released[name]:.4f}" if name in released else ""
        print(f"| {name} | {len(row.problem):,} | {times:,.0f} | {ratio} |", flush=True)
    for solver in (Joint(), BCD()):
        row = Row(solver, Scenario().draw(200, seed=1).to(arguments.device))
        print(
            f"| `{solver.kernel}`, one drop per call | 200 |"
            f" {yardstick.times(partial(one_by_one, row), 200)[1]:.0f} | |"
        )
    print()
    operations.main()


if __name__ == "__main__":
    main()
