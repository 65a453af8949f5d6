"""Aggregation of unordered rows by period. pandas gives the expected sums."""

import tracemalloc
from itertools import chain, repeat

import numpy as np
import pandas
import pytest

from sbmi_framework.errors import InputError
from sbmi_framework.io.tables import TableOptions, aggregation, read_table
from tests.io.tables.support import join_lines, read_series
from tests.io.tables.test_published import make_pipe
from tests.io.tables.test_streams import ChunkedStream

FREQUENCIES = {"hour": "h", "day": "D", "week": "W-SUN", "month": "M", "quarter": "Q", "year": "Y"}


@pytest.mark.parametrize("statistic", ["sum", "mean"])
@pytest.mark.parametrize("period", FREQUENCIES)
def test_periods_agree_with_pandas(period, statistic, monkeypatch):
    monkeypatch.setattr(aggregation, "_MIN_MERGE_SIZE", 8)
    rng, span = np.random.default_rng(0), {"hour": 3, "day": 70}.get(period, 900) * 86_400
    when = pandas.Timestamp("1969-12-30") + pandas.to_timedelta(rng.integers(span, size=150), "s")
    orders = pandas.DataFrame({"when": when, "shop": rng.choice(["a", "b"], 150), "y": rng.integers(-5, 90, 150)})
    content = make_pipe(orders.to_csv(index=False).encode(), 400)
    actual = read_series(content, time="when", by="shop", **{f"{statistic}_per": period})
    periods = orders.when.dt.to_period(FREQUENCIES[period])
    for shop, shop_orders in orders.groupby("shop"):
        totals = shop_orders.y.groupby(periods).agg(statistic)
        span = pandas.period_range(totals.index[0], periods.max() if statistic == "sum" else totals.index[-1])
        totals = totals.reindex(span, fill_value=0 if statistic == "sum" else np.nan)
        assert list(map(pandas.Timestamp, actual.by_key[shop])) == list(span.start_time)
        np.testing.assert_allclose(np.array(list(actual.by_key[shop].values()), float), totals)


def test_notes_on_empty_and_incomplete_periods():
    actual = read_series("date,y\n2024-05-04,2\n2024-01-20,1\n2024-01-21,\n", sum_per="month")
    assert (actual.labels, actual.values) == ([f"2024-0{month}" for month in range(1, 6)], [1, 0, 0, 0, 2])
    for note in ("3 of the 5 months", "from 2024-02 to 2024-04", "1 row(s) had no value", "first month", "last month"):
        assert note in actual.notes
    assert "incomplete" not in read_series("date,y\n2024-01-01,2\n2024-02-29,1\n", sum_per="month").notes
    assert "incomplete" not in read_series("date,y\n2024-01-01 23:00,2\n2024-01-01 00:00,1\n", sum_per="day").notes


@pytest.mark.parametrize(
    ("frequency", "last", "period", "expected"),
    [
        ("D", "2024-03-31", "month", False),
        ("D", "2024-03-30", "month", True),
        ("D", "2024-03-30", "day", False),
        ("B", "2024-03-29", "month", False),
        ("B", "2024-03-28", "month", True),
        ("B", "2024-03-29", "week", False),
        ("B", "2024-03-28", "week", True),
        ("W-MON", "2024-03-25", "month", False),
        ("W-MON", "2024-03-18", "month", True),
        ("MS", "2024-03-01", "month", False),
        ("MS", "2024-03-01", "quarter", False),
        ("MS", "2024-02-01", "quarter", True),
        ("bh", "2024-03-28 16:00", "day", False),
        ("bh", "2024-03-28 14:00", "day", True),
    ],
)
def test_last_period_is_incomplete_if_it_ends_earlier_than_the_others(frequency, last, period, expected):
    rows = pandas.DataFrame({"t": pandas.date_range(end=last, periods=120, freq=frequency), "y": 1})
    assert (f"The last {period}" in read_series(rows.to_csv(index=False), sum_per=period).notes) == expected


def test_transition_among_empty_hours_follows_the_zone():
    hours = read_series("t,y\n2024-10-26 17:00+02:00,1\n2024-10-27 09:00+01:00,2\n", sum_per="hour")
    assert [label[11:] for label in hours.labels[9:12]] == ["02:00+02:00", "02:00+01:00", "03:00+01:00"]


