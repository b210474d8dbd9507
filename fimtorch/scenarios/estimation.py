"""Imperfect channel state information, equation (71)."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.errors import InputError, check_choice, check_number, warn
from fimtorch.model import draws
from fimtorch.model.channel import Channel
from fimtorch.model.ensemble import BATCH, Posterior
from fimtorch.model.features import Feature
from fimtorch.model.problem import Problem
from fimtorch.model.tensors import abs2
from fimtorch.model.uncertain import Uncertain

Spreads = dict[str, Tensor]  # standard deviations that broadcast against the arrays of these names
DirectPower = (
    Float[Tensor, "B L L K 1"] | dict[str, Float[Tensor, "B 1 1"]]
)  # a scene's is by the array's name


def check_nmse(name: str, nmse: float) -> None:
    """Refuse a ς outside [0, 1)."""
    check_number(name, nmse, 0, 1)
    if nmse == 1:
        raise InputError(f"{name}: found 1, expected less than 1: the error would be infinite")


def estimate(
    problem: Problem,
    nmse: float,
    *,
    direct_power: DirectPower | None = None,
    angle_power: float | None = None,
) -> Problem:
    """Return the problem as a solver sees it: x + e, with e Gaussian of variance ς/(1 − ς)·E|x|².

    x runs over the direct channels and the elements' angles; a matrix channel has no angles.

    Args:
        problem: The true problem.
        nmse: ς, in [0, 1).
        direct_power: E|x|² of the direct channels. Default: each link's mean over antennas.
        angle_power: E|x|² of the angles. Default: each drop's mean over its paths.
    """
    check_nmse("csi_error", nmse)
    if nmse == 0:
        return problem
    _check_reach(problem.channel)
    spreads = _spreads(problem.channel, nmse, direct_power, angle_power)
    return _disturbed(problem, spreads, "error")


def _check_reach(channel: Channel) -> None:
    """Refuse, or warn of, a channel whose surface the error of equation (71) would not disturb.

    It reaches the surface through the paths' angles, or else through the arrays named in `uncertain`.
    """
    for name in channel.uncertain:
        check_choice(f"{type(channel).__name__}.uncertain", name, list(channel.arrays()))
    if _of_kind(channel, "angle") or channel.uncertain or not channel.has_surface:
        return
    if not _of_kind(channel, "gain"):
        raise InputError(
            f"csi_error: {type(channel).__name__} has no angles to disturb, so its surface would be exact;"
            f" name the estimated ones of its arrays {', '.join(channel.arrays())} in a class attribute"
            ' such as uncertain = ("direct",)'
        )
    warn(
        "csi_error: disturbs only the direct links of a channel without angles; gain_error reaches the others"
    )


def _of_kind(channel: Channel, kind: str) -> dict[str, Uncertain]:
    return {name: x for name, x in channel.uncertain_arrays().items() if x.kind == kind}


def _mean_of_live(x: Tensor, live: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Return the mean of x over the `live` paths. A gain of 0 pads, and is no path."""
    return (live * x).sum(axes, keepdim=True) / live.sum(axes, keepdim=True).clamp_min(1)


def _mean_square(angles: list[Uncertain]) -> Float[Tensor, " B"]:
    """Return the mean square of these angles, each counted from the normal on its own side."""
    x = torch.cat([a.values.flatten(1) for a in angles], 1)
    live = torch.cat([a.live.flatten(1) for a in angles if a.live is not None], 1)
    return _mean_of_live((x - math.pi * (x / math.pi).round()).square(), live, (1,))[:, 0]


def _spreads(
    channel: Channel, nmse: float, direct_power: DirectPower | None, angle_power: float | None
) -> Spreads:
    """Return the standard deviation of the error of equation (71) in each array."""
    ratio = nmse / (1 - nmse)
    powers = {name: abs2(x.values).mean(-1, keepdim=True) for name, x in _of_kind(channel, "direct").items()}
    powers |= {"direct": direct_power} if isinstance(direct_power, Tensor) else direct_power or {}
    angles = _of_kind(channel, "angle")
    for name, x in angles.items():
        own = _mean_square([other for other in angles.values() if other.pool == x.pool])
        own = own if angle_power is None else torch.full_like(own, angle_power)
        powers[name] = own.view(-1, *[1] * (x.values.ndim - 1))
    spreads = {name: (ratio * x).sqrt() for name, x in powers.items()}
    for name in (name for name in channel.uncertain if name not in spreads):
        x = getattr(channel, name)
        spreads[name] = (ratio * x.abs().square().flatten(1).mean(1)).sqrt().view(-1, *[1] * (x.ndim - 1))
    return spreads


