"""Stages that solve a scene by way of a simpler problem."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Self, cast

import torch
from torch import Tensor

from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.scoring import backed_off, score_design
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.plain import Plain, keeps_its_meaning
from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.apertures.response import Response
from fimtorch.model.scene.channel import SceneChannel
from fimtorch.model.scene.scene import Scene
from fimtorch.model.tensors import abs2, floor
from fimtorch.solvers.stages import restatements
from fimtorch.solvers.stages.stage import Composite, Stage

AT_LIMIT = 1 - 1e-3  # of a budget, or of the largest amplitude


class _Simpler(Composite):
    """A stage that runs its parts on a simpler problem than the scene."""

    def restate(self, task: Task) -> Task:
        raise NotImplementedError

    def warm_up(self, task: Task) -> None:
        super().warm_up(self.restate(task))


class AsPlain(_Simpler):
    """Runs a stage on the plain problem of a scene."""

    heading = "as one surface between cells"
    planned: tuple[Plain, Task] | None = None

    @classmethod
    def planned_by(cls, stages_for: Callable[[Task], Stage], plain: Plain) -> Self:
        """Return the stage for a scene's task. A call with that very task does not restate it again."""
        with torch.no_grad():
            restated = plain.restated()
        stage = cls(stages_for(restated[: restated.groups.size]))  # one group is all that a plan needs
        stage.planned = plain, restated
        return stage

    def restate(self, task: Task) -> Task:
        return self._both(task)[1]

    def _both(self, task: Task) -> tuple[Plain, Task]:
        if self.planned and self.planned[0].task is task:
            return self.planned
        plain = Plain(task)
        return plain, plain.restated()

    @torch.no_grad()
    def __call__(self, task: Task) -> RankedSolution:
        if task.truth is None or Plain(replace(task, problem=task.truth)).is_exact:
            plain, restated = self._both(task)
            return plain.lifted(self.stages[0](restated))

        # The truth has physics that no plain problem holds, so only the answer is scored on it.
        plain, restated = self._both(task.unscored())
        found = plain.lifted(self.stages[0](restated))
        scored = score_design(task, found.W, found.theta, found.d, found.iterations, found.converged)
        scores = {name: getattr(scored, name) for name in ("rates", "wsr", "value", "feasible")}
        return replace(found, history=scored.value[:, None] if task.history else None, **scores)


def has_other_responses(task: Task) -> bool:
    surfaces = task.problem.channel.layout.surfaces
    return task.scheme.phases == "free" and any(type(x.response) is not Response for x in surfaces)


def with_phase_shifters(task: Task) -> Task:
    """The same scene with surfaces that only shift phases, towards both sides."""
    scene = cast("Scene", task.problem)

    def plain(x: Aperture) -> dict[str, None]:
        own = ("response", *inspect.signature(type(x.response)).parameters)
        return dict.fromkeys(own if x.kind == "surface" else ())

    arrays, noise = _at_typical_gain(scene.double().map(torch.detach), task)
    channel = SceneChannel(**arrays, scene_layout=scene.layout.changed(plain))
    task = task.unscored() if keeps_its_meaning(scene) else restatements.serving_users(task.unscored())
    problem = task.problem.replace(channel=channel, noise=noise, theta0=None)
    return replace(task.allowing(problem, task.scheme), problem=problem, start=None)


def _at_typical_gain(scene: Scene, task: Task) -> tuple[dict[str, Tensor], Tensor]:
    """The links with each amplifier's gain under beams in all directions, and the noise that it adds."""
    layout = scene.layout
    arrays = scene.channel.arrays()
    if not layout.amplifiers:
        return arrays, scene.noise
    routes = scene.channel.routes()
    even = scene.power / layout.by_station(scene.power.new_ones(scene.sizes["M"]))
    sent = torch.diag_embed(layout.by_antenna(even).sqrt()).to(scene.theta0)
    theta = routes.amplify(scene.theta0, sent, task.groups.largest)[0]
    for name, x in arrays.items():
        if (source := layout.apertures.get(name.partition("__")[0])) in layout.amplifiers and x.is_complex():
            amplitude = theta[:, layout.in_theta[source.name].start].abs()
            arrays[name] = x * amplitude.view(-1, *[1] * (x.ndim - 1))
    added = sum((abs2(x).sum(2) for x in routes.channel(theta)[1]), 0 * sent.real[:, :1, 0]).expand(
        -1, scene.channel.sizes["K"]
    )
    return arrays, scene.noise + added.unflatten(1, (1, -1, layout.user_antennas)).mean(3)


class WithPhaseShifters(_Simpler):
    """Runs a stage on `with_phase_shifters`. Only its design and its effort hold for the scene."""

    heading = "with phase shifters alone"

    def __call__(self, task: Task) -> RankedSolution:
        found = self.stages[0](with_phase_shifters(task))
        return replace(found, theta=task.problem.channel.layout.of_phases(found.theta))

    def restate(self, task: Task) -> Task:
        return with_phase_shifters(task)


class Enveloped(Composite):
    """Gives a stage's value its gradient in the scene's arrays, where the envelope theorem gives one."""

    def __call__(self, task: Task) -> RankedSolution:
        found = backed_off(task, self.stages[0](task))
        scene = cast("Scene", task.actual)
        smooth = scene.objective.rule in ("weighted", "smooth") and not scene.constraints
        if not (smooth and torch.is_grad_enabled() and any(x.requires_grad for x in scene.arrays().values())):
            return found

        # Every budget that binds goes on binding, so that its multiplier enters the gradient.
        scene = scene.double()
        power = floor(task.groups.pool(scene.power))
        W = scene.layout.scaled(found.W, power / power.detach())

        def held(surface: Aperture, setting: Tensor, arriving: Tensor) -> Tensor:
            sent = abs2(setting) * arriving
            spent = sent.sum(1, True)
            can_rise = abs2(surface.response.nearest(2 * setting, surface.elements)) * AT_LIMIT > abs2(
                setting
            )
            change = (spent - spent.detach()) / floor(2 * (sent * can_rise).sum(1, True)).detach()
            return setting * (1 - change * (can_rise & (spent > AT_LIMIT * surface.response.power)))

        theta = scene.channel.routes().displaced(found.d).forwards(found.theta, W[:, 0], held)[1]
        value = scene.value(W, theta, found.d)
        value = found.value + (value - value.detach())
        return replace(found, value=value, wsr=value if scene.objective.is_sum_rate else found.wsr)
