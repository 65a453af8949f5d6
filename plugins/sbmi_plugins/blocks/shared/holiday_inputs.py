"""The input columns of the holidays block: the number of days with each effect in the period of each row."""

import collections
import datetime
import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from sbmi_framework.numerics import Array

from .holiday_dates import Holiday, Region

_MAX_SUBSTITUTE_OFFSET_DAYS = 7
# The columns that follow those of the effects. The first three are inputs, as fractions of the last two.
_WEEKEND, _SUBSTITUTE, _ADJACENT_WEEKEND, _HOLIDAY_TOTAL, _ADJACENT_TOTAL = _EXTRA_COLUMNS = range(-5, 0)


@attrs.frozen(cache_hash=True)
class HolidaySchedule:
    """Assigns the days on and around the holidays of a region to effects."""

    region: Region
    named_holidays: tuple[tuple[str, str], ...]
    """The `(name, ISO date)` of each holiday with a separate effect."""
    effects: tuple[tuple[int, int | None], ...]
    """The `(day offset, index in named_holidays)` of each effect. The index None stands for all other holidays."""

    def get_holiday_indices(self) -> Mapping[str, int]:
        """Map the package's current holiday names to indices. A renamed holiday is identified by its date."""
        holiday_indices: dict[str, int] = {}
        for index, (name, iso_date) in enumerate(self.named_holidays):
            date = datetime.date.fromisoformat(iso_date)
            holidays = self.region.get_holidays(date.year)
            new_names = [
                holiday.name
                for holiday in holidays
                if holiday.date == date and holiday.name not in dict(self.named_holidays)
            ]
            is_renamed = bool(new_names) and all(holiday.name != name for holiday in holidays)
            holiday_indices.setdefault(new_names[0] if is_renamed else name, index)
        return holiday_indices


@attrs.frozen
class HolidayInput:
    """One dated input.

    There is one column per effect, which counts its days in a row's period. Three fractions follow: of the period's
    holidays on a weekend, of its holidays that are substitutes for those, and of its adjacent days on a weekend.
    """

    schedule: HolidaySchedule
    column: int
    weeks_end: bool | None
    """Read by the host. See `Model.dated_inputs`."""

    def __call__(self, starts: Any, ends: Any) -> Array:
        """Return the input for the periods from `starts` to `ends`, both datetime64 arrays of shape (rows,)."""
        first_days = starts.astype("datetime64[D]")
        last_days = np.maximum(ends.astype("datetime64[D]") - np.timedelta64(1, "D"), first_days)
        # A week that only overlaps a year without coverage is accepted.
        self.schedule.region.require_coverage(_get_year(last_days.min()), _get_year(first_days.max()))
        dates, totals = _compute_cumulative_counts(
            self.schedule, _get_year(first_days.min()), _get_year(last_days.max())
        )
        start_indices, end_indices = dates.searchsorted(first_days), dates.searchsorted(last_days, "right")

        def count_days(column: int) -> Array:
            return np.asarray(totals[column, end_indices] - totals[column, start_indices])

        if self.column < len(self.schedule.effects):
            return count_days(self.column)
        is_adjacent = self.column - len(totals) == _ADJACENT_WEEKEND
        return count_days(self.column) / np.maximum(count_days(_ADJACENT_TOTAL if is_adjacent else _HOLIDAY_TOTAL), 1)


def _get_year(date: np.datetime64) -> int:
    return int(date.astype("datetime64[Y]").astype(int)) + 1970


@functools.lru_cache(maxsize=32)
def _compute_cumulative_counts(schedule: HolidaySchedule, first_year: int, last_year: int) -> tuple[Any, Array]:
    """Return sorted dates, and the cumulative sum of each column before each date, (columns, dates + 1)."""
    region = schedule.region
    holidays = [*region.get_holidays(year) for year in range(first_year - 1, last_year + 2)]
    holiday_indices = schedule.get_holiday_indices()
    columns = {effect: column for column, effect in enumerate(schedule.effects)}
    column_count = len(columns) + len(_EXTRA_COLUMNS)
    adjacent_offsets = {offset for offset, _ in columns if offset}
    holiday_dates = {holiday.date for holiday in holidays}
    substitutes = _find_substitutes(holidays)
    # A holiday that is always on a weekend, such as Easter Sunday, has its full effect there.
    weekday_names = region.find_weekday_holiday_names()

    def get_column(holiday: Holiday, offset: int) -> int:
        return columns.get((offset, holiday_indices.get(holiday.name)), columns[offset, None])

    indicators: dict[datetime.date, Array] = collections.defaultdict(lambda: np.zeros(column_count))
    for holiday in holidays:
        indicators[holiday.date][[get_column(holiday, 0), _HOLIDAY_TOTAL]] = 1
        indicators[holiday.date][[_WEEKEND, _SUBSTITUTE]] = (
            holiday.on_weekend and holiday.name in weekday_names,
            holiday in substitutes and not holiday.on_weekend,
        )
        for offset in () if holiday in substitutes else adjacent_offsets:
            if (date := holiday.date + datetime.timedelta(offset)) not in holiday_dates:
                indicators[date][[get_column(holiday, offset), _ADJACENT_TOTAL]] = 1
                indicators[date][_ADJACENT_WEEKEND] = region.is_weekend(date)
    if not region.is_legacy:
        # Holidays that coincide are one day off, which has the mean of their effects.
        for date in holiday_dates:
            indicators[date][: len(columns)] /= indicators[date][: len(columns)].sum()
    dates = sorted(indicators)
    totals = np.cumsum([np.zeros(column_count), *(indicators[date] for date in dates)], axis=0)
    return np.array(dates, "datetime64[D]"), totals.T


def _find_substitutes(holidays: list[Holiday]) -> set[Holiday]:
    """Return the days off that are observed for a holiday on a weekend."""
    weekend_occurrences = {
        (holiday.name, holiday.date.toordinal())
        for holiday in holidays
        if holiday.on_weekend and not holiday.is_observed_day
    }
    offsets = range(-_MAX_SUBSTITUTE_OFFSET_DAYS, _MAX_SUBSTITUTE_OFFSET_DAYS + 1)
    return {
        holiday
        for holiday in holidays
        if holiday.is_observed_day
        and any((holiday.name, holiday.date.toordinal() + offset) in weekend_occurrences for offset in offsets)
    }
