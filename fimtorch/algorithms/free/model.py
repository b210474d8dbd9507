"""The model in which W is free. Its variables are a chart's, and the caller evaluates the score."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.algorithms.common.blocks import OVERREACH, RATE_VARIANCE
from fimtorch.algorithms.common.quasi_newton import QuasiNewton, StepLimits
from fimtorch.algorithms.free.chart import LEAST_CURVATURE, Chart, Effective, Vector, common
from fimtorch.algorithms.free.records import Ask, Feedback, Freedom, ReceivedDesign
from fimtorch.algorithms.joint.evaluation import Point, fit_phase_rate
from fimtorch.algorithms.joint.model import Model
from fimtorch.algorithms.joint.variables import Variables
from fimtorch.model.record import Record
from fimtorch.model.tensors import abs2, cast, floor

SETBACK = 0.1  # of the score: what a jump may lose, for the steps to win back
SURFACE_STEP = 2.0  # over the curvature that one element has if W stays

Row = Float[Tensor, "G _"]  # the vectors of a group's members, one after another


@dataclass(frozen=True, eq=False)
class FreeLinks(Record):
    """The members' links, which take and give arrays with the axes G and S."""

    flat: Any
    real: torch.dtype  # of the arrays that grow with the surface
    combines: bool  # whether users have several antennas

    def working(self, x: Tensor) -> Tensor:
        return cast(x.flatten(0, 1), self.real if self.flat.linear_in_phase else torch.float64)

    def at(self, theta: Tensor, d: Tensor) -> tuple[Any, Effective]:
        """The displaced links, and their effective channel."""
        links = self.flat.displaced(self.working(d))
        return links, links.effective(self.working(theta)).unflatten(0, d.shape[:2])


@dataclass(frozen=True, eq=False)
class Slopes(Record):
    """The score at a place in the chart, and its derivatives."""

    score: Float[Tensor, " G"]
    gradient: Vector
    by_path: Complex[Tensor, "G S U LQ"]
    term: Complex[Tensor, "G S N"]  # `Links.element_terms`, of order 0
    first: Complex[Tensor, "G S N"]  # and of order 1


@dataclass(frozen=True, eq=False)
class ChartModel(Model[Point]):
    """Variables within a box, of a score that the caller evaluates. A row is a whole group."""

    limits = StepLimits(pairs=6, longest_step=1.0, scale_range=(0.002, 10.0))

    low: Vector
    high: Vector
    scale: Vector  # each variable's inverse curvature
    ask: Ask

    def slopes(self, x: Vector) -> tuple[Tensor, ...]:
        """The score, its gradient, and the last two fields of a `Point`."""
        raise NotImplementedError

    def evaluate(self, variables: Variables) -> Point:
        x = variables.vector.view_as(self.low)
        score, gradient, *others = self.slopes(x)
        free = ((x < self.high) | (gradient < 0)) & ((x > self.low) | (gradient > 0))
        return Point(variables, score, gradient.flatten(1), (self.scale * free).flatten(1), *others)

    def direction(self, memory: QuasiNewton, point: Point) -> Row:
        return super().direction(memory, replace(point, gradient=point.gradient * point.step_scale.sign()))

    def moved(self, point: Point, step: Row, fraction: Float[Tensor, "G 1"] | float) -> Variables:
        return variables_of(
            (point.variables.vector + fraction * step).view_as(self.low).clamp(self.low, self.high)
        )

    def least_after_jump(self, score: Float[Tensor, " G"], gain: Float[Tensor, " G"]) -> Float[Tensor, " G"]:
        return score - SETBACK


