"""Coupling, spherical waves and squint in path tables and in case files."""

import dataclasses
import math
from pathlib import Path

import numpy as np
import oracle
import pytest
import torch
from helpers import ROOT, as_matrices, changed, configure, small
from physics_helpers import DIPOLES, SIGHT, channel_of, difference, relay, some_shape

from fimtorch import InputError, InputWarning, Scenario, Site, Transmit, load_case, load_path_table, save_case
from fimtorch.cli.solve import solve

pytestmark = pytest.mark.filterwarnings("error::fimtorch.InputWarning")
WAVELENGTH = 0.299792458 / 3
PLACES = {"bs": np.array([2, -20, 9]), "surface": np.array([0, 0, 5]), "user": np.array([5, 3, 2])}
SITE = Site(
    ny=4,
    nz=2,
    antennas=2,
    power_dbm=30,
    noise_dbm=-90,
    facing_azimuth_deg=0,
    reference="centre",
    carrier_ghz=3,
    user_antennas=2,
)
BAND = {"subcarriers": 2, "bandwidth_mhz": 300, "squint": True}
FORMS = {"cells": {}, "transmit": {"antennas": None}, "scene": {"facing_azimuth_deg": [0]}}


def table(links=("bs_surface", "surface_user", "bs_user"), late=0.0, surfaces=False):
    """Write the lines of sight between `PLACES`."""
    ends = [f"{end}_{angle}_deg" for end in ("aod", "aoa") for angle in ("azimuth", "elevation")]
    rows = [["link", "user", "power_db", "phase_deg", "delay_s", *ends, *["surface"] * surfaces]]
    for link in links:
        source, sink = (PLACES[name] for name in link.split("_"))
        metres = np.linalg.norm(sink - source)
        ways = ((sink - source) / metres, (source - sink) / metres)
        angles = [math.degrees(a) for x, y, z in ways for a in (math.atan2(y, x), math.asin(z))]
        gain = -20 * math.log10(metres), -360 * (metres / WAVELENGTH % 1)
        rows.append([link, 0, *gain, late + metres / 299792458, *angles, *[0] * surfaces])
    Path("paths.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    return "paths.csv"


def traced(form, **changes):
    site = dataclasses.replace(SITE, **FORMS[form] | changes)
    path = table(["bs_user"]) if form == "transmit" else table(surfaces=form == "scene")
    return load_path_table(path, site)


def exact(problem, form, drop, frequency, keys):
    """The channel from the distance between each pair of elements, with any coupling of `keys`."""
    grid = oracle.grid({"ny": 4, "nz": 2}) + np.outer(some_shape(problem)[drop], [1, 0, 0])
    line = np.outer([-0.25, 0.25], [0, 1, 0])
    at = {"bs": line, "user": line, "bs" if form == "transmit" else "surface": grid - [0, 0.75, 0.25]}

    def hop(source, sink):
        first, second = (PLACES[name] + WAVELENGTH * at[name] for name in (source, sink))
        metres = np.linalg.norm(second[:, None] - first, axis=2)
        way = PLACES[sink] - PLACES[source]
        coupled = form == "transmit" or "surface" in (source, sink)
        gain = oracle.element_gain(keys, way / np.linalg.norm(way)) if coupled else 1
        return gain * np.exp(-2j * np.pi * frequency * metres / WAVELENGTH) / metres

    if form == "transmit":
        return hop("bs", "user") @ oracle.matching(keys, grid, frequency)
    acting = oracle.acting(keys, grid, np.diag(problem.theta0[drop]), frequency)
    return hop("bs", "user") + hop("surface", "user") @ acting @ hop("bs", "surface")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("keys", [{}, {"coupling": "dipole", "efficiency": 0.8}], ids=["plain", "coupled"])
def test_a_table_gives_the_wave_between_each_pair_of_elements(form, keys):
    """What is left is the term of second order that joins both ends of a path."""

    def error(**changes):
        problem = traced(form, **BAND | keys | changes)
        pairs = zip(channel_of(problem)[:, 0, 0], enumerate((0.95, 1)), strict=True)
        return max(difference(ours, exact(problem, form, *member, keys)) for ours, member in pairs)

    found = error(near_field=True), error(), error(near_field=True, squint=False)
    assert found[0] < (0.001 if form == "transmit" else 0.01)
    assert min(found[1:]) > 2 * found[0]


@pytest.mark.parametrize("form", FORMS)
def test_a_paths_range_is_its_length_and_padding_has_none(form):
    site = dataclasses.replace(SITE, **FORMS[form], near_field=True)
    path = Path(table(["bs_user"]) if form == "transmit" else table(surfaces=form == "scene"))
    last = path.read_text().splitlines()[-1].replace("bs_user,0", "bs_user,1")
    path.write_text("\n".join([path.read_text(), last, last]))
    arrays = load_path_table(path, site).channel.arrays()
    name = {"cells": "out_range", "transmit": "tx_range", "scene": "b0__u0__arrival_range"}[form]
    metres = np.linalg.norm(PLACES["surface" if form == "cells" else "bs"] - PLACES["user"])
    assert arrays[name].unique().tolist() == pytest.approx([metres / WAVELENGTH, math.inf])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"near_field": True, "reference": "first"}, "site.near_field: needs site.reference=centre"),
        ({"near_field": True, "carrier_ghz": None}, "site.near_field: needs site.carrier_ghz"),
        (BAND | {"carrier_ghz": None}, "site.squint needs the carrier"),
        ({"squint": True}, "site.squint: has no effect on one subcarrier"),
        ({"coupling": "dipole", "element_pattern": "cosine"}, "site.element_pattern: has no effect"),
        ({"efficiency": 0.5}, "site.efficiency: has no effect without coupling"),
    ],
)
def test_a_site_refuses(changes, message):
    with pytest.raises(InputError, match=message):
        traced("cells", **changes)


