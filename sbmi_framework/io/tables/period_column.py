"""Period labels whose meaning depends on the whole column, and columns that mix several frequencies."""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from itertools import repeat

from ...errors import InputError
from .cell_chunks import AddNote, SeriesKey, quote_cell
from .periods import MONTH_NAMES, Frequency, Period, is_year, parse_fiscal_year, parse_period

# A year followed by the number of a quarter, month or week, such as 201910.
_COMPACT_PERIOD = re.compile(r"(?:1[89]|2[01])\d\d\d\d?")
_SHORT_YEAR_MONTH = re.compile(rf"({MONTH_NAMES})\.?(?:[-/ ]| ?')\d\d", re.IGNORECASE)
_FULL_DATE = re.compile(r"\d+([-/.])\d+\1\d+")
_PERIOD_LETTERS = {"quarters": "Q", "months": "M", "weeks": "W", "cdc-weeks": "W"}
# More than the weeks of four centuries, so a column with more distinct labels does not contain periods.
_MAX_LABEL_COUNT = 2**15


def _get_frequency(label: str) -> Frequency | None:
    period = parse_period(label)
    return period.frequency if period else Frequency.MONTHS if _SHORT_YEAR_MONTH.fullmatch(label) else None


def _count_week_conflicts(weeks: Collection[Period], *, cdc: bool) -> tuple[int, int]:
    """Count the weeks that the calendar lacks, and the weeks 53 of the calendar that the data skip."""

    def is_valid(week: Period) -> bool:
        with suppress(ValueError):
            return bool(week.get_start(cdc=cdc))
        return False

    year_ends = [week for week in weeks if week.number == 52 and week._replace(year=week.year + 1, number=1) in weeks]
    skipped_weeks = {week._replace(number=53) for week in year_ends}.difference(weeks)
    return sum(not is_valid(week) for week in weeks), sum(map(is_valid, skipped_weeks))


def _infer_compact_convention(labels: Collection[str]) -> str:
    """Return the value of `periods` for labels such as 201910."""
    if not all(map(_COMPACT_PERIOD.fullmatch, labels)) or len(set(map(len, labels))) != 1:
        return "numbers"
    has_several_years, numbers = len({label[:4] for label in labels}) > 1, {int(label[4:]) for label in labels}
    if has_several_years and numbers == {1, 2, 3, 4}:
        return "quarters"
    if len(min(labels)) == 5 or min(numbers) < 1 or max(numbers) > 53:
        return "numbers"
    if has_several_years and max(numbers) == 13:
        raise InputError(
            f"Times such as {quote_cell(max(labels, key=lambda label: label[4:]))} may be annual totals among months, "
            "or the last of 13 periods. Specify `periods='months'` to skip them, or omit `time`."
        )
    return "months" if max(numbers) <= 12 else "weeks" if max(numbers) >= 52 or not has_several_years else "numbers"


