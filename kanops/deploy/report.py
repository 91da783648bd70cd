"""What `freeze` did. Pickled models name these classes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LayerReport:
    name: str  # as in `named_modules()`
    cells: int | None  # of each edge's table, or None if the layer stayed exact
    table_bytes: int
    reason: str | None  # why it stayed exact

    def __str__(self) -> str:
        name = self.name or "the layer"
        if self.cells is None:
            return f"{name}: exact, since {self.reason}"
        return f"{name}: {self.cells} cells, {_format_bytes(self.table_bytes)}"


@dataclass(frozen=True)
class FreezeReport:
    error: float  # the output's relative RMS error on the held-out rows
    tolerance: float
    held_out_rows: int
    layers: tuple[LayerReport, ...]

    @property
    def table_bytes(self) -> int:
        return sum(layer.table_bytes for layer in self.layers)

    def __str__(self) -> str:
        summary = (
            f"Relative RMS error {self.error:.2g} on {self.held_out_rows} held-out rows "
            f"(tolerance {self.tolerance:g}). Tables: {_format_bytes(self.table_bytes)}."
        )
        return "\n".join([summary, *(f"  {layer}" for layer in self.layers)])


def _format_bytes(count: int) -> str:
    return f"{count / 1e6:.2f} MB"
