"""The plan, the log of engines, the kernels' cache keys, and the methods that programs may override."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import oracle
import pytest
import torch
from helpers import changed, configure, random_design, small, uneven

import fimtorch
from fimtorch import BCD, Hardware, InputError, Joint, Learned, MaxMin, MinPower, Scenario
from fimtorch.algorithms.common.system import Design, Outcome
from fimtorch.algorithms.plain import Plain
from fimtorch.cli.solve import solve
from fimtorch.kernels.bcd import phases
from fimtorch.kernels.catalogue import KERNELS
from fimtorch.kernels.joint import solver as joint_kernels
from fimtorch.kernels.language.fingerprint import fingerprint
from fimtorch.model.channel import PathSum
from fimtorch.solvers.engines import logging_engines
from fimtorch.solvers.point import evaluate
from fimtorch.solvers.position import Position

pytestmark = pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")


@pytest.mark.shapes
def test_a_reception_says_who_hears_which_stream():
    problem = uneven()
    W, theta, d = random_design(problem)
    x, h = (
        problem.receive(W, theta, d.requires_grad_()),
        oracle.channel(problem, 1, theta[1].numpy(), d[1].detach().numpy()),
    )
    for receiver, user in enumerate(np.ndindex(3, 2)):
        for stream, (b, j) in enumerate(np.ndindex(3, 2)):
            expected = abs(h[b][user] @ W[1, b, j].numpy()) ** 2 / problem.noise[1][user].item()
            assert x.heard[1, receiver, stream].item() == pytest.approx(expected)
    torch.testing.assert_close(x.power, problem.power)
    torch.testing.assert_close(x.wsr, problem.wsr(W, theta, d))
    assert torch.autograd.grad(x.heard[:, -1, 0].sum(), d)[0].all()
    assert not problem.receive(W.numpy(), theta.numpy()).d.any()


CALLS = {
    "plain": (Hardware(), None, {"history": True}),
    "discrete": (Hardware(2, 3), None, {}),
    "slope": (Hardware(max_slope=0.5), None, {}),
    "robust on levels": (Hardware(None, 5), None, {"robust": 0.01}),
    "max_min": (Hardware(), MaxMin(), {}),
    "min_power": (Hardware(), MinPower(25), {}),
    "fair": (Hardware(), fimtorch.ProportionalFair(), {}),
}


@pytest.mark.shapes
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_every_stage_keeps_its_annotated_shapes(name, monkeypatch):
    """Here each axis has a length of its own, so a mix-up cannot pass."""
    monkeypatch.setattr("fimtorch.algorithms.joint.discrete.MAX_SWEEPS", 1)
    monkeypatch.setattr("fimtorch.algorithms.joint.bending.SEARCH_STEPS", 1)
    (hardware, objective, options), problem = CALLS[name], uneven()
    problem = problem.replace(hardware=hardware, objective=objective)
    solvers = [Joint(max_iterations=4, robust_steps=1, engine="torch")]
    solvers += [BCD(max_iterations=1, engine="torch"), Learned()] * (name in ("plain", "slope"))
    for solver in solvers:
        assert solver(problem, **options).W.shape == (2, 3, 2, 5)


def test_the_plan_names_its_stages_in_order():
    problem = small().replace(hardware=Hardware(2, None, 0.5))
    assert [line.partition(":")[0] for line in str(BCD().plan(problem)).splitlines()] == [
        "optimise without the slope limit, round",
        "flatten, round",
        "refit, round",
    ]
    lossy = fimtorch.LossyChannel(**problem.channel.arrays(), **problem.channel.settings)
    last = str(Joint().plan(problem.replace(channel=lossy), robust=0.01)).splitlines()[-1].strip()
    assert last.startswith(
        "average over the CSI error: torch, because there are no kernels for a Problem of Lossy"
    )


def test_a_scene_that_is_one_surface_is_restated_once(monkeypatch):
    apertures = {
        "b": {"kind": "station", "ny": 2, "power": 1.0},
        "u": {"kind": "user", "noise": 0.1, "served_by": ["b"]},
    }
    scene = fimtorch.Scene.of(apertures, {("b", "u"): [[[1, 1j]], [[2, 0j]]]})
    restated, calls = Plain.restated, []
    monkeypatch.setattr(Plain, "restated", lambda plain: calls.append(plain) or restated(plain))
    assert (2 ** Joint()(scene).value - 1).tolist() == pytest.approx([20, 40])
    assert len(calls) == 1


def test_the_summary_says_which_drops_ran_on_torch_and_why(capsys):
    settings = ["solver=joint", "objective=min_power", "scenario.antennas=2", "scenario.ny=4", "drops=12"]
    solve(configure("solve", *settings, "schemes=[ris]", "solver.max_iterations=20"))
    summary = json.loads(Path("out/summary.json").read_text())
    drops = {(x["engine"], x["reason"]): x["drops"] for x in summary["schemes"]["ris"]["stages"]}
    assert drops.keys() == {("compiled", ""), ("torch", "their start cannot meet the targets")}
    assert (sum(drops.values()), summary["engine"]) == (12, "compiled, torch")
    assert "on torch, because their start cannot meet the targets" in capsys.readouterr().out


def test_a_kernels_cache_key_follows_what_it_uses(monkeypatch):
    def keys():
        return [fingerprint(*KERNELS[name]) for name in ("bcd", "joint", "general joint")]

    before = keys()
    monkeypatch.setattr(phases, "OVERSHOOT", 1.4)
    assert [x == y for x, y in zip(keys(), before, strict=True)] == [False, True, True]
    monkeypatch.undo()
    monkeypatch.setattr(joint_kernels.sweep, "__code__", joint_kernels.search.__code__)  # a method calls it
    assert [x == y for x, y in zip(keys(), before, strict=True)] == [True, True, False]


def test_a_solver_that_overrides_the_released_methods_is_obeyed():
    called = []

    class Mine(fimtorch.Solver):
        def optimise(self, system, history):
            position = Position.start(system)
            point, design = evaluate(system, position), position.design(system)
            torch.testing.assert_close(point.wsr, system.wsr(design), rtol=1e-4, atol=0)
            called.append(system.posterior is not None)
            return Outcome(
                Design(design.beams, design.phases, design.shape), 0 * system.keys, system.keys != 0
            )

        def quantise(self, system, design):
            return replace(super().quantise(system, design), shape=system.reach)

        def check(self, problem):
            super().check(problem)
            if len(problem) == 3:
                raise InputError("not three")

        def check_robust(self, problem, error):
            pass

    assert (Mine()(small().replace(hardware=Hardware(2, 4)), robust=0.1).d == 1).all()
    assert all(called)
    with pytest.raises(InputError, match="not three"):
        Mine()(small(3))
    with pytest.raises(InputError, match="use joint"):
        BCD().check(small().replace(objective=MaxMin()))


@pytest.mark.parametrize("solver", [BCD, Joint])
def test_a_transmitter_is_solved_as_the_surface_that_its_links_describe(solver):
    """No solver may need a branch of its own for it."""

    class Fed(PathSum):
        def links(self):
            paths = {name: x for name, x in self.arrays().items() if name != "direct"}
            return fimtorch.TransmitChannel(**paths, **self.settings).links()

    problem = fimtorch.Transmit(ny=2, nz=2).draw(8)
    assert problem.sizes["L"] == 1
    surface = problem.replace(channel=Fed(**problem.channel.arrays(), **problem.channel.settings))
    ours, theirs = (solver(precision="double", max_iterations=8)(x, "fim") for x in (problem, surface))
    torch.testing.assert_close(ours.wsr, theirs.wsr, rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    "change",
    [{"groups": 2, "constraints": [fimtorch.MinRate(2)]}, {"hardware": Hardware(2, 3)}, {"groups": 2}],
)
@pytest.mark.sweep("change1", "change2")
def test_the_printed_plan_has_a_line_for_every_stage_that_may_run(change):
    plan = Joint().plan(small().replace(**change))
    lines = [line.strip() for line in str(plan).splitlines() if not line.endswith(":")]
    assert lines == [f"{stage.name}: {stage.engine}" for stage in plan.stages.leaves()]
    with logging_engines() as log:
        plan.run()
    assert {f"{stage}: {engine}" for stage, engine, _ in log} <= set(lines)


def test_the_printed_plan_names_its_conditions():
    assert str(Joint().plan(small().replace(constraints=[fimtorch.MinRate(2)]), "ris")).splitlines()[:8] == [
        "without the constraints:",
        "  optimise: compiled",
        "  for drops that are limited by interference:",
        "    lower the noise in steps: compiled",
        "    optimise again: compiled",
        "for drops that miss a constraint:",
        "  at a weight for each user, which follows its rate:",
        "    optimise: compiled",
    ]


@pytest.mark.parametrize("solver", [BCD, Joint, Learned])
def test_a_given_shape_must_be_one_that_the_hardware_can_take(solver):
    problem, shape = small().replace(hardware=Hardware(None, 5)), torch.full((4, 6), 0.3)
    with pytest.raises(InputError, match=r"shape: found 0\.3 .* one of the hardware.shape_levels"):
        solver()(problem, "ris", shape=shape)
    assert (solver()(problem, "ris", shape=shape + 0.2).d == 0.5).all()
    assert (2 * solver()(problem, "fim", shape=shape).d).frac().abs().max() < 1e-6
    pinned = changed(small(), movable=(torch.arange(6) > 0).expand(4, -1)).replace(
        hardware=Hardware(max_slope=0.5)
    )
    with pytest.raises(InputError, match="with its pinned elements at 0: a step between neighbours"):
        solver()(pinned, "ris", shape=shape)


def test_levels_that_are_too_far_apart_to_bend_are_named():
    with pytest.warns(fimtorch.InputWarning, match="can only move as a whole; 9 levels would let it bend"):
        Joint().plan(small().replace(hardware=Hardware(None, 8, 0.5)))


@pytest.mark.filterwarnings("error")
def test_levels_that_can_bend_are_not():
    assert Joint()(small().replace(hardware=Hardware(None, 9, 0.5))).d.diff().any()


def test_a_truth_may_have_other_paths():
    seen, truth = small(out_paths=1), small(out_paths=3)
    found = Joint()(seen, truth=truth, history=True)
    torch.testing.assert_close(found.wsr, truth.wsr(found.W, found.theta, found.d))
    torch.testing.assert_close(found.history[:, -1], found.wsr, rtol=1e-2, atol=0)
    assert torch.equal(found.d, Joint()(seen, truth=small(seed=1, out_paths=3)).d)
    with pytest.raises(InputError, match="cannot take the shapes"):
        Joint()(seen, truth=Scenario(ny=2, nz=3).draw(4))
