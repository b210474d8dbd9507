"""What a particle's coordinates stand for: a design, which the feasible set brings within all limits."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from fimtorch.algorithms.swarm.beams import Beamformer
from fimtorch.algorithms.swarm.flight import Box
from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.feasible import FeasibleSet, Phases, Triple
from fimtorch.model.problem import Problem
from fimtorch.model.tensors import phasor
from fimtorch.model.variables import Shares

Coordinates = dict[str, Float[Tensor, "B _"]]
STEP_SPREAD = 0.8  # of a response's further variables, whose unit is like a radian
WIDEST_STEP = 8.0  # of those that have no bound


class Part(NamedTuple):
    """The coordinates of one kind of variable."""

    box: Box
    shared_by: int  # this many consecutive members of a group take one member's values


class Candidate(NamedTuple):
    """What particles stand for."""

    problem: Problem  # holding the values of its variables
    design: Triple
    shares: Shares | None  # of those variables


class Encoding:
    """The coordinates of all that a scheme leaves free, by name. Its start is the paper's."""

    def __init__(self, problem: Problem, scheme: str) -> None:
        self.allowed = FeasibleSet.of(problem, scheme)
        self.problem = problem.ungrouped().with_silent_receivers()
        self.beamformer = Beamformer(self.problem, self.allowed, problem.extra_streams)
        self.theta, self.d = self.allowed.start()
        self.surfaces = self.allowed.layout.surfaces if self.allowed.scheme.phases == "free" else []
        self.parts = self._surface_parts() | {
            name: Part(self._box(-1, 1, spread, count), shared_by)
            for name, (count, spread, shared_by) in self.beamformer.coordinates().items()
        }
        if variables := problem.variables:
            box = replace(self._box(0, 1, 1, variables.size), start=variables.shares(problem.held))
            self.parts["variables"] = Part(box, problem.groups.size)

    def _box(self, low: Tensor | float, high: Tensor | float, spread: float, count: int) -> Box:
        zero = self.d.new_zeros(len(self.d), count)
        return Box(zero + low, zero + high, zero, zero + spread)

    def _surface_parts(self) -> dict[str, Part]:
        groups = self.allowed.groups
        parts = {}
        if self.allowed.morphs:
            parts["shape"] = Part(self._box(*self.allowed.bounds, math.inf, self.d.shape[1]), groups.size)
        for x in self.surfaces:
            setting = self.theta[:, self.allowed.layout.in_theta[x.name]]
            turns = self._box(
                -math.inf, math.inf, math.pi, setting.shape[1] if x.response.has_phases else x.elements
            )
            low, high = (end.clamp(-WIDEST_STEP, WIDEST_STEP) for end in x.response.room(setting, x.elements))
            parts[f"turns of {x.name}"] = Part(turns, groups.of_phases.size)
            parts[f"steps of {x.name}"] = Part(
                self._box(low, high, STEP_SPREAD, low.shape[1]), groups.of_phases.size
            )
        return parts

    def box(self) -> Box:
        """Return the boxes of all parts, side by side."""
        first, *others = (part.box for part in self.parts.values())
        return first.map(lambda *x: torch.cat(x, 1), *others)

    def shared_by(self) -> Int[Tensor, " X"]:
        """Return, for each coordinate, how many members of a group share it."""
        counts = [part.shared_by for part in self.parts.values() for _ in range(part.box.low.shape[1])]
        return torch.tensor(counts, device=self.d.device)

    def decode(self, position: Float[Tensor, "B X"]) -> Candidate:
        """Return what each row of coordinates stands for."""
        widths = [part.box.low.shape[1] for part in self.parts.values()]
        own = dict(zip(self.parts, position.split(widths, 1), strict=True))
        if "variables" not in own:
            return Candidate(self.problem, self._design(self.problem, own), None)
        shares = self.allowed.groups.of_reference(own["variables"])
        problem = self.problem.holding(self.problem.variables.at(shares))
        return Candidate(problem, self._design(problem, own), shares)

    def _design(self, problem: Problem, own: Coordinates) -> Triple:
        def moved(x: Aperture, setting: Phases) -> Phases:
            turns = phasor(own[f"turns of {x.name}"])
            setting = setting * turns if x.response.has_phases else x.response.of_phases(turns)
            return x.response.moved(setting, own[f"steps of {x.name}"], x.elements)

        theta = self.allowed.layout.each_surface(self.theta, moved) if self.surfaces else self.theta
        _, theta, d = self.allowed.project(self.beamformer.silence, theta, own.get("shape", self.d))
        W = self.beamformer(problem, own, theta, d)
        if self.allowed.layout.amplifiers:  # their budgets depend on W, which in turn follows the channel
            theta = self.allowed.project(W, theta, d)[1]
            return self.allowed.project(self.beamformer(problem, own, theta, d), theta, d)
        return self.allowed.within_budgets(W), theta, d
