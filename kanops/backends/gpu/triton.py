"""The fused Triton kernels. With TRITON_INTERPRET=1 they run, slowly, on CPU tensors."""

from collections.abc import Callable, Hashable
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from kanops.backends.interface import Call, Gradients, RationalCall, UnavailableError
from kanops.backends.plan_cache import keep_plan
from kanops.edges import Edges
from kanops.precision import allows_tf32
from kanops.torch_private import current_gpu, read_tf32_setting

if TYPE_CHECKING:
    from kanops.triton_kernels.layer import Layer

_MOST_EXPERTS = 4096  # A row's logits are held in registers.


def run_on_device(t: Tensor, function: Callable[..., Any], *arguments: Any) -> Any:
    """Triton launches on the current device, which is seldom another than the tensor's."""
    if not t.is_cuda or t.get_device() == current_gpu():
        return function(*arguments)
    with torch.cuda.device(t.device):
        return function(*arguments)


class TritonBackend:
    name = "triton"

    def __init__(self) -> None:
        if find_spec("triton") is None:
            raise UnavailableError("the triton package is not installed")
        try:
            from kanops.triton_kernels import expert_passes, layer, plan, rational, route, tiling
        except (ImportError, AttributeError) as error:
            reason = f"this version of triton cannot load the kernels: {error}"
            raise UnavailableError(reason) from error
        self.kernels: Any = layer
        self.expert_passes = expert_passes
        self._make_plan = plan.make_plan
        self._plans: dict[Hashable, Any] = {}
        self.rational = rational
        self.routing = route
        self.interpreted = tiling.INTERPRETED

    def refusal(self, x: Tensor, edges: Edges | None) -> str | None:
        if edges is not None:
            return self.values_refusal(x)
        if x.shape[1] > _MOST_EXPERTS:
            return f"it routes to {_MOST_EXPERTS} experts at most"
        return self._device_refusal(x)

    def values_refusal(self, x: Tensor) -> str | None:
        """Says why it cannot compute on x, as opposed to routing by it."""
        if x.dtype is torch.float64:
            return "it has no float64 kernels"
        return self._device_refusal(x)

    def _device_refusal(self, x: Tensor) -> str | None:
        if x.is_cuda or (x.is_cpu and self.interpreted):
            return None
        return f"the input is on {x.device} (set TRITON_INTERPRET=1 to run on the CPU)"

    def describe(self, call: Call) -> "Layer":
        basis, variant, _, _, _, base, bias, table = edges = call.edges
        by_x, by_scale, multiplier = call.derivative or (0, 0, None)
        form = (basis.kind, variant, base is not None, (by_x, by_scale))
        table_shape = None if table is None else table.shape
        key = (form, call.sizes, bias is None, table_shape, call.dtype, read_tf32_setting())
        plan = self._plans.get(key)
        if plan is None:
            rows, *widths = call.sizes
            numbers = (*widths, call.feature_count(), call.table_stride())
            plan = self._make_plan(*form, rows, numbers, call.product_dtype(), allows_tf32())
            keep_plan(self._plans, key, plan)
        row_list, expert = None, 0
        if call.rows is not None:
            gates, _, pairs, bounds = call.rows.routing
            row_list, expert = (pairs, bounds, gates, gates.shape[1]), call.rows.expert
        return self.kernels.Layer(plan, call.x, multiplier, *edges[2:], row_list, expert)

    def forward(self, call: Call, y: Tensor) -> None:
        kept = None if call.rows is None else call.rows.kept
        run_on_device(y, self.kernels.forward, self.describe(call), y, kept)

    def backward(self, call: Call, dy: Tensor, dx: Tensor | None, grads: Gradients) -> None:
        run_on_device(dy, self.kernels.backward, self.describe(call), dy, dx, grads)

    def forward_rational(self, call: RationalCall, y: Tensor) -> None:
        run_on_device(y, self.rational.forward, *call, y)

    def backward_rational(self, call: RationalCall, dy: Tensor, dx: Tensor, grad: Tensor) -> None:
        run_on_device(dy, self.rational.backward, *call, dy, dx, grad)

    def route(self, logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
        run_on_device(logits, self.routing.route, logits, chosen, pairs, bounds)


create = TritonBackend
