"""The holidays of a country or a market, from the `holidays` package."""

import collections
import datetime
import difflib
import functools
import re
import unicodedata
import warnings
from typing import Any, NamedTuple

import sbmi_framework as sbmi

# The years are fixed, so that a model does not depend on the date on which it is built.
_REFERENCE_YEARS = range(2015, 2031)
_MIN_OCCURRENCE_YEARS = 4
_MAX_EFFECTS = 30
# Some countries list every Sunday, which is seasonality rather than a holiday.
_MAX_DAYS_PER_YEAR = 40
_PARENTHETICAL_PATTERN = re.compile(r"\s*\([^()]*\)")


class Holiday(NamedTuple):
    """One occurrence of a holiday."""

    date: datetime.date
    name: str
    """The name without parenthetical remarks such as "(observed)"."""
    on_weekend: bool
    is_observed_day: bool
    """Whether the date is a holiday only because of the rules for observed days off."""


class Region(NamedTuple):
    """A country or market, with an optional subdivision and the holiday categories to include."""

    country: str
    subdivision: str | None
    categories: tuple[str, ...]
    is_legacy: bool = False
    """Whether the dates are those of version 1 of the holidays block."""

    def get_holidays(self, year: int) -> tuple[Holiday, ...]:
        return _load_year(self, year).holidays

    def is_weekend(self, date: datetime.date) -> bool:
        return _is_weekend(_load_year(self, date.year).calendar, date, self.is_legacy)

    def require_coverage(self, *years: int) -> None:
        """Raise `InputError` if the package lacks some or all holidays of one of `years`."""
        for year in () if self.is_legacy else years:
            if reason := _load_year(self, year).coverage_error:
                raise sbmi.InputError(
                    f"holidays({self.country}) needs the year {year}, which the package holidays does not cover: "
                    f"{reason} Remove those dates, or pass your own indicators to regression."
                )

    def find_weekday_holiday_names(self) -> set[str]:
        """Return the names of the holidays that are not always on a weekend."""
        all_holidays = (*self.get_holidays(year) for year in _REFERENCE_YEARS)
        return {holiday.name for holiday in all_holidays if not holiday.on_weekend}

    def find_recurring_holidays(self) -> tuple[tuple[str, str], ...]:
        """Return `(name, ISO date)` of each recurring holiday, in calendar order.

        The date is one that no other holiday shares, if such a date exists.
        """
        all_holidays = [*self.get_holidays(year) for year in _REFERENCE_YEARS]
        year_counts = collections.Counter(
            name for name, _ in dict.fromkeys((holiday.name, holiday.date.year) for holiday in all_holidays)
        )
        selected_names = {
            to_identifier(name): name
            for name, count in year_counts.most_common(_MAX_EFFECTS)
            if count >= _MIN_OCCURRENCE_YEARS
        }
        holidays_per_date = collections.Counter(holiday.date for holiday in all_holidays)
        occurrences_by_name = (
            [holiday for holiday in all_holidays if holiday.name == name] for name in selected_names.values()
        )
        representatives = [
            min(occurrences, key=lambda holiday: (holidays_per_date[holiday.date], holiday.is_observed_day))
            for occurrences in occurrences_by_name
        ]
        return tuple(
            (holiday.name, str(holiday.date))
            for holiday in sorted(representatives, key=lambda holiday: holiday.date.timetuple()[1:3])
        )


def to_identifier(name: str) -> str:
    """Convert a holiday name to a snake_case state name without accents."""
    unaccented = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
    return re.sub(r"\W+", "_", unaccented.lower().replace("'", "")).strip("_")


def _import_holidays() -> Any:
    try:
        import holidays
    except ImportError:
        raise sbmi.InputError("it needs the package holidays. Run: pip install holidays") from None
    return holidays


@functools.lru_cache(maxsize=32)
def _make_calendar_factory(region: Region) -> Any:
    """Validate `region`, and return a constructor of its calendars with a language independent of the locale."""
    package = _import_holidays()
    code, _, subdivision_suffix = region.country.partition("-")
    registry = {**package.registry.COUNTRIES, **package.registry.FINANCIAL}
    entries_by_name = {name.lower(): entry for entry in registry.values() for name in entry}
    if code.lower() not in entries_by_name:
        close_matches = [
            entries_by_name[name] for name in difflib.get_close_matches(code.lower(), entries_by_name, n=1)
        ]
        hint = "".join(f" Did you mean {entry[1]} ({entry[0]})?" for entry in close_matches)
        raise sbmi.InputError(f"no country has the code {code!r:.40}.{hint} Give an ISO code, such as US, GB or DE.")
    entry = entries_by_name[code.lower()]
    # The codes of one entry are not all aliases: each market of Euronext has its own class and holidays.
    class_name = entry[0] if region.is_legacy else next(name for name in entry if name.lower() == code.lower())
    calendar_class = getattr(package, class_name)
    empty_calendar = calendar_class()
    subdivision = region.subdivision or subdivision_suffix
    subdivisions = {
        str(name).upper().lstrip("0"): name
        for name in (*empty_calendar.subdivisions, *empty_calendar.subdivisions_aliases)
    }
    if subdivision and subdivision.upper().lstrip("0") not in subdivisions:
        supported = ", ".join(empty_calendar.subdivisions) or "none"
        raise sbmi.InputError(f"{code} has no subdivision {subdivision!r:.40}. It has: {supported}.")
    if unknown := set(region.categories) - set(empty_calendar.supported_categories):
        supported = ", ".join(empty_calendar.supported_categories)
        raise sbmi.InputError(f"{code} has no category {min(unknown)!r:.40}. It has: {supported}.")
    return functools.partial(
        calendar_class,
        **({"subdiv": subdivisions[subdivision.upper().lstrip("0")]} if subdivision else {}),
        categories=region.categories or None,
        language="en_US" if "en_US" in empty_calendar.supported_languages else empty_calendar.default_language,
    )


class _Year(NamedTuple):
    calendar: Any
    """The package's calendar."""
    holidays: tuple[Holiday, ...]
    coverage_error: str | None
    """The reason why `holidays` is incomplete, if it is."""


@functools.lru_cache(maxsize=1024)
def _load_year(region: Region, year: int) -> _Year:
    make_calendar = _make_calendar_factory(region)
    # The package warns if it has only some holidays of a year, as for India outside the range of its Hindu calendar.
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as package_warnings:
        calendar, unobserved_calendar = (
            make_calendar(years=year, observed=observed, expand=False) for observed in (True, False)
        )
    coverage_error = next((str(entry.message) for entry in package_warnings if entry.category is UserWarning), None)
    if not calendar.start_year <= year <= calendar.end_year:
        coverage_error = f"it has {calendar.start_year} to {calendar.end_year}."
    holidays = [
        Holiday(date, name, _is_weekend(calendar, date, region.is_legacy), date not in unobserved_calendar)
        for date in sorted(calendar)
        for name in dict.fromkeys(_PARENTHETICAL_PATTERN.sub("", full_name) for full_name in calendar.get_list(date))
    ]
    name_counts = collections.Counter(holiday.name for holiday in holidays)
    holidays = [holiday for holiday in holidays if name_counts[holiday.name] <= _MAX_DAYS_PER_YEAR]
    return _Year(calendar, tuple(holidays), coverage_error)


def _is_weekend(calendar: Any, date: datetime.date, is_legacy: bool) -> bool:
    # Some countries have changed their weekend, and the attribute `weekend` holds only the current one.
    return date.weekday() in calendar.weekend if is_legacy else bool(calendar.is_weekend(date))
