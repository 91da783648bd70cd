import os
import sys

import pytest
import torch

sys.path.insert(0, os.path.dirname(__file__))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.name.endswith("_cases.py"):  # The pretend device hides the `cuda` back end.
            item.add_marker(pytest.mark.filterwarnings("ignore::kanops.FallbackWarning"))
