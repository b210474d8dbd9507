"""The variables of `joint` and `unfolded` as one real vector per drop."""

from dataclasses import dataclass
from typing import Self

from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.algorithms.beams.following import LOG_MULTIPLIER_RANGE, Allocation, Following
from fimtorch.algorithms.common.blocks import Blocks, Vector
from fimtorch.algorithms.common.system import Design, System
from fimtorch.model.record import Record
from fimtorch.model.tensors import drops_innermost


@dataclass(frozen=True, eq=False)
class Variables(Record):
    """A value of every variable. η has a fixed-point update of its own, so it stands apart."""

    vector: Vector
    multiplier: Float[Tensor, "B L U"]

    @classmethod
    def start(cls, system: System, allocation: Allocation | None = None) -> Self:
        """Return the system's start. The allocation is by default that of `start_allocation`."""
        allocation = start_allocation(system) if allocation is None else allocation
        return cls.at(system, system.phases, system.shape, allocation)

    @classmethod
    def at(
        cls,
        system: System,
        phases: Complex[Tensor, "B N"],
        shape: Float[Tensor, "B N"],
        allocation: Allocation,
    ) -> Self:
        """Return the variables of a surface and an allocation."""
        values = system.blocks.read(phases, shape) | vars(allocation)
        return cls(system.blocks.join(values), allocation.multiplier)

    def surface(self, system: System) -> tuple[Complex[Tensor, "B N"], Float[Tensor, "B N"]]:
        """Return the coefficients theta and the displacements d."""
        return system.blocks.write(system.blocks.split(self.vector), system.phases, system.shape)

    def allocation(self, system: System) -> Allocation:
        values = system.blocks.split(self.vector)
        share, level = (drops_innermost(values[name], self.multiplier.dtype) for name in ("share", "level"))
        return Allocation(share.unflatten(1, (level.shape[1], -1)), level, self.multiplier)

    def with_allocation(self, system: System, allocation: Allocation) -> Self:
        """Return the same surface with other beamformers."""
        values = system.blocks.split(self.vector) | vars(allocation)
        return type(self)(system.blocks.join(values), allocation.multiplier)

    def moved(self, system: System, step: Vector, multiplier_step: Float[Tensor, "B L U"]) -> Self:
        """Take a step, and project onto the feasible set."""
        return self.moved_within(system.blocks, step, multiplier_step)

    def moved_within(self, blocks: Blocks, step: Vector, multiplier_step: Float[Tensor, "B L U"]) -> Self:
        """Take a step in a vector of these blocks, and project onto the feasible set."""
        multiplier = (self.multiplier + multiplier_step).clamp(*LOG_MULTIPLIER_RANGE)
        return type(self)(blocks.project(self.vector + step), multiplier)

    def following(self, system: System) -> Following:
        """Return the beamformers that these variables stand for, with their score."""
        phases, shape = self.surface(system)
        return system.goal.follow(system.at(shape).effective(phases), self.allocation(system))

    def design(self, system: System) -> Design:
        """Return the design (W, theta, d) that these variables stand for."""
        return Design(self.following(system).beams(), *self.surface(system))


def start_allocation(system: System) -> Allocation:
    """Return the first allocation: that of the warm start's beamformers, or else one from the weights."""
    if system.beams is None and not system.goal.sets_powers:
        return Allocation.from_weights(system.weights, system.links.direct.shape[1])
    return system.goal.start(system.at(system.shape).effective(system.phases), system.beams)
