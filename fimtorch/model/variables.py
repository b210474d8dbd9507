"""Variables of a user's own, which `joint` optimises along with W, theta and d.

A search sees them as *shares*: one vector for each drop, whose entries run from 0 at `low` to 1 at `high`.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.errors import InputError, check_integer, naming
from fimtorch.model.axes import require
from fimtorch.model.tensors import TensorLike, as_tensor, floor

PREFIX = "variable__"  # of a variable's values, among other arrays and in a file
MOST_ENTRIES = 65_536  # of one variable in one drop
LONGEST_NAME = 50  # so that MATLAB reads it with the prefix
ROUNDING = 1e-6  # of a range: by this much a given value may lie outside it

Shares = Float[Tensor, "B V"]


@dataclass(frozen=True, eq=False)
class Variable:
    """Real numbers within bounds that `Joint` chooses for each drop, or for each group.

    An objective or a constraint reads them as `x.variables[name]`, and a channel of your own as
    `self.variables[name]`. Both have the shape [B, *shape].

    Examples:
        >>> class Tuned(fimtorch.Objective):
        ...     def of(self, x):
        ...         return x.wsr * (1 - (x.variables["knob"] - 0.25) ** 2)
        >>> tuned = problem[:2].replace(objective=Tuned(), variables={"knob": fimtorch.Variable(0, 1)})
        >>> fimtorch.Joint()(tuned).variables["knob"].round(decimals=2).tolist()
        [0.25, 0.25]

    Args:
        low, high: The bounds, as numbers or as arrays that broadcast to `shape`.
        start: The first values that are tried, likewise. Default: halfway between the bounds.
        shape: Of one drop's values.
    """

    low: float | TensorLike
    high: float | TensorLike
    start: float | TensorLike | None = None
    shape: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        shape = tuple(self.shape) if isinstance(self.shape, tuple | list) else (self.shape,)
        for length in shape:
            check_integer("shape", length, 1, MOST_ENTRIES)
        object.__setattr__(self, "shape", tuple(map(int, shape)))
        check_integer("the entries of shape", self.size, 1, MOST_ENTRIES)
        low, high, start = self.numbers
        require("high", high, high >= low, "at least low")
        require("start", start, (start >= low) & (start <= high), "a value from low to high")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def numbers(self) -> Float[Tensor, "3 size"]:
        """The lower bound, the upper bound and the start of each entry."""
        low, high = self._entries("low"), self._entries("high")
        return torch.stack([low, high, (low + high) / 2 if self.start is None else self._entries("start")])

    def _entries(self, name: str) -> Float[Tensor, " size"]:
        x = as_tensor(name, getattr(self, name)).detach().cpu()
        pairs = zip(reversed(x.shape), reversed(self.shape), strict=False)
        if x.is_complex() or x.ndim > len(self.shape) or any(n not in (1, m) for n, m in pairs):
            raise InputError(
                f"{name}: found {x.dtype} {list(x.shape)}, expected real numbers that broadcast to the"
                f" shape {list(self.shape)}"
            )
        require(name, x, x.isfinite(), "finite numbers")
        return x.double().expand(self.shape).flatten()


class OwnVariables(dict[str, Variable]):
    """A problem's variables by name, with the conversion between their values and their shares."""

    def __init__(self, given: object = None) -> None:
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(isinstance(x, Variable) for x in given.values()):
            raise InputError(
                f"variables: found {str(given)[:60]!r}, expected variables by name, such as"
                " {'split': fimtorch.Variable(low=0, high=1)}"
            )
        for name in given:
            if not re.fullmatch(rf"[A-Za-z]\w{{0,{LONGEST_NAME - 1}}}", str(name), re.ASCII) or "__" in name:
                raise InputError(
                    f"variables: found the name {name!r}, expected at most {LONGEST_NAME} letters, digits"
                    " and single underscores"
                )
        super().__init__(given)
        self.size = sum(x.size for x in self.values())
        self._numbers = torch.cat([x.numbers for x in self.values()], 1) if self else None

    def _on(self, device: torch.device) -> Float[Tensor, "3 V"]:
        assert self._numbers is not None
        return self._numbers.to(device)

    def _named(self, values: Float[Tensor, "B V"]) -> dict[str, Tensor]:
        parts = values.split([x.size for x in self.values()], 1)
        return {name: x.reshape(-1, *self[name].shape) for name, x in zip(self, parts, strict=True)}

    def starts(self, drops: int, device: torch.device) -> dict[str, Tensor]:
        """Return the values that are tried first."""
        return self._named(self._on(device)[2].repeat(drops, 1))

    def at(self, shares: Shares) -> dict[str, Tensor]:
        """Return the values of these shares, differentiably."""
        low, high, _ = self._on(shares.device)
        return self._named(torch.lerp(low, high, shares.double().clamp(0, 1)))

    def shares(self, values: Mapping[str, Tensor]) -> Shares:
        """Return the shares of these values."""
        joined = torch.cat([values[name].reshape(len(values[name]), -1) for name in self], 1)
        low, high, _ = self._on(joined.device)
        return ((joined - low) / floor(high - low)).clamp(0, 1)

    def checked(self, given: Mapping[str, Any], drops: int) -> dict[str, Tensor]:
        """Return a caller's values as tensors [B, *shape], or refuse them."""
        if not isinstance(given, Mapping) or given.keys() != self.keys():
            found = ", ".join(map(str, given)) if isinstance(given, Mapping) else str(given)[:60]
            raise InputError(
                f"variables: found values for {found or 'none'}, expected {', '.join(self) or 'none'}"
            )
        values = {}
        for name, variable in self.items():
            with naming(f"variables: {name}"):
                x = as_tensor("its values", given[name])
                if x.is_complex() or x.shape[:1] != (drops,) or x[0].numel() != variable.size:
                    raise InputError(
                        f"found {x.dtype} {list(x.shape)}, expected real numbers {[drops, *variable.shape]}"
                    )
                low, high, _ = variable.numbers.to(x.device)
                flat, slack = x.reshape(drops, -1), ROUNDING * (high - low + high.abs())
                require("its values", flat, (flat >= low - slack) & (flat <= high + slack), "low to high")
            values[name] = x.reshape(drops, *variable.shape)
        return values


class Held(Mapping[str, Tensor]):
    """The values of the variables, as they stand among other arrays."""

    def __init__(self, arrays: Mapping[str, Tensor]) -> None:
        self.arrays = arrays

    def __iter__(self) -> Iterator[str]:
        return (name.removeprefix(PREFIX) for name in self.arrays if name.startswith(PREFIX))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, name: object) -> bool:
        return f"{PREFIX}{name}" in self.arrays

    def get(self, name: str, default: Any = None) -> Any:
        return self.arrays.get(PREFIX + name, default)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self:
            raise InputError(
                f"variables: found no values of {name!r}; state it as problem.replace(variables={{{name!r}:"
                " fimtorch.Variable(...)}), and score a design on problem.at(solution.variables)"
            )
        return self.arrays[PREFIX + name]


def prefixed(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the variables' values under the names that they have among other arrays."""
    return {PREFIX + name: x for name, x in values.items()}
