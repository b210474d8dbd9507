"""The compiled engine, held to the torch one."""

import shutil
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from channels import random_family
from helpers import ENVIRONMENT, ROOT, as_matrices, assert_feasible, changed, small, uneven

from fimtorch import (
    BCD,
    AntennaPower,
    Hardware,
    InputError,
    Joint,
    Learned,
    MinPower,
    PathChannel,
    Scenario,
    Transmit,
)
from fimtorch.algorithms.bcd import beams
from fimtorch.kernels import engine
from fimtorch.model.schemes import SCHEMES

# Rounding errors grow along an ascent, so step by step the engines are compared on short ones.
SHORT = {
    "bcd": lambda **options: BCD(max_iterations=8, max_block_steps=12, **options),
    "joint": lambda **options: Joint(max_iterations=28, **options),
}
both_solvers = pytest.mark.parametrize("make", SHORT.values(), ids=SHORT)


def assert_same_steps(make, problem, scheme=None, starts=1, **arguments):
    ours, torchs = (
        make(engine=name, precision="double", starts=starts)(problem, scheme, history=True, **arguments)
        for name in ("compiled", "torch")
    )
    assert torch.equal(ours.iterations, torchs.iterations)
    assert torch.equal(ours.converged, torchs.converged)
    length = ours.history.shape[1]
    torch.testing.assert_close(ours.history, torchs.history[:, :length], rtol=1e-6, atol=0)
    torch.testing.assert_close(ours.wsr, torchs.wsr, rtol=1e-6, atol=0)
    for name in ("W", "theta", "d", "rates"):
        torch.testing.assert_close(getattr(ours, name), getattr(torchs, name), rtol=1e-3, atol=1e-3)


@both_solvers
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_takes_the_same_steps(make, scheme):
    assert_same_steps(make, uneven(3), scheme)


def transmitters(**sizes):
    places = {"stations": [[0, 0, 5], [60, 0, 5]], "user_centres": [[20, 0, 0], [40, 0, 0]]}
    return Transmit(**places, **sizes, users=2, power_dbm=0).draw(4)


CASES = {
    "matrices": lambda p: {"problem": as_matrices(p)},
    "three blocks of elements": lambda p: {"problem": small(ny=11, nz=3)},
    "more users than antennas": lambda p: {"problem": small(users=5, antennas=2)},
    "high SNR": lambda p: {"problem": small(power_dbm=60)},
    "far more antennas than users": lambda p: {"problem": small(antennas=13)},
    "transmitters": lambda p: {"problem": transmitters(ny=3)},
    "large transmitters": lambda p: {"problem": transmitters(ny=7, nz=3)},
    "transmitters with levels": lambda p: {"problem": transmitters(ny=5).replace(hardware=Hardware(None, 5))},
    "starts": lambda p: {"problem": p, "starts": 3},
    "warm start": lambda p: {"problem": p, "start": BCD(max_iterations=2)(p, "ris")},
    "given shape": lambda p: {"problem": p, "scheme": "ris", "shape": torch.rand(4, 6) - 0.5},
    "estimate": lambda p: {"problem": Scenario().estimate(p, 0.1), "truth": p},
    "pinned": lambda p: {"problem": changed(p, movable=torch.rand(4, 6) > 0.5)},
    "discrete": lambda p: {"problem": small(2, ny=13).replace(hardware=Hardware(2, 8))},
    "discrete phases": lambda p: {"problem": small(2, ny=13).replace(hardware=Hardware(3)), "scheme": "ris"},
}


@both_solvers
@pytest.mark.parametrize("name", CASES)
@pytest.mark.sweep(
    "matrices-bcd",
    "warm start-bcd",
    "more users than antennas-joint",
    "high SNR-joint",
    "transmitters-joint",
    "estimate-joint",
    "discrete-joint",
)
def test_every_kind_of_call_takes_the_same_steps(make, name):
    assert_same_steps(make, **CASES[name](small()))


