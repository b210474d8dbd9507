"""The problems of the speed benchmark."""

from typing import NamedTuple

from benchmarks.free_beams import families
from examples.own.energy_efficiency import EnergyEfficiency
from examples.own.lossy_channel import LossyChannel
from fimtorch import (
    BCD,
    CsiError,
    Hardware,
    Joint,
    Learned,
    MaxMin,
    MinPower,
    Pilots,
    Problem,
    ProportionalFair,
    Scenario,
    Solution,
    Solver,
    Sparse,
)


class Row(NamedTuple):
    solver: Solver
    problem: Problem
    robust: float = 0.0
    sounding: Problem | None = None  # whose estimate the solver sees

    def solve(self, drops: slice = slice(None)) -> Solution:
        truth = self.problem[drops]
        if self.sounding is not None:
            return self.solver(Sparse()(self.sounding[drops]), truth=truth)
        if not self.robust:
            return self.solver(truth)
        error = CsiError(self.robust)
        return self.solver(error.estimate(truth), truth=truth, robust=error)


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
        "`min_power`, 2 bits and 8 levels": Row(joint, few.replace(objective=MinPower(), hardware=coarse)),
        "`max_min`, 2 bits and 8 levels": Row(joint, few.replace(objective=MaxMin(), hardware=coarse)),
        "`max_min`, `robust=0.01`": Row(joint, paper[:512].replace(objective=MaxMin()), 0.01),
        "`joint` on torch": Row(Joint(engine="torch"), few),
        "`bcd` on torch": Row(BCD(engine="torch"), few),
        "`learned`": Row(Learned(), paper[:8192]),
        "`joint`, double precision": Row(Joint(precision="double"), paper[:8192]),
        "Two antennas per user": Row(joint, Scenario(user_antennas=2).draw(2048, seed=1)),
        "One of 8 subcarriers": Row(joint, Scenario(subcarriers=8, bandwidth_mhz=20).draw(512, seed=1)),
        "Estimate from 64 slots, then solve": Row(joint, few[:512], sounding=Pilots(64).sound(few[:512])),
        **{name: Row(joint, problem) for name, problem in families(2048).items()},
    }
