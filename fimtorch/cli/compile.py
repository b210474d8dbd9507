"""Compile every kernel ahead, on all cores, so that no later run has to stop for it."""

import argparse
import compileall
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from fimtorch import collector
from fimtorch.kernels.catalogue import KERNELS, load


def _compile(name: str, real: str) -> None:
    with collector.for_a_command():
        load(name, real)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--jobs", type=int, default=torch.get_num_threads(), help="processes; default: the cores"
    )
    parser.add_argument("--double", action="store_true", help="also those that only precision=double needs")
    arguments = parser.parse_args()
    jobs = arguments.jobs
    if jobs < 1:
        parser.error(f"--jobs: found {jobs}, expected at least 1")
    compileall.compile_dir(Path(__file__).parents[1], quiet=2)  # a checkout comes without Python's bytecode
    wanted = [
        (name, real) for name, kernel in KERNELS.items() for real in kernel.precisions(arguments.double)
    ]
    with ProcessPoolExecutor(min(jobs, len(wanted)), multiprocessing.get_context("spawn")) as pool:
        list(pool.map(_compile, *zip(*wanted, strict=True)))
    print(f"All {len(wanted)} kernels are ready.")


if __name__ == "__main__":
    main()
