"""An element with a measured scattering matrix, as a response of your own."""

import torch
from torch import Tensor

import fimtorch

# Port 1 faces the air, and port 2 the phase shifter. These numbers are made up; put your measurement here.
S = torch.tensor([[0.5, 0.8j], [0.8j, 0.5]])


class Measured(fimtorch.Response):
    """A two-port stands between the air and each phase shifter, which reflects with theta.

    The surface is passive as long as no singular value of S exceeds 1.
    """

    name = "measured"

    def matrix(self, theta: Tensor, positions: Tensor, behind: bool) -> Tensor:
        reflection = S[0, 0] + S[0, 1] * S[1, 0] * theta / (1 - S[1, 1] * theta)
        return reflection * (theta != 0)  # 0 stands for no surface


if __name__ == "__main__":
    ideal = fimtorch.SceneScenario(ny=4, nz=4).draw(16)
    measured = ideal.with_apertures(s={"response": "measured"})
    unaware = fimtorch.Joint()(ideal)
    print("designed for ideal elements:", measured.wsr(unaware.W, unaware.theta, unaware.d).mean())
    print("designed for the measured ones:", fimtorch.Joint()(measured).wsr.mean())
