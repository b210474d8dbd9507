"""Device placement. Fake tensors have no values, so a step that reads one also fails here."""

import itertools
import os
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import as_matrices, configure, small
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

from benchmarks.operations import Counter
from fimtorch import (
    BCD,
    Hardware,
    InputError,
    Joint,
    Learned,
    MinRate,
    Pilots,
    Problem,
    Scenario,
    SceneScenario,
    Sparse,
    Transmit,
)
from fimtorch.algorithms.bcd import beams
from fimtorch.algorithms.common import batching, loop
from fimtorch.algorithms.common.system import System
from fimtorch.algorithms.free import climb
from fimtorch.algorithms.free.fitting import model_about
from fimtorch.algorithms.joint import discrete, restarts, selection, single_user
from fimtorch.algorithms.joint import method as joint
from fimtorch.algorithms.joint.ascent import Ascent
from fimtorch.algorithms.joint.model import FollowingModel
from fimtorch.cli import check_cuda, cuda_cases
from fimtorch.estimation.directions import STEP
from fimtorch.estimation.probes import probes_of
from fimtorch.estimation.pursuit import pursue
from fimtorch.learning.models.neural import Neural
from fimtorch.learning.models.robust import RobustUnfolded
from fimtorch.learning.models.unfolded import Unfolded
from fimtorch.model import tensors
from fimtorch.model.chunks import GPU_BYTES_PER_ENTRY, drops_within_memory
from fimtorch.model.schemes import find_scheme
from fimtorch.solvers.stages.stage import RetryCondition
from fimtorch.studies.running import cluster, pieces
from fimtorch.studies.running.devices import pick_device
from fimtorch.studies.running.pieces import Piece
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
    monkeypatch.setattr(Ascent, "step", watched(Ascent.step))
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


class Copies(TorchFunctionMode):
    """The calls that build a tensor on the host, whatever the device of the work."""

    FACTORIES = ("eye", "zeros", "ones", "full", "empty", "arange", "linspace")

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_function__(self, function, _, arguments=(), named=None):
        name, named = function.__name__, named or {}
        index = arguments[1] if name in ("__getitem__", "__setitem__") else ()
        if (
            name in ("tensor", "new_tensor")
            or (name == "as_tensor" and not isinstance(arguments[0], torch.Tensor))
            or (name in self.FACTORIES and named.get("device") is None)
            or any(isinstance(x, list) for x in (index if isinstance(index, tuple) else [index]))
        ):
            self.found.append(name)
        return function(*arguments, **named)


def scene(**surface):
    apertures = {"s": {"ny": 2, "nz": 2} | surface, "station": {"moves": "normal"}}
    return partial(SceneScenario, apertures=apertures)


SCENES = {
    "normal": scene(),
    "active": scene(response="active", power=0.01, noise=1e-11, max_amplitude=100),
    "star": scene(response="star"),
    "connected": scene(response="connected", group=3),
    "plane": scene(moves="plane", region=[2, 2], min_distance=0.4),
    "coupled plane": scene(moves="plane", region=[2, 2], min_distance=0.4, coupling="dipole"),
    "coupled": partial(Scenario, ny=2, coupling="dipole"),
    "spherical": partial(scene(), near_field=True),
    "squint": partial(scene(), squint=True, subcarriers=2),
}


@pytest.mark.sweep("normal", "coupled", "coupled plane")
@pytest.mark.parametrize("name", SCENES)
def test_the_ascent_of_a_scene_copies_nothing_to_the_device(name, monkeypatch):
    def first_climb(*arguments):
        raise InterruptedError(*arguments)

    monkeypatch.setattr(climb, "model_about", first_climb)
    with pytest.raises(InterruptedError) as stopped:
        Joint(engine="torch", max_iterations=1)(SCENES[name]().draw(2))
    for _ in range(2):  # the first pass fills the caches
        with torch.no_grad(), Copies() as copies:
            model, point = model_about(*stopped.value.args)
            moves = model.jump(point, 0.1), model.moved(point, point.gradient * point.step_scale, 1.0)
            with Counter() as counter:
                for variables in moves:
                    model.evaluate(variables)
    assert (copies.found, counter.reads) == ([], 0)


def test_the_steps_of_the_sparse_estimator_copy_nothing_to_the_device():
    sounding = Pilots(64, power_dbm=80).sound(small(1))
    measured, aperture, dictionary, _ = Sparse()._pursue(sounding, *probes_of(sounding), STEP)
    with Copies() as copies:
        pursue(measured, aperture, dictionary, 2)
    assert copies.found == []


