"""Options that override what the reader infers from a table."""

from typing import Any

import attrs

from ...errors import InputError
from ..time_units import SECONDS_PER_UNIT
from .utc_offsets import OffsetHistory

# A dash is excluded, because accounting formats use it for zero.
MISSING_TOKENS = frozenset(
    {"", ".", "..", "...", "…", ":", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "missing"}
)
NO_SEPARATOR = "none"
WHITESPACE = " "
_AGGREGATION_PERIODS = ("hour", "day", "week", "month", "quarter", "year")
_CHARACTERS_BY_NAME = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "comma": ",", "semicolon": ";", "pipe": "|"}


def _allow_only(*choices: object) -> Any:
    def validate_choice(_: object, field: attrs.Attribute[Any], value: object) -> None:
        if value not in choices:
            allowed = ", ".join(repr(choice) for choice in choices if choice is not None)
            raise InputError(f"`{field.name}` must be one of {allowed}, not {value!r}.")

    return validate_choice


def _resolve_character(name: str | None) -> str | None:
    return None if name is None else _CHARACTERS_BY_NAME.get(name.lower(), name)


def _to_tokens(value: Any) -> tuple[str, ...]:
    return tuple(str(token).strip() for token in (value if isinstance(value, list | tuple | set) else [value]))


@attrs.frozen(kw_only=True)
class ResumeContext:
    """What earlier tables of the same fit determine about this one. The defaults describe a new fit."""

    is_resumed: bool = False
    columns: tuple[str, ...] = ()
    """The observed columns that were detected. They replace the detection if the table has a header."""
    offsets: OffsetHistory = OffsetHistory()
    """The zone in which times that are written in UTC are aggregated."""


@attrs.frozen(kw_only=True)
class TableOptions:
    """Options of `read_table`. Each has a flag of the same name, and None means "infer from the table".

    Parameters
    ----------
    separator : str, optional
        One character, "tab", "space" (runs of whitespace) or "none" (a single column).
    decimal : {".", ","}, optional
    thousands : {",", ".", "'", "space", "none"}, optional
    encoding : str, optional
        The name of a Python text codec.
    header : bool, optional
        Whether the first row after `skip_rows` contains the column names.
    skip_rows : int
        The number of lines to skip before searching for the header.
    sheet : str or int, optional
        The name or 1-based number of an xlsx sheet.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The field order of dates such as 01/02/2024.
    blank_lines : {"gap", "skip"}, optional
        Whether a blank line in a single-column table is a missing value or is skipped.
    time_unit : str
        The unit in which dates are converted to numbers.
    missing : sequence of str
        Additional strings or numbers that denote a missing value.
    periods : {"months", "quarters", "weeks", "cdc-weeks", "years", "numbers"}, optional
        The meaning of times such as 201910, and the frequency to keep if the time column has several.
    each_column : bool
        Whether each observed column is a separate series. By default all numeric columns are then observed.
    sum_per, mean_per : {"hour", "day", "week", "month", "quarter", "year"}, optional
        The period by which unordered rows are summed or averaged.
    resume_context : ResumeContext, optional
        Set by the command and `fit_many` from the checkpoint. It has no flag.

    Raises
    ------
    InputError
        If a value is invalid, or two options conflict.
    """

    separator: str | None = attrs.field(default=None, converter=_resolve_character)
    decimal: str | None = attrs.field(default=None, converter=_resolve_character, validator=_allow_only(None, ".", ","))
    thousands: str | None = attrs.field(
        default=None, converter=_resolve_character, validator=_allow_only(None, ",", ".", "'", " ", "none")
    )
    encoding: str | None = None
    header: bool | None = attrs.field(default=None, validator=_allow_only(None, True, False))
    skip_rows: int = 0
    sheet: str | int | None = None
    date_order: str | None = attrs.field(default=None, validator=_allow_only(None, "dmy", "mdy", "ymd"))
    blank_lines: str | None = attrs.field(default=None, validator=_allow_only(None, "gap", "skip"))
    time_unit: str = attrs.field(default="days", validator=_allow_only(*SECONDS_PER_UNIT))
    missing: tuple[str, ...] = attrs.field(default=(), converter=_to_tokens)
    periods: str | None = attrs.field(
        default=None, validator=_allow_only(None, "months", "quarters", "weeks", "cdc-weeks", "years", "numbers")
    )
    each_column: bool = False
    sum_per: str | None = attrs.field(default=None, validator=_allow_only(None, *_AGGREGATION_PERIODS))
    mean_per: str | None = attrs.field(default=None, validator=_allow_only(None, *_AGGREGATION_PERIODS))
    resume_context: ResumeContext | None = None

    def __attrs_post_init__(self) -> None:
        separator = self.separator
        if separator not in (None, NO_SEPARATOR) and (len(separator) != 1 or separator in '"\r\n'):
            raise InputError(f"`separator` must be one character, 'tab', 'space' or 'none', not {separator!r}.")
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError(f"`decimal` and `thousands` cannot both be {self.decimal!r}.")
        if self.sum_per and self.mean_per:
            raise InputError("Specify `sum_per` or `mean_per`, not both.")
        if not isinstance(self.skip_rows, int) or self.skip_rows < 0:
            raise InputError(f"`skip_rows` must be a nonnegative integer, not {self.skip_rows!r}.")
        try:
            "a".encode("utf-8" if self.encoding is None else self.encoding)
        except LookupError, ValueError:
            raise InputError(f"Unknown `encoding` {self.encoding!r}. Examples: utf-8, utf-16, cp1252.") from None

    def is_missing(self, cell: str) -> bool:
        """Return whether `cell` is a default or user-specified missing-value token."""
        token = cell.strip().lower()
        return token in MISSING_TOKENS or token in map(str.lower, self.missing)

    @property
    def aggregation_period(self) -> str | None:
        """The value of `sum_per` or `mean_per`."""
        return self.sum_per or self.mean_per

    @property
    def decimal_mark(self) -> str | None:
        """The decimal mark, if specified or implied by `thousands`."""
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")
