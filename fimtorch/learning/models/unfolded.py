"""`joint`, unrolled to a fixed depth, with networks that set every step size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor, nn

from fimtorch.algorithms.beams.following import Following
from fimtorch.algorithms.common.batching import only_where
from fimtorch.algorithms.common.blocks import Vector
from fimtorch.algorithms.common.quasi_newton import QuasiNewton, dot
from fimtorch.algorithms.common.system import System
from fimtorch.algorithms.joint.evaluation import Evaluation, evaluate_in_full, precondition
from fimtorch.algorithms.joint.jumps import best_jumps
from fimtorch.algorithms.joint.model import FollowingModel
from fimtorch.algorithms.joint.selection import FixedChannel, improve, only, ranked, rates_alone
from fimtorch.algorithms.joint.variables import Variables
from fimtorch.errors import check_choice, check_integer, check_number
from fimtorch.learning.averaging import Averaging, Dual
from fimtorch.learning.efficiency import best_range
from fimtorch.learning.graph import bounded, cap_outliers, constants
from fimtorch.learning.network import Network, Prediction, features, quiet_linear
from fimtorch.model.features import BEYOND_THE_PAPER, Feature
from fimtorch.model.objectives import EnergyEfficiency
from fimtorch.model.problem import Problem
from fimtorch.model.tensors import floor
from fimtorch.solvers.plan import refuse_lacking

# An untrained layer takes this fraction of the plain step, and nothing else.
FIRST_STEP = 0.1
LIMITS = replace(FollowingModel.limits, pairs=3)
CONTESTED_BELOW = 2.0  # an SINR; where no user's is lower, nobody is worth dropping
AFTER_SELECTION = 1.02  # what another set of users must gain


@dataclass
class Past:
    """The previous layer's point and plain step, and the L-BFGS memory."""

    point: Evaluation
    plain: Vector
    memory: QuasiNewton


def blocks(system: System, vector: Vector) -> list[Float[Tensor, "B ..."]]:
    """Split a vector into angles [B, N], displacements [B, N], shares [B, L, K] and levels [B, L, 1].

    Variables that the scheme fixes are 0.
    """
    values = system.blocks.split(vector)
    angle, shape = (values[x] if x in values else torch.zeros_like(system.shape) for x in ("angle", "shape"))
    return [
        angle,
        shape,
        values["share"].unflatten(1, (values["level"].shape[1], -1)),
        values["level"][..., None],
    ]


class Layer(nn.Module):
    """One layer, which mixes three directions per variable: the plain, the L-BFGS and the last step.

    One small network is shared by the elements and one by the streams. Both also see a summary
    of the drop. In a layer with a `threshold`, the elements that gain most jump instead.
    """

    def __init__(self, hidden: int, threshold: float | None) -> None:
        super().__init__()
        self.threshold = threshold
        self.summary = nn.Sequential(nn.Linear(13, 2 * hidden), nn.SiLU(), nn.Linear(2 * hidden, 2 * hidden))
        self.element_in, self.element_out = nn.Linear(10, hidden, bias=False), quiet_linear(hidden, 7)
        self.stream_in, self.stream_out = nn.Linear(12, hidden, bias=False), quiet_linear(2 * hidden, 9)

    def forward(
        self, system: System, point: Evaluation, following: Following, past: Past, plain: Vector
    ) -> tuple[Variables, dict[str, Float[Tensor, "..."]]]:
        last = point.variables.vector - past.point.variables.vector
        directions = (plain, FollowingModel(system).direction(past.memory, point), last)
        angles, shapes, shares, levels = zip(*(blocks(system, x) for x in directions), strict=True)
        before = blocks(system, past.plain)
        summary = self.summary(_summary(system, point, following, past, directions))
        for_elements, for_streams = summary.chunk(2, 1)

        turn = move = gain = jumping = torch.zeros_like(system.shape)
        if self.threshold is not None and system.free_surface:
            jumps = best_jumps(system, point)
            turn, move, gain = jumps.turn, jumps.move, jumps.gain
            jumping = (gain > self.threshold).to(jumping.dtype)
        aligned = (
            point.term.real * system.blocks.split(point.step_scale)["angle"] if system.free_phases else gain
        )
        seen = features(
            aligned, gain, move.abs(), angles[0].abs(),
            *(_agree(own[0], other) for own, old in ((angles, before[0]), (shapes, before[1]))
              for other in (own[1], own[2], old)),
        )  # fmt: skip
        element = self.element_out((self.element_in(seen) + for_elements[:, None]).relu())
        element = bounded(element.movedim(2, 0).contiguous())
        angle, shape = _mix(element[:3], angles), _mix(element[3:6], shapes)
        # An element that changes lobe needs its whole turn; one that stays may take a part.
        angle = torch.lerp(angle, turn * (1 + element[6] * (move.abs() < 0.15)), jumping)

        sinr = (following.signal / following.disturbance).view_as(following.shares)
        weight = system.weights.view_as(sinr) / floor(system.weights.mean(1))[:, None, None]
        seen = features(
            *shares, *levels, before[2], sinr.log1p() / 3, following.disturbance.view_as(sinr).log() / 3,
            floor(following.shares * sinr.shape[2]).log() / 3, following.allocation.level[..., None] / 3,
            floor(weight).log(),
        )  # fmt: skip
        hidden = (self.stream_in(seen) + for_streams[:, None, None]).relu()
        cell_mean = hidden.mean(2, keepdim=True).expand_as(hidden)
        stream = bounded(self.stream_out(torch.cat([hidden, cell_mean], 3)).movedim(3, 0))
        cell = stream[4:].mean(3, keepdim=True)
        share = bounded(_mix(stream[:3], shares) + stream[3])
        level = bounded(_mix(cell[:3], levels) + cell[3])

        step = system.blocks.join(
            {"angle": angle, "shape": torch.lerp(shape, move, jumping), "share": share, "level": level}
        )
        variables = point.variables.moved(system, step, point.multiplier_step * (FIRST_STEP + cell[4]))
        return variables, {"phase": element[0], "shape": element[3], "power": stream[0]}


