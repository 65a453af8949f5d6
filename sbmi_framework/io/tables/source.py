"""Byte input from a file, which can be read repeatedly, or from a stream. Either may be compressed."""

import io
import os
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from typing import IO, Any
lazy import bz2
lazy import lzma
lazy import tempfile
lazy import zipfile
lazy import zlib

from ...errors import InputError
from . import limits
from .cell_chunks import quote_cell

# Large enough to amortise the overhead of a polars call, and below `limits.MAX_LINE_LENGTH`.
CHUNK_BYTES = 15 * 2**16
ZIP_SIGNATURE = b"PK\x03\x04"
# ZIP_STORED and ZIP_DEFLATED. `zipfile` does not bound the output of its other methods.
ZIP_METHODS = (0, 8)
_SIGNATURE_BYTES = 4
_COMPRESSION_SIGNATURE = re.compile(rb"(?P<gzip>\x1f\x8b)|(?P<bzip2>BZh[1-9])|(?P<xz>\xfd7zX)")
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "gzip": lambda: zlib.decompressobj(wbits=16 + zlib.MAX_WBITS),
    "bzip2": lambda: bz2.BZ2Decompressor(),
    "xz": lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ),
}
# The compression ratio is measured against the input consumed so far, in slices of this size.
_COMPRESSED_SLICE_BYTES = 2**16


