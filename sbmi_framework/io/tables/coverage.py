"""Calendar periods, and the test of whether a table's rows reach the end of its last period."""

import attrs
import numpy as np

from ..time_units import DAY, HOUR, Timestamps
from .cell_chunks import IntArray
from .utc_offsets import OffsetHistory

# (NumPy unit, units per period, units of the period elapsed on Thursday 1970-01-01)
_PERIOD_UNITS = {
    "hour": ("h", 1, 0),
    "day": ("D", 1, 0),
    "week": ("D", 7, 3),
    "month": ("M", 1, 0),
    "quarter": ("M", 3, 0),
    "year": ("Y", 1, 0),
}
_MAX_REFERENCE_PERIODS = 60
# Where rows arrive at irregular times, a shortfall below this fraction of the period is no evidence.
_MIN_SHORTFALL = 0.02


def to_period_numbers(timestamps: Timestamps, period: str) -> IntArray:
    unit, length, phase = _PERIOD_UNITS[period]
    if unit in ("h", "D"):  # integer division is several times faster than NumPy's cast
        counts = timestamps.view(np.int64) // (HOUR if unit == "h" else DAY)
    else:
        counts = timestamps.astype(f"datetime64[{unit}]").view(np.int64)
    return counts if length == 1 else (counts + phase) // length


def to_period_starts(numbers: IntArray, period: str) -> Timestamps:
    unit, length, phase = _PERIOD_UNITS[period]
    return (numbers * length - phase).astype(f"datetime64[{unit}]").astype("datetime64[us]")


def format_periods(starts: Timestamps, period: str) -> list[str]:
    labels = starts.astype(f"datetime64[{'m' if period == 'hour' else _PERIOD_UNITS[period][0]}]").astype(str).tolist()
    if period == "quarter":
        return [f"{label[:-3]}-Q{int(label[-2:]) // 3 + 1}" for label in labels]
    return [label.replace("T", " ") for label in labels]


def format_timestamp(microseconds: float) -> str:
    return str(np.datetime64(int(microseconds // 10**6), "s")).replace("T", " ").removesuffix(" 00:00:00")


@attrs.frozen
class Coverage:
    """How far into its latest periods a table has rows, over all series. Merging parts gives that of the whole."""

    last_times: tuple[float, ...] = ()
    """The time of the last row of each of the latest nonempty periods, in local microseconds since 1970."""
    weekdays: tuple[int, ...] = ()
    """The days of the week that have rows. Monday is 0."""
    offsets: OffsetHistory = OffsetHistory()

    def merge(self, other: Coverage, period: str) -> Coverage:
        times = np.unique([*self.last_times, *other.last_times])
        numbers = to_period_numbers(times.astype("datetime64[us]"), period)
        last_times = times[np.diff(numbers, append=numbers[-1:] + 1) > 0][-_MAX_REFERENCE_PERIODS - 1 :]
        weekdays = sorted({*self.weekdays, *other.weekdays})
        return Coverage(tuple(last_times.tolist()), tuple(weekdays), self.offsets.merge(other.offsets))

    def get_last_period(self, period: str) -> int:
        return int(to_period_numbers(np.array(self.last_times[-1:]).astype("datetime64[us]"), period)[0])

    def is_incomplete(self, period: str) -> bool:
        """Return whether the rows of the last period stop evidently earlier than those of the periods before it."""
        times = np.array(self.last_times).astype("datetime64[us]")
        numbers = to_period_numbers(times, period)
        starts, ends = to_period_starts(numbers, period), to_period_starts(numbers + 1, period)
        if len(times) < 2 or (times - starts == times[-1] - starts[-1]).all():
            return False
        remainders = (ends - times).astype(float)
        if period not in ("hour", "day"):
            # Days of the week that never have rows, such as a weekend, are not missing.
            days, end_days = times.astype("datetime64[D]"), ends.astype("datetime64[D]")
            is_closed = [weekday not in self.weekdays for weekday in range(7)]
            # Rows on the first of each month fall on arbitrary days of the week.
            if any(is_closed) and (days != days.astype("datetime64[M]")).any():
                remainders -= np.busday_count(days, end_days, is_closed) * float(DAY)
        low, median, high = np.quantile(remainders[:-1], [0.1, 0.5, 0.9], method="nearest")
        length = (ends[-1] - starts[-1]).astype(float)
        margin = 0 if low == high and len(times) > 2 else max(high - median, _MIN_SHORTFALL * length)
        return bool(remainders[-1] > high + margin)
