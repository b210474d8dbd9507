"""The fast form of a scene: one surface between cells, which the kernels and every solver can take.

Surfaces of phase shifters that do not feed each other are one surface, each of whose paths meets only some
of its elements. Cells are padded to one size with antennas and users that hear nothing. What does not fit
is left out, and the answer is then only a start: see `Plain.is_exact`.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.algorithms.beams.targeted import Targeted
from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.task import Task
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
from fimtorch.model.routes.link import ENDS, factors, is_curved_at, parts_of_link, wavenumbers
from fimtorch.model.scene.scene import Scene
from fimtorch.model.schemes import Scheme
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import unit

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


def keeps_its_meaning(scene: Problem) -> bool:
    """Return whether the objective and the constraints read nothing that depends on a design's layout."""
    usual = is_built_in(scene.objective, *scene.constraints) and not scene.data
    return usual and not isinstance(scene.objective, EnergyEfficiency)


class Plain:
    """Restates a scene's task as one of a single surface between cells, and maps the answer back."""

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

        self.merged = any(len(set(x.served_by)) > 1 for x in layout.users)  # all stations then count as one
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
        ends = [0, *torch.tensor([x.elements for x in self.surfaces]).cumsum(0).tolist()]
        self.elements = {x.name: slice(a, b) for x, a, b in zip(self.surfaces, ends, ends[1:], strict=False)}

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

    @property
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
        )

    @cached_property
    def _fixed(self) -> Float[Tensor, "B D"]:
        """The moves that the plain problem has no say in."""
        task = self.task
        if task.shape is None or task.scheme.shape == "random":
            return task.allowed.start()[1]
        shape = task.shape.to(task.allowed.reach)
        return self.layout.each_mover(shape, lambda x, moves: 0 * moves if self.reach.get(x.name) else moves)

    def _channel(self, scene: Scene) -> LinksChannel:
        layout = self.layout
        cells = len(self.cells)
        count = layout.user_antennas
        like = scene.theta0
        size = max((x.stop for x in self.elements.values()), default=1)
        direct = like.new_zeros(len(like), cells, cells * self.K * count, self.M)
        inward: list[list[Any]] = [[] for _ in range(cells)]
        outward: dict[str, list[Any]] = {x.name: [] for x in layout.users}
        frequency = scene.channel.band_frequency
        links = scene.channel.scene_links.items()
        for (first, second), link in ((ends, part) for ends, whole in links for part in parts_of_link(whole)):
            source, sink = layout.apertures[first], layout.apertures[second]
            if not (first in self.antennas or first in self.elements) or not (
                second in outward or second in self.elements
            ):
                continue
            moves = [layout.offsets(x, self._fixed) if self.has_moves else None for x in (source, sink)]
            out_of, into = factors(source, sink, link, frequency, (moves[0], moves[1]))
            departure, arrival = (wavenumbers(link, end, frequency, into.shape[2]) for end in ENDS)
            if first in self.antennas and second in outward:
                cell, antennas = self.antennas[first]
                direct[:, cell, self._rows(sink), antennas] = (into[:, :, None] * out_of[:, None]).sum(3)
            elif first in self.antennas:
                cell, antennas = self.antennas[first]
                inward[cell].append(
                    (self.elements[second], into.mT, self._rate(sink, arrival), antennas, out_of.mT)
                )
            elif second in outward:
                outward[second].append(
                    (
                        self.elements[first],
                        into[..., None] * out_of.mT[:, None],
                        self._rate(source, departure),
                    )
                )

        paths = (
            max(1, *(sum(x[2].shape[1] for x in some) for some in side))
            for side in (outward.values(), inward)
        )
        shapes = ((len(like), direct.shape[2], next(paths)), (len(like), cells, next(paths)))
        outgoing, incoming = (like.new_zeros(*shape, size) for shape in shapes)
        out_rate, in_rate = (like.real.new_zeros(shape) for shape in shapes)
        array = like.new_zeros(*shapes[1], self.M)
        for user, some in zip(layout.users, outward.values(), strict=True):
            for own, (elements, responses, rate) in _in_turn(some):
                outgoing[:, self._rows(user), own, elements] = responses
                out_rate[:, self._rows(user), own] = rate[:, None]
        for cell, some in enumerate(inward):
            for own, (elements, responses, rate, antennas, sent) in _in_turn(some):
                incoming[:, cell, own, elements] = responses
                in_rate[:, cell, own] = rate
                array[:, cell, own, antennas] = sent

        reach = torch.tensor(
            [self.reach[x.name] > 0 for x in self.surfaces for _ in range(x.elements)], device=like.device
        )
        grid = (
            {key: getattr(self.surfaces[0], key) for key in ("ny", "nz", "spacing")}
            if len(self.surfaces) == 1
            else {"ny": size}
        )
        return LinksChannel(
            direct=direct.unflatten(2, (cells, -1)),
            **dict(zip(PARTS, (outgoing, out_rate, incoming, in_rate, array), strict=True)),
            **grid,
            d_max=self.d_max,
            movable=reach.expand(len(like), -1) if self.d_max and not reach.all() else None,
        )

    def _rows(self, user: Aperture) -> slice:
        first = self.place[user.name] * self.layout.user_antennas
        return slice(first, first + user.elements)

    def _rate(self, surface: Aperture, directions: Tensor) -> Float[Tensor, "B P"]:
        """Return the paths' rates, scaled to make up for every surface's having the range `d_max`."""
        return directions[:, 0] * (self.reach[surface.name] / (self.d_max or 1))

    def _by_cell(self, x: Float[Tensor, "B 1 U"], fill: float) -> Float[Tensor, "B L K"]:
        padded = x.new_full((len(x), len(self.cells) * self.K), fill)
        padded[:, self.numbers] = x[:, 0]
        return padded.unflatten(1, (len(self.cells), -1))

    def _amplitudes(self, power: Float[Tensor, "B stations"]) -> Float[Tensor, "B M"]:
        """Return each antenna's unit of W. Merged stations count each power as a share of its budget."""
        return self.layout.by_antenna(power.sqrt())

    @cached_property
    def _power(self) -> Float[Tensor, "B stations"]:
        scene = self.scene.double()
        budgeted = scene.objective.budgeted or self._keeps_criteria
        return scene.power if budgeted else Targeted.in_units(scene, *self.task.allowed.start()).power

    def problem(self, scene: Problem, power: Tensor) -> Problem:
        """Return the plain problem of a scene whose stations have these budgets."""
        keeps = self._keeps_criteria
        channel = self._channel(cast("Scene", scene))
        if self.merged:
            amplitude = self._amplitudes(power)
            channel = channel.replace(
                direct=channel.direct * amplitude[:, None, None, None],
                array=channel.array * amplitude[:, None, None],
            )
            power = (power > 0).sum(1, keepdim=True)
        return Problem(
            channel,
            power=power,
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

    def _beam_indices(self) -> list[tuple[tuple[int | slice, ...], tuple[int | slice, ...]]]:
        """Return where each station's part of each user's streams lies in the scene's W and the plain W."""
        layout = self.layout
        count = layout.user_antennas * self.K
        return [
            (
                (slice(None), 0, layout.receivers[x.name], layout.antennas[name]),
                (
                    slice(None),
                    self.antennas[name][0],
                    slice(rows.start % count, rows.start % count + x.elements),
                    self.antennas[name][1],
                ),
            )
            for x in layout.users
            for rows in [self._rows(x)]
            for name in x.served_by
        ]

    def restated(self) -> Task:
        """Return the task of one surface between cells."""
        task = self.task
        scene = self.scene.double()
        power = self._power
        problem = self.problem(scene, power)
        scheme = Scheme(task.scheme.phases if self.surfaces else "off", "free" if self.d_max else "flat")
        allowed = replace(FeasibleSet.of(problem, scheme), groups=task.groups)
        start = None
        if task.start is not None:
            W = task.start.W.new_zeros(problem.channel.direct[:, 0].shape)
            for ours, theirs in self._beam_indices():
                W[theirs] = task.start.W[ours]
            theta = self._phases(task.start.theta) * task.start.theta.any(1, keepdim=True)
            start = Solution(
                W=W,
                theta=theta,
                d=self._shape(task.start.d),
                wsr=task.start.wsr,
                rates=self._by_cell(task.start.rates, 0),
                iterations=task.start.iterations,
                converged=task.start.converged,
            )
        shape = self._shape(task.shape.to(power)) if task.shape is not None and self.d_max else None
        truth = task.truth and self.problem(task.truth.double(), task.truth.power.double())
        return Task(problem, allowed, start=start, shape=shape, truth=truth, history=task.history)

    def lifted(self, found: RankedSolution) -> RankedSolution:
        """Return the plain answer as one of the scene. Unless `is_exact`, only its design and effort hold."""
        layout = self.layout
        theta = self.task.allowed.start()[0]
        W = found.W.new_zeros(len(found), 1, layout.sizes["K"], layout.sizes["M"])
        for ours, theirs in self._beam_indices():
            W[ours] = found.W[theirs]
        if self.merged:
            W = W * self._amplitudes(self._power)[:, None, None]

        def moves(x: Aperture, fixed: Tensor) -> Tensor:
            reach = self.reach.get(x.name)
            return found.d[:, self.elements[x.name]] * (reach / self.d_max) if reach else fixed

        if self.surfaces and self.task.scheme.phases == "free":
            theta = layout.of_phases(found.theta)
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


def _in_turn(links: list[Any]) -> list[tuple[slice, Any]]:
    """Pair each link with the slice that its paths take among those of all the links."""
    counts = [x[2].shape[1] for x in links]
    return [(slice(sum(counts[:i]), sum(counts[: i + 1])), x) for i, x in enumerate(links)]
