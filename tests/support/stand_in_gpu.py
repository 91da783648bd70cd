"""A GPU's choice of back ends, with stand-ins that run on CPU tensors."""

from unittest import mock

import pytest
import torch

import kanops
from kanops import backends
from kanops.backends import loading
from kanops.backends.cpu import plans
from kanops.backends.eager.backend import PlainBackend
from kanops.backends.gpu import costs
from kanops.backends.gpu.backend import GpuBackend
from kanops.backends.interface import Call
from kanops.edges import Routing, RowList, Sizes

A100 = costs.describe_card("A100", 108, (8, 0), 1.555e12)
Right = PlainBackend


class WrongOutput(Right):
    def forward(self, call, y):
        super().forward(call, y)
        y[0, ..., -1] += 1


@pytest.fixture
def gpu(tmp_path, monkeypatch):
    """Returns a function that installs stand-ins for the back ends."""
    monkeypatch.setenv("KANOPS_CACHE", str(tmp_path))
    plans._plans.clear()  # These would take a CPU tensor past the stand-ins.
    chooser = GpuBackend()
    chooser.card, chooser.is_capturing = lambda device: A100, lambda: False
    loaded = {"gpu": chooser, "plain": PlainBackend()}

    def install(**kinds):
        for name, kind in kinds.items():
            loaded[name] = kind()
            loaded[name].name = name
        return loaded

    with (
        mock.patch.object(loading, "_backend_or_reason", lambda n: loaded.get(n, "not built")),
        mock.patch.object(backends, "has_no_kernels", lambda x: False),
        mock.patch.object(
            backends,
            "choose",
            lambda x, edges: None if backends.forced_name() == "reference" else chooser,
        ),
    ):
        yield install


def call_of(rows, inputs, outputs, grid=5, dtype=torch.float32, groups=1, experts=0):
    edges, x = kanops.KANLinear(1, 1, grid)._edges(), torch.zeros(1)
    listed = experts and RowList(Routing(torch.zeros(1, 1), x, x, torch.zeros(experts + 1)), 0)
    return Call(Sizes(rows, groups, inputs, outputs, grid + 3), edges, x, (), dtype, listed or None)
