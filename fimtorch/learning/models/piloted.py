"""A network for one site, which learns how to sound the channel and what to do with the result."""

import torch
from torch import Tensor, nn

from fimtorch.algorithms.beams.textbook import wmmse
from fimtorch.errors import InputError, check_integer
from fimtorch.estimation.pilots import Pilots, sounding_of
from fimtorch.learning.black_box import check_viewable
from fimtorch.learning.network import Network
from fimtorch.model import draws
from fimtorch.model.channel import MatrixChannel
from fimtorch.model.feasible import Beams, FeasibleSet, Phases, Shape
from fimtorch.model.problem import Problem
from fimtorch.model.tensors import abs2, floor, phasor

BEAM_ITERATIONS = 4
PACE = 4.0  # the settings of the surface change this much faster than a layer's weights


def measured_beams(problem: Problem, theta: Phases, d: Shape, power_dbm: float) -> Beams:
    """Return WMMSE beamformers for the effective channel, as one further slot of pilots measures it."""
    fresh = problem.replace(keys=draws.subkeys(problem.keys, "last slot"), theta0=problem.theta0)
    heard = sounding_of(Pilots(1, power_dbm=power_dbm).sound(fresh, theta=theta[:, None], d=d[:, None]))
    measured = Problem(
        MatrixChannel(direct=heard.sounded[:, 0]),
        power=problem.power,
        noise=problem.noise,
        weights=problem.weights,
    )
    return wmmse(measured, measured.theta0, iterations=BEAM_ITERATIONS)


class Piloted(Network):
    """A network that learns one site's shape once, and its phases in every pilot slot but the last.

    A perceptron turns the site's usual phases by what those slots have heard. The last slot sounds that
    surface, and the beamformers follow from it.
    """

    def __init__(self, slots: int = 3, power_dbm: float = 20.0, hidden: int = 128) -> None:
        check_integer("model.hidden", hidden, 1, 8192)
        Pilots(slots, power_dbm=power_dbm)  # constructed only to validate the arguments
        super().__init__(slots=slots, power_dbm=power_dbm, hidden=hidden)
        self.slots = slots
        self.power_dbm = power_dbm
        self.surfaces = nn.LazyLinear(slots + 1, bias=False)  # its weights: the shape, and each slot's phases
        if slots > 1:
            self.body = nn.Sequential(nn.LazyLinear(hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU())
            self.last = nn.LazyLinear(0)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_viewable(type(self).__name__, problem)

    def design(self, problem: Problem, scheme: str) -> tuple[Tensor, Tensor, Tensor]:
        allowed = FeasibleSet.of(problem, scheme)
        elements = problem.sizes["N"]
        if isinstance(self.surfaces.weight, nn.UninitializedParameter):
            self.surfaces(torch.zeros(elements, device=problem.device))
            nn.init.uniform_(self.surfaces.weight[1:], -torch.pi / PACE, torch.pi / PACE)
        if self.surfaces.weight.shape[1] != elements:
            raise InputError("was built for another number of elements; train one for each site")
        d, *angles = (x.expand(len(problem), -1) for x in PACE * self.surfaces.weight.double())

        def placed(theta: Tensor) -> tuple[Phases, Shape]:
            return allowed.project(problem.channel.direct[:, 0], theta, d / torch.pi)[1:]

        theta, shape = placed(phasor(angles[0]))
        if self.slots > 1:
            probes = torch.stack([placed(phasor(x))[0] for x in angles[1:]], 1)
            pilots = Pilots(self.slots - 1, power_dbm=self.power_dbm)
            heard = sounding_of(
                pilots.sound(problem, theta=probes, d=shape[:, None].expand_as(probes.real))
            ).sounded
            self.last.out_features = 2 * elements
            turn = self.last(self.body(_invariants(heard, problem))).double().unflatten(1, (2, -1))
            theta = placed(phasor(angles[0]) * torch.complex(1 + turn[:, 0], turn[:, 1]))[0]
        return measured_beams(problem, theta, shape, self.power_dbm), theta, shape


def _invariants(heard: Tensor, problem: Problem) -> Tensor:
    """Return features that no link's phase changes: its SNR, and how each slot differs from their mean."""
    mean = heard.mean(1, keepdim=True)
    strength = floor(abs2(mean).sum(5))
    snr = strength * problem.power[:, None, :, None, None] / problem.noise[:, None, None]
    change = ((heard - mean) * mean.conj()).sum(5) / strength
    change = 2 * change / (abs2(change).mean(1, keepdim=True) + 0.01).sqrt()
    return torch.cat([snr.log1p().flatten(1) / 3 - 1, torch.view_as_real(change).flatten(1)], 1).float()
