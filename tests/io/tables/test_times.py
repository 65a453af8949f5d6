"""Time columns and groups."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sbmi_framework.errors import InputError
from sbmi_framework.io.tables import TableOptions, read_table

pytestmark = pytest.mark.usefixtures("use_each_backend")

JANUARY_31 = 54 * 365 + 13 + 30  # of 2024: 54 years with 13 leap days since 1970


def open_times(cells, **options):
    content = "t;y\n" + "".join(f"{cell};1\n" for cell in cells)
    return read_table(io.BytesIO(content.encode()), time="t", options=TableOptions(**options))


def read_times(cells, **options):
    return np.concatenate([chunk.times for chunk in open_times(cells, **options)])


@pytest.mark.parametrize(
    "cells",
    [
        ["2024-01-31", "2024-02-01"],
        ["2024/1/31", "2024/2/1"],
        ["20240131", "20240201"],
        ["31/01/2024", "01/02/2024"],
        ["1/31/24", "2/1/24"],
        ["31.01.2024", "01.02.2024"],
        ["31 Jan 2024", "February 1, 2024"],
        ["31-Jan-24", "1-Feb-24"],
        ["2024-01-31T00:00:00Z", "2024-02-01T00:00:00Z"],
        ["2024-01-31 01:00+01:00", "2024-01-31 19:00-05:00"],
        ["1/31/2024 12:00 AM", "2/1/2024 0:00"],
    ],
)
def test_dates_become_days(cells):
    (chunk,) = open_times(cells)
    assert_array_equal(chunk.times, [JANUARY_31, JANUARY_31 + 1])
    assert chunk.time_labels == cells


def test_units():
    assert_array_equal(read_times(["1871", "1872,5"], time_unit="hours"), [1871, 1872.5])
    assert_array_equal(read_times(["1970-01-02 06:30"], time_unit="hours"), [30.5])
    assert_array_equal(read_times(["1969-12", "Feb 1970", "1970Q2", "1970-04-16"], time_unit="months"), [-1, 1, 3, 3.5])
    assert_array_equal(read_times(["1972-01-01", "1973-01-01"], time_unit="years"), [2, 3])
    assert_allclose(read_times(["9:00", "09:00:01.5"], time_unit="seconds"), [32400, 32401.5])


def test_day_and_month():
    with pytest.raises(InputError, match=r"Row 3.*2024-02-01 \(`date_order='dmy'`\) or 2024-01-02 \(`date_order='mdy'"):
        read_times(["01/01/2024", "01/02/2024"])
    assert_array_equal(read_times(["01/02/2024"], date_order="dmy"), [JANUARY_31 + 1])
    assert_array_equal(read_times(["01/02/2024"], date_order="mdy"), [JANUARY_31 - 29])
    assert_array_equal(read_times(["01.02.2024"]), [JANUARY_31 + 1])
    assert read_times(["11/01/2024", "12/01/2024", "01/02/2024"])[-1] == JANUARY_31 + 1


def test_date_order_is_inferred_from_full_file():
    seconds = [f"01/02/2024 {s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for s in range(8000)]
    assert read_times([*seconds, "13/02/2024"])[0] == JANUARY_31 + 1


@pytest.mark.parametrize(
    ("cells", "message_pattern"),
    [
        (["2024-01-31", "2024-01-31"], "repeats"),
        (["1", ""], "missing"),
        (["1", "soon"], "not a number"),
        (["2024-01-31", "2024-02-30"], "not a date"),
        (["2024-01-31", "March 3"], "not a date"),
        (["2024-01-31", "2024-02-01 10:00 CST"], "not a date"),
        (["2024-01-31", "2024-02-01T00:00Z"], "time zone"),
        (["31/01/2024", "02/13/2024"], "`date_order`"),
    ],
)
def test_invalid_times_are_rejected(cells, message_pattern):
    chunks = iter(open_times(cells))
    assert_array_equal(next(chunks).lines, [2])
    with pytest.raises(InputError, match=f"Row 3, column 't'.*{message_pattern}"):
        next(chunks)


def open_grouped(rows):
    return read_table(io.BytesIO(f"site,t,y\n{rows}".encode()), time="t", by="site")


def test_invalid_row_fails_only_its_series():
    rows = "NA,1,10\nb,1,20\nc,2,30\nd,1,40\ne,1,50\nb,2,oops\nc,1,31\nd,2\nNA,2,11\nb,3,22\nc,3,32\n"
    (chunk,) = open_grouped(rows)
    assert chunk.groups == ["NA", "b", "c", "d", "e", "NA"]
    assert_array_equal(chunk.values.ravel(), [10, 20, 30, 40, 50, 11])
    assert {group: str(error)[:6] for group, error in chunk.failures.items()} == {
        "b": "Row 7,",
        "c": "Row 8,",
        "d": "Row 9:",
    }


def test_a_row_without_a_group_stops_the_table():
    chunks = iter(open_grouped("a,1,10\n,2,11\n"))
    assert next(chunks).groups == ["a"]
    with pytest.raises(InputError, match="Row 3, column 'site'"):
        next(chunks)


def test_offsets_and_durations_are_kept():
    (zoned,), (durations,) = (
        open_times(["2024-03-31 01:00+01:00", "2024-03-31 03:00+02:00"]),
        open_times(["9:00", "26:30:00"]),
    )
    assert_array_equal(zoned.stamps, np.array(["2024-03-31T00", "2024-03-31T01"], "datetime64[us]"))
    assert_array_equal(zoned.offsets, [3600, 7200])
    assert_array_equal(durations.stamps, np.array([540, 1590], "timedelta64[m]"))


def test_date_serials_are_numbers_with_a_note():
    table = read_table(io.BytesIO(b"Date,y\n45296,1\n45297,2\n"), time="Date")
    assert next(iter(table)).times.tolist() == [45296, 45297]
    assert "serials" in table.notes[0]


def test_decimal_mark_of_times_is_inferred_from_other_columns():
    (chunk,) = read_table(io.BytesIO(b"t;y\n1.000;0,5\n2.000;1,5\n"), time="t")
    assert chunk.times.tolist() == [1000, 2000]
