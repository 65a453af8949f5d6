"""`read_table`, which opens a table, selects its columns and yields validated chunks."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import IO, Self

import attrs
import numpy as np

from ...errors import InputError, SbmiWarning
from .address_space import limit_reserved_address_space
from .cell_chunks import AddNote, Layout, TableFormat, quote_cell
from .cell_types import get_column, is_majority
from .converter import ChunkConverter
from .formats import open_format
from .frames import FrameFormat
from .numbers import is_number
from .options import TableOptions
from .order import OrderDetector
from .selection import Selection, format_columns, infer_observed_columns, select_columns
from .source import ByteSource
from .table_chunks import TableChunk
from .time_detection import TimeDetection, find_unambiguous_time_columns, guess_time_columns, has_calendar_dates
from .validation import RowValidator
from .wide import WideTable, stack_columns
lazy from .aggregation import PeriodAggregator


class TableReader:
    """An open table, returned by `read_table`. It can be iterated once, yields `TableChunk`s, and then closes itself.

    Attributes
    ----------
    columns : tuple of str
        The names of the observed columns, or their numbers if the table has no header.
    keys : tuple of str
        The columns that identify a series. With `each_column`, the last is "series".
    time_columns : tuple of str
        The columns from which the times are read.
    date_columns : tuple of str
        The columns that contain a date, if the chunks have no times.
    """

    def __init__(
        self,
        converter: ChunkConverter,
        options: TableOptions,
        notes: dict[str, None],
        exit_stack: ExitStack,
        *,
        ordered: bool,
    ) -> None:
        self._source, self._converter, self._options = converter.source, converter, options
        self._notes, self._exit_stack = notes, exit_stack
        layout, selection, times = converter.layout, converter.selection, converter.times
        self.columns = tuple(map(layout.get_label, selection.observed))
        self.keys = tuple(map(layout.get_label, selection.by)) + (("series",) if options.each_column else ())
        self.time_columns = tuple(map(layout.get_label, selection.time))
        self.date_columns = times.names if times and times.has_dates and not times.is_selected else ()
        self._period = options.aggregation_period or (converter.wide_table.period if converter.wide_table else None)
        self._validator = RowValidator(times.name if times else "", checks_order=ordered and not self._period)
        self._order = None
        if times and not self._period:
            self._order = OrderDetector(times, notes.setdefault, is_stream=converter.size is None)
        self._chunks = self._read_chunks()

    @property
    def notes(self) -> list[str]:
        """Messages for the user about what was skipped or assumed. The list grows during iteration."""
        return list(self._notes)

    @property
    def has_times(self) -> bool:
        """Whether the chunks have times. Wide and aggregated tables have them even without `time`."""
        return bool(self.time_columns)

    @property
    def is_reshaped(self) -> bool:
        """Whether the table is unpivoted or aggregated, so that a line number does not measure progress."""
        return self._period is not None or self._converter.wide_table is not None

    @property
    def periods(self) -> str | None:
        """The `TableOptions.periods` that reads later rows consistently. It is available from the first chunk on."""
        return self._converter.times.periods.convention if self._converter.times and self.has_times else None

    @property
    def newest_first(self) -> bool:
        """Whether the rows are yielded in reverse file order. It is available from the first chunk on."""
        return self._order is not None and self._order.is_reversed

    @property
    def has_unverified_rows(self) -> bool:
        """Whether rows of a compressed stream were yielded before their checksum. After an error they are suspect."""
        return self._source is not None and self._source.has_unverified_data

    def __iter__(self) -> Iterator[TableChunk]:
        return self._chunks

    def close(self) -> None:
        """Close the file. A stream that the caller opened stays open."""
        self._exit_stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _read_chunks(self) -> Iterator[TableChunk]:
        options, chunks = self._options, self._read_valid_rows()
        if self._period:
            # A grid of years by months is only sorted by the aggregator, which needs no notes.
            add_note = self._notes.setdefault if options.aggregation_period else lambda note: None
            aggregator = PeriodAggregator(
                self._period,
                is_mean=not options.sum_per,
                time_unit=options.time_unit,
                add_note=add_note,
                context=options.resume_context,
            )
            chunks = aggregator.aggregate_chunks(chunks)
        with self._exit_stack:
            try:
                yield from chunks
            except InputError as error:
                if self.has_unverified_rows and "damaged" not in str(error):
                    raise InputError(
                        f"{error} The compressed stream may be damaged: pass its path to verify."
                    ) from None
                raise

    def _read_valid_rows(self) -> Iterator[TableChunk]:
        has_rows, has_values, order = False, np.zeros(len(self.columns), dtype=bool), self._order
        chunks = self._converter.convert_chunks(lambda: order is not None and order.is_active)
        for unvalidated in order.order_chunks(chunks) if order else chunks:
            if self._options.each_column:
                unvalidated = stack_columns(unvalidated, self.columns)
            chunk, error = self._validator.filter_rows(unvalidated.chunk, unvalidated.row_errors)
            if len(chunk.lines) or chunk.failures:
                has_rows = True
                if not all(has_values):
                    has_values |= ~np.isnan(chunk.values).all(axis=0)
                yield chunk
            if error:
                raise InputError(error.message)
        if not has_rows:
            raise InputError("The table has a header but no rows of data.")
        for name, has_value in zip(self.columns, has_values, strict=True):
            if not has_value:
                warnings.warn(f"Column {quote_cell(name)} contains only missing values.", SbmiWarning, stacklevel=3)


def _to_list(names: str | Sequence[str] | None) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def _complete_selection(
    layout: Layout, selection: Selection, options: TableOptions, add_note: AddNote, *, infers_observed: bool
) -> Selection:
    """Add the date columns for aggregation, and the default observed columns, which exclude likely times."""
    period = options.aggregation_period
    time_columns: tuple[int, ...] = ()
    if not selection.time and (period or options.each_column):
        time_columns = guess_time_columns(layout, selection)
    if period and not selection.time:
        date_columns = [column for column in range(len(layout.names)) if has_calendar_dates(layout, column)]
        if not time_columns or set(date_columns) - set(time_columns):
            hint = f", one of {format_columns(layout, date_columns)}" if date_columns else ""
            raise InputError(f"To aggregate rows by {period}, specify their date column as `time`{hint}.")
        add_note(f"The rows were aggregated by the dates in {format_columns(layout, time_columns)}.")
        selection = attrs.evolve(selection, time=time_columns)
    if not infers_observed:
        return selection
    numeric_columns = [column for column in time_columns if is_majority(is_number, get_column(layout.sample, column))]
    if numeric_columns and not period:
        names = format_columns(layout, numeric_columns)
        add_note(f"These columns were read as times, not as series: {names}. See --column and --time.")
    observed = infer_observed_columns(layout, [*selection.used, *time_columns], options, has_keys=bool(selection.by))
    return attrs.evolve(selection, observed=observed)


def read_table(
    source: str | os.PathLike[str] | IO[bytes] | FrameFormat,
    columns: Sequence[str] | None = (),
    inputs: Mapping[str, str] | None = None,
    time: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    options: TableOptions | None = None,
    *,
    ordered: bool = True,
    finds_time: TimeDetection = "never",
) -> TableReader:
    """Open a table and read up to its first data row. The remainder is read during iteration.

    Parameters
    ----------
    source : path or binary stream
        For example `sys.stdin.buffer`.
    columns : sequence of str or None
        The observed columns, by name or 1-based number. The default is the only unused numeric column, or the date
        columns of a wide table. None reads only inputs and times.
    inputs : mapping of str to str, optional
        The column of each model input.
    time : str or sequence of str, optional
        The time column, or several that form a date. Times must increase or, in a file, decrease.
    by : str or sequence of str, optional
        The columns that identify a series. An invalid row then fails only its series: see `TableChunk.failures`.
    options : TableOptions, optional
    ordered : bool
        Whether to reject a time that is not later than the previous one.
    finds_time : {"never", "if distinct", "always"}
        Whether to use the table's only date column if `time` is omitted.

    Returns
    -------
    TableReader

    Raises
    ------
    InputError
        If the file or a column is not found. During iteration, after all valid rows that precede an invalid one.
    """
    limit_reserved_address_space()
    inputs, options, time, by = dict(inputs or {}), options or TableOptions(), _to_list(time), _to_list(by)
    infers_observed, columns = columns is not None and not columns, _to_list(columns)
    notes: dict[str, None] = {}  # an ordered set, because a lookahead pass repeats notes
    add_note = notes.setdefault
    with ExitStack() as exit_stack:
        table: TableFormat
        if isinstance(source, FrameFormat):
            byte_source, table = None, source
        else:
            byte_source = ByteSource(source, exit_stack).open_decompressed()
            table = open_format(byte_source, options, [*columns, *inputs.values(), *time, *by], add_note)
        layout, wide_table = table.layout, None
        if infers_observed and not options.each_column:
            wide_table = WideTable.from_layout(layout, inputs, time, by, options, add_note)
        if wide_table:
            selection = wide_table.selection
        else:
            selection = select_columns(layout, columns, inputs, time, by)
            detects_time = not (time or options.aggregation_period) and finds_time != "never"
            if detects_time and (time_columns := find_unambiguous_time_columns(layout, selection, finds_time)):
                selection = attrs.evolve(selection, time=time_columns)
                names = format_columns(layout, time_columns)
                add_note(f"The times were taken from {names}. To use others, give --time COLUMN.")
            selection = _complete_selection(layout, selection, options, add_note, infers_observed=infers_observed)
        converter = ChunkConverter(table, selection, wide_table, options, byte_source, add_note)
        return TableReader(converter, options, notes, exit_stack.pop_all(), ordered=ordered)
