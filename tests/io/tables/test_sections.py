"""Status words, tables with sections of different frequencies, and intervals numbered within a day."""

import io

import pandas
import pytest

from sbmi_framework.errors import InputError
from sbmi_framework.io.tables import read_table
from tests.io.tables.support import join_lines, read_series

MONTHLY = [f"{month.strftime('%Y%m')},1.5" for month in pandas.period_range("2019-01", "2020-12", freq="M")]
ANNUAL = ["2019,18", "2020,18"]


@pytest.mark.parametrize("separator", ["  ", ",", "\t"])
@pytest.mark.parametrize("status_count", [1, 5, 6])
def test_trailing_status_without_a_header_is_ignored(separator, status_count):
    rows = [[str(2015 + index), f"{index}.5"] for index in range(6)]
    for row in rows[-status_count:]:
        row.append("Provisional")
    actual = read_series(join_lines(*map(separator.join, [["year", "y"], *rows])), ["y"], time="year")
    assert actual.values == [index + 0.5 for index in range(6)]
    assert "'Provisional'" in actual.notes


@pytest.mark.parametrize("content", ["t,y\n1,2\n2,3,5\n", "t,y\n1,2\n2,3,NA\n", "y,comment\n2,ok\n3,ok\n3,5,ok\n"])
def test_shifted_cells_are_not_a_status(content):
    with pytest.raises(InputError, match="3 cells"):
        read_series(content, ["y"])


@pytest.mark.parametrize("divider", [[], ["", " Annual totals: January-December", ",y"], ["", "Annual,"]])
@pytest.mark.parametrize(("periods", "expected"), [(None, [1.5] * 24), ("months", [1.5] * 24), ("years", [18, 18])])
@pytest.mark.parametrize("sections", [(MONTHLY, ANNUAL), (ANNUAL, MONTHLY)], ids=["monthly first", "annual first"])
def test_one_frequency_of_two_sections_is_read(divider, periods, expected, sections):
    content = join_lines(",y", *sections[0], *divider, *sections[1])
    assert read_series(content, ["y"], time="1", periods=periods).values == expected


def test_second_section_of_the_same_frequency_is_rejected():
    with pytest.raises(InputError, match="earlier than the previous one"):
        read_series(join_lines(",y", *MONTHLY, "", "Weighted", ",y", *MONTHLY, *ANNUAL), ["y"], time="1")


@pytest.mark.parametrize("minutes", [5, 15, 30])
@pytest.mark.parametrize("first_number", [0, 1])
@pytest.mark.parametrize(
    ("header", "row_format"),
    [
        ("date,SETTLEMENT_PERIOD", "{0:%d-%b-%y},{1}"),
        ("n,date", "{1},{0:%Y-%m-%d}"),
        ("year,month,day,hh", "{0:%Y,%m,%d},{1}"),
    ],
)
def test_numbered_intervals_become_start_times(minutes, first_number, header, row_format):
    daily_count = 1440 // minutes
    times = pandas.date_range("2023-01-30", periods=2 * daily_count + 3, freq=f"{minutes}min")
    rows = [row_format.format(time, index % daily_count + first_number) + ",1" for index, time in enumerate(times)]
    actual = read_series(join_lines(f"{header},y", *rows), ["y"], time=header.split(","))
    assert list(map(pandas.Timestamp, actual.by_time)) == list(times)


@pytest.mark.parametrize("start", ["2023-03-25", "2023-10-28"])
def test_intervals_follow_daylight_saving_transitions(start):
    times = pandas.date_range(start, periods=150, freq="30min", tz="Europe/London")
    frame = pandas.DataFrame({"date": times.date, "y": 1})
    frame["period"] = frame.groupby("date").cumcount() + 1
    (chunk,) = read_table(io.BytesIO(frame.to_csv(index=False).encode()), time=["date", "period"], ordered=False)
    assert list(chunk.stamps) == list(times.tz_localize(None))


def test_intervals_of_an_incomplete_day_are_rejected():
    with pytest.raises(InputError, match="length is unknown"):
        read_series("date,period,y\n2023-01-02,1,5\n2023-01-02,2,6\n", time=["date", "period"])
