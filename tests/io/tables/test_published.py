"""Tables as offices, banks and programs publish them. The layouts are imitations, with made-up numbers."""

import bz2
import gzip
import io
import lzma
import os
import tarfile
import zipfile
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from sbmi_framework.errors import InputError
from sbmi_framework.io.tables import TableOptions, limits, read_table

VALUES = [100.5, -7.25, 3, 12.75, 99]
DAYS = [f"2024-01-{day}" for day in range(15, 20)]
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May"]


def format_rows(pattern="{0},{1}", times=DAYS, values=VALUES):
    return "".join(pattern.format(time, value) + "\n" for time, value in zip(times, values, strict=True))


def make_pipe(content, size=2**16):
    file = io.BytesIO(content)
    return SimpleNamespace(read=lambda _: file.read(size))


def read_arrays(content, columns=(), time=None, by=None, **options):
    source = content.encode() if isinstance(content, str) else content
    source = io.BytesIO(source) if isinstance(source, bytes) else source
    table = read_table(source, columns, None, time, by, TableOptions(**options))
    chunks = list(table)
    return SimpleNamespace(
        values=np.concatenate([chunk.values for chunk in chunks]).ravel(),
        times=time and np.concatenate([chunk.times for chunk in chunks]),
        lines=np.concatenate([chunk.lines for chunk in chunks]),
        notes=" ".join(table.notes),
    )


