"""Publishers' layouts give the series that was written, or a refusal whose advice works."""

import json
import re
import shlex
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from kanops import cli
from kanops.forecast import read_series

MONTHS = pd.date_range("2015-01-01", periods=36, freq="MS")
Y = (50 + np.arange(36) * 7 % 23 / 4).tolist()
GERMAN = [
    "Januar",
    "Februar",
    "März",
    "April",
    "Mai",
    "Juni",
    "Juli",
    "August",
    "September",
    "Oktober",
    "November",
    "Dezember",
]


def lines(pattern, times=MONTHS, values=Y):
    return "".join(
        pattern.format(t=t, y=y, year=t.year + (t.month - 0.5) / 12, german=GERMAN[t.month - 1])
        + "\n"
        for t, y in zip(times, values, strict=True)
    )


def joined(values, separator=","):
    return separator.join(map(str, values))


def grid(header, end=""):
    return header + "".join(
        f"{2015 + n},{joined(Y[12 * n : 12 * n + 12])}{end}\n" for n in range(3)
    )


RECORDS = [{"date": f"{t:%Y-%m-%d}", "y": y} for t, y in zip(MONTHS, Y, strict=True)]
YEARLY = "".join(f"{year},9\n" for year in (2015, 2016, 2017))
# The text, and the name of the series.
LAYOUTS = {
    "dates across": (
        f"Region,Place,Lat,{joined(MONTHS.strftime('%m/%d/%y'))}\n,y,4.5,{joined(Y)}\n,z,4.7,{joined(Y[::-1])}\n",
        "y",
    ),
    "flagged, across": (
        "unit,geo\\TIME_PERIOD\t"
        + joined(MONTHS.strftime("%Y-%m "), "\t")
        + "\nT,AT\t"
        + joined((f"{y} p" for y in Y), "\t")
        + "\nT,BE\t: c\t"
        + joined(Y[1:], " \t")
        + "\n",
        "T,AT",
    ),
    "months across": (
        grid(f"Means\nYear,{joined(MONTHS[:12].strftime('%b'))},J-D,DJF\n", ",3,***"),
        "value",
    ),
    "unnamed columns": (lines("{t.year};{t.month:02};{year:.3f};{y}"), "column 4"),
    "month names": (";;y;z\n;;points;in (%)\n" + lines("{t.year};{german};{y};0.5"), "y"),
    "other names": ("Ano,Mes,y\n" + lines("{t.year},{t.month},{y}"), "y"),
    "decimal years": ("year,y\n" + lines("{year:.4f},{y}"), "y"),
    "header in comments": (
        "# Readings that were made up\n#\n"
        "#           decimal      y    days\n#            date      mean\n"
        + lines(" {t.year} {t.month:3}  {year:.4f}  {y:6.2f}     12"),
        "y",
    ),
    "flags on numbers": (
        "A field, 5m high\n  yyyy  mm      y    sun\n             degC  hours\n"
        + lines("  {t.year} {t.month:3} {y:6.2f}*   ---").replace("---\n", "4.5#  Draft\n", 3),
        "y",
    ),
    "intervals": ("Time,y\n" + lines("{t:%d.%m.%Y} 00:00 - {t:%d.%m.%Y} 23:59 (CET),{y}"), "y"),
    "two tables": ("Returns\n\n,y\n" + lines("{t:%Y%m},{y}") + "\n Years\n,y\n" + YEARLY, "y"),
    "the same times twice": (
        "First\n,y\n" + lines("{t:%Y%m},{y}") + "\nSecond\n,y\n" + lines("{t:%Y%m},1{y}"),
        "y",
    ),
    "stacked frequencies": (
        "Title,y\nKey,ZZ\nUnit,%\nIssued,21-01-2019\nNotes,\n"
        + YEARLY
        + "2015 Q1,8\n2015 Q2,8\n"
        + lines("{t:%Y %b},{y}"),
        "y",
    ),
    "metadata under the names": (
        "Label;y;Codes\nid;0001;\nUpdated;03/02/2020 08:45;\nPeriod;;\n" + lines("{t:%Y-%m};{y};A"),
        "y",
    ),
    "numbered rows of R": (
        "date,y\n" + "".join(f"{n + 1},{r['date']},{r['y']}\n" for n, r in enumerate(RECORDS)),
        "y",
    ),
    "a report of several tables": (
        "# Snapshot\nNth day,users\n0000,4\n0001,5\n0002,3\n\n# Sales\ndate,y\n"
        + lines("{t:%Y%m%d},{y}")
        + "\nDate,Week 0,Week 1\n20240303-20240309,500,4\n20240310-20240316,600,5\n"
        + "\nCountry,users\nPeru,300\nChad,200\n",
        "y",
    ),
    "two ids": (
        "date,shop,item,units\n"
        + "".join(lines(f"{{t:%Y-%m-%d}},{s},{i},{{y}}") for s in "NS" for i in ("tea", "rice")),
        "S/tea",
    ),
    "JSON": (json.dumps(RECORDS, indent=1), "y"),
    "JSON in an envelope": (json.dumps([{"page": 1}, RECORDS]), "y"),
    "JSON columns": (json.dumps({"daily": pd.DataFrame(RECORDS).to_dict("list"), "id": 4}), "y"),
    "JSON of pandas": (pd.DataFrame(RECORDS).set_index("date").to_json(), "y"),
    "JSON Lines": (joined(map(json.dumps, RECORDS), "\n") + "\n", "y"),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("layouts") / "data"


@pytest.fixture(scope="module")
def read(path):
    def read(content, encoding="utf-8", **options):
        path.write_bytes(content.encode(encoding))
        return read_series(path, **options)

    return read


def assert_holds(series, name, times=MONTHS, values=Y):
    frame = series.frame()
    frame = frame[frame["unique_id"] == name]
    assert frame["ds"].tolist() == list(times)
    np.testing.assert_allclose(frame["y"], values)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    text, name = LAYOUTS[layout]
    series = read(text)
    assert_holds(series, name)
    assert all(np.nanmax(values) < 100 for values in series.values.values()), (
        "a calendar is a series"
    )


def test_years_across_a_frame():
    frame = pd.DataFrame(
        [["a", "A", *Y[:6]], ["b", "B", *Y[6:12]]], columns=["name", "code", *range(2000, 2006)]
    )
    years = pd.date_range("2000", periods=6, freq="YS")
    assert_holds(read_series(frame), "b", years, Y[6:12])
    assert_holds(read_series(frame, id_column="code"), "B", years, Y[6:12])


def test_hours_in_their_own_column_or_across(read):
    hours = pd.date_range("2023-02-01", periods=36, freq="2h")
    assert_holds(read("Data;Hora;y\n" + lines("{t:%Y/%m/%d};{t:%H%M} UTC;{y}", hours)), "y", hours)
    days = "".join(f"2023-02-0{n + 1},{joined(Y[12 * n : 12 * n + 12])}\n" for n in range(3))
    assert_holds(read(f"date,{joined(hours[:12].strftime('%H:%M'))}\n{days}"), "value", hours)


def test_a_gap_in_the_first_interval_keeps_its_row(read):
    summary = read(LAYOUTS["intervals"][0].replace("50.0", "N/A", 1)).summary()
    assert (summary["rows"], summary["missing"]) == (36, {"y": 1})


def test_ids_that_differ_only_in_spelling_are_noted(read):
    notes = read(LAYOUTS["two ids"][0].replace("tea", "Tea", 1)).notes
    assert any("['N/Tea', 'N/tea']" in note for note in notes)


def test_a_flag_chooses_the_table(read):
    text = LAYOUTS["stacked frequencies"][0]
    assert [read(text, table=n).timeline.frequency for n in (1, 2, 3)] == ["YS", "QS", "MS"]
    assert read(LAYOUTS["the same times twice"][0], table=2).values["y"][0] == 150
    assert read(LAYOUTS["a report of several tables"][0], table=1).values["users"][1] == 5
    with pytest.raises(ValueError, match="no table 4"):
        read(text, table=4)


def test_an_open_document_workbook(path):
    def row(*cells):
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    text = (
        '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'.format
    )
    number = '<table:table-cell office:value-type="float" office:value="{}"/>'.format
    rows = row(text("date"), text("y")) + "".join(
        row(text(r["date"]), number(r["y"])) for r in RECORDS
    )
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr(
            "content.xml",
            f'<office:document-content><table:table table:name="S">{rows}</table:table>'
            "</office:document-content>",
        )
    assert_holds(read_series(path), "y")


@pytest.mark.parametrize(
    ("frequency", "first"), [("D", "2021-03-03"), ("W", "2021-03-01"), ("MS", "2021-03-01")]
)
def test_transactions_are_summed_by_period(read, frequency, first):
    minutes = np.sort(np.random.default_rng(0).integers(0, 60 * 24 * 50, 36))
    times = pd.Timestamp("2021-03-03 14:42") + pd.to_timedelta(minutes - minutes[0], "min")
    text = "Receipt,y,Date,Time\n" + lines(
        "429-{t.minute}5-5{t.hour:03},{y},{t:%m/%d/%Y},{t:%H:%M}", times
    )
    frame = read(text, frequency=frequency, duplicates="sum").frame()
    assert frame["ds"][0] == pd.Timestamp(first) and frame["y"].notna().all()
    assert frame["y"].sum() == pytest.approx(sum(Y))


def test_a_meters_outage_is_not_summed_to_zero():
    meter = pd.Series(1.0, pd.date_range("2024-01-01", periods=240, freq="h").delete(range(48, 96)))
    assert read_series(meter, frequency="D", duplicates="sum").summary()["missing"] == {"y": 2}


@pytest.mark.parametrize(
    "frequency",
    [
        "100ms",
        "ms",
        "250us",
        "s",
        "90min",
        "36h",
        "3D",
        "B",
        "W-TUE",
        "2W-SUN",
        "MS",
        "2ME",
        "BME",
        "BMS",
        "QS-FEB",
        "BQE",
        "YE",
        "5YS",
    ],
)
def test_a_printed_frequency_means_the_same_when_given_back(frequency):
    values = pd.Series(Y, pd.date_range("2001-01-01", periods=36, freq=frequency))
    series = read_series(values)
    again = read_series(values, frequency=series.summary()["frequency"])
    assert again.timeline == series.timeline
    assert_holds(again, "y", values.index)


DAILY = pd.date_range("2021-03-01", periods=36)
HOURS = [f"H{n}" for n in range(1, 13)]
# The file, the flags in the message, and what a user then types.
ADVICE = [
    (grid(""), "--layout months", "--layout months"),
    (grid(""), "--layout plain", "--layout plain"),
    (
        "date," + joined(HOURS) + "\n" + lines("{t:%Y-%m-%d}" + ",{y}" * 12, DAILY),
        "--layout plain",
        "--layout plain",
    ),
    (
        "vintage,y\n" + "".join(f"{1980 + n},{y}\n" for n, y in enumerate(Y)),
        "--time-column vintage",
        "--time-column vintage",
    ),
    ("y,when\n" + lines("{y},{t:%B}"), "--time-column none", "--time-column none"),
    ("a,b,y\n" + lines("{t.year},x,{y}"), "--time-column none", "--time-column none"),
    (
        "date,shop,y\n" + lines("{t:%Y-%m-%d},1,{y}") + lines("{t:%Y-%m-%d},2,1{y}"),
        "--id-column",
        "--id-column shop",
    ),
    (
        "date,y\n" + lines("{t:%Y-%m-%d},{y}") + lines("{t:%Y-%m-%d},1{y}"),
        "--duplicates",
        "--duplicates sum",
    ),
    (
        "date,y\n" + lines("{t},{y}", DAILY + pd.to_timedelta(np.arange(36) ** 3 % 1300, "min")),
        "--frequency W --duplicates mean",
        "--frequency D --duplicates mean",
    ),
    ("date;y\n" + lines("{t:%Y-%m-%d};{t.month},{t.month:03}"), "--decimal ,", "--decimal ,"),
    (
        "date,y\n" + lines("{t:%Y-%m-%d},{y}").replace("50.0", "n.v."),
        "--missing n.v.",
        "--missing n.v.",
    ),
    (
        "date,y\n" + "".join(f"0{d}/0{m}/2020,{d}\n" for d in (1, 2, 3) for m in (1, 2, 3)),
        "--date-order dmy",
        "--date-order dmy",
    ),
    ("date,y\n" + lines("week {t.month} b,{y}"), "--time-column none", "--time-column none"),
]


@pytest.mark.parametrize(("text", "named", "flags"), ADVICE, ids=lambda v: v[:18])
def test_advice_works_when_followed(path, capsys, text, named, flags):
    path.write_text(text)
    assert cli.main(["inspect", str(path)]) == 2
    message = capsys.readouterr().err
    assert named in message
    assert cli.main(["inspect", str(path), *flags.split()]) == 0
    for advice in re.findall(r"^  (--.*?)(?:  |$)", message, re.MULTILINE):
        assert cli.main(["inspect", str(path), *shlex.split(advice)]) == 0


SPELLINGS = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d %b %Y", "%Y%m%d", "%Y/%m/%d"]


@settings(max_examples=80, phases=[Phase.generate])
@given(
    layout=st.sampled_from(["wide", "long", "across", "parts", "intervals", "json", "two tables"]),
    spelling=st.sampled_from(SPELLINGS),
    frequency=st.sampled_from(["D", "W", "MS", "QS"]),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "Débit of a river\n\n", "# made up\n"]),
    count=st.integers(8, 36),
    offset=st.sampled_from([0, -60, 1950]),
)
def test_a_known_series_is_returned_or_refused(
    read, layout, spelling, frequency, separator, encoding, title, count, offset
):
    times, values = (
        pd.date_range("2011-01-01", periods=count, freq=frequency),
        np.add(Y[:count], offset),
    )
    dates = times.strftime(spelling)
    frame = pd.DataFrame({"date": dates, "é": values, "z": values[::-1] / 7})
    frame = {
        "long": lambda: frame.melt("date", var_name="site"),
        "across": lambda: frame.set_index("date").T.reset_index(names="site"),
        "parts": lambda: pd.concat(
            [
                pd.DataFrame({"year": times.year, "month": times.month, "day": times.day}),
                frame.iloc[:, 1:],
            ],
            axis=1,
        ),
        "intervals": lambda: frame.assign(
            date=dates + " - " + (times + pd.Timedelta("1D")).strftime(spelling)
        ),
    }.get(layout, lambda: frame)()
    text = title + frame.to_csv(index=False, sep=separator)
    if layout == "json":
        text = frame.to_json(orient="records", force_ascii=False)
    if layout == "two tables":
        text += "\nYears\n" + "date,é,z\n2011,1,2\n2012,3,4\n".replace(",", separator)
    try:
        series = read(text, encoding)
    except ValueError as error:
        assert re.search("--|line", str(error))
    else:
        assert_holds(series, "é", times, values)
