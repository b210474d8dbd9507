"""A scene as a problem."""

import math
from collections.abc import Collection, Mapping
from typing import Any, Self

from jaxtyping import Complex
from torch import Tensor

from fimtorch.errors import InputError, check_keys, check_number, naming, warn
from fimtorch.model import draws
from fimtorch.model.apertures.aperture import FROM_STATIONS, Aperture, is_unset
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.axes import SPACING, require
from fimtorch.model.feasible import SLACK
from fimtorch.model.problem import Beams, Problem, Surface
from fimtorch.model.reception import Reception
from fimtorch.model.roles import Role, Roles
from fimtorch.model.routes.link import SIDES
from fimtorch.model.scene.channel import SceneChannel
from fimtorch.model.scene.passivity import (
    between_surfaces,
    warn_of_link_gains,
    warn_of_response_gains,
    warn_of_solved_gains,
)
from fimtorch.model.tensors import TensorLike, as_tensor, floor

# The keys of apertures that become arrays of the problem, by the array's name.
LEVELS = {"power": ("station", "power"), "noise": ("user", "noise"), "weights": ("user", "weight")}
_ARRAYS = (*LEVELS.values(), ("user", "role"))
FIRST_DROPS = 4  # in which a new scene's own responses are checked; a solver's answer is checked in all


