"""The device that `device=auto` takes, and how much of a run it solves in one call.

The rules follow from counts of operations, not from a GPU's times.
"""

from typing import NamedTuple

import torch

from fimtorch.algorithms.common.memory import how_many_fit
from fimtorch.model.chunks import drops_within_memory
from fimtorch.studies.config.settings import find_device
from fimtorch.studies.running.run import CHUNKS_PER_PIECE, Run

GPU_FROM = 200_000  # entries of all drops; below, either device only waits for Python to issue operations


class Choice(NamedTuple):
    device: torch.device
    reason: str

    def __str__(self) -> str:
        return f"Device: {self.device}, because {self.reason}"


def pick_device(name: str, run: Run) -> Choice:
    device = find_device(name)
    cpu = torch.device("cpu")
    if name != "auto":
        return Choice(device, f"device={name} is set")
    if device == cpu:
        return Choice(cpu, "there is no CUDA GPU")
    if run.solver.engine_for(run.sample) == "compiled":
        return Choice(
            cpu, "its compiled kernels should beat a GPU's many small operations; device=cuda overrides"
        )
    if len(run) * run.sample.groups.size * run.solver.entries(run.sample) < GPU_FROM:
        return Choice(cpu, "the run is too small to keep a GPU busy; device=cuda overrides")
    return Choice(device, "the run is large, and there are no compiled kernels for it")


def results_at_once(run: Run, device: torch.device) -> int:
    """Return how many results fill one chunk of a GPU, or 0 if each piece gets a call of its own.

    The drops are drawn on the host, so they must fit its memory too.
    """
    if device.type == "cpu" or run.solver.chunk:
        return 0
    entries = run.solver.entries(run.sample)
    drops = min(drops_within_memory(entries, device), how_many_fit(entries, "torch"))
    return run.piece_size * drops // (CHUNKS_PER_PIECE * run.solver.chunk_size(run.sample))
