"""List every exported name with its summary and its source file. Run it to rewrite api.md."""

import inspect
import re
from pathlib import Path

import fimtorch

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """# API reference

This page lists every name that `import fimtorch` offers, and `fimtorch.__version__` gives the release. \
Each name's source file has its full docstring, with the arguments and an example. `help(fimtorch.Joint)` \
prints the same, and `make docs` builds this page with all docstrings below the tables.

In the docstrings' examples, `problem` is `fimtorch.Scenario().draw(8)`, `best` is \
`fimtorch.Joint()(problem)`, and `axes` is a Matplotlib axis.

<!-- Written by `python docs/reference.py`. Edit the docstrings, not this file. -->
"""
# A name stands under the first heading that lists a beginning of its module's name.
HEADINGS = {
    "Scenarios and CSI errors": ("scenarios",),
    "Objectives and constraints": ("model.objectives", "model.constraints", "model.crb", "model.variables"),
    "Problems, channels and solutions": ("model",),
    "Solvers and beamformers": ("solvers", "algorithms"),
    "Pilots and estimators": ("estimation",),
    "Learning": ("learning", "blocks"),
    "Files and ray tracers": ("io",),
    "Studies and pictures": ("studies",),
    "Errors and warnings": ("",),
}


def exported() -> dict[str, object]:
    names = {name: getattr(fimtorch, name) for name in fimtorch.__all__ if name != "__version__"}
    return names | {f"blocks.{name}": getattr(fimtorch.blocks, name) for name in fimtorch.blocks.__all__}


def summary(value: object) -> str:
    """The docstring's first paragraph, as the cell of a table."""
    paragraph = (inspect.getdoc(value) or "").partition("\n\n")[0]
    return re.sub(r"([|*])", r"\\\1", " ".join(paragraph.split()))


def page() -> str:
    rows: dict[str, list[str]] = {heading: [] for heading in HEADINGS}
    for name, value in sorted(exported().items(), key=lambda item: item[0].lower()):
        module = (value.__name__ if inspect.ismodule(value) else value.__module__).removeprefix("fimtorch.")
        heading = next(heading for heading, modules in HEADINGS.items() if module.startswith(modules))
        file = module.replace(".", "/") + ".py"
        cells = (f'<a id="fimtorch.{name}"></a>`{name}`', summary(value), f"[{file}](../fimtorch/{file})")
        rows[heading].append(f"| {' | '.join(cells)} |\n")
    header = "| Name | Summary | Source |\n|---|---|---|\n"
    return INTRODUCTION + "".join(f"\n## {heading}\n\n{header}{''.join(x)}" for heading, x in rows.items())


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