@contextmanager
def translate_errors(message: str) -> Iterator[None]:
    """Raise any exception of a file format library, which has its own types, as an `InputError` with `message`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{message} ({error}).") from None


class ByteSource:
    """An open input. `size` is None for a stream, and `head` is its first chunk."""

    bytes_read = 0  # the position in the file of the pass that read last
    has_unverified_data = False  # whether data have been yielded before their checksum was verified

    def __init__(self, source: str | os.PathLike[str] | IO[bytes], exit_stack: ExitStack) -> None:
        if isinstance(source, str | os.PathLike):
            try:
                source = exit_stack.enter_context(open(source, "rb", buffering=0))  # noqa: SIM115
            except OSError as error:
                raise InputError(f"Cannot read {str(source)!r}: {error.strerror}.") from None
        elif isinstance(source, io.TextIOBase):
            raise InputError("`source` must be a path or a binary stream. Open the file with mode 'rb'.")
        self._file, self._exit_stack, self._start = source, exit_stack, 0
        self.size: int | None = None
        if _is_seekable_file(source):
            self._start = source.tell()
            self.size = source.seek(0, os.SEEK_END) - self._start
        self.head = b""
        # After a complete line, another read from a stream could block.
        while len(self.head) < _SIGNATURE_BYTES and set(self.head).isdisjoint(b"\r\n"):
            if not (data := self._read_at(len(self.head))):
                break
            self.head += data

    @property
    def is_stream(self) -> bool:
        return self.size is None

    def read_chunks(self) -> Iterator[bytes]:
        """Yield the bytes from the start. Concurrent passes over a file are independent."""
        data, position = self.head, 0
        while data:
            self.bytes_read = position = position + len(data)
            yield data
            data = self._read_at(position)

    def to_seekable_file(self) -> IO[bytes]:
        if self.is_stream or self._start:
            self._file = self._copy_to_temporary_file()
            self._start, self.size = 0, self._file.tell()
        self._file.seek(0)
        return self._file

    def open_decompressed(self) -> ByteSource:
        """Return the decompressed content, or this source if it is not compressed."""
        if signature := _COMPRESSION_SIGNATURE.match(self.head):
            return _DecompressedSource(self, str(signature.lastgroup))
        if self.head.startswith(ZIP_SIGNATURE) and _find_only_member(self.to_seekable_file()):
            return _DecompressedSource(self, "zip")
        return self

    def _copy_to_temporary_file(self) -> IO[bytes]:
        file = self._exit_stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        for data in self.read_chunks():
            file.write(data)
            if file.tell() > limits.MAX_SPOOLED_BYTES:
                raise InputError(
                    f"A piped or compressed xlsx, zip or Parquet file is limited to {limits.MAX_SPOOLED_BYTES:,} "
                    "bytes. Pass the path of the uncompressed file."
                )
        return file

    def _read_at(self, position: int) -> bytes:
        try:
            if not self.is_stream:
                self._file.seek(self._start + position)
            # A buffered `read` blocks until the chunk is full; `read1` returns the available bytes.
            return bytes(getattr(self._file, "read1", self._file.read)(CHUNK_BYTES))
        except OSError as error:
            raise InputError(f"Reading failed after {position:,} bytes: {error}.") from None


class _DecompressedSource(ByteSource):
    """Incremental decompression. `bytes_read` and `size` refer to the compressed input."""

    def __init__(self, compressed: ByteSource, method: str) -> None:
        self._compressed, self._method = compressed, method
        self._exit_stack, self.size = compressed._exit_stack, compressed.size
        if not self.is_stream:
            # Checksums follow the data, so a file is verified in a separate pass before any row is used.
            for _ in self._decompress():
                pass
        chunks = self._decompress()
        self.head = next(chunks, b"")
        self._first_pass: Iterator[bytes] | None = chain([self.head], chunks)

    def read_chunks(self) -> Iterator[bytes]:
        first_pass, self._first_pass = self._first_pass, None
        return first_pass or self._decompress()

    def to_seekable_file(self) -> IO[bytes]:
        return self._copy_to_temporary_file()

    def _decompress(self) -> Iterator[bytes]:
        output_size = 0
        with translate_errors(f"The {self._method} file is damaged or truncated, and cannot be read"):
            for data, position in self._read_zip_member() if self._method == "zip" else self._read_streams():
                self.bytes_read, output_size = position, output_size + len(data)
                if output_size > max(limits.RATIO_EXEMPT_BYTES, limits.MAX_COMPRESSION_RATIO * position):
                    raise InputError(
                        f"The file's compression ratio exceeds the limit of {limits.MAX_COMPRESSION_RATIO}. "
                        "If it is valid, decompress it first."
                    )
                yield data

    def _read_zip_member(self) -> Iterator[tuple[bytes, int]]:
        """Yield (data, position in the archive)."""
        file = self._compressed.to_seekable_file()
        with zipfile.ZipFile(file) as archive, archive.open(_find_only_member(file) or "") as member:
            while data := member.read(CHUNK_BYTES):
                yield data, file.tell()

    def _read_streams(self) -> Iterator[tuple[bytes, int]]:
        """Yield (data, position in the input) from consecutive compressed streams, which zeros may separate.

        `bz2.open` and `lzma.open` would silently drop a stream that is damaged or follows padding.
        """
        decompressor, position = None, 0
        for chunk in self._compressed.read_chunks():
            for start in range(0, len(chunk), _COMPRESSED_SLICE_BYTES):
                pending = chunk[start : start + _COMPRESSED_SLICE_BYTES]
                position += len(pending)
                while decompressor or (pending := pending.lstrip(b"\0")):
                    decompressor = decompressor or _DECOMPRESSORS[self._method]()
                    data = decompressor.decompress(pending, CHUNK_BYTES)
                    pending = getattr(decompressor, "unconsumed_tail", b"")  # only zlib does not buffer its input
                    if decompressor.eof:
                        pending, decompressor, self.has_unverified_data = decompressor.unused_data, None, False
                    elif data:
                        self.has_unverified_data = self.is_stream
                    else:
                        break
                    if data:
                        yield data, position
        if decompressor:
            raise EOFError("it ends within a compressed stream")


def _find_only_member(file: IO[bytes]) -> zipfile.ZipInfo | None:
    """Return the single file of a zip archive, or None for a workbook or an invalid archive."""
    try:
        entries = zipfile.ZipFile(file).infolist()
    except Exception:  # the workbook reader reports it
        return None
    members = {entry.filename: entry for entry in entries if not (entry.is_dir() or "__MACOSX/" in entry.filename)}
    if "[Content_Types].xml" in members:
        return None
    if {"mimetype", "content.xml"} <= members.keys():
        raise InputError("The file is an OpenDocument spreadsheet. Save it as xlsx or as CSV.")
    if len(members) != 1:
        names = ", ".join(map(quote_cell, list(members)[:5]))
        raise InputError(f"The zip archive contains {len(members)} files ({names}). Extract the one to read.")
    (member,) = members.values()
    if member.compress_type not in ZIP_METHODS or member.flag_bits & 1:
        raise InputError("The zip archive is encrypted or has an unsupported compression method. Extract it first.")
    return member


def _is_seekable_file(file: IO[bytes]) -> bool:
    with suppress(OSError, AttributeError):
        # Terminals and devices also report that they are seekable.
        if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            return False
    return hasattr(file, "seekable") and file.seekable()
