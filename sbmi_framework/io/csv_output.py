"""CSV output that preserves every digit of numbers and escapes text against spreadsheet formula injection."""

import csv
import errno
import io
import math
import numbers
import os
import re
from collections.abc import Collection, Iterator, Mapping
from itertools import batched, chain
from typing import IO

from sbmi_framework.errors import InputError
from sbmi_framework.io import atomic

# A character that starts a formula, in ASCII or full-width form, or a control character that can precede one.
_FORMULA_START = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_SIGNED_NUMBER = re.compile(r"[+-]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# A spreadsheet set to split at semicolons or tabs starts a new cell after one, whatever the quotes.
_FORMULA_AFTER_SEPARATOR = re.compile(r"(?<=[;\t\r\n])(?=[ \"]*[=+\-@])")
_ROWS_PER_CHUNK = 4096
# A writable file may not be replaceable: its directory is read-only, or it is bind-mounted into a container.
_REPLACE_FAILURE_ERRNOS = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY, errno.ENAMETOOLONG)


def _format_cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        return "" if math.isnan(value) else repr(float(value))
    # JSON and file names can hold a lone surrogate, which UTF-8 cannot encode.
    text = _FORMULA_AFTER_SEPARATOR.sub("'", str(value).encode(errors="backslashreplace").decode())
    return "'" + text if _FORMULA_START.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def write_csv(target: str | os.PathLike[str] | IO[str], columns: Mapping[str, Collection[object]]) -> None:
    """Write columns of equal length as CSV.

    NaN and None become empty cells, and text that a spreadsheet would evaluate gets a leading apostrophe. A path is
    written as UTF-8, and atomically if it is a regular file that can be replaced.
    """
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(values)}" for name, values in columns.items())
        raise InputError(f"The columns of a CSV file must have equal lengths, but {lengths}.")
    if not isinstance(target, str | os.PathLike):
        for chunk in _iter_csv_chunks(columns):
            target.write(chunk)
        return
    try:
        if _is_regular_target(target):
            try:
                return atomic.replace_file(target, map(str.encode, _iter_csv_chunks(columns)))
            except OSError as error:
                if error.errno not in _REPLACE_FAILURE_ERRNOS:
                    raise
        with open(target, "wb") as file:
            file.writelines(map(str.encode, _iter_csv_chunks(columns)))
    except OSError as error:
        raise InputError(f"Cannot write {str(target)!r}: {error.strerror}.") from None


def _is_regular_target(path: str | os.PathLike[str]) -> bool:
    """Return whether `path` is a new or writable regular file, and not a pipe, device or open descriptor."""
    if os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/")):
        return False
    return not os.path.exists(path) or (os.path.isfile(path) and os.access(path, os.W_OK))


def _iter_csv_chunks(columns: Mapping[str, Collection[object]]) -> Iterator[str]:
    """Yield the CSV text, header first, in chunks of `_ROWS_PER_CHUNK` rows."""
    rows = chain([columns], zip(*columns.values(), strict=True))
    for batch in batched(rows, _ROWS_PER_CHUNK, strict=False):
        buffer = io.StringIO(newline="")
        writer = csv.writer(buffer, lineterminator="\n")
        # The default writer leaves a carriage return unquoted when it is not part of the line end.
        quoting_writer = csv.writer(buffer, lineterminator="\n", quoting=csv.QUOTE_ALL)
        for row in batch:
            cells = list(map(_format_cell, row))
            (quoting_writer if "\r" in "".join(cells) else writer).writerow(cells)
        yield buffer.getvalue()
