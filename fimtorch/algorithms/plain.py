"""The fast form of a scene: one surface between cells, which the kernels and every solver can take.

Surfaces of phase shifters that do not feed each other are one surface, each of whose paths meets only some
of its elements. Cells are padded to one size with antennas and users that hear nothing. What does not fit
is left out, and the answer is then only a start: see `Plain.is_exact`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, cast

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.algorithms.beams.targeted import Targeted
from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.task import Task, in_double
from fimtorch.algorithms.formula.objectives import is_built_in
from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.apertures.normal import Normal
from fimtorch.model.apertures.response import Response
from fimtorch.model.channel import PathSum
from fimtorch.model.feasible import FeasibleSet
from fimtorch.model.hardware import Hardware
from fimtorch.model.links import Links
from fimtorch.model.objectives import EnergyEfficiency, SumRate
from fimtorch.model.problem import Problem
from fimtorch.model.routes.link import (
    ENDS,
    Frequency,
    Link,
    factors,
    is_curved_at,
    parts_of_link,
    wavenumbers,
)
from fimtorch.model.scene.scene import Scene
from fimtorch.model.schemes import Scheme
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import contract, unit

Index = tuple[int | slice, ...]
PARTS = ("outgoing", "out_rate", "incoming", "in_rate", "array")


class LinksChannel(PathSum):
    """The arrays of `Links`, as a channel."""

    array: Complex[Tensor, "B L Q M"]
    has_spacing = True

    def links(self) -> Links:
        return Links(self.direct.flatten(2, 3), *(getattr(self, name) for name in PARTS))

    @property
    def link_sizes(self) -> dict[str, int]:
        arrays = self.arrays()
        return super().link_sizes | {"P": arrays["outgoing"].shape[2], "Q": arrays["incoming"].shape[2]}


def _with_silent_paths(plain: Problem, paths: int) -> Problem:
    """Pad a problem of a `LinksChannel` to this many paths to each user."""
    arrays = plain.channel.arrays()
    more = paths - plain.channel.link_sizes["P"]
    padded = {
        "outgoing": pad(arrays["outgoing"], (0, 0, 0, more)),
        "out_rate": pad(arrays["out_rate"], (0, more)),
    }
    return plain.replace(channel=plain.channel.replace(**padded))


def keeps_its_meaning(scene: Problem) -> bool:
    """Return whether the objective and the constraints read nothing that depends on a design's layout."""
    usual = is_built_in(scene.objective, *scene.constraints) and not scene.data
    return usual and not isinstance(scene.objective, EnergyEfficiency)


class _Hop(NamedTuple):
    """A link, or one part of it, whose matrix is into·out_ofᵀ."""

    source: Aperture
    sink: Aperture
    link: Link
    frequency: Frequency
    out_of: Complex[Tensor, "B source P"]
    into: Complex[Tensor, "B sink P"]

    @property
    def paths(self) -> int:
        return self.into.shape[2]


def _in_turn(lengths: Iterable[int]) -> list[slice]:
    """Return the slices that parts of these lengths take, one after another."""
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]


def _with_paths(hops: list[_Hop]) -> Iterator[tuple[_Hop, slice]]:
    """Pair each hop with the slice that its paths take among those of all."""
    return zip(hops, _in_turn(x.paths for x in hops), strict=True)


def _most_paths(sets: list[list[_Hop]]) -> int:
    return max(1, *(sum(x.paths for x in hops) for hops in sets))


