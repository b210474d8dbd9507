"""Do work of every kind on a GPU and on the CPU, compare the answers, and print a table of the speeds."""

import argparse
import math
import multiprocessing
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing.connection import Connection
from typing import NamedTuple

import torch

from fimtorch import InputError, InputWarning, Problem, Solution
from fimtorch.cli.cuda_cases import Answer, Case, Work, cases
from fimtorch.errors import check_integer, check_number
from fimtorch.studies.config.settings import find_device
from fimtorch.studies.report.summary import versions

SAME_SCORE = 1e-6  # of one design on both devices
SAME_MEAN = 0.02  # the devices round differently, so some drops end in other local optima
SAME_DROP = 0.08  # how far apart those of one drop can lie; the mean of a few drops is given that slack
MOST_COMPARED = 2048  # drops of a case that the CPU solves too
LONGEST_CASE = 1 / 3  # of the whole time
OK = "ok"


class Row(NamedTuple):
    """The cells of a case's row, after its name and its drops."""

    cpu_speed: str = ""
    speed: str = ""
    peak: str = ""
    ratio: str = ""
    feasible: str = ""
    verdict: str = OK


def _timed(work: Work, problem: Problem, engine: str, warm_up: bool) -> tuple[Answer, float]:
    """Return the answer on the CPU, and the drops per second.

    With `warm_up`, a first call that is not timed loads the kernels or CUDA's libraries.
    """
    if warm_up:
        work(problem[: problem.groups.size], engine).to("cpu")
    start = time.perf_counter()
    found = work(problem, engine).to("cpu")  # also waits for a GPU
    return found, len(problem) / problem.groups.size / (time.perf_counter() - start)


def _compare_solutions(problem: Problem, ours: Solution, theirs: Solution) -> Row:
    design = theirs.W, theirs.theta, theirs.d
    both = ours.feasible & theirs.feasible
    ratio = (theirs.value[both].mean() / ours.value[both].mean()).item() if both.any() else 1.0
    our_count, their_count = (int(x.feasible.sum()) for x in (ours, theirs))
    holds = {
        "the CPU scores its designs otherwise": torch.allclose(problem.wsr(*design), theirs.wsr, SAME_SCORE),
        "a design is wrongly called feasible": bool(problem.is_feasible(*design)[theirs.feasible].all()),
        "`feasible` differs": abs(their_count - our_count) <= math.ceil(SAME_MEAN * len(ours)),
        "the mean value differs": abs(ratio - 1) <= max(SAME_MEAN, SAME_DROP / math.sqrt(len(ours))),
    }
    verdict = next((f"FAILED: {fault}" for fault, fine in holds.items() if not fine), OK)
    return Row(ratio=f"{ratio:.4f}", feasible=f"{their_count:,} / {our_count:,}", verdict=verdict)


def _compare(problem: Problem, ours: Answer, theirs: Answer) -> Row:
    """Compare solutions by their means, and arrays by their median row. `ours` may have fewer drops."""
    if not (theirs.wsr if isinstance(theirs, Solution) else theirs).isfinite().all():
        return Row(verdict="FAILED: some numbers are not finite")
    if isinstance(ours, Solution) and isinstance(theirs, Solution):
        return _compare_solutions(problem, ours, theirs[: len(ours)])
    assert isinstance(ours, torch.Tensor)
    assert isinstance(theirs, torch.Tensor)
    theirs = theirs[: len(ours)]
    size, their_size, error = (x.reshape(len(x), -1).norm(dim=1) for x in (ours, theirs, theirs - ours))
    verdict = OK if (error / size).median() <= SAME_MEAN else "FAILED: the numbers differ"
    return Row(ratio=f"{(their_size / size).median():.4f}", verdict=verdict)


