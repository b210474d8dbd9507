"""One round: jumps and quasi-Newton steps up a merit that the caller evaluates."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.model.problem import Problem
from fimtorch.model.record import Record
from fimtorch.model.tensors import abs2, cast, floor
from fimtorch.solvers.free.chart import LEAST_CURVATURE, Chart, Effective, Vector, common
from fimtorch.solvers.free.records import Ask, Feedback, Freedom, Trial
from fimtorch.solvers.joint.evaluation import RATE_VARIANCE, fit_phase_rate
from fimtorch.solvers.joint.jumps import OVERREACH
from fimtorch.solvers.quasi_newton import QuasiNewton

PAIRS = 6
THRESHOLD = 0.5  # an element jumps if it gains this much of what the best one does
SETBACK = 0.1  # of the merit: what a jump may lose, for the steps to win back
SURFACE_STEP = 2.0  # over the curvature that one element has if W stays


class Memory(QuasiNewton):
    longest_step, scale_range = 1.0, (0.002, 10.0)


@dataclass(frozen=True, eq=False)
class Point(Record):
    x: Vector
    trial: Trial
    merit: Float[Tensor, " G"]
    value: Float[Tensor, " G"]
    gradient: Vector
    by_path: Complex[Tensor, "G S U LQ"]
    terms: tuple[Tensor, Tensor]  # `Links.element_terms`


class Climber:
    """On the channels of a problem's drops.

    Args:
        problem: In double precision.
        real: The precision of the arrays that grow with the surface.
        grid: The displacements that a jump compares.
    """

    def __init__(self, problem: Problem, real: torch.dtype, grid: Float[Tensor, " points"]) -> None:
        self.combines = problem.user_antennas > 1
        self.exact = problem.replace(power=1.0).unit_links()
        self.links, self.real, self.grid = self.exact.balanced(real), real, grid

    def receive(self, drop: Tensor, W: Tensor, theta: Tensor, d: Tensor) -> Trial:
        """The trial of a design, in double precision."""
        channel = self.exact[drop.flatten()].displaced(d.flatten(0, 1)).effective(theta.flatten(0, 1))
        return self._trial(W, theta, d, channel.unflatten(0, drop.shape) @ W.mT)

    def _trial(self, W: Tensor, theta: Tensor, d: Tensor, received: Tensor) -> Trial:
        return Trial(W, theta, d, abs2(received), received if self.combines else received[..., :0])

    def climb(
        self, start: Trial, freedom: Freedom, ask: Ask, steps: int, jumps: Collection[int]
    ) -> tuple[Trial, Trial]:
        """The trial of the highest merit, and that of the highest value. The steps in `jumps` are jumps."""
        links, told = self.links[freedom.drop.flatten()], ask(start)
        chart = Chart.about(
            start, _gradient(start, told), self._place(links, start.theta, start.d)[1], freedom
        )
        low, high = chart.bounds()
        chart, scale = _fit_surface(
            chart, self._evaluate(links, chart, torch.zeros_like(low), lambda _: told), told
        )
        point = best = kept = self._evaluate(links, chart, torch.zeros_like(low), lambda _: told)
        memory = Memory.blank(point.x.flatten(1), PAIRS)
        for step in range(steps):
            free = ((point.x < high) | (point.gradient < 0)) & ((point.x > low) | (point.gradient > 0))
            gradient, precondition = (point.gradient * free).flatten(1), (scale * free).flatten(1).mul
            if step in jumps:
                move = self._jump(links, chart, point)
            else:
                move = (
                    memory.trust * memory.uphill(gradient, free.flatten(1).double(), precondition)
                ).view_as(low)
            new = self._evaluate(links, chart, (point.x + move).clamp(low, high), ask)
            accept = new.merit > point.merit - SETBACK * (step in jumps)
            if step not in jumps:
                change = ((point.gradient - new.gradient) * free).flatten(1)
                memory = memory.after((new.x - point.x).flatten(1), gradient, change, precondition, accept)
            point = new.where(accept, point)
            best, kept = new.where(new.merit > best.merit, best), new.where(new.value > kept.value, kept)
        return best.trial, kept.trial

    def _working(self, x: Tensor) -> Tensor:
        return cast(x.flatten(0, 1), self.real if self.links.linear_in_phase else torch.float64)

    def _place(self, links: Any, theta: Tensor, d: Tensor) -> tuple[Any, Effective]:
        links = links.displaced(self._working(d))
        return links, links.effective(self._working(theta)).unflatten(0, d.shape[:2])

    def _evaluate(self, links: Any, chart: Chart, x: Vector, ask: Ask) -> Point:
        theta, d = chart.surface(x)
        links, channel = self._place(links, theta, d)
        with torch.enable_grad():
            z, level, channel = (a.detach().requires_grad_() for a in (*chart.unpack(x)[2:], channel))
            W = chart.beams(z, level, channel)
            received = channel @ W.mT
        trial = self._trial(W.detach(), theta, d, received.detach())
        told = ask(trial)
        by = _gradient(trial, told)
        by_received = by.amplitudes if self.combines else 2 * by.by_station * received.detach()
        by_z, by_level, by_channel = torch.autograd.grad(
            (W, received), (z, level, channel), (by.W, by_received)
        )
        by_path = links.path_gradient(by_channel.conj().resolve_conj().flatten(0, 1))
        term, first = (
            cast(a, torch.float64).view_as(d) for a in links.element_terms(self._working(theta), by_path, 1)
        )
        by_turn = -(term + by.theta.conj() * theta).imag
        gradient = torch.cat([by_turn, by.d - first.imag - chart.shear * by_turn, by_z, by_level], 2)
        by_path = by_path.unflatten(0, d.shape[:2])
        return Point(x, trial, told.merit, told.value, chart.shared_part(gradient), by_path, (term, first))

    def _jump(self, links: Any, chart: Chart, point: Point) -> Vector:
        """Elements go where the linearised merit is highest, if all others stay."""
        free, now, term = chart.freedom, point.trial, point.terms[0]
        theta, by_path, shared = self._working(now.theta), point.by_path.flatten(0, 1), "theta" in free.shared
        on_grid = links.terms_on_grid(theta, by_path, self._working(self.grid[None])) * theta[:, None]
        options, turns = (
            torch.cat([term[:, :, None], on_grid.unflatten(0, term.shape[:2])], 2),
            free.turns[:, :, None],
        )
        options = common(options if shared else torch.where(turns, options.abs(), options), True)
        merits = torch.where(turns, options.abs(), options.real)
        merit, choice = torch.where((free.high > free.low)[:, :, None], merits, merits[:, :, :1]).max(2)
        gain = merit - common(term.real, True)
        go = gain > THRESHOLD * floor(gain.amax(2, keepdim=True))
        move = torch.where(go & (choice > 0), (1 + OVERREACH) * self.grid[choice - 1] - now.d, 0)
        there = links.displaced(self._working(now.d + move)).element_terms(theta, by_path, 0)[0].view_as(term)
        turn = chart.shear * move - common(there, shared).angle() * (go & free.turns)
        return chart.pack(turn, move, 0 * chart.curvature, 0 * chart.curvature)


def _gradient(trial: Trial, told: Feedback) -> Trial:
    pairs = zip(vars(trial).values(), told.gradients, strict=True)
    return Trial(*(torch.zeros_like(x) if by is None else by for x, by in pairs))


def _fit_surface(chart: Chart, point: Point, told: Feedback) -> tuple[Chart, Vector]:
    """The chart with its shear, and each variable's inverse curvature. `joint.evaluation` has the reasons."""
    (term, first), free, by = point.terms, chart.freedom, _gradient(point.trial, told)
    typical = floor(abs2(term).mean(2, keepdim=True))
    rate = fit_phase_rate(*(x.flatten(0, 1) for x in (term, first, typical))).view_as(typical)
    size = (abs2(term) + typical).sqrt() / SURFACE_STEP
    in_move = size * (RATE_VARIANCE + rate.square() * ~free.turns) + by.d.abs()
    curvature = chart.pack(size + by.theta.abs(), in_move, 2 * chart.curvature, chart.curvature)
    scale = 1 / chart.shared_part(curvature).clamp_min(LEAST_CURVATURE)
    return replace(chart, shear=common(rate, "theta" in free.shared) * free.turns), scale
