"""The answer that a solver returns, and the reasons why a solve ends."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from typing import Any, Self

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from fimtorch.model.apertures.layout import Layout
from fimtorch.model.groups import Groups
from fimtorch.model.reception import parts_of
from fimtorch.model.record import Record
from fimtorch.model.tensors import as_index, digest, placed


class Stop(IntEnum):
    """Why a drop's solve ended: the codes in `Solution.stop`. The last three go with `feasible` false.

    Examples:
        >>> fimtorch.Stop(best.stop[0].item()).name
        'CONVERGED'
    """

    CONVERGED = 0
    """The gains fell below the tolerance."""
    NO_STOP_RULE = 1
    """A network or a solver of your own took its fixed steps."""
    NOT_RECORDED = 2
    """Not converged, in a file that does not say why."""
    STALLED = 3
    """The steps gained nothing, although the gradient was not small. It counts as `converged`."""
    ITERATION_LIMIT = 4
    """`max_iterations` cut it short."""
    MISSED_ON_TRUTH = 5
    """The design meets the targets on the estimate, but not on the true channel."""
    NOT_FOUND = 6
    """No design that meets the targets was found. One may exist."""
    INFEASIBLE = 7
    """It is proven that no design of the scheme meets the targets."""


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Record):
    """One answer per drop, in double precision whatever the solver worked in.

    Examples:
        >>> best[:3].rates.shape  # drop, cell, user
        torch.Size([3, 2, 2])
    """

    W: Complex[Tensor, "B L *K M"]  # beamformers, in √W: [B, L, K, M], or [B, L, K, R, M]
    theta: Complex[Tensor, "B N"]  # unit modulus; all zero for the scheme `none`
    d: Float[Tensor, "B N"]  # wavelengths
    wsr: Float[Tensor, " B"]  # bit/s/Hz
    rates: Float[Tensor, "B L K"]  # bit/s/Hz
    iterations: Int[Tensor, " B"]
    converged: Bool[Tensor, " B"]
    history: Float[Tensor, "B T"] | None = None  # `value` at the start and after each iteration
    value: Any = None  # [B], the objective in its own unit; inf watts if not feasible. Default: `wsr`
    feasible: Any = None  # [B], whether all constraints and targets are met. Default: true
    stop: Any = None  # [B], the codes of `Stop`

    def __post_init__(self) -> None:
        if self.value is None:
            object.__setattr__(self, "value", self.wsr)
        if self.feasible is None:
            object.__setattr__(self, "feasible", torch.ones_like(self.converged))
        if self.stop is None:
            object.__setattr__(self, "stop", unrecorded_stop(self.converged, self.feasible))

    def __getitem__(self, drops: Any) -> Self:
        """Select some of the drops. One index gives a batch of one. Groups must stay whole."""
        index = as_index(drops)
        Groups(self.group_size).check_index(index, len(self))
        return self.map(lambda x: x[index])

    @property
    def group_size(self) -> int:
        """The number of consecutive drops that share their shape."""
        return 1

    @property
    def layout(self) -> Layout | None:
        """The scene's layout of apertures, or None if the problem was not a scene."""
        return None

    @property
    def variables(self) -> dict[str, Tensor]:
        """The values [B, *shape] of each `Variable` of the problem, by its name."""
        return {}

    @property
    def parts(self) -> dict[str, Tensor]:
        """A scene's design, under the names of a solution file, such as `NAME__positions`."""
        return parts_of(self.layout, self.W, self.theta, self.d)

    def in_groups_of(self, size: int) -> "Solution":
        """Return the same answers in groups of `size` drops. A size of 1 dissolves the groups."""
        return self.described(size, self.layout)

    def described(
        self, group_size: int, layout: Layout | None, variables: dict[str, Tensor] | None = None
    ) -> "Solution":
        """Return the same answers with a group size, any scene's layout, and any other `variables`."""
        variables = self.variables if variables is None else variables
        arrays = {x.name: getattr(self, x.name) for x in fields(Solution)}
        if group_size == 1 and layout is None and not variables:
            return Solution(**arrays)
        return _Grouped(**arrays, size=group_size, apertures=layout, chosen=variables)

    def __repr__(self) -> str:
        beam_axes = "BLKRM" if self.W.ndim == 5 else "BLKM"
        sizes = dict(zip(beam_axes, self.W.shape, strict=True)) | {"N": self.d.shape[1]}
        means = {
            "mean value": self.value[self.feasible],
            "converged": self.converged,
            "feasible": self.feasible,
        }
        shown = sizes | {name: f"{x.double().mean().item():.4g}" for name, x in means.items()}
        return f"Solution({', '.join(f'{name}={x}' for name, x in shown.items())})"

    def __len__(self) -> int:
        return len(self.wsr)

    def digest(self) -> str:
        """A hash of the variables and their WSR."""
        return digest([self.W, self.theta, self.d, self.wsr, *self.variables.values()])

    def to(
        self, device: str | torch.device | torch.dtype | None = None, dtype: torch.dtype | None = None
    ) -> Self:
        """A copy on another device or in another precision."""
        return self.map(lambda x: placed(x, device, dtype))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        length = max(0 if part.history is None else part.history.shape[1] for part in parts)
        return super().join(
            [p if p.history is None else replace(p, history=pad_history(p.history, length)) for p in parts]
        )


@dataclass(frozen=True, eq=False, repr=False)
class _Grouped(Solution):
    """A solution with groups, a layout or variables. As a subclass, it leaves a plain one only tensors."""

    size: int = 1
    apertures: Layout | None = None
    chosen: dict[str, Tensor] = field(default_factory=dict)

    @property
    def variables(self) -> dict[str, Tensor]:
        return self.chosen

    @property
    def layout(self) -> Layout | None:
        return self.apertures

    @property
    def group_size(self) -> int:
        return self.size


def unrecorded_stop(converged: Tensor, feasible: Bool[Tensor, " B"]) -> Int[Tensor, " B"]:
    """Return the `Stop` codes of an answer that did not record why its solve ended."""
    return torch.where(
        feasible, torch.where(converged == 1, Stop.CONVERGED, Stop.NOT_RECORDED), Stop.NOT_FOUND
    )


def pad_history(history: Float[Tensor, "B T"], length: int) -> Float[Tensor, "B length"]:
    """Extend each curve to `length` with its last value."""
    return history[:, torch.arange(length, device=history.device).clamp_max(history.shape[1] - 1)]
