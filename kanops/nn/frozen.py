"""What `kanops.freeze` attaches to a layer. Pickled modules name this class."""

import math
from functools import partial
from typing import Any, NamedTuple, NoReturn, Self

import torch
from torch import Tensor, nn

from kanops import backends
from kanops.backends.checks import result_dtype
from kanops.backends.cpu import CpuBackend
from kanops.backends.cpu.tables import TableKernel
from kanops.backends.loading import announce, load_or_announce
from kanops.ops import modes
from kanops.ops.layer import layer as run_edges
from kanops.precision import FULL_DTYPES
from kanops.reference.tables import Tables
from kanops.torch_private import TensorWatch, constant_to_compiler, get_buffer, get_tensors

# The name of a frozen layer's child. It is part of the keys of its `state_dict`.
CHILD = "edge_tables"

_BUFFERS = (*Tables._fields, "probe")
_NO_TRAINING = (
    "this model was made by kanops.freeze, and is for inference only; train or differentiate the "
    "original and freeze it again, or detach this one's output to train what follows it"
)
# A probe may move by this share of its size through another processor's rounding.
_PROBE_TOLERANCE = 3e-5


def refuse_training() -> NoReturn:
    raise RuntimeError(_NO_TRAINING)


class _NoGradient(torch.autograd.Function):
    """Makes a backward pass through y fail with a reason, where it would else stop in silence."""

    @staticmethod
    def forward(ctx: Any, y: Tensor, *sources: object) -> Tensor:
        ctx.mark_dirty(y)
        return y

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> NoReturn:
        refuse_training()


# Through this, a result joins the graph even if nothing else needs a gradient.
with torch.inference_mode(False):
    _ANCHOR = torch.zeros((), device="cpu", requires_grad=True)


def block_gradient(module: nn.Module, given: tuple[object, ...], y: Tensor) -> Tensor:
    """A forward hook that makes a backward pass an error. Pickled modules name it."""
    if torch.is_grad_enabled() and modes.is_eager(y):
        return _NoGradient.apply(y, _ANCHOR, *given)
    return y


@constant_to_compiler
def _announce_exact(reason: str) -> None:
    announce(f"a frozen layer computes its exact function, not its tables, since {reason}")


def _allows_tables(x: Tensor) -> bool:
    """Whether tables can serve a call that is not the default one."""
    if not isinstance(x, Tensor):
        return False
    if not modes.is_eager(x):
        _announce_exact("it is being compiled, traced or transformed")
        return False
    if not x.is_cpu:
        _announce_exact(f"its input is on {x.device.type}")
        return False
    return backends.forced_name() in (None, "cpu")


class _Finding(NamedTuple):
    """Whether the tables can serve, for as long as the layer's tensors stay as they are."""

    watch: TensorWatch
    is_one_kernel: bool  # A hook on a spline's SiLU takes that out of the layer's kernel.
    kernel: TableKernel | None
    obstacle: str | None = None  # why there is no kernel


class EdgeTables(nn.Module):
    """Stands in for the kernel of its layer. While it has no tables, the layer stays exact."""

    taps: Tensor | None
    probe: Tensor | None  # the layer's values at the ends of the cells, when the tables were made

    def __init__(self) -> None:
        super().__init__()
        self.training = False
        for name in _BUFFERS:
            self.register_buffer(name, None)
        self._finding: _Finding | None = None

    def has_tables(self) -> bool:
        return get_buffer(self, "taps") is not None

    def set_tables(self, layer: Any, tables: Tables | None) -> None:
        values = [None] * len(_BUFFERS) if tables is None else [*tables, _probe(layer, tables)]
        for name, value in zip(_BUFFERS, values, strict=True):
            setattr(self, name, value)
        self._finding = None

    def run(self, layer: Any, x: Tensor) -> Tensor:
        """Returns what the layer's kernel would, to within the tables' error."""
        is_default = modes.is_default_cpu_call(x)
        kernel = None
        if self.has_tables() and (is_default or _allows_tables(x)):
            kernel = self.find_kernel(layer)
        if kernel is None:
            y = run_edges(x, layer._kernel_edges())
        elif is_default and x.dtype is kernel.tables.ranges.dtype:
            y = kernel.run(x)
        else:
            like = kernel.tables.ranges
            dtype = result_dtype(x, like)
            y = kernel.run(x.to(like.dtype)).to(dtype)
        return block_gradient(layer, (x,), y) if torch.is_grad_enabled() else y

    def find_kernel(self, layer: Any) -> TableKernel | None:
        """Returns None, and says why, if the tables that it has cannot serve."""
        finding = self._finding
        if not (
            finding is not None
            and finding.watch.is_unchanged()
            and finding.is_one_kernel is layer._is_one_kernel()
        ):
            finding = self._finding = self._examine(layer)
        if finding.obstacle is not None:
            _announce_exact(finding.obstacle)
        return finding.kernel

    def _examine(self, layer: Any) -> _Finding:
        watch = TensorWatch(module for module in layer.modules() if module is not self)
        found = partial(_Finding, watch, layer._is_one_kernel())
        weight = layer._kernel_edges().weight
        if weight.dtype not in FULL_DTYPES or not weight.is_cpu:
            return found(None, f"its weights are {weight.dtype} on {weight.device.type}")
        backend = load_or_announce("cpu")
        if not isinstance(backend, CpuBackend):
            return found(None, "the C++ kernels are not built")
        tables = Tables(*get_tensors(self, Tables._fields))
        if not self._matches(layer, tables):
            return found(None, "its weights or its parts have changed; freeze the model again")
        return found(TableKernel(backend, tables, layer.input_shape, layer._kernel_edges))

    def _matches(self, layer: Any, tables: Tables) -> bool:
        """Whether the layer still has the function that the tables were made from."""
        if self.probe is None or tables.ranges.numel() != 2 * math.prod(layer.input_shape):
            return False
        probe = _probe(layer, tables)
        if probe.shape != self.probe.shape:
            return False
        return bool((probe - self.probe).abs().max() <= _PROBE_TOLERANCE * self.probe.abs().max())

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_finding": None}

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        self._finding = None  # Or it would keep the old tensors alive.
        return super()._apply(*args, **kwargs)

    def match_checkpoint(self, state_dict: dict[str, Any], prefix: str, like: Tensor) -> None:
        """Takes the shapes of the checkpoint's tables, or has none if the checkpoint has none."""
        if self.has_tables() and prefix + "taps" not in state_dict:
            _announce_exact("it has loaded weights that came without tables")
        for name in _BUFFERS:
            empty = None
            if prefix + "taps" in state_dict:
                # A tensor that the checkpoint lacks is declared too, so that torch reports it.
                saved = state_dict.get(prefix + name, like.new_zeros(0))
                dtype = torch.int16 if name == "taps" else like.dtype
                empty = torch.zeros(saved.shape, dtype=dtype, device=like.device)
            setattr(self, name, empty)
        self._finding = None

    def count_bytes(self) -> int:
        return sum(buffer.nbytes for buffer in self.buffers())

    def extra_repr(self) -> str:
        if self.taps is None:
            return "none: the layer is exact"
        return f"cells={self.taps.shape[4] - 1}, {self.count_bytes() / 1e6:.3g} MB"


def _probe(layer: Any, tables: Tables) -> Tensor:
    x = tables.points(torch.arange(tables.cells() + 1, device="cpu"))
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        return run_edges(x.view(-1, *layer.input_shape), layer._kernel_edges())
