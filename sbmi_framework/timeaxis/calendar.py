"""Calendars: the regular grid of time slots that underlies a series. `calendar_inference.py` infers them.

A *slot* is a grid point. A *closed* slot never has a row. A *period* is a slot that counts as a model step. Dates and
durations are in microseconds.
"""

import functools
import math
from typing import Any, Literal, NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from ..numerics import Array
from .zones import DAY, HOUR, MINUTE, SECOND

IntArray = NDArray[np.int64]
Mask = NDArray[np.bool_]

MONTH = 2_629_746 * SECOND
"""The mean length of a Gregorian month."""
_CALENDAR_NAMES = {
    MINUTE: "a minute apart",
    HOUR: "hourly",
    DAY: "daily",
    7 * DAY: "weekly",
    MONTH // 2: "twice-monthly",
    MONTH: "monthly",
    3 * MONTH: "quarterly",
    12 * MONTH: "yearly",
}
STEP_TOLERANCE = 0.3
"""The allowed deviation of a time, as a fraction of a step: months differ in length, and holidays shift weekly data."""

_MAX_SLOT_INDEX = 2.0**40


class MonthDays(NamedTuple):
    """A rule for the days of the month on which times fall.

    For example, the last business day is day 31, rolled backward to the nearest of Monday to Friday.
    """

    days: tuple[int, ...]
    """Days of the month, from 1. Day 31 means the last day of any month."""
    roll: Literal["forward", "backward"] = "forward"
    weekdays: str = "1111111"
    """The NumPy week mask, starting on Monday, of the weekdays to which a date is rolled."""

    def to_epoch_days(self, slots: IntArray) -> IntArray:
        """Convert slot indices to days since 1970. Each month since January 1970 has `len(days)` slots."""
        months, day_indices = np.divmod(slots, len(self.days))
        month_start, month_end = (
            (months + offset).astype("datetime64[M]").astype("datetime64[D]") for offset in (0, 1)
        )
        dates = np.minimum(
            month_start + np.array(self.days, "timedelta64[D]")[day_indices], month_end
        ) - np.timedelta64(1, "D")
        return np.asarray(np.busday_offset(dates, 0, self.roll, self.weekdays), np.int64)


class _CyclicSlots(NamedTuple):
    """A periodic subset of the slots. The *rank* of a slot is its index within that subset.

    `included` holds the sorted indices of the subset within one cycle of `cycle` slots.
    """

    included: IntArray
    cycle: int

    def to_ranks(self, slots: IntArray) -> IntArray:
        """Return the rank of each slot. An excluded slot has the rank of the last included slot before it."""
        cycle_counts, remainders = np.divmod(slots, self.cycle)
        return np.asarray(cycle_counts * len(self.included) + self.included.searchsorted(remainders, "right") - 1)

    def to_slots(self, ranks: IntArray) -> IntArray:
        cycle_counts, remainders = np.divmod(ranks, len(self.included))
        return np.asarray(cycle_counts * self.cycle + self.included[remainders])


