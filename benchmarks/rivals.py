"""Other people's layers, where they are installed, each at its fastest settings."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor, nn

from kanops.nn.base import EdgeLayer
from kanops.reference.layer import layer as reference

Makers = dict[str, Callable[[], nn.Module]]

FULL = False  # set by --full: compile the peers too, and let the slowest in

# pykan holds several rows x in x out tensors at once.
_PYKAN_VALUES = 1 << 22


def _installed(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name) if find_spec(path.split(".")[0]) else None


class FirstOutput(nn.Module):
    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, x: Tensor) -> Tensor:
        return self.layer(x)[0]


class OnePerGroup(nn.Module):
    """No peer has groups."""

    def __init__(self, make: Callable[[], nn.Module], groups: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(make() for _ in range(groups))

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack(
            [layer(part) for layer, part in zip(self.layers, x.unbind(1), strict=True)], 1
        )


class PlainTorch(nn.Module):
    """Expand, then one matrix product: how ChebyKAN, FourierKAN and FastKAN (not on PyPI) work."""

    def __init__(self, layer: EdgeLayer) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, x: Tensor) -> Tensor:
        return reference(x, self.layer._edges())


def splines(rows: int, inputs: int, outputs: int, grid: int) -> Makers:
    makers: Makers = {}
    if efficient := _installed("neuralforecast.models.kan.KANLinear"):
        makers["efficient-kan"] = partial(efficient, inputs, outputs, grid)
    for name in ("inkan", "flashkan"):
        if layer := _installed(f"{name}.KANLayer"):
            makers[name] = partial(layer, inputs, outputs, grid)
    fits = rows * inputs * outputs <= (_PYKAN_VALUES if FULL else 0)
    if fits and (pykan := _installed("kan.KANLayer")):
        makers["pykan"] = lambda: FirstOutput(pykan(inputs, outputs, grid))
    return makers


def from_rmok(name: str, kind: str, *arguments: Any, **options: Any) -> Makers:
    layer = _installed(f"neuralforecast.models.rmok.{kind}")
    return {name: partial(layer, *arguments, **options)} if layer else {}


def eager_and_compiled(makers: Makers) -> Iterator[tuple[str, nn.Module]]:
    if FULL:
        torch.compiler.reset()  # or earlier shapes would make the compiler generalise
    for name, make in makers.items():
        yield name, make()
        if not FULL:
            continue
        compiled = make()
        for part in compiled.layers if isinstance(compiled, OnePerGroup) else [compiled]:
            part.compile(dynamic=False)
        yield f"{name}, compiled", compiled
