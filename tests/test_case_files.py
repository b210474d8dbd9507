import io
import shutil
import subprocess
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import ROOT, as_matrices, cells, random_design, small, uneven
from hypothesis import given
from hypothesis import strategies as st

from fimtorch import InputError, InputWarning, Joint, load_case, load_solution, save_case, save_solution

pytestmark = pytest.mark.filterwarnings("error::fimtorch.InputWarning")


def arrays_of(problem):
    save_case("clean.npz", problem)
    return dict(np.load("clean.npz"))


def as_matlab(x):
    """At least two axes, no trailing axis of length 1, and small whole numbers as uint8."""
    x = np.atleast_2d(x)
    while x.ndim > 2 and x.shape[-1] == 1:
        x = x[..., 0]
    return x.astype(np.uint8) if np.isrealobj(x) and np.isin(x, range(256)).all() else x


def write_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, x in arrays.items():
            data = np.ascontiguousarray(x.T)
            data = data.view([("real", "f8"), ("imag", "f8")]) if np.iscomplexobj(x) else data
            file.create_dataset(name, data=data, compression="gzip")
            file[name].attrs["MATLAB_class"] = np.bytes_("uint8" if x.dtype == np.uint8 else "double")
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "v5": lambda path, arrays: scipy.io.savemat(path, arrays),
    "v7": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v7.3": write_v73,
}


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("form", [lambda p: p, as_matrices], ids=["paths", "matrices"])
def test_cases_and_solutions_round_trip(suffix, form):
    problem = form(uneven())
    solution = Joint(max_iterations=2)(problem)
    save_case(f"case.{suffix}", problem)
    save_solution(f"solution.{suffix}", solution)
    assert load_case(f"case.{suffix}", seed=1).digest() == problem.digest()
    torch.testing.assert_close(vars(load_solution(f"solution.{suffix}")), vars(solution), rtol=0, atol=0)


@pytest.mark.parametrize("version", WRITERS)
@given(sizes=st.tuples(*[st.integers(1, 2)] * 8), matrices=st.booleans())
def test_matlab_files_read_like_clean_ones(version, sizes, matrices):
    drops, count, *rest = sizes
    fields = dict(zip(("users", "antennas", "ny", "nz", "in_paths", "out_paths"), rest, strict=True))
    noise = (-70 - np.arange(count * fields["users"])).reshape(count, -1).tolist()
    problem = small(drops, **cells(count), **fields, power_dbm=[30, 40][:count], noise_dbm=noise)
    problem = as_matrices(problem) if matrices else problem
    arrays = {name: as_matlab(x) for name, x in arrays_of(problem).items()}
    WRITERS[version]("case.mat", arrays | {"unrelated": np.ones((3, 3))})
    assert load_case("case.mat").digest() == problem.digest()


def test_optional_arrays_and_foreign_ones():
    arrays = arrays_of(small())
    del arrays["weights"], arrays["theta0"], arrays["format_version"]
    np.savez("case.npz", **arrays, notes=np.array([{"a": 1}], dtype=object))
    problem = load_case("case.npz")
    assert (problem.weights == 1).all()
    assert torch.equal(problem.theta0, small().theta0)


BAD_ARRAYS = [
    ("in_gain", None, "missing in_gain"),
    ("noise", None, "missing noise"),
    ("out_azimuth", lambda x: x[..., :1], r"out_azimuth: found shape \[4, 2, 2, 1\], expected .*P=2"),
    ("direct", lambda x: x[0], "direct: found shape"),
    ("direct", lambda x: x * np.nan, r"direct: found nan.* at index \[0, 0, 0, 0, 0\], expected finite"),
    ("noise", lambda x: -80, "noise: found -80.*dBm"),
    ("power", lambda x: [1, -3], "power: found -3.*dBm"),
    ("power", lambda x: [1, 1, 1], r"power: found shape \[3\], expected a scalar, \[2\]"),
    ("weights", lambda x: -x, "weights: found -"),
    ("theta0", np.angle, "theta0: found .* modulus 1"),
    ("ny", lambda x: 4, r"theta0: found shape \[4, 6\], expected \[B=4, N=8\]"),
    ("ny", lambda x: 2.5, "ny: found 2.5"),
    ("nz", lambda x: 10**9, "nz: found 1000000000"),
    ("d_max", lambda x: [1, 2], "d_max: found shape"),
    ("bs_angle", lambda x: 1j * x, "bs_angle: found complex"),
    ("power", lambda x: "1 W", "power: found type"),
    ("power", lambda x: np.array([print], dtype=object), "never unpickled"),
    ("format_version", lambda x: 7, "format_version 7, expected 6"),
]


