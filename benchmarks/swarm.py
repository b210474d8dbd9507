"""The particle swarm's mean value over that of `bcd` and `joint`: python -m benchmarks.swarm"""

import fimtorch
from fimtorch import Problem, Scenario


def blocked(problem: Problem) -> Problem:
    return problem.replace(channel=problem.channel.replace(direct=0 * problem.channel.direct))


def problems() -> dict[str, Problem]:
    few = Scenario().draw(16)
    return {
        **{f"paper, seed {seed}": Scenario().draw(32, seed) for seed in range(3)},
        "60 dBm": Scenario(power_dbm=60).draw(16),
        "blocked direct links, 40 dBm": blocked(Scenario(power_dbm=40).draw(16)),
        "4 users on 2 antennas, 50 dBm": Scenario(users=4, antennas=2, power_dbm=50).draw(16),
        "max_min": few.replace(objective=fimtorch.MaxMin()),
        "2 bits, 9 levels": few.replace(hardware=fimtorch.Hardware(2, 9)),
    }


if __name__ == "__main__":
    for name, problem in problems().items():
        found = fimtorch.PSO()(problem).value.mean()
        others = [fimtorch.BCD()] * problem.objective.is_sum_rate + [fimtorch.Joint()]
        ratios = (f"{found / x(problem).value.mean():.3f} of {type(x).__name__}" for x in others)
        print(f"{name}: {found:.2f}, {', '.join(ratios)}", flush=True)
