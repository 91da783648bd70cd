"""The group-rational activation of the Kolmogorov-Arnold Transformer (KAT), and its layer."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from kanops import functional
from kanops.arguments import check_choice, check_integer
from kanops.backends.checks import check_input
from kanops.edges import Edges
from kanops.nn import frozen
from kanops.nn.base import Device, EdgeLayer, normal_quantiles
from kanops.nn.initialization import Initializable
from kanops.ops.describe import linear_edges
from kanops.ops.rational import rational_linear
from kanops.reference import rational as reference
from kanops.torch_private import find_child, get_tensors, has_bare_child

USUAL_GROUPS = 8

# At exactly 0, |b| has no gradient, and b would never train.
_NEARLY_ZERO = 1e-9

# Each is a numerator and a denominator. scripts/fit_rational_starts.py fits the last two. The
# first is x Q(x) / Q(x), which unlike x / 1 stays tame far from zero when training moves it.
_STARTS = {
    "identity": ((0, 1, 0, 0.1, 0, 0.001), (_NEARLY_ZERO, 0.1, _NEARLY_ZERO, 0.001)),
    "swish": (
        (0.000577702, 0.505006, 0.249026, 0.0451287, 0.00324656, 7.42782e-05),
        (0.0153788, 0.0846103, 0.000613849, 0.000130909),
    ),
    "gelu": (
        (-0.000328327, 0.509989, 0.410971, 0.106577, 0.00986195, 0.000266424),
        (0.0379841, 0.195581, 0.00233807, 0.000455818),
    ),
}


class GroupRational(Initializable):
    """A learned activation: (a_0 + a_1 x + ... + a_5 x^5) / (1 + |b_1 x| + ... + |b_4 x^4|).

    As in KAT, all channels share the `numerator`, which is (1, 6), and each group of adjacent
    channels has its own row of the `denominator`, which is (groups, 4).

    Args:
        groups: It must divide the last size of the input.
        init: What it imitates at the start: "identity", "swish" or "gelu".
        device: Of the parameters.
        dtype: Of the parameters.

    Examples:
        >>> activation, x = kanops.GroupRational(init="gelu"), torch.linspace(-3, 3, 16)
        >>> torch.allclose(activation(x), torch.nn.functional.gelu(x), atol=0.02)
        True
    """

    INITIALIZED = ("numerator", "denominator")

    def __init__(
        self,
        groups: int = USUAL_GROUPS,
        init: str = "swish",
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.groups = check_integer("groups", groups)
        check_choice("init", init, _STARTS)
        self.init = init
        if dtype is not None and not dtype.is_floating_point:
            raise TypeError(f"dtype must be a real floating-point type, got {dtype}")
        place: dict[str, Any] = {"device": device, "dtype": dtype}
        self.numerator = nn.Parameter(torch.empty(1, reference.NUMERATOR_TERMS, **place))
        self.denominator = nn.Parameter(torch.empty(groups, reference.DENOMINATOR_TERMS, **place))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Goes back to the function that `init` names."""
        self._initialize(self.INITIALIZED)

    def _fill(self, name: str, tensor: Tensor) -> None:
        values = _STARTS[self.init][self.INITIALIZED.index(name)]
        tensor.copy_(torch.tensor(values, dtype=torch.float64, device="cpu"))

    def forward(self, x: Tensor) -> Tensor:
        return functional.rational(x, self.numerator, self.denominator)

    def extra_repr(self) -> str:
        return f"groups={self.groups}, init={self.init!r}"


class RationalKANLinear(EdgeLayer):
    """y[o] = bias[o] + sum_i weight[o, i] r(x)[i], where r is the `GroupRational` in `activation`.

    It keeps only x for the backward pass, where an activation and an `nn.Linear` keep r(x) too.

    Args:
        in_features: The last size of the input, (..., in_features).
        out_features: The last size of the output, (..., out_features).
        groups: The activation's, which must divide `in_features`. Unlike those of the other layers,
            they do not split it into independent layers.
        init: What the activation imitates at the start: "identity", "swish" or "gelu".
        bias: Whether a bias is added.
        device: Of the parameters.
        dtype: Of the parameters.

    Examples:
        >>> mlp = torch.nn.Sequential(
        ...     kanops.RationalKANLinear(16, 64, init="identity"),
        ...     kanops.RationalKANLinear(64, 16, init="gelu"),
        ... )
        >>> mlp(torch.randn(8, 16)).shape
        torch.Size([8, 16])
    """

    AXES: ClassVar[dict[str, str]] = EdgeLayer.AXES | {"weight": "oi"}

    INITIALIZED = ("weight", "bias")

    def __init__(
        self,
        in_features: int,
        out_features: int,
        groups: int = USUAL_GROUPS,
        *,
        init: str = "swish",
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, None, device, dtype)
        self.activation = GroupRational(groups, init, device=device, dtype=dtype)
        if self.in_features % groups:
            raise ValueError(
                f"groups={groups} must divide in_features={in_features}; "
                f"groups={math.gcd(groups, in_features)} would do"
            )
        self.weight = self._new_parameter(device=device, dtype=dtype)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Resets the activation, and draws weights that keep the size of normal inputs."""
        self.activation.reset_parameters()
        self._initialize(self.INITIALIZED)

    def _fill(self, name: str, tensor: Tensor) -> None:
        if name == "bias":
            tensor.zero_()
            return
        numerator, denominator = _STARTS[self.activation.init]
        start = torch.tensor([numerator + denominator], dtype=torch.float64, device="cpu")
        size = float(reference.rational(normal_quantiles(), start).square().mean())
        tensor.normal_(std=1 / math.sqrt(self.in_features * size))

    def _all_edges(self) -> Edges:
        """These are the edges after the activation."""
        return linear_edges(*get_tensors(self, ("weight", "bias")))

    def _is_one_kernel(self) -> bool:
        return False

    def forward(self, x: Tensor) -> Tensor:
        is_frozen = find_child(self, frozen.CHILD) is not None
        if is_frozen or not has_bare_child(self, "activation", GroupRational):
            check_input(x, self.weight, self.input_shape)
            return self._run_kernel(self.activation(x))
        numerator, denominator = get_tensors(self.activation, GroupRational.INITIALIZED)
        return rational_linear(x, numerator, denominator, self._apply_mask(self.weight), self.bias)

    def _edge_values(self, x: Tensor) -> Tensor:
        return super()._edge_values(self.activation(x))

    def _can_shrink(self, axis: str) -> bool:
        return axis == "o"  # With fewer inputs, channels would fall into other groups.
