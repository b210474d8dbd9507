"""The model in which W is free. Its variables are a chart's, and the caller evaluates the score."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.algorithms.common.blocks import OVERREACH, RATE_VARIANCE
from fimtorch.algorithms.common.quasi_newton import QuasiNewton, StepLimits
from fimtorch.algorithms.free.chart import LEAST_CURVATURE, Chart, Effective, Vector, common
from fimtorch.algorithms.free.records import Bounds, Feedback, ReceivedDesign, Scorer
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
        """Return the displaced links, and their effective channel."""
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
    """A model of variables within a box, whose score the caller evaluates. A row is a whole group."""

    limits = StepLimits(pairs=6, longest_step=1.0, scale_range=(0.002, 10.0))

    low: Vector
    high: Vector
    scale: Vector  # each variable's inverse curvature
    scorer: Scorer

    def slopes(self, x: Vector) -> tuple[Tensor, ...]:
        """Return the score at `x`, its gradient, and the fields `by_path` and `term` of a `Point`."""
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
    """The model of one surface with a free W. `grid` has the displacements that a jump compares."""

    links: FreeLinks
    chart: Chart
    grid: Float[Tensor, " points"]

    @classmethod
    def about(
        cls,
        start: ReceivedDesign,
        feedback: Feedback,
        links: FreeLinks,
        bounds: Bounds,
        grid: Tensor,
        scorer: Scorer,
    ) -> tuple[Self, Point]:
        """Return the model whose variables are 0 at `start`, and its point there, given its feedback."""
        by = gradient_of(start, feedback)
        chart = Chart.about(start, by, links.at(start.theta, start.d)[1], bounds)
        low, high = chart.box()
        zero = torch.zeros_like(low)
        chart, scale = _fit_surface(chart, _slopes(links, chart, zero, lambda _: feedback), by)
        model = cls(low=low, high=high, scale=scale, scorer=scorer, links=links, chart=chart, grid=grid)
        return model, replace(model, scorer=lambda _: feedback).evaluate(variables_of(zero))

    def slopes(self, x: Vector) -> tuple[Tensor, ...]:
        found = _slopes(self.links, self.chart, x, self.scorer)
        return found.score, found.gradient, found.by_path, found.term

    def jump(self, point: Point, threshold: float) -> Variables:
        """Move elements to where the linearised score is highest if all others stay."""
        chart, links = self.chart, self.links
        bounds = chart.bounds
        term = point.term
        phases, d = chart.surface(point.variables.vector.view_as(self.low))
        theta = links.working(phases)
        by_path = point.by_path.flatten(0, 1)
        shared = "theta" in bounds.shared
        on_grid = links.flat.terms_on_grid(theta, by_path, links.working(self.grid[None])) * theta[:, None]
        options = torch.cat([term[:, :, None], on_grid.unflatten(0, term.shape[:2])], 2)
        turns = bounds.turns[:, :, None]
        options = common(options if shared else torch.where(turns, options.abs(), options), True)
        worth = torch.where(turns, options.abs(), options.real)
        best, choice = torch.where((bounds.high > bounds.low)[:, :, None], worth, worth[:, :, :1]).max(2)
        gain = best - common(term.real, True)
        go = gain > threshold * floor(gain.amax(2, keepdim=True))
        move = torch.where(go & (choice > 0), (1 + OVERREACH) * self.grid[choice - 1] - d, 0)
        there = (
            links.flat.displaced(links.working(d + move)).element_terms(theta, by_path, 0)[0].view_as(term)
        )
        turn = chart.shear * move - common(there, shared).angle() * (go & bounds.turns)
        step = chart.pack(
            turn, move, 0 * chart.curvature, 0 * chart.curvature, [0 * turn] * len(bounds.blocks)
        )
        return self.moved(point, step.flatten(1), 1.0)


def variables_of(x: Vector) -> Variables:
    """Wrap a chart's coordinates as `Variables`. A free W has no multipliers η."""
    return Variables(x.flatten(1), x[..., :0])


def _slopes(links: FreeLinks, chart: Chart, x: Vector, scorer: Scorer) -> Slopes:
    theta, d = chart.surface(x)
    displaced, channel = links.at(theta, d)
    with torch.enable_grad():
        z, level, channel = (a.detach().requires_grad_() for a in (*chart.unpack(x)[2:4], channel))
        W = chart.beams(z, level, channel)
        received = channel @ W.mT
    trial = ReceivedDesign.of(W.detach(), theta, d, received.detach(), links.combines)
    feedback = scorer(trial)
    by = gradient_of(trial, feedback)
    by_received = by.amplitudes if links.combines else 2 * by.by_station * received.detach()
    by_z, by_level, by_channel = torch.autograd.grad((W, received), (z, level, channel), (by.W, by_received))
    by_path = displaced.path_gradient(by_channel.conj().resolve_conj().flatten(0, 1))
    terms = displaced.element_terms(links.working(theta), by_path, 1)
    term, first = (cast(a, torch.float64).view_as(d) for a in terms)
    whole = term + by.theta.conj() * theta  # the score may read theta itself too
    by_move = by.d - first.imag + chart.shear * whole.imag
    gradient = torch.cat([-whole.imag, by_move, by_z, by_level, *chart.by_blocks(theta, whole)], 2)
    return Slopes(feedback.score, chart.shared_part(gradient), by_path.unflatten(0, d.shape[:2]), term, first)


def gradient_of(trial: ReceivedDesign, feedback: Feedback) -> ReceivedDesign:
    """Return the feedback's gradients in the form of the trial, with zeros where it has none."""
    pairs = zip(vars(trial).values(), feedback.gradients, strict=True)
    return type(trial)(*(torch.zeros_like(x) if by is None else by for x, by in pairs))


def _fit_surface(chart: Chart, slopes: Slopes, by: ReceivedDesign) -> tuple[Chart, Vector]:
    """Return the chart with its shear, and each variable's inverse curvature.

    `joint.evaluation` has the reasons.
    """
    term = slopes.term
    bounds = chart.bounds
    typical = floor(abs2(term).mean(2, keepdim=True))
    rate = fit_phase_rate(*(x.flatten(0, 1) for x in (term, slopes.first, typical))).view_as(typical)
    size = (abs2(term) + typical).sqrt() / SURFACE_STEP
    in_turn = size + by.theta.abs()
    in_move = size * (RATE_VARIANCE + rate.square() * ~bounds.turns) + by.d.abs()
    curvature = chart.pack(
        in_turn, in_move, 2 * chart.curvature, chart.curvature, [in_turn] * len(bounds.blocks)
    )
    scale = 1 / chart.shared_part(curvature).clamp_min(LEAST_CURVATURE)
    return replace(chart, shear=common(rate, "theta" in bounds.shared) * bounds.turns), scale
