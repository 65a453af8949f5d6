"""Conversion of new times to the kind, unit and zone of a time index."""

import attrs
import numpy as np

from ..errors import InputError
from ..numerics import Array
from . import zones
from .legacy_times import convert_legacy_times
from .time_state import TimeState
from .timeline import Timeline, TimelineSegment
from .times import Times


def reconcile_times[State: TimeState](time_index: State, times: Times) -> tuple[State, Times]:
    """Return an index initialised for `times`, and the same instants in the zone of that index.

    Raises `InputError` if the kind or unit of `times` differs from that of the earlier times.
    """
    time_index = _complete_from_times(time_index, times) if time_index.is_legacy else time_index
    if time_index.kind == "counts":
        offset = None if times.offsets is None else float(times.offsets[0])
        unit = times.unit or time_index.unit
        if times.first_weekday is not None:
            time_index = time_index._replace(first_weekday=times.first_weekday)
        return time_index._replace(kind=times.kind, unit=unit, zone=times.zone, offset=offset), times
    if times.kind != time_index.kind:
        raise InputError(
            f"The earlier times were {time_index.kind}, and these are {times.kind}. Use one kind throughout."
        )
    if times.unit not in (None, time_index.unit) and time_index.kind != "numbers":
        raise InputError(f"The checkpoint counts time in {time_index.unit}, so `time_unit` cannot change.")
    if (times.offsets is None) != (time_index.offset is None) and (time_index.offset or np.any(times.offsets)):
        time_index = time_index.with_event("mixed_zones")
    if time_index.offset is None:
        return time_index, times if times.offsets is None else attrs.evolve(times, offsets=None, zone=None)
    offsets = times.offsets
    zone = time_index.zone
    if (
        zone is None
        and compute_offsets(time_index, times.zone, np.array([time_index.last_time]))[0] == time_index.offset
    ):
        zone = times.zone
    is_other_zone = times.zone != zone or (zone is None and _has_other_offsets(time_index, times))
    if zone is not None or offsets is None or is_other_zone:
        offsets = compute_offsets(time_index, zone, times.values)
    if zone is None and is_other_zone:
        time_index = time_index.with_event("other_zone")
    return time_index._replace(zone=zone), attrs.evolve(times, offsets=offsets, zone=zone)


def _has_other_offsets(time_index: TimeState, times: Times) -> bool:
    """Return whether the offsets of `times` cannot be in the zone of the earlier rows, whose rules are unknown."""
    assert time_index.offset is not None
    if times.offsets is None or not np.isfinite(times.values[0]) or (times.offsets == time_index.offset).all():
        return False
    if np.abs(times.offsets - time_index.offset).max() > zones.HOUR:
        return True
    return times.offsets[0] != time_index.offset and not zones.has_transition(
        time_index.last_time or 0, time_index.offset, times.values[0], times.offsets[0]
    )


def _complete_from_times[State: TimeState](time_index: State, times: Times) -> State:
    """Complete an index from a legacy checkpoint with the kind, unit and zone of `times`."""
    if times.kind == "numbers":
        return time_index._replace(is_legacy=False)
    t, stored_times = time_index.timeline.get_last_rows()
    # A format 1 checkpoint saved from Python lacks the command's time unit, so "days" is only a default.
    unit = times.unit if times.unit and (time_index.kind, time_index.unit) == ("numbers", "days") else time_index.unit
    stored_times, calendar = convert_legacy_times(stored_times, time_index.calendar, unit, times)
    return time_index._replace(
        kind=stored_times.kind,
        zone=stored_times.zone,
        offset=None if stored_times.offsets is None else float(stored_times.offsets[-1]),
        calendar=calendar,
        last_time=float(np.nanmax(stored_times.values)),
        calendar_time=float(np.nanmax(stored_times.local)),
        timeline=Timeline((TimelineSegment(t, stored_times),)),
        unit=unit,
        is_legacy=False,
    )


def compute_offsets(time_index: TimeState, zone: str | None, instants: Array) -> Array:
    """Return the UTC offsets of `zone` at `instants`, or the last offset if the zone's rules are unknown."""
    rules = zones.resolve_zone(zone)
    return np.full(len(instants), time_index.offset) if rules is None else zones.compute_utc_offsets(rules, instants)


def localize_times(time_index: TimeState, local_times: Array, offsets: Array) -> Times:
    """Convert local times to zoned `Times`. `offsets` are the fallback if the zone's rules are unknown."""
    rules = zones.resolve_zone(time_index.zone)
    offsets = offsets if rules is None else zones.compute_offsets_at_local_times(rules, local_times)
    return Times(local_times - offsets, "dates", offsets, time_index.zone)
