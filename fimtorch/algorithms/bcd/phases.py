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
    """The cost f(theta) = theta^H·Z·theta + 2·Re(theta^H·ν) of equation (31a).

    Z is never formed, so an evaluation takes O(U²N).
    """

    offset: Complex[Tensor, "B U U"]  # see `SurfaceCost`
    users: Complex[Tensor, "B U N"]  # from each element to each user, times √(ω·v·|u|²)
    streams: Complex[Tensor, "B U N"]  # the amplitude of each stream at each element

    @classmethod
    def build(cls, cost: SurfaceCost, links: Links) -> "PhaseCost":
        """Return the cost as a function of the phases alone, at the shape of `links`."""
        return cls(cost.offset, links.merged * cost.scale, cost.feed.mT @ links.incoming.flatten(1, 2))

    def cascade(self, phases: Complex[Tensor, "B N"]) -> Complex[Tensor, "B U U"]:
        """Return each stream's reflected amplitude at each user, scaled as in `SurfaceCost`."""
        return (self.users * phases[:, None]) @ self.streams.mT

    def radial(
        self, phases: Complex[Tensor, "B N"], cascade: Complex[Tensor, "B U U"]
    ) -> Complex[Tensor, "B N"]:
        """Return conj(∇f) ⊙ theta, whose imaginary part is minus the Riemannian gradient (34)."""
        return self.conjugate_gradient(cascade) * phases

    def step_length(
        self, phases: Tensor, radial: Tensor, direction: Float[Tensor, "B N"], overshoot: float
    ) -> Float[Tensor, " B"]:
        """Return the first step size of Armijo's search: `overshoot` times Newton's along `direction`.

        No element turns by more than 45°.
        """
        first = self.cascade(1j * direction * phases)  # the cascade's derivative along the direction
        speed2 = direction.square()
        curvature = 2 * inner(first, first) - dot(speed2, radial.real)[:, 0]
        fall = overshoot * dot(direction, radial.imag)[:, 0]
        most = floor(speed2.amax(1)).rsqrt()
        inside = fall < most * curvature
        return torch.where(inside, fall / torch.where(inside, curvature, 1), most)

    def conjugate_gradient(self, cascade: Complex[Tensor, "B U U"]) -> Complex[Tensor, "B N"]:
        """Return the complex conjugate of the Euclidean gradient 2·(Z·theta + ν).

        Erratum: equation (35) lacks the factor 2 on ν.
        """
        return contract(self.users, (2 * (self.offset + cascade).conj()) @ self.streams, 1)


@dataclass(frozen=True, eq=False)
class Phases(State):
    """The state of Algorithm 1 between two trial steps."""

    value: Complex[Tensor, "B N"]  # theta
    search: Armijo
    downhill: Float[Tensor, "B N"]  # minus the Riemannian gradient at the previous point
    direction: Float[Tensor, "B N"]  # the search direction η there
    transport: Float[Tensor, "B N"]  # the projection (37) from there, a cosine per element; 0 at the start

    @classmethod
    def begin(cls, done: Bool[Tensor, " B"], value: Complex[Tensor, "B N"], search: Armijo) -> "Phases":
        """Return the state with no previous direction, so that the first is minus the gradient (line 4)."""
        zeros = torch.zeros_like(value.real)
        return cls(done, value, search, downhill=zeros, direction=zeros, transport=zeros)


@dataclass(frozen=True, eq=False)
class PhaseState(State):
    """What the loop of Algorithm 1 carries: the cost, the present point, and the cascade there."""

    cost: PhaseCost
    at: Phases
    cascade: Complex[Tensor, "B U U"]


def phase_step(state: PhaseState, _: int) -> PhaseState:
    """Take one trial step of Algorithm 1. Its loop is entered at line 8, so the direction comes first."""
    old = state.at

    # Line 8: minus the Riemannian gradient (34).
    radial = state.cost.radial(old.value, state.cascade)
    downhill = radial.imag.contiguous()

    # Lines 9 and 10: the Polak-Ribière parameter and the search direction.
    growth = dot(downhill, downhill.addcmul(old.transport, old.downhill, value=-1))
    polak_ribiere = (growth / floor(dot(old.downhill, old.downhill))).clamp(0, 1e6)
    direction = downhill.addcmul(polak_ribiere * old.transport, old.direction)  # (36)
    direction = choose(old.search.shrink < 1, old.direction, direction)  # backtracking keeps its direction
    direction = torch.where(dot(direction, downhill) > 0, direction, downhill)
    fall = dot(direction, downhill)[:, 0]

    # Lines 6 and 7: the step size and the retraction.
    velocity = 1j * direction * old.value
    speed2 = direction.square()
    step = old.search.shrink * state.cost.step_length(old.value, radial, direction, OVERSHOOT)
    transport = ((step.square()[:, None] * speed2) + 1).rsqrt()
    trial = old.value.addcmul(step[:, None], velocity) * transport  # (38)

    # Lines 11 to 13: the cost, Armijo's test and the stop rule.
    cascade = state.cost.cascade(trial)
    cost, change = cost_and_change(state.cost.offset, state.cascade, cascade)
    search, accept, done = old.search.judge(state.done, cost, change, -step * fall)
    transport = transport.masked_fill_(done[:, None], 0)
    at = Phases(
        done=done,
        value=choose(accept, trial, old.value),
        search=search,
        downhill=downhill,
        direction=direction,
        transport=transport,
    )
    return PhaseState(done, state.cost, at, choose(accept, cascade, state.cascade))


def update_phases(cost: PhaseCost, at: Phases, trials: int | None = None) -> Phases:
    """Run Algorithm 1 on the drops that are not `done`, for at most `trials` trial steps if given."""
    state = PhaseState(at.done, cost, at, cost.cascade(at.value))
    new = iterate(phase_step, state, lambda s: s.at, trials)
    # The retraction assumes |theta| = 1, so rounding must not build up over the outer iterations.
    return replace(new, value=choose(new.done ^ at.done, torch.sgn(new.value), new.value))
