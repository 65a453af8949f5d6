"""Time zone rules, shared by the table reader and the time axis. Instants and UTC offsets are in microseconds."""

import contextlib
import datetime
import functools
import zoneinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .time_units import DAY

EPOCH = datetime.datetime(1970, 1, 1)
MICROSECOND = datetime.timedelta(microseconds=1)

# Python's `datetime` supports only the years 1 to 9999.
_MIN_TIMESTAMP = -719_000 * DAY
_MAX_TIMESTAMP = 2_932_000 * DAY


def resolve_zone(zone: Any) -> datetime.tzinfo | None:
    """Resolve a `tzinfo`, a name such as Europe/London, or an offset such as +05:30. Return None if it is unknown."""
    if isinstance(zone, datetime.tzinfo | None):
        return zone
    if zone == "UTC":
        return datetime.UTC
    with contextlib.suppress(ValueError):
        return datetime.datetime.strptime(zone, "%z").tzinfo
    with contextlib.suppress(ValueError, KeyError, OSError):
        return zoneinfo.ZoneInfo(zone)
    return None


@functools.cache
def load_all_zones() -> dict[str, Any]:
    """Return the IANA zones by name, in alphabetical order."""
    return {name: zone for name in sorted(zoneinfo.available_timezones()) if (zone := resolve_zone(name))}


def to_datetime(timestamp: float) -> datetime.datetime:
    """Return a naive `datetime`, clipped to the supported range."""
    return EPOCH + int(min(max(_MIN_TIMESTAMP, timestamp), _MAX_TIMESTAMP)) * MICROSECOND


def query_utc_offset(zone: datetime.tzinfo, instant: float) -> int:
    """Return local time minus UTC at `instant`."""
    date = to_datetime(instant).replace(tzinfo=datetime.UTC).astimezone(zone)
    return (date.utcoffset() or datetime.timedelta()) // MICROSECOND


def compute_utc_offsets(zone: datetime.tzinfo, instants: NDArray[Any]) -> NDArray[np.float64]:
    """Return the offset at each instant. `zone` is queried per day, and per instant only on days with a transition."""

    def query_offsets(timestamps: NDArray[Any]) -> NDArray[np.float64]:
        return np.array([query_utc_offset(zone, timestamp) for timestamp in timestamps.tolist()], float)

    instants = np.nan_to_num(instants)
    if len(instants) < 3:
        return query_offsets(instants)
    days, day_indices = np.unique(instants // DAY, return_inverse=True)
    offsets = query_offsets(days * DAY)[day_indices]
    is_transition_day = offsets != query_offsets((days + 1) * DAY)[day_indices]
    offsets[is_transition_day] = query_offsets(instants[is_transition_day])
    return offsets
