"""A surface of dipoles as short loaded wires in NEC-2. A wavelength is one metre."""

import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from fimtorch import Scene

HALF_LENGTH, THICKNESS, SEGMENTS = 0.025, 5e-5, 7
MIDDLE = SEGMENTS // 2 + 1
MEGAHERTZ = 299.8  # NEC's speed of light


def run(places, ohms, cards):
    """NEC's report on upright wires with these loads."""
    wires = [
        f"GW {tag} {SEGMENTS} {x:.8f} {y:.8f} {z - HALF_LENGTH:.8f} {x:.8f} {y:.8f} {z + HALF_LENGTH:.8f}"
        f" {THICKNESS}"
        for tag, (x, y, z) in enumerate(places, 1)
    ]
    loads = [f"LD 4 {tag} {MIDDLE} {MIDDLE} {x.real:.7f} {x.imag:.7f}" for tag, x in enumerate(ohms, 1)]
    deck = ["CE", *wires, "GE 0", f"FR 0 1 0 0 {MEGAHERTZ} 0", *loads, *cards, "EN", ""]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "wires.nec").write_text("\n".join(deck))
        subprocess.run(["nec2c", "-iwires.nec", "-owires.out"], cwd=folder, check=True)
        return Path(folder, "wires.out").read_text()


@functools.cache
def input_ohms():
    """Of one wire. NEC prints five digits, so each pass tunes out what the last one found."""
    ohms = 0j
    for _ in range(2):
        report = run([(0, 0, 0)], [-1j * ohms.imag], [f"EX 0 1 {MIDDLE} 0 1 0", "XQ"])
        resistance, reactance = map(float, report.partition("(WATTS)")[2].split()[6:8])
        ohms = complex(resistance, ohms.imag + reactance)
    return ohms


def measured(places, theta, arrivals, departures, efficiency=1.0):
    """The far field [departures, arrivals] of plane waves from these unit vectors, in the model's units."""
    whole = input_ohms().real / efficiency
    ohms = whole * 1j / np.tan(np.angle(theta) / 2) + whole - input_ohms()

    def angles(way):
        return f"{np.degrees(np.arccos(way[2])):.6f} {np.degrees(np.arctan2(way[1], way[0])):.6f}"

    patterns = [f"RP 0 1 1 1000 {angles(way)} 0 0" for way in departures]
    report = run(places, ohms, [x for way in arrivals for x in (f"EX 1 1 1 0 {angles(way)} 0", *patterns)])
    rows = (line.split() for line in report.splitlines())
    volts, degrees = np.array([x[8:10] for x in rows if x[7:8] in (["LINEAR"], ["LEFT"], ["RIGHT"])], float).T
    return -4j * np.pi * (volts * np.exp(1j * np.radians(degrees))).reshape(len(arrivals), -1).T


def modelled(surface, places, theta, arrivals, departures):
    """The same from a scene, with a station for each arrival and a user for each departure."""
    apertures, links, ahead = {"s": surface}, {}, [[[1.0, 0, 0]]]
    for b, way in enumerate(arrivals):
        apertures[f"b{b}"] = {"kind": "station", "power": 1}
        links[f"b{b}", "s"] = {"gain": [[1]], "departure": ahead, "arrival": way[None, None]}
    for u, way in enumerate(departures):
        apertures[f"u{u}"] = {
            "kind": "user",
            "noise": 1,
            "served_by": [f"b{b}" for b in range(len(arrivals))],
        }
        links["s", f"u{u}"] = {"gain": [[1]], "departure": way[None, None], "arrival": ahead}
    return Scene.of(apertures, links).channel(theta[None], places[None, :, 0])[0, 0, 0].numpy()
