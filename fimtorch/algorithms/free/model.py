"""The model in which W is free. Its variables are a chart's, and its gradient comes from autograd."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.algorithms.common.blocks import OVERREACH
from fimtorch.algorithms.common.quasi_newton import QuasiNewton, StepLimits
from fimtorch.algorithms.free.chart import LEVEL, Beams, Chart, Parts, Z
from fimtorch.algorithms.free.records import ReceivedDesign, Scorer, within_pool
from fimtorch.algorithms.joint.evaluation import Point
from fimtorch.algorithms.joint.model import Model
from fimtorch.algorithms.joint.variables import Variables
from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.apertures.layout import Layout, along
from fimtorch.model.apertures.movement import Movement
from fimtorch.model.routes.noisy import AnyRoutes
from fimtorch.model.routes.terms import Terms, TermsOf
from fimtorch.model.tensors import abs2, constant

SETBACK = 0.1  # of the score: what a jump may lose, for the steps to win back

Vector = Float[Tensor, "G S _"]  # of each member's coordinates
Row = Float[Tensor, "G _"]  # the vectors of a group's members, one after another


class ForwardPass(NamedTuple):
    """A design with what is received of it, and the intermediate results that its gradient needs."""

    W: Beams
    theta: Tensor
    d: Tensor
    received: Complex[Tensor, "rows L U K"]
    amplified: Tensor
    channels: list[Tensor]  # before the noise is whitened: each that was used


def _factors(
    turns: dict[str, Tensor], places: dict[str, slice], count: int
) -> Complex[Tensor, "rows 1 _"] | None:
    """Return the phase factors of all stations' antennas, or of all users', or None if none turn."""
    own = [
        pad(turns[name], (x.start, count - x.stop), value=1) for name, x in places.items() if name in turns
    ]
    return math.prod(own[1:], start=own[0])[:, None] if own else None


def _forward(rest: AnyRoutes, chart: Chart, parts: Parts) -> ForwardPass:
    """Compute the design at these coordinates, and what each receiver gets of each stream."""
    layout = chart.layout
    cells = layout.cells
    theta, d, turns = chart.surfaces(parts)
    routes = rest.displaced(d)
    worst = chart.members.largest if "theta" in chart.shared else torch.clone
    at_stations = _factors(turns, layout.antennas, cells * layout.sizes["M"])
    at_stations = None if at_stations is None else at_stations.view(len(d), cells, 1, -1)
    at_users = _factors(turns, layout.receivers, cells * layout.sizes["K"])

    def beams(channel: Tensor) -> Tensor:
        channel = channel if at_stations is None else channel * at_stations
        channel = channel if at_users is None else channel * at_users[..., None]
        W = chart.beams.beams(parts[Z], parts[LEVEL], channel)
        if chart.pool is not None:
            W = layout.scaled(W, within_pool(chart.members.common(layout.spent(W)), chart.pool))
        return W if at_stations is None else W * at_stations

    if not layout.amplifiers:
        raw, channel = routes.channel(theta)
        W = beams(channel)
        return ForwardPass(W, theta, d, channel @ W.mT, amplified=d[:, :0], channels=[raw])

    # The budget of a surface depends on W, and W follows the channel. So the first channel is a forecast.
    before = layout.scaled(chart.beams.direction, chart.beams.power)
    first, channel = routes.channel(routes.amplify(theta, before, worst)[0])
    W = beams(channel)
    theta, amplified = routes.amplify(theta, W, worst)
    raw, channel = routes.channel(theta)
    return ForwardPass(W, theta, d, channel @ W.mT, amplified, channels=[first, raw])


@constant
def _places(
    layout: Layout, name: str, dtype: torch.dtype, device: torch.device
) -> tuple[Float[Tensor, "N axes"], Float[Tensor, "G axes"]]:
    """Return `Movement.places` of an aperture. Finding them reads from the device and copies to it."""
    aperture = layout.apertures[name]
    assert aperture.movement
    return aperture.movement.places(aperture.rest(torch.empty(0, dtype=dtype, device=device)))


def variables_of(x: Vector) -> Variables:
    """Wrap a chart's coordinates as `Variables`. A free W has no multipliers η."""
    return Variables(x.flatten(1), x[..., :0])


