"""Every key and array of a scene has an effect or is named, and a scene too large is refused."""

import copy
import json
import re
import warnings
from functools import partial

import numpy as np
import pytest
import scipy.io
import torch
from helpers import configure

import fimtorch
from benchmarks.scenes import Links
from fimtorch import InputError, InputWarning, Joint, Scene, SceneScenario
from fimtorch.cli.solve import solve
from fimtorch.model import capacity

SMALL = {"ny": 2, "nz": 2}
STATION, USER = {"kind": "station", "power": 1.0}, {"kind": "user", "noise": 1.0, "served_by": ["b"]}
# Two values for each key. A scene may start with the first, and is then given the second.
OF_APERTURES = {
    "ny": (2, 3),
    "nz": (1, 3),
    "spacing": (0.6, 0.7),
    "moves": ("normal", "plane"),
    "d_max": (0.3, 0.4),
    "region": ([3, 3], [4, 3]),
    "min_distance": (0.2, 0.3),
    "shape_levels": (3, 5),
    "max_slope": (0.2, 0.3),
    "phase_bits": (1, 2),
    "response": ("star", "connected"),
    "group": (1, 2),
    "max_amplitude": (3, 4),
    "power": (2, 3),
    "power_from_stations": (False, True),
    "noise": (1e-9, 1e-8),
    "weight": (2, 3),
    "role": ("user", "eavesdropper"),
    "served_by": (["b0"], ["b0", "b1"]),
}
OF_PLACES = {
    "position": ([20, 3, 2], [30, -4, 3]),
    "radius": (1, 2),
    "axis": ([0, 1, 1], [1, 1, 0]),
    "facing_azimuth_deg": (10, 20),
    "facing_elevation_deg": (-5, -10),
    "roll_deg": (10, 20),
    "power_dbm": (10, 20),
    "power_share": (0.1, 0.2),
    "noise_dbm": (-70, -60),
}
OF_LINKS = {
    "paths": (2, 3),
    "rician_db": (1, 2),
    "blockage": (0, 1),
    "spread_deg": (5, 10),
    "exponent": (2, 3),
    "loss_db": (3, 6),
    "diffraction": (False, True),
}
ACTIVE = {"response": "active", "power": 0.1, "noise": 1e-9, "max_amplitude": 3}
JUNK = ("false", [1, "a"], {"a": 1}, float("nan"), np.ones((2, 2)))


