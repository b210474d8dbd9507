"""The true WSR under CSI error, against time and far from `paper`: python -m benchmarks.robust"""

from pathlib import Path

from benchmarks.measure import timed
from fimtorch import CsiError, Geometric, Joint, Learned, Scenario, Solver
from fimtorch.studies.style import column_figure

PICTURE = Path(__file__).resolve().parent.parent / "docs" / "figures" / "robust_frontier.png"
DROPS = 1024  # in the picture
CASES = {
    **{f"`paper`, ς = {nmse}": (Scenario(), nmse, 4096) for nmse in (0.001, 0.01, 0.1)},
    **{f"`paper_fitted`, ς = {nmse}": (Scenario.named("paper_fitted"), nmse, 4096) for nmse in (0.01, 0.1)},
    "`geometric`, ς = 0.01": (Geometric(), 0.01, 128),
    "N = 400, ς = 0.001": (Scenario(ny=20, nz=20), 0.001, 128),
    "K = 4, M = 2, ς = 0.01": (Scenario(users=4, antennas=2), 0.01, 256),
    "60 dBm, ς = 0.01": (Scenario(power_dbm=60), 0.01, 256),
}


def solved(solver: Solver, scenario: Scenario, nmse: float, drops: int, robust: bool) -> tuple[float, float]:
    """The milliseconds per drop, and the mean WSR on the true channels."""
    truth = scenario.draw(drops, seed=1)
    seen = scenario.estimate(truth, nmse)
    error = CsiError(nmse, angle_power=scenario.angle_power) if robust else None
    solver(seen[:1], robust=error)  # loads the kernels
    solution, seconds = timed(lambda: solver(seen, truth=truth, robust=error))
    return 1e3 * seconds / drops, solution.wsr.mean().item()


def main() -> None:
    print("| Case | Robust `joint`, bit/s/Hz | Network over it | Over nominal `joint` |\n|---|---|---|---|")
    for name, case in CASES.items():
        runs = (Joint(), True), (Joint(), False), (Learned(), True)
        robust, nominal, network = (solved(solver, *case, allows)[1] for solver, allows in runs)
        print(f"| {name} | {robust:#.4g} | {network / robust:.3f} | {network / nominal:.3f} |", flush=True)

    curves = {
        "Nominal joint": ("ks", False, [Joint()]),
        "Robust joint: 8, 16, 32, 100, 300 steps": (
            "C0o-",
            True,
            [Joint(robust_steps=n) for n in (8, 16, 32, 100, 300)],
        ),
        "On torch: 8, 16, 32 steps": (
            "C0^--",
            True,
            [Joint(robust_steps=n, engine="torch") for n in (8, 16, 32)],
        ),
        "Robust network, on torch": ("C1D", True, [Learned()]),
    }
    with column_figure(3, PICTURE, columns=2) as figure:
        for axes, nmse in zip(figure.subplots(1, 2), (0.01, 0.1), strict=True):
            for label, (style, robust, solvers) in curves.items():
                points = [solved(solver, Scenario(), nmse, DROPS, robust) for solver in solvers]
                print(nmse, label, *(f"{wsr:.2f} in {ms:.3f} ms;" for ms, wsr in points), flush=True)
                axes.semilogx(*zip(*points, strict=True), style, label=label)
            axes.set(title=f"ς = {nmse}", xlabel="Time per drop (ms)", ylabel="True WSR (bit/s/Hz)")
            axes.xaxis.set_major_formatter("{x:g}")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    print(f"Drew {PICTURE}")


if __name__ == "__main__":
    main()
