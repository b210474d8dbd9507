import dataclasses
import importlib.util
import math
import os

import numpy as np
import pytest
import torch
from physics_helpers import difference

from examples.street_canyon import compare
from fimtorch import Geometric, InputWarning, SceneScenario, Site, import_sionna, trace_problem

pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("sionna") is None and not os.environ.get("FIMTORCH_NEEDS_SIONNA"),
    reason="no Sionna RT",
)
STATIONS, SURFACE = [[-30.0, 3.0, 12.0], [35.0, -2.0, 9.0]], [0.0, 7.0, 8.0]
USERS = [[[-8.0, -4.0, 1.5], [4.0, 1.0, 1.5]], [[15.0, -5.0, 1.5], [22.0, 3.0, 2.0]]]
SITE = Site(
    ny=4,
    nz=3,
    antennas=3,
    power_dbm=30,
    noise_dbm=-90,
    facing_azimuth_deg=250,
    facing_elevation_deg=-15,
    roll_deg=25,
    reference="centre",
    keep_behind=True,
)
TRACING = {"max_depth": 2, "refraction": False, "samples_per_src": 10**5}


def canyon():
    rt = import_sionna()
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 3.5e9
    return scene


def sionna_channel(senders, sending, receivers, receiving, **tracing):
    """Sionna's own array channel [receiver, its element, sender, its element], for offsets in wavelengths."""
    import mitsuba as mi

    rt, scene = import_sionna(), canyon()
    pattern = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V").antenna_pattern
    scene.tx_array, scene.rx_array = (
        rt.AntennaArray(pattern, mi.Point3f(np.float32(x).T)) for x in (sending, receiving)
    )
    scene.add([rt.Transmitter(f"t{i}", position=place) for i, place in enumerate(senders)])
    scene.add([rt.Receiver(f"r{i}", position=place) for i, place in enumerate(receivers)])
    paths = rt.PathSolver()(scene, **TRACING | tracing)
    return paths.cir(normalize_delays=False, out_type="numpy")[0].sum((4, 5))


