"""Device placement. Fake tensors have no values, so a step that reads one also fails here."""

import itertools

import pytest
import torch
from helpers import as_matrices, small
from torch._subclasses.fake_tensor import FakeTensorMode

from fimtorch import BCD, Hardware, InputError, Joint, Learned, Problem
from fimtorch.learning.models.neural import Neural
from fimtorch.learning.models.robust import RobustUnfolded
from fimtorch.learning.models.unfolded import Unfolded
from fimtorch.solvers import loop
from fimtorch.solvers.joint import discrete, restarts, selection, single_user
from fimtorch.solvers.joint import solver as joint
from fimtorch.solvers.joint.ascent import Progress
from fimtorch.studies.config.settings import find_device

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
    monkeypatch.setattr(loop, "count_running", lambda done: next(answers))
    monkeypatch.setattr(loop, "GPU_STEPS_PER_CHECK", 1 if name == "bcd" or form == "discrete" else 4)
    monkeypatch.setattr(Problem, "check", lambda self: None)
    # Between two stages, the plan does read which drops need the second.
    monkeypatch.setattr("fimtorch.solvers.plan.ascents.limited_by_interference", lambda _, x: x.converged)
    for module, limit in ONCE:  # fake tensors are slow, and a second pass runs the same code
        monkeypatch.setattr(module, limit, 1)
    problem = small(2, ny=1, users=1 if form == "discrete" else 2)
    problem = {
        "paths": problem,
        "matrices": as_matrices(problem),
        "discrete": problem.replace(hardware=Hardware(2, 4)),
    }[form]
    if name == "joint" and form != "paths":  # the moves over users do not depend on the form
        steps = lambda ascent, system, start: ascent(system, Progress.before(system, start), start)  # noqa: E731
        monkeypatch.setattr(joint, "search", steps)
    with FakeTensorMode():
        problem = problem.map(lambda x: torch.empty(x.shape, dtype=x.dtype, device=FAKE))
        with torch.device(FAKE):
            solver = SOLVERS[name]() if (name, form) != ("joint", "matrices") else Joint(max_iterations=7)
        with torch.no_grad():
            solution = solver(problem, history=True)
    assert {x.device.type for x in vars(solution).values()} == {FAKE}


def test_drops_are_solved_alike_when_checks_are_rare(monkeypatch):
    problem = small(8, noise_dbm=-60)
    expected = [solver(precision="double", engine="torch")(problem) for solver in (BCD, Joint)]
    monkeypatch.setattr(loop, "CPU_STEPS_PER_CHECK", loop.GPU_STEPS_PER_CHECK)
    for solver, solution in zip((BCD, Joint), expected, strict=True):
        torch.testing.assert_close(vars(solver(precision="double", engine="torch")(problem)), vars(solution))


def test_auto_takes_a_gpu_where_there_is_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    assert find_device("auto").type == "cuda"
    with pytest.raises(InputError, match="found cuda:1, but this machine has 1"):
        find_device("cuda:1")
