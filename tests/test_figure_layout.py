"""What keeps any study's figure readable in print, and curves of plain numbers."""

import itertools
from dataclasses import replace
from pathlib import Path

import pytest

import fimtorch
from fimtorch import InputError
from fimtorch.studies.report.figures import figure_of
from fimtorch.studies.report.options import FigureOptions
from fimtorch.studies.report.table import Row, read_table


def curve(label, values, means, drops=100, plot="wsr", axis=""):
    """The rows of one curve, with those that count all 100 drops."""
    metric = "gain_percent" if plot == "gain" else "wsr"
    counts = drops if isinstance(drops, list) else [drops] * len(values)
    rows = [
        Row(plot, metric, label, "fim", "Sweep", value, None, None, mean, 0.9 * mean, 1.1 * mean, count, axis)
        for value, mean, count in zip(values, means, counts, strict=True)
    ]
    return rows + [replace(row, plot="", metric="iterations", drops=100) for row in rows]


def test_a_share_that_holds_for_a_panel_or_a_curve_is_stated_once():
    (axes,) = figure_of(curve("A", [1, 2], [1, 2], 69) + curve("B", [1, 2], [2, 3], 69)).axes
    assert (axes.get_title("right"), list(axes.texts)) == ("Drops left: 69%", [])
    (axes,) = figure_of(curve("A", [1, 2], [1, 2], 69) + curve("B", [1, 2], [2, 3], [100, 50])).axes
    assert axes.get_title("right") == "Drops left: A 69%; others as marked, down to 50%"
    assert [x.get_text() for x in axes.texts] == ["50%"]
    assert not figure_of(curve("A", [1, 2], [1, 2])).axes[0].get_title("right")


@pytest.mark.parametrize("points", [4, 40])
def test_no_share_covers_another(points):
    values = [x**2 for x in range(points)]
    rows = [
        row
        for n in range(3)
        for row in curve(f"C{n}", values, [5] * points, [*range(20 + n, 20 + n + points)])
    ]
    figure = figure_of(rows)
    figure.savefig("figure.png", dpi=figure.dpi)
    labels = figure.axes[0].texts
    assert not any(
        a.overlaps(b) for a, b in itertools.combinations([x.get_window_extent() for x in labels], 2)
    )
    assert labels[0].get_text() == "20%"
    assert len(labels) == 12 or points > 4


@pytest.mark.parametrize("options", [{}, {"x": {"log": False}}])
@pytest.mark.parametrize("numbers", [[8, 16, 256], ["8", "16", "256"]])
def test_numbers_beside_a_named_step_keep_their_line(numbers, options):
    (axes,) = figure_of(curve("A", [*numbers, "Known"], [1, 2, 3, 4]), FigureOptions(**options)).axes
    joined, alone = (x for x in axes.lines if x.get_marker() == "o")
    assert (list(joined.get_xdata()), joined.get_linestyle(), alone.get_linestyle()) == (
        [8, 16, 256],
        "-",
        "None",
    )
    assert [x.get_text() for x in axes.get_xticklabels()] == ["8", "16", "256", "Known"]
    assert axes.get_xticks()[-1] == alone.get_xdata()[0] > 256


def test_lists_that_differ_in_one_entry_are_numbers():
    (axes,) = figure_of(curve("A", ["[0, -4, 6]", "[0, 10, 6]"], [1, 2])).axes
    assert (list(axes.lines[-1].get_xdata()), axes.get_xlabel()) == ([-4, 10], "Sweep: [0, x, 6]")
    (axes,) = figure_of(curve("A", ["[0, 1]", "[2, 3]"], [1, 2])).axes
    assert axes.lines[-1].get_linestyle() == "None"


def test_a_unit_never_stands_alone():
    rows = curve("A", [1], [1], plot="gain", axis="Gain over Rigid RIS, posterior (%)")
    assert figure_of(rows).axes[0].get_ylabel() == "Gain over Rigid\nRIS, posterior (%)"


