"""Sounding a channel, and how far an estimate is from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.errors import InputError, check_integer, check_number, warn
from fimtorch.estimation.amplifier import at_stations, power_sent
from fimtorch.estimation.probes import check_scene, senders
from fimtorch.model import draws
from fimtorch.model.apertures.normal import Normal
from fimtorch.model.axes import LIMITS, MAX_DROP_ENTRIES, drop_entries
from fimtorch.model.channel import Channel
from fimtorch.model.chunks import drops_within_memory
from fimtorch.model.feasible import FeasibleSet
from fimtorch.model.problem import Problem
from fimtorch.model.scene.channel import SceneChannel
from fimtorch.model.scene.sounding import SceneSounding
from fimtorch.model.schemes import Scheme
from fimtorch.model.sounding import KNOWN, KNOWN_PHYSICS, SOUNDED, Sounding
from fimtorch.model.tensors import TensorLike, abs2, as_tensor, floor

SHAPES = 4
UNSOUNDED = 16  # settings, over which the error is averaged
SurfaceSettings = tuple[Complex[Tensor, "B T N"], Float[Tensor, "B T D"]]


@dataclass(frozen=True)
class Pilots:
    """A pilot scheme: in each slot the surface takes a random setting, and receivers send orthogonal pilots.

    Every receiving antenna sends one. With U of them a slot lasts U symbols, and measures h with an error
    of variance noise/(U·power). An active surface adds its own noise, and lowers its amplitudes in any slot
    in which the pilots would exceed its budget.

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
            problem: The true problem. A scene may have one surface, or else arrays that move at one end of
                each link.
            scheme: The scheme whose random settings are sounded. A scheme of one shape sounds that alone.
            theta, d: [T, N] or [B, T, N]: settings of your own, in place of the random ones. For a scene,
                each slot has them as `Scene.pack` gives them.
        """
        self._check(problem.channel)
        problem = problem.double()
        channel = problem.channel
        drawn = (theta, d)
        if theta is None or d is None:
            drawn = random_settings(
                problem, scheme, self.slots, self.shapes or min(SHAPES, self.slots), "pilot"
            )
        theta = self._per_drop("theta", drawn[0] if theta is None else theta, problem, "N").to(problem.theta0)
        axis = "D" if "D" in problem.sizes else "N"
        d = self._per_drop("d", drawn[1] if d is None else d, problem, axis).to(problem.power)
        watts = 10 ** (self.power_dbm / 10 - 3)
        energy = symbols_of_a_slot(problem) * watts
        variance = problem.per_antenna().noise / energy
        error = draws.complex_normal(_own_keys(problem), "pilot noise", self.slots, *channel.direct.shape[1:])
        error = error * variance.sqrt()[:, None, None, :, :, None]
        for surface in channel.layout.amplifiers:
            spent = _in_slots(partial(power_sent, pilot_watts=watts), channel, theta, d)
            share = surface.response.power / floor(problem.groups.of_phases.largest(spent))
            lowered = (theta * share.clamp_max(1).sqrt()[..., None]).flatten(0, 1)
            theta = channel.layout.nearest_setting(lowered).view_as(theta) * theta.any(2, keepdim=True)
            shape = (self.slots, channel.sizes["K"], surface.elements)
            added = draws.complex_normal(_own_keys(problem), "amplifier's noise", *shape)
            added = _in_slots(
                at_stations, channel, theta, d, added * (surface.response.noise / energy) ** 0.5
            )
            error = error + added[:, :, None, None]
        measured = dict(
            zip(SOUNDED, (at_settings(channel, theta, d) + error, theta, d, variance), strict=True)
        )
        if isinstance(channel, SceneChannel):
            return problem.replace(channel=SceneSounding(channel, **measured))
        names = (*KNOWN, *KNOWN_PHYSICS) if channel.physics else KNOWN
        known = {name: x for name, x in (channel.arrays() | channel.settings).items() if name in names}
        return problem.replace(channel=Sounding(**measured, **known))

    def _per_drop(self, name: str, settings: object, problem: Problem, axis: str) -> Tensor:
        x = as_tensor(name, settings)
        shape = (len(problem), self.slots, problem.sizes[axis])
        if x.shape not in (shape, shape[1:]):
            raise InputError(
                f"{name}: found shape {list(x.shape)}, expected [T, {axis}] or [B, T, {axis}] = {list(shape)}"
            )
        return x.expand(shape)

    def _check(self, channel: Channel) -> None:
        name = type(channel).__name__
        if isinstance(channel, Sounding):
            raise InputError("pilots.slots: found channels that are soundings already")
        if "near_field" in channel.physics:
            raise InputError("pilots: no estimator knows near_field; give your own estimate, with truth=")
        if isinstance(channel, SceneChannel):
            check_scene(channel)
        elif channel.has_surface and not (channel.transmits or channel.arrays().keys() & {"G", "in_gain"}):
            raise InputError(f"pilots.slots: {name} has neither G nor in_gain, which an estimator must know")
        if (entries := self.slots * channel.direct[0].numel()) > MAX_DROP_ENTRIES // 100:
            raise InputError(
                f"pilots.slots: one drop's sounding has {entries:,} entries; the limit is"
                f" {MAX_DROP_ENTRIES // 100:,}"
            )
        if not (channel.is_path_sum or channel.needs_routes):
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
    if free.phases != "off" and allowed.layout.surfaces:
        theta = allowed.nearest_phases(_random_phases(allowed, slots, stream)).view_as(theta)
    if allowed.morphs:
        each = FeasibleSet.of(problem, Scheme("free", "random"))
        keys = draws.subkeys(problem.keys, f"{stream} shapes", shapes)
        d = torch.stack([each.nearest_shape(_random_shape(each, x)) for x in keys.unbind(1)], 1)
        d = d[:, torch.arange(slots, device=d.device) * shapes // slots]
    return theta, d


def _random_phases(allowed: FeasibleSet, slots: int, stream: str) -> Complex[Tensor, "BT N"]:
    """Draw a phase for each element, and one more for each further coefficient, such as a STAR's second."""
    layout = allowed.layout
    phases = draws.circle(allowed.keys, f"{stream} phases", slots, layout.sizes["N"]).flatten(0, 1)
    theta = layout.of_phases(phases[:, : layout.elements])
    turns = layout.each_surface(phases, lambda x, own: own if x.response.has_phases else torch.ones_like(own))
    return torch.cat([theta[:, : layout.elements], (theta * turns)[:, layout.elements :]], 1)


