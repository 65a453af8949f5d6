"""Dates that span several columns, such as year and month, or a date and a time of day."""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import date, timedelta
from itertools import accumulate, groupby

from ...errors import InputError
from .cell_chunks import AddNote, IntArray, Layout, quote_cell
from .cell_types import get_column, is_majority, is_text_date, parse_yearless_date
from .dates import expand_year, is_date, is_duration
from .intervals import INTERVAL_NAME, IntradayIntervals
from .periods import Frequency, is_year, parse_period, parse_subperiod

_NAMES_BY_ROLE = {
    "year": "year yr yy yyyy jahr année annee año ano anno",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mo mon mnth mm monat mois mes mês",
    "week": "week wk epiweek woche kw semaine semana",
    "day": "day dy dd doy tag jour dia día",
    "hour": "hour hr hh stunde heure hora",
    "minute": "minute min mn",
    "second": "second sec ss",
}
_ROLE_BY_NAME = {name: role for role, names in _NAMES_BY_ROLE.items() for name in names.split()}
_MAX_VALUES = {"year": 2199, "quarter": 4, "month": 13, "week": 53, "day": 366, "hour": 24, "minute": 59, "second": 59}
# The role of an unnamed integer column: after a year by its maximum, and otherwise by the previous role.
_ROLE_BY_MAXIMUM = {4: "quarter", 12: "month", 52: "week", 53: "week", 365: "day", 366: "day"}
_NEXT_ROLE = {"year": "month", "month": "day", "period": "day", "day": "hour", "date": "hour", "hour": "minute"}
_NEXT_ROLE["minute"] = "second"
_DOTTED_TIME = re.compile(r"\d\d?\.\d\d\.\d\d")
_DAY_ROLES = [{"date"}, {"year", "day"}, {"year", "day and month"}, {"year", "month", "day"}, {"year", "period", "day"}]
_TIME_ROLES = [set(), {"time"}, {"interval"}, {"hour"}, {"hour", "minute"}, {"hour", "minute", "second"}]
_VALID_ROLE_SETS = [
    *({"year", role} for role in ("quarter", "month", "week", "period")),
    *(day_roles | time_roles for day_roles in [*_DAY_ROLES, {"date", "day"}] for time_roles in _TIME_ROLES),
]


def _parse_integer(cell: str) -> int:
    if not _is_integer(cell):
        raise ValueError("not an integer")
    return int(re.sub(r"[.,]0+$", "", cell))


def _is_integer(cell: str) -> bool:
    return bool(re.fullmatch(r"\d{1,4}(?:[.,]0+)?", cell))


