"""Run a layer from each pixel to every position's outputs, and add those at shifted places.

This locates and expands each pixel only once, but needs the knots to belong to the channel.
"""

from torch import Tensor

from kanops.backends.convolution.interface import Window, knots_by_channel
from kanops.backends.convolution.shared_knots import shares_features
from kanops.backends.convolution.tiled import Tile, TiledMethod
from kanops.edges import Edges

# With more outputs for each channel, adding the results costs more than the expansions saved.
_MOST_OUTPUTS_PER_CHANNEL = 6
# The lines that two tiles share are computed twice. This keeps them to a fifth of a tile.
_LEAST_LINES_PER_HALO = 4


class PixelMethod(TiledMethod):
    """The layer's inputs are the channels, and its outputs are (position, output)."""

    _layer_gradient: Tensor | None = None

    @staticmethod
    def suits(x: Tensor, edges: Edges, window: Window) -> bool:
        _, outputs, inputs = edges.shape()
        channels = inputs // window.positions()
        return (
            x.is_cpu
            and max(window.stride) == 1
            and outputs < _MOST_OUTPUTS_PER_CHANNEL * channels
            and shares_features(edges, window)
        )

    def to_layer(self, parameter: Tensor) -> Tensor:
        return parameter.unflatten(2, (-1, self.positions)).movedim(3, 1).flatten(1, 2)

    def from_layer(self, gradient: Tensor) -> Tensor:
        return gradient.unflatten(1, (self.positions, -1)).movedim(1, 3).flatten(2, 3)

    def layer_knots(self) -> Tensor:
        return knots_by_channel(self.edges, self.window)[:, :, 0]

    def lines_per_tile(self, values: int, line_length: int) -> int:
        return max(values // (self.outputs * line_length), _LEAST_LINES_PER_HALO * self.halo)

    def layer_input(self, pixels: Tensor, tile: Tile) -> Tensor:
        return pixels

    def _shifted_parts(self, result: Tensor, tile: Tile) -> list[Tensor]:
        by_position = result.split(self.outputs, -1)
        return [part[view] for part, view in zip(by_position, tile.views, strict=True)]

    def to_output(self, result: Tensor, tile: Tile) -> Tensor:
        first, *others = self._shifted_parts(result, tile)
        total = first.clone()
        for part in others:
            total += part
        return total

    def to_layer_gradient(self, dy: Tensor, rows: Tensor, tile: Tile) -> Tensor:
        shape = (*rows.shape[:-1], self.positions * self.outputs)
        # The zeros around the shifted parts serve every tile of one shape.
        if self._layer_gradient is None or self._layer_gradient.shape != shape:
            self._layer_gradient = dy.new_zeros(shape)
        for part in self._shifted_parts(self._layer_gradient, tile):
            part.copy_(dy)
        return self._layer_gradient

    def add_input_gradient(self, dx: Tensor, by_rows: Tensor, tile: Tile) -> None:
        dx.add_(by_rows)
