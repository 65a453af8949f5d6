"""Upgrades of older checkpoints to the current format, so that the other modules read only that format.

Format 2 added engine options, fading rules, deferred replays and residual statistics. Format 3 replaced three records
of time by one time index: `last_time`, a `clock` that counted dates in days (format 2 only), and the unit and labels in
the command's notes. Format 4 added the rewinds of the seasonal index, and pending periods and more reader settings in
the notes.

Formats 1 and 2 lack the time zone, and format 1 also whether its times were dates. Only the next input times show
those, so the upgraded time index is marked, and `timeaxis/legacy_times.py` completes it at the next update.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from ..io.time_units import SECONDS_PER_UNIT
from ..numerics import Array
from ..timeaxis.calendar import MONTH, Calendar, MonthDays
from ..timeaxis.calendar_inference import MIN_INFERENCE_ROWS, get_natural_periods
from ..timeaxis.time_index import TimeIndex
from ..timeaxis.timeline import Timeline, TimelineSegment
from ..timeaxis.times import Times
from ..timeaxis.zones import DAY
from .codec import parse_record
from .container import FORMAT_VERSION
from .time_index import pad_labels, store_time_index
from .validation import get_array, get_entry, require

type Header = dict[str, Any]
type Arrays = dict[str, Array]

# Format 1 could store neither option nor state for these keys. The values disable each feature, or are its default.
_FORMAT_2_OPTIONS = {"seed": 0, "accuracy": 0.03, "half_life": None, "replay_limit": None}
_FORMAT_2_STATE = {"predicted": None, "repaired": None}


def upgrade_checkpoint(format_version: int, header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Upgrade `header` and `arrays` from `format_version` to the current format, in place, and return them."""
    for version in range(format_version, FORMAT_VERSION):
        _UPGRADES[version](header, arrays)
    for fit_header in _iter_fit_headers(header):
        _add_optional_keys(fit_header)
    return header, arrays


def upgrade_notes(notes: Mapping[str, Any], file_name: str) -> dict[str, Any]:
    """Upgrade the notes of the command and of a checkpoint directory, for the checkpoint called `file_name`.

    This cannot depend on the format version, because a save from Python copies old notes into a new checkpoint.
    """
    notes = dict(notes)
    if isinstance(command := notes.get("command"), dict) and "time" in command:
        notes["command"] = command = dict(command)
        if "periods" not in command:
            # Those releases read a period label such as 201910 as a plain number.
            command |= {"periods": "numbers"} if command["time"] else {"periods": None, "time_unit": None}
        # They also had at most one time column.
        if command["time"] is None:
            command["time"] = []
        elif isinstance(command["time"], str):
            command["time"] = [command["time"]]
    if isinstance(series := notes.get("series"), dict):
        notes["series"] = {"file": file_name, "rows": None} | series
    return notes


def _iter_fit_headers(header: Header) -> Iterator[Header]:
    """Yield the header of each member of an average, or `header` itself for a single model."""
    for fit_header in get_entry(header, "members", list) if "members" in header else [header]:
        require(isinstance(fit_header, dict), "its list of members is malformed")
        yield fit_header


def _set_defaults(json_object: dict[str, Any], defaults: Mapping[str, Any]) -> None:
    for key, value in defaults.items():
        json_object.setdefault(key, value)


def _add_optional_keys(fit_header: Header) -> None:
    """Add the keys that were introduced without a new format version."""
    _set_defaults(fit_header, {"series": [], "orders_blocks": False})
    _add_optional_scale_keys(fit_header.get("scale"))


def _add_optional_scale_keys(scale: Any) -> None:
    """A malformed `scale` is left for `parse_record` to reject."""
    if not isinstance(scale, dict):
        return
    _set_defaults(scale, {"drift": 0.0, "spread": scale.get("step"), "offset": 0.0, "tick": 0.0, "interval": 1.0})
    _set_defaults(scale, {"all_zero": False, "relative": False, "inputs": {}, "series": []})
    for nested_scale in (*get_entry(scale, "inputs", dict).values(), *get_entry(scale, "series", list)):
        _add_optional_scale_keys(nested_scale)


