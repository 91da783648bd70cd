"""Reads other libraries' KAN layers by their attributes, without importing them.

Each reader builds our layer with the peer's weights. `kanops.conversion` checks the result.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from kanops.nn.fourier import FourierKANLinear
from kanops.nn.polynomial import ChebyKANLinear, JacobiKANLinear, TaylorKANLinear
from kanops.nn.rbf import RBFKANLinear
from kanops.nn.spline import KANLinear
from kanops.nn.wavelet import WaveletKANLinear

Reader = Callable[[Any], nn.Module]


def _like(tensor: Tensor) -> dict[str, Any]:
    return {"device": tensor.device, "dtype": tensor.dtype}


def _filled(layer: nn.Module, **values: Tensor | None) -> Any:
    """Copies values into the layer. Frozen parameters stay frozen."""
    for name, value in values.items():
        if value is not None:
            target = getattr(layer, name)
            target.detach().copy_(value.detach().reshape(target.shape))
            if isinstance(target, nn.Parameter):
                target.requires_grad_(value.requires_grad)
    return layer


def _spline(peer: Any, weight: Tensor, scaled: bool, activation: Any, **options: Any) -> KANLinear:
    outputs, inputs, bases = weight.shape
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
        grid_eps=getattr(peer, "grid_eps", 0.02),
        **_like(weight) | options,
    )


def efficient_kan(peer: Any) -> nn.Module:
    scaler = getattr(peer, "spline_scaler", None)
    layer = _spline(peer, peer.spline_weight, scaler is not None, peer.base_activation)
    weights = {"base_weight": peer.base_weight, "spline_weight": peer.spline_weight}
    return _filled(layer, grid=peer.grid, spline_scaler=scaler, **weights)


def pykan_layer(peer: Any, gain: Tensor | None = None, bias: Tensor | None = None) -> nn.Module:
    weight, mask = peer.coef.transpose(0, 1), peer.mask.detach().T
    layer = _spline(peer, weight, True, peer.base_fun, bias=bias is not None)
    factor = mask if gain is None else mask * gain.detach().unsqueeze(1)
    if (mask == 0).any():
        layer.edge_mask = (mask != 0).to(weight.dtype).contiguous()
    scales = {"base_weight": peer.scale_base.T * factor, "spline_scaler": peer.scale_sp.T * factor}
    return _filled(layer, grid=peer.grid, spline_weight=weight, bias=bias, **scales)


def pykan_network(peer: Any) -> nn.Module:
    if any(products for _, products in peer.width):
        raise ValueError("it has multiplication nodes")
    if peer.symbolic_enabled and any(layer.mask.any() for layer in peer.symbolic_fun):
        raise ValueError("it has symbolic edges; only numeric edges can be converted")
    if peer.input_id.tolist() != list(range(peer.width[0][0])):
        raise ValueError("its inputs were pruned or reordered")
    layers = []
    for n, layer in enumerate(peer.act_fun):
        gain = peer.node_scale[n] * peer.subnode_scale[n]
        bias = peer.node_scale[n] * peer.subnode_bias[n] + peer.node_bias[n]
        layers.append(pykan_layer(layer, gain, bias))
    return nn.Sequential(*layers)


def wav_kan(peer: Any) -> nn.Module:
    weight = peer.wavelet_weights
    norm = getattr(peer, "bn", None) if getattr(peer, "with_bn", True) else None
    options = {"batch_norm": norm is not None, "bias": False, **_like(weight)}
    layer = WaveletKANLinear(weight.shape[1], weight.shape[0], peer.wavelet_type, **options)
    layer.norm = copy.deepcopy(norm)
    return _filled(layer, weight=weight, scale=peer.scale, translation=peer.translation)


def _polynomial(
    make: Callable[..., nn.Module], peer: Any, weight: Tensor, **more: Any
) -> nn.Module:
    outputs, inputs, terms = weight.shape
    bias = getattr(peer, "bias", None)
    layer = make(inputs, outputs, terms - 1, bias=bias is not None, **_like(weight) | more)
    return _filled(layer, weight=weight, bias=bias)


def taylor(peer: Any) -> nn.Module:
    return _polynomial(TaylorKANLinear, peer, peer.coeffs)


def jacobi(peer: Any) -> nn.Module:
    weight = peer.jacobi_coeffs.transpose(0, 1)
    return _polynomial(JacobiKANLinear, peer, weight, a=peer.a, b=peer.b)


def cheby(peer: Any) -> nn.Module:
    return _polynomial(ChebyKANLinear, peer, peer.cheby_coeffs.transpose(0, 1))


def fourier(peer: Any) -> nn.Module:
    weight, bias = peer.fouriercoeffs.permute(1, 2, 3, 0), getattr(peer, "bias", None)
    outputs, inputs, count, _ = weight.shape
    layer = FourierKANLinear(inputs, outputs, count, bias=bias is not None, **_like(weight))
    return _filled(layer, weight=weight, bias=bias)


def fast_kan(peer: Any) -> nn.Module:
    centres, weight = peer.rbf.grid.detach(), peer.spline_linear.weight
    base, norm = getattr(peer, "base_linear", None), getattr(peer, "layernorm", None)
    biases = [m.bias for m in (peer.spline_linear, base) if m is not None and m.bias is not None]
    layer = RBFKANLinear(
        weight.shape[1] // len(centres),
        weight.shape[0],
        len(centres),
        (float(centres[0]), float(centres[-1])),
        getattr(peer.rbf, "denominator", None),
        base=base is not None,
        bias=bool(biases),
        **_like(weight),
    )
    layer.norm = copy.deepcopy(norm)
    layer.grid[:, 0] = centres
    bias = torch.stack(biases).sum(0) if biases else None
    return _filled(layer, weight=weight, base_weight=base and base.weight, bias=bias)


# The attributes that identify each library's layer.
READERS: dict[tuple[str, ...], Reader] = {
    ("base_weight", "spline_weight", "grid", "base_activation"): efficient_kan,
    ("act_fun", "symbolic_fun", "node_scale", "subnode_scale"): pykan_network,
    ("coef", "grid", "mask", "scale_base", "scale_sp"): pykan_layer,
    ("wavelet_weights", "translation", "scale", "wavelet_type"): wav_kan,
    ("coeffs", "order"): taylor,
    ("jacobi_coeffs", "a", "b"): jacobi,
    ("cheby_coeffs",): cheby,
    ("fouriercoeffs",): fourier,
    ("rbf", "spline_linear"): fast_kan,
}
