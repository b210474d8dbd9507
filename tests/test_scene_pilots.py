"""Pilots and estimators on scenes, and on coupled or squinting channels."""

import json
from pathlib import Path

import pytest
import torch
from helpers import Mixing, configure
from scene_oracle import assert_true

import fimtorch
from fimtorch import InputError, InputWarning, Joint, LeastSquares, Pilots, SceneScenario, Sparse, nmse
from fimtorch.cli.solve import solve
from fimtorch.estimation import base
from fimtorch.estimation.pilots import at_settings, data_share
from fimtorch.model.feasible import FeasibleSet

SMALL = {"ny": 4, "nz": 3, "out_paths": 1, "direct_paths": 2}
BOTH_SIDES = {"user_centres": [[14, -7, 1.5], [-14, 7, 1.5]], "stations": [[100, -100, 25], [-100, 100, 25]]}
ACTIVE = {"response": "active", "power_share": 0.01, "max_amplitude": 10}
LOUD_AMPLIFIER = {"response": "active", "power_share": 0.5, "max_amplitude": 1e4, "moves": None}
ARRAY = {"ny": 2, "nz": 2, "moves": "plane"}
BAND = {"subcarriers": 2, "bandwidth_mhz": 400, "squint": True}


class Sliding(fimtorch.Movement):
    axes = (0, 2)

    def bounds(self, rest):
        return -0.1, 0.2


def surface(**keys):
    return {"apertures": {"s": keys}}


SCENES = {
    "movable": surface(moves="plane"),
    "star": surface(response="star") | BOTH_SIDES,
    "active": surface(**ACTIVE),
    "fim": {},
    "rigid star": surface(response="star", moves=None, ny=12, nz=1) | BOTH_SIDES,
    "connected": surface(response="connected", group=5),
    "own": surface(response=Mixing, strength=0.2, moves=Sliding),
    "coupled": {
        "user_antennas": 2,
        "apertures": {x: {"coupling": "dipole"} for x in ("s", "station", "user")},
    },
    "uneven": {
        "apertures": {"u0": {"ny": 2, "nz": 2}, "b1": {"ny": 3}},
        "links": {"s__u2": None, "b1__s": None, "b0__u1": None},
    },
    "squint": BAND | {"user_antennas": 2},
    "station": {"apertures": {"s": None, "b0": ARRAY}},
    "coupled stations": {"apertures": {"s": None, "station": ARRAY | {"coupling": "dipole"}}},
    "user": {"apertures": {"s": None, "u0": ARRAY, "b1": {"ny": 3}}},
    "nothing moves": {"apertures": {"s": None}},
}


def scene(name, drops=2, **fields):
    return SceneScenario(**SMALL | SCENES[name] | fields).draw(drops, 1)


def sample(estimate, samples, number):
    drawn = {name: x[:, number] for name, x in zip(samples.names, samples.drawn, strict=True)}
    return estimate.replace(channel=estimate.channel.replace(**drawn))


@pytest.mark.parametrize("name", SCENES)
def test_the_estimate_and_the_posterior_hold_at_settings_that_were_not_sounded(name):
    truth = scene(name)
    sounding = Pilots(48, 12, 70).sound(truth)
    estimate = Sparse()(sounding)
    assert type(estimate) is fimtorch.Scene
    assert estimate.channel.ends.keys() == truth.channel.ends.keys()
    estimate.check()
    assert nmse(estimate, truth).max() < 1e-4
    assert nmse(sample(estimate, Sparse().posterior(sounding, 2), 1), truth).max() < 1e-3


@pytest.mark.parametrize(
    "scenario",
    [
        fimtorch.Scenario(ny=4, coupling="dipole", efficiency=0.8),
        fimtorch.Scenario(ny=4, coupling="isotropic", structural=False, user_antennas=2, **BAND),
        fimtorch.Geometric(**SMALL, **BAND),
        fimtorch.Transmit(out_paths=2, coupling="dipole", **BAND),
    ],
    ids=["coupling", "both", "squint", "transmit"],
)
def test_a_scenario_with_coupling_or_squint_is_estimated_from_its_file(scenario):
    truth = scenario.draw(2, 1)
    fimtorch.save_case("sounding.mat", Pilots(48, 12, 70).sound(truth))
    estimate = Sparse()(fimtorch.load_case("sounding.mat"))
    assert estimate.channel.physics == truth.channel.physics
    assert nmse(estimate, truth).max() < 1e-4


