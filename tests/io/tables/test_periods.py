"""Dates in several columns, spellings of periods, and mixed frequencies. All numbers are made up."""

import io

import pandas
import pytest

from sbmi_framework.errors import InputError
from tests.io.tables.support import join_lines, read_series
from tests.io.tables.test_formats import make_parquet
from tests.io.tables.test_published import make_pipe

pytestmark = pytest.mark.usefixtures("use_each_backend")

MONTHS = ["2019-11-01", "2019-12-01", "2020-01-01"]
QUARTERS = ["2019-07-01", "2019-10-01", "2020-01-01"]
HOURS = ["2020-02-28T23:00", "2020-02-29", "2020-02-29T01:00"]
# The header of the time columns, their rows, and the dates that they mean.
TIMES = [
    ("year,month", ["2019,11", "2019,12", "2020,1"], MONTHS),
    ("Monat,Jahr", ["11,2019", "12,2019", "01,2020"], MONTHS),
    ("a,b", ["2019,November", "2019,DEC", "2020,Jan."], MONTHS),
    ("a,b", ["2019,11.0", "2019,12.0", "2020,1.0"], MONTHS),
    ("year,period", ["2019,M11", "2019,M12", "2020,M01"], MONTHS),
    ("year,quarter,month", ["2019,Qtr 4,11", "2019,Qtr 4,12", "2020,Qtr 1,1"], MONTHS),
    ("year,qtr", ["2019,3", "2019,4", "2020,1"], QUARTERS),
    ("year,period", ["2019,Q03", "2019,Q04", "2020,Q01"], QUARTERS),
    ("year,period", ["2019,3", "2019,4", "2020,1"], QUARTERS),
    ("year,week", ["2020,52", "2020,53", "2021,1"], ["2020-12-21", "2020-12-28", "2021-01-04"]),
    ("MMWR Year,MMWR Week", ["2014,52", "2014,53", "2015,1"], ["2014-12-22", "2014-12-29", "2015-01-05"]),
    ("YEAR,WEEK", ["2015,51", "2015,52", "2016,1"], ["2015-12-21", "2015-12-28", "2016-01-04"]),
    ("YEAR,DOY", ["2020,365", "2020,366", "2021,1"], ["2020-12-30", "2020-12-31", "2021-01-01"]),
    ("#YY,MM,DD,hh,mm", ["20,02,28,23,00", "20,02,29,00,00", "20,02,29,01,00"], HOURS),
    ("a,b,c,d", ["2020,2,28,23", "2020,2,29,0", "2020,2,29,1"], HOURS),
    ("date,time", ["2/28/2020,11:00 PM", "2/29/2020,12:00 AM", "2/29/2020,1:00 AM"], HOURS),
    ("date,time", ["28/02/2020,23.00.00", "29/02/2020,00.00.00", "29/02/2020,01.00.00"], HOURS),
    ("date,hour ending", ["20200228,23", "20200228,24", "20200229,1"], HOURS),
    ("date,time", ["2020-02-28,2300", "2020-02-29,0000", "2020-02-29,0100"], HOURS),
    ("year,date", ["2019,30-Dec", "2019,31-Dec", "2020,1-Jan"], ["2019-12-30", "2019-12-31", "2020-01-01"]),
    ("t", ["28 Feb 2020 11:00 PM", "29-Feb-20 0:00", "Feb 29 2020 01:00:00"], HOURS),
    ("t", ["201911", "201912", "202001"], MONTHS),
    ("t", ["20193", "20194", "20201", "20202"], [*QUARTERS, "2020-04-01"]),
    ("t", ["3Q2019", "Q4 2019", "2020-Q1"], QUARTERS),
    ("t", ["2019-S1", "2019 H2", "2020S1"], ["2019-01-01", "2019-07-01", "2020-01-01"]),
    ("t", ["202052", "202053", "202101"], ["2020-12-21", "2020-12-28", "2021-01-04"]),
    ("t", ["201452", "201453", "201501"], ["2014-12-22", "2014-12-29", "2015-01-05"]),
    ("t", ["1991 W06", "1991-W7", "Week 8 1991"], ["1991-02-04", "1991-02-11", "1991-02-18"]),
    ("t", ["2009/10", "2010/11", "2011/12"], [2009, 2010, 2011]),
    ("t", ["1998-99", "1999-00", "2000-2001"], [1998, 1999, 2000]),
    ("t", ["FY2019", "FY2020"], [2019, 2020]),
    ("t", ["2010/11", "2010/12", "2011/01"], ["2010-11-01", "2010-12-01", "2011-01-01"]),
    ("t", ["200098", "200099", "200100"], [200098, 200099, 200100]),
    ("t", ["200001", "200002", "200060"], [200001, 200002, 200060]),
]


