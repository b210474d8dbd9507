"""The manual's code blocks and the tutorial run."""

import ast
import importlib.util
import pkgutil
import re
import runpy
import shlex
import shutil
import sys
import types
from pathlib import Path

import nbclient
import nbformat
import pytest
import yaml
from helpers import ENVIRONMENT, ROOT
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import fimtorch
from fimtorch.cli.solve import solve
from fimtorch.cli.train import train
from fimtorch.files import CONF

pytestmark = pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
}
SMALL = {
    "solve": ["drops=2", "cluster.executor=none", "check_with_joint=false"],
    "train": [
        "++data.mix=null",
        "data.train=4",
        "data.val=2",
        "data.test=2",
        "trainer.max_epochs=1",
        "trainer.enable_progress_bar=false",
    ],
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    found = (re.match(r"(?:python |fimtorch-)(solve|train)(?:\.py)?(.*)", line) for line in lines)
    return [(match[1], shlex.split(match[2], comments=True)) for match in found if match]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page in ("unfolding.md", "scenes.md")))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_python_blocks(page, monkeypatch):
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    runnable = [
        code for code in blocks(page, "python") if "sionna" not in code or importlib.util.find_spec("sionna")
    ]
    for code in runnable:
        exec(code, vars(module))
    assert not runnable or any(x is fimtorch or isinstance(x, type) for x in vars(module).values())


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
@pytest.mark.slow
def test_commands(page):
    """On few drops, for few iterations and on this machine. A multirun takes each list's first."""
    shutil.copytree(ROOT / "examples", "examples")
    shutil.copytree(ROOT / "examples" / "own", ".", dirs_exist_ok=True)
    shutil.copytree(CONF, "conf", dirs_exist_ok=True)  # one folder stands for ours and --config-dir
    for number, (name, words) in enumerate(commands(page)):
        words = [word.partition(",")[0] for word in words if word != "-m"] if "-m" in words else words
        words = ["study=fig4" if x == "study=all" and page != "reproduction.md" else x for x in words]
        words = words[2:] if words[:1] == ["--config-dir"] else words
        with initialize_config_dir(str(Path("conf").absolute()), version_base="1.3"):
            config = OmegaConf.to_container(
                compose(name, [f"out=out{number}", *words, *SMALL[name]]), resolve=True
            )
            if "max_iterations" in config["solver"]:
                config["solver"]["max_iterations"] = 4
            {"solve": solve, "train": train}[name](config)
        written = Path(config["out"]).rglob("summary.json" if name == "solve" else "report.json")
        assert config.get("redraw") or any(written)


@pytest.mark.parametrize(
    ("number", "plots"), [(0, {"wsr", "gain"}), (2, {"metric", "trade_off"}), (3, {"wsr", "gain"})]
)
@pytest.mark.sweep
def test_the_studies_in_the_manual(number, plots):
    study = yaml.safe_load(blocks("studies.md", "yaml")[number])
    assert {row["plot"] for row in fimtorch.run_study(study, "drops=2", out="out")} == {*plots, ""}


def test_the_styled_figure_is_the_example():
    assert blocks("studies.md", "yaml")[1] == (ROOT / "examples" / "styled.yaml").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_tutorial(monkeypatch):
    for name in ("OMP_NUM_THREADS", "PYTHONPATH"):
        monkeypatch.setenv(name, ENVIRONMENT[name])
    notebook = nbformat.read(ROOT / "examples" / "tutorial.ipynb", 4)
    nbclient.execute(notebook, cwd=".")
    assert "image/png" in notebook.cells[-1].outputs[-1]["data"]
    assert Path("outputs/tutorial/study.pdf").exists()


def test_the_table_of_features_is_the_plans():
    script = runpy.run_path(str(ROOT / "docs" / "features.py"))
    assert script["table"]() in script["PAGE"].read_text(encoding="utf-8"), "run python docs/features.py"


def test_the_reference_lists_the_exported_names():
    script = runpy.run_path(str(ROOT / "docs" / "reference.py"))
    assert script["page"]() == PAGES["api.md"], "run python docs/reference.py"


def test_links_to_the_reference_find_their_name():
    linked = set(re.findall(r"api\.md#([\w.]+)", "".join(PAGES.values())))
    assert linked
    assert linked <= set(re.findall(r'<a id="([\w.]+)">', PAGES["api.md"]))


def released_names():
    """The exported names, and those of the table under Compatibility."""
    rows = re.findall(r"^\| `(fimtorch\.[\w.]+)` \|(.*)", PAGES["development.md"], re.MULTILINE)
    listed = {f"{module}.{name}" for module, names in rows for name in re.findall(r"`(\w+)`", names)}
    exported = {f"{x.__name__}.{name}" for x in (fimtorch, fimtorch.blocks) for name in x.__all__}
    return listed | exported


def names_used(code):
    """The dotted names of fimtorch that the code imports, or reads as attributes of the package."""
    names = set()
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            names.add(f"{node.value.id}.{node.attr}")
    return {name for name in names if name.startswith("fimtorch.")}


def test_the_released_names_exist():
    assert "fimtorch.solvers.system.System" in released_names()
    for name in released_names():
        pkgutil.resolve_name(":".join(name.rsplit(".", 1)))


def test_the_examples_and_the_manual_use_released_names_only():
    programs = [(path.name, path.read_text(encoding="utf-8")) for path in (ROOT / "examples").rglob("*.py")]
    programs += [(page, code) for page in PAGES for code in blocks(page, "python")]
    cells = nbformat.read(ROOT / "examples" / "tutorial.ipynb", 4).cells
    programs += [("tutorial.ipynb", cell.source) for cell in cells if cell.cell_type == "code"]
    for source, code in programs:
        assert not names_used(code) - released_names(), source


@pytest.mark.parametrize(
    "code",
    [
        "import fimtorch.model.links",
        "from fimtorch import model",
        "def f():\n    from fimtorch.model.links import (\n        Links,\n    )",
        "import fimtorch\nfimtorch.model.links.Links",
    ],
)
def test_an_internal_name_would_be_seen(code):
    assert names_used(code) - released_names()


def test_the_gallery_has_every_shipped_study():
    shown = re.findall(r"`python solve.py study=(\w+)", PAGES["gallery.md"])
    assert sorted(shown) == sorted(path.stem for path in (CONF / "studies").glob("*.yaml"))