class Scene(Problem):
    """Stations, surfaces and users, and the links between them. `Scene.of` states one.

    It is a `Problem` with one cell of all the users, so `noise`, `weights` and rates are [B, 1, users], and
    `power` is [B, stations]. `unpack` names the parts of its W, theta and d, and `pack` joins them.

    Examples:
        >>> apertures = {
        ...     "b": {"kind": "station", "ny": 2, "power": 1.0, "moves": "normal", "d_max": 0.5},
        ...     "u": {"kind": "user", "noise": 0.1, "served_by": ["b"]},
        ... }
        >>> ways = [[[1, 0, 0], [0.6, 0.8, 0]]]  # one drop of two paths
        >>> link = {"gain": [[1, 1j]], "departure": ways, "arrival": ways}
        >>> scene = fimtorch.Scene.of(apertures, {("b", "u"): link})
        >>> fimtorch.Joint()(scene).parts["b__positions"].shape
        torch.Size([1, 2, 3])
    """

    channel: SceneChannel

    @classmethod
    def of(cls, apertures: Mapping[str, Mapping[str, Any]], links: Mapping[Any, Any], **options: Any) -> Self:
        """State a scene. docs/scenes.md lists the keys.

        Args:
            apertures: The keys of each station, surface and user, by its name.
            links: By (source, sink): a matrix [B, sink's elements, source's elements], or the `gain` [B, P],
                `departure` and `arrival` [B, P, 3] of paths. An array may also have its name in a scene file.
                At a STAR surface, a `matrix` has a `departure_side` or an `arrival_side`: front or behind.
            **options: Those of `Problem`, such as `objective` and `constraints`; and `frequency` [B],
                each drop's frequency over the carrier.
        """
        layout = Layout(apertures)
        arrays = _named_arrays(links)
        if (frequency := options.pop("frequency", None)) is not None:
            arrays["frequency"] = frequency
        stated: dict[str, Any] = {
            "power": None if "power" in options else [_level(x, "power") for x in layout.stations],
            "noise": None if "noise" in options else [[_level(x, "noise") for x in layout.users]],
            "weights": [[_level(x, "weight", 1.0) for x in layout.users]],
            "role": [
                Roles.of(f"aperture {x.name}: role", x.keys.get("role"), 1, 1).codes[0][0]
                for x in layout.users
            ],
        }
        bare = layout.changed(lambda x: {key: None for kind, key in _ARRAYS if kind == x.kind})
        channel = SceneChannel(scene_layout=bare, **arrays)
        scene = cls(channel, user_antennas=layout.user_antennas, **stated | options)
        scene.check()
        _warn_of_idle_parts(channel)
        _warn_of_idle_levels(scene, layout, options)
        scene._warn_of_likely_mistakes()
        return scene

    def with_apertures(self, **changes: Mapping[str, Any]) -> Self:
        """Return a copy with some apertures' keys changed, as in `s={"response": "star"}`.

        None removes one.
        """
        check_keys("aperture ", changes, list(self.layout.apertures))
        for name, keys in changes.items():
            if not isinstance(keys, Mapping):
                raise InputError(f"aperture {name}: found {keys!r}, expected keys with values")
            own_kind = self.layout.apertures[name].kind
            array_keys = (key for kind, key in _ARRAYS if kind == own_kind)
            if fixed := keys.keys() & {"kind", *array_keys}:
                raise InputError(
                    f"aperture {name}: {min(fixed)}: is not changed here; use replace, or Scene.of"
                )
        layout = self.layout.changed(lambda x: changes.get(x.name, {}))
        channel = SceneChannel(scene_layout=layout, **self.channel.arrays())
        scene = self.replace(channel=channel, theta0=None, user_antennas=layout.user_antennas)
        scene._warn_of_likely_mistakes()
        return scene

    def _warn_of_likely_mistakes(self) -> None:
        """Warn of keys that change nothing, and of passive parts that amplify."""
        _warn_of_idle_keys(self.channel)
        warn_of_link_gains(self.channel, between_surfaces(self.channel))
        start, rest = self.channel.as_surface(self.theta0[:FIRST_DROPS], None)
        warn_of_response_gains(self.channel, start, rest, "at its start")

    def without_surfaces(self) -> Self:
        """Return the scene under the scheme `none`.

        The stations get back the power that they gave to amplifiers, each in proportion to its own budget.
        """
        if not (borrowers := self.layout.borrowers):
            return self
        returned = sum(x.response.power for x in borrowers) * self.power / floor(self.power.sum(1, True))
        layout = self.layout.changed(lambda x: {FROM_STATIONS: None})
        return self.replace(channel=self.channel.replace(scene_layout=layout), power=self.power + returned)

    @property
    def layout(self) -> Layout:
        return self.channel.layout

    @property
    def kind(self) -> str:
        return "this scene"

    def _shape_of(self, name: str) -> list[int]:
        return [len(self), len(self.layout.stations)] if name == "power" else super()._shape_of(name)

    def _drawn_phases(self) -> Complex[Tensor, "B N"]:
        return self.layout.of_phases(draws.circle(self.keys, "theta0", self.layout.elements or 1))

    def _check_phases(self) -> None:
        nearest = self.layout.nearest_setting(self.theta0)
        allowed = (self.theta0 - nearest).abs() <= 100 * SLACK * nearest.abs().clamp_min(1)
        require("theta0", self.theta0, allowed, "a setting that the surfaces can take")

    def receive(self, W: Beams, theta: Surface, d: Surface | None = None) -> Reception:
        """Compute what a design produces. A user's noise includes that of the surfaces that amplify."""
        theta, d = self.channel.as_surface(theta, d)
        W = self.by_stream(as_tensor("W", W).to(theta))
        routes = self.channel.routes().displaced(d)
        noise = self.noise[:, 0].repeat_interleave(self.user_antennas, 1)
        received = routes.whitened(*routes.channel(theta), noise)[:, None] @ W.mT
        return self._reception(W, theta, d, received, amplified=routes.amplify(theta, W[:, 0])[1])

    def check_answer(self, theta: Tensor, d: Tensor) -> None:
        super().check_answer(theta, d)
        warn_of_solved_gains(self.channel, theta, d)

    def unpack(self, W: Beams, theta: Surface, d: Surface | None = None) -> dict[str, Tensor]:
        """Split a design into its parts, under their names in a solution file, such as `NAME__positions`."""
        return self.layout.unpack(as_tensor("W", W), *self.channel.as_surface(theta, d))

    def pack(self, parts: Mapping[str, TensorLike]) -> tuple[Tensor, Tensor, Tensor]:
        """Join the parts that `unpack` names into (W, theta, d), differentiably.

        Positions that are left out are those at rest.
        """
        W, theta, d = self.layout.pack(parts)
        return self.by_user(W), theta, d

    def __repr__(self) -> str:
        return super().__repr__().replace("Problem", type(self).__name__, 1)


