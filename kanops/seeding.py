"""Seeds only the generators that a job draws from. `torch.manual_seed` reseeds every GPU."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import nn

Devices = Iterable[torch.device]


def devices_of(module: nn.Module) -> set[torch.device]:
    return {t.device for t in (*module.parameters(), *module.buffers())}


def _list_accelerators(devices: Devices) -> list[torch.device]:
    """Returns those that have a generator of their own."""
    found = []
    for device in {*devices, torch.get_default_device()}:
        library = getattr(torch, device.type, None)
        if hasattr(library, "get_rng_state") and torch.get_device_module(device).is_available():
            found.append(device)
    return found


def seed_generators(seed: int, devices: Devices = ()) -> None:
    """Seeds the generators of the CPU, of the default device and of these devices."""
    torch.default_generator.manual_seed(seed)
    for device in _list_accelerators(devices):
        library = torch.get_device_module(device)
        if hasattr(library, "device"):
            with library.device(device):
                library.manual_seed(seed)
        else:  # Apple's GPU is the only one of its kind.
            library.manual_seed(seed)


@contextmanager
def forked_generators(devices: Devices = (), seed: int | None = None) -> Iterator[None]:
    """Puts those generators back after the block. With a seed, the block starts from that."""
    accelerators = _list_accelerators(devices)
    on_cpu = torch.get_rng_state()
    states = [torch.get_device_module(device).get_rng_state(device) for device in accelerators]
    try:
        if seed is not None:
            seed_generators(seed, accelerators)
        yield
    finally:
        torch.set_rng_state(on_cpu)
        for device, state in zip(accelerators, states, strict=True):
            torch.get_device_module(device).set_rng_state(state, device)


def get_other_generators() -> tuple[Any, Any]:
    """Returns the states of Python's generator and of NumPy's."""
    return random.getstate(), np.random.get_state()


@contextmanager
def forked_other_generators() -> Iterator[None]:
    """Puts those two back after the block."""
    pythons, numpys = get_other_generators()
    try:
        yield
    finally:
        random.setstate(pythons)
        np.random.set_state(numpys)
