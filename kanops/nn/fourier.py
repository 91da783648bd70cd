"""The Fourier layer."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, SupportsIndex

import torch
from torch import Tensor

from kanops import functional
from kanops.arguments import check_integer
from kanops.nn.base import Device, EdgeLayer
from kanops.torch_private import get_tensors

# At the start, a term's size falls as this power of its frequency, so that stacks stay smooth.
_FREQUENCY_DECAY = 3
_INITIAL_GAIN = 0.8  # The output starts a little smaller than the input.


class FourierKANLinear(EdgeLayer):
    """y[o] = bias[o] + sum_i sum_n weight[o, i, n] . (cos(f_n x[i]), sin(f_n x[i])).

    `frequencies` lists the f_n, or is a count g for 1, 2, ..., g. They are saved but not trained.

    Args:
        in_features: The last size of the input, (..., in_features).
        out_features: The last size of the output, (..., out_features).
        frequencies: See above.
        bias: Whether a bias is added.
        groups: So many independent layers in one, from (..., groups, in) to (..., groups, out).
        device: Of the parameters.
        dtype: Of the parameters.

    Examples:
        >>> layer = kanops.FourierKANLinear(4, 2, frequencies=(0.5, 1, 2))
        >>> layer(torch.randn(8, 4)).shape
        torch.Size([8, 2])
    """

    AXES: ClassVar[dict[str, str]] = EdgeLayer.AXES | {"weight": "oi"}

    FUNCTION = staticmethod(functional.fourier)
    INITIALIZED = ("frequencies", "weight", "bias")

    frequencies: Tensor

    def __init__(
        self,
        in_features: int,
        out_features: int,
        frequencies: int | Sequence[float] = 4,
        *,
        bias: bool = True,
        groups: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, groups, device, dtype)
        if isinstance(frequencies, SupportsIndex) and not getattr(frequencies, "ndim", 0):
            frequencies = range(1, check_integer("frequencies", frequencies) + 1)
        self._initial = [float(f) for f in frequencies]  # type: ignore[union-attr]
        if not self._initial or not all(map(math.isfinite, self._initial)):
            raise ValueError(f"frequencies must be one or more finite numbers, got {frequencies}")
        self.weight = self._new_parameter(len(self._initial), 2, device=device, dtype=dtype)
        self.register_buffer("frequencies", self.weight.new_empty(len(self._initial)))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draws weights that give about unit variance, mostly on the low frequencies."""
        self._initialize(self.INITIALIZED)

    def _fill(self, name: str, tensor: Tensor) -> None:
        frequencies = torch.tensor(self._initial, dtype=torch.float64, device="cpu")
        if name == "frequencies":
            tensor.copy_(frequencies)
        elif name == "weight":
            share = frequencies.abs().clamp(min=1) ** -_FREQUENCY_DECAY
            spread = _INITIAL_GAIN * share / (share.norm() * math.sqrt(self.in_features))
            tensor.normal_().mul_(spread.unsqueeze(-1).to(tensor))
        else:
            tensor.zero_()

    def _arguments(self) -> tuple[Any, ...]:
        return tuple(get_tensors(self, ("weight", "frequencies", "bias")))

    def _settings(self) -> dict[str, Any]:
        return {"frequencies": len(self._initial)}
