"""Placing knots, and carrying a spline over to new ones. Grids here are (inputs, knots)."""

import torch
from torch import Tensor

from kanops.reference.spline import spline_basis
from kanops.solving import solve_gram

_BLOCK_VALUES = 1 << 20  # basis values held at a time

# Points spread over the new spans settle the coefficients that no sample reaches.
_PROBE_WEIGHT = 1e-6


def exactly(t: Tensor) -> Tensor:
    """On a device that has float64, which Apple's GPUs do not."""
    return t if t.is_cuda else t.cpu()


def even(low: float, high: float, intervals: int, order: int) -> Tensor:
    steps = torch.arange(-order, intervals + order + 1, dtype=torch.float64, device="cpu")
    return low + steps * ((high - low) / intervals)


def following(samples: Tensor, old: Tensor, order: int, evenness: float, margin: float) -> Tensor:
    """Knots at the quantiles of (rows, inputs) samples, blended with even ones."""
    intervals = old.shape[1] - 2 * order - 1
    fractions = torch.linspace(0, 1, intervals + 1, dtype=torch.float64, device=old.device)
    ranks = (fractions * (len(samples) - 1)).long()
    columns = samples.split(max(1, _BLOCK_VALUES // len(samples)), dim=1)
    quantiles = torch.cat([c.T.sort().values[:, ranks] for c in columns]).double()
    low, high = quantiles[:, :1] - margin, quantiles[:, -1:] + margin
    inner = torch.lerp(quantiles, torch.lerp(low, high, fractions), evenness)

    # Tied samples would give repeated knots, also after rounding to the layer's dtype.
    step = (high - low) / intervals
    gap = torch.maximum(step * 1e-3, 4 * torch.finfo(old.dtype).eps * torch.maximum(-low, high))
    ramp = gap * fractions * intervals
    inner = (inner - ramp).cummax(1).values + ramp
    outward = torch.maximum(step, gap) * torch.arange(1, order + 1, device=old.device)
    new = torch.cat([inner[:, :1] - outward.flip(1), inner, inner[:, -1:] + outward], dim=1)
    return torch.where(quantiles[:, :1] == quantiles[:, -1:], old, new.to(old.dtype))


def resized(old: Tensor, order: int, intervals: int) -> Tensor:
    """The same outer knots around `intervals` inner intervals, keeping old knots if they fit."""
    inner = old[:, order:-order].double()
    before = inner.shape[1] - 1
    places = torch.arange(intervals + 1, device=old.device)
    if intervals >= before:
        kept = torch.arange(before + 1, device=old.device) * intervals // before
        span = (torch.searchsorted(kept, places, right=True) - 1).clamp(max=before - 1)
        fraction = (places - kept[span]).double() / (kept[span + 1] - kept[span])
    else:
        span = (places * before // intervals).clamp(max=before - 1)
        fraction = places.double() * before / intervals - span
    inner = torch.lerp(inner[:, span], inner[:, span + 1], fraction).to(old.dtype)
    return torch.cat([old[:, :order], inner, old[:, -order:]], dim=1)


def refit(weight: Tensor, old: Tensor, new: Tensor, order: int, samples: Tensor | None) -> Tensor:
    """Least-squares (inputs, outputs, bases) coefficients on `new` for the splines on `old`.

    The fit is one small linear map for each input, shared by all its outputs, and is found from
    normal equations summed over blocks of rows.
    """
    chunk = max(1, _BLOCK_VALUES // ((order + 1) * max(new.shape[1], old.shape[1]) ** 2))
    parts = []
    for start in range(0, len(old), chunk):
        inputs = slice(start, start + chunk)
        source, target = old[inputs].double(), new[inputs].double()
        within = (torch.arange(order + 1, device=old.device).view(-1, 1, 1) + 0.5) / (order + 1)
        probes = torch.lerp(target[:, :-1].T, target[:, 1:].T, within.double()).flatten(0, 1)
        gram, cross = _normal_equations(probes, source, target, order)
        if samples is not None:
            seen = _normal_equations(samples[:, inputs], source, target, order)
            gram, cross = seen[0] + _PROBE_WEIGHT * gram, seen[1] + _PROBE_WEIGHT * cross
        gram.diagonal(dim1=1, dim2=2).add_(1e-18)  # a basis on repeated knots is zero everywhere
        parts.append((weight[inputs].double() @ solve_gram(gram, cross).mT).to(weight.dtype))
    return torch.cat(parts)


def _normal_equations(
    points: Tensor, old: Tensor, new: Tensor, order: int
) -> tuple[Tensor, Tensor]:
    bases = [grid.shape[1] - order - 1 for grid in (new, old)]
    total = new.new_zeros(len(new), bases[0], sum(bases))
    for block in points.split(max(1, _BLOCK_VALUES // (new.numel() + old.numel()))):
        both = torch.cat([spline_basis(block.double(), g, order) for g in (new, old)], dim=-1)
        total.baddbmm_(both[..., : bases[0]].permute(1, 2, 0), both.transpose(0, 1))
    return total[..., : bases[0]], total[..., bases[0] :]