class Unfolded(Network):
    """An unfolded `joint`: each layer evaluates the WSR's gradient once, as one of its iterations does.

    Args:
        layers: The layers that step.
        hidden: The width of their small networks. That of the averaging layers is twice this.
        hops: Per layer from the first: the threshold of its jump, or None for no jump.
        keep_best: Outside training, return the best layer's output rather than the last one's.
        averaging: The layers that come before them, and set the whole surface at once.
        select_users: Outside training, search for a better set of users before the first step.
    """

    depth: int

    def __init__(
        self,
        layers: int = 12,
        hidden: int = 16,
        hops: Sequence[float | None] = (),
        keep_best: bool = True,
        averaging: int = 0,
        select_users: bool = False,
    ) -> None:
        check_integer("model.layers", layers, 1, 256)
        check_integer("model.hidden", hidden, 1, 512)
        check_integer("model.averaging", averaging, 0, 256)
        check_choice("model.keep_best", keep_best, (True, False))
        check_choice("model.select_users", select_users, (True, False))
        for threshold in hops:
            check_number("model.hops", 0 if threshold is None else threshold, 0, 1)
        later = {"averaging": averaging, "select_users": select_users}  # a stored study's hash lacks them
        super().__init__(
            layers=layers,
            hidden=hidden,
            hops=list(hops),
            keep_best=keep_best,
            **{name: x for name, x in later.items() if x},
        )
        self.depth = averaging + layers
        self.keep_best = keep_best
        self.select_users = select_users
        self.layers = nn.ModuleList(Layer(hidden, hops[i] if i < len(hops) else None) for i in range(layers))
        self.averaging = nn.ModuleList(Averaging(2 * hidden, i, averaging) for i in range(averaging))

    lacks = BEYOND_THE_PAPER & ~Feature.OBJECTIVE | Feature.TARGETS

    def check(self, problem: Problem) -> None:
        if problem.objective.rule == "free" and type(problem.objective) is not EnergyEfficiency:
            refuse_lacking(type(self).__name__, Feature.RECEPTION, problem)
        super().check(problem)

    def forward(self, system: System, trace: bool = False) -> Prediction:
        if type(system.goal.objective) is EnergyEfficiency:
            return best_range(self._unrolled, system, trace)
        found = self._unrolled(system, trace)
        if system.goal.is_sum_rate or self.training:
            return found
        channel = system.at(found.design.shape).effective(found.design.phases)
        beams = system.goal.finish(channel, found.design.beams)[0]
        return replace(found, design=replace(found.design, beams=beams))

    def _unrolled(self, system: System, trace: bool) -> Prediction:
        variables = Variables.start(system)
        past = None
        scores = []
        log = LayerLog(system, self.keep_best and not self.training, trace)
        sizes: dict[str, Tensor] = {}
        if self.averaging:
            dual = Dual.start(system)
            for layer in self.averaging:
                log.add(
                    variables,
                    dual.following.score if system.goal.is_sum_rate else variables.following(system).score,
                )
                dual = layer(system, dual)
                variables = dual.variables(system)
        if self.select_users and not (self.training or system.goal.objective.serves_everyone):
            variables = _with_best_users(system, variables)
        always = torch.ones_like(system.keys, dtype=torch.bool)
        for index, layer in enumerate(self.layers):
            point, following = evaluate_in_full(system, variables)
            log.add(variables, point.score)
            scores.append(point.score)
            plain = precondition(system, point, point.gradient)
            if past is None:
                past = Past(point, torch.zeros_like(plain), QuasiNewton.blank(point.gradient, LIMITS))
            else:
                with torch.no_grad():
                    past.memory = FollowingModel(system).learn(past.memory, past.point, point, always)
            variables, steps = layer(system, point, following, past, plain)
            past = Past(point, plain, past.memory)
            cap_outliers(variables.vector, variables.multiplier)
            if trace:
                sizes |= {f"{name}/{index + 1:02}": FIRST_STEP + x.mean() for name, x in steps.items()}
        return Prediction(log.best_with(variables).design(system), log.curve, sizes, scores)


