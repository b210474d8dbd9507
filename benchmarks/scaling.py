"""Time and memory against N and the drops: python -m benchmarks.scaling

Each case runs in a new process, because a process's peak memory never falls. Linux only.
"""

import multiprocessing
import resource
import subprocess
import sys
import tempfile

import fimtorch
from benchmarks.measure import timed

CASES = ((300, 4000), (3000, 4000), (300, 40_000))  # elements, drops


def peak_megabytes(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss / 1024


def one_size(elements: int, drops: int) -> tuple[float, float]:
    """The seconds of a fixed number of iterations, and the megabytes of problem and solver."""
    solver = fimtorch.Joint(tolerance=0, max_iterations=30)
    solver(fimtorch.Scenario(ny=1).draw(2))
    before = peak_megabytes()
    seconds = timed(solver, fimtorch.Scenario(ny=elements // 2).draw(drops))[1]
    return seconds, peak_megabytes() - before


def with_limits(drops: int) -> float:
    """The megabytes of problem and solver, with a slope limit and `robust`."""
    solver, hardware = fimtorch.Joint(robust_steps=8), fimtorch.Hardware(max_slope=0.125)
    solver(fimtorch.Scenario().draw(2).replace(hardware=hardware), robust=0.01)
    before = peak_megabytes()
    solver(fimtorch.Scenario().draw(drops).replace(hardware=hardware), robust=0.01)
    return peak_megabytes() - before


def main() -> None:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "solve.py", "drops=100000", "schemes=[fim]", f"out={out}", *sys.argv[1:]]
        subprocess.run(command, check=True)
    print(f"100,000 drops: peak {peak_megabytes(resource.RUSAGE_CHILDREN):.0f} MB")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        results = pool.starmap(one_size, CASES, chunksize=1)
        limited = pool.map(with_limits, (20_000, 40_000), chunksize=1)
    print(f"A slope limit and robust: {(limited[1] - limited[0]) / 20:.1f} KB for each further drop")
    print("| N | Drops | Time | Memory |\n|---|---|---|---|")
    for (elements, drops), (seconds, megabytes) in zip(CASES, results, strict=True):
        print(
            f"| {elements:,} | {drops:,} | {seconds / results[0][0]:.1f} | {megabytes / results[0][1]:.1f} |"
        )


if __name__ == "__main__":
    main()
