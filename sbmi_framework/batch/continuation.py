"""Merging of new transactions with a checkpoint's last period, so that any split of a table equals one pass."""

import hashlib
from typing import NamedTuple

import attrs
import numpy as np

from ..errors import InputError
from ..inference.alignment import create_batch
from ..inference.fit import Fit
from ..inference.overlap import OverlapDetector
from ..io.tables import TableChunk, limits
from ..io.tables.coverage import to_period_numbers
from ..io.tables.period_totals import AggregatedTable, PeriodTotals
from ..io.tables.table_chunks import select_rows
from ..timeaxis.zones import SECOND
from .saved_tables import AggregationState, LastPeriod
from .series import to_update
from .transactions import Transactions

REPEATED_TABLE_NOTE = "The checkpoint holds these rows already, so they were skipped."
_MAX_ROW_COUNTS = 1000
_MAX_DIGESTS = 100
_REFIT_ADVICE = "Refit the full table from its start."


class Continuation(NamedTuple):
    """How to bring a fit up to date with a table."""

    periods: TableChunk
    """The complete periods. With `only_new`, the first may already be in the fit."""
    state: AggregationState
    """Its `observation_count` is to be set once `periods` are processed."""
    rewinds: bool
    """Whether `periods` continue the checkpoint before the last period, instead of the current fit."""
    has_empty_start: bool
    """Whether periods without rows lie between the checkpoint and the table."""
    is_changed: bool

    @property
    def is_pending(self) -> bool:
        return self.state.last_period is not None and self.state.last_period.is_pending


def describe_pending_period(state: AggregationState | None, observation_count: int) -> list[str]:
    """Return the note on a pending period, if there is one."""
    if not (state and state.last_period and state.last_period.is_pending):
        return []
    if state.observation_count != observation_count:
        return []
    return [
        f"The last {state.period}, {state.last_period.label}, is incomplete, so it is pending: it is outside the "
        "fit and is the first step of a forecast. A resume completes it."
    ]


def plan_continuation(
    fit: Fit | None, saved: AggregationState | None, transactions: Transactions, *, only_new: bool, can_rewind: bool
) -> Continuation | None:
    """Return None if the checkpoint already holds exactly these `transactions`. `fit` is None for a new series.

    Raises `InputError` if a row could be lost or counted twice.
    """
    if saved:
        transactions = transactions.with_coverage(saved.coverage)
    table, totals, _ = transactions
    if saved and saved.has_offsets != table.has_offsets:
        raise InputError("To be aggregated by hour, either all tables of a fit have UTC offsets, or none has.")
    if saved and (fit is None or saved.observation_count != fit.observation_count):
        saved = None
    digests = list(saved.digests if saved else ())
    if len(totals.ids):
        digest = hashlib.sha256(table.digest + totals.sums.tobytes() + totals.last_times.tobytes()).hexdigest()[:16]
        if digest in digests:
            return None
        digests.append(digest)
    saved_counts = _get_saved_row_counts(saved)
    open_period = saved.last_period if saved else None
    if open_period and not (open_period.is_pending or can_rewind):
        open_period = None
    # The first period that may still receive rows.
    start = int(open_period.number) if open_period else _find_next_period(fit, table)
    first_row_period = int(totals.ids[0]) if len(totals.ids) else None
    if start is not None and first_row_period is not None and first_row_period < start:
        _check_old_periods(transactions, start, saved_counts, only_new=only_new)
        if fit is not None and not open_period:
            _check_closed_period(fit, transactions, start - 1, saved_counts)
    if open_period:
        totals = _merge_last_period(open_period, transactions, only_new=only_new, is_first=len(saved_counts) == 1)

    table_end = table.coverage.get_last_period(table.period)
    bounds = [*totals.ids[:1].tolist(), *totals.ids[-1:].tolist(), *([] if start is None else [start])]
    if not bounds or (table.is_mean and not len(totals.ids)):
        return None
    first, last = min(bounds), int(totals.ids[-1]) if table.is_mean else table_end
    if last - first >= limits.MAX_PERIODS:
        raise InputError(f"The {table.period} {table.format_period(last)} is {last - first:,} periods after the fit.")
    is_open = start is None or last >= start
    is_pending = is_open and last == table_end and table.coverage.is_incomplete(table.period)
    periods = table.fill_empty_periods(table.build_chunk(totals, first, last - is_pending))
    row_counts = dict.fromkeys(range(max(first if start is None else start, last - _MAX_ROW_COUNTS), last + 1), 0)
    row_counts |= zip(totals.ids.tolist(), totals.row_counts.astype(int).tolist(), strict=True)
    row_counts |= {number: count for number, count in saved_counts.items() if start is not None and number < start}
    known_start = first if start is None else min([start, *saved_counts])
    state = AggregationState(
        period=table.period,
        is_mean=table.is_mean,
        coverage=table.coverage,
        has_offsets=table.has_offsets,
        last_period=_build_last_period(table, totals, last, is_pending=is_pending) if is_open else None,
        row_counts=tuple(row_counts[number] for number in range(max(known_start, last - _MAX_ROW_COUNTS), last + 1)),
        digests=tuple(digests[-_MAX_DIGESTS:]),
    )
    return Continuation(
        periods,
        state,
        rewinds=bool(open_period and not open_period.is_pending),
        has_empty_start=start is not None and (first_row_period or 0) > start + bool(open_period),
        is_changed=is_open and state.last_period != open_period,
    )


