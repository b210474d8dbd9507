"""Passive parts of a scene make no power unannounced, and amplifiers keep their budgets."""

import math
import re
import warnings

import numpy as np
import pytest
import torch
from helpers import Mixing
from scene_oracle import Drop, assert_true

import fimtorch
from benchmarks.scenes import FIM, Links, two_cells
from fimtorch import InputError, InputWarning, Joint, Scene, SceneScenario
from fimtorch.model.scene import passivity

STATION, USER = {"kind": "station", "power": 1.0}, {"kind": "user", "noise": 1.0, "served_by": ["b"]}
STAR = {"kind": "surface", "response": "star"}
SMALL = {"ny": 3, "nz": 2}
QUICK = Joint(max_iterations=5)
WAVELENGTH = 0.299792458 / 3.5


class Resonant(fimtorch.Response):
    """Multiple scattering with no loss to match, which creates power."""

    def __init__(self, strength):
        self.strength = strength

    def matrix(self, theta, positions, behind):
        eye = torch.eye(theta.shape[1])
        return torch.linalg.solve(eye - theta[..., None] * self.strength * (1 - eye), torch.diag_embed(theta))


class Open(fimtorch.Response):
    """Elements that reflect and transmit alike, which is passive only while one side is lit."""

    two_sided = True

    def matrix(self, theta, positions, behind):
        return theta / math.sqrt(2)


def gains_told(action):
    """The result, and the last gain that a warning gives for each link or aperture."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = action()
    found = (re.match(r"(.*?):.* power gain of up to ([\d.,]*\d)", str(x.message)) for x in caught)
    return result, {x[1]: float(x[2].replace(",", "")) for x in found if x}


def assert_told(told, gain):
    assert told == (pytest.approx(gain, rel=2e-3) if gain > passivity.PASSIVE else None)


def ports(response, setting, positions):
    """All of a surface's Θ [B, sides·N, sides·N], as a scene with an antenna at each port measures it."""
    count, codes = positions.shape[1], (1, -1) if response.get("response") in ("star", Open) else (1,)
    ends, links, eye = {"s": response}, {}, np.tile(np.eye(count), (len(setting), 1, 1))
    for number, code in enumerate(codes):
        ends[f"b{number}"] = STATION | {"ny": count}
        ends[f"u{number}"] = USER | {"ny": count, "served_by": [f"b{number}"]}
        links[f"b{number}", "s"] = {"matrix": eye, "arrival_side": code}
        links["s", f"u{number}"] = {"matrix": eye, "departure_side": code}
    with warnings.catch_warnings(action="ignore"):
        scene = Scene.of(ends, links)
    d = (positions - scene.layout.apertures["s"].rest())[..., 0] if "moves" in response else None
    return scene.channel(setting, d)[:, 0, 0].numpy()


@pytest.mark.parametrize("seed", range(21))
@pytest.mark.sweep
def test_every_passive_response_and_link_has_a_gain_of_at_most_1_or_its_warning(seed):
    rng, link = np.random.default_rng(seed), Links(2, seed)
    responses = [
        {"response": Resonant, "strength": rng.uniform(0.01, 0.15)},
        {"response": "star"},
        {},
        {"response": "connected", "group": int(rng.integers(1, 5))},
        {"response": Mixing, "strength": rng.uniform(0.1, 1)},
        {"response": Open},
        {"response": "star", "phase_bits": 2},
    ]
    grid = {"kind": "surface", "ny": int(rng.integers(2, 4)), "nz": 2, "spacing": rng.uniform(0.1, 0.6)}
    surfaces = {"s": grid | FIM | responses[seed % 7], "t": grid | (FIM if seed % 2 == 0 else {})}
    size = 2 * grid["ny"]
    links = {("b", "s"): link(-10, 4), ("s", "u"): link(0), ("t", "u"): link(0)}
    links["b", "s"]["arrival"][:, ::2, 0] *= -1
    links["s", "t"] = link(20 * math.log10(size) + rng.uniform(0, 8))
    if seed % 2:
        matrix = rng.normal(size=(2, size, size)) * rng.uniform(0.3, 0.8) / size**0.5
        links["s", "t"] = {"matrix": matrix, "departure_side": 1}

    def solved():
        scene = Scene.of({"b": STATION, **surfaces, "u": USER}, links)
        return scene, QUICK(scene)

    (scene, found), told = gains_told(solved)
    setting = found.theta[:, scene.layout.in_theta["s"]]
    gain = np.linalg.norm(ports(surfaces["s"], setting, found.parts["s__positions"]), 2, (1, 2)).max() ** 2
    assert_told(told.get("aperture s"), gain)
    assert (gain > passivity.PASSIVE) == (surfaces["s"].get("response") in (Resonant, Open))

    def link_gain(parts):
        parts = parts | {"s__response": torch.ones(2, size, dtype=torch.complex128)}
        drops = [Drop(scene, parts, drop) for drop in range(2)]
        for drop in drops:
            drop.keys["s"].pop("response", None)
        return max(np.linalg.norm(drop.hop("s", "t"), 2) ** 2 for drop in drops)

    at_rest = link_gain(scene.unpack(found.W, found.theta))
    assert_told(told.get("link s to t"), at_rest if at_rest > passivity.PASSIVE else link_gain(found.parts))