class PeriodColumn:
    """Rewrites context-dependent labels unambiguously, and selects one frequency per series.

    `convention` is the specified or inferred value of `TableOptions.periods`.
    """

    def __init__(self, name: str, convention: str | None, add_note: AddNote, add_convention_note: AddNote) -> None:
        self._name, self.convention = quote_cell(name), convention
        self._add_note, self._add_convention_note = add_note, add_convention_note
        self._frequencies: dict[SeriesKey | None, Frequency] = {}  # the default is under None

    @property
    def has_mixed_frequencies(self) -> bool:
        return bool(self._frequencies)

    def scan_labels(
        self, sample: list[str], chunks: Iterable[tuple[list[str], list[SeriesKey] | None, list[bool]]]
    ) -> None:
        """Infer the convention and frequencies, if `sample` has periods. A chunk is (labels, keys, has_value)."""
        if not any(
            _get_frequency(cell) or parse_fiscal_year(cell) or _COMPACT_PERIOD.fullmatch(cell) for cell in sample
        ):
            return
        all_labels: set[str] = set()
        # A compact label has no frequency until the convention is known, so it is recorded as 0.
        observed_frequencies: set[tuple[SeriesKey | None, int | None]] = set()
        for labels, keys, has_value in chunks:
            # Shorter numbers belong to footnotes.
            frequencies = {
                label: 0 if _COMPACT_PERIOD.fullmatch(label) else _get_frequency(label)
                for label in set(labels)
                if len(label) > 3 and re.search(r"\d\d", label)
            }
            all_labels |= frequencies.keys()
            rows = set(zip(keys or repeat(None), map(frequencies.get, labels), has_value, strict=False))
            observed_frequencies |= {(key, frequency) for key, frequency, is_observed in rows if is_observed}
            if len(all_labels) > _MAX_LABEL_COUNT:
                break
        requested_frequency = Frequency.__members__.get((self.convention or "").removeprefix("cdc-").upper())
        self._infer_convention(
            {label for label in all_labels if label[:4].isdecimal() or parse_period(label) or parse_fiscal_year(label)}
        )
        present = sorted(set(filter(None, map(self._get_label_frequency, all_labels))))
        # Among full dates, a month or quarter is another spelling of its first day.
        if len(present) < 2 or any(map(_FULL_DATE.match, all_labels)):
            return
        if requested_frequency in present:
            self._frequencies[None] = Frequency(requested_frequency or 0)
        elif self.convention != "years":
            for key, frequency in observed_frequencies:
                if frequency is not None:
                    self._frequencies[key] = max(
                        Frequency(frequency or present[-1]), self._frequencies.get(key, present[0])
                    )
        else:
            return
        selected = set(self._frequencies.values()) or {present[-1]}
        self._frequencies[None] = max(selected)
        names = {frequency: frequency.name.lower().replace("_", "-") for frequency in present}
        description = names[max(selected)] if len(selected) == 1 else "shortest periods of each series"
        self._add_note(
            f"Column {self._name} contains {' and '.join(names.values())}. Only the {description} were read."
        )

    def _infer_convention(self, labels: set[str]) -> None:
        if not labels:
            return
        compact_labels = set(filter(_COMPACT_PERIOD.fullmatch, labels))
        # A single 2010/11 is a month.
        if (
            not self.convention
            and all(map(parse_fiscal_year, labels))
            and (len(labels) > 1 or not parse_period(*labels))
        ):
            self.convention = "years"
        elif not self.convention and compact_labels:
            # The years of an annual table may accompany the labels of shorter periods.
            years = {label[:4] for label in compact_labels} if len(compact_labels) > 1 else set()
            self.convention = _infer_compact_convention(labels - years)
        if self.convention in (None, "weeks"):
            periods = filter(None, map(parse_period, map(self._expand_compact_label, labels)))
            if weeks := {period for period in periods if period.frequency == Frequency.WEEKS}:
                is_cdc = _count_week_conflicts(weeks, cdc=True) < _count_week_conflicts(weeks, cdc=False)
                self.convention = "cdc-weeks" if is_cdc else "weeks"
        example = f"Times such as {quote_cell(min(compact_labels or labels))} were read as"
        if self.convention == "years":
            self._add_convention_note(f"{example} years, each numbered by its first four digits.")
        elif self.convention == "cdc-weeks":
            self._add_convention_note("The weeks follow the CDC's numbering, not ISO's. Each is dated by its Monday.")
        elif self.convention in _PERIOD_LETTERS and compact_labels:
            self._add_convention_note(f"{example} {self.convention} of a year. If that is wrong, give --periods.")

    def _expand_compact_label(self, label: str) -> str:
        """Return 2019M10 for 201910. With `periods="years"`, such a label is a month, to be skipped."""
        letter = "M" if self.convention == "years" else _PERIOD_LETTERS.get(self.convention or "")
        return f"{label[:4]}{letter}{int(label[4:])}" if letter and _COMPACT_PERIOD.fullmatch(label) else label

    def _get_label_frequency(self, label: str) -> Frequency | None:
        if self.convention == "years" and parse_fiscal_year(label):
            return Frequency.YEARS
        return _get_frequency(self._expand_compact_label(label))

    def match_frequency(self, labels: list[str], keys: list[SeriesKey] | None) -> list[bool | None]:
        """Return whether each row has the selected frequency of its series, or None if its label is no period."""
        frequencies = {label: self._get_label_frequency(label) for label in set(labels)}
        return [
            None if frequency is None else frequency == self._frequencies.get(key, self._frequencies[None])
            for frequency, key in zip(map(frequencies.get, labels), keys or repeat(None), strict=False)
        ]

    def normalize_label(self, label: str) -> str:
        """Return an unambiguous form of `label`, or `label` itself if it does not follow the convention."""
        if self.convention == "years":
            return str(parse_fiscal_year(label) or label)
        if (period := parse_period(label := self._expand_compact_label(label))) and period.frequency == Frequency.WEEKS:
            try:
                return period.get_start(cdc=self.convention == "cdc-weeks").date().isoformat()
            except ValueError:
                return f"week {period.number} of {period.year}"
        return f"{label} annual" if self.has_mixed_frequencies and is_year(label) else label
