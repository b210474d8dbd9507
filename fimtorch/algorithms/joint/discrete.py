"""Search over discrete phases and displacements, one element at a time with the exact score."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from fimtorch.algorithms.beams.following import Allocation, Following
from fimtorch.algorithms.beams.rule import BeamRule
from fimtorch.algorithms.common.batching import State, iterate
from fimtorch.algorithms.common.system import Design, System, best_of
from fimtorch.algorithms.joint.jumps import POINTS_PER_WAVELENGTH
from fimtorch.algorithms.joint.variables import start_allocation
from fimtorch.model.tensors import choose, phasor

MAX_SWEEPS = 12
# A sweep that gains less than this share of the score is the last. A large surface always has some element
# that gains a little, so the share grows with the elements, and the number of sweeps does not.
TOLERANCE_PER_ELEMENT = 3e-6
LEAST_TOLERANCE, MOST_TOLERANCE = 1e-4, 1e-3
ALL_LEVELS_UP_TO = 16
PHASE_OPTIONS = 4
CONTINUOUS_BITS = 5  # the spacing of the options of a continuous phase
MAX_TRIALS = 16  # of one element's options
ALL_OPTIONS_UP_TO = 8  # elements
LEAST_GAIN = 1e-7  # of the score; less may be rounding error
SAME_PLACE = 1e-6  # wavelengths
FINE_MOVE = 0.04  # wavelengths: the neighbours of a continuous displacement
# Tiny surfaces have few elements to make up for a poor local optimum, and cost little: they get
# at least this many starts divided by N.
STARTS_TIMES_ELEMENTS = 48
ROWS_AT_ONCE = 512  # drops times starts; each row holds every option of an element


@dataclass(frozen=True, eq=False)
class SweepState(State):
    system: System
    design: Design


class DiscreteSearch:
    """Alternates sweeps over the elements with `refit`, which optimises what is continuous."""

    def __init__(self, refit: Callable[[System], Design]) -> None:
        self.refit = refit

    def __call__(self, system: System, design: Design, continuous: Design) -> Design:
        """Improve on `design`, which is the `continuous` one after plain rounding."""
        starts = max(1, STARTS_TIMES_ELEMENTS // design.shape.shape[1])
        turned = system.starting_at(
            rounded_at_best_turn(system, continuous) if system.discrete_phases else design
        )
        size = max(1, ROWS_AT_ONCE // starts)
        chunks = (slice(first, first + size) for first in range(0, len(system), size))
        found = Design.join([self._search(turned[x], design[x], starts) for x in chunks])
        return system.better(found, design)

    def _search(self, system: System, plain: Design, starts: int) -> Design:
        system = system.scattered(starts)
        design = system.rounded_start()
        cold = self.refit(replace(_with_discrete_fixed(system, design), beams=None))
        design = system.better(cold, plain.repeat(starts).where(system.is_first_of(starts), design))
        state = SweepState(torch.zeros_like(system.keys, dtype=torch.bool), system, design)
        design = iterate(self._step, state, lambda s: s.design, MAX_SWEEPS)
        return design[best_of(system.score_of(design), starts)]

    def _step(self, state: SweepState, _: int) -> SweepState:
        system = state.system
        design = self.refit(_with_discrete_fixed(system, sweep(system.starting_at(state.design))))
        before, after = system.score_of(state.design), system.score_of(design)
        design = design.where((after > before) & ~state.done, state.design)
        least = sweep_tolerance(system.shape.shape[1]) * after
        return replace(state, design=design, done=state.done | (after - before <= least))


def sweep_tolerance(elements: int) -> float:
    """Return the share of the score that a sweep must gain for another to follow."""
    return min(max(TOLERANCE_PER_ELEMENT * elements, LEAST_TOLERANCE), MOST_TOLERANCE)


def rounded_at_best_turn(system: System, continuous: Design) -> Design:
    """Round after turning all phases by the common angle that loses least.

    A common turn costs little where the direct links are weak, but it decides which way each phase rounds.
    No change of one element leads from one such rounding to another.
    """
    allocation = start_allocation(system.starting_at(continuous))
    best = system.rounded(continuous)
    links = system.at(best.shape)
    highest = torch.full_like(system.wsr_unit, -math.inf)
    for turn in system.hardware.common_turns():
        turned = system.rounded(replace(continuous, phases=continuous.phases * cmath.exp(1j * turn)))
        score = system.goal.follow(links.effective(turned.phases), allocation).score
        best = turned.where(score > (1 + LEAST_GAIN) * highest, best)
        highest = torch.maximum(score, highest)
    return best


def _with_discrete_fixed(system: System, design: Design) -> System:
    """Return the system that starts at `design` and leaves its discrete variables alone."""
    rest = replace(system.starting_at(design), free_phases=system.free_phases and not system.discrete_phases)
    return rest.with_fixed_shape() if system.discrete_shape else rest


def sweep(system: System) -> Design:
    """Give each element in turn the best of its options, beginning at the system's start."""
    allocation = start_allocation(system)
    phases, shape = system.phases.clone(), system.shape.clone()
    channel = system.at(shape).effective(phases)
    rows = torch.arange(len(system), device=shape.device)
    for n in range(shape.shape[1]):
        following = system.goal.follow(channel, allocation)
        new_phases, new_shape, hopeful = _options(system, following, n, phases[:, n], shape[:, n])
        others = channel[:, None] - _effects(system, n, phases[:, n, None], shape[:, n, None])
        trials = others + _effects(system, n, new_phases, new_shape)
        score, best = (_score_options(system.goal, allocation, trials) * hopeful).max(1)
        go = score > (1 + LEAST_GAIN) * following.score
        channel = choose(go, trials[rows, best], channel)
        phases[:, n] = torch.where(go, new_phases[rows, best], phases[:, n])
        shape[:, n] = torch.where(go, new_shape[rows, best], shape[:, n])
    return Design(system.goal.follow(channel, allocation).beams(), phases, shape)


