"""Follows a forward pass with SymPy expressions.

Each tensor that depends on the input gets a shadow: an integer tensor of its shape that numbers
lazy expressions. An operation that only moves data is simply run on the shadows.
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

from kanops.interpret.calls import call
from kanops.interpret.constants import recognised
from kanops.torch_private import tree_leaves, tree_map

_MOVES = {
    "alias", "cat", "clone", "detach", "expand", "flip", "index", "index_select", "permute",
    "repeat", "select", "slice", "split", "split_with_sizes", "squeeze",
    *(f"{mode}_pad{n}d" for mode in ("replication", "reflection") for n in (1, 2, 3)),
    "stack", "t", "transpose", "unbind", "unfold", "unsqueeze",
}  # fmt: skip


def _function(name: str) -> Callable[[Any], Any]:
    return partial(call, name)


_POINTWISE: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, alpha=1: a + alpha * b,
    "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": operator.pow,
    "abs": _function("Abs"),
    "relu": lambda a: (a + _function("Abs")(a)) / 2,
    "sigmoid": lambda a: 1 / (1 + _function("exp")(-a)),
    "silu": lambda a: a / (1 + _function("exp")(-a)),
    **{name: _function(name) for name in ("sqrt", "exp", "log", "sin", "cos", "tanh")},
}


def number(value: float) -> Any:
    """A constant that was snapped, and is still so to the last bit of its dtype, is written so."""
    if float(value).is_integer():
        return sympy.Integer(int(value))
    single = ctypes.c_float(value).value == value
    nice = recognised(value, 6e-8 if single else 1e-15)
    return sympy.Float(value, 17) if nice is None else nice.expression()


def dot(weights: Sequence[float], expressions: Sequence[Any]) -> Any:
    return sympy.Add(*(number(w) * e for w, e in zip(weights, expressions, strict=True) if w))


class Shadows(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.of: WeakTensorKeyDictionary = WeakTensorKeyDictionary()
        self.recipes: list[Callable[[], Any]] = []
        self.built: dict[int, Any] = {}
        self.functions: dict[str, Any] = {}
        self.paused = 0  # while a module that describes itself is running

    def expression(self, node: int) -> Any:
        if node not in self.built:
            self.built[node] = self.recipes[node]()
        return self.built[node]

    def expressions(self, nodes: Tensor) -> list[Any]:
        return [self.expression(node) for node in nodes.flatten().tolist()]

    def nodes(self, shape: Sequence[int], build: Callable[[int], Any]) -> Tensor:
        """New nodes; `build` takes an element's flat position."""
        first, count = len(self.recipes), torch.Size(shape).numel()
        self.recipes += [partial(build, n) for n in range(count)]
        return torch.arange(first, first + count).view(tuple(shape))

    def shadow(self, value: Any) -> Tensor:
        if isinstance(value, Tensor) and value in self.of:
            return self.of[value]
        constant = torch.as_tensor(value, dtype=torch.float64)
        return self.nodes(constant.shape, lambda n: number(constant.flatten()[n].item()))

    def pointwise(self, function: Callable[..., Any], *operands: Tensor) -> Tensor:
        spread = torch.broadcast_tensors(*operands)
        columns = (
            torch.stack(spread, -1).flatten(0, -2) if spread[0].dim() else torch.stack(spread)[None]
        )
        return self.nodes(spread[0].shape, lambda n: function(*self.expressions(columns[n])))

    def _product(self, a: Tensor, b: Tensor) -> Tensor:
        """A matrix product in which one factor is constant."""
        if a not in self.of:
            flipped = b.mT
            self.of[flipped] = self.of[b].mT
            return self._product(flipped, a.mT).mT
        if b in self.of:
            raise NotImplementedError("formula cannot follow a product of two matrices that vary")
        rows, (height, width) = self.of[a].flatten(0, -2), (a.shape[-2], b.shape[-1])
        columns = b.reshape(-1, *b.shape[-2:]).mT

        def build(n: int) -> Any:
            weights = columns[n // width // height, n % width]
            return dot(
                weights[weights != 0].tolist(),
                self.expressions(rows[n // width][weights.cpu() != 0]),
            )

        return self.nodes((*a.shape[:-1], width), build)

    def _sum(self, x: Tensor, dims: Sequence[int] | None, shape: torch.Size, mean: bool) -> Tensor:
        dims = tuple(dims or range(x.dim()))
        rows = self.of[x].movedim(dims, tuple(range(-len(dims), 0))).reshape(shape.numel(), -1)
        return self.nodes(
            shape, lambda n: sympy.Add(*self.expressions(rows[n])) / (rows.shape[1] if mean else 1)
        )

    def _follow(self, func: Any, args: Any, kwargs: dict[str, Any], result: Any) -> Any:
        name = func.overloadpacket.__name__
        if name in ("view", "_unsafe_view", "reshape", "_to_copy"):
            return self.of[args[0]].reshape(result.shape)
        if name in _MOVES:
            moved = tree_map(self.shadow, args[0])
            return func(
                moved,
                *tree_map(lambda v: v.cpu() if isinstance(v, Tensor) else v, args[1:]),
                **kwargs,
            )
        if name == "constant_pad_nd":
            return func(
                self.of[args[0]], args[1], int(self.shadow(args[2] if len(args) > 2 else 0))
            )
        if name in _POINTWISE:
            return self.pointwise(partial(_POINTWISE[name], **kwargs), *map(self.shadow, args))
        if name in ("sum", "mean"):
            return self._sum(
                args[0], args[1] if len(args) > 1 else None, result.shape, name == "mean"
            )
        if name in ("mm", "bmm"):
            return self._product(*args)
        if name == "addmm":
            return self.pointwise(operator.add, self.shadow(args[0]), self._product(*args[1:]))
        if name == "native_batch_norm":
            x, weight, bias, mean, variance, _, _, eps = args
            gain = (variance + eps).rsqrt() * (1 if weight is None else weight)
            offset = (0 if bias is None else bias) - mean * gain
            affine = (self.shadow(t.view(-1, *[1] * (x.dim() - 2))) for t in (gain, offset))
            return (self.pointwise(lambda v, g, o: g * v + o, self.of[x], *affine),)
        raise NotImplementedError(f"formula cannot follow the operation {name} in this model")

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__
        constant = name.startswith("new_") or name.endswith("_like")
        if not (self.paused or constant) and any(
            isinstance(a, Tensor) and a in self.of for a in tree_leaves(args)
        ):
            shadows = self._follow(func, args, kwargs or {}, result)
            for real, shadow in zip(tree_leaves(result), tree_leaves(shadows), strict=False):
                self.of[real] = shadow
        return result
