"""From soundings to a design, against the baseline on the true channel: python -m benchmarks.pilots"""

from functools import partial

from benchmarks.measure import Yardstick
from fimtorch import Joint, Pilots, Problem, Scenario, Solution, Sparse

DROPS = 512


def design(sounding: Problem, truth: Problem, scheme: str, robust: bool) -> Solution:
    return Joint()(
        Sparse()(sounding), scheme, truth=truth, robust=Sparse().posterior(sounding) if robust else None
    )


def main() -> None:
    truth = Scenario().draw(DROPS, seed=1)
    yardstick, best = Yardstick(), Joint()(truth).wsr.mean()
    print("| Slots | Design for | `fim` | `ris` | Speed-up |\n" + "|---" * 5 + "|")
    for slots in (16, 64):
        morphed, flat = (Pilots(slots).sound(truth, scheme) for scheme in ("fim", "ris"))
        for robust in (False, True):
            found, times = yardstick.times(partial(design, morphed, truth, "fim", robust), DROPS)
            shares = " | ".join(
                f"{x.wsr.mean() / best:.3f}" for x in (found, design(flat, truth, "ris", robust))
            )
            name = "The posterior" if robust else "The estimate"
            print(f"| {slots} | {name} | {shares} | {times:.1f} |", flush=True)


if __name__ == "__main__":
    main()
