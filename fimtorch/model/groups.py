"""Consecutive drops that share a surface: subcarriers, fading blocks, or moments of one morphing period."""

from dataclasses import dataclass

import torch
from jaxtyping import Float, Shaped
from torch import Tensor

from fimtorch.errors import InputError, check_choice, check_integer
from fimtorch.model.record import Record

LARGEST_GROUP = 2**16


@dataclass(frozen=True, eq=False)
class Members(Record):
    """Groups of `size` consecutive members."""

    size: int

    def average(self, x: Shaped[Tensor, "members *S"]) -> Shaped[Tensor, "groups *S"]:
        return x.unflatten(0, (-1, self.size)).mean(1)

    def spread(self, x: Shaped[Tensor, "groups *S"]) -> Shaped[Tensor, "members *S"]:
        """Give each member its group's entry."""
        return x.repeat_interleave(self.size, 0)

    def common(self, x: Shaped[Tensor, "members *S"]) -> Shaped[Tensor, "members *S"]:
        """Give each member its group's mean."""
        return x if self.size == 1 else self.spread(self.average(x))

    def largest(self, x: Float[Tensor, "members *S"]) -> Float[Tensor, "members *S"]:
        """Give each member its group's largest entry."""
        return x if self.size == 1 else self.spread(x.unflatten(0, (-1, self.size)).amax(1))


@dataclass(frozen=True)
class Groups(Members):
    """Each `size` consecutive drops share the shape d. Each has its own W, and `joint` maximises their mean.

    Examples:
        >>> shared = fimtorch.Joint()(problem.replace(groups=fimtorch.Groups(4)))
        >>> shared.theta[0].equal(shared.theta[3])
        True

    Args:
        size: The members of a group.
        share_theta: Whether they share the phases too.
        pooled: Whether a base station's budgets add up over a group, so that a member may take more.
        predicted: If false, only the first member is known when what they share is chosen.
        subcarriers: Without `share_theta`: this many consecutive members are one moment's band. They share
            the phases and any pool, and are known together.
    """

    size: int = 1
    share_theta: bool = True
    pooled: bool = False
    predicted: bool = True
    subcarriers: int = 1

    def __post_init__(self) -> None:
        check_integer("group_size", self.size, 1, LARGEST_GROUP)
        object.__setattr__(self, "size", int(self.size))
        for name in ("share_theta", "pooled", "predicted"):
            check_choice(name, getattr(self, name), (True, False))
            object.__setattr__(self, name, bool(getattr(self, name)))
        check_integer("group_subcarriers", self.subcarriers, 1, max(1, self.size // 2))
        object.__setattr__(self, "subcarriers", int(self.subcarriers))
        if self.subcarriers > 1 and (self.share_theta or self.size % self.subcarriers):
            raise InputError(
                f"group_subcarriers: found {self.subcarriers}, expected a divisor of the {self.size} members"
                " of a group that does not share theta"
            )
        if self.pooled and not self.predicted and self.subcarriers == 1:
            raise InputError("pooled: needs every member to be known, but predicted is false")

    def __bool__(self) -> bool:
        return self.size > 1

    def __repr__(self) -> str:
        others = "".join(
            f", {name}={x}" for name, x in vars(self).items() if name != "size" and x != getattr(Groups, name)
        )
        return f"Groups({self.size}{others})"

    @property
    def shared(self) -> tuple[str, ...]:
        return ("theta", "d") if self.share_theta else ("d",)

    @property
    def of_phases(self) -> "Groups":
        """The members that share theta."""
        return self if self.share_theta else Groups(self.subcarriers, pooled=self.pooled)

    @property
    def of_budget(self) -> "Groups":
        """The members whose budgets add up."""
        return Groups() if not self.pooled else self if self.subcarriers == 1 else self.of_phases

    @property
    def reference(self) -> int:
        """The index, within a group, of the member that a baseline designs for."""
        return self.size // 2 if self.predicted else 0

    def of_reference(self, x: Shaped[Tensor, "members *S"]) -> Shaped[Tensor, "members *S"]:
        """Give each member the entry of its group's reference."""
        return self.spread(x[self.reference :: self.size]) if self else x

    lead, of_lead = reference, of_reference  # their released names

    def pool(self, watts: Float[Tensor, "members L"]) -> Float[Tensor, "members L"]:
        """Return the power that counts against each member's budget: the pool's mean, if it is pooled."""
        return self.of_budget.common(watts)

    def check_count(self, drops: int) -> None:
        if drops % self.size:
            raise InputError(f"group_size: found {self.size}, which does not divide the {drops} drops")

    def check_shared(self, name: str, x: Tensor, slack: float = 1e-6) -> None:
        """Refuse an array in which a group's members differ."""
        x = x if x.is_complex() else x.double()
        if self and (differs := ((x - self.of_reference(x)).abs() > slack).flatten(1).any(1)).any():
            drop = int(differs.nonzero()[0])
            reference = drop - drop % self.size + self.reference
            raise InputError(
                f"{name}: drops {min(drop, reference)} and {max(drop, reference)} differ, but they are in"
                f" one group of {self.size}, whose members must share it"
            )

    def check_index(self, index: slice | Tensor, drops: int) -> None:
        """Refuse an index of drops that would cut a group."""
        if not self:
            return
        rows = torch.arange(drops)[index if isinstance(index, slice) else index.cpu()]
        whole = len(rows) % self.size == 0
        if whole:
            group_starts = (rows - rows % self.size)[:: self.size]
            whole = rows.equal((group_starts[:, None] + torch.arange(self.size)).flatten())
        if not whole:
            raise InputError(
                f"index: cuts a group of {self.size} drops; take whole groups, such as [0:{self.size}],"
                " or first dissolve them with replace(groups=None)"
            )
