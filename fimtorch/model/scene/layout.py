"""The apertures of a scene, and where each one's variables lie in the arrays (W, theta, d).

A scene counts as one cell. Its antennas are those of all stations in turn, and each user has as many
receivers and streams as the largest user has elements.
"""

import itertools
import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from fimtorch.errors import InputError, check_choice, check_integer, naming
from fimtorch.model.axes import LIMITS
from fimtorch.model.capacity import check_memory
from fimtorch.model.scene.aperture import FROM_STATIONS, KINDS, Aperture
from fimtorch.model.tensors import TensorLike, abs2, as_tensor

MOST_SURFACES = 64


def _slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = itertools.accumulate(sizes.values())
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}


def _length(slices: Mapping[str, slice]) -> int:
    return max((x.stop for x in slices.values()), default=0)


class Layout:
    """A scene's apertures, and where each one's variables lie in (W, theta, d).

    It holds no per-drop arrays, so all drops and chunks of a scene share it.
    """

    departure_sign = 1  # see `Stations`

    def __init__(self, apertures: Mapping[str, Mapping[str, Any]]) -> None:
        if not isinstance(apertures, Mapping):
            raise InputError(f"apertures: found {str(apertures)[:60]!r}, expected a name for each aperture")
        check_integer("the number of apertures", len(apertures), 0, LIMITS["L"] + MOST_SURFACES + LIMITS["K"])
        self.apertures = {name: Aperture.of(name, keys) for name, keys in apertures.items()}
        self.stations, self.surfaces, self.users = (
            [x for x in self.apertures.values() if x.kind == kind] for kind in KINDS
        )
        check_integer("the number of stations", len(self.stations), 1, LIMITS["L"])
        check_integer("the number of surfaces", len(self.surfaces), 0, MOST_SURFACES)
        check_integer("the number of users", len(self.users), 1, LIMITS["K"])
        for user in self.users:
            for station in user.served_by or [None]:
                check_choice(f"aperture {user.name}: served_by", station, [x.name for x in self.stations])

        self.served = [(x, station) for x in self.users for station in x.served_by]
        self.movers = [x for x in self.apertures.values() if x.movement]
        self.amplifiers = [x for x in self.surfaces if x.response.amplifies]
        self.borrowers = [x for x in self.amplifiers if x.keys.get(FROM_STATIONS)]
        self.user_antennas = max(x.elements for x in self.users)
        self.antennas = _slices({x.name: x.elements for x in self.stations})
        self.receivers = {
            x.name: slice(u * self.user_antennas, u * self.user_antennas + x.elements)
            for u, x in enumerate(self.users)
        }
        self.in_d = _slices({x.name: x.elements * len(x.movement.axes) for x in self.movers if x.movement})
        self.in_theta = _slices({x.name: _setting_size(x) for x in self.surfaces})
        self.sizes = {
            "L": 1,
            "K": len(self.users) * self.user_antennas,
            "M": _length(self.antennas),
            "N": _length(self.in_theta) or 1,  # no array is empty, so an idle entry stands in
            "D": _length(self.in_d) or 1,
        }
        check_integer("the antennas of all stations", self.sizes["M"], 1, LIMITS["M"])
        check_integer("the users times the most elements of one", self.sizes["K"], 1, LIMITS["K"])
        with torch.inference_mode(False):
            self._owners = torch.block_diag(*(torch.ones(x.elements, 1).double() for x in self.stations))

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
        """The number of elements of all surfaces together."""
        return sum(x.elements for x in self.surfaces)

    def surface_elements(self, theta: Tensor) -> int:
        """Count the elements that draw power: those of the surfaces, and of other apertures that move."""
        return self.elements + sum(x.elements for x in self.movers if x.kind != "surface")

    def station_power(self, antenna_power: Float[Tensor, "B 1 M"]) -> Float[Tensor, "B stations"]:
        return self.by_station(antenna_power[:, 0])

    def station_array(self, station: int, W: Tensor, d: Tensor) -> tuple[Float[Tensor, "B M 3"], Tensor]:
        """Return a station's antenna positions, and its beamformers [B, streams, M]."""
        aperture = self.stations[station]
        return self.positions(aperture, d), W.flatten(1, -2)[..., self.antennas[aperture.name]]

    def sends(self, device: torch.device) -> Bool[Tensor, "K M"]:
        """Return a mask [stream, antenna] of the antennas that may send each stream."""
        mask = torch.zeros(self.sizes["K"], self.sizes["M"], dtype=torch.bool, device=device)
        for user, station in self.served:
            mask[self.receivers[user.name], self.antennas[station]] = True
        return mask

    def by_station(self, x: Float[Tensor, "*S M"]) -> Float[Tensor, "*S stations"]:
        """Sum x over each station's antennas."""
        return x @ self._owners.to(x)

    def by_antenna(self, x: Float[Tensor, "*S stations"]) -> Float[Tensor, "*S M"]:
        """Give each antenna its station's entry of x."""
        return x @ self._owners.to(x).T

    def spent(self, W: Complex[Tensor, "*S 1 K M"]) -> Float[Tensor, "*S stations"]:
        """The watts that each station sends."""
        return self.by_station(abs2(W).sum((-3, -2)))

    def scaled(self, W: Complex[Tensor, "*S 1 K M"], power: Float[Tensor, "*S stations"]) -> Tensor:
        """Return W with each station's power multiplied by its factor in `power`."""
        return W * self.by_antenna(power.sqrt())[..., None, None, :]

    def moves(self, aperture: Aperture, d: Float[Tensor, "B D"]) -> Float[Tensor, "B N axes"]:
        """Return an aperture's part of d: each element's move along each axis of its movement."""
        return d[:, self.in_d[aperture.name]].unflatten(1, (aperture.elements, -1))

    def offsets(self, aperture: Aperture, d: Float[Tensor, "B D"]) -> Float[Tensor, "B N 3"]:
        """Return the vectors from an aperture's rest positions to its elements, in wavelengths."""
        if aperture.movement is None:
            return d.new_zeros(len(d), aperture.elements, 3)
        return along(aperture.movement.axes, self.moves(aperture, d))

    def positions(self, aperture: Aperture, d: Float[Tensor, "B D"]) -> Float[Tensor, "B N 3"]:
        return aperture.rest(d) + self.offsets(aperture, d)

    def each_surface(self, theta: Tensor, function: Callable[[Aperture, Tensor], Tensor]) -> Tensor:
        """Return theta with each surface's setting replaced by `function(surface, setting)`."""
        return _joined((function(x, theta[:, self.in_theta[x.name]]) for x in self.surfaces), theta)

    def each_mover(self, d: Tensor, function: Callable[[Aperture, Tensor], Tensor]) -> Tensor:
        """Return d with each moving aperture's part replaced by `function(aperture, moves)`."""
        return _joined((function(x, self.moves(x, d)).flatten(1) for x in self.movers), 0 * d[:, :1])

    def of_phases(self, phases: Complex[Tensor, "B _"]) -> Complex[Tensor, "B N"]:
        """Build theta from one phase for each element of each surface in turn."""
        parts = _slices({x.name: x.elements for x in self.surfaces})
        return _joined((x.response.of_phases(phases[:, parts[x.name]]) for x in self.surfaces), phases)

    def unpack(self, W: Tensor, theta: Tensor, d: Tensor) -> dict[str, Tensor]:
        """Split a design into its parts, under their names in a solution file."""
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
                raise InputError(f"{name}__positions: found moves along an axis on which {name} is fixed")
        return W, theta, d


def along(axes: tuple[int, ...], moves: Float[Tensor, "*S axes"]) -> Float[Tensor, "*S 3"]:
    """Convert moves along the given axes to vectors in three dimensions."""
    return moves @ torch.eye(3, dtype=moves.dtype, device=moves.device)[list(axes)]


def _joined(parts: Iterable[Tensor], idle: Tensor) -> Tensor:
    """Concatenate the parts along axis 1, or return `idle` if there are none."""
    found = list(parts) or [idle]
    return torch.cat(found, 1) if len(found) > 1 else found[0]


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
