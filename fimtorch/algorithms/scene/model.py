"""The model of a scene with a free W. Its gradient comes from autograd."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.algorithms.common.blocks import OVERREACH, RATE_VARIANCE
from fimtorch.algorithms.free.chart import LEAST_CURVATURE, Vector
from fimtorch.algorithms.free.model import SURFACE_STEP, ChartModel, gradient_of, variables_of
from fimtorch.algorithms.free.records import Bounds, Feedback, ReceivedDesign, Scorer
from fimtorch.algorithms.joint.evaluation import Point
from fimtorch.algorithms.joint.variables import Variables
from fimtorch.algorithms.scene.chart import LEVEL, BeamChart, Parts, SceneChart, Z
from fimtorch.model.record import Record
from fimtorch.model.scene.aperture import Aperture
from fimtorch.model.scene.layout import along
from fimtorch.model.scene.limits import SceneLimits
from fimtorch.model.scene.movement import Movement
from fimtorch.model.scene.routes import Routes
from fimtorch.model.tensors import abs2, cast, floor

NUDGE = 0.01  # wavelengths, for the rate at which a move turns a term
TIGHT, BEYOND = 0.99, 1.5  # a budget binds from this share on, and the origin then lies this far beyond it


@dataclass(frozen=True, eq=False)
class SceneDesign(ReceivedDesign):
    """A `ReceivedDesign` with the power that each amplifying surface spends."""

    amplified: Float[Tensor, "G S amplifiers"]


@dataclass(frozen=True, eq=False)
class NoisyRoutes(Record):
    """The routes through the scene for each member, and the noise at each receiver."""

    routes: Routes
    noise: Float[Tensor, "rows K"]

    def channel(self, routes: Routes, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the channel, and the same at unit noise in double precision."""
        raw, noises = routes.channel(theta)
        exact, *noises = (cast(x, torch.float64) for x in (raw, *noises))
        return raw, routes.whitened(exact, noises, self.noise)

    def working(self, x: Tensor) -> Tensor:
        """Cast to the precision of the routes."""
        return cast(x, self.routes.d.dtype)


class ForwardPass(NamedTuple):
    """A design with what is received of it, and the intermediate results that its gradient needs."""

    W: Complex[Tensor, "rows K M"]
    theta: Tensor
    d: Tensor
    received: Complex[Tensor, "rows K K"]
    amplified: Tensor
    channels: list[Tensor]  # before the noise is whitened: each that was used

    def trial(self, size: int, combines: bool) -> SceneDesign:
        W, theta, d, received, amplified = (x.detach().unflatten(0, (-1, size)) for x in self[:5])
        received = received[:, :, None]
        return SceneDesign(
            W[:, :, None], theta, d, abs2(received), received[..., : None if combines else 0], amplified
        )


def _factors(
    turns: dict[str, Tensor], places: dict[str, slice], count: int
) -> Complex[Tensor, "rows 1 _"] | None:
    """Return the phase factors of all stations' antennas, or of all users', or None if none turn."""
    own = [
        pad(turns[name], (x.start, count - x.stop), value=1) for name, x in places.items() if name in turns
    ]
    return math.prod(own[1:], start=own[0])[:, None] if own else None


