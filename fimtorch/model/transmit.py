"""Base stations that morph, with no reflecting surface."""

from collections.abc import Callable
from typing import Any, Self

import torch
from jaxtyping import Complex, Float, Shaped
from torch import Tensor

from fimtorch.errors import InputError, check_integer, check_keys, overridden
from fimtorch.model.axes import LIMITS, SPACING, check_drop_size, match_axes
from fimtorch.model.channel import PathSum, RayChannel
from fimtorch.model.links import Links
from fimtorch.model.physics.coupling import KEYS as COUPLING_KEYS
from fimtorch.model.routes.cells import transmitted_links
from fimtorch.model.routes.sweeps import Routes
from fimtorch.model.tensors import TensorLike, abs2, phasor


def by_user(x: Shaped[Tensor, "B L L K P *S"]) -> Shaped[Tensor, "B U LP *S"]:
    """List each user's paths, base station by base station."""
    return x.flatten(2, 3).transpose(1, 2).flatten(2, 3)


class TransmitChannel(RayChannel):
    """Each base station is an `ny` × `nz` array whose antennas move by up to ±`d_max` wavelengths.

        h[b,l,k] = Σ_p tx_gain·conj(s(tx_azimuth, tx_elevation, d[b]))

    The N = L·M elements are the antennas, base station by base station. `theta` turns an antenna's
    phase, which W can do as well, so it is 1 in every solution. `direct` is 0. Neighbours are `spacing`
    wavelengths apart. docs/physics.md explains `coupling`, `efficiency`, `tx_range` and `frequency`.

    Examples:
        >>> drawn = fimtorch.Transmit().draw(4).channel
        >>> paths = {name: getattr(drawn, name) for name in ("tx_gain", "tx_azimuth", "tx_elevation")}
        >>> channel = fimtorch.TransmitChannel(**paths, ny=4, nz=2, d_max=0.5)
    """

    tx_gain: Complex[Tensor, "B L L K P"]
    tx_azimuth: Float[Tensor, "B L L K P"]
    tx_elevation: Float[Tensor, "B L L K P"]
    ny: int
    nz: int
    transmits = True
    derived = ("direct",)
    moving_ranges = ("tx_range",)
    optional_arrays = (*moving_ranges, "frequency")

    def __init__(
        self,
        *,
        tx_gain: TensorLike,
        tx_azimuth: TensorLike,
        tx_elevation: TensorLike,
        ny: int,
        nz: int,
        d_max: float,
        movable: TensorLike | None = None,
        spacing: float = SPACING,
        **physics: Any,
    ) -> None:
        check_keys("", physics, (*self.optional_arrays, *COUPLING_KEYS))
        paths = {"tx_gain": tx_gain, "tx_azimuth": tx_azimuth, "tx_elevation": tx_elevation}
        super().__init__(**paths, movable=movable, ny=ny, nz=nz, d_max=d_max, spacing=spacing, **physics)

    def _complete(self, arrays: dict[str, Tensor], settings: dict[str, int]) -> dict[str, int]:
        check_integer("ny", settings["ny"], 1, LIMITS["M"])
        check_integer("nz", settings["nz"], 1, LIMITS["M"] // settings["ny"])
        gain = arrays["tx_gain"]
        antennas = settings["ny"] * settings["nz"]
        sizes = match_axes({"tx_gain": gain.shape}, {"M": antennas})
        sizes["N"] = sizes["L"] * antennas
        check_drop_size(sizes | {"P": sizes["L"] * sizes["P"]})
        if overridden(self, PathSum, "coefficient"):
            raise InputError(f"{type(self).__name__}.coefficient: a transmitter has no phase shifters")
        arrays["direct"] = gain.detach().new_zeros(*gain.shape[:-1], antennas)
        return sizes

    def replace(self, **changes: Any) -> Self:
        if changes.get("direct") is not None and changes["direct"].any():
            raise InputError("direct: found links, expected none in transmit form; give them as paths")
        return super().replace(**changes)

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply `function` to each array as `Channel.map` does, but skip the check in `replace`.

        That check would stall a GPU.
        """
        channels = (self, *others)
        names = self.arrays()
        return super().replace(**{name: function(*(getattr(x, name) for x in channels)) for name in names})

    def forward(
        self, theta: Complex[Tensor, "B N"], d: Float[Tensor, "B N"] | None = None
    ) -> Complex[Tensor, "B L L K M"]:
        """Return the effective channel: the sum of each link's paths."""
        if self.is_beyond_paths:
            return self._by_routes(theta, d)
        by_station = (-1, self.sizes["L"], 1, 1, self.sizes["M"])
        paths, rate = self._waves("tx", -1)
        if d is not None:
            paths = paths * phasor(rate[..., None] * d.reshape(by_station)[..., None, :])
        return paths.sum(4) * theta.reshape(by_station)

    def routes(self) -> Routes:
        return Routes.of(self.layout, (), transmitted_links(self.arrays()), self.band_frequency)

    def direct_gain(self) -> Float[Tensor, "B L L K"]:
        return self.sizes["M"] * abs2(self.tx_gain).sum(4)

    def absorb_phases(self, W: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Fold theta into W, and return it with a theta of ones.

        Solvers keep theta free, so that an antenna can jump to another displacement in phase.
        """
        return W * theta.unflatten(1, (self.sizes["L"], 1, -1)), torch.ones_like(theta)

    @property
    def _keeps_forward(self) -> bool:
        return self._inherits(TransmitChannel, "forward", "links")

    @property
    def grid(self) -> tuple[int, int]:
        """The size (ny, L·nz) of the base stations' arrays, stacked along z."""
        return self.ny, self.sizes["L"] * self.nz

    @property
    def link_sizes(self) -> dict[str, int]:
        return super().link_sizes | {"P": self.sizes["L"] * self.sizes["P"], "FED": 1}

    def links(self) -> Links:
        """Return the links of an equivalent surface with one feed per element.

        Each of its paths leaves one base station's part of that surface.
        """
        gain = self.tx_gain
        paths, rate = self._waves("tx", -1)
        B, L, _, _, M = self.direct.shape
        own = torch.eye(L, device=gain.device).repeat_interleave(self.sizes["P"], 0)
        outgoing = by_user(paths)[..., None, :] * own[..., None]
        feeds = torch.eye(L * M, dtype=gain.dtype, device=gain.device).view(L, M, -1).expand(B, -1, -1, -1)
        return Links(
            direct=self.direct.flatten(2, 3),
            outgoing=outgoing.flatten(3),
            out_rate=by_user(rate),
            incoming=feeds,
            in_rate=torch.zeros_like(feeds.real[..., 0]),
            array=feeds[:, :1, :, :M].expand(-1, L, -1, -1),
        )
