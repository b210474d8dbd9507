"""The LightningModule: the training step, the optimiser, and what TensorBoard shows."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import torch
from jaxtyping import Float
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from fimtorch.algorithms.common.system import System
from fimtorch.errors import check_number
from fimtorch.learning.adapter import ProblemAdapter
from fimtorch.learning.board import RESULTS, add_beside_teacher, draw_layers
from fimtorch.learning.checkpoint import stamp
from fimtorch.learning.examples import Batch
from fimtorch.learning.losses import Loss
from fimtorch.learning.network import Network, Prediction
from fimtorch.learning.pictures import compare_surfaces
from fimtorch.model.tensors import floor

MONITOR = "val/wsr_ratio"
ADAM = partial(torch.optim.Adam, betas=(0.9, 0.99))
WARM_UP = 0.05  # of the training


class Imitation(LightningModule):
    """A LightningModule that trains `network` under `loss`, with a cosine schedule.

    Args:
        grid: (ny, nz) for the picture of the first validation drop.
        layer_loss: The weight of the layers' own mean −log WSR in the loss.
        shown: The hyperparameters for TensorBoard.
        optimiser: Called with the weights and `lr`.
        rival: The name of the solver whose history the validation batches carry.
        origin: What the network is trained on, as plain values for its checkpoints.
    """

    def __init__(
        self,
        network: Network,
        loss: Loss,
        learning_rate: float,
        grid: tuple[int, int],
        shown: Mapping[str, object],
        layer_loss: float = 0.0,
        optimiser: Callable[..., torch.optim.Optimizer] = ADAM,
        rival: str = "bcd",
        origin: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__()
        check_number("learning_rate", learning_rate, 0, 10)
        self.network = network
        self.loss = loss
        self.learning_rate = learning_rate
        self.grid = grid
        check_number("layer_loss", layer_loss, 0)
        self.shown = shown
        self.layer_loss = layer_loss
        self.optimiser = optimiser
        self.rival = rival
        self.origin = origin
        self._scores: list[Tensor] = []
        self._histories: list[Tensor] = []
        self._step_sizes: dict[str, float] = {}

    @property
    def writer(self) -> SummaryWriter | None:
        """TensorBoard's writer, or None in any process but the one that writes."""
        logger = self.logger
        if isinstance(logger, TensorBoardLogger) and self.trainer.is_global_zero:
            return logger.experiment
        return None

    @property
    def progress(self) -> float:
        """The fraction of the training that is done."""
        return self.global_step / max(1, self.trainer.estimated_stepping_batches)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return self.optimiser(self.parameters(), lr=self.learning_rate)

    def on_train_start(self) -> None:
        if writer := self.writer:
            # Written by hand: `log_hyperparams` would also log a made-up first value of the metric.
            shown = {key: x if isinstance(x, int | float) else str(x) for key, x in self.shown.items()}
            for part in hparams(shown, {MONITOR: 0}):
                writer.file_writer.add_summary(part)  # type: ignore[attr-defined]

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        # Set from the step count, so the schedule has no state and a resumed run may be longer.
        factor = min(1, 0.1 + self.progress / WARM_UP) * (1 + math.cos(math.pi * self.progress)) / 2
        self.log(f"{RESULTS}/learning_rate", factor * self.learning_rate)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = factor * self.learning_rate

    def _predict(self, system: System | ProblemAdapter, trace: bool = False) -> Prediction:
        """Return the network's prediction, rounded to the hardware. Gradients pass straight through."""
        found = self.network.predict(system, trace)
        allowed = system.allowed
        if not (isinstance(system, System) and allowed.limits_free_variables):
            return found
        phases = allowed.nearest_phases(found.design.phases) if system.free_phases else found.design.phases
        shape = allowed.nearest_shape(found.design.shape) if system.free_shape else found.design.shape
        return replace(found, design=replace(found.design, phases=phases, shape=shape))

    def training_step(self, batch: Batch, index: int) -> Tensor:
        prediction = self._predict(batch.system)
        terms = self.loss(batch.system.actual(), prediction.design, batch.label, self.progress)
        if self.layer_loss:
            terms |= {"layers": -self.layer_loss * floor(torch.stack(prediction.layer_scores)).log().mean()}
        loss = torch.stack(list(terms.values())).sum()
        self.log("loss/total", loss, batch_size=len(batch))
        if self.logger and (self.global_step + 1) % self.trainer.log_every_n_steps == 0:  # type: ignore[attr-defined]
            # `self.log` would go on writing a term's last value after the loss has dropped that term.
            self.logger.log_metrics({f"loss/{name}": x.item() for name, x in terms.items()}, self.global_step)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Zero and count a gradient that is not finite, so that one degenerate drop cannot end a long run."""
        gradients = [parameter.grad for parameter in self.parameters() if parameter.grad is not None]
        broken = ~torch.nn.utils.get_total_norm(gradients).isfinite()
        for gradient in gradients:
            gradient.masked_fill_(broken, 0)
        self.log(
            "train/dropped_batches",
            broken.float(),
            on_step=False,
            on_epoch=True,
            reduce_fx="sum",
            batch_size=1,
            sync_dist=True,
        )

    def validation_step(self, batch: Batch, index: int) -> None:
        assert batch.label is not None  # the validation drops always have labels
        prediction = self._predict(batch.system, trace=True)
        label, answer = (batch.system.true_value(design) for design in (batch.label, prediction.design))
        goal = batch.system.goal if isinstance(batch.system, System) else batch.system.problem
        self._quantity = "wsr" if goal.objective.is_sum_rate else "value"
        self._scores.append(torch.stack([label, *prediction.layer_wsr, answer]))
        if batch.history is not None:
            self._histories.append(torch.cat([label[None], batch.history.T]))
        if index == 0 and (writer := self.writer):
            self._step_sizes = {name: x.item() for name, x in prediction.step_sizes.items()}
            if not batch.system.allowed.layout.has_parts:  # those of a scene are no one surface
                figure = compare_surfaces(
                    prediction.design, batch.label, self.grid, batch.system.allowed.d_max
                )
                writer.add_figure("val/surface", figure, self.global_step, close=False)

    def on_validation_epoch_end(self) -> None:
        ratios = _over_first_row(self._scores)
        rivals = {self.rival: _over_first_row(self._histories)[1:].tolist()} if self._histories else {}
        # Every process scores the whole validation set, so the reduction changes nothing.
        self.log(MONITOR, ratios[-1], prog_bar=True, sync_dist=True)
        label, answer = torch.cat(self._scores, 1)[[0, -1]]
        self._scores.clear()
        self._histories.clear()
        if writer := self.writer:
            step = self.global_step
            layers = draw_layers(ratios[1:].tolist(), rivals, self._step_sizes, self._quantity == "wsr")
            add_beside_teacher(
                writer, f"{RESULTS}/val_{self._quantity}", answer.mean().item(), label.mean().item(), step
            )
            writer.add_figure("val/layers", layers, step, close=False)
            if (label > 0).any():
                writer.add_histogram("val/ratio_per_drop", (answer / label)[label > 0], step, 60)

    def on_save_checkpoint(self, checkpoint: dict[str, object]) -> None:
        stamp(checkpoint, self.network, self.origin)


def _over_first_row(batches: Sequence[Float[Tensor, "rows _drops"]]) -> Float[Tensor, " rows"]:
    """Return each row's mean over that of the first row, averaged over the batches.

    Each batch counts by its drops, not by its level, so a mix of SNRs is not ruled by the highest.
    """
    drops = sum(x.shape[1] for x in batches)
    ratios = sum(x.sum(1) / x[0].sum().clamp_min(1e-300) * x.shape[1] / drops for x in batches)
    assert isinstance(ratios, Tensor)
    return ratios
