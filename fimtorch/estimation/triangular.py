"""The QR decomposition of a batch of linear systems, in the form that suits each device."""

import torch
from jaxtyping import Complex
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.model.tensors import abs2, floor, unit

Matrices = Complex[Tensor, "*S rows columns"]
Sides = Complex[Tensor, "*S rows sides"]
Reduced = tuple[Complex[Tensor, "*S fewer columns"], Complex[Tensor, "*S fewer sides"]]


def triangular(matrices: Matrices, sides: Sides) -> Reduced:
    """Return R and Q^H·sides, where matrices = Q·R and Q has orthonormal columns, whatever the rank."""
    return (by_lapack if matrices.is_cpu else by_reflections)(matrices, sides)


def by_lapack(matrices: Matrices, sides: Sides) -> Reduced:
    """Reduce by torch's own QR. It is the faster on a CPU, but CUDA forms Q one matrix at a time."""
    basis, upper = torch.linalg.qr(matrices)
    return upper, basis.mH @ sides


def by_reflections(matrices: Matrices, sides: Sides) -> Reduced:
    """Reduce by Householder reflections, each of which acts on the whole batch at once."""
    rest = torch.cat([matrices, sides], -1)
    done = [rest[..., :0, :]]
    for column in range(min(matrices.shape[-2:])):
        # Beyond the rank only rounding errors are left, whose squares could underflow.
        x = rest[..., :1] / floor(rest[..., :1].abs().amax(-2, keepdim=True))
        first = x[..., :1, :]
        normal = torch.cat([first + unit(first) * x.norm(dim=-2, keepdim=True), x[..., 1:, :]], -2)
        rest = rest.addcmul(normal * (-2 / floor(abs2(normal).sum(-2, keepdim=True))), normal.mH @ rest)
        done.append(pad(rest[..., :1, :], (column, 0)))
        rest = rest[..., 1:, 1:]
    reduced = torch.cat(done, -2)
    return reduced[..., : matrices.shape[-1]], reduced[..., matrices.shape[-1] :]