@pytest.mark.parametrize("name", ["matrices", "starts", "warm start", "estimate", "large transmitters"])
def test_min_power_gives_the_same_answers(name):
    call = CASES[name](small())
    call |= {x: call[x].replace(objective=MinPower(sinr_db=3)) for x in ("problem", "truth") if x in call}
    starts = call.pop("starts", 1)
    ours, torchs = (Joint(engine=x, starts=starts)(**call, history=True) for x in ("compiled", "torch"))
    torch.testing.assert_close(ours.value, torchs.value, rtol=1e-4, atol=0)
    torch.testing.assert_close(ours.rates, torchs.rates, rtol=1e-3, atol=1e-3)
    spent = ours.W.abs().square().sum((1, 2, 3))
    torch.testing.assert_close(ours.history[:, -1], spent, rtol=1e-3, atol=0)


@pytest.mark.slow
def test_drops_that_start_out_of_reach_end_as_on_torch():
    problem = Scenario(antennas=2, ny=4).draw(12).replace(objective=MinPower(sinr_db=5))
    ours, torchs = (Joint(engine=x)(problem) for x in ("compiled", "torch"))
    assert 0 < ours.feasible.sum() < len(problem)
    assert torch.equal(ours.feasible, torchs.feasible)
    assert (ours.value / torchs.value - 1)[ours.feasible].abs().median() < 1e-2


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.sweep
def test_the_discrete_moves_are_the_same(seed, monkeypatch):
    """At a low SNR, where ascents are short enough for rounding errors to stay small."""
    monkeypatch.setattr("fimtorch.solvers.plan.ascents.THOROUGH_FROM", float("inf"))  # one search
    problem = random_family(seed, 6, snr_db=5)
    ours, torchs = (Joint(engine=x, precision="double")(problem, "ris") for x in ("compiled", "torch"))
    assert (ours.iterations == torchs.iterations).sum() >= 5
    assert (ours.wsr / torchs.wsr - 1).abs().median() < 1e-7


@pytest.mark.parametrize(
    ("solver", "name", "hardware", "drops"),
    [
        (Joint, "paper", Hardware(), 256),
        (Joint, "paper_fitted", Hardware(), 256),
        (Joint, "paper_fitted", Hardware(shape_levels=32), 32),
        (BCD, "paper_fitted", Hardware(), 64),
    ],
)
@pytest.mark.sweep
def test_mean_wsr_agrees_at_the_default_settings(solver, name, hardware, drops):
    problem = Scenario.named(name).draw(drops).replace(hardware=hardware)
    ours, torchs = (solver(engine=x)(problem).wsr.mean().item() for x in ("compiled", "torch"))
    assert ours == pytest.approx(torchs, rel=3e-3)


@pytest.mark.parametrize("solver", [BCD, Joint])
@pytest.mark.parametrize("hardware", [Hardware(), Hardware(2, 4), Hardware(max_slope=0.5)], ids=str)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.sweep
def test_a_drop_is_the_same_to_the_bit_in_any_batch_and_on_any_threads(solver, hardware, seed):
    problem = random_family(seed, 9).replace(hardware=hardware)
    whole, order = solver(starts=2, max_iterations=60)(problem), torch.randperm(9)
    torch.set_num_threads(3)
    for drops, chunk in ((order, 2), (order[:1], None), (order[3:], None)):
        part = solver(starts=2, max_iterations=60, chunk=chunk)(problem[drops])
        torch.testing.assert_close(vars(part), vars(whole[drops]), rtol=0, atol=0)


def test_a_long_history_is_whole():
    solution = BCD(tolerance=0, max_iterations=600)(small(3, power_dbm=60), history=True)
    assert solution.history.shape[1] == solution.iterations.max() + 1 > engine.FIRST_HISTORY
    torch.testing.assert_close(solution.history[:, -1], solution.wsr, rtol=1e-5, atol=0)


@both_solvers
def test_the_wsr_has_the_same_gradient(make):
    power = torch.tensor([30.0, 33.0], dtype=torch.float64, requires_grad=True)
    ours, torchs = (
        torch.autograd.grad(make(engine=name, precision="double")(small(power_dbm=power)).wsr.sum(), power)
        for name in ("compiled", "torch")
    )
    torch.testing.assert_close(ours, torchs, rtol=1e-5, atol=0)


