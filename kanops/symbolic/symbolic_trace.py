"""Follows a forward pass with SymPy expressions.

Each tensor that depends on the input gets an integer tensor of its shape, which numbers nodes. A
node is an expression that is built only if an output needs it. An operation that only moves data
is simply run on the numbers.
"""

import ctypes
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import sympy
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakTensorKeyDictionary

from kanops.symbolic.constants import recognize
from kanops.symbolic.sympy_functions import call
from kanops.torch_private import tree_leaves, tree_map

_RESHAPES = {"view", "_unsafe_view", "reshape", "_to_copy"}
_MOVES = {
    "alias", "cat", "clone", "detach", "expand", "flip", "index", "index_select", "permute",
    "repeat", "select", "slice", "split", "split_with_sizes", "squeeze",
    *(f"{mode}_pad{n}d" for mode in ("replication", "reflection") for n in (1, 2, 3)),
    "stack", "t", "transpose", "unbind", "unfold", "unsqueeze",
}  # fmt: skip
_POINTWISE: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, alpha=1: a + alpha * b,
    "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": operator.pow,
    "abs": partial(call, "Abs"),
    "relu": lambda a: (a + call("Abs", a)) / 2,
    "sigmoid": lambda a: 1 / (1 + call("exp", -a)),
    "silu": lambda a: a / (1 + call("exp", -a)),
    **{name: partial(call, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tanh")},
}

# A snapped constant is within one rounding of its dtype, or a few in float64.
_FLOAT32_ROUNDING = 6e-8
_FLOAT64_ROUNDING = 1e-15
_FLOAT64_DIGITS = 17


def to_sympy_number(value: float) -> Any:
    """A constant that was snapped, and is still so to the last bit of its dtype, is written so."""
    if float(value).is_integer():
        return sympy.Integer(int(value))
    is_float32 = ctypes.c_float(value).value == value
    constant = recognize(value, _FLOAT32_ROUNDING if is_float32 else _FLOAT64_ROUNDING)
    return sympy.Float(value, _FLOAT64_DIGITS) if constant is None else constant.to_sympy()


def dot(weights: Sequence[float], expressions: Sequence[Any]) -> Any:
    pairs = zip(weights, expressions, strict=True)
    return sympy.Add(*(to_sympy_number(weight) * e for weight, e in pairs if weight))


class SymbolicTrace(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.nodes_of: WeakTensorKeyDictionary = WeakTensorKeyDictionary()
        self.pause_depth = 0  # It is above 0 while a module that describes itself is running.
        self._builders: list[Callable[[], Any]] = []
        self._built: dict[int, Any] = {}

    def expression(self, node: int) -> Any:
        if node not in self._built:
            self._built[node] = self._builders[node]()
        return self._built[node]

    def expressions(self, nodes: Tensor) -> list[Any]:
        return [self.expression(node) for node in nodes.flatten().tolist()]

    def add_nodes(self, shape: Sequence[int], build: Callable[[int], Any]) -> Tensor:
        """`build` takes an element's flat position, and gives its expression."""
        first = len(self._builders)
        count = torch.Size(shape).numel()
        self._builders += [partial(build, n) for n in range(count)]
        return torch.arange(first, first + count).view(tuple(shape))

    def to_nodes(self, value: Any) -> Tensor:
        """Returns the nodes of a traced tensor, or new ones for a constant."""
        if isinstance(value, Tensor) and value in self.nodes_of:
            return self.nodes_of[value]
        constant = torch.as_tensor(value, dtype=torch.float64)
        return self.add_nodes(
            constant.shape, lambda n: to_sympy_number(constant.flatten()[n].item())
        )

    def add_pointwise(self, function: Callable[..., Any], *operands: Tensor) -> Tensor:
        broadcast = torch.broadcast_tensors(*operands)
        rows = torch.stack(broadcast, -1).reshape(-1, len(operands))
        return self.add_nodes(broadcast[0].shape, lambda n: function(*self.expressions(rows[n])))

    def _add_matmul(self, a: Tensor, b: Tensor) -> Tensor:
        """One of the factors must be constant."""
        if a not in self.nodes_of:
            transposed = b.mT
            self.nodes_of[transposed] = self.nodes_of[b].mT
            return self._add_matmul(transposed, a.mT).mT
        if b in self.nodes_of:
            raise NotImplementedError("formula cannot follow a product of two matrices that vary")
        height, width = a.shape[-2], b.shape[-1]
        rows = self.nodes_of[a].flatten(0, -2)
        columns = b.reshape(-1, *b.shape[-2:]).mT

        def build(n: int) -> Any:
            row, column = divmod(n, width)
            weights = columns[row // height, column].cpu()
            used = weights != 0
            return dot(weights[used].tolist(), self.expressions(rows[row][used]))

        return self.add_nodes((*a.shape[:-1], width), build)

    def _add_reduction(self, args: Any, shape: torch.Size, is_mean: bool) -> Tensor:
        x = args[0]
        dims = tuple(args[1]) if len(args) > 1 and args[1] else tuple(range(x.dim()))
        last_dims = tuple(range(-len(dims), 0))
        rows = self.nodes_of[x].movedim(dims, last_dims).reshape(shape.numel(), -1)
        divisor = rows.shape[1] if is_mean else 1
        return self.add_nodes(shape, lambda n: sympy.Add(*self.expressions(rows[n])) / divisor)

    def _add_batch_norm(self, args: Any) -> Tensor:
        x, weight, bias, mean, variance, _training, _momentum, eps = args
        gain = (variance + eps).rsqrt() * (1 if weight is None else weight)
        offset = (0 if bias is None else bias) - mean * gain
        by_channel = [self.to_nodes(t.view(-1, *[1] * (x.dim() - 2))) for t in (gain, offset)]
        return self.add_pointwise(lambda v, g, o: g * v + o, self.nodes_of[x], *by_channel)

    def _follow(self, func: Any, args: Any, kwargs: dict[str, Any], result: Any) -> Any:
        name = func.overloadpacket.__name__
        if name in _RESHAPES:
            return self.nodes_of[args[0]].reshape(result.shape)
        if name in _MOVES:
            on_host = tree_map(lambda v: v.cpu() if isinstance(v, Tensor) else v, args[1:])
            return func(tree_map(self.to_nodes, args[0]), *on_host, **kwargs)
        if name == "constant_pad_nd":
            filler = self.to_nodes(args[2] if len(args) > 2 else 0)
            return func(self.nodes_of[args[0]], args[1], int(filler))
        if name in _POINTWISE:
            operands = [self.to_nodes(argument) for argument in args]
            return self.add_pointwise(partial(_POINTWISE[name], **kwargs), *operands)
        if name in ("sum", "mean"):
            return self._add_reduction(args, result.shape, is_mean=name == "mean")
        if name in ("mm", "bmm"):
            return self._add_matmul(*args)
        if name == "addmm":
            bias = self.to_nodes(args[0])
            return self.add_pointwise(operator.add, bias, self._add_matmul(*args[1:]))
        if name == "native_batch_norm":
            return self._add_batch_norm(args)
        raise NotImplementedError(f"formula cannot follow the operation {name} in this model")

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        name = func.overloadpacket.__name__
        if self.pause_depth or name.startswith("new_") or name.endswith("_like"):
            return result
        if any(isinstance(a, Tensor) and a in self.nodes_of for a in tree_leaves(args)):
            nodes = self._follow(func, args, kwargs, result)
            for tensor, own in zip(tree_leaves(result), tree_leaves(nodes), strict=False):
                self.nodes_of[tensor] = own
        return result