def _named_arrays(links: Mapping[Any, Any]) -> dict[str, Any]:
    """The links' arrays that are set, under their names in a scene file."""
    if not isinstance(links, Mapping):
        raise InputError(f"links: found {str(links)[:60]!r}, expected arrays by (source, sink)")
    arrays: dict[str, Any] = {}
    for ends, link in links.items():
        if isinstance(ends, str):
            named = {ends: link}
        elif isinstance(ends, tuple) and len(ends) == 2:
            parts = link if isinstance(link, Mapping) else {"matrix": link}
            named = {f"{ends[0]}__{ends[1]}__{part}": x for part, x in parts.items()}
            if not named:
                warn(f"link {ends[0]} to {ends[1]}: has no arrays, so it is blocked")
        else:
            raise InputError(f"links: found the key {ends!r}, expected a pair (source, sink)")
        if twice := named.keys() & arrays.keys():
            warn(f"links: found {min(twice)} twice; the first has no effect")
        arrays |= {name: x for name, x in named.items() if not is_unset(x)}
    return arrays


def _level(aperture: Aperture, key: str, default: float | None = None) -> float:
    """Return an aperture's power, noise or weight, after checking it."""
    with naming(f"aperture {aperture.name}"):
        if (value := aperture.keys.get(key, default)) is None:
            raise InputError(f"{key}: missing; a {aperture.kind} needs it, in watts")
        check_number(key, value)
        if value < 0 or (key == "noise" and value == 0):
            raise InputError(
                f"{key}: found {value!r}, expected a positive number" + ", in watts" * (default is None)
            )
    return float(value)


def _warn_of_idle_parts(channel: SceneChannel) -> None:
    layout = channel.layout
    links = channel.ends
    for name, x in layout.apertures.items():
        if x.kind != "station" and not any(sink == x.owner for _, sink in links):
            warn(f"aperture {name}: no link leads to it")
        if x.kind != "user" and not any(source == name for source, _ in links):
            warn(f"aperture {name}: no link leaves it")
        if x.kind == "station" and not any(name in user.served_by for user in layout.users):
            warn(f"aperture {name}: serves no user, so it sends nothing")


def _warn_of_idle_keys(channel: SceneChannel) -> None:
    apertures = channel.layout.apertures
    for name, x in apertures.items():
        if x.elements == 1 and x.spacing != SPACING:
            warn(f"aperture {name}: spacing: has no effect on a single element")
        if x.keys.get(FROM_STATIONS) and not x.response.amplifies:
            warn(f"aperture {name}: {FROM_STATIONS}: has no effect on a surface without a power")
    for (source, sink), parts in channel.ends.items():
        for x, side in zip((apertures[source], apertures[sink]), SIDES, strict=True):
            if "matrix" in parts and x.movement:
                warn(f"link {source} to {sink}: is a matrix, so it does not change as {x.name} moves")
            if side in parts and not x.response.two_sided:
                warn(f"link {source} to {sink}: {side}: has no effect, since {x.name} has one side")


def _warn_of_idle_levels(scene: Scene, stated: Layout, options: Collection[str]) -> None:
    """Warn of keys that an array overrides. A key may repeat the first drop's entry, as in our own files."""
    first = {"power": scene.power[0], "noise": scene.noise[0, 0], "weights": scene._weights[0, 0]}
    for name, (kind, key) in LEVELS.items():
        for x, level in zip(getattr(stated, f"{kind}s"), first[name], strict=True):
            if name in options and key in x.keys and not _repeats(x.keys[key], level):
                warn(f"aperture {x.name}: {key}: has no effect beside the array {name}")
    for x, role in zip(stated.users, scene.roles.codes[0], strict=True):
        if "role" in x.keys and Roles.of("role", x.keys["role"], 1, 1).codes[0][0] != role:
            warn(f"aperture {x.name}: role: has no effect beside the argument role")
        if role != Role.USER and x.keys.get("weight", 1) not in (0, 1):
            warn(f"aperture {x.name}: weight: has no effect, since only the role user has a rate")


def _repeats(key: object, level: Tensor) -> bool:
    return isinstance(key, int | float) and math.isclose(key, level.item(), rel_tol=SLACK)
