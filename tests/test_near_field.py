"""Spherical waves: along a path, and between the elements of two apertures."""

import math

import numpy as np
import pytest
import torch
from helpers import changed, small
from physics_helpers import (
    DIPOLES,
    SIGHT,
    assert_matches_the_oracle,
    channel_of,
    difference,
    relay,
    some_shape,
)
from scene_oracle import assert_true

import fimtorch
from benchmarks.scenes import FIM, Links
from fimtorch import Geometric, InputError, InputWarning, Joint, Scenario, Scene, SceneScenario, Transmit

RANGES = {"departure_range": [[3, math.inf], [5, 8]], "arrival_range": [[4, 6], [math.inf, 2]]}
FREE_SPACE = {"rician_db": math.inf, "blockage": 0, "element_pattern": None, "user_radius": 0}
CLOSE = {"stations": [[2, -1, 6.2]], "user_centres": [[1, 0.5, 5.8]], "users": 1, "near_field": True}


@pytest.mark.parametrize(
    "keys",
    [
        {"inward": RANGES, "outward": RANGES, "direct": RANGES, "b": FIM, "u": FIM},
        {"inward": SIGHT, "outward": SIGHT, "s": DIPOLES, "u": DIPOLES, "frequency": [0.9, 1.1]},
        {"direct": SIGHT},
        {"outward": {"diffraction": [1, 0.5], "offset": SIGHT["offset"]}, "frequency": [0.9, 1.1]},
    ],
)
def test_a_scene_matches_the_oracle(keys):
    assert_matches_the_oracle(relay(**keys))


@pytest.mark.parametrize("kind", [Scenario, Geometric, Transmit])
def test_far_ranges_give_plane_waves(kind):
    plain, spherical = (kind(ny=4, nz=2, near_field=x).draw(2) for x in (False, True))
    arrays = spherical.channel.arrays()

    def error(reach):
        ranges = {name: torch.full_like(x, reach) for name, x in arrays.items() if name.endswith("_range")}
        return difference(*(channel_of(x) - x.channel.direct for x in (changed(spherical, **ranges), plain)))

    errors = [error(x) for x in (10, 1e4, 1e12)]
    assert errors[0] > 0.01
    assert errors[1] == pytest.approx(errors[0] / 1000, rel=0.3)
    assert errors[2] < 1e-10


def test_infinite_ranges_are_plane_waves():
    plain = small(2)
    names = {"in_range": "in_gain", "bs_range": "in_gain", "out_range": "out_gain"}
    endless = {name: np.full(getattr(plain.channel, gain).shape, np.inf) for name, gain in names.items()}
    assert difference(channel_of(changed(plain, **endless)), channel_of(plain)) < 1e-12


def test_a_line_of_sight_has_each_elements_own_distance():
    scenario = Geometric(**FREE_SPACE | CLOSE, antennas=1, ny=8, nz=4, in_exponent=2, out_exponent=2)
    problem, wavelength = scenario.draw(1), 0.299792458 / 3.5
    (surface,) = problem.channel.layout.surfaces
    at = problem.channel.layout.positions(surface, some_shape(problem))[0] - torch.tensor([0, 1.75, 0.75])
    places = at.numpy() * wavelength + scenario.surface
    hops = [np.linalg.norm(places - CLOSE[x], axis=1) / wavelength for x in ("stations", "user_centres")]
    waves = np.prod([np.exp(-2j * np.pi * x) / (4 * np.pi * x) for x in hops], 0)
    ours = (channel_of(problem) - problem.channel.direct).item()
    assert ours == pytest.approx(waves @ problem.theta0[0].numpy(), rel=1e-9)


def test_a_long_line_of_sight_bears_single_precision():
    scene = relay(direct=SIGHT | {"offset": [[3e4, 1e4, 50]] * 2})
    assert difference(channel_of(scene.to(torch.float32)), channel_of(scene)) < 1e-5


@pytest.mark.parametrize("kind", [Scenario, Transmit])
def test_a_seed_gives_the_same_fading_blocks_with_far_ranges(kind):
    class Own(kind):
        def draw(self, *arguments):
            return super().draw(*arguments)

    scenarios = Own(ny=3, near_field=True, scatterer_m=1e7), Own(ny=3)
    blocks = (x.fading_blocks(x.draw(1), 2, 0.5, "test") for x in scenarios)
    assert 0 < difference(*(channel_of(x) - x.channel.direct for x in blocks)) < 1e-6


def test_scatterers_stand_at_the_stated_distances():
    channel = Geometric(near_field=True, scatterer_m=[1, 2]).draw(8).channel
    metres = channel.out_range * 0.299792458 / 3.5
    assert 1 <= metres[..., 1:].min() < 1.1 < 1.9 < metres[..., 1:].max() <= 2
    assert metres[..., 0].min() > 8


