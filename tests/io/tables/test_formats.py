"""Workbooks and Parquet files."""

import datetime
import decimal
import gzip
import io
import sys
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas
import pytest
from numpy.testing import assert_array_equal

from sbmi_framework.errors import InputError
from sbmi_framework.io.tables import TableOptions, read_table

DAYS = [datetime.date(1970, 1, day) for day in (2, 3, 4)]


def make_workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return io.BytesIO(file.getvalue())


def make_parquet(**columns):
    file = io.BytesIO()
    pytest.importorskip("pyarrow.parquet").write_table(sys.modules["pyarrow"].table(columns), file)
    return io.BytesIO(file.getvalue())


def test_sheet_mixes_stored_numbers_and_text():
    rows = [["Nile"], [], ["Day", "Flow"], [DAYS[0], 1.234], [DAYS[1], None], [], [DAYS[2], "2,5"]]
    (chunk,) = read_table(make_workbook(data=rows), time="day")
    assert_array_equal(chunk.values.ravel(), [1.234, np.nan, 2.5])
    assert_array_equal(chunk.times, [1, 2, 3])
    assert_array_equal(chunk.lines, [4, 5, 7])
    assert chunk.time_labels[0] == "1970-01-02"


def test_several_sheets_require_sheet_option():
    sheets = {"first": [["y"], [1]], "second": [["y"], [2]]}
    with pytest.raises(InputError, match=r"'first', 'second'.*`sheet`"):
        read_table(make_workbook(**sheets))
    for choice in ("Second", 3):  # a new workbook starts with an empty sheet
        (chunk,) = read_table(make_workbook(**sheets), options=TableOptions(sheet=choice))
        assert chunk.values.tolist() == [[2]]


def test_sheet_without_numbers_is_skipped():
    table = read_table(make_workbook(notes=[["About these figures"]], data=[["y"], [2]]))
    assert "'data'" in table.notes[0]
    assert next(iter(table)).values.tolist() == [[2]]


@pytest.mark.parametrize("cell", ["=1+1", "#DIV/0!", True, DAYS[0]])
def test_invalid_sheet_cells_are_not_missing_values(cell):
    chunks = iter(read_table(make_workbook(data=[["t", "y"], [1, 5], [2, cell]]), ["y"]))
    assert next(chunks).values.tolist() == [[5]]
    with pytest.raises(InputError, match="Row 3, column 'y'"):
        next(chunks)


def test_oversized_workbook_is_rejected():
    file = make_workbook(data=[["y"], [1]])
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", b" " * 10**7)
    with pytest.raises(InputError, match="exceeds the limit"):
        read_table(io.BytesIO(file.getvalue()))


def test_parquet_columns_are_read():
    (chunk,) = read_table(
        make_parquet(day=DAYS, site=[7, 7, 8], y=[1.234, None, 2], tags=[[1], [], []]), (), {}, "day", "site"
    )
    assert_array_equal(chunk.values.ravel(), [1.234, np.nan, 2])
    assert_array_equal(chunk.times, [1, 2, 3])
    assert chunk.groups == ["7", "7", "8"]
    with pytest.raises(InputError, match=r"Row 2, column 'y'.*finite"):
        list(read_table(make_parquet(y=[1, np.inf])))


def test_parquet_times_with_a_zone():
    noon = datetime.datetime(1970, 1, 2, 13, tzinfo=datetime.timezone(datetime.timedelta(hours=1)))
    (chunk,) = read_table(make_parquet(t=[noon], y=[1]), time="t")
    assert_array_equal(chunk.times, [1.5])


@pytest.mark.parametrize("make_source", [lambda: make_workbook(data=[["y"], [1]]), lambda: make_parquet(y=[1])])
def test_piped_and_truncated_files(make_source):
    (chunk,) = read_table(SimpleNamespace(read=make_source().read))
    assert chunk.values.tolist() == [[1]]
    with pytest.raises(InputError, match="read"):
        read_table(io.BytesIO(make_source().getvalue()[:-30]))


