"""An estimate and its truth in one layout, which the kernels need. A path with the gain 0 changes nothing."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from fimtorch.model.axes import ALL_AXES, filler
from fimtorch.model.channel import MatrixChannel, PathChannel
from fimtorch.model.problem import Problem
from fimtorch.model.transmit import TransmitChannel


def padded(arrays: Mapping[str, Tensor], paths: int) -> dict[str, Tensor]:
    """Return the arrays with their path axis P padded with zeros to the length `paths`."""
    return {
        name: nn.functional.pad(x, (0, paths - x.shape[-1]), value=filler(name))
        if ALL_AXES.get(name, "").endswith("P")
        else x
        for name, x in arrays.items()
    }


def _stated_like(problem: Problem, other: Problem) -> Problem:
    """State the carrier's frequency if only the other has physics, which changes a transmitter's layout."""
    if problem.channel.physics or not other.channel.physics:
        return problem
    return problem.replace(channel=problem.channel.replace(frequency=torch.ones_like(problem.power[:, 0])))


def alike(seen: Problem, truth: Problem | None, paths: int, flat: bool) -> tuple[Problem, Problem | None]:
    """Give an estimate and its truth one layout, with at least `paths` paths to each user.

    If the surface stays `flat`, the truth may be converted to matrices instead.
    """
    true = truth and truth.channel
    if (
        truth
        and flat
        and type(seen.channel) is MatrixChannel
        and type(true) is PathChannel
        and true.is_path_sum
    ):
        G, hr = true.matrices()
        return seen, truth.replace(channel=MatrixChannel(direct=true.direct, G=G, hr=hr))
    if truth and all(type(x.channel) is TransmitChannel and x.channel.is_path_sum for x in (seen, truth)):
        seen, truth = _stated_like(seen, truth), _stated_like(truth, seen)
    paths = max(paths, seen.sizes.get("P", 0), true.sizes.get("P", 0) if true else 0)

    def widened(problem: Problem) -> Problem:
        channel = problem.channel
        if type(channel) not in (PathChannel, TransmitChannel) or channel.sizes["P"] == paths:
            return problem
        return problem.replace(channel=channel.replace(**padded(channel.arrays(), paths)))

    return widened(seen), truth and widened(truth)
