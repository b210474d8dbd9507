"""A study's curve of plain numbers, such as a bound or a published curve. Nothing is solved for it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from fimtorch.errors import InputError, check_choice, check_number


@dataclass(frozen=True)
class GivenCurve:
    """The numbers of a curve, in the unit of the panel that draws them."""

    label: str
    plot: str
    points: list[tuple[object, float]]  # a value of the sweep, and the number there

    @classmethod
    def of(cls, label: str, plot: object, given: object, sweep: Sequence[object], plots: list[str]) -> Self:
        """Check a curve's `values`: one number, one for each of the sweep's values, or numbers by value.

        `plots` are the study's panels that have the sweep on their horizontal axis.
        """
        if not plots:
            raise InputError("values: need a panel of means, such as plot: wsr")
        plot = "wsr" if plot == "value" else plot
        check_choice("plot", plot, plots)
        if isinstance(given, list | tuple) and len(given) != len(sweep):
            raise InputError(
                f"values: found {len(given)}, expected the sweep's {len(sweep)}; null leaves one out"
            )
        if isinstance(given, dict):
            pairs = [(_place(value, sweep), x) for value, x in given.items()]
        else:
            numbers = given if isinstance(given, list | tuple) else [given] * len(sweep)
            pairs = list(zip(sweep, numbers, strict=True))
        points = [(value, x) for value, x in pairs if x is not None]
        if not points:
            raise InputError("values: found no number")
        for _, x in points:
            check_number("values", x)
        return cls(label, str(plot), [(value, float(x)) for value, x in points])


def _place(value: object, sweep: Sequence[object]) -> object:
    """Return the sweep's own form of a value. A sweep over numbers also takes any other number."""
    for own in sweep:
        if own == value or str(own) == str(value):
            return own
    if not (any(map(_is_finite, sweep)) and _is_finite(value)):
        check_choice("values", value, sweep)
    return value


def _is_finite(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
