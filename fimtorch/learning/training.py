"""Fitting a network: the Trainer, its checkpoints and its log."""

import signal
import threading
from pathlib import Path, PureWindowsPath
from typing import Any

from lightning import LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger

from fimtorch.errors import InputError, check_integer
from fimtorch.learning.checkpoint import read_checkpoint
from fimtorch.learning.data import LabelledDrops
from fimtorch.learning.module import MONITOR, Imitation

BEST, LAST = "best.ckpt", "last.ckpt"


class _MovableCheckpoint(ModelCheckpoint):
    """A checkpoint callback that survives a move of its folder.

    Lightning's own forgets its best score then, and overwrites the best weights.
    """

    @property
    def state_key(self) -> str:
        return super().state_key.replace(type(self).__qualname__, ModelCheckpoint.__qualname__)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        def here(path: str) -> str:
            return path and str(Path(self.dirpath or "", PureWindowsPath(path).name))  # it splits at / too

        paths = {key: here(x) for key, x in state_dict.items() if key.endswith("_model_path")}
        scores = {here(path): score for path, score in state_dict["best_k_models"].items()}
        super().load_state_dict(state_dict | paths | {"best_k_models": scores, "dirpath": self.dirpath})


class _PromptTermination(Callback):
    """A callback that restores the program's SIGTERM handler, so that a run ends at once.

    Lightning answers SIGTERM with a broadcast, which hangs for good if another process waits elsewhere.

    So the program's own handler takes its place again, after passing the signal to the other processes.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._usual = signal.getsignal(signal.SIGTERM)

    def _restore_handler(self, trainer: Trainer, pl_module: LightningModule) -> None:
        def terminate(number: int, _: object) -> None:
            signal.signal(number, self._usual or signal.SIG_DFL)
            if trainer.strategy.launcher is not None:
                trainer.strategy.launcher.kill(number)
            signal.raise_signal(number)

        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, terminate)

    on_sanity_check_start = on_train_start = _restore_handler


def make_trainer(out: Path, arguments: dict[str, Any], patience: int | None) -> Trainer:
    """Build a Trainer that keeps the best weights, and the whole last state for resuming.

    Nothing is written yet.
    """
    for name in arguments.keys() & {
        "max_epochs",
        "max_steps",
        "log_every_n_steps",
        "accumulate_grad_batches",
    }:
        check_integer(f"trainer.{name}", arguments[name], -1 if name.startswith("max") else 1)
    if max(arguments.get("max_epochs", -1), arguments.get("max_steps", -1)) < 0:
        raise InputError(
            "trainer.max_epochs: set it or trainer.max_steps; the schedules need the run's length"
        )
    common: dict[str, Any] = {"dirpath": out, "enable_version_counter": False}
    best = _MovableCheckpoint(
        filename=Path(BEST).stem, monitor=MONITOR, mode="max", save_weights_only=True, **common
    )
    callbacks: list[Callback] = [
        best,
        _MovableCheckpoint(filename=Path(LAST).stem, **common),
        _PromptTermination(),
    ]
    if patience is not None:
        check_integer("patience", patience, 1)
        callbacks.append(EarlyStopping(MONITOR, patience=patience, mode="max", strict=False))
    logger = TensorBoardLogger(out, name="tensorboard", version="", default_hp_metric=False)
    # The data module shards the training batches itself, and every process validates on all drops.
    fixed = {
        "logger": logger,
        "callbacks": callbacks,
        "default_root_dir": out,
        "use_distributed_sampler": False,
    }
    try:
        return Trainer(**arguments, **fixed)  # type: ignore[arg-type]
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: {str(error).splitlines()[0]}") from None


def fit(trainer: Trainer, module: Imitation, data: LabelledDrops, out: Path) -> None:
    """Train, continuing from `out`'s last checkpoint if there is one."""
    last = out / LAST if (out / LAST).exists() else None
    if last is not None:
        read_checkpoint(last)
    try:
        trainer.fit(module, datamodule=data, ckpt_path=last, weights_only=True)
    except MisconfigurationException as error:
        raise InputError(f"trainer: {str(error).splitlines()[0]}") from None
    if not trainer.strategy.broadcast((out / BEST).exists()):  # it stopped before any validation
        trainer.save_checkpoint(out / BEST, weights_only=True)
