"""The device that `device=auto` takes. The rule follows from counts of operations, not from a GPU's times."""

from typing import NamedTuple

import torch

from fimtorch.studies.config.settings import find_device
from fimtorch.studies.running.run import Run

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
