"""What a sounding measures, as parts that can be estimated one by one.

A surface is probed by the stations' known signals. An array that moves is probed through its own antennas.
Either way, each slot gives known combinations of what lies between those elements and some rigid far ends.
"""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.errors import InputError
from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.channel import Channel
from fimtorch.model.problem import Problem
from fimtorch.model.routes.bundles import Rows, inlet_of
from fimtorch.model.routes.sweeps import Routes
from fimtorch.model.scene.channel import SceneChannel
from fimtorch.model.scene.sounding import SceneSounding
from fimtorch.model.sounding import Sounding

_INSTEAD = "state your own estimate as a second problem, and solve that with truth="


@dataclass(frozen=True)
class Probe:
    """The links between one aperture and some far ends, which all have the same number of antennas."""

    near: Aperture
    far: dict[str, slice]  # each one's antennas, among those of all users or of all stations
    through_elements: bool = True  # if not, these links are the same in every slot

    @property
    def antennas(self) -> int:
        first = next(iter(self.far.values()))
        return first.stop - first.start

    @property
    def unknowns(self) -> int:
        """The entries of one far antenna's link: each element's, once for each side."""
        return self.near.elements * (1 + self.near.response.two_sided)

    @property
    def is_surface(self) -> bool:
        return self.near.kind == "surface"

    @property
    def has_direct(self) -> bool:
        """Whether each slot holds a part that does not depend on the elements."""
        return self.is_surface or not self.through_elements


def senders(layout: Layout) -> list[Aperture]:
    """Return the users who send pilots. One who shares another's antennas needs none."""
    return [x for x in layout.users if x.owner == x.name]


def probes_of(problem: Problem) -> list[Probe]:
    """Split what a problem's sounding measures into its parts."""
    sounding = problem.channel
    assert isinstance(sounding, Sounding)
    layout = sounding.layout
    if not isinstance(sounding, SceneSounding):  # here the layout counts each receiver as a user
        size = problem.user_antennas
        users = {x.name: slice(u * size, (u + 1) * size) for u, x in enumerate(layout.users[::size])}
        return [Probe(x, users, sounding.has_surface) for x in layout.phased]

    probes: dict[tuple[object, ...], Probe] = {}

    def add(near: Aperture, far: Aperture, through_elements: bool, alone: bool = False) -> None:
        key = (near.name, through_elements, far.name if alone else far.elements)
        probe = probes.setdefault(key, Probe(near, {}, through_elements))
        probe.far[far.name] = (layout.receivers if far.kind == "user" else layout.antennas)[far.name]

    for surface in layout.surfaces:
        for user in senders(layout):
            ends = (surface.name, user.name)
            on_one_side = surface.response.two_sided and not sounding.unknown.get(ends, True)
            # An amplifier's noise has another weight beside each user's own.
            alone = surface.response.amplifies or on_one_side
            add(surface, user, ends in sounding.unknown and bool(sounding.incoming), alone)
    for ends, has_paths in () if layout.surfaces else sounding.unknown.items():
        station, user = (layout.apertures[name] for name in ends)
        near, far = (user, station) if user.movement else (station, user)
        add(near, far, has_paths and bool(near.movement))
    return list(probes.values())


def check_scene(channel: SceneChannel) -> None:
    """Refuse a scene in which what the slots measure is not linear in its unknown links.

    Also refuse an uplink through a surface, in which a scenario names each receiver after its sender.
    """
    layout = channel.layout
    if layout.surfaces and all(x.name.endswith(f"_{station}") for x, station in layout.served):
        raise InputError(
            f"pilots: found an uplink, by receivers with names such as {layout.users[0].name}, and the"
            f" estimators would take its users' links as known; {_INSTEAD}"
        )
    if len(layout.surfaces) > 1:
        names = ", ".join(x.name for x in layout.surfaces)
        raise InputError(f"pilots: found the surfaces {names}, and no estimator knows several; {_INSTEAD}")
    for x in layout.movers if layout.surfaces else ():
        if x.kind != "surface":
            raise InputError(
                f"pilots: {x.name} moves beside the surface {layout.surfaces[0].name}, and the estimators"
                f" need rigid stations and users there; {_INSTEAD}"
            )
    for ends, parts in () if layout.surfaces else channel.ends.items():
        movers = [x for x in map(layout.apertures.__getitem__, ends) if x.movement]
        if len(movers) > 1:
            raise InputError(
                f"pilots: both {' and '.join(ends)} move, and the estimators need one end of a link to be"
                f" rigid; {_INSTEAD}"
            )
        if movers and movers[0].coupling and "matrix" in parts:
            raise InputError(
                f"pilots: link {' to '.join(ends)}: is a matrix at coupled elements that move; give its paths"
            )


def has_paths(channel: Channel) -> bool:
    """Return whether a channel, or its sounding, states its unknown links at the elements as paths."""
    if isinstance(channel, SceneChannel):
        forms = {ends: "gain" in parts for ends, parts in channel.ends.items()}
    elif isinstance(channel, SceneSounding):
        forms = channel.unknown
    else:
        return channel.can_morph
    return all(paths for (source, _), paths in forms.items() if source not in channel.layout.antennas)


def leaving(
    routes: Routes, sent: Rows, theta: Complex[Tensor, "B most N"]
) -> Complex[Tensor, "B most J sides_N"]:
    """Return what leaves the surface's elements under several settings, when the stations send these rows.

    A surface with two sides has those at its front first, and then those at its back.
    """
    (surface,) = routes.order
    count = theta.shape[1]
    arriving = routes.forwards(theta[:, 0], sent)[0]
    inlets = {
        lit: arriving[inlet_of(surface.name, lit)].repeat_interleave(count, 0)
        for lit in routes.lit_sides(surface.name)
    }
    each = replace(routes, bundles=()).repeat(count)

    def towards(behind: bool) -> Tensor:
        first, *others = (
            each.through(surface, x, each.matrix(surface, theta.flatten(0, 1), behind, lit), transposed=True)
            for lit, x in inlets.items()
        )
        return sum(others, first)

    found = torch.cat([towards(False), towards(True)], 2) if surface.response.two_sided else towards(False)
    return found.unflatten(0, (-1, count))


def places_of(sounding: Sounding, near: Aperture, d: Float[Tensor, "B S D"]) -> Float[Tensor, "B S N 3"]:
    """Return an aperture's positions from the centre of its grid, in radians of phase, at each shape."""
    positions = sounding.layout.positions(near, d.flatten(0, 1)) - near.rest(d)[-1] / 2
    scaled = positions.view(len(d), -1, 3) * (2 * torch.pi * sounding.band_frequency)
    return scaled.unflatten(1, (-1, near.elements))
