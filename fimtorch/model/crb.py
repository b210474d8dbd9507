"""The Cramér-Rao bound on a target's azimuth, for a station that hears the echo on its own array."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.errors import InputError, check_integer, check_number, warn
from fimtorch.model.axes import require
from fimtorch.model.constraints import Constraint
from fimtorch.model.objectives import Objective
from fimtorch.model.problem import Problem
from fimtorch.model.reception import Reception
from fimtorch.model.roles import Role
from fimtorch.model.steering import direction, plane_waves
from fimtorch.model.tensors import abs2, floor

AZIMUTH, ELEVATION, GAIN = "target_azimuth", "target_elevation", "target_gain"
LEAST_INFORMATION = 1e-20  # per rad²; less is what rounding leaves of none


@dataclass(frozen=True, kw_only=True)
class Echo:
    """The echo model that the objective `Crb` and the constraint `MaxCrb` share. `Crb` has the settings."""

    setting = "objective=crb"

    echo_db: float = 0.0
    symbols: int = 100
    station: int = 0

    def __post_init__(self) -> None:
        check_number("echo_db", self.echo_db, -300, 300)
        check_integer("symbols", self.symbols, 1, 10**12)
        check_integer("station", self.station, 0)

    def probing_streams(self, problem: Problem) -> int:
        """Return how many more streams are needed so that the users do not limit the covariance's rank.

        Each target in `data` but the first gets a stream.
        """
        azimuth = problem.data.get(AZIMUTH)
        if azimuth is None or azimuth.ndim != 2:
            return 0
        without_data = min(sum(code != Role.USER for code in cell) for cell in problem.roles.codes)
        needed = -(-min(azimuth.shape[1] - 1, problem.sizes["M"]) // problem.user_antennas)
        return max(needed - without_data + problem.roles.splits, 0)

    def check_targets(self, problem: Problem) -> None:
        """Refuse a target that the bound has no model of, and warn of one that may not be what was meant."""
        for name, widest in ((AZIMUTH, math.tau), (ELEVATION, math.pi / 2)):
            if name in problem.data and (found := problem.data[name].abs().max().item()) > 1.001 * widest:
                warn(f"data: {name}: found {found:.3g}, which looks like degrees; it is read as radians")
        if GAIN in problem.data:
            require(
                f"data: {GAIN}", problem.data[GAIN], problem.data[GAIN] >= 0, "a power gain of at least 0"
            )
        if (lacking := self.probing_streams(problem)) and not problem.can_probe:
            warn(
                f"data: {AZIMUTH}: its targets get no streams in a scene, or beside a class of your own, so"
                f" the bound may depend on the number of users; add {lacking} receivers with the role target"
            )
        if problem.channel.has_surface and not problem.channel.transmits:
            self._check_line_of_sight(problem)

    def _check_line_of_sight(self, problem: Problem) -> None:
        """Refuse or warn of targets beside a reflecting surface, since the modelled echo passes none."""
        targets = problem.roles.having(Role.TARGET)
        cell = self.station * problem.sizes["L"] // problem.power.shape[1]
        direct = problem.channel(torch.zeros_like(problem.theta0))[:, cell]
        heard = abs2(direct).reshape(len(problem), problem.weights[0].numel(), -1).sum((0, 2))
        if (heard[targets] == 0).any():
            raise InputError(
                f"{self.setting}: found a target that the station sees only through the surface, and the"
                " bound has no model of that echo; use objective=sensing or constraints.min_target_snr_db"
            )
        if targets or (isinstance(self, Objective) and not problem.constraints):
            warn(
                f"{self.setting}: counts only the echo in the station's line of sight, so the surface does"
                " not sharpen the bound"
            )

    def _check_physics(self, problem: Problem) -> None:
        """Refuse an echo that is not a plane wave at the carrier, between uncoupled antennas."""
        channel = problem.channel
        present = {
            "coupling": channel.layout.stations[self.station].coupling,
            "near_field": "tx_range" in channel.physics_arrays and AZIMUTH not in problem.data,
            "squint": "frequency" in channel.physics_arrays,
        }
        for effect in (effect for effect, found in present.items() if found):
            raise InputError(
                f"{self.setting}: the bound has no model of {effect} at the station; use objective=sensing"
                " or constraints.min_target_snr_db"
            )

    def derived_data(self, problem: Problem) -> dict[str, Tensor]:
        """Return the direction of each target's strongest path, unless the problem's data has directions."""
        check_integer(f"{self.setting}: station", self.station, 0, problem.power.shape[1] - 1)
        targets = problem.roles.having(Role.TARGET)
        paths = problem.channel.arrays()
        self._check_physics(problem)
        if AZIMUTH in problem.data:
            _check_shapes(problem, problem.data[AZIMUTH][0].numel())
            return {}
        if not targets or "tx_gain" not in paths:
            raise InputError(
                f"{self.setting}: found no direction to sense; name a target in scenario.role of"
                f" scenario=transmit, or give the problem data={{{AZIMUTH!r}: radians}} for one in the"
                " station's line of sight. For one that is seen through a surface, use objective=sensing"
            )
        _check_shapes(problem, len(targets))
        rows = [problem.user_antennas * u for u in targets]
        gain, azimuth, elevation = (
            paths[f"tx_{x}"][:, self.station].flatten(1, 2)[:, rows] for x in ("gain", "azimuth", "elevation")
        )
        strongest = abs2(gain).argmax(2, keepdim=True)
        directions = {AZIMUTH: azimuth, ELEVATION: elevation}
        return {f"{name}{self.station}": x.gather(2, strongest)[..., 0] for name, x in directions.items()}

    def information(self, x: Reception) -> Float[Tensor, "B targets"]:
        """Return the Fisher information 1 / CRB of each target's azimuth, per rad², with the gain unknown."""

        def read(name: str, default: float) -> Tensor:
            found = x.data.get(
                name, x.data.get(f"{name}{self.station}", x.d.new_full(x.d.shape[:1], default))
            )
            return found.to(x.d).view(len(found), -1)

        across, up = torch.broadcast_tensors(read(AZIMUTH, 0), read(ELEVATION, 0))
        way = direction(across, up)
        turn = torch.stack([-way[..., 1], way[..., 0], torch.zeros_like(up)], 2)
        assert x.layout is not None
        positions, streams = x.layout.station_array(self.station, x.W, x.d)
        # About the array's centre, the response a is orthogonal to its derivative j·rate·a.
        arms = x.layout.departure_sign * (positions - positions.mean(1, keepdim=True))
        response = plane_waves(way, arms)
        rate = math.tau * turn @ arms.mT
        sent, derivative = response @ streams.mT, (rate * response) @ streams.mT
        power = abs2(sent).sum(2)
        unexplained = abs2(derivative).sum(2) - abs2((sent * derivative.conj()).sum(2)) / floor(power)
        curvature = rate.square().sum(2) * power + rate.shape[2] * unexplained.clamp_min(0)
        return 2 * self.symbols * 10 ** (self.echo_db / 10) * read(GAIN, 1) * curvature


def _check_shapes(problem: Problem, targets: int) -> None:
    """Check that each target array has one real number per drop, or one per drop and target."""
    drops = len(problem)
    for name, x in problem.data.items():
        fits = targets > 0 and x.shape[1:] in ((), (1,), (targets,)) and not x.is_complex()
        if name in (AZIMUTH, ELEVATION, GAIN) and not fits:
            raise InputError(
                f"data: {name}: found {'complex ' * x.is_complex()}shape {list(x.shape)}, expected real"
                f" [B={drops}] or [B={drops}, targets{f'={targets}' if targets else ' ≥ 1'}]"
            )


@dataclass(frozen=True, kw_only=True)
class Crb(Echo, Objective):
    """−10·log10 of the largest Cramér-Rao bound on a target's azimuth, in rad². Higher is better.

    A target is a receiver with that role in transmit form. Or the problem's `data` has `target_azimuth`,
    in radians, and perhaps `target_elevation` and a factor `target_gain` on the echo's power. Each target's
    bound is that of its echo alone, in the station's line of sight and with its elevation known. For each
    target in `data` but the first, W has a probing stream after the receivers' own.

    Only a constraint makes it serve the users.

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
        """Return whether each drop has a bound. A single antenna, or a target that is not lit, gives none."""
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
