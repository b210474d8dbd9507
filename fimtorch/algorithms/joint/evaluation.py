"""One evaluation of the score with all its derivatives: the unit of work of `joint` and `unfolded`."""

from dataclasses import dataclass
from operator import attrgetter

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.algorithms.beams.following import Derivatives, Following
from fimtorch.algorithms.common.blocks import Vector
from fimtorch.algorithms.common.system import System
from fimtorch.algorithms.joint.variables import Variables
from fimtorch.model.block import Sensitivity
from fimtorch.model.record import Record
from fimtorch.model.tensors import floor, total

POWER_STEP = 3.0  # the largest change of a log power in a plain step
MULTIPLIER_STEP = 2.0  # the largest change of log η in a plain step
MAX_STEP_SCALE = 1e20


@dataclass(frozen=True, eq=False)
class Point(Record):
    """A value of the variables, with the score and the derivatives that any model gives the ascent there."""

    variables: Variables
    score: Float[Tensor, " B"]
    gradient: Vector
    step_scale: Vector  # an estimate of 1 / curvature; 0 where a bound holds the variable
    by_path: Complex[Tensor, "B *_ U LQ"]  # the gradient in `Links.reflected`
    term: Complex[Tensor, "B *_ N"]  # theta_n·c_n(d_n): each element's part of the linearised score


@dataclass(frozen=True, eq=False)
class Evaluation(Point):
    """A point at which the beamformers follow the channel."""

    phase_rate: Float[Tensor, "B 1"]  # radians by which the elements' terms turn per wavelength
    multiplier_step: Float[Tensor, "B L U"]  # towards the fixed point of log η, where that is uphill

    # Released names:
    price_step = property(attrgetter("multiplier_step"))
    wsr = property(attrgetter("score"))
    phase_slope = property(attrgetter("phase_rate"))


def evaluate(system: System, variables: Variables) -> Evaluation:
    """Return the score, its exact gradient, and the scales of a good step."""
    return evaluate_in_full(system, variables)[0]


def evaluate_in_full(system: System, variables: Variables) -> tuple[Evaluation, Following]:
    """Return what `evaluate` does, along with the beamformers.

    In a group, the score and all that concerns the surface are the members' mean.
    """
    blocks = system.blocks
    common = system.allowed.groups.common
    values = blocks.split(variables.vector)
    phases, shape = blocks.write(values, system.phases, system.shape)
    links = system.at(shape)
    following = system.goal.follow(links.effective(phases), variables.allocation(system))
    by = following.derivatives()
    by_path = links.path_gradient(by.channel)
    terms = links.element_terms(phases, by_path, order=int(system.free_shape))
    at = sensitivity(phases, *map(common, terms))

    share_scale, level_scale, multiplier_step = allocation_steps(following, by)
    gradient = {"share": by.allocation.share, "level": by.allocation.level}
    step_scale = {"share": share_scale, "level": level_scale}
    for block in blocks.of_surface:
        x = values[block.name]
        gradient[block.name] = block.gradient(x, at)
        step_scale[block.name] = block.step_scale(at) * block.may_move(x, gradient[block.name], at)
    point = Evaluation(
        variables=variables,
        score=common(following.score),
        gradient=blocks.join(gradient),
        step_scale=blocks.join(step_scale),
        phase_rate=at.phase_rate,
        multiplier_step=multiplier_step,
        by_path=by_path,
        term=at.term,
    )
    return point, following


def sensitivity(
    theta: Complex[Tensor, "B N"], term: Complex[Tensor, "B N"], first: Complex[Tensor, "B N"] | None = None
) -> Sensitivity:
    """Return each element's derivatives and step scales, given the results of `Links.element_terms`.

    `first` is the term of order 1, which only a free shape needs. The curvature in an element's phase is
    about |term|. Adding the mean keeps weak elements calm.
    """
    imag = term.imag.contiguous()
    size = torch.addcmul(term.real.contiguous().square(), imag, imag)
    typical = floor(size.mean(1, keepdim=True))
    phase_scale = (size + typical).rsqrt()
    if first is None:
        return Sensitivity(theta, term, imag, phase_scale, torch.zeros_like(typical))
    return Sensitivity(theta, term, -first.imag, phase_scale, fit_phase_rate(term, first, typical))


def fit_phase_rate(
    term: Complex[Tensor, "B N"], first: Complex[Tensor, "B N"], typical: Float[Tensor, "B 1"]
) -> Float[Tensor, "B 1"]:
    """Fit the radians per wavelength by which the elements' terms turn, by least squares.

    `term` and `first` are `Links.element_terms` of orders 0 and 1. `typical` is the mean of |term|².
    """
    return (first * term.conj()).real.mean(1, keepdim=True) / typical


def allocation_steps(
    following: Following, by: Derivatives
) -> tuple[Float[Tensor, "B L K"], Float[Tensor, "B L"], Float[Tensor, "B L U"]]:
    """Return the scales that make a gradient step in the shares and levels water-filling, and η's step."""
    allocation = following.allocation
    power = by.power
    stream = (power.useful.abs() + power.harm.abs()) / POWER_STEP
    cell = total(stream, 2)
    curvatures = torch.addcmul(stream, following.shares, cell[..., None]), cell
    share_scale, level_scale = (x.clamp_min(1 / MAX_STEP_SCALE).reciprocal() for x in curvatures)
    gap = power.stationary_multipliers(allocation.level) - allocation.multiplier
    gap = gap.clamp(-MULTIPLIER_STEP, MULTIPLIER_STEP)
    below_budget = torch.minimum(allocation.level, by.allocation.level) < 0
    return share_scale, level_scale * below_budget, gap * (gap * by.allocation.multiplier >= 0)


def precondition(system: System, point: Evaluation, vector: Vector) -> Vector:
    """Multiply by the estimated inverse Hessian of each element, and of each power, alone.

    A displacement also turns an element's phase. Measuring the phase relative to `phase_rate`
    removes the coupling that slows block coordinate descent.
    """
    if not (system.free_phases and system.free_shape):
        return point.step_scale * vector
    n = system.shape.shape[1]
    sheared = vector.clone()
    first = n * (len(system.blocks.of_surface) - 1)  # the angles open the surface's blocks, and d ends them
    sheared[:, first : first + n].addcmul_(point.phase_rate, vector[:, :n], value=-1)
    scaled = point.step_scale * sheared
    result = scaled.clone()
    result[:, :n].addcmul_(point.phase_rate, scaled[:, first : first + n], value=-1)
    return result
