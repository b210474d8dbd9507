"""What a study's figure and its table for LaTeX can be asked for."""

import re
import shutil
import subprocess
import warnings
from pathlib import Path

import pytest
import yaml
from helpers import configure

import fimtorch
from fimtorch import InputError, InputWarning
from fimtorch.cli.solve import solve
from fimtorch.files import CONF
from fimtorch.studies.config.composition import flatten, options_of
from fimtorch.studies.report.labels import axis_label
from fimtorch.studies.report.latex import escaped

ODD = r"50% of $5 & #1_{a}^b ~\ <λ>"


def study(**figure):
    return {
        "sweep": {"key": "constraints.antenna_power_dbm", "values": [30, 40]},
        "set": {"solver": "joint", "scenario.ny": 2},
        "curves": [{"label": "$P_t$"}, {"label": ODD, "scheme": "ris"}],
        "plot": ["wsr", "gain"],
        "figure": figure,
    }


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    return fimtorch.run_study(study(), "drops=3", out=tmp_path_factory.mktemp("figure"))


def test_text_stays_as_typed_unless_maths_is_asked_for(rows):
    widths = [
        fimtorch.study_figure(rows, maths=x).legends[0].get_texts()[0].get_window_extent().width
        for x in (False, True)
    ]
    assert widths[1] < 0.6 * widths[0]
    assert fimtorch.study_figure(rows).axes[0].get_xlabel() == "Power per antenna (dBm)"


def test_each_option_reaches_the_figure(rows):
    figure = fimtorch.study_figure(
        rows,
        legend="lower right",
        intervals="bands",
        width=7,
        x={"limits": [20, None], "log": True},
        panels={"b": {"y": {"label": "Gain"}}},
        curves={"$P_t$": {"label": "Ours", "color": "k", "marker": "x"}},
    )
    top, bottom = figure.axes
    assert (figure.get_figwidth(), figure.legends) == (7, [])
    assert top.get_legend().get_texts()[0].get_text() == "Ours"
    assert (top.get_xlim()[0], top.get_xscale(), bottom.get_ylabel()) == (20, "log", "Gain")
    assert (top.lines[0].get_color(), top.lines[0].get_marker()) == ("k", "x")
    assert (len(top.collections), len(top.containers)) == (2, 0)
    assert not fimtorch.study_figure(rows, intervals="none").axes[0].collections
    assert len(fimtorch.study_figure(rows).axes[0].containers) == 2


@pytest.mark.parametrize(
    ("figure", "message"),
    [
        ({"legnd": "none"}, "figure.legnd"),
        ({"legend": "top"}, "figure.legend"),
        ({"y": {"log": True, "limits": [0, 1]}}, "figure.y.limits"),
        ({"curves": {"$P_t$": {"color": "reed"}}}, "reed"),
        ({"curves": {"FIM": {"color": "r"}}}, "figure.curves.FIM"),
        ({"maths": True, "x": {"label": r"$\frac$"}}, "cannot set"),
    ],
)
def test_a_wrong_option_is_named_before_anything_is_solved(figure, message):
    with pytest.raises(InputError, match=message):
        fimtorch.run_study(study(**figure), "drops=2", out="out")
    assert not list(Path().glob("out/pieces/*"))


def test_redraw_applies_the_options_without_solving():
    fimtorch.run_study(study(width=4), "drops=2", out="out")
    shutil.rmtree("out/pieces")
    assert fimtorch.study_figure("out/study.csv").get_figwidth() == 4
    before = Path("out/study.png").read_bytes()
    Path("wide.yaml").write_text(yaml.safe_dump(study(width=6)), encoding="utf-8")
    solve(configure("solve", "redraw=out/study.csv", "study=wide.yaml"))
    assert fimtorch.study_figure("out/study.csv").get_figwidth() == 6
    assert Path("out/study.png").read_bytes() != before
    assert not Path("out/pieces").exists()


@pytest.mark.parametrize("maths", [False, True])
def test_the_table_for_latex(maths):
    rows = fimtorch.run_study(study(maths=maths), "drops=3", out="out")
    text = Path("out/study.tex").read_text(encoding="utf-8")
    assert ("& $P_t$ &" if maths else r"& \$P\_t\$ &") in text
    assert r"50\% of \$5 \& \#1\_\{a\}\textasciicircum{}b \textasciitilde{}\textbackslash{} $<$" in text
    mean = next(row["mean"] for row in rows if row["plot"] == "wsr")
    assert float(re.search(r"\$30\$ & \$([\d.]+)", text)[1]) == pytest.approx(mean, abs=0.06)
    if shutil.which("pdflatex"):
        Path("a.tex").write_text(r"\documentclass{article}\begin{document}\input{out/study}\end{document}")
        subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], check=True, capture_output=True)


def test_a_paper_of_the_same_name_is_left_alone():
    Path("out").mkdir()
    Path("out/study.tex").write_text("my paper")
    with pytest.warns(InputWarning, match="left as it is"):
        fimtorch.run_study(study(), "drops=2", out="out")
    assert Path("out/study.tex").read_text() == "my paper"


def test_every_built_in_key_has_a_label():
    keys = set(flatten({x: configure("solve")[x] for x in ("site", "hardware", "pilots", "constraints")}))
    for group in ("scenario", "solver", "objective", "channel", "estimator"):
        for name in options_of(group):
            settings = yaml.safe_load((CONF / group / f"{name}.yaml").read_text(encoding="utf-8"))
            keys |= {f"{group}.{key}" for key in settings.keys() - {"_target_", "defaults", "name"}}
    assert {key for key in keys if axis_label(key) == key} == {"scenario.apertures", "scenario.links"}


def test_symbols_reach_latex_as_commands():
    assert escaped("ξ≈Γ∞", False) == r"$\xi$$\approx$$\Gamma$$\infty$"
    assert escaped(r"$a & 5% \% ξx$ 5%", True) == r"$a \& 5\% \% {\xi}x$ 5\%"
    with pytest.warns(InputWarning, match="keeps 波"):
        assert escaped("波 é", False) == "波 é"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_pdflatex_sets_every_character_that_passes_without_a_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lines = []
        for x in (chr(code) for code in range(0x21, 0x2300) if chr(code).isprintable()):
            caught.clear()
            texts = escaped(x, False), escaped(x if x in "$\\^_{}" else f"${x}$", True)
            lines += [] if caught else texts
    body = "\n\n".join(lines)
    Path("a.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "utf-8")
    subprocess.run(["pdflatex", "-interaction=nonstopmode", "a.tex"], check=True, capture_output=True)
