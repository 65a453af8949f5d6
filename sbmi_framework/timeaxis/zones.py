"""Time zone lookups. Instants, local times and offsets are integer microseconds; an offset is local time minus UTC."""

import datetime
import functools

import numpy as np

from ..io.time_units import DAY as DAY
from ..io.time_units import HOUR as HOUR
from ..io.time_units import MINUTE as MINUTE
from ..io.time_units import SECOND as SECOND
from ..io.time_zones import EPOCH as EPOCH
from ..io.time_zones import MICROSECOND as MICROSECOND
from ..io.time_zones import compute_utc_offsets as compute_utc_offsets
from ..io.time_zones import load_all_zones, query_utc_offset, to_datetime
from ..io.time_zones import resolve_zone as resolve_zone
from ..numerics import Array


def get_zone_name(zone: datetime.tzinfo | None) -> str | None:
    """Return a name that `resolve_zone` accepts, or None. Supports the zones of zoneinfo, pytz and dateutil."""
    names = (getattr(zone, attribute, None) for attribute in ("key", "zone", "_filename"))
    name = next((name.rpartition("zoneinfo/")[2] for name in names if isinstance(name, str)), None)
    return name if resolve_zone(name) is not None else None


def compute_offsets_at_local_times(zone: datetime.tzinfo, local_times: Array) -> Array:
    """Return the offset at each local time.

    An ambiguous time resolves to its first occurrence, and a nonexistent time to the following hour.
    """
    offsets_before = compute_utc_offsets(zone, local_times - DAY)
    offsets_after = compute_utc_offsets(zone, local_times + DAY)
    is_after_transition = (compute_utc_offsets(zone, local_times - offsets_before) != offsets_before) & (
        compute_utc_offsets(zone, local_times - offsets_after) == offsets_after
    )
    return np.where(is_after_transition, offsets_after, offsets_before)


@functools.lru_cache(maxsize=256)
def is_ambiguous_in_any_zone(local_time: float) -> bool:
    """Return whether `local_time` occurs twice in any time zone, because of a backward transition."""
    date = to_datetime(local_time)
    if 4 <= date.hour < 22:
        return False
    return any(zone.utcoffset(date) > zone.utcoffset(date.replace(fold=1)) for zone in load_all_zones().values())


def has_transition(start: float, start_offset: float, end: float, end_offset: float) -> bool:
    """Return whether any time zone has `start_offset` at the instant `start` and `end_offset` at the instant `end`."""
    return any(
        query_utc_offset(zone, start) == start_offset and query_utc_offset(zone, end) == end_offset
        for zone in load_all_zones().values()
    )
