"""Algorithm 1: Riemannian conjugate gradient on the complex circle manifold.

A tangent vector at theta is j·theta ⊙ t for a real t, and is stored as t.
"""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from fimtorch.model.links import Links
from fimtorch.model.record import Record
from fimtorch.model.tensors import choose, contract, floor
from fimtorch.solvers.bcd.armijo import Armijo
from fimtorch.solvers.bcd.wmmse import SurfaceCost, cost_and_change, inner
from fimtorch.solvers.loop import State, iterate

# Over-relaxation, which Armijo's test allows up to 2. It saves about a sixth of the outer iterations.
OVERSHOOT = 1.5


@dataclass(frozen=True, eq=False)
class PhaseCost(Record):
    """f(theta) = theta^H·Z·theta + 2·Re(theta^H·ν), equation (31a), in O(U²N) per evaluation."""

    offset: Complex[Tensor, "B U U"]
    users: Complex[Tensor, "B U N"]
    streams: Complex[Tensor, "B U N"]

    @classmethod
    def build(cls, cost: SurfaceCost, links: Links) -> "PhaseCost":
        return cls(cost.offset, links.merged * cost.scale, cost.feed.mT @ links.incoming.flatten(1, 2))

    def cascade(self, phases: Complex[Tensor, "B N"]) -> Complex[Tensor, "B U U"]:
        return (self.users * phases[:, None]) @ self.streams.mT

    def conjugate_gradient(self, cascade: Complex[Tensor, "B U U"]) -> Complex[Tensor, "B N"]:
        """The complex conjugate of the Euclidean gradient 2·(Z·theta + ν), equation (35)."""
        return contract(self.users, (2 * (self.offset + cascade).conj()) @ self.streams, 1)


@dataclass(frozen=True, eq=False)
class Phases(Record):
    """The block's result."""

    value: Complex[Tensor, "B N"]


@dataclass(frozen=True, eq=False)
class PhaseState(State):
    cost: PhaseCost
    search: Armijo
    phases: Complex[Tensor, "B N"]
    cascade: Complex[Tensor, "B U U"]
    gradient: Float[Tensor, "B N"]  # at the previous point
    direction: Float[Tensor, "B N"]  # likewise
    transport: Float[Tensor, "B N"]  # the projection (37) from there, a cosine per element


def phase_step(state: PhaseState, _: int) -> PhaseState:
    """One trial step of Algorithm 1."""
    radial = state.cost.conjugate_gradient(state.cascade) * state.phases
    gradient = -radial.imag  # (34)

    growth = (gradient * (gradient - state.transport * state.gradient)).sum(1)
    polak_ribiere = (growth / floor(state.gradient.square().sum(1))).clamp(0, 1e6)
    direction = polak_ribiere[:, None] * state.transport * state.direction - gradient  # (36)
    direction = choose(state.search.shrink < 1, state.direction, direction)
    direction = choose((direction * gradient).sum(1) < 0, direction, -gradient)
    derivative = (direction * gradient).sum(1)

    # Backtracking starts past the minimum of the second-order model, and within 45° per element.
    velocity = 1j * direction * state.phases
    first = state.cost.cascade(velocity)
    curvature = 2 * inner(first, first) - (direction.square() * radial.real).sum(1)
    step = state.search.shrink * torch.minimum(
        -OVERSHOOT * derivative / floor(curvature), 1 / floor(direction.abs().amax(1))
    )

    transport = (1 + (step[:, None] * direction).square()).rsqrt()
    trial = (state.phases + step[:, None] * velocity) * transport  # (38)
    cascade = state.cost.cascade(trial)
    cost, change = cost_and_change(state.cost.offset, state.cascade, cascade)
    search, accept, done = state.search.judge(state.done, cost, change, step * derivative)
    return replace(
        state,
        done=done,
        search=search,
        phases=choose(accept, trial, state.phases),
        cascade=choose(accept, cascade, state.cascade),
        gradient=gradient,
        direction=direction,
        transport=transport,
    )


def update_phases(
    cost: PhaseCost, phases: Complex[Tensor, "B N"], done: Bool[Tensor, " B"], search: Armijo
) -> Complex[Tensor, "B N"]:
    """Minimise `cost` from `phases`, except in drops that are `done`."""
    zero = torch.zeros_like(phases.real)
    state = PhaseState(done, cost, search, phases, cost.cascade(phases), zero, zero, zero)
    result = iterate(phase_step, state, lambda s: Phases(s.phases)).value
    # The retraction assumes |theta| = 1, so rounding must not build up over the outer iterations.
    return choose(done, phases, torch.sgn(result))
