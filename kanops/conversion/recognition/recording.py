"""Records one forward pass as a graph, whose inputs are x, its number of rows and a device.

Unlike a symbolic trace it has real tensors, so `len(x)`, assertions and filling a tensor in place
all work. An integer that is a multiple of the number of rows is taken to follow from it.
"""

import operator
import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.overrides import TorchFunctionMode

from kanops.seeding import get_other_generators
from kanops.torch_private import get_version

# Their results are no tensors, and hold nothing of a tensor's values.
_LAYOUT_QUERIES = {
    "__hash__", "__len__", "device", "dim", "dtype", "is_contiguous", "is_floating_point", "ndim",
    "numel", "shape", "size",
}  # fmt: skip
_PLAIN_ARGUMENTS = (bool, str, type(None), type(...), torch.dtype, torch.memory_format)
_PRODUCT_MODULES = (nn.Linear, nn.Conv1d, nn.Conv2d)


@dataclass
class Recording:
    """Each node that gave a tensor has its "shape" in `meta`."""

    module: nn.Module
    row_count: int
    graph: fx.Graph
    x: fx.Node
    rows: fx.Node
    device: fx.Node
    # The tensors that were read with autograd off, as in an autograd function of the host's own.
    read_without_autograd: set[str] = field(default_factory=set)
    # What a replay would miss, in words.
    objections: list[str] = field(default_factory=list)

    def shape(self, node: fx.Node, rows: int) -> tuple[int, ...]:
        """Returns the shape that a node has for another number of rows."""
        count = self.row_count
        return tuple(n // count * rows if n % count == 0 else n for n in node.meta["shape"])

    def count_per_row(self, node: fx.Node) -> int:
        """Returns the values that it has for each row, or 0 if it does not go by rows."""
        count, rest = divmod(node.meta.get("shape", torch.Size()).numel(), self.row_count)
        return 0 if rest else count


def is_called_whole(module: nn.Module) -> bool:
    """Whether it stays a call: torch's norms, activations and dropouts do."""
    is_torchs = type(module).forward.__module__.startswith("torch.nn.")
    is_container = type(module).forward is nn.Module.forward
    return is_torchs and not is_container and not isinstance(module, _PRODUCT_MODULES)


def list_inlined(module: nn.Module, path: str = "") -> Iterator[tuple[str, nn.Module]]:
    """Yields the module, and those within it whose work is recorded step by step."""
    yield path, module
    for name, child in module.named_children():
        if not is_called_whole(child):
            yield from list_inlined(child, join_path(path, name))


def join_path(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def list_tensors(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Yields its parameters and buffers, and the tensors that are plain attributes."""
    yield from module.named_parameters()
    yield from module.named_buffers()
    for path, part in module.named_modules():
        for name, value in vars(part).items():
            if isinstance(value, Tensor):
                yield join_path(path, name), value


def set_item(tensor: Tensor, index: Any, value: Any) -> Tensor:
    tensor[index] = value
    return tensor


@cache
def _name_methods() -> dict[int, str]:
    methods = {name: getattr(Tensor, name) for name in dir(Tensor)}
    return {id(method): name for name, method in methods.items() if callable(method)}


class _Recorder(TorchFunctionMode):
    def __init__(self, module: nn.Module, x: Tensor) -> None:
        super().__init__()
        graph = fx.Graph()
        given, rows, device = map(graph.placeholder, ("x", "rows", "device"))
        self.recording = Recording(module, len(x), graph, given, rows, device)
        self.graph = graph
        self.paths = {id(tensor): path for path, tensor in list_tensors(module)}
        # By a tensor's id. Holding the tensor keeps another from getting that id.
        self.nodes: dict[int, tuple[fx.Node, Tensor]] = {}
        self.is_paused = False
        self._bind(x, self.recording.x)

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if not self.is_paused:
            self._record_function(func, args, kwargs, result)
        return result

    def call_whole(self, path: str, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self.is_paused:
            return forward(*args, **kwargs)
        self.is_paused = True
        result = forward(*args, **kwargs)
        self._bind(result, self.graph.call_module(path, *self.convert((args, kwargs))))
        self.is_paused = False
        return result

    def _record_function(self, func: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        is_property = func.__name__ == "__get__"
        name = func.__self__.__name__ if is_property else func.__name__
        if name in _LAYOUT_QUERIES:
            return
        if name == "__setitem__":
            func, result = set_item, args[0]
        parts = result if isinstance(result, tuple | list) else [result]
        if not all(isinstance(part, Tensor) for part in parts):
            self.recording.objections.append(f"it calls {name}, whose result may steer its forward")
            return
        args, kwargs = self.convert((args, kwargs))
        if is_property:
            node = self.graph.call_function(getattr, (args[0], name))
        elif (method := _name_methods().get(id(func))) is not None:
            node = self.graph.call_method(method, args, kwargs)
        else:
            node = self.graph.call_function(func, args, kwargs)
        node.meta["name"] = name.strip("_")
        if not torch.is_grad_enabled():
            read = {str(n.target) for n in node.all_input_nodes if n.op == "get_attr"}
            self.recording.read_without_autograd |= read
        self._bind(result, node)

    def _bind(self, result: Any, node: fx.Node) -> None:
        if isinstance(result, Tensor):
            self.nodes[id(result)] = node, result
            node.meta["shape"] = result.shape
        elif isinstance(result, tuple | list):
            for n, part in enumerate(result):
                self._bind(part, self.graph.call_function(operator.getitem, (node, n)))

    def convert(self, arguments: Any) -> Any:
        return fx.node.map_aggregate(arguments, self._convert_one)

    def _convert_one(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            if id(value) not in self.nodes:
                if id(value) not in self.paths:
                    raise ValueError("its forward reads a tensor that is none of its attributes")
                self._bind(value, self.graph.get_attr(self.paths[id(value)]))
            return self.nodes[id(value)][0]
        if isinstance(value, _PLAIN_ARGUMENTS):
            return value
        if isinstance(value, torch.device):
            return self.recording.device
        if isinstance(value, Integral):
            multiple, rest = divmod(int(value), self.recording.row_count)
            if rest or not multiple:
                return int(value)
            return self.graph.call_function(operator.mul, (self.recording.rows, multiple))
        if isinstance(value, Real):
            return float(value)
        raise ValueError(f"its forward hands torch a {type(value).__name__}")


def record(module: nn.Module, x: Tensor) -> Recording:
    """Calls the module, which must be a copy."""
    recorder = _Recorder(module, x)
    inlined = list(list_inlined(module))
    whole = {
        child: join_path(path, name)
        for path, part in inlined
        for name, child in part.named_children()
        if is_called_whole(child)
    }
    before = [_take_stock(part) for _, part in inlined]
    x_version = get_version(x)
    random_state = pickle.dumps(get_other_generators())
    for child, path in whole.items():
        child.forward = partial(recorder.call_whole, path, child.forward)
    try:
        with recorder:
            y = module.forward(x)
    finally:
        for child in whole:
            del child.forward
    objections = recorder.recording.objections
    if isinstance(y, Tensor):
        recorder.graph.output(recorder.convert(y))
    else:
        objections.append(f"its forward returns a {type(y).__name__}, and not a tensor")
    if get_version(x) != x_version:
        objections.append("its forward writes to its input")
    if pickle.dumps(get_other_generators()) != random_state:
        objections.append("it draws random numbers outside torch")
    for (path, part), stock in zip(inlined, before, strict=True):
        changed = sorted({name for name, *_ in _take_stock(part).keys() ^ stock.keys()})
        objections += [f"its forward stores {join_path(path, name)}" for name in changed]
    return recorder.recording


def _take_stock(module: nn.Module) -> dict[tuple[str, int, int | None], Any]:
    """Returns its own attributes, under keys that change if one is replaced or written to."""
    own = dict(module.named_parameters(recurse=False)) | dict(module.named_buffers(recurse=False))
    stock = {}
    for name, value in (vars(module) | own).items():
        state = None
        if isinstance(value, Tensor):
            state = get_version(value)
        elif isinstance(value, list | dict | set):
            state = len(value)
        stock[name, id(value), state] = value
    return stock
