"""TimeKAN: "A Transparent KAN-based Approach for Multivariate Time Series Forecasting"."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from kanops.models.base import ForecastModel
from kanops.models.signal import autocorrelation, top_frequencies
from kanops.nn.spline import KANLinear

# A coarse grid covers standardised values. An edge has six coefficients, a scale and a base weight.
_GRID: dict[str, Any] = {"grid_size": 3, "grid_range": (-3, 3)}
_EDGE_PARAMETERS = 8
_SECOND_LAYER_GAIN = 0.1  # A residual block starts near the identity.
_DECODER_GAIN = 0.5  # Two modules read each residual, and each starts by taking off half a mean.
_STRONGEST_PERIODS = 3

# As in MSD-Mixer, the final residual is penalised for its size and for its autocorrelation.
_RESIDUAL_WEIGHT = 0.1
_AUTOCORRELATION_WEIGHT = 0.5


def build_two_layers(inputs: int, hidden: int, outputs: int, mlp: bool | str) -> nn.Sequential:
    if mlp == "equal":
        hidden = round(
            (_EDGE_PARAMETERS * hidden * (inputs + outputs) - outputs) / (inputs + outputs + 1)
        )
    if mlp:
        return nn.Sequential(nn.Linear(inputs, hidden), nn.GELU(), nn.Linear(hidden, outputs))
    return nn.Sequential(
        KANLinear(inputs, hidden, **_GRID),
        KANLinear(hidden, outputs, scale_base=_SECOND_LAYER_GAIN, **_GRID),
    )


class AxisBlock(nn.Module):
    """A residual block along one axis, dropped for a random part of each training batch."""

    def __init__(
        self, axis: int, size: int, hidden: int, drop_path: float, mlp: bool | str
    ) -> None:
        super().__init__()
        self.axis = axis
        self.drop_path = drop_path
        self.layers = build_two_layers(size, hidden, size, mlp)

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or not self.drop_path:
            return x + self._branch(x)
        # Dropped samples are never computed.
        kept = torch.randperm(len(x), device=x.device)[: math.ceil(len(x) * (1 - self.drop_path))]
        return x.index_add(0, kept, self._branch(x.index_select(0, kept)), alpha=len(x) / len(kept))

    def _branch(self, x: Tensor) -> Tensor:
        return self.layers(x.transpose(self.axis, -1)).transpose(self.axis, -1)


class PatchingModule(nn.Module):
    """One scale: patches, an encoder to one number a patch, a decoder back, and a forecast head."""

    def __init__(
        self,
        shape: tuple[int, int, int],
        patch: int,
        hidden: int,
        head_hidden: int,
        drop_path: float,
        mlp: bool | str,
        skip: bool,
    ) -> None:
        super().__init__()
        lookback, horizon, channels = shape
        self.patch = patch
        self.padding = -lookback % patch
        patches = (lookback + self.padding) // patch
        axes = {"channel": (1, channels), "inter_patch": (2, patches), "intra_patch": (3, patch)}

        def blocks(names: Sequence[str]) -> nn.Sequential:
            stack = nn.Sequential()
            for name in names:
                if axes[name][1] > 1:  # There is nothing to mix along an axis of one.
                    stack.add_module(name, AxisBlock(*axes[name], hidden, drop_path, mlp))
            return stack

        self.encoder = blocks(list(axes))
        self.squeeze = nn.Linear(patch, 1)
        nn.init.constant_(self.squeeze.weight, 1 / patch)
        nn.init.zeros_(self.squeeze.bias)
        self.expand = nn.Linear(1, patch)
        nn.init.constant_(self.expand.weight, _DECODER_GAIN)
        nn.init.zeros_(self.expand.bias)
        self.decoder = blocks(list(axes)[::-1])
        self.head_channel = blocks(["channel"])
        self.head = build_two_layers(patches, head_hidden, horizon, mlp)
        self.head_skip = nn.Linear(patches, horizon) if skip else None
        if self.head_skip is not None:
            nn.init.zeros_(self.head_skip.weight)
            nn.init.zeros_(self.head_skip.bias)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Returns this scale's component of z, and its part of the forecast."""
        patches = functional.pad(z, (self.padding, 0)).unflatten(-1, (-1, self.patch))
        embedding = self.squeeze(self.encoder(patches))  # (batch, channels, patches, 1)
        component = self.decoder(self.expand(embedding)).flatten(-2)[..., self.padding :]
        mixed = self.head_channel(embedding.squeeze(-1))
        ahead = self.head(mixed)  # (batch, channels, horizon)
        return component, ahead if self.head_skip is None else ahead + self.head_skip(mixed)


