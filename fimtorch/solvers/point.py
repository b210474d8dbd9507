"""One evaluation of the WSR with all its derivatives: the unit of work of `joint` and `unfolded`."""

from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.model.links import Links
from fimtorch.model.record import Record
from fimtorch.model.tensors import contract, floor, total
from fimtorch.solvers.following import Following
from fimtorch.solvers.position import Position, Vector, pack
from fimtorch.solvers.sensitivity import element_terms
from fimtorch.solvers.system import System

# The typical variance of the paths' rates, in (radians per wavelength)². It sets how much stiffer
# a displacement is than a phase; the quasi-Newton memory corrects the rest.
RATE_VARIANCE = 6.0
POWER_STEP = 3.0  # the largest change of a log power in a plain step
PRICE_STEP = 2.0  # likewise for log λ
MAX_COMPLIANCE = 1e20


@dataclass(frozen=True, eq=False)
class Point(Record):
    """A position, with the WSR there and a local model of it."""

    position: Position
    wsr: Float[Tensor, " B"]
    gradient: Vector
    compliance: Vector  # an estimate of 1 / curvature; 0 where a bound holds the variable
    drift: Float[Tensor, "B 1"]  # radians by which the elements' terms turn per wavelength
    price_step: Float[Tensor, "B L U"]  # towards the fixed point of log λ, where that is uphill
    pull: Complex[Tensor, "B U LQ"]  # the gradient in `Links.reflected`
    term: Complex[Tensor, "B N"]  # theta_n·c_n(d_n): each element's part of the linearised WSR


def path_pull(links: Links, by_channel: Complex[Tensor, "B L U M"]) -> Complex[Tensor, "B U LQ"]:
    """Carry a gradient in the effective channel back to `Links.reflected`."""
    pull = contract(by_channel[:, :, :, None], links.array[:, :, None], 4).transpose(1, 2)
    return pull.to(links.outgoing.dtype, memory_format=torch.contiguous_format).flatten(2)


def evaluate(system: System, position: Position) -> Point:
    """The WSR at a position, its exact gradient, and the scales of a good step."""
    return evaluate_in_full(system, position)[0]


def evaluate_in_full(system: System, position: Position) -> tuple[Point, Following]:
    """`evaluate`, along with the beamformers."""
    phases, shape = position.surface(system)
    links, allocation = system.at(shape), position.allocation(system)
    following = Following(links.effective(phases), system.weights, allocation)
    by = following.derivatives()
    pull = path_pull(links, by.channel)
    term, *first = element_terms(links, phases, pull, order=int(system.free_shape))

    # The curvature in an element's phase is about |term|; the mean keeps weak elements calm.
    real, imag = term.real.contiguous(), term.imag.contiguous()
    size = torch.addcmul(real.square(), imag, imag)
    typical = floor(size.mean(1, keepdim=True))
    phase_compliance = (size + typical).rsqrt()
    by_shape, shape_compliance, drift = imag, imag, torch.zeros_like(typical)
    if system.free_shape:
        by_shape = -first[0].imag
        drift = (torch.view_as_real(first[0]) * torch.view_as_real(term)).sum((1, 2))[:, None]
        drift = drift / (typical * shape.shape[1])
        uphill = torch.addcmul(by_shape, drift, imag) if system.free_phases else by_shape
        stiffness = RATE_VARIANCE if system.free_phases else RATE_VARIANCE + drift.square()
        inside = (system.reach - shape * uphill.sign()).sign() * system.reach.sign()
        shape_compliance = phase_compliance * inside / stiffness

    # These scales turn a gradient step in the log powers into a water-filling iteration.
    busy = by.margins.useful + by.margins.harm
    cell = total(busy, 2)
    share_compliance = (POWER_STEP / floor(busy + following.shares * cell[..., None])).clamp_max(
        MAX_COMPLIANCE
    )
    level_compliance = (POWER_STEP / floor(cell)).clamp_max(MAX_COMPLIANCE)
    level_compliance = level_compliance * ((allocation.level < 0) | (by.allocation.level < 0))
    gap = (by.margins.fixed_price(allocation.level) - allocation.price).clamp(-PRICE_STEP, PRICE_STEP)
    point = Point(
        position=position,
        wsr=following.wsr,
        gradient=pack(system, -imag, by_shape, by.allocation.share, by.allocation.level),
        compliance=pack(system, phase_compliance, shape_compliance, share_compliance, level_compliance),
        drift=drift,
        price_step=gap * (gap * by.allocation.price >= 0),
        pull=pull,
        term=term,
    )
    return point, following


def precondition(system: System, point: Point, vector: Vector) -> Vector:
    """Multiply by the estimated inverse Hessian of each element, and of each power, alone.

    A displacement also turns an element's phase. Measuring the phase relative to that `drift`
    removes the coupling that slows block coordinate descent.
    """
    if not (system.free_phases and system.free_shape):
        return point.compliance * vector
    n = system.shape.shape[1]
    sheared = vector.clone()
    sheared[:, n : 2 * n].addcmul_(point.drift, vector[:, :n], value=-1)
    scaled = point.compliance * sheared
    result = scaled.clone()
    result[:, :n].addcmul_(point.drift, scaled[:, n : 2 * n], value=-1)
    return result
