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
from kanops.forecast.reading.refusal import Refusal, Remedy
from kanops.forecast.reading.sampling import sample_stride

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# Each kind of file begins with these bytes.
ZIP = b"PK\x03\x04"
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
PARQUET = b"PAR1"
_GZIP = b"\x1f\x8b"

_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
    "cp1253",
    "cp1254",
)
# In UTF-16, half the bytes of ASCII text are zero. This share of the first so many gives it away.
_UTF16_ZERO_SHARE = 0.25
_HEAD_BYTES = 4096
_GOOD_CHARACTERS_PER_BAD = 3  # With more valid UTF-8 than this, the file is UTF-8 with a flaw.

_DELIMITERS = "\t;|,"  # The comma is last, since it also appears inside numbers.
# A delimiter must split this share of the lines equally or, failing that, this share in any way.
_EQUAL_SHARE = 0.8
_SPLIT_SHARE = 0.5

# Guesses look at no more than this, so that a huge file is read quickly.
_SAMPLED_BYTES = 1_000_000
_SAMPLED_WORDS = 500
_SAMPLED_CHARACTERS = 2_000_000
_LONGEST_SAMPLED_LINE = 100_000  # The csv module refuses cells not much longer than this.

_MOST_LINES_PER_ROW = 20  # A quoted cell that is longer has lost its closing mark.
_LEAST_SHEET_ROWS = 3  # A shorter sheet is a cover or a note.


def _too_large(path: Path) -> ValueError:
    return ValueError(f"{path} holds more than {MOST_BYTES >> 20:,} MB, the most that can be read")


def read_bytes(path: Path) -> bytes:
    if path.stat().st_size > MOST_BYTES:
        raise _too_large(path)
    data = path.read_bytes()
    if data[:2] == _GZIP:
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
    filled = [name for name, sheet in sheets.items() if len(sheet) >= _LEAST_SHEET_ROWS]
    name = options.sheet or (filled[0] if len(filled) == 1 else None)
    if name not in sheets:
        raise Refusal(
            f"choose one of the sheets of {path}: {', '.join(map(repr, sheets))}",
            *(Remedy({"sheet": name}) for name in filled),
        )
    if len(sheets) > 1:
        notes.append(f"read the sheet {name!r}")
    return sheets[name].set_axis(sheets[name].index + 1)


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _find_unicode_encoding(data)
    if encoding is None:
        try:
            return data.decode("utf-8")
        except UnicodeDecodeError as error:
            _refuse_flawed_utf8(data, error)
        encoding = _guess_code_page(data)
        notes.append(f"the text is not UTF-8; read it as {encoding} (--encoding overrides that)")
    try:
        return data.decode(encoding).removeprefix("\ufeff")
    except (UnicodeError, LookupError) as error:
        remedies = [Remedy({"encoding": name}) for name in ("utf-8", _guess_code_page(data))]
        raise Refusal(f"cannot read the file as {encoding} text ({error})", *remedies) from error


def _find_unicode_encoding(data: bytes) -> str | None:
    """Goes by a byte-order mark, or by UTF-16's zeros."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:_HEAD_BYTES]
    if head.count(0) > _UTF16_ZERO_SHARE * len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _refuse_flawed_utf8(data: bytes, error: UnicodeDecodeError) -> None:
    text = data.decode("utf-8", "replace")
    good_characters = len(re.findall("[^\0-\x7f\ufffd]", text))
    if good_characters > _GOOD_CHARACTERS_PER_BAD * text.count("\ufffd"):
        line = data.count(b"\n", 0, error.start) + 1
        raise Refusal(
            f"line {line} has a byte that is not UTF-8, as the rest of the file is. Correct it",
            Remedy({"encoding": "latin-1"}, "if garbled accents in the names do not matter"),
        ) from error


def _guess_code_page(data: bytes) -> str:
    # Western text has a few accents among ASCII letters; other scripts come in runs. A header is
    # too short for the detector to tell the Western code pages apart.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"
    words = re.findall(rb"[^\n,;\t]*[\x80-\xff][^\n,;\t]*", data[:_SAMPLED_BYTES])
    best = from_bytes(b" ".join(words[:_SAMPLED_WORDS]), cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else "cp1252"


def _count_cells(line: str, delimiter: str) -> int:
    return len(next(csv.reader([line[:_LONGEST_SAMPLED_LINE]], delimiter=delimiter)))


def _choose_delimiter(lines: list[str]) -> str | None:
    """Returns the first that splits the lines into equal numbers of cells, or else splits them."""
    lines_by_width = {}
    for delimiter in _DELIMITERS:
        widths = [_count_cells(line, delimiter) for line in lines]
        lines_by_width[delimiter] = Counter(width for width in widths if width > 1)
    for delimiter, counts in lines_by_width.items():
        if counts and max(counts.values()) >= _EQUAL_SHARE * len(lines):
            return delimiter
    for delimiter, counts in lines_by_width.items():
        if counts and counts.total() >= _SPLIT_SHARE * len(lines):
            return delimiter
    return None


def _is_one_column_of_decimal_commas(lines: list[str]) -> bool:
    header, *rows = lines
    are_numbers = all(re.fullmatch(r"-?\d+(,\d+)?\s*", row) for row in rows)
    return are_numbers and _count_cells(header, ",") == 1


def _find_delimiter(lines: list[str]) -> str:
    lines = [line for line in lines if line.strip()]
    sample = lines[:: sample_stride(len(lines))]
    delimiter = _choose_delimiter(sample)
    if delimiter == "," and _is_one_column_of_decimal_commas(sample):
        return ";"
    if delimiter is not None:
        return delimiter
    spaced = sum(bool(re.search(r"\d\s+[-+.\d]*\d\s*$", line)) for line in sample)
    ends_in_clock = any(re.search(r"\d:\d\d\s*$", line) for line in sample)
    if sample and spaced >= _EQUAL_SHARE * len(sample) and not ends_in_clock:
        return " "
    return ","


def text_cells(text: str, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("the file is not text, a workbook or Parquet")
    delimiter = {"tab": "\t", "\\t": "\t"}.get(options.delimiter or "", options.delimiter)
    if declared := re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text):
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
    delimiter = delimiter or _find_delimiter(text[:_SAMPLED_CHARACTERS].splitlines())
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, got {delimiter!r}")
    if delimiter != ",":
        notes.append(f"cells are separated by {delimiter!r}")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = []
    lines = [0]
    try:
        for row in reader:
            if reader.line_num - lines[-1] > _MOST_LINES_PER_ROW:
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
