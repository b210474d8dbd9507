"""Problems, checks and command runners that the tests share."""

import os
import subprocess
import sys
from pathlib import Path

import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from fimtorch import MatrixChannel, Response, Scenario
from fimtorch.algorithms.common.system import System
from fimtorch.files import CONF
from fimtorch.model.schemes import SCHEMES

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}


class Mixing(Response):
    """A passive response that is a full matrix, and follows the positions: U·diag(theta)·U, U unitary."""

    def __init__(self, strength):
        self.strength = strength

    def matrix(self, theta, positions, behind):
        eye = torch.eye(theta.shape[1], device=theta.device)
        distance = ((positions[:, :, None] - positions[:, None]).square().sum(3) + eye).sqrt()
        reactance = (1 - eye) * self.strength / (2 * distance) * torch.cos(2 * torch.pi * distance)
        mixing = torch.linalg.solve(eye + 1j * reactance, eye - 1j * reactance)
        return (mixing * theta[:, None]) @ mixing


def cells(count):
    """Scenario fields for 1 to 4 cells."""
    stations = [[0, 200, 30], [0, 400, 30], [90, 300, 30], [-90, 300, 30]]
    centres = [[0, 280, 30], [0, 320, 30], [20, 300, 30], [-20, 300, 30]]
    return {"stations": stations[:count], "user_centres": centres[:count]}


def small(drops=4, seed=0, **fields):
    return Scenario(**{"ny": 3, "nz": 2, "noise_dbm": -70} | fields).draw(drops, seed)


def uneven(drops=2):
    """Every axis has its own length, and each power and noise its own value."""
    noise = [[-75, -72], [-70, -77], [-74, -71]]
    return small(
        drops, 1, **cells(3), antennas=5, out_paths=4, in_paths=7, power_dbm=[28, 30, 33], noise_dbm=noise
    )


def changed(problem, **arrays):
    return problem.replace(channel=problem.channel.replace(**arrays))


def as_matrices(problem):
    links = problem.channel.links()
    hr = links.merged.unflatten(1, problem.weights.shape[1:])
    return problem.replace(
        channel=MatrixChannel(direct=problem.channel.direct, G=links.incoming.mT @ links.array, hr=hr)
    )


def system_of(problem, scheme="fim", real=torch.float64):
    return System.build(problem, SCHEMES[scheme], real)


def random_design(problem):
    W = torch.randn(*problem.weights.shape, problem.sizes["M"], dtype=torch.complex128)
    W = W * (problem.power / W.abs().square().sum((2, 3))).sqrt()[..., None, None]
    return W, problem.theta0.clone(), problem.channel.d_max * (2 * torch.rand_like(problem.theta0.real) - 1)


def assert_feasible(problem, solution, scheme="fim"):
    assert all(x.isfinite().all() for x in (solution.W, solution.theta, solution.d, solution.wsr))
    assert (solution.W.abs().square().sum((2, 3)) <= problem.power * (1 + 1e-9)).all()
    assert ((solution.theta.abs() - int(scheme != "none")).abs() < 1e-9).all()
    assert (solution.d.abs() <= (0 if scheme in ("ris", "none") else problem.channel.d_max)).all()
    torch.testing.assert_close(solution.wsr, problem.wsr(solution.W, solution.theta, solution.d))


def configure(name, *overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return OmegaConf.to_container(compose(name, ["out=out", *overrides]), resolve=True)


def command(name, *overrides):
    return [sys.executable, str(ROOT / f"{name}.py"), *overrides]


def run(name, *overrides, **options):
    return subprocess.run(
        command(name, *overrides), capture_output=True, text=True, env=ENVIRONMENT, **options
    )
