"""Mutual coupling between a surface's elements, as a response of your own."""

from dataclasses import dataclass

import torch
from torch import Tensor

import fimtorch


@dataclass
class Coupled(fimtorch.Response):
    """The elements exchange power on the way in and on the way out: Θ = U·diag(theta)·U.

    U = (I + jX)⁻¹·(I − jX), where X has the mutual reactances. X is real and symmetric, so U is unitary,
    and the surface gives out just what it takes in, at any spacing.
    """

    name = "coupled"

    strength: float = 0.1  # |X| between elements half a wavelength apart

    def matrix(self, theta: Tensor, positions: Tensor, behind: bool) -> Tensor:
        eye = torch.eye(theta.shape[1], device=theta.device)
        distance = ((positions[:, :, None] - positions[:, None]).square().sum(3) + eye).sqrt()
        reactance = (1 - eye) * self.strength / (2 * distance) * torch.cos(2 * torch.pi * distance)
        mixing = torch.linalg.solve(eye + 1j * reactance, eye - 1j * reactance)
        return (mixing * theta[:, None]) @ mixing


if __name__ == "__main__":
    ideal = fimtorch.SceneScenario(ny=4, nz=4).draw(16)
    coupled = ideal.with_apertures(s={"response": "coupled", "strength": 0.1})
    unaware = fimtorch.Joint()(ideal)
    print("designed without the coupling:", coupled.wsr(unaware.W, unaware.theta, unaware.d).mean())
    print("designed with it:", fimtorch.Joint()(coupled).wsr.mean())
