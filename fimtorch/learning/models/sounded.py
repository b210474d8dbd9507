"""A network from soundings to a design, trained from end to end."""

import math
from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from fimtorch.algorithms.common.system import System
from fimtorch.errors import InputError, check_integer
from fimtorch.estimation.directions import Aperture, Dictionary
from fimtorch.estimation.measurement import Measurement
from fimtorch.estimation.pilots import sounding_of
from fimtorch.estimation.probes import probes_of
from fimtorch.estimation.sampling import single_effect
from fimtorch.estimation.sparse import Sparse
from fimtorch.learning.checkpoint import SHIPPED, load_network
from fimtorch.learning.graph import bounded, cap_outliers
from fimtorch.learning.models.unfolded import Unfolded
from fimtorch.learning.network import Network, Prediction, features, quiet_linear
from fimtorch.model.features import BEYOND_THE_PAPER, Feature
from fimtorch.model.links import Links
from fimtorch.model.problem import Problem
from fimtorch.model.tensors import abs2, floor, phasor

RATES_PER_WAVELENGTH = 4  # of d_max: the steps of a direction's part along the normal, between 0 and 1


class FromSoundings(Network):
    """Layers that weigh a grid of directions for each user's paths, and then those of `Unfolded`.

    It learns where paths tend to lie, how far to trust each, and how much noise stands for what is left open.
    The later layers begin with the shipped weights.

    Args:
        paths: The number of paths to each user.
        rounds: How often every path is weighed on what the others leave.
        hidden: The width of the first layers.
    """

    takes_soundings = by_design = True

    def __init__(self, paths: int = 3, rounds: int = 2, hidden: int = 16) -> None:
        for name, x in (("paths", paths), ("rounds", rounds), ("hidden", hidden)):
            check_integer(f"model.{name}", x, 1, 64)
        super().__init__(paths=paths, rounds=rounds, hidden=hidden)

        def small(inputs: int, outputs: int) -> nn.Module:
            return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), quiet_linear(hidden, outputs))

        self.paths = paths
        self.prior = small(3, 1)
        self.doubt = small(3, 1)
        self.trust = nn.ModuleList(small(2, 3) for _ in range(paths * rounds))
        shipped = load_network(SHIPPED)
        settings: dict[str, Any] = shipped.settings | {"keep_best": False, "select_users": False}
        self.solver = Unfolded(**settings)
        self.solver.load_state_dict(shipped.state_dict())
        self.depth = len(self.trust) + self.solver.depth

    lacks = property(lambda self: BEYOND_THE_PAPER | Feature.GROUPS | Feature.ANTENNAS | Feature.SCENE)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.channel.transmits or not problem.channel.can_morph:
            raise InputError(
                "FromSoundings: needs a reflecting surface in path form; estimate, and then solve"
            )
        if physics := problem.channel.physics:
            raise InputError(f"FromSoundings: knows no {physics[0]}; estimate, and then solve")

    def entries(self, problem: Problem) -> int:
        return Sparse().entries(problem, 1) if "T" in problem.sizes else 0

    def forward(self, system: System, trace: bool = False) -> Prediction:
        problem = system.problem
        assert problem is not None
        with torch.no_grad():
            (probe,) = probes_of(problem)
            measured = Measurement.of(problem, probe)
            aperture = Aperture.of(sounding_of(problem), probe)
            dictionary = Dictionary.of(measured, aperture)
        gains, summary = self._weigh(measured, dictionary, aperture.vectors(dictionary.angles[0])[:, 0])
        discount = (-nn.functional.softplus(4 * self.doubt(summary)[..., 0] - 2)).exp()
        cap_outliers(gains, discount)
        links = _links(problem, measured, dictionary, aperture, gains)
        links = links.scaled(problem.power.sqrt(), discount * problem.noise.flatten(1).rsqrt()).balanced(
            system.shape.dtype
        )
        links = links if system.free_shape else links.displaced(system.shape).frozen()
        prediction: Prediction = self.solver(replace(system, links=links), trace=trace)
        return replace(prediction, layer_scores=[])

    def _weigh(
        self, measured: Measurement, dictionary: Dictionary, vectors: Float[Tensor, "G 3"]
    ) -> tuple[Complex[Tensor, "B U G"], Float[Tensor, "B U 3"]]:
        """Return the mean gain from each direction, over the noise, and features of what it explains."""
        log_odds = dictionary.area.float().log()[:, None] + 4 * self.prior(vectors.float())[:, 0]
        residual = data = measured.data.to(dictionary.waves)
        amplitudes, effects = ([data.new_zeros(())] * self.paths for _ in range(2))
        for step, layer in enumerate(self.trust):
            residual = residual + effects[step % self.paths]
            correlation = dictionary.correlate(residual)
            peak = abs2(correlation[:, :, 0]).amax(2)
            left = abs2(residual).sum((2, 3)) / measured.count
            sharp, odds, snr = bounded(layer(features(peak.log1p() / 2 - 1, floor(left).log()))).split(1, 2)
            tempered = (peak.detach()[..., None] / 50).clamp_min(1).rsqrt() * sharp.exp()
            snr = (10 * snr.exp()).expand(*peak.shape, len(vectors))
            found = single_effect(correlation * tempered[..., None], snr, log_odds + 2 * odds - 1)[1]
            amplitudes[step % self.paths] = found = found / tempered[..., None]
            effects[step % self.paths] = dictionary.mix(found)
            residual = residual - effects[step % self.paths]
        explained = abs2(data - residual).sum((2, 3))
        direct = abs2(measured.mean).mean((2, 3))
        summary = features(
            explained.log1p() / 3, direct.log1p() / 3, data.real.new_tensor(math.log(measured.slots) / 4)
        )
        return torch.stack(amplitudes).sum(0)[:, :, 0] * dictionary.to_unit[:, None], summary


def _links(
    problem: Problem,
    measured: Measurement,
    dictionary: Dictionary,
    aperture: Aperture,
    gains: Complex[Tensor, "B U G"],
) -> Links:
    """Return links that gather the directions into a few paths, by how fast the shape turns their phase."""
    steps = max(1, math.ceil(RATES_PER_WAVELENGTH * aperture.depth))
    vectors = aperture.vectors(dictionary.angles[0])[:, 0]
    normal = torch.linspace(-1, 1, 2 * steps + 1).to(vectors)
    near = (1 - steps * (vectors[:, :1] - normal).abs()).clamp_min(0)
    flat = phasor(-vectors[:, 1:] @ measured.places[0, 0, :, 1:].T)
    scale = dictionary.scale[:, None] * measured.unit
    outgoing = (gains @ (near[..., None] * flat[:, None]).flatten(1).to(gains)) * scale[..., None]
    direct = measured.as_direct(measured.mean[:, :, 0] - gains @ dictionary.means)
    return replace(
        sounding_of(problem).links(),
        direct=direct.unflatten(2, (problem.sizes["L"], -1)).transpose(1, 2),
        outgoing=outgoing.unflatten(2, (len(normal), -1)),
        out_rate=(-math.tau * normal).expand(*scale.shape, -1),
    )
