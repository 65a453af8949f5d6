"""Units of time, shared by the table reader and the time axis."""

from datetime import timedelta

import numpy as np
from numpy.typing import NDArray

type Timestamps = NDArray[np.datetime64]

# In microseconds.
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 3600 * SECOND
DAY = 86_400 * SECOND
# The entries for months and years are mean lengths.
SECONDS_PER_UNIT = dict(seconds=1, minutes=60, hours=3600, days=86400, weeks=604800, months=2629746, years=31556952)  # noqa: C408


def convert_to_unit(timestamps: Timestamps, unit: str) -> NDArray[np.float64]:
    """Return the time since 1970 in `unit`. Months and years follow the calendar, so monthly data step by 1."""
    if unit not in ("months", "years"):
        return timestamps.astype(np.int64) / (SECOND * SECONDS_PER_UNIT[unit])
    periods = timestamps.astype("datetime64[M]" if unit == "months" else "datetime64[Y]")
    start, end = (
        periods.astype(timestamps.dtype),
        (periods.view(np.int64) + 1).view(periods.dtype).astype(timestamps.dtype),
    )
    return np.asarray(periods.astype(np.int64) + (timestamps - start) / (end - start))


def format_duration(duration: timedelta) -> str:
    """Return `duration` as [-]H:MM:SS[.ffffff]."""
    minutes, remainder = divmod(abs(duration), timedelta(minutes=1))
    fraction = f".{remainder.microseconds:06}" if remainder.microseconds else ""
    return f"{'-' if duration.days < 0 else ''}{minutes // 60}:{minutes % 60:02}:{remainder.seconds:02}{fraction}"
