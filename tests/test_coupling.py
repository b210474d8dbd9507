"""Mutual coupling, against a full-wave solver, the laws of a passive network, and the oracle."""

import shutil

import full_wave
import numpy as np
import oracle
import pytest
import torch
from helpers import changed, small
from physics_helpers import (
    DIPOLES,
    SURFACE,
    assert_matches_the_oracle,
    channel_of,
    difference,
    relay,
    some_shape,
)

import fimtorch
from benchmarks.scenes import ACTIVE, FIM, Links, two_cells
from fimtorch import Geometric, InputError, InputWarning, Joint, Scenario, SceneScenario, Transmit
from fimtorch.model.apertures.normal import Normal

CONNECTED = {"response": "connected", "group": 3}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("nec2c"), reason="no nec2c")
@pytest.mark.parametrize(("spacing", "efficiency", "error"), [(0.5, 1, 0.01), (0.25, 0.9, 0.03)])
def test_an_optimised_fim_scatters_as_loaded_wires_do(spacing, efficiency, error):
    keys = SURFACE | {"ny": 6, "nz": 5, "spacing": spacing, "coupling": "dipole", "efficiency": efficiency}
    scene = two_cells(Links(1, 0), {"s": keys})
    parts, links = Joint()(scene).parts, scene.channel.scene_links
    design = parts["s__positions"][0].numpy(), parts["s__response"][0].numpy()
    assert design[0][:, 0].std() > 0.2
    arrivals = np.concatenate([x["arrival"][0] for ends, x in links.items() if ends[1] == "s"])
    departures = np.concatenate([x["departure"][0] for ends, x in links.items() if ends[0] == "s"])
    wires = full_wave.measured(*design, arrivals, departures, efficiency)
    assert difference(full_wave.modelled(keys, *design, arrivals, departures), wires) < error
    uncoupled = keys | {"coupling": None, "efficiency": None}
    assert difference(full_wave.modelled(uncoupled, *design, arrivals, departures), wires) > 0.3


@pytest.mark.parametrize("response", [{}, CONNECTED], ids=["phases", "connected"])
@pytest.mark.parametrize("element", ["dipole", "isotropic"])
@pytest.mark.parametrize("efficiency", [1, 0.8])
def test_a_coupled_surface_is_reciprocal_and_radiates_no_more_than_it_takes(response, element, efficiency):
    """Between the directions of a quadrature on the sphere, the scattering matrix is unitary if lossless."""
    heights, weights = np.polynomial.legendre.leggauss(12)
    turns = np.arange(24) * np.pi / 12
    level = np.sqrt(1 - heights**2)[:, None]
    ways = np.stack(np.broadcast_arrays(level * np.cos(turns), level * np.sin(turns), heights[:, None]), 2)
    ways, root = ways.reshape(-1, 3), np.sqrt(weights.repeat(24) / 48)
    keys = {"coupling": element, "efficiency": efficiency, "spacing": 0.25, **response}
    scene = relay(s=keys)[:1]
    loads = torch.randn_like(scene.theta0)
    theta, d = scene.layout.nearest_setting(loads), some_shape(scene)
    routes = scene.channel.routes().displaced(d)
    (surface,) = routes.order
    eye = torch.eye(6, dtype=theta.dtype)[None]
    acting = routes.through(surface, eye, routes.matrix(surface, theta, False))[0].numpy()
    np.testing.assert_allclose(acting, acting.T, atol=1e-12)

    at = scene.layout.positions(surface, d)[0].numpy()
    pattern = root * np.array([oracle.shares(keys, at, way) for way in ways]).T
    # A wave that passes untouched leaves opposite to where it came from.
    passing = np.isclose(ways @ ways.T, -1, rtol=0, atol=1e-9)
    gains = np.linalg.svd(passing + pattern.T @ acting @ pattern, compute_uv=False)
    assert gains.max() == pytest.approx(1, abs=1e-6)
    assert (gains.min() > 1 - 1e-6) == (efficiency == 1)


@pytest.mark.parametrize(
    "keys",
    [
        {"s": DIPOLES},
        {"s": DIPOLES | CONNECTED},
        {"s": {"coupling": "isotropic", "structural": False}},
        {"b": DIPOLES | FIM, "u": DIPOLES | FIM},
        {"s": DIPOLES, "b": DIPOLES, "frequency": [0.9, 1.2]},
    ],
)
def test_a_coupled_scene_matches_the_oracle(keys):
    assert_matches_the_oracle(relay(**keys))


def test_elements_far_apart_without_structural_scattering_are_uncoupled():
    plain, coupled = (
        relay(s={"spacing": 100, **x}) for x in ({}, {"coupling": "isotropic", "structural": False})
    )
    assert 1e-5 < difference(channel_of(coupled), channel_of(plain)) < 3e-3