@pytest.mark.parametrize("displaced", [False, True])
@pytest.mark.sweep
def test_channels_match_sionnas_own_arrays(displaced):
    problem = trace_problem(canyon(), SITE, stations=STATIONS, surface=SURFACE, users=USERS, **TRACING)
    import mitsuba as mi

    d = displaced * (2 * torch.rand(1, 12, dtype=torch.float64) - 1)
    local = np.stack([d[0], (np.arange(12) % 4 - 1.5) / 2, (np.arange(12) // 4 - 1) / 2], 1)
    rotation = import_sionna().utils.rotation_matrix(mi.Point3f(*map(math.radians, (250, 15, 25))))
    elements, antennas = local @ rotation.numpy().reshape(3, 3).T, np.outer([-0.5, 0, 0.5], [0, 1, 0])
    users, point = [user for cell in USERS for user in cell], np.zeros((1, 3))
    links = problem.channel.links().displaced(d)
    pairs = [
        (
            links.incoming[0].mT @ links.array[0],
            sionna_channel(STATIONS, antennas, [SURFACE], elements)[0].swapaxes(0, 1),
        ),
        (links.merged[0], sionna_channel([SURFACE], elements, users, point)[:, 0, 0]),
        (links.direct[0], sionna_channel(STATIONS, antennas, users, point)[:, 0].swapaxes(0, 1)),
    ]
    assert problem.sizes["P"] > 2
    for ours, theirs in pairs:
        assert np.linalg.norm(ours.numpy() - theirs) < 1e-4 * np.linalg.norm(theirs)


def test_a_scene_keeps_its_devices_and_links_may_be_empty():
    scene = canyon()
    scene.add(import_sionna().Transmitter("mine", position=[0, 0, 5]))
    site = dataclasses.replace(SITE, keep_behind=False)
    problem = trace_problem(
        scene, site, stations=STATIONS, surface=SURFACE, users=USERS, max_depth=0, los=False
    )
    assert not problem.channel.direct.any()
    assert (list(scene.transmitters), list(scene.receivers)) == (["mine"], [])


@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
def test_the_example_runs(tmp_path):
    wsr = compare(tmp_path / "canyon.png", drops=3)
    assert wsr["fim"].mean() > wsr["ris"].mean() > wsr["none"].mean()
    assert (tmp_path / "canyon.png").read_bytes().startswith(b"\x89PNG")


def test_a_geometric_drop_in_free_space_matches_the_traced_one():
    scene = import_sionna().load_scene()
    scene.frequency = 3.5e9
    shared = ("ny", "nz", "antennas", "facing_azimuth_deg", "facing_elevation_deg", "roll_deg")
    scenario = Geometric(
        **{name: getattr(SITE, name) for name in shared},
        **{f"{link}_exponent": 2 for link in ("in", "out", "direct")},
        stations=STATIONS,
        surface=SURFACE,
        rician_db=math.inf,
        blockage=0,
        element_pattern="isotropic",
    )
    drawn, d = scenario.draw(2), 2 * torch.rand(2, 12, dtype=torch.float64) - 1
    users = scenario.user_positions(drawn.keys)
    traced = trace_problem(scene, SITE, stations=STATIONS, surface=SURFACE, users=users, max_depth=0)
    ours, theirs = ((*x.channel.matrices(d), x.channel.direct) for x in (drawn, traced))
    for x, y in zip(ours, theirs, strict=True):
        torch.testing.assert_close(x, y, rtol=3e-3, atol=0)  # Sionna's phases are in single precision


def test_a_morphing_transmitter_matches_sionnas_own_array():
    site = dataclasses.replace(SITE, antennas=None, facing_azimuth_deg=0, facing_elevation_deg=0, roll_deg=0)
    problem = trace_problem(canyon(), site, stations=STATIONS, users=USERS, **TRACING)
    d = 2 * torch.rand(12, dtype=torch.float64) - 1
    antennas = np.stack([d, (np.arange(12) % 4 - 1.5) / 2, (np.arange(12) // 4 - 1) / 2], 1)
    theirs = sionna_channel(STATIONS, antennas, [user for cell in USERS for user in cell], np.zeros((1, 3)))
    ours = problem.channel(problem.theta0, d.repeat(1, 2))[0].flatten(1, 2).transpose(0, 1)
    np.testing.assert_allclose(ours, theirs[:, 0], atol=1e-4 * abs(theirs).max())


def test_a_wideband_scene_matches_sionnas_frequency_response():
    site = dataclasses.replace(SITE, ny=1, nz=1, antennas=1, d_max=0, subcarriers=8, bandwidth_mhz=40)
    channel = trace_problem(
        canyon(), site, stations=STATIONS, surface=SURFACE, users=USERS, **TRACING
    ).channel
    rt, users, (G, hr) = import_sionna(), [user for cell in USERS for user in cell], channel.matrices()
    for ours, senders, receivers in (
        (channel.direct.flatten(2).mT, STATIONS, users),
        (G.flatten(1)[:, None], STATIONS, [SURFACE]),
        (hr.flatten(1)[..., None], [SURFACE], users),
    ):
        scene = canyon()
        scene.tx_array = scene.rx_array = rt.PlanarArray(
            num_rows=1, num_cols=1, pattern="iso", polarization="V"
        )
        scene.add([rt.Transmitter(f"t{i}", position=place) for i, place in enumerate(senders)])
        scene.add([rt.Receiver(f"r{i}", position=place) for i, place in enumerate(receivers)])
        paths, frequencies = rt.PathSolver()(scene, **TRACING), rt.subcarrier_frequencies(8, 5e6)
        theirs = np.moveaxis(
            paths.cfr(frequencies, normalize_delays=False, out_type="numpy")[:, 0, :, 0, 0], -1, 0
        )
        assert np.linalg.norm(theirs[0] - theirs[4]) > 0.1 * np.linalg.norm(theirs[0])
        assert np.linalg.norm(ours.numpy() - theirs) < 2e-3 * np.linalg.norm(theirs)


def test_a_users_array_matches_sionnas_own():
    site = dataclasses.replace(SITE, user_antennas=2, user_axis=[1, 1, 0])
    problem = trace_problem(canyon(), site, stations=STATIONS, surface=SURFACE, users=USERS, **TRACING)
    antennas, own = np.outer([-0.5, 0, 0.5], [0, 1, 0]), np.outer([-0.25, 0.25], [0.5**0.5, 0.5**0.5, 0])
    theirs = sionna_channel(STATIONS, antennas, [user for cell in USERS for user in cell], own)
    theirs = theirs.reshape(8, 2, 3).swapaxes(0, 1)
    assert np.linalg.norm(problem.channel.direct[0].flatten(1, 2).numpy() - theirs) < 2e-3 * np.linalg.norm(
        theirs
    )


def morphed_grid(ny, nz):
    """Displacements [1, N], and the elements about their centre."""
    d, n = 2 * torch.rand(1, ny * nz, dtype=torch.float64) - 1, np.arange(ny * nz)
    return d, np.stack([d[0], (n % ny - (ny - 1) / 2) / 2, (n // ny - (nz - 1) / 2) / 2], 1)


@pytest.mark.slow
def test_spherical_paths_match_separately_traced_elements():
    """The paths are the line of sight and the reflections off the street and its walls."""
    facing = {"facing_azimuth_deg": 0, "facing_elevation_deg": 0, "roll_deg": 0}
    plane = dataclasses.replace(SITE, antennas=None, ny=16, nz=1, **facing)
    places, (d, elements) = {"stations": [[0, 0, 3]], "users": [[[3, 1, 1.5]]]}, morphed_grid(16, 1)
    tracing = TRACING | {"max_depth": 1}
    with pytest.warns(InputWarning, match="site.near_field: is false, but users are 40.9 wavelengths"):
        far = trace_problem(canyon(), plane, **places, **tracing)
    near = trace_problem(canyon(), dataclasses.replace(plane, near_field=True), **places, **tracing)
    theirs = sionna_channel(
        places["stations"], elements, places["users"][0], np.zeros((1, 3)), max_depth=1, synthetic_array=False
    )
    errors = [difference(x.channel(x.theta0, d).flatten(), theirs.flatten()) for x in (near, far)]
    assert near.sizes["P"] > 1
    assert errors[0] < 0.005 < 0.2 < errors[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
def test_the_sight_between_two_large_apertures_matches_separately_traced_elements():
    station, user = [0, 0, 5], [1.5, 0.5, 5.2]
    fields = {"stations": [station], "user_centres": [user], "user_radius": 0, "users": 1, "user_antennas": 8}
    fields |= {"rician_db": math.inf, "blockage": 0, "direct_exponent": 2, "user_axis": [1, 2, 0]}
    fields["apertures"] = {"s": None, "b0": {"ny": 8, "nz": 2, "moves": "normal"}}
    d, elements = morphed_grid(8, 2)
    antennas = np.outer(np.arange(8) / 2 - 1.75, np.array([1, 2, 0]) / 5**0.5)
    theirs = sionna_channel([station], elements, [user], antennas, max_depth=0, synthetic_array=False)
    scenes = (SceneScenario(**fields, near_field=x).draw(1) for x in (True, False))
    errors = [difference(x.channel(x.theta0, d)[0, 0, 0], theirs[0, :, 0]) for x in scenes]
    assert errors[0] < 1e-3 < 0.2 < errors[1]
