"""The beamformers of a particle: regularised zero forcing, whose priorities and powers the particle holds.

The entries of W would be poor coordinates, since every move of the surface would undo their nulls.
"""

from collections.abc import Mapping

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from fimtorch.algorithms.beams.targeted import Targeted, target_of
from fimtorch.algorithms.beams.textbook import regularised
from fimtorch.model.feasible import Beams, FeasibleSet, Phases, Shape
from fimtorch.model.problem import Problem
from fimtorch.model.tensors import floor, solve

SPREAD = 0.3  # of the coordinates in [−1, 1] that stand for factors
LEVEL_SPREAD = 0.9  # of a station's power. Two thirds of the particles begin at the budget, others to −22 dB
OFF = 1e-30  # the weight in zero forcing of a receiver whose stream is not sent


def factor(x: Float[Tensor, "*S"]) -> Float[Tensor, "*S"]:
    """Map [−1, 1] to ±87 dB: finely around 0 dB, and far enough to switch a stream off at a high SNR."""
    return (2 * x + 18 * x**3).exp()


class Beamformer:
    """Gives W for a surface and a particle's coordinates.

    The problem has no groups, and a silent receiver for each of a station's last `extra_streams`.
    """

    def __init__(self, problem: Problem, allowed: FeasibleSet, extra_streams: int) -> None:
        self.allowed = allowed
        self.extra_streams = extra_streams * problem.user_antennas
        self.splits = problem.roles.splits
        channel = problem.channel
        has_routes = (channel.is_path_sum or channel.needs_routes) and not channel.variables
        self.routes = problem.routes() if has_routes else None
        self.budgeted = problem.objective.budgeted
        self.power = (problem if self.budgeted else Targeted.in_units(problem, *allowed.start())).power
        self.silence = torch.zeros_like(channel.direct[:, 0])
        fewest_antennas = min(x.elements for x in allowed.layout.stations)
        crowded = self.silence.shape[1] * self.silence.shape[2] > fewest_antennas
        self.selects = crowded and not problem.objective.serves_everyone  # whether `_is_on` drops streams

    def coordinates(self) -> dict[str, tuple[int, float, int]]:
        """Return each part's count of coordinates in [−1, 1], their spread, and how many drops share it."""
        _, cells, streams, antennas = self.silence.shape
        stations = self.power.shape[1]
        pool = self.allowed.groups.of_budget.size
        return {
            "priority": (cells * streams, SPREAD, 1),
            "cut": (int(self.selects), SPREAD, 1),
            "boost": (cells * streams, SPREAD, 1),
            "level": (stations, LEVEL_SPREAD, 1),
            "pool": (stations * (pool > 1), SPREAD / 3, pool),
            "extra": (2 * cells * self.extra_streams * antennas, SPREAD, 1),
        }

    def __call__(self, problem: Problem, own: Mapping[str, Tensor], theta: Phases, d: Shape) -> Beams:
        layout = self.allowed.layout
        power = self._power(own)
        priority, boost = (factor(own[x]).view(self.silence.shape[:3]) for x in ("priority", "boost"))
        is_on = self._is_on(own).view_as(priority)
        W = regularised(
            problem.replace(power=power).per_antenna(), theta, d, priority * (is_on + OFF), self.routes
        )
        if self.extra_streams:  # they have no receiver to aim at, so the particle holds their entries
            entries = torch.complex(*own["extra"].chunk(2, 1)).view_as(W[:, :, -self.extra_streams :])
            common = W.sum(2, keepdim=True) * self.splits  # all users hear this beam
            W[:, :, -self.extra_streams :] = common + layout.scaled(entries, power / W.shape[3])
        W = W * (boost.sqrt() * is_on)[..., None]
        spent = layout.spent(W)
        W = layout.scaled(W, power / torch.where(spent > 0, spent, 1))
        return W if self.budgeted else self._for_targets(problem, W, theta, d, boost)

    def _is_on(self, own: Mapping[str, Tensor]) -> Bool[Tensor, "B streams"]:
        """Return which streams are sent: those whose priority reaches the cut, and always the highest.

        With more users than antennas the best design serves few, which small steps would hardly reach.
        """
        priority = own["priority"]
        if not self.selects:
            return torch.ones_like(priority, dtype=torch.bool)
        return priority >= torch.minimum(2 * own["cut"] - SPREAD / 2, priority.amax(1, keepdim=True))

    def _power(self, own: Mapping[str, Tensor]) -> Float[Tensor, "B stations"]:
        """Return the watts that each station sends."""
        power = self.power
        if not self.budgeted:
            return power * factor(own["level"])
        if (members := self.allowed.groups.of_budget).size > 1:
            shares = factor(own["pool"])
            power = members.common(power) * shares / members.common(shares)
        return power * factor((own["level"] + SPREAD).clamp_max(0))

    def _for_targets(
        self, problem: Problem, W: Beams, theta: Phases, d: Shape, boost: Float[Tensor, "B L K"]
    ) -> Beams:
        """Scale the streams so that each user just meets its SINR target, where any scaling does that.

        That is the least power for these directions, unless users have several antennas or there are
        further limits. The particle then also moves each target, by the boost of the user's first stream.
        """
        antennas = problem.user_antennas
        exact = antennas == 1 and not (problem.constraints or self.allowed.layout.amplifiers)
        target = target_of(problem) * (1 if exact else boost.flatten(1)[:, ::antennas])
        heard = problem.receive(W, theta, d).heard
        signal = heard.diagonal(dim1=1, dim2=2)
        active = problem.weights.flatten(1) > 0
        alone = torch.where(active, target / floor(signal), 0)  # the scales without interference
        eye = torch.eye(heard.shape[1], dtype=heard.dtype, device=heard.device)
        idle = ~active * bool(problem.constraints)  # a target's stream may serve a constraint, so it is kept
        scales = solve(eye - alone[..., None] * heard * (1 - eye), (alone + idle)[..., None])[..., 0]
        exist = (((scales > 0) & (scales < 1e20)) | ~active).all(1, keepdim=True)
        scales = torch.where(exist, scales * (active | idle), 1).repeat_interleave(antennas, 1)
        return W * scales.sqrt().view_as(boost)[..., None]
