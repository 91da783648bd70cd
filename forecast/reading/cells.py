"""From a file's bytes to a grid of cells. The index of the grid is the line number."""

import codecs
import csv
import gzip
import io
import re
import zipfile
import zlib
from collections import Counter
from pathlib import Path

import pandas as pd
from charset_normalizer import from_bytes

from kanops.forecast.reading.options import MOST_BYTES, MOST_VALUES, ReadOptions

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_DELIMITERS = "\t;|,"  # the comma last, since it also appears inside numbers
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
    "cp1253",
    "cp1254",
]


def _too_large(path: Path) -> ValueError:
    return ValueError(f"{path} holds more than {MOST_BYTES >> 20:,} MB, the most that can be read")


def read_bytes(path: Path) -> bytes:
    if path.stat().st_size > MOST_BYTES:
        raise _too_large(path)
    data = path.read_bytes()
    if data[:2] == b"\x1f\x8b":
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file: {error}") from error
    if len(data) > MOST_BYTES:
        raise _too_large(path)
    return data


def parquet_frame(data: bytes) -> pd.DataFrame:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        if file.metadata.num_rows * file.metadata.num_columns > MOST_VALUES:
            raise ValueError(f"it holds more than {MOST_VALUES:,} values")
        return file.read().to_pandas()
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise ValueError(f"cannot read the Parquet file: {error}") from error


def sheet_cells(path: Path, data: bytes, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    from python_calamine import CalamineError

    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist() if data.startswith(ZIP) else []
        if sum(part.file_size for part in parts) > MOST_BYTES:
            raise _too_large(path)
        is_xlsx = bool(parts) and not any(part.filename == "content.xml" for part in parts)
        sheets = pd.read_excel(
            io.BytesIO(data),
            None,
            header=None,
            dtype=object,
            keep_default_na=False,
            engine="openpyxl" if is_xlsx else "calamine",
        )
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, zlib.error, CalamineError) as error:
        raise ValueError(
            f"{path} is not a readable .xlsx, .xls or .ods workbook: {error}"
        ) from error
    filled = [name for name, sheet in sheets.items() if len(sheet) > 2]
    name = options.sheet or (filled[0] if len(filled) == 1 else None)
    if name not in sheets:
        raise ValueError(f"choose a sheet of {path} with --sheet: {', '.join(map(repr, sheets))}")
    if len(sheets) > 1:
        notes.append(f"read the sheet {name!r}")
    return sheets[name].set_axis(sheets[name].index + 1)


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next(
        (e for m, e in _BYTE_ORDER_MARKS.items() if data.startswith(m)), None
    )
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None:
        try:
            return data.decode("utf-8")
        except UnicodeDecodeError as error:
            lenient = data.decode("utf-8", "replace")
            if len(re.findall("[^\0-\x7f\ufffd]", lenient)) > 3 * lenient.count("\ufffd"):
                line = data.count(b"\n", 0, error.start) + 1
                raise ValueError(
                    f"line {line} has a byte that is not UTF-8, as the rest of the file is. "
                    "Correct it, or pass --encoding"
                ) from error
            encoding = _guess_code_page(data)
            notes.append(
                f"the text is not UTF-8; read it as {encoding} (--encoding overrides that)"
            )
    try:
        return data.decode(encoding).removeprefix("\ufeff")
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"cannot read the file as {encoding} text ({error}); pass --encoding"
        ) from error


def _guess_code_page(data: bytes) -> str:
    # Western text has a few accents among ASCII letters; other scripts come in runs. A header is
    # too short for the detector to tell the Western code pages apart.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"
    sample = b" ".join(re.findall(rb"[^\n,;\t]*[\x80-\xff][^\n,;\t]*", data[:1_000_000])[:500])
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _find_delimiter(lines: list[str]) -> str:
    """The one that splits the most lines into the same number of cells."""
    lines = [line for line in lines if line.strip()]
    sample = lines[:: len(lines) // 200 + 1]
    for least in (0.8, 0.5):
        for delimiter in _DELIMITERS:
            widths = [
                len(next(csv.reader([line[:100_000]], delimiter=delimiter))) for line in sample
            ]
            split = Counter(w for w in widths if w > 1)
            if split and (max(split.values()) if least > 0.5 else split.total()) >= least * len(
                sample
            ):
                # One column of decimal commas, under a header that has none.
                lone = (
                    delimiter == ","
                    and widths[0] == 1
                    and all(re.fullmatch(r"-?\d+(,\d+)?\s*", s) for s in sample[1:])
                )
                return ";" if lone else delimiter
    spaced = Counter(
        len(line.split()) for line in sample if re.search(r"\d\s+[-+.\d]*\d\s*$", line)
    )
    plain = not any(re.search(r"\d:\d\d\s*$", line) for line in sample)
    return " " if plain and spaced.total() >= 0.8 * len(sample) > 0 else ","


def text_cells(text: str, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("the file is not text, a workbook or Parquet")
    delimiter = {"tab": "\t", "\\t": "\t"}.get(options.delimiter or "", options.delimiter)
    if declared := re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = delimiter or _find_delimiter(text[:2_000_000].splitlines())
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, got {delimiter!r}")
    if delimiter != ",":
        notes.append(f"cells are separated by {delimiter!r}")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows, lines = [], [0]
    try:
        for row in reader:
            if reader.line_num - lines[-1] > 20:
                raise csv.Error("a quotation mark is never closed")
            rows.append(row)
            lines.append(reader.line_num)
    except csv.Error as error:
        raise ValueError(f"line {lines[-1] + 1}: {error}") from error
    width = max(map(len, rows), default=0)
    if len(rows) * width > MOST_VALUES:
        raise ValueError(f"the file has more than {MOST_VALUES:,} cells, the most that can be read")
    for row in rows:
        row += [""] * (width - len(row))
    return pd.DataFrame(rows, index=lines[1:], dtype=object)
