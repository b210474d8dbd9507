import ast
import os
import re
import subprocess
import sys
from pathlib import Path

from helpers import ROOT

LAYERS = ["model", "scenarios", "solvers", "learning", "io", "studies", "cli"]


def test_an_installed_wheel_solves_outside_the_checkout(tmp_path):
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, ROOT], check=True)
    arguments = ["site/bin/fimtorch-solve", "solver=learned", "drops=2", "study=fig4", "out=out"]
    subprocess.run(
        [sys.executable, *arguments], env=os.environ | {"PYTHONPATH": str(tmp_path / "site")}, check=True
    )
    assert Path("out/fig4.pdf").exists()
    assert Path("site/fimtorch/py.typed").exists()


def test_a_folder_imports_only_from_those_above_it():
    for index, layer in enumerate(LAYERS):
        forbidden = [f"fimtorch.{name}" for name in LAYERS[index + 1 :]] + ["hydra"] * (layer != "cli")
        for path in (ROOT / "fimtorch" / layer).rglob("*.py"):
            nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
            imported = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
            imported += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
            assert not [name for name in imported if name.startswith(tuple(forbidden))], path


def test_links_in_the_docs_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"(?:\]\(|src=\")(?!http)([^)#\"]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
