"""The general method: gather each patch into a row, and run the layer on it."""

import torch
from torch import Tensor

from kanops.backends.convolution.interface import knots_by_channel
from kanops.backends.convolution.tiled import Tile, TiledMethod


class PatchMethod(TiledMethod):
    """The layer's inputs are (position, channel), so that a row is made of whole pixels."""

    def to_layer(self, parameter: Tensor) -> Tensor:
        return parameter.unflatten(2, (-1, self.positions)).transpose(2, 3).flatten(2, 3)

    def from_layer(self, gradient: Tensor) -> Tensor:
        return gradient.unflatten(2, (self.positions, -1)).transpose(2, 3).flatten(2, 3)

    def layer_knots(self) -> Tensor:
        return knots_by_channel(self.edges, self.window).transpose(1, 2).flatten(1, 2)

    def lines_per_tile(self, values: int, line_length: int) -> int:
        return values // (self.channels * line_length)

    def layer_input(self, pixels: Tensor, tile: Tile) -> Tensor:
        return torch.cat([pixels[view] for view in tile.views], -1)

    def to_output(self, result: Tensor, tile: Tile) -> Tensor:
        return result

    def to_layer_gradient(self, dy: Tensor, rows: Tensor, tile: Tile) -> Tensor:
        return dy

    def add_input_gradient(self, dx: Tensor, by_rows: Tensor, tile: Tile) -> None:
        for part, view in zip(by_rows.split(self.channels, -1), tile.views, strict=True):
            dx[view].add_(part)
