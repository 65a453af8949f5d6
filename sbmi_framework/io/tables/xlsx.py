"""Excel workbooks, read with openpyxl. calamine would return an empty cell for an error or an uncalculated formula."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any

import numpy as np

from ...errors import InputError, make_unknown_name_error
from . import limits
from .cell_chunks import AddNote, Row, RowChunk, format_cell, quote_cell
from .cell_types import has_data, normalize_name
from .header import infer_layout
from .options import TableOptions
from .source import ZIP_METHODS, ByteSource, translate_errors

_CELLS_PER_CHUNK = 20_000


@contextmanager
def _translate_errors() -> Iterator[None]:
    with translate_errors("The file is a zip archive but not a readable xlsx workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about unsupported styles and extensions
        yield


def _validate_archive(file: IO[bytes]) -> None:
    """Check the declared sizes, which `zipfile` enforces, and then the checksums, before any row is used."""
    with zipfile.ZipFile(file) as archive:
        if any(member.compress_type not in ZIP_METHODS for member in archive.infolist()):
            raise InputError("The workbook has an unsupported compression method. Save it again.")
        members = [member for member in archive.infolist() if not member.filename.startswith("xl/media/")]
        sheets = [member for member in members if member.filename.startswith("xl/worksheets/")]
        sheet_sizes, total_size = [sheet.file_size for sheet in sheets], sum(member.file_size for member in members)
        max_total_size = max(2**20, limits.MAX_COMPRESSION_RATIO * sum(member.compress_size for member in members))
        for description, size, max_size in [
            ("largest sheet", max(sheet_sizes, default=0), limits.MAX_XLSX_SHEET_BYTES),
            ("strings and styles", total_size - sum(sheet_sizes), limits.MAX_XLSX_METADATA_BYTES),
            ("content", total_size, max_total_size),
        ]:
            if size > max_size:
                raise InputError(
                    f"The uncompressed size of the workbook's {description} exceeds the limit of {max_size:,} bytes. "
                    "Save the sheet as CSV."
                )
        for sheet in sheets:
            with archive.open(sheet) as content:
                while content.read(2**20):
                    pass


def _select_sheet(sheets: list[Any], selector: str | int | None, add_note: AddNote) -> Any:
    if selector is not None:
        sheets_by_selector = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
        sheets_by_selector |= {normalize_name(sheet.title): sheet for sheet in sheets}
        if (key := normalize_name(str(selector))) not in sheets_by_selector:
            raise make_unknown_name_error("`sheet`", str(selector), [sheet.title for sheet in sheets])
        return sheets_by_selector[key]
    samples = {
        sheet: [list(map(format_cell, row)) for row in islice(sheet.values, limits.SAMPLE_LINE_COUNT)]
        for sheet in sheets
        if sheet.sheet_state == "visible"
    }
    nonempty_sheets = [sheet for sheet, rows in samples.items() if any(map(any, rows))]
    if len(nonempty_sheets) < 2:
        return (nonempty_sheets or sheets)[0]
    # Publishers add sheets with contents and notes.
    data_sheets = [sheet for sheet in nonempty_sheets if any(map(has_data, samples[sheet]))]
    if len(data_sheets) != 1:
        titles = ", ".join(repr(sheet.title) for sheet in nonempty_sheets)
        raise InputError(f"The workbook has several sheets: {titles}. Select one with `sheet`.")
    add_note(f"The sheet {quote_cell(data_sheets[0].title)} was read, since no other has numbers. See --sheet.")
    return data_sheets[0]


class XlsxFormat:
    separator: str | None = None
    is_free_form = True

    def __init__(
        self, source: ByteSource, options: TableOptions, column_names: Sequence[str], add_note: AddNote
    ) -> None:
        try:
            from openpyxl import load_workbook
        except ImportError:
            raise InputError('Reading xlsx needs the "excel" extra. In a clone, run: pip install ".[excel]"') from None
        self._load_workbook, self._file = load_workbook, source.to_seekable_file()
        source.bytes_read = source.size or 0
        with _translate_errors():
            _validate_archive(self._file)
            self._sheet = _select_sheet(self._load_sheets(data_only=True), options.sheet, add_note)
            sample = dict(islice(self._read_rows(options.skip_rows + 1), limits.SAMPLE_LINE_COUNT))
        width = max(map(len, sample.values()), default=0)
        sample = {line: _resize_row(row, width) for line, row in sample.items()}
        self.layout = infer_layout(sample, options, column_names, add_note)

    def _load_sheets(self, *, data_only: bool) -> list[Any]:
        sheets = self._load_workbook(self._file, read_only=True, data_only=data_only, keep_links=False).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs declare too few rows
        return list(sheets)

    def _read_formulas(self) -> Iterator[tuple[int, Any]]:
        (sheet,) = (sheet for sheet in self._load_sheets(data_only=False) if sheet.title == self._sheet.title)
        yield from enumerate(sheet.values, 1)

    def _read_rows(self, first_line: int) -> Iterator[tuple[int, Row]]:
        formula_rows = self._read_formulas()
        for line, cells in enumerate(self._sheet.iter_rows(), 1):
            if line > limits.MAX_XLSX_ROWS:
                raise InputError(f"The sheet exceeds the limit of {limits.MAX_XLSX_ROWS:,} rows.")
            if line < first_line:
                continue
            row = [format_cell(cell.value) for cell in cells]
            # An uncalculated formula is stored as a numeric cell without a value, and must not become a missing value.
            empty_cells = [cell for cell in cells if cell.value is None and hasattr(cell, "row")]
            if columns := [cell.column - 1 for cell in empty_cells if cell.data_type == "n"]:
                formulas = next(values for formula_line, values in formula_rows if formula_line == line)
                for column in columns:
                    row[column] = "" if formulas[column] is None else "=formula never calculated"
            while row and not row[-1]:
                row.pop()
            yield line, row

    def read_chunks(self, columns: Sequence[int]) -> Iterator[RowChunk]:
        width, numbered_rows = len(self.layout.names), self._read_rows(self.layout.first_data_line)
        while True:
            with _translate_errors():
                batch = dict(islice(numbered_rows, max(1, _CELLS_PER_CHUNK // width)))
            if not batch:
                return
            # Unlike in delimited text, cells beyond the header cannot shift the others, so they are dropped.
            rows = [
                [] if width == 1 and not "".join(row[:1]).strip() else _resize_row(row, width) for row in batch.values()
            ]
            yield RowChunk(np.fromiter(batch, np.int64), rows, is_typed=True)


def _resize_row(row: Row, width: int) -> Row:
    return row[:width] + [""] * (width - len(row))
