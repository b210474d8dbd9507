"""Both names of the flat scheme work, and every field of a scenario has an effect or is named."""

import dataclasses
import json
import math
import warnings
from pathlib import Path

import pytest
import torch
from helpers import as_matrices, configure, small

import fimtorch
from fimtorch import Geometric, InputError, Scenario, Transmit
from fimtorch.cli.solve import solve
from fimtorch.studies.config.composition import options_of

OTHER = {
    "user_region": "hexagon",
    "weights": "inverse_loss",
    "role": "target",
    "element_pattern": "cosine",
    "user_axis": (0, 0, 1),
    "array_axis": (0, 0, 1),
    "gain_at_1m_db": -41,
    "blockage": 0.9,
    "rician_db": 1,
    "hidden_targets": True,
    "antennas": 3,
    "coupling": "dipole",
    "scatterer_m": 0.3,
}


def another(name, value):
    if OTHER.get(name, value) != value:
        return OTHER[name]
    if isinstance(value, str | bool):
        return {"inverse_loss": "equal", "cosine": "isotropic"}.get(value, not value)
    return value + 1 if type(value) is int else (torch.tensor(value) * 1.1 + 0.2).tolist()


def outcome(scenario):
    """All the numbers that a solver's answer depends on."""
    problem = scenario.draw(4)
    channel = problem.channel(problem.theta0, problem.channel.d_max * problem.theta0.real)
    groups = torch.tensor([problem.groups.pooled, problem.groups.predicted])
    return torch.cat([x.flatten() for x in (channel, problem.power, problem.noise, problem.weights, groups)])


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("kind", "given"),
    [
        (Scenario, {}),
        (
            Scenario,
            {
                "user_radius": 0,
                "surface": (9, 9, 9),
                "stations": ((0, 0, 9), (0, 400, 9)),
                "subcarriers": 2,
                "moments": 2,
            },
        ),
        (Transmit, {"subcarriers": 2}),
        (Scenario, {"coupling": "isotropic", "efficiency": 0.5, "near_field": True}),
        (Geometric, {"coupling": "isotropic", "near_field": True, "subcarriers": 2, "squint": True}),
        (Geometric, {"antennas": 1}),
        (Geometric, {"rician_db": math.inf, "blockage": (0, 0, 1), "user_antennas": 2}),
    ],
)
def test_each_field_changes_the_drops_or_is_named(kind, given):
    scenario = kind(**given)
    usual = outcome(scenario)
    for field in dataclasses.fields(kind):
        changes = {field.name: another(field.name, getattr(scenario, field.name))}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                other = outcome(dataclasses.replace(scenario, **changes))
            except InputError:
                continue
        same = other.shape == usual.shape and other.allclose(usual, rtol=1e-9, atol=0)
        assert same == any(f"{field.name}: has no effect" in str(x.message) for x in caught), field.name


@pytest.mark.filterwarnings("error::fimtorch.InputWarning")
def test_no_shipped_scenario_and_no_subclass_is_warned_of():
    class Own(Scenario):
        pass

    Own(carrier_ghz=3)
    for name in options_of("scenario"):
        Scenario.named(name)


@pytest.mark.parametrize("problem", [small(2), as_matrices(small(2)), Transmit().draw(2)])
def test_ris_and_rigid_are_one_scheme(problem):
    ris, rigid = (fimtorch.Joint()(problem, name) for name in ("ris", "rigid"))
    assert ris.W.equal(rigid.W)
    assert ris.theta.equal(rigid.theta)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "name", "other"), [("paper", "rigid", "ris"), ("transmit", "ris", "rigid")]
)
def test_commands_and_studies_take_either_name(scenario, name, other):
    settings = f"scenario={scenario}", "drops=2", "solver=joint"
    solve(configure("solve", *settings, f"schemes=[fim,{name}]"))
    assert json.loads(Path("out/summary.json").read_text())["schemes"]["fim"][f"gain_over_{name}_percent"] > 0
    solve(configure("solve", *settings, f"schemes=[{other}]", "start=out", "out=again"))
    study = {"sweep": {"key": "scenario.power_dbm", "values": [20]}, "curves": ["fim", name], "plot": "gain"}
    for number, baseline in enumerate(({}, {"baseline": other})):
        rows = fimtorch.run_study(study | baseline, *settings, out=f"study{number}")
        assert next(x["mean"] for x in rows if x["metric"] == "gain_percent") > 0
