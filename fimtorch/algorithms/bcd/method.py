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
    """The variables of Algorithm 3 between two calls of `BCDMethod.step`."""

    beams: Complex[Tensor, "B L K M"]
    phases: Phases
    surface: Surface
    channel: Complex[Tensor, "B L U M"]
    receivers: Receivers
    wsr: Float[Tensor, " B"]
    gain: Float[Tensor, " B"]  # the rise of the WSR in the last iteration
    settled: Bool[Tensor, " B"]  # whether the stop rule of line 9 has held

    def current(self) -> Design:
        return Design(self.beams, self.phases.value, self.surface.shape)

    def value(self) -> Float[Tensor, " B"]:
        return self.wsr

    def converged(self) -> Bool[Tensor, " B"]:
        return self.settled


class BCDMethod(Method):
    """Algorithm 3 of the paper. The public class `BCD` explains the settings."""

    lacks = BEYOND_THE_PAPER

    tolerance: float
    max_iterations: int
    block_tolerance: float
    max_block_steps: int

    def optimise(self, system: System, history: bool) -> Outcome:
        if self.starts != 1:
            system = _with_random_powers(system.scattered(self.starts), self.starts)

        def step(state: BCDState, count: int) -> BCDState:
            # With one trial a call, no drop of a small batch waits for another, and the host reads nothing.
            trials = 1 if state.is_small() and not history else None
            return self.step(state, count, trials)

        outcome = run(step, self.begin(system), self.max_iterations if history else None, history)
        return outcome if self.starts == 1 else outcome[best_of(system.score_of(outcome.design), self.starts)]

    def begin(self, system: System) -> BCDState:
        """Return the starting point, line 1 of Algorithm 3, with its u and v of lines 3 and 4."""
        iterations = torch.zeros_like(system.keys)
        links = system.at(system.shape)
        search = Armijo.begin(system.shape[:, 0], self.block_tolerance, self.max_block_steps)
        # Algorithms 1 and 2 count as done until `step` enters them.
        phases = Phases.begin(torch.ones_like(iterations, dtype=torch.bool), system.phases, search)
        surface = Surface(torch.ones_like(iterations, dtype=torch.bool), search, system.shape, links)
        channel = links.effective(system.phases)
        beams = zero_forcing(channel) if system.beams is None else system.beams
        receivers = Receivers.optimal(channel, beams, system.weights)
        wsr = system.weigh(receivers.rates)
        return BCDState(
            done=iterations >= self.max_iterations,
            system=system,
            iterations=iterations,
            beams=beams,
            phases=phases,
            surface=surface,
            channel=channel,
            receivers=receivers,
            wsr=wsr,
            gain=torch.full_like(wsr, torch.inf),
            settled=torch.zeros_like(iterations, dtype=torch.bool),
        )

    def step(self, state: BCDState, _: int, trials: int | None = None) -> BCDState:
        """Run one iteration of Algorithm 3: the beamformers, the phases, the shape, then the next u and v.

        A drop that needs more than `trials` trial steps in Algorithm 1 or 2 resumes there in the next call.
        """
        system, phases, surface = state.system, state.phases, state.surface
        # The drops that have finished one block of variables, and now enter the next.
        passing = phases.done & surface.done & ~state.done

        # Line 5: the beamformers.
        beams = choose(passing, update_beams(state.channel, state.receivers), state.beams)
        if system.free_surface:
            cost = SurfaceCost.build(surface.links, beams, state.receivers)

        # Line 6: the phases, by Algorithm 1.
        if system.free_phases:
            before = replace(phases, done=phases.done & ~passing)
            phases = update_phases(PhaseCost.build(cost, surface.links), before, trials)
            passing = phases.done ^ before.done

        # Line 7: the shape, by Algorithm 2.
        if system.free_shape:
            flat = cast("Links", system.links)
            entering = replace(surface, done=surface.done & ~passing)
            surface = update_shape(cost, flat, system.reach, phases.value, entering, trials)
            passing = surface.done ^ entering.done

        # Lines 3 and 4 of the next iteration: u and v. They also give the rates.
        channel = surface.links.effective(phases.value)
        receivers = Receivers.optimal(channel, beams, system.weights).where(passing, state.receivers)
        wsr = system.weigh(receivers.rates)

        # Lines 8 and 9: the counter and the stop rule.
        iterations = state.iterations + passing
        # Near a saddle, such as equal shares on one antenna, the gains are tiny but growing.
        gain = torch.where(passing, wsr - state.wsr, state.gain)
        small = ((gain <= state.gain) & (state.gain <= self.tolerance * wsr)) | (gain <= 0)
        settled = torch.where(passing, small, state.settled)
        done = settled | (iterations >= self.max_iterations)
        return BCDState(
            done=done,
            system=system,
            iterations=iterations,
            beams=beams,
            phases=phases,
            surface=surface,
            channel=channel,
            receivers=receivers,
            wsr=wsr,
            gain=gain,
            settled=settled,
        )


def _with_random_powers(system: System, starts: int) -> System:
    """Return the system in which every start but the first has zero forcing with uneven powers."""
    even = zero_forcing(system.at(system.shape).effective(system.phases))
    share, level = system.random_log_powers()
    uneven = even * (even.shape[2] * share.softmax(2) * level.exp()[..., None]).sqrt()[..., None]
    first = even if system.beams is None else system.beams
    return replace(system, beams=choose(system.is_first_of(starts), first, uneven))
