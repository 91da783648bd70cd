"""Reads other libraries' KAN layers by their attributes, without importing them.

Each reader builds our layer with the peer's weights. `probe` checks the result.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from kanops.nn.convolution import KANConv2d
from kanops.nn.fourier import FourierKANLinear
from kanops.nn.network import SplineStack
from kanops.nn.polynomial import ChebyKANLinear, JacobiKANLinear, TaylorKANLinear
from kanops.nn.products import Products
from kanops.nn.rbf import RBFKANLinear
from kanops.nn.spline import KANLinear
from kanops.nn.wavelet import WaveletKANLinear

Reader = Callable[[Any], nn.Module]

_USUAL_GRID_EPS = 0.02  # This is the default of efficient-kan and of pykan.


class PykanNetwork(SplineStack, nn.Sequential):
    """A pykan network's function. Pickled modules name this class and the next."""

    def _stages(self) -> Iterable[nn.Module]:
        return self


class TwiceSquashedCheby(ChebyKANLinear):
    """The layer of Huang et al.'s TimeKAN: Chebyshev polynomials of tanh(tanh(x))."""

    def _is_one_kernel(self) -> bool:
        return False

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.tanh())

    def _edge_values(self, x: Tensor) -> Tensor:
        return super()._edge_values(x.tanh())


def _require_tensor(peer: Any, name: str, *dimensions: str) -> Tensor:
    value = getattr(peer, name)
    if not isinstance(value, Tensor):
        raise ValueError(f"its {name} is a {type(value).__name__}, not a tensor")
    if value.dim() != len(dimensions):
        raise ValueError(
            f"its {name} has shape {tuple(value.shape)}, not ({', '.join(dimensions)})"
        )
    return value


def _device_and_dtype(tensor: Tensor) -> dict[str, Any]:
    return {"device": tensor.device, "dtype": tensor.dtype}


def _fill(layer: nn.Module, **values: Tensor | None) -> Any:
    """Copies values into the layer. Frozen parameters stay frozen."""
    for name, value in values.items():
        if value is not None:
            target = getattr(layer, name)
            if value.numel() != target.numel():
                raise ValueError(
                    f"its {name} has shape {tuple(value.shape)}, not {tuple(target.shape)}"
                )
            target.detach().copy_(value.detach().reshape(target.shape))
            if isinstance(target, nn.Parameter):
                target.requires_grad_(value.requires_grad)
    return layer


def _build_spline(
    peer: Any, weight: Tensor, scaled: bool, activation: Any, **options: Any
) -> KANLinear:
    outputs, inputs, bases = weight.shape[-3:]
    order = peer.grid.shape[-1] - bases - 1
    if not isinstance(activation, nn.Module):
        raise ValueError(f"its base function {activation!r} is not a module")
    return KANLinear(
        inputs,
        outputs,
        bases - order,
        order,
        enable_standalone_scale_spline=scaled,
        base_activation=lambda: copy.deepcopy(activation),
        grid_eps=getattr(peer, "grid_eps", _USUAL_GRID_EPS),
        grid_range=_read_grid_range(peer, order),
        **_device_and_dtype(weight) | options,
    )


def _read_grid_range(peer: Any, order: int) -> tuple[float, float]:
    """Returns the range to which `reset_parameters` goes back: the stated one, or the knots'."""
    stated = getattr(peer, "grid_range", None)
    if isinstance(stated, Sequence) and len(stated) == 2 and stated[0] < stated[1]:
        return float(stated[0]), float(stated[1])
    return float(peer.grid[..., order].min()), float(peer.grid[..., -1 - order].max())


def _read_efficient(peer: Any, weight: Tensor, groups: int | None) -> nn.Module:
    scaler = getattr(peer, "spline_scaler", None)
    bias = getattr(peer, "bias", None)
    bias = bias if isinstance(bias, Tensor) else None
    options = {"groups": groups, "bias": bias is not None}
    layer = _build_spline(peer, weight, scaler is not None, peer.base_activation, **options)
    weights = {"base_weight": peer.base_weight, "spline_weight": weight, "bias": bias}
    return _fill(layer, grid=peer.grid, spline_scaler=scaler, **weights)


def efficient_kan(peer: Any) -> nn.Module:
    return _read_efficient(
        peer, _require_tensor(peer, "spline_weight", "outputs", "inputs", "bases"), None
    )


def grouped_spline(peer: Any) -> nn.Module:
    weight = _require_tensor(peer, "spline_weight", "groups", "outputs", "inputs", "bases")
    return _read_efficient(peer, weight, len(weight))


def convkan(peer: Any) -> nn.Module:
    names = (
        "in_channels",
        "out_channels",
        "kernel_size",
        "stride",
        "padding",
        "dilation",
        "groups",
    )
    conv = KANConv2d(
        **{n: getattr(peer, n) for n in names}, padding_mode=peer.padding_mode, device="meta"
    )
    conv.layer = grouped_spline(peer.kan_layer)
    return conv


