"""Scenes and checks that the tests of coupling, spherical waves and squint share."""

import numpy as np
import torch
from scene_oracle import Drop

from benchmarks.scenes import FIM, Links
from fimtorch import Scene

STATION = {"kind": "station", "ny": 3, "power": 1.0}
SURFACE = {"kind": "surface", "ny": 3, "nz": 2, **FIM}
USER = {"kind": "user", "ny": 2, "noise": 1e-3, "served_by": ["b"]}
DIPOLES = {"coupling": "dipole", "efficiency": 0.9, "spacing": 0.3}
TURNED = [[[-0.8, 0.6, 0], [-0.6, -0.8, 0], [0, 0, 1]]] * 2
SIGHT = {"sight": [0.1, 0.1j], "offset": [[4, 1, 0.5], [3, -2, 1]], "rotation": TURNED}


def relay(b=None, s=None, u=None, inward=None, outward=None, direct=None, **options):
    """Two drops of a station, a surface and a user, with further keys and further arrays of each link."""
    link = Links(2, 0)
    apertures = {"b": STATION | (b or {}), "s": SURFACE | (s or {}), "u": USER | (u or {})}
    links = {("b", "s"): inward, ("s", "u"): outward, ("b", "u"): direct}
    return Scene.of(apertures, {ends: link(20) | (x or {}) for ends, x in links.items()}, **options)


def some_shape(problem):
    """Displacements of up to a fifth of a wavelength, the same at each call."""
    count = problem.sizes.get("D", problem.sizes["N"])
    return 0.2 * torch.arange(len(problem) * count, dtype=torch.float64).square().sin().view(-1, count)


def channel_of(problem, like=None):
    """The channel on a morphed surface, at the start phases of `like`."""
    return problem.channel((like or problem).theta0, some_shape(problem))


def difference(ours, theirs):
    return np.linalg.norm(np.asarray(ours) - np.asarray(theirs)) / np.linalg.norm(theirs)


def assert_matches_the_oracle(scene):
    W = torch.zeros(len(scene), 1, scene.channel.sizes["K"], scene.sizes["M"])
    parts = scene.unpack(W, scene.theta0, some_shape(scene))
    for number, ours in enumerate(channel_of(scene)):
        assert difference(ours[0, 0], Drop(scene, parts, number).between("b", "u")) < 1e-10