class LayerLog:
    """A record of the layers' inputs: the best of them if `wanted`, and their true WSR if `trace`."""

    def __init__(self, system: System, wanted: bool, trace: bool) -> None:
        self.system = system
        self.wanted = wanted
        self.trace = trace
        self.best: Variables | None = None
        self.score = torch.full_like(system.wsr_unit, -math.inf)
        self.curve: list[Float[Tensor, " B"]] = []

    def add(self, variables: Variables, score: Float[Tensor, " B"]) -> None:
        system = self.system
        if self.wanted:
            self.best = variables.where(score > self.score, self.best or variables)
            self.score = torch.fmax(score, self.score)
        if self.trace:
            exact = system.truth is None and system.goal.is_sum_rate
            self.curve.append(
                score * system.wsr_unit if exact else system.true_value(variables.design(system))
            )

    def best_with(self, last: Variables) -> Variables:
        """Return, for each drop, the better of `last` and the best input so far."""
        if self.best is None:
            return last
        return last.where(last.following(self.system).score > self.score, self.best)


def _with_best_users(system: System, variables: Variables) -> Variables:
    """Search for a better set of users to serve, in the drops where some user's SINR is low.

    No network that treats all users alike can choose between two with the same channel. A search can.
    """

    def search(part: Variables, system: System) -> Variables:
        now = part.following(system)
        fixed = FixedChannel(now.channel, system.goal, torch.zeros_like(now.score))
        found = improve(fixed, only(ranked(rates_alone(fixed), 1)[0], now.rates.shape[1]))
        other = part.with_allocation(system, fixed.serving(found.users))
        return other.where(found.score > AFTER_SELECTION * now.score, part)

    now = variables.following(system)
    contested = ((now.signal < CONTESTED_BELOW * now.disturbance) & (system.weights > 0)).any(1)
    return only_where(contested, search, variables, system)


def _mix(factors: Float[Tensor, "3 ..."], directions: Sequence[Float[Tensor, "..."]]) -> Float[Tensor, "..."]:
    """Return the sum of the plain, L-BFGS and last steps, each times its learned factor."""
    plain, curved, last = directions
    return torch.addcmul(
        torch.addcmul((FIRST_STEP + factors[0]) * plain, factors[1], curved), factors[2], last
    )


def _agree(a: Float[Tensor, "B N"], b: Float[Tensor, "B N"]) -> Float[Tensor, "B N"]:
    """Return a·b for each element, in units of the mean of a²."""
    a = a.detach()
    return a * b.detach() / floor(a.square().mean(1, keepdim=True))


@torch.no_grad()
def _summary(
    system: System, point: Evaluation, following: Following, past: Past, directions: Sequence[Vector]
) -> Float[Tensor, "B 13"]:
    """Return features of each drop's progress, which depend on no unit and no ordering."""
    score = floor(point.score)
    derivatives = [(100 * dot(point.gradient, x)[:, 0] / score).asinh() / 3 for x in directions]
    predicted = dot(past.point.gradient, directions[2])[:, 0]
    return features(
        *derivatives,
        (100 * (1 - past.point.score / score)).asinh() / 3,
        dot(point.gradient, directions[2])[:, 0] / floor(predicted.abs()),
        past.memory.scale[:, 0].log() / 2,
        (following.signal / following.disturbance).log1p().mean(1) / 3,
        following.disturbance.log().mean(1) / 3,
        *constants(system),
    )
