"""What the command stores in a checkpoint's notes: how it read the table, and the line numbers of the latest rows.

The times of those rows are in the fit's time index.
"""

import hashlib
import os
from collections.abc import Iterable, Mapping
from typing import Any, Self

import attrs
import numpy as np

from ..errors import InputError
from ..timeaxis.time_index import MIN_RETAINED_ROWS, TimeIndex
lazy from ..checkpoints.codec import parse_record

_MAX_HEAD_BYTES = 2**16
_MAX_LABEL_LENGTH = 60


@attrs.define(kw_only=True)
class ResumeMetadata:
    """The command's state between runs. The field names are the stored keys; the first twelve are flags."""

    columns: list[str] = attrs.Factory(list)
    inputs: dict[str, str] = attrs.Factory(dict)
    time: list[str] = attrs.Factory(list)
    time_unit: str | None = None
    """For new series in a resumed directory. An existing series has its unit in its time index."""
    missing: list[str] = attrs.Factory(list)
    periods: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    date_order: str | None = None
    sum_per: str | None = None
    mean_per: str | None = None
    each_column: bool = False
    lines: list[int] = attrs.Factory(list)
    """The line number of each of the latest rows in its input file."""
    rows: int | None = None
    """The fit's input row count after the last of `lines`. Python code may have added rows since."""
    marks: dict[str, str] = attrs.Factory(dict)
    """By t, the descriptions of earlier rows that the model checks may still report."""
    last_row: int | None = None
    """The line number of the last processed row."""
    newest_first: bool = False
    head_bytes: int | None = None
    head_digest: str | None = None
    """The SHA-256 of the first `head_bytes` of the last input file, which identifies it even after it has grown."""

    @classmethod
    def from_notes(cls, notes: Mapping[str, Any] | None) -> Self:
        """Parse the result of `read_notes`. A checkpoint that the command never saved gives the defaults."""
        try:
            return parse_record((notes or {}).get("command", {}), cls)
        except InputError as error:
            raise InputError(f"The checkpoint's notes on its columns are damaged: {error}.") from None

    def to_notes(self) -> dict[str, Any]:
        return {"command": attrs.asdict(self, recurse=False) | {"lines": self.lines[-MIN_RETAINED_ROWS:]}}

    def merge_flags(self, flags: Mapping[str, Any]) -> dict[str, Any]:
        """Return `flags` with the stored value for each one that is unset. `SavedTables` restores the aggregation."""
        # The two marks exclude each other, so specifying either replaces both.
        marks = {} if flags["decimal"] or flags["thousands"] else {"decimal": self.decimal, "thousands": self.thousands}
        return {
            **flags,
            **marks,
            "date_order": flags["date_order"] or self.date_order,
            "periods": flags["periods"] or self.periods,
            "columns": flags["columns"] or self.columns,
            "inputs": self.inputs | flags["inputs"],
            "time": flags["time"] or self.time,
            "time_unit": flags["time_unit"] or self.time_unit,
            "missing": list(dict.fromkeys([*self.missing, *flags["missing"]])),
        }

    @property
    def next_row(self) -> int:
        """The line number at which to continue reading."""
        return (self.last_row or 0) + (-1 if self.newest_first else 1)

    def is_same_file(self, path: str) -> bool:
        """Return whether rows were processed from a file that begins like `path`."""
        if not (self.last_row and self.head_bytes):
            return False
        return _hash_file_head(path, self.head_bytes)[1] == self.head_digest

    def start_file(self, path: str) -> None:
        """Record `path` as the current input file, of which no row has been processed yet."""
        self.head_bytes, self.head_digest = _hash_file_head(path, _MAX_HEAD_BYTES)
        self.last_row = None

    def add_lines(self, lines: list[int], previous_row_count: int) -> None:
        """Append the line numbers of the rows that the fit processed after its first `previous_row_count`."""
        if self.rows not in (None, previous_row_count):
            # Rows were added from Python in between, so the stored line numbers are no longer contiguous with these.
            self.lines.clear()
        self.lines.extend(lines)
        self.rows = previous_row_count + len(lines)

    def describe_observations(
        self, t_values: Iterable[int], time_index: TimeIndex, observation_count: int
    ) -> dict[int, str]:
        """Return a description such as "row 12 (2024-01-05)" for each t whose line number or time is known.

        An inserted missing row gets the line number of the row before it.
        """
        descriptions = {t: self.marks.get(str(t), "") for t in t_values}
        undescribed_t = [t for t, description in descriptions.items() if not description]
        times = time_index.get_times_at(np.array(undescribed_t, np.int64))
        labels = [None] * len(undescribed_t) if times is None else time_index.format_labels(times)
        rows_added_since = 0 if self.rows is None else time_index.count_input_rows(observation_count) - self.rows
        for t, label in zip(undescribed_t, labels, strict=True):
            offset_from_end = time_index.count_rows_after(t, observation_count) - rows_added_since
            time_suffix = f" ({label[:_MAX_LABEL_LENGTH]})" if label else ""
            if 0 <= offset_from_end < len(self.lines):
                descriptions[t] = f"row {self.lines[-1 - offset_from_end]}{time_suffix}"
            elif time_suffix:
                descriptions[t] = f"observation {t}{time_suffix}"
        return {t: description for t, description in descriptions.items() if description}


def _hash_file_head(path: str, byte_count: int) -> tuple[int, str | None]:
    """Return the length and SHA-256 of the first `byte_count` bytes, or `(0, None)` unless `path` is a regular file."""
    if path == "-" or not os.path.isfile(path):
        return 0, None
    with open(path, "rb") as file:
        head = file.read(min(byte_count, _MAX_HEAD_BYTES))
    return len(head), hashlib.sha256(head).hexdigest()
