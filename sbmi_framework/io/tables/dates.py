"""Parsing of one date, time of day or duration. No result depends on the current date or the local time zone."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import pairwise

lazy from dateutil import parser

from ..time_zones import EPOCH
from .periods import MONTH_NAMES, parse_fiscal_year, parse_period

DATE_ORDERS = ("dmy", "mdy", "ymd")
# A date whose field order must be inferred. Group 2 is the separator, and group 5 the time of day.
NUMERIC_DATE = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d)(.*)")
_YEAR_FIRST_DATE = re.compile(r"(\d{4})([./-])(\d{1,2})\2(\d{1,2})(?!\d)(.*)")
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?: ?([AP])M)?", re.IGNORECASE)
# What may follow a time of day, such as Z, +01:00, GMT+1 or p.m.
_ZONE_SUFFIX = re.compile(r" *[A-Za-z+(-][\w .:+()-]*")
_DATE_AND_TIME = re.compile(rf"([^:]*\d),? ({_TIME_OF_DAY.pattern})", re.IGNORECASE)
_SHORT_YEAR_DATE = re.compile(r"(\d\d?[- ][A-Za-z]{3,9}[- ])(\d\d)(?![\d:])(.*)")
_SHORT_YEAR_MONTH = re.compile(r"([A-Za-z]{3,9})\.?(?:[-/ ]| ?')(\d\d)")
# 26:30:00 as in spreadsheets, or 1 days 02:30:00 as in Python and pandas. 2024:01 is a month instead.
_DURATION = re.compile(
    r"(?=.)(?!\d{4,}:\d\d$)(?:(-?\d+) days?(?:,? \+?|$))?(?:(-?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?)?"
)
_MAX_DATE_LENGTH = 64


def expand_year(digits: str) -> int:
    """Map two digits to 1969-2068, as POSIX does."""
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)


def _resolve_time_zone(name: str | None, offset: int | None) -> tzinfo | None:
    if offset is None and name is not None:
        raise ValueError("abbreviations such as CST are ambiguous")
    return None if offset is None else timezone(timedelta(seconds=offset))


@lru_cache(maxsize=4096)
def _parse_with_dateutil(text: str) -> datetime:
    # dateutil takes absent fields from `default`, so two defaults reveal whether the year or month is absent.
    defaults = datetime(4, 1, 1), datetime(8, 3, 1)
    dates: set[datetime] = {parser.parse(text, default=default, tzinfos=_resolve_time_zone) for default in defaults}
    if len(dates) > 1 or f"{min(dates).year:04}" not in text:
        raise ValueError("no month or year")
    return dates.pop()


def _add_time_of_day(date: datetime, text: str) -> datetime:
    if not (text := text.strip(" ,.T")):
        return date
    if not (match := _TIME_OF_DAY.match(text)):
        raise ValueError("not a time of day")
    if match.end() < len(text):
        if not _ZONE_SUFFIX.fullmatch(text, match.end()):
            raise ValueError("not a time zone")
        with suppress(ValueError):
            return datetime.fromisoformat(f"{date.date()} {text}")
        return _parse_with_dateutil(f"{date.date()} {text}")
    hour, minute, second = int(match[1]), int(match[2]), float((match[3] or "0").replace(",", "."))
    if match[4] and hour <= 12:
        hour = hour % 12 + (12 if match[4] in "Pp" else 0)
    # 24:00 is the end of the day. As in polars, a leap second is the first second of the next minute.
    if minute >= 60 or second >= 61 or (hour, minute, second) > (24, 0, 0):
        raise ValueError("not a time of day")
    return date + timedelta(hours=hour, minutes=minute, seconds=second)


def _parse_text(text: str, order: str) -> datetime:
    if match := NUMERIC_DATE.fullmatch(text):
        fields = dict(zip(order, match.group(1, 3, 4), strict=True))
        return _add_time_of_day(datetime(expand_year(fields["y"]), int(fields["m"]), int(fields["d"])), match[5])
    if (period := parse_period(text)) and not text.isdecimal():
        return period.get_start()
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    if match := _YEAR_FIRST_DATE.fullmatch(text):
        return _add_time_of_day(datetime(int(match[1]), int(match[3]), int(match[4])), match[5])
    if match := _DURATION.fullmatch(text):
        days, hours, minutes, seconds = (float(field or 0) for field in match.group(1, 3, 4, 5))
        duration = timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return EPOCH + timedelta(days) + (-duration if match[2] else duration)
    if _TIME_OF_DAY.fullmatch(text):
        return _add_time_of_day(EPOCH, text)
    if not re.search(MONTH_NAMES, text, re.IGNORECASE):
        raise ValueError("not a date")
    # dateutil is slow, so the day is parsed, and cached, without its time.
    if (match := _DATE_AND_TIME.fullmatch(text)) and len(re.findall(r"\d+", match[1])) == 2:
        return _add_time_of_day(_parse_text(match[1], order), match[2])
    if match := _SHORT_YEAR_DATE.fullmatch(text):
        text = f"{match[1]}{expand_year(match[2])}{match[3]}"
    elif match := _SHORT_YEAR_MONTH.fullmatch(text):
        text = f"{match[1]} {expand_year(match[2])}"
    return _parse_with_dateutil(text)


def parse_date(cell: str, order: str) -> datetime | None:
    """Return the date in `cell`, or None. A duration counts from `EPOCH`. `order` applies to 01/02/2024."""
    if len(text := cell.strip()) <= _MAX_DATE_LENGTH:
        with suppress(ValueError, ArithmeticError):
            if (date := _parse_text(text, order)).tzinfo:
                date.astimezone(UTC)  # raises if the instant is out of range
            return date
    return None


def is_duration(cell: str) -> bool:
    """Return whether `cell` is a duration or a time of day without a date."""
    return bool(_DURATION.fullmatch(cell.strip()) or _TIME_OF_DAY.fullmatch(cell.strip()))


def is_date(cell: str) -> bool:
    # The validity of a period such as week 53 depends on the rest of its column.
    if parse_fiscal_year(text := cell.strip()) or (parse_period(text) and not text.isdecimal()):
        return True
    return any(parse_date(text, order) for order in (DATE_ORDERS if NUMERIC_DATE.match(text) else DATE_ORDERS[:1]))


def infer_date_orders(cells: Iterable[str]) -> list[str]:
    """Return the orders of day, month and year that are consistent with `cells`."""
    orders = list(DATE_ORDERS)
    previous_dates: dict[str, datetime] = {}
    directions: dict[str, set[bool]] = {order: set() for order in orders}
    uses_dots, previous_text = True, None
    for cell in cells:
        if not (match := NUMERIC_DATE.match(cell)) or (text := cell[: match.start(5)]) == previous_text:
            continue
        previous_text, uses_dots = text, uses_dots and match[2] == "."
        # A cell that is invalid in every order is no evidence.
        if dates := {order: date for order in orders if (date := parse_date(text, order))}:
            if len(orders := list(dates)) == 1:
                return orders
            for order, date in dates.items():
                if date != previous_dates.get(order, date):
                    directions[order].add(date > previous_dates[order])
            previous_dates = dates
    # Orders in which the dates are monotonic are preferred. No locale writes the month first with dots.
    orders = [order for order in orders if len(directions[order]) < 2] or orders
    return [order for order in orders if not (uses_dots and order == "mdy")] or orders


def is_day_or_year_ambiguous(labels: Iterable[str]) -> bool:
    """Return whether the first distinct labels are like Jan-15 and Jan-16, which may be consecutive days."""
    matches = filter(None, map(_SHORT_YEAR_MONTH.fullmatch, list(dict.fromkeys(labels))[:4]))
    return any(
        first[1] == second[1] and max(int(first[2]), int(second[2])) <= 31 for first, second in pairwise(matches)
    )
