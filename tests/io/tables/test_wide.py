"""Wide tables, keys of several columns, and cells that are not plain numbers. The layouts are imitations."""

import datetime
import gzip
import json
from itertools import chain, repeat

import pytest

from sbmi_framework.errors import InputError
from sbmi_framework.io.tables.cell_chunks import RowChunk
from tests.io.tables.support import join_lines, read_series
from tests.io.tables.test_formats import make_parquet, make_workbook
from tests.io.tables.test_published import make_pipe
from tests.io.tables.test_streams import ChunkedStream

YEARS = {"A": {2019: 1.5, 2020: None, 2021: 3}, "B": {2019: None, 2020: 5, 2021: 6}}
BY_YEAR = {
    "plain": ("geo,2019,2020,2021\nA,1.5,,3\nB,,5,6\n", "geo"),
    "by number": ("Output\n\ngeo,2019,2020,2021\nA,1.5,,3\nB,,5,6\n", "1"),
    "no corner": (",2019,2020,2021\nA,1.5,,3\nB,,5,6\n", "1"),
    "newest first": ("geo;2021;2020;2019\nA;3;;1,5\nB;6;5;\n", "geo"),
    "a total": ("geo,2019,2020,2021,Total\nA,1.5,,3,4.5\nB,,5,6,11\n", "geo"),
    "fiscal": ("geo,2019/20,2020/21,2021/22\nA,1.5,,3\nB,,5,6\n", "geo"),
    "R": ('"","geo","X2019","X2020","X2021"\n"1","A",1.5,NA,3\n"2","B",NA,5,6\n', "geo"),
    "World Bank": (
        '"Data Source","Indicators",\n\n"Last Updated Date","2024-06-28",\n\n"Name","Code","2019","2020","2021",\n'
        '"Aland","A","1.5","","3",\n"Bland and the islands","B","","5","6",\n',
        "Code",
    ),
    "DataBank": (
        "Name,Code,2019 [YR2019],2020 [YR2020],2021 [YR2021]\nAland,A,1.5,..,3\nBland,B,..,5,6\n,,,,\n,,,,\n"
        "Data from database: Indicators,,,,\nLast Updated: 06/28/2024,,,,\n",
        "Code",
    ),
    "Eurostat": ("freq,geo\\TIME_PERIOD\t2019 \t2020 \t2021 \nA,A\t1.5 p\t: c\t3 \nA,B\t: \t5 be\t6 \n", "geo"),
    "JSON": ('[{"geo": "A", "2019": 1.5, "2020": null, "2021": 3}, {"geo": "B", "2020": 5, "2021": 6}]', "geo"),
}


@pytest.mark.parametrize(("content", "by"), BY_YEAR.values(), ids=BY_YEAR)
def test_years_as_column_names(content, by):
    assert read_series(content, by=by).by_key == YEARS
    assert read_series(make_pipe(content.encode()), by=by).by_key == YEARS


def test_workbooks_and_parquet_are_unpivoted():
    rows = [["Output"], [], ["geo", 2019, 2020, 2021], ["A", 1.5, None, 3], ["B", None, 5, 6], [], ["Source: x"]]
    assert read_series(make_workbook(data=rows), by="geo").by_key == YEARS
    columns = {"geo": ["A", "B"], "2019": [1.5, None], "2020": [None, 5], "2021": [3, 6]}
    assert read_series(make_parquet(**columns), by="geo").by_key == YEARS
    months = [datetime.date(2020, month, 1) for month in (1, 2)]
    assert read_series(make_workbook(data=[["shop", *months], ["a", 1, 2]])).by_time == {
        "2020-01-01": 1,
        "2020-02-01": 2,
    }


@pytest.mark.parametrize(
    "header",
    ["Nov-19,Dec-19,Jan-20", "2019M11,2019M12,2020M01", "201911,201912,202001", "2019-11-01,2019-12-01,2020-01-01"],
)
def test_months_as_column_names(header):
    actual = read_series(join_lines(f"shop,{header}", "a,1,2,3", "b,4,5,6"), by="shop")
    assert actual.by_key["b"] == {"2019-11-01": 4, "2019-12-01": 5, "2020-01-01": 6}


