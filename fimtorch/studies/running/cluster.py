"""Pieces on Slurm, or in local processes, through submitit. Needs the `cluster` extra."""

import functools
import itertools
import os
import re
import shutil
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from fimtorch.errors import InputError, check_choice, check_integer
from fimtorch.studies.running.pieces import Piece, work

if TYPE_CHECKING:
    from submitit import AutoExecutor, Job

LOGS = "cluster"
POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Cluster:
    """Where pieces are solved. Workers and this process must share a file system.

    Args:
        executor: `none` for this process, `local` or `slurm`.
        workers: The number of jobs, among which the pieces are dealt out.
        options: For submitit's `update_parameters`, such as `timeout_min` or `slurm_partition`.
    """

    executor: str = "none"
    workers: int = 2
    options: dict[str, object] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("cluster.executor", self.executor, ("none", "local", "slurm"))
        check_integer("cluster.workers", self.workers, 1, 10_000)
        if self.executor == "slurm" and shutil.which("sbatch") is None:
            raise InputError("cluster.executor: found slurm, but this machine has no sbatch")
        if self.executor != "none":
            self._executor(Path(LOGS))

    def _executor(self, logs: Path) -> "AutoExecutor":
        try:
            import submitit
        except ImportError:
            raise InputError(
                'cluster.executor: needs submitit; install it with pip install ".[cluster]"'
            ) from None
        executor = submitit.AutoExecutor(folder=logs, cluster=self.executor)
        try:
            executor.update_parameters(name="fimtorch", **self.options)
        except (NameError, TypeError, ValueError, AssertionError) as error:
            raise InputError(f"cluster.options: {str(error).splitlines()[0]}") from None
        return executor

    def _environment(self) -> dict[str, str | None]:
        """Return the environment variables that a worker must restore.

        submitit hides every GPU from its local workers unless its options name some.
        """
        if self.executor != "local" or any("gpus" in key for key in self.options):
            return {}
        return {"CUDA_VISIBLE_DEVICES": os.environ.get("CUDA_VISIBLE_DEVICES")}

    def solve(
        self, pieces: Sequence[Piece], device: str, out: Path, advance: Callable[[int], object]
    ) -> None:
        """Return once every piece is saved."""
        if self.executor == "none" or not pieces:
            work(pieces, device, advance)
            return
        from submitit.core.utils import FailedJobError

        try:
            jobs = self._executor(out / LOGS).map_array(
                functools.partial(_work, device, self._environment()), _shares(pieces, self.workers)
            )
        except FailedJobError as error:
            raise InputError(f"cluster: the jobs were refused: {str(error).strip()[:300]}") from None
        try:
            missing = _wait(jobs, list(pieces), advance)
        except BaseException:
            for job in jobs:
                job.cancel(check=False)
            raise
        if missing:
            raise InputError(
                f"cluster: the jobs ended with {len(missing)} pieces unsolved{_cause(jobs)};"
                f" see the logs in {out / LOGS}."
                " The same command solves the rest"
            )


def _shares(pieces: Sequence[Piece], workers: int) -> list[list[Piece]]:
    """Deal each run's pieces out evenly. A worker's are consecutive, so that a GPU can solve them at once."""
    shares: list[list[Piece]] = [[] for _ in range(min(workers, len(pieces)))]
    turns = itertools.cycle(range(len(shares)))
    for _, group in itertools.groupby(pieces, lambda piece: piece.run):
        own = list(group)
        for worker, piece in zip(sorted(itertools.islice(turns, len(own))), own, strict=True):
            shares[worker].append(piece)
    return shares


def _work(device: str, environment: dict[str, str | None], pieces: Sequence[Piece]) -> None:
    for name, value in environment.items():
        os.environ.pop(name, None)
        os.environ.update({} if value is None else {name: value})
    work(pieces, device)


def _cause(jobs: Sequence["Job[None]"]) -> str:
    """Return the first worker's complaint about an input, if there is one."""
    found = (re.search(r"InputError: (.*)", job.stderr() or "") for job in jobs)
    return next((f", because {match[1]}" for match in found if match), "")


def _wait(jobs: Sequence["Job[None]"], missing: list[Piece], advance: Callable[[int], object]) -> list[Piece]:
    while True:
        ended = all(job.done() for job in jobs)
        saved = {piece.path for piece in missing if piece.path.exists()}
        advance(sum(piece.count for piece in missing if piece.path in saved))
        missing = [piece for piece in missing if piece.path not in saved]
        if ended:
            return missing
        time.sleep(POLL_SECONDS)
