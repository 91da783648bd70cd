import pandas as pd
import pytest

MONTHS = pd.date_range("2015-01-01", periods=30, freq="MS")


def refusal(read_lines, lines, **options):
    with pytest.raises(ValueError, match=r"line|column") as raised:
        read_lines(lines, **options)
    return str(raised.value)


def test_it_tells_how_the_file_was_understood(read_lines):
    rows = [f"{m:%Y-%m};{'oops' if m == MONTHS[3] else m.month}" for m in MONTHS]
    message = refusal(read_lines, ["Sales", "month;y", *rows])
    facts = ["30 rows from line 3", "['month', 'y']", "the time is in 'month'", "separated by ';'"]
    assert all(fact in message for fact in facts)


def test_flags_that_are_needed_together_are_given_together(read_lines):
    rows = [f"0{d}/0{m}/2020;{d},{m}23" for d in (1, 2, 3) for m in (1, 2, 3)]
    assert "--date-order mdy --decimal ." in refusal(read_lines, ["date;y", *rows])


@pytest.mark.parametrize("bad_row", ["2017-07-01,1,200.5", "2017-02-30,1"])
def test_no_flag_is_named_if_none_helps(read_lines, bad_row):
    rows = [f"{m:%Y-%m-%d},{m.month}" for m in MONTHS]
    assert "--" not in refusal(read_lines, ["date,y", *rows, bad_row])


def test_a_header_that_is_short_for_every_row(read_lines):
    lines = ["date,y", *(f"{m:%Y-%m-%d},{m.month},7" for m in MONTHS)]
    assert "--header-row 0" in refusal(read_lines, lines)
    assert len(read_lines(lines, header_row=0).values) == 2
