"""Algorithm 1: Riemannian conjugate gradient on the complex circle manifold.

A tangent vector at theta is j·theta ⊙ t for a real t, and is stored as t.
"""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from fimtorch.algorithms.bcd.armijo import Armijo
from fimtorch.algorithms.bcd.wmmse import SurfaceCost, cost_and_change, inner
from fimtorch.algorithms.common.batching import State, iterate
from fimtorch.algorithms.common.quasi_newton import dot
from fimtorch.model.links import Links
from fimtorch.model.record import Record
from fimtorch.model.tensors import choose, contract, floor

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

    def radial(
        self, phases: Complex[Tensor, "B N"], cascade: Complex[Tensor, "B U U"]
    ) -> Complex[Tensor, "B N"]:
        """Its imaginary part is minus the Riemannian gradient (34)."""
        return self.conjugate_gradient(cascade) * phases

    def step_length(
        self, phases: Tensor, radial: Tensor, direction: Float[Tensor, "B N"], overshoot: float
    ) -> Float[Tensor, " B"]:
        """That multiple of the way to the minimum of the second-order model, but within 45° per element."""
        first, speed2 = self.cascade(1j * direction * phases), direction.square()
        curvature = 2 * inner(first, first) - dot(speed2, radial.real)[:, 0]
        fall, most = overshoot * dot(direction, radial.imag)[:, 0], floor(speed2.amax(1)).rsqrt()
        inside = fall < most * curvature
        return torch.where(inside, fall / torch.where(inside, curvature, 1), most)

    def conjugate_gradient(self, cascade: Complex[Tensor, "B U U"]) -> Complex[Tensor, "B N"]:
        """The complex conjugate of the Euclidean gradient 2·(Z·theta + ν), equation (35)."""
        return contract(self.users, (2 * (self.offset + cascade).conj()) @ self.streams, 1)


@dataclass(frozen=True, eq=False)
class Phases(State):
    """Where the block stands between two trials."""

    value: Complex[Tensor, "B N"]
    search: Armijo
    downhill: Float[Tensor, "B N"]  # at the previous point
    direction: Float[Tensor, "B N"]  # likewise
    transport: Float[Tensor, "B N"]  # the projection (37) from there, a cosine per element; 0 at the start

    @classmethod
    def begin(cls, done: Bool[Tensor, " B"], value: Complex[Tensor, "B N"], search: Armijo) -> "Phases":
        return cls(done, value, search, *[torch.zeros_like(value.real)] * 3)


@dataclass(frozen=True, eq=False)
class PhaseState(State):
    cost: PhaseCost
    at: Phases
    cascade: Complex[Tensor, "B U U"]


def phase_step(state: PhaseState, _: int) -> PhaseState:
    """One trial step of Algorithm 1."""
    old = state.at
    radial = state.cost.radial(old.value, state.cascade)
    downhill = radial.imag.contiguous()  # minus the gradient (34)

    growth = dot(downhill, downhill.addcmul(old.transport, old.downhill, value=-1))
    polak_ribiere = (growth / floor(dot(old.downhill, old.downhill))).clamp(0, 1e6)
    direction = downhill.addcmul(polak_ribiere * old.transport, old.direction)  # (36)
    direction = choose(old.search.shrink < 1, old.direction, direction)
    direction = torch.where(dot(direction, downhill) > 0, direction, downhill)
    fall = dot(direction, downhill)[:, 0]

    velocity, speed2 = 1j * direction * old.value, direction.square()
    step = old.search.shrink * state.cost.step_length(old.value, radial, direction, OVERSHOOT)
    transport = ((step.square()[:, None] * speed2) + 1).rsqrt()
    trial = old.value.addcmul(step[:, None], velocity) * transport  # (38)
    cascade = state.cost.cascade(trial)
    cost, change = cost_and_change(state.cost.offset, state.cascade, cascade)
    search, accept, done = old.search.judge(state.done, cost, change, -step * fall)
    transport = transport.masked_fill_(done[:, None], 0)
    at = Phases(done, choose(accept, trial, old.value), search, downhill, direction, transport)
    return PhaseState(done, state.cost, at, choose(accept, cascade, state.cascade))


def update_phases(cost: PhaseCost, at: Phases, trials: int | None = None) -> Phases:
    """Minimise `cost` in the drops that are not `done`, or stop after so many trials."""
    new = iterate(phase_step, PhaseState(at.done, cost, at, cost.cascade(at.value)), lambda s: s.at, trials)
    # The retraction assumes |theta| = 1, so rounding must not build up over the outer iterations.
    return replace(new, value=choose(new.done ^ at.done, torch.sgn(new.value), new.value))