def _upgrade_format_1(header: Header, arrays: Arrays) -> None:
    """Add the options and the inference state of format 2. Format 1 had no averages."""
    _set_defaults(header, _FORMAT_2_OPTIONS)
    if not isinstance(inference_state := header.get("progress"), dict):
        return
    _set_defaults(inference_state, _FORMAT_2_STATE)
    # The model checks start with the stored history, or else with the next row, from the state at the mode.
    if "history" in arrays:
        inference_state["unchecked"] = len(arrays["history"])
        return
    inference_state["unchecked"] = 0
    log_likelihood = get_array(arrays, "log_likelihood", None)
    point_count = len(log_likelihood)
    log_posterior = np.fmax(log_likelihood + get_array(arrays, "log_prior", point_count), -math.inf)
    arrays["checks.state"] = get_array(arrays, "state", None, point_count).take([log_posterior.argmax()], axis=1)


@attrs.frozen(kw_only=True)
class _LegacyCalendarRecord:
    """The calendar of format 2. If `dated`, its times are in days since 1970."""

    step: float
    origin: float
    dated: bool
    day: int
    """The day of the month, or 0 if the step is not in months."""
    closed: tuple[int, ...]
    """The days of the week that have no row."""


@attrs.frozen(kw_only=True)
class _LegacyClockRecord:
    """The `clock` of format 2. If `dated`, its times are in days since 1970."""

    first: list[float]
    """The first times, from which the calendar was inferred."""
    last: float | None
    dated: bool
    calendar: _LegacyCalendarRecord | None
    absent: int
    strays: int
    filled: int


@attrs.frozen(kw_only=True)
class _LegacyTimeRecord:
    observations: int
    last_time: float | None
    """In the time unit, which only the command's notes name."""
    clock: _LegacyClockRecord | None = None
    """Absent in format 1."""


def _upgrade_format_2(header: Header, arrays: Arrays) -> None:
    """Merge the legacy records of time into the header entry `time` and the arrays `timeline` and `early`."""
    notes = get_entry(header, "notes", dict)
    command_notes = notes["command"] if isinstance(notes.get("command"), dict) else {}
    active_headers = [fit_header for fit_header in _iter_fit_headers(header) if fit_header.get("exit") is None]
    require(active_headers, "it has no active member")
    time_index = _convert_time_index(parse_record(active_headers[0], _LegacyTimeRecord), command_notes)
    early_rows = _recover_early_rows(header, arrays, time_index)
    time_header, time_arrays = store_time_index(time_index)
    header |= time_header
    arrays |= time_arrays
    arrays.pop("early", None)
    if early_rows is not None:
        arrays["early"] = early_rows
    command_notes.pop("labels", None)
    command_notes.pop("days", None)


def _upgrade_format_3(header: Header, arrays: Arrays) -> None:
    """Add the rewinds. Format 3 dropped each row that had no period of its own, so it has none."""
    for fit_header in _iter_fit_headers(header):
        fit_header["rewinds"] = []
    # `misplaced` counted the dropped rows that were off the calendar. `left_out` includes them.
    get_entry(header, "time", dict).update(rewinds=[], misplaced=0, first_weekday=None)


_UPGRADES: dict[int, Callable[[Header, Arrays], None]] = {
    1: _upgrade_format_1,
    2: _upgrade_format_2,
    3: _upgrade_format_3,
}
"""The function that converts each format version to the next."""


def _recover_early_rows(header: Header, arrays: Arrays, time_index: TimeIndex) -> Array | None:
    """Return all input rows so far, if the calendar is provisional and the checkpoint has them.

    An average stored them. A model in its warm-up has them in `waiting`, among the inserted missing rows.
    """
    if "early" in header:
        return get_array(arrays, "early", time_index.provisional_row_count, None)
    warm_up_rows = arrays.get("waiting", arrays.get("0/waiting"))
    row_count = time_index.provisional_row_count
    if warm_up_rows is None or not row_count or row_count + time_index.inserted_row_count != len(warm_up_rows):
        return None
    # If the members have different inputs, the first member's rows lack some columns.
    if len({str(member["layout"]["inputs"]) for member in header.get("members", ())}) > 1:
        return None
    return warm_up_rows[time_index.timeline.get_last_rows(row_count).t - 1]


