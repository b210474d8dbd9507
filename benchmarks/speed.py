"""Drops per second against the NumPy baseline, in one run: python -m benchmarks.speed"""

import argparse

import fimtorch
from benchmarks.measure import baseline_seconds_per_drop, timed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--tuning", action="store_true", help="compare precisions and chunk sizes instead")
    options = parser.parse_args()
    problem = fimtorch.Scenario().draw(16384, seed=1)
    runs = {
        "bcd": (fimtorch.BCD(), 2048),
        "joint": (fimtorch.Joint(), 16384),
        "learned": (fimtorch.Learned(), 16384),
    }
    if options.tuning:
        runs = {f"bcd {p}": (fimtorch.BCD(precision=p), 2048) for p in ("single", "double")}
        runs |= {f"joint {p}": (fimtorch.Joint(precision=p), 16384) for p in ("single", "double")}
        runs |= {
            f"joint chunk={n}": (fimtorch.Joint(chunk=n), 16384) for n in (1024, 2048, 4096, 8192, 16384)
        }
    reference = baseline_seconds_per_drop(problem[:200])
    print(f"{'NumPy baseline':18} {200:6} drops {1 / reference:8.1f} drops/s")
    for name, (solver, drops) in runs.items():
        part = problem[:drops].to(options.device)
        solver(part[:8])  # loads the kernels
        wsr, seconds = timed(lambda solver=solver, part=part: solver(part).wsr.mean().item())
        print(
            f"{name:18} {drops:6} drops {drops / seconds:8.1f} drops/s",
            f"{reference * drops / seconds:6.0f} x  WSR {wsr:.4f}",
        )


if __name__ == "__main__":
    main()
