"""What the user can settle about a file, and the limits of the reader."""

from collections.abc import Sequence
from dataclasses import dataclass

MOST_BYTES = 1 << 30  # after unpacking
MOST_VALUES = 100_000_000  # on the regular time grid
MOST_STEPS_PER_ROW = 20  # beyond this the grid is nearly all gaps: a date is probably wrong


@dataclass(frozen=True)
class ReadOptions:
    """Each is also a flag of the command line. None means: work it out from the file."""

    time_column: str | None = None  # "none" if the rows are simply consecutive steps
    id_column: str | Sequence[str] | None = None
    frequency: str | None = None
    date_order: str | None = None  # "dmy", "mdy" or "ymd"
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_row: int | None = None  # from 1; 0 if there is no header
    missing: tuple[str, ...] | None = None  # replaces the search for sentinels such as -9999
    timezone: str | None = None
    duplicates: str | None = None  # "mean", "sum", "first" or "last"
    table: int | None = None  # from 1, in a file of several
    layout: str | None = None  # "plain" takes the table as it stands; "months" has them across

    def id_columns(self) -> list[str]:
        return [self.id_column] if isinstance(self.id_column, str) else list(self.id_column or ())

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in (None, *allowed):
                raise ValueError(f"{name} must be one of {allowed}, got {getattr(self, name)!r}")
        if self.table is not None and not (isinstance(self.table, int) and self.table > 0):
            raise ValueError(f"table must be a whole number from 1, got {self.table!r}")


CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "layout": ("plain", "months"),
    "duplicates": ("mean", "sum", "first", "last"),
}
