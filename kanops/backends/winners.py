"""The strategies that `kanops doctor --speed --save` found fastest, by the name of the device."""

import json
import math
import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

from kanops.backends.loading import announce

_NEAR = 6  # doublings, summed over the sizes, within which a measurement speaks for a call


class Winner(NamedTuple):
    spline: bool
    precision: str
    sizes: tuple[int, ...]  # rows, groups, inputs, outputs, bases
    strategy: str


def path() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "kanops")
    return Path(os.environ.get("KANOPS_CACHE") or usual, "strategies.json")


def _checked(spline: bool, precision: str, sizes: list[int], strategy: str) -> Winner:
    if len(sizes) != 5 or not all(0 < size < math.inf for size in sizes):
        raise ValueError(f"{sizes} are not the sizes of a layer")
    return Winner(spline, precision, tuple(sizes), str(strategy))


@cache
def _read(file: Path) -> dict[str, list[Winner]]:
    try:
        return {
            device: [_checked(**row) for row in rows]
            for device, rows in json.loads(file.read_text()).items()
        }
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, TypeError, AttributeError) as error:
        announce(f"{file} is damaged ({error}); run kanops doctor --speed --save again")
        return {}


def save(device: str, winners: list[Winner]) -> Path:
    file = path()
    every = _read(file) | {device: winners}
    file.parent.mkdir(parents=True, exist_ok=True)
    partial = file.with_suffix(f".{os.getpid()}.partial")
    partial.write_text(json.dumps({d: [w._asdict() for w in rows] for d, rows in every.items()}))
    partial.replace(file)
    _read.cache_clear()
    return file


def nearest(device: str, spline: bool, precision: str, sizes: tuple[int, ...]) -> str | None:
    distances = [
        (sum(abs(math.log2(a / b)) for a, b in zip(sizes, w.sizes, strict=True)), w.strategy)
        for w in _read(path()).get(device, [])
        if (w.spline, w.precision) == (spline, precision)
    ]
    return min((found for found in distances if found[0] <= _NEAR), default=(0, None))[1]
