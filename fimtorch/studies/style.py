"""The look of every figure: one IEEE column wide, and readable in greyscale."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from fimtorch.files import atomic

COLUMN_INCHES = 3.5
# Okabe and Ito's colours for colour-blind readers, and a marker of its own for each scheme.
SCHEME_STYLE = {
    "fim": ("#D55E00", "o"),
    "ris": ("#0072B2", "s"),
    "random_shape": ("#009E73", "^"),
    "random_phase": ("#CC79A7", "D"),
    "none": ("#000000", "v"),
}
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2)), (0, (3, 1, 1, 1, 1, 1)))
_FILLS = ("full", "none", "left", "bottom", "right")
_SETTINGS: Any = {
    "font.family": "serif",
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
    "text.parse_math": False,  # a user's $ stays a $
    "savefig.dpi": 220,
}


def line_style(scheme: str, variant: int = 0) -> dict[str, Any]:
    """A scheme's colour and marker. Further curves of the same scheme differ in dash and fill."""
    colour, marker = SCHEME_STYLE[scheme]
    dash, fill = _DASHES[variant % len(_DASHES)], _FILLS[variant % len(_FILLS)]
    return {"color": colour, "marker": marker, "linestyle": dash, "fillstyle": fill}


@contextmanager
def column_figure(height: float, *paths: Path, columns: int = 1) -> Iterator[Figure]:
    """A figure `height` inches high, saved to each of `paths` when the block ends."""
    with matplotlib.rc_context(_SETTINGS):
        figure = Figure(figsize=(columns * COLUMN_INCHES, height), layout="constrained")
        yield figure
        for path in paths:
            with atomic(path) as file:
                figure.savefig(file, format=path.suffix[1:])