def test_a_link_that_amplifies_only_once_its_elements_have_moved_is_named():
    ways = [[[1.0, 0, 0], [-1.0, 0, 0]]]
    one = {"gain": [[1.0]], "departure": [ways[0][:1]], "arrival": [ways[0][:1]]}
    links = {("b", "s"): one, ("t", "u"): one}
    links["s", "t"] = {"gain": [[0.7, -0.6]], "departure": ways, "arrival": ways}
    ends = {"b": STATION, "s": {"kind": "surface"} | FIM, "t": {"kind": "surface"}, "u": USER}
    scene, told = gains_told(lambda: Scene.of(ends, links))
    assert not told
    assert gains_told(lambda: Joint()(scene))[1] == {"link s to t": pytest.approx(1.3**2, rel=0.01)}


@pytest.mark.parametrize(("gap", "side"), [(0.25, 4), (0.1, 3), (2, 4), (0.4, 23)])
@pytest.mark.sweep
def test_close_layers_give_their_gain_when_drawn_and_when_read(gap, side):
    layers = {"surface": {"moves": None}, "t": {"kind": "surface", "position": [gap * WAVELENGTH, 0, 6]}}
    settings = {"ny": side, "nz": side, "apertures": layers, "links": {"s__t": {"diffraction": True}}}
    scene, drawn = gains_told(lambda: SceneScenario(**settings).draw(2))
    fimtorch.save_case("stack.npz", scene)
    gain = np.linalg.norm(scene.channel.s__t__matrix[0], 2) ** 2
    assert (gain > 1) == (gap < 1)
    for told in (drawn, gains_told(lambda: fimtorch.load_case("stack.npz"))[1]):
        assert_told(told.pop("link s to t", None), gain)
        assert not told


def test_a_drawn_link_at_a_station_must_be_passive_too():
    _, told = gains_told(lambda: SceneScenario(**SMALL, links={"b0__s": {"loss_db": -100}}))
    assert list(told) == ["link b0 to s"]


def test_a_star_element_is_a_lossless_two_port():
    setting = torch.tensor([[0.6, 0.8j], [0.6, 0.8], [1j, 0]], dtype=torch.complex128)
    expected = [[[0.6, 0.8j], [0.8j, 0.6]], [[0.6, 0.8], [0.8, -0.6]], [[1j, 0], [0, 1j]]]
    np.testing.assert_allclose(ports(STAR, setting, torch.zeros(3, 1, 3)), expected, atol=1e-12)


@pytest.mark.slow
def test_a_star_surface_does_as_well_when_lit_from_behind():
    front = two_cells(Links(16, 2), {"s": {"ny": 4, "response": "star"} | FIM}, direct_db=125)
    arrays = front.channel.arrays()
    at_surface = [
        name for name in arrays if name.endswith("__s__arrival") or re.match("s__.*departure", name)
    ]
    mirrored = {name: arrays[name] * torch.tensor([-1, 1, 1]) for name in at_surface}
    behind = front.replace(channel=front.channel.replace(**mirrored))
    assert_true(behind, found := Joint()(behind))
    assert found.wsr.mean() > 0.98 * Joint()(front).wsr.mean()


