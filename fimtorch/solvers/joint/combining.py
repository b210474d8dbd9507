"""The ascent for users with several antennas, whose receive combiners are variables too.

Renewing the combiners between ascents crawls: the beamformers null the interference behind the present
ones, so under a fixed W no others are better. Here W follows the combiners, as it follows the surface.
"""

from dataclasses import replace
from typing import Self, cast

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.model.links import Links
from fimtorch.model.tensors import floor
from fimtorch.solvers.beams.combiners import Combiners, behind, links_behind
from fimtorch.solvers.beams.following import Following
from fimtorch.solvers.joint.ascent import Ascent
from fimtorch.solvers.joint.evaluation import MAX_STEP_SCALE, Evaluation, evaluate_in_full
from fimtorch.solvers.joint.variables import Variables, Vector, unpack
from fimtorch.solvers.system import Design, System

COMBINER_STEP = 0.5  # over the worth of the stream and of the mean stream, which estimate the curvature


def _reals(x: Complex[Tensor, "B U R R"], like: Vector) -> Vector:
    return torch.view_as_real(x).flatten(1).to(like)


class Combined(Variables):
    """The vector ends with the combiners, before they are normalised. Its system is that of the antennas."""

    @classmethod
    def of(cls, variables: Variables, combiners: Combiners) -> Self:
        vector = variables.vector
        return cls(torch.cat([vector, _reals(combiners, vector)], 1), variables.multiplier)

    def _tail(self, system: System, vector: Vector) -> Vector:
        return vector[:, sum(x.shape[1] for x in unpack(system, vector)) :]

    def combiners(self, system: System) -> tuple[Combiners, Float[Tensor, "B U R 1"]]:
        """And the norms that were taken out."""
        tail = self._tail(system, self.vector).to(self.multiplier.dtype, copy=True)
        antennas = tail.shape[1] // (2 * system.weights.shape[1])
        rows = torch.view_as_complex(tail.view(len(tail), -1, antennas, antennas, 2))
        norms = rows.norm(dim=3, keepdim=True)
        return rows / norms, norms

    def of_streams(self, system: System) -> System:
        return replace(system, links=links_behind(cast("Links", system.links), self.combiners(system)[0]))

    def moved(self, system: System, step: Vector, multiplier_step: Float[Tensor, "B L U"]) -> Self:
        step = pad(step, (0, self.vector.shape[1] - step.shape[1]))  # a jump leaves the combiners
        new = super().moved(system, step, multiplier_step)
        return replace(new, vector=torch.cat([new.vector, self._tail(system, self.vector + step)], 1))

    def design(self, system: System) -> Design:
        return super().design(self.of_streams(system))


class CombinedAscent(Ascent):
    def differentiate(self, system: System, variables: Variables) -> tuple[Evaluation, Following]:
        assert isinstance(variables, Combined)
        point, following = evaluate_in_full(variables.of_streams(system), variables)
        (combiners, norms), (phases, shape) = variables.combiners(system), variables.surface(system)
        by, antennas = following.derivatives(), combiners.shape[3]
        by_stream, channel = (
            x.unflatten(2, (-1, antennas)) for x in (by.channel, system.at(shape).effective(phases))
        )
        by_combiner = (by_stream @ channel.mT).sum(1).conj()
        by_combiner = (by_combiner - combiners * (by_combiner * combiners.conj()).sum(3, True)) / norms
        worth = by.power.useful.flatten(1)
        scale = (COMBINER_STEP / floor(worth + worth.mean(1, True))).repeat_interleave(2 * antennas, 1)
        point = replace(
            point,
            gradient=torch.cat([point.gradient, _reals(by_combiner, point.gradient)], 1),
            step_scale=torch.cat([point.step_scale, scale.clamp_max(MAX_STEP_SCALE).to(point.gradient)], 1),
            by_path=behind(point.by_path, combiners.mT),
        )
        return point, following