@pytest.mark.parametrize(
    ("head", "module", "extra"), [(b"PK\x03\x04", "openpyxl", "excel"), (b"PAR1\x15", "pyarrow", "parquet")]
)
def test_missing_extra_reports_install_command(monkeypatch, head, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        read_table(io.BytesIO(head))


def test_elapsed_times_in_a_sheet():
    durations = [datetime.timedelta(hours=hours) for hours in (12, 24, 36, 2400)]
    (chunk,) = read_table(make_workbook(data=[["t", "y"], *([span, 1] for span in durations)]), time="t")
    assert_array_equal(chunk.times, [0.5, 1, 1.5, 100])


def test_sheet_with_multirow_header_and_footer():
    rows = [["Price", "Close"], ["Ticker", "A"], ["Date"], *zip(DAYS[::-1], [3, 2, 1], strict=True), [], ["Source: x"]]
    (chunk,) = read_table(make_workbook(data=rows), ["Close"])
    assert chunk.values.ravel().tolist() == [1, 2, 3]


def save_with_pandas(index):
    pytest.importorskip("pyarrow")
    file = io.BytesIO()
    pandas.DataFrame({"y": np.float32([1, -99.9, 3])}, index=index.rename("t")).to_parquet(file)
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize(
    ("index", "times"),
    [
        (pandas.period_range("1970-01", periods=3, freq="M"), [0, 31, 59]),
        (pandas.period_range("1970Q1", periods=3, freq="Q"), [0, 90, 181]),
        (pandas.to_timedelta([-6, 12, 36], unit="h"), [-0.25, 0.5, 1.5]),
        (pandas.RangeIndex(1871, 1877, 2), [1871, 1873, 1875]),
        (pandas.date_range("1970-01-01 05:30+05:30", periods=3), [0, 1, 2]),
    ],
    ids=["months", "quarters", "durations", "range", "offset"],
)
def test_an_index_that_pandas_saved_in_parquet(index, times):
    (chunk,) = read_table(save_with_pandas(index), time="t", options=TableOptions(missing=-99.9))
    assert_array_equal(chunk.times, times)
    assert_array_equal(chunk.values.ravel(), [1, np.nan, 3])
    assert read_table(save_with_pandas(index)).columns == ("y",)


def test_parquet_with_an_unknown_time_zone_is_read_as_utc():
    pyarrow = pytest.importorskip("pyarrow")
    timestamps = pyarrow.array([0, 86_400], pyarrow.timestamp("s", tz="Unknown/Zone"))
    (chunk,) = read_table(make_parquet(t=timestamps, y=[1, 2]), time="t")
    assert_array_equal(chunk.times, [0, 1])
    assert_array_equal(chunk.offsets, [0, 0])


def test_parquet_periods_and_durations_are_rejected_as_observations():
    for index in (pandas.period_range("1970-01", periods=3, freq="M"), pandas.to_timedelta([1, 2, 3], unit="h")):
        with pytest.raises(InputError, match="not a number"):
            list(read_table(save_with_pandas(index), ["t"]))


def test_compressed_descending_parquet():
    (chunk,) = read_table(io.BytesIO(gzip.compress(make_parquet(day=DAYS[::-1], y=[3, 2, 1]).getvalue())))
    assert chunk.values.ravel().tolist() == [1, 2, 3]


def test_parquet_decimals_are_correctly_rounded():
    pyarrow = pytest.importorskip("pyarrow")
    decimals = pyarrow.array(map(decimal.Decimal, range(100)), pyarrow.decimal128(38, 9))
    (chunk,) = read_table(make_parquet(y=decimals))
    assert chunk.values.ravel().tolist() == list(range(100))


def test_parquet_time_zone_is_kept():
    index = pandas.date_range("2024-03-31 01:00", periods=3, freq="h", tz="Europe/Berlin")
    (chunk,) = read_table(save_with_pandas(index), time="t")
    assert chunk.time_zone == "Europe/Berlin"
    assert_array_equal(chunk.offsets, [3600, 7200, 7200])
    assert chunk.time_labels[1] == "2024-03-31 03:00:00+02:00"


def test_stale_range_index_is_not_a_column():
    pyarrow, file = pytest.importorskip("pyarrow"), io.BytesIO()
    frame = pandas.DataFrame({"y": [1, 2, 3]}, pandas.RangeIndex(2000, 2003, name="year"))
    pytest.importorskip("pyarrow.parquet").write_table(pyarrow.Table.from_pandas(frame).slice(1), file)
    with pytest.raises(InputError, match="Unknown column 'year'"):
        read_table(io.BytesIO(file.getvalue()), time="year")


def test_default_parquet_column_has_a_numeric_type():
    file = make_parquet(code=["1", "2"], blob=[b"\xff", b""], empty=[None, None], y=[1, 2])
    assert read_table(file).columns == ("y",)
