"""Live streams and large files."""

import io
import json
import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from itertools import chain, pairwise, repeat

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sbmi_framework.errors import InputError
from sbmi_framework.io.tables import TableOptions, read_table, series_operations
from tests.io.tables.support import read_series


class ChunkedStream:
    """A stream that returns one chunk per read."""

    def __init__(self, chunks):
        self.chunks, self.reads = iter(chunks), 0

    def read(self, size):
        self.reads += 1
        return next(self.chunks, b"")


@pytest.mark.parametrize("end", [b"\n", b"\r\n", b"\r"])
@pytest.mark.parametrize(("header", "row", "columns"), [(b"", b"%d", []), (b"t,y\n", b"0,%d", ["y"])])
def test_rows_of_a_pipe_are_yielded_as_they_arrive(header, row, columns, end):
    read_end, write_end = os.pipe()
    with open(read_end, "rb") as reader, ThreadPoolExecutor(1) as pool, open(write_end, "wb", buffering=0) as writer:
        writer.write(header + row % 1 + end)
        chunks = iter(pool.submit(read_table, reader, columns).result(timeout=5))
        for value in (1, 2, 3):
            chunk = pool.submit(next, chunks).result(timeout=5)
            assert chunk.values.tolist() == [[value]]
            assert chunk.bytes_total is None
            writer.write(row % (value + 1) + end)


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    numbers=st.lists(st.floats(allow_infinity=False), min_size=1, max_size=8),
    separator=st.sampled_from(",;\t"),
    end=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    comment=st.sampled_from(["", "é", '"a;\nb,"']),
    split_points=st.sets(st.integers(1, 200), max_size=60),
)
def test_result_is_independent_of_chunk_boundaries(numbers, separator, end, encoding, comment, split_points):
    rows = [["y", "remark"], *([repr(number), comment] for number in [0.5, *numbers])]
    data = "".join(separator.join(row) + end for row in rows).encode(encoding)
    boundaries = [0, *sorted(cut for cut in split_points if cut < len(data)), len(data)]
    chunks = list(read_table(ChunkedStream(data[start:stop] for start, stop in pairwise(boundaries)), ["y"]))
    assert_array_equal(np.concatenate([chunk.values[:, 0] for chunk in chunks]), [0.5, *numbers])
    step = 1 + comment.count("\n")
    assert_array_equal(np.concatenate([chunk.lines for chunk in chunks]), 2 + step * np.arange(len(numbers) + 1))


ROW_COUNT = 3 * series_operations.MAX_SHORT_LENGTH
NUMBER_CELLS = {
    "plain": ["0.25", "-3", "1e-3", "+.5", "7."],
    "missing": ["0.25", "NA", "", "nan", "-999", "NONE"],
    "decimal comma": ["0,25", "1.234,5", "1 234,5", "(5)", "5-", "\u22125", "\uff15"],
    "unit": ["0.25 €", "€1,234.5", "(€5)", "NA"],
    "annotated": ["0.25", "<1", "≤0.5", "5(P)", "5 [r]", "5*"],
}
TIME_FORMATS = [None, "%Y%m%d", "%Y-%m-%d", "%d/%m/%Y %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%d %b %Y %H:%M+01:00", "%G-W%V"]


def make_lines(cells, time_format, *, is_json):
    times = [datetime(2020, 1, 13, 9) + timedelta(weeks=index) for index in range(ROW_COUNT)]
    labels = [time.strftime(time_format) if time_format else index for index, time in enumerate(times)]
    rows = [(label, cells[index % len(cells)], "yes" if index % 3 else "No") for index, label in enumerate(labels)]
    if is_json:
        return [json.dumps(dict(zip("tyx", row, strict=True))) + "\n" for row in rows]
    return ["t;y;x\n", *("{};{};{}\n".format(*row) for row in rows)]


def read_outcome(source, time):
    try:
        actual = read_series(source, ["y"], {"x": "x"}, time, missing=("-999", "none"))
    except InputError as error:
        return str(error)
    return actual.by_time, actual.labels, actual.inputs, actual.table.periods


@pytest.mark.parametrize("is_json", [False, True])
@pytest.mark.parametrize(
    ("cells", "time_format"),
    [
        *((cells, None) for cells in NUMBER_CELLS.values()),
        *(([0.25, -3], time_format) for time_format in TIME_FORMATS),
    ],
)
def test_stream_of_single_rows_equals_file(cells, time_format, is_json):
    lines, time = make_lines(cells, time_format, is_json=is_json), "t" if time_format else None
    expected = read_outcome("".join(lines), time)
    assert len(expected[0]) == ROW_COUNT
    assert read_outcome(ChunkedStream(map(str.encode, lines)), time) == expected


