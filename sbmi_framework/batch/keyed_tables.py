"""The outputs of many series by key, which convert to one long table."""

import abc
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ..analysis.table import Table
from ..api.internal import build_parameter_table
from ..api.result import Result
from ..errors import InputError, SbmiError

_KEY_COLUMN = "series"


class _KeyedOutputs[Output](dict[Hashable, Output | SbmiError], abc.ABC):
    """A dict from each series' key to an output, or to the error that replaces it."""

    @abc.abstractmethod
    def _get_table(self, output: Output) -> Table: ...

    def to_table(self) -> Table:
        """Concatenate the tables of all series that have no error. `polars.DataFrame` accepts the result.

        Returns
        -------
        Table
            The key is in the column `series`, or in `series_0`, `series_1`, ... if all keys are tuples of one length.
            A column that a series lacks has missing values in its rows.

        Raises
        ------
        InputError
            If no series has a table.
        """
        return Table(self._concatenate_tables()[1])

    def to_frame(self, index: str | Sequence[str] | None = None) -> Any:
        """Convert `to_table()` to a pandas data frame.

        Parameters
        ----------
        index : str or sequence of str, optional
            As in `Table.to_frame`. The default is the key, followed by the first column of the series' tables.

        Returns
        -------
        pandas.DataFrame
        """
        key_column_count, columns = self._concatenate_tables()
        return Table(columns).to_frame(list(columns)[: key_column_count + 1] if index is None else index)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.to_table().__arrow_c_stream__(requested_schema)

    def _concatenate_tables(self) -> tuple[int, dict[str, Any]]:
        """Return the number of key columns, and all columns."""
        tables = {key: self._get_table(output) for key, output in self.items() if not isinstance(output, SbmiError)}
        if not tables:
            raise InputError("No series has a table: it was not requested from `fit_many`, or every series failed.")
        keys: list[Any] = list(tables)
        key_columns: dict[str, Any] = {_KEY_COLUMN: keys}
        if all(isinstance(key, tuple) and len(key) == len(keys[0]) for key in keys):
            key_columns = {f"{_KEY_COLUMN}_{index}": parts for index, parts in enumerate(zip(*keys, strict=True))}
        row_counts = list(map(len, tables.values()))
        columns = {name: np.fromiter(parts, object).repeat(row_counts) for name, parts in key_columns.items()}
        all_columns = [table.columns() for table in tables.values()]
        for name, example in {**table_columns for table_columns in all_columns}.items():
            missing_value = np.array("NaT", example.dtype) if example.dtype.kind in "mM" else np.nan
            columns[name] = np.concatenate(
                [
                    table_columns.get(name, np.full(row_count, missing_value))
                    for table_columns, row_count in zip(all_columns, row_counts, strict=True)
                ]
            )
        return len(key_columns), columns


class KeyedTables(_KeyedOutputs[Table]):
    """The forecasts or smoothed states of many series."""

    def _get_table(self, output: Table) -> Table:
        return output


class KeyedResults(_KeyedOutputs[Result]):
    """The results of many series, whose tables are those of their parameters."""

    def _get_table(self, output: Result) -> Table:
        return build_parameter_table(output)