def _disturbed(problem: Problem, spreads: Spreads, stream: str) -> Problem:
    """Return the problem with Gaussian errors of these standard deviations added to its channel."""
    if not spreads:
        return problem
    changes = {}
    arrays = problem.channel.estimable()
    for name, spread in spreads.items():
        x = arrays[name]
        normal = draws.complex_normal if x.is_complex() else draws.normal
        changes[name] = x + problem.alike_at_a_user(
            name, spread * normal(problem.keys, f"{name} {stream}", *x.shape[1:])
        )
    return problem.replace(channel=problem.channel.estimated(**changes))


@dataclass(frozen=True)
class CsiError:
    """The size of an estimate's errors, which are independent and Gaussian. It is false if all are 0.

    Examples:
        >>> solution = fimtorch.Joint()(problem, robust=fimtorch.CsiError(angle_deg=2))

    Args:
        nmse: ς of equation (71), for the direct channels and the elements' angles.
        angle_deg: The standard deviation of a further error in each of those angles.
        gain_nmse: ς of the path gains, or of G and hr. E|x|² is each link's mean over its paths.
        angle_power: E|x|² of the angles in (71). Default: each drop's mean over its paths.
    """

    nmse: float = 0.0
    angle_deg: float = 0.0
    gain_nmse: float = 0.0
    angle_power: float | None = None

    def __post_init__(self) -> None:
        check_nmse("csi_error", self.nmse)
        check_number("angle_error_deg", self.angle_deg, 0, 180)
        check_nmse("gain_error", self.gain_nmse)
        check_number("angle_power", self.angle_power or 0, 0, 1e3)

    def __bool__(self) -> bool:
        return bool(self.nmse or self.angle_deg or self.gain_nmse)

    @property
    def is_large(self) -> bool:
        """Whether the error is so large that morphing adds less than about 1%, and flat may be best."""
        return self.nmse >= 0.03 or self.angle_deg >= 9 or self.gain_nmse >= 0.3

    @property
    def features(self) -> Feature:
        return Feature.ROBUST | Feature.GAIN_ERROR if self.gain_nmse else Feature.ROBUST

    def check(self, problem: Problem) -> None:
        """Refuse an error in something that the channel lacks."""
        if self.nmse:
            _check_reach(problem.channel)
        if self.angle_deg and not _of_kind(problem.channel, "angle"):
            raise InputError("angle_error_deg: needs channels in path form, at elements that reflect or move")
        if self.gain_nmse and not _of_kind(problem.channel, "gain"):
            raise InputError(
                "gain_error: needs the built-in paths or matrices of a surface or a moving array"
            )

    def estimate(self, problem: Problem) -> Problem:
        """Return the problem as a solver sees it, with these errors added to its channel."""
        self.check(problem)
        problem = estimate(problem, self.nmse, angle_power=self.angle_power)
        problem = _disturbed(problem, self._angle_spreads(problem.channel), "degrees")
        return _disturbed(problem, self._gain_spreads(problem.channel), "error")

    def _angle_spreads(self, channel: Channel) -> Spreads:
        spread = channel.direct.real.new_tensor(math.radians(self.angle_deg))
        return dict.fromkeys(_of_kind(channel, "angle") if self.angle_deg else (), spread)

    def _gain_spreads(self, channel: Channel) -> Spreads:
        ratio = self.gain_nmse / (1 - self.gain_nmse)
        gains = {name: x.values for name, x in _of_kind(channel, "gain").items()} if ratio else {}
        return {
            name: (x != 0) * (ratio * _mean_of_live(abs2(x), x != 0, (-1,))).sqrt()
            for name, x in gains.items()
        }

    def posterior(self, seen: Problem) -> Posterior:
        """Return the channels that may lie behind an estimate.

        A Rayleigh gain is (1 − ς) times its estimate on average, with the variance ς·E|x|². Of the
        angles nothing is assumed, so they scatter about their estimates.
        """
        shrinking = {"direct": self.nmse, "gain": self.gain_nmse}
        arrays = seen.channel.uncertain_arrays().items()
        channel = seen.channel.estimated(
            **{name: (1 - shrinking[x.kind]) * x.values for name, x in arrays if x.kind in shrinking}
        )
        spreads = _spreads(channel, self.nmse, None, self.angle_power) | self._gain_spreads(channel)
        spreads |= {name: spreads[name].hypot(x) for name, x in self._angle_spreads(channel).items()}
        names = tuple(name for name in spreads if name not in channel.derived)
        means = channel.estimable()
        full = tuple(spreads[name].expand(means[name].shape) for name in names)
        return Posterior(BATCH, seen.replace(channel=channel), names, full)
