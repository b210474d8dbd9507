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
from fimtorch.algorithms.free.records import Ask, Feedback, Freedom, ReceivedDesign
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
    amplified: Float[Tensor, "G S amplifiers"]


@dataclass(frozen=True, eq=False)
class Heard(Record):
    """The members' routes, and the noise at each receiver."""

    routes: Routes
    noise: Float[Tensor, "rows K"]

    def channel(self, routes: Routes, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The channel, and the same at unit noise in double precision."""
        raw, noises = routes.channel(theta)
        exact, *noises = (cast(x, torch.float64) for x in (raw, *noises))
        return raw, routes.whitened(exact, noises, self.noise)

    def working(self, x: Tensor) -> Tensor:
        return cast(x, self.routes.d.dtype)


class Sent(NamedTuple):
    """A design, and what the gradient needs of the way to it."""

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
    """The turns of all stations' antennas, or of all users', if any turn."""
    own = [
        pad(turns[name], (x.start, count - x.stop), value=1) for name, x in places.items() if name in turns
    ]
    return math.prod(own[1:], start=own[0])[:, None] if own else None


def _send(heard: Heard, chart: SceneChart, parts: Parts) -> Sent:
    layout, (theta, d, turns) = chart.layout, chart.surfaces(parts)
    routes, setting = heard.routes.displaced(heard.working(d)), heard.working(theta)
    worst = chart.members.largest if "theta" in chart.shared else torch.clone
    at_stations, at_users = (
        _factors(turns, x, layout.sizes[axis])
        for x, axis in ((layout.antennas, "M"), (layout.receivers, "K"))
    )

    def beams(channel: Tensor) -> Tensor:
        channel = channel if at_stations is None else channel * at_stations
        channel = channel if at_users is None else channel * at_users.mT
        W = chart.beams.beams(parts[Z], parts[LEVEL], channel)
        if chart.pool is not None:
            spent = chart.members.common(layout.spent(W[:, None]))
            W = layout.scaled(W[:, None], floor(chart.pool) / torch.maximum(spent, floor(chart.pool)))[:, 0]
        return W if at_stations is None else W * at_stations

    if not layout.amplifiers:
        raw, channel = heard.channel(routes, setting)
        W = beams(channel)
        return Sent(W, cast(theta, torch.float64), d, channel @ W.mT, d[:, :0], [raw])

    # The budget of a surface depends on W, and W follows the channel. So the first channel is a forecast.
    before = chart.beams.direction * layout.by_antenna(chart.beams.size)[:, None]
    first, channel = heard.channel(routes, routes.amplify(setting, heard.working(before), worst)[0])
    W = beams(channel)
    setting, amplified = routes.amplify(setting, heard.working(W), worst)
    raw, channel = heard.channel(routes, setting)
    return Sent(W, cast(setting, torch.float64), d, channel @ W.mT, amplified.double(), [first, raw])


@dataclass(frozen=True, eq=False)
class SceneModel(ChartModel):
    """A `Point` has the gradient in the channel as its `by_path`, and theta as its `term`."""

    limits = replace(ChartModel.limits, pairs=20)

    heard: Heard
    chart: SceneChart

    def slopes(self, x: Vector) -> tuple[Tensor, ...]:
        size, combines = x.shape[1], self.chart.layout.user_antennas > 1
        with torch.enable_grad():
            leaves = {
                key: a.detach().requires_grad_() for key, a in self.chart.split(x.flatten(0, 1)).items()
            }
            sent = _send(self.heard, self.chart, leaves)
        trial = sent.trial(size, combines)
        told = self.ask(trial)
        by_W, by_theta, by_d, by_power, by_amplitudes, by_amplified = told.gradients
        if not combines:
            by_amplitudes = (
                None if by_power is None else 2 * by_power.view_as(sent.received) * sent.received.detach()
            )
        pairs = zip(sent[:5], (by_W, by_theta, by_d, by_amplitudes, by_amplified), strict=True)
        ends = [(a, by.reshape(a.shape)) for a, by in pairs if by is not None and a.requires_grad]
        channels = [a for a in sent.channels if a.requires_grad]
        found = torch.autograd.grad(
            [a for a, _ in ends],
            [*leaves.values(), *channels],
            [by for _, by in ends],
            materialize_grads=True,
        )
        gradient = self.chart.vector(dict(zip(leaves, found, strict=False))).nan_to_num(0, 0, 0)
        by_channel = sum(found[len(leaves) :], torch.zeros_like(sent.channels[0])).conj().resolve_conj()
        return told.score, gradient, by_channel.unflatten(0, (-1, size)), trial.theta

    def _parts(self, variables: Variables) -> Parts:
        return self.chart.split(variables.vector.view_as(self.low).flatten(0, 1))

    def moved(self, point: Point, step: Tensor, fraction: Tensor | float) -> Variables:
        """Into the box, and then into whatever else a movement asks for."""
        chart, variables = self.chart, super().moved(point, step, fraction)
        if any(type(x.movement).nearest is not Movement.nearest for x in chart.layout.movers):  # type: ignore[union-attr]
            parts = self._parts(variables)
            d = chart.limits.clip(chart.displaced(parts), chart.displaced(self._parts(point.variables)))
            for name in (name for kind, name in parts if kind == "move"):
                parts["move", name].copy_((d - chart.d)[:, chart.layout.in_d[name]])
        return variables

    def _terms(self, point: Point, d: Tensor) -> tuple[Any, list[Aperture]]:
        """`Routes.terms` at a point, and the apertures whose free variables it describes."""
        heard, chart = self.heard, self.chart
        routes, theta = heard.routes.displaced(heard.working(d)), heard.working(point.term.flatten(0, 1))
        free = dict.fromkeys(name for kind, name in chart.low if kind in ("turn", "move"))
        apertures = (chart.layout.apertures[name] for name in free)
        described = [x for x in apertures if x.kind != "surface" or routes.is_diagonal(x, theta)]
        return routes.terms(theta, point.by_path.flatten(0, 1)), described

    def jump(self, point: Point, threshold: float) -> Variables:
        """In each aperture, elements go where the linearised score is highest if all others stay."""
        chart, steps = self.chart, Parts()
        d = chart.displaced(self._parts(point.variables))
        terms, apertures = self._terms(point, d)
        for x in apertures:
            none, key = self.heard.working(d.new_zeros(len(d), x.elements, 3)), ("turn", x.name)
            here = chart.common(key, terms(x, none, none[0, :1]))
            turns = (
                chart.high[key].view_as(here) > 0 if key in chart.high else torch.zeros_like(here.real).bool()
            )

            def gain_of(options: Tensor) -> Tensor:
                worth = torch.where(turns, abs2(options).sqrt(), options.real)  # noqa: B023
                return chart.members.common((worth - here.real).sum(2))  # noqa: B023

            gain, there = gain_of(here)[:, 0], here
            least = threshold * gain.amax(1, keepdim=True)
            go = gain > least
            undone: Tensor | float = 0.0
            if x.movement and (move := ("move", x.name)) in chart.low:
                axes, now, rest = x.movement.axes, chart.layout.moves(x, d), x.rest(d)
                anchor, grid = x.movement.places(rest)
                options = chart.common(
                    key, terms(x, *(self.heard.working(along(axes, a)) for a in (anchor - now, grid)))
                )
                moves = (chart.high[move] > chart.low[move]).view_as(now).any(2)
                gains = gain_of(options) * moves[:, None]
                least = torch.maximum(least, threshold * gains.amax((1, 2))[:, None])
                choice = x.movement.jump(gains - torch.maximum(gain, least)[:, None], now, rest)
                goes, place = choice >= 0, choice.clamp_min(0)
                step = ((1 + OVERREACH) * (anchor + grid[place]) - now) * goes[..., None]
                there = torch.where(
                    goes[:, None, None], options.gather(1, place[:, None, None].expand_as(here)), here
                )
                steps[move] = step.flatten(1)
                go, undone = goes | (gain > least), chart.sheared(x, step)
            steps[key] = undone - (there.angle() * (go[:, None, None] & turns)).flatten(1)
        return self.moved(point, chart.vector(steps).flatten(1), 1.0)


def scene_model(
    start: ReceivedDesign, told: Feedback, heard: Heard, limits: SceneLimits, freedom: Freedom, ask: Ask
) -> tuple[SceneModel, Point]:
    """The model whose variables are 0 at the start, and its evaluation there. `told` is of the start."""
    origin, by = (x.map(lambda a: a.flatten(0, 1)) for x in (start, gradient_of(start, told)))
    channel = heard.channel(heard.routes.displaced(heard.working(origin.d)), heard.working(origin.theta))[1]
    beams = BeamChart.about(limits.layout, origin, by, channel)
    chart = SceneChart.about(limits, beams, heard.working(origin.theta), origin.d, freedom)
    low, high = (
        torch.cat(list(x.values()), 1).unflatten(0, freedom.drop.shape) for x in (chart.low, chart.high)
    )
    zero = variables_of(torch.zeros_like(low))

    # The first evaluation ignores the budgets that only scale a design, to see whether they bind.
    loose = replace(
        chart, theta=chart.theta * math.sqrt(TIGHT) if limits.layout.amplifiers else chart.theta, pool=None
    )
    model = SceneModel(low, high, torch.ones_like(low), lambda _: told, heard, loose)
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
    model = SceneModel(low, high, scale * (1 - chart.vector(idle)), ask, heard, chart)
    return model, replace(model, ask=lambda _: told).evaluate(zero)


def _beyond_budgets(chart: SceneChart, origin: Any, gradient: Parts) -> SceneChart:
    """With the origin beyond the budgets that bind, which scale it back. So the steps meet no kink there."""
    layout, size, members, boost = chart.layout, chart.beams.size, chart.members, chart.beams.boost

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
    """Each aperture's shear, and the curvature of its variables. `joint.evaluation` has the reasons."""
    chart, heard, shear, curvature = model.chart, model.heard, dict[str, Tensor](), Parts()
    (terms, described), layout = model._terms(point, chart.d), chart.layout
    for x in (layout.apertures[name] for name in dict.fromkeys(name for _, name in chart.low if name)):
        axes = x.movement.axes if x.movement and ("move", x.name) in chart.low else ()
        turn, none = ("turn", x.name), heard.working(chart.d.new_zeros(len(chart.d), x.elements, 3))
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
    """Like the size of an element's term, where the response mixes the elements."""
    heard, theta = model.heard, model.heard.working(point.term.flatten(0, 1))
    routes = heard.routes.displaced(heard.working(model.chart.d))
    before = routes.forwards(theta, point.by_path.flatten(0, 1))[0][surface.name]
    if (after := routes.backwards(theta).get(surface.name)) is None:
        return torch.zeros_like(model.chart.d[:, 0])
    overlap = (before @ before.mH) * (after @ after.mH)
    return overlap.real.sum((1, 2)).double().clamp_min(0).sqrt() / surface.elements
