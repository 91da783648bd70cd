"""Each way of saving a table gives the clean table, or names what would settle it."""

import gzip
import re

import numpy as np
import pandas as pd
import polars
import pytest

from kanops.forecast import read_series
from kanops.forecast.reading import cells

TIMES = pd.date_range("2023-12-30", periods=60, freq="6h")
CLEAN = pd.DataFrame(
    {"date": TIMES, "débit": 1200 + np.arange(60) % 7 * 130.25, "temp": np.arange(60) % 5 - 1.5}
)
TEXT = CLEAN.to_csv(index=False)
HEADER, *LINES = TEXT.splitlines()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, **options)

    return read


def csv(frame=CLEAN, **options):
    return frame.to_csv(index=False, **options)


def dated(spelling):
    return csv(CLEAN.assign(date=spelling))


def split_date(**columns):
    return csv(CLEAN.assign(date=TIMES.strftime("%d/%m/%Y"), **columns))


SAME = {
    "clean": TEXT,
    "gz": gzip.compress(TEXT.encode()),
    "parquet": CLEAN.set_index("date").to_parquet(),
    **{
        encoding: TEXT.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "old mac": TEXT.replace("\n", "\r"),
    **{f"separator {sep!r}": csv(sep=sep) for sep in "\t;|"},
    "declared separator": "sep=;\n" + csv(sep=";"),
    "decimal comma": csv(sep=";", decimal=","),
    "quoted decimal comma": csv(decimal=","),
    "thousands": csv(float_format="{:,.2f}".format),
    "german thousands": csv(
        sep=";", float_format=lambda v: f"{v:,.2f}".translate(str.maketrans(",.", ".,"))
    ),
    "swiss thousands": csv(float_format=lambda v: f"{v:,.2f}".replace(",", "'")),
    "full-width digits": TEXT.replace("1200.0", "１２００．０"),
    "percent": csv(float_format="{}%".format),
    "suffixes": csv(float_format=lambda v: f"{v / 1e3:.8f}K" if v > 0 else f"{v / 1e6:.10f}M"),
    "accounting": csv(float_format=lambda v: f"${v:,.2f}" if v > 0 else f"(${-v})"),
    "titles": "Flow report\nExported,2024-02-01\n\n" + TEXT,
    "padded titles": "Flow report,,\nStation,12,\n,,\n" + TEXT,
    "comments": "# from the logger, version 2, firmware 3\n" + TEXT,
    "units": "\n".join([HEADER, ",m³/s,°C", *LINES]),
    "totals and footnote": TEXT + "Total,95000,30\n\nSource: the waterworks\n",
    "unlabelled totals": TEXT + ",95000,30\n",
    "repeated header": "\n".join([HEADER, *LINES[:30], HEADER, *LINES[30:]]),
    "empty columns": "\n".join(f",{line},," for line in [HEADER, *LINES]),
    "ragged": "\n".join([HEADER + ",remark", *LINES[:9], LINES[9] + ",checked", *LINES[10:]]),
    "text column": csv(CLEAN.assign(site="Nord")),
    "row counter": CLEAN.to_csv(),
    "newest first": csv(CLEAN[::-1]),
    "shuffled": csv(CLEAN.sample(frac=1, random_state=0)),
    "repeated rows": "\n".join([HEADER, *LINES, *LINES[:20]]),
    **{
        spelling: dated(TIMES.strftime(spelling))
        for spelling in (
            "%d.%m.%Y %H:%M",
            "%m/%d/%Y %I:%M %p",
            "%d/%m/%y %H:%M",
            "%Y/%m/%d %H:%M:%S",
            "%d-%b-%Y %H:%M",
            "%A, %B %d, %Y %H:%M",
            "%Y%m%d%H",
            "%Y-%m-%dT%H:%M:%S.000",
        )
    },
    "serial": dated((TIMES - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")),
    "unix": dated((TIMES - pd.Timestamp(0)) // pd.Timedelta("1s")),
    "date and time": split_date(time=TIMES.strftime("%H.%M.%S")),
    "date and hour": split_date(hour=TIMES.hour),
    "year month day hour": csv(
        CLEAN.drop(columns="date").assign(
            year=TIMES.year, month=TIMES.month, day=TIMES.day, hour=TIMES.hour
        )
    ),
}


def assert_clean(series):
    pd.testing.assert_frame_equal(
        series.frame(),
        CLEAN.melt("date", var_name="unique_id", value_name="y").rename(columns={"date": "ds"})[
            ["unique_id", "ds", "y"]
        ],
        check_dtype=False,
    )
    assert series.timeline.frequency == "6h"


@pytest.mark.parametrize("name", SAME)
def test_same_as_clean(read, name):
    assert_clean(read(SAME[name]))


def test_frames_arrays_and_workbooks(tmp_path):
    long = CLEAN.melt("date", var_name="unique_id", value_name="y").rename(columns={"date": "ds"})
    CLEAN.to_excel(book := tmp_path / "book.xlsx", startrow=2, startcol=1, index=False)
    for source in (
        CLEAN,
        CLEAN.set_index("date"),
        long,
        long.rename(columns={"unique_id": "meter"}),
        polars.from_pandas(long),
        book,
    ):
        assert_clean(read_series(source))
    assert read_series(np.arange(6.0).reshape(3, 2)).summary()["means"] == {"0": 2, "1": 3}
    with pd.ExcelWriter(book) as writer:
        CLEAN[:9].to_excel(writer, sheet_name="old"), CLEAN.to_excel(writer, sheet_name="new")
    with pytest.raises(ValueError, match="--sheet old\n  --sheet new"):
        read_series(book)
    assert_clean(read_series(book, sheet="new"))


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "Температура воздуха"), ("cp932", "東京の気温と湿度")]
)
def test_other_code_pages(read, encoding, name):
    assert list(read(TEXT.replace("débit", name).encode(encoding)).values) == [name, "temp"]


@pytest.mark.parametrize("code", ["", "NA", ".", "#N/A", "-9999", "-200", "-999.9"])
def test_missing_values(read, code):
    frame = CLEAN.astype(object)
    frame.loc[3:30, ["débit", "temp"]] = code
    summary = read(csv(frame)).summary()
    assert summary["missing"] == {"débit": 28, "temp": 28} and summary["notes"]
    assert summary["means"]["temp"] == pytest.approx(CLEAN["temp"].drop(range(3, 31)).mean())


def test_blank_rows_to_come_are_not_history(read):
    series = read(TEXT + "2024-01-14 00:00:00,,\n2024-01-14 06:00:00,NA,\n")
    assert_clean(series)
    assert "2 rows with no values at the end" in series.notes[0]


def test_a_round_value_among_its_like_is_no_sentinel(read):
    assert read("y\n" + "\n".join(map(str, [*range(-200, 999, 37), 999]))).summary()["missing"] == {
        "y": 0
    }
    assert read(TEXT.replace("-1.5", "-9999"), missing=()).summary()["missing"]["temp"] == 0


@pytest.mark.parametrize(
    ("frequency", "spelling", "following"),
    [
        ("MS", "%Y-%m", "2023-05-01"),
        ("MS", "%b-%y", "2023-05-01"),
        ("MS", "%d/%m/%Y", "2023-05-01"),
        ("MS", "%Y%m", "2023-05-01"),
        ("ME", "%m/%d/%Y", "2023-05-31"),
        ("QS", "%Y-%m-%d", "2030-01-01"),
        ("YS", "%Y", "2060-01-01"),
        ("W-SUN", "%Y-%m-%d", "2020-10-11"),
        ("B", "%Y-%m-%d", "2020-02-26"),
        ("D", "%Y%m%d", "2020-02-10"),
    ],
)
def test_calendars(read, frequency, spelling, following):
    dates = pd.date_range("2020-01-01", periods=40, freq=frequency).delete(17)
    series = read(csv(pd.DataFrame({"date": dates.strftime(spelling), "y": np.sin(range(39))})))
    assert (series.timeline.frequency, series.summary()["missing"]) == (frequency, {"y": 1})
    assert series.timeline.stamps(np.array([series.last_step("y") + 1]))[0] == pd.Timestamp(
        following
    )


@pytest.mark.parametrize("day", ["2023-03-25", "2023-10-28"])
def test_clock_changes(read, day):
    times = pd.date_range(day, periods=72, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"time": times, "y": np.sin(range(72))})
    local = csv(frame.assign(time=times.tz_localize(None)))
    for series in (read_series(frame), read(csv(frame)), read(local, timezone="Europe/Berlin")):
        assert (series.frame()["ds"] == frame["time"]).all()
        np.testing.assert_allclose(series.values["y"], frame["y"])
    assert re.search("no row|repeated times", " ".join(read(local).notes))


