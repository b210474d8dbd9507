"""An unfolded ascent of the WSR that an estimate and its error level lead one to expect."""

from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from fimtorch.algorithms.beams.following import Allocation
from fimtorch.algorithms.common.system import Design, System
from fimtorch.algorithms.joint.jumps import POINTS_PER_WAVELENGTH
from fimtorch.algorithms.joint.variables import start_allocation
from fimtorch.errors import check_integer
from fimtorch.learning import graph
from fimtorch.learning.averaging import moved, plain_steps, power_features
from fimtorch.learning.graph import LinkNetwork, bounded
from fimtorch.learning.moments import Expected, Moments, Terms, Uncertainty
from fimtorch.learning.network import Network, Prediction, features, quiet_linear
from fimtorch.model.features import BEYOND_THE_PAPER, Feature
from fimtorch.model.problem import Problem
from fimtorch.model.tensors import abs2, floor, phasor, total, unit

PerElement = Float[Tensor, "B N"]
FIRST_STEP, MOMENTUM = 0.35, 0.7  # of an untrained layer
STIFFNESS = 8.0  # the curvature in a displacement over that in a phase


@dataclass(frozen=True)
class State:
    """The state that one layer hands to the next."""

    phases: Complex[Tensor, "B N"]
    shape: PerElement
    allocation: Allocation
    average: Complex[Tensor, "B U LQ"] | None = None  # of the gradients, for the jumps
    plain: Float[Tensor, "2 B N"] | None = None  # the last plain steps in the angles and the shape
    last: Float[Tensor, "2 B N"] | None = None  # and those that were taken
    link_memory: Float[Tensor, "B L U H"] | None = None
    element_memory: Float[Tensor, "B N E"] | None = None


class Layer(nn.Module):
    """One layer: a graph network moves the powers and reweighs the gradient; the elements jump, or step."""

    def __init__(self, hidden: int, pace: float | None) -> None:
        super().__init__()
        self.pace = pace
        self.links = LinkNetwork(19, 2 * hidden, 1, 8)
        if pace is None:
            self.summary = nn.Linear(2 * hidden, hidden)
            self.element_in = nn.Linear(12, hidden, bias=False)
            self.element_out = quiet_linear(hidden, 7)

    def forward(self, system: System, moments: Moments, following: Expected, old: State) -> State:
        by, by_variance = following.all_derivatives()
        steps = plain_steps(following, by)
        uncertainty = moments.uncertainty
        with torch.no_grad():
            seen = features(
                *power_features(system, following, steps),
                total(moments.variance * total(abs2(moments.links.array), 3)[:, :, None], 3).log1p() / 4,
                uncertainty.direct_variance.log1p() / 3,
                total(abs2(uncertainty.links.direct), 3).log1p() / 6,
                (uncertainty.variances[:, :1, None] + 1e-4).log() / 3 + 1,
                uncertainty.coherence().mean(1)[:, None, None],
                graph.is_serving(system),
                graph.log_weight(system),
                graph.constants(system)[0],
            )
        out, memory = self.links(seen, old.link_memory)
        out = bounded(out.movedim(3, 0).contiguous())
        allocation = moved(old.allocation, steps, out[2:])
        if not system.free_surface:
            return State(old.phases, old.shape, allocation, link_memory=memory)
        by_path = moments.links.path_gradient(by.channel * out[0, ..., None].exp())
        if self.pace is None:
            terms = moments.element_terms(by_path, by_variance * out[1, ..., None].exp())
            return self._step(system, uncertainty, terms, old, allocation, memory)
        average = by_path / (by_path.norm(dim=(1, 2), keepdim=True) + 1e-20)
        average = average if old.average is None else torch.lerp(old.average, average, self.pace)
        return State(*_jump(system, uncertainty, average, old), allocation, average, link_memory=memory)

    def _step(
        self,
        system: System,
        uncertainty: Uncertainty,
        terms: Terms,
        old: State,
        allocation: Allocation,
        memory: Tensor,
    ) -> State:
        """Take a learned gradient step in the elements' phases and displacements.

        As in `joint`, phases are measured relative to the turn that a displacement gives them.
        """
        mean, spread, by_shape = map(graph.unless_faint, (terms.mean, terms.spread, terms.by_shape))
        by_angle = -(mean + spread).imag
        turn = terms.phase_rate.detach() * (system.free_phases and system.free_shape)
        size = abs2(mean) + abs2(spread)
        typical = floor(size.mean(1, keepdim=True))
        scale = (size + typical / 4).rsqrt()
        plain = torch.stack([by_angle * scale, (by_shape - turn * by_angle) * scale / STIFFNESS])
        before, last = (torch.zeros_like(plain) if x is None else x for x in (old.plain, old.last))
        with torch.no_grad():
            seen = features(
                mean.real * scale, spread.real * scale, by_angle.abs() * scale,
                (size / typical + 1e-3).log() / 3, uncertainty.coherence(), old.shape.abs(),
                *(4 * plain * before), *(4 * plain * last), 3 * plain[1] * old.shape.sign(),
                mean.imag * spread.imag * scale.square(),
            )  # fmt: skip
        hidden = self.element_in(seen) + self.summary(memory.mean((1, 2)))[:, None]
        hidden = (hidden if old.element_memory is None else hidden.add(old.element_memory, alpha=0.5)).relu()
        out = bounded(self.element_out(hidden).movedim(2, 0).contiguous())
        step = (FIRST_STEP + out[:2]) * plain + (MOMENTUM + out[2:4]) * last + out[4:6] * (plain - before)
        phases, shape = old.phases, old.shape
        if system.free_shape:
            shape = (shape * (1 + out[6] / 4) + step[1]).clamp(-system.reach, system.reach)
        if system.free_phases:
            phases = phases * phasor(step[0] - turn * (shape - old.shape))
        return State(phases, shape, allocation, None, plain, step, memory, hidden)