@dataclass(frozen=True, eq=False)
class FreeModel(Model[Point]):
    """A chart's coordinates within a box, whose score the caller evaluates. A row is a whole group.

    Its `Point` has the gradient in the channel as `by_path`, and theta as `term`.
    """

    limits = StepLimits(pairs=20, longest_step=1.0, scale_range=(0.002, 10.0))

    low: Vector
    high: Vector
    scale: Vector  # each variable's inverse curvature
    scorer: Scorer
    routes: AnyRoutes  # with every element at rest
    chart: Chart
    combines: bool  # whether the score needs the amplitudes, as for users who combine several antennas

    def evaluate(self, variables: Variables) -> Point:
        x = variables.vector.view_as(self.low)
        with torch.enable_grad():
            leaves = {key: a.detach().requires_grad_() for key, a in self._parts(variables).items()}
            forward = _forward(self.routes, self.chart, leaves)
        W, theta, d, received, amplified = (a.detach().unflatten(0, x.shape[:2]) for a in forward[:5])
        trial = ReceivedDesign.of(W, theta, d, received, amplified, self.combines)
        feedback = self.scorer(trial)
        by_W, by_theta, by_d, by_power, by_received, by_amplified = feedback.gradients
        if by_power is not None and not self.combines:
            by_received = 2 * by_power.view_as(forward.received) * forward.received.detach()
        pairs = zip(forward[:5], (by_W, by_theta, by_d, by_received, by_amplified), strict=True)
        ends = [(a, by.reshape(a.shape)) for a, by in pairs if by is not None and a.requires_grad]
        channels = [a for a in forward.channels if a.requires_grad]
        found = torch.autograd.grad(
            [a for a, _ in ends],
            [*leaves.values(), *channels],
            [by for _, by in ends],
            materialize_grads=True,
        )
        gradient = self.chart.vector(dict(zip(leaves, found, strict=False))).nan_to_num(0, 0, 0)
        by_channel = sum(found[len(leaves) :], torch.zeros_like(forward.channels[0])).conj().resolve_conj()
        free = ((x < self.high) | (gradient < 0)) & ((x > self.low) | (gradient > 0))
        scale = (self.scale * free).flatten(1)
        by_channel = by_channel.unflatten(0, x.shape[:2])
        return Point(variables, feedback.score, gradient.flatten(1), scale, by_channel, trial.theta)

    def direction(self, memory: QuasiNewton, point: Point) -> Row:
        return super().direction(memory, replace(point, gradient=point.gradient * point.step_scale.sign()))

    def least_after_jump(self, score: Float[Tensor, " G"], gain: Float[Tensor, " G"]) -> Float[Tensor, " G"]:
        return score - SETBACK

    def _parts(self, variables: Variables) -> Parts:
        return self.chart.split(variables.vector.view_as(self.low).flatten(0, 1))

    def moved(self, point: Point, step: Tensor, fraction: Tensor | float) -> Variables:
        """Take a step, and project into the box and then into any further limit of a movement."""
        chart = self.chart
        there = (point.variables.vector + fraction * step).view_as(self.low)
        variables = variables_of(there.clamp(self.low, self.high))
        parts = self._parts(variables)
        for x in chart.layout.movers:
            if x.movement and type(x.movement).nearest is not Movement.nearest and ("move", x.name) in parts:
                origin = chart.layout.moves(x, chart.d)
                new, old = (a["move", x.name].view_as(origin) for a in (parts, self._parts(point.variables)))
                new.copy_(x.movement.after_step(origin + new, x.rest(origin), origin + old) - origin)
        return variables

    def terms(self, point: Point, together: bool = False) -> tuple[TermsOf, list[Aperture]]:
        """Return the elements' terms at a point, and the apertures whose free variables it describes."""
        chart = self.chart
        routes = self.routes.displaced(chart.displaced(self._parts(point.variables)))
        theta = point.term.flatten(0, 1)
        free = dict.fromkeys(name for kind, name in chart.low if kind in ("turn", "move"))
        apertures = (chart.layout.apertures[name] for name in free)
        described = [x for x in apertures if routes.has_terms(x, theta)]
        return routes.terms(theta, point.by_path.flatten(0, 1), together), described

    def jump(self, point: Point, threshold: float) -> Variables:
        """Move each aperture's elements to where the linearised score is highest if all others stay."""
        d = self.chart.displaced(self._parts(point.variables))
        terms, apertures = self.terms(point)
        steps = Parts()
        for aperture in apertures:
            shared = aperture.movement is not None and aperture.movement.shares_places
            elsewhere = self.terms(point, together=True)[0] if shared else terms
            steps |= self._jump_of(aperture, terms, elsewhere, d, threshold)
        return self.moved(point, self.chart.vector(steps).flatten(1), 1.0)

    def _jump_of(self, x: Aperture, terms: TermsOf, elsewhere: TermsOf, d: Tensor, threshold: float) -> Parts:
        """Return one aperture's steps. `elsewhere` gives the terms at its movement's places."""
        chart = self.chart
        turn, move = ("turn", x.name), ("move", x.name)
        none = self.routes.working(d.new_zeros(len(d), x.elements, 3))
        staying = terms(x, none, none[0, :1])
        here = chart.common(turn, staying.turning)
        turns = (
            chart.high[turn].view_as(here) > 0 if turn in chart.high else torch.zeros_like(here.real).bool()
        )

        def gain_of(options: Terms) -> tuple[Float[Tensor, "rows G N"], Tensor]:
            turning = chart.common(turn, options.turning)
            gain = (torch.where(turns, abs2(turning).sqrt(), turning.real) - here.real).sum(2)
            if options.fixed is not None and staying.fixed is not None:
                gain = gain + (options.fixed - staying.fixed).real
            return chart.members.common(gain), turning

        gain = gain_of(staying)[0][:, 0]
        least = threshold * gain.amax(1, keepdim=True)
        if not (x.movement and move in chart.low):
            return {turn: -(here.angle() * ((gain > least)[:, None, None] & turns)).flatten(1)}

        now = chart.layout.moves(x, d)
        rest = x.rest(d)
        anchor, grid = _places(chart.layout, x.name, d.dtype, d.device)
        gains, options = gain_of(
            elsewhere(x, *(self.routes.working(along(x.movement.axes, a)) for a in (anchor - now, grid)))
        )
        gains = gains * (chart.high[move] > chart.low[move]).view_as(now).any(2)[:, None]
        if x.coupling:  # beside another element, a term is as large as it is meaningless
            gains = gains * x.movement.is_free(now, rest)
        least = torch.maximum(least, threshold * gains.amax((1, 2))[:, None])
        choice = x.movement.jump(gains - torch.maximum(gain, least)[:, None], now, rest)
        goes = choice >= 0
        place = choice.clamp_min(0)
        step = ((1 + OVERREACH) * (anchor + grid[place]) - now) * goes[..., None]
        there = torch.where(
            goes[:, None, None], options.gather(1, place[:, None, None].expand_as(here)), here
        )
        turning = (goes | (gain > least))[:, None, None] & turns
        return {move: step.flatten(1), turn: chart.sheared(x, step) - (there.angle() * turning).flatten(1)}
