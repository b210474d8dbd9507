import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ENVIRONMENT, ROOT


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Runs a command of the installed package, with no path to the checkout."""
    site = tmp_path_factory.mktemp("site")
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", site]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, ROOT], check=True)
    assert (site / "fimtorch" / "py.typed").exists()

    def command(name, *overrides):
        arguments = [sys.executable, site / "bin" / f"fimtorch-{name}", *overrides]
        return subprocess.run(
            arguments, env=ENVIRONMENT | {"PYTHONPATH": str(site)}, capture_output=True, text=True
        )

    return command


@pytest.mark.slow
def test_an_installed_wheel_runs_the_examples_outside_the_checkout(installed):
    shutil.copytree(ROOT / "examples" / "own", ".", dirs_exist_ok=True)

    def solved(*overrides):
        out = f"out{len(list(Path().glob('out*')))}"
        done = installed(
            "solve", "--config-dir", "conf", "drops=3", "scenario.ny=3", *overrides, f"out={out}"
        )
        assert done.returncode == 0, done.stderr
        return json.loads(Path(out, "summary.json").read_text())

    assert solved("study=comparison.yaml")["engine"] == "compiled, torch"
    assert solved("solver=learned", "schemes=[fim]")["schemes"]["fim"]["ratio_to_joint"] > 0.9
    ideal, lossy = (
        solved("solver=joint", "scenario=paper_fitted", "schemes=[ris]", *x)["schemes"]["ris"]["mean"]
        for x in ([], ["channel=lossy"])
    )
    assert lossy < ideal
    found = solved("solver=joint", "scenario=near_field", "objective=energy_efficiency", "schemes=[fim,ris]")
    assert found["objective"]["unit"] == "bit/J/Hz"
    assert found["schemes"]["fim"]["gain_over_ris_percent"] > 0

    done = installed("train", "--config-dir", "conf", "model=phases", "experiment=smoke", "out=net")
    assert done.returncode == 0, done.stderr
    checkpoint = ["solver=learned", "solver.checkpoint=net/best.ckpt", "schemes=[ris]"]
    assert "as solver.network=MODULE.PhaseNetwork" in installed("solve", *checkpoint).stderr
    assert (
        solved(*checkpoint, "solver.network=own_network.PhaseNetwork")["schemes"]["ris"]["ratio_to_joint"]
        > 0.5
    )


def test_links_in_the_docs_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"(?:\]\(|src=\")(?!http)([^)#\"]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
