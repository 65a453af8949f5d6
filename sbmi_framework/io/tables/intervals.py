"""Equal intervals numbered within a day, such as the settlement periods 1 to 48 of an electricity market."""

import re
from typing import NamedTuple, Self

from ...errors import InputError
from .cell_chunks import AddNote, quote_cell
from .dates import DATE_ORDERS, parse_date

INTERVAL_NAME = re.compile(r"(?i)period|interval|slot|half.?hour|quarter.?hour|(?<![a-z])(sp|isp|ptu)(?![a-z])")
_INTERVALS_PER_HOUR = (2, 4, 6, 12)
# Daylight saving time starts and ends on a Sunday in these months.
_TRANSITION_MONTHS = (3, 4, 9, 10, 11)


def _is_possible_transition(day: str) -> bool:
    dates = filter(None, (parse_date(day, order) for order in DATE_ORDERS))
    return any(date.weekday() == 6 and date.month in _TRANSITION_MONTHS for date in dates)


class IntradayIntervals(NamedTuple):
    """The mapping from an interval's number to its local start time.

    Intervals count elapsed time from midnight, so a day with a daylight saving transition has an hour more or less.
    The zone is unknown, so the hour from 01:00 is the one that repeats or is skipped.
    """

    per_hour: int
    first_number: int
    extra_hours: dict[str, int]  # 1 or -1, by the label of a transition day

    @classmethod
    def from_numbers(cls, name: str, numbers_by_day: dict[str, set[int]], add_note: AddNote) -> Self | None:
        """Infer the interval length from the highest number. Return None if the numbers may be hours."""
        first_number = 0 if any(0 in numbers for numbers in numbers_by_day.values()) else 1
        counts = {day: max(numbers) + 1 - first_number for day, numbers in numbers_by_day.items()}
        max_count = max(counts.values(), default=0)
        per_hour = next((n for n in _INTERVALS_PER_HOUR if max_count in (23 * n, 24 * n, 25 * n)), None)
        if per_hour is None:
            if INTERVAL_NAME.search(name) and max_count not in (24, 25):
                raise InputError(
                    f"Column {quote_cell(name)} numbers only {max_count} intervals of a day, so their length is "
                    "unknown. Include a complete day of 24, 48, 96, 144 or 288 intervals, or use a time of day."
                )
            return None
        add_note(f"Column {quote_cell(name)} was read as {60 // per_hour}-minute intervals, each dated by its start.")
        extra_hours = {
            day: count // per_hour - 24
            for day, count in counts.items()
            if count in (23 * per_hour, 25 * per_hour) and _is_possible_transition(day)
        }
        if extra_hours:
            add_note("On days of 23 or 25 hours, the hour from 01:00 was assumed to be skipped or repeated.")
        return cls(per_hour, first_number, extra_hours)

    def format_start(self, day: str, number: int) -> str:
        hour, interval = divmod(number - self.first_number, self.per_hour)
        extra_hours = self.extra_hours.get(day, 0)
        if hour >= (2 if extra_hours > 0 else 1):
            hour -= extra_hours
        if not 0 <= hour < 24:
            raise ValueError("not an interval of the day")
        return f"{hour:02}:{interval * 60 // self.per_hour:02}"