@dataclass(frozen=True, eq=False)
class FreeModel(ChartModel):
    """Of one surface. `grid` has the displacements that a jump compares."""

    links: FreeLinks
    chart: Chart
    grid: Float[Tensor, " points"]

    @classmethod
    def about(
        cls, start: ReceivedDesign, told: Feedback, links: FreeLinks, freedom: Freedom, grid: Tensor, ask: Ask
    ) -> tuple[Self, Point]:
        """The model whose variables are 0 at the start, and its evaluation there. `told` is of the start."""
        by = gradient_of(start, told)
        chart = Chart.about(start, by, links.at(start.theta, start.d)[1], freedom)
        low, high = chart.bounds()
        zero = torch.zeros_like(low)
        chart, scale = _fit_surface(chart, _slopes(links, chart, zero, lambda _: told), by)
        model = cls(low, high, scale, ask, links, chart, grid)
        return model, replace(model, ask=lambda _: told).evaluate(variables_of(zero))

    def slopes(self, x: Vector) -> tuple[Tensor, ...]:
        found = _slopes(self.links, self.chart, x, self.ask)
        return found.score, found.gradient, found.by_path, found.term

    def jump(self, point: Point, threshold: float) -> Variables:
        """Elements go where the linearised score is highest, if all others stay."""
        chart, free, term, links = self.chart, self.chart.freedom, point.term, self.links
        phases, d = chart.surface(point.variables.vector.view_as(self.low))
        theta, by_path, shared = links.working(phases), point.by_path.flatten(0, 1), "theta" in free.shared
        on_grid = links.flat.terms_on_grid(theta, by_path, links.working(self.grid[None])) * theta[:, None]
        options, turns = (
            torch.cat([term[:, :, None], on_grid.unflatten(0, term.shape[:2])], 2),
            free.turns[:, :, None],
        )
        options = common(options if shared else torch.where(turns, options.abs(), options), True)
        worth = torch.where(turns, options.abs(), options.real)
        best, choice = torch.where((free.high > free.low)[:, :, None], worth, worth[:, :, :1]).max(2)
        gain = best - common(term.real, True)
        go = gain > threshold * floor(gain.amax(2, keepdim=True))
        move = torch.where(go & (choice > 0), (1 + OVERREACH) * self.grid[choice - 1] - d, 0)
        there = (
            links.flat.displaced(links.working(d + move)).element_terms(theta, by_path, 0)[0].view_as(term)
        )
        turn = chart.shear * move - common(there, shared).angle() * (go & free.turns)
        step = chart.pack(turn, move, 0 * chart.curvature, 0 * chart.curvature, [0 * turn] * len(free.blocks))
        return self.moved(point, step.flatten(1), 1.0)


def variables_of(x: Vector) -> Variables:
    """A free W has no multipliers η."""
    return Variables(x.flatten(1), x[..., :0])


def _slopes(links: FreeLinks, chart: Chart, x: Vector, ask: Ask) -> Slopes:
    theta, d = chart.surface(x)
    displaced, channel = links.at(theta, d)
    with torch.enable_grad():
        z, level, channel = (a.detach().requires_grad_() for a in (*chart.unpack(x)[2:4], channel))
        W = chart.beams(z, level, channel)
        received = channel @ W.mT
    trial = ReceivedDesign.of(W.detach(), theta, d, received.detach(), links.combines)
    told = ask(trial)
    by = gradient_of(trial, told)
    by_received = by.amplitudes if links.combines else 2 * by.by_station * received.detach()
    by_z, by_level, by_channel = torch.autograd.grad((W, received), (z, level, channel), (by.W, by_received))
    by_path = displaced.path_gradient(by_channel.conj().resolve_conj().flatten(0, 1))
    terms = displaced.element_terms(links.working(theta), by_path, 1)
    term, first = (cast(a, torch.float64).view_as(d) for a in terms)
    whole = term + by.theta.conj() * theta  # the score may read theta itself too
    by_move = by.d - first.imag + chart.shear * whole.imag
    gradient = torch.cat([-whole.imag, by_move, by_z, by_level, *chart.by_blocks(theta, whole)], 2)
    return Slopes(told.score, chart.shared_part(gradient), by_path.unflatten(0, d.shape[:2]), term, first)


def gradient_of(trial: ReceivedDesign, told: Feedback) -> ReceivedDesign:
    pairs = zip(vars(trial).values(), told.gradients, strict=True)
    return type(trial)(*(torch.zeros_like(x) if by is None else by for x, by in pairs))


def _fit_surface(chart: Chart, slopes: Slopes, by: ReceivedDesign) -> tuple[Chart, Vector]:
    """The chart with its shear, and each variable's inverse curvature. `joint.evaluation` has the reasons."""
    term, free = slopes.term, chart.freedom
    typical = floor(abs2(term).mean(2, keepdim=True))
    rate = fit_phase_rate(*(x.flatten(0, 1) for x in (term, slopes.first, typical))).view_as(typical)
    size = (abs2(term) + typical).sqrt() / SURFACE_STEP
    in_turn, in_move = (
        size + by.theta.abs(),
        size * (RATE_VARIANCE + rate.square() * ~free.turns) + by.d.abs(),
    )
    curvature = chart.pack(
        in_turn, in_move, 2 * chart.curvature, chart.curvature, [in_turn] * len(free.blocks)
    )
    scale = 1 / chart.shared_part(curvature).clamp_min(LEAST_CURVATURE)
    return replace(chart, shear=common(rate, "theta" in free.shared) * free.turns), scale
