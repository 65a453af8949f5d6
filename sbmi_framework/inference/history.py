"""The stored rows, from which the likelihood of new points is replayed."""

import attrs
import numpy as np

from ..numerics import Array


@attrs.define(eq=False)
class _Buffer:
    rows: Array
    used_length: int


@attrs.frozen(eq=False)
class History:
    """An immutable sequence of rows. Its successors share its buffer, so appending takes amortised constant time."""

    _buffer: _Buffer
    length: int

    @classmethod
    def from_rows(cls, rows: Array) -> History:
        return cls(_Buffer(np.array(rows), len(rows)), len(rows))

    @property
    def rows(self) -> Array:
        return self._buffer.rows[: self.length]

    @property
    def dropped_count(self) -> int:
        """The number of observations before the first stored row. It requires that column 0 be `t`."""
        return int(self.rows[0, 0]) - 1 if self.length else 0

    def get_rows_after(self, observation_count: int) -> Array:
        """Return the rows that follow the first `observation_count` observations."""
        return self.rows[observation_count - self.dropped_count :]

    def truncate(self, observation_count: int) -> History:
        """Return the history as it was after `observation_count` observations."""
        return History(self._buffer, observation_count - self.dropped_count)

    def append_rows(self, rows: Array, max_length: int) -> History | None:
        """Return a history with `rows` appended, or None if its length would exceed `max_length`."""
        length = self.length + len(rows)
        if length > max_length:
            return None
        buffer = self._buffer
        # If another successor has written past the end of this history, its rows must not be overwritten.
        if length > len(buffer.rows) or buffer.used_length != self.length:
            buffer = _Buffer(np.empty((min(2 * length, max_length), rows.shape[1])), self.length)
            buffer.rows[: self.length] = self.rows
        buffer.rows[self.length : length] = rows
        buffer.used_length = length
        return History(buffer, length)