@pytest.mark.parametrize(("header", "rows", "dates"), TIMES, ids=[rows[0] for _, rows, _ in TIMES])
@pytest.mark.parametrize("direction", [1, -1])
def test_time_labels_parse_to_expected_dates(header, rows, dates, direction):
    content = join_lines(f"{header},y", *[f"{row},{index}.5" for index, row in enumerate(rows)][::direction])
    actual = read_series(content, time=[str(index + 1) for index in range(header.count(",") + 1)])
    assert actual.by_time == {date: index + 0.5 for index, date in enumerate(dates)}


def test_weeks_agree_with_the_standard_library():
    mondays = pandas.date_range("1995-01-02", "2030-12-30", freq="W-MON")
    actual = read_series(join_lines("t,y", *mondays.strftime("%G%V,1")), time="t")
    assert list(actual.by_time) == list(mondays.strftime("%Y-%m-%d"))


def test_period_convention_uses_full_column_and_is_reusable():
    rows = [f"{shop},2020{week:02},1" for week in (1, 2, 13) for shop in range(6000)]
    actual = read_series(join_lines("shop,t,y", *rows), time="t", by="shop")
    assert list(actual.by_key["7"]) == ["2019-12-30", "2020-01-06", "2020-03-23"]
    assert list(read_series("t,y\n202102,1\n", time="t", periods=actual.table.periods).by_time) == ["2021-01-11"]
    assert list(read_series("t,y\n202102,1\n", time="t", periods="numbers").by_time) == [202102]


@pytest.mark.parametrize(
    ("content", "message_pattern"),
    [
        ("year,month,y\n2019,12,1\n2019,14,2\n", r"Row 3.*'2019 \| 14' is not a date"),
        ("year,month,day,y\n2019,Feb,28,1\n2019,Feb,,2\n", "Row 3.*not a date"),
        ("year,month,day,y\n2019,Feb,28,1\n2019,Feb,29,2\n", "Row 3.*not a date"),
        ("year,week,y\n2019,52,1\n2019,53,2\n", "Row 3.*week 53 of 2019"),
        ("month,day,y\n1,1,1\n1,2,2\n", "do not form a date"),
        ("year,period,y\n2019,12,1\n2019,13,2\n", "do not form a date"),
        ("t,y\n201912,1\n201913,2\n202001,3\n", "`periods='months'`"),
        ("t,y\n15-Mar,1\n16-Mar,2\n", "has no year"),
    ],
)
def test_invalid_date_parts_are_reported(content, message_pattern):
    with pytest.raises(InputError, match=message_pattern):
        read_series(content, time=content.split(",y\n")[0].split(","))


STACKED = join_lines(
    '"Title","Index"',
    '"CDID","AB12"',
    '"Release date","15-01-2025"',
    *(f'"{year}","9"' for year in range(1760, 2021)),
    '"2019 Q4","8"',
    '"2020 Q1","7"',
    '"2019 NOV","1"',
    '"2019 DEC","2"',
    '"2020 JAN","3"',
)


@pytest.mark.parametrize(
    ("content", "time"),
    [
        (STACKED, "1"),
        ("t,y\nNov-19,1\nDec-19,2\nQ4 2019,x\n2019,9\nJan-20,3\n", "t"),
        ("year,period,y\n2019,M11,1\n2019,M12,2\n2019,M13,9\n2020,M01,3\n", ["year", "period"]),
        ("year,month,y\n2020,Jan,3\n2019,Annual,9\n2019,Dec,2\n2019,Nov,1\n", ["year", "month"]),
    ],
    ids=range(4),
)
def test_mixed_frequencies_keep_the_highest(content, time):
    actual = read_series(content, [str(len(time) + 1)], time=time)
    assert actual.by_time == dict(zip(MONTHS, [1, 2, 3], strict=True))
    assert "Only the months" in actual.notes
    assert read_series(content, [str(len(time) + 1)]).values == [1, 2, 3]


