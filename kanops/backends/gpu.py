"""Gives each pass on a GPU to the quickest strategy that has passed its rehearsal there."""

import threading
from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial

import torch
from torch import Tensor

from kanops.backends import costs, loading, selfcheck, winners
from kanops.backends.interface import Backend, Call, Gradients
from kanops.edges import KIND_NAMES, Edges, Kind


def _signature(call: Call, wanted: selfcheck.Wanted) -> Hashable:
    """All that decides which binaries a pass runs."""
    edges, rows, derivative = call.edges, call.rows, call.derivative
    return (
        (call.x.device, call.x.dtype, call.dtype, costs.precision(call.products()), wanted),
        (edges.kind, edges.variant, call.sizes[1:], call.table_stride()),
        tuple(t if t is None else t.dtype for t in edges[2:]),
        rows and (rows.routing.gates.shape[1], len(rows.routing.bounds), rows.kept is None),
        derivative and (*derivative[:2], derivative.multiplier is None),
    )


class GpuBackend:
    name = "gpu"

    def __init__(self) -> None:
        self.card = cache(costs.card_of)
        self._rankings: dict[Hashable, list[Backend]] = {}
        self._trusted: dict[Hashable, bool] = {}
        self._rehearsing = threading.Lock()

    def is_capturing(self) -> bool:
        return torch.cuda.is_current_stream_capturing()

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        return None

    def _able(self, names: list[str], x: Tensor, edges: Edges | None) -> Iterator[Backend]:
        """Only the absence of a strategy that would have been chosen is worth a word."""
        announce = True
        for name in names:
            try:
                backend = loading.load(name)
            except loading.UnavailableError:
                if announce:
                    loading.load_or_announce(name)
                continue
            if not backend.refusal(x, edges):
                announce = False
                yield backend

    def ranking(self, call: Call) -> list[str]:
        if call.edges.kind == Kind.WAVELET:
            return ["triton"]
        card = self.card(call.x.device)
        times = costs.seconds(call, card)
        if call.dtype.itemsize == 2:
            times.pop("cuda", None)
        if call.rows is None:
            spline, precision = call.edges.kind == Kind.SPLINE, costs.precision(call.products())
            if (measured := winners.nearest(card.name, spline, precision, call.sizes)) in times:
                times[str(measured)] = 0
        return sorted(times, key=times.__getitem__)

    def _run(
        self,
        what: str,
        signature: Hashable,
        candidates: list[Backend],
        rehearse: Callable[[Backend], str | None],
        run: Callable[[Backend], None],
    ) -> None:
        for backend in candidates:
            key, fault = (backend.name, signature), None
            if key not in self._trusted:
                if self.is_capturing():  # a rehearsal synchronises; warm-up steps run it
                    continue
                with self._rehearsing:
                    if key not in self._trusted:
                        fault = rehearse(backend)
                        self._trusted[key] = fault is None
            if self._trusted[key]:
                try:
                    return run(backend)
                except torch.OutOfMemoryError:
                    raise
                except Exception as error:
                    self._trusted[key], fault = False, selfcheck.described(error)
            if fault:
                loading.announce(
                    f"the {backend.name} kernels for {what} failed ({fault}); using a slower one"
                )
        loading.announce(f"no GPU kernel is ready for {what}; using plain PyTorch")
        return run(loading.load("plain"))

    def _pass(self, call: Call, wanted: selfcheck.Wanted, run: Callable[[Backend], None]) -> None:
        signature = _signature(call, wanted)
        # By a round number of rows, so that the choice does not depend on earlier calls.
        key = (signature, rows := 1 << (call.sizes.rows - 1).bit_length())
        if key not in self._rankings:
            names = self.ranking(call._replace(sizes=call.sizes._replace(rows=rows)))
            self._rankings[key] = list(self._able(names, call.x, call.edges))
        coarse = costs.precision(call.dtype) not in ("float32", "float64")
        rehearse = partial(selfcheck.layer_fault, real=call, wanted=wanted, coarse=coarse)
        what = f"{KIND_NAMES[call.edges.kind]} layers in {call.dtype}"
        self._run(what, signature, self._rankings[key], rehearse, run)

    def forward(self, call: Call, y: Tensor) -> None:
        self._pass(call, None, lambda backend: backend.forward(call, y))

    def backward(self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
        wanted = tuple(g is not None for g in (dx, *grads))
        self._pass(call, wanted, lambda backend: backend.backward(call, dy, dx, grads))

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        top_k = chosen.shape[1]
        self._run(
            "routing",
            (logits.device, logits.dtype, logits.shape[1], top_k),
            list(self._able(["cuda", "triton"], logits, None)),
            partial(selfcheck.routing_fault, like=logits, top_k=top_k),
            lambda backend: backend.route(logits, chosen, pairs, bounds),
        )


create = GpuBackend
