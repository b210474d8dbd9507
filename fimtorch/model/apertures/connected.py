"""A beyond-diagonal surface, whose elements are connected in groups by a lossless, reciprocal network."""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Complex
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.errors import check_integer
from fimtorch.model.apertures.response import Response, Setting, Steps
from fimtorch.model.tensors import inverse, straight_through

Blocks = Complex[Tensor, "B blocks size size"]

NEAR = 1e-3  # from a unitary matrix: within it, two Newton-Schulz steps reach one


@dataclass(frozen=True)
class Connected(Response):
    """A beyond-diagonal surface, whose setting holds the diagonal blocks of Θ, of size `group`.

    The last block is padded with an identity, if its group is smaller.
    """

    name = "connected"
    has_phases = False

    group: int

    def check(self, elements: int) -> None:
        check_integer("group", self.group, 1, elements)

    def _blocks(self, x: Tensor) -> Tensor:
        return x.unflatten(1, (-1, self.group, self.group))

    def _exists(self, elements: int, device: torch.device) -> Bool[Tensor, "blocks size size"]:
        real = torch.arange(elements + -elements % self.group, device=device).view(-1, self.group) < elements
        return real[:, :, None] & real[:, None]

    def of_phases(self, phases: Tensor) -> Setting:
        padded = pad(phases, (0, -phases.shape[1] % self.group), value=1)
        return torch.diag_embed(padded.unflatten(1, (-1, self.group))).flatten(1)

    def nearest(self, theta: Setting, elements: int) -> Setting:
        """Return the nearest symmetric unitary blocks: the polar factors of the symmetric parts.

        The final Newton-Schulz steps give the gradient, which an SVD cannot.
        """
        blocks = self._blocks(theta)
        eye = torch.eye(self.group, device=theta.device)
        blocks = torch.where(self._exists(elements, theta.device), (blocks + blocks.mT) / 2, eye)
        if not ((blocks @ blocks.mH - eye).abs() < NEAR / self.group).all():
            size = blocks.detach().abs().amax((2, 3), keepdim=True)
            left, _, right = torch.linalg.svd(blocks.detach() + (NEAR**2 * size + (size == 0)) * eye)
            blocks = straight_through((left @ right + (left @ right).mT) / 2, blocks)
        for _ in range(2):
            blocks = 1.5 * blocks - 0.5 * blocks @ blocks.mH @ blocks
        return blocks.flatten(1)

    def matrix(self, theta: Setting, positions: Tensor, behind: bool) -> Blocks:
        return self._blocks(theta)

    def room(self, theta: Setting, elements: int) -> tuple[Steps, Steps]:
        """Return the bounds on a step, which are infinite except on the padding.

        A step is a real matrix per block, whose symmetric and antisymmetric parts make a Hermitian one.
        """
        wide = torch.where(self._exists(elements, theta.device), torch.inf, 0).to(theta.real).flatten()
        return -wide.expand_as(theta), wide.expand_as(theta)

    def moved(self, theta: Setting, steps: Steps, elements: int) -> Setting:
        """Return U·Θ·Uᵀ, where U is the Cayley transform of the Hermitian matrix that the steps make."""
        x = self._blocks(steps) / 8
        eye = torch.eye(self.group, device=theta.device)
        unitary = 2 * inverse(torch.complex(eye + x.mT - x, -x - x.mT)) - eye
        return (unitary @ self._blocks(theta) @ unitary.mT).flatten(1)

    def _places(self, elements: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """Return a mask of the setting's entries that belong to Θ, and their rows and columns in Θ."""
        exists = self._exists(elements, device)
        block, row, column = exists.nonzero().T
        return exists.flatten(), block * self.group + row, block * self.group + column

    def stored(self, theta: Setting, elements: int) -> Tensor:
        exists, rows, columns = self._places(elements, theta.device)
        matrix = theta.new_zeros(len(theta), elements, elements)
        matrix[:, rows, columns] = theta[:, exists]
        return matrix

    def setting(self, stored: Tensor) -> Setting:
        exists, rows, columns = self._places(stored.shape[1], stored.device)
        theta = self.of_phases(torch.ones_like(stored[:, 0])) * stored.flatten(1).any(1, keepdim=True)
        theta[:, exists] = stored[:, rows, columns]
        return theta