def test_no_time_column_and_no_header(read):
    summary = read(csv(CLEAN[["débit", "temp"]], header=False)).summary()
    assert (summary["rows"], summary["start"], summary["frequency"]) == (60, 0, None)
    assert read("y\n1,5\n2,5\n\n3,5\n").summary()["means"] == {"y": 2.5}


YEARLY_RUNS = "date,y\n" + "".join(
    f"0{d}/0{m}/2020,{d * m}\n" for d in (1, 2, 3) for m in (1, 2, 3)
)
SETTLED = {
    "--date-order": (YEARLY_RUNS, {"date_order": "dmy", "frequency": "D"}),
    "--decimal": (
        "date;y\n" + "".join(f"2020-01-0{d};{d},{d}23\n" for d in range(1, 9)),
        {"decimal": ","},
    ),
    "--missing oops": (TEXT.replace("-1.5", "oops", 1), {"missing": ("oops",)}),
    "--duplicates": (csv(pd.concat([CLEAN, CLEAN.assign(temp=9)])), {"duplicates": "last"}),
    "--time-column none": (dated([f"week {n} b" for n in range(60)]), {"time_column": "none"}),
    "--frequency": (
        dated(TIMES + pd.to_timedelta(np.arange(60) ** 3 % 331, "min")),
        {"frequency": "D", "duplicates": "mean"},
    ),
}


