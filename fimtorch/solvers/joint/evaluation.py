"""One evaluation of the score with all its derivatives: the unit of work of `joint` and `unfolded`."""

from dataclasses import dataclass
from operator import attrgetter

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.model.record import Record
from fimtorch.model.tensors import floor, total
from fimtorch.solvers.beams.following import Derivatives, Following
from fimtorch.solvers.joint.variables import Variables, Vector, pack
from fimtorch.solvers.system import System

# The typical variance of the paths' rates, in (radians per wavelength)². It sets how much stiffer
# a displacement is than a phase; the quasi-Newton memory corrects the rest.
RATE_VARIANCE = 6.0
POWER_STEP = 3.0  # the largest change of a log power in a plain step
MULTIPLIER_STEP = 2.0  # likewise for log λ
MAX_STEP_SCALE = 1e20


@dataclass(frozen=True, eq=False)
class Evaluation(Record):
    """The score at some variables, and a local model of it."""

    variables: Variables
    score: Float[Tensor, " B"]
    gradient: Vector
    step_scale: Vector  # an estimate of 1 / curvature; 0 where a bound holds the variable
    phase_rate: Float[Tensor, "B 1"]  # radians by which the elements' terms turn per wavelength
    multiplier_step: Float[Tensor, "B L U"]  # towards the fixed point of log λ, where that is uphill
    by_path: Complex[Tensor, "B U LQ"]  # the gradient in `Links.reflected`
    term: Complex[Tensor, "B N"]  # theta_n·c_n(d_n): each element's part of the linearised score

    # Released names:
    price_step = property(attrgetter("multiplier_step"))
    wsr = property(attrgetter("score"))
    phase_slope = property(attrgetter("phase_rate"))


def evaluate(system: System, variables: Variables) -> Evaluation:
    """The score, its exact gradient, and the scales of a good step."""
    return evaluate_in_full(system, variables)[0]


def evaluate_in_full(system: System, variables: Variables) -> tuple[Evaluation, Following]:
    """`evaluate`, along with the beamformers."""
    phases, shape = variables.surface(system)
    links = system.at(shape)
    following = system.goal.follow(links.effective(phases), variables.allocation(system))
    by = following.derivatives()
    by_path = links.path_gradient(by.channel)
    term, *first = links.element_terms(phases, by_path, order=int(system.free_shape))

    by_angle, sizes = -term.imag, term_sizes(term)
    by_shape = -first[0].imag if system.free_shape else by_angle
    phase_rate = fit_phase_rate(term, first[0], sizes[1]) if system.free_shape else torch.zeros_like(sizes[1])
    phase_scale, shape_scale = surface_scales(system, shape, sizes, by_angle, by_shape, phase_rate)
    share_scale, level_scale, multiplier_step = allocation_steps(following, by)
    point = Evaluation(
        variables=variables,
        score=following.score,
        gradient=pack(system, by_angle, by_shape, by.allocation.share, by.allocation.level),
        step_scale=pack(system, phase_scale, shape_scale, share_scale, level_scale),
        phase_rate=phase_rate,
        multiplier_step=multiplier_step,
        by_path=by_path,
        term=term,
    )
    return point, following


def term_sizes(term: Complex[Tensor, "B N"]) -> tuple[Float[Tensor, "B N"], Float[Tensor, "B 1"]]:
    """|term|², and its mean."""
    imag = term.imag.contiguous()
    size = torch.addcmul(term.real.contiguous().square(), imag, imag)
    return size, floor(size.mean(1, keepdim=True))


def surface_scales(
    system: System,
    shape: Float[Tensor, "B N"],
    sizes: tuple[Tensor, Tensor],
    by_angle: Float[Tensor, "B N"],
    by_shape: Float[Tensor, "B N"],
    phase_rate: Float[Tensor, "B 1"],
) -> tuple[Float[Tensor, "B N"], Float[Tensor, "B N"]]:
    """The curvature in an element's phase is about |term|; the mean keeps weak elements calm."""
    phase_scale = (sizes[0] + sizes[1]).rsqrt()
    if not system.free_shape:
        return phase_scale, phase_scale
    uphill = by_shape.addcmul(phase_rate, by_angle, value=-1) if system.free_phases else by_shape
    stiffness = RATE_VARIANCE if system.free_phases else RATE_VARIANCE + phase_rate.square()
    inside = system.reach.addcmul(shape, uphill.sign(), value=-1).sign() * system.reach.sign()
    return phase_scale, phase_scale * inside / stiffness


def fit_phase_rate(
    term: Complex[Tensor, "B N"], first: Complex[Tensor, "B N"], typical: Float[Tensor, "B 1"]
) -> Float[Tensor, "B 1"]:
    """By least squares, from `Links.element_terms` of orders 0 and 1. `typical` is the mean of |term|²."""
    return (first * term.conj()).real.mean(1, keepdim=True) / typical


def allocation_steps(
    following: Following, by: Derivatives
) -> tuple[Float[Tensor, "B L K"], Float[Tensor, "B L"], Float[Tensor, "B L U"]]:
    """The scales that turn a gradient step in the shares and levels into water-filling, and λ's step."""
    allocation, power = following.allocation, by.power
    sensitivity = (power.useful.abs() + power.harm.abs()) / POWER_STEP
    cell = total(sensitivity, 2)
    curvatures = torch.addcmul(sensitivity, following.shares, cell[..., None]), cell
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
    sheared[:, n : 2 * n].addcmul_(point.phase_rate, vector[:, :n], value=-1)
    scaled = point.step_scale * sheared
    result = scaled.clone()
    result[:, :n].addcmul_(point.phase_rate, scaled[:, n : 2 * n], value=-1)
    return result