@pytest.mark.parametrize("direct", [{}, {"station__user": None}], ids=["direct links", "blocked"])
@pytest.mark.parametrize("name", ["movable", "star", "active"])
def test_128_strong_slots_keep_most_of_the_rate(name, direct):
    truth = scene(name, 4, out_paths=4, direct_paths=8, links=direct)
    found = Joint()(Sparse()(Pilots(128, power_dbm=40).sound(truth)), truth=truth)
    assert_true(truth, found)
    assert found.wsr.mean() > 0.85 * Joint()(truth).wsr.mean()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["connected", "coupled", "uneven", "squint", "station", "user"])
def test_other_scenes_keep_most_of_the_rate_too(name):
    truth = scene(name, 4, out_paths=4, direct_paths=8)
    found = Joint()(Sparse()(Pilots(128, 16, 40).sound(truth)), truth=truth)
    assert found.wsr.mean() > 0.85 * Joint()(truth).wsr.mean()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["movable", "star"])
def test_the_design_for_the_posterior_gains_where_slots_are_few(name):
    truth = scene(name, 8, out_paths=4)
    sounding = Pilots(16, power_dbm=25).sound(truth)
    estimate = Sparse()(sounding)
    found = Joint()(estimate, truth=truth, robust=Sparse().posterior(sounding))
    assert_true(truth, found)
    assert found.wsr.mean() > Joint()(estimate, truth=truth).wsr.mean()


def test_a_scene_that_amounts_to_one_surface_is_solved_by_the_kernels():
    truth = scene("fim", out_paths=9)
    estimate = Sparse()(Pilots(64, power_dbm=30).sound(truth))
    assert estimate.channel.s__u0__gain.shape != truth.channel.s__u0__gain.shape
    plan = Joint().plan(estimate, truth=truth)
    assert "torch" not in str(plan)
    assert_true(truth, plan.run())


@pytest.mark.parametrize("name", ["movable", "star", "connected", "own", "station"])
def test_the_hardware_can_take_every_setting(name):
    truth = scene(name)
    truth = truth.replace(hardware=fimtorch.Hardware(2)) if name == "star" else truth
    sounding = Pilots(4).sound(truth).channel
    assert len(sounding.sounding_d[0].unique(dim=0)) == 4
    for theta, d in zip(sounding.sounding_theta.unbind(1), sounding.sounding_d.unbind(1), strict=True):
        FeasibleSet.of(truth).check(0 * truth.channel.direct[:, 0], theta, d)


def matrix_of(truth, source, sink):
    """A link of paths between rigid apertures, as [B, sink, source]."""
    link = truth.channel.scene_links[source, sink]
    leaving, arriving = (
        torch.exp(2j * torch.pi * (link[end] @ truth.layout.apertures[name].rest().T))
        for name, end in ((source, "departure"), (sink, "arrival"))
    )
    return (arriving * link["gain"][..., None]).mT @ leaving


def test_an_amplifier_keeps_its_budget_and_adds_its_noise():
    truth = scene("active", 1, **surface(**LOUD_AMPLIFIER, noise_dbm=-74))
    response = truth.layout.surfaces[0].response
    hr = torch.cat([matrix_of(truth, "s", f"u{u}") for u in range(4)], 1)[0]
    G = torch.cat([matrix_of(truth, f"b{b}", "s") for b in range(2)], 2)[0]
    sounding = Pilots(1000, power_dbm=20).sound(truth).channel
    gain = sounding.sounding_theta[0].abs().square()
    sent = gain @ (0.1 * hr.abs().square().sum(0) + response.noise)
    torch.testing.assert_close(sent, torch.full_like(sent, response.power))

    error = sounding.sounded - at_settings(truth.channel, sounding.sounding_theta, sounding.sounding_d)
    error = error.reshape(-1, 8)
    noise = truth.noise[0, 0, 0]
    expected = (noise * torch.eye(8) + response.noise * (G.T * gain[0]) @ G.conj()) / (4 * 0.1)
    assert expected.trace().real > 1.5 * 8 * noise / (4 * 0.1)
    assert (error.T @ error.conj() / len(error) - expected).norm() < 0.08 * expected.norm()

    quiet = Pilots(4, power_dbm=-60).sound(truth).channel.sounding_theta.abs()
    torch.testing.assert_close(quiet, torch.full_like(quiet, 1e4))


