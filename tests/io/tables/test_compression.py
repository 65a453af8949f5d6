"""Compressed files give all of their rows, or none."""

import bz2
import gzip
import io
import lzma
import zipfile

import pytest
from numpy.testing import assert_array_equal

from sbmi_framework.errors import InputError
from sbmi_framework.io.tables import read_table
from tests.io.tables.test_formats import make_workbook
from tests.io.tables.test_published import make_pipe, make_zip, read_arrays

for_each_compression = pytest.mark.parametrize(
    "compress", [gzip.compress, bz2.compress, lambda content: lzma.compress(content, preset=0)], ids=["gz", "bz2", "xz"]
)


def format_integers(start, stop):
    return b"y\n" * (start == 0) + b"".join(b"%d\n" % value for value in range(start, stop))


@for_each_compression
def test_every_stream_is_read(compress):
    content = b"".join(map(compress, [format_integers(0, 30_000), b"", format_integers(30_000, 30_010)]))
    assert_array_equal(read_arrays(content).values, range(30_010))
    assert_array_equal(read_arrays(make_pipe(content, 999)).values, range(30_010))


@for_each_compression
def test_zero_padding_is_skipped(compress):
    content = compress(format_integers(0, 10)) + bytes(4) + compress(format_integers(10, 20)) + bytes(2**17)
    assert_array_equal(read_arrays(content).values, range(20))
    assert_array_equal(read_arrays(make_pipe(content, 50)).values, range(20))


@for_each_compression
def test_output_of_several_chunks_is_complete(compress):
    assert len(read_arrays(compress(b"y\n" + b"1234.5678\n" * 250_000)).values) == 250_000


@for_each_compression
def test_truncated_stream_is_rejected(compress):
    with pytest.raises(InputError, match="truncated"):
        read_table(io.BytesIO(compress(format_integers(0, 100))[:-1]))


@for_each_compression
def test_rows_of_complete_stream_are_verified_before_pipe_ends(compress):
    first_stream = compress(format_integers(0, 100) + b"invalid\n100\n")
    table = read_table(make_pipe(first_stream + compress(format_integers(101, 200)), len(first_stream)))
    with pytest.raises(InputError, match="Row 102") as error_info:
        list(table)
    assert "damaged" not in str(error_info.value)
    assert not table.has_unverified_rows


@for_each_compression
@pytest.mark.parametrize("byte_index", [0, 5, 40, -6])
def test_damaged_later_stream_is_rejected(compress, byte_index):
    first, second = compress(format_integers(0, 100)), bytearray(compress(format_integers(100, 200)))
    second[2 if byte_index == 5 else byte_index] ^= 0x55
    with pytest.raises(InputError, match="damaged"):
        read_table(io.BytesIO(first + second))
    with pytest.raises(InputError, match="damaged"):
        read_arrays(make_pipe(first + second, 50))


@pytest.mark.parametrize(
    "compress",
    [lambda content: gzip.compress(content, 0), lambda content: make_zip(content, method=zipfile.ZIP_STORED)],
)
def test_file_checksum_is_verified_before_any_row(compress):
    with pytest.raises(InputError, match="damaged"):
        read_table(io.BytesIO(compress(format_integers(0, 60_000)).replace(b"\n17\n", b"\n71\n")))


def test_sheet_checksum_is_verified_before_any_row():
    stored = io.BytesIO()
    with (
        zipfile.ZipFile(make_workbook(data=[["y"], *([n] for n in range(1000))])) as old,
        zipfile.ZipFile(stored, "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name))
    with pytest.raises(InputError, match="CRC"):
        read_table(io.BytesIO(stored.getvalue().replace(b"<v>17<", b"<v>71<")))


def test_pipe_reports_unverified_rows():
    valid_content = gzip.compress(format_integers(0, 60_000), 0)
    table = read_table(make_pipe(valid_content))
    assert [table.has_unverified_rows for _ in table][0]  # noqa: RUF015
    assert not table.has_unverified_rows
    table = read_table(make_pipe(valid_content.replace(b"\n17\n", b"\n71\n")))
    with pytest.raises(InputError, match="damaged"):
        list(table)
    assert table.has_unverified_rows
