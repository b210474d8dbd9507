"""Semidefinite relaxation of the phases, as a solver of your own: python -m examples.sdr

It needs CVXPY. Each round takes W from WMMSE, the phases from a relaxation with Gaussian randomisation, and
the shape from gradient steps, since the channel is not quadratic in the displacements.
"""

from collections.abc import Iterator

import cvxpy
import numpy as np
import torch
from torch import Tensor

import fimtorch

CHANNELS = fimtorch.PathChannel, fimtorch.MatrixChannel
STEPS = 0.8 / 2 ** np.arange(10)  # wavelengths by which a gradient step may move the element that moves most


def relax(cost: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Return theta of modulus 1 that makes x^H·cost·x small, where x is theta with a 1 appended."""
    cost = cost - np.diag(np.diag(cost))  # the diagonal adds a constant, which would only cost accuracy
    X = cvxpy.Variable(cost.shape, hermitian=True)  # stands for x·x^H, without its rank of 1
    objective = cvxpy.real(cvxpy.sum(cvxpy.multiply(cost.conj() / (np.abs(cost).max() or 1), X)))
    cvxpy.Problem(cvxpy.Minimize(objective), [X >> 0, cvxpy.diag(X) == 1]).solve(cvxpy.SCS, eps=1e-3)
    values, vectors = np.linalg.eigh(X.value)
    gaussian = rng.standard_normal((len(cost), draws, 2)) @ [1, 1j]
    x = np.exp(1j * np.angle(np.column_stack([vectors[:, -1], vectors * values.clip(0) ** 0.5 @ gaussian])))
    best = x[:, (x.conj() * (cost @ x)).sum(0).real.argmin()]
    return best[:-1] / best[-1]


def weighted_mse(problem: fimtorch.Problem, W: Tensor, theta: Tensor, d: Tensor) -> Tensor:
    """Return the matrices [B, N + 1, N + 1] whose quadratic form is WMMSE's cost, up to a constant."""
    G, hr = problem.channel.matrices(d)
    reflected = torch.einsum("blkn,bsnm,bsjm->blksjn", hr, G, W)
    direct = torch.einsum("bslkm,bsjm->blksj", problem.channel.direct, W)
    terms = torch.cat([reflected, direct[..., None]], 5) / problem.noise.sqrt()[..., None, None, None]
    terms = terms.flatten(3, 4).flatten(1, 2)  # [drop, user, stream, entry of x]
    heard = torch.einsum("bujn,bn->buj", terms, torch.cat([theta, torch.ones_like(theta[:, :1])], 1))
    signal = heard.diagonal(dim1=1, dim2=2)
    total = heard.abs().square().sum(2) + 1
    weight = problem.weights.flatten(1) * total / (total - signal.abs().square())
    errors = (signal.conj() / total)[..., None, None] * terms  # of each stream, behind the MMSE receiver
    errors[..., -1] -= torch.eye(errors.shape[1], device=errors.device)
    return torch.einsum("bu,bujn,bujm->bnm", weight.to(errors), errors.conj(), errors)


class SDR(fimtorch.Solver):
    def __init__(self, rounds: int = 30, tolerance: float = 1e-3, draws: int = 100) -> None:
        super().__init__()
        self.rounds = rounds
        self.tolerance = tolerance  # a drop stops once a round gains less than this share of its WSR
        self.draws = draws

    def check(self, problem: fimtorch.Problem) -> None:
        super().check(problem)
        channel = problem.channel
        beyond = {
            f"the objective {problem.objective}": type(problem.objective) is not fimtorch.SumRate,
            "constraints": problem.constraints,
            "several user antennas": problem.user_antennas > 1,
            f"a {type(channel).__name__}": type(channel) not in CHANNELS,
            "coupling or spherical waves": {"coupling", "near_field"} & set(channel.physics),
        }
        for feature in (name for name, present in beyond.items() if present):
            raise fimtorch.InputError(f"SDR: takes only the sum rate on one plain surface, found {feature}")

    def design(self, problem: fimtorch.Problem, scheme: str) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        if problem.groups:
            raise fimtorch.InputError("SDR: takes only drops that stand alone, found groups")
        rngs = [np.random.default_rng(key % 2**64) for key in problem.keys.tolist()]
        theta, d = fimtorch.start_surface(problem, scheme)
        design = fimtorch.wmmse(problem, theta, d), theta, d
        running = torch.ones_like(problem.keys, dtype=torch.bool)

        def or_better(*new: Tensor) -> tuple[Tensor, ...]:
            """Return the new design in the drops where it is better, and the present one in the others."""
            new = fimtorch.project(problem, *new, scheme)
            wins = running & (problem.wsr(*new) > problem.wsr(*design))
            return tuple(
                x.where(wins.view(-1, *[1] * (x.ndim - 1)), y) for x, y in zip(new, design, strict=True)
            )

        for _ in range(self.rounds):
            before = problem.wsr(*design)
            if scheme not in ("random_phase", "none"):
                costs = weighted_mse(problem, *design).numpy(force=True)
                theta = design[1].clone()
                for drop in running.nonzero()[:, 0].tolist():
                    theta[drop] = torch.as_tensor(relax(costs[drop], self.draws, rngs[drop]))
                design = or_better(design[0], theta, design[2])
            for _ in range(10 if scheme in ("fim", "random_phase") and problem.channel.d_max else 0):
                W, theta, d = design
                moving = d.clone().requires_grad_()
                (slope,) = torch.autograd.grad(problem.wsr(W, theta, moving).sum(), moving)
                direction = slope / (slope.abs().amax(1, True) + 1e-300)
                for step in STEPS:
                    design = or_better(W, theta, d + step * direction)
            design = or_better(fimtorch.wmmse(problem, *design[1:]), *design[1:])
            yield design
            running &= problem.wsr(*design) > (1 + self.tolerance) * before
            if not running.any():
                break


if __name__ == "__main__":
    drops = fimtorch.Scenario(ny=8).draw(4)
    for solver in (SDR(), fimtorch.BCD(), fimtorch.Joint()):
        print(f"{type(solver).__name__}: {solver(drops, 'fim').wsr.mean():.2f} bit/s/Hz")
