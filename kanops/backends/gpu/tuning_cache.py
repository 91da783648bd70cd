"""The back ends that `kanops doctor --speed --save` found fastest, by the name of the device."""

import json
import math
import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

from kanops.backends.loading import announce
from kanops.edges import Sizes

# A measurement speaks for calls within so many doublings of it, summed over the sizes.
_MOST_DOUBLINGS = 6


class Measurement(NamedTuple):
    """One case, and its fastest back end. The fields' names are the keys in users' files."""

    spline: bool
    precision: str
    sizes: tuple[int, ...]  # rows, groups, inputs, outputs, bases
    strategy: str  # the back end's name


def path() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "kanops")
    return Path(os.environ.get("KANOPS_CACHE") or usual, "strategies.json")


def _parse_row(spline: bool, precision: str, sizes: list[int], strategy: str) -> Measurement:
    if len(sizes) != len(Sizes._fields) or not all(0 < size < math.inf for size in sizes):
        raise ValueError(f"{sizes} are not the sizes of a layer")
    return Measurement(spline, precision, tuple(sizes), str(strategy))


@cache
def _read(file: Path) -> dict[str, list[Measurement]]:
    try:
        by_device = json.loads(file.read_text())
        return {device: [_parse_row(**row) for row in rows] for device, rows in by_device.items()}
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, TypeError, AttributeError) as error:
        announce(f"{file} is damaged ({error}); run kanops doctor --speed --save again")
        return {}


def save(device: str, measurements: list[Measurement]) -> Path:
    file = path()
    by_device = _read(file) | {device: measurements}
    text = json.dumps({name: [row._asdict() for row in rows] for name, rows in by_device.items()})
    file.parent.mkdir(parents=True, exist_ok=True)
    partial = file.with_suffix(f".{os.getpid()}.partial")
    partial.write_text(text)
    partial.replace(file)
    _read.cache_clear()
    return file


def look_up(device: str, spline: bool, precision: str, sizes: tuple[int, ...]) -> str | None:
    """Returns the fastest back end of the nearest measured case, if any is near enough."""
    near = []
    for measured in _read(path()).get(device, []):
        if (measured.spline, measured.precision) == (spline, precision):
            ratios = (a / b for a, b in zip(sizes, measured.sizes, strict=True))
            doublings = sum(abs(math.log2(ratio)) for ratio in ratios)
            if doublings <= _MOST_DOUBLINGS:
                near.append((doublings, measured.strategy))
    return min(near)[1] if near else None