@pytest.mark.parametrize("estimator", [Sparse(), LeastSquares()], ids=["sparse", "least squares"])
def test_the_posterior_allows_for_an_amplifiers_noise(estimator):
    keys = {"s": LOUD_AMPLIFIER | {"max_amplitude": 1e5}, "u1": {"noise_dbm": -104}}
    truth = scene("active", 12, apertures=keys, blockage=0)
    sounding = Pilots(32, power_dbm=-5).sound(truth)
    estimate, samples = estimator(sounding), estimator.posterior(sounding, 16)
    theta = sounding.channel.sounding_theta[:, 0].abs() * truth.theta0.sgn()
    h = torch.stack([sample(estimate, samples, i).channel(theta) for i in range(16)])
    ratio = (truth.channel(theta) - h.mean(0)).abs().square().sum() / h.var(0).sum()
    assert 1 / 1.5 < ratio < 1.5


def of_matrices(**keys):
    """Two stations and a surface, and two users of whom the second shares the first one's antennas."""
    generator = torch.Generator().manual_seed(0)
    apertures = {
        "a": {"kind": "station", "ny": 3, "power": 1},
        "b": {"kind": "station", "ny": 2, "power": 1},
        "s": {"kind": "surface", "ny": 5, **keys},
        "u": {"kind": "user", "ny": 2, "noise": 1, "served_by": ["a"]},
        "v": {"kind": "user", "antennas_of": "u", "noise": 1, "served_by": ["b"]},
        "w": {"kind": "user", "noise": 2, "served_by": ["b"]},
    }
    shapes = {"as": (5, 3), "bs": (5, 2), "su": (2, 5), "sw": (1, 5), "au": (2, 3), "bw": (1, 2)}
    links = {
        f"{a}__{b}__matrix": torch.randn(2, *shape, generator=generator, dtype=torch.complex128)
        for (a, b), shape in shapes.items()
    }
    if keys.get("response") == "star":
        links |= {"s__u__departure_side": [1, -1], "s__w__departure_side": "behind", "b__s__arrival_side": -1}
    return fimtorch.Scene.of(apertures, links)


@pytest.mark.parametrize(
    "keys", [{}, {"response": "star"}, {"coupling": "dipole"}, {"response": "connected", "group": 2}], ids=str
)
def test_least_squares_finds_a_scene_of_matrices(keys):
    truth = of_matrices(**keys)
    sounding = Pilots(8, power_dbm=120).sound(truth)
    assert nmse(LeastSquares()(sounding), truth).max() < 1e-8
    with pytest.raises(InputError, match="sparse needs channels in path form"):
        Sparse()(sounding)


def test_a_slot_has_one_symbol_for_each_antenna_that_exists():
    truth = of_matrices()
    assert data_share(truth, 10, 100) == pytest.approx(0.7)
    variance = Pilots(2, power_dbm=30).sound(truth).channel.sounding_noise
    assert variance[0, 0, 0].item() == pytest.approx(1 / 3)


def test_least_squares_says_where_its_matrices_do_not_hold():
    truth = scene("fim")
    with pytest.warns(InputWarning, match="hold only while s stays at rest"):
        estimate = LeastSquares()(Pilots(16, power_dbm=80).sound(truth, "ris"))
    assert nmse(estimate, truth, scheme="ris").max() < 1e-4
    for problem, message in (
        (scene("star"), "may leave it on both"),
        (scene("station"), "flat, reflecting surface"),
        (fimtorch.Scenario(ny=2, coupling="dipole").draw(1), "matrices cannot hold the coupling"),
    ):
        with pytest.raises(InputError, match=message):
            LeastSquares()(Pilots(16).sound(problem, "ris"))