def _effects(
    system: System, n: int, phases: Complex[Tensor, "B G"], shape: Float[Tensor, "B G"]
) -> Complex[Tensor, "B G L U M"]:
    """Return what element n adds to the effective channel at each of these settings."""
    return system.links.element_effects(n, phases, shape if system.free_shape else None)


def _options(
    system: System, following: Following, n: int, phase: Complex[Tensor, " B"], place: Float[Tensor, " B"]
) -> tuple[Complex[Tensor, "B T"], Float[Tensor, "B T"], Bool[Tensor, "B T"]]:
    """Return element n's phases and displacements to try, and which of them may help.

    The score is nearly concave in one element's small part of the channel, so only options that
    raise the linearised score can. On a tiny surface, or an unknown channel, all are tried.
    """
    places = _shape_options(system, place, system.reach[:, n])
    effects = _effects(system, n, torch.ones_like(places, dtype=phase.dtype), places)
    terms = (effects * following.derivatives().channel[:, None]).sum((2, 3, 4))
    turns = _phase_options(system, phase, terms)
    linear = (turns * terms[..., None]).real - (phase * terms[:, 0]).real[:, None, None]
    repeated = (places - places[:, :1]).abs() < SAME_PLACE
    repeated[:, 0] = False
    linear = torch.where(repeated[..., None], -torch.inf, linear).flatten(1)
    every = system.shape.shape[1] <= ALL_OPTIONS_UP_TO or not system.links.linear_in_phase
    gain, options = linear.topk(linear.shape[1] if every else min(linear.shape[1], MAX_TRIALS))
    hopeful = (gain > LEAST_GAIN * following.score[:, None]) | every
    return turns.flatten(1).gather(1, options), places.gather(1, options // turns.shape[2]), hopeful


def _shape_options(
    system: System, now: Float[Tensor, " B"], reach: Float[Tensor, " B"]
) -> Float[Tensor, "B G"]:
    """Return the displacements to try for one element, with the present one first."""
    now, reach = now[:, None], reach[:, None]
    levels = system.hardware.shape_levels
    if not system.free_shape:
        return now
    if levels is not None and levels <= ALL_LEVELS_UP_TO:
        others = reach * torch.linspace(-1, 1, levels, dtype=now.dtype, device=now.device)
    else:
        near = FINE_MOVE if levels is None else 2 * system.d_max / (levels - 1)
        others = torch.cat(
            [now - near, now + near, system.allowed.grid(POINTS_PER_WAVELENGTH).expand(len(now), -1)], 1
        )
        others = system.hardware.round_shape(others, system.d_max).clamp(-reach, reach)
    return torch.cat([now, others], 1)


def _phase_options(
    system: System, now: Complex[Tensor, " B"], terms: Complex[Tensor, "B G"]
) -> Complex[Tensor, "B G T"]:
    """Return, for each displacement, the phases nearest to the best one under the linearised score."""
    if not system.free_phases:
        return now[:, None, None].expand(-1, terms.shape[1], 1)
    count = 2 ** (system.hardware.phase_bits or CONTINUOUS_BITS)
    step = math.tau / count
    options = min(count, PHASE_OPTIONS)
    ideal = -terms.angle() / step
    offsets = torch.arange(options, device=now.device) - (options - 1) // 2
    return phasor(step * ((ideal.floor() if system.discrete_phases else ideal)[..., None] + offsets)).to(now)


def _score_options(
    goal: BeamRule, allocation: Allocation, channels: Complex[Tensor, "B C L U M"]
) -> Float[Tensor, "B C"]:
    goal, allocation = goal.repeat(channels.shape[1]), allocation.repeat(channels.shape[1])
    return goal.follow(channels.flatten(0, 1), allocation).score.view(len(channels), -1)
