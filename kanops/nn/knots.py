"""Placing knots, and carrying a spline over to new ones. Grids here are (inputs, knots)."""

import torch
from torch import Tensor

from kanops.linalg import solve_gram
from kanops.reference.spline import spline_basis

_BLOCK_VALUES = 1 << 20  # So many basis values are held at a time: 8 MB in float64.

# Points spread over the new spans settle the coefficients that no sample reaches.
_PROBE_WEIGHT = 1e-6
# A basis on repeated knots is zero everywhere, and would leave its equation empty.
_RIDGE = 1e-18

# Tied samples would give repeated knots. Knots stay this share of an even step apart, and so many
# roundings of the layer's dtype.
_LEAST_GAP_IN_STEPS = 1e-3
_LEAST_GAP_IN_ROUNDINGS = 4


def to_float64_device(t: Tensor) -> Tensor:
    """Moves a tensor to a device that has float64, which Apple's GPUs do not."""
    return t if t.is_cuda else t.cpu()


def even_knots(low: float, high: float, intervals: int, order: int) -> Tensor:
    steps = torch.arange(-order, intervals + order + 1, dtype=torch.float64, device="cpu")
    return low + steps * ((high - low) / intervals)


def are_even(grid: Tensor) -> bool:
    """Whether all inputs have the same evenly spaced knots, to half the digits."""
    first = grid.flatten(0, -2)[0]
    even = torch.linspace(float(first[0]), float(first[-1]), len(first)).to(grid)
    tolerance = torch.finfo(grid.dtype).eps ** 0.5 * (first[-1] - first[0])
    return bool(((grid - even).abs() <= tolerance).all())


def quantile_knots(
    samples: Tensor, old: Tensor, order: int, evenness: float, margin: float
) -> Tensor:
    """Returns knots at the quantiles of (rows, inputs) samples, blended with even ones."""
    intervals = old.shape[1] - 2 * order - 1
    fractions = torch.linspace(0, 1, intervals + 1, dtype=torch.float64, device=old.device)
    ranks = (fractions * (len(samples) - 1)).long()
    columns = samples.split(max(1, _BLOCK_VALUES // len(samples)), dim=1)
    quantiles = torch.cat([block.T.sort().values[:, ranks] for block in columns]).double()
    low = quantiles[:, :1] - margin
    high = quantiles[:, -1:] + margin
    inner = torch.lerp(quantiles, torch.lerp(low, high, fractions), evenness)

    step = (high - low) / intervals
    rounding = _LEAST_GAP_IN_ROUNDINGS * torch.finfo(old.dtype).eps * torch.maximum(-low, high)
    gap = torch.maximum(step * _LEAST_GAP_IN_STEPS, rounding)
    ramp = gap * fractions * intervals
    inner = (inner - ramp).cummax(1).values + ramp

    outward = torch.maximum(step, gap) * torch.arange(1, order + 1, device=old.device)
    new = torch.cat([inner[:, :1] - outward.flip(1), inner, inner[:, -1:] + outward], dim=1)
    is_constant = quantiles[:, :1] == quantiles[:, -1:]
    return torch.where(is_constant, old, new.to(old.dtype))


def resize_knots(old: Tensor, order: int, intervals: int) -> Tensor:
    """Returns the same outer knots around `intervals` inner ones, keeping old knots if they fit."""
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
    """Returns the (inputs, outputs, bases) coefficients on `new` that best fit those on `old`.

    The fit is one small linear map for each input, shared by all its outputs, and is found from
    normal equations summed over blocks of rows.
    """
    chunk = max(1, _BLOCK_VALUES // ((order + 1) * max(new.shape[1], old.shape[1]) ** 2))
    parts = []
    for start in range(0, len(old), chunk):
        inputs = slice(start, start + chunk)
        source, target = old[inputs].double(), new[inputs].double()
        gram, cross = _normal_equations(_probe_points(target, order), source, target, order)
        if samples is not None:
            seen_gram, seen_cross = _normal_equations(samples[:, inputs], source, target, order)
            gram = seen_gram + _PROBE_WEIGHT * gram
            cross = seen_cross + _PROBE_WEIGHT * cross
        gram.diagonal(dim1=1, dim2=2).add_(_RIDGE)
        parts.append((weight[inputs].double() @ solve_gram(gram, cross).mT).to(weight.dtype))
    return torch.cat(parts)


def _probe_points(knots: Tensor, order: int) -> Tensor:
    """Returns order + 1 points in each span, which is enough to fix its polynomial."""
    within = (torch.arange(order + 1, device=knots.device).view(-1, 1, 1) + 0.5) / (order + 1)
    return torch.lerp(knots[:, :-1].T, knots[:, 1:].T, within.double()).flatten(0, 1)


def _normal_equations(
    points: Tensor, old: Tensor, new: Tensor, order: int
) -> tuple[Tensor, Tensor]:
    """Returns the products of the new bases with themselves, and with the old ones."""
    new_count = new.shape[1] - order - 1
    old_count = old.shape[1] - order - 1
    total = new.new_zeros(len(new), new_count, new_count + old_count)
    for block in points.split(max(1, _BLOCK_VALUES // (new.numel() + old.numel()))):
        both = torch.cat([spline_basis(block.double(), grid, order) for grid in (new, old)], dim=-1)
        total.baddbmm_(both[..., :new_count].permute(1, 2, 0), both.transpose(0, 1))
    return total[..., :new_count], total[..., new_count:]
