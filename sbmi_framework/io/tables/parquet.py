"""Parquet files. pyarrow reads them in batches, because it exposes the uncompressed sizes and verifies checksums."""

import json
import zoneinfo
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
lazy import polars as pl
lazy import pyarrow as pa

from ...errors import InputError
from . import limits
from .cell_chunks import ColumnChunk
from .frames import infer_typed_layout
from .source import ByteSource, translate_errors

_ROWS_PER_CHUNK = 2**15
_READ_ERROR = "The Parquet file cannot be read"


def _get_period_frequency(field: Any) -> str | None:
    """Return the frequency of a pandas period column. The extension type exists only if pandas is imported."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return str(field.type.freq)
    if (field.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(field.metadata[b"ARROW:extension:metadata"])["freq"])
    return None


def _convert_periods(ordinals: Any, frequency: str) -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise InputError('Periods need the "frames" extra. In a clone, run: pip install ".[frames]"') from None
    ordinals = getattr(ordinals, "storage", ordinals).fill_null(pd.NaT.value).to_numpy()
    return pa.array(pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).to_timestamp())


def _convert_array(array: Any, field: Any) -> pl.Series:
    """Return the cells of an Arrow array. Numbers, booleans, dates, timestamps and durations keep their type."""
    if frequency := _get_period_frequency(field):
        array = _convert_periods(array, frequency)
    elif pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_decimal(array.type):
        # A direct cast is not correctly rounded: it converts 15.000000000 to 15.000000000000002.
        array = array.cast(pa.string()).cast(pa.float64())
    elif (zone := getattr(array.type, "tz", None)) and zone not in zoneinfo.available_timezones():
        # polars supports only named zones. A fixed offset is kept as text, and an unknown zone is read as UTC.
        array = array.cast(pa.string() if zone[0] in "+-" else pa.timestamp(array.type.unit, "UTC"))
    elif pa.types.is_nested(array.type) or isinstance(array.type, pa.BaseExtensionType) or "binary" in str(array.type):
        array = pa.array([None if value is None else str(value) for value in array.to_pylist()], pa.string())
    cells = pl.Series(array)
    if cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Date, pl.Datetime, pl.Duration):
        return cells
    return cells.cast(pl.String, strict=False).str.strip_chars().fill_null("")


class ParquetFormat:
    separator: str | None = None
    is_free_form = False

    def __init__(self, source: ByteSource) -> None:
        try:
            from pyarrow import parquet
        except ImportError:
            raise InputError('Parquet needs the "parquet" extra. In a clone, run: pip install ".[parquet]"') from None
        file, self._source = source.to_seekable_file(), source
        with translate_errors(_READ_ERROR):
            self._file = parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True)
            self._row_count, schema = self._file.metadata.num_rows, self._file.schema_arrow
            if duplicates := [name for name in schema.names if schema.names.count(name) > 1]:
                raise InputError(f"The Parquet file has several columns named {duplicates[0]!r}. Rename them.")
            indexes = (schema.pandas_metadata or {}).get("index_columns", [])
            # pandas stores a RangeIndex only as metadata, which is stale if other tools have added or removed rows.
            self._ranges = {
                str(index["name"]): values
                for index in indexes
                if isinstance(index, dict) and index["name"] not in (None, *schema.names)
                if len(values := range(index["start"], index["stop"], index["step"])) == self._row_count
            }
            self._names = [*schema.names, *self._ranges]
            self._oversized_names = self._find_oversized_columns()
            # Only scalar columns within the size limit are sampled.
            sampled_names = {field.name for field in schema if not pa.types.is_nested(field.type)} | set(self._ranges)
            batches = self._read_batches(list(sampled_names - self._oversized_names), limits.SAMPLE_LINE_COUNT)
            lines, columns = next(batches, (np.empty(0), {}))
        placeholder = pl.Series(["text"] * len(lines), dtype=pl.String)
        sample = {name: columns.get(name, placeholder) for name in self._names}
        # An oversized column remains a candidate for the series, so that it is rejected and not skipped silently.
        sample |= dict.fromkeys(self._oversized_names & sample.keys(), pl.Series([0] * len(lines)))
        label_names = {*self._ranges, *(name for name in sample if name in indexes or sample[name].dtype == pl.String)}
        self.layout = infer_typed_layout(sample, tuple(map(self._names.index, label_names)))

    def _find_oversized_columns(self) -> set[str]:
        row_groups = map(self._file.metadata.row_group, range(self._file.metadata.num_row_groups))
        columns = (*map(row_group.column, range(row_group.num_columns)) for row_group in row_groups)
        max_size = limits.MAX_PARQUET_COLUMN_BYTES
        return {column.path_in_schema for column in columns if column.total_uncompressed_size > max_size}

    def _read_batches(self, names: list[str], batch_size: int) -> Iterator[tuple[Any, dict[str, pl.Series]]]:
        """Yield (1-based row numbers, cells by column name)."""
        start, stored_names = 0, [name for name in names if name not in self._ranges]
        for batch in self._file.iter_batches(batch_size, columns=stored_names, use_threads=False):
            stop = start + batch.num_rows
            columns = {field.name: _convert_array(batch.column(field.name), field) for field in batch.schema}
            columns |= {name: pl.Series(values[start:stop]) for name, values in self._ranges.items()}
            yield np.arange(start, stop) + 1, columns
            start = stop

    def read_chunks(self, columns: Sequence[int]) -> Iterator[ColumnChunk]:
        names = {column: self._names[column] for column in columns}
        if oversized_names := self._oversized_names.intersection(names.values()):
            raise InputError(
                f"Column {min(oversized_names)!r} exceeds the limit of {limits.MAX_PARQUET_COLUMN_BYTES:,} "
                "uncompressed bytes in one row group. Write smaller row groups."
            )
        with translate_errors(_READ_ERROR):
            for lines, cells in self._read_batches(list(names.values()), _ROWS_PER_CHUNK):
                fraction = int(lines.max(initial=0)) / max(1, self._row_count)
                self._source.bytes_read = round(fraction * (self._source.size or 0))
                yield ColumnChunk(lines, {column: cells[name] for column, name in names.items()})
