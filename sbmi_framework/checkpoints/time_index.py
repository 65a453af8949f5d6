"""Serialisation of a fit's time index, and of the early rows that a restart on another calendar would need."""

from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from ..inference.fit import Fit
from ..io.time_units import SECONDS_PER_UNIT
from ..models.equations import TIME_COLUMNS
from ..numerics import Array
from ..timeaxis.calendar import Calendar, MonthDays
from ..timeaxis.time_index import MIN_RETAINED_ROWS, TimeIndex
from ..timeaxis.timeline import Timeline, TimelineSegment
from ..timeaxis.times import STRING_DTYPE, TimeKind, Times
from .codec import parse_record, to_json
from .rewinds import restore_rewinds, store_rewinds
from .schema import CalendarRecord, TimeIndexRecord
from .validation import get_array, get_entry, require

# The header's size is limited, so only the last labels are stored. Earlier rows are labelled from their times.
_MAX_LABEL_LENGTH = 60
# The minutes in a week.
_MAX_CYCLE_LENGTH = 7 * 24 * 60


def store_time(fit: Fit) -> tuple[dict[str, Any], dict[str, Array]]:
    header, arrays = store_time_index(fit.time_index)
    if fit.early_rows is not None:
        arrays["early"] = fit.early_rows
    return header, arrays


def store_time_index(time_index: TimeIndex) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header entry `time` and the array `timeline`, whose columns are t, the time and any UTC offset."""
    arrays = {}
    labels = []
    if time_index.timeline.length:
        t, times = time_index.timeline.get_last_rows()
        columns = [t, times.values] if times.offsets is None else [t, times.values, times.offsets]
        arrays["timeline"] = np.column_stack(columns)
        if times.labels is not None:
            labels = [label[:_MAX_LABEL_LENGTH] for label in times.labels[-MIN_RETAINED_ROWS:].tolist()]
    record = TimeIndexRecord(
        kind=time_index.kind,
        unit=time_index.unit,
        zone=time_index.zone,
        offset=time_index.offset,
        calendar=None if time_index.calendar is None else _store_calendar(time_index.calendar),
        last=time_index.last_time,
        reached=time_index.calendar_time,
        unsettled=time_index.provisional_row_count,
        absent=time_index.absent_period_count,
        strays=time_index.irregular_step_count,
        filled=time_index.inserted_row_count,
        left_out=time_index.dropped_row_count,
        misplaced=time_index.off_calendar_row_count,
        rewinds=store_rewinds(time_index.rewinds),
        events=sorted(time_index.events),
        is_vague=time_index.is_legacy,
        labels=labels,
        first_weekday=time_index.first_weekday,
    )
    return {"time": to_json(record)}, arrays


def _store_calendar(calendar: Calendar) -> CalendarRecord:
    month_days = calendar.month_days
    return CalendarRecord(
        step=calendar.step,
        origin=calendar.origin,
        kind=calendar.kind,
        periods=calendar.periods,
        local=calendar.is_local,
        month_days=None if month_days is None else [list(month_days.days), month_days.roll, month_days.weekdays],
        cycle=calendar.cycle_length,
        closed=calendar.closed_slots,
        skipped=calendar.skipped_slots,
    )


def restore_time(fit: Fit, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Fit:
    """Return `fit` with the stored time index and early rows."""
    record = parse_record(get_entry(header, "time", dict), TimeIndexRecord)
    time_index = _restore_time_index(record, arrays, fit.observation_count)
    early_rows = None
    if "early" in arrays:
        row_width = len(TIME_COLUMNS) + len(fit.row_inputs) + fit.config.equations.observation_size
        early_rows = get_array(arrays, "early", time_index.count_input_rows(fit.observation_count), row_width)
    return fit.with_time(time_index, early_rows)


def _restore_time_index(record: TimeIndexRecord, arrays: Mapping[str, Array], observation_count: int) -> TimeIndex:
    kind: Any = record.kind
    require(
        kind in ("counts", *get_args(TimeKind)) and record.unit in SECONDS_PER_UNIT,
        "its times have an unknown kind or unit",
    )
    require((kind == "counts") == (record.last is None), "its last time does not match its kind of times")
    return TimeIndex(
        kind=kind,
        unit=record.unit,
        zone=record.zone,
        offset=record.offset,
        calendar=None if record.calendar is None else _restore_calendar(record.calendar),
        last_time=record.last,
        calendar_time=record.reached,
        timeline=Timeline() if kind == "counts" else _restore_timeline(record, kind, arrays, observation_count),
        provisional_row_count=record.unsettled,
        absent_period_count=record.absent,
        irregular_step_count=record.strays,
        inserted_row_count=record.filled,
        dropped_row_count=record.left_out,
        off_calendar_row_count=record.misplaced,
        rewinds=restore_rewinds(record.rewinds),
        events=frozenset(record.events),
        is_legacy=record.is_vague,
        first_weekday=record.first_weekday,
    )


def _restore_timeline(
    record: TimeIndexRecord, kind: TimeKind, arrays: Mapping[str, Array], observation_count: int
) -> Timeline:
    has_offsets = record.offset is not None
    rows = get_array(arrays, "timeline", None, 3 if has_offsets else 2)
    t = rows[:, 0]
    require(
        len(t) >= max(len(record.labels), record.unsettled or 0, 1)
        and t[0] >= 1
        and t[-1] == observation_count
        and (np.diff(t) >= 0).all()
        and np.isfinite(rows[:, 2:]).all(),
        "its times are out of order",
    )
    times = Times(rows[:, 1], kind, rows[:, 2] if has_offsets else None, record.zone, pad_labels(record.labels, len(t)))
    return Timeline((TimelineSegment(t.astype(np.int64), times),))


def pad_labels(last_labels: list[str], row_count: int) -> Any:
    """Return a string array of `row_count` labels, empty before `last_labels`, or None if there are no labels."""
    return np.array([""] * (row_count - len(last_labels)) + last_labels, STRING_DTYPE) if last_labels else None


def _restore_calendar(record: CalendarRecord) -> Calendar:
    kind: Any = record.kind
    require(
        record.step > 0
        and 1 <= record.cycle <= _MAX_CYCLE_LENGTH
        and set(record.skipped) <= set(record.closed) < set(range(record.cycle))
        and kind in ("numbers", "decimal years", "dates"),
        "its calendar is invalid",
    )
    return Calendar(
        step=record.step,
        origin=record.origin,
        kind=kind,
        periods=record.periods,
        is_local=record.local,
        month_days=None if record.month_days is None else _restore_month_days(*record.month_days),
        cycle_length=record.cycle,
        closed_slots=record.closed,
        skipped_slots=record.skipped,
    )


def _restore_month_days(days: Any, roll: Any, weekdays: Any) -> MonthDays:
    has_valid_days = 0 < len(days) <= 31 and all(type(day) is int and 1 <= day <= 31 for day in days)
    has_valid_week_mask = len(weekdays) == 7 and {"1"} <= set(weekdays) <= {"0", "1"}
    require(has_valid_days and has_valid_week_mask and roll in ("forward", "backward"), "its calendar is invalid")
    return MonthDays(tuple(days), roll, str(weekdays))