@attrs.frozen(slots=False)
class Calendar:
    """A grid of slots `step` apart, with slot 0 at `origin`. Every slot that is not skipped is a period."""

    step: float
    origin: float
    kind: Literal["numbers", "decimal years", "dates"] = "dates"
    """Durations have the kind "dates"."""
    periods: tuple[float, ...] | None = None
    """The natural season lengths, in open slots and ascending. None for numeric times that are not years."""
    is_local: bool = True
    """Whether the grid is in local time rather than UTC."""
    month_days: MonthDays | None = None
    cycle_length: int = 1
    """The number of slots in the week or year over which `closed_slots` repeats."""
    closed_slots: tuple[int, ...] = ()
    """The slots of the cycle that never have a row, such as nights and weekends. Forecasts skip them."""
    skipped_slots: tuple[int, ...] = ()
    """The subset of `closed_slots` that the model's seasons do not count either."""

    @property
    def name(self) -> str:
        """An adjective for messages, such as "monthly"."""
        if self.kind != "dates":
            return "evenly spaced"
        return (
            "working-day"
            if self.skipped_slots and self.step == DAY
            else _CALENDAR_NAMES.get(round(self.step), "evenly spaced")
        )

    def to_slots(self, times: Array) -> IntArray:
        """Return the index of the slot nearest to each time."""
        return np.floor(np.clip((times - self.origin) / self.step, -_MAX_SLOT_INDEX, _MAX_SLOT_INDEX) + 0.5).astype(
            np.int64
        )

    def is_closed_at(self, time: float) -> bool:
        """The scalar form of `flag_closed_times`, which avoids NumPy's call overhead."""
        return math.floor((time - self.origin) / self.step + 0.5) % self.cycle_length in self._closed_slot_set

    def flag_closed_times(self, times: Array) -> Mask:
        """Return whether each time is in a closed slot."""
        return np.isin(self.to_slots(times) % self.cycle_length, self.closed_slots)

    def count_periods(self, times: Array) -> tuple[IntArray, Mask]:
        """Return `(period_counts, is_irregular)` for the `len(times) - 1` steps between consecutive times.

        A step that ends in a skipped slot has a count of 0. A step is irregular if its count is below 1, or if it
        differs from an integer number of slots by more than `STEP_TOLERANCE`.
        """
        steps = np.minimum((times[1:] - times[:-1]) / self.step, _MAX_SLOT_INDEX)
        period_counts = np.rint(steps).astype(np.int64)
        is_irregular = np.abs(steps - period_counts) > STEP_TOLERANCE
        if self.skipped_slots:
            slots = self.to_slots(times)
            ranks = self._period_slots.to_ranks(slots)
            period_counts = np.where(self._period_slots.to_slots(ranks[1:]) == slots[1:], np.diff(ranks), 0)
        elif is_irregular.any():
            # If each step were rounded separately, a time halfway between two periods would shift all later times.
            period_counts = np.where(is_irregular, np.diff(self.to_slots(times)), period_counts)
        return period_counts, is_irregular | (period_counts < 1)

    def shift_by_periods(self, times: Any, period_counts: IntArray) -> Array:
        """Shift each time by its entry of `period_counts`, which may be negative."""
        return self._shift_times(times, period_counts, self._period_slots)

    def generate_open_times(self, time: float, count: int) -> Array:
        """Return the times of the `count` open slots that follow `time`."""
        return self._shift_times(np.array([time]), np.arange(1, count + 1), self._open_slots)

    def _shift_times(self, times: Array, shifts: IntArray, subset: _CyclicSlots) -> Array:
        """Shift each time by its entry of `shifts`, counting only the slots in `subset`."""
        if not (self.closed_slots or self.month_days or self.kind == "decimal years"):
            return times + self.step * shifts
        slots = subset.to_slots(subset.to_ranks(self.to_slots(times)) + shifts)
        if self.month_days is None:
            return self.origin + self.step * slots
        stride = max(round(self.step / MONTH), 1)
        return self.month_days.to_epoch_days(self._origin_month_slot + stride * slots) * float(DAY) + self.origin % DAY

    @functools.cached_property
    def _origin_month_slot(self) -> int:
        """The index of `origin` in the slot numbering of `MonthDays`."""
        assert self.month_days is not None
        month = int(self.origin // MONTH)
        slots_per_month = len(self.month_days.days)
        candidates = np.arange((month - 2) * slots_per_month, (month + 3) * slots_per_month)
        return int(candidates[np.abs(self.month_days.to_epoch_days(candidates) - self.origin // DAY).argmin()])

    @functools.cached_property
    def _closed_slot_set(self) -> frozenset[int]:
        return frozenset(self.closed_slots)

    @functools.cached_property
    def _period_slots(self) -> _CyclicSlots:
        return _CyclicSlots(np.delete(np.arange(self.cycle_length), list(self.skipped_slots)), self.cycle_length)

    @functools.cached_property
    def _open_slots(self) -> _CyclicSlots:
        return _CyclicSlots(np.delete(np.arange(self.cycle_length), list(self.closed_slots)), self.cycle_length)
