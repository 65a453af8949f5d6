"""Serialisation of the rewinds of the seasonal index, which a time index and each model's equations share."""

from collections.abc import Sequence
from typing import Any

from ..timeaxis.stepping import Rewind
from .validation import require

_MAX_REWIND_COUNT = 100_000


def store_rewinds(rewinds: Sequence[Rewind]) -> list[Any]:
    """Return a list of `[t, period_count]` pairs."""
    return [list(rewind) for rewind in rewinds]


def restore_rewinds(pairs: Sequence[Any]) -> tuple[Rewind, ...]:
    are_valid = len(pairs) <= _MAX_REWIND_COUNT and all(
        isinstance(pair, list) and len(pair) == 2 and all(type(value) is int and 0 < value < 2**53 for value in pair)
        for pair in pairs
    )
    require(are_valid, "'rewinds' is invalid")
    return tuple(Rewind(*pair) for pair in pairs)
