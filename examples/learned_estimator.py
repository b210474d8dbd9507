"""Train pilots and an estimator for the rate that they lead to, through the solver itself."""

import torch
from torch import nn

import fimtorch


class Linear(fimtorch.Estimator, nn.Module):
    """A ridge regression for `hr`, whose regularisation is learned along with the pilots' phases."""

    morphs = False

    def __init__(self, slots: int, elements: int) -> None:
        super().__init__()
        self.angles = nn.Parameter(0.3 * torch.randn(slots, elements, dtype=torch.float64))
        self.log_ridge = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def estimate(self, problem: fimtorch.Problem) -> fimtorch.Channel:
        sounding = problem.channel
        G, theta = sounding.without_paths().matrices()[0][:, 0], sounding.sounding_theta  # of the one cell
        heard, mean = sounding.sounded[:, :, 0, 0].transpose(1, 2), theta.mean(1, keepdim=True)
        sensing = ((theta - mean)[:, :, None] * G.mT[:, None]).flatten(1, 2)
        gram = sensing.mH @ sensing
        ridge = self.log_ridge.exp() * G.abs().square().mean() * torch.eye(theta.shape[2])
        hr = torch.cholesky_solve(sensing.mH @ heard.flatten(2).mT, torch.linalg.cholesky(gram + ridge)).mT
        direct = heard.mean(2) - (hr * mean) @ G
        return sounding.completed(direct=direct[:, None, None], hr=hr[:, None])


def main(steps: int = 40) -> tuple[float, float]:
    """The mean WSR on the true channel of test drops, before and after the training."""
    torch.manual_seed(0)
    site = fimtorch.Scenario(
        stations=[[0, 200, 30]], user_centres=[[0, 280, 30]], ny=8, nz=1, direct_exponent=4.2
    )
    pilots, estimator, solver = (
        fimtorch.Pilots(6, power_dbm=45),
        Linear(6, 8),
        fimtorch.Joint(gradient="implicit"),
    )

    def rate(truth: fimtorch.Problem) -> torch.Tensor:
        sounding = pilots.sound(truth, "ris", theta=torch.exp(1j * estimator.angles))
        return solver(estimator(sounding), "ris", truth=truth).wsr.mean()

    test, adam = site.draw(128, seed=1), torch.optim.Adam(estimator.parameters(), 0.1)
    before = rate(test).item()
    for step in range(steps):
        adam.zero_grad()
        (-rate(site.draw(32, first=32 * step))).backward()
        adam.step()
    after = rate(test).item()
    print(f"untrained {before:.2f}, trained {after:.2f} bit/s/Hz")
    return before, after


if __name__ == "__main__":
    main()
