"""The apertures of a problem, and where each one's variables lie in the arrays (W, theta, d).

W has an axis for the cells, and a cell's antennas are those of its stations in turn. One surface between
cells has one station in each cell. A scene counts as one cell, in which each user has as many receivers and
streams as the largest user has elements.
"""

import functools
import itertools
import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.errors import InputError, check_choice, check_integer, naming
from fimtorch.model.apertures.aperture import FROM_STATIONS, KINDS, SHARED_ANTENNAS, Aperture
from fimtorch.model.apertures.normal import Normal
from fimtorch.model.axes import LIMITS
from fimtorch.model.capacity import check_memory
from fimtorch.model.tensors import TensorLike, abs2, as_tensor, constant, total

MOST_SURFACES = 64
NO_PARTS = "parts: only the design of a scene has them; read W, theta and d"


def _slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = itertools.accumulate(sizes.values())
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}


def _length(slices: Mapping[str, slice]) -> int:
    return max((x.stop for x in slices.values()), default=0)


class Sheets(NamedTuple):
    """Consecutive apertures that are alike and move along their normal."""

    aperture: Aperture  # the first of them
    number: int
    entries: slice  # of d
    d_max: float


class Layout:
    """A problem's apertures, and where each one's variables lie in (W, theta, d).

    It holds no per-drop arrays, so all drops and chunks of a problem share it.

    Args:
        apertures: The keys of each aperture, by its name.
        cells: The stations and the users belong to this many cells in turn, which are alike.
        turns_antennas: Whether theta holds a phase for each of the stations' antennas.
        departure_sign: An antenna adds this times 2π·position·direction to the phase of a path that leaves,
            for the directions that the problem states. It is −1 in the paper, and 1 for a ray tracer.
        has_parts: Whether a user has named the apertures, so that a design is given part by part.
    """

    def __init__(
        self,
        apertures: Mapping[str, Mapping[str, Any]],
        cells: int = 1,
        turns_antennas: bool = False,
        departure_sign: int = 1,
        has_parts: bool = True,
    ) -> None:
        if not isinstance(apertures, Mapping):
            raise InputError(f"apertures: found {str(apertures)[:60]!r}, expected a name for each aperture")
        most_users = cells * LIMITS["K"]
        check_integer("the number of apertures", len(apertures), 0, LIMITS["L"] + MOST_SURFACES + most_users)
        self.cells = cells
        self.departure_sign = departure_sign
        self.has_parts = has_parts
        self.apertures = {name: Aperture.of(name, keys) for name, keys in apertures.items()}
        owners = [
            name for name, x in self.apertures.items() if x.kind == "user" and SHARED_ANTENNAS not in x.keys
        ]
        for name, x in self.apertures.items():
            if SHARED_ANTENNAS in x.keys:
                with naming(f"aperture {name}"):
                    check_choice(SHARED_ANTENNAS, x.owner, owners)
                    self.apertures[name] = x.on_antennas_of(self.apertures[x.owner])
        self.stations, self.surfaces, self.users = (
            [x for x in self.apertures.values() if x.kind == kind] for kind in KINDS
        )
        check_integer("the number of stations", len(self.stations), 1, LIMITS["L"])
        check_integer("the number of surfaces", len(self.surfaces), 0, MOST_SURFACES)
        check_integer("the number of users", len(self.users), 1, most_users)
        for user in self.users:
            for station in user.served_by or [None]:
                check_choice(f"aperture {user.name}: served_by", station, [x.name for x in self.stations])

        self.served = [(x, station) for x in self.users for station in x.served_by]
        self.phased = self.stations if turns_antennas else self.surfaces  # those with a part in theta
        self._on_array: dict[str, list[Aperture]] = {}
        for x in self.apertures.values():
            self._on_array.setdefault(x.owner, []).append(x)
        self.moving = [x for x in self.apertures.values() if x.movement]
        self.movers = [x for x in self.moving if x.owner == x.name]  # those with a part in d
        self.amplifiers = [x for x in self.surfaces if x.response.amplifies]
        self.coupled = [x for x in self.apertures.values() if x.coupling]
        self.borrowers = [x for x in self.amplifiers if x.keys.get(FROM_STATIONS)]
        self.user_antennas = max(x.elements for x in self.users)
        self.antennas = _slices({x.name: x.elements for x in self.stations})  # among those of all cells
        self.receivers = {
            x.name: slice(u * self.user_antennas, u * self.user_antennas + x.elements)
            for u, x in enumerate(self.users)
        }
        self.in_d = _slices({x.name: x.elements * len(x.movement.axes) for x in self.movers if x.movement})
        self.in_theta = _slices({x.name: _setting_size(x) for x in self.phased})
        self.sizes = {
            "L": cells,
            "K": len(self.users) * self.user_antennas // cells,
            "M": _length(self.antennas) // cells,
            "N": _length(self.in_theta) or 1,  # no array is empty, so an idle entry stands in
            "D": _length(self.in_d) or 1,
        }
        check_integer("the antennas of all stations", self.sizes["M"], 1, LIMITS["M"])
        check_integer("the users times the most elements of one", self.sizes["K"], 1, LIMITS["K"])
        self.one_station_per_cell = len(self.stations) == cells
        # Whether every antenna of a cell may send each of its streams.
        self.sends_all = (
            self.one_station_per_cell
            and all(x.has_precoder for x in self.stations)
            and all(x.elements == self.user_antennas for x in self.users)
        )
        for x in (x for x in self.stations if not x.has_precoder):
            if (streams := len(self._streams_of(x))) > x.elements:
                raise InputError(
                    f"aperture {x.name}: precoder: false needs an antenna for each of its {streams} streams,"
                    f" found {x.elements}"
                )

    def _streams_of(self, station: Aperture) -> list[int]:
        """Return the numbers of the streams that a station sends."""
        served = (self.receivers[x.name] for x in self.users if station.name in x.served_by)
        return [stream for x in served for stream in range(x.start, x.stop)]

    def on_array(self, owner: Aperture) -> list[Aperture]:
        """Return an aperture, with any further users that receive on its antennas."""
        return self._on_array[owner.name]

    @functools.cached_property
    def sheets(self) -> list[Sheets]:
        """The apertures that move along their normal. Shape levels and slope limits apply to these."""
        found = []
        for _, group in itertools.groupby(self.movers, lambda x: x.keys):
            first, *others = alike = list(group)
            if isinstance(first.movement, Normal):
                entries = slice(self.in_d[first.name].start, self.in_d[alike[-1].name].stop)
                found.append(Sheets(first, 1 + len(others), entries, first.movement.d_max))
        return found

    @functools.cached_property
    def d_max(self) -> float:
        """Half the widest range of any element, in wavelengths."""
        if all(type(x.movement) is Normal for x in self.movers):
            return max((float(x.d_max) for x in self.sheets), default=0.0)
        low, high = self.box(torch.float64, torch.device("cpu"))
        return float((high - low).max()) / 2

    @functools.cached_property
    def moving_axes(self) -> slice:
        """The axes of space along which any element moves."""
        axes = [axis for x in self.movers if x.movement for axis in x.movement.axes] or [0]
        return slice(min(axes), max(axes) + 1)

    def keys(self) -> dict[str, dict[str, Any]]:
        """Return each aperture's keys, from which the constructor builds this layout again."""
        return {name: dict(x.keys) for name, x in self.apertures.items()}

    def __repr__(self) -> str:
        return json.dumps(self.keys(), default=repr)

    def changed(self, change: Callable[[Aperture], Mapping[str, Any]]) -> "Layout":
        """Return a layout with each aperture's keys updated by `change(aperture)`. None removes a key."""
        return Layout({name: x.keys_with_classes | dict(change(x)) for name, x in self.apertures.items()})

    @property
    def elements(self) -> int:
        """The number of elements that have a phase in theta."""
        return sum(x.elements for x in self.phased)

    @property
    def powered_elements(self) -> int:
        """The number of elements that draw power: those of the surfaces, and of other apertures that move."""
        return sum(x.elements for x in self.apertures.values() if x.kind == "surface" or x in self.movers)

    def station_array(self, station: int, W: Tensor, d: Tensor) -> tuple[Float[Tensor, "B M 3"], Tensor]:
        """Return a station's antenna positions, and its beamformers [B, streams, M]."""
        aperture = self.stations[station]
        cell, first = divmod(self.antennas[aperture.name].start, self.sizes["M"])
        return self.positions(aperture, d), W[:, cell].flatten(1, -2)[..., first : first + aperture.elements]

    @constant
    def sends(self, device: torch.device) -> Bool[Tensor, "K M"]:
        """Return a mask [stream, antenna] of the antennas that may send each stream of a cell."""
        mask = torch.full((self.sizes["K"], self.sizes["M"]), self.sends_all, device=device)
        for user, station in () if self.sends_all else self.served:
            mask[self.receivers[user.name], self.antennas[station]] = self.apertures[station].has_precoder
        for x in (x for x in self.stations if not x.has_precoder):
            for antenna, stream in enumerate(self._streams_of(x), self.antennas[x.name].start):
                mask[stream, antenna] = True
        return mask

    @constant
    def _owners(self, dtype: torch.dtype, device: torch.device) -> Float[Tensor, "M stations"]:
        return torch.block_diag(
            *(torch.ones(x.elements, 1, dtype=dtype, device=device) for x in self.stations)
        )

    def by_station(self, x: Float[Tensor, "*S M"]) -> Float[Tensor, "*S stations"]:
        """Sum x over the antennas of each of a cell's stations."""
        return (
            total(x, x.ndim - 1)[..., None]
            if self.one_station_per_cell
            else x @ self._owners(x.dtype, x.device)
        )

    def by_antenna(self, x: Float[Tensor, "*S stations"]) -> Float[Tensor, "*S M"]:
        """Give each of a cell's antennas its station's entry of x."""
        if self.one_station_per_cell:
            return x.expand(*x.shape[:-1], self.sizes["M"])
        return x @ self._owners(x.dtype, x.device).T

    def spent(self, W: Complex[Tensor, "*S L K M"]) -> Float[Tensor, "*S stations"]:
        """Return the watts that each station of each cell sends."""
        return self.by_station(abs2(W).sum(-2)).flatten(-2)

    def amplitudes(self, power: Float[Tensor, "*S stations"]) -> Float[Tensor, "*S L 1 M"]:
        """Return the root of each station's power, in a shape that multiplies W or a channel."""
        return self.by_antenna(power.sqrt().unflatten(-1, (self.cells, -1)))[..., None, :]

    def scaled(self, W: Complex[Tensor, "*S L K M"], power: Float[Tensor, "*S stations"]) -> Tensor:
        """Return W with each station's power multiplied by its factor in `power`."""
        return W * self.amplitudes(power)

    @constant
    def box(self, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
        """Return the lower and upper bounds [1, D] on the entries of d."""
        like = torch.zeros(1, dtype=dtype, device=device)
        boxes = [x.movement.box(x.rest(like)) for x in self.movers if x.movement] or [(like, like)]
        low, high = (torch.cat([x.flatten() for x in ends])[None] for ends in zip(*boxes, strict=True))
        return low, high

    @constant
    def reach(self, dtype: torch.dtype, device: torch.device) -> Float[Tensor, "1 D"]:
        """Return the largest magnitude that each entry of d can have."""
        low, high = self.box(dtype, device)
        return torch.maximum(-low, high)

    def nearest_setting(self, theta: Complex[Tensor, "B N"]) -> Complex[Tensor, "B N"]:
        """Return the nearest theta that the responses allow on continuous hardware."""
        return self.each_surface(theta, lambda x, own: x.response.nearest(own, x.elements))

    def nearest_moves(self, d: Float[Tensor, "B D"]) -> Float[Tensor, "B D"]:
        """Bring the moves within each aperture's limits.

        Elements that crowd each other go back to where they rest.
        """
        return self.each_mover(
            d,
            lambda x, moves: x.movement.nearest(moves, x.rest(d), torch.zeros_like(moves)),  # type: ignore[union-attr]
        )

    def moves(self, aperture: Aperture, d: Float[Tensor, "B D"]) -> Float[Tensor, "B N axes"]:
        """Return an aperture's part of d: each element's move along each axis of its movement."""
        return d[:, self.in_d[aperture.owner]].unflatten(1, (aperture.elements, -1))

    def offsets(self, aperture: Aperture, d: Float[Tensor, "B D"]) -> Float[Tensor, "B N 3"]:
        """Return the vectors from an aperture's rest positions to its elements, in wavelengths."""
        if aperture.movement is None:
            return d.new_zeros(len(d), aperture.elements, 3)
        return along(aperture.movement.axes, self.moves(aperture, d))

    def positions(self, aperture: Aperture, d: Float[Tensor, "B D"]) -> Float[Tensor, "B N 3"]:
        return aperture.rest(d) + self.offsets(aperture, d)

    def each_surface(self, theta: Tensor, function: Callable[[Aperture, Tensor], Tensor]) -> Tensor:
        """Return theta with each surface's setting replaced by `function(surface, setting)`."""
        return _joined((function(x, theta[..., self.in_theta[x.name]]) for x in self.phased), theta)

    def each_mover(self, d: Tensor, function: Callable[[Aperture, Tensor], Tensor]) -> Tensor:
        """Return d with each moving aperture's part replaced by `function(aperture, moves)`."""
        return _joined((function(x, self.moves(x, d)).flatten(1) for x in self.movers), 0 * d[:, :1])

    def of_phases(self, phases: Complex[Tensor, "B _"]) -> Complex[Tensor, "B N"]:
        """Build theta from one phase for each element of each surface in turn."""
        parts = _slices({x.name: x.elements for x in self.phased})
        return _joined((x.response.of_phases(phases[:, parts[x.name]]) for x in self.phased), phases)

    def unpack(self, W: Tensor, theta: Tensor, d: Tensor) -> dict[str, Tensor]:
        """Split a design into its parts, under their names in a solution file."""
        if not self.has_parts:
            raise InputError(NO_PARTS)
        streams = W.flatten(1, -2)
        parts = {f"{name}__positions": self.positions(x, d) for name, x in self.apertures.items()}
        for x in self.surfaces:
            name = f"{x.name}__response"
            own = theta[:, self.in_theta[x.name]]
            entries = len(own) * x.response.stored(own[:0], x.elements).shape[1:].numel()
            check_memory(name, entries, "take fewer drops or elements")
            parts[name] = x.response.stored(own, x.elements)
        for x, station in self.served:
            parts[f"{station}__{x.name}__W"] = streams[:, self.receivers[x.name], self.antennas[station]].mT
        return parts

    def pack(self, parts: Mapping[str, TensorLike]) -> tuple[Tensor, Tensor, Tensor]:
        """Join named parts into (W, theta, d), streams on one axis. Missing positions are those at rest."""
        given = {name: as_tensor(name, x) for name, x in parts.items()}
        like = next(iter(given.values()), torch.zeros(1))
        W, theta, d = (
            like.new_zeros(len(like), *(self.sizes[axis] for axis in axes), dtype=kind)
            for axes, kind in (("LKM", torch.complex128), ("N", torch.complex128), ("D", torch.float64))
        )
        for name, blank in self.unpack(W, theta, d).items():
            part = given.setdefault(name, blank) if name.endswith("__positions") else given.get(name)
            if part is None or part.shape != blank.shape:
                found = "missing" if part is None else f"found shape {list(part.shape)}"
                raise InputError(f"{name}: {found}, expected shape {list(blank.shape)}")

        for x, station in self.served:
            W[:, 0, self.receivers[x.name], self.antennas[station]] = given[f"{station}__{x.name}__W"].mT
        theta = self.each_surface(theta, lambda x, _: x.response.setting(given[f"{x.name}__response"].to(W)))
        offsets = {name: given[f"{name}__positions"].to(d) - x.rest(d) for name, x in self.apertures.items()}
        d = self.each_mover(d, lambda x, _: offsets[x.name][..., list(x.movement.axes if x.movement else ())])
        for name, x in self.apertures.items():
            if (offsets[name] - self.offsets(x, d)).abs().max() > 1e-4:
                raise InputError(
                    f"{name}__positions: found moves along an axis on which {name} is fixed"
                    + f", or others than those of {x.owner}" * (x.owner != name)
                )
        return W, theta, d


def along(axes: tuple[int, ...], moves: Float[Tensor, "*S axes"]) -> Float[Tensor, "*S 3"]:
    """Convert moves along the given axes to vectors in three dimensions."""
    if axes == tuple(range(axes[0], axes[-1] + 1)):
        return pad(moves, (axes[0], 2 - axes[-1]))
    zeros = torch.zeros_like(moves[..., 0])
    return torch.stack([moves[..., axes.index(axis)] if axis in axes else zeros for axis in range(3)], -1)


def _joined(parts: Iterable[Tensor], idle: Tensor) -> Tensor:
    """Concatenate the parts along the last axis, or return `idle` if there are none."""
    found = list(parts) or [idle]
    return torch.cat(found, -1) if len(found) > 1 else found[0]


def _setting_size(surface: Aperture) -> int:
    with naming(f"aperture {surface.name}"):
        phases = torch.ones(0, surface.elements, dtype=torch.complex64)  # of no drop, so it takes no memory
        size = surface.response.of_phases(phases).shape[1]
        if not 1 <= size <= LIMITS["N"]:
            raise InputError(
                f"the numbers of its response: found {size:,}, expected 1 to {LIMITS['N']:,};"
                " take fewer elements, or a smaller group"
            )
    return size