def _forward(noisy: NoisyRoutes, chart: SceneChart, parts: Parts) -> ForwardPass:
    """Compute the design at these coordinates, and what each receiver gets of each stream."""
    layout = chart.layout
    theta, d, turns = chart.surfaces(parts)
    routes = noisy.routes.displaced(noisy.working(d))
    setting = noisy.working(theta)
    worst = chart.members.largest if "theta" in chart.shared else torch.clone
    at_stations = _factors(turns, layout.antennas, layout.sizes["M"])
    at_users = _factors(turns, layout.receivers, layout.sizes["K"])

    def beams(channel: Tensor) -> Tensor:
        channel = channel if at_stations is None else channel * at_stations
        channel = channel if at_users is None else channel * at_users.mT
        W = chart.beams.beams(parts[Z], parts[LEVEL], channel)
        if chart.pool is not None:
            spent = chart.members.common(layout.spent(W[:, None]))
            W = layout.scaled(W[:, None], floor(chart.pool) / torch.maximum(spent, floor(chart.pool)))[:, 0]
        return W if at_stations is None else W * at_stations

    if not layout.amplifiers:
        raw, channel = noisy.channel(routes, setting)
        W = beams(channel)
        return ForwardPass(
            W, cast(theta, torch.float64), d, received=channel @ W.mT, amplified=d[:, :0], channels=[raw]
        )

    # The budget of a surface depends on W, and W follows the channel. So the first channel is a forecast.
    before = chart.beams.direction * layout.by_antenna(chart.beams.size)[:, None]
    first, channel = noisy.channel(routes, routes.amplify(setting, noisy.working(before), worst)[0])
    W = beams(channel)
    setting, amplified = routes.amplify(setting, noisy.working(W), worst)
    raw, channel = noisy.channel(routes, setting)
    return ForwardPass(
        W,
        cast(setting, torch.float64),
        d,
        received=channel @ W.mT,
        amplified=amplified.double(),
        channels=[first, raw],
    )


@dataclass(frozen=True, eq=False)
class SceneModel(ChartModel):
    """The model that the ascent climbs in a scene.

    Its `Point` has the gradient in the channel as `by_path`, and theta as `term`.
    """

    limits = replace(ChartModel.limits, pairs=20)

    noisy: NoisyRoutes
    chart: SceneChart

    def slopes(self, x: Vector) -> tuple[Tensor, ...]:
        size = x.shape[1]
        combines = self.chart.layout.user_antennas > 1
        with torch.enable_grad():
            leaves = {
                key: a.detach().requires_grad_() for key, a in self.chart.split(x.flatten(0, 1)).items()
            }
            forward = _forward(self.noisy, self.chart, leaves)
        trial = forward.trial(size, combines)
        feedback = self.scorer(trial)
        by_W, by_theta, by_d, by_power, by_amplitudes, by_amplified = feedback.gradients
        if not combines:
            by_amplitudes = (
                None
                if by_power is None
                else 2 * by_power.view_as(forward.received) * forward.received.detach()
            )
        pairs = zip(forward[:5], (by_W, by_theta, by_d, by_amplitudes, by_amplified), strict=True)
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
        return feedback.score, gradient, by_channel.unflatten(0, (-1, size)), trial.theta

    def _parts(self, variables: Variables) -> Parts:
        return self.chart.split(variables.vector.view_as(self.low).flatten(0, 1))

    def moved(self, point: Point, step: Tensor, fraction: Tensor | float) -> Variables:
        """Take a step, and project into the box and then into any further limit of a movement."""
        chart = self.chart
        variables = super().moved(point, step, fraction)
        if any(type(x.movement).nearest is not Movement.nearest for x in chart.layout.movers):  # type: ignore[union-attr]
            parts = self._parts(variables)
            d = chart.limits.clip(chart.displaced(parts), chart.displaced(self._parts(point.variables)))
            for name in (name for kind, name in parts if kind == "move"):
                parts["move", name].copy_((d - chart.d)[:, chart.layout.in_d[name]])
        return variables

    def _terms(self, point: Point, d: Tensor) -> tuple[Any, list[Aperture]]:
        """Return `Routes.terms` at a point, and the apertures whose free variables it describes."""
        noisy, chart = self.noisy, self.chart
        routes = noisy.routes.displaced(noisy.working(d))
        theta = noisy.working(point.term.flatten(0, 1))
        free = dict.fromkeys(name for kind, name in chart.low if kind in ("turn", "move"))
        apertures = (chart.layout.apertures[name] for name in free)
        described = [x for x in apertures if x.kind != "surface" or routes.is_diagonal(x, theta)]
        return routes.terms(theta, point.by_path.flatten(0, 1)), described

    def jump(self, point: Point, threshold: float) -> Variables:
        """Move each aperture's elements to where the linearised score is highest if all others stay."""
        chart = self.chart
        steps = Parts()
        d = chart.displaced(self._parts(point.variables))
        terms, apertures = self._terms(point, d)
        for x in apertures:
            key = ("turn", x.name)
            none = self.noisy.working(d.new_zeros(len(d), x.elements, 3))
            here = chart.common(key, terms(x, none, none[0, :1]))
            if key in chart.high:
                turns = chart.high[key].view_as(here) > 0
            else:
                turns = torch.zeros_like(here, dtype=torch.bool)

            def gain_of(options: Tensor) -> Tensor:
                worth = torch.where(turns, abs2(options).sqrt(), options.real)  # noqa: B023
                return chart.members.common((worth - here.real).sum(2))  # noqa: B023

            gain = gain_of(here)[:, 0]
            there = here
            least = threshold * gain.amax(1, keepdim=True)
            go = gain > least
            undone: Tensor | float = 0.0
            if x.movement and (move := ("move", x.name)) in chart.low:
                axes = x.movement.axes
                now = chart.layout.moves(x, d)
                rest = x.rest(d)
                anchor, grid = x.movement.places(rest)
                options = chart.common(
                    key, terms(x, *(self.noisy.working(along(axes, a)) for a in (anchor - now, grid)))
                )
                moves = (chart.high[move] > chart.low[move]).view_as(now).any(2)
                gains = gain_of(options) * moves[:, None]
                least = torch.maximum(least, threshold * gains.amax((1, 2))[:, None])
                choice = x.movement.jump(gains - torch.maximum(gain, least)[:, None], now, rest)
                goes = choice >= 0
                place = choice.clamp_min(0)
                step = ((1 + OVERREACH) * (anchor + grid[place]) - now) * goes[..., None]
                there = torch.where(
                    goes[:, None, None], options.gather(1, place[:, None, None].expand_as(here)), here
                )
                steps[move] = step.flatten(1)
                go = goes | (gain > least)
                undone = chart.sheared(x, step)
            steps[key] = undone - (there.angle() * (go[:, None, None] & turns)).flatten(1)
        return self.moved(point, chart.vector(steps).flatten(1), 1.0)


