"""Training losses, of a forecast and a batch. Targets that are not scored count for nothing."""

from collections.abc import Callable

import torch
from torch import Tensor

from kanops.forecast.learning.windows import Batch


def errors(forecast: Tensor, batch: Batch) -> Tensor:
    error = forecast - batch.y
    return error if batch.scored is None else torch.where(batch.scored, error, 0)


def _mean(values: Tensor, batch: Batch) -> Tensor:
    return values.mean() if batch.scored is None else values.sum() / batch.scored.sum().clamp(min=1)


def mse(forecast: Tensor, batch: Batch) -> Tensor:
    return _mean(errors(forecast, batch).square(), batch)


def mae(forecast: Tensor, batch: Batch) -> Tensor:
    return _mean(errors(forecast, batch).abs(), batch)


def mse_and_mae(forecast: Tensor, batch: Batch) -> Tensor:
    return (mse(forecast, batch) + mae(forecast, batch)) / 2


def smape(forecast: Tensor, batch: Batch) -> Tensor:
    size = (forecast.abs() + batch.y.abs()).clamp(min=1e-8)
    return 200 * _mean(errors(forecast, batch).abs() / size, batch)


def l1_and_spectrum(forecast: Tensor, batch: Batch) -> Tensor:
    """Half L1 weighted by step^-1/2 (as in OLinear), half L1 on the error's spectrum (FreDF)."""
    error = errors(forecast, batch).mT
    weight = torch.arange(1, error.shape[-1] + 1).to(error).rsqrt()
    spectrum = torch.fft.rfft(error, norm="ortho")
    # Complex abs() is several times slower than this.
    magnitude = (spectrum.real.square() + spectrum.imag.square() + 1e-12).sqrt()
    loss = ((error.abs() @ weight).mean() / weight.sum() + magnitude.mean()) / 2
    return loss * (error.numel() / max(batch.target_count(), 1))


LOSSES: dict[str, Callable[[Tensor, Batch], Tensor]] = {
    loss.__name__: loss for loss in (mse, mae, mse_and_mae, smape, l1_and_spectrum)
}
