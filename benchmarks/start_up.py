"""What a user waits for in a warm `python solve.py`, against `import torch`: python -m benchmarks.start_up"""

import statistics
import subprocess
import sys
import tempfile
import time

RUNS = 5


def seconds(*arguments: str) -> tuple[float | None, float]:
    """Until Python prints the table, if it does, and until it ends."""
    began, table = time.perf_counter(), None
    with subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        for line in process.stdout or ():
            table = time.perf_counter() - began if line.startswith("Engine:") else table
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, arguments)
    return table, time.perf_counter() - began


def main() -> None:
    seconds("-m", "fimtorch.cli.compile")
    ratios = []
    for _ in range(RUNS):
        with tempfile.TemporaryDirectory() as out:
            reference = seconds("-c", "import torch")[1]
            ratios.append([x / reference for x in seconds("solve.py", f"out={out}") if x])
    table, end = map(statistics.median, zip(*ratios, strict=True))
    print("| `python solve.py` | Times `import torch` |\n|---|---|")
    print(f"| Prints its table | {table:.1f} |\n| Ends, with its pictures drawn | {end:.1f} |")


if __name__ == "__main__":
    main()
