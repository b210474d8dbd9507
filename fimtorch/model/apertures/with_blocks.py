"""The adapter that makes a channel's `Block`s the response of its surface."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool
from torch import Tensor

from fimtorch.model.apertures.response import Response, Setting, Steps
from fimtorch.model.block import Block, with_further_variables
from fimtorch.model.hardware import Hardware
from fimtorch.model.tensors import straight_through, unit


@dataclass(frozen=True)
class WithBlocks(Response):
    """Phase shifters whose coefficients have the further variables of these blocks."""

    blocks: Sequence[Block]

    @property
    def is_discrete(self) -> bool:  # type: ignore[override]
        return any(block.is_discrete for block in self.blocks)

    def nearest(self, theta: Setting, elements: int) -> Setting:
        return with_further_variables(unit(theta), self.blocks, theta)

    def rounded(self, theta: Setting, hardware: Hardware) -> Setting:
        return with_further_variables(hardware.round_phases(theta), self.blocks, theta, rounded=True)

    def room(self, theta: Setting, elements: int) -> tuple[Steps, Steps]:
        low = [block.low - block.read(theta) for block in self.blocks]
        high = [block.high - block.read(theta) for block in self.blocks]
        return torch.cat(low, 1), torch.cat(high, 1)

    def may_step(self, turns: Bool[Tensor, "B N"]) -> Tensor:
        """Return which variables are free. A discrete one is fixed along with its element's phase."""
        return torch.cat([turns | (not block.is_discrete) for block in self.blocks], 1)

    def moved(self, theta: Setting, steps: Steps, elements: int) -> Setting:
        for block, step in zip(self.blocks, steps.split(elements, 1), strict=True):
            values = block.read(theta) + step
            theta = block.write(straight_through(block.project(values), values), theta)
        return theta


del Response.named[WithBlocks.name]  # no scene can ask for it by name
