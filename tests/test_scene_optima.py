"""A scene leaves the design of the simpler one that it starts from, and stops where a longer solve would."""

import numpy as np
import pytest
import torch

from benchmarks.optima import draw
from fimtorch import Joint, Scene, SceneScenario
from fimtorch.model.feasible import FeasibleSet


@pytest.mark.parametrize(
    ("grid", "region"),
    [({"ny": 4, "nz": 3}, [3, 1]), ({"ny": 4}, [2, 3]), ({"nz": 3}, [0, 4]), ({}, [1, 1])],
)
def test_scattered_elements_fill_their_region_and_keep_their_distance(grid, region):
    station = {"kind": "station", "power": 1, "moves": "plane", "region": region, "min_distance": 0.5} | grid
    ways = np.tile([1.0, 0, 0], (200, 1, 1))
    link = {"gain": np.ones((200, 1)), "departure": ways, "arrival": ways}
    scene = Scene.of(
        {"b": station, "u": {"kind": "user", "noise": 1, "served_by": ["b"]}}, {("b", "u"): link}
    )
    d = FeasibleSet.of(scene).scattered_shape(scene.keys)
    places = scene.layout.positions(scene.layout.stations[0], d)
    apart = torch.cdist(places, places) + torch.eye(places.shape[1])
    assert apart.min() >= 0.5 - 1e-9
    assert (places.amax((0, 1)) - places.amin((0, 1))).tolist() == pytest.approx([0, *region])


@pytest.mark.slow
def test_movable_elements_reach_what_they_do_from_a_grid_that_fills_their_region():
    moves = {"moves": "plane", "region": [4.5, 4.5], "min_distance": 0.5}
    packed, spread = (
        Joint()(SceneScenario(ny=6, nz=6, spacing=spacing, apertures={"s": moves}).draw(12, seed=3))
        for spacing in (0.5, 0.9)
    )
    fim = Joint()(SceneScenario(ny=6, nz=6).draw(12, seed=3))
    assert packed.wsr.mean() >= 0.99 * spread.wsr.mean() > fim.wsr.mean()


@pytest.mark.parametrize("power", [3e-3, 1e-3, 0.1])
@pytest.mark.sweep
def test_a_fully_connected_surface_reaches_the_capacity(power):
    """With no direct link, that is water-filling over the products of the two hops' singular values."""
    parts = np.random.default_rng(4).normal(size=(2, 4, 24, 3, 2)) @ [1, 1j]
    inward, outward = parts[0], parts[1].swapaxes(1, 2)
    apertures = {
        "b": {"kind": "station", "ny": 3, "power": power},
        "s": {"kind": "surface", "ny": 24, "response": "connected", "group": 24},
        "u": {"kind": "user", "ny": 3, "noise": 1, "served_by": ["b"]},
    }
    found = Joint()(Scene.of(apertures, {("b", "s"): inward, ("s", "u"): outward}))
    gains = np.prod([np.linalg.svd(x, compute_uv=False) ** 2 for x in (inward, outward)], 0)
    level = ((power + np.cumsum(1 / gains, 1)) / [1, 2, 3]).min(1, keepdims=True)
    np.testing.assert_allclose(found.wsr, np.log2(np.maximum(level * gains, 1)).sum(1), rtol=0.01)


@pytest.mark.parametrize("power_dbm", [[0, 55], [43, 10], [30, 30]])
@pytest.mark.sweep
def test_a_cell_free_network_never_ends_below_its_strongest_station(power_dbm):
    def solved(stations):
        apertures = {"user": {"served_by": stations}}
        return Joint()(SceneScenario(ny=3, nz=2, power_dbm=power_dbm, apertures=apertures).draw(4, seed=2))

    with pytest.warns(match="serves no user"):
        alone = solved([f"b{np.argmax(power_dbm)}"])
    assert (solved(["b0", "b1"]).wsr >= 0.995 * alone.wsr).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "condition"),
    [("active", "60 dBm, blocked"), ("groups of 4", "60 dBm, blocked"), ("stations morph", "50 dBm")],
)
def test_the_default_ends_near_a_longer_solve(row, condition):
    scene = draw(row, condition, drops=12, seed=7)
    assert Joint()(scene).wsr.mean() >= 0.98 * Joint(starts=3, tolerance=3e-4)(scene).wsr.mean()


@pytest.mark.slow
def test_a_double_reflection_alone_ends_near_a_longer_solve():
    wall = {"w": {"kind": "surface", "position": [8, 12, 6], "facing_azimuth_deg": -110}}
    links = {"s__w": {}, "station__user": None, "station__w": None, "s__user": None}
    scene = SceneScenario(ny=4, nz=3, apertures=wall, links=links, power_dbm=90).draw(24, seed=6)
    assert Joint()(scene).wsr.mean() >= 0.98 * Joint(starts=4, tolerance=1e-4)(scene).wsr.mean()
