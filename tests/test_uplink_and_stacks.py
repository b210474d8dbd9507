"""Receivers that share one array, as in an uplink, and a station without a precoder."""

import numpy as np
import pytest
import torch
from scene_oracle import assert_true

import fimtorch
from benchmarks.scenes import Links
from fimtorch import CsiError, InputError, Joint, Scenario, Scene

MORPHS = {"moves": "normal", "d_max": 0.5}
MOVABLE = {"moves": "plane", "region": [4, 2], "min_distance": 0.5}


def uplink(drops, array, users=2):
    """Users of one antenna send to one array, with no surface."""
    link = Links(drops, 0)
    senders = {f"u{k}": {"kind": "station", "power": 1} for k in range(users)}
    receivers = {
        f"r{k}": {"kind": "user", "noise": 0.05, "served_by": f"u{k}"}
        | ({"antennas_of": "r0"} if k else array)
        for k in range(users)
    }
    return Scene.of(senders | receivers, {(name, "r0"): link(6, 4) for name in senders})


@pytest.mark.parametrize("moves", [MORPHS, MOVABLE, MORPHS | {"coupling": "dipole"}])
@pytest.mark.sweep
def test_an_uplink_gains_by_an_array_that_moves(moves):
    scene = Scenario.named("uplink", ny=3, nz=2, apertures={"station": moves}).draw(4)
    moved, rigid = (Joint()(scene, x) for x in ("fim", "ris"))
    assert_true(scene, moved)
    assert moved.parts["b0_u1__positions"].equal(moved.parts["b0_u0__positions"])
    assert moved.parts["b0_u0__positions"].ne(rigid.parts["b0_u0__positions"]).any()
    assert moved.wsr.mean() > 1.03 * rigid.wsr.mean()


def test_an_uplink_reaches_the_best_shape_of_a_grid():
    scene = uplink(16, {"ny": 2} | MORPHS)
    grid = torch.linspace(-0.5, 0.5, 41, dtype=torch.float64)
    shapes = torch.cartesian_prod(grid, grid)
    copies = scene.map(lambda x: x.repeat_interleave(len(shapes), 0))
    H = copies.channel(copies.theta0, shapes.repeat(len(scene), 1))[:, 0, 0, :2] / 0.05**0.5
    best = []
    for powers in ([1, 1], [1, 0], [0, 1]):
        G = H * torch.tensor(powers)
        errors = torch.linalg.inv(torch.eye(2) + G.mH @ G).diagonal(dim1=1, dim2=2).real  # of MMSE receivers
        best.append(-errors.log2().sum(1).view(len(scene), -1).amax(1))
    assert Joint()(scene).wsr.mean() > 0.998 * torch.stack(best).amax(0).mean()


def test_receivers_on_one_array_have_one_error():
    scenario = Scenario.named("uplink", ny=3, nz=2)
    seen = CsiError(gain_nmse=0.1).estimate(scenario.estimate(scenario.draw(2), 0.1))
    rows = seen.channel(seen.theta0)[:, 0, 0].unflatten(1, (4, -1))
    torch.testing.assert_close(rows[:, 0], rows[:, 1], rtol=1e-12, atol=0)


def test_a_receiver_on_another_array_states_no_array_and_no_links_of_its_own():
    scene = uplink(2, {"ny": 2})
    with pytest.raises(InputError, match="r1: ny: has no effect beside antennas_of"):
        scene.with_apertures(r1={"ny": 3})
    with pytest.raises(InputError, match="antennas_of: found 'u0'"):
        scene.with_apertures(r1={"antennas_of": "u0"})
    with pytest.raises(InputError, match="r1 has the antennas of r0"):
        scene.channel.replace(u0__r1__matrix=torch.ones(2, 2, 1))


def unprecoded(H, noise=0.1):
    users = {f"u{k}": {"kind": "user", "noise": noise, "served_by": "b"} for k in range(H.shape[1])}
    station = {"kind": "station", "ny": H.shape[2], "power": 1, "precoder": False}
    return Scene.of({"b": station} | users, {("b", name): H[:, k, None] for k, name in enumerate(users)})


def test_a_station_without_a_precoder_finds_the_best_powers():
    H = torch.randn(32, 2, 3, dtype=torch.complex128) * (0.3 + torch.eye(2, 3))
    found = Joint()(scene := unprecoded(H))
    assert_true(scene, found)
    share = torch.linspace(0, 1, 2001)
    heard = H[:, None, :, :2].abs().square() * torch.stack([share, 1 - share], 1)[:, None] / 0.1
    signal = heard.diagonal(dim1=2, dim2=3)
    best = (1 + signal / (1 + heard.sum(3) - signal)).log2().sum(2).amax(1)
    assert found.wsr.mean() > 0.998 * best.mean()
    assert (found.wsr < best + 1e-3).all()


def test_a_station_without_a_precoder_needs_enough_antennas_and_joint():
    with pytest.raises(InputError, match="an antenna for each of its 3 streams, found 2"):
        unprecoded(torch.ones(1, 3, 2))
    with pytest.raises(InputError, match="with a precoder"):
        fimtorch.BCD()(unprecoded(torch.ones(1, 2, 2)))


def test_a_stack_does_the_precoding():
    scene = Scenario.named("stacked").draw(4)
    found, random = (Joint()(scene, x) for x in ("ris", "random_phase"))
    assert_true(scene, found)
    assert found.wsr.mean() > 2 * random.wsr.mean()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_files_keep_both_keys(suffix):
    for number, scene in enumerate((uplink(2, {"ny": 2} | MORPHS), unprecoded(torch.randn(2, 2, 2) + 0j))):
        found = Joint(max_iterations=3, engine="torch")(scene)
        fimtorch.save_case(f"case{number}.{suffix}", scene)
        fimtorch.save_solution(f"found{number}.{suffix}", found)
        case, again = (
            fimtorch.load_case(f"case{number}.{suffix}"),
            fimtorch.load_solution(f"found{number}.{suffix}"),
        )
        assert case.layout.keys() == scene.layout.keys()
        np.testing.assert_allclose(case.wsr(again.W, again.theta, again.d), found.wsr, rtol=1e-5)
