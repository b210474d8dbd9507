"""The base classes of channels: modules that map a surface to the effective channel."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float, Shaped
from torch import Tensor, nn

from fimtorch.errors import InputError, check_integer, check_keys, check_number, overridden, warn
from fimtorch.model.apertures.cells import Keys, cached_cell_layout, cell_layout
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.apertures.normal import Normal
from fimtorch.model.apertures.with_blocks import WithBlocks
from fimtorch.model.axes import (
    AXES,
    LIMITS,
    MAX_RANGE,
    SPACING,
    SPACING_RANGE,
    check_drop_size,
    match_axes,
    require,
)
from fimtorch.model.block import Block
from fimtorch.model.links import Links
from fimtorch.model.physics.coupling import KEYS as COUPLING_KEYS
from fimtorch.model.routes.link import Frequency
from fimtorch.model.routes.sweeps import Routes
from fimtorch.model.tensors import TensorLike, as_tensor
from fimtorch.model.uncertain import Uncertain
from fimtorch.model.variables import Held, prefixed

COMPLEX_ARRAYS = (
    "direct",
    "in_gain",
    "out_gain",
    "tx_gain",
    "G",
    "hr",
    "theta0",
    "W",
    "theta",
    "sounded",
    "sounding_theta",
)
COUPLING_COPIES = 8  # of a coupled aperture's impedance matrix, while a solver works
FREQUENCY_RANGE = (0.25, 4.0)


class Channel(nn.Module):
    """A batch of channels. A subclass implements `forward`, and `joint` optimises it through autograd.

    Every argument becomes an attribute. An array must have the drops as its first axis: it follows
    the channel into chunks, precisions and devices. A name that case or solution files use, such as
    `in_gain` or `G`, keeps its meaning and its shape there, so give any other array a name of its own.

    Examples:
        >>> class Lossy(fimtorch.PathChannel):
        ...     def forward(self, theta, d):
        ...         return super().forward(0.5 * theta, d)
        >>> lossy = Lossy(**problem.channel.arrays(), **problem.channel.settings)
        >>> solution = fimtorch.Joint()(problem.replace(channel=lossy))

    Args:
        direct: [B, L, L, K, M], the links past the surface; zeros if they are blocked.
        ny, nz: The surface's elements along y and z.
        d_max: How far they move, in wavelengths. Omit it for a rigid surface.
        movable: [B, N]; false pins an element flat.
        **others: Further arrays and settings.
    """

    direct: Complex[Tensor, "B L L K M"]
    movable: Bool[Tensor, "B N"] | None
    d_max: float
    transmits = False  # whether the elements are the base stations' own antennas
    uncertain: tuple[str, ...] = ()  # the arrays that `csi_error` disturbs beside `direct` and the angles
    blocks: tuple[Block, ...] = ()  # further variables of the elements' coefficients, which `joint` chooses
    derived: tuple[str, ...] = ()  # the arrays that the channel fills in itself
    takes_every_scheme = False  # whether a scheme may free what the channel lacks
    optional_arrays: tuple[str, ...] = ()  # those of spherical waves and beam squint that it can take
    has_grid = True  # whether it needs ny and nz
    has_spacing = False  # whether a setting `spacing` is ours, and so in wavelengths

    def __init__(self, **arguments: Any) -> None:
        super().__init__()
        self._store(arguments)

    def _store(self, arguments: dict[str, Any]) -> None:
        given = {name: x for name, x in arguments.items() if x is not None}
        arrays = {
            name: as_tensor(name, x)
            for name, x in given.items()
            if name in AXES or (isinstance(x, Tensor | np.ndarray) and x.ndim > 0)
        }
        settings = {
            name: x.item() if isinstance(x, np.generic | np.ndarray) else x
            for name, x in given.items()
            if name not in arrays
        }
        if self.has_spacing and "spacing" in settings:
            check_number("spacing", settings["spacing"], *SPACING_RANGE)
            settings = {name: x for name, x in settings.items() if (name, x) != ("spacing", SPACING)}
        self.sizes = self._checked_sizes(arrays, settings)
        self.settings = settings
        self._names = tuple(arrays)
        vars(self).update({"d_max": 0.0, "movable": None} | settings)
        self.d_max = float(self.d_max)
        real = torch.float32 if arrays["direct"].dtype in (torch.float32, torch.complex64) else torch.float64
        for name, x in arrays.items():
            vars(self).pop(name, None)
            if x.is_complex() and name in AXES and name not in COMPLEX_ARRAYS:
                raise InputError(f"{name}: found complex numbers, expected real ones")
            if isinstance(x, nn.Parameter):
                self.register_parameter(name, x)
            elif name == "movable":
                self.register_buffer(name, x.bool())
            elif name in COMPLEX_ARRAYS or x.is_complex():
                self.register_buffer(name, x.to(real.to_complex()))
            else:
                self.register_buffer(name, x.to(real) if name in AXES or x.is_floating_point() else x)

    def _complete(self, arrays: dict[str, Tensor], settings: dict[str, Any]) -> dict[str, int]:
        """Add the arrays that follow from the others, and return the sizes that the settings fix."""
        if "direct" not in arrays:
            raise InputError("direct: missing; a blocked link is an array of zeros")
        ny, nz = settings.get("ny"), settings.get("nz", 1)
        if ny is None:
            return {}
        check_integer("ny", ny, 1, LIMITS["N"])
        check_integer("nz", nz, 1, LIMITS["N"] // ny)
        return {"N": ny * nz}

    def _checked_sizes(self, arrays: dict[str, Tensor], settings: dict[str, Any]) -> dict[str, int]:
        """Validate the arrays' shapes and the settings, and return the length of each axis."""
        known = self._complete(arrays, settings)
        check_number("d_max", settings.get("d_max", 0), 0, MAX_RANGE)
        try:
            sizes = match_axes({name: x.shape for name, x in arrays.items() if name in AXES}, known)
        except InputError as error:
            name = str(error).partition(":")[0]
            if isinstance(self, PathSum) or type(self).__module__.startswith("fimtorch.") or name == "direct":
                raise
            raise InputError(
                f"{error}; fimtorch reserves the name {name}, so give another array another"
            ) from None
        for name, x in arrays.items():
            if len(x) != sizes["B"]:
                raise InputError(
                    f"{name}: found shape {list(x.shape)}, expected the B={sizes['B']} drops first"
                )
        if "N" not in sizes and self.has_grid:
            raise InputError("ny: missing; it gives the size of the surface")
        sizes.setdefault("N", 1)
        check_drop_size(sizes)
        return sizes

    def forward(self, theta: Complex[Tensor, "B N"], d: Float[Tensor, "B N"]) -> Complex[Tensor, "B L L K M"]:
        """The effective channel h[drop, base station, cell, user, antenna], in amplitudes.

        Args:
            theta: Reflection coefficients of modulus 1, or all 0 if there is no surface.
            d: Displacements in wavelengths.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method forward(theta, d)")

    def __call__(
        self, theta: Shaped[TensorLike, "B N"], d: Shaped[TensorLike, "B N"] | None = None
    ) -> Complex[Tensor, "B L L K M"]:
        """Call `forward` on tensors or NumPy arrays. The surface is flat if `d` is omitted."""
        channel = super().__call__(*self.as_surface(theta, d))
        if channel.shape[1:] != self.direct.shape[1:]:
            found, expected = list(channel.shape), list(self.direct.shape)
            raise InputError(f"{type(self).__name__}.forward: found shape {found}, expected {expected}")
        return channel

    def as_surface(
        self, theta: Shaped[TensorLike, "B N"], d: Shaped[TensorLike, "B D"] | None
    ) -> tuple[Complex[Tensor, "B N"], Float[Tensor, "B _"]]:
        """Return theta and d as tensors in the channel's precision, on its device. A missing d is flat."""
        phases = as_tensor("theta", theta).to(self.direct)
        return phases, torch.zeros_like(phases.real) if d is None else as_tensor("d", d).to(phases.real)

    def check_values(self) -> None:
        """Refuse values that have no meaning in this kind of channel. `Problem.check` calls it."""
        if "frequency" in self.physics_arrays:
            low, high = FREQUENCY_RANGE
            expected = f"{low:g} to {high:g}: each drop's frequency over the carrier's, and not in hertz"
            x = self.arrays()["frequency"]
            require("frequency", x, (x >= low) & (x <= high), expected)

    @property
    def physics_arrays(self) -> list[str]:
        """The names of the arrays that state spherical waves and beam squint."""
        return []

    @property
    def physics(self) -> list[str]:
        """The effects beyond the paper's model that this channel has: coupling, near_field and squint."""
        names = self.physics_arrays
        present = {
            "coupling": self.layout.coupled,
            "near_field": set(names) - {"frequency"},
            "squint": "frequency" in names,
        }
        return [effect for effect, found in present.items() if found]

    @property
    def band_frequency(self) -> Frequency:
        """Each drop's frequency over the carrier's."""
        return self.arrays()["frequency"].view(-1, 1, 1) if "frequency" in self.physics_arrays else 1.0

    @property
    def needs_routes(self) -> bool:
        """Whether `routes` describes the channel fully, and no faster form does."""
        return self.is_beyond_paths and self._keeps_forward

    @property
    def is_beyond_paths(self) -> bool:
        """Whether the elements are coupled, or move in a spherical wave."""
        return False

    @property
    def title(self) -> str:
        """The words by which a message names this kind of channel."""
        return " with ".join([type(self).__name__, *filter(None, [" and ".join(self.physics)])])

    def routes(self) -> Routes:
        """Return the routes with every element at rest, for a channel that states its links."""
        raise NotImplementedError

    def nearest_fast_form(self) -> Self:
        """Return the channel without what keeps it from being a sum of plane waves. It gives a start."""
        return self

    @property
    def _coupling_keys(self) -> Keys:
        return ()

    @property
    def layout(self) -> Layout:
        """The stations, surfaces and users between which this channel runs. It holds no per-drop arrays."""
        sizes = self.sizes
        ny, nz = (self.settings["ny"], self.settings.get("nz", 1)) if self.transmits else self.grid
        grid = {"ny": ny, "nz": nz, "spacing": self.element_spacing}
        fim = (*grid.items(), ("moves", Normal), ("d_max", self.d_max), *self._coupling_keys)
        if self.transmits:
            return cached_cell_layout(sizes["L"], sizes["K"], fim, None)
        line = (("ny", sizes["M"]),)
        if self.blocks:  # which need not have a hash
            return cell_layout(
                sizes["L"], sizes["K"], line, (*fim, ("response", WithBlocks), ("blocks", self.blocks))
            )
        return cached_cell_layout(sizes["L"], sizes["K"], line, fim)

    def require_cells(self, refusal: str) -> None:
        """Raise `InputError(refusal)` unless this is the channel of one surface between cells."""

    @property
    def outline(self) -> dict[str, object]:
        """What an estimate and its true channel must have in common, by the word for it."""
        return {"apertures": None, "sizes": (self.transmits, *(self.sizes[axis] for axis in "BLKMN"))}

    @property
    def schemes(self) -> list[str]:
        """The names of the schemes that a run compares by default, from the freest on."""
        if not self.has_surface:
            return ["none"]
        if self.transmits:
            return ["fim", "rigid", "random_shape"]
        if self.can_morph:
            return ["fim", "ris", "random_shape", "random_phase", "none"]
        return ["ris", "random_phase", "none"]

    def direct_gain(self) -> Float[Tensor, "B L L K"]:
        """The power gain of each link that needs no reflection, over all antennas."""
        return torch.linalg.vecdot(self.direct, self.direct).real

    def absorb_phases(
        self, W: Complex[Tensor, "B L K M"], theta: Complex[Tensor, "B N"]
    ) -> tuple[Complex[Tensor, "B L K M"], Complex[Tensor, "B N"]]:
        """Return an equivalent (W, theta), in which W applies any phases that the hardware cannot."""
        return W, theta

    @classmethod
    def arguments_from(cls, other: "Channel") -> dict[str, Any]:
        """Return the arguments that build a channel of this class from the arrays and settings of `other`."""
        if other.transmits != cls.transmits:
            base = "TransmitChannel" if other.transmits else "Channel that reflects"
            raise InputError(f"found {cls.__name__}, expected a {base} for these drops")
        other.require_cells(f"found {cls.__name__}, but a scene takes a Response or a Movement of your own")
        if cls.optional_arrays and not other.has_grid:
            raise InputError(f"found {cls.__name__}, which needs paths; for G and hr, subclass MatrixChannel")
        if other.physics and not cls.optional_arrays:
            raise InputError(
                f"found {cls.__name__}, which would leave out {other.physics[0]}; subclass PathChannel"
            )
        if other.element_spacing != SPACING and not cls.has_spacing:
            warn(f"spacing: has an effect only if {cls.__name__} reads self.spacing")
        grid = dict(zip(("ny", "nz"), other.grid, strict=True)) if cls.has_grid else {}
        arrays = {name: x for name, x in other.arrays().items() if name not in cls.derived}
        return arrays | grid | other.settings

    @property
    def has_surface(self) -> bool:
        return True

    @property
    def sides(self) -> list[str]:
        """The prefixes (`in`, `out` or `tx`) of the path arrays that this channel has at its elements."""
        parts = ("gain", "azimuth", "elevation")
        return [side for side in ("in", "out", "tx") if all(f"{side}_{x}" in self._names for x in parts)]

    def uncertain_arrays(self) -> dict[str, Uncertain]:
        """Return what an estimate of this channel may get wrong, under the names that `estimated` takes."""
        arrays = self.arrays()
        found = {"direct": Uncertain("direct", self.direct)}
        for side in self.sides:
            for name in (f"{side}_azimuth", f"{side}_elevation"):
                found[name] = Uncertain("angle", arrays[name], arrays[f"{side}_gain"] != 0, name)
        gains = ("in_gain", "out_gain", "tx_gain", "G", "hr")
        return found | {name: Uncertain("gain", arrays[name]) for name in gains if name in arrays}

    def estimable(self) -> dict[str, Tensor]:
        """Return the present value of all that `estimated` can change."""
        return self.arrays() | {name: x.values for name, x in self.uncertain_arrays().items()}

    def estimated(self, **changes: Tensor) -> Self:
        """Return a copy with other values for some of `uncertain_arrays`, or of the channel's own arrays."""
        return self.replace(**changes)

    @property
    def can_morph(self) -> bool:
        """Whether the channel depends on the displacements d, which it does if it has a `d_max`."""
        return "d_max" in self.settings

    @property
    def is_path_sum(self) -> bool:
        """Whether `links` describes the channel fully, so that the solvers need not call `forward`."""
        return self._keeps_forward and not self.is_beyond_paths

    @property
    def _keeps_forward(self) -> bool:
        return self._inherits(PathSum, "forward", "coefficient")

    def _inherits(self, base: type, *names: str) -> bool:
        """Whether the channel has no forward hooks, and inherits `__call__` and these methods from `base`."""
        hooked = self._forward_hooks or self._forward_pre_hooks
        return not hooked and not overridden(self, base, "__call__", *names)

    @property
    def grid(self) -> tuple[int, int]:
        """The surface's size (ny, nz). A matrix channel's elements count as one row."""
        return self.settings.get("ny", self.sizes["N"]), self.settings.get("nz", 1)

    @property
    def element_spacing(self) -> float:
        """The distance between neighbouring elements, in wavelengths."""
        return self.settings.get("spacing", SPACING) if self.has_spacing else SPACING

    @property
    def link_sizes(self) -> dict[str, int]:
        """The sizes that solvers work with. FED is 1 if each incoming path feeds one element alone."""
        return {"P": 1, "Q": self.sizes["M"], "FED": 0} | self.sizes

    def arrays(self) -> dict[str, Tensor]:
        """Return the channel's arrays, under their names in a case file."""
        stored = self._buffers | self._parameters  # a module's own search for an attribute is slow
        return {
            name: x if (x := stored.get(name)) is not None else getattr(self, name) for name in self._names
        }

    def replace(self, **changes: Any) -> Self:
        """A copy with some of the constructor's arguments changed."""
        arguments = self.arrays() | self.settings
        physics = (*self.optional_arrays, *COUPLING_KEYS) if self.optional_arrays else ()
        check_keys("", changes, [*arguments, "movable", *["spacing"] * self.has_spacing, *physics])
        if physics and changes.get("coupling", "") is None:  # its other keys go with it
            changes = dict.fromkeys(COUPLING_KEYS) | changes
        new = self._emptied()
        new._store(arguments | changes)
        return new

    def _emptied(self) -> Self:
        new = copy.copy(self)
        for name in self.settings.keys() & COUPLING_KEYS:
            vars(new).pop(name, None)
        for store in ("_buffers", "_parameters"):
            vars(new)[store] = {name: x for name, x in vars(self)[store].items() if name not in self._names}
        return new

    @property
    def variables(self) -> Mapping[str, Tensor]:
        """The values [B, *shape] of each `Variable` of the problem, by its name."""
        return Held(self.arrays())

    def holding(self, values: Mapping[str, Tensor]) -> Self:
        """Return a copy whose `variables` have these values. A built-in channel reads none."""
        if type(self).__module__.startswith("fimtorch."):
            return self
        new = self._emptied()
        new._store(self.arrays() | self.settings | prefixed(values))
        return new

    def without_blocks(self) -> Self:
        """A copy whose elements set their phase alone."""
        new = self.replace()
        new.blocks = ()
        return new

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """A copy with `function` applied to each array, along with its counterparts in `others`."""
        old = self.arrays()
        counterparts = [x.arrays() for x in others]
        new = {name: function(x, *(own[name] for own in counterparts)) for name, x in old.items()}
        plain = not (self.derived or overridden(self, Channel, "replace"))
        return (self._with_other_drops(new) if plain else None) or self.replace(**new)

    def _with_other_drops(self, new: dict[str, Tensor]) -> Self | None:
        """Return a copy with these arrays, without the constructor's checks, if only their drops differ."""
        old = self.arrays()
        drops = len(new["direct"]) if new["direct"].ndim else 0
        alike = all(
            type(x) is Tensor and (x.dtype, x.shape) == (old[name].dtype, (drops, *old[name].shape[1:]))
            for name, x in new.items()
        )
        if self._parameters or not (alike and 0 < drops <= LIMITS["B"]):
            return None
        other = copy.copy(self)
        vars(other).update(_buffers=self._buffers | new, _parameters={}, sizes=self.sizes | {"B": drops})
        return other

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={x}" for name, x in (self.sizes | self.settings).items())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # `Module.to(torch.float64)` would discard imaginary parts, and `double()` skip them.
        def convert(x: Tensor) -> Tensor:
            if not (x.is_complex() or x.is_floating_point()):
                return fn(x)
            pairs = fn(torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).real
            return torch.view_as_complex(pairs.contiguous()) if x.is_complex() else pairs

        super()._apply(convert, recurse)
        return self