CPU, GPU = torch.device("cpu"), torch.device("cuda")


def pretend_gpu(monkeypatch, free, reserved=0, allocated=0):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (free, 10**12))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: reserved)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: allocated)


@pytest.mark.parametrize(
    ("gigabytes", "drops"),
    [((6,), 10_000), ((24,), 40_000), ((2, 7, 3), 10_000), ((0,), 1), ((500,), 2**17)],
)
def test_a_chunk_follows_the_free_memory_on_a_gpu_alone(gigabytes, drops, monkeypatch):
    pretend_gpu(monkeypatch, *(x * 10**9 for x in gigabytes))
    assert [drops_within_memory(1000, device) for device in (GPU, CPU)] == [drops, 2000]


def planned(out, *overrides, **study_keys):
    config = configure("solve", "scenario.ny=2", "solver.max_iterations=5", *overrides)
    run = Run(run_settings(config) | study_keys, "fim", True, True)
    return pieces.Store(Path(out), 2).plan(run)


def work_on_pretended_gpu(monkeypatch, todo, room, seconds=lambda count: 1, fits=100):
    """Return each call's first result and count. The GPU seems to have `room` drops, and `fits` do fit."""
    calls, solve, run = [], Run.solve, todo[0].run
    pretend_gpu(monkeypatch, room * GPU_BYTES_PER_ENTRY * run.solver.entries(run.sample))

    def on_the_cpu(self, first, counts, device):
        calls.append((first, sum(counts)))
        if sum(counts) > fits:
            out_of_memory(device)
        return [
            replace(x, seconds=seconds(sum(counts)) / len(counts)) for x in solve(self, first, counts, CPU)
        ]

    monkeypatch.setattr(Run, "solve", on_the_cpu)
    pieces.work(todo, "cuda")
    return calls


@pytest.mark.parametrize(
    ("gpu", "overrides", "counts"),
    [
        ({"room": 6}, [], [2, 6, 6, 1]),
        ({"room": 99}, [], [2, 13]),
        ({"room": 99}, ["solver.chunk=50"], [2] * 7 + [1]),
        ({"room": 99, "seconds": lambda count: 15 * count}, [], [2, 4, 4, 4, 1]),
        ({"room": 99, "seconds": lambda count: 100}, [], [2, 4, 8, 1]),
        ({"room": 99, "fits": 6}, [], [2, 13, 6, 6, 1]),
    ],
    ids=["small", "large", "a set chunk", "slow", "bound by launches", "out of memory"],
)
def test_a_gpu_takes_the_pieces_that_fit_its_memory_and_a_minute(gpu, overrides, counts, monkeypatch):
    todo = planned("out", "drops=15", *overrides)
    assert [count for _, count in work_on_pretended_gpu(monkeypatch, todo, **gpu)] == counts
    assert len(pieces.collect(todo)) == 15


def test_a_gpu_leaves_out_finished_pieces_and_explains_a_piece_that_does_not_fit(monkeypatch):
    todo = planned("out", "drops=12")
    assert work_on_pretended_gpu(monkeypatch, todo[:3] + todo[4:], 99) == [(0, 2), (2, 4), (8, 4)]
    with pytest.raises(InputError, match="out of memory; take fewer"):
        work_on_pretended_gpu(monkeypatch, todo, 99, fits=1)


@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
@pytest.mark.sweep
@pytest.mark.parametrize(
    ("overrides", "study_keys"),
    [
        ([], {}),
        (["solver=joint", "scenario.subcarriers=2"], {}),
        (["pilots.slots=16"], {}),
        ([], {"single_element": True}),
        ([], {"fading": {"blocks": 3, "correlation": 0, "shared_shape": False, "shared_surface": False}}),
    ],
    ids=["plain", "groups", "pilots", "single element", "fading"],
)
def test_pieces_solved_at_once_are_those_solved_one_by_one(overrides, study_keys, monkeypatch):
    alone, joined = (planned(out, "drops=7", *overrides, **study_keys) for out in ("cpu", "gpu"))
    pieces.work(alone, "cpu")
    assert len(work_on_pretended_gpu(monkeypatch, joined, 999)) == 2 < len(joined)
    if "single_element" not in study_keys:  # there, each call also solves the rigid surface
        assert pieces.collect(joined).ran == pieces.collect(alone).ran
    for pair in zip(alone, joined, strict=True):
        first, second = (pieces.collect([piece]) for piece in pair)
        assert pair[0].path.name == pair[1].path.name
        torch.testing.assert_close(first.arrays, second.arrays, rtol=1e-4, atol=1e-5)
        np.testing.assert_allclose(first.history, second.history[:, : first.history.shape[1]], rtol=1e-4)


