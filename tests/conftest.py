import gc

import pytest
import torch
from hypothesis import settings

# With torch loaded, frequent collections would take a twentieth of the suite's time.
gc.set_threshold(50_000)
settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)
