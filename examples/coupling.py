"""Mutual coupling between a surface's elements, as a response of your own."""

from dataclasses import dataclass

import torch
from torch import Tensor

import fimtorch


@dataclass
class Coupled(fimtorch.Response):
    """Each element also scatters what the others send to it: Θ = (I − diag(theta)·S)⁻¹·diag(theta)."""

    name = "coupled"

    strength: float = 0.1  # |S| between elements half a wavelength apart

    def matrix(self, theta: Tensor, positions: Tensor, behind: bool) -> Tensor:
        eye = torch.eye(theta.shape[1], device=theta.device)
        distance = ((positions[:, :, None] - positions[:, None]).square().sum(3) + eye).sqrt()
        coupling = (1 - eye) * self.strength / (2 * distance) * torch.exp(-2j * torch.pi * distance)
        return torch.linalg.solve(eye - theta[..., None] * coupling, torch.diag_embed(theta))


if __name__ == "__main__":
    ideal = fimtorch.SceneScenario(ny=4, nz=4).draw(16)
    coupled = ideal.with_apertures(s={"response": "coupled", "strength": 0.1})
    unaware = fimtorch.Joint()(ideal)
    print("designed without the coupling:", coupled.wsr(unaware.W, unaware.theta, unaware.d).mean())
    print("designed with it:", fimtorch.Joint()(coupled).wsr.mean())
