"""Compile every kernel ahead, on all cores, so that no later run has to stop for it."""

import argparse
import gc
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import torch

from fimtorch.solvers.compiled.catalogue import KERNELS, load


def _compile(name: str, real: str) -> None:
    gc.disable()  # searching the compiler's many small objects would take a seventh of its time
    load(name, real)
    gc.collect()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--jobs", type=int, default=torch.get_num_threads(), help="processes; default: the cores"
    )
    parser.add_argument("--double", action="store_true", help="also those that only precision=double needs")
    jobs, double = vars(parser.parse_args()).values()
    if jobs < 1:
        parser.error(f"--jobs: found {jobs}, expected at least 1")
    wanted = [(name, real) for name, kernel in KERNELS.items() for real in kernel.precisions(double)]
    with ProcessPoolExecutor(min(jobs, len(wanted)), multiprocessing.get_context("spawn")) as pool:
        list(pool.map(_compile, *zip(*wanted, strict=True)))
    print(f"All {len(wanted)} kernels are ready.")


if __name__ == "__main__":
    main()
