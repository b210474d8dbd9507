"""A channel and a scenario of your own: users so near the surface that its waves are spherical."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

import fimtorch


class NearFieldChannel(fimtorch.Channel):
    """`stations` [B, L, M, 3] and `users` [B, L, K, 3] are in wavelengths from the surface's centre."""

    uncertain = ("users",)  # `csi_error` disturbs these, beside `direct`

    def forward(self, theta: Tensor, d: Tensor) -> Tensor:
        z, y = (
            x.flatten().to(d)
            for x in torch.meshgrid(torch.arange(self.nz), torch.arange(self.ny), indexing="ij")
        )
        elements = torch.stack([d, (y - y.mean()).expand_as(d) / 2, (z - z.mean()).expand_as(d) / 2], 2)
        G, hr = (self.wave(x[..., None, :], elements[:, None, None]) for x in (self.stations, self.users))
        return self.direct + torch.einsum("bcmn,blkn->bclkm", G, hr * theta[:, None, None])

    def wave(self, point: Tensor, element: Tensor) -> Tensor:
        distance = (point - element).norm(dim=-1)
        return torch.polar(1 / (4 * math.pi * distance), -math.tau * distance)


@dataclass(frozen=True, kw_only=True)
class NearFieldScenario(fimtorch.Scenario):
    """It takes the directions of a drawn drop's first paths, and puts each user at `distance` wavelengths."""

    distance: float = 12.0

    def draw(self, drops: int, seed: int = 0, *, first: int = 0) -> fimtorch.Problem:
        problem = super().draw(drops, seed, first=first)
        drawn = problem.channel

        def towards(azimuth: Tensor) -> Tensor:
            return torch.stack([(azimuth / 2).cos(), (azimuth / 2).sin(), 0 * azimuth], -1)

        antennas = torch.arange(self.antennas)[:, None] * torch.tensor([0, 0.5, 0])
        channel = NearFieldChannel(
            direct=drawn.direct,
            stations=2000 * towards(drawn.in_azimuth[..., :1]) + antennas,
            users=self.distance * towards(drawn.out_azimuth[..., 0]),
            ny=self.ny,
            nz=self.nz,
            d_max=self.d_max,
        )
        return problem.replace(channel=channel)