def _random_shape(allowed: FeasibleSet, keys: Tensor) -> Float[Tensor, "B D"]:
    """Draw each move uniformly within its bounds. Elements that crowd take the places of a scattered grid."""
    layout = allowed.layout
    if all(type(x.movement) is Normal for x in layout.movers):
        return allowed.random_shape(keys)
    low, high = allowed.bounds
    scattered = layout.nearest_moves(allowed.scattered_shape(keys))
    return layout.each_mover(
        low + (high - low) * draws.uniform(keys, "places", low.shape[1]),
        lambda x, moves: x.movement.nearest(moves, x.rest(moves), layout.moves(x, scattered)),  # type: ignore[union-attr]
    )


def _in_slots(function: Callable[..., Tensor], channel: Channel, *arrays: Tensor) -> Tensor:
    """Return `function(channel, *arrays)` in each slot, for arrays and a result of the shape [B, T, ...]."""
    most = drops_within_memory(len(arrays[0]) * drop_entries(channel.link_sizes), arrays[0].device)

    def some(*own: Tensor) -> Tensor:
        copies = channel.map(lambda x: x.repeat_interleave(own[0].shape[1], 0))
        return function(copies, *(x.flatten(0, 1) for x in own)).unflatten(0, own[0].shape[:2])

    return torch.cat(list(map(some, *(x.split(most, 1) for x in arrays))), 1)


def at_settings(
    channel: Channel, theta: Complex[Tensor, "B T N"], d: Float[Tensor, "B T D"]
) -> Complex[Tensor, "B T L L K M"]:
    """Return the effective channel in each slot."""
    return _in_slots(lambda copies, *settings: copies(*settings), channel, theta, d)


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


def symbols_of_a_slot(problem: Problem) -> int:
    """Return the length of a slot, which is the number of all users' antennas."""
    return sum(x.elements for x in senders(problem.channel.layout))


def data_share(problem: Problem, slots: int, coherence: float) -> float:
    """Return the share of a coherence time of `coherence` symbols that the pilots leave for data."""
    return max(0.0, 1 - slots * symbols_of_a_slot(problem) / coherence)
