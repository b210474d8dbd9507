"""Drops of base stations that morph."""

import math
from dataclasses import dataclass, fields

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from fimtorch.errors import InputError
from fimtorch.model import draws
from fimtorch.model.channel import Channel
from fimtorch.model.problem import Problem
from fimtorch.model.transmit import TransmitChannel
from fimtorch.scenarios.estimation import estimate
from fimtorch.scenarios.scenario import Scenario, Values

WIDEST_ANGLE = math.pi / 3
_REFLECTOR_FIELDS = ("surface", "in_paths", "in_exponent", "out_exponent")


@dataclass(frozen=True, kw_only=True, repr=False)
class Transmit(Scenario):
    """Base stations that morph. A station's users share its paths' angles, but not their Rayleigh gains.

    A target has a direction of its own. conf/scenario/transmit.yaml describes each field.

    Examples:
        >>> solution = fimtorch.Joint()(fimtorch.Transmit(ny=4, nz=2).draw(4), "rigid")
    """

    angle_power = WIDEST_ANGLE**2 / 3

    stations: Values = ((0, 0, 5),)
    user_centres: Values = ((20, 0, 0),)
    user_region: str = "radial"
    users: int = 4
    antennas: int | None = None  # type: ignore[assignment]
    ny: int = 2
    nz: int = 2
    out_paths: int = 4
    d_max: float = 0.5
    carrier_ghz: float = 28
    power_dbm: Values = 20
    noise_dbm: Values = -94
    gain_at_1m_db: Values = -61.38
    direct_exponent: Values = 2.2
    weights: Values = "equal"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.antennas not in (None, self.ny * self.nz):
            expected = f"ny × nz = {self.ny * self.nz} or null, since the antennas are the elements"
            raise InputError(f"scenario.antennas: found {self.antennas!r}, expected {expected}")
        if self.hidden_targets:
            raise InputError(
                "scenario.hidden_targets: needs a reflecting surface, through which they are seen"
            )
        for field in fields(self):
            given = getattr(self, field.name)
            if field.name in _REFLECTOR_FIELDS and _text(given) != _text(field.default):
                raise InputError(f"scenario.{field.name}: has no effect without a reflecting surface")

    def _check_distances(self, v: dict[str, Tensor]) -> None:
        distance = self._nearest(v["stations"], v["user_centres"])
        self._physics.check_far_field("a station", (self.ny, self.nz, self.spacing), distance)

    def _counts(self) -> dict[str, str]:
        return {"users": "K", "ny": "M", "nz": "M", "out_paths": "P"}

    @property
    def sizes(self) -> dict[str, int]:
        cells, antennas = len(self.stations), self.ny * self.nz
        return {"L": cells, "K": self.users, "M": antennas, "N": cells * antennas, "P": self.out_paths}

    def _path_gains(self, keys: Int[Tensor, " B"]) -> dict[str, Tensor]:
        return {"tx_gain": self.mean_gains(keys)["direct"] / self.out_paths}

    def _channel(self, keys: Int[Tensor, " B"]) -> Channel:
        cells = len(self.stations)
        fading = draws.complex_normal(keys, "tx_gain", cells, cells, self.users, self.out_paths)
        angles = {}
        power = self._path_gains(keys)["tx_gain"]
        for name in ("tx_azimuth", "tx_elevation"):
            drawn = WIDEST_ANGLE * (2 * draws.uniform(keys, name, cells, cells, 1, self.out_paths) - 1)
            own = WIDEST_ANGLE * (2 * draws.uniform(keys, f"target {name}", *fading.shape[1:]) - 1)
            angles[name] = torch.where(self._is_target(), own, drawn)
        channel = TransmitChannel(
            tx_gain=self._in_sight(power.sqrt() * fading, power),
            **angles,
            ny=self.ny,
            nz=self.nz,
            d_max=self.d_max,
            spacing=self.spacing,
        )
        return self._patterned(channel)

    def estimate(self, problem: Problem, nmse: float) -> Problem:
        return estimate(problem, nmse, angle_power=self.angle_power)


def _text(value: Values) -> str:
    return str(np.asarray(value, dtype=float).tolist())