@pytest.mark.slow
def test_a_drawn_star_surface_has_its_pattern_on_both_sides_and_is_reciprocal():
    settings = {"apertures": {"s": {"response": "star"}}, "rician_db": math.inf, "spread_deg": 60, **SMALL}
    front, behind = (SceneScenario(**settings, facing_azimuth_deg=x).draw(2) for x in (0, 180))
    torch.testing.assert_close(
        behind.channel.b0__s__gain.abs(), front.channel.b0__s__gain.abs(), rtol=1e-9, atol=0
    )
    down, up = (SceneScenario(**settings | {"rician_db": 0}, uplink=x).draw(2) for x in (False, True))
    theta = torch.randn(2, 12, dtype=torch.complex128)
    H, uplink = (x.channel(theta)[:, 0, 0] for x in (down, up))
    torch.testing.assert_close(uplink[:, :4], H[:, :, :4].mT, rtol=1e-9, atol=1e-18)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_star_surface_takes_matrices_with_a_side(suffix):
    g, h = np.random.default_rng(0).normal(size=(2, 3, 4, 1, 2)) @ [1, 1j]
    links = {
        ("b", "s"): {"matrix": g, "arrival_side": [1, -1, -1]},
        ("s", "u"): {"matrix": h.mT, "departure_side": "behind"},
    }
    ends = {"b": STATION, "s": STAR | {"ny": 4}, "u": USER}
    fimtorch.save_case(f"case.{suffix}", scene := Scene.of(ends, links))
    assert fimtorch.load_case(f"case.{suffix}").digest() == scene.digest()
    found = Joint(tolerance=1e-5)(scene)
    np.testing.assert_allclose(found.wsr, np.log2(1 + abs(g * h).sum((1, 2)) ** 2), rtol=1e-3)
    assert (found.parts["s__response"].abs().mean(2).argmax(1) == torch.tensor([1, 0, 0])).all()
    for side, message in (
        (None, "missing"),
        (0, "found 0 "),
        ("back", "found 'back'"),
        ([1, 1], "found shape"),
    ):
        with pytest.raises(InputError, match=f"departure_side: {message}"):
            Scene.of(ends, links | {("s", "u"): {"matrix": h.mT, "departure_side": side}})


def test_a_link_that_a_facing_makes_zero_is_named():
    with pytest.warns(InputWarning, match="b0__s: is all zeros in every drop, since s does not face b0"):
        SceneScenario(**SMALL, apertures={"b0": {"position": [-50, 0, 6]}}, rician_db=math.inf)
    beside = {"surface": {"moves": None}, "t": {"kind": "surface", "position": [0, 3, 6]}}
    with pytest.warns(InputWarning, match="s__t: is all zeros in every drop, since s does not face t"):
        SceneScenario(**SMALL, apertures=beside, links={"s__t": {"diffraction": True}})
    with warnings.catch_warnings(action="error"):
        SceneScenario(**SMALL, blockage=1).draw(4)


class Matched(fimtorch.Solver):
    def design(self, problem, scheme):
        theta, d = fimtorch.start_surface(problem, scheme)
        return fimtorch.project(problem, fimtorch.maximum_ratio(problem, theta, d), theta, d, scheme)


@pytest.mark.parametrize("solver", [QUICK, Matched()])
@pytest.mark.parametrize("subcarriers", [1, 2])
@pytest.mark.sweep
def test_an_amplifier_backs_off_to_its_budget_on_the_true_channel(solver, subcarriers):
    active = {"s": {"response": "active", "power_dbm": -40, "max_amplitude": 1000}}
    truth = SceneScenario(**SMALL, apertures=active, subcarriers=subcarriers, blockage=[0, 0, 1]).draw(2)
    weaker = {name: x / 2 for name, x in truth.channel.arrays().items() if name.endswith("__s__gain")}
    estimate = truth.replace(channel=truth.channel.replace(**weaker))
    found, planned = solver(estimate, "ris", truth=truth, history=True), solver(estimate, "ris")
    assert_true(truth, found)
    sent = truth.receive(found.W, found.theta, found.d).amplified.view(2, -1).amax(1)
    assert sent.tolist() == pytest.approx([1e-7] * 2, rel=1e-6)
    torch.testing.assert_close(found.theta.sgn(), planned.theta.sgn())
    torch.testing.assert_close(found.history[:, -1], found.wsr)

    # This floor is met only by an amplifier that breaks its budget.
    if isinstance(solver, Matched) and subcarriers == 1:
        rates = found.rates.min().item(), truth.rates(planned.W, planned.theta, planned.d).min().item()
        floor = {"constraints": [fimtorch.MinRate(sum(rates) / 2)]}
        assert not solver(estimate.replace(**floor), "ris", truth=truth.replace(**floor)).feasible.all()


@pytest.mark.parametrize("share", [0.5, 0.1])
@pytest.mark.sweep
def test_without_the_surface_the_stations_keep_its_share(share):
    settings = {"power_dbm": [30, 24], **SMALL}
    active = {"s": {"response": "active", "max_amplitude": 10, "power_share": share}}
    scene, whole = (SceneScenario(**settings, apertures=x).draw(3) for x in (active, {}))
    fimtorch.save_case("case.mat", scene)
    for solver in (Joint(), Matched()):
        expected = solver(whole, "none")
        for same in (scene, fimtorch.load_case("case.mat")):
            torch.testing.assert_close(solver(same, "none", truth=same).wsr, expected.wsr, rtol=1e-4, atol=0)
    design = expected.W, expected.theta, expected.d
    for scheme, left in (("none", 1), ("ris", 1 - share)):
        W = fimtorch.project(scene, *design, scheme)[0]
        torch.testing.assert_close(scene.layout.spent(W), left * whole.power)