CLEAN = "date,y\n" + format_rows()
METADATA = '"Title","Index"\n"CDID","AB12"\n"PreUnit",""\n"Unit","%"\n"Release date","15-01-2025"\n"Notes",\n'
FOOTNOTES = "".join(f'{number},"A remark on the figures."\n' for number in range(1, 9))
TICKERS = "Price,Close,Close,Open\nTicker,A,B,A\nDate,,,\n" + format_rows("{0},1,{1},2")
# The content, the observed column and the time column.
LAYOUTS = {
    "ticker rows": ("Price,Close,Volume\nTicker,A,A\nDate,,\n" + format_rows("{0},{1},9"), "Close", "Date"),
    "ticker first": ("Ticker,A,A\nPrice,Close,Volume\nDate,,\n" + format_rows("{0},{1},9"), "Close", "Date"),
    "one ticker column": ("Price,Close\nTicker,A\nDate,\n" + format_rows(), None, "Date"),
    "two tickers": (TICKERS, "Close B", "Date"),
    "a ticker alone": (TICKERS, "B", "1"),
    "two levels": (",a,a\n,x,y\n" + format_rows("{0},1,{1}"), "y", "1"),
    "codes under the header": ("sasdate,y,z\nTransform:,5,2\n" + format_rows("{0},{1},9"), "y", "sasdate"),
    "units in words": ("date,y\nday,tonnes\n" + format_rows(), "y", "date"),
    "a unit alone": ("date,y\n,tonnes\n" + format_rows(), None, "date"),
    "keys and values": (METADATA + format_rows('"2015 {0}","{1}"', MONTHS), None, "1"),
    "keys, by code": (METADATA + format_rows('"{0}","{1}"', range(1989, 1994)), "AB12", "1"),
    "numbers among the keys": (
        ",X.1,X.1_FLAGS\nunit,USD,\nDecimals,4,\nlast update,2024-01-05 16:00,\n"
        + format_rows("{0},{1},")
        + ',"Comment: x",\n',
        "X.1",
        "1",
    ),
    "series details": (
        ",Jobs\nUnit,000\nSeries Start,Feb-1978\nNo. Obs,550\nSeries ID,A1L\n" + format_rows("{0}-2015,{1}", MONTHS),
        "A1L",
        "1",
    ),
    "keys and no header": ("Decimals,2\nBase,2015\n" + format_rows(), "2", "1"),
    "sections": ('"SERIES"\n"id","label"\n"FX","A/B"\n\n"OBSERVATIONS"\n"date","FX"\n' + format_rows(), "FX", "date"),
    "aligned text": (
        "Title:   Gross product\nUnits:   Billions\n\nDATE   VALUE\n" + format_rows("{0}   {1}"),
        "value",
        "date",
    ),
    "a source below": (CLEAN + "Source: an office\n", None, "date"),
    "padded notes": (CLEAN + ",\nSource: an office,\nBase year,2015\nUpdated,2024-02-01\n", None, "date"),
    "a word below": (CLEAN + "Provisional,\n", None, "date"),
    "a legend": (CLEAN + '\n"Symbol legend:"\n..,not available\n\nFootnotes:\n' + FOOTNOTES, None, "date"),
    "a mark explained": (CLEAN + "\n:,not available\n1,Provisional figure\n", None, "date"),
    "quantiles": ("t,5%,95%\n" + format_rows("{0},0,{1}", range(5)), "3", "t"),
    "years in the middle": ("g,Jahr,y\n" + format_rows("a,{0},{1}", range(1875, 1870, -1), VALUES[::-1]), "y", "Jahr"),
    "a rule below": (CLEAN.replace(",", ";") + "__________\n© An office, 2024\n", None, "date"),
    "notes below one column": ("y\n" + format_rows("{1}") + "\nSource: an office\n", None, None),
    "R": ('"","y"\n' + format_rows('"{0}",{1}', range(1, 6)), None, "1"),
    "R's write.table": ('"y"\n' + format_rows('"{0}" {1}', range(1, 6)), None, "1"),
    "pandas": (",y\n" + format_rows(times=[0, 2, 3, 7, 9]), None, "1"),
    "pandas twice": ("Unnamed: 0,date,y\n" + format_rows("1,{0},{1}"), None, "date"),
    "an unnamed series": ("date,0\n" + format_rows(), None, "date"),
    "an unnamed index of dates": (",y\n" + format_rows(), None, "1"),
    "dollars": ("date,y\n" + format_rows(values=["$100.50", "($7.25)", "$ 3", "$12.75", "$99"]), None, "date"),
    "euros": ("date;y\n" + format_rows("{0};{1}\u00a0€", values=["100,5", "-7,25", "3", "12,75", "99"]), None, "date"),
    "francs": ("date,y\n" + format_rows("{0},CHF {1}"), None, "date"),
    "percent": ("y\n" + format_rows("{1}%"), None, None),
    "short months": ("month,y\n" + format_rows("{0}-15,{1}", MONTHS), None, "month"),
    "newest first": (
        "date,y\n" + format_rows(times=DAYS[::-1], values=VALUES[::-1]) + "\nSource: a bank\n",
        None,
        "date",
    ),
    "years, newest first": ("Jahr,y\n" + format_rows(times=range(1875, 1870, -1), values=VALUES[::-1]), "y", "Jahr"),
    "seconds, newest first": (
        "y,timestamp\n" + format_rows("{1},{0}", range(9, 4, -1), VALUES[::-1]),
        "y",
        "timestamp",
    ),
    "a date of update": (
        "updated,month,y\n" + format_rows("2024-06-01,2024-0{0},{1}", range(5, 0, -1), VALUES[::-1]),
        None,
        "month",
    ),
    "JSON Lines": (format_rows('{{"date": "{0}", "y": {1}}}'), None, "date"),
    "nested JSON": (format_rows('{{"at": {{"day": "{0}"}}, "tags": [1], "y": "{1}"}}\n'), "y", "at.day"),
}


@pytest.mark.parametrize(("content", "column", "time"), LAYOUTS.values(), ids=LAYOUTS)
def test_published_layouts_give_the_clean_values(content, column, time):
    columns = [column] if column else []
    assert_array_equal(read_arrays(content, columns).values, VALUES)
    assert_array_equal(read_arrays(content, columns, time).values, VALUES)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("ticker rows", "Row 3 was read as part of the header"),
        ("padded notes", "Rows 8 to 10 were skipped as a footer"),
        ("dollars", "The symbol $"),
        ("newest first", "run newest first"),
    ],
)
def test_skipped_content_is_noted(name, note):
    assert note in read_arrays(LAYOUTS[name][0], ["2"]).notes


@pytest.mark.parametrize("name", ["ticker rows", "padded notes", "a legend", "JSON Lines"])
def test_small_stream_chunks_give_the_same_values(name):
    content, column, time = LAYOUTS[name]
    assert_array_equal(read_arrays(make_pipe(content.encode(), 7), [column] if column else [], time).values, VALUES)


