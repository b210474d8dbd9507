"""Time and memory against the drops, elements, users and antennas: python -m benchmarks.scaling

Each case runs in a new process, because a process's peak memory never falls. Linux only.
"""

import functools
import multiprocessing
import resource
import subprocess
import sys
import tempfile

import fimtorch
from benchmarks.measure import fastest

USUAL = {"drops": 2000, "ny": 15, "users": 2, "antennas": 4}
CASES = {"`paper`": {}, **{name: {name: 10 * x} for name, x in USUAL.items()}}
KINDS = {  # what changes in the problem and in the call, and the share of the drops that it gets
    "Sum rate": ({}, {}, 1),
    "`max_min`": ({"objective": fimtorch.MaxMin()}, {}, 1),
    "2 bits, 8 levels": ({"hardware": fimtorch.Hardware(2, 8)}, {}, 0.25),
    "`robust`": ({}, {"robust": 0.01}, 0.25),
    "Energy efficiency": ({"objective": fimtorch.EnergyEfficiency()}, {}, 0.1),
}


def peak_megabytes(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss / 1024


def one_size(kind: str, case: str) -> tuple[float, float]:
    """The seconds of a bounded number of iterations, and the megabytes of problem and solver."""
    (changes, options, share), sizes = KINDS[kind], USUAL | CASES[case]
    solver, drops = (
        fimtorch.Joint(tolerance=0, max_iterations=30, robust_steps=30),
        int(share * sizes.pop("drops")),
    )
    solver(fimtorch.Scenario(ny=1).draw(2).replace(**changes), **options)
    before = peak_megabytes()
    problem = fimtorch.Scenario(**sizes).draw(drops).replace(**changes)
    runs = 3 if sizes["users"] == USUAL["users"] and drops <= USUAL["drops"] else 1  # short ones are noisy
    return fastest(lambda: solver(problem, **options).wsr.sum(), runs)[1], peak_megabytes() - before


def with_limits(drops: int) -> float:
    """The megabytes of problem and solver, with a slope limit and `robust`."""
    solver, hardware = fimtorch.Joint(robust_steps=8), fimtorch.Hardware(max_slope=0.125)
    solver(fimtorch.Scenario().draw(2).replace(hardware=hardware), robust=0.01)
    before = peak_megabytes()
    solver(fimtorch.Scenario().draw(drops).replace(hardware=hardware), robust=0.01)
    return peak_megabytes() - before


SCENES = {  # the keys of the surface
    "STAR": {"response": "star"},
    "Active": {"response": "active", "power_dbm": 10, "max_amplitude": 10},
    "Connected in groups of 4": {"response": "connected", "group": 4},
    "Movable": {"moves": "plane"},
    "Coupled": {"coupling": "dipole"},
}


def one_scene(name: str, ny: int) -> tuple[float, float]:
    """The seconds and the megabytes for 64 drops of a surface of 2·ny elements, in the near field."""
    solver = fimtorch.Joint(max_iterations=20)
    scenario = functools.partial(fimtorch.SceneScenario, nz=2, near_field=True, apertures={"s": SCENES[name]})
    solver(scenario(ny=2).draw(2))
    before = peak_megabytes()
    problem = scenario(ny=ny).draw(64)
    return fastest(lambda: solver(problem), 2)[1], peak_megabytes() - before


def scenes() -> None:
    print("| Surface | Time at 160 elements, over that at 16 | MB at 16 | MB at 160 |\n" + "|---" * 4 + "|")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in SCENES:
            few, many = pool.starmap(one_scene, [(name, 8), (name, 80)], chunksize=1)
            print(f"| {name} | {many[0] / few[0]:.1f} | {few[1]:.0f} | {many[1]:.0f} |", flush=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "solve.py", "drops=100000", "schemes=[fim]", f"out={out}", *sys.argv[1:]]
        subprocess.run(command, check=True)
    print(f"100,000 drops: peak {peak_megabytes(resource.RUSAGE_CHILDREN):.0f} MB")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        limited = pool.map(with_limits, (20_000, 40_000), chunksize=1)
        print(f"A slope limit and robust: {(limited[1] - limited[0]) / 20:.1f} KB for each further drop")
        print("| Time; MB | Usual | Drops | Elements | Users | Antennas |\n" + "|---" * 6 + "|")
        for kind in KINDS:
            found = pool.starmap(one_size, [(kind, case) for case in CASES], chunksize=1)
            print(f"| {kind} |", *(f"{a / found[0][0]:.1f}; {b:.0f} |" for a, b in found), flush=True)
    scenes()


if __name__ == "__main__":
    main()