def outcome(make):
    """What a solver would get, or None if it is refused; and all that the user is told."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            scene = make()
        except InputError as error:
            return None, {str(error)}
    theta, d = (torch.ones(len(scene), scene.sizes[axis], dtype=torch.float64).cumsum(1) for axis in "ND")
    channel = scene.channel(theta + 1j, 0.1 * d)
    limits = [
        (x.ny, x.nz, x.movement, x.hardware, x.served_by, type(x.response), vars(x.response))
        for x in scene.layout.apertures.values()
    ]
    arrays = (
        channel,
        scene.power,
        scene.without_surfaces().power,
        scene.noise,
        scene.weights,
        scene.theta0,
        scene.keys,
        *scene.data.values(),
    )
    rounded = [f"{x:.9e}" for array in arrays for x in array.flatten().tolist()]
    return repr((rounded, limits, scene.roles, scene.hardware, scene.groups)), {
        str(x.message) for x in caught
    }


def assert_heeded(before, make, key):
    """The scene changes or is refused, or else a warning names the key, or the dark link that it opens."""
    problem, told = outcome(make)
    assert problem != before[0] or any(key in x or "all zeros" in x for x in told), key


def drawn(settings):
    return SceneScenario(**settings).draw(1)


def random_settings(seed):
    """Random keys by name and by kind, of which those stay that it takes and that darken no link."""
    rng = np.random.default_rng(seed)
    wall = {"kind": "surface", "position": [4, 9, 6], "facing_azimuth_deg": -60} | (
        ACTIVE if seed % 2 else {}
    )
    settings = {"users": 1, "antennas": 2, "blockage": 0, "uplink": seed % 3 == 1, **SMALL}
    settings |= {"apertures": {"wall": wall}, "links": {}}
    for _ in range(20):
        setting, entry, key, values = pick_key(rng)
        trial = with_key(settings, setting, entry, key, values[0])
        problem, told = outcome(partial(drawn, trial))
        settings = trial if problem and not any("all zeros" in x for x in told) else settings
    return settings


ENTRIES = {
    "apertures": (("station", "surface", "user", "b0", "s", "wall", "u0"), OF_APERTURES | OF_PLACES),
    "links": (("station__user", "b0__user", "station__u0", "b0__u0", "b0__s", "s__wall", "u0__s"), OF_LINKS),
}


def pick_key(rng):
    setting = "links" if rng.random() < 0.3 else "apertures"
    entries, keys = ENTRIES[setting]
    key = str(rng.choice(list(keys)))
    return setting, str(rng.choice(entries)), key, keys[key]


def with_key(settings, setting, entry, key, value):
    settings = copy.deepcopy(settings)
    settings[setting].setdefault(entry, {})[key] = value
    return settings


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_each_key_of_a_random_scenario_changes_it_or_is_named(seed):
    settings = random_settings(seed)
    before, rng = outcome(partial(drawn, settings)), np.random.default_rng(seed)
    for setting, (entries, keys) in ENTRIES.items():
        for key, values in keys.items():
            for entry in rng.choice(entries, 3, replace=False).tolist():
                assert_heeded(before, partial(drawn, with_key(settings, setting, entry, key, values[1])), key)


def random_file(seed):
    """The apertures, and the other arrays."""
    rng, link = np.random.default_rng(seed), Links(2, seed)
    moves = ({}, {"moves": "normal", "d_max": 0.3}, {"moves": "plane", "region": [3, 3], "min_distance": 0.2})
    responses = ({"response": "star"}, ACTIVE, {}, {"response": "connected", "group": 1})
    apertures = {name: STATION | {"ny": int(rng.integers(1, 3))} for name in ("b0", "b1")}
    apertures["s"] = {"kind": "surface", "ny": 2} | responses[seed % 4]
    apertures |= {name: USER | {"served_by": [f"b{b}"]} for b, name in enumerate(("u0", "u1"))}
    apertures["u1"] |= {"role": "target"} if seed % 2 else {}
    apertures = {name: x | moves[rng.integers(3)] for name, x in apertures.items()}
    ends = ("b0__s", "b1__s", "s__u0", "b0__u0", "b1__u1")
    arrays = {f"{name}__{part}": x for name in ends for part, x in link(0).items()}
    arrays |= {"s__u1__matrix": rng.normal(size=(2, 1, 2)), "s__u1__departure_side": np.array([1, -1])}
    optional = {name: rng.uniform(1, 2, (2, 2)) for name in ("power", "noise", "weights")}
    optional |= {"keys": np.array([5, 7]), "phase_bits": 2, "max_slope": 0.5, "data__angle": np.ones(2)}
    return apertures, arrays | {name: x for name, x in optional.items() if rng.random() < 0.6}


def read(apertures, arrays):
    np.savez("scene.npz", apertures=json.dumps(apertures), **arrays)
    return fimtorch.load_case("scene.npz")


def stated(apertures, arrays):
    options = {
        name: x[:, None] if name != "power" else x
        for name, x in arrays.items()
        if name in ("power", "noise", "weights")
    }
    return Scene.of(apertures, {name: x for name, x in arrays.items() if name.count("__") == 2}, **options)


@pytest.mark.parametrize("make", [stated, read])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.sweep
def test_each_key_of_a_random_scene_changes_it_or_is_named(make, seed):
    apertures, arrays = random_file(seed)
    before = outcome(lambda: make(apertures, arrays))
    assert before[0]
    for name, keys in apertures.items():
        for key, values in OF_APERTURES.items():
            changed = apertures | {name: keys | {key: values[keys.get(key) != values[1]]}}
            assert_heeded(before, partial(make, changed, arrays), key)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_each_array_of_a_random_file_changes_it_or_is_named(seed):
    apertures, arrays = random_file(seed)
    before = outcome(lambda: read(apertures, arrays))
    for name, x in arrays.items():
        other = x * [1, -1, 1] if name.endswith(("departure", "arrival")) else -x if "side" in name else 2 * x
        end = {"departure": 0, "arrival": 1}.get(name.rpartition("__")[2])
        at = apertures[name.split("__")[end]] if end is not None else {"ny": 2}
        if at.get("ny", 1) > 1 or at.get("moves") == "plane":  # a single element hears all directions alike
            assert_heeded(before, partial(read, apertures, arrays | {name: other}), name.rpartition("__")[2])
        for typo in (name.replace("__", "_"), f"{name}_dbm") if "__" in name else (f"{name}_dbm",):
            problem, told = outcome(partial(read, apertures, arrays | {typo: x}))
            assert problem != before[0] or any(f"{typo}: is not read" in message for message in told)


@pytest.mark.slow
@pytest.mark.parametrize("value", JUNK)
def test_a_junk_value_is_refused_under_the_name_that_was_typed(value):
    bases = {"b0": {}, "u0": {"moves": "plane"}, "s": {"response": "active", "max_amplitude": 3}}
    for name, base in bases.items():
        for key in ("kind", *OF_APERTURES, *OF_PLACES):
            power = {"power": 1} if name == "s" and not key.startswith("power") else {}
            with pytest.raises(InputError, match=rf"\b{name}: (.*: )?{key}: "):
                SceneScenario(**SMALL, users=1, apertures={name: base | power | {key: value}})
    for key in OF_LINKS:
        with pytest.raises(InputError, match=rf"^scenario\.links\.b0__surface: {key}: "):
            SceneScenario(**SMALL, users=1, links={"b0__surface": {key: value}})


def draw(apertures=None, **settings):
    return SceneScenario(**SMALL, apertures=apertures, **settings).draw(2)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.sweep
def test_a_name_beats_a_kind_in_any_order(order):
    def either(*entries):
        return dict(entries[::order])

    scene = draw(either(("station", {"power": 2}), ("b0", {"power_dbm": 0})))
    assert scene.power[0].tolist() == pytest.approx([0.001, 2])
    scene = draw(either(("user", {"noise": 1e-12}), ("u0", {"noise_dbm": -50})))
    assert scene.noise[0, 0, :2].tolist() == pytest.approx([1e-8, 1e-12], rel=1e-9, abs=0)
    assert [x.name for x in draw(either(("user", None), ("u0", {}), ("u2", {}))).layout.users] == ["u0", "u2"]

    links = either(
        ("b0__u0", None),
        ("b1__user", None),
        ("b1__u3", {}),
        ("station__u1", {"paths": 2}),
        ("station__user", {"paths": 5}),
    )
    paths = {
        ends: x["gain"].shape[1]
        for ends, x in draw(links=links).channel.scene_links.items()
        if "s" not in ends
    }
    assert paths == {("b0", "u1"): 3, ("b0", "u2"): 6, ("b0", "u3"): 6, ("b1", "u3"): 6}


def test_only_its_name_reopens_a_hidden_target():
    links = {"station__user": {"loss_db": 1}, "b0__user": {"paths": 2}, "b1__u3": {}}
    ends = draw(role=["user", "target"], hidden_targets=True, links=links).channel.ends
    assert {(b, u) for b, u in ends if b != "s" and u in ("u1", "u3")} == {("b1", "u3")}


def test_an_uplink_takes_the_noise_of_its_stations_and_the_power_of_its_users():
    scene = draw({"station": {"noise_dbm": -70}, "b1": {"power": 3}, "u0": {"power_dbm": 0}}, uplink=True)
    assert scene.power[0].tolist() == pytest.approx([0.001, 1, 3, 3])
    assert scene.noise[0, 0].tolist() == pytest.approx([1e-10] * 4, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"apertures": {"s": {"response": "active"}}}, r"apertures\.s: power: missing"),
        ({"apertures": {"s": {"power_share": 0.1}}}, r"apertures\.s: power_share: has no effect"),
        ({"apertures": {"s": {"axis": [0, 1, 0]}}}, r"apertures\.s: axis: .* facing_azimuth_deg"),
        ({"apertures": {"b0": {"weight": 2}}}, r"apertures\.b0: weight: unknown key"),
        ({"apertures": {"station": {"noise_dbm": -70}}}, r"apertures\.b0: noise_dbm: unknown key"),
        ({"apertures": {"station": {"response": "active"}}}, r"apertures\.b0: response: unknown key"),
        ({"apertures": {"u0": {"noise": -94}}}, r"apertures\.u0: noise: found -94, .* noise_dbm"),
        ({"apertures": {"u0": {"weight": [1, 2]}}}, r"apertures\.u0: weight: found \[1, 2\]"),
        ({"apertures": {1: {"kind": "surface", "position": [0, 5, 6]}}}, "found the name 1"),
        ({"links": {"s__b0": None}}, r"links\.s__b0: names no link"),
        ({"links": {"b0__s": {"diffraction": "false"}}}, r"links\.b0__s: diffraction: found 'false'"),
        ({"links": {"b0__s": {"paths": 0}}}, r"links\.b0__s: paths: found 0"),
    ],
)
def test_a_refusal_names_the_aperture_and_the_key_as_typed(settings, message):
    with pytest.raises(InputError, match=message):
        SceneScenario(**SMALL, **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"apertures": {"b0": {"power": 2, "power_dbm": 0}}}, r"b0\.power_dbm: has no effect"),
        ({"apertures": {"surface": {"ny": 3}, "s": {"ny": 4}}}, r"surface\.ny: has no effect"),
        ({"apertures": {"b0": {"facing_elevation_deg": -10}}}, "b0: facing_elevation_deg: has no effect"),
        ({"apertures": {"s": {"mvoes": None}}}, "aperture s: mvoes: is no key"),
        (
            {
                "apertures": {"t": {"kind": "surface", "position": [9, 0, 6], "facing_azimuth_deg": 170}},
                "links": {"s__t": {}, "t__s": None},
            },
            r"t__s: blocks nothing",
        ),
    ],
)
def test_a_key_without_an_effect_is_named(settings, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        SceneScenario(**SMALL, **settings)
    assert any(re.search(message, str(x.message)) for x in caught)


@pytest.mark.parametrize("name", ["scene", "both_ends", "two_surfaces", "cell_free", "uplink"])
@pytest.mark.sweep
def test_the_scenes_that_ship_and_their_files_get_no_warning(name):
    with warnings.catch_warnings(action="error"):
        fimtorch.save_case("case.mat", fimtorch.Scenario.named(name).draw(4))
        fimtorch.load_case("case.mat")


def test_an_array_that_is_not_read_is_named():
    apertures = {"b": STATION, "u": USER}
    for name in ("b_u_gain", "power_dbm", "H"):
        with pytest.warns(InputWarning, match=f"{name}: is not read"):
            read(apertures, {"b__u__matrix": np.ones((1, 1, 1)), name: 1})


def test_matlabs_empty_array_is_unset():
    unset = {key: [] for key in ("power", "noise", "served_by", "moves", "d_max", "response", "role", "nz")}
    apertures = {"b": unset | STATION, "u": unset | USER}
    empty = dict.fromkeys(("power", "theta0", "phase_bits", "b__u__gain"), np.zeros((0, 0)))
    scipy.io.savemat("scene.mat", {"apertures": json.dumps(apertures), "b__u__matrix": 3.0} | empty)
    with warnings.catch_warnings(action="error"):
        assert fimtorch.load_case("scene.mat").wsr(np.ones((1, 1, 1, 1)), [[0j]]).item() == pytest.approx(
            np.log2(10)
        )
        assert draw({"s": unset}, links={"b0__s": {"paths": []}}).digest() == draw().digest()


@pytest.mark.slow
def test_the_command_gives_the_scheme_none_the_whole_power():
    active = "+scenario.apertures.s={response: active, max_amplitude: 10, power_share: 0.5}"
    usual = ["solver=joint", "schemes=[none]"]
    drawn = ["scenario=scene", "drops=4", "save_case=true", *usual]
    solve(configure("solve", *drawn, "out=whole"))
    solve(configure("solve", *drawn, active, "out=shared"))
    solve(configure("solve", "channels=shared/case.npz", *usual, "out=read"))
    for out in ("shared", "read"):
        np.testing.assert_allclose(
            np.load(f"{out}/none.npz")["wsr"], np.load("whole/none.npz")["wsr"], rtol=1e-4
        )


def one_path(drops, **surface):
    link = Links(drops, 0)
    ends = {"b": STATION, "s": {"kind": "surface"} | surface, "u": USER}
    return Scene.of(ends, {("b", "s"): link(0, 64), ("s", "u"): link(0)})


STACK = {
    "apertures": {"t": {"kind": "surface", "position": [1, 0, 6]}},
    "links": {"s__t": {"diffraction": True}},
}


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: SceneScenario(ny=200, nz=200, **STACK), r"links\.s__t: .* entries in one drop"),
        (lambda: SceneScenario(ny=8, nz=8, **STACK).draw(10**5), r"links\.s__t: .* 100,000 drops .* GB"),
        (lambda: SceneScenario(links={"b0__s": {"paths": 4000}}).draw(10**5), r"links\.b0__s: .* GB"),
        (lambda: SceneScenario(subcarriers=4096).draw(2000), "GB of memory"),
        (lambda: one_path(1000, ny=1000, response="connected", group=1000), "the responses of s .* GB"),
        (lambda: one_path(1, ny=10**4, response="connected", group=10**4), "aperture s: .* a smaller group"),
        (lambda: Joint().plan(one_path(100, ny=10**4)), "link b to s: .* 100 drops .* GB"),
        (lambda: (x := one_path(100, ny=10**4)).channel(x.theta0), "link b to s: .* 100 drops .* GB"),
        (
            lambda: (x := one_path(1, ny=10**4, response="connected", group=2)).unpack(
                np.ones((1, 1, 1, 1)), x.theta0
            ),
            "s__response would take",
        ),
    ],
)
def test_a_scene_too_large_for_memory_is_refused_before_it_is_allocated(action, message, monkeypatch):
    monkeypatch.setattr(capacity, "capacity", lambda: 10**9)
    with pytest.raises(InputError, match=message):
        action()


def test_a_class_that_is_given_is_used_although_a_later_one_has_its_name():
    def lossy(amplitude):
        class Lossy(fimtorch.Response):
            def matrix(self, theta, positions, behind):
                return amplitude * theta

        return Lossy

    first, _ = lossy(0.5), lossy(0.9)
    drawn = fimtorch.SceneScenario(ny=2, nz=2, apertures={"s": {"response": first}}).draw(1)
    for scene in (drawn, drawn.with_apertures(s={"d_max": 0.5})):
        assert type(scene.layout.apertures["s"].response) is first
