"""How near the default comes to a far longer solve, on every kind of scene: python -m benchmarks.optima

The whole table takes most of an hour. Words choose rows, as in `python -m benchmarks.optima active FIM`.
"""

import itertools
import sys
import warnings
from typing import Any

import torch

from fimtorch import Joint, Scene, SceneScenario

DROPS = 16  # under each condition
CONDITIONS = {
    "10 dBm": {"power_dbm": 10},
    "50 dBm": {"power_dbm": 50},
    "60 dBm, blocked": {"power_dbm": 60, "blockage": [0, 0, 1]},
}
# Each choice is the keys that it gives to some apertures. A scene takes at most one choice of each kind.
CHOICES: list[dict[str, dict[str, Any]]] = [
    {
        "active": {"s": {"response": "active", "power_dbm": 10, "max_amplitude": 10}},
        "STAR": {"s": {"response": "star"}, "u1": {"position": [-14, -7, 1.5], "radius": 6}},
        "groups of 4": {"s": {"response": "connected", "group": 4}},
        "fully connected": {"s": {"response": "connected", "group": 16}},
    },
    {"FIM": {"s": {"moves": "normal"}}, "movable surface": {"s": {"moves": "plane"}}},
    {"stations morph": {"station": {"moves": "normal"}}, "movable stations": {"station": {"moves": "plane"}}},
    {
        "users morph": {"user": {"ny": 2, "moves": "normal"}},
        "movable users": {"user": {"ny": 2, "moves": "plane"}},
    },
]
WALL = {"w": {"kind": "surface", "position": [8, 12, 6], "facing_azimuth_deg": -110}}
NETWORKS = {
    "cell-free FIM": {"apertures": {"user": {"served_by": ["b0", "b1"]}}},
    "a FIM that feeds another": {"apertures": WALL, "links": {"s__w": {}, "station__w": None}},
}


def settings() -> dict[str, dict[str, Any]]:
    """The scenario's settings for each row: every choice alone, every pair, and the networks."""
    alone = [[choice] for kind in CHOICES for choice in kind.items()]
    kinds = itertools.combinations(CHOICES, 2)
    pairs = [pair for first, second in kinds for pair in itertools.product(first.items(), second.items())]
    rows = {}
    for chosen in (*alone, *pairs):
        apertures: dict[str, dict[str, Any]] = {"s": {"moves": None}}
        for _, changes in chosen:
            apertures |= {name: apertures.get(name, {}) | keys for name, keys in changes.items()}
        rows[", ".join(name for name, _ in chosen)] = {"apertures": apertures}
    return rows | NETWORKS


def draw(row: str, condition: str, drops: int = DROPS, seed: int = 0) -> Scene:
    return SceneScenario(ny=4, nz=4, **settings()[row], **CONDITIONS[condition]).draw(drops, seed)


def main(words: list[str]) -> None:
    warnings.simplefilter("ignore")
    default, longer = Joint(), Joint(starts=4, tolerance=1e-4)
    print(f"| Scene | {' | '.join(CONDITIONS)} |\n|---|---|---|---|")
    for row in (row for row in settings() if all(word in row for word in words)):
        first, *others = (draw(row, condition) for condition in CONDITIONS)
        scene = first.map(lambda *x: torch.cat(x), *others)  # one call is far quicker than three
        found, reachable = (solver(scene).wsr.view(-1, DROPS).mean(1) for solver in (default, longer))
        ratios = found / reachable
        print(f"| {row} | {' | '.join(f'{ratio:.3f}' for ratio in ratios)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