@pytest.mark.parametrize("structural", [True, False])
def test_the_scheme_none_removes_the_structure_too(structural):
    problem = small(2, coupling="dipole", structural=structural)
    assert problem.channel(0 * problem.theta0).equal(problem.channel.direct)


def test_replacing_the_coupling_by_none_gives_the_plain_channel():
    plain, coupled = small(2), small(2, coupling="dipole", efficiency=0.8, structural=False)
    removed = changed(coupled, coupling=None)
    assert removed.digest() == plain.digest() != coupled.digest()
    assert not hasattr(removed.channel, "coupling")
    assert changed(coupled, efficiency=0.7).digest() != coupled.digest()


def test_one_surface_of_a_scenario_can_do_without_its_coupling():
    added = {"other": {"kind": "surface", "position": [0, 3, 6], "response": "star", "coupling": None}}
    layout = SceneScenario(coupling="dipole", efficiency=0.9, apertures=added, users=1).draw(1).layout
    assert [(x.name, x.coupling.efficiency) for x in layout.coupled] == [("s", 0.9)]


@pytest.mark.slow
def test_a_design_for_the_coupling_beats_one_that_ignores_it():
    plain, truth = (Scenario(ny=6, nz=5, coupling=x).draw(6) for x in (None, "dipole"))
    promised, true, aware = (
        Joint()(*x, truth=y).wsr.mean() for *x, y in ((plain, None), (plain, truth), (truth, None))
    )
    assert true < 0.95 * promised
    assert aware > 1.15 * true


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: relay(s={"coupling": "patch"}), "coupling: found 'patch'"),
        (lambda: relay(s={"efficiency": 0.5}), "efficiency: has no effect without coupling"),
        (lambda: relay(s={"structural": False}), "structural: has no effect without coupling"),
        (lambda: relay(s=DIPOLES | {"efficiency": 90}), "efficiency: found 90"),
        (lambda: relay(u=DIPOLES | {"structural": False}), "structural: has no effect at a user"),
        (lambda: relay(s=DIPOLES | ACTIVE), "no model with the response active"),
        (lambda: relay(s=DIPOLES | {"response": "star"}), "no model with the response star"),
        (lambda: relay(s=DIPOLES | {"spacing": 0.04}), "spacing: lets elements come within 0.04"),
        (
            lambda: relay(b=DIPOLES | {"moves": "plane", "region": [2, 2], "min_distance": 0.01}),
            "min_distance: lets elements come within 0.01",
        ),
        (
            lambda: relay(s=DIPOLES, outward={"diffraction": [1, 1], "offset": [[2, 0, 0]] * 2}),
            "diffraction: has no model with coupling",
        ),
        (
            lambda: SceneScenario(coupling="dipole", links={"s__u0": {"diffraction": True}}),
            "diffraction: has no model with coupling",
        ),
        (lambda: Scenario(efficiency=0.5), "scenario.efficiency: has no effect without coupling"),
        (lambda: small(coupling="dipole", spacing=0.04), "spacing: lets elements come within"),
        (
            lambda: Transmit(coupling="dipole", structural=False).draw(1),
            "structural: has no effect at a station",
        ),
        (lambda: small(coupling="dipole").channel.links(), "PathChannel with coupling: is no sum"),
        (lambda: fimtorch.BCD()(small(coupling="dipole")), "PathChannel with coupling use joint"),
        (lambda: fimtorch.Learned()(small(coupling="dipole")), "PathChannel with coupling use joint"),
        (
            lambda: fimtorch.Channel.arguments_from(small(coupling="dipole").channel),
            "would leave out coupling",
        ),
    ],
)
def test_refusals(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_pattern_of_ones_own_is_refused_and_a_named_one_is_warned_of():
    class Own(Geometric):
        def element_amplitude(self, cosine):
            return cosine

    with pytest.raises(InputError, match="would ignore element_amplitude"):
        Own(coupling="dipole")
    with pytest.warns(InputWarning, match="element_pattern: has no effect under scenario.coupling"):
        Scenario(coupling="dipole", element_pattern="cosine")


@pytest.mark.filterwarnings("error::fimtorch.InputWarning")
def test_close_elements_are_warned_of():
    small(coupling="dipole", spacing=0.2)
    with pytest.warns(InputWarning, match="spacing: lets elements come within 0.15"):
        small(coupling="dipole", spacing=0.15)


@pytest.mark.filterwarnings("error::fimtorch.InputWarning")
def test_elements_that_a_movement_of_ones_own_brings_together_are_warned_of():
    class Sliding(Normal):
        name, axes = "sliding", (1,)

    scene = relay(s={"coupling": "dipole", "moves": Sliding})
    d = torch.zeros(2, 6, dtype=torch.float64)
    scene.check_answer(scene.theta0, d)
    d[1, 0] = 0.4
    with pytest.warns(InputWarning, match="aperture s: the solved design has elements 0.1 wavelengths"):
        scene.check_answer(scene.theta0, d)
