"""Gives each pass on a GPU to the quickest back end that has passed its self-check there."""

import threading
from collections.abc import Callable, Hashable
from functools import cache, partial

import torch
from torch import Tensor

from kanops.backends import loading, self_check
from kanops.backends.gpu import costs, tuning_cache
from kanops.backends.interface import Backend, Call, Gradients, UnavailableError
from kanops.edges import Edges
from kanops.precision import HALF_DTYPES, matmul_precision


def _signature(call: Call, wanted: self_check.Wanted) -> Hashable:
    """Returns all that decides which binaries a pass runs."""
    edges = call.edges
    dtypes = (call.x.dtype, call.dtype, *(t if t is None else t.dtype for t in edges.tensors()))
    layer = (edges.basis, edges.variant, call.sizes[1:], call.table_stride())
    routing = derivative = None
    if (rows := call.rows) is not None:
        routing = (rows.routing.gates.shape[1], len(rows.routing.bounds), rows.kept is None)
    if call.derivative is not None:
        by_x, by_scale, multiplier = call.derivative
        derivative = (by_x, by_scale, multiplier is None)
    precision = matmul_precision(call.product_dtype())
    return (call.x.device, dtypes, precision, wanted, layer, routing, derivative)


def _load_able(names: list[str], x: Tensor, edges: Edges | None) -> list[Backend]:
    """Returns those of the named back ends that can run the layer, in order."""
    able: list[Backend] = []
    for name in names:
        try:
            backend = loading.load(name)
        except UnavailableError:
            if not able:  # Only the absence of one that would have been chosen is worth a word.
                loading.load_or_announce(name)
            continue
        if not backend.refusal(x, edges):
            able.append(backend)
    return able


class GpuBackend:
    name = "gpu"

    def __init__(self) -> None:
        self.card = cache(costs.query_card)
        self._rankings: dict[Hashable, list[Backend]] = {}
        self._trusted: dict[Hashable, bool] = {}
        self._checking = threading.Lock()

    def is_capturing(self) -> bool:
        return torch.cuda.is_current_stream_capturing()

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        return None

    def forward(self, call: Call, y: Tensor) -> None:
        self._run_layer(call, None, lambda backend: backend.forward(call, y))

    def backward(self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
        wanted = tuple(g is not None for g in (dx, *grads))
        self._run_layer(call, wanted, lambda backend: backend.backward(call, dy, dx, grads))

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        top_k = chosen.shape[1]
        self._run_first_trusted(
            what="routing",
            signature=(logits.device, logits.dtype, logits.shape[1], top_k),
            candidates=_load_able(["cuda", "triton"], logits, None),
            find_fault=partial(self_check.find_routing_fault, like=logits, top_k=top_k),
            run=lambda backend: backend.route(logits, chosen, pairs, bounds),
        )

    def rank(self, call: Call) -> list[str]:
        """Returns the names of the back ends for a call, from the quickest."""
        basis = call.edges.basis
        if not basis.has_features:
            return ["triton"]
        card = self.card(call.x.device)
        seconds = costs.estimate_seconds(call, card)
        if call.dtype in HALF_DTYPES:
            seconds.pop("cuda", None)
        if call.rows is None:
            precision = matmul_precision(call.product_dtype())
            measured = tuning_cache.look_up(card.name, basis.has_knots, precision, call.sizes)
            if measured is not None and measured in seconds:
                seconds[measured] = 0
        return sorted(seconds, key=seconds.__getitem__)

    def _run_layer(
        self, call: Call, wanted: self_check.Wanted, run: Callable[[Backend], None]
    ) -> None:
        signature = _signature(call, wanted)
        # Rows count as the next power of two, so that the choice does not depend on earlier calls.
        rows = 1 << (call.sizes.rows - 1).bit_length()
        if (signature, rows) not in self._rankings:
            names = self.rank(call._replace(sizes=call.sizes._replace(rows=rows)))
            self._rankings[signature, rows] = _load_able(names, call.x, call.edges)
        coarse = matmul_precision(call.dtype) not in ("float32", "float64")
        self._run_first_trusted(
            what=f"{call.edges.basis.name} layers in {call.dtype}",
            signature=signature,
            candidates=self._rankings[signature, rows],
            find_fault=partial(
                self_check.find_layer_fault, real=call, wanted=wanted, coarse=coarse
            ),
            run=run,
        )

    def _run_first_trusted(
        self,
        what: str,
        signature: Hashable,
        candidates: list[Backend],
        find_fault: Callable[[Backend], str | None],
        run: Callable[[Backend], None],
    ) -> None:
        for backend in candidates:
            key = (backend.name, signature)
            fault = None
            if key not in self._trusted:
                if self.is_capturing():  # A self-check synchronises. Warm-up steps run it.
                    continue
                with self._checking:
                    if key not in self._trusted:
                        fault = find_fault(backend)
                        self._trusted[key] = fault is None
            if self._trusted[key]:
                try:
                    return run(backend)
                except torch.OutOfMemoryError:
                    raise
                except Exception as error:
                    self._trusted[key] = False
                    fault = self_check.describe_error(error)
            if fault:
                loading.announce(
                    f"the {backend.name} kernels for {what} failed ({fault}); using a slower one"
                )
        loading.announce(f"no GPU kernel is ready for {what}; using plain PyTorch")
        return run(loading.load("plain"))


create = GpuBackend
