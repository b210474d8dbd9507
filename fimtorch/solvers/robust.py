"""The objective's expectation over the channels that an estimate leaves possible, by stochastic ascent."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.model.problem import Problem
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import abs2, floor, phasor
from fimtorch.scenarios.estimation import noise_pool
from fimtorch.solvers.base import Solver
from fimtorch.solvers.beamformers import maximum_ratio
from fimtorch.solvers.chunks import split
from fimtorch.solvers.system import Design, Outcome, System, limit_power, unit_beams
from fimtorch.solvers.task import Task

STEPS, SAMPLES = 300, 4  # fresh channels per step, in opposite pairs
BEAM_RATE, PHASE_RATE = 0.15, 0.3  # Adam's first steps, in √budget and in radians
# And in wavelengths, for each round. In the second, noise would undo a shape that is best left nearly flat.
SHAPE_RATES = (0.06, 0.025)
ROUNDS = len(SHAPE_RATES)
MOMENTUM, MEMORY, WARM_UP = 0.8, 0.98, 8
BINDING = 0.999  # of a budget
CHECK_EVERY = 8  # steps, for one further batch of channels on which the result must beat the start


def checks_after(steps: int) -> int:
    return -(-steps // CHECK_EVERY)


def schedule(step: int, steps: int) -> float:
    """The fraction of each rate, with Adam's correction for its first steps."""
    fraction = min(1, (step + 1) / WARM_UP) * (1 + math.cos(math.pi * step / steps)) / 2
    return fraction * math.sqrt(1 - MEMORY ** (step + 1)) / (1 - MOMENTUM ** (step + 1))


class Robust(Solver):
    """Adam from a warm start, as the second stage of `Joint`. Of the truth, it sees nothing."""

    kernel = "robust"

    def __init__(self, first: Solver, steps: int) -> None:
        super().__init__(precision=first.precision, chunk=first.chunk, engine=first.engine)
        self.max_iterations = steps

    def entries(self, problem: Problem) -> int:
        return 2 * SAMPLES * super().entries(problem)

    def _on_kernels(self, task: Task) -> Solution:
        """A chunk at a time, because each thread lays out the posterior of all that it is given."""
        chunks = split(len(task.problem), max(self.chunk_size(task.problem), torch.get_num_threads()))
        return Solution.join([Solver._on_kernels(self, task[drops]) for drops in chunks])

    def quantise(self, system: System, design: Design) -> Design:
        return design

    def optimise(self, system: System, history: bool) -> Outcome:
        best = system.rounded_start()
        curve: list[Tensor] | None = [] if history else None
        steps = self.max_iterations
        for number in range(ROUNDS):
            end = _ascend(system, _afresh(system, best, steps) if number else best, number, steps, curve)
            gain = torch.zeros_like(system.wsr_unit)
            for batch in range(steps, steps + checks_after(steps)):
                gain += _mean_value(system, end, batch, steps) - _mean_value(system, best, batch, steps)
            best = end.where(gain > 0, best)
        count = torch.full_like(system.keys, ROUNDS * steps)
        curves = None if curve is None else torch.stack([*curve, system.true_wsr(best)], 1)
        return Outcome(best, count, count < 0, curves)


def _afresh(system: System, design: Design, steps: int) -> Design:
    """A flat shape, and maximum ratio for every user.

    Large errors leave the trusting shape in a poor optimum. They also change whom it pays to serve, and
    no gradient wakes a beam that is 0.
    """
    design = replace(design, shape=0 * design.shape) if system.free_shape else design
    built = _design(system, [design.beams, design.phases.angle(), design.shape])
    possible = _possible(system, 0, 1, steps)
    beams = unit_beams(maximum_ratio(possible, built.phases, built.shape), possible.power)
    return replace(design, beams=beams * (possible.weights > 0)[..., None])


def _ascend(system: System, start: Design, number: int, steps: int, curve: list[Tensor] | None) -> Design:
    """A base station's beamformers share one second moment, so that scaling them down is a projection."""
    x = [start.beams, start.phases.angle(), start.shape]
    first, second = ([system.shape.new_zeros(())] * len(x) for _ in range(2))
    rates = BEAM_RATE, PHASE_RATE * system.free_phases, SHAPE_RATES[number] * system.free_shape
    for step in range(steps):
        if curve is not None:
            curve.append(system.true_wsr(_design(system, x)))
        for i, gradient in enumerate(_gradients(system, x, step, steps)):
            size = abs2(gradient).sum((2, 3), keepdim=True) if i == 0 else gradient.square()
            first[i] = MOMENTUM * first[i] + (1 - MOMENTUM) * gradient
            second[i] = MEMORY * second[i] + (1 - MEMORY) * size
            x[i] = x[i] + rates[i] * schedule(step, steps) * first[i] * floor(second[i]).rsqrt()
        shape = x[2].clamp(-system.reach, system.reach)
        x = [limit_power(x[0]), x[1], system.slope.smooth(shape) if system.slope else shape]
    return _design(system, x)


def _design(system: System, variables: Sequence[Tensor]) -> Design:
    """On the hardware. Gradients pass straight through the rounding."""
    beams, angle, shape = variables
    if system.free_phases:
        angle = angle + (system.hardware.round_phases(phasor(angle)).angle() - angle).detach()
    if system.free_shape:
        levels = (
            system.slope.on_levels(shape)
            if system.slope
            else system.hardware.round_shape(shape, system.d_max)
        )
        shape = shape + (levels * (system.reach > 0) - shape).detach()
    return Design(beams, phasor(angle) if system.free_phases else system.phases, shape)


def _possible(system: System, first: int, count: int, steps: int) -> Problem:
    """Some of the channels that the estimate leaves possible."""
    posterior = system.posterior
    assert posterior is not None
    noise = noise_pool(SAMPLES * (steps + checks_after(steps)), posterior.entries)
    return posterior.sample(noise.to(system.shape.device), first, count)


def _mean_value(system: System, design: Design, batch: int, steps: int) -> Float[Tensor, " B"]:
    """Over one batch of possible channels."""
    possible, design = _possible(system, SAMPLES * batch, SAMPLES, steps), design.repeat(SAMPLES)
    W = design.beams * floor(possible.power).sqrt()[..., None, None]
    return possible.value(W, design.phases, design.shape).view(-1, SAMPLES).mean(1) / system.goal.typical


def _gradients(system: System, variables: Sequence[Tensor], step: int, steps: int) -> list[Tensor]:
    """That of the beamformers loses the part which a binding budget would undo."""
    with torch.enable_grad():
        leaves = [x.detach().requires_grad_() for x in variables]
        value = _mean_value(system, _design(system, leaves), step, steps).sum()
        by_beams, *others = (
            x.resolve_conj().nan_to_num(0, 0, 0)
            for x in torch.autograd.grad(value, leaves, materialize_grads=True)
        )
    beams = variables[0]
    outward = (by_beams * beams.conj()).real.sum((2, 3), keepdim=True).clamp_min(0)
    return [by_beams - outward * (abs2(beams).sum((2, 3), keepdim=True) > BINDING) * beams, *others]
