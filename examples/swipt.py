"""Simultaneous wireless information and power transfer (SWIPT) by power splitting: python examples/swipt.py

Each user decodes the share `split` of the power that it receives, and harvests the rest. The problem's noise
is that of the decoder, so it comes after the splitter.
"""

import torch

import fimtorch

NEEDED = 100.0  # the power that each user must harvest, over the noise


class SplitRates(fimtorch.Objective):
    label, unit = "Sum rate", "bit/s/Hz"

    def of(self, x):
        decoded = x.variables["split"][..., None] * x.heard
        signal = decoded.diagonal(dim1=1, dim2=2)
        return torch.log2(1 + signal / (1 + decoded.sum(2) - signal)).sum(1)


class Harvest(fimtorch.Constraint):
    def slack(self, x):
        return (1 - x.variables["split"]) * x.heard.sum(2) - NEEDED


def swipt(problem):
    split = fimtorch.Variable(low=0, high=1, shape=(problem.weights[0].numel(),))
    return problem.replace(objective=SplitRates(), constraints=[Harvest()], variables={"split": split})


def closed_form(problem, theta, d):
    """Return the optimum of one user on a given surface: maximum ratio, and just enough to the harvester."""
    snr = (
        problem.channel(theta, d).flatten(1).abs().square().sum(1)
        * (problem.power / problem.noise[:, 0])[:, 0]
    )
    return torch.log2(1 + snr - NEEDED)


if __name__ == "__main__":
    found = fimtorch.Joint()(swipt(fimtorch.Scenario(power_dbm=40).draw(16)))
    print("four users:", found.value.mean(), "with the splits", found.variables["split"][0])
    alone = swipt(
        fimtorch.Scenario(stations=[[0, 200, 30]], user_centres=[[0, 280, 30]], users=1, power_dbm=40).draw(
            16
        )
    )
    found = fimtorch.Joint()(alone)
    print("one user:", found.value.mean(), "closed form:", closed_form(alone, found.theta, found.d).mean())