def scene_model(
    start: ReceivedDesign,
    feedback: Feedback,
    noisy: NoisyRoutes,
    limits: SceneLimits,
    bounds: Bounds,
    scorer: Scorer,
) -> tuple[SceneModel, Point]:
    """Return the model whose variables are 0 at `start`, and its point there, given the feedback there."""
    origin, by = (x.map(lambda a: a.flatten(0, 1)) for x in (start, gradient_of(start, feedback)))
    channel = noisy.channel(noisy.routes.displaced(noisy.working(origin.d)), noisy.working(origin.theta))[1]
    beams = BeamChart.about(limits.layout, origin, by, channel)
    chart = SceneChart.about(limits, beams, noisy.working(origin.theta), origin.d, bounds)
    low, high = (
        torch.cat(list(x.values()), 1).unflatten(0, bounds.drop.shape) for x in (chart.low, chart.high)
    )
    zero = variables_of(torch.zeros_like(low))

    # The first evaluation ignores the budgets that only scale a design, to see whether they bind.
    loose = replace(
        chart, theta=chart.theta * math.sqrt(TIGHT) if limits.layout.amplifiers else chart.theta, pool=None
    )
    model = SceneModel(
        low, high, scale=torch.ones_like(low), scorer=lambda _: feedback, noisy=noisy, chart=loose
    )
    point = model.evaluate(zero)
    shear, curvature = _fit_surfaces(model, point, by)
    curvature |= {
        Z: 2 * limits.layout.by_antenna(beams.curvature).repeat(1, 2 * channel.shape[1]),
        LEVEL: beams.curvature,
    }
    scale = 1 / chart.vector(curvature).clamp_min(LEAST_CURVATURE)
    idle = {
        key: torch.ones_like(x)
        for key, x in chart.low.items()
        if key[0] == "turn" and key[1] not in limits.layout.in_theta
    }
    chart = _beyond_budgets(
        replace(chart, shear=shear), origin, chart.split(point.gradient.view_as(low).flatten(0, 1))
    )
    model = SceneModel(
        low, high, scale=scale * (1 - chart.vector(idle)), scorer=scorer, noisy=noisy, chart=chart
    )
    return model, replace(model, scorer=lambda _: feedback).evaluate(zero)


