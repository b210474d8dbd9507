"""Elements that also choose how strongly they reflect, as one new block: python -m examples.amplitudes"""

import torch
from torch import Tensor

import fimtorch
from fimtorch.model.block import Block


class Amplitudes(Block):
    """The modulus of each reflection coefficient. It stays above 0, where the phase would be lost."""

    name, low, high = "amplitude", 1e-6, 1.0

    def read(self, array: Tensor) -> Tensor:
        return array.abs()

    def write(self, x: Tensor, array: Tensor) -> Tensor:
        return torch.sgn(array) * x


class Attenuating(fimtorch.PathChannel):
    blocks = (Amplitudes(),)


def with_amplitudes(problem: fimtorch.Problem) -> fimtorch.Problem:
    return problem.replace(channel=Attenuating(**Attenuating.arguments_from(problem.channel)))


if __name__ == "__main__":
    crowded = fimtorch.Scenario(antennas=1, users=1, ny=2, nz=2, power_dbm=70).draw(64)
    for name, problem in (("Phases", crowded), ("Phases and amplitudes", with_amplitudes(crowded))):
        print(f"{name}: {fimtorch.Joint()(problem).wsr.mean():.3f} bit/s/Hz")
