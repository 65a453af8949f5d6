"""Conversion of the times in a legacy checkpoint, using the first times that follow it.

The legacy formats stored zoned dates in UTC and durations as dates. Format 1 stored every time as a number of units.
"""

import attrs
import numpy as np

from . import zones
from .calendar import Calendar
from .calendar_inference import infer_day_of_month
from .times import Times


def convert_legacy_times(
    stored_times: Times, calendar: Calendar | None, unit: str, new_times: Times
) -> tuple[Times, Calendar | None]:
    """Return `stored_times` and their calendar, converted to the kind and zone of `new_times`."""
    values = (
        Times.to_epoch_microseconds(stored_times.values, unit)
        if stored_times.kind == "numbers"
        else stored_times.values
    )
    if new_times.offsets is None:
        return Times(values, new_times.kind, labels=stored_times.labels), calendar
    # Intraday steps were counted in UTC, so an intraday season must stay in UTC to keep its phase.
    zone = "UTC" if calendar is not None and calendar.step < zones.DAY else new_times.zone
    rules = zones.resolve_zone(zone)
    offsets = np.full(len(values), new_times.offsets[0]) if rules is None else zones.compute_utc_offsets(rules, values)
    if calendar is not None and calendar.step >= zones.DAY:
        calendar = _convert_calendar_to_local_time(calendar, new_times)
    return Times(values, new_times.kind, offsets, zone, stored_times.labels), calendar


def _convert_calendar_to_local_time(calendar: Calendar, new_times: Times) -> Calendar:
    """Return a calendar with the same slots, and with the local time of day and day of the month of `new_times`."""
    local_times = new_times.local[np.isfinite(new_times.values)]
    if not len(local_times) or new_times.offsets is None:
        return calendar
    origin = local_times[0] + zones.DAY * np.rint((calendar.origin + new_times.offsets[0] - local_times[0]) / zones.DAY)
    return attrs.evolve(
        calendar, origin=float(origin), month_days=calendar.month_days and infer_day_of_month(local_times)
    )
