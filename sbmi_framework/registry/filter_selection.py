"""Queries on the installed filters: their ranking for a model, and those that can correct another filter."""

import functools
import warnings
from collections.abc import Iterator, Sequence

from ..contracts import Filter
from ..contracts.filter import resolve_filter
from ..errors import SbmiWarning
from ..models.equations import Equations
from .discovery import Entry, get_registry


def rank_filters(equations: Equations) -> Iterator[Filter]:
    """Yield the installed filters that declare a priority and accept a model, highest priority first.

    On a tie, built-in filters come first, and then the other packages in alphabetical order.

    Parameters
    ----------
    equations : Equations
        The model.

    Yields
    ------
    Filter
        Each is tested only when it is requested. The filter `auto` selects the first.
    """
    entries = tuple(get_registry().entries["filter"].values())
    for candidate in _sort_candidates(entries):
        if candidate.condition is None or candidate.condition(equations):
            filter, rejection_reason = resolve_filter(candidate.filter, equations)
            if rejection_reason is None:
                yield filter


def iter_correcting_filters() -> Iterator[Filter]:
    """Yield the installed filters that declare `corrects_other_filters`."""
    for entry in get_registry().entries["filter"].values():
        if getattr(entry.factory, "corrects_other_filters", False):
            yield entry.factory()


@functools.lru_cache(maxsize=1)
def _sort_candidates(entries: tuple[Entry, ...]) -> list[Filter.Candidate]:
    candidates: list[Filter.Candidate] = []
    for entry in entries:
        try:
            # A factory that is a function declares nothing.
            declared: Sequence[Filter.Candidate] = getattr(entry.factory, "list_candidates", list)()
            candidates += [candidate._replace(priority=float(candidate.priority)) for candidate in declared]
        except Exception as error:
            message = f"The filter {entry.name} is not selected automatically. {type(error).__name__}: {error}"
            warnings.warn(message, SbmiWarning, stacklevel=2)
    return sorted(candidates, key=lambda candidate: -candidate.priority)
