"""Sounding a channel, and how far an estimate is from it."""

from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.errors import InputError, check_integer, check_number, warn
from fimtorch.model import draws
from fimtorch.model.axes import LIMITS, MAX_DROP_ENTRIES, drop_entries
from fimtorch.model.channel import Channel
from fimtorch.model.chunks import drops_within_memory
from fimtorch.model.feasible import FeasibleSet
from fimtorch.model.problem import Problem
from fimtorch.model.schemes import Scheme
from fimtorch.model.sounding import KNOWN, Sounding
from fimtorch.model.tensors import TensorLike, abs2, as_tensor, floor

SHAPES = 4
UNSOUNDED = 16  # settings, over which the error is averaged
SurfaceSettings = tuple[Complex[Tensor, "B T N"], Float[Tensor, "B T N"]]


@dataclass(frozen=True)
class Pilots:
    """A pilot scheme: in each slot the surface takes a random setting, and receivers send orthogonal pilots.

    Every receiving antenna sends one. With U of them a slot lasts U symbols, and measures h with an error
    of variance noise/(U·power).

    Examples:
        >>> sounding = fimtorch.Pilots(slots=64, power_dbm=20).sound(problem)
        >>> estimate = fimtorch.Sparse()(sounding)
        >>> solution = fimtorch.Joint()(estimate, truth=problem)

    Args:
        slots: The number T of slots. Each has its own phases.
        shapes: How many shapes they share, since morphing is slow. Default: 4, or one per slot if fewer.
        power_dbm: The power of each antenna's pilot.
    """

    slots: int
    shapes: int | None = None
    power_dbm: float = 20.0

    def __post_init__(self) -> None:
        check_integer("pilots.slots", self.slots, 1, LIMITS["T"])
        check_integer("pilots.shapes", 1 if self.shapes is None else self.shapes, 1, self.slots)
        check_number("pilots.power_dbm", self.power_dbm, -250, 200)

    def sound(
        self,
        problem: Problem,
        scheme: str | None = None,
        *,
        theta: TensorLike | None = None,
        d: TensorLike | None = None,
    ) -> Problem:
        """Return the problem with a `Sounding` for its channel, differentiably in the channel, theta and d.

        A group's members are sounded one by one at the same settings. Give `d` for those that hold a shape.

        Args:
            problem: The true problem.
            scheme: The scheme whose random settings are sounded. A scheme of one shape sounds that alone.
            theta, d: [T, N] or [B, T, N]: settings of your own, in place of the random ones.
        """
        problem.channel.require_cells(
            "pilots: no estimator knows a scene; give your own estimate, with truth=scene"
        )
        channel = problem.channel
        if channel.physics:
            raise InputError(
                f"pilots: no estimator knows {channel.physics[0]}; give your own estimate, with truth="
            )
        problem = problem.double()
        known = {
            name: x for name, x in (problem.channel.arrays() | channel.settings).items() if name in KNOWN
        }
        self._check(problem, channel.transmits or bool(known.keys() & {"G", "in_gain"}))
        drawn = (theta, d)
        if theta is None or d is None:
            drawn = random_settings(
                problem, scheme, self.slots, self.shapes or min(SHAPES, self.slots), "pilot"
            )
        theta, d = (
            self._per_drop(name, x if own is None else own, problem, like)
            for name, own, x, like in zip(
                ("theta", "d"), (theta, d), drawn, (problem.theta0, problem.power), strict=True
            )
        )
        noise = problem.per_antenna().noise
        variance = noise / (noise[0].numel() * 10 ** (self.power_dbm / 10 - 3))
        error = draws.complex_normal(_own_keys(problem), "pilot noise", self.slots, *channel.direct.shape[1:])
        sounded = at_settings(problem.channel, theta, d) + error * variance.sqrt()[:, None, None, :, :, None]
        return problem.replace(
            channel=Sounding(
                sounded=sounded, sounding_theta=theta, sounding_d=d, sounding_noise=variance, **known
            )
        )

    def _per_drop(self, name: str, settings: object, problem: Problem, like: Tensor) -> Tensor:
        x = as_tensor(name, settings).to(like)
        shape = (len(problem), self.slots, problem.sizes["N"])
        if x.shape not in (shape, shape[1:]):
            raise InputError(
                f"{name}: found shape {list(x.shape)}, expected [T, N] or [B, T, N] = {list(shape)}"
            )
        return x.expand(shape)

    def _check(self, problem: Problem, has_known_side: bool) -> None:
        channel = problem.channel
        if channel.physics:
            raise InputError(
                f"pilots: no estimator knows {channel.physics[0]}; give your own estimate, with truth="
            )
        name = type(problem.channel).__name__
        if isinstance(channel, Sounding):
            raise InputError("pilots.slots: found channels that are soundings already")
        if channel.has_surface and not has_known_side:
            raise InputError(f"pilots.slots: {name} has neither G nor in_gain, which an estimator must know")
        if (entries := self.slots * channel.direct[0].numel()) > MAX_DROP_ENTRIES // 100:
            raise InputError(
                f"pilots.slots: one drop's sounding has {entries:,} entries; the limit is"
                f" {MAX_DROP_ENTRIES // 100:,}"
            )
        if not channel.is_path_sum:
            warn(f"pilots: the built-in estimators fit the built-in model, and know nothing of {name}")