def test_unordered_date_columns_with_subtotals():
    actual = read_series("shop,Dec 2019,Jan 2020,Nov 2019,Q4 2019,2019\na,2,3,1,9,9\n")
    assert actual.by_time == {"2019-11-01": 1, "2019-12-01": 2, "2020-01-01": 3}


def test_composite_key_may_have_empty_cells():
    content = join_lines("State,Country,Lat,1/30/20,1/31/20,2/1/20", ",Aland,1.5,0,1,2", "North,Bland,2.5,3,4,5")
    actual = read_series(content, by=["Country", "State"])
    assert actual.by_key[("Aland", "")] == {"2020-01-30": 0, "2020-01-31": 1, "2020-02-01": 2}
    assert list(actual.by_key) == [("Aland", ""), ("Bland", "North")]
    with pytest.raises(InputError, match=r"Row 3.*no series"):
        read_series("a,b,y\nx,y,1\n,,2\n", by=["a", "b"])


def test_wide_table_errors_fail_only_their_series():
    actual = read_series("geo,2019,2020,2021\nA,1,2,3\nB,1,x,3\nC,1,2\nA,4,5,6\nD,7,8,9\n", by="geo")
    assert actual.failures["B"].startswith("Row 3, column '2020'")
    assert "3 cells" in actual.failures["C"]
    assert "same series as row 2" in actual.failures["A"]
    assert list(actual.by_key["D"].values()) == [7, 8, 9]


def test_year_like_values_are_not_a_header():
    assert read_series("shop,a,b,c\nx,2019,2020,2021\ny,1,2,3\n", ["2"]).values == [2019, 1]
    assert read_series("x,1950,1987,2011\ny,1,2,3\n", ["2"]).values == [1950, 1]
    assert read_series("x,2020-01-01,2020-01-05,1\ny,2020-01-02,2020-01-07,2\n", ["4"]).values == [1, 2]


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("time", [None, "Year"])
def test_a_row_of_months_for_each_year(direction, time):
    rows = ["2019," + ",".join(map(str, range(1, 13))) + ",6.5", "2020,13,14(P)" + "," * 11][::direction]
    actual = read_series(
        join_lines("Series Id:,X1", "", "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,Annual", *rows), time=time
    )
    assert actual.by_time == {f"{2019 + index // 12}-{index % 12 + 1:02}-01": index + 1 for index in range(14)}
    assert "skipped: 'Annual'" in actual.notes


def test_a_column_of_quarters_for_each_year():
    actual = read_series("Quarter,2019,2020\nQ1,,4\nQ2,1,5\nQ3,,\nQ4,3,\n")
    assert (actual.labels[0], actual.values) == ("2019-Q2", [1, None, 3, 4, 5])
    with pytest.raises(InputError, match="each row is a series"):  # a fiscal year, whose dates are ambiguous
        read_series("Quarter,2019,2020\nQ2,1,5\nQ3,2,6\nQ4,3,7\nQ1,4,8\n")
    with pytest.raises(InputError, match=r"Row 3.*same series as row 2"):
        read_series("shop,year,Q1,Q2,Q3,Q4\na,2019,1,2,3,4\nb,2019,1,2,3,4\n")


def test_an_empty_column_of_flags_is_no_series():
    assert read_series("TIME_PERIOD,OBS_VALUE,OBS_FLAG,footnote_codes\n2020-01,1,,\n").values == [1]


def test_each_column_is_an_independent_series():
    content = "date,north,remark,south\n2020-01-03,3,c,6\n2020-01-02,2,b,oops\n2020-01-01,1,a,4\n"
    actual = read_series(content, time="date", each_column=True)
    assert actual.by_key == {"north": {"2020-01-01": 1, "2020-01-02": 2, "2020-01-03": 3}, "south": {"2020-01-01": 4}}
    assert actual.failures["south"].startswith("Row 3, column 'south'")
    assert list(read_series(content, ["north"], each_column=True).by_key) == ["north"]
    assert list(read_series("year,a,b\n2019,1,2\n2020,3,4\n", each_column=True).by_key) == ["a", "b"]
    grouped_table = read_series("g,t,a,b\nx,1,1,2\ny,1,3,4\n", time="t", by="g", each_column=True)
    assert grouped_table.by_key == {("x", "a"): {1: 1}, ("x", "b"): {1: 2}, ("y", "a"): {1: 3}, ("y", "b"): {1: 4}}
    assert grouped_table.table.keys == ("g", "series")


