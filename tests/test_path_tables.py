import csv
import dataclasses
import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from fimtorch import InputError, InputWarning, Site, load_path_table

pytestmark = pytest.mark.filterwarnings("error::fimtorch.InputWarning")
CLEAN = (ROOT / "examples" / "paths.csv").read_text()
SITE = Site(ny=3, nz=2, antennas=2, power_dbm=30, noise_dbm=-90, facing_azimuth_deg=0)


def load(text, site=SITE, encoding="utf-8", **options):
    Path("paths.csv").write_bytes(text.encode(encoding))
    return load_path_table("paths.csv", site, **options)


def edited(change, text=CLEAN):
    rows = [change(row) for row in csv.DictReader(text.splitlines())]
    return "\n".join([",".join(rows[0]), *(",".join(map(str, row.values())) for row in rows)])


def towards(row, end):
    azimuth, elevation = (math.radians(float(row[f"{end}_{name}_deg"])) for name in ("azimuth", "elevation"))
    return np.array(
        [
            math.cos(azimuth) * math.cos(elevation),
            math.sin(azimuth) * math.cos(elevation),
            math.sin(elevation),
        ]
    )


@pytest.mark.parametrize("reference", ["first", "centre"])
def test_channels_are_sums_of_plane_waves(reference):
    site = dataclasses.replace(
        SITE,
        facing_azimuth_deg=20,
        facing_elevation_deg=-10,
        roll_deg=35,
        array_axis=[1, 2, 2],
        reference=reference,
        keep_behind=True,
    )
    d, theta, centre = np.linspace(-0.8, 0.9, 6), np.exp(1j * np.arange(6)), reference == "centre"
    local = np.stack([d, (np.arange(6) % 3 - centre) / 2, (np.arange(6) // 3 - centre / 2) / 2], 1)
    elements = Rotation.from_euler("ZYX", [20, 10, 35], degrees=True).apply(local)
    antennas = np.outer(np.arange(2) - centre / 2, np.array([1, 2, 2]) / 3) / 2
    G, hr, direct = np.zeros((6, 2), complex), np.zeros((2, 2, 6), complex), np.zeros((2, 2, 2), complex)
    for row in csv.DictReader(CLEAN.splitlines()):
        gain = 10 ** (float(row["power_db"]) / 20) * np.exp(1j * math.radians(float(row["phase_deg"])))
        sender = elements if row["link"] == "surface_user" else antennas
        wave = gain * np.exp(2j * np.pi * sender @ towards(row, "aod"))
        if row["link"] == "bs_surface":
            G += np.outer(np.exp(2j * np.pi * elements @ towards(row, "aoa")), wave)
        else:
            (hr if row["link"] == "surface_user" else direct)[int(row["drop"]), int(row["user"])] += wave
    channel = load(CLEAN, site).channel(torch.tensor(theta).expand(2, -1), torch.tensor(d).expand(2, -1))
    np.testing.assert_allclose(channel[:, 0, 0], direct + (hr * theta) @ G, rtol=1e-9)


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    case=st.sampled_from([str, str.upper, str.title]),
    title=st.sampled_from([[], ["Paths of café no. 3, link budget; v2", ""]]),
    blank_rows=st.booleans(),
    quoted=st.booleans(),
)
def test_saved_variants_read_like_the_clean_file(encoding, marks, newline, case, title, blank_rows, quoted):
    lines = []
    for row in csv.reader(CLEAN.splitlines()):
        cells = [case(cell).replace(".", marks[1]) for cell in row]
        lines += [
            marks[0].join(f'"{cell}"' if quoted else f" {cell} " for cell in cells),
            *[marks[0] * 10, ""] * blank_rows,
        ]
    assert load(newline.join(title + lines), encoding=encoding).digest() == load(CLEAN).digest()


def test_other_conventions_give_the_same_channel():
    def convert(row):
        return {
            "Link": row["link"].replace("_", "-"),
            **{name: int(row[name]) + 1 if row[name].isdigit() else row[name] for name in ("drop", "user")},
            "Power (dBm)": float(row["power_db"]) + 23,
            "phase_rad": math.radians(float(row["phase_deg"])),
            **{f"{end} azimuth [°]": row[f"{end}_azimuth_deg"] for end in ("aod", "aoa")},
            **{f"{end}_zenith_deg": 90 - float(row[f"{end}_elevation_deg"]) for end in ("aod", "aoa")},
            "delay": "unused",
        }

    other = load(edited(convert), traced_power_dbm=23)
    torch.testing.assert_close(other.arrays(), load(CLEAN).arrays(), rtol=1e-9, atol=1e-20)


def test_links_may_have_no_paths():
    lines = CLEAN.splitlines()
    problem = load(
        "\n".join(line for line in lines if not line.startswith(("bs_user", "surface_user,1,,0,1")))
    )
    assert not problem.channel.direct.any()
    assert problem.channel.out_gain.count_nonzero(3).flatten().tolist() == [2, 3, 2, 0]
    with pytest.warns(InputWarning, match="the surface does nothing"):
        assert not load("\n".join(line for line in lines if "surface" not in line)).channel.in_gain.any()


def test_paths_from_behind_are_dropped_and_counted():
    with pytest.warns(InputWarning, match="dropped 8 of 14 surface paths"):
        channel = load(CLEAN, dataclasses.replace(SITE, facing_azimuth_deg=90)).channel
    assert channel.in_gain.count_nonzero() + channel.out_gain.count_nonzero() == 6


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("phase_deg", "phase", "expected one column named phase_deg or phase_rad"),
        ("aod_elevation_deg", "aod_zenith_deg", "line 2, aod_zenith_deg: found -5.1, expected 0° to 180°"),
        ("power_db", "power_dbm", "set site.traced_power_dbm"),
        ("link,", "kind,", "found no header line"),
        (",cell,", ",user,", "the column user twice"),
        ("-63.1", "n/a", "line 5, power_db: found 'n/a', expected a number"),
        ("-63.1", "63.1", "a path loss needs a minus sign"),
        ("-63.1", "-63,1", "line 5: found 12 cells"),
        ("-63.1", '"-63,1"', "one kind of decimal mark"),
        ("bs_user,0", "sidelink,0", "link: found 'sidelink'"),
        ("bs_user,0", "bs_user,", "write all for a path"),
        ("bs_user,0", "bs_user,1.5", "drop: found '1.5', expected a whole number"),
        (
            "bs_user,0,0,0,0",
            "".join(f"bs_user,0,0,0,{k},-99,7,8,9\n" for k in range(300)) + "bs_user,0,0,0,0",
            "past the limits",
        ),
        (CLEAN[CLEAN.index("\n") :], "", "no paths"),
    ],
    ids=range(14),
)
def test_mistakes_are_named(old, new, message):
    with pytest.raises(InputError, match=f"^paths.csv: .*{re.escape(message)}"):
        load(CLEAN.replace(old, new, 1))


@given(place=st.integers(0, len(CLEAN) - 1), junk=st.text('",;\n\0 e-.9x', max_size=3), cut=st.integers(0, 3))
@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
def test_any_edit_gives_a_problem_or_a_message(place, junk, cut):
    try:
        assert load(CLEAN[:place] + junk + CLEAN[place + cut :]).channel.direct.isfinite().all()
    except InputError as error:
        assert str(error).startswith("paths.csv: ")
