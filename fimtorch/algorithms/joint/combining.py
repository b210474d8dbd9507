"""The model for users with several antennas, whose receive combiners are variables too.

Renewing the combiners between ascents crawls: the beamformers null the interference behind the present
ones, so under a fixed W no others are better. Here W follows the combiners, as it follows the surface.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.beams.combiners import Combiners, behind, links_behind
from fimtorch.algorithms.beams.following import Following
from fimtorch.algorithms.common.blocks import Blocks, Vector
from fimtorch.algorithms.common.system import Design, System
from fimtorch.algorithms.joint.evaluation import MAX_STEP_SCALE, Evaluation, evaluate_in_full
from fimtorch.algorithms.joint.model import FollowingModel
from fimtorch.algorithms.joint.variables import Variables
from fimtorch.model.block import Block
from fimtorch.model.links import Links
from fimtorch.model.tensors import floor

COMBINER_STEP = 0.5  # over the worth of the stream and of the mean stream, which estimate the curvature


class CombinerBlock(Block):
    """The real and imaginary parts of each stream's combiner, before it is normalised."""

    name = "combiner"
    part = "W"


@dataclass(frozen=True, eq=False)
class CombiningModel(FollowingModel):
    """The surface, the powers and the receive combiners, with beamformers that follow them all.

    The system has each antenna as a receiver, and `antennas` consecutive ones belong to one user.
    """

    antennas: int = 1

    @cached_property
    def blocks(self) -> Blocks:
        return self.system.blocks.followed_by(
            CombinerBlock(), 2 * self.antennas * self.system.weights.shape[1]
        )

    def start(self, variables: Variables, combiners: Combiners) -> Variables:
        return replace(variables, vector=_extended(variables.vector, torch.view_as_real(combiners)))

    def design(self, variables: Variables) -> Design:
        return variables.design(self._behind(self._combiners(variables)[0]))

    def differentiate(self, variables: Variables) -> tuple[Evaluation, Following]:
        combiners, norms = self._combiners(variables)
        phases, shape = variables.surface(self.system)
        point, following = evaluate_in_full(self._behind(combiners), variables)
        by = following.derivatives()
        at_antennas = self.system.at(shape).effective(phases)
        by_stream, channel = (x.unflatten(2, (-1, self.antennas)) for x in (by.channel, at_antennas))
        by_combiner = (by_stream @ channel.mT).sum(1).conj()
        by_combiner = (by_combiner - combiners * (by_combiner * combiners.conj()).sum(3, True)) / norms
        worth = by.power.useful.flatten(1)
        scale = (COMBINER_STEP / floor(worth + worth.mean(1, True))).clamp_max(MAX_STEP_SCALE)
        point = replace(
            point,
            gradient=_extended(point.gradient, torch.view_as_real(by_combiner)),
            step_scale=_extended(point.step_scale, scale.repeat_interleave(2 * self.antennas, 1)),
            by_path=behind(point.by_path, combiners.mT),
        )
        return point, following

    def _combiners(self, variables: Variables) -> tuple[Combiners, Float[Tensor, "B U R 1"]]:
        """Return the combiners of norm 1, and the norms that were taken out."""
        parts = self.blocks.split(variables.vector)["combiner"].to(variables.multiplier.dtype, copy=True)
        rows = torch.view_as_complex(parts.view(len(parts), -1, self.antennas, self.antennas, 2))
        norms = rows.norm(dim=3, keepdim=True)
        return rows / norms, norms

    def _behind(self, combiners: Combiners) -> System:
        """Return the system as seen behind the combiners, whose receivers are the streams."""
        return replace(self.system, links=links_behind(cast("Links", self.system.links), combiners))


def _extended(vector: Vector, values: Tensor) -> Vector:
    return torch.cat([vector, values.flatten(1).to(vector)], 1)