def test_censored_value_is_half_its_bound():
    actual = read_series("Month,sledge\n2020-01,<1\n2020-02,< 1\n2020-03,<NA>\n2020-04,<1\n2020-05,7\n")
    assert actual.values == [0.5, 0.5, None, 0.5, 7]
    assert actual.notes.count("'<") == 1
    assert read_series("t;y\n1;<0,5\n2;1,5\n", ["y"]).values == [0.25, 1.5]
    assert read_series("y\n<1%\n5%\n").values == [0.5, 5]
    assert read_series("date,<1,1-4\n2020-01-01,3,4\n", ["2"]).values == [3]


@pytest.mark.parametrize("cell", [">100", "<0", "90+"])
def test_censored_value_error_does_not_suggest_missing(cell):
    with pytest.raises(InputError, match="only a bound") as exception_info:
        read_series(f"y\n1\n{cell}\n")
    assert "`missing`" not in str(exception_info.value)


@pytest.mark.parametrize(
    "make_source",
    [
        lambda: "y,offer\n1,TRUE\n2,FALSE\n",
        lambda: "y,offer\n1,Yes\n2,no\n",
        lambda: "y;offer\n1;WAHR\n2;FALSCH\n",
        lambda: '[{"y": 1, "offer": true}, {"y": 2, "offer": false}]',
        lambda: make_workbook(data=[["y", "offer"], [1, True], [2, False]]),
        lambda: make_parquet(y=[1, 2], offer=[True, False]),
    ],
)
def test_booleans_are_accepted_as_inputs(make_source):
    assert read_series(make_source(), inputs={"x": "offer"}).inputs == {"x": [1, 0]}


@pytest.mark.parametrize("cells", [("2.5", "N"), ("N", "2.5")])
def test_letter_among_numbers_is_not_a_boolean(cells):
    with pytest.raises(InputError, match="Row 3, column 'x'"):
        read_series("y,x\n1,{}\n2,{}\n".format(*cells), ["y"], {"x": "x"})


RECORDS = [{"at": {"t": t}, "y": t / 4, "remark": 'a "},{" ]'} for t in range(1, 4)]


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("size", [1, 7, 1000])
def test_json_array_is_independent_of_chunk_boundaries(indent, size):
    content = json.dumps(RECORDS, indent=indent).replace("\n", "\r\n").encode("utf-8-sig")
    assert read_series(make_pipe(content, size), ["y"], time="at.t").by_time == {1: 0.25, 2: 0.5, 3: 0.75}


def test_a_json_array_may_be_longer_than_a_line():
    assert read_series(json.dumps([{"y": t, "pad": "x" * 500} for t in range(2500)]), ["y"]).values == list(range(2500))


@pytest.mark.parametrize("document", [{"count": 3, "observations": RECORDS}, [{"page": 1}, RECORDS]])
def test_array_nested_in_json_document(document):
    assert read_series(json.dumps(document), ["y"]).values == [0.25, 0.5, 0.75]


@pytest.mark.parametrize(
    ("content", "message_pattern"),
    [
        ('[{"y": 1} {"y": 2}]', "Row 2.*not valid"),
        ('[{"y": 1}, {"y": 2}, 5]', "Row 3.*object"),
        ('[{"y": 1}]\n[{"y": 2}]', "follows the end"),
        (json.dumps({"a": RECORDS, "b": RECORDS}), "several arrays"),
        ("[]", "empty"),
    ],
)
def test_non_tabular_json_is_rejected(content, message_pattern):
    with pytest.raises(InputError, match=message_pattern):
        read_series(content, ["y"])


@pytest.mark.parametrize(("header", "blank"), [(b"y\n1\n", b"\r\n"), (b"t,y\n1,1\n", b",\n")])
def test_blank_lines_are_not_inspected_individually(header, blank, monkeypatch):
    inspected_rows, get_row = [], RowChunk.get_row
    monkeypatch.setattr(RowChunk, "get_row", lambda self, row: inspected_rows.append(row) or get_row(self, row))
    stream = ChunkedStream(chain([gzip.compress(header)], repeat(gzip.compress(blank * 2**20))))
    with pytest.raises(InputError, match="exceeds the limit"):
        read_series(stream, ["y"])
    assert len(inspected_rows) < 1000
