"""The `joint` solver: hops and quasi-Newton steps over all variables at once."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.errors import check_choice, check_integer, check_number
from fimtorch.model import draws
from fimtorch.model.rates import user_rates
from fimtorch.model.tensors import abs2, choose, drops_innermost, floor, total
from fimtorch.solvers.base import Solver
from fimtorch.solvers.discrete import DiscreteSearch
from fimtorch.solvers.following import Allocation
from fimtorch.solvers.hop import hop
from fimtorch.solvers.loop import SolverState, run
from fimtorch.solvers.point import Point, evaluate
from fimtorch.solvers.polish import Memory
from fimtorch.solvers.position import Position, start_allocation
from fimtorch.solvers.system import Design, Outcome, System, best_of

OPENING = (0.3, 0.5, 0.6)  # the thresholds of the hops before the first round
THRESHOLD = 0.7  # of the hop that opens each round
ROUND = 4  # steps: one hop, then polishing
# A hop breaks nulls that the polishing then restores, so it may lower the WSR at first: by this
# many times the last round's gain, and by no more than MAX_SETBACK of the WSR.
SETBACK_PER_GAIN = 10.0
MAX_SETBACK = 0.05
BEAMS_ONLY_TOLERANCE = 0.02  # of `tolerance`: these steps are cheap, and a baseline must be tight
# A larger surface gains less per round but for more rounds, so beyond this many elements the
# tolerance shrinks as 1 / N. A fixed one would stop large surfaces early and bias sweeps over N.
FULL_TOLERANCE_UP_TO = 32
START_SPREAD = 2.5  # of the log powers of a random start
NEGLIGIBLE_POWER = 1e-3


@dataclass(frozen=True, eq=False)
class JointState(SolverState):
    point: Point
    anchor: Point  # the best point at the end of any round
    memory: Memory
    gain: Float[Tensor, " B"]  # the last round's, as a fraction of the WSR

    def current(self) -> Design:
        return self.best().position.design(self.system)

    def value(self) -> Float[Tensor, " B"]:
        return torch.maximum(self.point.wsr, self.anchor.wsr)

    def best(self) -> Point:
        return self.point.where(self.point.wsr >= self.anchor.wsr, self.anchor)


class Joint(Solver):
    """Optimises phases, shape and powers together, with beamformers that follow the channel.

    Args:
        tolerance: A drop stops after two rounds in a row that each gain less than this fraction,
            or 32 / N of it on a surface of more than 32 elements.
        max_iterations: An iteration is one evaluation of the WSR and its gradient.
        discrete_search: On discrete hardware, search the discrete sets instead of only rounding.
        starts, precision, chunk: See `Solver`.
    """

    def __init__(
        self,
        *,
        starts: int = 1,
        tolerance: float = 5e-3,
        max_iterations: int = 500,
        discrete_search: bool = True,
        precision: str = "single",
        chunk: int | None = None,
    ) -> None:
        super().__init__(starts=starts, precision=precision, chunk=chunk)
        check_number("solver.tolerance", tolerance, 0, 1)
        check_integer("solver.max_iterations", max_iterations, 0)
        check_choice("solver.discrete_search", discrete_search, (True, False))
        self.tolerance, self.max_iterations = tolerance, max_iterations
        self.discrete_search = discrete_search

    def optimise(self, system: System, history: bool) -> Outcome:
        return self._optimise(system, history, self.starts)

    def quantise(self, system: System, design: Design) -> Design:
        design = super().quantise(system, design)
        if not self.discrete_search:
            return design
        return DiscreteSearch(lambda held: self._optimise(held, False, 1).design)(system, design, self.starts)

    def _optimise(self, system: System, history: bool, starts: int) -> Outcome:
        allocation = start_allocation(system)
        if starts > 1:
            system = system.scattered(starts)
            allocation = allocation.repeat(starts).where(
                system.is_first_of(starts), _random_allocation(system)
            )
        state = self.begin(system, Position.start(system, allocation.map(drops_innermost)))
        outcome = run(self.step, state, self.max_iterations, history)
        design, wsr = _switch_off_idle(system, outcome.design)
        outcome = replace(outcome, design=design)
        return outcome if starts == 1 else outcome[best_of(wsr, starts)]

    def begin(self, system: System, position: Position) -> JointState:
        """The state before the first step."""
        point, none = evaluate(system, position), torch.zeros_like(system.keys)
        return JointState(
            none.bool(), system, none, point, point, Memory.empty(point), torch.ones_like(point.wsr)
        )

    def step(self, state: JointState, count: int) -> JointState:
        """One hop or one polishing step, and at the end of a round the stop rule."""
        system, old, memory = state.system, state.point, state.memory
        place = count - len(OPENING)
        if system.free_surface and (place < 0 or place % ROUND == 0):
            new = evaluate(system, hop(system, old, OPENING[count] if place < 0 else THRESHOLD))
            accept = new.wsr > old.wsr * (1 - (SETBACK_PER_GAIN * state.gain).clamp_max(MAX_SETBACK))
        else:
            new = evaluate(system, memory.propose(system, old))
            accept = new.wsr > old.wsr
            memory = memory.learn(system, old, new, accept)
        point = new.where(accept & ~state.done, old)
        state = replace(state, point=point, memory=memory, iterations=state.iterations + ~state.done)
        if place < 0 or place % ROUND < ROUND - 1:
            return state
        best = state.best()
        gain = (best.wsr - state.anchor.wsr) / floor(best.wsr)
        by_size = min(1, FULL_TOLERANCE_UP_TO / system.shape.shape[1])
        tolerance = self.tolerance * (by_size if system.free_surface else BEAMS_ONLY_TOLERANCE)
        done = state.done | (torch.maximum(gain, state.gain) <= tolerance)
        return replace(state, done=done, point=best, anchor=best, gain=gain)


def _random_allocation(system: System) -> Allocation:
    """Uneven powers make different starts serve different users, and silence different cells."""
    even = Allocation.from_weights(system.weights, system.links.direct.shape[1])
    noise = START_SPREAD * draws.normal(system.keys, "powers", *even.share.shape[1:])
    level = START_SPREAD * draws.normal(system.keys, "levels", even.level.shape[1])
    return replace(even, share=even.share + noise, level=level - level.amax(1, keepdim=True))


def _switch_off_idle(system: System, design: Design) -> tuple[Design, Float[Tensor, " B"]]:
    """A log power only tends to zero. Hand the remainder to the other users, if that is no worse."""
    power = total(abs2(design.beams), 3)
    keep = power > NEGLIGIBLE_POWER * power.amax((1, 2), keepdim=True)
    refill = (total(power, 2) / floor(total(power * keep, 2))).sqrt()
    beams = design.beams * (keep * refill[..., None])[..., None]
    channel = system.at(design.shape).effective(design.phases)
    before, after = (system.weigh(user_rates(channel, x)) for x in (design.beams, beams))
    return replace(design, beams=choose(after >= before, beams, design.beams)), torch.maximum(before, after)
