"""Keeps work that takes and gives NumPy arrays on the CPU, whatever torch's default device is."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def defaulting_to_cpu() -> Iterator[None]:
    """It can also decorate a function."""
    if torch.get_default_device().type == "cpu":  # A device's block slows down every operation.
        yield
        return
    with torch.device("cpu"):
        yield
