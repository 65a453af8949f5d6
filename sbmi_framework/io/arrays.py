"""Conversion of lists, arrays and data frame columns to float arrays."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

_NON_REAL_TYPES = (str, bytes, complex, np.datetime64, np.timedelta64)


def is_missing(cell: Any) -> bool:
    """Return whether `cell` is None, a masked NumPy element or pandas' NA. NaN is not tested."""
    # pandas' NA is recognised by name, so that pandas need not be imported.
    return cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType"


def as_float_array(data: Any, description: str) -> NDArray[np.float64]:
    """Convert a list, an iterator, a NumPy array (masked too), or pandas or polars data to a float array.

    Every kind of missing value becomes NaN. `description` is the subject of error messages, such as "The data".
    """
    if np.ma.isMaskedArray(data):
        return np.where(np.ma.getmaskarray(data), math.nan, as_float_array(data.filled(0), description))
    try:
        array = np.asarray(list(data) if hasattr(data, "__next__") else data)
    except ValueError:
        raise InputError(f"{description} has rows of different lengths. Pad the short rows with NaN.") from None
    if array.dtype.kind in "fiub":
        return array.astype(float, copy=False)
    if array.dtype.kind in "Mm":
        raise InputError(
            f"{description} must hold real numbers, not dates or durations. Divide a duration by its unit."
        )
    cells = np.asarray(data, dtype=object) if array.dtype.kind in "US" else array
    floats = np.empty(cells.shape)
    for index, cell in np.ndenumerate(cells):
        missing = is_missing(cell)
        if not missing and (isinstance(cell, _NON_REAL_TYPES) or not hasattr(cell, "__float__")):
            location = f" in row {index[0] + 1}" if index else ""
            raise InputError(
                f"{description} must hold real numbers, but has {cell!r:.60}{location}. "
                "Use NaN or None for a missing value."
            )
        floats[index] = math.nan if missing else float(cell)
    return floats
