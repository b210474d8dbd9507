"""The variables of `joint` and `unfolded` as one real vector per drop."""

from dataclasses import dataclass
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.model.record import Record
from fimtorch.model.tensors import drops_innermost, phasor
from fimtorch.solvers.beams.following import LOG_MULTIPLIER_RANGE, LOG_POWER_RANGE, Allocation, Following
from fimtorch.solvers.system import Design, System

Vector = Float[Tensor, "B D"]
MAX_LOGIT = 40.0


def unpack(system: System, vector: Vector) -> tuple[Float[Tensor, "B _"], ...]:
    """Split into phase angles, displacements, shares and levels. A fixed block has length 0.

    A subclass of `Variables` may keep further blocks after these.
    """
    elements, (_, cells, users, _) = system.shape.shape[1], system.links.direct.shape
    lengths = [elements * system.free_phases, elements * system.free_shape, users, cells]
    return tuple(torch.split(vector, [*lengths, vector.shape[1] - sum(lengths)], 1)[:4])


def pack(
    system: System,
    angle: Float[Tensor, "B _"],
    shape: Float[Tensor, "B _"],
    share: Float[Tensor, "B ..."],
    level: Float[Tensor, "B L"],
) -> Vector:
    """The inverse of `unpack`, in the working precision. Fixed blocks are left out."""
    blocks = [angle] * system.free_phases + [shape] * system.free_shape + [share.flatten(1), level]
    return torch.cat([x.to(system.shape.dtype).contiguous() for x in blocks], 1)


@dataclass(frozen=True, eq=False)
class Variables(Record):
    """A value of every variable. λ has a fixed-point update of its own, so it stands apart."""

    vector: Vector
    multiplier: Float[Tensor, "B L U"]

    @classmethod
    def start(cls, system: System, allocation: Allocation | None = None) -> Self:
        """The system's start, with the allocation of its warm start if it has one."""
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
        return cls(
            pack(system, phases.angle(), shape, allocation.share, allocation.level), allocation.multiplier
        )

    def surface(self, system: System) -> tuple[Complex[Tensor, "B N"], Float[Tensor, "B N"]]:
        """theta and d."""
        angle, shape, _, _ = unpack(system, self.vector)
        phases = phasor(angle.contiguous()) if system.free_phases else system.phases
        return phases, shape.contiguous() if system.free_shape else system.shape

    def allocation(self, system: System) -> Allocation:
        _, _, share, level = unpack(system, self.vector)
        share, level = (drops_innermost(x, self.multiplier.dtype) for x in (share, level))
        return Allocation(share.unflatten(1, (level.shape[1], -1)), level, self.multiplier)

    def with_allocation(self, system: System, allocation: Allocation) -> Self:
        """The same surface with other beamformers."""
        angle, shape, _, _ = unpack(system, self.vector)
        return type(self)(
            pack(system, angle, shape, allocation.share, allocation.level), allocation.multiplier
        )

    def moved(self, system: System, step: Vector, multiplier_step: Float[Tensor, "B L U"]) -> Self:
        """Take a step, and project onto the feasible set."""
        angle, shape, share, level = unpack(system, self.vector + step)
        shape = system.allowed.clip(shape) if system.free_shape else shape
        vector = torch.cat(
            [angle, shape, share.clamp(-MAX_LOGIT, MAX_LOGIT), level.clamp(*LOG_POWER_RANGE)], 1
        )
        return type(self)(vector, (self.multiplier + multiplier_step).clamp(*LOG_MULTIPLIER_RANGE))

    def following(self, system: System) -> Following:
        """The beamformers that these variables stand for, with their score."""
        phases, shape = self.surface(system)
        return system.goal.follow(system.at(shape).effective(phases), self.allocation(system))

    def design(self, system: System) -> Design:
        """(W, theta, d)."""
        return Design(self.following(system).beams(), *self.surface(system))


def start_allocation(system: System) -> Allocation:
    """From the warm start's beamformers, or else from the weights."""
    if system.beams is None and not system.goal.sets_powers:
        return Allocation.from_weights(system.weights, system.links.direct.shape[1])
    return system.goal.start(system.at(system.shape).effective(system.phases), system.beams)
