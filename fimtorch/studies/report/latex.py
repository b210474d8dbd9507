"""A study's means as tables for LaTeX. They need no package."""

import math
import re
import unicodedata
from pathlib import Path

from fimtorch.errors import warn
from fimtorch.files import atomic
from fimtorch.studies.report.labels import axis_label
from fimtorch.studies.report.options import FigureOptions
from fimtorch.studies.report.table import Row, grouped, name_of, shares_left, without_baseline, y_label

HEAD = "% fimtorch table, format_version "
FORMAT_VERSION = 1
_GREEK = {
    x: "\\" + (name.lower() if x.islower() else name.title())
    for x in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
    for name in [unicodedata.name(x).split()[-1].replace("LAMDA", "LAMBDA")]
} | {x: rf"\mathrm{{{y}}}" for x, y in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)}
_COMMANDS = """
    ϑ vartheta ς varsigma ϕ phi ϵ epsilon ϱ varrho µ mu ℓ ell × times ± pm ∓ mp · cdot ÷ div ≤ le ≥ ge ≠ ne
    ≈ approx ∼ sim ≃ simeq ≡ equiv ≪ ll ≫ gg ∝ propto ∞ infty √ surd ∑ sum ∏ prod ∫ int ∂ partial ∇ nabla
    ∆ Delta ∈ in ∠ angle ⊥ perp ‖ Vert ⊙ odot ⊗ otimes → rightarrow ← leftarrow ↔ leftrightarrow ↑ uparrow
    ↓ downarrow ⇒ Rightarrow
""".split()  # noqa: SIM905
_SYMBOLS = {  # as they are written in maths
    **_GREEK,
    **{x: f"\\{y}" for x, y in zip(_COMMANDS[::2], _COMMANDS[1::2], strict=True)},
    **{x: f"{{}}^{y}" for x, y in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-", strict=True)},
    **{x: f"{{}}_{y}" for x, y in zip("₀₁₂₃₄₅₆₇₈₉", "0123456789", strict=True)},
    "°": r"{}^\circ",
    "′": "'",
    "−": "-",
}
_IN_MATHS = {x: f"\\{x}" for x in "&%#"} | {x: f"{{{y}}}" for x, y in _SYMBOLS.items()}
_IN_TEXT = {
    **{x: f"\\{x}" for x in "&%$#_{}"},
    **{x: f"{{{x}}}" for x in "[*-`"},  # they could belong to the line break before, or form a ligature
    **{x: f"${y}$" for x, y in (_SYMBOLS | {x: x for x in "<>|"}).items()},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
}
# What pdfLaTeX cannot set without a package: all but Latin letters, and some of those.
_NEEDS_PACKAGE = re.compile("[^\x00-\u017f–—‘’“”…]|[«»ÐÞðþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲųſ]")


def _in_maths(token: re.Match[str]) -> str:
    """Convert a character, or an escaped one, to what LaTeX takes between dollar signs."""
    return _IN_MATHS.get(token[0], token[0] if token[0].isascii() else f"\\mbox{{{token[0]}}}")


def escaped(text: str, maths: bool) -> str:
    """Escape text for LaTeX. With `maths`, the commands between dollar signs are left as they are."""
    text = unicodedata.normalize("NFC", text)
    parts = re.split(r"((?<!\\)\$.+?(?<!\\)\$)", text) if maths else [text]
    plain = (x.replace(r"\$", "$") if maths else x for x in parts[::2])
    parts[::2] = [x.translate(str.maketrans(_IN_TEXT)) for x in plain]
    parts[1::2] = [re.sub(r"\\.|.", _in_maths, x) for x in parts[1::2]]
    result = "".join(parts)
    if unknown := _NEEDS_PACKAGE.findall(result):
        warn(
            f"{text}: its table for LaTeX keeps {' '.join(dict.fromkeys(unknown))}, which may need a package"
        )
    return result


def _cell(row: Row | None, share: float) -> str:
    """Format a row's mean and half interval, to the second digit of that interval."""
    if row is None or not math.isfinite(row.mean):
        return "--"
    half = 0.0 if row.ci_high is None else row.ci_high - row.mean
    size = half if half > 1e-9 * abs(row.mean) else abs(row.mean) / 100
    digits = max(0, 1 - math.floor(math.log10(size))) if size else 0
    text = f"${row.mean:.{digits}f}" + f" \\pm {half:.{digits}f}" * (row.ci_high is not None) + "$"
    return text + f" ({min(share, 0.99) * 100:.0f}\\% of the drops)" * (share < 1)


def write_latex(path: Path, rows: list[Row], options: FigureOptions) -> None:
    """Write one `tabular` for each quantity that is plotted against a sweep, or else for the objective."""
    if path.exists() and not path.read_bytes().startswith(HEAD.encode()):
        warn(f"{path}: is not a table of fimtorch's, so it is left as it is; rename it to get one")
        return
    means = [row for row in rows if row.x is None or row.plot == "trade_off"]
    objective = "value" if any(row.metric == "value" for row in means) else "wsr"
    means = [row for row in means if row.plot] or [row for row in means if row.metric == objective]
    lines = [f"{HEAD}{FORMAT_VERSION}: means, with half their 95% intervals"]
    share = shares_left(rows)

    def line(*cells: str) -> str:
        return " & ".join(cells) + r" \\"

    def quantity(row: Row) -> tuple[str, str, str]:
        """Return a row's table. Two objectives with one label share it, as they share a panel."""
        return row.plot if row.plot == "wsr" else row.metric, row.parameter, y_label(row)

    for (_, parameter, label), panel in grouped(means, quantity).items():
        some = without_baseline(panel)
        curves = list(grouped(some, lambda row: row.curve))
        names = [axis_label(parameter), *(str(options.style_of(x).get("label", x)) for x in curves)]
        lines += [
            f"\\begin{{tabular}}{{l{'r' * len(curves)}}}\n\\hline",
            line("", f"\\multicolumn{{{len(curves)}}}{{c}}{{{escaped(label, options.maths)}}}"),
            line(*(escaped(x, options.maths) for x in names)) + " \\hline",
        ]
        if not all(row.scheme for row in some) and not any(isinstance(row.value, str) for row in some):
            some = sorted(some, key=lambda row: row.value)  # plain numbers may lie between the sweep's values
        for value, points in grouped(some, lambda row: row.value).items():
            found = ({row.curve: row for row in points}.get(curve) for curve in curves)
            first = escaped(value, options.maths) if isinstance(value, str) else f"${name_of(value)}$"
            lines.append(line(first, *(_cell(row, share(row) if row else 1) for row in found)))
        lines.append("\\hline\n\\end{tabular}\n")
    with atomic(path) as file:
        file.write("\n".join(lines).encode())
