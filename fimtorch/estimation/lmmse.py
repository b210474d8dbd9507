"""The linear MMSE estimator of a rigid surface's channel, which knows its site's statistics."""

import torch
from jaxtyping import Complex
from torch import Tensor

from fimtorch.errors import InputError
from fimtorch.estimation.base import Estimator
from fimtorch.estimation.pilots import sounding_of
from fimtorch.model.channel import Channel, PathSum
from fimtorch.model.problem import Problem
from fimtorch.model.tensors import solve


class Lmmse(Estimator):
    """A linear MMSE estimator, which takes the mean and covariance of `direct` and `hr` from `site`.

    Each user has its own, over the drops of that problem.
    """

    morphs = False

    def __init__(self, site: Problem) -> None:
        channel = site.double().channel
        assert isinstance(channel, PathSum)
        unknowns = torch.cat(
            [channel.direct.permute(0, 2, 3, 1, 4).flatten(3), channel.matrices()[1]], 3
        ).flatten(1, 2)
        self.mean: Complex[Tensor, "U X"] = unknowns.mean(0)
        deviations = (unknowns - self.mean).transpose(0, 1)
        self.covariance: Complex[Tensor, "U X X"] = deviations.mT @ deviations.conj() / len(site)

    def entries(self, problem: Problem, count: int) -> int:
        return problem.sizes["T"] * problem.channel.direct[0].numel() * self.mean.shape[1]

    def estimate(self, problem: Problem) -> Channel:
        sounding = sounding_of(problem)
        cells, users, antennas = problem.channel.direct.shape[2:]
        if sounding.transmits or sounding.sounding_d.any():
            raise InputError("Lmmse: needs the soundings of a flat, reflecting surface")
        links = sounding.links()
        G = (links.array.mT @ links.incoming).flatten(1, 2)
        reflected = G[:, None] * sounding.sounding_theta[:, :, None]
        eye = torch.eye(cells * antennas).to(G).expand(*reflected.shape[:2], -1, -1)
        sensing = torch.cat([eye, reflected], 3).flatten(1, 2)[:, None]
        heard = sounding.sounded.permute(0, 3, 4, 1, 2, 5).flatten(3).flatten(1, 2)[..., None]

        mean = self.mean.to(G)[..., None]
        across = self.covariance.to(G) @ sensing.mH
        noise = sounding.sounding_noise.flatten(1)[..., None, None] * torch.eye(heard.shape[2]).to(G)
        found = (mean + across @ solve(sensing @ across + noise, heard - sensing @ mean))[..., 0]
        direct, hr = found.unflatten(1, (cells, users)).split([cells * antennas, G.shape[2]], 3)
        return sounding.completed(1, direct=direct.unflatten(3, (cells, antennas)).movedim(3, 1), hr=hr)
