"""Device placement. Fake tensors have no values, so a step that reads one also fails here."""

import itertools
from dataclasses import replace

import pytest
import torch
from helpers import as_matrices, configure, small
from torch._subclasses.fake_tensor import FakeTensorMode

from benchmarks.operations import Counter
from fimtorch import BCD, Hardware, InputError, Joint, Learned, Problem, Transmit
from fimtorch.algorithms.bcd import beams
from fimtorch.algorithms.common import batching, loop
from fimtorch.algorithms.common.system import System
from fimtorch.algorithms.joint import discrete, restarts, selection, single_user
from fimtorch.algorithms.joint import method as joint
from fimtorch.algorithms.joint.ascent import Ascent
from fimtorch.algorithms.joint.model import FollowingModel
from fimtorch.cli import check_cuda
from fimtorch.learning.models.neural import Neural
from fimtorch.learning.models.robust import RobustUnfolded
from fimtorch.learning.models.unfolded import Unfolded
from fimtorch.model import tensors
from fimtorch.model.schemes import find_scheme
from fimtorch.solvers.stages.stage import RetryCondition
from fimtorch.studies.running.devices import pick_device
from fimtorch.studies.running.run import Run, run_settings

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@needs_gpu
@pytest.mark.parametrize("solver", [BCD, Joint, Learned])
@pytest.mark.parametrize("scheme", ["fim", "random_shape"])
def test_cuda_agrees_with_the_cpu(solver, scheme):
    problem = small(32)
    on_gpu = solver(precision="double")(problem.to("cuda"), scheme)
    assert on_gpu.W.is_cuda
    torch.testing.assert_close(
        on_gpu.wsr.cpu(), solver(precision="double")(problem, scheme).wsr, rtol=1e-3, atol=0
    )


# A CPU build cannot index fake CUDA tensors, so there the fake tensors live on `meta`. Either way,
# mixing one with a tensor on the CPU is an error.
FAKE = "cuda" if torch.backends.cuda.is_built() else "meta"
ONCE = [(selection, name) for name in ("MAX_PASSES", "MAX_VISITS", "RIVALS_TIMES_USERS")]
ONCE += [(restarts, name) for name in ("MAX_VISITS", "MAX_RESELECTIONS", "ANNEAL_STAGES")]
ONCE += [(single_user, "ALIGN_STEPS"), (discrete, "MAX_SWEEPS"), (discrete, "STARTS_TIMES_ELEMENTS")]
SOLVERS = {
    "bcd": lambda: BCD(max_iterations=1, starts=2),
    "joint": lambda: Joint(max_iterations=1, starts=2),
    "unfolded": lambda: Learned(Unfolded(2, hops=[0.5], averaging=1)),
    "robust": lambda: Learned(RobustUnfolded(1, 1)),
    "neural": lambda: Learned(Neural(8, 1, stages=1)),
}


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("form", ["paths", "matrices", "discrete"])
@pytest.mark.slow
def test_every_tensor_stays_on_the_device(name, form, monkeypatch):
    answers = itertools.cycle([1, 0])  # so that drops leave the batch, and then each loop ends
    monkeypatch.setattr(batching, "count_running", lambda done: next(answers))
    monkeypatch.setattr(loop, "count_running", batching.count_running)
    monkeypatch.setattr(loop, "STEPS_PER_CHECK", 1)
    monkeypatch.setattr(Problem, "check", lambda self: None)
    # Between two stages, the plan does read which drops need the second.
    monkeypatch.setattr(
        "fimtorch.solvers.plan.ascents.INTERFERED", RetryCondition("", lambda _, x: x.converged)
    )
    for module, limit in ONCE:  # fake tensors are slow, and a second pass runs the same code
        monkeypatch.setattr(module, limit, 1)
    problem = small(2, ny=1, users=1 if form == "discrete" else 2)
    problem = {
        "paths": problem,
        "matrices": as_matrices(problem),
        "discrete": problem.replace(hardware=Hardware(2, 4)),
    }[form]
    if name == "joint" and form != "paths":  # the moves over users do not depend on the form
        steps = lambda ascent, system, start: ascent(FollowingModel(system), start)  # noqa: E731
        monkeypatch.setattr(joint, "search", steps)
    with FakeTensorMode():
        problem = problem.map(lambda x: torch.empty(x.shape, dtype=x.dtype, device=FAKE))
        with torch.device(FAKE):
            solver = SOLVERS[name]() if (name, form) != ("joint", "matrices") else Joint(max_iterations=7)
        with torch.no_grad():
            solution = solver(problem, history=True)
    assert {x.device.type for x in vars(solution).values()} == {FAKE}


