"""Sensing, secrecy, energy and constraints, against the baseline and Adam: python -m benchmarks.free_beams"""

import fimtorch
from benchmarks.adam import adam
from benchmarks.measure import baseline_seconds_per_drop, timed
from fimtorch import AntennaPower, Joint, MinRate, MinTargetSnr, Problem, Scenario, Sensing
from fimtorch.model.schemes import flat_scheme

DROPS = 32


def families(drops: int, seed: int = 1) -> dict[str, Problem]:
    def draw(name: str, **changes: object) -> Problem:
        return Scenario.named(name, weights="equal", **changes).draw(drops, seed)

    transmitter = draw("sensing_transmit", noise_dbm=-90.3, user_radius=0)  # 20 dB per antenna
    spied_on = draw("paper", users=3, role=["user", "user", "eavesdropper"])
    return {
        "Sensing by a transmitter, 4 bit/s/Hz each": transmitter.replace(
            objective=Sensing(), constraints=[MinRate(4)]
        ),
        "Sensing through the surface, 1.5 bit/s/Hz each": draw("sensing_reflected").replace(
            objective=Sensing(), constraints=[MinRate(1.5)]
        ),
        "Sum rate, 23 dB at each target": transmitter.replace(constraints=[MinTargetSnr(23)]),
        "Secrecy": spied_on.replace(objective=fimtorch.Secrecy()),
        "Sum rate of six users, 2 bit/s/Hz each": draw("paper", users=3).replace(constraints=[MinRate(2)]),
        "Sum rate, 24 dBm per antenna": draw("paper").replace(constraints=[AntennaPower(24)]),
        "Energy efficiency": draw("paper").replace(objective=fimtorch.EnergyEfficiency()),
    }


def main() -> None:
    reference = baseline_seconds_per_drop(Scenario().draw(100, seed=1))
    print("| Problem | Adam's speed-up | `fim` | Adam's | Flat | Adam's |\n" + "|---" * 6 + "|")
    for name, problem in families(DROPS).items():
        cells = []
        for scheme in ("fim", flat_scheme(problem)):
            ours, (theirs, seconds) = (
                Joint()(problem, scheme),
                timed(adam, problem, scheme),
            )
            assert ours.feasible[theirs.isfinite()].all(), "Adam kept the constraints where joint did not"
            cells += [f"{reference * DROPS / seconds:.1f}"] * (scheme == "fim")
            cells += [f"{x[theirs.isfinite()].mean():.3f}" for x in (ours.value, theirs)]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
