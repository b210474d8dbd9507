"""The two forms of channel, as modules that map a surface to the effective channel."""

from collections.abc import Callable
from typing import Any, Self

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor, nn

from fimtorch.errors import InputError, check_integer, check_number
from fimtorch.model.axes import LIMITS, MAX_RANGE, check_drop_size, match_axes
from fimtorch.model.links import Links
from fimtorch.model.steering import flat_response, line_response, morph_rate

COMPLEX_ARRAYS = ("direct", "in_gain", "out_gain", "G", "hr", "theta0", "W", "theta")


class Channel(nn.Module):
    """A batch of channels. Its arrays are buffers, or parameters if given as such."""

    direct: Complex[Tensor, "B L L K M"]
    movable: Bool[Tensor, "B N"] | None
    d_max: float

    def __init__(self, arrays: dict[str, Tensor], settings: dict[str, Any], known: dict[str, int]) -> None:
        super().__init__()
        self.sizes = match_axes({name: x.shape for name, x in arrays.items()}, known)
        check_drop_size(self.sizes)
        self.settings = settings
        self._names = tuple(arrays)
        real = arrays["direct"].dtype.to_real()
        for name, x in arrays.items():
            if x.is_complex() and name not in COMPLEX_ARRAYS:
                raise InputError(f"{name}: found complex numbers, expected real ones")
            if isinstance(x, nn.Parameter):
                self.register_parameter(name, x)
            elif name == "movable":
                self.register_buffer(name, x)
            else:
                self.register_buffer(name, x.to(real.to_complex() if name in COMPLEX_ARRAYS else real))

    def arrays(self) -> dict[str, Tensor]:
        """The arrays, under their names in a case file."""
        return {name: getattr(self, name) for name in self._names}

    @property
    def grid(self) -> tuple[int, int]:
        """(ny, nz). A matrix channel's elements count as one row."""
        return self.settings.get("ny", self.sizes["N"]), self.settings.get("nz", 1)

    def replace(self, **changes: Any) -> Self:
        """A copy with some of the constructor's arguments changed."""
        return type(self)(**{**self.arrays(), **self.settings, **changes})

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """A copy with `function` applied to each array."""
        return self.replace(**{name: function(x) for name, x in self.arrays().items()})

    def links(self) -> Links:
        """The paths' responses on the flat surface."""
        raise NotImplementedError

    def forward(
        self, theta: Complex[Tensor, "B N"], d: Float[Tensor, "B N"] | None = None
    ) -> Complex[Tensor, "B L L K M"]:
        """h[b,l,k] = direct[b,l,k] + (hr[l,k] ⊙ theta)·G[b], equation (10).

        Args:
            theta: Reflection coefficients.
            d: Displacements in wavelengths; flat if omitted.
        """
        links = self.links() if d is None else self.links().displaced(d)
        return links.effective(theta.to(self.direct.dtype)).reshape(self.direct.shape)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # `Module.to(torch.float64)` would discard imaginary parts, and `double()` skip them.
        def convert(x: Tensor) -> Tensor:
            if x.dtype == torch.bool:
                return fn(x)
            pairs = fn(torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).real
            return torch.view_as_complex(pairs.contiguous()) if x.is_complex() else pairs

        super()._apply(convert, recurse)
        return self


class PathChannel(Channel):
    """Far-field paths to and from a surface that can morph, equations (8) and (9).

        hr[l,k] = Σ_p out_gain·conj(s(out_azimuth, out_elevation, d))
        G[b]    = Σ_q in_gain·s(in_azimuth, in_elevation, d)·ula(bs_angle)^H

    Gains are amplitudes, and a gain of 0 pads. Angles are in radians. The surface has `ny` × `nz`
    elements that move by up to ±`d_max` wavelengths; `movable` pins the others flat.
    """

    in_gain: Complex[Tensor, "B L Q"]
    in_azimuth: Float[Tensor, "B L Q"]
    in_elevation: Float[Tensor, "B L Q"]
    bs_angle: Float[Tensor, "B L Q"]
    out_gain: Complex[Tensor, "B L K P"]
    out_azimuth: Float[Tensor, "B L K P"]
    out_elevation: Float[Tensor, "B L K P"]

    def __init__(
        self,
        *,
        direct: Tensor,
        in_gain: Tensor,
        in_azimuth: Tensor,
        in_elevation: Tensor,
        bs_angle: Tensor,
        out_gain: Tensor,
        out_azimuth: Tensor,
        out_elevation: Tensor,
        ny: int,
        nz: int,
        d_max: float,
        movable: Tensor | None = None,
    ) -> None:
        check_integer("ny", ny, 1, LIMITS["N"])
        check_integer("nz", nz, 1, LIMITS["N"] // ny)
        check_number("d_max", d_max, 0, MAX_RANGE)
        arrays = {"direct": direct, "in_gain": in_gain, "in_azimuth": in_azimuth}
        arrays |= {"in_elevation": in_elevation, "bs_angle": bs_angle, "out_gain": out_gain}
        arrays |= {"out_azimuth": out_azimuth, "out_elevation": out_elevation}
        if movable is not None:
            arrays["movable"] = movable.bool()
        super().__init__(arrays, {"ny": ny, "nz": nz, "d_max": d_max}, {"N": ny * nz})
        self.ny, self.nz, self.d_max = ny, nz, float(d_max)
        if movable is None:
            self.movable = None

    def links(self) -> Links:
        def respond(gain: Tensor, azimuth: Tensor, elevation: Tensor) -> Tensor:
            along_z, along_y = flat_response(azimuth, elevation, self.ny, self.nz)
            return ((gain[..., None] * along_z)[..., None] * along_y[..., None, :]).flatten(-2)

        # Negating both angles conjugates the flat response.
        outgoing = respond(self.out_gain, -self.out_azimuth, -self.out_elevation)
        return Links(
            direct=self.direct.flatten(2, 3),
            outgoing=outgoing.flatten(1, 2),
            out_rate=-morph_rate(self.out_azimuth, self.out_elevation).flatten(1, 2),
            incoming=respond(self.in_gain, self.in_azimuth, self.in_elevation),
            in_rate=morph_rate(self.in_azimuth, self.in_elevation),
            array=line_response(-self.bs_angle.sin(), self.sizes["M"]),
        )


class MatrixChannel(Channel):
    """A rigid surface's channels: `G` from base station to surface, `hr` from surface to user."""

    G: Complex[Tensor, "B L N M"]
    hr: Complex[Tensor, "B L K N"]

    def __init__(self, *, direct: Tensor, G: Tensor, hr: Tensor) -> None:
        super().__init__({"direct": direct, "G": G, "hr": hr}, {}, {})
        self.d_max, self.movable = 0.0, None

    def links(self) -> Links:
        outgoing, incoming = self.hr.flatten(1, 2)[:, :, None], self.G.mT.contiguous()
        eye = torch.eye(self.sizes["M"], dtype=self.G.dtype, device=self.G.device)
        return Links(
            direct=self.direct.flatten(2, 3),
            outgoing=outgoing,
            out_rate=torch.zeros_like(outgoing.real[..., 0]),
            incoming=incoming,
            in_rate=torch.zeros_like(incoming.real[..., 0]),
            array=eye.expand(*incoming.shape[:2], -1, -1),
        )