class Plain:
    """Restates a scene's task as one of a single surface between cells, and maps the answer back.

    Attributes:
        reach: How far each surface's elements may move in the plain problem, by its name.
        merged: Whether stations share a user. They then count as one, with one budget.
        cells: The stations of each cell, which has room for K users and M antennas.
        place: Each user's number among the plain problem's.
        antennas: Each station's cell, and its antennas among that cell's.
        elements: Each surface's elements among those of the one surface.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.scene = cast("Scene", task.problem)
        layout = self.layout = self.scene.layout
        self.surfaces = [] if task.scheme.phases == "off" else layout.surfaces
        free = task.scheme.shape == "free"
        self.reach = {
            x.name: x.movement.d_max * free if isinstance(x.movement, Normal) else 0 for x in self.surfaces
        }
        self.d_max = max(self.reach.values(), default=0)
        self.has_moves = task.shape is not None or task.scheme.shape == "random"

        self.merged = any(len(set(x.served_by)) > 1 for x in layout.users)
        self.cells = [layout.stations] if self.merged else [[x] for x in layout.stations]
        served = [
            [x for x in layout.users if x.served_by[0] in [b.name for b in cell]] for cell in self.cells
        ]
        self.K = max(map(len, served))
        self.M = max(sum(x.elements for x in cell) for cell in self.cells)
        self.place = {
            x.name: cell * self.K + k for cell, some in enumerate(served) for k, x in enumerate(some)
        }
        self.antennas = {
            x.name: (cell, layout.antennas[x.name] if self.merged else slice(0, x.elements))
            for cell, some in enumerate(self.cells)
            for x in some
        }
        self.numbers = [self.place[x.name] for x in layout.users]
        self.elements = dict(zip(self.reach, _in_turn(x.elements for x in self.surfaces), strict=True))
        self.N = sum(x.elements for x in self.surfaces) or 1

    # What the plain problem keeps, and what it leaves out

    @cached_property
    def _hardware(self) -> Hardware | None:
        """The surfaces' common hardware; None if they differ, or a slope limit would join two of them."""
        own = [x.limited_by(self.scene.hardware) for x in self.surfaces]
        bits = {x.phase_bits for x in own}
        shapes = {
            (x.shape_levels, x.max_slope) for x, reach in zip(own, self.reach.values(), strict=True) if reach
        }
        hardware = Hardware(next(iter(bits), None), *next(iter(shapes), ()))
        alike = len(bits) <= 1 and len(shapes) <= 1 and (hardware.max_slope is None or len(own) == 1)
        return hardware if alike else None

    @property
    def _is_padded(self) -> bool:
        full = len(self.place) == self.K * len(self.cells)
        return not full or any(sum(x.elements for x in cell) < self.M for cell in self.cells)

    @cached_property
    def _keeps_criteria(self) -> bool:
        padded = self._is_padded and not self.scene.roles.all_users
        return keeps_its_meaning(self.scene) and not (self.merged or padded)

    @property
    def movers_left_out(self) -> list[Aperture]:
        """The apertures that are free to move, other than reflecting FIMs."""
        movers = self.layout.movers if self.task.scheme.shape == "free" else []
        return [
            x
            for x in movers
            if x.kind != "surface" or (x in self.surfaces and type(x.movement) is not Normal)
        ]

    @property
    def leaves_out_links(self) -> bool:
        """Whether a surface feeds another."""
        return any(source in self.reach and sink in self.reach for source, sink in self.scene.channel.ends)

    @property
    def leaves_out_physics(self) -> bool:
        """Whether elements are coupled, or move in a spherical wave."""
        curved = (
            self.reach.get(name) and is_curved_at(link, end)
            for ends, link in self.scene.channel.scene_links.items()
            for name, end in zip(ends, ENDS, strict=True)
        )
        return any(x.kind != "surface" or self.surfaces for x in self.layout.coupled) or any(curved)

    @property
    def is_exact(self) -> bool:
        """Whether the plain problem leaves out nothing of the scene."""
        return (
            self._keeps_criteria
            and self._hardware is not None
            and all(type(x.response) is Response for x in self.surfaces)
            and not (self.movers_left_out or self.leaves_out_links or self.leaves_out_physics)
            and all(x.elements == self.layout.user_antennas for x in self.layout.users)
            and all(x.has_precoder for x in self.layout.stations)
        )

    # From the scene to the plain problem

    @cached_property
    def _exact(self) -> Problem:
        return in_double(self.scene)

    @cached_property
    def _start(self) -> tuple[Complex[Tensor, "B N"], Float[Tensor, "B D"]]:
        return self.task.allowed.start()

    @cached_property
    def _fixed(self) -> Float[Tensor, "B D"]:
        """The moves that the plain problem has no say in."""
        task = self.task
        if task.shape is None or task.scheme.shape == "random":
            return self._start[1]
        shape = task.shape.to(task.allowed.reach)
        return self.layout.each_mover(shape, lambda x, moves: 0 * moves if self.reach.get(x.name) else moves)

    def _hops(self, scene: Scene) -> Iterator[_Hop]:
        """Steer the links that have a place in the plain problem."""
        layout = self.layout
        frequency = scene.channel.band_frequency
        for (first, second), whole in scene.channel.scene_links.items():
            source, sink = layout.apertures[first], layout.apertures[second]
            surfaces = [x.name for x in (source, sink) if x.kind == "surface"]
            if len(surfaces) == 2 or (surfaces and not self.surfaces):
                continue
            moves = [layout.offsets(x, self._fixed) if self.has_moves else None for x in (source, sink)]
            for link in parts_of_link(whole):
                steered = factors(source, sink, link, frequency, (moves[0], moves[1]))
                yield _Hop(source, sink, link, frequency, *steered)

    def _direct(self, hops: list[_Hop], like: Tensor) -> Complex[Tensor, "B L L K M"]:
        cells = len(self.cells)
        direct = like.new_zeros(len(like), cells, cells * self.K * self.layout.user_antennas, self.M)
        for hop in hops:
            if hop.source.kind == "station" and hop.sink.kind == "user":
                cell, antennas = self.antennas[hop.source.name]
                direct[:, cell, self._rows(hop.sink), antennas] += contract(
                    hop.into[:, :, None], hop.out_of[:, None], 3
                )
        return direct.unflatten(2, (cells, -1))

    def _outgoing(self, hops: list[_Hop], like: Tensor) -> dict[str, Tensor]:
        """Return the arrays of `Links` for the paths from the surfaces to the users."""
        leaving = [x for x in hops if x.source.kind == "surface"]
        by_user = [[x for x in leaving if x.sink is user] for user in self.layout.users]
        shape = (len(like), len(self.cells) * self.K * self.layout.user_antennas, _most_paths(by_user))
        outgoing, rate = like.new_zeros(*shape, self.N), like.real.new_zeros(shape)
        for some in by_user:
            for hop, paths in _with_paths(some):
                rows, elements = self._rows(hop.sink), self.elements[hop.source.name]
                outgoing[:, rows, paths, elements] = hop.into[..., None] * hop.out_of.mT[:, None]
                rate[:, rows, paths] = self._rate(hop, hop.source, "departure")[:, None]
        return {"outgoing": outgoing, "out_rate": rate}

    def _incoming(self, hops: list[_Hop], like: Tensor) -> dict[str, Tensor]:
        """Return the arrays of `Links` for the paths from the stations to the surfaces."""
        arriving = [x for x in hops if x.sink.kind == "surface"]
        by_cell = [
            [x for x in arriving if self.antennas[x.source.name][0] == cell]
            for cell in range(len(self.cells))
        ]
        shape = (len(like), len(self.cells), _most_paths(by_cell))
        incoming, array = like.new_zeros(*shape, self.N), like.new_zeros(*shape, self.M)
        rate = like.real.new_zeros(shape)
        for some in by_cell:
            for hop, paths in _with_paths(some):
                cell, antennas = self.antennas[hop.source.name]
                incoming[:, cell, paths, self.elements[hop.sink.name]] = hop.into.mT
                array[:, cell, paths, antennas] = hop.out_of.mT
                rate[:, cell, paths] = self._rate(hop, hop.sink, "arrival")
        return {"incoming": incoming, "in_rate": rate, "array": array}

    def _channel(self, scene: Scene, power: Float[Tensor, "B stations"]) -> LinksChannel:
        hops, like = list(self._hops(scene)), scene.theta0
        arrays = (
            {"direct": self._direct(hops, like)} | self._outgoing(hops, like) | self._incoming(hops, like)
        )
        if self.merged:
            amplitude = self._amplitudes(power)
            arrays["direct"] = arrays["direct"] * amplitude[:, None, None, None]
            arrays["array"] = arrays["array"] * amplitude[:, None, None]
        grid: dict[str, Any] = {"ny": self.N}
        if len(self.surfaces) == 1:
            grid = {key: getattr(self.surfaces[0], key) for key in ("ny", "nz", "spacing")}
        movable = None
        if self.d_max and not all(self.reach.values()):
            moves = [self.reach[x.name] > 0 for x in self.surfaces for _ in range(x.elements)]
            movable = torch.tensor(moves, device=like.device).expand(len(like), -1)
        frequency = scene.channel.arrays().get("frequency")  # the links have it already, but the plan asks
        return LinksChannel(**arrays, **grid, d_max=self.d_max, movable=movable, frequency=frequency)

    def _rows(self, user: Aperture) -> slice:
        first = self.place[user.name] * self.layout.user_antennas
        return slice(first, first + user.elements)

    def _rate(self, hop: _Hop, surface: Aperture, end: str) -> Float[Tensor, "B P"]:
        """Return the paths' rates, scaled to make up for every surface's having the range `d_max`."""
        along_normal = wavenumbers(hop.link, end, hop.frequency, hop.paths)[:, 0]
        return along_normal * (self.reach[surface.name] / (self.d_max or 1))

    def _by_cell(self, x: Float[Tensor, "B 1 U"], fill: float) -> Float[Tensor, "B L K"]:
        padded = x.new_full((len(x), len(self.cells) * self.K), fill)
        padded[:, self.numbers] = x[:, 0]
        return padded.unflatten(1, (len(self.cells), -1))

    def _amplitudes(self, power: Float[Tensor, "B stations"]) -> Float[Tensor, "B M"]:
        """Return each antenna's unit of W. Merged stations count each power as a share of its budget."""
        return self.layout.by_antenna(power.sqrt())

    @cached_property
    def _power(self) -> Float[Tensor, "B stations"]:
        scene = self._exact
        budgeted = scene.objective.budgeted or self._keeps_criteria
        return scene.power if budgeted else Targeted.in_units(scene, *self._start).power

    def problem(self, scene: Problem, power: Tensor) -> Problem:
        """Return the plain problem of a scene whose stations have these budgets."""
        keeps = self._keeps_criteria
        return Problem(
            self._channel(cast("Scene", scene), power),
            power=(power > 0).sum(1, keepdim=True) if self.merged else power,
            noise=self._by_cell(scene.noise, 1),
            weights=self._by_cell(scene.weights, 0),
            theta0=self._phases(scene.theta0),
            keys=scene.keys,
            hardware=self._hardware,
            objective=scene.objective if keeps else SumRate(),
            constraints=scene.constraints if keeps else (),
            role=self._by_cell(scene.role[None], 0)[0],
            user_antennas=self.layout.user_antennas,
        )

    def _phases(self, theta: Tensor) -> Complex[Tensor, "B N"]:
        own = [theta[:, self.layout.in_theta[x.name]][:, : x.elements] for x in self.surfaces]
        return unit(torch.cat(own or [theta[:, :1]], 1))

    def _shape(self, d: Tensor) -> Float[Tensor, "B N"]:
        own = [
            d[:, self.layout.in_d[x.name]] * (self.d_max / reach)
            if reach
            else d.new_zeros(len(d), x.elements)
            for x, reach in zip(self.surfaces, self.reach.values(), strict=True)
        ]
        return torch.cat(own or [0 * d[:, :1]], 1)

    def _beam_indices(self) -> Iterator[tuple[Index, Index]]:
        """Yield where each station's part of each user's streams lies in the scene's W and the plain W."""
        layout = self.layout
        for user in layout.users:
            first = self.place[user.name] % self.K * layout.user_antennas
            for name in user.served_by:
                cell, antennas = self.antennas[name]
                yield (
                    (slice(None), 0, layout.receivers[user.name], layout.antennas[name]),
                    (slice(None), cell, slice(first, first + user.elements), antennas),
                )

    def _warm_start(self, start: Solution, problem: Problem) -> Solution:
        W = start.W.new_zeros(problem.channel.direct[:, 0].shape)
        for ours, theirs in self._beam_indices():
            W[theirs] = start.W[ours]
        return Solution(
            W=W,
            theta=self._phases(start.theta) * start.theta.any(1, keepdim=True),
            d=self._shape(start.d),
            wsr=start.wsr,
            rates=self._by_cell(start.rates, 0),
            iterations=start.iterations,
            converged=start.converged,
        )

    def restated(self) -> Task:
        """Return the task of one surface between cells."""
        task = self.task
        problem = self.problem(self._exact, self._power)
        scheme = Scheme(task.scheme.phases if self.surfaces else "off", "free" if self.d_max else "flat")
        truth = task.truth and in_double(task.truth)
        if truth is not None:  # the kernels need as many paths in it as in the estimate
            truth = self.problem(truth, truth.power)
            paths = max(x.channel.link_sizes["P"] for x in (problem, truth))
            problem, truth = (_with_silent_paths(x, paths) for x in (problem, truth))
        return Task(
            problem,
            replace(FeasibleSet.of(problem, scheme), groups=task.groups),
            start=None if task.start is None else self._warm_start(task.start, problem),
            shape=self._shape(task.shape.to(self._power)) if task.shape is not None and self.d_max else None,
            truth=truth,
            history=task.history,
        )

    # And back

    def lifted(self, found: RankedSolution) -> RankedSolution:
        """Return the plain answer as one of the scene. Unless `is_exact`, only its design and effort hold."""
        layout = self.layout
        W = found.W.new_zeros(len(found), 1, layout.sizes["K"], layout.sizes["M"])
        for ours, theirs in self._beam_indices():
            W[ours] = found.W[theirs]
        if self.merged:
            W = W * self._amplitudes(self._power)[:, None, None]

        def moves(x: Aperture, fixed: Tensor) -> Tensor:
            reach = self.reach.get(x.name)
            return found.d[:, self.elements[x.name]] * (reach / self.d_max) if reach else fixed

        turned = self.surfaces and self.task.scheme.phases == "free"
        theta = layout.of_phases(found.theta) if turned else self._start[0]
        rates = found.rates.flatten(1)[:, None, self.numbers]
        d = layout.each_mover(self._fixed, moves)
        rows = [
            self.place[x.name] * layout.user_antennas + r
            for x in layout.users
            for r in range(layout.user_antennas)
        ]
        heard: dict[str, Any] = {
            name: x if x is None else x[:, rows]
            for name, x in (("signal", found.signal), ("disturbance", found.disturbance))
        }
        return replace(found, W=W, theta=theta, d=d, rates=rates, **heard)
