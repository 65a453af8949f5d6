"""Tests of `TimeIndex` on common calendars and time zones, with pandas and boolean masks as the reference."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sbmi_framework.errors import InputError
from sbmi_framework.timeaxis.notes import generate_time_notes
from sbmi_framework.timeaxis.stepping import TimeRequirements
from sbmi_framework.timeaxis.time_index import TimeIndex
from sbmi_framework.timeaxis.times import as_times

FREQUENCIES = "s min 7min 15min h 6h D 2D B W 28D SMS SME MS ME BMS BME WOM-3FRI LWOM-THU QS BQE 6MS YE BYE bh"
# Each entry is (pandas frequency, predicate for the open times, expected season lengths).
OPENING_HOURS = {
    "shop": ("h", lambda day, hour: (hour >= 7) & (hour < 17), (10, 70)),
    "bar": ("h", lambda day, hour: (hour >= 18) | (hour < 2), (8, 56)),
    "short Saturday": ("h", lambda day, hour: (hour >= 9) & (hour < np.select([day < 5, day == 5], [19, 14])), (55,)),
    "lunch": ("15min", lambda day, hour: (hour >= 9) & (hour < 17) & (hour // 1 != 12) & (day < 5), (28, 140)),
    "exchange": ("min", lambda day, hour: (hour >= 9.5) & (hour < 16) & (day < 5), (390, 1950)),
    "currencies": ("h", lambda day, hour: day < 5, (24, 120)),
    "three days": ("D", lambda day, hour: np.isin(day, (0, 2, 4)), (3, 3 * 365.25 / 7)),
    "Sunday to Thursday": ("D", lambda day, hour: ~np.isin(day, (4, 5)), (5, 5 * 365.25 / 7)),
}


def build_time_index(times, stepping=None):
    """Return the time index after `times`, and the observation number of each row."""
    time_index, positions, _ = TimeIndex().append_times(as_times(times), 0, stepping or TimeRequirements())
    return time_index, np.cumsum(positions.increments)


def assert_future_times_match(times, fitted_count, stepping=None):
    """Assert that the first `fitted_count` times predict the remaining ones, and return the time index."""
    time_index, t = build_time_index(times[:fitted_count], stepping)
    future = time_index.align_forecast_rows(
        len(times) - fitted_count, None, t[-1], stepping or TimeRequirements()
    ).times
    assert_array_equal(future.values, as_times(times[fitted_count:]).values)
    return time_index


@pytest.mark.parametrize("zone", [None, "Europe/London", "Australia/Sydney"])
@pytest.mark.parametrize("rule", FREQUENCIES.split())
def test_future_times_match_pandas(rule, zone):
    times = pd.date_range("2023-03-20", periods=120 if "Y" in rule else 400, freq=rule, tz=zone)
    assert not list(generate_time_notes(assert_future_times_match(times, 70), TimeRequirements()))


def test_minutely_calendar_has_no_drift_and_has_seasons():
    time_index = assert_future_times_match(pd.date_range("2024-01-01", periods=50_000, freq="min"), 40)
    assert time_index.calendar.periods == (1440, 10080)


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize(("rule", "is_open", "periods"), OPENING_HOURS.values(), ids=OPENING_HOURS)
def test_opening_hours_are_inferred(rule, is_open, periods, zone):
    times = pd.date_range("2023-02-03", "2023-03-25" if rule != "D" else "2023-07-01", freq=rule, tz=zone)
    times = times[is_open(times.day_of_week, times.hour + times.minute / 60)]
    assert assert_future_times_match(times, len(times) * 2 // 3, TimeRequirements(periods)).calendar.periods == periods
    assert_array_equal(build_time_index(times, TimeRequirements(periods))[1], np.arange(len(times)) + 1)


def test_daily_season_counts_closed_hours_but_forecast_skips_them():
    hours = pd.date_range("2024-05-06", periods=24 * 30, freq="h")
    retained_indices = np.flatnonzero((hours.hour >= 7) & (hours.hour < 17))
    time_index, t = build_time_index(hours[retained_indices[:-15]], TimeRequirements((24,)))
    future = time_index.align_forecast_rows(15, None, t[-1], TimeRequirements((24,)))
    assert_array_equal([*t, *(t[-1] + np.cumsum(future.increments))], retained_indices - retained_indices[0] + 1)


def test_closed_months_are_inferred():
    months = pd.date_range("2000-01-01", periods=240, freq="MS")
    assert assert_future_times_match(months[months.month.isin([5, 6, 7, 8, 9])], 60).calendar.periods == (5,)


@pytest.mark.parametrize(("rule", "period"), [("h", 24), ("D", 7), ("B", 5), ("bh", 8), ("BME", 12)])
def test_randomly_missing_rows_preserve_observation_indices(rule, period):
    times = pd.date_range("2003-02-03", periods=900, freq=rule)
    for occupancy in 0.9, 0.5 if rule == "bh" else 0.25:
        retained_indices = np.flatnonzero(np.random.default_rng(0).random(900) < occupancy)
        assert_array_equal(
            build_time_index(times[retained_indices], TimeRequirements((period,)))[1],
            retained_indices - retained_indices[0] + 1,
        )


@pytest.mark.parametrize("opens_later", [True, False])
def test_forecast_uses_latest_opening_days(opens_later):
    days = pd.date_range("2024-01-01", periods=200)
    days = days[(days.day_of_week < 6) | ((days.month > 3) == opens_later)]
    assert_future_times_match(days, len(days) - 20, TimeRequirements((7,)))


@pytest.mark.parametrize(("frequency", "decimals"), [(12, 2), (12, 3), (4, 2), (52, 3)])
def test_decimal_years_are_inferred(frequency, decimals):
    retained_indices = np.delete(np.arange(100), [5, 50, 51])
    time_index, t = build_time_index(
        np.round(1949 + retained_indices / frequency, decimals), TimeRequirements((frequency,))
    )
    assert time_index.calendar.periods == (frequency,)
    assert_array_equal(t, retained_indices + 1)
    assert time_index.generate_next_times(1).values == pytest.approx([1949 + 100 / frequency], abs=1e-9)


@pytest.mark.parametrize("is_zone_aware", [True, False])
@pytest.mark.parametrize("rule", ["h", "15min"])
def test_daily_season_follows_local_time_across_dst_transitions(rule, is_zone_aware):
    times = pd.date_range("2024-03-01", "2024-11-10", freq=rule, tz="Europe/Berlin")
    stepping = TimeRequirements((rows_per_day := {"h": 24, "15min": 96}[rule],))
    time_index, t = build_time_index(times if is_zone_aware else times.tz_localize(None), stepping)
    (rewind,) = time_index.rewinds
    period_indices = t - 1 - rewind.period_count * (t >= rewind.t)
    assert (np.diff(t) > 0).all()
    assert_array_equal(period_indices % rows_per_day, (times.hour + times.minute / 60) * rows_per_day / 24)
    assert "local clock" in " ".join(generate_time_notes(time_index, stepping))
    # Without a zone, the hour that spring skips is indistinguishable from absent rows.
    inserted_count = build_time_index(times if is_zone_aware else times.tz_localize(None))[0].inserted_row_count
    assert inserted_count == (0 if is_zone_aware else rows_per_day // 24)


def test_repeated_hour_is_rejected_outside_dst_transitions():
    hours = pd.date_range("2024-06-04", periods=50, freq="h")
    with pytest.raises(InputError, match="2024-06-05 02:00:00 repeats"):
        build_time_index(hours.insert(26, hours[26]))


def test_off_calendar_time_is_rejected_or_shares_a_period():
    days = pd.bdate_range("2024-01-01", periods=60).insert(50, pd.Timestamp("2024-03-09"))
    with pytest.raises(InputError, match=r"row 51 .*2024-03-09 falls between the periods of the working-day"):
        build_time_index(days, TimeRequirements((5,)))
    stepping = TimeRequirements((5,), has_automatic_seasons=True)
    time_index, t = build_time_index(days, stepping)
    assert (t[-1], time_index.rewinds) == (61, ((51, 1),))
    assert "1 row(s) fell between" in " ".join(generate_time_notes(time_index, stepping))


def test_time_halfway_between_periods_does_not_shift_later_rows():
    hours = np.array([*range(600), 600.5, 602, 603.5, 605, 606])
    assert (
        build_time_index(np.datetime64("2024-01-01") + (hours * 60).astype("timedelta64[m]"), TimeRequirements((24,)))[
            1
        ][-1]
        == 607
    )


def test_timeline_is_bounded_and_exact():
    time_index, seconds = TimeIndex(), pd.date_range("2024-01-01", periods=60_000, freq="s")
    for start, end in itertools.pairwise([*range(40), *range(40, 60_001, 1499), 60_000]):
        if end > start:
            time_index = time_index.append_times(as_times(seconds[start:end]), start, TimeRequirements())[0]
    assert 17_000 <= time_index.timeline.length <= 34_000
    assert_array_equal(time_index.get_times_at(np.arange(1, 60_001)).as_numpy(), seconds.to_numpy())


@pytest.mark.parametrize("has_rules", [True, False])
def test_later_times_are_converted_to_first_time_zone(has_rules):
    hours, stepping = pd.date_range("2024-03-01", periods=1000, freq="h", tz="Europe/Berlin"), TimeRequirements((24,))
    time_index, t = build_time_index(hours[:600] if has_rules else hours[:600].tz_convert("+01:00"), stepping)
    time_index = time_index.append_times(as_times(hours[600:].tz_convert("UTC")), t[-1], stepping)[0]
    notes = " ".join(generate_time_notes(time_index, stepping))
    assert (time_index.inserted_row_count, "another time zone" in notes) == (
        has_rules,
        not has_rules,
    )