def test_period_without_values_is_missing():
    assert read_series("date,y\n2024-01-01,2\n2024-01-02,NA\n2024-01-03,1\n", sum_per="day").values == [2, None, 1]


def test_days_use_local_time_and_hours_use_elapsed_time():
    rows = ["2024-10-27 02:10+01:00,4", "2024-10-27 00:30+02:00,1", "2024-10-27 02:50+02:00,2"]
    assert read_series(join_lines("t,y", *rows), sum_per="day").by_time == {"2024-10-27": 7}
    hours = read_series(join_lines("t,y", *rows), sum_per="hour")
    assert [label[11:] for label in hours.labels] == ["00:00+02:00", "01:00+02:00", "02:00+02:00", "02:00+01:00"]
    assert hours.values == [1, 0, 2, 4]
    assert read_series("t,y\n2024-01-01 10:05+05:30,1\n2024-01-01 10:55+05:30,2\n", sum_per="hour").by_time == {
        "2024-01-01T04:30": 3
    }


def test_inputs_are_averaged_and_trials_are_summed():
    content = "date,y,n,price\n2024-01-01,1,2,10\n2024-01-01,2,5,20\n2024-01-02,0,1,30\n"
    inputs = {"trials": "n", "price": "price"}
    assert read_series(content, inputs=inputs, sum_per="day").inputs == {"trials": [7, 1], "price": [15, 30]}
    with pytest.raises(InputError, match=r"2024-01-03 has no row.*'price' is unknown"):
        read_series(content + "2024-01-04,1,1,1\n", inputs=inputs, sum_per="day")


def test_invalid_row_yields_no_partial_sums():
    table = read_table(
        make_pipe(b"t,y\n2024-01-01,1\n2024-01-02,1\n2024-01-01,x\n", 9), options=TableOptions(sum_per="day")
    )
    rows = []
    with pytest.raises(InputError, match="Row 4"):
        rows.extend(line for chunk in table for line in chunk.lines)
    assert rows == []
    actual = read_series("g,t,y\na,2024-01-01,1\nb,2024-01-01,2\na,2024-01-01,x\n", by="g", sum_per="day")
    assert (actual.by_key, list(actual.failures)) == ({"b": {"2024-01-01": 2}}, ["a"])


def test_wide_and_yearly_tables_are_aggregated():
    assert read_series("shop,2024-01,2024-02,2024-04\na,1,2,3\nb,4,5,6\n", sum_per="quarter").values == [12, 9]
    assert read_series("year,y\n2020,1\n2018,2\n2020,3\n", time="year", sum_per="year").by_time == {
        2018: 2,
        2019: 0,
        2020: 4,
    }
    columns = read_series("year,month,a,b\n2020,2,1,2\n2020,1,3,4\n", each_column=True, mean_per="year")
    assert columns.by_key == {"a": {"2020-01-01": 2}, "b": {"2020-01-01": 3}}


@pytest.mark.parametrize(
    ("content", "time", "message_pattern"),
    [
        ("t,y\n1,1\n", "t", "needs dates"),
        ("ordered,shipped,y\n2024-01-01,2024-01-02,1\n", None, "`time`, one of 'ordered', 'shipped'"),
        ("t,y\n2024-01-01,1\n1024-01-01,1\n", "t", "limit.*from 1024-01-01"),
    ],
)
def test_invalid_aggregation_is_rejected(content, time, message_pattern):
    with pytest.raises(InputError, match=message_pattern):
        read_series(content, time=time, sum_per="hour")


def test_duplicate_times_suggest_aggregation():
    with pytest.raises(InputError, match="`sum_per`") as exception_info:
        read_series("t,y\n2024-01-01,1\n2024-01-01,2\n", time="t")
    assert "Remove" not in str(exception_info.value)


def test_memory_does_not_grow_with_the_rows(monkeypatch):
    monkeypatch.setattr(aggregation, "_MIN_MERGE_SIZE", 100)
    rows = "".join(f"2024-01-{day % 28 + 1:02},1\n" for day in range(280)).encode()

    def measure_peak_memory(chunk_count):
        tracemalloc.start()
        try:
            assert (
                read_series(ChunkedStream(chain([b"t,y\n"], repeat(rows, chunk_count))), sum_per="day").values
                == [10 * chunk_count] * 28
            )
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert measure_peak_memory(200) < 1.5 * measure_peak_memory(10)