def pykan_layer(peer: Any, gain: Tensor | None = None, bias: Tensor | None = None) -> nn.Module:
    if isinstance(peer.mask, tuple):
        raise ValueError("it is a variant of pykan's layer that has no mask, such as DropKAN's")
    weight = _require_tensor(peer, "coef", "inputs", "outputs", "bases").transpose(0, 1)
    mask = _require_tensor(peer, "mask", "inputs", "outputs").detach().T
    layer = _build_spline(peer, weight, True, peer.base_fun, bias=bias is not None)
    factor = mask if gain is None else mask * gain.detach().unsqueeze(1)
    if (mask == 0).any():
        layer.edge_mask = (mask != 0).to(weight.dtype).contiguous()
    scales = {"base_weight": peer.scale_base.T * factor, "spline_scaler": peer.scale_sp.T * factor}
    _fill(layer, grid=peer.grid, spline_weight=weight, bias=bias, **scales)
    if layer.edge_mask is not None:
        layer._fold_mask()
    return layer


def pykan_network(peer: Any) -> nn.Module:
    if peer.symbolic_enabled and any(layer.mask.any() for layer in peer.symbolic_fun):
        raise ValueError("it has symbolic edges; only numeric edges can be converted")
    if peer.input_id.tolist() != list(range(peer.width[0][0])):
        raise ValueError("its inputs were pruned or reordered")
    stages = []
    for n, layer in enumerate(peer.act_fun):
        sums, count = peer.width[n + 1]
        factors = [peer.mult_arity] * count if peer.mult_homo else list(peer.mult_arity[n + 1])
        products = Products([1] * sums + factors[:count], layer.coef.device)
        # A node's scale goes to its first factor.
        firsts = products.arities.cumsum(0) - products.arities
        outer = torch.ones_like(peer.subnode_scale[n]).index_copy(0, firsts, peer.node_scale[n])
        bias = outer * peer.subnode_bias[n] + (0 if count else peer.node_bias[n])
        stages.append(pykan_layer(layer, outer * peer.subnode_scale[n], bias))
        if count:
            products.bias = copy.deepcopy(peer.node_bias[n])
            stages.append(products)
    return PykanNetwork(*stages)


def wav_kan(peer: Any) -> nn.Module:
    weight = _require_tensor(peer, "wavelet_weights", "outputs", "inputs")
    norm = getattr(peer, "bn", None) if getattr(peer, "with_bn", True) else None
    options = {"batch_norm": norm is not None, "bias": False, **_device_and_dtype(weight)}
    layer = WaveletKANLinear(weight.shape[1], weight.shape[0], peer.wavelet_type, **options)
    layer.norm = copy.deepcopy(norm)
    return _fill(layer, weight=weight, scale=peer.scale, translation=peer.translation)


def _read_polynomial(
    make: Callable[..., nn.Module], peer: Any, weight: Tensor, **more: Any
) -> nn.Module:
    outputs, inputs, terms = weight.shape
    bias = getattr(peer, "bias", None)
    layer = make(
        inputs, outputs, terms - 1, bias=bias is not None, **_device_and_dtype(weight) | more
    )
    return _fill(layer, weight=weight, bias=bias)


def taylor(peer: Any) -> nn.Module:
    return _read_polynomial(
        TaylorKANLinear, peer, _require_tensor(peer, "coeffs", "outputs", "inputs", "terms")
    )


def jacobi(peer: Any) -> nn.Module:
    weight = _require_tensor(peer, "jacobi_coeffs", "inputs", "outputs", "terms").transpose(0, 1)
    return _read_polynomial(JacobiKANLinear, peer, weight, a=peer.a, b=peer.b)


def cheby(peer: Any, make: Callable[..., nn.Module] = ChebyKANLinear) -> nn.Module:
    weight = _require_tensor(peer, "cheby_coeffs", "inputs", "outputs", "terms")
    return _read_polynomial(make, peer, weight.transpose(0, 1))


def cheby_squashed_twice(peer: Any) -> nn.Module:
    return cheby(peer, TwiceSquashedCheby)


def fourier(peer: Any) -> nn.Module:
    weight = _require_tensor(peer, "fouriercoeffs", "2", "outputs", "inputs", "frequencies")
    weight = weight.permute(1, 2, 3, 0)
    bias = getattr(peer, "bias", None)
    outputs, inputs, count, _ = weight.shape
    layer = FourierKANLinear(
        inputs, outputs, count, bias=bias is not None, **_device_and_dtype(weight)
    )
    return _fill(layer, weight=weight, bias=bias)


def fast_kan(peer: Any) -> nn.Module:
    centres = peer.rbf.grid.detach()
    weight = peer.spline_linear.weight
    base = getattr(peer, "base_linear", None)
    norm = getattr(peer, "layernorm", None)
    biases = [m.bias for m in (peer.spline_linear, base) if m is not None and m.bias is not None]
    layer = RBFKANLinear(
        weight.shape[1] // len(centres),
        weight.shape[0],
        len(centres),
        (float(centres[0]), float(centres[-1])),
        getattr(peer.rbf, "denominator", None),
        base=base is not None,
        bias=bool(biases),
        **_device_and_dtype(weight),
    )
    layer.norm = copy.deepcopy(norm)
    layer.grid[:, 0] = centres
    bias = torch.stack(biases).sum(0) if biases else None
    return _fill(layer, weight=weight, base_weight=None if base is None else base.weight, bias=bias)
