"""What `joint`'s second try gains and costs: python -m benchmarks.interference"""

from functools import partial

import torch

import fimtorch
from benchmarks.measure import fastest
from fimtorch import MatrixChannel, Problem, Scenario


def links(count: int, elements: int, snr_db: float, drops: int) -> Problem:
    """Single-antenna links in Rayleigh fading: only through a surface, or with none."""
    generator = torch.Generator().manual_seed(0)

    def fading(*shape: int) -> torch.Tensor:
        return torch.randn(drops, count, *shape, dtype=torch.complex128, generator=generator)

    direct = fading(count, 1, 1)
    surface = {"direct": 0 * direct, "G": fading(elements, 1), "hr": fading(1, elements)}
    channel = MatrixChannel(**surface) if elements else MatrixChannel(direct=direct)
    return Problem(channel, power=10 ** (snr_db / 10), noise=1.0)


def main() -> None:
    few = links(4, 36, 40, 32)
    cases = {
        "4 links through 36 elements, 40 dB": links(4, 36, 40, 1024),
        "The same, `max_min`": few.replace(objective=fimtorch.MaxMin()),
        "The same, `min_power` at 20 dB": few.replace(objective=fimtorch.MinPower(20)),
        "12 links and no surface, 30 dB": links(12, 0, 30, 1024),
        "`paper` with K = 4, M = 2": Scenario(users=4, antennas=2).draw(1024),
        "`paper` with N = 1,024": Scenario(ny=32, nz=32).draw(64),
    }
    print("| Case | Drops | Mean gain | Largest gain | Time |\n|---|---|---|---|---|")
    for name, problem in cases.items():
        plan = fimtorch.Joint().plan(problem)
        first, short = fastest(partial(next(plan.stages.leaves()), plan.task), runs=2)
        both, long = fastest(plan.run, runs=2)
        if problem.objective.budgeted:
            ratio, unit = 100 * (both.value / first.value - 1), "%"
        else:
            ratio, unit = 10 * (first.value / both.value)[first.feasible].log10(), " dB"
        gains = " | ".join(f"{x:.1f}{unit}" for x in (ratio.mean(), ratio.max()))
        print(f"| {name} | {len(problem):,} | {gains} | {long / short:.1f} |", flush=True)


if __name__ == "__main__":
    main()