@pytest.mark.parametrize(
    ("content", "message_pattern"),
    [
        (CLEAN + "\nAnnual figures:\n" + format_rows(), "Row 8.*1 cell"),
        (CLEAN + "Annual figures,\n" + format_rows(), "Row 7.*column of dates"),
        (CLEAN + "Mean 2024,100.5\n", "Row 7.*column of dates"),
        ("mois,y\nfévr. 2021,1\njanv. 2021,2\ndéc. 2020,3\n", "row order is ambiguous"),
        (CLEAN + "Highest,100.5\n", "Row 7.*column of dates"),
        (CLEAN + "2024-01-20,not yet known\n", "Row 7.*`missing`"),
        (CLEAN + "2024-01-2\n", "Row 7.*1 cell"),
        ("y\n1\n2\noops\n", "Row 4.*not a number"),
        ("y\n$1\n€2\n", r"Row 3.*has \$"),
        ("y\n5%\n0.06\n", "Row 3.*has %"),
        ("y\n$1\n$2$3\n", "Row 3.*not a number"),
        ("geo,2019,2020,2021,2022\nAT,1,2,3,4\nBE,1,2,3,4\n", "names are dates.*`by`: 'geo'"),
        ('{\n  "y": [1, 2],\n  "z": [3, 4]\n}\n', "JSON Lines"),
        ('[{"y": 1}, {"y": 2}\n', "Row 3.*truncated"),
        ('{"y": 1}\n{"y": 2\n', "Row 2.*JSON"),
        ('{"y": 1}\n{"y": true}\n', "Row 2.*not a number"),
        ('{"y": 1}\n{"y": ' + "[" * 100_000 + "\n", "Row 2.*JSON"),
        ("<!DOCTYPE html>\n<p>Not found</p>\n", "web page"),
    ],
    ids=range(18),
)
def test_invalid_content_is_reported(content, message_pattern):
    with pytest.raises(InputError, match=message_pattern):
        read_arrays(content)


def test_duplicate_column_name_is_rejected():
    with pytest.raises(InputError, match=r"Columns 2 and 3.*two rows of the header"):
        read_arrays(TICKERS, ["Close"])


def test_missing_value_tokens():
    assert_array_equal(read_arrays("name,y\nthe first one,1\nthe last one,\n").values, [1, nan])
    assert_array_equal(read_arrays("t;y\n1;..\n2;: \n3;1,5\n", ["y"]).values, [nan, nan, 1.5])
    assert_array_equal(
        read_arrays('{"y": null}\n{"x": "a"}\n{"y": NaN}\n{"y": 1.234}\n', ["y"]).values, [nan] * 3 + [1.234]
    )
    with_tokens = read_arrays("y\nND\n-9999\n1.234\n-9999.0\n-\nnd\n", missing=["-9999", "ND", "-"])
    assert_array_equal(with_tokens.values, [nan, nan, 1.234, nan, nan, nan])
    assert_array_equal(read_arrays("t;y\n1;-99,90\n2;1,5\n", ["y"], missing=-99.9).values, [nan, 1.5])
    assert_array_equal(read_arrays("t,x\n0,x\n1,0\n2,$5\n", ["x"], "t", missing=["x", "0"]).times, [0, 1, 2])


def test_months_with_two_digit_years():
    months = read_arrays("t,y\nNov-68,1\nDec-68,1\nJan-69,1\n", time="t", time_unit="months").times
    assert_array_equal(months, [-14, -13, -12])
    assert read_arrays("t,y\nJan-15,1\nFeb-15,1\n", time="t", time_unit="years").times[0] == 45
    with pytest.raises(InputError, match="a day or a year"):
        read_arrays("t,y\nJan-15,1\nJan-16,1\n", time="t")


def make_descending_table(rows):
    return "date,y\n" + format_rows(times=np.datetime64("1900-01-01") + np.arange(rows)[::-1], values=range(rows)[::-1])


def test_descending_file_is_reversed_up_to_the_limit(monkeypatch):
    actual = read_arrays(make_descending_table(20_000))
    assert_array_equal(actual.values, range(20_000))
    assert_array_equal(actual.lines, range(20_001, 1, -1))
    monkeypatch.setattr(limits, "MAX_REVERSED_ROWS", 15_000)
    with pytest.raises(InputError, match=r"newest first.*15,000 rows"):
        read_arrays(make_descending_table(20_000))


