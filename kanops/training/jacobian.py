"""The Jacobian of an objective's residuals by a model's parameters, in few backward passes.

Most residuals each depend on rows of their own. Then the gradient of their sum, by each row's copy
of the weights, is the whole Jacobian. Which residual owns which row is found out, and checked.
Parameters that no tapped layer holds take a backward pass for each of their numbers.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from kanops.training.objective import Objective, join_residuals
from kanops.training.optimizers import list_trained
from kanops.training.taps import Tap, find_tappable, tapping

_MOST_COLUMNS = 32  # Each column of the residuals takes a backward pass.
_TOLERANCE = 1e-3  # This share of a gradient's size counts as nothing.
_NO_OWNER = -1

# For each tap, the (rows, numbers) gradients of its layer's parameters.
_RowGradients = list[list[Tensor]]


class Jacobian:
    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.layers = find_tappable(objective.model)
        # By the residuals' column, and then by the tap: the residual that each row belongs to.
        self._owners: list[list[Tensor]] = []
        with tapping(self.layers) as taps:
            parts = objective.residuals()
        self.count = sum(map(Tensor.numel, parts))
        if not self._can_tap(parts, taps):
            self.layers = []
        self._list_parameters()

    def _list_parameters(self) -> None:
        tapped = {p for layer in self.layers for p in layer.list_parameters()}
        # A spline's scale does nothing that its coefficients cannot.
        spare = {t.scale for t in self.layers if t.weight is not None and t.weight.requires_grad}
        self.parameters = [p for p in list_trained(self.objective.model) if p not in spare]
        self.untapped = [p for p in self.parameters if p not in tapped]
        self.columns: dict[nn.Parameter, slice] = {}
        self.width = 0
        for parameter in self.parameters:
            self.columns[parameter] = slice(self.width, self.width + parameter.numel())
            self.width += parameter.numel()

    def _can_tap(self, parts: list[Tensor], taps: list[Tap]) -> bool:
        total = join_residuals(parts).sum()
        if not taps or not total.requires_grad or len(list(_split_columns(parts))) > _MOST_COLUMNS:
            return False
        trained = [p for t in self.layers for p in t.list_parameters() if p.requires_grad]
        by_other_ways = _differentiate(total, trained, None) if trained else []
        return all(g is None for g in by_other_ways) and self._find_owners(parts, taps)

    def _find_owners(self, parts: list[Tensor], taps: list[Tap]) -> bool:
        """Returns False if some row bears on more than one residual of a column."""
        self._owners = []
        for column, _ in _split_columns(parts):
            numbers = torch.arange(len(column)).to(column)
            signs = torch.randn_like(column).sign()
            plain, numbered, signed = (
                [torch.cat(own, 1) for own in _differentiate_rows(column, taps, weights)]
                for weights in (torch.ones_like(column), numbers, signs)
            )
            owners = []
            for gradient, by_number, by_sign in zip(plain, numbered, signed, strict=True):
                sizes = gradient.square().sum(1)
                ratios = ((by_number * gradient).sum(1) / sizes).nan_to_num()
                owner = ratios.round().clamp(0, len(column) - 1).long()
                missed = by_sign - signs[owner].unsqueeze(1) * gradient
                if not missed.norm() <= _TOLERANCE * by_sign.norm():
                    return False
                owners.append(torch.where(sizes > 0, owner, _NO_OWNER))
            self._owners.append(owners)
        return True

    def compute(self) -> tuple[Tensor, Tensor]:
        """Returns the residuals, and their (residuals, width) Jacobian."""
        with tapping(self.layers) as taps:
            parts = self.objective.residuals()
        residuals = join_residuals(parts)
        matrix = residuals.new_zeros(len(residuals), self.width)
        if taps and not self._fill_tapped(matrix, parts, taps):
            matrix.zero_()
            if not (self._find_owners(parts, taps) and self._fill_tapped(matrix, parts, taps)):
                self.layers = []
                self.untapped = self.parameters
                return self.compute()
        if self.untapped:
            self._fill_untapped(matrix, residuals)
        return residuals.detach(), matrix

    def _fill_tapped(self, matrix: Tensor, parts: list[Tensor], taps: list[Tap]) -> bool:
        """Returns False if the owners are out of date, as when a dead row has come to life."""
        for (column, places), owners in zip(_split_columns(parts), self._owners, strict=True):
            if [len(owner) for owner in owners] != [len(tap.weights) for tap in taps]:
                return False
            by_tap = _differentiate_rows(column, taps, torch.ones_like(column))
            for tap, owner, gradients in zip(taps, owners, by_tap, strict=True):
                if any(gradient[owner == _NO_OWNER].any() for gradient in gradients):
                    return False
                for parameter, gradient in zip(tap.layer.list_parameters(), gradients, strict=True):
                    if parameter in self.columns:
                        own = matrix[places, self.columns[parameter]]
                        own.index_add_(0, owner.clamp(min=0), gradient)
        return True

    def _fill_untapped(self, matrix: Tensor, residuals: Tensor) -> None:
        """A gradient is linear in the residuals' weights, and its slope by those is a column."""
        weights = torch.zeros_like(residuals, requires_grad=True)
        gradients = torch.autograd.grad(
            residuals, self.untapped, weights, create_graph=True, allow_unused=True
        )
        for parameter, gradient in zip(self.untapped, gradients, strict=True):
            if gradient is None or not gradient.requires_grad:
                continue
            for column, entry in enumerate(gradient.flatten(), self.columns[parameter].start):
                (slopes,) = _differentiate(entry, [weights], None)
                if slopes is not None:
                    matrix[:, column] = slopes


def _split_columns(parts: list[Tensor]) -> Iterator[tuple[Tensor, slice]]:
    """Yields each column of each part that has a gradient, with its places among all residuals."""
    first = 0
    for part in parts:
        if part.numel() and part.requires_grad:
            table = part.reshape(len(part) if part.dim() else 1, -1)
            width = table.shape[1]
            for n in range(width):
                yield table[:, n], slice(first + n, first + part.numel(), width)
        first += part.numel()


def _differentiate(
    output: Tensor, leaves: list[Tensor] | list[nn.Parameter], weights: Tensor | None
) -> tuple[Tensor | None, ...]:
    return torch.autograd.grad(output, leaves, weights, retain_graph=True, allow_unused=True)


def _differentiate_rows(column: Tensor, taps: list[Tap], weights: Tensor) -> _RowGradients:
    leaves = [t for tap in taps for t in (tap.weights, tap.biases) if t is not None]
    found = zip(leaves, _differentiate(column, leaves, weights), strict=True)
    gradients = (torch.zeros_like(leaf) if g is None else g for leaf, g in found)
    by_tap = []
    for tap in taps:
        by_weights = next(gradients)
        by_biases = None if tap.biases is None else next(gradients)
        by_tap.append(tap.layer.split_gradient(by_weights, by_biases))
    return by_tap