class TimeKAN(ForecastModel):
    """Blocks of multi-scale patching modules, each taking its components off the residual.

    The anonymous paper on OpenReview, https://openreview.net/search?term=TimeKAN, and not Huang et
    al.'s model. What it leaves open follows MSD-Mixer: the last value is taken off and added back,
    each embedding has its own head, with a linear skip, and the final residual is penalised towards
    white noise. That skip carries most of the forecast. KAN blocks have two layers and no
    LayerNorm, which erases an axis as short as the paper's 1 to 4.

    Args:
        lookback: Steps in.
        horizon: Steps out.
        channels: Series, which the channel blocks mix.
        patch_sizes: One for each patching module. `settings_from` finds them.
        modules_per_block: How many of them read the same residual.
        hidden: The width inside a KAN block.
        head_hidden: The width inside a head.
        drop_path: The share of a training batch that skips each block.
        mlp: True puts MLPs of the same width for the KANs, and "equal" ones of the same size.
        skip: False leaves out the heads' linear skip, so that the forecast is the KANs' own.

    Examples:
        >>> from kanops.models import TimeKAN
        >>> TimeKAN(lookback=24, horizon=6, channels=3)(torch.randn(5, 24, 3)).shape
        torch.Size([5, 6, 3])
    """

    def __init__(
        self,
        lookback: int,
        horizon: int,
        channels: int,
        patch_sizes: Sequence[int] = (24, 12, 4, 1),
        modules_per_block: int = 2,
        hidden: int = 8,
        head_hidden: int = 32,
        drop_path: float = 0.5,
        mlp: bool | str = False,
        skip: bool = True,
    ) -> None:
        super().__init__(lookback, horizon, channels)
        if not patch_sizes or min(patch_sizes) < 1:
            raise ValueError(f"patch_sizes must be positive integers, got {patch_sizes}")
        if mlp not in (True, False, "equal"):
            raise ValueError(f'mlp must be true, false or "equal"; got {mlp!r}')
        shape = (lookback, horizon, channels)
        scales = [
            PatchingModule(shape, p, hidden, head_hidden, drop_path, mlp, skip) for p in patch_sizes
        ]
        starts = range(0, len(scales), modules_per_block)
        self.blocks = nn.ModuleList(
            nn.ModuleList(scales[s : s + modules_per_block]) for s in starts
        )
        self._residual: Tensor | None = None

    @classmethod
    def settings_from(cls, series: Tensor, lookback: int) -> dict[str, Any]:
        """Equation 6: the three strongest periods that repeat within a window, and 1."""
        periods = [lookback // f for f in top_frequencies(series, lookback) if f > 1]
        strongest = list(dict.fromkeys(periods))[:_STRONGEST_PERIODS]
        return {"patch_sizes": [*sorted(strongest, reverse=True), 1]}

    def penalty(self) -> Tensor:
        if self._residual is None:
            return torch.zeros(())
        chance = 2 / math.sqrt(self.lookback)  # White noise stays within two standard errors.
        excess = (autocorrelation(self._residual).abs() - chance).relu()
        size = self._residual.square().mean()
        return _RESIDUAL_WEIGHT * size + _AUTOCORRELATION_WEIGHT * excess.square().mean()

    def _parts(self, x: Tensor, start: Tensor | None) -> dict[str, Tensor]:
        parts = {"last value": x[..., -1:]}
        residual = x - x[..., -1:]  # (batch, channels, lookback)
        for number, block in enumerate(self.blocks):
            z = residual
            for index, module in enumerate(block.children()):
                component, parts[f"block {number}.{index}, patch {module.patch}"] = module(z)
                residual = residual - component
        self._residual = residual if self.training else None
        return parts

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_residual": None}
