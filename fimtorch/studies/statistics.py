"""Means with 95% confidence intervals, over independent drops."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from fimtorch.io.arrays import Array
from fimtorch.model.objectives import Objective, RateSplitting


class Estimate(NamedTuple):
    """A mean with its 95% interval and number of samples. The bounds are None for a single drop."""

    mean: float
    low: float | None
    high: float | None
    count: int  # type: ignore[assignment]


def _student_interval(mean: float, variance: float, count: int) -> Estimate:
    """Student's interval, from the population variance of the samples."""
    if count < 2:
        return Estimate(float(mean), None, None, count)
    half = stdtrit(count - 1, 0.975) * math.sqrt(max(variance, 0) / (count - 1))
    return Estimate(float(mean), float(mean - half), float(mean + half), count)


def mean_of(samples: Array) -> Estimate:
    return _student_interval(samples.mean(), samples.var(), len(samples))


def mean_from_sums(total: float, squares: float, count: int) -> Estimate:
    return _student_interval(total / count, squares / count - (total / count) ** 2, count)


def ratio_of(top: Array, bottom: Array) -> Estimate:
    """Return mean(top) / mean(bottom) for paired samples, by the delta method."""
    ratio = top.mean() / bottom.mean()
    return _student_interval(ratio, np.var((top - ratio * bottom) / bottom.mean()), len(top))


def in_decibels(samples: Array) -> Estimate:
    """Return the mean of the samples in dB, with an interval by the delta method."""
    mean = max(samples.mean(), 1e-30)
    return _student_interval(
        10 * math.log10(mean), np.var(samples / mean) * (10 / math.log(10)) ** 2, len(samples)
    )


def paired_gain(wsr: Array, baseline: Array) -> Estimate | None:
    """Return the gain of the mean in percent, on the same drops. None unless the baseline is positive."""
    return ratio_of(100 * (wsr - baseline), baseline) if baseline.mean() > 0 else None


@dataclass(frozen=True)
class Scale:
    """The way that tables and figures show an objective: as it is, with gains in percent."""

    objective: Objective
    estimated: bool = False  # if there is no true channel to score on
    gain_key = "percent"
    gain_unit = "%"
    gain_label = "Gain over {} (%)"

    @property
    def unit(self) -> str:
        return self.objective.unit

    @property
    def metric(self) -> str:
        return "wsr" if self.objective.is_sum_rate else "value"

    @property
    def quantity(self) -> type[Objective]:
        """The kind of objective: values compare where it is the same, with or without common streams."""
        if isinstance(self.objective, RateSplitting) and not self.objective.has_own_value:
            return type(self.objective.unsplit)
        return type(self.objective)

    @property
    def axis(self) -> str:
        return f"{self.objective.label}{', estimated' * self.estimated} ({self.unit})".removesuffix(" ()")

    def shown(self, values: Array) -> Array:
        return values

    def gain(self, values: Array, baseline: Array) -> Estimate | None:
        return paired_gain(values, baseline)

    def ratio(self, values: Array, reference: Array) -> Estimate | None:
        """Return the mean of `values` over that of `reference`. Below 1 is worse."""
        return ratio_of(values, reference) if reference.mean() > 0 else None


class PowerScale(Scale):
    """The scale of a power, averaged in dBm since a few drops would rule its mean.

    A gain is the power saved.
    """

    unit = "dBm"
    gain_key = "db"
    gain_unit = " dB"
    gain_label = "Power saved over {} (dB)"

    def shown(self, values: Array) -> Array:
        return 10 * np.log10(np.maximum(values, 1e-30)) + 30

    def gain(self, values: Array, baseline: Array) -> Estimate:
        return mean_of(self.shown(baseline) - self.shown(values))

    def ratio(self, values: Array, reference: Array) -> Estimate:
        return mean_of(reference / np.maximum(values, 1e-300))


class DecibelScale(Scale):
    """The scale of an objective that is in dB already. A gain is a difference."""

    gain_key = "db"
    gain_unit = " dB"
    gain_label = "Gain over {} (dB)"

    def gain(self, values: Array, baseline: Array) -> Estimate:
        return mean_of(values - baseline)

    def ratio(self, values: Array, reference: Array) -> Estimate:
        return mean_of(10 ** ((values - reference) / 10))


def scale_of(objective: Objective, estimated: bool = False) -> Scale:
    if not objective.budgeted:
        return PowerScale(objective, estimated)
    return (DecibelScale if objective.unit.startswith("dB") else Scale)(objective, estimated)
