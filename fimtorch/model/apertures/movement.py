"""How the elements of an aperture may move."""

import math
from typing import Any, ClassVar

import torch
from jaxtyping import Float, Int
from torch import Tensor

from fimtorch.errors import InputError

Rest = Float[Tensor, "N 3"]  # where the elements rest, in wavelengths
Moves = Float[Tensor, "B N axes"]  # from there

POINTS_PER_WAVELENGTH = (5, 4, 2)  # of the places that a jump compares, by the number of axes
MOST_PLACES = 441
OVERSPREAD = 1.5  # a third of the draws land on a bound, since a wide aperture tells more paths apart


class Movement:
    """A way for an aperture's elements to move. A subclass sets `name` and `axes`, and implements `bounds`.

    An aperture takes it as `moves: NAME`, and its constructor's arguments as further keys.

    Examples:
        >>> class Slide(fimtorch.Movement):
        ...     name, axes = "slide", (1,)
        ...     def bounds(self, rest):
        ...         return -0.2, 0.2
    """

    name: ClassVar[str]
    axes: ClassVar[tuple[int, ...]]  # along which the elements move: 0 is the normal, 1 is y and 2 is z
    shares_places: ClassVar[bool] = False  # whether `places` are the same points for all elements
    named: ClassVar[dict[str, type["Movement"]]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.name = vars(cls).get("name", cls.__name__)
        Movement.named[cls.name] = cls

    def bounds(self, rest: Rest) -> tuple[float | Tensor, float | Tensor]:
        """Return the lower and upper bounds on an element's move along each axis: numbers, or [N, axes]."""
        raise NotImplementedError(f"{type(self).__name__} needs a method bounds(rest)")

    def box(self, rest: Rest) -> tuple[Float[Tensor, "N axes"], Float[Tensor, "N axes"]]:
        """Return `bounds` as two arrays [N, axes]."""
        low, high = (x + torch.zeros_like(rest[:, : len(self.axes)]) for x in self.bounds(rest))
        return low, high

    def nearest(self, moves: Moves, rest: Rest, fallback: Moves) -> Moves:
        """Return allowed moves near `moves`, differentiably. `fallback` has some known to be allowed."""
        return moves.clamp(*self.box(rest))

    def after_step(self, moves: Moves, rest: Rest, before: Moves) -> Moves:
        """Return allowed moves near `moves`, which keep the bounds and are a search's step from `before`."""
        return self.nearest(moves, rest, before)

    def check(self, rest: Rest) -> None:
        """Refuse a grid that is not allowed itself, since the schemes without movement keep it."""
        low, high = self.box(rest)
        if (low > 1e-9).any() or (high < -1e-9).any() or not (high - low).isfinite().all():
            raise InputError(f"moves: the bounds of {self.name} must be finite and include the grid's places")

    def scattered(self, rest: Rest, uniform: Moves) -> Moves:
        """Map numbers in [0, 1] to moves all over the allowed region. A search starts from some of them."""
        low, high = self.box(rest)
        return ((low + high) / 2 + OVERSPREAD * (uniform - 0.5) * (high - low)).clamp(low, high)

    def places(self, rest: Rest) -> tuple[Float[Tensor, "N axes"], Float[Tensor, "G axes"]]:
        """Return a jump's candidates as (anchor, grid): element n may move by anchor[n] + grid[g]."""
        low, high = self.box(rest)
        spans = (high - low).amax(0).tolist()
        most = int(MOST_PLACES ** (1 / len(spans)) + 1e-9)
        counts = [
            min(2 * math.ceil(x * POINTS_PER_WAVELENGTH[len(spans) - 1] / 2 - 1e-9) + 1, most) for x in spans
        ]
        lines = [
            torch.linspace(0, x, n, dtype=rest.dtype, device=rest.device)
            for x, n in zip(spans, counts, strict=True)
        ]
        return low, torch.cartesian_prod(*lines).view(-1, len(spans))

    def is_free(self, moves: Moves, rest: Rest) -> Tensor | bool:
        """Return which of its `places` [B, G, N] each element could take while all others stay."""
        return True

    def jump(self, gain: Float[Tensor, "B G N"], moves: Moves, rest: Rest) -> Int[Tensor, "B N"]:
        """Return the index of the place that each element takes, or −1 if it stays.

        An element may take any place whose gain is positive.
        """
        best, choice = gain.max(1)
        return torch.where(best > 0, choice, -1)