@pytest.mark.parametrize("flag", SETTLED)
def test_ambiguity_names_the_flag_that_settles_it(read, flag):
    content, options = SETTLED[flag]
    with pytest.raises(ValueError, match=flag):
        read(content)
    assert np.isfinite(list(read(content, **options).summary()["means"].values())).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no column of numbers"),
        (TEXT + "9999-12-31 00:00:00,1,1", "line 62.*not a valid time"),
        (TEXT + "2199-12-31 00:00:00,1,1", "limits are.*line 62"),
        (TEXT + "2024-02-30 00:00:00,1,1", "line 62"),
        (TEXT.replace("1200.0", "1,200.0", 1), "line 2 has more numbers"),
        (TEXT.replace("1200.0", '"1200', 1), "never closed"),
        (gzip.compress(TEXT.encode())[:99], "damaged gzip"),
        ("date,y\n2020-01-01,about 5\n2020-01-02,6\n2020-01-03,7", "line 2: 'about 5'"),
        (csv(CLEAN.assign(site="é")).encode() + b"\xe9", "line 62 has a byte"),
        (b"PK\x03\x04 nothing", "xlsx"),
        (b"PAR1 nothing", "Parquet"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "text"),
    ],
    ids=lambda value: str(value)[-12:] if len(value) < 40 else "",
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_size_limit_counts_unpacked_bytes(read, monkeypatch):
    monkeypatch.setattr(cells, "MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="the most that can be read"):
        read(gzip.compress(TEXT.encode()))
