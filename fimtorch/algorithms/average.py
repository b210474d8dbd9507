"""The objective's expectation over the channels that an estimate leaves possible, by stochastic ascent."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.beams.textbook import maximum_ratio
from fimtorch.algorithms.common.iteration import Iteration
from fimtorch.algorithms.common.system import Design, Outcome, System
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.model.axes import drop_entries
from fimtorch.model.chunks import drops_within_memory
from fimtorch.model.ensemble import BATCH, Posterior
from fimtorch.model.feasible import in_watts, limit_power, unit_beams
from fimtorch.model.problem import Problem
from fimtorch.model.tensors import abs2, floor, phasor

STEPS = 300  # each on a fresh batch of channels
BEAM_RATE = 0.15  # Adam's first step in W, in √budget
PHASE_RATE = 0.3  # in radians
BLOCK_RATE = 0.05  # in the unit of a channel's further block
# And in wavelengths, for each round. In the second, noise would undo a shape that is best left nearly flat.
SHAPE_RATES = (0.06, 0.025)
ROUNDS = len(SHAPE_RATES)
MOMENTUM, MEMORY = 0.8, 0.98  # Adam's β₁ and β₂
WARM_UP = 8  # steps
BINDING = 0.999  # of a budget
CHECK_EVERY = 8  # steps, for one further batch of channels on which the result must beat the start


def checks_after(steps: int) -> int:
    """Return how many further batches of channels check the result of this many steps."""
    return -(-steps // CHECK_EVERY)


def schedule(step: int, steps: int) -> float:
    """Return the factor on each learning rate: a warm-up, a cosine decay, and Adam's bias correction."""
    fraction = min(1, (step + 1) / WARM_UP) * (1 + math.cos(math.pi * step / steps)) / 2
    return fraction * math.sqrt(1 - MEMORY ** (step + 1)) / (1 - MOMENTUM ** (step + 1))


class Average(Iteration[JointMethod]):
    """Adam from a warm start, on a fresh batch of possible channels in each step.

    What a group's members share follows their mean gradient.
    """

    kernel = "average"
    starts = 1
    has_stop_rule = False

    @property
    def max_iterations(self) -> int:
        """The number of steps in each round."""
        return self.solver.robust_steps

    def entries(self, problem: Problem) -> int:
        return 2 * BATCH * drop_entries(problem.channel.link_sizes)

    def chunk_size(self, problem: Problem) -> int:
        return self.solver.chunk or drops_within_memory(self.entries(problem), problem.device)

    def optimise(self, system: System, history: bool) -> Outcome:
        best = system.rounded_start()
        curve: list[Tensor] | None = [] if history else None
        steps = self.max_iterations
        merit = _merit(system, best, steps)
        for number in range(ROUNDS):
            end = _ascend(system, _afresh(system, best) if number else best, number, steps, curve)
            new = _merit(system, end, steps)
            best = end.where(new > merit, best)
            merit = torch.maximum(new, merit)
        count = torch.full_like(system.keys, ROUNDS * steps)
        curves = None if curve is None else torch.stack([*curve, system.true_value(best)], 1)
        converged = torch.zeros_like(count, dtype=torch.bool)
        return Outcome(best, count, converged, curves, merit=merit)


def _afresh(system: System, design: Design) -> Design:
    """Return the second round's start: a flat shape if it is free, and maximum ratio for every user.

    Large errors leave the nominal shape in a poor optimum. They also change whom it pays to serve, and
    no gradient wakes a beam that is 0.
    """
    design = replace(design, shape=0 * design.shape) if system.free_shape else design
    built = _design(system, _variables(system, design))
    possible = replace(_posterior(system), size=1).members()
    beams = unit_beams(maximum_ratio(possible, built.phases, built.shape), possible.power)
    return replace(design, beams=beams * (possible.weights > 0)[..., None])


