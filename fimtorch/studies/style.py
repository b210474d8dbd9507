"""The look of every figure: one IEEE column wide, and readable in greyscale."""

import colorsys
import io
import itertools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from fimtorch.errors import InputWarning
from fimtorch.files import atomic

LineStyle = dict[str, Any]  # keyword arguments of Matplotlib's `plot`

COLUMN_INCHES = 3.5
# Okabe and Ito's colours for colour-blind readers, and a marker of its own for each scheme.
SCHEME_STYLE = {
    "fim": ("#D55E00", "o"),
    "ris": ("#0072B2", "s"),
    "random_shape": ("#009E73", "^"),
    "random_phase": ("#CC79A7", "D"),
    "none": ("#000000", "v"),
}
DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2)), (0, (3, 1, 1, 1, 1, 1)))
_MORE_COLOURS = ("#E69F00", "#56B4E9", "#882255", "#999933", "#332288", "#888888")
_MORE_MARKERS = ("P", "X", "*", "<", ">", "p", "h", "d")
_SIZES = (5.5, 3.2, 4.4)  # hollow markers of different sizes stay visible where curves coincide
_SETTINGS: Any = {
    "font.serif": ["STIXGeneral", "DejaVu Serif"],
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "legend.columnspacing": 1.0,
    "axes.grid": True,
    "grid.color": "0.88",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.7,
    "pdf.fonttype": 42,  # IEEE refuses Type 3 fonts
    "savefig.dpi": 220,
}


def line_styles(schemes: Sequence[str]) -> list[LineStyle]:
    """Return a style per curve. A scheme's first has its colour and marker; no two curves share either."""
    schemes = ["ris" if scheme == "rigid" else scheme for scheme in schemes]
    spare = [style for scheme, style in SCHEME_STYLE.items() if scheme not in schemes]
    golden = (
        to_hex(colorsys.hsv_to_rgb(0.618 * i % 1, 0.9 - 0.3 * (i % 2), 0.75)) for i in itertools.count(1)
    )
    colours = itertools.chain((colour for colour, _ in spare), _MORE_COLOURS, golden)
    stars = ((5 + i // 3, i % 3, 0) for i in itertools.count(3))
    markers = itertools.chain((marker for _, marker in spare), _MORE_MARKERS, stars)
    styles = []
    for index, scheme in enumerate(schemes):
        is_first = scheme and scheme not in schemes[:index]  # a curve of plain numbers has no scheme
        colour, marker = SCHEME_STYLE[scheme] if is_first else (next(colours), next(markers))
        dash = DASHES[index and 1 + (index - 1) % (len(DASHES) - 1)]  # only the lowest line is solid
        looks = {"linestyle": dash, "markersize": _SIZES[index % len(_SIZES)]}
        styles.append({"color": colour, "marker": marker, "fillstyle": "none", **looks})
    return styles


def line_style(scheme: str, variant: int = 0) -> LineStyle:
    """Return one of `line_styles`, under the name that the first release's example imports."""
    return line_styles([scheme] * (variant + 1))[-1]


def _families_for(text: str) -> list[str]:
    """Return the usual font, then installed ones for the characters that it lacks."""
    families = []
    needed = set(text) - set(" \n")
    usual = [font_manager.findfont(name) for name in _SETTINGS["font.serif"]]

    def candidates() -> Iterator[str]:
        yield from usual
        yield from sorted(font_manager.findSystemFonts())  # Matplotlib's own list may predate a font

    for path in candidates():
        try:
            font = font_manager.get_font(path)
        except (RuntimeError, OSError):
            continue
        found = {character for character in needed if font.get_char_index(ord(character))}
        if path in usual or (found and font.scalable and font.style_name in ("Regular", "Book", "Roman")):
            if path not in usual:
                font_manager.fontManager.addfont(path)
            families.append(font.family_name)
            needed -= found
        if not needed:
            return families
    message = f"labels: no installed font has {''.join(sorted(needed))[:20]}, so the figure shows boxes;"
    warnings.warn(f"{message} install one such as Noto Sans CJK, then use redraw", InputWarning, stacklevel=2)
    return families


class _StyledFigure(Figure):
    """A figure that keeps its settings, which Matplotlib reads again for new ticks and a PDF's fonts."""

    settings: Any = None

    @contextmanager
    def styled(self) -> Iterator[None]:
        with matplotlib.rc_context(self.settings), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            yield

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with self.styled():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """Return the PNG that a notebook shows."""
        self.savefig(file := io.BytesIO(), format="png")
        return file.getvalue()


@contextmanager
def styled_figure(text: str = "", maths: bool = False) -> Iterator[Figure]:
    """Yield a figure whose fonts can show `text`.

    Without `maths`, dollar signs that are drawn within the block stay.
    """
    figure = _StyledFigure(layout="constrained")
    figure.settings = _SETTINGS | {"font.family": _families_for(text), "text.parse_math": maths}
    with figure.styled():
        yield figure
        # So that a later edit of a label behaves as usual:
        for x in (x for axes in figure.axes for x in (axes.xaxis.label, axes.yaxis.label, axes.title)):
            x.set_parse_math(maths or "$" not in x.get_text())


def save(figure: Figure, *paths: Path) -> None:
    for path in paths:
        with atomic(path) as file:
            figure.savefig(file, format=path.suffix[1:])
        figure.set_layout_engine(None)  # the first layout serves every format


@contextmanager
def column_figure(height: float, *paths: Path, columns: int = 1, text: str = "") -> Iterator[Figure]:
    """Yield a figure `height` inches high, and save it to each of `paths` when the block ends.

    Its fonts can show `text`.
    """
    with styled_figure(text) as figure:
        figure.set_size_inches(columns * COLUMN_INCHES, height)
        yield figure
    save(figure, *paths)
