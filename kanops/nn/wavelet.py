"""The wavelet layer."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from kanops import functional
from kanops.arguments import check_choice
from kanops.bases import WAVELETS
from kanops.nn import loaders
from kanops.nn.base import Device, EdgeLayer, normal_quantiles
from kanops.reference.wavelet import WAVELET_FUNCTIONS
from kanops.torch_private import get_tensors

# Scales at which a wavelet swings about once over unit inputs. Faster, a stack of them starts as
# noise; slower, as a constant.
_INITIAL_SCALE = {"mexican_hat": 1.5, "morlet": 4.0, "dog": 1.5, "meyer": 4.0, "shannon": 0.6}
# A unit input less a unit translation has about this spread.
_SHIFTED_SPREAD = 1.4


def hamming_window(inputs: int, device: Device, dtype: torch.dtype) -> Tensor:
    return torch.hamming_window(inputs, periodic=False, dtype=dtype, device=device)


class WaveletKANLinear(EdgeLayer):
    """y[o] = bias[o] + sum_i weight[o, i] psi((x[i] - translation[o, i]) / scale[o, i]).

    The wavelets are Wav-KAN's: "mexican_hat", "morlet", "dog", "meyer" and "shannon" (which is
    tapered by a Hamming window over the inputs). `batch_norm=True` normalises the output.

    Args:
        in_features: The last size of the input, (..., in_features).
        out_features: The last size of the output, (..., out_features).
        wavelet: The function psi.
        batch_norm: See above.
        bias: Whether a bias is added.
        groups: So many independent layers in one, from (..., groups, in) to (..., groups, out).
        device: Of the parameters.
        dtype: Of the parameters.

    Examples:
        >>> layer = kanops.WaveletKANLinear(4, 2, "morlet")
        >>> layer(torch.randn(8, 4)).shape
        torch.Size([8, 2])
    """

    AXES: ClassVar[dict[str, str]] = (
        EdgeLayer.AXES
        | {"weight": "oi", "scale": "oi", "translation": "oi", "window": "i"}
        | {f"norm.{name}": "o" for name in ("weight", "bias", "running_mean", "running_var")}
    )

    FUNCTION = staticmethod(functional.wavelet)
    INITIALIZED = ("weight", "scale", "translation", "window", "bias")

    window: Tensor | None

    def __init__(
        self,
        in_features: int,
        out_features: int,
        wavelet: str = "mexican_hat",
        *,
        batch_norm: bool = False,
        bias: bool = True,
        groups: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, bias and not batch_norm, groups, device, dtype)
        check_choice("wavelet", wavelet, WAVELETS)
        if batch_norm and groups is not None:
            raise ValueError("batch_norm cannot be combined with groups")
        self.wavelet = wavelet
        self.weight = self._new_parameter(device=device, dtype=dtype)
        self.scale = self._new_parameter(device=device, dtype=dtype)
        self.translation = self._new_parameter(device=device, dtype=dtype)
        window = self.weight.new_empty(self.input_shape) if wavelet == "shannon" else None
        self.register_buffer("window", window)
        self.norm = nn.BatchNorm1d(out_features, device=device, dtype=dtype) if batch_norm else None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Aims at outputs of unit size. Unshifted, a symmetric wavelet could not see signs."""
        self._initialize(self.INITIALIZED)
        if self.norm is not None and not loaders.must_keep(self.norm.weight):
            self.norm.reset_parameters()

    def _fill(self, name: str, tensor: Tensor) -> None:
        scale = _INITIAL_SCALE[self.wavelet]
        if name == "weight":
            psi = WAVELET_FUNCTIONS[WAVELETS.index(self.wavelet)]
            size = psi(_SHIFTED_SPREAD * normal_quantiles() / scale).square().mean()
            tensor.normal_(std=1 / math.sqrt(self.in_features * size))
        elif name == "scale":
            tensor.fill_(scale)
        elif name == "translation":
            tensor.normal_()
        elif name == "window":
            tensor.copy_(hamming_window(self.in_features, "cpu", torch.float64))
        else:
            tensor.zero_()

    def _is_one_kernel(self) -> bool:
        return self.norm is None

    def _arguments(self) -> tuple[Any, ...]:
        weight, window, scale, shift, bias = get_tensors(
            self, ("weight", "window", "scale", "translation", "bias")
        )
        weight = weight if window is None else weight * window.unsqueeze(-2)
        return weight, scale, shift, self.wavelet, bias

    def forward(self, x: Tensor) -> Tensor:
        y = self._run_function(x)
        return y if self.norm is None else self.norm(y.reshape(-1, self.out_features)).view_as(y)

    def _norm_gain(self, norm: nn.BatchNorm1d) -> Tensor:
        assert norm.running_var is not None
        return norm.weight * (norm.running_var + norm.eps).rsqrt()

    def _edge_values(self, x: Tensor) -> Tensor:
        values = super()._edge_values(x)
        return values if self.norm is None else values * self._norm_gain(self.norm).unsqueeze(-1)

    def _offset(self) -> Tensor:
        if self.norm is None:
            return super()._offset()
        assert self.norm.running_mean is not None
        return self.norm.bias - self.norm.running_mean * self._norm_gain(self.norm)

    def _settings(self) -> dict[str, Any]:
        return {"wavelet": self.wavelet}
