import gc

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a sweep, the first case that is not marked slow stays quick."""
    begun = set()
    for item in items:
        if item.get_closest_marker("sweep") and not item.get_closest_marker("slow"):
            if item.function in begun:
                item.add_marker("slow")
            begun.add(item.function)


@pytest.fixture(autouse=True)
def seeded(tmp_path, monkeypatch):
    """One thread, because the tests themselves run in parallel; and nothing written into the checkout."""
    gc.freeze()  # or each collection would search all that the libraries and earlier tests have loaded
    torch.manual_seed(0)
    torch.set_num_threads(1)
    monkeypatch.chdir(tmp_path)