def test_a_drop_depends_on_neither_its_batch_nor_its_chunk(monkeypatch):
    sounding = Pilots(32, power_dbm=35).sound(scene("star", 4, out_paths=4))
    together = Sparse()(sounding)
    monkeypatch.setattr(base, "drops_within_memory", lambda *_: 1)
    assert nmse(Sparse()(sounding), together).max() < 1e-12


@pytest.mark.parametrize("name", ["star", "coupled", "user"])
def test_a_sounding_holds_nothing_of_the_users_links(name):
    truth = scene(name)
    sounding = Pilots(4, power_dbm=200).sound(truth).channel
    assert not [x for x in sounding.arrays() if "__u" in x]
    mean = truth.replace(channel=sounding.without_paths())
    mean.check()
    assert name == "user" or torch.allclose(mean.channel(0 * truth.theta0), sounding.direct, atol=1e-14)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"apertures": {"wall": {"kind": "surface", "position": [0, 20, 6]}}}, "the surfaces s, wall"),
        ({"apertures": {"b0": {"moves": "normal"}}}, "b0 moves beside the surface s"),
        ({"apertures": {"s": None, "b0": ARRAY, "u1": ARRAY}}, "both b0 and u1 move"),
        ({"uplink": True}, "found an uplink"),
        ({"uplink": True, "users": 1}, "found an uplink"),
        ({"near_field": True}, "no estimator knows near_field"),
    ],
)
def test_other_scenes_are_refused_by_name(fields, message):
    with pytest.raises(InputError, match=f"pilots: .*{message}"):
        Pilots(8).sound(scene("fim", 1, **fields))


@pytest.mark.slow
def test_an_uplink_to_an_array_that_morphs():
    truth = fimtorch.Scenario.named("uplink", apertures={"s": None, "station": {"moves": "normal"}}).draw(4)
    estimate = Sparse()(Pilots(128, shapes=32, power_dbm=40).sound(truth))
    assert Joint()(estimate, truth=truth).wsr.mean() > 0.9 * Joint()(truth).wsr.mean()


def test_what_a_scenes_sounding_cannot_do_is_named():
    truth = scene("star")
    sounding = Pilots(8).sound(truth)
    with pytest.raises(InputError, match="a sounding file cannot hold a scene"):
        fimtorch.save_case("sounding.npz", sounding)
    for solver in (Joint(), fimtorch.BCD(), fimtorch.Learned()):
        with pytest.raises(InputError, match=r"fimtorch\.Sparse\(\)\(problem\)"):
            solver(sounding, truth=truth)
    with pytest.raises(InputError, match=r"sounding_theta: .* that the surface can take"):
        Sparse()(Pilots(8).sound(truth, theta=torch.ones(8, 24)))
    with pytest.raises(InputError, match=r"sounding_d: .* within each element's bounds"):
        Sparse()(Pilots(8).sound(truth, d=torch.full((8, 12), 2.0)))
    one_antenna = {"apertures": {"s": None, "u0": {"moves": "plane"}}}
    with pytest.warns(InputWarning, match="pilots.shapes: the antennas of u0 take only 4 places"):
        Sparse()(Pilots(8).sound(scene("fim", **one_antenna)))


def test_the_command_sounds_a_scene_file():
    fimtorch.save_case("scene.npz", scene("connected"))
    words = "channels=scene.npz solver=joint pilots.slots=32 pilots.power_dbm=40 pilots.coherence=512"
    solve(configure("solve", *words.split()))
    rows = json.loads(Path("out/summary.json").read_text())["schemes"]
    assert list(rows) == ["fim", "ris", "none"]
    assert rows["fim"]["net_rate"] == pytest.approx(0.75 * rows["fim"]["mean"])
    assert rows["fim"]["nmse_unsounded_db"] < -15
    assert rows["fim"]["mean"] > rows["none"]["mean"]
