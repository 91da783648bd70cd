"""From the caller's arrays, frames or tensors to checked rows for a model."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from kanops.nn.inspection import inspecting


class Dataset(NamedTuple):
    x: Tensor
    y: Tensor

    def take(self, rows: Tensor) -> "Dataset":
        return Dataset(self.x[rows], self.y[rows])


def _read_array(name: str, values: Any) -> Tensor:
    array = np.asarray(values)
    try:
        return torch.tensor(
            array.astype(float) if array.dtype == object else array.copy(), device="cpu"
        )
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold only numbers: {error}") from error


def _to_tensor(name: str, values: Any, device: torch.device, dtype: torch.dtype | None) -> Tensor:
    if hasattr(values, "to_numpy"):
        values = values.to_numpy()
    given = values.detach() if isinstance(values, Tensor) else _read_array(name, values)
    if given.is_complex():
        raise TypeError(f"{name} is complex; give its real and imaginary parts as columns")
    values = given.to(dtype=dtype).to(device)
    if given.numel() and given.is_floating_point() and given.isfinite().all():
        largest = given.abs().amax(0).cpu().double()
        limits = torch.finfo(values.dtype)
        if ((largest > limits.max) | ((largest > 0) & (largest < limits.tiny / limits.eps))).any():
            raise ValueError(f"{name} is beyond the range of {values.dtype}; use model.double()")
    if not values.dim() or not len(values) or not values.isfinite().all():
        raise ValueError(f"{name} must hold at least one row, and no NaN or infinity")
    return values


def to_dataset(model: nn.Module, x: Any, y: Any, has_labels: bool) -> Dataset:
    """Puts x and y on the model's device and in its dtype, and y in the shape of its output."""
    like = next(model.parameters())
    x = _to_tensor("x", x, like.device, like.dtype)
    y = _to_tensor("y", y, like.device, None if has_labels else like.dtype)
    if x.dim() == 1:
        x = x.unsqueeze(1)
    if len(x) != len(y):
        raise ValueError(f"x has {len(x)} rows but y has {len(y)}")
    with torch.no_grad(), inspecting(model):
        shape = (len(x), *model(x[:1]).shape[1:])
    if has_labels:
        if y.is_floating_point() or y.dim() != 1 or y.min() < 0 or y.max() >= shape[1]:
            raise ValueError(f"cross_entropy takes y as integer labels from 0 to {shape[1] - 1}")
        return Dataset(x, y.long())
    if y.shape != shape and (*y.shape, 1) != shape:  # Broadcasting would train on nonsense.
        raise ValueError(f"y must have the output's shape, {shape}; got {tuple(y.shape)}")
    return Dataset(x, y.view(shape))


def hold_out(data: Dataset, share: float) -> tuple[Dataset, Dataset | None]:
    """Returns the training rows and a random share for validation, if that has a row."""
    if not 0 <= share < 1:
        raise ValueError(f"validation must be a share from 0 to below 1, or (x, y); got {share}")
    count = int(share * len(data.x))
    order = torch.randperm(len(data.x))
    if not count:
        return data, None
    return data.take(order[count:]), data.take(order[:count])