def check_ranges(name: str, ranges: Tensor) -> None:
    """Refuse a range that is no distance, even of a path with the gain 0."""
    require(name, ranges, ranges > 0, "a positive number of wavelengths, or inf for a plane wave")


class PathSum(Channel):
    """A channel that is a sum of plane waves, whose derivatives the solvers know in closed form."""

    def links(self) -> Links:
        """Return each path's response at each element of the flat surface."""
        raise NotImplementedError

    def forward(
        self, theta: Complex[Tensor, "B N"], d: Float[Tensor, "B N"] | None = None
    ) -> Complex[Tensor, "B L L K M"]:
        """h[b,l,k] = direct[b,l,k] + (hr[l,k] ⊙ theta)·G[b], equation (10)."""
        if overridden(self, PathSum, "coefficient"):
            off = theta == 0
            theta = self.coefficient(theta + off) * ~off
        return self._reflect(theta, d)

    def coefficient(self, theta: Complex[Tensor, "B N"]) -> Complex[Tensor, "B N"]:
        """Return the actual reflection coefficients of elements set to `theta`, which has modulus 1.

        Override it to model imperfect elements.
        """
        return theta

    def _reflect(self, coefficients: Tensor, d: Tensor | None) -> Complex[Tensor, "B L L K M"]:
        return self._at(d).effective(coefficients.to(self.direct.dtype)).reshape(self.direct.shape)

    def matrices(
        self, d: Shaped[TensorLike, "B N"] | None = None
    ) -> tuple[Complex[Tensor, "B L N M"], Complex[Tensor, "B L K N"]]:
        """Return the matrices G and hr at the displacements `d`, in wavelengths; flat if omitted."""
        links = self._at(None if d is None else as_tensor("d", d).to(self.direct.real))
        return links.incoming.mT @ links.array, links.merged.unflatten(1, (self.sizes["L"], -1))

    def _at(self, d: Tensor | None) -> Links:
        """Return the links at the displacements d; the flat ones if d is None or the surface is rigid."""
        return self.links().displaced(d) if d is not None and self.can_morph else self.links()
