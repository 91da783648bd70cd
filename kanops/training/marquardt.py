"""Levenberg-Marquardt: damped Gauss-Newton steps, for least squares on a few hundred weights."""

import torch
from torch import Tensor, nn

from kanops.backends.gram import multiply_gram
from kanops.nn.knots import to_float64_device
from kanops.training.jacobian import Jacobian
from kanops.training.objective import Objective, join_residuals

_ITERATIONS = 3  # in a step

# The damping is a share of the mean curvature.
_FIRST_DAMPING = 0.1
_LEAST_DAMPING = 1e-13
_MOST_DAMPING = 1e6
_EASING = 5  # after a gain
_TIGHTENING = 3  # after a loss

# A spline's squared second derivative, over a range of 1, costs this times the mean squared error.
# So noise smooths the curves, and on clean data the penalty fades away.
_SMOOTHING = 2e-3


class LevenbergMarquardt:
    restarts_with_grid = False
    least_gain = 0.05

    def __init__(self, smooths: bool) -> None:
        self.smoothing = _SMOOTHING if smooths else 0.0

    def restart(self, objective: Objective) -> None:
        self._jacobian = Jacobian(objective)
        self._damping = _FIRST_DAMPING
        self._roughness = _build_roughness(self._jacobian) if self.smoothing else None

    def step(self, objective: Objective) -> None:
        for _ in range(_ITERATIONS):
            if not self._iterate(objective):
                self._damping = _FIRST_DAMPING  # Moved knots may open a way on.
                return

    def _iterate(self, objective: Objective) -> bool:
        """Returns whether it found a better place."""
        residuals, matrix = (to_float64_device(t).double() for t in self._jacobian.compute())
        parameters = self._jacobian.parameters
        start = to_float64_device(torch.cat([p.detach().flatten() for p in parameters])).double()
        curvature = multiply_gram(matrix)
        slope = residuals @ matrix
        unit = float(curvature.diagonal().mean())
        penalty = None
        if self._roughness is not None:
            penalty = self.smoothing * residuals.square().mean() * self._roughness.to(start)
            curvature += penalty
            slope += penalty @ start

        def measure(residuals: Tensor, values: Tensor) -> float:
            total = to_float64_device(residuals).double().square().sum()
            return float(total if penalty is None else total + values @ penalty @ values)

        before = measure(residuals, start)
        while self._damping < _MOST_DAMPING and unit > 0:
            damped = curvature.clone()
            damped.diagonal().add_(self._damping * unit)
            factor, failed = torch.linalg.cholesky_ex(damped)
            if not failed:
                values = start - torch.cholesky_solve(slope.unsqueeze(1), factor).squeeze(1)
                _assign(parameters, values)
                with torch.no_grad():
                    after = measure(join_residuals(objective.residuals()), values)
                if after < before:
                    self._damping = max(self._damping / _EASING, _LEAST_DAMPING)
                    return True
            self._damping *= _TIGHTENING
        _assign(parameters, start)
        return False


@torch.no_grad()
def _assign(parameters: list[nn.Parameter], values: Tensor) -> None:
    for parameter, own in zip(
        parameters, values.split([p.numel() for p in parameters]), strict=True
    ):
        parameter.copy_(own.view_as(parameter))


def _build_roughness(jacobian: Jacobian) -> Tensor:
    """Returns the matrix of the sum of all splines' squared second differences."""
    roughness = torch.zeros(jacobian.width, jacobian.width, dtype=torch.float64, device="cpu")
    for layer in jacobian.layers:
        edges = layer.edges
        if not edges.basis.has_knots or layer.weight not in jacobian.columns:
            continue
        terms = edges.weight.shape[-1]
        bends = torch.eye(terms, dtype=torch.float64, device="cpu").diff(2, dim=0)
        of_one_edge = (terms - edges.variant) ** 3 * bends.T @ bends
        scales = torch.ones(edges.shape()) if edges.scale is None else edges.scale.detach()
        own = jacobian.columns[layer.weight]
        roughness[own, own] = torch.kron(
            scales.cpu().double().flatten().square().diag(), of_one_edge
        )
    return roughness
