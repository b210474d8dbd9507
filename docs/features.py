"""Ask the plan what each solver does with each feature. Run it to rewrite the table in solvers.md."""

import re
import warnings
from pathlib import Path
from typing import Any

import fimtorch
from fimtorch import Hardware, Problem, Solver

PAGE = Path(__file__).with_name("solvers.md")
TABLE = re.compile(r"^\| Feature \|.*\n(\|.*\n)+", re.MULTILINE)


class OwnSolver(Solver):
    def design(self, problem: Problem, scheme: str) -> tuple[Any, Any, Any]:
        theta, d = fimtorch.start_surface(problem, scheme)
        return fimtorch.maximum_ratio(problem, theta, d), theta, d


class OwnObjective(fimtorch.Objective):
    def value(self, rates: Any, power: Any, weights: Any) -> Any:
        return rates.sum((1, 2)) / power.sum(1)


class WholeObjective(fimtorch.Objective):
    def of(self, x: Any) -> Any:
        return x.wsr - x.d.square().sum(1)


class Tuned(fimtorch.Objective):
    def of(self, x: Any) -> Any:
        return x.wsr * x.variables["knob"]


class OwnChannel(fimtorch.PathChannel):
    def forward(self, theta: Any, d: Any) -> Any:
        return super().forward(theta / 2, d)


def features() -> dict[str, tuple[Problem, dict[str, Any]]]:
    """A problem that has each feature, and the options of the call."""
    paper, transmit = fimtorch.Scenario().draw(2), fimtorch.Transmit().draw(2)
    cell_free = fimtorch.Scenario.named("cell_free").draw(2)
    least_power = paper.replace(objective=fimtorch.MinPower())
    own_channel = OwnChannel(**paper.channel.arrays(), **paper.channel.settings)
    sounding = fimtorch.Pilots(16).sound(paper)
    estimate = fimtorch.Sparse()(sounding)
    return {
        "The sum rate": (paper, {}),
        "A morphing transmitter": (transmit, {}),
        "Phase bits, shape levels": (paper.replace(hardware=Hardware(2, 9)), {}),
        "A slope limit": (paper.replace(hardware=Hardware(max_slope=0.5)), {}),
        "`start`": (paper, {"start": fimtorch.Joint(max_iterations=1, engine="torch")(paper)}),
        "`robust`": (paper, {"robust": 0.01}),
        "`robust` with `gain_error`": (paper, {"robust": fimtorch.CsiError(gain_nmse=0.01)}),
        "`robust` with a transmitter": (transmit, {"robust": 0.01}),
        "`proportional_fair`": (paper.replace(objective=fimtorch.ProportionalFair()), {}),
        "`max_min`": (paper.replace(objective=fimtorch.MaxMin()), {}),
        "`min_power`": (least_power, {}),
        "`min_power` with bits or levels": (least_power.replace(hardware=Hardware(2)), {}),
        "`min_power` with `robust`": (least_power, {"robust": 0.01}),
        "`energy_efficiency`": (paper.replace(objective=fimtorch.EnergyEfficiency()), {}),
        "`sensing`, `secrecy`, `crb`": (
            paper.replace(objective=fimtorch.Secrecy(), role=["user", "eavesdropper"]),
            {},
        ),
        "`rate_splitting`": (paper.replace(objective=fimtorch.RateSplitting()), {}),
        "Constraints": (paper.replace(constraints=[fimtorch.MinRate(1)]), {}),
        "Several user antennas": (fimtorch.Scenario(user_antennas=2).draw(2), {}),
        "Groups": (paper.replace(groups=2), {}),
        "Groups with `robust`": (paper.replace(groups=2), {"robust": 0.01}),
        "A scene of surfaces side by side": (fimtorch.Scenario.named("two_surfaces").draw(2), {}),
        "Any other scene": (cell_free, {}),
        "A scene with `robust`": (cell_free, {"robust": 0.01}),
        "A scene with `robust` and constraints": (
            cell_free.replace(constraints=[fimtorch.MinRate(1)]),
            {"robust": 0.01},
        ),
        "A station without a precoder": (fimtorch.Scenario.named("stacked").draw(2), {}),
        "An estimate from pilots": (estimate, {}),
        "The posterior of pilots": (estimate, {"robust": fimtorch.Sparse().posterior(sounding)}),
        "An element's pattern": (fimtorch.Scenario(element_pattern="cosine").draw(2), {}),
        "Coupling": (fimtorch.Scenario(coupling="dipole").draw(2), {}),
        "Spherical waves at a FIM": (fimtorch.Scenario(near_field=True).draw(2), {}),
        "Beam squint": (fimtorch.Scenario(subcarriers=2, squint=True).draw(2), {}),
        "Your objective, with `of`": (paper.replace(objective=WholeObjective()), {}),
        "Your objective, with `value`": (paper.replace(objective=OwnObjective()), {}),
        "Your variables": (paper.replace(objective=Tuned(), variables={"knob": fimtorch.Variable(0, 1)}), {}),
        "Your channel, or an element's coefficient": (paper.replace(channel=own_channel), {}),
    }


def engines(solver: Solver, problem: Problem, options: dict[str, Any]) -> str:
    try:
        stages = solver.plan(problem, **options).stages.leaves()
    except fimtorch.InputError:
        return "refused"
    return " and ".join(sorted({stage.engine.name for stage in stages}))


def table() -> str:
    solvers = {"`joint`": fimtorch.Joint(), "`bcd`": fimtorch.BCD(), "`learned`": fimtorch.Learned()}
    columns: dict[str, Solver] = {**solvers, "`pso`": fimtorch.PSO(), "Your solver": OwnSolver()}
    rows = [["Feature", *columns], ["---"] * (len(columns) + 1)]
    with warnings.catch_warnings(action="ignore", category=fimtorch.InputWarning):
        rows += [[name, *(engines(x, *call) for x in columns.values())] for name, call in features().items()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


if __name__ == "__main__":
    PAGE.write_text(TABLE.sub(table(), PAGE.read_text(encoding="utf-8")), encoding="utf-8")
