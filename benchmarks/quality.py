"""Mean WSR relative to converged `bcd` on the same drops: python -m benchmarks.quality"""

import fimtorch
from fimtorch import Scenario

CASES = {
    "paper": (Scenario(), 1000),
    "paper_fitted": (Scenario.named("paper_fitted"), 1000),
    "four_cell": (Scenario.named("four_cell"), 64),
    "geometric": (Scenario.named("geometric"), 128),
    "transmit": (Scenario.named("transmit"), 256),
    "Blocked, 60 dBm, Rician 15 dB": (
        Scenario.named("geometric", blockage=[0, 0, 1], power_dbm=60, rician_db=15),
        128,
    ),
    **{
        f"N = {n * n}": (Scenario(ny=n, nz=n), drops)
        for n, drops in ((4, 128), (10, 128), (20, 64), (32, 16))
    },
    **{f"K = {k}": (Scenario(users=k), 128) for k in (1, 4)},
    "K = 4, M = 2": (Scenario(users=4, antennas=2), 128),
    **{f"P = {p}": (Scenario(out_paths=p), 128) for p in (1, 6)},
    **{f"{dbm} dBm": (Scenario(power_dbm=dbm), 128) for dbm in (-10, 0, 20, 40, 60)},
}


def main() -> None:
    solvers = {
        "joint": fimtorch.Joint(),
        "joint, tolerance 1e-4": fimtorch.Joint(tolerance=1e-4),
        "joint, 8 starts": fimtorch.Joint(starts=8),
        "learned": fimtorch.Learned(),
        "joint, 13 iterations": fimtorch.Joint(max_iterations=13),
        "bcd, 13 iterations": fimtorch.BCD(max_iterations=13),
    }
    print("| Case | Drops | `bcd`, bit/s/Hz |", " | ".join(solvers), "|")
    print("|---" * (3 + len(solvers)) + "|")
    for name, (scenario, drops) in CASES.items():
        problem = scenario.draw(drops, seed=1)
        reference = fimtorch.BCD()(problem).wsr.mean()
        ratios = (f"{solver(problem).wsr.mean() / reference:.3f}" for solver in solvers.values())
        print(f"| {name} | {drops} | {reference:#.4g} |", " | ".join(ratios), "|", flush=True)


if __name__ == "__main__":
    main()