@pytest.mark.parametrize("solver", [BCD, Joint])
def test_the_forms_for_small_and_large_batches_give_the_same_answers(solver, monkeypatch):
    problem, answers = small(8, noise_dbm=-60), []
    for few in (0, 10**9):
        monkeypatch.setitem(tensors.FEW_ENTRIES, "cpu", few)
        answers.append(vars(solver(precision="double", engine="torch", max_iterations=40)(problem)))
    torch.testing.assert_close(*answers, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("problem", [small(), Transmit().draw(4)], ids=["reflecting", "transmit"])
def test_no_step_reads_from_the_device(problem, monkeypatch):
    reads = []

    def watched(step):
        def run(*arguments):
            with Counter() as counter:
                state = step(*arguments)
            reads.append(counter.reads)
            return state

        return run

    monkeypatch.setattr(BCD, "step", watched(BCD.step))
    BCD(engine="torch", max_iterations=1)(problem)
    assert all(reads), "a CPU takes eigenvectors, for which a GPU would wait"
    reads.clear()
    monkeypatch.setattr(beams, "by_eigenvectors", beams.by_factors)
    monkeypatch.setattr(Ascent, "_step", watched(Ascent._step))
    for solver in (BCD, Joint):
        solver(engine="torch", max_iterations=9)(problem)
    watched(lambda: problem[torch.tensor([1, 0])])()
    assert len(reads) > 18
    assert not any(reads)
    with Counter() as counter:
        problem.check()
    assert counter.reads


def test_a_step_of_bcd_on_another_device_never_waits_for_it():
    problem, solver = small(), BCD()
    state = solver.begin(System.build(problem, find_scheme("fim", problem), torch.float32))
    with Counter() as counter:
        solver.step(state.map(lambda x: x.to("meta")), 0, trials=1)
    assert (counter.operations > 100, counter.reads) == (True, 0)


def test_auto_takes_a_gpu_only_for_large_runs_that_have_no_kernels(monkeypatch):
    def choice(*overrides):
        config = configure("solve", *overrides)
        return str(pick_device(config["device"], Run(run_settings(config), "fim", False, False)))

    assert (
        choice("solver=learned", "drops=5000") == "Device: cpu, because there is no CUDA GPU"
        or torch.cuda.is_available()
    )
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    assert choice("drops=100000").startswith("Device: cpu, because its compiled kernels")
    assert choice("solver=learned", "drops=20").startswith("Device: cpu, because the run is too small")
    assert choice("solver=learned", "drops=5000").startswith("Device: cuda, because the run is large")
    assert choice("solver=joint", "channel=lossy_elements", "drops=5000").startswith("Device: cuda")
    assert choice("device=cuda", "drops=2").startswith("Device: cuda")
    with pytest.raises(InputError, match="found cuda:1, but this machine has 1"):
        choice("device=cuda:1")


def test_the_check_of_a_device_passes_a_sound_one_and_fails_a_faulty_one(monkeypatch, capsys):
    case, cpu, solve = check_cuda.Case("joint", Joint(), small(16)), torch.device("cpu"), check_cuda._solve
    assert check_cuda.check(case, cpu)

    def misreported(case, device, engine):
        found, speed = solve(case, device, engine)
        return replace(found, wsr=found.wsr * (1.001 if engine == "torch" else 1)), speed

    monkeypatch.setattr(check_cuda, "_solve", misreported)
    assert not check_cuda.check(case, cpu)
    assert [line.split()[-1] for line in capsys.readouterr().out.splitlines()] == ["ok", "FAILED"]
