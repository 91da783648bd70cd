"""`freeze`: chooses each layer's tables so that the whole model keeps a tolerance."""

import copy
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager

import torch
from torch import Tensor, nn

from kanops import backends
from kanops.backends.interface import UnavailableError
from kanops.conversion.adopted import Adopted
from kanops.conversion.recognition.layer import Recognised
from kanops.conversion.replace import Model
from kanops.deploy.report import FreezeReport, LayerReport
from kanops.deploy.samples import Inputs, Sample, Trial, hold_out
from kanops.deploy.sizing import CellSearch, would_gain
from kanops.nn.base import EdgeLayer
from kanops.nn.convolution import KANConv
from kanops.nn.frozen import CHILD, EdgeTables, block_gradient
from kanops.nn.mixture import MixtureOfKAN
from kanops.ops.layer import layer as run_edges
from kanops.ops.modes import is_eager
from kanops.precision import FULL_DTYPES

# The fitted rows must be within this share of the tolerance, which leaves room for other rows.
_AIM = 0.7
# A finer table is worth its bytes if it has at most this share of the layer's error so far.
_LEAST_PROGRESS = 0.7

_LEAST_ROWS = 16  # Fewer say too little of where a layer's inputs lie.
_MOST_ROWS = 8192  # of each call of a layer, which bounds the memory for its samples

_SLOWER = "tables would be slower"
_INACCURATE = "tables cannot meet the tolerance"


def freeze(model: Model, x: Inputs, tolerance: float = 1e-3) -> Model:
    """Returns a copy of a model for inference, whose KAN layers run from 16-bit tables on a CPU.

    A layer stays exact where tables would be slower or could not meet the tolerance. An input that
    lies beyond a table gets the edge's true value. The copy's `freeze_report` holds the `error`
    that was measured, the `table_bytes`, and what became of each of the `layers`: print it.

    Args:
        model: Any module that holds kanops layers, or one layer. It is left as it is.
        x: A batch of typical inputs, best a few hundred rows or more. A tuple holds the model's
            arguments, and a dict its keyword arguments. A quarter of the first dimension is held
            out, to measure the error.
        tolerance: The most relative RMS error of the model's output.

    Examples:
        >>> model, x = kanops.KAN([64, 64, 32]), torch.randn(1000, 64)
        >>> frozen = kanops.freeze(model, x)
        >>> frozen.freeze_report.error <= 1e-3, frozen(x[:1]).shape
        (True, torch.Size([1, 32]))
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    if not 0 < tolerance < math.inf:
        raise ValueError(f"tolerance must be positive and finite, got {tolerance}")
    if not any(isinstance(module, EdgeLayer | Adopted | Recognised) for module in model.modules()):
        raise ValueError(
            f"{type(model).__name__} holds no kanops layer; for another library's KAN layers, "
            "call kanops.accelerate(model) first"
        )
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        fitted, held_out = hold_out(x)
        frozen = copy.deepcopy(model).eval().requires_grad_(False)
        frozen.zero_grad()
        with backends.default_choice():
            report = _Freezer(frozen, tolerance).run(fitted, held_out)
    vars(frozen)["freeze_report"] = report
    for module in frozen.modules():
        runs_kernels_itself = isinstance(module, MixtureOfKAN | KANConv | Adopted | Recognised)
        if runs_kernels_itself and not isinstance(module, EdgeLayer):
            module.register_forward_hook(block_gradient)
    if not report.table_bytes:
        warnings.warn(f"kanops.freeze left every layer exact. {report}", stacklevel=2)
    return frozen


class _Recorder(EdgeTables):
    """Notes what reaches a layer's kernel."""

    def __init__(self) -> None:
        super().__init__()
        self.samples: list[Tensor] = []

    def has_tables(self) -> bool:
        return True  # So that a mixture or a convolution calls the layer.

    def find_kernel(self, layer: EdgeLayer) -> None:
        return None

    def run(self, layer: EdgeLayer, x: Tensor) -> Tensor:
        edges = layer._kernel_edges()
        y = run_edges(x, edges)
        rows = x.reshape(-1, *layer.input_shape)
        generator = torch.Generator().manual_seed(0)
        chosen = torch.randperm(len(rows), generator=generator, device="cpu")[:_MOST_ROWS]
        self.samples.append(rows[chosen].to(edges.weight.dtype))
        return y


