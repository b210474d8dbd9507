"""The Cramér-Rao bound on a target's azimuth, for a station that hears the echo on its own array."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.errors import InputError, check_integer, check_number
from fimtorch.model.constraints import Constraint
from fimtorch.model.objectives import Objective
from fimtorch.model.problem import Problem
from fimtorch.model.reception import Reception
from fimtorch.model.roles import Role
from fimtorch.model.tensors import abs2, floor, phasor

AZIMUTH, ELEVATION, GAIN = "target_azimuth", "target_elevation", "target_gain"
LEAST_INFORMATION = 1e-20  # per rad²; less is what rounding leaves of none


@dataclass(frozen=True, kw_only=True)
class Echo:
    """What the objective and the constraint share. `Crb` explains the settings."""

    setting = "objective=crb"

    echo_db: float = 0.0
    symbols: int = 100
    station: int = 0

    def __post_init__(self) -> None:
        check_number("echo_db", self.echo_db, -300, 300)
        check_integer("symbols", self.symbols, 1, 10**12)
        check_integer("station", self.station, 0)

    def derived_data(self, problem: Problem) -> dict[str, Tensor]:
        """Unless the problem has the directions, they are those of each target's strongest path."""
        check_integer(f"{self.setting}: station", self.station, 0, problem.power.shape[1] - 1)
        if AZIMUTH in problem.data:
            given = {name: x for name, x in problem.data.items() if name in (AZIMUTH, ELEVATION, GAIN)}
            for name, x in given.items():
                if x.ndim > 2 or x.is_complex() or x.shape[1:] not in ((), given[AZIMUTH].shape[1:]):
                    raise InputError(
                        f"data: {name}: found {list(x.shape)}, expected real [B] or [B, targets]"
                    )
            return {}
        targets, paths = problem.roles.having(Role.TARGET), problem.channel.arrays()
        if not targets or "tx_gain" not in paths:
            raise InputError(
                f"{self.setting}: found no direction to sense; name a target in scenario.role of"
                f" scenario=transmit, or give the problem data={{{AZIMUTH!r}: radians}}"
            )
        rows = [problem.user_antennas * u for u in targets]
        gain, azimuth, elevation = (
            paths[f"tx_{x}"][:, self.station].flatten(1, 2)[:, rows] for x in ("gain", "azimuth", "elevation")
        )
        strongest = abs2(gain).argmax(2, keepdim=True)
        directions = {AZIMUTH: azimuth, ELEVATION: elevation}
        return {f"{name}{self.station}": x.gather(2, strongest)[..., 0] for name, x in directions.items()}

    def information(self, x: Reception) -> Float[Tensor, "B targets"]:
        """1 / CRB of each target's azimuth, per rad², with the echo's gain unknown."""

        def read(name: str, default: float) -> Tensor:
            found = x.data.get(
                name, x.data.get(f"{name}{self.station}", x.d.new_full(x.d.shape[:1], default))
            )
            return found.to(x.d).view(len(found), -1)

        across, up = torch.broadcast_tensors(read(AZIMUTH, 0), read(ELEVATION, 0))
        way = torch.stack([across.cos() * up.cos(), across.sin() * up.cos(), up.sin()], 2)
        turn = torch.stack([-way[..., 1], way[..., 0], 0 * up], 2)
        positions, streams = x.layout.station_array(self.station, x.W, x.d)
        # About the array's centre, the response a is orthogonal to its derivative j·rate·a.
        arms = math.tau * x.layout.departure_sign * (positions - positions.mean(1, keepdim=True)).mT
        response, rate = phasor(way @ arms), turn @ arms
        sent, derivative = response @ streams.mT, (rate * response) @ streams.mT
        power = abs2(sent).sum(2)
        unexplained = abs2(derivative).sum(2) - abs2((sent * derivative.conj()).sum(2)) / floor(power)
        curvature = rate.square().sum(2) * power + rate.shape[2] * unexplained.clamp_min(0)
        return 2 * self.symbols * 10 ** (self.echo_db / 10) * read(GAIN, 1) * curvature


@dataclass(frozen=True, kw_only=True)
class Crb(Echo, Objective):
    """−10·log10 of the largest Cramér-Rao bound on a target's azimuth, in rad². Higher is better.

    A target is a receiver with that role in transmit form. Or the problem's `data` has `target_azimuth`,
    in radians, and perhaps `target_elevation` and a factor `target_gain` on the echo's power. Each target's
    bound is that of its echo alone. Only a constraint makes it serve the users.

    Examples:
        >>> sensed = fimtorch.Transmit(role=["user"] * 3 + ["target"]).draw(4)
        >>> solution = fimtorch.Joint()(sensed.replace(objective=fimtorch.Crb(symbols=64)))

    Args:
        echo_db: The echo's power gain |α|², over the station's noise in watts.
        symbols: T, over which the station listens.
        station: The number of the one that senses.
    """

    label, unit = "Inverse CRB of the azimuth", "dB"

    def of(self, x: Reception) -> Float[Tensor, " B"]:
        return 10 * floor(x.smallest(self.information(x))).log10()

    def is_defined(self, x: Reception) -> Tensor:
        """A single antenna, or a target that is not lit, gives no bound."""
        return (self.information(x) > LEAST_INFORMATION).all(1)


@dataclass(frozen=True)
class MaxCrb(Echo, Constraint):
    """No target's Cramér-Rao bound exceeds this, in dB of rad². The other settings are those of `Crb`.

    Examples:
        >>> sensed = fimtorch.Transmit(role=["user"] * 3 + ["target"]).draw(4)
        >>> fimtorch.Joint()(sensed.replace(constraints=[fimtorch.MaxCrb(-20)])).feasible.all().item()
        True
    """

    db: float

    setting = "constraints.max_crb_db"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.setting, self.db, -200, 200)

    def slack(self, x: Reception) -> Float[Tensor, "B targets"]:
        return self.db + 10 * floor(self.information(x)).log10()
