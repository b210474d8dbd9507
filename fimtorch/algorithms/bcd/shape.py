"""Algorithm 2: projected gradient descent on the surface's shape."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.algorithms.bcd.armijo import Armijo
from fimtorch.algorithms.bcd.wmmse import SurfaceCost, cost_and_change, inner
from fimtorch.algorithms.common.batching import State, iterate
from fimtorch.model.links import Links
from fimtorch.model.tensors import choose, floor

FALLBACK_MOVE = 0.25  # wavelengths: where the line search starts if the curvature is not positive


@dataclass(frozen=True, eq=False)
class Surface(State):
    """Where the block stands between two trials: a shape, and the links at that shape."""

    search: Armijo
    shape: Float[Tensor, "B N"]
    links: Links


@dataclass(frozen=True, eq=False)
class ShapeState(State):
    cost: SurfaceCost
    flat: Links
    reach: Float[Tensor, "B N"]
    phases: Complex[Tensor, "B N"]
    surface: Surface
    cascade: Complex[Tensor, "B U U"]


def shape_derivatives(
    cost: SurfaceCost, links: Links, phases: Tensor, shape: Tensor, reach: Tensor, cascade: Tensor
) -> tuple[Float[Tensor, "B N"], Float[Tensor, "B N"], Float[Tensor, " B"]]:
    """The gradient (51), the feasible descent direction, and the exact curvature along it."""
    by_path = cost.path_gradient(cascade)
    _, first, second = links.element_terms(phases, by_path, order=2)
    gradient = -first.imag
    direction = first.imag * ((shape.abs() < reach) | (shape * gradient > 0))

    velocity = phases * direction
    faster_out = replace(links, outgoing=links.outgoing * links.out_rate[..., None])
    faster_in = links.reflected(velocity) * links.in_rate.flatten(1)[:, None]
    change = cost.cascade(faster_out.reflected(velocity) + faster_in)
    return gradient, direction, 2 * inner(change, change) - (direction.square() * second.real).sum(1)


def step_length(direction: Float[Tensor, "B N"], curvature: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
    """Newton's, in place of (64) to (68)."""
    newton = direction.square().sum(1) / torch.where(curvature > 0, floor(curvature), 1)
    return torch.where(curvature > 0, newton, FALLBACK_MOVE / floor(direction.abs().amax(1)))


def shape_step(state: ShapeState, _: int) -> ShapeState:
    """One trial step of Algorithm 2."""
    old = state.surface
    gradient, direction, curvature = shape_derivatives(
        state.cost, old.links, state.phases, old.shape, state.reach, state.cascade
    )
    step = old.search.shrink * step_length(direction, curvature)
    shape = old.shape.addcmul(step[:, None], direction).clamp(-state.reach, state.reach)  # (58), (69)
    links = state.flat.displaced(shape)
    cascade = state.cost.cascade(links.reflected(state.phases))
    cost, change = cost_and_change(state.cost.offset, state.cascade, cascade)
    search, accept, done = old.search.judge(state.done, cost, change, (gradient * (shape - old.shape)).sum(1))
    surface = Surface(done, search, choose(accept, shape, old.shape), links.where(accept, old.links))
    return replace(state, done=done, surface=surface, cascade=choose(accept, cascade, state.cascade))


def update_shape(
    cost: SurfaceCost,
    flat: Links,
    reach: Float[Tensor, "B N"],
    phases: Complex[Tensor, "B N"],
    surface: Surface,
    trials: int | None = None,
) -> Surface:
    """Minimise `cost` in the drops that are not `done`, or stop after so many trials."""
    cascade = cost.cascade(surface.links.reflected(phases))
    state = ShapeState(surface.done, cost, flat, reach, phases, surface, cascade)
    return iterate(shape_step, state, lambda s: s.surface, trials)
