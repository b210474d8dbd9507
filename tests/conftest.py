import gc
from collections import defaultdict

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A sweep's quick cases are those that its marker names, or else the first. The others become slow."""
    sweeps = defaultdict(list)
    for item in items:
        if item.get_closest_marker("sweep") and not item.get_closest_marker("slow"):
            sweeps[item.function].append(item)
    for cases in sweeps.values():
        names = cases[0].get_closest_marker("sweep").args
        quick = [case for case in cases if case.callspec.id in names] if names else cases[:1]
        if len(quick) < len(names) < len(cases):
            raise pytest.UsageError(f"{cases[0].originalname}: not all of {names} are cases of this sweep")
        for case in cases:
            if case not in quick:
                case.add_marker("slow")


@pytest.fixture(autouse=True)
def seeded(tmp_path, monkeypatch):
    """One thread, because the tests themselves run in parallel; and nothing written into the checkout."""
    gc.freeze()  # or each collection would search all that the libraries and earlier tests have loaded
    torch.manual_seed(0)
    torch.set_num_threads(1)
    monkeypatch.chdir(tmp_path)
