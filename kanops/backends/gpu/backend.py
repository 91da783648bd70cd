"""Gives each pass on a GPU to the quickest back end that has passed its self-check there."""

import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from operator import methodcaller
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kanops.backends import loading, self_check
from kanops.backends.gpu import costs, tuning_cache
from kanops.backends.interface import Backend, Call, Gradients, RationalCall, UnavailableError
from kanops.edges import Edges
from kanops.precision import HALF_DTYPES, matmul_precision
from kanops.torch_private import read_tf32_setting

# After its n-th error in a row, a back end sits out this to the power n - 1 calls, less one. So one
# passing error costs one call, and a kernel that cannot compile is soon tried only rarely.
_BACKOFF = 8

_NOTHING_RAN = object()


@dataclass
class _Candidate:
    backend: Any
    errors: int = 0  # in a row
    calls_to_skip: int = 0


class _Plan(NamedTuple):
    """Who may run a pass, from the quickest."""

    what: str
    binaries: Hashable  # Passes that agree in this run the same binaries, and share a self-check.
    candidates: list[_Candidate]


def _describe_binaries(call: Call, wanted: self_check.Wanted) -> Hashable:
    """Returns all that decides which binaries a pass runs, but for its groups."""
    edges = call.edges
    dtypes: list[object] = [call.x.dtype, call.dtype]
    for t in edges[2:]:
        dtypes.append(None if t is None else t.dtype)
    routing = derivative = None
    if call.rows is not None:
        routing = (call.rows.routing.gates.shape[1], call.rows.kept is None)
    if call.derivative is not None:
        by_x, by_scale, multiplier = call.derivative
        derivative = (by_x, by_scale, multiplier is None)
    form = (edges.basis, edges.variant, wanted, routing, derivative)
    return (call.x.device, *dtypes, read_tf32_setting(), *form)


def _load_able(names: Sequence[str], x: Tensor, edges: Edges | None) -> list[_Candidate]:
    """Returns those of the named back ends that can run the layer, in order."""
    able: list[_Candidate] = []
    for name in names:
        try:
            backend = loading.load(name)
        except UnavailableError:
            if not able:  # Only the absence of one that would have been chosen is worth a word.
                loading.load_or_announce(name)
            continue
        if not backend.refusal(x, edges):
            able.append(_Candidate(backend))
    return able


