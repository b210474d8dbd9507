"""Time and memory against N, and the memory of 100,000 drops: python -m benchmarks.scaling

Each case runs in a new process, because a process's peak memory never falls. Linux only.
"""

import multiprocessing
import resource
import subprocess
import sys
import tempfile

import fimtorch
from benchmarks.measure import timed

DROPS, ITERATIONS = 256, 10


def peak_megabytes(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss / 1024


def one_size(elements: int) -> tuple[float, float]:
    """Seconds per iteration and added megabytes, with a fixed number of steps in each block."""
    solver = fimtorch.BCD(
        tolerance=0, max_iterations=ITERATIONS, block_tolerance=0, max_block_steps=3, chunk=DROPS
    )
    solver(fimtorch.Scenario(ny=1).draw(2))
    before = peak_megabytes()
    seconds = timed(solver, fimtorch.Scenario(ny=elements // 2).draw(DROPS))[1]
    return seconds / ITERATIONS, peak_megabytes() - before


def main() -> None:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "solve.py", "drops=100000", "schemes=[fim]", f"out={out}", *sys.argv[1:]]
        subprocess.run(command, check=True)
    print(f"100,000 drops: peak {peak_megabytes(resource.RUSAGE_CHILDREN):.0f} MB")
    sizes = (30, 300, 3000)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        results = pool.map(one_size, sizes, chunksize=1)
    for elements, (seconds, megabytes) in zip(sizes, results, strict=True):
        print(
            f"N = {elements:4}: time x {seconds / results[0][0]:5.1f},",
            f"memory x {megabytes / results[0][1]:5.1f}",
        )


if __name__ == "__main__":
    main()
