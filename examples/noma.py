"""Non-orthogonal multiple access (NOMA) for two users of one antenna: python examples/noma.py

The first user decodes the second user's stream and cancels it, so both must be able to decode that stream.
"""

import torch

import fimtorch

FLOOR = 1.0  # bit/s/Hz, for the second user


class FirstRate(fimtorch.Objective):
    label, unit = "Rate of the first user", "bit/s/Hz"

    def of(self, x):
        return torch.log2(1 + x.heard[:, 0, 0])


class SecondDecoded(fimtorch.Constraint):
    def slack(self, x):
        return torch.log2(1 + x.heard[:, :, 1] / (1 + x.heard[:, :, 0])) - FLOOR


def noma(drops, seed=0):
    cell = fimtorch.Scenario(stations=[[0, 200, 30]], user_centres=[[0, 280, 30]], antennas=1, power_dbm=40)
    return cell.draw(drops, seed).replace(objective=FirstRate(), constraints=[SecondDecoded()])


def closed_form(problem, theta, d):
    """Return the optimum on a given surface: the second stream takes just the power that it needs."""
    snr = problem.channel(theta, d).flatten(1).abs().square() * problem.power / problem.noise.flatten(1)
    sinr = 2**FLOOR - 1
    second_share = sinr * (1 + 1 / snr.amin(1)) / (1 + sinr)
    return torch.log2(1 + (1 - second_share) * snr[:, 0])


if __name__ == "__main__":
    problem = noma(32)
    for scheme in ("fim", "ris"):
        found = fimtorch.Joint()(problem, scheme)
        print(scheme, found.value.mean(), "closed form:", closed_form(problem, found.theta, found.d).mean())