class GpuBackend:
    name = "gpu"

    def __init__(self) -> None:
        self.card = cache(costs.query_card)
        self._plans: dict[Hashable, _Plan] = {}
        self._trusted: dict[Hashable, bool] = {}
        self._checking = threading.Lock()

    def is_capturing(self) -> bool:
        return torch.cuda.is_current_stream_capturing()

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        return None

    def forward(self, call: Call, y: Tensor) -> None:
        check = partial(self_check.find_layer_fault, real=call, wanted=None)
        self._run(self._plan_layer(call, None), check, methodcaller("forward", call, y))

    def backward(self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
        wanted = self_check.list_wanted(dx, grads)
        check = partial(self_check.find_layer_fault, real=call, wanted=wanted)
        plan = self._plan_layer(call, wanted)
        self._run(plan, check, methodcaller("backward", call, dy, dx, grads))

    def forward_together(self, calls: Sequence[Call], y: Tensor) -> bool:
        return self._run_together(calls, None, lambda gemm: gemm.forward_together(calls, y))

    def backward_together(
        self, calls: Sequence[Call], dy: Tensor, dx: Tensor | None, grads: Sequence[Gradients]
    ) -> bool:
        wanted = self_check.list_wanted(dx, grads[0])
        return self._run_together(
            calls, wanted, lambda gemm: gemm.backward_together(calls, dy, dx, grads)
        )

    def run_expanding(
        self, call: Call, wanted: self_check.Wanted, run: Callable[[Any], Any]
    ) -> Any:
        """Calls `run` with a back end whose expansion serves this layer."""
        binaries = _describe_binaries(call, wanted)
        key = (binaries, call.sizes.groups)
        plan = self._plans.get(key)
        if plan is None:
            plan = self._plans[key] = self._make_plan(call, binaries, ["gemm"])
        return self._run(plan, partial(self_check.find_layer_fault, real=call, wanted=wanted), run)

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        top_k = chosen.shape[1]
        binaries = (logits.device, logits.dtype, logits.shape[1], top_k)
        plan = self._plans.get(binaries)
        if plan is None:
            candidates = _load_able(["cuda", "triton"], logits, None)
            plan = self._plans[binaries] = _Plan("routing", binaries, candidates)
        check = partial(self_check.find_routing_fault, like=logits, top_k=top_k)
        self._run(plan, check, lambda backend: backend.route(logits, chosen, pairs, bounds))

    def forward_rational(self, call: RationalCall, y: Tensor) -> None:
        self._run_rational(call, methodcaller("forward_rational", call, y))

    def backward_rational(self, call: RationalCall, dy: Tensor, dx: Tensor, grad: Tensor) -> None:
        self._run_rational(call, methodcaller("backward_rational", call, dy, dx, grad))

    def _run_rational(self, call: RationalCall, run: Callable[[Any], Any]) -> None:
        binaries = ("rational", call.x.device, call.x.dtype, call.is_signed)
        plan = self._plans.get(binaries)
        if plan is None:
            triton: Any = loading.load_or_announce("triton")
            is_able = triton is not None and not triton.values_refusal(call.x)
            what = f"rational activations in {call.x.dtype}"
            plan = _Plan(what, binaries, [_Candidate(triton)] if is_able else [])
            self._plans[binaries] = plan
        self._run(plan, partial(self_check.find_rational_fault, real=call), run)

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

    def _make_plan(self, call: Call, binaries: Hashable, names: Sequence[str]) -> _Plan:
        what = f"{call.edges.basis.name} layers in {call.dtype}"
        binaries = (binaries, self_check.count_example_groups(call))
        return _Plan(what, binaries, _load_able(names, call.x, call.edges))

    def _plan_layer(self, call: Call, wanted: self_check.Wanted, experts: int = 1) -> _Plan:
        """With several `experts`, the call is that of the first."""
        binaries = _describe_binaries(call, wanted)
        # Rows count as the next power of two, so that the choice does not depend on earlier calls.
        rows = 1 << (call.sizes.rows - 1).bit_length()
        all_experts = None if call.rows is None else call.rows.routing.bounds.shape
        key = (binaries, rows, call.sizes[1:], experts, all_experts)
        plan = self._plans.get(key)
        if plan is None:
            sizes = call.sizes._replace(rows=rows, groups=call.sizes.groups * experts)
            names = self.rank(call._replace(sizes=sizes))
            plan = self._plans[key] = self._make_plan(call, binaries, names)
        return plan

    def _run_together(
        self, calls: Sequence[Call], wanted: self_check.Wanted, run: Callable[[Any], Any]
    ) -> bool:
        """Returns False, with nothing done, if the experts are better run one by one."""
        plan = self._plan_layer(calls[0], wanted, len(calls))
        best = plan.candidates[:1]
        if not best or not hasattr(best[0].backend, "forward_together"):
            return False
        check = partial(self_check.find_layer_fault, real=calls[0], wanted=wanted)
        return self._try(plan, best[0], check, run) is not _NOTHING_RAN

    def _run(
        self, plan: _Plan, check: Callable[[Backend], str | None], run: Callable[[Any], Any]
    ) -> Any:
        for candidate in plan.candidates:
            result = self._try(plan, candidate, check, run)
            if result is not _NOTHING_RAN:
                return result
        loading.announce(f"no GPU kernel is ready for {plan.what}; using plain PyTorch")
        return run(loading.load("plain"))

    def _try(
        self,
        plan: _Plan,
        candidate: _Candidate,
        check: Callable[[Backend], str | None],
        run: Callable[[Any], Any],
    ) -> Any:
        """A wrong result retires a back end for good. An error only makes it sit out."""
        if candidate.calls_to_skip:
            candidate.calls_to_skip -= 1
            return _NOTHING_RAN
        backend = candidate.backend
        fault = None
        try:
            if (backend.name, plan.binaries) not in self._trusted:
                fault = self._check_once(plan, backend, check)
            if self._trusted.get((backend.name, plan.binaries)):
                result = run(backend)
                candidate.errors = 0
                return result
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Compilers and drivers raise all kinds.
            candidate.calls_to_skip = _BACKOFF**candidate.errors - 1
            candidate.errors += 1
            fault = self_check.describe_error(error)
        if fault:
            loading.announce(
                f"the {backend.name} kernels for {plan.what} failed ({fault}); using a slower one"
            )
        return _NOTHING_RAN

    def _check_once(
        self, plan: _Plan, backend: Backend, check: Callable[[Backend], str | None]
    ) -> str | None:
        if self.is_capturing():  # A self-check synchronises. Warm-up steps run it.
            return None
        with self._checking:
            if (backend.name, plan.binaries) in self._trusted:
                return None
            fault = check(backend)
            self._trusted[backend.name, plan.binaries] = fault is None
            return fault


create = GpuBackend
