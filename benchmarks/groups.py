"""One surface for many subcarriers: speed, time and memory per member: python -m benchmarks.groups"""

import resource
import subprocess
import sys

from benchmarks.measure import Yardstick, fastest
from fimtorch import Joint, Scenario

GROUPS = 64


def band(subcarriers: int) -> Scenario:
    return Scenario(subcarriers=subcarriers, bandwidth_mhz=10)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(subcarriers: int) -> None:
    """In a process of its own, whose peak is then this solve's."""
    Joint()(band(2).draw(2))
    before, problem = peak_megabytes(), band(subcarriers).draw(GROUPS, seed=1)
    seconds = fastest(lambda: Joint()(problem), 2)[1]
    print(f"| {subcarriers:,} | {1e6 * seconds / len(problem):.0f} | {peak_megabytes() - before:.0f} |")


def main() -> None:
    """The children come first, since each begins with its parent's peak."""
    print(
        f"| Subcarriers, in {GROUPS} groups | µs per member | Further MB at the peak |\n|---|---|---|",
        flush=True,
    )
    for subcarriers in (16, 64, 256, 1024):
        subprocess.run([sys.executable, "-m", "benchmarks.groups", str(subcarriers)], check=True)
    problem = band(16).draw(1024, seed=1)
    times = Yardstick().times(lambda: Joint()(problem), len(problem))[1]
    print(f"\nA member of 16 subcarriers is solved {times:,.0f} times as fast as the baseline solves a drop.")


if __name__ == "__main__":
    measure(int(sys.argv[1])) if sys.argv[1:] else main()
