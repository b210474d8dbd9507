"""Scenes of every kind, and their value and speed: python -m benchmarks.scenes"""

import itertools
import re
from typing import Any

import numpy as np
import torch

from benchmarks.measure import Yardstick
from fimtorch import Joint, MinRate, Problem, Scenario, Scene

FIM = {"moves": "normal", "d_max": 1.0}
ARRAY = {"kind": "station", "ny": 2, "nz": 2, "power": 1.0}
ACTIVE = {"response": "active", "power": 0.01, "noise": 1e-11, "max_amplitude": 100.0}


class Links:
    """Draws links of Rayleigh paths, whose directions are uniform in angle before their apertures."""

    def __init__(self, drops: int, seed: int) -> None:
        self.drops, self.rng = drops, np.random.default_rng(seed)

    def ways(self, count: int) -> np.ndarray:
        across, up = (self.rng.random((2, self.drops, count)) - 0.5) * np.pi
        return np.stack([np.cos(across) * np.cos(up), np.sin(across) * np.cos(up), np.sin(up)], 2)

    def __call__(self, loss_db: float, count: int = 2) -> dict[str, np.ndarray]:
        gain = self.rng.normal(size=(self.drops, count, 2)) @ [1, 1j] * (0.5 / 10 ** (loss_db / 10)) ** 0.5
        return {"gain": gain, "departure": self.ways(count), "arrival": self.ways(count)}


def two_cells(link: Links, surfaces: dict[str, Any], direct_db: float = 109, **changes: Any) -> Scene:
    """Two stations with two users each. `changes` has further keys for each `station` or `user`."""
    stations = {f"b{b}": {"kind": "station", "ny": 4, "power": 1.0} for b in range(2)}
    users = {f"u{u}": {"kind": "user", "noise": 1e-11, "served_by": [f"b{u // 2}"]} for u in range(4)}
    surfaces = {name: {"kind": "surface", "ny": 15, "nz": 2} | x for name, x in surfaces.items()}
    links = {(b, u): link(direct_db, 4) for b in stations for u in users}
    links |= {(b, s): link(74) for b in stations for s in surfaces if s != "second"}
    links |= {(s, u): link(58) for s in surfaces for u in users}
    links |= {("s", "second"): link(24)} if "second" in surfaces else {}
    for s, u in ((s, u) for s, x in surfaces.items() if x.get("response") == "star" for u in ("u1", "u3")):
        links[s, u]["departure"][..., 0] *= -1
    apertures = {name: x | changes.get(x["kind"], {}) for name, x in (stations | surfaces | users).items()}
    return Scene.of(apertures, links)


def families(drops: int, seed: int = 0) -> dict[str, Scene]:
    link, half = Links(drops, seed), {"ny": 8, **FIM}
    array = {"ny": 2, "nz": 2, "moves": "normal", "d_max": 0.5}
    ends = {
        "b": {"kind": "station", "power": 1, **array},
        "u": {"kind": "user", "noise": 0.1, "served_by": "b", **array},
    }
    movable = {"ny": 4, "nz": 4, "moves": "plane", "region": [4, 4], "min_distance": 0.5}
    return {
        "One FIM": two_cells(link, {"s": FIM}),
        "Two FIMs side by side": two_cells(link, {"s": half, "other": half}),
        "One FIM that feeds another": two_cells(link, {"s": half, "second": half}, direct_db=130),
        "A FIM, and stations that morph": two_cells(link, {"s": FIM}, station=FIM),
        "A MIMO link that morphs at both ends": Scene.of(ends, {("b", "u"): link(9, 8)}),
        "A surface of movable elements": two_cells(link, {"s": movable}),
        "An active FIM": two_cells(link, {"s": FIM | ACTIVE}),
        "A STAR FIM": two_cells(link, {"s": FIM | {"response": "star"}}),
        "A surface connected in groups of 5": two_cells(link, {"s": {"response": "connected", "group": 5}}),
        "A FIM in a cell-free network": two_cells(link, {"s": FIM}, user={"served_by": ["b0", "b1"]}),
    }


def stacked(link: Links, users: dict[str, Any]) -> Scene:
    """A station behind three layers of 16 elements, one wavelength apart, which pass on what they take in."""
    layers = {f"s{number}": {"kind": "surface", "ny": 4, "nz": 4} for number in range(3)}
    hop = {"diffraction": np.ones(link.drops), "offset": np.tile([1.0, 0, 0], (link.drops, 1))}
    links = dict.fromkeys(itertools.pairwise(["b", *layers]), hop) | {("s2", u): link(8, 6) for u in users}
    return Scene.of({"b": ARRAY} | layers | users, links)


def with_arrays(scene: Scene, **arrays: torch.Tensor) -> Scene:
    return scene.replace(channel=scene.channel.replace(**arrays))


def near(scene: Scene, rng: np.random.Generator) -> Scene:
    """The paths at the surface end 12 to 40 wavelengths from it."""
    ends = [x for x in scene.channel.arrays() if re.fullmatch(r".*__s__arrival|s__.*__departure", x)]
    shapes = {f"{x}_range": scene.channel.arrays()[x].shape[:2] for x in ends}
    return with_arrays(scene, **{x: torch.from_numpy(rng.uniform(12, 40, n)) for x, n in shapes.items()})


def wideband(scene: Scene) -> Scene:
    """Each drop as 8 subcarriers that span a fifth of the carrier."""
    members = scene.map(lambda x: x.repeat_interleave(8, 0))
    frequency = (1 + 0.2 * (torch.arange(8.0) - 4) / 8).double().repeat(len(scene))
    return with_arrays(members, frequency=frequency).replace(groups=8)


def further_families(drops: int, seed: int = 1) -> dict[str, Problem]:
    link, long = Links(drops, seed), FIM | {"ny": 32}
    users = {f"u{u}": {"kind": "user", "noise": 0.1, "served_by": "b"} for u in range(4)}
    movable = ARRAY | {"moves": "plane", "region": [3, 3], "min_distance": 0.5}
    dipoles = FIM | {"ny": 6, "nz": 5, "coupling": "dipole"}
    return {
        "One FIM with a spacing of 0.8 wavelengths": two_cells(link, {"s": FIM | {"spacing": 0.8}}),
        "A station of movable antennas": Scene.of(
            {"b": movable} | users, {("b", u): link(8, 6) for u in users}
        ),
        "A fully connected FIM of 16": two_cells(
            link, {"s": FIM | {"ny": 8, "response": "connected", "group": 16}}
        ),
        "Three stacked layers": stacked(link, {u: x | {"noise": 0.03} for u, x in users.items()}),
        "A FIM of 64 in the near field": near(two_cells(link, {"s": long}), link.rng),
        "A FIM of coupled dipoles": two_cells(link, {"s": dipoles}),
        "The same at a quarter wavelength": two_cells(
            link, {"s": dipoles | {"spacing": 0.25, "efficiency": 0.9}}
        ),
        "One of 8 subcarriers that squint": wideband(two_cells(Links(drops // 8, seed), {"s": long})),
        "`paper` with `min_rate=3.5` and equal weights": Scenario(weights="equal")
        .draw(2 * drops, seed)
        .replace(constraints=[MinRate(3.5)]),
    }


def main() -> None:
    yardstick, solver = Yardstick(), Joint()
    print("| Scene | WSR | Times as fast as the baseline |\n|---|---|---|")
    for name, scene in (families(512) | further_families(512)).items():
        solver(scene[:64])  # loads the kernels, and traces the scene
        found, times = yardstick.times(lambda scene=scene: solver(scene), len(scene))
        print(f"| {name} | {found.wsr.mean():.2f} | {times:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
