"""Algorithm 3: the paper's block coordinate descent."""

from dataclasses import dataclass, replace
from typing import cast

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from fimtorch.algorithms.bcd.armijo import Armijo
from fimtorch.algorithms.bcd.beams import update_beams, zero_forcing
from fimtorch.algorithms.bcd.phases import PhaseCost, Phases, update_phases
from fimtorch.algorithms.bcd.shape import Surface, update_shape
from fimtorch.algorithms.bcd.wmmse import Receivers, SurfaceCost
from fimtorch.algorithms.common.loop import SolverState, run
from fimtorch.algorithms.common.method import Method
from fimtorch.algorithms.common.system import Design, Outcome, System, best_of
from fimtorch.model.features import BEYOND_THE_PAPER
from fimtorch.model.links import Links
from fimtorch.model.tensors import choose


@dataclass(frozen=True, eq=False)
class BCDState(SolverState):
    beams: Complex[Tensor, "B L K M"]
    phases: Phases
    surface: Surface
    channel: Complex[Tensor, "B L U M"]
    receivers: Receivers
    wsr: Float[Tensor, " B"]
    gain: Float[Tensor, " B"]  # of the last iteration
    settled: Bool[Tensor, " B"]

    def current(self) -> Design:
        return Design(self.beams, self.phases.value, self.surface.shape)

    def value(self) -> Float[Tensor, " B"]:
        return self.wsr

    def converged(self) -> Bool[Tensor, " B"]:
        return self.settled


class BCDMethod(Method):
    """The algorithm of `BCD`, which explains the settings."""

    lacks = BEYOND_THE_PAPER

    tolerance: float
    max_iterations: int
    block_tolerance: float
    max_block_steps: int

    def optimise(self, system: System, history: bool) -> Outcome:
        system = (
            system if self.starts == 1 else _with_random_powers(system.scattered(self.starts), self.starts)
        )

        def step(state: BCDState, count: int) -> BCDState:
            """In a small batch no drop waits for another's block, and nothing is read back."""
            return self.step(state, count, 1 if state.is_small() and not history else None)

        outcome = run(step, self.begin(system), self.max_iterations if history else None, history)
        return outcome if self.starts == 1 else outcome[best_of(system.score_of(outcome.design), self.starts)]

    def begin(self, system: System) -> BCDState:
        """Line 1 of Algorithm 3."""
        none, links = torch.zeros_like(system.keys), system.at(system.shape)
        search = Armijo.begin(system.shape[:, 0], self.block_tolerance, self.max_block_steps)
        phases = Phases.begin(none == 0, system.phases, search)
        surface, channel = Surface(none == 0, search, system.shape, links), links.effective(system.phases)
        beams = zero_forcing(channel) if system.beams is None else system.beams
        receivers = Receivers.optimal(channel, beams, system.weights)
        wsr, done = system.weigh(receivers.rates), none >= self.max_iterations
        gain = torch.full_like(wsr, torch.inf)
        return BCDState(done, system, none, beams, phases, surface, channel, receivers, wsr, gain, none > 0)

    def step(self, state: BCDState, _: int, trials: int | None = None) -> BCDState:
        """Lines 3 to 8: the beamformers, the phases, the shape, then u and v for the next pass.

        A drop that needs more than so many `trials` in a block goes on there in the next call.
        """
        system, phases, surface = state.system, state.phases, state.surface
        passing = phases.done & surface.done & ~state.done  # from block to block
        beams = choose(passing, update_beams(state.channel, state.receivers), state.beams)
        if system.free_surface:
            cost = SurfaceCost.build(surface.links, beams, state.receivers)
        if system.free_phases:
            before = replace(phases, done=phases.done & ~passing)
            phases = update_phases(PhaseCost.build(cost, surface.links), before, trials)
            passing = phases.done ^ before.done
        if system.free_shape:
            flat, entering = cast("Links", system.links), replace(surface, done=surface.done & ~passing)
            surface = update_shape(cost, flat, system.reach, phases.value, entering, trials)
            passing = surface.done ^ entering.done
        channel = surface.links.effective(phases.value)
        receivers = Receivers.optimal(channel, beams, system.weights).where(passing, state.receivers)
        wsr, iterations = system.weigh(receivers.rates), state.iterations + passing
        # Near a saddle, such as equal shares on one antenna, the gains are tiny but growing.
        gain = torch.where(passing, wsr - state.wsr, state.gain)
        small = ((gain <= state.gain) & (state.gain <= self.tolerance * wsr)) | (gain <= 0)
        settled = torch.where(passing, small, state.settled)
        done = settled | (iterations >= self.max_iterations)
        return BCDState(
            done, system, iterations, beams, phases, surface, channel, receivers, wsr, gain, settled
        )


def _with_random_powers(system: System, starts: int) -> System:
    """Every start but the first gets zero forcing with uneven powers."""
    even = zero_forcing(system.at(system.shape).effective(system.phases))
    share, level = system.random_log_powers()
    uneven = even * (even.shape[2] * share.softmax(2) * level.exp()[..., None]).sqrt()[..., None]
    first = even if system.beams is None else system.beams
    return replace(system, beams=choose(system.is_first_of(starts), first, uneven))
