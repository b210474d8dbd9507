"""The paper's WMMSE-BCD, unfolded: each layer is one pass over its blocks, with learned scalars."""

from collections.abc import Iterator

import torch
from torch import nn

from fimtorch.algorithms.common.blocks import RATE_VARIANCE
from fimtorch.algorithms.common.system import Design, System
from fimtorch.errors import check_integer
from fimtorch.learning import blocks
from fimtorch.learning.graph import cap_outliers
from fimtorch.learning.network import Network, Prediction

# Each layer's scalars, with the values at which it takes the paper's steps and nothing else.
FIRST = {
    "phase": 1.0,  # times the paper's step
    "phase_per_element": 0.0,  # times a step that each element scales by its own curvature
    "phase_momentum": 0.0,
    "shape": 1.0,
    "shape_per_element": 0.0,
    "shape_momentum": 0.0,
    "shear": 0.0,  # the share of the turn that a move brings which the phase undoes
    "surface_noise": 0.0,  # the log of the factor on the noise, in the surface's steps
    "beam_noise": 0.0,  # and in the beamformers'
    "weight_exponent": 1.0,
}
PACE = 3.0  # the scalars change this much faster than a network's weights would


class UnfoldedBCD(Network):
    """WMMSE-BCD unfolded: each layer takes one phase step and one shape step, then fits the beamformers."""

    def __init__(self, layers: int = 13) -> None:
        check_integer("model.layers", layers, 1, 256)
        super().__init__(layers=layers)
        self.depth = layers
        self.changes = nn.Parameter(torch.zeros(layers, len(FIRST)))

    def _scalars(self) -> list[dict[str, torch.Tensor]]:
        rows = self.changes.new_tensor(list(FIRST.values())) + PACE * self.changes
        return [dict(zip(FIRST, row, strict=True)) for row in rows]

    def _states(self, system: System) -> Iterator[blocks.State]:
        state = blocks.State.of(system)
        turn = move = torch.zeros_like(state.d)
        yield state
        for x in self._scalars():
            if system.free_surface:
                heard = blocks.receivers(state, x["surface_noise"].exp())
                at = blocks.sensitivity(state, heard)
                turn = x["phase_momentum"] * turn + x["phase"] * blocks.phase_step(state, heard)
                turn = turn - x["phase_per_element"] * at.term.imag * at.phase_scale

                uphill = at.by_shape + at.phase_rate * at.term.imag * system.free_phases
                move = x["shape_momentum"] * move + x["shape"] * blocks.shape_step(state.moved(turn), heard)
                move = move + x["shape_per_element"] * uphill * at.phase_scale / RATE_VARIANCE
                move = system.allowed.clip(state.d + move) - state.d if system.free_shape else 0 * move
                cap_outliers(turn, move)
                state = state.moved(turn - x["shear"] * at.phase_rate * move, move)
            state = blocks.beamformers(
                state, blocks.receivers(state, x["beam_noise"].exp(), x["weight_exponent"])
            )
            cap_outliers(state.beams, state.theta, state.d)
            yield state

    def forward(self, system: System, trace: bool = False) -> Prediction:
        designs = [Design(x.beams, x.theta, x.d) for x in self._states(system)]
        sizes = {
            f"{name}/{i + 1:02}": x for i, layer in enumerate(self._scalars()) for name, x in layer.items()
        }
        return Prediction.of_layers(system, designs, trace, sizes if trace else {})
