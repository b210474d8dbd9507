"""The LightningDataModule, which serves batches of drops with their labels."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TypeVar

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from fimtorch.errors import check_integer
from fimtorch.learning.examples import Batch, Group
from fimtorch.learning.iterations import Iterations
from fimtorch.learning.labels import labels
from fimtorch.learning.network import Network
from fimtorch.model.problem import Problem
from fimtorch.solvers.base import Solver

# Given the total, opens a progress display and yields the function that advances it.
Progress = Callable[[int], AbstractContextManager[Callable[[int], object]]]
EVALUATION_BATCH = 1024
T = TypeVar("T")


class Batches(Dataset[Batch]):
    """Whole batches, each from one group, since the groups' sizes differ."""

    def __init__(self, groups: Iterable[tuple[Batch, int]]) -> None:
        self.items = [
            group.part(drops)
            for group, size in groups
            for drops in torch.arange(len(group)).split(size * group.system.allowed.groups.size)
        ]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> Batch:
        return self.items[index]


class EpochSampler(DistributedSampler[int]):
    """An order that depends on the seed and the epoch alone, so that a resumed run is exact."""

    def __iter__(self) -> Iterator[int]:
        # A generator, because on resuming Lightning opens the loader before it sets the epoch.
        yield from super().__iter__()


class LabelledDrops(LightningDataModule):
    """Groups of drops, labelled by `teacher`.

    Args:
        groups: Each maps `train`, `val` and `test` to its drops.
        teacher: The solver that labels. With imperfect CSI it sees the truth.
        cache: The folder of the labels.
        batch_size: Drops per training step and device.
        seed: Seeds the order of the batches.
        device: Where the teacher runs, unless it has compiled kernels.
        progress: Shows the labelling.
        labelled: Whether the training drops need labels. The validation drops always do.
        iterations: Those whose history the validation batches carry.
    """

    def __init__(
        self,
        groups: Sequence[dict[str, Group]],
        teacher: Solver,
        cache: Path,
        batch_size: int,
        seed: int = 0,
        device: torch.device | str = "cpu",
        progress: Progress = lambda _: nullcontext(lambda _: None),
        labelled: bool = True,
        iterations: Iterations | None = None,
    ) -> None:
        super().__init__()
        check_integer("data.batch_size", batch_size, 1)
        self.groups = groups
        self.teacher = teacher
        self.cache = cache
        self.batch_size = batch_size
        self.seed = seed
        self.teacher_device = device
        self.progress = progress
        self.labelled = ("train", "val") if labelled else ("val",)
        self.iterations = iterations
        self.batches: dict[str, Batches] = {}

    def prepare_data(self) -> None:
        """Fill the cache. Under DDP one process per machine does this."""
        parts = [group[split] for group in self.groups for split in self.labelled]
        with self.progress(sum(len(part.seen) for part in parts)) as advance:
            for part in parts:
                labels(self._for_teacher(part.actual), part.scheme, self.teacher, self.cache, advance)

    def _for_teacher(self, problem: Problem) -> Problem:
        return problem if self.teacher.engine_for(problem) == "compiled" else problem.to(self.teacher_device)

    def setup(self, stage: str) -> None:
        module = None if self.trainer is None else self.trainer.lightning_module
        physical = any(isinstance(x, Network) and x.by_design for x in (module.children() if module else ()))

        def solved(part: Group, split: str) -> Batch:
            found = (
                labels(part.actual, part.scheme, self.teacher, self.cache) if split in self.labelled else None
            )
            batch = Batch.of(part, found, physical)
            if self.iterations and split == "val":
                assert found is not None
                batch.history = self.iterations.of(part, batch, found)
            return batch

        train, val = ([group[split] for group in self.groups] for split in ("train", "val"))
        self.batches["train"] = Batches((solved(x, "train"), x.batch_size or self.batch_size) for x in train)
        self.batches["val"] = Batches((solved(x, "val"), EVALUATION_BATCH) for x in val)

    def train_dataloader(self) -> DataLoader[Batch]:
        world, rank = (1, 0) if self.trainer is None else (self.trainer.world_size, self.trainer.global_rank)
        sampler = EpochSampler(self.batches["train"], world, rank, seed=self.seed)
        return DataLoader(self.batches["train"], batch_size=None, sampler=sampler, collate_fn=_as_it_is)

    def val_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(self.batches["val"], batch_size=None, collate_fn=_as_it_is)


def _as_it_is(batch: T) -> T:
    return batch
