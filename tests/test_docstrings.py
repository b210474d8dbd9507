"""Every public class and function has an example, and it runs."""

import doctest
import importlib.util
import shutil

import pytest
from helpers import ROOT
from matplotlib.figure import Figure

import fimtorch

PUBLIC = {name: getattr(fimtorch, name) for name in fimtorch.__all__ if name != "__version__"}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example(name):
    assert ">>>" in PUBLIC[name].__doc__
    if name in ("import_sionna", "trace_problem") and not importlib.util.find_spec("sionna"):
        pytest.skip("needs Sionna RT")
    shutil.copy(ROOT / "examples" / "paths.csv", ".")
    problem = fimtorch.Scenario().draw(8)
    given = {
        "fimtorch": fimtorch,
        "problem": problem,
        "best": fimtorch.Joint()(problem),
        "axes": Figure().subplots(),
    }
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs=given):
        runner.run(test)
    assert runner.failures == 0 < runner.tries
