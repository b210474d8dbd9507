"""Scenes of every kind, and their value and speed: python -m benchmarks.scenes"""

from typing import Any

import numpy as np

from benchmarks.measure import Yardstick
from fimtorch import Joint, Scene

FIM = {"moves": "normal", "d_max": 1.0}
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


def main() -> None:
    yardstick, solver = Yardstick(), Joint()
    print("| Scene | WSR | Speed-up |\n|---|---|---|")
    for name, scene in families(512).items():
        solver(scene[:2])  # loads the kernels
        found, times = yardstick.times(lambda scene=scene: solver(scene), len(scene))
        print(f"| {name} | {found.wsr.mean():.2f} | {times:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
