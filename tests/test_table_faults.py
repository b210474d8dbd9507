"""Tables that once gave a wrong number without a word."""

import contextlib
import dataclasses
import math
import re

import pytest
import torch
from test_path_tables import CLEAN, SITE, edited, load

from fimtorch import InputError, InputWarning, Joint
from fimtorch.io import table

pytestmark = pytest.mark.filterwarnings("error::fimtorch.InputWarning")
ANGLES = ["phase_deg", "aod_azimuth_deg", "aod_elevation_deg", "aoa_azimuth_deg", "aoa_elevation_deg"]


def mapped(function, *columns, links=("bs_surface", "surface_user", "bs_user"), text=CLEAN):
    def change(row):
        chosen = [name for name in columns if row[name] not in ("", "all") and row["link"] in links]
        return row | {name: function(float(row[name])) for name in chosen}

    return edited(change, text)


def two_cells():
    """The example, and the same again as a second cell."""
    return CLEAN + "\n".join(mapped(lambda x: 1, "bs", "cell").splitlines()[1:])


@pytest.mark.parametrize("name", ["drop_id", "DropIndex", "Drop No.", "drop_idx"])
def test_an_index_with_an_ending_is_ours(name):
    assert load(CLEAN.replace("drop", name, 1)).digest() == load(CLEAN).digest()


@pytest.mark.parametrize(
    ("ours", "name"), [("drop", "snapshot"), ("drop", "trial_id"), ("bs", "tx"), ("cell", "sector")]
)
def test_another_word_for_an_absent_index_is_refused(ours, name):
    with pytest.raises(InputError, match=f"{name}: looks like the index {ours}"):
        load(two_cells().replace(f",{ours},", f",{name},", 1))


def test_an_unknown_index_gets_a_warning_and_a_path_number_none():
    with pytest.warns(InputWarning, match="layout: looks like an index, .* no drop"):
        load(CLEAN.replace("drop", "layout", 1))
    assert len(load(CLEAN.replace("drop", "bounces", 1))) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda: mapped(lambda x: x + 1, "bs", text=two_cells()), "bs runs from 1 to 2 .* cell from 0 to 1"),
        (lambda: mapped(lambda x: x + 1, "cell"), "cell runs from 1 to 1 .* bs from 0 to 0"),
        (
            lambda: mapped(lambda x: x + 1, "user", links=["bs_user"]),
            "user runs from 1 to 2 in the bs_user rows",
        ),
        (lambda: mapped(lambda x: x + 1, "drop", links=["surface_user"]), "drop runs from 1 to 2"),
        (lambda: mapped(math.radians, *ANGLES), "phase_deg, .*range of radians"),
        (lambda: mapped(lambda x: 10 ** (x / 10), "power_db"), "power_db: .*look linear"),
        (lambda: CLEAN.replace("_deg", "_rad"), "aod_elevation_rad: found -5.1, .* unit right"),
        *[
            (lambda x=x: CLEAN.replace("bs_user", x, 1), "line 10, link: .*error value")
            for x in ("#N/A", "#REF!", "#NV", "####")
        ],
        (lambda: CLEAN.replace("-63.1", "#DIV/0!"), "line 5, power_db: found '#DIV/0!'"),
        (
            lambda: CLEAN.replace("\n", "\n,,,,,dBm,deg,deg,deg,deg,deg\n", 1),
            "line 2, power_db: found the unit 'dBm'",
        ),
    ],
)
def test_contradictions_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        load(text())


@pytest.mark.parametrize("column", ANGLES)
def test_one_column_in_radians_gets_a_warning(column):
    with pytest.warns(InputWarning) as caught:
        load(mapped(math.radians, column))
    assert re.search(f"{column}: .*range of radians", str(caught[0].message))


@pytest.mark.parametrize("column", ["phase", "aod_azimuth", "aoa_azimuth"])
def test_one_column_in_degrees_gets_a_warning(column):
    with pytest.warns(InputWarning) as caught:
        load(CLEAN.replace(f"{column}_deg", f"{column}_rad"))
    assert f"{column}_rad: found values beyond 2π" in str(caught[0].message)


def test_a_small_path_loss_gets_a_warning():
    with pytest.warns(InputWarning, match="power_db: found a gain of .* minus sign"):
        load(mapped(lambda x: -x / 2, "power_db"))


def test_the_traced_power_is_refused_beside_a_gain():
    with pytest.raises(InputError, match=r"site\.traced_power_dbm: has no effect on power_db"):
        load(CLEAN, traced_power_dbm=30)


@pytest.mark.parametrize("columns", [["drop"], ["user"], ["bs", "cell"]])
def test_large_and_sparse_ids_are_labels(columns):
    expected = load(two_cells()).digest()
    with pytest.warns(InputWarning, match="site.drops") if "drop" in columns else contextlib.nullcontext():
        assert load(mapped(lambda x: int(x) + 10**12, *columns, text=two_cells())).digest() == expected
    with pytest.warns(InputWarning, match="read as labels"):
        assert load(mapped(lambda x: int(7000 * x + 30), *columns, text=two_cells())).digest() == expected


