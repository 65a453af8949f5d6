"""Selection of the file format by content, since a stream has no name and an extension may be wrong."""

from collections.abc import Iterator, Sequence

from ...errors import InputError
from . import limits
from .cell_chunks import AddNote, TableFormat
from .decoding import LineChunk, decode_chunks, read_lines, skip_to_line
from .delimited import DelimitedFormat, has_first_data_row
from .json_records import JsonLinesFormat, convert_array_to_lines, is_json
from .options import TableOptions
from .source import ZIP_SIGNATURE, ByteSource
lazy from .parquet import ParquetFormat
lazy from .xlsx import XlsxFormat

# (offset, signatures, description and remedy)
_UNSUPPORTED_FORMATS: list[tuple[int, bytes | tuple[bytes, ...], str]] = [
    (0, b"\xd0\xcf\x11\xe0", "an xls workbook or an encrypted one. Save it as unencrypted xlsx or as CSV"),
    (0, (b"\x1f\x8b", b"\xfd7zX"), "compressed twice. Decompress it first"),
    (0, b"\x28\xb5\x2f\xfd", "compressed with zstd. Decompress it first, or pipe it through zstdcat"),
    (0, b"7z\xbc\xaf", "a 7z archive. Extract it first"),
    (257, (b"ustar\0", b"ustar  \0"), "a tar archive. Extract it first"),
    (0, b"%PDF", "a PDF, not a table"),
    (0, (b"<!DOCTYPE", b"<!doctype", b"<html", b"<?xml"), "a web page or XML, not a table. Download it as CSV"),
]


def open_format(
    source: ByteSource, options: TableOptions, column_names: Sequence[str], add_note: AddNote
) -> TableFormat:
    """Read enough of `source` to determine its format and layout. `column_names` are those that the caller needs."""
    if source.head.startswith(ZIP_SIGNATURE):
        return XlsxFormat(source, options, column_names, add_note)
    if source.head.startswith((b"PAR1\x15", b"PAR1\0")) or source.head == b"PAR1":
        return ParquetFormat(source)
    for offset, signatures, description in _UNSUPPORTED_FORMATS:
        if source.head.startswith(signatures, offset):
            raise InputError(f"The file is {description}.")
    return _open_text(source, options, column_names, add_note)


def _open_text(
    source: ByteSource, options: TableOptions, column_names: Sequence[str], add_note: AddNote
) -> TableFormat:
    def start_pass() -> Iterator[LineChunk]:
        texts = decode_chunks(source.read_chunks(), options.encoding, add_note)
        if not options.separator:
            texts = convert_array_to_lines(texts, add_note, is_stream=source.is_stream)
        return skip_to_line(read_lines(texts), options.skip_rows + 1)

    def is_sample_sufficient() -> bool:
        return is_json(sample) or has_first_data_row(sample, options, column_names)

    def resume_first_pass() -> Iterator[LineChunk]:
        while sampled_chunks:
            yield sampled_chunks.pop(0)
        if deferred_error:
            raise deferred_error
        yield from first_pass

    first_pass, deferred_error = start_pass(), None
    sampled_chunks: list[LineChunk] = []
    sample: list[str] = []
    try:
        for chunk in first_pass:
            sampled_chunks.append(chunk)
            sample += chunk.split_lines()[: limits.SAMPLE_LINE_COUNT - len(sample)]
            is_full = len(sample) == limits.SAMPLE_LINE_COUNT or sum(map(len, sample)) > 2 * limits.MAX_LINE_LENGTH
            if is_full or (source.is_stream and is_sample_sufficient()):
                break
    except InputError as error:
        if not is_sample_sufficient():
            raise
        deferred_error = error  # raised after the valid rows before it
    passes = [resume_first_pass()]

    def read_next_pass() -> Iterator[LineChunk]:
        return passes.pop() if passes else start_pass()

    if not options.separator and is_json(sample):
        return JsonLinesFormat(sample, options.skip_rows + 1, read_next_pass)
    return DelimitedFormat(sample, read_next_pass, options, column_names, add_note)
