"""The stored fields of a time index."""

from typing import Literal, NamedTuple, Self

from .calendar import Calendar
from .stepping import Rewind
from .timeline import Timeline
from .times import TimeKind

# If a larger fraction of the steps does not fit the calendar, a model step is not treated as one period.
MAX_IRREGULAR_FRACTION = 0.1


class TimeState(NamedTuple):
    """The fields of `TimeIndex`. `checkpoints/time_index.py` stores every one."""

    kind: TimeKind | Literal["counts"] = "counts"
    """The kind of the times. It is "counts" until a row has a time."""
    unit: str = "days"
    """The unit of `dt` for dates and durations."""
    zone: str | None = None
    offset: float | None = None
    """The UTC offset of the last time, or None if the dates are naive."""
    calendar: Calendar | None = None
    last_time: float | None = None
    """The time of the last row, as in `Times.values`."""
    calendar_time: float = 0.0
    """The time of the last row on the calendar: in local time if the calendar is."""
    timeline: Timeline = Timeline()
    provisional_row_count: int | None = 0
    """The number of trailing rows from which the provisional calendar was inferred. None once it is final."""
    absent_period_count: int = 0
    """The number of calendar periods that had no row."""
    irregular_step_count: int = 0
    """The number of irregular steps, which did not fit the calendar."""
    inserted_row_count: int = 0
    """The number of missing rows inserted for absent periods."""
    dropped_row_count: int = 0
    """The number of rows that a fit saved in format 3 had dropped. They repeat t in `timeline`."""
    off_calendar_row_count: int = 0
    """The number of rows between periods, or in a skipped slot, that share the previous row's seasonal index."""
    rewinds: tuple[Rewind, ...] = ()
    events: frozenset[str] = frozenset()
    """The recorded events: `mixed_zones`, `other_zone`, `clock_change`."""
    is_legacy: bool = False
    """Whether this is from a legacy checkpoint without the kind or zone, which the next times then determine."""
    first_weekday: int | None = None
    """The `Times.first_weekday` of the first rows."""

    def count_input_rows(self, observation_count: int) -> int:
        """Return the number of input rows that produced `observation_count` observations."""
        return observation_count - self.inserted_row_count + self.dropped_row_count

    def with_event(self, event: str) -> Self:
        return self._replace(events=self.events | {event})

    def is_regular(self, observation_count: int) -> bool:
        """Return whether nearly every step so far fits the calendar, and most periods are observations."""
        return (
            self.calendar is not None
            and self.irregular_step_count <= MAX_IRREGULAR_FRACTION * observation_count
            and self.absent_period_count - self.inserted_row_count <= observation_count
        )
