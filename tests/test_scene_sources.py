"""Scenes from scenarios, files and ray tracers, and the spacing of a single surface."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from helpers import ROOT, configure, random_design
from scene_oracle import assert_true

import fimtorch
from benchmarks.scenes import families
from fimtorch import InputError, InputWarning, Joint, Scenario, SceneScenario
from fimtorch.cli.solve import solve

FAMILIES = families(2)
QUICK = Joint(max_iterations=3)
SIGHT = {"rician_db": float("inf"), "blockage": 0, "ny": 3, "nz": 2}


def assert_same_channel(scene, problem):
    _, theta, d = random_design(problem)
    expected = problem.channel(theta, d).permute(0, 2, 3, 1, 4).flatten(3).flatten(1, 2)
    torch.testing.assert_close(
        scene.channel(theta, d)[:, 0, 0], expected, rtol=1e-9, atol=1e-9 * expected.abs().max()
    )


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"spacing": 0.8, "user_antennas": 2, "array_axis": [1, 2, 2], "roll_deg": 30},
        {"subcarriers": 3, "bandwidth_mhz": 20},
    ],
)
def test_in_line_of_sight_the_scenario_is_geometric(fields):
    assert_same_channel(
        SceneScenario(**SIGHT, **fields).draw(3), fimtorch.Geometric(**SIGHT, **fields).draw(3)
    )


def test_the_uplink_has_the_transposed_channel_and_mmse_receivers():
    down, up = (SceneScenario(ny=3, nz=2, uplink=x).draw(2) for x in (False, True))
    found = Joint()(up)
    H, uplink = (x.channel(found.theta, found.d)[:, 0, 0] for x in (down, up))
    torch.testing.assert_close(uplink[:, :4], H[:, :, :4].mT, rtol=1e-9, atol=1e-18)
    sent = (
        uplink[:, :4]
        * found.W.abs().square().sum((1, 2, 3)).sqrt()[:, None]
        / up.noise[:, 0, :1, None].sqrt()
    )
    sinr = sent[..., :1].mH @ torch.linalg.solve(
        torch.eye(4) + sent[..., 1:] @ sent[..., 1:].mH, sent[..., :1]
    )
    torch.testing.assert_close(found.rates[:, 0, 0], (1 + sinr.real.flatten()).log2())


def test_a_scenario_changes_adds_and_removes_apertures_and_links():
    layer = {"kind": "surface", "moves": None, "ny": 2, "nz": 2}
    active = {"response": "active", "power_share": 0.25, "max_amplitude": 5}
    apertures = {
        "b1": None,
        "user": {"served_by": ["b0"]},
        "s": layer,
        "t": layer | active | {"position": [0.2, 0, 6]},
    }
    scene = SceneScenario(
        apertures=apertures,
        links={"station__user": None, "s__t": {"diffraction": True}, "b0__s": {"paths": 7}},
    ).draw(2)
    assert ("b0", "u0") not in scene.channel.ends
    assert scene.channel.b0__s__gain.shape == (2, 8)
    assert (scene.power[0].item(), scene.layout.apertures["t"].response.power) == pytest.approx((0.75, 0.25))
    assert_true(scene, QUICK(scene))
    with pytest.raises(InputError, match=r"scenario\.links\.s__x: names no link"):
        SceneScenario(links={"s__x": None})


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    "name",
    [
        "A MIMO link that morphs at both ends",
        "An active FIM",
        "A STAR FIM",
        "A surface connected in groups of 5",
    ],
)
@pytest.mark.sweep
def test_a_scene_and_its_solution_survive_their_files(name, suffix):
    scene = FAMILIES[name]
    scene = scene.replace(power=scene.power * torch.tensor([[1], [2]]), data={"angle": np.ones(2)}, groups=2)
    found = QUICK(scene)
    fimtorch.save_case(f"case.{suffix}", scene)
    fimtorch.save_solution(f"fim.{suffix}", found)
    read, design = fimtorch.load_case(f"case.{suffix}"), fimtorch.load_solution(f"fim.{suffix}")
    assert read.digest() == scene.digest()
    torch.testing.assert_close(read.rates(design.W, design.theta, design.d), found.rates)
    assert (design.group_size, design.rates.shape) == (2, found.rates.shape)


def test_a_scene_in_a_mat_file_of_version_7_3():
    apertures = {
        "b": {"kind": "station", "ny": 1.0, "power": 4},
        "u": {"kind": "user", "noise": 1, "served_by": "b"},
    }
    with h5py.File("scene.mat", "w", userblock_size=512) as file:
        file["apertures"] = np.frombuffer(json.dumps(apertures).encode("utf-16-le"), "<u2")[:, None]
        file["apertures"].attrs["MATLAB_class"] = np.bytes_("char")
        file["b__u__matrix"] = np.array([[0.5, 1.5]])
    np.testing.assert_allclose(Joint()(fimtorch.load_case("scene.mat")).wsr, np.log2([2, 10]), rtol=1e-6)


def test_the_faults_of_a_scene_file_are_named():
    fimtorch.save_case("good.npz", FAMILIES["One FIM"])
    arrays = dict(np.load("good.npz"))
    for changes, message in (
        ({"apertures": "{'b': 1}"}, "is no JSON"),
        ({"apertures": np.ones(3)}, "is not one text"),
        ({"apertures": '{"b": {}, "b": {}}'}, "found b twice"),
    ):
        np.savez("bad.npz", **arrays | changes)
        with pytest.raises(InputError, match=message):
            fimtorch.load_case("bad.npz")
    np.savez("odd.npz", **arrays, b0_u0__gain=1)
    with pytest.warns(InputWarning, match="b0_u0__gain: is not read"):
        fimtorch.load_case("odd.npz")


def test_the_command_solves_a_scene_file():
    fimtorch.save_case("case.npz", FAMILIES["Two FIMs side by side"])
    solve(configure("solve", "channels=case.npz", "solver=joint"))
    arrays = np.load("out/fim.npz")
    assert (arrays["rates"].shape, arrays["other__positions"].shape, arrays["b1__u2__W"].shape) == (
        (2, 4),
        (2, 16, 3),
        (2, 4, 1),
    )
    assert not np.load("out/none.npz")["s__response"].any()
    assert Path("out/surface.png").exists()


@pytest.mark.slow
def test_a_study_tells_apart_scenes_that_differ_by_a_removal():
    curves = [{"label": "both"}, {"label": "one", "set": {"scenario.apertures.s1": None}}]
    sweeps = [{"key": "scenario.power_dbm", "values": [30]}, {"key": "scenario.ny", "values": [30]}]
    study = {"sweep": sweeps, "curves": curves, "set": {"scenario": "two_surfaces", "solver": "joint"}}
    means = [row["mean"] for row in fimtorch.run_study(study, "drops=2", out="out") if row["plot"]]
    assert means[1] < means[0] < means[2] > means[3]


@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
def test_a_path_table_with_two_surfaces_is_the_sum_of_each():
    header, *rows = (ROOT / "examples" / "paths.csv").read_text(encoding="utf-8").splitlines()
    second = [f"{row},7" for row in rows if "bs_user" not in row]
    Path("two.csv").write_text(
        "\n".join([f"{header},surface", *(f"{x},{'' if 'bs_user' in x else 3}" for x in rows), *second])
    )

    def read(path, facing):
        site = {"ny": 3, "nz": 2, "antennas": 2, "power_dbm": 30, "noise_dbm": -90, "reference": "centre"}
        return fimtorch.load_path_table(path, fimtorch.Site(**site, facing_azimuth_deg=facing))

    scene, (first, turned) = (
        read("two.csv", [0, 20]),
        (read(ROOT / "examples" / "paths.csv", x) for x in (0, 20)),
    )
    _, theta, d = random_design(first)
    expected = first.channel(theta, d) + turned.channel(theta, -d) - first.channel.direct
    torch.testing.assert_close(
        scene.channel(theta.repeat(1, 2), torch.cat([d, -d], 1)), expected, rtol=1e-9, atol=1e-15
    )
    with pytest.warns(InputWarning, match="surface: is not read"):
        read("two.csv", 0)


@pytest.mark.parametrize("name", ["paper", "geometric", "transmit"])
def test_the_spacing_reaches_both_engines_and_the_files(name):
    """Elements a wavelength apart are every other one of those half a wavelength apart."""
    problem = Scenario.named(name, ny=2, nz=2, spacing=1.0).draw(3)
    for engine in ("compiled", "torch"):
        found = Joint(engine=engine)(problem)
        torch.testing.assert_close(found.wsr, problem.wsr(found.W, found.theta, found.d))
    wide, narrow = (fimtorch.steering_vector(0.4, 0.2, n, n, spacing=x) for n, x in ((2, 1.0), (3, 0.5)))
    torch.testing.assert_close(wide, narrow[[0, 2, 6, 8]])
    fimtorch.save_case("case.npz", problem)
    assert fimtorch.load_case("case.npz").channel.element_spacing == 1
    assert not torch.allclose(
        found.wsr,
        problem.replace(channel=problem.channel.replace(spacing=0.5)).wsr(found.W, found.theta, found.d),
    )
