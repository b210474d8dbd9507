"""The pilot measurements of a channel, from which an estimator works."""

from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.errors import InputError, check_keys
from fimtorch.model.axes import AXES, match_axes, require
from fimtorch.model.channel import Channel, MatrixChannel, PathChannel, PathSum, RayChannel
from fimtorch.model.links import Links
from fimtorch.model.physics.coupling import KEYS as COUPLING_KEYS
from fimtorch.model.routes.cells import reflected_links
from fimtorch.model.routes.link import Link
from fimtorch.model.tensors import TensorLike, as_tensor
from fimtorch.model.transmit import TransmitChannel

SOUNDED = ("sounded", "sounding_theta", "sounding_d", "sounding_noise")
INCOMING = ("in_gain", "in_azimuth", "in_elevation", "bs_angle")
KNOWN = (*INCOMING, "G", "movable", "ny", "nz", "d_max", "spacing")  # neither base stations nor surface move
KNOWN_PHYSICS = (*COUPLING_KEYS, "frequency")

Ends = tuple[str, str]


class Sounding(RayChannel):
    """Noisy measurements of h under T settings of the surface. They stand in a `Problem` for its channel.

    It holds no truth, so it has no `forward`. An `Estimator` makes a channel of it.

    Examples:
        >>> sounding = fimtorch.Pilots(16).sound(problem).channel
        >>> sounding.sounded.shape  # drop, slot, base station, cell, user, antenna
        torch.Size([8, 16, 2, 2, 2, 4])

    Args:
        sounded: [B, T, L, L, K, M].
        sounding_theta, sounding_d: [T, N] or [B, T, N], the surface in each slot.
        sounding_noise: The variance of each entry's error: a scalar, [L, K] or [B, L, K].
        **known: The arguments of a `PathChannel` without `direct` and the three `out_*`; or `G` of a
            `MatrixChannel`; or `ny`, `nz` and `d_max` of a `TransmitChannel`. Paths may have coupling and a
            `frequency`, but no ranges.
    """

    sounded: Complex[Tensor, "B T L L K M"]
    sounding_theta: Complex[Tensor, "B T N"]
    sounding_d: Float[Tensor, "B T D"]
    sounding_noise: Float[Tensor, "B L K"]
    derived = ("direct",)  # the mean over the slots
    moving_ranges = ()
    optional_arrays: tuple[str, ...] = ("frequency",)

    def __init__(
        self,
        *,
        sounded: TensorLike,
        sounding_theta: TensorLike,
        sounding_d: TensorLike,
        sounding_noise: float | TensorLike,
        **known: Any,
    ) -> None:
        check_keys("", known, (*KNOWN, *KNOWN_PHYSICS) if "ny" in known else KNOWN)
        measured = as_tensor("sounded", sounded)
        sizes = match_axes({"sounded": measured.shape})
        theta, d, noise = map(as_tensor, SOUNDED[1:], (sounding_theta, sounding_d, sounding_noise))
        theta, d = (x.expand(sizes["B"], -1, -1) if x.ndim == 2 else x for x in (theta, d))
        full = [sizes[axis] for axis in AXES["sounding_noise"]]
        noise = noise.to(measured.device).expand(full) if list(noise.shape) in ([], full[1:]) else noise
        super().__init__(**known, **dict(zip(SOUNDED, (measured, theta, d, noise), strict=True)))
        if "ny" not in known:  # matrices hold all of their physics
            self.optional_arrays = ()

    def _complete(self, arrays: dict[str, Tensor], settings: dict[str, Any]) -> dict[str, int]:
        arrays["direct"] = arrays["sounded"].mean(1)
        self.transmits = "ny" in settings and "in_gain" not in arrays
        sizes = super()._complete(arrays, settings)
        return {"M": sizes["N"], "N": sizes["N"] * arrays["sounded"].shape[2]} if self.transmits else sizes

    def check_values(self) -> None:
        """Refuse settings that no surface can take, and a noise that is no variance."""
        super().check_values()
        noise = self.sounding_noise
        require("sounding_noise", noise, noise >= 0, "a variance, in the unit of |h|² and not in dB")
        self._check_settings()

    def _check_settings(self) -> None:
        theta, d = self.sounding_theta.abs(), self.sounding_d
        expected = "complex numbers of modulus 1, exp(j·phase), or 0 for an element that is off"
        require("sounding_theta", theta, (theta - 1).abs().minimum(theta) < 1e-2, expected)
        expected = f"wavelengths, within ±d_max = {self.d_max:g}"
        require("sounding_d", d, d.abs() <= self.d_max * (1 + 1e-6), expected)

    @property
    def known(self) -> dict[str, Tensor]:
        """The arrays that an estimate takes over as they are."""
        return {name: x for name, x in self.arrays().items() if name in (*KNOWN, *KNOWN_PHYSICS)}

    @property
    def incoming(self) -> dict[Ends, Link]:
        """The known links from the stations to the surface, between the apertures of `layout`."""
        if "G" in self._names:
            return {(f"b{b}", "s"): {"matrix": x} for b, x in enumerate(self.known["G"].unbind(1))}
        links = reflected_links(self.without_paths().arrays()) if "in_gain" in self._names else {}
        return {ends: link for ends, link in links.items() if ends[1] == "s"}

    def completed(self, copies: int = 1, **users_side: Tensor) -> Channel:
        """Build a channel from the known arrays and these: `direct` with `out_*` or `hr`; or `tx_*`.

        The given arrays may hold several `copies` of each drop in a row.
        """
        kind: Any
        if self.transmits:
            kind = TransmitChannel
        else:
            kind = PathChannel if "out_gain" in users_side else MatrixChannel
        known = self.known
        settings = self.settings
        if kind is MatrixChannel and self.can_morph:
            if "coupling" in settings:
                raise InputError(
                    "estimator: matrices cannot hold the coupling; use sparse, or scenario=scene"
                )
            known, settings = {"G": self._as_paths().matrices()[0]}, {}
        return kind(
            **{name: x.repeat_interleave(copies, 0) for name, x in known.items()}, **settings, **users_side
        )

    def without_paths(self) -> Channel:
        """Return the channel whose direct links are the slots' mean, with no paths from elements to users."""
        if not self.can_morph:
            hr = self.direct.new_zeros([self.sizes[axis] for axis in AXES["hr"]])
            return self.completed(1, direct=self.direct, **{"hr": hr} if self.has_surface else {})
        side, direct = ("tx", {}) if self.transmits else ("out", {"direct": self.direct})
        none = torch.zeros_like((self.direct if self.transmits else self.direct[:, 0]).real[..., :1])
        return self.completed(1, **direct, **{f"{side}_{x}": none for x in ("gain", "azimuth", "elevation")})

    def _as_paths(self) -> PathSum:
        if not isinstance(channel := self.without_paths(), PathSum):
            raise InputError("a scene's sounding has no links; estimate it, as in fimtorch.Sparse()(problem)")
        return channel

    def forward(self, theta: Tensor, d: Tensor | None = None) -> Tensor:
        raise InputError("a sounding is no channel; estimate one first, as in fimtorch.Sparse()(problem)")

    def links(self) -> Links:
        return self._as_paths().links()

    @property
    def is_path_sum(self) -> bool:
        return not self.is_beyond_paths

    @property
    def has_surface(self) -> bool:
        return self.can_morph or "G" in self._names

    @property
    def grid(self) -> tuple[int, int]:
        ny, nz = super().grid
        return ny, nz * (self.sizes["L"] if self.transmits else 1)
