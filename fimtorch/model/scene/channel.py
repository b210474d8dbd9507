"""The links of a scene, as a channel."""

import graphlib
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from jaxtyping import Complex, Float, Shaped
from torch import Tensor

from fimtorch.errors import InputError, check_choice, check_integer, naming
from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.axes import LIMITS, require
from fimtorch.model.capacity import check_memory
from fimtorch.model.channel_base import COUPLING_COPIES, Channel, check_ranges
from fimtorch.model.physics.coupling import KEYS as COUPLING_KEYS
from fimtorch.model.routes.link import ENDS, PAIRWISE, PATHS, POSE, RANGES, SIDES, Link, steering_entries
from fimtorch.model.routes.sweeps import Routes
from fimtorch.model.scene.uncertain import uncertain_parts, with_parts
from fimtorch.model.tensors import TensorLike, as_tensor
from fimtorch.model.uncertain import Uncertain

SIDE_CODES = {"front": 1.0, "behind": -1.0}
SETTING_COPIES = 4  # of theta, which a scene holds while it draws and checks its start
REAL_PARTS = (*ENDS, *RANGES, *SIDES, *POSE, "frequency")
UNIT_LENGTH = 1e-3  # by which a direction may miss it: a file may keep four digits


class SceneChannel(Channel):
    """A scene's links as a `Channel`, whose arrays have names such as FROM__TO__gain.

    All stations count as one base station, and all users as one cell.
    """

    derived = ("direct",)  # zeros, which give the shape of the channel
    takes_every_scheme = True
    scene_layout: Layout

    def __init__(self, *, scene_layout: Layout, **links: Any) -> None:
        given = {name: x for name, x in links.items() if name not in self.derived}
        arrays = {name: as_tensor(name, x) for name, x in given.items() if not name.endswith(SIDES)}
        double = any(x.dtype not in (torch.float32, torch.complex64) for x in arrays.values())
        like = next((x for x in arrays.values() if x.ndim), torch.ones(1))
        arrays |= {name: _side(name, x, like) for name, x in given.items() if name.endswith(SIDES)}
        for name in [name for name in arrays if name.endswith("__offset")]:  # the axes are alike by default
            eye = torch.eye(3, device=like.device).expand(len(arrays[name]) if arrays[name].ndim else 1, 3, 3)
            arrays.setdefault(f"{name.removesuffix('offset')}rotation", eye)
        self.ends, self.order = _checked_links(
            scene_layout, {n: x for n, x in arrays.items() if n != "frequency"}
        )
        real = torch.float64 if double else torch.float32
        arrays = {n: x.to(real if n.endswith(REAL_PARTS) else real.to_complex()) for n, x in arrays.items()}
        super().__init__(scene_layout=scene_layout, **arrays)

    def _complete(self, arrays: dict[str, Tensor], settings: dict[str, Any]) -> dict[str, int]:
        like = next(x for x in arrays.values() if x.is_complex())
        sizes = settings["scene_layout"].sizes
        check_memory(
            f"the responses of {', '.join(settings['scene_layout'].in_theta)} in {len(like):,} drops",
            SETTING_COPIES * len(like) * sizes["N"],
            "take fewer drops or elements, or a smaller group",
        )
        if "frequency" in arrays and arrays["frequency"].shape != (len(like),):
            raise InputError(
                f"frequency: found shape {list(arrays['frequency'].shape)}, expected [B={len(like)}]"
            )
        arrays["direct"] = like.detach().new_zeros(()).expand(len(like), 1, 1, sizes["K"], sizes["M"])
        return dict(sizes)

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        arrays = [x.arrays() for x in (self, *others)]
        names = (name for name in self._names if name not in self.derived)
        new = {name: function(*(x[name] for x in arrays)) for name in names}
        like = next(iter(new.values()))
        direct = self.direct.new_zeros((), device=like.device).expand(*like.shape[:1], *self.direct.shape[1:])
        return self._with_other_drops(new | {"direct": direct}) or super().replace(**new)

    def replace(self, **changes: Any) -> Self:
        arguments: dict[str, Any] = self.arrays() | self.settings | changes
        return type(self)(**arguments)

    @property
    def layout(self) -> Layout:
        return self.scene_layout

    def require_cells(self, refusal: str) -> None:
        raise InputError(refusal)

    @property
    def physics_arrays(self) -> list[str]:
        return [name for name in self._names if name.endswith((*RANGES, *PAIRWISE, "frequency"))]

    @property
    def needs_routes(self) -> bool:
        return True

    @property
    def outline(self) -> dict[str, object]:
        return super().outline | {
            "apertures": repr(self.layout.changed(lambda x: dict.fromkeys(COUPLING_KEYS)))
        }

    @property
    def schemes(self) -> list[str]:
        return ["fim", "ris", "none"] if self.has_surface else ["fim", "rigid"]

    @property
    def scene_links(self) -> dict[tuple[str, str], Link]:
        """The arrays of each link, by its two ends. A link to a user reaches all who share its antennas."""
        layout = self.layout
        return {
            (source, x.name): link
            for (source, sink), link in self.stated_links.items()
            for x in layout.on_array(layout.apertures[sink])
        }

    @property
    def stated_links(self) -> dict[tuple[str, str], Link]:
        """The arrays of each link that the scene states, by its two ends."""
        arrays = self.arrays()
        return {
            ends: {part: arrays["__".join((*ends, part))] for part in parts}
            for ends, parts in self.ends.items()
        }

    def uncertain_arrays(self) -> dict[str, Uncertain]:
        apertures = self.layout.apertures
        return {
            f"{source}__{sink}__{part}": x
            for (source, sink), link in self.stated_links.items()
            for part, x in uncertain_parts(apertures[source], apertures[sink], link, self.band_frequency)
        }

    def estimated(self, **changes: Tensor) -> Self:
        arrays: dict[str, Any] = {name: x for name, x in self.arrays().items() if name == "frequency"}
        for (source, sink), link in self.stated_links.items():
            prefix = f"{source}__{sink}__"
            own = {name.removeprefix(prefix): x for name, x in changes.items() if name.startswith(prefix)}
            arrays |= {prefix + part: x for part, x in with_parts(link, own).items()}
        return type(self)(**arrays, **self.settings)

    def routes(self) -> Routes:
        """The routes with every element at rest."""
        return Routes.of(self.layout, self.order, self.scene_links, self.band_frequency)

    def forward(self, theta: Complex[Tensor, "B N"], d: Float[Tensor, "B D"]) -> Complex[Tensor, "B 1 1 K M"]:
        return self.routes().displaced(d).channel(theta)[0][:, None, None]

    def as_surface(self, theta: Shaped[TensorLike, "B N"], d: TensorLike | None) -> tuple[Tensor, Tensor]:
        rest = torch.zeros(len(theta), self.sizes["D"])
        found = super().as_surface(theta, rest if d is None else d)
        for name, x, axis in zip(("theta", "d"), found, "ND", strict=True):
            if x.shape[1:] != (self.sizes[axis],):
                expected = f"[B, {self.sizes[axis]}], as Scene.pack gives it"
                raise InputError(f"{name}: found shape {list(x.shape)}, expected {expected}")
        return found

    def check_values(self) -> None:
        """Refuse a direction that is no unit vector, unless its gain is 0, and a side that is not ±1."""
        super().check_values()
        links = self.stated_links
        ways = [link[end] for link in links.values() if "gain" in link for end in ENDS]
        all_unit = not ways or bool(((_length(torch.cat(ways, 1)) - 1).abs() <= UNIT_LENGTH).all())
        for (source, sink), link in links.items():
            for end in link.keys() & SIDES:
                name = f"link {source} to {sink}: {end}"
                require(name, link[end], link[end].abs() == 1, "1 for the front, or -1 for behind")
            for name in link.keys() & RANGES:
                check_ranges(f"link {source} to {sink}: {name}", link[name])
            if "offset" in link:
                _check_pose(f"link {source} to {sink}", link)
            for end in ENDS if "gain" in link and not all_unit else ():
                length = _length(link[end])
                good = ((length - 1).abs() <= UNIT_LENGTH) | (link["gain"] == 0)
                require(f"link {source} to {sink}: the length of its {end}", length, good, "a unit vector")

    @property
    def has_surface(self) -> bool:
        return bool(self.layout.surfaces)

    @property
    def can_morph(self) -> bool:
        return bool(self.layout.movers)

    @property
    def is_path_sum(self) -> bool:
        return False

    @property
    def link_sizes(self) -> dict[str, int]:
        """The sizes of a single surface that needs as much memory as this scene."""
        layout = self.layout
        paths = 0
        for ends, link in self.scene_links.items():
            sizes = [layout.apertures[name].elements for name in ends]
            paths += (1 + ("matrix" in link)) * steering_entries(link, *sizes)
        paths += sum(COUPLING_COPIES * x.elements**2 for x in layout.coupled)
        elements = max(self.sizes[axis] for axis in "NDM")
        return self.sizes | {"N": elements, "P": 1, "Q": -(-paths // elements), "FED": 0}

    def extra_repr(self) -> str:
        return f"B={self.sizes['B']}, {', '.join(self.layout.apertures)}"


def _length(ways: Float[Tensor, "B P 3"]) -> Float[Tensor, "B P"]:
    x, y, z = ways.detach().unbind(2)
    return (x * x + y * y + z * z).sqrt()


def _side(name: str, given: object, like: Tensor) -> Float[Tensor, " B"]:
    """A side's code in each drop, from a word or a code for all drops or for each."""
    words = [given] if isinstance(given, str) else given
    if isinstance(words, list | tuple) and all(isinstance(x, str) for x in words):
        for word in words:
            check_choice(name, word, SIDE_CODES)
        given = [SIDE_CODES[x] for x in words]
    codes = as_tensor(name, given).to(like.device)
    return codes.reshape(1).expand(len(like)) if codes.numel() == 1 else codes


def _check_pose(name: str, link: Link) -> None:
    distance = link["offset"].detach().norm(dim=1)
    require(f"{name}: the length of its offset", distance, distance > 0, "more than 0, in wavelengths")
    rotation = link["rotation"].detach()
    error = (rotation @ rotation.mT - torch.eye(3, device=rotation.device)).abs()
    require(f"{name}: rotation", rotation, error <= UNIT_LENGTH, "rows that are orthogonal unit vectors")


def _checked_links(
    layout: Layout, arrays: Mapping[str, Tensor]
) -> tuple[dict[Any, list[str]], list[Aperture]]:
    """Validate the links. Return each one's array names, and the surfaces ordered to feed only later ones."""
    links: dict[tuple[str, str], dict[str, Tensor]] = {}
    for name, x in arrays.items():
        if len(words := name.split("__")) != 3:
            raise InputError(f"{name}: is no array of a link, expected a name such as FROM__TO__gain")
        links.setdefault((words[0], words[1]), {})[words[2]] = x
    if not links:
        raise InputError("links: found none, expected at least one")

    first = next(iter(arrays.values()))
    feeds: dict[str, list[str]] = {x.name: [] for x in layout.surfaces}
    for (source, sink), link in links.items():
        with naming(f"link {source} to {sink}"):
            check_choice("its source", source, [x.name for x in (*layout.stations, *layout.surfaces)])
            check_choice("its sink", sink, [x.name for x in (*layout.surfaces, *layout.users)])
            if (owner := layout.apertures[sink].owner) != sink:
                raise InputError(f"{sink} has the antennas of {owner}, and with them its links")
            _check_link(
                layout.apertures[source], layout.apertures[sink], link, len(first) if first.ndim else 1
            )
        if source in feeds and sink in feeds:
            feeds[sink].append(source)
    try:
        order = [layout.apertures[name] for name in graphlib.TopologicalSorter(feeds).static_order()]
    except graphlib.CycleError as error:
        loop = " to ".join(error.args[1])
        raise InputError(
            f"links: found the loop {loop}, expected surfaces that feed only later ones"
        ) from None
    return {ends: list(link) for ends, link in links.items()}, order


def _check_link(source: Aperture, sink: Aperture, link: Link, drops: int) -> None:
    shapes: dict[str, list[int]] = {}
    optional: tuple[str, ...] = ()
    if "matrix" in link:
        shapes = {"matrix": [drops, sink.elements, source.elements]} | {x: [drops] for x in SIDES}
        optional = SIDES
        if source.response.two_sided and SIDES[0] not in link:
            raise InputError(
                f"{SIDES[0]}: missing; {source.name} has two sides, so a matrix that leaves it needs"
                " 1 for the front, or -1 for behind"
            )
    elif link.keys() >= set(PATHS):
        paths = link["gain"].shape[-1] if link["gain"].ndim else 0
        check_integer("the number of its paths", paths, 1, LIMITS["P"])
        shapes = {x: [drops, paths] for x in ("gain", *RANGES)} | {x: [drops, paths, 3] for x in ENDS}
        optional = RANGES
    if "matrix" not in link and len(kinds := link.keys() & PAIRWISE) == 1:
        shapes |= {min(kinds): [drops], "offset": [drops, 3], "rotation": [drops, 3, 3]}
    if link.keys() - optional != shapes.keys() - optional:
        raise InputError(
            f"found {', '.join(link)}, expected either gain, departure and arrival, or matrix, or an offset"
            " with sight or diffraction"
        )
    if "diffraction" in link and (source.coupling or sink.coupling):
        raise InputError(
            "diffraction: has no model with coupling, which sets the elements' pattern; use sight"
        )
    for name, x in link.items():
        if list(x.shape) != shapes[name]:
            raise InputError(f"{name}: found shape {list(x.shape)}, expected {shapes[name]}, the drops first")
        if name in REAL_PARTS and x.is_complex():
            expected = "1 or -1" if name in SIDES else "unit vectors" if name in ENDS else "real ones"
            raise InputError(f"{name}: found complex numbers, expected {expected}")
