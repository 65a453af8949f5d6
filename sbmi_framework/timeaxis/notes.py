"""Notes for the user about times that did not map one row to one model step."""

from collections.abc import Iterator

from .stepping import TimeRequirements
from .time_index import TimeIndex
from .zones import DAY


def generate_time_notes(time_index: TimeIndex, stepping: TimeRequirements) -> Iterator[str]:
    """Yield one note for each irregularity that `time_index` has recorded and that affects the model."""
    calendar = time_index.calendar
    calendar_name = calendar.name if calendar else "known"
    if "mixed_zones" in time_index.events:
        yield "Some dates had a time zone and some had none. Those without one were interpreted as UTC."
    if "other_zone" in time_index.events and stepping.seasons:
        yield (
            "Some dates were in another time zone than the first, for which only a UTC offset is known. The seasons "
            "use that offset and ignore later daylight saving transitions. Give all dates in one time zone."
        )
    if time_index.inserted_row_count:
        yield (
            f"The {'times' if time_index.kind == 'numbers' else 'dates'} are {calendar_name}, "
            f"and {time_index.inserted_row_count:,} absent period(s) were treated as missing."
        )
    if time_index.off_calendar_row_count:
        yield (
            f"{time_index.off_calendar_row_count:,} row(s) fell between the periods of the {calendar_name} calendar. "
            "Each is a second observation of the previous row's seasonal index."
        )
    has_local_intraday_season = calendar and calendar.is_local and calendar.step < DAY and stepping.seasons
    if has_local_intraday_season and ("clock_change" in time_index.events or _has_repeated_hour(time_index)):
        yield "The seasons follow the local clock. For solar time, give the times in UTC."
    if stepping.advances_per_row and (
        irregularities := " and ".join(_describe_irregularities(time_index, calendar_name))
    ):
        advice = "Use a model with irregular=true."
        if stepping.seasons:
            advice = "Its seasons may be misaligned. Give a row for every period, using missing values where needed."
        subject = "a part of the model that does not read p.dt" if stepping.uses_dt else "the model"
        yield f"The times are uneven ({irregularities}), but {subject} takes each row as one step. {advice}"


def _has_repeated_hour(time_index: TimeIndex) -> bool:
    return len(time_index.rewinds) > time_index.off_calendar_row_count


def _describe_irregularities(time_index: TimeIndex, calendar_name: str) -> Iterator[str]:
    if (
        time_index.calendar is None
        and time_index.kind != "counts"
        and (time_index.provisional_row_count is None or time_index.provisional_row_count > 2)
    ):
        yield "they match no calendar"
    if time_index.irregular_step_count:
        yield f"{time_index.irregular_step_count:,} step(s) do not fit the {calendar_name} calendar"
