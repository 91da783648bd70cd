"""A sparse mixture of KAN experts."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from kanops import functional
from kanops.arguments import check_integer
from kanops.backends.checks import check_input, check_routing, result_dtype
from kanops.backends.cpu.tables import TableKernel
from kanops.edges import Routing, RowList
from kanops.nn.base import Device
from kanops.nn.frozen import block_gradient
from kanops.nn.initialization import Initializable
from kanops.nn.last_routing import LastRouting, gates_by_expert
from kanops.nn.rational import USUAL_GROUPS, RationalKANLinear
from kanops.nn.registry import KAN_LAYERS, fusable_edges, fusable_tables
from kanops.ops.modes import is_default_cpu_call
from kanops.torch_private import is_exporting, is_replica


def _build_rational(in_features: int, out_features: int, **options: Any) -> nn.Module:
    groups = math.gcd(in_features, USUAL_GROUPS)
    return RationalKANLinear(in_features, out_features, groups, **options)


_EXPERTS: dict[str, Callable[..., nn.Module]] = {
    **KAN_LAYERS,
    "rational": _build_rational,
    "linear": nn.Linear,
}
_GATE_SPREAD = 0.5  # Logits start at this size, so that no expert is shut out from the first step.
_LEAST_LOAD = 1e-10  # It keeps the balance loss of an empty batch finite.


class MixtureOfKAN(Initializable):
    """Sends each row to its `top_k` experts and sums their outputs, weighted by a gate.

    An expert is one of "spline", "taylor", "cheby", "jacobi", "polynomial", "fourier", "rbf",
    "wavelet", "rational" and "linear", or a module of your own from `in_features` to
    `out_features`. The gate is Shazeer's: x W, plus in training (if `noisy`) standard normal noise
    times softplus(x W_noise). Add `kanops.balance_loss(model)` to the loss to keep all experts in
    use.

    Args:
        in_features: The last size of the input, (..., in_features).
        out_features: The last size of the output, (..., out_features).
        experts: See above.
        top_k: The experts that a row goes to.
        noisy: Whether the gate adds noise in training.
        bias: Whether the named experts have one.
        device: Of the parameters.
        dtype: Of the parameters.

    Examples:
        >>> mixture = kanops.MixtureOfKAN(4, 2, ("spline", "cheby", "linear"), top_k=2)
        >>> (mixture.gates(torch.randn(3, 4)) > 0).sum(-1)
        tensor([2, 2, 2])
    """

    INITIALIZED = ("gate_weight", "noise_weight")

    def __init__(
        self,
        in_features: int,
        out_features: int,
        experts: Sequence[str | nn.Module] = ("spline", "taylor", "jacobi", "wavelet"),
        top_k: int = 2,
        *,
        noisy: bool = True,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_features = check_integer("in_features", in_features)
        self.out_features = check_integer("out_features", out_features)
        if isinstance(experts, str) or not len(experts):
            raise ValueError(
                f"experts must be a list such as ['spline', 'taylor'], got {experts!r}"
            )
        self.top_k = check_integer("top_k", top_k, 1, len(experts))
        place: dict[str, Any] = {"device": device, "dtype": dtype}
        self.experts = nn.ModuleList(self._build_expert(e, bias=bias, **place) for e in experts)
        self.gate_weight = nn.Parameter(torch.empty(len(experts), in_features, **place))
        self.noise_weight = nn.Parameter(torch.empty_like(self.gate_weight)) if noisy else None
        self._last_routing = LastRouting()
        self.reset_parameters()

    def _build_expert(self, expert: str | nn.Module, **options: Any) -> nn.Module:
        sizes = (self.in_features, self.out_features)
        if not isinstance(expert, nn.Module):
            if expert not in _EXPERTS:
                raise ValueError(
                    f"an expert is a module or one of {', '.join(_EXPERTS)}; got {expert!r}"
                )
            return _EXPERTS[expert](*sizes, **options)
        theirs = getattr(expert, "in_features", sizes[0]), getattr(expert, "out_features", sizes[1])
        if theirs != sizes or getattr(expert, "groups", None):
            raise ValueError(f"experts must map {sizes[0]} to {sizes[1]} without groups: {expert}")
        return expert

    def reset_parameters(self) -> None:
        """Resets the gate. As everywhere in torch, child modules reset themselves."""
        self._initialize(self.INITIALIZED)

    def _fill(self, name: str, tensor: Tensor) -> None:
        if name == "gate_weight":
            tensor.normal_(std=_GATE_SPREAD / math.sqrt(self.in_features))
        else:
            tensor.zero_()

    def _route(self, rows: Tensor) -> Routing:
        logits = nn.functional.linear(rows, self.gate_weight)
        if self.training and self.noise_weight is not None:
            spread = nn.functional.softplus(nn.functional.linear(rows, self.noise_weight))
            logits = torch.addcmul(logits, torch.randn_like(logits), spread)
        return functional.route(logits, self.top_k)

    def _flatten_rows(self, x: Tensor) -> Tensor:
        check_input(x, self.gate_weight, (self.in_features,))
        result_dtype(x, self.gate_weight)  # Its errors are clearer than the gate's.
        return x.reshape(-1, self.in_features)

    def gates(self, x: Tensor) -> Tensor:
        """Returns each expert's weight for each row, (..., experts). It is zero if not chosen."""
        rows = self._flatten_rows(x)
        return gates_by_expert(self._route(rows)).view(*x.shape[:-1], len(self.experts))

    def forward(self, x: Tensor) -> Tensor:
        rows = self._flatten_rows(x)
        routing = self._route(rows)
        if not is_exporting():
            self._last_routing.record(routing, is_replica(self))
        experts: list[Any] = []
        frozen = {}
        for index, expert in enumerate(self.experts):
            if (edges := fusable_edges(expert)) is not None:
                experts.append(edges)
            elif is_default_cpu_call(rows) and (kernel := fusable_tables(expert)) is not None:
                frozen[index] = kernel
                experts.append(None)
            else:
                experts.append(expert)
        parts = []
        if frozen:
            parts.append(self._look_up_experts(rows, frozen, routing))
        if len(frozen) < len(experts):
            parts.append(functional.dispatch(rows, routing, experts))
        return sum(parts[1:], start=parts[0]).view(*x.shape[:-1], self.out_features)

    def _look_up_experts(
        self, rows: Tensor, kernels: dict[int, TableKernel], routing: Routing
    ) -> Tensor:
        routing = check_routing(rows, routing, list(kernels))
        y = rows.new_zeros(len(rows), self.out_features)
        for index, kernel in kernels.items():
            kernel.run(rows, RowList(routing, index), y)
        return block_gradient(self, (rows,), y)

    def __getstate__(self) -> dict[str, Any]:
        # The routing belongs to an autograd graph, which can be neither copied nor pickled.
        return super().__getstate__() | {"_last_routing": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_last_routing": LastRouting()})

    def _replicate_for_data_parallel(self) -> Any:
        self._last_routing.routings = {}  # Each replica will add its own.
        return super()._replicate_for_data_parallel()

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, top_k={self.top_k}"
        )


def balance_loss(model: nn.Module) -> Tensor:
    """The squared coefficient of variation of the experts' loads in the last forward pass.

    A load is the sum of an expert's gates. The result is summed over the mixtures in `model`, and
    is zero if there are none.

    Args:
        model: Any module. The result is a scalar.

    Examples:
        >>> model = kanops.MixtureOfKAN(4, 2)
        >>> loss = model(torch.randn(8, 4)).square().mean() + 0.01 * kanops.balance_loss(model)
        >>> loss.backward()
    """
    total = None
    for module in model.modules():
        if not isinstance(module, MixtureOfKAN):
            continue
        loads = module._last_routing.sum_gates()
        if loads is not None:
            loss = loads.var(correction=0) / (loads.mean().square() + _LEAST_LOAD)
            total = loss if total is None else total + loss.to(total.device)
    return torch.zeros(()) if total is None else total
