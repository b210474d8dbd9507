"""The phase of a path across a group: over the subcarriers of a band, or the moments of a period."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.errors import InputError, check_choice, check_integer, check_number, warn
from fimtorch.model.groups import LARGEST_GROUP, Groups
from fimtorch.model.hardware import SPEED_OF_LIGHT
from fimtorch.model.tensors import phasor

SQUINT = 0.5  # of aperture × bandwidth / carrier, where the carrier's steering vectors fail near 1


@dataclass(frozen=True)
class Band:
    """A band of S subcarriers, of which number s lies (s − S // 2)·bandwidth / S from the carrier.

    The middle one is thus the carrier itself. Each has the whole band's power and noise. Its W is then
    scaled as if it filled the band, and the mean of any power over the group is that of the band.
    """

    prefix: str  # of the settings' names
    subcarriers: int
    bandwidth_mhz: float
    pooled_power: bool
    squint: bool = False

    def __post_init__(self) -> None:
        check_integer(f"{self.prefix}.subcarriers", self.subcarriers, 1, LARGEST_GROUP)
        check_number(f"{self.prefix}.bandwidth_mhz", self.bandwidth_mhz, 0, 1e5)
        check_choice(f"{self.prefix}.pooled_power", self.pooled_power, (True, False))

    @property
    def groups(self) -> Groups:
        return Groups(self.subcarriers, pooled=self.pooled_power)

    def turns(self, seconds: Float[Tensor, "B *S"]) -> Complex[Tensor, "members *S"]:
        """Return the phase factor on each subcarrier, for paths of these delays."""
        return _turns(-self._numbers * self.bandwidth_mhz * 1e6 / self.subcarriers, seconds)

    @property
    def _numbers(self) -> Float[Tensor, " S"]:
        return torch.arange(self.subcarriers, dtype=torch.float64) - self.subcarriers // 2

    def frequencies(self, members: int, carrier_ghz: float | None) -> Float[Tensor, " members"] | None:
        """Return each member's frequency over the carrier's, or None if the beams do not squint."""
        if not self.squint or self.subcarriers == 1:
            return None
        if carrier_ghz is None:
            raise InputError(f"{self.prefix}.carrier_ghz: not set; {self.prefix}.squint needs the carrier")
        step = self.bandwidth_mhz / (1e3 * carrier_ghz * self.subcarriers)
        return (1 + self._numbers * step).repeat(members // self.subcarriers)

    def check(
        self, carrier_ghz: float | None, ny: int, nz: int, antennas: int, d_max: float, spacing: float
    ) -> None:
        """Warn of beam squint that is left out."""
        if self.subcarriers == 1:
            return
        if carrier_ghz is None:
            self.frequencies(self.subcarriers, None)  # it refuses squint
            warn(
                f"{self.prefix}.carrier_ghz: not set, so it is not known whether the beams squint over"
                " the band"
            )
            return
        share = self.bandwidth_mhz / (1e3 * carrier_ghz)
        if share > 1:
            raise InputError(
                f"{self.prefix}.bandwidth_mhz: found {self.bandwidth_mhz:g}, more than the carrier of"
                f" {carrier_ghz:g} GHz; is it in MHz?"
            )
        aperture = max(math.hypot((ny - 1) * spacing, (nz - 1) * spacing, 2 * d_max), (antennas - 1) / 2)
        if aperture * share >= SQUINT and not self.squint:
            warn(
                f"{self.prefix}.bandwidth_mhz: an aperture of {aperture:.3g} wavelengths times"
                f" {share:.3g} of the"
                f" carrier is {aperture * share:.2g}; the beams squint, which the carrier's steering"
                f" vectors leave out; set {self.prefix}.squint=true"
            )

    def check_delays(self, name: str, seconds: Float[Tensor, " paths"]) -> None:
        """Refuse what no radio path has, and warn of echoes that outlast a symbol."""
        least, most = (seconds.min().item(), seconds.max().item()) if len(seconds) else (0, 0)
        if least < 0 or not (most == 0 or 0.01 <= most * SPEED_OF_LIGHT <= 1e6):
            raise InputError(
                f"{name}: found delays of {least:.3g} to {most:.3g} s, paths of up to"
                f" {most * SPEED_OF_LIGHT:.3g} m;"
                " is the unit right?"
            )
        if most * SPEED_OF_LIGHT > 3e4 and (most - least) * self.bandwidth_mhz * 1e6 > self.subcarriers:
            warn(
                f"{name}: the paths differ by {(most - least) * SPEED_OF_LIGHT / 1e3:.3g} km; is the"
                " unit right?"
            )


@dataclass(frozen=True)
class Motion:
    """Users in motion, at S moments: moment s is s / S of a morphing period after its start.

    The shape is set once per period.
    """

    moments: int
    speed_mps: float
    period_ms: float
    predicted: bool

    def __post_init__(self) -> None:
        check_integer("scenario.moments", self.moments, 1, LARGEST_GROUP)
        check_number("scenario.speed_mps", self.speed_mps, 0, 1e4)
        check_number("scenario.period_ms", self.period_ms, 0, 1e7)
        check_choice("scenario.predicted", self.predicted, (True, False))

    @property
    def groups(self) -> Groups:
        return Groups(self.moments, share_theta=False, predicted=self.predicted)

    def turns(self, cosine: Float[Tensor, "B *S"], carrier_ghz: float) -> Complex[Tensor, "members *S"]:
        """Return the Doppler phase factor at each moment, for paths at these cosines to a user's velocity."""
        seconds = torch.arange(self.moments, dtype=torch.float64) * self.period_ms / (1e3 * self.moments)
        return _turns(seconds * self.speed_mps * carrier_ghz * 1e9 / SPEED_OF_LIGHT, cosine)


def joined(drops: int, first: Tensor, second: Tensor | None = None) -> Tensor:
    """Combine two sets of factors into one for each pair of members: by moment, then by subcarrier."""
    if second is None:
        return first
    return (first.unflatten(0, (drops, -1, 1)) * second.unflatten(0, (drops, 1, -1))).flatten(0, 2)


def _turns(steps: Float[Tensor, " size"], rates: Float[Tensor, "B *S"]) -> Complex[Tensor, "members *S"]:
    return phasor(math.tau * steps.view(-1, *[1] * (rates.ndim - 1)) * rates[:, None]).flatten(0, 1)
