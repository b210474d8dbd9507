"""The problems that an earlier release solves too. Run as a module, it prints their values as JSON."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from examples.own.energy_efficiency import EnergyEfficiency
from examples.own.lossy_channel import LossyChannel
from fimtorch import (
    BCD,
    CsiError,
    Hardware,
    Joint,
    MaxMin,
    MinPower,
    Problem,
    ProportionalFair,
    Scenario,
    Solution,
    Solver,
)

ROOT = Path(__file__).resolve().parent.parent


class Row(NamedTuple):
    solver: Solver
    problem: Problem
    robust: float = 0.0
    compared: int = 256  # drops, whose value is compared

    def solve(self, drops: slice = slice(None)) -> Solution:
        truth = self.problem[drops]
        if not self.robust:
            return self.solver(truth)
        error = CsiError(self.robust)
        return self.solver(error.estimate(truth), truth=truth, robust=error)

    def value(self, solution: Solution) -> float:
        """Higher is better. A power counts by its inverse, averaged in dB."""
        value = solution.value[: self.compared]
        return (
            (-value.log()).mean().exp() if isinstance(self.problem.objective, MinPower) else value.mean()
        ).item()


def rows() -> dict[str, Row]:
    paper, joint, coarse = Scenario().draw(16384, seed=1), Joint(), Hardware(2, 8)
    some, few = paper[:4096], paper[:1024]
    lossy = LossyChannel(**few.channel.arrays(), **few.channel.settings)
    return {
        "`joint`": Row(joint, paper),
        "`bcd`": Row(BCD(), some),
        "2 bits and 8 levels": Row(joint, some.replace(hardware=coarse)),
        "`max_min`": Row(joint, some.replace(objective=MaxMin())),
        "`proportional_fair`": Row(joint, some.replace(objective=ProportionalFair())),
        "`min_power`": Row(joint, some.replace(objective=MinPower())),
        "`robust=0.01`": Row(joint, few, 0.01),
        "Your objective: energy efficiency": Row(joint, some.replace(objective=EnergyEfficiency())),
        "Your channel: lossy elements": Row(joint, few.replace(channel=lossy)),
        "`min_power`, 2 bits and 8 levels": Row(
            joint, few.replace(objective=MinPower(), hardware=coarse), 0, 64
        ),
        "`max_min`, 2 bits and 8 levels": Row(joint, few.replace(objective=MaxMin(), hardware=coarse), 0, 64),
        "`max_min`, `robust=0.01`": Row(joint, paper[:512].replace(objective=MaxMin()), 0.01, 64),
        "`joint` on torch": Row(Joint(engine="torch"), few),
    }


def values_at(commit: str) -> dict[str, float]:
    """From that commit's own package."""
    archive = subprocess.run(
        ["git", "archive", commit, "fimtorch", "conf"], cwd=ROOT, stdout=subprocess.PIPE, check=True
    )
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
        for name in ("benchmarks", "examples"):
            Path(folder, name).symlink_to(ROOT / name)
        command = [sys.executable, "-m", "benchmarks.released"]
        return json.loads(subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout)


if __name__ == "__main__":
    print(json.dumps({name: row.value(row.solve(slice(row.compared))) for name, row in rows().items()}))
