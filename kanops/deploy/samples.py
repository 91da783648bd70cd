"""The caller's sample of a model's input: holding rows out, and running the model on the rest."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from kanops.deploy.sizing import divide_norms
from kanops.seeding import devices_of, forked_generators
from kanops.torch_private import tree_leaves, tree_map

# A model's input, a tuple of its arguments, or its keyword arguments.
Inputs = Tensor | tuple[Any, ...] | Mapping[str, Any]

_HELD_OUT_SHARE = 0.25


class Sample(NamedTuple):
    arguments: tuple[tuple[Any, ...], dict[str, Any]]
    rows: int

    def run(self, model: nn.Module) -> list[Tensor]:
        """Returns the floating-point outputs. Any random numbers are the same each time."""
        args, kwargs = tree_map(lambda t: t.clone() if isinstance(t, Tensor) else t, self.arguments)
        with forked_generators(devices_of(model)):
            outputs = tree_leaves(model(*args, **kwargs))
        return [t for t in outputs if isinstance(t, Tensor) and t.is_floating_point()]


class Trial:
    """A sample, with what the exact model gave on it."""

    def __init__(self, model: nn.Module, sample: Sample) -> None:
        self.model = model
        self.sample = sample
        self.expected = sample.run(model)
        if not self.expected:
            raise ValueError("the model must return a floating-point tensor, to measure its error")
        if not all(t.isfinite().all() for t in self.expected):
            raise ValueError("the model's output on x is not finite, so it has no error to measure")

    def measure_error(self) -> float:
        """Returns the relative RMS error of the model as it is now, for its worst output."""
        errors = []
        for actual, expected in zip(self.sample.run(self.model), self.expected, strict=True):
            if actual.shape != expected.shape:
                return float("inf")
            errors.append(divide_norms(actual - expected, expected))
        return max(errors)


def hold_out(x: Inputs) -> tuple[Sample, Sample]:
    """Splits every tensor that is as long as the first, at random but always alike."""
    arguments: tuple[tuple[Any, ...], dict[str, Any]]
    if isinstance(x, Mapping):
        arguments = ((), dict(x))
    elif isinstance(x, Tensor | tuple):
        arguments = (x if isinstance(x, tuple) else (x,), {})
    else:
        raise TypeError(f"x must be a tensor, a tuple or a dict, got {type(x).__name__}")
    tensors = [t for t in tree_leaves(arguments) if isinstance(t, Tensor) and t.dim()]
    if not tensors or len(tensors[0]) < 2 or (isinstance(x, Tensor) and _is_one_row(x)):
        raise ValueError("x must be a batch of at least two inputs, since some are held out")
    rows = len(tensors[0])
    order = torch.randperm(rows, generator=torch.Generator().manual_seed(0), device="cpu")
    held_out = max(1, int(_HELD_OUT_SHARE * rows))

    def select(chosen: Tensor) -> Sample:
        def select_rows(t: Any) -> Any:
            is_batch = isinstance(t, Tensor) and t.dim() and len(t) == rows
            return t[chosen.sort().values] if is_batch else t

        return Sample(tree_map(select_rows, arguments), len(chosen))

    return select(order[held_out:]), select(order[:held_out])


def _is_one_row(x: Tensor) -> bool:
    return x.dim() == 1 and x.is_floating_point()
