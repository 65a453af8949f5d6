"""Operations on series of cells that are efficient at any length.

A polars expression has a fixed cost of about 0.2 ms, which would dominate on a stream that delivers one row at a time.
Short series are therefore processed in Python. Each pattern must have the same meaning in `re` and in polars.
"""

import re
from collections.abc import Mapping, Sized

import numpy as np
from numpy.typing import NDArray
lazy import polars as pl

MAX_SHORT_LENGTH = 32


def is_short(cells: Sized) -> bool:
    return len(cells) <= MAX_SHORT_LENGTH


def match_pattern(text: pl.Series, pattern: str) -> NDArray[np.bool_]:
    """Return whether each cell contains a match of `pattern`."""
    if is_short(text):
        return np.array([bool(re.search(pattern, cell)) for cell in text.to_list()], dtype=bool)
    return np.asarray(text.str.contains(pattern).to_numpy())


def extract_pattern(text: pl.Series, pattern: str) -> pl.Series:
    """Return the first match in each cell, or an empty string."""
    if is_short(text):
        return pl.Series([match[0] if (match := re.search(pattern, cell)) else "" for cell in text], dtype=pl.String)
    return text.str.extract(pattern, 0).fill_null("")


def replace_pattern(text: pl.Series, pattern: str, template: str) -> pl.Series:
    r"""Replace the first match in each cell. `template` refers to groups as `\1`."""
    if is_short(text):
        return _rebuild_series(text, [re.sub(pattern, template, cell, count=1) for cell in text.to_list()])
    return text.str.replace(pattern, re.sub(r"\\(\d)", r"${\1}", template))


def translate_characters(text: pl.Series, replacements: Mapping[str, str]) -> pl.Series:
    if is_short(text):
        table = str.maketrans(dict(replacements))
        return _rebuild_series(text, [cell.translate(table) for cell in text.to_list()])
    return text.str.replace_many(replacements)


def to_lowercase(text: pl.Series) -> pl.Series:
    if is_short(text):
        return _rebuild_series(text, [cell.lower() for cell in text.to_list()])
    return text.str.to_lowercase()


def replace_cells(text: pl.Series, replacements: Mapping[str, str]) -> pl.Series:
    """Replace the cells that equal a key of `replacements`."""
    if is_short(text):
        return _rebuild_series(text, [replacements.get(cell, cell) for cell in text.to_list()])
    return text.replace(replacements)


def _rebuild_series(text: pl.Series, cells: list[str]) -> pl.Series:
    return text if cells == text.to_list() else pl.Series(cells, dtype=pl.String)
