"""Text tables as people save them: each gives the clean result, or an error that names the option."""

import io
import subprocess
import sys

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from sbmi_framework.errors import InputError, SbmiWarning
from sbmi_framework.io.tables import TableOptions, read_table

pytestmark = pytest.mark.usefixtures("use_each_backend")

CLEAN = "year,flow\n1871,1120.5\n1872,-963\n1873,0.25\n"
FLOW = [1120.5, -963, 0.25]


def open_table(content, columns=(), **options):
    data = content if isinstance(content, bytes) else content.encode()
    return read_table(io.BytesIO(data), columns, options=TableOptions(**options))


def read_values(content, columns=(), **options):
    return np.concatenate([chunk.values for chunk in open_table(content, columns, **options)]).ravel()


def read_until_error(content, columns=(), **options):
    valid_values = []
    with pytest.raises(InputError) as exception_info:
        valid_values.extend(
            value for chunk in open_table(content, columns, **options) for value in chunk.values.ravel()
        )
    return valid_values, str(exception_info.value)


VARIANTS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]},
    **{repr(end): CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n"]},
    **{repr(separator): CLEAN.replace(",", separator) for separator in [";", "\t", "|", ", ", "   "]},
    "no final line end": CLEAN.rstrip(),
    "decimal commas": "year;flow\n1871;1120,5\n1872;-963\n1873;0,25\n",
    "quoted decimal commas": 'year,flow\n1871,"1120,5"\n1872,-963\n1873,"0,25"\n',
    "thousands commas": 'year,flow\n1871,"1,120.5"\n1872,(963)\n1873,0.25\n',
    "thousands points": "year;flow\n1871;1.120,5\n1872;963-\n1873;0,25\n",
    "thousands spaces": "year;flow\n1871;1\u00a0120,5\n1872;\u2212963\n1873;2,5E-01\n",
    "thousands apostrophes": "year;flow\n1871;1'120.5\n1872;-963\n1873;.25\n",
    "one column of decimal commas": "flow\n1120,5\n-963\n0,25\n",
    "title": "Nile, at Aswan\n\n" + CLEAN,
    "export details": "Series,flow\nExported,2024-01-31\nRows,3\n" + CLEAN,
    "units": CLEAN.replace("flow\n", "flow\n,(m3/s)\n"),
    "spelling": CLEAN.replace("flow", " FL OW "),
    "empty rows": CLEAN.replace("\n", "\n\n,\n  \n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "declared separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "numpy": "# " + CLEAN.replace(",", " "),
    "remarks over two lines": 'flow,remark\n1120.5,"a, ""b""\nc"\n-963,\n0.25,d\n',
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_file_variants_give_the_clean_result(content):
    assert_array_equal(read_values(content, ["flow"]), FLOW)


@pytest.mark.parametrize(
    ("name", "encoding"), [("débit", "cp1252"), ("Расход", "cp1251"), ("przepływ", "cp1250"), ("流量", "cp932")]
)
def test_code_page_is_detected_with_a_note(name, encoding):
    table = open_table(CLEAN.replace("flow", name).encode(encoding), [name])
    assert table.columns == (name,)
    assert "--encoding" in table.notes[0]


def test_missing_values():
    assert_array_equal(read_values("t,y\n1,NA\n2,\n3,nan\n4, n/a \n5,#N/A\n6,7\n", ["y"]), [nan] * 5 + [7])
    assert_array_equal(read_values("t;y\n1;.\n2;1,5\n", ["y"]), [nan, 1.5])
    assert_array_equal(read_values('y\n1\n""\n2\n\n\n'), [1, nan, 2])
    assert_array_equal(read_values("a,b\n1,2\n,\n\n3,4\n,\n", ["a", "b"]), [1, 2, nan, nan, 3, 4])
    assert_array_equal(read_values("NA\n1\n"), [nan, 1])
    with pytest.warns(SbmiWarning, match="only missing values"):
        read_values("t,y\n1,\n", ["y"])


@pytest.mark.parametrize("blank", ["", "  "])
def test_blank_line_in_single_column_requires_option(blank):
    valid_values, message = read_until_error(f"y\n1\n{blank}\n2\n")
    assert valid_values == [1]
    assert "Row 3" in message
    assert "`blank_lines" in message
    assert_array_equal(read_values("y\n1\n\n \n2\n\n", blank_lines="gap"), [1, nan, nan, 2])
    assert_array_equal(read_values("y\n1\n\n2\n", blank_lines="skip"), [1, 2])
    assert len(read_values("y\n1\n" + "\n" * 40_000 + "2\n", blank_lines="gap")) == 40_002


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [
        ("t;y\n1;1.234\n", [1.234], [1234]),
        ('t,y\n1,"1,234"\n', [1234], [1.234]),
        ("y\n1.120\n963\n", [1.12, 963], [1120, 963]),
    ],
)
def test_ambiguous_decimal_mark_requires_option(content, point, comma):
    assert "`decimal" in read_until_error(content, ["y"])[1]
    assert_array_equal(read_values(content, ["y"], decimal="."), point)
    assert_array_equal(read_values(content, ["y"], decimal=","), comma)


def test_decimal_mark_is_inferred_from_full_file():
    assert_array_equal(read_values("t;y\n" + "1;1.234\n" * 40_000 + "2;0,5\n", ["y"]), [1234] * 40_000 + [0.5])
    assert_array_equal(read_values("x;y\n0,5;1,234\n", ["y"]), [1.234])
    assert_array_equal(read_values("y\n1.234\n2.345\n"), [1.234, 2.345])


@pytest.mark.parametrize("cell", ["abc", "inf", "-Infinity", "1e999", "1_000", "#DIV/0!", "5%", "-", '"2,5"', "1.2.3"])
def test_valid_rows_precede_cell_error(cell):
    valid_values, message = read_until_error(f"t,y\n1,0.5\n\n2,1.5\n3,{cell}\n4,2.5\n", ["y"])
    assert valid_values == [0.5, 1.5]
    assert message.startswith("Row 5, column 'y': ")


@pytest.mark.parametrize(
    ("row", "message_pattern"),
    [
        (b"3", "1 cell "),
        (b"3,4,5", "3 cells"),
        (b"3,4,5\n6", "3 cells"),
        (b'3,"4\n5,6', "quote"),
        (b"Total,3", "totals"),
        (b"3,4\0\0", "zero byte"),
        (b"3," + b"4" * 1_000_000, "limit"),
        (b'3,"' + b'\n","' * 300_000, "limit"),
    ],
    ids=range(8),
)
def test_valid_rows_precede_row_error(row, message_pattern):
    valid_values, message = read_until_error("é,y\n1,1\n2,2\n".encode() + row + b"\n", ["y"])
    assert valid_values == [1, 2]
    assert message.startswith("Row 4")
    assert message_pattern in message


@pytest.mark.parametrize("content", ["y\noops\n1\n2\n", "name,y\na,oops\nb,1\nc,2\n"])
def test_invalid_first_value_is_not_read_as_header(content):
    assert read_until_error(content)[1].startswith("Row 2, column 'y'")


def test_invalid_first_row_is_not_read_as_title():
    assert read_until_error("1,oops\n2,5\n3,6\n", ["2"])[1].startswith("Row 1")


def test_headers():
    assert open_table("# Source: a gauge\ny\n1\n").columns == ("y",)
    assert_array_equal(read_values("1,0.5\n2,1.5\n", ["2"]), [0.5, 1.5])
    assert_array_equal(read_values(",0\n0,0.5\n1,1.5\n", ["0"]), [0.5, 1.5])
    assert_array_equal(read_values("2023,2024\n1,2\n", ["2024"], header=True), [2])
    assert_array_equal(read_values("a\n9\n1\n2\n", skip_rows=2, header=False), [1, 2])
    assert "Row 1" in open_table("Nile\n" + CLEAN, ["flow"]).notes[0]


def test_two_integers_on_a_line_may_be_one_number():
    assert "`decimal" in read_until_error("1,5\n2,25\n")[1]
    assert "`decimal" in read_until_error("1,5\n2,25\n", ["1"])[1]
    assert_array_equal(read_values("1,5\n2,25\n", decimal=","), [1.5, 2.25])
    assert_array_equal(read_values("1,5\n2,25\n", ["1"], separator=","), [1, 2])


def test_default_column_is_the_only_unused_numeric_one():
    content = b"site,day,n,Rainy Days,\nA,1,2,0,\nA,2,3,1,\n"
    table = read_table(io.BytesIO(content), inputs={"trials": "N"}, time="day")
    assert table.columns == ("Rainy Days",)
    (chunk,) = table
    assert_array_equal(chunk.inputs["trials"], [2, 3])
    assert_array_equal(chunk.lines, [2, 3])
    assert chunk.bytes_read == chunk.bytes_total == len(content)


@pytest.mark.parametrize(
    ("content", "columns", "expected"),
    [
        (CLEAN, [], "'year', 'flow'. Select one with `column`"),
        ("year,flow\n1871,NA\n", [], "`column`"),
        (CLEAN, ["flwo"], "Did you mean 'flow'"),
        ("y,y\n1,2\n", ["y"], "Columns 1 and 2"),
        ("1;2\n", ["3"], "from 1 to 2"),
        ("1;2\n", ["y"], "`header`"),
        ("", [], "empty"),
        ("y\n", [], "no rows"),
        (b"\x1f\x8b\x08\0", [], "gzip"),
    ],
)
def test_unusable_tables(content, columns, expected):
    assert expected in read_until_error(content, columns)[1]


@pytest.mark.parametrize(
    "option",
    [{"separator": ";;"}, {"decimal": ";"}, {"encoding": "zip"}, {"skip_rows": -1}, {"date_order": "day"}],
)
def test_invalid_option_is_named(option):
    with pytest.raises(InputError, match=f"`{next(iter(option))}`"):
        TableOptions(**option)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        read_table(tmp_path / "absent.csv")


def test_plain_file_imports_no_optional_library():
    script = (
        "import io, sys; from sbmi_framework.io.tables import read_table; list(read_table(io.BytesIO(b'y\\n1\\n')));"
        "print({'numba', 'pandas', 'pyarrow', 'openpyxl', 'chardet'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("name", ["T °C", "año", "Größe m³", "£", "€"])
def test_short_western_text_is_decoded_without_a_column_name(name, encoding):
    assert open_table(f"{name}\n1\n2\n".encode(encoding)).columns == (name,)


def test_code_page_is_detected_after_an_ascii_chunk():
    content = ("site,y\n" + "a,1\n" * 40_000 + "Zürich,2\n").encode("cp1252")
    assert list(read_table(io.BytesIO(content), by="site"))[-1].groups[-1] == "Zürich"


def test_valid_rows_precede_decoding_error():
    valid_values, message = read_until_error("é,y\n1,1\n2,2\n".encode() + b"\xff,4\n", ["y"], encoding="utf-8")
    assert valid_values == [1, 2]
    assert message.startswith("Row 4")
    assert "`encoding`" in message


def test_row_that_starts_like_zlib_data_is_read():
    assert_array_equal(read_values("name,y\nx^2,1\nx^3,2\n"), [1, 2])


def test_row_that_starts_like_markup_is_read():
    assert_array_equal(read_values("name,y\na,1\nsep=,2\n```,3\n", ["y"]), [1, 2, 3])


def test_unicode_spellings_of_a_key_are_one_series():
    content = "site,y\nZ\u00fcrich Nord,1\nZu\u0308rich Nord,2\nZ\u00fcrich\u00a0Nord,3\nZurich Nord,4\n"
    (chunk,) = read_table(io.BytesIO(content.encode()), by="site")
    assert chunk.groups == ["Z\u00fcrich Nord"] * 3 + ["Zurich Nord"]


def test_importing_the_reader_does_not_import_polars():
    script = "import sys, sbmi_framework.io.tables; print('polars' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"
