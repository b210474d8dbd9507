"""Debuggers, forks, damaged caches and small memories."""

import shutil
import subprocess
import sys
from concurrent.futures import Future
from pathlib import Path

import numba
import pytest
import torch
from helpers import ENVIRONMENT, ROOT, small

from fimtorch import BCD, InputError, Joint, Scenario
from fimtorch.algorithms.common import memory
from fimtorch.kernels import catalogue, engine
from fimtorch.model import chunks


def python(code, **variables):
    Path("script.py").write_text(code)
    done = subprocess.run(
        [sys.executable, "script.py"],
        env=ENVIRONMENT | variables,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("cause", ["NUMBA_DISABLE_JIT is set", "Numba cannot be imported"])
def test_torch_solves_where_numba_does_not(cause, monkeypatch):
    if "JIT" in cause:
        monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    else:
        monkeypatch.setitem(sys.modules, "numba", None)
    assert str(BCD().plan(small())) == f"optimise: torch, because {cause}"
    assert BCD(max_iterations=2)(small()).digest() == BCD(max_iterations=2, engine="torch")(small()).digest()
    with pytest.raises(InputError, match=cause):
        BCD(engine="compiled")(small())


FORK = """
import multiprocessing, torch, fimtorch
def mean(seed):
    return fimtorch.Joint()(fimtorch.Scenario().draw(2000, seed)).wsr.mean().item()
torch.set_num_threads(2)
expected = mean(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map_async(mean, [0, 0]).get(60) == [expected] * 2)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="no fork")
def test_a_forked_pool_works_after_a_solve_on_two_threads():
    assert python(FORK, OMP_NUM_THREADS="2").stdout.strip() == "True"


LARGE_MATRICES = """
import torch, fimtorch
from fimtorch.estimation.lmmse import Lmmse
from fimtorch.model.tensors import inverse
def numbers():
    coupled = fimtorch.Scenario(ny=16, nz=10, coupling="dipole").draw(4)
    plain = fimtorch.Joint(engine="torch", max_iterations=1)(fimtorch.Scenario(ny=16, nz=10).draw(4))
    site = fimtorch.Scenario(ny=2).draw(4)
    estimate = Lmmse(site)(fimtorch.Pilots(32).sound(site, "ris")).channel.matrices()[1]
    matrices = torch.eye(160).double() + torch.arange(4 * 160 * 160.0).sin().view(2, 2, 160, 160) / 160
    return coupled.rates(plain.W, plain.theta, plain.d), estimate, inverse(matrices)
torch.set_num_threads(1)
expected = numbers()
torch.set_num_threads(2)
torch.testing.assert_close(numbers(), expected, rtol=1e-3, atol=1e-9)
"""


def test_large_matrices_are_solved_after_the_threads_were_set():
    """Torch's batched LU of 150 rows or more then fails or hangs."""
    assert "MKL ERROR" not in python(LARGE_MATRICES, OMP_NUM_THREADS="2").stdout


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_emptied_cache_file_is_replaced(suffix):
    code, cache = (
        "import fimtorch\nfimtorch.BCD()(fimtorch.Scenario().draw(1))",
        str(Path("cache").absolute()),
    )
    python(code, NUMBA_CACHE_DIR=cache)
    (file,) = Path(cache).rglob(f"*.{suffix}")
    file.write_bytes(b"")
    assert ["Compiling" in python(code, NUMBA_CACHE_DIR=cache).stderr for _ in range(2)] == [True, False]


# Root may write anywhere, so the program itself refuses every file in the folder.
READ_ONLY = """
import os, sys
def refuse(event, arguments):
    if event == "open" and str(arguments[0]).startswith(os.environ["NUMBA_CACHE_DIR"]):
        if arguments[2] & (os.O_WRONLY | os.O_RDWR):
            raise PermissionError(arguments[0])
sys.addaudithook(refuse)
"""


@pytest.mark.slow
def test_a_read_only_cache_is_used_unless_it_is_damaged():
    shutil.copytree(ROOT / "fimtorch", "fimtorch", ignore=shutil.ignore_patterns("__pycache__"))
    code = "from fimtorch.kernels.catalogue import load\nload('formulas', 'float64')"
    cache = Path("cache").absolute()

    def compiles(preamble):
        return "Compiling" in python(preamble + code, NUMBA_CACHE_DIR=str(cache)).stderr

    assert [compiles(""), compiles(READ_ONLY)] == [True, False]
    (file,) = cache.rglob("*.nbc")
    file.write_bytes(b"")
    assert [compiles(READ_ONLY), compiles(READ_ONLY)] == [True, False]  # into the next writable folder
    assert not file.read_bytes()


def test_warm_up_loads_the_kernels_of_every_stage(monkeypatch):
    loaded = set()
    monkeypatch.setattr(catalogue, "load", lambda name, real: loaded.add(name))
    Joint().warm_up(small(), robust=0.01)
    assert loaded == {"joint", "average"}


def test_no_wait_for_a_thread_lacks_a_timeout(monkeypatch):
    """On Windows, Ctrl-C would not end such a wait."""
    future, timeouts, wait = Future(), [], chunks.wait

    def watched(futures, timeout=None):
        timeouts.append(timeout)
        if len(timeouts) == 2:
            future.set_result(7)
        return wait(futures, timeout)

    monkeypatch.setattr(chunks, "wait", watched)
    assert chunks.results([future]) == [7]
    assert timeouts == [chunks.WAKE_SECONDS] * 2


def test_a_drop_that_does_not_fit_in_memory_is_refused_before_it_is_solved(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 2 * 10**9)
    with pytest.raises(InputError, match=r"needs about 6\.\d GB .* take fewer elements or paths"):
        Joint().plan(Scenario(ny=1000, nz=1000, out_paths=40).draw(1))


@pytest.mark.parametrize("allocate", [lambda: torch.empty(2**55), lambda: bytearray(2**60)])
def test_a_failed_allocation_is_explained(allocate, monkeypatch):
    monkeypatch.setattr(engine, "solve", lambda *_: allocate())
    with pytest.raises(InputError, match="out of memory; take fewer"):
        Joint()(small())