def _beyond_budgets(chart: SceneChart, origin: Any, gradient: Parts) -> SceneChart:
    """Return the chart with its origin beyond the budgets that bind.

    Those budgets scale the design back, so the steps meet no kink there.
    """
    layout, members = chart.layout, chart.members
    size, boost = chart.beams.size, chart.beams.boost

    def setting(x: Aperture, own: Tensor) -> Tensor:
        if x not in layout.amplifiers or (key := ("step", x.name)) not in gradient:
            return own
        spent = origin.amplified[:, layout.amplifiers.index(x), None]
        spent = members.largest(spent) if "theta" in chart.shared else spent
        return torch.where(
            (spent > TIGHT * x.response.power) & (gradient[key].sum(1, True) > 0), BEYOND * own, own
        )

    if chart.pool is not None:
        binds = (members.common(size.square()) > TIGHT * chart.pool) & (members.common(gradient[LEVEL]) > 0)
        boost = torch.where(binds, BEYOND, 1).to(size)
    return replace(
        chart, theta=layout.each_surface(chart.theta, setting), beams=replace(chart.beams, boost=boost)
    )


def _fit_surfaces(model: SceneModel, point: Point, by: ReceivedDesign) -> tuple[dict[str, Tensor], Parts]:
    """Return each aperture's shear, and its variables' curvatures. `joint.evaluation` has the reasons."""
    chart, noisy = model.chart, model.noisy
    layout = chart.layout
    terms, described = model._terms(point, chart.d)
    shear: dict[str, Tensor] = {}
    curvature = Parts()
    for x in (layout.apertures[name] for name in dict.fromkeys(name for _, name in chart.low if name)):
        axes = x.movement.axes if x.movement and ("move", x.name) in chart.low else ()
        turn = ("turn", x.name)
        none = noisy.working(chart.d.new_zeros(len(chart.d), x.elements, 3))
        rate: Any = math.tau
        if x in described:
            nudges = torch.cat([none[0, :1], NUDGE * torch.eye(3).to(none)[list(axes)]])
            term, *nudged = cast(terms(x, none, nudges), torch.float64).unbind(1)
            typical = floor(abs2(term).mean((1, 2), keepdim=True))
            size = (abs2(term) + typical).sqrt() / SURFACE_STEP
            if axes:
                turning = torch.stack([(a * term.conj()).imag.sum(2) for a in nudged], 2)
                rate = chart.common(turn, turning) / (
                    NUDGE * floor(chart.common(turn, abs2(term).sum(2, True)))
                )
                shear |= {x.name: rate} if turn in chart.low else {}
                rate = rate.square().mean(1, keepdim=True).sqrt()
        else:
            size = _mixed_size(model, point, x)[:, None, None].expand(-1, 1, x.elements) / SURFACE_STEP

        whole = size.sum(1)
        curvature[turn] = size.flatten(1) + (
            by.theta[:, layout.in_theta[x.name]].abs() if x.kind == "surface" and x in described else 0
        )
        curvature["step", x.name] = (
            whole if chart.low.get(("step", x.name), whole).shape == whole.shape else whole[:, :1]
        )
        if axes:
            fixed = (
                chart.high[turn].view(len(whole), -1, x.elements)[:, 0, :, None] == 0
                if x.name in shear
                else True
            )
            stiffness = whole[..., None] * (RATE_VARIANCE + rate**2 * fixed)
            curvature["move", x.name] = (
                stiffness.expand(-1, -1, len(axes)).flatten(1) + by.d[:, layout.in_d[x.name]].abs()
            )
    return shear, curvature


def _mixed_size(model: SceneModel, point: Point, surface: Aperture) -> Float[Tensor, " rows"]:
    """Return what stands for the size of an element's term, where the response mixes the elements."""
    noisy = model.noisy
    theta = noisy.working(point.term.flatten(0, 1))
    routes = noisy.routes.displaced(noisy.working(model.chart.d))
    before = routes.forwards(theta, point.by_path.flatten(0, 1))[0][surface.name]
    if (after := routes.backwards(theta).get(surface.name)) is None:
        return torch.zeros_like(model.chart.d[:, 0])
    overlap = (before @ before.mH) * (after @ after.mH)
    return overlap.real.sum((1, 2)).double().clamp_min(0).sqrt() / surface.elements