def test_auto_falls_back_on_torch_for_what_the_kernels_would_ignore():
    class Impatient(BCD):
        pass

    class Lossy(PathChannel):
        def coefficient(self, theta):
            return theta / 2

    problem = small()
    lossy = problem.replace(channel=Lossy(**problem.channel.arrays(), **problem.channel.settings))
    assert Joint().engine_for(problem) == "compiled"
    for solver, case in (
        (Impatient, problem),
        (Learned, problem),
        (Joint, lossy),
        (Joint, problem.to("meta")),
    ):
        assert solver().engine_for(case) == "torch"
        with pytest.raises(InputError, match="engine: found compiled, but there are no kernels"):
            solver(engine="compiled").engine_for(case)


class TwoSurfaces(PathChannel):
    """The first half of the elements hears one set of paths, and the second half a weaker copy."""

    def links(self):
        links, first = super().links(), torch.arange(self.sizes["N"]) < self.sizes["N"] // 2
        incoming = torch.cat([links.incoming * first, 0.5j * links.incoming.roll(1, 2) * ~first], 2)
        in_rate, array = links.in_rate.repeat(1, 1, 2), links.array.repeat(1, 1, 2, 1)
        return replace(links, incoming=incoming, in_rate=in_rate, array=array)


@pytest.mark.parametrize("change", [{}, {"groups": 2}, {"constraints": [AntennaPower(24)]}])
@pytest.mark.sweep
def test_the_kernels_take_the_links_of_any_sum_of_paths(change):
    problem = small(16, ny=9).replace(**change)
    problem = problem.replace(channel=TwoSurfaces(**TwoSurfaces.arguments_from(problem.channel)))
    ours, torchs = (Joint(engine=x)(problem) for x in ("compiled", "torch"))
    assert_feasible(problem, ours)
    assert ours.wsr.mean().item() == pytest.approx(torchs.wsr.mean().item(), rel=0.01)


def test_only_torch_samples_the_errors_of_such_a_channel():
    problem = small(2)
    problem = problem.replace(channel=TwoSurfaces(**TwoSurfaces.arguments_from(problem.channel)))
    plan = Joint(robust_steps=2).plan(problem, robust=0.01)
    assert [x.engine.name for x in plan.stages.leaves()] == ["compiled"] * 3 + ["torch"]
    assert_feasible(problem, plan.run())


@pytest.mark.parametrize("fields", [{}, {"users": 1, "antennas": 6}, {"users": 4, "power_dbm": 70}])
def test_the_beams_for_a_gpu_are_those_for_a_cpu(fields, monkeypatch):
    solver = BCD(engine="torch", precision="double", max_iterations=5)
    expected = solver(small(7, **fields))
    monkeypatch.setattr(beams, "by_eigenvectors", beams.by_factors)
    torch.testing.assert_close(solver(small(7, **fields)).wsr, expected.wsr, rtol=1e-4, atol=0)


@pytest.mark.slow
def test_ctrl_c_reaches_a_drop_that_would_take_hours(monkeypatch):
    solve = engine._Call._solve

    def interrupted(*arguments):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return solve(*arguments)

    monkeypatch.setattr(engine._Call, "_solve", interrupted)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    with pytest.raises(KeyboardInterrupt):
        Joint(starts=4096, tolerance=0, max_iterations=10**9)(small(1, ny=300, nz=100))


SCRIPT = """
import fimtorch
for ny in (3, 20):
    print(fimtorch.Joint()(fimtorch.Scenario(ny=ny, antennas=ny).draw(64)).wsr.mean().item())
"""


@pytest.mark.slow
def test_a_generic_processor_compiles_once_beside_an_unwritable_install():
    shutil.copytree(ROOT / "fimtorch", "site/fimtorch", ignore=shutil.ignore_patterns("__pycache__"))
    Path("site/fimtorch/kernels/language/__pycache__").touch()  # not even root can write there
    places = {"PYTHONPATH": "site", "XDG_CACHE_HOME": str(Path("cache").absolute()), "HOME": str(Path.cwd())}
    environment = ENVIRONMENT | places | {"NUMBA_CPU_NAME": "generic"}
    environment.pop("NUMBA_CACHE_DIR", None)
    first, second = (
        subprocess.run(
            [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True, check=True
        )
        for _ in range(2)
    )
    assert first.stderr.count("Compiling joint") == 1
    assert (second.stderr, second.stdout) == ("", first.stdout)
    expected = [Joint()(Scenario(ny=ny, antennas=ny).draw(64)).wsr.mean().item() for ny in (3, 20)]
    assert list(map(float, first.stdout.split())) == pytest.approx(expected, rel=3e-3)
