import gc

import pytest
import torch
from hypothesis import settings

# With torch loaded, frequent collections would take a twentieth of the suite's time.
gc.set_threshold(50_000)
settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _same_initial_weights():
    """A network that a test builds must not depend on which tests ran before it."""
    torch.default_generator.manual_seed(0)


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)