def test_each_series_keeps_its_highest_observed_frequency():
    rows = ["a,2019,9", "a,2019-Q4,1", "a,2019-12,", "b,2018,2", "b,2019,3", "c,2019-Q4,9", "c,2019-12,4"]
    actual = read_series(join_lines("g,t,y", *rows), time="t", by="g")
    assert actual.by_key == {"a": {"2019-10-01": 1}, "b": {"2018-01-01": 2, "2019-01-01": 3}, "c": {"2019-12-01": 4}}


def test_annual_totals_among_compact_months_are_skipped():
    actual = read_series("t,y\n201911,1\n201912,2\n201913,9\n202001,3\n", time="t", periods="months")
    assert actual.by_time == dict(zip(MONTHS, [1, 2, 3], strict=True))


@pytest.mark.parametrize("size", [12, 1000])
def test_year_is_forward_filled(size):
    content = make_pipe(b"Year,Month,y\n2019,Nov,1\n,Dec,2\n2020,Jan,3\n", size)
    assert list(read_series(content, time=["Year", "Month"]).by_time) == MONTHS


def test_parts_in_parquet_and_in_a_stream():
    columns = {"year": [2019, 2019, 2020], "month": [11, 12, 1], "y": [1, 2, 3]}
    assert list(read_series(make_parquet(**columns), time=["year", "month"]).by_time) == MONTHS
    assert read_series(make_parquet(**{name: cells[::-1] for name, cells in columns.items()}), ["y"]).values == [
        1,
        2,
        3,
    ]
    stream = make_pipe(pandas.DataFrame(columns).to_csv(index=False).encode(), 5)
    assert list(read_series(stream, time=["year", "month"]).by_time) == MONTHS


@pytest.mark.parametrize(
    ("header", "date_format", "step"),
    [
        ("when", "%d-%b", "D"),
        ("when", "%b-%d", "D"),
        ("when", "%b %d", "W"),
        ("when", "%a %d %B", "D"),
        ("when", "%y-%b", "MS"),
        ("when", "%b %d %H:%M", "h"),
        ("when", "%B", "MS"),
        ("when", "%d/%m", "D"),
        ("when", "%m-%d", "W"),
        ("year,month", "%Y,%m", "MS"),
        ("month,year", "%b,%Y", "MS"),
        ("a,b", "%Y,%B", "MS"),
        ("year,month,day", "%Y,%m,%d", "D"),
        ("year,week", "%G,%V", "W"),
        ("date,time", "%Y-%m-%d,%H:%M", "h"),
    ],
)
@pytest.mark.parametrize("count", [5, 70])
def test_order_is_inferred_without_time_option(header, date_format, step, count):
    rows = [
        f"{time:{date_format}},{index}"
        for index, time in enumerate(pandas.date_range("2019-11-20", periods=count, freq=step))
    ]
    for direction in (1, -1):
        actual = read_series(join_lines(f"{header},y", *rows[::direction]), ["y"])
        assert actual.values == list(range(count))
        assert ("newest first" in actual.notes) == bool(actual.notes) == (direction < 0)


def test_prices_and_names_with_years_are_not_dates():
    assert read_series("gold,y\n,1\n1810,2\n1834,3\n1790,4\n1850,5\n", ["y"]).values == [1, 2, 3, 4, 5]
    rows = [f"{plan},{t},1" for plan in ("Basic", "Plan 2019", "Plan 2020") for t in range(5)]
    assert len(read_series(join_lines("plan,t,y", *rows), time="t", by="plan").by_key) == 3


def test_descending_years_with_ascending_months_are_rejected():
    rows = [f"{year},{month},1" for year in (2021, 2020, 2019) for month in range(1, 13)]
    with pytest.raises(InputError, match="row order is ambiguous"):
        read_series(join_lines("year,month,y", *rows), ["y"])


@pytest.mark.parametrize("row", ["Decimals,4", ",100", "1,2", "(1),(2)", "2015=100,7", "Base year:,2015"])
@pytest.mark.parametrize("date_format", ["{0}/{1}", "{0}-{1}", "Winter {0}", "FY{0}", "{1}/{1}", "{0}-01-31"])
def test_numeric_header_row_is_not_an_observation(row, date_format):
    rows = [f"{date_format.format(year, year - 1999)},{year - 2018}.5" for year in range(2018, 2024)]
    for columns in (["y"], ["2"]):
        actual = read_series(io.BytesIO(join_lines("when,y", row, *rows).encode()), columns)
        assert actual.values == [0.5, 1.5, 2.5, 3.5, 4.5, 5.5]
        assert "Row 2 was read as part of the header" in actual.notes
