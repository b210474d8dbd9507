"""An array that turns about the vertical axis, and may morph too: python examples/rotatable.py"""

import math

import torch

import fimtorch

ANGLE = fimtorch.Variable(low=-math.pi / 2, high=math.pi / 2)


class Rotatable(fimtorch.TransmitChannel):
    def forward(self, theta, d):
        turned = self.tx_azimuth - self.variables["angle"].view(-1, 1, 1, 1, 1)
        return fimtorch.TransmitChannel.forward(self.replace(tx_azimuth=turned), theta, d)


def rotatable(problem):
    paths = {name: x for name, x in problem.channel.arrays().items() if name.startswith("tx_")}
    channel = Rotatable(**paths, **problem.channel.settings)
    return problem.replace(channel=channel, variables={"angle": ANGLE})


def best_on_a_grid(problem, points=361):
    """Return the best rate of one user of a rigid array, with maximum ratio at each angle of a grid."""
    rates = []
    for angle in torch.linspace(ANGLE.low, ANGLE.high, points):
        turned = problem.at({"angle": angle.expand(len(problem))})
        rates.append(turned.wsr(fimtorch.maximum_ratio(turned, turned.theta0), turned.theta0))
    return torch.stack(rates).amax(0)


if __name__ == "__main__":
    fixed = fimtorch.Transmit().draw(8)
    for scheme in ("rigid", "fim"):
        rates = (fimtorch.Joint()(x, scheme).wsr.mean() for x in (fixed, rotatable(fixed)))
        print(scheme, "without and with rotation:", *rates)
    alone = rotatable(fimtorch.Transmit(users=1).draw(8))
    print("one user:", fimtorch.Joint()(alone, "rigid").wsr.mean(), "grid:", best_on_a_grid(alone).mean())
