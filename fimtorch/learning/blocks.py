"""The steps of `bcd` as differentiable functions of a state. `fimtorch.blocks` is their public name."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.algorithms.bcd.beams import update_beams, zero_forcing
from fimtorch.algorithms.bcd.phases import PhaseCost
from fimtorch.algorithms.bcd.shape import shape_derivatives, step_length
from fimtorch.algorithms.bcd.wmmse import Receivers, SurfaceCost
from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.system import System
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.joint import evaluation
from fimtorch.algorithms.plain import Plain
from fimtorch.learning.graph import unless_faint
from fimtorch.model.block import Sensitivity
from fimtorch.model.feasible import Triple, in_watts
from fimtorch.model.features import Feature, features_of, is_scene
from fimtorch.model.links import Links
from fimtorch.model.objectives import SumRate
from fimtorch.model.problem import Problem
from fimtorch.model.rates import user_rates
from fimtorch.model.schemes import Scheme, find_scheme
from fimtorch.model.tensors import phasor
from fimtorch.solvers.plan import refuse_lacking

PerElement = Float[Tensor, "B N"]

LACKS = Feature.SCENE | Feature.CHANNEL | Feature.BLOCKS | Feature.ANTENNAS | Feature.SOUNDING


@dataclass(frozen=True)
class State:
    """A design between two steps, within the budgets, the range and the scheme."""

    system: System
    beams: Complex[Tensor, "B L K M"]  # W, in units of the budget
    theta: Complex[Tensor, "B N"]
    d: PerElement
    links: Links  # at d
    plain: Plain | None = None  # the way back to a scene, whose surfaces count as one here

    @classmethod
    def of(cls, system: System) -> Self:
        links = system.at(system.shape)
        beams = zero_forcing(links.effective(system.phases)) if system.beams is None else system.beams
        return cls(system, beams, system.phases, system.shape, links)

    @cached_property
    def channel(self) -> Complex[Tensor, "B L U M"]:
        """The effective channel, at unit power and noise."""
        return self.links.effective(self.theta)

    @property
    def design(self) -> Triple:
        """The design (W, theta, d), in the form that a network returns and the problem scores."""
        W = in_watts(self.beams, self.system.goal.power)
        if self.plain is None:
            return W, self.theta, self.d
        rates = user_rates(self.channel, self.beams)
        steps = torch.zeros_like(self.system.keys)
        found = RankedSolution(W, self.theta, self.d, self.wsr, rates.view(W.shape[:3]), steps, steps.bool())
        found = self.plain.lifted(found.cast(torch.float64))
        return found.W, found.theta, found.d

    @property
    def wsr(self) -> Float[Tensor, " B"]:
        """The weighted sum rate, in bit/s/Hz."""
        return self.system.weigh(user_rates(self.channel, self.beams)) * self.system.wsr_unit

    def moved(self, turn: PerElement | None = None, move: PerElement | None = None) -> Self:
        """Return the state with phases turned by `turn` radians and elements moved by `move` wavelengths.

        What the scheme fixes stays, and no element leaves its range.
        """
        system = self.system
        new = self
        if turn is not None and system.free_phases:
            new = replace(new, theta=self.theta * phasor(turn.to(self.d)))
        if move is not None and system.free_shape:
            d = system.allowed.clip(self.d + move.to(self.d))
            new = replace(new, d=d, links=system.at(d))
        return new


def start(problem: Problem, scheme: str | None = None, precision: torch.dtype = torch.float32) -> State:
    """Return the paper's start: a flat surface, the phases `theta0`, and zero forcing.

    The steps raise the weighted sum rate, whatever the problem's objective. `precision` is that of the arrays
    that grow with the surface. A scene must amount to one surface, as for `bcd`.
    """
    problem = problem.replace(objective=SumRate(), constraints=(), groups=None)
    if is_scene(problem) and (plain := Plain(Task.of(problem.double(), scheme))).is_exact:
        task = plain.restated()
        return replace(_start(task.problem, task.scheme, precision), plain=plain)
    return _start(problem, scheme, precision)


def _start(problem: Problem, scheme: str | Scheme | None, precision: torch.dtype) -> State:
    refuse_lacking("fimtorch.blocks", features_of(problem) & LACKS, problem)
    return State.of(System.build(problem, find_scheme(scheme, problem), precision))


def receivers(state: State, noise: Tensor | float = 1.0, exponent: Tensor | float = 1.0) -> Receivers:
    """Return each user's MMSE receiver u and weight v, equations (21) and (22).

    Args:
        state: The design so far.
        noise: A factor on the noise that they assume. More of it makes the next steps bolder.
        exponent: The power to which the weights are raised.
    """
    factor = torch.as_tensor(noise).to(state.channel.real).rsqrt()
    found = Receivers.optimal(
        state.channel, state.beams * factor.view(-1, 1, 1, 1), torch.ones_like(state.system.weights)
    )
    weights = state.system.weights * found.mse_weight**exponent
    return Receivers(found.decoder * factor.view(-1, 1), weights, found.rates)


def beamformers(state: State, receivers: Receivers) -> State:
    """Return the state with the W that minimises the weighted MSE, equations (24) to (26)."""
    new = replace(state, beams=update_beams(state.channel, receivers))
    vars(new)["channel"] = state.channel
    return new


def phase_step(state: State, receivers: Receivers) -> PerElement:
    """Return the turn of each phase in the first step of Algorithm 1, with Newton's step length."""
    if not state.system.free_phases:
        return torch.zeros_like(state.d)
    cost = PhaseCost.build(SurfaceCost.build(state.links, state.beams, receivers), state.links)
    radial = cost.radial(state.theta, cost.cascade(state.theta))
    direction = unless_faint(radial.imag)
    return (cost.step_length(state.theta, radial, direction, 1.0)[:, None] * direction).atan()


def shape_step(state: State, receivers: Receivers) -> PerElement:
    """Return the move of each element in a step of Algorithm 2, with Newton's step length."""
    if not state.system.free_shape:
        return torch.zeros_like(state.d)
    cost = SurfaceCost.build(state.links, state.beams, receivers)
    cascade = cost.cascade(state.links.reflected(state.theta))
    _, direction, curvature = shape_derivatives(
        cost, state.links, state.theta, state.d, state.system.reach, cascade
    )
    direction = unless_faint(direction)
    return step_length(direction, curvature)[:, None] * direction


def sensitivity(state: State, receivers: Receivers) -> Sensitivity:
    """Return how the weighted MSE falls with each element's variables, for steps of your own.

    `-term.imag` is its fall per radian of a phase, and `by_shape` per wavelength of a move. `phase_scale`
    estimates 1 / curvature, and `phase_rate` is the turn that a move of one wavelength brings.
    """
    cost = SurfaceCost.build(state.links, state.beams, receivers)
    by_path = -cost.path_gradient(cost.cascade(state.links.reflected(state.theta)))
    terms = state.links.element_terms(state.theta, by_path, order=1)
    return evaluation.sensitivity(state.theta, *map(unless_faint, terms))
