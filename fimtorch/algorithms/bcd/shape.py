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
    """The state of Algorithm 2 between two trial steps: a shape, and the links at that shape."""

    search: Armijo
    shape: Float[Tensor, "B N"]
    links: Links


@dataclass(frozen=True, eq=False)
class ShapeState(State):
    """What the loop of Algorithm 2 carries: what it holds fixed, the present point, and the cascade there."""

    cost: SurfaceCost
    flat: Links  # at d = 0
    reach: Float[Tensor, "B N"]  # each element's largest displacement
    phases: Complex[Tensor, "B N"]
    surface: Surface
    cascade: Complex[Tensor, "B U U"]


def shape_derivatives(
    cost: SurfaceCost, links: Links, phases: Tensor, shape: Tensor, reach: Tensor, cascade: Tensor
) -> tuple[Float[Tensor, "B N"], Float[Tensor, "B N"], Float[Tensor, " B"]]:
    """Return the gradient (51), the feasible descent direction, and the exact curvature along it.

    Errata: the sign of (56) is reversed, and the direction is minus the gradient, where (58) has plus.
    """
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
    """Return Newton's step size, or a fixed move where the curvature is not positive.

    Erratum: this replaces (59) to (68), which hold only for a single path.
    """
    newton = direction.square().sum(1) / torch.where(curvature > 0, floor(curvature), 1)
    return torch.where(curvature > 0, newton, FALLBACK_MOVE / floor(direction.abs().amax(1)))


def shape_step(state: ShapeState, _: int) -> ShapeState:
    """Take one trial step of Algorithm 2."""
    old = state.surface

    # Lines 6 to 12: the gradient and the step size.
    gradient, direction, curvature = shape_derivatives(
        state.cost, old.links, state.phases, old.shape, state.reach, state.cascade
    )
    step = old.search.shrink * step_length(direction, curvature)

    # Lines 13 and 14: the step (58), and the projection (69) onto the morphing range.
    shape = old.shape.addcmul(step[:, None], direction).clamp(-state.reach, state.reach)

    # Lines 4 and 5 at the new shape: the channel and the cost. Then Armijo's test, and line 16's stop rule.
    links = state.flat.displaced(shape)
    cascade = state.cost.cascade(links.reflected(state.phases))
    cost, change = cost_and_change(state.cost.offset, state.cascade, cascade)
    predicted = (gradient * (shape - old.shape)).sum(1)
    search, accept, done = old.search.judge(state.done, cost, change, predicted)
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
    """Run Algorithm 2 on the drops that are not `done`, for at most `trials` trial steps if given."""
    cascade = cost.cascade(surface.links.reflected(phases))
    state = ShapeState(
        done=surface.done, cost=cost, flat=flat, reach=reach, phases=phases, surface=surface, cascade=cascade
    )
    return iterate(shape_step, state, lambda s: s.surface, trials)