@torch.no_grad()
def check(case: Case, device: torch.device, is_cold: bool = False) -> Row:
    """Do a case's work on the device and on the CPU, and return its row, whatever goes wrong."""
    is_gpu = device.type == "cuda"
    try:
        problem = case.draw(case.drops)
        on_device = problem.to(device)
        if is_gpu:
            torch.cuda.reset_peak_memory_stats(device)
        theirs, their_speed = _timed(case.work, on_device, "torch", warm_up=is_cold)
        peak = f"{torch.cuda.max_memory_allocated(device) / 1e6:,.0f}" if is_gpu else ""
        compared = problem[: MOST_COMPARED * problem.groups.size]
        ours, speed = _timed(case.work, compared, "auto", warm_up=True)
        row = _compare(compared, ours, theirs)
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0].replace("|", "/")
        return Row(verdict=f"FAILED: {type(error).__name__}: {first_line[:200]}")
    return row._replace(cpu_speed=f"{speed:,.0f}", speed=f"{their_speed:,.0f}", peak=peak)


def _serve(listing: Callable[[], list[Case]], first: int, device: torch.device, pipe: Connection) -> None:
    warnings.simplefilter("ignore", InputWarning)  # they would break up the table
    for number, case in enumerate(listing()[first:]):
        pipe.send(check(case, device, is_cold=number == 0))


def rows(listing: Callable[[], list[Case]], device: torch.device, seconds: float) -> Iterator[Row]:
    """Yield the row of each case that `listing` returns, all within `seconds`.

    A worker process does the work. A new one takes over after each failure, since some CUDA errors spoil
    every later call of their process.
    """
    context = multiprocessing.get_context("spawn")
    end = time.monotonic() + seconds
    done, count = 0, len(listing())
    while done < count and time.monotonic() < end:
        receiver, sender = context.Pipe(duplex=False)
        worker = context.Process(target=_serve, args=(listing, done, device, sender), daemon=True)
        worker.start()
        sender.close()
        row = Row()
        try:
            while done < count and row.verdict == OK:
                patience = max(0, min(end - time.monotonic(), LONGEST_CASE * seconds))
                try:
                    row = receiver.recv() if receiver.poll(patience) else Row(verdict="FAILED: out of time")
                except (EOFError, BrokenPipeError):
                    row = Row(verdict="FAILED: its process died")
                done += 1
                yield row
        finally:
            worker.kill()
            worker.join()
            receiver.close()
    yield from [Row(verdict="FAILED: no time was left to begin it")] * (count - done)


def _machine(device: torch.device) -> str:
    """Describe the card, the CPU and the versions."""
    card = "No GPU"
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        card = f"{gpu.name} with {gpu.total_memory / 1e9:.0f} GB and CUDA {torch.version.cuda}"
    software = ", ".join(f"{name} {version}" for name, version in versions().items())
    return (
        f"{card}; {platform.system()} {platform.machine()}, threads: {torch.get_num_threads()}; {software}."
    )


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cpu checks the torch engine against the kernels")
    parser.add_argument("--drops", type=int, default=1024, help="the slower kinds of work get an eighth")
    parser.add_argument(
        "--timed", type=int, nargs="*", default=[1000, 10_000, 100_000], help="batches for joint and bcd"
    )
    parser.add_argument("--minutes", type=float, default=10, help="what is not done by then fails")
    arguments = parser.parse_args()
    try:
        check_integer("--drops", arguments.drops, 1, 10**6)
        for drops in arguments.timed:
            check_integer("--timed", drops, 1, 10**7)
        check_number("--minutes", arguments.minutes, 0, 10**4)
        device = find_device(arguments.device)
    except InputError as error:
        sys.exit(f"error: {error}")
    print(_machine(device), end="\n\n")
    speeds = "CPU drops/s", f"Drops/s on {device}"
    _print_row("Work", "Drops", *speeds, "Peak MB", "Ratio to the CPU", f"Feasible, {device} / CPU", "Check")
    _print_row(*["---"] * (2 + len(Row())))
    listing = partial(cases, arguments.drops, arguments.timed)
    failed = 0
    for case, row in zip(listing(), rows(listing, device, 60 * arguments.minutes), strict=True):
        _print_row(case.name, f"{case.drops:,}", *row)
        failed += row.verdict != OK
    if failed:
        sys.exit(f"{failed} of {len(listing())} checks failed; use device=cpu for that work")


if __name__ == "__main__":
    main()
