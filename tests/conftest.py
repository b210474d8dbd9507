import jaxtyping
import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded(request, tmp_path, monkeypatch):
    """One thread, because the tests themselves run in parallel; and nothing written into the checkout."""
    jaxtyping.config.update("jaxtyping_disable", request.node.get_closest_marker("shapes") is None)
    torch.manual_seed(0)
    torch.set_num_threads(1)
    monkeypatch.chdir(tmp_path)