def test_eigh_splits_a_large_batch(monkeypatch):
    x = torch.randn(5, 2, 3, 3, dtype=torch.complex128)
    expected, eigh, sizes = tuple(torch.linalg.eigh(x + x.mH)), torch.linalg.eigh, []
    monkeypatch.setattr(tensors, "EIGH_AT_ONCE", 4)
    monkeypatch.setattr(torch.linalg, "eigh", lambda x: sizes.append(len(x)) or eigh(x))
    torch.testing.assert_close(tensors.eigh(x + x.mH), expected)
    assert sizes == [4, 4, 2]


def test_a_cluster_gives_each_worker_consecutive_pieces_of_every_run():
    planned = [Piece(run, first, 1, None) for run, count in (("a", 5), ("b", 3)) for first in range(count)]
    shares = [" ".join(f"{x.run}{x.first}" for x in share) for share in cluster._shares(planned, 2)]
    assert shares == ["a0 a1 a2 b0", "a3 a4 b1 b2"]


def on_the_device(change, work=None):
    """A case whose answer is changed on the engine that stands for the device."""
    work = work or (lambda problem: BCD(max_iterations=2, engine="torch")(problem))
    return cuda_cases.Case(
        "case",
        8,
        small,
        lambda problem, engine: (change if engine == "torch" else lambda x: x)(work(problem)),
    )


def out_of_memory(_):
    raise torch.OutOfMemoryError("CUDA out of memory.\nTried to allocate")


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        (lambda x: x, "ok"),
        (lambda x: replace(x, wsr=1.001 * x.wsr), "FAILED: the CPU scores its designs otherwise"),
        (lambda x: replace(x, value=0.9 * x.value), "FAILED: the mean value differs"),
        (lambda x: replace(x, feasible=torch.arange(len(x)) > 1), "FAILED: `feasible` differs"),
        (lambda x: replace(x, wsr=x.wsr / 0), "FAILED: some numbers are not finite"),
        (out_of_memory, "FAILED: OutOfMemoryError: CUDA out of memory."),
    ],
)
def test_the_check_passes_a_sound_device_and_names_each_fault(change, verdict, monkeypatch):
    monkeypatch.setattr(check_cuda, "MOST_COMPARED", 6)
    assert check_cuda.check(on_the_device(change), CPU).verdict == verdict


def test_the_check_sees_a_false_claim_of_feasibility_and_a_wrong_gradient():
    case = on_the_device(
        lambda x: x, lambda x: BCD(max_iterations=2, engine="torch")(x.replace(constraints=[]))
    )
    case = case._replace(draw=lambda drops: small(drops).replace(constraints=[MinRate(50)]))
    assert check_cuda.check(case, CPU).verdict == "FAILED: a design is wrongly called feasible"
    case = on_the_device(torch.conj, lambda problem: problem.channel.direct)
    assert check_cuda.check(case, CPU).verdict == "FAILED: the numbers differ"


def faulty_cases(*_):
    changes = lambda _: os._exit(1), out_of_memory, lambda x: x
    return [on_the_device(change) for change in changes]


@pytest.mark.slow
def test_the_command_goes_on_after_any_failure_and_then_fails(monkeypatch, capsys):
    monkeypatch.setattr(check_cuda, "cases", faulty_cases)
    monkeypatch.setattr(sys, "argv", ["check", "--device", "cpu"])
    with pytest.raises(SystemExit, match="2 of 3 checks failed"):
        check_cuda.main()
    machine, _, *lines = capsys.readouterr().out.splitlines()
    table = [line.strip("| ").split(" | ") for line in lines]
    assert f"torch {torch.__version__}" in machine
    assert {len(row) for row in table} == {8}
    assert [row[-1][:24] for row in table[2:]] == [
        "FAILED: its process died",
        "FAILED: OutOfMemoryError",
        "ok",
    ]


def test_the_check_ends_when_its_time_is_up(monkeypatch):
    clock = itertools.chain([0, 0], itertools.repeat(601))
    monkeypatch.setattr(check_cuda, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    verdicts = [row.verdict for row in check_cuda.rows(faulty_cases, CPU, 600)]
    assert verdicts == ["FAILED: out of time", *["FAILED: no time was left to begin it"] * 2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
@pytest.mark.parametrize("case", cuda_cases.cases(2, [2]), ids=lambda case: case.name)
def test_every_case_of_the_check_passes_on_the_cpu(case):
    assert check_cuda.check(case, CPU).verdict == "ok"
