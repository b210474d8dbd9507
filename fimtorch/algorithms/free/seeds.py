"""The designs from which a search starts."""

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.beams.textbook import regularised
from fimtorch.algorithms.common.task import Task
from fimtorch.model import draws
from fimtorch.model.feasible import Beams, Phases, Shape, Triple
from fimtorch.model.routes.noisy import AnyRoutes
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import abs2

IDLE, WOKEN = 1e-3, 1e-2  # of the power: a stream below the first starts at the second, since 0 is a saddle


def within_limits(task: Task, W: Beams, theta: Phases, d: Shape) -> Triple:
    """Return the nearest design that the task allows."""
    W, theta, d = task.allowed.project(
        W, torch.where(theta.any(1, keepdim=True), theta, task.allowed.theta0), d
    )
    kept = task.shape is not None and task.scheme.shape == "flat"
    return W, theta, task.allowed.clip(task.shape.to(d)) if kept and task.shape is not None else d


def starts(
    task: Task,
    power: Float[Tensor, "B L"],
    found: list[Solution],
    random: int,
    routes: AnyRoutes | None,
    on_hardware: bool,
    wide: bool,
) -> list[Triple]:
    """Return the designs `found` with every stream on, and `random` ones, every second of which is flat.

    `routes` are the problem's, if the caller has them. If `wide`, the random shapes spread
    their elements further than uniform draws do.
    """
    problem = task.problem.double().per_antenna().replace(power=power)
    allowed = task.allowed
    designs = []

    def placed(theta: Phases, d: Shape) -> tuple[Phases, Shape]:
        _, nearest_theta, nearest_d = within_limits(task, problem.channel.direct[:, 0], theta, d)
        if allowed.scheme.phases == "free" and not on_hardware:
            nearest_theta = allowed.coefficients(theta)
        return nearest_theta, allowed.smooth(d) if allowed.morphs and not on_hardware else nearest_d

    for x in found:
        theta, d = placed(x.theta, x.d)
        W = x.W if allowed.layout.sends_all else x.W * allowed.layout.sends(x.W.device)
        sent = abs2(W).sum(3, keepdim=True)
        most = sent.sum(2, keepdim=True).amax(1, keepdim=True)
        usual = regularised(problem, theta, d, torch.ones_like(problem.weights), routes)
        weak = (
            usual * torch.where(most > 0, WOKEN * most / power.amax(1).view_as(most), 1).nan_to_num(0).sqrt()
        )
        designs.append((torch.where(sent > IDLE * most, W, W + weak), theta, d))
    for number, keys in enumerate(draws.subkeys(problem.keys, "free start", random).T):
        shape = (allowed.scattered_shape if wide else allowed.random_shape)(keys) * (number % 2 == 0)
        theta, d = placed(allowed.random_phases(keys), shape)
        shares = (
            (number / 2 * draws.normal(keys, "powers", *problem.weights.shape[1:]).clamp(-2, 2))
            .clamp(-4, 4)
            .exp()
        )
        designs.append((regularised(problem, theta, d, shares, routes), theta, d))
    return designs
