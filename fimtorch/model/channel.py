"""Channels: modules that map a surface to the effective channel."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float, Shaped
from torch import Tensor, nn

from fimtorch.errors import InputError, check_integer, check_keys, check_number, overridden, warn
from fimtorch.model.apertures.cells import cached_cell_layout, cell_layout
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.apertures.normal import Normal
from fimtorch.model.apertures.with_blocks import WithBlocks
from fimtorch.model.axes import AXES, LIMITS, MAX_RANGE, SPACING, SPACING_RANGE, check_drop_size, match_axes
from fimtorch.model.block import Block
from fimtorch.model.links import Links
from fimtorch.model.steering import line_response, morph_rate, path_response
from fimtorch.model.tensors import TensorLike, as_tensor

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
        if "N" not in sizes and not isinstance(self, MatrixChannel):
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

    @property
    def layout(self) -> Layout:
        """The stations, surfaces and users between which this channel runs. It holds no per-drop arrays."""
        sizes = self.sizes
        ny, nz = (self.settings["ny"], self.settings.get("nz", 1)) if self.transmits else self.grid
        grid = {"ny": ny, "nz": nz, "spacing": self.element_spacing}
        fim = (*grid.items(), ("moves", Normal), ("d_max", self.d_max))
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
        if issubclass(cls, PathChannel) and isinstance(other, MatrixChannel):
            raise InputError(f"found {cls.__name__}, which needs paths; for G and hr, subclass MatrixChannel")
        if other.element_spacing != SPACING and not cls.has_spacing:
            warn(f"spacing: has an effect only if {cls.__name__} reads self.spacing")
        grid = {} if issubclass(cls, MatrixChannel) else dict(zip(("ny", "nz"), other.grid, strict=True))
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

    @property
    def can_morph(self) -> bool:
        """Whether the channel depends on the displacements d, which it does if it has a `d_max`."""
        return "d_max" in self.settings

    @property
    def is_path_sum(self) -> bool:
        """Whether `links` describes the channel fully, so that the solvers need not call `forward`."""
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
        check_keys("", changes, [*arguments, "movable", *["spacing"] * self.has_spacing])
        new = copy.copy(self)
        for store in ("_buffers", "_parameters"):
            vars(new)[store] = {name: x for name, x in vars(self)[store].items() if name not in self._names}
        new._store(arguments | changes)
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
        drops = len(new["direct"]) if new["direct"].ndim else 0
        alike = all(
            type(x) is Tensor and (x.dtype, x.shape) == (old[name].dtype, (drops, *old[name].shape[1:]))
            for name, x in new.items()
        )
        plain = not (self._parameters or self.derived or overridden(self, Channel, "replace"))
        if not (plain and alike and 0 < drops <= LIMITS["B"]):
            return self.replace(**new)
        other = copy.copy(self)  # other drops of the same arrays need none of the constructor's checks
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


class PathChannel(PathSum):
    """Far-field paths to and from a surface that can morph, equations (8) and (9).

        hr[l,k] = Σ_p out_gain·conj(s(out_azimuth, out_elevation, d))
        G[b]    = Σ_q in_gain·s(in_azimuth, in_elevation, d)·ula(bs_angle)^H

    Gains are amplitudes, and a gain of 0 pads. Angles are in radians. The surface has `ny` × `nz`
    elements, `spacing` wavelengths apart, that move by up to ±`d_max`; `movable` pins the others flat.

    Examples:
        >>> problem.channel(best.theta, best.d).shape  # drop, base station, cell, user, antenna
        torch.Size([8, 2, 2, 2, 4])
    """

    in_gain: Complex[Tensor, "B L Q"]
    in_azimuth: Float[Tensor, "B L Q"]
    in_elevation: Float[Tensor, "B L Q"]
    bs_angle: Float[Tensor, "B L Q"]
    out_gain: Complex[Tensor, "B L K P"]
    out_azimuth: Float[Tensor, "B L K P"]
    out_elevation: Float[Tensor, "B L K P"]
    ny: int
    nz: int
    has_spacing = True

    def __init__(
        self,
        *,
        direct: TensorLike,
        in_gain: TensorLike,
        in_azimuth: TensorLike,
        in_elevation: TensorLike,
        bs_angle: TensorLike,
        out_gain: TensorLike,
        out_azimuth: TensorLike,
        out_elevation: TensorLike,
        ny: int,
        nz: int,
        d_max: float,
        movable: TensorLike | None = None,
        spacing: float = SPACING,
    ) -> None:
        inward = {
            "in_gain": in_gain,
            "in_azimuth": in_azimuth,
            "in_elevation": in_elevation,
            "bs_angle": bs_angle,
        }
        outward = {"out_gain": out_gain, "out_azimuth": out_azimuth, "out_elevation": out_elevation}
        super().__init__(
            direct=direct, **inward, **outward, movable=movable, ny=ny, nz=nz, d_max=d_max, spacing=spacing
        )

    def links(self) -> Links:
        outgoing = path_response(
            self.out_gain, -self.out_azimuth, -self.out_elevation, *self.grid, self.element_spacing
        )
        return Links(
            direct=self.direct.flatten(2, 3),
            outgoing=outgoing.flatten(1, 2),
            out_rate=-morph_rate(self.out_azimuth, self.out_elevation).flatten(1, 2),
            incoming=path_response(
                self.in_gain, self.in_azimuth, self.in_elevation, *self.grid, self.element_spacing
            ),
            in_rate=morph_rate(self.in_azimuth, self.in_elevation),
            array=line_response(-self.bs_angle.sin(), self.sizes["M"]),
        )


class MatrixChannel(PathSum):
    """A rigid surface's channels: `G` from base station to surface, `hr` from surface to user.

    Without `G` and `hr` there is no surface, and the only scheme is `none`.

    Examples:
        >>> G, hr = problem.channel.matrices(best.d)
        >>> rigid = fimtorch.MatrixChannel(direct=problem.channel.direct, G=G, hr=hr)
    """

    G: Complex[Tensor, "B L N M"]
    hr: Complex[Tensor, "B L K N"]

    def __init__(
        self, *, direct: TensorLike, G: TensorLike | None = None, hr: TensorLike | None = None
    ) -> None:
        if (G is None) != (hr is None):
            raise InputError(f"{'G' if G is None else 'hr'}: missing; give both G and hr, or neither")
        super().__init__(direct=direct, G=G, hr=hr)

    @property
    def has_surface(self) -> bool:
        return "G" in self._names

    def links(self) -> Links:
        B, L, _, K, M = self.direct.shape
        if self.has_surface:
            G, hr = self.G, self.hr
        else:
            G = self.direct.new_zeros(B, L, 1, M)
            hr = self.direct.new_zeros(B, L, K, 1)
        outgoing = hr.flatten(1, 2)[:, :, None]
        incoming = G.mT.contiguous()
        eye = torch.eye(M, dtype=G.dtype, device=G.device)
        return Links(
            direct=self.direct.flatten(2, 3),
            outgoing=outgoing,
            out_rate=torch.zeros_like(outgoing.real[..., 0]),
            incoming=incoming,
            in_rate=torch.zeros_like(incoming.real[..., 0]),
            array=eye.expand(*incoming.shape[:2], -1, -1),
        )