def test_near_field_needs_delays_that_count_from_the_sender():
    site = dataclasses.replace(SITE, near_field=True, user_antennas=1)
    with pytest.raises(InputError, match=r"site.near_field: .*delay_s"):
        load_path_table(ROOT / "examples" / "paths.csv", site)
    first = np.linalg.norm(PLACES["surface"] - PLACES["user"]) / 299792458
    with pytest.raises(InputError, match=r"site.near_field: found a path with no delay"):
        load_path_table(table(late=-first), site)


@pytest.mark.parametrize("form", FORMS)
def test_a_site_warns_of_users_within_the_rayleigh_distance(form):
    large = BAND | {"ny": 40, "user_antennas": 1} | ({} if form == "transmit" else {"antennas": 1})
    traced(form, **large, near_field=True)
    with pytest.warns(InputWarning, match="site.near_field: is false, .* Rayleigh distance of 761"):
        traced(form, **large)


@pytest.mark.slow
def test_the_command_takes_a_sites_physics():
    settings = [
        "site.facing_azimuth_deg=0",
        "site.reference=centre",
        "site.carrier_ghz=3",
        "site.near_field=true",
    ]
    settings += ["site.coupling=dipole", "site.ny=4", "solver=joint", "schemes=[fim]", "save_case=true"]
    solve(configure("solve", f"channels={table()}", *settings))
    assert load_case("out/case.npz").channel.physics == ["coupling", "near_field"]


