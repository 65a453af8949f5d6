"""Parsing of one period label: a year, half-year, quarter, month or week."""

import re
from datetime import datetime, timedelta
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

YEAR_PATTERN = r"(?:1[5-9]|2[01])\d\d"
MONTH_NAMES = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sept?(?:ember)?|oct(?:ober)?"
    "|nov(?:ember)?|dec(?:ember)?"
)
_MONTH_ABBREVIATIONS = [pattern[:3] for pattern in MONTH_NAMES.split("|")]
_SUBPERIOD = re.compile(
    rf"(?P<month>{MONTH_NAMES})\.?|annual(?: average| total)?"
    r"|(?P<prefix>a|h|half|s|q|qtr|quarter|m|w|wk|week)[ .-]?(?P<number>\d\d?)|(?P<quarter>[1-4])q",
    re.IGNORECASE,
)
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})(?:[-/:](?P<month>\d\d?)|[- :/_]?(?P<subperiod>[A-Za-z].*))")
_YEAR_LAST = re.compile(r"(?:(?P<month>\d\d?)[-/]|(?P<subperiod>[1-4]?[A-Za-z].*?)[- /]?)(?P<year>\d{4})")
_FISCAL_YEAR = re.compile(rf"(?i)(?:FY ?)?({YEAR_PATTERN}) ?[-/\u2013] ?(\d\d|\d{{4}})|FY ?({YEAR_PATTERN})")
_MAX_LABEL_LENGTH = 24


class Frequency(IntEnum):
    """The value is the maximum number of periods per year."""

    YEARS = 1
    HALF_YEARS = 2
    QUARTERS = 4
    MONTHS = 12
    WEEKS = 53


_FREQUENCY_BY_LETTER = dict(zip("ahsqmw", map(Frequency, (1, 2, 2, 4, 12, 53)), strict=True))


class Period(NamedTuple):
    frequency: Frequency
    year: int
    number: int = 1

    def get_start(self, *, cdc: bool = False) -> datetime:
        """Return the first day, which for a week is its Monday. Raise ValueError if the year has no such week."""
        if self.frequency != Frequency.WEEKS:
            return datetime(self.year, (self.number - 1) * 12 // self.frequency + 1, 1)
        # Week 1 contains 4 January. CDC weeks start on Sunday, which shifts that date by a day relative to Monday.
        anchor, next_anchor = (datetime(year, 1, 4) + timedelta(cdc) for year in (self.year, self.year + 1))
        monday = anchor + timedelta(7 * (self.number - 1) - anchor.weekday())
        if self.number < 1 or monday >= next_anchor - timedelta(next_anchor.weekday()):
            raise ValueError("no such week")
        return monday


def get_month_number(name: str) -> int:
    return _MONTH_ABBREVIATIONS.index(name[:3].casefold()) + 1


def parse_subperiod(cell: str) -> tuple[Frequency, int] | None:
    """Return (frequency, number) for a period without its year, such as Mar, Q1 or W06."""
    if not (match := _SUBPERIOD.fullmatch(cell.strip())):
        return None
    if match["month"]:
        return Frequency.MONTHS, get_month_number(match["month"])
    # The US Bureau of Labor Statistics labels an annual average M13, Q05 or S03.
    if match[0].upper() in ("M13", "Q05", "S03"):
        return Frequency.YEARS, 1
    frequency = _FREQUENCY_BY_LETTER["q" if match["quarter"] else (match["prefix"] or "a")[0].casefold()]
    number = int(match["number"] or match["quarter"] or 1)
    return (frequency, number) if 1 <= number <= frequency else None


def parse_period(label: str) -> Period | None:
    return _parse_short_label(label) if len(label) <= _MAX_LABEL_LENGTH else None


@lru_cache(maxsize=2**14)
def _parse_short_label(label: str) -> Period | None:
    if is_year(label):
        return Period(Frequency.YEARS, int(label))
    if not (match := _YEAR_FIRST.fullmatch(label) or _YEAR_LAST.fullmatch(label)):
        return None
    if match["month"]:
        month = int(match["month"])
        return Period(Frequency.MONTHS, int(match["year"]), month) if 1 <= month <= 12 else None
    subperiod = parse_subperiod(match["subperiod"])
    # A1 beside four digits is more likely an identifier.
    if subperiod is None or re.fullmatch(r"[Aa]\d", match["subperiod"]):
        return None
    return Period(subperiod[0], int(match["year"]), subperiod[1])


def is_year(label: str) -> bool:
    return bool(re.fullmatch(YEAR_PATTERN, label))


def parse_fiscal_year(label: str) -> int | None:
    """Return 2019 for 2019/20, 2019-2020 or FY2019."""
    if not (match := _FISCAL_YEAR.fullmatch(label)):
        return None
    return int(match[3] or match[1]) if match[3] or str(int(match[1]) + 1).endswith(match[2]) else None
