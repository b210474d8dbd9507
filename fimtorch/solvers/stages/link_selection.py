"""Which links send, in a network of more cells than a base station can null.

Many sets of links are local optima there, and a search that adds or swaps one link ends in one of them.
A beam search over the sets, on the gains of maximum ratio at full power, follows many at once.
"""

from dataclasses import replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.task import Task
from fimtorch.model import draws
from fimtorch.model.chunks import drops_within_memory, split
from fimtorch.model.problem import Problem
from fimtorch.model.rates import amplitudes, served
from fimtorch.model.tensors import abs2, floor
from fimtorch.solvers.engines import Engine, note
from fimtorch.solvers.stages.stage import Stage

WIDTH = 48  # sets of each size
FADED = 0.9  # larger sets are not tried once the best of a size is this far below the best of all
USERS_PER_CELL = 2  # the strongest are the candidates


def is_dense(problem: Problem) -> bool:
    return problem.sizes["L"] > max(3, 2 * problem.sizes["M"])


def has_interference(task: Task, found: RankedSolution) -> Bool[Tensor, " B"]:
    return found.disturbance.amax(1) > 2


class SelectLinks(Stage):
    """Chooses the links that send, on the surface so far. Only W is new: it is a start for a search."""

    name = "select links"
    engine = Engine("torch", "there are no kernels for this search")

    def __call__(self, task: Task) -> RankedSolution:
        problem = task.problem.double()
        found = task.start
        assert isinstance(found, RankedSolution)
        note(self.name, self.engine, len(found))
        links = problem.sizes["L"] * min(problem.sizes["K"], USERS_PER_CELL)
        chunks = split(len(found), drops_within_memory(2 * WIDTH * links**2, problem.device))
        W = torch.cat([_beams(problem[drops], found[drops]) for drops in chunks])
        return replace(found, W=W, iterations=0 * found.iterations)


def _beams(problem: Problem, found: RankedSolution) -> Tensor:
    channel = (problem.channel(found.theta, found.d) * problem.noise.rsqrt()[:, None, :, :, None]).flatten(
        2, 3
    )
    own = served(channel)
    strength = abs2(own).sum(3)
    W = own.conj() * (problem.power[..., None] / floor(strength)).sqrt()[..., None]
    alone = problem.weights * (strength * problem.power[..., None]).log1p()
    cells, users = alone.shape[1:]
    home = torch.arange(cells, device=W.device)[:, None].expand(-1, min(users, USERS_PER_CELL))
    links = (alone.topk(home.shape[1], 2).indices + users * home).flatten(1)
    rows = torch.arange(len(W), device=W.device)[:, None]
    gain = abs2(amplitudes(channel, W)).mT.flatten(1, 2)[rows[..., None], links[..., None], links[:, None]]
    chosen = best_set(gain, problem.weights.flatten(1)[rows, links], home.flatten())
    return W * torch.zeros_like(alone).flatten(1).scatter(1, links, chosen).view_as(alone)[..., None]


def best_set(
    gain: Float[Tensor, "B S S"], weights: Float[Tensor, "B S"], home: Tensor
) -> Float[Tensor, "B S"]:
    """Return 1 for the links to serve, at most one per cell `home`. `gain` is by sender, then receiver."""
    count = gain.shape[1]
    rows = torch.arange(len(gain), device=gain.device)[:, None]
    eye = torch.eye(count).to(gain)
    rivals = (home[:, None] == home).to(gain)
    signal = gain.diagonal(dim1=1, dim2=2)[:, None]
    crossing = gain * (1 - eye)
    labels = (draws.drop_keys(count, 0) >> 24).abs().to(gain)  # their sum tells one set from another
    sets = torch.zeros_like(signal)
    best, most = sets[:, 0], sets[:, 0, 0]
    for _ in range(count):
        grown = (sets[:, :, None] + eye).flatten(1, 2)
        open_ = (sets @ rivals == 0).flatten(1)
        wsr = (weights[:, None] * grown * (signal / (1 + grown @ crossing)).log1p()).sum(2)
        label, order = (grown @ labels).sort(1)
        first = torch.zeros_like(open_).scatter(1, order, label != label.roll(1, 1))
        wsr, kept = torch.where(open_ & first, wsr, -1).topk(min(WIDTH, wsr.shape[1]), 1)
        sets = torch.where(wsr[..., None] < 0, 1, grown[rows, kept])
        rising = wsr[:, 0] > most
        best, most = torch.where(rising[:, None], sets[:, 0], best), torch.maximum(most, wsr[:, 0])
        sets = torch.where((wsr[:, 0] < FADED * most)[:, None, None], 1, sets)  # a full set cannot grow
        if (sets == 1).all():
            break
    return best
