"""How many drops a chunk holds on each device, and solving several chunks at once on a CPU."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import torch

# Each worker holds Python's lock between operations, so more of them mostly wait. Cores beyond
# these go to each worker's own operations.
MAX_WORKERS = 4
CPU_CHUNK_ENTRIES = 2_000_000  # complex numbers; measured
# Free memory that a GPU's chunk asks for. Counted on a CPU, the live tensors of a solve peak at 60 to 190
# bytes an entry, and at 490 for a surface of movable elements.
GPU_BYTES_PER_ENTRY = 600
# This many drops keep any GPU busy. CUDA's batched decompositions are reported to fail on millions.
MOST_GPU_DROPS = 2**17

Item = TypeVar("Item")
Result = TypeVar("Result")
WAKE_SECONDS = 0.1

if hasattr(os, "register_at_fork"):  # a forked child would wait for ever for its parent's OpenMP threads
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def worker_count(device: torch.device) -> int:
    """How many chunks may run side by side."""
    return min(torch.get_num_threads(), MAX_WORKERS) if device.type == "cpu" else 1


def free_bytes(gpu: torch.device) -> int:
    """Return the memory that new tensors can take on a GPU, including what torch holds in its cache."""
    cached = torch.cuda.memory_reserved(gpu) - torch.cuda.memory_allocated(gpu)
    return torch.cuda.mem_get_info(gpu)[0] + cached


def drops_within_memory(entries: int, device: torch.device) -> int:
    """Return how many drops of `entries` complex numbers each fit in one chunk.

    A CPU's chunk is the same on every machine. A GPU's follows the memory that is free now.
    """
    if device.type != "cuda" or not torch.cuda.is_available():  # a fake tensor needs no GPU
        return max(1, CPU_CHUNK_ENTRIES // entries)
    return max(1, min(free_bytes(device) // (GPU_BYTES_PER_ENTRY * entries), MOST_GPU_DROPS))


def split(drops: int, most: int, group: int = 1) -> list[slice]:
    """Split the drops into equal chunks of whole groups, with about `most` drops each.

    There is one chunk, or an even number so that no worker idles.
    """
    most = max(most - most % group, group)
    count = 1 if drops <= most else 2 * math.ceil(drops / (2 * most))
    size = group * math.ceil(drops / (count * group))
    return [slice(first, min(first + size, drops)) for first in range(0, drops, size)]


def results(futures: Sequence[Future[Result]]) -> list[Result]:
    """Wait for the futures and return their results.

    It polls, because on Windows Ctrl-C does not interrupt a wait that has no timeout.
    """
    for future in futures:
        while not wait([future], WAKE_SECONDS).done:
            pass
        future.result()
    return [future.result() for future in futures]


def map_chunks(function: Callable[[Item], Result], chunks: Sequence[Item], workers: int) -> list[Result]:
    """Apply `function` to each chunk on up to `workers` threads, and return the results in order.

    Most operations on a chunk are too small for torch to split among threads, so one thread per
    chunk uses the cores better.
    """
    workers = min(workers, len(chunks))
    threads = torch.get_num_threads()
    if workers == 1:
        return [function(chunk) for chunk in chunks]

    def limit_threads() -> None:
        torch.get_num_threads()  # a new thread's first use of torch would reset the count
        torch.set_num_threads(threads // workers)

    pool = ThreadPoolExecutor(workers, initializer=limit_threads)
    try:
        return results([pool.submit(function, chunk) for chunk in chunks])
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
