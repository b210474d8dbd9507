"""The pilot measurements of a channel, from which an estimator works."""

from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.errors import InputError, check_keys
from fimtorch.model.axes import AXES, match_axes, require
from fimtorch.model.channel import MatrixChannel, PathChannel, PathSum
from fimtorch.model.links import Links
from fimtorch.model.tensors import TensorLike, as_tensor
from fimtorch.model.transmit import TransmitChannel

SOUNDED = ("sounded", "sounding_theta", "sounding_d", "sounding_noise")
INCOMING = ("in_gain", "in_azimuth", "in_elevation", "bs_angle")
KNOWN = (*INCOMING, "G", "movable", "ny", "nz", "d_max", "spacing")  # neither base stations nor surface move


class Sounding(PathSum):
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
            `MatrixChannel`; or `ny`, `nz` and `d_max` of a `TransmitChannel`.
    """

    sounded: Complex[Tensor, "B T L L K M"]
    sounding_theta: Complex[Tensor, "B T N"]
    sounding_d: Float[Tensor, "B T N"]
    sounding_noise: Float[Tensor, "B L K"]
    derived = ("direct",)  # the mean over the slots
    has_spacing = True

    def __init__(
        self,
        *,
        sounded: TensorLike,
        sounding_theta: TensorLike,
        sounding_d: TensorLike,
        sounding_noise: float | TensorLike,
        **known: Any,
    ) -> None:
        check_keys("", known, KNOWN)
        measured = as_tensor("sounded", sounded)
        sizes = match_axes({"sounded": measured.shape})
        theta, d, noise = map(as_tensor, SOUNDED[1:], (sounding_theta, sounding_d, sounding_noise))
        theta, d = (x.expand(sizes["B"], -1, -1) if x.ndim == 2 else x for x in (theta, d))
        full = [sizes[axis] for axis in AXES["sounding_noise"]]
        noise = noise.to(measured.device).expand(full) if list(noise.shape) in ([], full[1:]) else noise
        super().__init__(**known, **dict(zip(SOUNDED, (measured, theta, d, noise), strict=True)))

    def _complete(self, arrays: dict[str, Tensor], settings: dict[str, Any]) -> dict[str, int]:
        arrays["direct"] = arrays["sounded"].mean(1)
        self.transmits = "ny" in settings and "in_gain" not in arrays
        sizes = super()._complete(arrays, settings)
        return {"M": sizes["N"], "N": sizes["N"] * arrays["sounded"].shape[2]} if self.transmits else sizes

    def check_values(self) -> None:
        """Refuse settings that no surface can take, and a noise that is no variance."""
        noise, theta, d = self.sounding_noise, self.sounding_theta.abs(), self.sounding_d
        require("sounding_noise", noise, noise >= 0, "a variance, in the unit of |h|² and not in dB")
        expected = "complex numbers of modulus 1, exp(j·phase), or 0 for an element that is off"
        require("sounding_theta", theta, (theta - 1).abs().minimum(theta) < 1e-2, expected)
        expected = f"wavelengths, within ±d_max = {self.d_max:g}"
        require("sounding_d", d, d.abs() <= self.d_max * (1 + 1e-6), expected)

    def completed(self, copies: int = 1, **users_side: Tensor) -> PathSum:
        """Build a channel from the known arrays and these: `direct` with `out_*` or `hr`; or `tx_*`.

        The given arrays may hold several `copies` of each drop in a row.
        """
        kind: Any
        if self.transmits:
            kind = TransmitChannel
        else:
            kind = PathChannel if "out_gain" in users_side else MatrixChannel
        known = {name: x for name, x in self.arrays().items() if name in KNOWN}
        settings = self.settings
        if kind is MatrixChannel and self.can_morph:
            known, settings = {"G": self.without_paths().matrices()[0]}, {}
        return kind(
            **{name: x.repeat_interleave(copies, 0) for name, x in known.items()}, **settings, **users_side
        )

    def without_paths(self) -> PathSum:
        """Return the channel whose direct links are the slots' mean, with no paths from elements to users."""
        if not self.can_morph:
            hr = self.direct.new_zeros([self.sizes[axis] for axis in AXES["hr"]])
            return self.completed(1, direct=self.direct, **{"hr": hr} if self.has_surface else {})
        side, direct = ("tx", {}) if self.transmits else ("out", {"direct": self.direct})
        none = torch.zeros_like((self.direct if self.transmits else self.direct[:, 0]).real[..., :1])
        return self.completed(1, **direct, **{f"{side}_{x}": none for x in ("gain", "azimuth", "elevation")})

    def forward(self, theta: Tensor, d: Tensor | None = None) -> Tensor:
        raise InputError("a sounding is no channel; estimate one first, as in fimtorch.Sparse()(problem)")

    def links(self) -> Links:
        return self.without_paths().links()

    @property
    def is_path_sum(self) -> bool:
        return True

    @property
    def has_surface(self) -> bool:
        return self.can_morph or "G" in self._names

    @property
    def grid(self) -> tuple[int, int]:
        ny, nz = super().grid
        return ny, nz * (self.sizes["L"] if self.transmits else 1)