@pytest.mark.parametrize(("panels", "columns"), [(4, 1), (5, 2), (8, 2)])
def test_many_panels_fit_a_page(panels, columns):
    rows = [row for n in range(panels) for row in curve("A", [1], [1], axis=f"Panel {n}")]
    figure = figure_of(rows)
    assert figure.get_figheight() <= 9
    assert figure.get_figwidth() <= 7.16
    assert figure.axes[0].get_gridspec().ncols == columns
    assert figure_of(rows, FigureOptions(width=3.5)).axes[0].get_gridspec().ncols == 1


def test_the_baseline_is_a_line_at_zero_but_a_gain_of_zero_is_a_result():
    means = {"FIM": [3, 4], "Pinned": [0, 0], "Rigid": [0, 0]}
    rows = [
        x for name in means for x in curve(name, [1, 2], means[name], plot="gain", axis="Gain over Rigid (%)")
    ]
    figure = figure_of(rows)
    assert [x.get_text() for x in figure.legends[0].get_texts()] == ["FIM", "Pinned"]
    assert list(figure.axes[0].lines[-1].get_ydata()) == [0, 0]
    assert figure.axes[0].lines[-1].get_marker() == "None"


def run(*curves, **more):
    study = {"sweep": {"key": "scenario.power_dbm", "values": [10, 30]}, "curves": ["fim", "ris", *curves]}
    return fimtorch.run_study(study | more, "drops=2", "solver=joint", "scenario.ny=2", out="out")


def test_plain_numbers_reach_the_figure_and_the_tables():
    rows = run(
        {"label": "=Bound & $x$", "values": 27.5},
        {"label": "Published", "values": {20: 9.25, 10: 5}},
        {"label": "Their gain", "plot": "gain", "values": [None, 4]},
        plot=["wsr", "gain"],
    )
    given = [
        (row.curve, row.plot, row.value, row.mean)
        for row in read_table(Path("out/study.csv"))
        if not row.scheme
    ]
    assert given == [
        ("=Bound & $x$", "wsr", 10, 27.5),
        ("=Bound & $x$", "wsr", 30, 27.5),
        ("Published", "wsr", 20, 9.25),
        ("Published", "wsr", 10, 5),
        ("Their gain", "gain", 30, 4),
    ]
    assert ",'=Bound & $x$," in Path("out/study.csv").read_text(encoding="utf-8-sig")
    for source in (rows, "out/study.csv"):
        top, bottom = fimtorch.study_figure(source).axes
        assert top.lines[-1].get_xydata().tolist() == [[10, 5], [20, 9.25]]
        assert not top.get_title("right") + bottom.get_title("right")
    rates, gains, _ = Path("out/study.tex").read_text(encoding="utf-8").split(r"\end{tabular}")
    assert r"=Bound \& \$x\$ & Published" in rates
    assert rates.index("$10$ &") < rates.index("$20$ & -- & -- & -- & $9.250$ ") < rates.index("$30$ &")
    assert "& FIM & Their gain" in gains


def test_plain_numbers_take_the_unit_of_their_panel():
    rows = run({"label": "Bound", "values": 3}, set={"objective": "min_power"})
    assert {(row["metric"], row["axis"]) for row in rows if row["plot"]} == {
        ("value", "Transmit power (dBm)")
    }


@pytest.mark.parametrize(
    ("given", "more", "message"),
    [
        ({"values": [1]}, {}, "curve B: values: found 1, expected the sweep's 2"),
        ({"values": [1, "x"]}, {}, "expected a finite number"),
        ({"values": [None, None]}, {}, "found no number"),
        ({"values": {"high": 1}}, {}, "values: found 'high'"),
        ({"values": 1, "plot": "gain"}, {}, "plot: found 'gain'"),
        ({"values": 1}, {"plot": "convergence"}, "need a panel of means"),
        ({"values": 1, "set": {"drops": 3}}, {}, "set: unknown key"),
        ({"values": 1, "label": ""}, {}, "label: missing"),
        ({"values": 1, "label": "FIM"}, {}, "expected each once"),
        ({"values": 1}, {"baseline": "B"}, "a gain needs solved drops"),
        ({"values": 1}, {"sweep": [{"key": x, "values": [1]} for x in ("seed", "drops")]}, "has several"),
    ],
)
def test_mistakes_in_plain_numbers_are_named(given, more, message):
    with pytest.raises(InputError, match=message):
        run({"label": "B"} | given, **more)
    assert not Path("out").exists()
