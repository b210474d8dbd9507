"""Modules import only from below. Imports inside functions and under TYPE_CHECKING count too."""

import ast
import functools
import graphlib
import importlib

import pytest
from helpers import ROOT

import fimtorch

LAYERS = [
    "model",
    "estimation",
    "scenarios",
    "algorithms",
    "kernels",
    "solvers",
    "learning",
    "io",
    "studies",
    "cli",
]


@functools.cache
def imports_under(folder):
    """What each module imports, along with the packages whose __init__ that runs."""
    files = {
        ".".join(path.relative_to(folder.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in folder.rglob("*.py")
    }
    graph = {}
    for module, path in files.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                inner = {f"{node.module}.{alias.name}" for alias in node.names}
                names |= {name if name in files else node.module for name in inner}
        packages = {name.rsplit(".", depth)[0] for name in names for depth in range(1, name.count("."))}
        graph[module] = names | {name for name in packages if not f"{module}.".startswith(f"{name}.")}
    return graph


def test_there_is_no_import_circle():
    graph = imports_under(ROOT / "fimtorch")
    assert "fimtorch.solvers.plan" in graph["fimtorch.solvers.base"]
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize(
    "closing",
    ["import p.q.a", "def f():\n    from p.q import a", "if TYPE_CHECKING:\n    from p.q.a import x"],
)
def test_a_circle_within_a_folder_would_be_seen(closing, tmp_path):
    (folder := tmp_path / "p" / "q").mkdir(parents=True)
    (folder / "a.py").write_text("from p.q.b import y")
    (folder / "b.py").write_text(closing)
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports_under(folder.parent)).prepare()


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_folder_imports_only_from_the_layers_before_it(layer):
    later = [f"fimtorch.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]]
    forbidden = (*later, *["hydra"] * (layer != "studies"))
    for module, names in imports_under(ROOT / "fimtorch").items():
        if module.startswith(f"fimtorch.{layer}"):
            assert not [name for name in names if name.startswith(forbidden)], module


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("base", "Solver"),
        ("bcd", "BCD"),
        ("joint", "Joint"),
        ("loop", "SolverState run"),
        ("point", "evaluate precondition"),
        ("position", "Position"),
        ("schemes", "SCHEMES Scheme find_scheme"),
        ("system", "Design Outcome System"),
    ],
)
def test_the_released_import_paths_of_the_solvers_work(module, names):
    released = vars(importlib.import_module(f"fimtorch.solvers.{module}"))
    assert set(names.split()) <= released.keys()
    assert all(released[name] is vars(fimtorch)[name] for name in names.split() if name in fimtorch.__all__)