@pytest.mark.parametrize(("name", "change", "message"), BAD_ARRAYS)
def test_bad_arrays_are_named(name, change, message):
    arrays = arrays_of(small())
    old = arrays.pop(name)
    np.savez("case.npz", **arrays, **({} if change is None else {name: change(old)}))
    with pytest.raises(InputError, match=f"^case.npz: .*{message}"):
        load_case("case.npz")


def test_degrees_get_a_warning():
    arrays = arrays_of(small())
    np.savez("case.npz", **arrays | {"in_azimuth": np.degrees(arrays["in_azimuth"])})
    with pytest.warns(InputWarning, match="in_azimuth: .*degrees"):
        load_case("case.npz")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\x93NUMPY", "one array"),
        (b"# Created by Octave 9", "save -v7"),
        (b"a,b\n" * 99, "another format"),
    ],
)
def test_foreign_files_are_named(content, message):
    Path("case.mat").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_case("case.mat")


@pytest.mark.parametrize("version", ["npz", *WRITERS])
@given(fraction=st.floats(0.1, 0.97))
def test_a_cut_file_is_refused(version, fraction):
    arrays, path = arrays_of(small()), Path("clean.npz" if version == "npz" else "case.mat")
    if version != "npz":
        WRITERS[version](path, {name: as_matlab(x) for name, x in arrays.items()})
    path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
    with pytest.raises(InputError, match=r"cut short|missing"):
        load_case(path)


@given(place=st.floats(0, 0.999), flip=st.integers(1, 255))
def test_a_changed_byte_is_refused_or_harmless(place, flip):
    problem = small()
    save_case("case.npz", problem)
    data = bytearray(Path("case.npz").read_bytes())
    data[int(place * len(data))] ^= flip
    Path("case.npz").write_bytes(data)
    try:
        loaded = load_case("case.npz")
    except InputError:
        return
    design = random_design(problem)
    assert torch.equal(loaded.rates(*design), problem.rates(*design))


def test_huge_declared_arrays_are_refused_before_allocating():
    shape, header = (10**6, 8, 8, 64, 64), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile("case.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("direct.npy", header.getvalue())
    with h5py.File("case.mat", "w", userblock_size=512) as file:
        file.create_dataset("direct", shape[::-1], "f8", compression="gzip")
    for path in ("case.npz", "case.mat"):
        with pytest.raises(InputError, match=r"direct: declares shape \[1000000, .* the limit is"):
            load_case(path)


@pytest.mark.skipif(shutil.which("octave") is None, reason="no GNU Octave")
@pytest.mark.parametrize(
    "problem",
    [uneven(), small(users=1, antennas=1, in_paths=1, out_paths=1), small(user_antennas=2)],
    ids=["uneven", "ones", "user antennas"],
)
def test_round_trip_through_octave(problem):
    solution = Joint()(problem)
    save_case("case.mat", problem)
    save_solution("fim.mat", solution)
    script = "wsr = recompute_wsr('case.mat', 'fim.mat'); save -v7 wsr.mat wsr; c = load('case.mat');"
    script += "save -v7 v7.mat -struct c; save -v6 v6.mat -struct c"
    subprocess.run(
        ["octave", "--no-gui", "--norc", "--path", ROOT / "examples", "--eval", script], check=True
    )
    np.testing.assert_allclose(scipy.io.loadmat("wsr.mat")["wsr"].ravel(), solution.wsr, rtol=1e-9)
    for path in ("v6.mat", "v7.mat"):
        torch.testing.assert_close(load_case(path).wsr(solution.W, solution.theta, solution.d), solution.wsr)