def test_an_element_at_a_paths_end_has_a_finite_channel_and_gradient():
    link = {"gain": [[1]], "departure": [[[1, 0, 0]]], "arrival": [[[1, 0, 0]]], "departure_range": [[0.5]]}
    apertures = {
        "b": {"kind": "station", "power": 1, **FIM},
        "u": {"kind": "user", "noise": 1, "served_by": "b"},
    }
    scene, d = Scene.of(apertures, {("b", "u"): link}), torch.tensor([[0.5]], requires_grad=True)
    size = scene.channel(scene.theta0, d).abs().sum()
    assert size.item() == pytest.approx(5)
    assert torch.autograd.grad(size, d)[0].isfinite().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
def test_stacked_layers_gain_by_morphing():
    link, layer = Links(4, 0), {"kind": "surface", "ny": 4, "nz": 3, "moves": "normal", "d_max": 0.3}
    apertures = {"b": {"kind": "station", "ny": 2, "power": 1}, "first": layer, "second": layer}
    apertures |= {f"u{u}": {"kind": "user", "noise": 0.1, "served_by": "b"} for u in range(2)}
    step = {"diffraction": [1] * 4, "offset": [[2, 0, 0]] * 4}
    links = {("b", "first"): step, ("first", "second"): step} | {("second", x): link(5) for x in ("u0", "u1")}
    scene = Scene.of(apertures, links)
    morphed, flat = (Joint(max_iterations=30)(scene, scheme) for scheme in ("fim", "ris"))
    assert_true(scene, morphed)
    assert (
        morphed.parts["first__positions"][..., 0].abs().mean() > 0.1
    )  # it meets no path, only pairs of elements
    assert morphed.wsr.mean() > 1.05 * flat.wsr.mean()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: relay(inward={"arrival_range": [[1, 0]] * 2}), "b to s: arrival_range: found 0"),
        (lambda: relay(inward={"arrival_range": [[1, math.nan]] * 2}), "arrival_range: found nan"),
        (lambda: relay(inward={"arrival_range": [1, 1]}), r"arrival_range: found shape \[2\]"),
        (lambda: relay(inward={"sight": [1, 1]}), "expected either gain"),
        (lambda: relay(inward=SIGHT | {"diffraction": [1, 1]}), "expected either gain"),
        (lambda: relay(inward=SIGHT | {"offset": np.zeros((2, 3))}), "the length of its offset"),
        (lambda: relay(inward=SIGHT | {"rotation": np.ones((2, 3, 3))}), "orthogonal unit vectors"),
        (lambda: changed(small(2), in_range=-np.ones((2, 2, 2))).check(), "in_range: found -1"),
        (
            lambda: changed(small(2), out_range=np.ones((2, 2, 2))),
            r"out_range: .* expected real numbers \[2, 2, 2, 2\]",
        ),
        (lambda: changed(small(2), tx_range=np.ones((2, 2, 2, 2, 2))), "tx_range"),
        (lambda: Scenario(near_field="yes"), "scenario.near_field: found 'yes'"),
        (lambda: Scenario(near_field=True, scatterer_m=0), "scenario.scatterer_m: found 0"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.filterwarnings("error::fimtorch.InputWarning")
@pytest.mark.parametrize("kind", [Scenario, Geometric, Transmit, SceneScenario])
def test_users_within_the_rayleigh_distance_are_warned_of(kind):
    fields = {"ny": 100, "nz": 1}
    with pytest.warns(InputWarning, match=r"near_field: is false, .* Rayleigh distance of 4.9e\+03"):
        kind(**fields)
    kind(**fields, near_field=True, **{"antennas": 1} if kind is not Transmit else {})


def test_two_large_ends_are_warned_of():
    with pytest.warns(InputWarning, match="the surface and a station are both large"):
        Geometric(**CLOSE, ny=32, antennas=16)


def test_the_matrices_are_those_of_the_spherical_waves_and_warn_of_coupling():
    problem = fimtorch.Scenario(near_field=True, scatterer_m=0.2).draw(2)
    theta, d = fimtorch.start_surface(problem, "random_shape")
    G, hr = problem.channel.matrices(d)
    rigid = fimtorch.MatrixChannel(direct=problem.channel.direct, G=G, hr=hr)
    torch.testing.assert_close(rigid(theta), problem.channel(theta, d), rtol=1e-9, atol=0)
    with pytest.warns(fimtorch.InputWarning, match="those of isolated elements"):
        problem.channel.replace(coupling="dipole").matrices(d)