@pytest.mark.parametrize("time", [None, "date"])
@pytest.mark.parametrize("size", [5, 1000])
def test_descending_stream_is_rejected(time, size):
    with pytest.raises(InputError, match=r"Row 3.*newest first"):
        read_arrays(make_pipe(make_descending_table(9).encode(), size), time=time)


def test_reversed_rows_precede_the_error():
    chunks = iter(read_table(io.BytesIO(make_descending_table(9).replace(",3\n", ",oops\n").encode())))
    assert next(chunks).values.ravel().tolist() == [0, 1, 2]
    with pytest.raises(InputError, match="Row 7"):
        next(chunks)


def test_descending_groups_are_reversed():
    content = "g,date,y\n" + "".join(format_rows(group + ",{0},{1}", DAYS[::-1], VALUES[::-1]) for group in "ab")
    assert_array_equal(read_arrays(content, by="g").values, VALUES * 2)


def test_unordered_rows_are_not_sorted_silently():
    assert "out of order (row 7)" in read_arrays(CLEAN + format_rows()).notes
    assert "repeat" in read_arrays("t,y\n2015 Q1,1\n2015 Q2,2\n2015 Q2,3\n2015 Q3,4\n", ["y"]).notes
    with pytest.raises(InputError, match=r"Row 4.*earlier than the previous one"):
        read_arrays("t,y\n1,5\n3,6\n2,7\n", time="t")
    with pytest.raises(InputError, match="row order is ambiguous"):
        read_arrays(
            "year,half,y\n" + "".join(f"{year},{half},1\n" for year in range(2020, 2015, -1) for half in "12"), ["y"]
        )
    # A measured duration is not a time index.
    lap_times = read_arrays("time,y\n" + format_rows(times=[59, 58, 57, 57.5, 56]), ["y"])
    assert (lap_times.values.tolist(), lap_times.notes) == (VALUES, "")


def make_zip(content, names=("data.csv",), method=zipfile.ZIP_DEFLATED):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", method) as archive:
        for name in names:
            archive.writestr(name, content)
    return file.getvalue()


COMPRESSORS = [gzip.compress, bz2.compress, lambda content: lzma.compress(content, preset=0), make_zip]


@pytest.mark.parametrize("compress", COMPRESSORS, ids=["gzip", "bzip2", "xz", "zip"])
def test_compressed_files(compress, monkeypatch):
    # The last row determines the decimal mark, which takes a second pass.
    compressed = compress(b"t;y\n" + b"1;1.234\n" * 30_000 + b"2;0,5\n")
    assert_array_equal(read_arrays(compressed, ["y"]).values, [1234] * 30_000 + [0.5])
    assert_array_equal(read_arrays(make_pipe(compress(CLEAN.encode()), 9)).values, VALUES)
    with pytest.raises(InputError, match="read"):
        read_arrays(compressed[:-12], ["y"], decimal=",")
    monkeypatch.setattr(limits, "RATIO_EXEMPT_BYTES", 2**17)
    with pytest.raises(InputError, match="exceeds the limit"):
        read_arrays(compress(b"y\n" + (b"1" + b" " * 999 + b"\n") * 2000))


def test_rows_of_a_compressed_pipe_are_yielded_as_they_arrive():
    read_end, write_end = os.pipe()
    with open(read_end, "rb") as reader, ThreadPoolExecutor(1) as pool, open(write_end, "wb", buffering=0) as writer:
        compressor = gzip.GzipFile(fileobj=writer, mode="wb")
        compressor.write(b"y\n1\n")
        compressor.flush()
        assert pool.submit(lambda: next(iter(read_table(reader)))).result(timeout=5).values.tolist() == [[1]]
        compressor.close()


def test_unsupported_archives_are_rejected():
    tar = io.BytesIO()
    with tarfile.open(fileobj=tar, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("data.csv"))
    for content, message_pattern in [
        (tar.getvalue(), "tar archive"),
        (gzip.compress(gzip.compress(b"1\n")), "twice"),
        (make_zip("1\n", ["a.csv", "b.csv"]), "2 files"),
        (make_zip("1\n", ["mimetype", "content.xml"]), "OpenDocument"),
        (make_zip("1\n", method=zipfile.ZIP_BZIP2), "unsupported compression"),
    ]:
        with pytest.raises(InputError, match=message_pattern):
            read_arrays(content)