@pytest.mark.parametrize("header", [CLEAN.splitlines()[0], re.sub("_db|_deg", "", CLEAN.splitlines()[0])])
@pytest.mark.parametrize("units", [",,,,,dB,deg,deg,deg,deg,deg", "-,-,-,-,-,[dB],(°),degrees,°,deg,deg"])
def test_a_row_of_units_is_read(header, units):
    assert load("\n".join([header, units, *CLEAN.splitlines()[1:]])).digest() == load(CLEAN).digest()


def test_comments_stay_comments():
    assert (
        load(CLEAN + "# traced twice, see notes!\n#bs_user,0,0,0,0,-1,2,3,4\n#todo!").digest()
        == load(CLEAN).digest()
    )


def test_blocks_of_rows_join_up_and_too_many_rows_are_refused(monkeypatch):
    expected = load(CLEAN).arrays()
    monkeypatch.setattr(table, "CHUNK_ROWS", 4)
    torch.testing.assert_close(load(CLEAN).arrays(), expected, rtol=0, atol=0)
    monkeypatch.setattr(table, "MAX_ROWS", 100)
    with pytest.raises(InputError, match="lines under the header; the limit is 100"):
        load(CLEAN * 10)


def test_one_row_past_the_limit_is_refused_before_any_is_read(monkeypatch):
    rows = len(CLEAN.splitlines()) - 1
    monkeypatch.setattr(table, "MAX_ROWS", rows)
    assert len(load(CLEAN + "\n\n")) > 0
    monkeypatch.setattr(table, "MAX_ROWS", rows - 1)
    monkeypatch.setattr(table.Table, "chunks", None)
    with pytest.raises(InputError, match=f"found {rows} lines under the header"):
        load(CLEAN)


def at_site(text, **settings):
    return load(text, site=dataclasses.replace(SITE, **settings))


def without_carrier(column, per_second):
    """Each phase becomes 0° or 180°, and a delay at 28 GHz makes up the rest."""
    header, *rows = (line.split(",") for line in CLEAN.splitlines())
    place = header.index("phase_deg")
    for number, row in enumerate(rows):
        cycles = 1000 + 37 * number + (180 * (number % 2) - float(row[place])) / 360
        row[place] = str(180 * (number % 2))
        row.append(repr(cycles / 28e9 * per_second))
    return "\n".join(",".join(row) for row in ([*header, column], *rows))


@pytest.mark.parametrize(("column", "per_second"), [("delay_s", 1), ("Delay (ns)", 1e9), ("toa_us", 1e6)])
def test_delays_supply_the_carriers_phase(column, per_second):
    text = without_carrier(column, per_second)
    found = at_site(text, phase_has_carrier=False, carrier_ghz=28)
    torch.testing.assert_close(found.arrays(), load(CLEAN).arrays(), rtol=1e-6, atol=1e-14)
    with pytest.warns(InputWarning, match="lacked the carrier's .* site.phase_has_carrier=false"):
        load(text)


def test_delays_that_cannot_supply_it_are_refused():
    options = {"phase_has_carrier": False, "carrier_ghz": 28}
    with pytest.raises(InputError, match="expected one column named delay_s or delay_ns"):
        at_site(CLEAN, **options)
    with pytest.raises(InputError, match=r"delay_s: .* is the unit right"):
        at_site(without_carrier("delay_s", 1e9), **options)
    with pytest.raises(InputError, match="carrier_ghz: not set"):
        at_site(CLEAN, phase_has_carrier=False)
    with pytest.warns(InputWarning, match="no path is a wavelength long"):
        at_site(without_carrier("delay_ns", 1), **options)


@pytest.mark.parametrize("link", ["bs_surface", "surface_user"])
def test_a_surface_that_no_path_reaches_is_named(link):
    with pytest.warns(InputWarning, match=rf"the surface does nothing: .*\({link}\)"):
        load("\n".join(line for line in CLEAN.splitlines() if not line.startswith(link)))


@pytest.mark.parametrize(("first", "places"), [(4, [4, 5]), (1, [0, 1]), (6, [5, 6]), (900, [0, 1])])
def test_drops_without_a_path_count_with_a_rate_of_0(first, places):
    clean = load(CLEAN)
    assert len(clean) == 2
    found = at_site(mapped(lambda x: int(x + first), "drop"), drops=7)
    torch.testing.assert_close(found.channel.direct[places], clean.channel.direct)
    assert Joint()(found).wsr.nonzero().flatten().tolist() == places


def test_drop_numbers_that_start_late_are_named():
    with pytest.warns(InputWarning, match=r"from 4 to 5; they are read as labels.* set site\.drops"):
        load(mapped(lambda x: int(x + 4), "drop"))
    with pytest.raises(InputError, match=r"site\.drops: found 1, but the table names 2"):
        at_site(CLEAN, drops=1)