def _convert_time_index(record: _LegacyTimeRecord, command_notes: Mapping[str, Any]) -> TimeIndex:
    legacy_index = record.clock
    if record.last_time is None:
        return TimeIndex()
    has_unit = command_notes.get("time") and command_notes.get("time_unit") in SECONDS_PER_UNIT
    unit = command_notes["time_unit"] if has_unit else "days"
    labels = [label for label in command_notes.get("labels", ()) if isinstance(label, str)][-record.observations :]
    last_time = np.array([record.last_time])
    if legacy_index is None or not legacy_index.first:
        time_index = TimeIndex(
            kind="numbers",
            unit=unit,
            last_time=record.last_time,
            calendar_time=record.last_time,
            provisional_row_count=1,
            inserted_row_count=0 if legacy_index is None else legacy_index.filled,
            is_legacy=True,
        )
        return _attach_timeline(time_index, last_time, labels, record.observations)

    recent_times = _recover_recent_times(legacy_index, command_notes, record.observations)
    if legacy_index.dated:
        # A save from Python dropped the notes, but the last time is stored both in days and in the unit.
        unit = min(
            (unit, *SECONDS_PER_UNIT),
            key=lambda candidate: abs(Times.to_epoch_microseconds(last_time, candidate) - recent_times[-1])[0],
        )
    calendar = legacy_index.calendar
    time_index = TimeIndex(
        kind="dates" if legacy_index.dated else "numbers",
        unit=unit,
        calendar=None if calendar is None else _convert_calendar(calendar, recent_times[-1]),
        last_time=float(recent_times[-1]),
        calendar_time=float(recent_times[-1]),
        provisional_row_count=len(legacy_index.first) if len(legacy_index.first) < MIN_INFERENCE_ROWS else None,
        absent_period_count=legacy_index.absent,
        irregular_step_count=legacy_index.strays,
        inserted_row_count=legacy_index.filled,
        is_legacy=legacy_index.dated,
    )
    return _attach_timeline(time_index, recent_times, labels, record.observations)


def _recover_recent_times(
    legacy_index: _LegacyClockRecord, command_notes: Mapping[str, Any], observation_count: int
) -> Array:
    """Return the times of as many trailing rows as are stored, with dates in microseconds."""
    first_times = np.array(legacy_index.first)
    require(
        len(first_times) <= MIN_INFERENCE_ROWS and (np.diff(first_times) > 0).all(), "its first times are out of order"
    )
    require(legacy_index.last is not None, "its last time is missing")
    times = first_times if len(first_times) < MIN_INFERENCE_ROWS else np.array([legacy_index.last])
    if not legacy_index.dated:
        return times
    command_times = np.array(command_notes.get("days", ()), float)
    if len(command_times) > len(times) and command_times[-1] == times[-1]:
        times = command_times[-observation_count:]
    return Times.to_epoch_microseconds(times, "days")


def _attach_timeline(
    time_index: TimeIndex, recent_times: Array, labels: list[str], observation_count: int
) -> TimeIndex:
    """Add a timeline to `time_index`. `recent_times` and `labels` end at the last row, but may differ in length."""
    assert time_index.kind != "counts"
    time_count = len(recent_times)
    row_count = max(time_count, len(labels))
    increments = np.ones(row_count, np.int64)
    if time_index.inserted_row_count and time_index.calendar is not None and time_count > 1:
        increments[-time_count + 1 :] = np.maximum(time_index.calendar.count_periods(recent_times)[0], 1)
    values = np.append(np.full(row_count - time_count, math.nan), recent_times)
    padded_labels = pad_labels(labels, row_count)
    if padded_labels is not None and time_index.kind == "numbers":
        # Numeric labels give the earlier times, provided that the last label matches the last time.
        with contextlib.suppress(ValueError):
            if float(labels[-1]) == recent_times[-1]:
                values[:-time_count] = padded_labels[:-time_count].astype(float)
    t = observation_count - increments.sum() + np.cumsum(increments)
    times = Times(values, time_index.kind, labels=padded_labels)
    return time_index._replace(timeline=Timeline((TimelineSegment(t[t > 0], times[t > 0]),)))


def _convert_calendar(record: _LegacyCalendarRecord, last_time: float) -> Calendar:
    require(record.step > 0 and record.day <= 31 and set(record.closed) < set(range(7)), "its calendar is invalid")
    if not record.dated:
        return Calendar(record.step, record.origin, "numbers")
    origin = Times.to_epoch_microseconds(np.array([record.origin]), "days")[0]
    if record.day:
        step = round(record.step * DAY / MONTH) * MONTH
        # A monthly calendar continued at the time of day of the last date.
        origin += last_time % DAY - origin % DAY
    else:
        step = max(round(record.step * DAY), 1)
    return Calendar(
        step=float(step),
        origin=float(origin),
        kind="dates",
        periods=get_natural_periods(step),
        month_days=MonthDays((record.day,)) if record.day else None,
        cycle_length=7 if record.closed else 1,
        closed_slots=record.closed,
        skipped_slots=record.closed,
    )