ALL = {"ny": 2, "coupling": "dipole", "efficiency": 0.9, "near_field": True, **BAND}
CASES = {
    "cells": lambda: Scenario(**ALL, structural=False, user_antennas=2).draw(2),
    "one path": lambda: Scenario(**ALL, users=1, in_paths=1, out_paths=1).draw(1),
    "transmit": lambda: Transmit(**ALL, user_antennas=2).draw(1),
    "infinite": lambda: changed(small(1), bs_range=np.array([[[3, np.inf], [np.inf, 5]]])),
    "squint": lambda: changed(small(1), frequency=[1.1]),
    "scene": lambda: relay(s=DIPOLES | {"structural": False}, inward=SIGHT, frequency=[0.9, 1.1])[:1],
}


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("case", CASES)
def test_a_case_is_saved_and_loaded_whole(case, suffix):
    problem = CASES[case]()
    save_case(f"case{suffix}", problem)
    loaded = load_case(f"case{suffix}")
    torch.testing.assert_close(loaded.arrays(), problem.arrays(), rtol=0, atol=0)
    assert repr(loaded.channel.layout) == repr(problem.channel.layout)
    assert loaded.groups == problem.groups
    assert suffix == ".mat" or np.load("case.npz")["format_version"] == 6


def written(problem, **changes):
    """Load a problem's file after these changes. None removes an array."""
    save_case("case.npz", problem)
    np.savez(
        "mine.npz", **{name: x for name, x in (dict(np.load("case.npz")) | changes).items() if x is not None}
    )
    return load_case("mine.npz")


@pytest.mark.parametrize("version", [None, 1, 5])
@pytest.mark.parametrize("frequency", [28e9, [28e9, 28e9], "Ka"])
def test_an_earlier_file_keeps_its_own_frequency_and_efficiency(version, frequency):
    own = {"frequency": frequency, "efficiency": [0.3, 0.4], "format_version": version}
    assert written(small(2), **own).digest() == small(2).digest()
    with pytest.warns(InputWarning, match="is not read") as caught:
        assert not written(relay(), **own).channel.physics
    assert "frequency: is not read; it needs each drop's" in " ".join(str(x.message) for x in caught)


def test_a_file_without_a_version_is_taken_at_its_word():
    ranges = np.full((2, 2, 2), 9.0)
    channel = written(
        small(2), format_version=None, coupling="dipole", efficiency=0.5, in_range=ranges
    ).channel
    assert (channel.physics, channel.efficiency) == (["coupling", "near_field"], 0.5)
    assert written(relay(frequency=[0.9, 1.1]), format_version=None).channel.physics == ["squint"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"coupling": "dipole"}, "coupling: is not read, since it needs format_version = 6"),
        ({"in_range": np.ones((2, 2, 2))}, "in_range: is not read, since it needs format_version = 6"),
        ({"frequency": [0.9, 1.1], "format_version": None}, "frequency: is not read, since it needs"),
        ({"coupling": np.eye(6), "format_version": None}, "coupling: is not read, since it is not the text"),
        ({"tx_range": np.ones(2), "format_version": 6}, "tx_range: is not read, since this form"),
        ({"Coupling": "dipole"}, "did you mean coupling"),
        ({"in_ranges": np.ones((2, 2, 2))}, "did you mean in_range"),
    ],
)
def test_physics_that_is_not_read_is_warned_of(changes, message):
    with pytest.warns(InputWarning, match=message):
        assert not written(small(2), **changes).channel.physics


def test_matrices_take_no_coupling():
    with pytest.warns(InputWarning, match="coupling: is not read, since this form of channel has no use"):
        written(as_matrices(small(2)), coupling="dipole", format_version=6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"out_range": np.ones((2, 2, 2))},
            r"out_range: found shape \[2, 2, 2\], expected \[B=2, L=2, K=2, P=2\]",
        ),
        ({"in_range": np.zeros((2, 2, 2))}, "in_range: found 0 .* or inf for a plane wave"),
        ({"frequency": [28e9, 28e9]}, "frequency: .* not in hertz"),
        ({"coupling": "patch"}, "coupling: found 'patch'"),
        ({"coupling": 1}, "coupling: is not one text"),
        ({"coupling": "dipole", "structural": 2}, "structural: found 2"),
        ({"efficiency": 0.5}, "efficiency: has no effect without coupling"),
    ],
)
def test_a_case_file_is_refused(changes, message):
    with pytest.raises(InputError, match=f"mine.npz: {message}"):
        written(small(2), format_version=6, **changes)
