"""WSR against time for every solver: python -m benchmarks.frontier"""

from functools import partial
from pathlib import Path

from matplotlib.ticker import LogLocator

from benchmarks.measure import fastest
from fimtorch import BCD, Joint, Learned, Scenario
from fimtorch.studies.style import column_figure

PICTURE = Path(__file__).resolve().parent.parent / "docs" / "figures" / "frontier.png"
DROPS = 2048


def main() -> None:
    curves = {
        "bcd: 3, 12, 40, all iterations": ("ks-", [BCD(max_iterations=n) for n in (3, 12, 40, 500)]),
        "joint: 7, 12, 19, all iterations": ("C0o-", [Joint(max_iterations=n) for n in (7, 12, 19, 500)]),
        "joint: 2, 8 starts": ("C0^--", [Joint(starts=n) for n in (2, 8)]),
        "learned": ("C1D", [Learned()]),
    }
    with column_figure(2.8, PICTURE, columns=2) as figure:
        for axes, name in zip(figure.subplots(1, 2), ("paper", "paper_fitted"), strict=True):
            problem = Scenario.named(name).draw(DROPS, seed=1)
            for label, (style, solvers) in curves.items():
                runs = [fastest(partial(solver, problem), 5) for solver in solvers]
                axes.semilogx(
                    [1e3 * s / DROPS for _, s in runs], [x.wsr.mean() for x, _ in runs], style, label=label
                )
            axes.set(title=name, xlabel="Time per drop (ms)", ylabel="Weighted sum rate (bit/s/Hz)")
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter("")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    print(f"Drew {PICTURE}")


if __name__ == "__main__":
    main()