def _infer_role_from_name(name: str) -> str | None:
    """Use the first recognised word, so that "week of year" is a week."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    return next(filter(None, map(_ROLE_BY_NAME.get, words)), None)


def _infer_role_from_cells(cells: list[str]) -> str | None:
    predicates: dict[str, Callable[[str], object]] = {
        "period": parse_subperiod,
        "time": lambda cell: _DOTTED_TIME.fullmatch(cell) or (is_duration(cell) and is_date(cell)),
        "date": lambda cell: is_text_date(cell) or (re.fullmatch(r"\d{8}", cell) and is_date(cell)),
        "day and month": parse_yearless_date,
    }
    counts = ((role, sum(bool(predicate(cell)) for cell in cells)) for role, predicate in predicates.items())
    return next((role for role, count in counts if 2 * count > len(cells)), None)


def find_date_parts(layout: Layout, columns: Iterable[int]) -> tuple[int, ...]:
    """Return those of `columns` that form the most precise date, judging by their names and first cells."""
    columns_by_role: dict[str, int] = {}
    for column in columns:
        cells = get_column(layout.sample[:30], column)
        role = _infer_role_from_name(layout.names[column]) or ("year" if is_majority(is_year, cells) else "")
        max_value = _MAX_VALUES.get(role, -1)
        if is_majority(lambda cell: _is_integer(cell) and _parse_integer(cell) <= max_value, cells):  # noqa: B023
            columns_by_role.setdefault("minute" if role == "month" and "hour" in columns_by_role else role, column)
        elif (role := _infer_role_from_cells(cells) or "") in ("period", "time", "day and month"):
            columns_by_role.setdefault(role, column)
    candidates = [roles for roles in _VALID_ROLE_SETS if roles <= columns_by_role.keys()]
    if "week" in columns_by_role and "day and month" not in columns_by_role:
        # Beside a week, a day is more likely the day of the week than of the year.
        candidates = [roles for roles in candidates if "day" not in roles or roles & {"month", "period"}]
    best_roles = max(candidates, key=lambda roles: (len(roles), "week" in roles, "month" in roles), default=set())
    return tuple(column for role, column in columns_by_role.items() if role in best_roles)


def is_time_of_day_column(layout: Layout, column: int) -> bool:
    cells = get_column(layout.sample[:30], column)
    is_interval = INTERVAL_NAME.search(layout.names[column]) and len(set(cells)) > 1 and is_majority(_is_integer, cells)
    return bool(is_interval) or _infer_role_from_cells(cells) == "time"


class DateAssembler:
    """Joins the cells of several columns into date labels.

    A column's role is inferred from its cells, else its name, else its position and maximum. `scan_rows` returns the
    distinct rows of the columns in the whole table.
    """

    def __init__(
        self,
        names: Sequence[str],
        samples: Sequence[list[str]],
        scan_rows: Callable[[], set[tuple[str, ...]]],
        add_note: AddNote,
        *,
        is_ordered: bool,
    ) -> None:
        self._add_note, self._scan_rows = add_note, scan_rows
        self._year_changes = [(0, "")]  # (line, year)
        self._intervals: IntradayIntervals | None = None
        self._roles: list[str] = []
        samples = [[cell for cell in cells if cell] for cells in samples]
        for index, cells in enumerate(samples):
            self._roles.append(self._infer_role(index, names, cells) or "")
            if not self._roles[-1] and is_majority(parse_period, cells) and "date" not in self._roles:
                self._roles[-1] = "year"
        self._detect_intervals(names, samples)
        for index, name in enumerate(names):
            if not self._roles[index]:
                self._roles[index] = self._guess_role(index, name)
        roles = set(self._roles)
        self._fills_down = is_ordered and "year" in roles
        if roles & {"month", "week", "period"}:
            roles.discard("quarter")
        if roles not in _VALID_ROLE_SETS or len(set(self._roles)) < len(names):
            columns = ", ".join(f"{quote_cell(name)} ({role})" for name, role in zip(names, self._roles, strict=True))
            raise InputError(
                f"The columns {columns} do not form a date. Specify as `time` a year with its quarter, month or week; "
                "a year, month, day and hour; or a date and a time of day. Integer columns need such names."
            )

    def _infer_role(self, index: int, names: Sequence[str], cells: list[str]) -> str | None:
        named_role = _infer_role_from_name(names[index])
        role = _infer_role_from_cells(cells) or named_role
        if role == "period" and len(names) > 2 and named_role == "quarter":
            return "quarter"  # redundant beside a month
        return "minute" if role == "month" and self._roles[-1:] == ["hour"] else role

    def _guess_role(self, index: int, name: str) -> str:
        previous_role = self._roles[index - 1] if index else ""
        role = _NEXT_ROLE.get(previous_role)
        if len(self._roles) == 2 and previous_role != "date":
            cells = filter(_is_integer, {row[index] for row in self._scan_rows()})
            role = _ROLE_BY_MAXIMUM.get(max(map(_parse_integer, cells), default=0))
        if role:
            self._add_note(f"Column {quote_cell(name)} was read as the {role}. If that is wrong, rename it.")
        return role or "unknown"

    def _detect_intervals(self, names: Sequence[str], samples: Sequence[list[str]]) -> None:
        """Assign the role "interval" to an integer column that numbers equal intervals of a complete date."""
        for index, cells in enumerate(samples):
            other_roles = self._roles[:index] + self._roles[index + 1 :]
            is_month = other_roles == ["date"] and is_majority(parse_period, samples[1 - index])
            # A zero-padded number such as 0930 is a time of day.
            is_counter = is_majority(_is_integer, cells) and not any(re.fullmatch(r"0\d{3}", cell) for cell in cells)
            if (
                set(other_roles) in _DAY_ROLES
                and len(set(other_roles)) == len(other_roles)
                and is_counter
                and not is_month
            ):
                numbers_by_day: dict[str, set[int]] = {}
                for row in self._scan_rows():
                    with suppress(ValueError, OverflowError):
                        day = _format_day(dict(zip(other_roles, row[:index] + row[index + 1 :], strict=True)))
                        numbers_by_day.setdefault(day, set()).update([_parse_integer(row[index])])
                self._intervals = IntradayIntervals.from_numbers(names[index], numbers_by_day, self._add_note)
                if self._intervals:
                    self._roles[index] = "interval"
                    return

    def join_columns(self, columns: list[list[str]], lines: IntArray) -> list[str]:
        if self._fills_down and len(lines):
            index = self._roles.index("year")
            columns[index] = self._fill_down(columns[index], lines)
        rows = list(zip(*columns, strict=True))
        labels = {row: self._format_label(row) for row in set(rows)}
        return [labels[row] for row in rows]

    def _fill_down(self, years: list[str], lines: IntArray) -> list[str]:
        """Forward-fill empty years. Changes are recorded by line, because a lookahead pass also calls this."""
        if not all(years):
            self._add_note("Rows without a year were assigned the year of the row above.")
            previous_year = self._year_changes[bisect_left(self._year_changes, (lines[0], "")) - 1][1]
            years = list(accumulate(years, lambda previous, year: year or previous, initial=previous_year))[1:]
        for year, rows in groupby(zip(years, lines.tolist(), strict=True), key=lambda row: row[0]):
            if (line := next(rows)[1]) > self._year_changes[-1][0] and year != self._year_changes[-1][1]:
                self._year_changes.append((line, year))
        return years

    def _format_label(self, row: Sequence[str]) -> str:
        """Return a date label, or one that fails to parse if a part is invalid or missing."""
        cells = dict(zip(self._roles, row, strict=True))
        with suppress(ValueError, OverflowError):
            if all(row):
                day = _format_day(cells)
                if self._intervals:
                    return f"{day} {self._intervals.format_start(day, _parse_integer(cells['interval']))}"
                return day + _format_time(cells)
        return " | ".join(row)


def _format_day(cells: dict[str, str]) -> str:
    if "date" in cells and "day" not in cells:
        day = re.sub(r"[T ]00:00(:00(\.0+)?)?$", "", cells["date"])
        return date.fromisoformat(day).isoformat() if day.isdecimal() else day
    if "date" in cells:
        if not (period := parse_period(cells["date"])) or period.frequency != Frequency.MONTHS:
            raise ValueError("not a month")
        return date(period.year, period.number, _parse_integer(cells["day"])).isoformat()
    year = expand_year(str(_parse_integer(cells["year"])))
    if "day and month" in cells:
        return f"{cells['day and month'].replace('-', ' ')} {year}"
    month = _parse_integer(cells["month"]) if "month" in cells else None
    if "period" in cells:
        if not (subperiod := parse_subperiod(cells["period"])) or ("day" in cells and subperiod[0] != Frequency.MONTHS):
            raise ValueError("not a period")
        if subperiod[0] != Frequency.MONTHS:
            return f"{year} {cells['period']}"
        month = subperiod[1]
    if "day" in cells:
        number = _parse_integer(cells["day"])
        full_date = date(year, 1, 1) + timedelta(number - 1) if month is None else date(year, month, number)
        if full_date.year != year:
            raise ValueError("not a day of the year")
        return full_date.isoformat()
    if month is not None:
        return date(year, month, 1).isoformat()[:7]
    if "week" in cells:
        return f"{year}-W{_parse_integer(cells['week']):02}"
    return f"{year}-Q{_parse_integer(cells['quarter'])}"


def _format_time(cells: dict[str, str]) -> str:
    if time := cells.get("time"):
        return " " + (time.replace(".", ":") if _DOTTED_TIME.fullmatch(time) else time)
    if "hour" not in cells:
        return ""
    hour, minute = _parse_integer(cells["hour"]), _parse_integer(cells.get("minute", "0"))
    if len(cells["hour"]) > 2 and cells["hour"].isdecimal() and "minute" not in cells:  # 0930
        hour, minute = divmod(hour, 100)
    return f" {hour:02}:{minute:02}" + (f":{_parse_integer(cells['second']):02}" if "second" in cells else "")