def select_complete_periods(transactions: Transactions) -> tuple[TableChunk, bool]:
    """Return the periods of a new series, and whether an incomplete last one was excluded."""
    continuation = plan_continuation(None, None, transactions, only_new=False, can_rewind=False)
    assert continuation is not None
    return continuation.periods, continuation.is_pending


def split_last_period(continuation: Continuation) -> tuple[TableChunk, TableChunk | None]:
    """Split the periods where the embedded checkpoint is taken. The second part is None if none is needed."""
    periods = continuation.periods
    if continuation.is_pending or continuation.state.last_period is None:
        return periods, None
    return select_rows(periods, slice(-1)), select_rows(periods, slice(-1, None))


def _get_saved_row_counts(saved: AggregationState | None) -> dict[int, int]:
    if not (saved and saved.last_period):
        return {}
    return dict(enumerate(saved.row_counts, int(saved.last_period.number) + 1 - len(saved.row_counts)))


def _find_next_period(fit: Fit | None, table: AggregatedTable) -> int | None:
    if fit is None or (last_time := fit.time_index.last_time) is None:
        return None
    if fit.time_index.kind != ("numbers" if table.template.stamps is None else "dates"):
        return None  # the time index rejects the update
    if fit.time_index.kind == "numbers":
        return int(last_time) - 1970 + 1
    shift = table.subhour_offset * SECOND if table.subhour_offset else 0
    return int(to_period_numbers(np.array([last_time + shift]).astype("datetime64[us]"), table.period)[0]) + 1


def _check_old_periods(transactions: Transactions, start: int, saved_counts: dict[int, int], *, only_new: bool) -> None:
    """Reject rows before the period `start`, unless they are the processed ones and `only_new` is set."""
    table, totals, _ = transactions
    if not only_new:
        raise InputError(
            f"The {table.period} {table.format_period(totals.ids[0])} is already in the fit, and rows cannot be added "
            "to it. If the table repeats processed rows, specify `only_new=True`. Otherwise refit the full table from "
            "its start."
        )
    for number, count in zip(totals.ids.tolist(), totals.row_counts.tolist(), strict=True):
        if number < start and count > saved_counts.get(number, count):
            raise InputError(
                f"The {table.period} {table.format_period(number)} has {count:,.0f} row(s), but it was fitted with "
                f"{saved_counts[number]:,}, and rows cannot be added to it. {_REFIT_ADVICE}"
            )


def _check_closed_period(fit: Fit, transactions: Transactions, number: int, saved_counts: dict[int, int]) -> None:
    """Reject rows of the fit's last period that may be new, if the checkpoint cannot reopen that period."""
    table, totals, time_unit = transactions
    if number not in totals.ids:
        return
    overlap = OverlapDetector(fit, only_new=True)
    overlap.count_old_rows(create_batch(fit, **to_update(table.build_chunk(totals, number, number), time_unit)))
    # An equal value alone does not show that the rows are the same.
    is_table_start = totals.ids[0] == number and fit.observation_count > 1
    if overlap.revision_notes or (is_table_start and totals.row_counts[0] != saved_counts.get(number)):
        raise InputError(
            f"The table may have new rows of the last processed {table.period}, {table.format_period(number)}, and "
            f"the checkpoint lacks the totals to which they would be added. {_REFIT_ADVICE}"
        )


def _merge_last_period(
    saved: LastPeriod, transactions: Transactions, *, only_new: bool, is_first: bool
) -> PeriodTotals:
    """Return the table's totals, with the saved rows of the last period added unless the table repeats them."""
    table, totals, _ = transactions
    saved_totals = saved.to_totals(totals.sums.shape[1])
    merged = PeriodTotals.concatenate([saved_totals, totals]).merge_duplicates()
    if not saved.sums or not len(totals.ids):
        return merged
    has_old_periods = totals.ids[0] < saved.number
    rows = totals.select(totals.ids == saved.number)
    location = f"{table.period} {table.format_period(int(saved.number))}"
    if not len(rows.ids) or rows.first_times[0] > saved.last_time:
        if has_old_periods and totals.ids[-1] >= saved.number:
            raise InputError(
                f"The table lacks the processed rows of the {location}, so its rows of the {table.period} "
                f"{table.format_period(totals.ids[0])} may be new, and cannot be added. {_REFIT_ADVICE}"
            )
        return merged
    spans_saved_rows = (
        rows.first_times[0] <= saved.first_time
        and rows.last_times[0] >= saved.last_time
        and rows.row_counts[0] >= saved.counts[-1]
    )
    # If the saved rows share one time, new rows at that time span them too.
    has_several_times = saved.first_time < saved.last_time
    if not only_new:
        if spans_saved_rows and has_several_times and rows.first_times[0] == saved.first_time:
            raise InputError(
                f"The table seems to repeat the processed rows of the {location}. To skip them, specify "
                "`only_new=True`."
            )
        return merged
    if spans_saved_rows and (table.first_period < saved.number or has_several_times or is_first):
        return totals
    raise InputError(
        f"`only_new=True` cannot tell which rows of the {location} are new. Pass the full table, or pass only new "
        "rows and omit `only_new`."
    )


def _build_last_period(table: AggregatedTable, totals: PeriodTotals, number: int, *, is_pending: bool) -> LastPeriod:
    last_period = LastPeriod(number=number, label=table.format_period(number), is_pending=is_pending)
    if not len(totals.ids) or totals.ids[-1] != number:
        return last_period
    return attrs.evolve(
        last_period,
        sums=tuple(totals.sums[-1].tolist()),
        counts=tuple(totals.counts[-1].tolist()),
        first_time=float(totals.first_times[-1]),
        last_time=float(totals.last_times[-1]),
    )
