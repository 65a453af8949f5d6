"""Inference of a calendar from the first times of a series: its step, days of the month and closed slots.

Candidate calendars are generated in order of plausibility, and the first that fits nearly all steps is selected.
Later times revise it if they fall in closed slots or have a shorter step. Throughout, `seasons` holds the
model's season lengths in rows.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from ..numerics import Array
from .calendar import MONTH, STEP_TOLERANCE, Calendar, IntArray, Mask, MonthDays
from .times import TimeKind, Times
from .zones import DAY, HOUR, MINUTE, SECOND

# Bounds on the number of leading rows from which a calendar is inferred.
MIN_INFERENCE_ROWS = 32
MAX_INFERENCE_ROWS = 10_000
# Inferring opening hours requires three complete occurrences of every weekday.
_INTRADAY_INFERENCE_SPAN = 22 * DAY

_WEEKS_PER_YEAR = 365.25 / 7
_MONTH_STEPS = tuple(months * MONTH for months in (1, 2, 3, 4, 6, 12, 24, 36, 48, 60, 120))
# Standard step sizes, each with the relative error allowed for times with jitter.
_STANDARD_STEP_TOLERANCES = dict.fromkeys((HOUR, DAY, 7 * DAY, *_MONTH_STEPS), 0.12) | dict.fromkeys(
    (SECOND, *(minutes * MINUTE for minutes in (1, 2, 5, 10, 15, 20, 30))), 0.03
)
_PERIODS_PER_YEAR = (2, 3, 4, 6, 12, 13, 24, 26, 52, _WEEKS_PER_YEAR, 365, 365.25)
# A candidate calendar is rejected if a larger fraction of the steps does not fit it.
_MAX_IRREGULAR_FRACTION = 0.1
# Occupancy is the fraction of the slots that have a row.
_MIN_OCCUPANCY = 0.1
# Season lengths that count every calendar day, including non-working days.
_CALENDAR_DAY_SEASONS = (7, 14, 28, 364, 365, 366)
_MIN_DAYS_FOR_WEEKDAY_PATTERN = 14
# A slot is closed if the probability that all of its rows are missing at random is below this level.
_SIGNIFICANCE_LEVEL = 1e-3
_HIGH_OCCUPANCY = 0.9
# A shorter step is estimated from this many consecutive steps.
_STEP_REVISION_WINDOW = 8
STEP_REVISION_COUNTS = (8, 16, 32, 64)
"""A shorter step is tried when the number of irregular steps reaches each of these, for any split of the rows."""
# Integer period labels such as 202412 (a month) and 20244 (a quarter), as (multiplier of the year, periods per year).
_PERIOD_LABEL_FORMATS = ((100, 12), (10, 4))


def count_inference_rows(times: Times) -> int:
    """Return the number of leading rows from which the calendar is inferred before any revision.

    If it exceeds `len(times)`, any further row may change the calendar.
    """
    if times.kind == "numbers" or len(times) < MIN_INFERENCE_ROWS:
        return MIN_INFERENCE_ROWS
    if (
        not MINUTE / 2
        < _compute_lower_quartile(np.diff(times.values[:MIN_INFERENCE_ROWS]))
        < DAY * (1 - STEP_TOLERANCE)
    ):
        return MIN_INFERENCE_ROWS
    is_beyond_span = times.values[:MAX_INFERENCE_ROWS] >= times.values[0] + _INTRADAY_INFERENCE_SPAN
    return max(int(is_beyond_span.argmax()) + 1, MIN_INFERENCE_ROWS) if is_beyond_span.any() else MAX_INFERENCE_ROWS


def infer_calendar(times: Times, seasons: Sequence[float] = ()) -> Calendar | None:
    """Return the calendar of `times`, or None if no calendar fits the leading rows.

    `seasons` determines whether a slot that never has a row, such as Sunday, is a missing value or is skipped.
    """
    leading_times = times[: count_inference_rows(times)]
    if len(local_times := _get_distinct_local_times(leading_times)) < 2:
        return None
    calendar = next(_iter_fitting_calendars(local_times, times.kind, seasons), None)
    if calendar is None:
        return None
    if len(times) > len(leading_times):
        calendar = _revise_calendar(calendar, _get_distinct_local_times(times), times.kind, seasons)
    if calendar.kind == "dates" and calendar.step <= HOUR and not calendar.closed_slots:
        # Every hour is a period, so daylight saving time matters only if a season is an integer number of days.
        has_daily_season = any(_is_calendar_day_season(season, DAY / calendar.step) for season in seasons)
        return calendar if has_daily_season else attrs.evolve(calendar, is_local=False, origin=float(times.values[0]))
    return calendar


def _get_distinct_local_times(times: Times) -> Array:
    return np.unique(times.local[np.isfinite(times.values)])


def _fits_times(calendar: Calendar, times: Array) -> bool:
    return bool(calendar.count_periods(times)[1].mean() <= _MAX_IRREGULAR_FRACTION)


def _iter_fitting_calendars(times: Array, kind: TimeKind, seasons: Sequence[float]) -> Iterator[Calendar]:
    candidates = (
        _propose_numeric_calendars(times)
        if kind == "numbers"
        else _propose_date_calendars(times, seasons, kind == "dates")
    )
    return (candidate for candidate in candidates if _fits_times(candidate, times))


def _revise_calendar(calendar: Calendar, times: Array, kind: TimeKind, seasons: Sequence[float]) -> Calendar:
    """Return `calendar`, which fits the leading `times`, revised for the later ones that contradict it."""
    calendar = _open_occupied_slots(calendar, times, seasons)
    irregular_indices = np.flatnonzero(calendar.count_periods(times)[1]) + 1
    for irregular_count in STEP_REVISION_COUNTS:
        if irregular_count > len(irregular_indices):
            break
        earlier_times = times[: irregular_indices[irregular_count - 1] + 1]
        if finer_calendar := _infer_finer_calendar(calendar, earlier_times, kind, seasons):
            return _revise_calendar(finer_calendar, times, kind, seasons)
    return calendar


def _infer_finer_calendar(
    calendar: Calendar, times: Array, kind: TimeKind, seasons: Sequence[float]
) -> Calendar | None:
    """Return a calendar with the step of the last `times`, if that is shorter and also fits the earlier ones."""
    recent_times = times[-_STEP_REVISION_WINDOW - 1 :]
    if calendar.count_periods(recent_times)[1].mean() < 0.5:
        return None
    recent_calendar = next(_iter_fitting_calendars(recent_times, kind, ()), None)
    if recent_calendar is None or not (
        _MIN_OCCUPANCY * np.diff(times).mean() <= recent_calendar.step < (1 - STEP_TOLERANCE) * calendar.step
    ):
        return None
    finer_calendar = (
        recent_calendar if kind == "numbers" else _build_calendar(recent_calendar.step, times, seasons, kind == "dates")
    )
    supports_seasons = not seasons or _select_natural_seasons(finer_calendar, seasons)
    return finer_calendar if supports_seasons and _fits_times(finer_calendar, times) else None


def _select_natural_seasons(calendar: Calendar, seasons: Sequence[float]) -> set[float]:
    """Return the `seasons` that are within 1% of one of `calendar.periods`."""
    return {season for season in seasons for period in calendar.periods or () if abs(season / period - 1) < 0.01}


def _open_occupied_slots(calendar: Calendar, times: Array, seasons: Sequence[float]) -> Calendar:
    """Open the closed slots that contain one of `times`, unless that would misalign one of `seasons`."""
    if not calendar.closed_slots or not calendar.flag_closed_times(times).any():
        return calendar
    if calendar.kind == "numbers":
        return Calendar(calendar.step, calendar.origin, "numbers")
    is_open: Mask = np.ones(calendar.cycle_length, bool)
    is_open[list(calendar.closed_slots)] = False
    occupied_slots = calendar.to_slots(times) % calendar.cycle_length
    uniform_calendar = Calendar(
        calendar.step, calendar.origin, periods=get_natural_periods(calendar.step), month_days=calendar.month_days
    )
    if calendar.month_days is not None:
        is_open[occupied_slots] = True
        revised = _close_months(uniform_calendar, is_open, seasons)
    else:
        origin_slot = _get_origin_slot(calendar)
        is_open = np.roll(is_open, origin_slot).reshape(7, -1)
        has_uniform_hours = (is_open == np.outer(is_open.any(axis=1), is_open.any(axis=0))).all()
        is_open.flat[(occupied_slots + origin_slot) % calendar.cycle_length] = True
        if has_uniform_hours:
            # Every open day keeps the same hours, so that a daily season remains possible.
            is_open = np.outer(is_open.any(axis=1), is_open.any(axis=0))
        revised = _close_hours(uniform_calendar, is_open, is_open.any(axis=0), seasons)
    keeps_seasons = _select_natural_seasons(calendar, seasons) <= _select_natural_seasons(revised, seasons)
    return revised if keeps_seasons or not calendar.skipped_slots else calendar


def infer_recent_calendar(times: Times) -> Calendar | None:
    """Infer the calendar from the last rows of `times`. Return None if too few times are finite or none fits."""
    if len(times := times[np.isfinite(times.values)]) < MIN_INFERENCE_ROWS:
        return None
    return infer_calendar(times[-count_inference_rows(Times(-times.values[::-1], times.kind)) :])


def get_natural_periods(step: float) -> tuple[float, ...]:
    """Return the season lengths, in rows, of dates that are `step` microseconds apart with no closed slots."""
    if step in (DAY, 7 * DAY):
        return (7, 365.25) if step == DAY else (_WEEKS_PER_YEAR,)
    if step < DAY and DAY % step == 0:
        return (int(DAY // step), int(7 * DAY // step))[: 1 + (step >= MINUTE)]
    return (int(12 * MONTH // step),) if MONTH / 4 < step < 12 * MONTH and 12 * MONTH % step == 0 else ()


def _compute_lower_quartile(steps: Array) -> float:
    """Return the lower quartile of `steps`, which is robust to many missing rows and a few irregular ones."""
    return float(np.sort(steps)[(len(steps) - 1) // 4])


def _estimate_typical_step(times: Array) -> float:
    """Return the median of the steps that are within `STEP_TOLERANCE` of the lower quartile."""
    steps = np.diff(times)
    return float(np.median(steps[np.abs(steps / _compute_lower_quartile(steps) - 1) <= STEP_TOLERANCE]))


def _propose_numeric_calendars(times: Array) -> Iterator[Calendar]:
    """Yield candidate calendars for numeric times: decimal years if plausible, then a uniform grid."""
    step = _estimate_typical_step(times)
    first_time = float(times[0])
    are_years = first_time >= 1500 and times[-1] <= 2300
    if are_years and step < 1:
        # Decimal years are often rounded to few digits, so estimate the frequency from the full span.
        estimated_frequency = np.rint(np.diff(times) / step).sum() / (times[-1] - first_time)
        frequency = min(_PERIODS_PER_YEAR, key=lambda frequency: abs(estimated_frequency / frequency - 1))
        if abs(estimated_frequency / frequency - 1) < 0.002 + 0.011 / max(times[-1] - first_time, 0.2):
            origin = (
                round(first_time * frequency) / frequency
                if abs(first_time * frequency - round(first_time * frequency)) < 0.07
                else first_time
            )
            yield Calendar(1 / frequency, origin, "decimal years", (7, 365.25) if frequency >= 365 else (frequency,))
    are_integers = bool((times % 1 == 0).all() and np.abs(times).max() < 2**53)
    if are_integers and _are_date_labels(times):
        yield from _propose_label_calendars(times)
        return
    # A few uneven times are often within the tolerance of multiples of their shortest step by chance.
    step_counts = np.diff(times) / step
    if (np.rint(step_counts) == 1).sum() > 1 or np.allclose(step_counts, np.rint(step_counts), rtol=0, atol=0.01):
        yield Calendar(step, first_time, "numbers", () if are_years and step == 1 else None)
    # Most integers may have no row.
    if (
        are_integers
        and (divisor := np.gcd.reduce(np.diff(times).astype(np.int64))) >= _MIN_OCCUPANCY * np.diff(times).mean()
    ):
        yield Calendar(float(divisor), first_time, "numbers", () if are_years and divisor == 1 else None)


def _are_labels(times: Array, multiplier: int, max_remainder: int) -> bool:
    """Return whether each of the integers `times` is a year times `multiplier`, plus 1 to `max_remainder`."""
    years, remainders = np.divmod(times, multiplier)
    return bool(((years >= 1800) & (years <= 2200) & (remainders >= 1) & (remainders <= max_remainder)).all())


def _are_date_labels(times: Array) -> bool:
    """Return whether integers encode quarters, months, weeks or days, like 20241231, and so are not evenly spaced."""
    are_days = _are_labels(times // 100, 100, 12) and bool(((times % 100 >= 1) & (times % 100 <= 31)).all())
    return are_days or _are_labels(times, 100, 53) or _are_labels(times, 10, 4)


def _propose_label_calendars(times: Array) -> Iterator[Calendar]:
    """Yield the calendar of integer labels of months or quarters, which skips the integers that are no label."""
    for multiplier, period_count in _PERIOD_LABEL_FORMATS:
        if _are_labels(times, multiplier, period_count) and _estimate_typical_step(times) == 1:
            unused = (0, *range(period_count + 1, multiplier))
            yield Calendar(1.0, 0.0, "numbers", cycle_length=multiplier, closed_slots=unused, skipped_slots=unused)


def _propose_date_calendars(times: Array, seasons: Sequence[float], has_months: bool) -> Iterator[Calendar]:
    """Yield candidate calendars for dates or durations, the most plausible first. Durations have no months."""
    steps = np.diff(times)
    step = _round_to_standard_step(_estimate_typical_step(times), steps, seasons, has_months)
    yield _build_calendar(step, times, seasons, has_months)
    if DAY < step < 7 * DAY and (weekday_calendar := _build_calendar(DAY, times, seasons, has_months)).closed_slots:
        yield weekday_calendar
    # Most periods may have no row, for example if only days with a sale are listed.
    min_step = _round_to_standard_step(float(steps.min()), steps, (), has_months)
    if min_step < step and min_step in _STANDARD_STEP_TOLERANCES and min_step >= _MIN_OCCUPANCY * steps.mean():
        yield _build_calendar(min_step, times, seasons, has_months)


def _build_calendar(step: float, times: Array, seasons: Sequence[float], has_months: bool) -> Calendar:
    """Return a calendar with the nominal `step`, and with the days of the month and closed slots of `times`."""

    def build_uniform_calendar(step: float, month_days: MonthDays | None = None) -> Calendar:
        return Calendar(float(step), float(times[0]), periods=get_natural_periods(step), month_days=month_days)

    if step in _MONTH_STEPS and has_months:
        return _add_closed_months(build_uniform_calendar(step, infer_day_of_month(times)), times, seasons)
    if has_months and 9 * DAY < step < 17 * DAY and (multiple_days := _infer_multiple_month_days(times)):
        return build_uniform_calendar(MONTH // len(multiple_days.days), multiple_days)
    return (
        _add_opening_hours(build_uniform_calendar(step), times, seasons)
        if MINUTE <= step <= DAY and not DAY % step
        else build_uniform_calendar(step)
    )


def _round_to_standard_step(step: float, steps: Array, seasons: Sequence[float], has_months: bool) -> float:
    """Return the standard step that matches the estimate `step`, or else `step` rounded."""
    tolerances = {
        standard_step: tolerance
        for standard_step, tolerance in _STANDARD_STEP_TOLERANCES.items()
        if has_months or standard_step < MONTH
    }
    # With fewer than 4 steps, each may span a missing row. Prefer a step whose natural seasons match the model's.
    for standard_step in (HOUR, DAY, 7 * DAY, MONTH, 3 * MONTH) if len(steps) < 4 else ():
        periods = get_natural_periods(standard_step)
        if (
            standard_step in tolerances
            and set(periods) & set(seasons)
            and 1 <= round(step / standard_step) <= periods[0] / 2
        ):
            return float(standard_step)
    # Distinguish 28 days from a month: such steps are constant, apart from one hour at a daylight saving transition.
    max_deviation = HOUR if step > 2 * DAY else 1e-4 * step
    is_exact = len(steps) > 4 and (np.abs(steps - step * np.rint(steps / step)) <= max_deviation).all()
    for standard_step, tolerance in tolerances.items():
        if abs(step / standard_step - 1) < (1e-4 if is_exact else tolerance):
            return float(standard_step)
    return float(round(step / SECOND) * SECOND if step > 100 * SECOND else max(round(step), 1))


def _split_month_and_day(times: Array) -> tuple[IntArray, IntArray]:
    """Return the months since 1970 and the days of the month. The last day of any month is day 31."""
    dates = (times // DAY).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    is_last_day = (dates + np.timedelta64(1, "D")).astype("datetime64[M]") != months
    return months.astype(np.int64), np.where(is_last_day, 31, (dates - months).astype(np.int64) + 1)


def infer_day_of_month(times: Array) -> MonthDays:
    """Return the rule with one day per month that matches the most dates. Ties go to the simplest rule."""
    months, days = _split_month_and_day(times)
    dates = times // DAY
    fixed_day_rules = [MonthDays((day,)) for day in dict.fromkeys([int(np.bincount(days).argmax()), 31, 30, 29, 28])]
    if (fixed_day_rules[0].to_epoch_days(months) == dates).all():
        return fixed_day_rules[0]
    rolls: Any = ("backward", "forward")
    business_day_rules = [
        MonthDays((day,), roll, "1111100") for day in (31, 1, *np.unique(days).tolist()) for roll in rolls
    ]
    first_weekday = (int(dates[0]) + 3) % 7  # Monday is 0; 1970-01-01 was a Thursday.
    week_mask = "".join("1" if index == first_weekday else "0" for index in range(7))
    nth_weekday_rules = [
        *(MonthDays((day,), "forward", week_mask) for day in (1, 8, 15, 22)),
        MonthDays((31,), "backward", week_mask),
    ]
    return max(
        [*fixed_day_rules, *business_day_rules, *nth_weekday_rules],
        key=lambda rule: (rule.to_epoch_days(months) == dates).sum(),
    )


def _infer_multiple_month_days(times: Array) -> MonthDays | None:
    """Return a rule with two or three evenly spread days per month, such as pay days, or None if none matches."""
    days, counts = np.unique(_split_month_and_day(times)[1], return_counts=True)
    is_evenly_spread = np.diff(days, append=days[0] + 31).min() > 0.8 * 30 / len(days)
    return MonthDays(tuple(days.tolist())) if len(days) in (2, 3) and counts.min() > 1 and is_evenly_spread else None


def _add_closed_months(calendar: Calendar, times: Array, seasons: Sequence[float]) -> Calendar:
    """Close the months that never have a row, if `times` span at least two years with high occupancy."""
    cycle = max(round(12 * MONTH / calendar.step), 1)
    slots = calendar.to_slots(times)
    is_open = np.isin(np.arange(cycle), slots % cycle)
    if slots[-1] < 2 * cycle or len(slots) < _HIGH_OCCUPANCY * is_open.sum() * (slots[-1] // cycle):
        return calendar
    return _close_months(calendar, is_open, seasons)


def _close_months(calendar: Calendar, is_open: Mask, seasons: Sequence[float]) -> Calendar:
    """Close the slots of the year where `is_open`, which starts at the origin, is false."""
    if is_open.all():
        return calendar
    cycle, open_count = len(is_open), int(is_open.sum())
    closed = tuple(np.flatnonzero(~is_open).tolist())
    skipped = () if any(season % cycle == 0 for season in seasons) else closed
    periods = (open_count,) if open_count > 1 else ()
    return attrs.evolve(calendar, periods=periods, cycle_length=cycle, closed_slots=closed, skipped_slots=skipped)


def _get_origin_slot(calendar: Calendar) -> int:
    """Return the index of the origin among the slots of its day."""
    return int(calendar.origin % DAY // calendar.step)


def _add_opening_hours(calendar: Calendar, times: Array, seasons: Sequence[float]) -> Calendar:
    """Close the hours and weekdays that never have a row. `calendar.step` must divide a day.

    Days are indexed from the day of the origin, and slots within a day from midnight.
    """
    slots_per_day = round(DAY / calendar.step)
    origin_slot = _get_origin_slot(calendar)
    day_indices, slot_indices = np.divmod(calendar.to_slots(times) + origin_slot, slots_per_day)
    if day_indices[-1] * slots_per_day + slot_indices[-1] - origin_slot < len(times) and not (
        slots_per_day == 1 and 5 in seasons
    ):
        return calendar
    unique_days, day_positions = np.unique(day_indices, return_inverse=True)
    has_row = np.zeros((len(unique_days), slots_per_day), bool)
    has_row[day_positions, slot_indices] = True
    is_open_hour = _infer_open_hours(has_row, seasons)
    is_open_weekday = _infer_open_weekdays(
        unique_days, int(calendar.origin // DAY), [season / is_open_hour.sum() for season in seasons]
    )
    is_open = _refine_hours_by_weekday(np.outer(is_open_weekday, is_open_hour), has_row, unique_days % 7)
    return _close_hours(calendar, is_open, is_open_hour, seasons)


def _close_hours(calendar: Calendar, is_open: Mask, is_open_hour: Mask, seasons: Sequence[float]) -> Calendar:
    """Close the slots where `is_open`, of shape (7, slots per day), is false. `is_open_hour` covers all weekdays."""
    if is_open.all():
        return calendar
    slots_per_day, origin_slot = is_open.shape[1], _get_origin_slot(calendar)

    def list_closed_slots(weekly_mask: Mask) -> tuple[int, ...]:
        return tuple(np.flatnonzero(~np.roll(weekly_mask.ravel(), -origin_slot)).tolist())

    open_slots_per_week = int(is_open.sum())
    open_slots_per_day = set(is_open.sum(axis=1).tolist()) - {0}
    if slots_per_day == 1:
        periods: tuple[float, ...] = (open_slots_per_week, open_slots_per_week * 365.25 / 7)
    else:
        periods = tuple(
            sorted({open_slots_per_week, *(open_slots_per_day if len(open_slots_per_day) == 1 else ())} - {1})
        )
    if open_slots_per_week not in seasons and any(_is_calendar_day_season(season, slots_per_day) for season in seasons):
        skipped: tuple[int, ...] = ()
    elif open_slots_per_week not in seasons and 7 * is_open_hour.sum() in seasons:
        skipped = list_closed_slots(np.tile(is_open_hour, (7, 1)))
    else:
        skipped = list_closed_slots(is_open)
    if slots_per_day == 1 and any(_is_calendar_day_season(season, 1) for season in seasons):
        skipped = ()
    return attrs.evolve(
        calendar,
        periods=periods,
        cycle_length=7 * slots_per_day,
        closed_slots=list_closed_slots(is_open),
        skipped_slots=skipped,
    )


def _is_calendar_day_season(season: float, slots_per_day: float) -> bool:
    """Return whether a season of `season` rows spans full calendar days, so that it counts closed slots too."""
    days = season / slots_per_day
    return round(days) in _CALENDAR_DAY_SEASONS if slots_per_day == 1 else days % 1 == 0 or abs(days - 365.25) < 1.5


def _infer_open_hours(has_row: Mask, seasons: Sequence[float]) -> Mask:
    """Return a mask of the open slots of a day. All are open unless the evidence for a closure is sufficient.

    `has_row` has shape (days with data, slots per day). The first and last days may be incomplete.
    """
    is_open = np.asarray(has_row.any(axis=0))
    night_count = len(has_row) - 1
    first_slot = int(has_row[0].argmax())
    end_slot = len(is_open) - int(has_row[-1, ::-1].argmax())
    occupancy = has_row.sum() / (len(has_row) * is_open.sum() - is_open[:first_slot].sum() - is_open[end_slot:].sum())
    has_long_closure = is_open.mean() <= 0.75 or is_open.sum() in seasons
    is_significant = night_count >= 2 and (
        (1 - occupancy) ** night_count < _SIGNIFICANCE_LEVEL or is_open.sum() in seasons
    )
    return (
        is_open
        if is_significant or (night_count and has_long_closure and occupancy >= _HIGH_OCCUPANCY)
        else np.ones_like(is_open)
    )


def _infer_open_weekdays(days: IntArray, first_day: int, seasons: Sequence[float]) -> Mask:
    """Return a mask of the 7 open weekdays, starting with that of `first_day`.

    `first_day` is in days since 1970, `days` are relative to it, and `seasons` are in days.
    """
    has_row = np.bincount(days % 7, minlength=7) > 0
    week_count = int(days[-1] + 1) // 7
    occupancy = min(len(days) / (has_row.sum() * (days[-1] + 1) / 7), 1)
    is_significant = (1 - occupancy) ** week_count < _SIGNIFICANCE_LEVEL or occupancy >= _HIGH_OCCUPANCY
    if (days[-1] >= _MIN_DAYS_FOR_WEEKDAY_PATTERN and len(days) >= 6 and is_significant) or (
        has_row.sum() in seasons and days[-1] >= 7
    ):
        return has_row
    is_weekend = np.isin((first_day + np.arange(7)) % 7, (2, 3))  # The third day of 1970 was a Saturday.
    spans_weekend = days[-1] > np.flatnonzero(is_weekend).max() or 5 in seasons
    return ~is_weekend if spans_weekend and not (has_row & is_weekend).any() else np.ones(7, bool)


def _refine_hours_by_weekday(is_open: Mask, has_row: Mask, weekdays: IntArray) -> Mask:
    """Give each weekday with consistent hours, such as a short Saturday, its own row of `is_open`, in place.

    This applies only if most observed weekdays are consistent. `is_open` has shape (7, slots per day), and `weekdays`
    holds the weekday of each row of `has_row`.
    """
    complete_days = [has_row[1:-1][weekdays[1:-1] == weekday] for weekday in range(7)]
    consistent_weekdays = [
        weekday
        for weekday, day_masks in enumerate(complete_days)
        if len(day_masks) > 1 and (day_masks == day_masks[0]).all()
    ]
    for weekday in consistent_weekdays if 2 * len(consistent_weekdays) > len(set(weekdays.tolist())) else ():
        is_open[weekday] = has_row[weekdays == weekday].any(axis=0)
    return is_open
