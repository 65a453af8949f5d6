"""The `Table` class that holds traces, forecasts, smoothed states and comparisons, and its column naming scheme."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, Any

import attrs
import numpy as np
from numpy.typing import NDArray
lazy import polars as pl

from ..diagnostics import Diagnostic
from ..errors import make_unknown_name_error
from ..io.csv_output import write_csv
from ..models.equations import Equations
from ..reporting import formatting
from .optional_imports import import_optional

_MAX_DISPLAYED_ROWS = 12


def _as_diagnostics(warnings: Iterable[str]) -> tuple[Diagnostic, ...]:
    return tuple(map(Diagnostic.from_text, warnings))


@attrs.frozen(eq=False, repr=False)
class Table:
    """An immutable table of named columns of equal length.

    `table["name"]` returns a copy of one column as an array, `"name" in table` tests for a column, and `len(table)`
    is the number of rows. The distribution of a quantity such as `y` occupies the columns `y_mean` and `y_sd`, and
    one per quantile level, such as `y_q0.5`. A table implements the Arrow stream protocol, so
    `polars.DataFrame(table)` converts it.

    Parameters
    ----------
    columns : mapping of str to ndarray of shape (rows,)
        The columns by name, in order.
    warnings : iterable of str, optional
        Diagnostics, each in the form `code: message`.
    """

    _columns: Mapping[str, NDArray[Any]]
    warnings: tuple[Diagnostic, ...] = attrs.field(default=(), converter=_as_diagnostics)
    """The reasons why the values may be inaccurate, each as `code: message`. They are not written to CSV files."""

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return a copy of every column.

        Returns
        -------
        dict of str to ndarray of shape (rows,)
            The columns by name, in order.
        """
        return {name: values.copy() for name, values in self._columns.items()}

    def to_frame(self, index: str | Sequence[str] | None = None) -> Any:
        """Convert the table to a pandas data frame.

        Parameters
        ----------
        index : str or sequence of str, optional
            The columns that form the index, such as `"time"`. The default is the first column. An empty list gives
            row numbers.

        Returns
        -------
        pandas.DataFrame
            A copy of the data.

        Raises
        ------
        InputError
            If pandas is not installed, or `index` names no column.
        """
        index = next(iter(self._columns)) if index is None else index
        index_names = list(index) if isinstance(index, list | tuple) else [index]
        for name in index_names:
            if name not in self:
                raise make_unknown_name_error("column", str(name), self._columns)
        frame = import_optional("pandas", "frames", "A data frame").DataFrame(self.columns())
        return frame.set_index(index_names) if index_names else frame

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """Export a copy of the columns as an Arrow stream, in which NaN is null."""
        frame = pl.DataFrame([_to_polars_series(name, values) for name, values in self.columns().items()])
        return frame.__arrow_c_stream__(requested_schema)

    def to_csv(self, path: str | os.PathLike[str] | IO[str]) -> None:
        """Write the table as CSV, at full precision. NaN becomes an empty cell.

        Parameters
        ----------
        path : str, path-like or text stream
            The destination.
        """
        write_csv(path, self._columns)

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._columns:
            raise make_unknown_name_error("column", str(name), self._columns)
        return self._columns[name].copy()

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def __repr__(self) -> str:
        return "\n".join(
            [
                formatting.format_text_table(self._format_cells()),
                *(f"warning: {formatting.escape_unprintable(warning)}" for warning in self.warnings),
            ]
        )

    def _repr_html_(self) -> str:
        return formatting.format_html_table(self._format_cells()) + formatting.format_html_list(
            f"warning: {text}" for text in self.warnings
        )

    def _format_cells(self) -> list[list[str]]:
        """Return the header and the rows as text. The middle rows of a long table are elided."""

        def format_row(index: int) -> list[str]:
            cells = (values[index] for values in self._columns.values())
            return [
                formatting.format_number(cell, abs(cell) / 1e4) if isinstance(cell, float) else str(cell)
                for cell in cells
            ]

        edge_row_count = _MAX_DISPLAYED_ROWS // 2
        if len(self) <= _MAX_DISPLAYED_ROWS:
            return [list(self._columns), *map(format_row, range(len(self)))]
        ellipsis = ["..."] * len(self._columns)
        return [
            list(self._columns),
            *map(format_row, range(edge_row_count)),
            ellipsis,
            *map(format_row, range(-edge_row_count, 0)),
        ]


def _to_polars_series(name: str, values: NDArray[Any]) -> pl.Series:
    if values.dtype.kind in "mM" and values.dtype != "datetime64[D]":
        # polars has no unit of seconds, and no duration in days.
        values = values.astype(f"{values.dtype.char}8[us]")
    return pl.Series(name, values.tolist() if values.dtype == object else values, strict=False, nan_to_null=True)


def select_rows(table: Table, indices: Any) -> Table:
    """Return the rows of `table` at `indices`, with the same warnings."""
    return attrs.evolve(table, columns={name: values[indices] for name, values in table._columns.items()})


def list_component_names(symbol: str, size: int, names: Sequence[str] = ()) -> list[str]:
    """Return `[symbol]` for a scalar, or `x[0]`, `x[1]`, ... for a vector `x`. `names` replace the indices."""
    return [symbol] if size == 1 else [f"{symbol}[{index}]" for index in names or range(size)]


def list_quantile_columns(name: str, levels: Sequence[float]) -> list[str]:
    return [f"{name}_q{level}" for level in levels]


def list_observation_names(equations: Equations) -> list[str]:
    return list_component_names("y", equations.observation_size, equations.observation_names)


def list_observation_labels(size: int, model_names: Sequence[str], column_names: Sequence[str]) -> list[str]:
    """Return the title of each observed component: the model's name for it, or else the data's, or else the table's."""
    for names in (model_names, column_names):
        # Unnamed columns are numbered.
        if len(names) == size and all(names) and not all(name.isdecimal() for name in names):
            return list(names)
    return list_component_names("y", size, model_names)


def list_observation_summary_columns(equations: Equations, levels: Sequence[float]) -> list[str]:
    return list_summary_columns("y", equations.observation_size, levels, equations.observation_names)


def list_summary_columns(symbol: str, size: int, levels: Sequence[float], names: Sequence[str] = ()) -> list[str]:
    """Return the column names of a vector's distribution: the mean, sd and quantiles of each component."""
    return [
        column
        for name in list_component_names(symbol, size, names)
        for column in (f"{name}_mean", f"{name}_sd", *list_quantile_columns(name, levels))
    ]


def build_indexed_table(names: Sequence[str], rows: NDArray[Any], warnings: Sequence[str]) -> Table:
    """Build a table from a (rows, len(names)) array, converting the column `t` to integers."""
    columns = dict(zip(names, rows.T, strict=True))
    return Table(columns | {"t": columns["t"].astype(np.int64)}, tuple(warnings))