@pytest.mark.parametrize(
    "row",
    [
        *(f"2030-01-01 00:00:00;{cell};no" for cell in ["1_0", "\u0665", "inf", "<0", "5%", "1,5", "0x10", "1;2"]),
        *(f"{label};1;no" for label in ["2030-02-30 00:00:00", "2030-06-30 23:59:60", "2030-01-01 24:00:00", "Total"]),
        "2030-01-01 00:00:00;1;2",
    ],
)
def test_unusual_last_row_is_treated_alike_in_stream_and_file(row):
    lines = [*make_lines([0.25], "%Y-%m-%d %H:%M:%S", is_json=False), row + "\n"]
    assert read_outcome(ChunkedStream(map(str.encode, lines)), "t") == read_outcome("".join(lines), "t")


@pytest.mark.parametrize("is_json", [False, True])
@pytest.mark.parametrize("time", [None, "t"])
def test_stream_of_single_rows_runs_no_polars_query(monkeypatch, time, is_json):
    """A query costs about as much as all other work on a row."""
    lines = make_lines([0.25, -3], "%Y-%m-%d", is_json=is_json)
    chunks = iter(read_table(ChunkedStream(map(str.encode, lines)), ["y"], time=time))
    next(chunks)
    monkeypatch.delattr(pl.LazyFrame, "_collect_eager")
    monkeypatch.delattr(pl.LazyFrame, "collect")
    assert len(list(chunks)) == ROW_COUNT - 1


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce RLIMIT_AS")
def test_reader_leaves_address_space_for_the_fit():
    script = r"""
import io, mmap, resource
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
from sbmi_framework.io.tables import read_table
list(read_table(io.BytesIO(b"date,y\n" + b"2024-01-31,1.5\n" * 1000)))
list(read_table(io.BytesIO(b"t,y\n1,2\n" + b"," * 900_000 + b"\n"), ["y"]))
mmap.mmap(-1, 2**29)
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=60)


def test_state_persists_across_chunks():
    with pytest.raises(InputError, match=r"Row 4.*repeats"):
        list(read_table(ChunkedStream([b"t,y\n1,5\n", b"2,6\n", b"2,7\n"]), time="t"))
    chunks = list(read_table(ChunkedStream([b"g,y\na,5\n", b"a,x\n", b"a,6\nb,7\n"]), by="g"))
    assert [(chunk.groups, list(chunk.failures)) for chunk in chunks] == [(["a"], []), ([], ["a"]), (["b"], [])]
    chunks = read_table(ChunkedStream([b"y\n5\n\n", b"\n", b"6\n", b"\n"]), options=TableOptions(blank_lines="gap"))
    assert [line for chunk in chunks for line in chunk.lines] == [2, 3, 4, 5]


def test_a_presumed_decimal_point_is_not_contradicted_silently():
    with pytest.raises(InputError, match=r"Row 3.*`decimal"):
        list(read_table(ChunkedStream([b"y\n1.234\n", b"1,234\n"])))


def test_unterminated_line_is_rejected_early():
    stream = ChunkedStream(repeat(b"1" * 2**16))
    with pytest.raises(InputError, match="1,000,000 characters"):
        read_table(stream)
    assert stream.reads < 20


def test_memory_does_not_grow_with_the_stream():
    def measure_peak_memory(chunk_count):
        tracemalloc.start()
        try:
            chunks = read_table(ChunkedStream(chain([b"t,y\n"], repeat(b"1,2.5\n" * 500, chunk_count))), ["y"])
            assert sum(len(chunk.lines) for chunk in chunks) == 500 * chunk_count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert measure_peak_memory(100) < 1.5 * measure_peak_memory(5)


def test_large_file_is_read_in_chunks_with_exact_values():
    numbers = np.random.default_rng(1).normal(size=30_000)
    data = ("t,y\n" + "".join(f"{t},{number!r}\n" for t, number in enumerate(numbers.tolist()))).encode()
    chunks = list(read_table(io.BytesIO(data), time="t"))
    assert_array_equal(np.concatenate([chunk.values[:, 0] for chunk in chunks]), numbers)
    assert chunks[0].bytes_read < chunks[1].bytes_read < chunks[-1].bytes_read == len(data)
