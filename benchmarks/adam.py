"""The reference for problems with a free W: Adam on (W, theta, d) under an augmented Lagrangian."""

import math
from dataclasses import replace

import torch

import fimtorch
from fimtorch.model.constraints import slack_of
from fimtorch.model.feasible import in_watts, limit_power, unit_beams
from fimtorch.model.tensors import phasor

STEPS, LEARNING_RATE, UPDATE_EVERY, PENALTY, MARGIN = 2000, 0.03, 50, 10.0, 1e-3


def adam(problem: fimtorch.Problem, scheme: str) -> torch.Tensor:
    """Each drop's best feasible value, from the sum-rate design and from a random one; −inf if none is."""
    first = fimtorch.Joint()(problem.replace(objective=fimtorch.SumRate(), constraints=()), scheme)
    both, generator = problem[torch.arange(len(problem)).repeat(2)], torch.Generator().manual_seed(0)
    noise = torch.randn(first.W.shape, dtype=first.W.dtype, generator=generator)
    beams = limit_power(torch.cat([unit_beams(first.W, problem.power) + 0.01 * noise, noise]))
    angle = torch.cat([first.theta, problem.theta0]).angle().requires_grad_(scheme in ("fim", "ris"))
    d = torch.cat([first.d, 0 * first.d]).requires_grad_(scheme == "fim")
    optimiser = torch.optim.Adam([beams.requires_grad_(), angle, d], LEARNING_RATE, maximize=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    best, multiplier = torch.full([len(both)], -math.inf), torch.zeros(())
    for step in range(STEPS):
        x = both.receive(in_watts(limit_power(beams), both.power), phasor(angle), d)
        slack = slack_of(both.constraints, x)
        best = torch.where((slack >= 0).all(1), best.maximum(both.objective.of(x).detach()), best)
        pull = (multiplier - PENALTY * (slack - MARGIN)).clamp_min(0)
        value = both.objective.merit(replace(x, sharpness=4 * 250 ** (step / STEPS)))
        optimiser.zero_grad()
        (value - pull.square().sum(1) / (2 * PENALTY)).sum().backward()
        optimiser.step()
        schedule.step()
        multiplier = pull.detach() if step % UPDATE_EVERY == UPDATE_EVERY - 1 else multiplier
        with torch.no_grad():
            d.clamp_(-problem.channel.d_max, problem.channel.d_max)
            beams.copy_(limit_power(beams))
    return best.view(2, -1).amax(0)
