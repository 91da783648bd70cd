"""The named benchmark data sets: found in a folder, or downloaded, checked and cached."""

import hashlib
import http.client
import os
import shutil
import urllib.request
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import platformdirs

from kanops.forecast.files import atomically

_ETT = "https://raw.githubusercontent.com/zhouhaoyi/ETDataset/main/ETT-small"
_THUML = "https://huggingface.co/datasets/thuml/Time-Series-Library/resolve/main"
_M4 = "https://raw.githubusercontent.com/Mcompetitions/M4-methods/master/Dataset"


@dataclass(frozen=True)
class Source:
    """A CSV whose first column is a label. `digest` is of its values, not of how they are spelt."""

    file: str
    url: str
    rows: int
    digest: str | None = None


LONG_TERM = {
    "ETTh1": Source("ETTh1.csv", f"{_ETT}/ETTh1.csv", 17_420, "8fec12c3e12d38424e0b03cdff21909e"),
    "ETTh2": Source("ETTh2.csv", f"{_ETT}/ETTh2.csv", 17_420, "0c3b296810a8a7f6b8e3c6591ca60680"),
    "ETTm1": Source("ETTm1.csv", f"{_ETT}/ETTm1.csv", 69_680, "f967e71ba1c947625325e320cb7d7736"),
    "ETTm2": Source("ETTm2.csv", f"{_ETT}/ETTm2.csv", 69_680, "9353c9658fa58736c778002858638405"),
    "Weather": Source(
        "weather.csv", f"{_THUML}/weather/weather.csv", 52_696, "8e6d8069ecea5a05ede434b930c9fada"
    ),
    "Exchange": Source(
        "exchange_rate.csv",
        f"{_THUML}/exchange_rate/exchange_rate.csv",
        7_588,
        "892994da8731100314895f2b861166cc",
    ),
    "ILI": Source(
        "national_illness.csv",
        f"{_THUML}/illness/national_illness.csv",
        966,
        "0c90401e1fb2bc5b2d1c865b459aa8a3",
    ),
    "Electricity": Source("electricity.csv", f"{_THUML}/electricity/electricity.csv", 26_304),
    "Traffic": Source("traffic.csv", f"{_THUML}/traffic/traffic.csv", 17_544),
}


@dataclass(frozen=True)
class Competition:
    series: int
    horizon: int
    period: int
    digests: tuple[str | None, str | None] = (None, None)


M4 = {
    "M4-Yearly": Competition(
        23_000, 6, 1, ("0a7f2035ba5a260cf2f8b0819d1cf57f", "504f9a1c29dcc4ec8bd5081d8c9185a4")
    ),
    "M4-Quarterly": Competition(24_000, 8, 4),
    "M4-Monthly": Competition(48_000, 18, 12),
    "M4-Weekly": Competition(
        359, 13, 1, ("1e5d46bcc25a7f965afdbfa60a776249", "bef4cf717ed7cbe3f8f40d8e28ba60f9")
    ),
    "M4-Daily": Competition(4_227, 14, 1),
    "M4-Hourly": Competition(
        414, 48, 24, ("662863e677b77723b14158937ea3a9a1", "dbc0429fc009e8f0a217b7bcaa1135d3")
    ),
}

VOLATILITY = "Volatility"
_TRADING_MONTH = 21  # days
_TIMEOUT_SECONDS = 30
NAMES = (*LONG_TERM, *M4, VOLATILITY)


def canonical(name: str) -> str:
    for known in NAMES:
        if known.lower() == name.lower():
            return known
    raise ValueError(f"there is no data set {name!r}; choose from {', '.join(NAMES)}")


def cache_folder() -> Path:
    return Path(os.environ.get("KANOPS_CACHE") or platformdirs.user_cache_dir("kanops"))


def digest_of(values: np.ndarray) -> str:
    return hashlib.sha256(values[~np.isnan(values)].astype("<f4").tobytes()).hexdigest()[:32]


def _read(path: Path, source: Source, verify: bool) -> np.ndarray:
    try:
        values = pd.read_csv(path, index_col=0, encoding_errors="replace").to_numpy(np.float64)
    except (ValueError, OSError, EOFError) as error:
        raise ValueError(f"it is not a table of numbers ({error})") from error
    if len(values) != source.rows:
        raise ValueError(f"it has {len(values):,} rows, not {source.rows:,}")
    if verify and source.digest not in (None, digest_of(values)):
        raise ValueError("its values differ from the published ones")
    return values


def _download(source: Source, path: Path) -> np.ndarray:
    try:
        with atomically(path) as partial:
            with (
                urllib.request.urlopen(source.url, timeout=_TIMEOUT_SECONDS) as reply,
                partial.open("wb") as file,
            ):
                shutil.copyfileobj(reply, file)
            return _read(partial, source, verify=True)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise OSError(
            f"could not download {source.url}: {error}. Save that file as {path}, "
            f"or pass --data-dir with a folder that holds {source.file}"
        ) from error


def load(source: Source, data_dir: Path | None) -> np.ndarray:
    folder = cache_folder() if data_dir is None else data_dir
    for path in (folder / source.file, folder / f"{source.file}.gz"):
        if path.exists():
            try:
                return _read(path, source, verify=data_dir is None)
            except ValueError as error:
                raise ValueError(
                    f"cannot use {path}: {error}. Replace it with {source.url}"
                ) from error
    if data_dir is not None:
        raise FileNotFoundError(
            f"{folder / source.file} (or .gz) is missing. Get it from {source.url}"
        )
    return _download(source, folder / source.file)


def load_m4(name: str, data_dir: Path | None) -> tuple[list[np.ndarray], np.ndarray]:
    """Returns the training series, of unequal lengths, and their (series, horizon) test values."""
    tables = []
    for part, digest in zip(("train", "test"), M4[name].digests, strict=True):
        file = f"{name.removeprefix('M4-')}-{part}.csv"
        source = Source(f"m4/{file}", f"{_M4}/{part.title()}/{file}", M4[name].series, digest)
        tables.append(load(source, data_dir))
    return [row[~np.isnan(row)] for row in tables[0]], tables[1]


def load_volatility(data_dir: Path | None) -> np.ndarray:
    """Returns T-KAN's task: each stock's realised volatility over the last 21 trading days."""
    files = sorted((data_dir or cache_folder()).glob("stocks/*.csv*"))
    if not files:
        raise FileNotFoundError(
            "stock prices cannot be redistributed: put one CSV for each stock, with columns date "
            f"and close, in {(data_dir or cache_folder()) / 'stocks'}"
        )
    closes = [pd.read_csv(f, index_col="date", usecols=["date", "close"]) for f in files]
    returns = pd.concat(closes, axis=1, join="inner").sort_index().apply(np.log).diff()
    return np.sqrt(returns.pow(2).rolling(_TRADING_MONTH).sum().dropna().to_numpy())