def _jump(
    system: System, uncertainty: Uncertainty, by_path: Complex[Tensor, "B U LQ"], old: State
) -> tuple[Complex[Tensor, "B N"], PerElement]:
    """Return the phases and the shape that are best for the linearised mean channel."""
    links = uncertainty.mean(uncertainty.links)
    phases = old.phases
    shape = old.shape
    if system.free_shape:
        with torch.no_grad():
            grid = system.allowed.grid(POINTS_PER_WAVELENGTH)
            terms = links.terms_on_grid(phases, by_path, grid)
            worth = terms.abs() if system.free_phases else (terms * phases[:, None]).real
            coherent_worth = worth * uncertainty.shape_coherence(grid[None])[..., None]
            shape = grid[coherent_worth.argmax(1)] * (system.reach > 0)
        links = links.displaced(shape)
    if system.free_phases:
        phases = phases * unit(links.element_terms(phases, by_path, order=0)[0]).conj()
    return phases, shape


class RobustUnfolded(Network):
    """An unfolded ascent of the expected WSR, whose layers each evaluate its gradient once.

    The gradient comes from the channel's mean and variance.

    Args:
        jumps: The first layers, which set the whole surface from an average of the gradients.
        layers: The layers that follow, which take gradient steps.
        hidden: The width of the elements' networks. That of the graph networks is twice this.
    """

    def __init__(self, jumps: int = 4, layers: int = 26, hidden: int = 16) -> None:
        check_integer("model.jumps", jumps, 0, 256)
        check_integer("model.layers", layers, 1, 256)
        check_integer("model.hidden", hidden, 1, 512)
        super().__init__(jumps=jumps, layers=layers, hidden=hidden)
        self.depth = jumps + layers
        self.layers = nn.ModuleList(
            Layer(hidden, 0.8 / (1 + i) if i < jumps else None) for i in range(self.depth)
        )

    @property
    def lacks(self) -> Feature:
        return BEYOND_THE_PAPER & ~Feature.ROBUST | Feature.TRANSMITTER | Feature.GAIN_ERROR | Feature.SAMPLES

    def entries(self, problem: Problem) -> int:
        """Return the working memory per drop, which includes every pair of paths at every element."""
        n = {"P": 1, "Q": problem.sizes["M"]} | problem.sizes
        pairs = n["L"] ** 2 * n["K"] * n["P"] * n["Q"]
        return super().entries(problem) + pairs * n["N"] + problem.channel.grid[0] ** 2

    def forward(self, system: System, trace: bool = False) -> Prediction:
        uncertainty = Uncertainty.of(system)
        state = State(system.phases, system.shape, start_allocation(system))
        curve = []
        scores = []
        moments = None
        for layer in (*self.layers, None):
            if moments is None or system.free_surface:
                moments = Moments(system, uncertainty, state.phases, state.shape)
            following = Expected(moments, system.weights, state.allocation)
            if layer is not None:
                scores.append(following.score)
                if trace:
                    curve.append(system.true_value(Design(following.beams(), state.phases, state.shape)))
                state = layer(system, moments, following, state)
                graph.cap_outliers(state.phases, state.shape, *vars(state.allocation).values())
        return Prediction(
            Design(following.spread_beams(), state.phases, state.shape), curve, layer_scores=scores[1:]
        )
