"""What TensorBoard shows beyond the logged numbers. It sorts by name, so `RESULTS` opens first."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch.utils.tensorboard import SummaryWriter

from fimtorch.learning.report import Scores

RESULTS = "0_results"


def add_beside_teacher(writer: SummaryWriter, tag: str, network: float, teacher: float, step: int) -> None:
    """Log the network's and the teacher's value to one chart.

    Two curves share a chart only if they are of different runs, so the teacher has a folder of its own.
    """
    writer.add_scalar(tag, network, step)
    with SummaryWriter(str(Path(writer.log_dir, "teacher"))) as other:
        other.add_scalar(tag, teacher, step)


def draw_layers(
    ratios: Sequence[float],
    rivals: Mapping[str, Sequence[float]],
    step_sizes: Mapping[str, float],
    is_sum_rate: bool = True,
) -> Figure:
    """Plot a network's layers beside the iterations of classical solvers, and the layers' step sizes.

    Args:
        ratios: The objective over the teacher's, at the start and after each layer. A network that gives
            only its answer has one, which is drawn as a level.
        rivals: By a solver's name, the same at the start and after each iteration; NaN where unknown.
        step_sizes: By names of the form `curve/layer`.
        is_sum_rate: Whether the objective is the WSR.
    """
    curves: dict[str, list[float]] = {}
    for name, size in step_sizes.items():
        curves.setdefault(name.partition("/")[0], []).append(size)
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    panels = figure.subplots(1, 1 + bool(curves), squeeze=False)[0]
    if len(ratios) > 1:
        panels[0].plot(ratios, "C0o-", label="Network")
    else:
        panels[0].axhline(ratios[0], color="C0", label="Network's answer")
    for name, history in rivals.items():
        known = np.flatnonzero(np.isfinite(history))
        panels[0].plot(
            known, np.take(history, known), "C1s--", fillstyle="none", label=f"Iterations of {name}"
        )
    panels[0].axhline(1, color="0.5", linestyle=":", label="Teacher")
    quantity = "WSR" if is_sum_rate else "Objective"
    panels[0].set(xlabel="Layer or iteration", ylabel=f"{quantity} relative to the teacher's")
    panels[0].legend()
    for name, sizes in curves.items():
        panels[1].plot(range(len(ratios) - len(sizes), len(ratios)), sizes, "o-", label=name)
    if curves:
        panels[1].set(xlabel="Layer", ylabel="Mean factor of the plain step")
        panels[1].legend()
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def add_test_results(writer: SummaryWriter, rows: Mapping[str, Scores], step: int) -> None:
    """Add the rows of `report.compare` to TensorBoard, as a bar chart."""
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    ratios = [row["ratio"] for row in rows.values()]
    bars = axes.barh(list(rows), ratios, color=["C1" if name == "network" else "0.7" for name in rows])
    means = ("no value" if (x := row["mean_value"]) is None else f"mean {x:.4g}" for row in rows.values())
    axes.bar_label(
        bars, [f"{ratio:.3f}, {mean}" for ratio, mean in zip(ratios, means, strict=True)], padding=3
    )
    axes.set(xlabel=f"On the test drops, over {next(iter(rows))}", xlim=(0, 1.55 * max(ratios)))
    axes.invert_yaxis()
    writer.add_figure(f"{RESULTS}/test", figure, step, close=False)
    writer.flush()
