"""Compile every kernel ahead, on all cores, so that no later run has to stop for it."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import torch

from fimtorch.solvers.compiled.catalogue import KERNELS, load


def _compile(name: str, real: str) -> None:
    load(name, real)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--jobs", type=int, default=torch.get_num_threads(), help="processes; default: the cores"
    )
    jobs = parser.parse_args().jobs
    if jobs < 1:
        parser.error(f"--jobs: found {jobs}, expected at least 1")
    wanted = [(name, real) for name, kernel in KERNELS.items() for real in kernel.precisions]
    with ProcessPoolExecutor(min(jobs, len(wanted)), multiprocessing.get_context("spawn")) as pool:
        list(pool.map(_compile, *zip(*wanted, strict=True)))
    print(f"All {len(wanted)} kernels are ready.")


if __name__ == "__main__":
    main()