def _ascend(system: System, start: Design, number: int, steps: int, curve: list[Tensor] | None) -> Design:
    """Run round `number` of Adam from `start`, and append each step's true value to any `curve`.

    A base station's beamformers share one second moment, so that scaling them down is a projection.
    """
    x = _variables(system, start)
    blocks = system.allowed.blocks
    first, second = ([system.shape.new_zeros(())] * len(x) for _ in range(2))
    rates = [BEAM_RATE, PHASE_RATE * system.free_phases, SHAPE_RATES[number] * system.free_shape]
    rates += [BLOCK_RATE * system.free_phases] * len(blocks)
    for step in range(steps):
        if curve is not None:
            curve.append(system.true_value(_design(system, x)))
        for i, gradient in enumerate(_gradients(system, x, step)):
            size = abs2(gradient).sum((2, 3), keepdim=True) if i == 0 else gradient.square()
            first[i] = MOMENTUM * first[i] + (1 - MOMENTUM) * gradient
            second[i] = MEMORY * second[i] + (1 - MEMORY) * size
            x[i] = x[i] + rates[i] * schedule(step, steps) * first[i] * floor(second[i]).rsqrt()
        x = [
            limit_power(x[0]),
            x[1],
            system.allowed.smooth(x[2]),
            *(block.project(a) for block, a in zip(blocks, x[3:], strict=True)),
        ]
    design = _design(system, x)
    groups = system.allowed.groups  # its members may differ in the last bit
    return Design(
        design.beams, groups.of_phases.of_reference(design.phases), groups.of_reference(design.shape)
    )


def _variables(system: System, design: Design) -> list[Tensor]:
    further = (block.read(design.phases) for block in system.allowed.blocks)
    return [design.beams, design.phases.angle(), design.shape, *further]


def _design(system: System, variables: Sequence[Tensor]) -> Design:
    """Return the design that the hardware sets for these variables. Gradients pass through the rounding."""
    beams, angle, shape, *further = variables
    shape = system.allowed.on_levels(shape) if system.free_shape else shape
    if not system.free_phases:
        return Design(beams, system.phases, shape)
    theta = phasor(angle + (system.hardware.round_phases(phasor(angle)).angle() - angle).detach())
    for block, x in zip(system.allowed.blocks, further, strict=True):
        theta = block.write(x + (block.rounded(x) - x).detach(), theta)
    return Design(beams, theta, shape)


def _posterior(system: System) -> Posterior:
    assert system.posterior is not None
    return system.posterior


def _unit(system: System) -> Float[Tensor, " B"]:
    return system.allowed.groups.common(system.goal.typical)


def _mean_value(system: System, design: Design, batch: int) -> Float[Tensor, " B"]:
    W = in_watts(design.beams, system.goal.power)
    return _posterior(system).value(W, design.phases, design.shape, batch) / _unit(system)


def _merit(system: System, design: Design, steps: int) -> Float[Tensor, " B"]:
    """Return the mean objective on batches of channels that no step has seen."""
    batches = range(steps, steps + checks_after(steps))
    mean = torch.stack([_mean_value(system, design, batch) for batch in batches]).mean(0)
    return system.allowed.groups.common(mean) * _unit(system)


def _gradients(system: System, variables: Sequence[Tensor], step: int) -> list[Tensor]:
    """Return the mean value's gradients. That in W loses the part that a binding budget would undo."""
    with torch.enable_grad():
        leaves = [x.detach().requires_grad_() for x in variables]
        value = _mean_value(system, _design(system, leaves), step).sum()
        by_beams, *others = (
            x.resolve_conj().nan_to_num(0, 0, 0)
            for x in torch.autograd.grad(value, leaves, materialize_grads=True)
        )
    beams = variables[0]
    groups = system.allowed.groups
    others = [(groups if i == 1 else groups.of_phases).common(x) for i, x in enumerate(others)]
    outward = (by_beams * beams.conj()).real.sum((2, 3), keepdim=True).clamp_min(0)
    return [by_beams - outward * (abs2(beams).sum((2, 3), keepdim=True) > BINDING) * beams, *others]
