"""The role of each receiver: a user, a sensing target or an eavesdropper."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Bool, Int
from torch import Tensor

from fimtorch.errors import InputError


class Role(IntEnum):
    """A receiver's role. Only a user has a rate; the others' streams probe a target, or jam.

    Examples:
        >>> spied_on = problem.replace(role=[["user", "user"], ["user", fimtorch.Role.EAVESDROPPER]])
    """

    USER = 0
    TARGET = 1
    EAVESDROPPER = 2


@dataclass(frozen=True)
class Roles:
    """All receivers' roles: the same in every drop, and on the host, so that picking some reads no tensor."""

    codes: tuple[tuple[int, ...], ...]  # [L][K]
    splits = False  # see `SplitRoles`

    @classmethod
    def of(cls, name: str, given: object, cells: int, users: int) -> Self:
        """Parse roles from names or codes: one for all receivers, [K] for every cell, or [L, K]."""
        if isinstance(given, cls):
            if (len(given.codes), len(given.codes[0])) == (cells, users):
                return given
            given = given.codes
        if given is None:
            return cls(((0,) * users,) * cells)
        entries = np.array(given.tolist() if isinstance(given, Tensor) else given, object)
        if entries.shape not in ((), (users,), (cells, users)):
            raise InputError(
                f"{name}: found shape {list(entries.shape)}, expected [K={users}] or [L={cells}, K={users}]"
            )
        return cls(
            tuple(tuple(_code(name, x) for x in row) for row in np.broadcast_to(entries, (cells, users)))
        )

    def having(self, role: Role) -> list[int]:
        """Return the numbers of the receivers with this role, counted cell by cell."""
        return [u for u, code in enumerate(code for row in self.codes for code in row) if code == role]

    @property
    def all_users(self) -> bool:
        return not any(map(any, self.codes))

    def tensor(self, device: torch.device | None = None) -> Int[Tensor, "L K"]:
        return torch.tensor(self.codes, device=device)

    def is_user(self, device: torch.device | None = None) -> Bool[Tensor, "L K"]:
        return self.tensor(device) == int(Role.USER)

    def rates(self, x: Any) -> Tensor:
        """The rates [B, L, K] of a `Reception`."""
        return self.only_users(x.single_rates().unflatten(1, x.weights.shape[1:]))

    def only_users(self, x: Tensor) -> Tensor:
        """Return x [..., L, K] with 0 for every receiver that is not a user."""
        return x if self.all_users else x * self.is_user(x.device)


def _code(name: str, x: object) -> int:
    for role in Role:
        if (x.strip().upper() == role.name) if isinstance(x, str) else (np.ndim(x) == 0 and x == role):  # type: ignore[arg-type]
            return int(role)
    raise InputError(f"{name}: found {x!r}, expected 0 or user, 1 or target, 2 or eavesdropper")