class _Freezer:
    """Gives each layer the fewest cells that suit it alone, then refines the worst offenders."""

    def __init__(self, model: nn.Module, tolerance: float) -> None:
        self.model = model
        self.tolerance = tolerance
        self.layers = {n: m for n, m in model.named_modules() if isinstance(m, EdgeLayer)}
        self.searches: dict[str, CellSearch] = {}  # for the layers that have tables
        self.reasons: dict[str, str] = {}  # for the others
        self.own_errors: dict[str, float] = {}  # the model's, with tables in only that layer

    def run(self, fitted_rows: Sample, held_out_rows: Sample) -> FreezeReport:
        self._rule_out_layers()
        fitted = Trial(self.model, fitted_rows)
        held_out = Trial(self.model, held_out_rows)
        for name, samples in self._record(fitted_rows).items():
            self._start(name, samples)
        self._protect_routers(fitted_rows)
        while self.searches:
            is_close = fitted.measure_error() <= _AIM * self.tolerance
            if is_close and held_out.measure_error() <= self.tolerance:
                break
            self._refine(self._find_worst(fitted))
        layers = tuple(map(self._report_layer, [*self.layers, *self._list_other_layers()]))
        return FreezeReport(held_out.measure_error(), self.tolerance, held_out_rows.rows, layers)

    def _rule_out_layers(self) -> None:
        convolved = {m.layer for m in self.model.modules() if isinstance(m, KANConv)}
        for name, layer in self.layers.items():
            layer.add_module(CHILD, EdgeTables())
            if (reason := _find_obstacle(layer, layer in convolved)) is not None:
                self.reasons[name] = reason

    def _list_other_layers(self) -> Iterator[str]:
        """Yields the accelerated modules that hold no layer of ours."""
        for name, module in self.model.named_modules():
            holds_layer = any(isinstance(part, EdgeLayer) for part in module.modules())
            if isinstance(module, Adopted) and not holds_layer:
                self.reasons[name] = _SLOWER
                yield name
            elif isinstance(module, Recognised):
                self.reasons[name] = "it runs its own steps around the kernels, and has no edges"
                yield name

    def _record(self, sample: Sample) -> dict[str, list[Tensor]]:
        recorders = {name: _Recorder() for name in self.layers if name not in self.reasons}
        with self._swapping_tables(recorders):
            sample.run(self.model)
        return {name: recorder.samples for name, recorder in recorders.items()}

    @contextmanager
    def _swapping_tables(self, others: Mapping[str, EdgeTables]) -> Iterator[None]:
        before = {name: self._tables_of(name) for name in others}
        for name, tables in others.items():
            self.layers[name].add_module(CHILD, tables)
        yield
        for name, tables in before.items():
            self.layers[name].add_module(CHILD, tables)

    def _tables_of(self, name: str) -> EdgeTables:
        return getattr(self.layers[name], CHILD)

    def _using_only(self, name: str | None) -> AbstractContextManager[None]:
        return self._swapping_tables({n: EdgeTables() for n in self.searches if n != name})

    def _start(self, name: str, calls: list[Tensor]) -> None:
        rows = sum(map(len, calls))
        if rows < _LEAST_ROWS:
            self.reasons[name] = f"only {rows} rows of x reached it, and it needs {_LEAST_ROWS}"
            return
        samples = torch.cat(calls)
        if not samples.isfinite().all():
            self.reasons[name] = "its inputs on x are not finite"
            return
        self.searches[name] = CellSearch(self.layers[name]._kernel_edges(), samples)
        self._refine(name)

    def _refine(self, name: str) -> None:
        search = self.searches[name]
        self.own_errors.pop(name, None)
        if not search.refine(min(_AIM * self.tolerance, _LEAST_PROGRESS * search.error)):
            self._keep_exact(name, _INACCURATE)
        elif not would_gain(search.edges, search.cells):
            self._keep_exact(name, _SLOWER)
        else:
            self._tables_of(name).set_tables(self.layers[name], search.build_tables())

    def _keep_exact(self, name: str, reason: str) -> None:
        del self.searches[name]
        self.reasons[name] = reason
        self._tables_of(name).set_tables(self.layers[name], None)

    def _find_worst(self, trial: Trial) -> str:
        for name in self.searches:
            if name not in self.own_errors:
                with self._using_only(name):
                    self.own_errors[name] = trial.measure_error()
        return max(self.searches, key=self.own_errors.__getitem__)

    def _protect_routers(self, sample: Sample) -> None:
        """A row that changes experts jumps. That is too rare to measure, and too large to allow."""
        routers = [
            module
            for module in self.model.modules()
            if isinstance(module, MixtureOfKAN) and module.top_k < len(module.experts)
        ]
        if not routers:
            return
        seen: list[Tensor] = []

        def record(router: nn.Module, args: tuple[Tensor, ...], kwargs: dict[str, Tensor]) -> None:
            seen.append((args[0] if args else kwargs["x"]).clone())

        def list_routed(name: str | None) -> list[Tensor]:
            seen.clear()
            with self._using_only(name):
                sample.run(self.model)
            return list(seen)

        hooks = [router.register_forward_pre_hook(record, with_kwargs=True) for router in routers]
        exact = list_routed(None)
        for name in list(self.searches):
            if not all(map(torch.equal, exact, list_routed(name))):
                self._keep_exact(name, "its error would send some rows to other experts")
        for hook in hooks:
            hook.remove()

    def _report_layer(self, name: str) -> LayerReport:
        if name in self.reasons:
            return LayerReport(name, None, 0, self.reasons[name])
        size = self._tables_of(name).count_bytes()
        return LayerReport(name, self.searches[name].cells, size, None)


def _find_obstacle(layer: EdgeLayer, is_convolved: bool) -> str | None:
    """Says why a layer gets no tables, whatever its inputs are."""
    edges = layer._kernel_edges()
    weight = edges.weight
    if not weight.is_cpu:
        return f"it is on {weight.device.type}, and tables are for the CPU"
    if weight.dtype not in FULL_DTYPES:
        return f"it is in {weight.dtype}; call .float() first"
    if not is_eager(weight):
        return "its weights are not ordinary tensors"
    try:
        backends.load("cpu")
    except UnavailableError as error:
        return str(error)
    # A convolution expands each pixel once, and tables would look it up for each of its patches.
    if (is_convolved and edges.basis.has_features) or not would_gain(edges):
        return _SLOWER
    return None
