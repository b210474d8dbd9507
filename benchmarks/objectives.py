"""`joint` against 500 steps of Adam under the fair objectives: python -m benchmarks.objectives"""

import torch

from benchmarks.measure import timed
from fimtorch import Joint, MaxMin, Objective, Problem, ProportionalFair, Scenario, Solution
from fimtorch.algorithms.common.system import System
from fimtorch.algorithms.joint.variables import Variables
from fimtorch.model.schemes import SCHEMES

DROPS, STEPS, LEARNING_RATE = 96, 500, 0.1


def adam(problem: Problem, scheme: str, objective: Objective, start: Solution | None) -> torch.Tensor:
    """The best value that each drop meets, ascending through the following beamformers."""
    system = System.build(problem, SCHEMES[scheme], torch.float64, start)
    first = Variables.start(system)
    steps = [torch.zeros_like(x, requires_grad=True) for x in (first.vector, first.multiplier)]
    optimiser, best = torch.optim.Adam(steps, LEARNING_RATE, maximize=True), torch.zeros(len(problem))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        rates = first.moved(system, *steps).following(system).rates.view_as(problem.weights)
        value = objective.value(rates, problem.power, problem.weights)
        best = torch.maximum(best, value.detach())
        optimiser.zero_grad()
        value.clamp_min(1e-300).log().sum().backward()
        optimiser.step()
        schedule.step()
    return best


def main() -> None:
    solver = Joint(engine="torch")
    print(
        "| Scenario | Scheme | Objective | Sum-rate design | Adam | `joint` | Time over `sum_rate`'s |\n"
        + "|---" * 7
        + "|"
    )
    for name in ("paper", "paper_fitted"):
        problem = Scenario.named(name, weights="equal").draw(DROPS, seed=1)
        for scheme in ("fim", "ris"):
            plain, seconds = min((timed(solver, problem, scheme) for _ in range(2)), key=lambda run: run[1])
            for objective in (MaxMin(), ProportionalFair()):
                fair = problem.replace(objective=objective)
                ours, own_seconds = timed(solver, fair, scheme)
                theirs = torch.maximum(*(adam(problem, scheme, objective, start) for start in (plain, None)))
                values = (fair.value(plain.W, plain.theta, plain.d), theirs, ours.value)
                cells = [f"`{name}`", f"`{scheme}`", objective.label, *(f"{x.mean():#.4g}" for x in values)]
                print("|", " | ".join(cells), f"| {own_seconds / seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