def _own_keys(problem: Problem) -> Tensor:
    """Return a key for each member of a group, since the members share their settings but not their noise."""
    size = problem.groups.size
    return draws.subkeys(problem.keys[::size], "member", size).flatten()


def random_settings(
    problem: Problem, scheme: str | None, slots: int, shapes: int, stream: str
) -> SurfaceSettings:
    """Draw settings (theta, d) that the hardware can take. Each shape is held for consecutive slots."""
    allowed = FeasibleSet.of(problem, scheme)
    free = allowed.scheme
    theta, d = allowed.start()
    theta, d = theta[:, None].expand(-1, slots, -1), d[:, None].expand(-1, slots, -1)
    if free.phases != "off" and not problem.channel.transmits:
        theta = allowed.nearest_phases(draws.circle(problem.keys, f"{stream} phases", *theta.shape[1:]))
    if allowed.morphs:
        each = FeasibleSet.of(problem, Scheme("free", "random"))
        keys = draws.subkeys(problem.keys, f"{stream} shapes", shapes)
        d = torch.stack([each.nearest_shape(each.random_shape(x)) for x in keys.unbind(1)], 1)
        d = d[:, torch.arange(slots, device=d.device) * shapes // slots]
    return theta, d


def at_settings(
    channel: Channel, theta: Complex[Tensor, "B T N"], d: Float[Tensor, "B T N"]
) -> Complex[Tensor, "B T L L K M"]:
    """Return the effective channel in each slot."""
    most = drops_within_memory(len(theta) * drop_entries(channel.link_sizes), theta.device)

    def some(theta: Tensor, d: Tensor) -> Tensor:
        copies = channel.map(lambda x: x.repeat_interleave(theta.shape[1], 0))
        return copies(theta.flatten(0, 1), d.flatten(0, 1)).unflatten(0, theta.shape[:2])

    return torch.cat(list(map(some, theta.split(most, 1), d.split(most, 1))), 1)


@torch.no_grad()
def nmse(
    estimate: Problem, truth: Problem, sounding: Problem | None = None, scheme: str | None = None
) -> Float[Tensor, " B"]:
    """Return each drop's Σ|ĥ − h|² / Σ|h|², over all links and many settings of the surface.

    Examples:
        >>> sounding = fimtorch.Pilots(64).sound(problem)
        >>> bool(fimtorch.nmse(fimtorch.Sparse()(sounding), problem).mean() < 0.1)
        True

    Args:
        sounding: Gives the settings. Default: random ones that were not sounded, each with its own shape.
        scheme: The scheme of those random settings. Default: the freest that the estimate allows.
    """
    estimate, truth = estimate.double(), truth.double()
    if sounding is None:
        settings = random_settings(estimate, scheme, UNSOUNDED, UNSOUNDED, "unsounded")
    else:
        measured = sounding_of(sounding.double())
        settings = measured.sounding_theta, measured.sounding_d
    found, true = (at_settings(x.channel, *settings).flatten(1) for x in (estimate, truth))
    return abs2(found - true).sum(1) / floor(abs2(true).sum(1))


def sounding_of(problem: Problem) -> Sounding:
    if not isinstance(found := getattr(problem, "channel", None), Sounding):
        raise InputError(f"found {problem!r}, expected a sounding, as from Pilots.sound or a sounding file")
    return found


def data_share(problem: Problem, slots: int, coherence: float) -> float:
    """Return the share of a coherence time of `coherence` symbols that the pilots leave for data."""
    return max(0.0, 1 - slots * problem.channel.direct[0, 0, :, :, 0].numel() / coherence)
