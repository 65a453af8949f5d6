"""Parsing of numbers with any decimal mark, thousands separator and unit symbol.

The scalar functions share the patterns of the column parser, and serve layout inference and error messages.
"""

import re
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
lazy import polars as pl

from .cell_chunks import (
    AddNote,
    BoolArray,
    CellChunk,
    Cells,
    FloatArray,
    InvalidRow,
    InvalidRows,
    Lookahead,
    quote_cell,
    to_stored_numbers,
    to_text,
)
from .options import MISSING_TOKENS, TableOptions
from .series_operations import (
    extract_pattern,
    match_pattern,
    replace_cells,
    replace_pattern,
    to_lowercase,
    translate_characters,
)

# A percent sign, a currency symbol or a currency code.
_UNIT = (
    "[%‰¢-¥\u20a0-\u20c0\u0e3f\uff05\uffe5円元]|[A-Z]{0,3}[$]"
    "|USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|SEK|NOK|DKK|kr[.]?|zł|Kč|Ft"
)
_LEADING_OR_TRAILING_UNIT = rf"^([(+-]?) *(?:{_UNIT}) *| *(?:{_UNIT})( *[)-]?)$"
_ACCOUNTING_NEGATIVE = r"^\((.*)\)$|^(.+)-$"
# Typographic and full-width signs, spaces, apostrophes and digits.
_ASCII_EQUIVALENTS = dict(
    zip("\u2212\u2013\uff0d\uff0b\uff0e\uff0c\u00a0\u202f\u2009\u2019", "---+.,   '", strict=True)
)
_ASCII_EQUIVALENTS |= {chr(0xFF10 + digit): str(digit) for digit in range(10)}
_ASCII_TRANSLATION = str.maketrans(_ASCII_EQUIVALENTS)
_UPPER_BOUND_PREFIX = r"^(?:<=?|≤) *"
# Preliminary, revised, estimated and similar.
_STATUS_SUFFIX = r"(?i)(\d) ?(?:\([preb]\)|\[[prebfu]\]|[*#])$"
# 1,234 and 1.234 are the only forms that are valid under both decimal marks and differ in value.
_AMBIGUOUS = r"^[^\d.,]*[1-9]\d{0,2}[.,]\d{3}(?:[^\d.,][^\d]*)?$"
_MARKED_DIGIT = "[.,\uff0e\uff0c]\\d|\\d[.,]"
_BOOLEANS = {
    **dict.fromkeys(["true", "yes", "t", "y", "wahr", "ja", "vrai", "oui", "verdadero", "sí", "1"], "1"),
    **dict.fromkeys(["false", "no", "f", "n", "falsch", "nein", "faux", "non", "falso", "0"], "0"),
}
_OTHER_MARK = {".": ",", ",": "."}
# Diagnosing a cell is slow, so further invalid cells of a chunk get a generic message.
_MAX_DIAGNOSED_CELLS = 1000


@cache
def _build_number_pattern(decimal: str, thousands: str | None) -> str:
    separators = {None: _OTHER_MARK[decimal] + " '", "none": ""}.get(thousands, thousands) or ""
    # Groups of three digits, or Indian grouping as in 12,34,567.
    grouped = "".join(
        rf"[1-9]\d{{0,2}}[{mark}](?:(?:\d{{3}}[{mark}])*|(?:\d\d[{mark}])*)\d{{3}}|" for mark in separators
    )
    return rf"^[+-]?(?:(?:{grouped}\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?$"


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING_TOKENS


def find_missing_cells(cells: pl.Series, options: TableOptions) -> BoolArray:
    tokens = [*MISSING_TOKENS, *map(str.lower, options.missing)]
    return np.asarray(to_text(cells).str.to_lowercase().is_in(tokens).to_numpy())


def parse_number(cell: str, decimal: str) -> float | None:
    """Return the possibly infinite number in `cell`, ignoring a unit symbol, or None."""
    text = cell.translate(_ASCII_TRANSLATION).strip()
    if len(text) > 400 or ":" in text:
        return None
    text = re.sub(_LEADING_OR_TRAILING_UNIT, r"\1\2", text, count=1)
    text = re.sub(_ACCOUNTING_NEGATIVE, r"-\1\2", text)
    if re.match(_build_number_pattern(decimal, None), text):
        return float(re.sub(f"[{_OTHER_MARK[decimal]} ']", "", text).replace(",", "."))
    return np.inf if text.lower().lstrip("+-") in ("inf", "infinity", "∞") else None


def is_number(cell: str) -> bool:
    is_plain = cell.removeprefix("-").replace(".", "", 1).isdecimal()
    return is_plain or parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


class _ParsedCells(NamedTuple):
    values: FloatArray  # NaN if invalid
    units: Cells
    is_bound: BoolArray
    has_status: BoolArray


def _cast_to_float(text: pl.Series) -> pl.Series:
    return text.cast(pl.Float64, strict=False)


def _strip_annotations(text: pl.Series) -> pl.Series:
    return replace_pattern(replace_pattern(text, _UPPER_BOUND_PREFIX, ""), _STATUS_SUFFIX, r"\1")


def _parse_cells(text: pl.Series, decimal: str, thousands: str | None) -> _ParsedCells:
    text = translate_characters(text, _ASCII_EQUIVALENTS)
    is_bound, has_status = match_pattern(text, _UPPER_BOUND_PREFIX), match_pattern(text, _STATUS_SUFFIX)
    text = _strip_annotations(text)
    numerals = replace_pattern(text, _LEADING_OR_TRAILING_UNIT, r"\1\2")
    numerals = replace_pattern(numerals, _ACCOUNTING_NEGATIVE, r"-\1\2")
    plain_numerals = translate_characters(numerals, {decimal: ".", _OTHER_MARK[decimal]: "", " ": "", "'": ""})
    values = _cast_to_float(plain_numerals).to_numpy()
    is_valid = match_pattern(numerals, _build_number_pattern(decimal, thousands)) & (~is_bound | (values > 0))
    values = np.where(is_valid, np.where(is_bound, values / 2, values), np.nan)
    return _ParsedCells(values, extract_pattern(text, _UNIT), is_bound, has_status)


def _infer_decimal_mark(text: pl.Series) -> str | None:
    """Return the decimal mark of most unambiguous cells."""
    rows = np.flatnonzero(match_pattern(text, _MARKED_DIGIT) & ~match_pattern(text, _AMBIGUOUS))
    cells = _strip_annotations(text[rows[:200]])
    margin = sum((parse_number(cell, ".") is not None) - (parse_number(cell, ",") is not None) for cell in cells)
    return None if margin == 0 else "." if margin > 0 else ","


def _suggest_remedy(cell: str) -> str:
    """Never suggest `missing` for a censored value, since the remaining values would be a biased sample."""
    if cell.startswith((">", "≥", "<", "≤")) or cell.endswith("+"):
        return "It is only a bound, so replace it with a value."
    if cell in ("-", "\u2013", "\u2014") or cell.lower() in ("t", "tr", "trace", "nil"):
        return "If it means zero or almost zero, write 0. If it is a missing value, add it to `missing`."
    if cell.lower() in _BOOLEANS and len(cell) > 1:
        return "Booleans are accepted only in an input that has no other values. Write 1 and 0."
    if any(map(str.isdigit, cell)) and not cell.startswith("#"):
        return "Write only the number or, if it is a missing value, add it to `missing`."
    return "If it is a missing value, add it to `missing`."


class NumberParser:
    """Parser of one column, chunk by chunk.

    The decimal mark is inferred once, from this column or else from `other_columns`. The first number determines the
    unit symbol, and the first value determines whether an input column is boolean.
    """

    def __init__(
        self,
        column: int,
        name: str,
        options: TableOptions,
        lookahead: Lookahead,
        add_note: AddNote,
        *,
        other_columns: Sequence[int] = (),
        separator: str | None = None,
        is_input: bool = False,
    ) -> None:
        self._column, self._name, self._lookahead, self._add_note = column, quote_cell(name), lookahead, add_note
        self._other_columns = [other for other in other_columns if other != column]
        self._separator, self._decimal, self._thousands = separator, options.decimal_mark, options.thousands
        self._user_tokens = [token.lower() for token in options.missing]
        self._is_boolean = None if is_input else False
        self._unit: str | None = None
        self._noted_treatments: set[str] = set()

    def parse_chunk(self, chunk: CellChunk) -> tuple[FloatArray, InvalidRows]:
        """Return the values, with NaN for missing ones, and the invalid rows."""
        cells = chunk.get_cells(self._column)
        errors: InvalidRows = {}
        if (dtype := cells.dtype) == pl.String:
            values, errors = self._parse_text(chunk, self._mask_tokens(cells))
        else:
            values = to_stored_numbers(cells)
            is_text, is_numeric = np.isnan(values), dtype.is_numeric() or dtype == pl.Boolean
            # The first stored number must also be parsed, to record that the column has no unit symbol.
            if not is_numeric and (self._unit is None or is_text.any()):
                parsed_values, errors = self._parse_text(chunk, self._get_text(cells))
                values = np.where(is_text, parsed_values, values)
        if self._user_tokens:
            values = np.where(np.isin(values, self._get_missing_codes()), np.nan, values)
        if infinite_rows := np.isinf(values).nonzero()[0].tolist():
            text = to_text(cells)
            errors |= {row: InvalidRow(f"{quote_cell(text[row])} is not a finite number.") for row in infinite_rows}
        return values, errors

    def _get_text(self, cells: pl.Series) -> pl.Series:
        """Return the text to parse. Stored numbers and `missing` tokens are masked, as they show no number format."""
        text = to_text(cells)
        if cells.dtype != pl.String:
            text = text.clone().scatter(np.flatnonzero(~np.isnan(to_stored_numbers(cells))), "0")
        return self._mask_tokens(text)

    def _mask_tokens(self, text: pl.Series) -> pl.Series:
        if self._user_tokens:
            is_token = replace_cells(to_lowercase(text), dict.fromkeys(self._user_tokens, "")) == ""
            text = text.set(is_token, "") if is_token.any() else text
        return text

    def _get_missing_codes(self) -> list[float]:
        """Return the numbers in `missing`, including their values in a float32 column."""
        decimal, codes = self._decimal or ".", []
        for token in self._user_tokens:
            if (code := parse_number(token, decimal)) is None:
                code = parse_number(token, _OTHER_MARK[decimal])
            if code is not None:
                with np.errstate(over="ignore"):
                    code32 = np.float32(code)
                codes += [code, float(code32)] if float(str(code32)) == code else [code]
        return codes

    def _parse_text(self, chunk: CellChunk, text: pl.Series) -> tuple[FloatArray, InvalidRows]:
        if self._is_boolean is None and (first := next((cell for cell in text if not is_missing(cell)), None)):
            self._is_boolean = first.lower() in _BOOLEANS and not is_number(first)
        if self._is_boolean:
            digits = replace_cells(to_lowercase(text), _BOOLEANS)
            is_invalid = ~match_pattern(digits, "^[01]$")
            values = np.where(is_invalid, np.nan, _cast_to_float(digits).to_numpy())
            return values, self._describe_invalid_cells(text, is_invalid)
        if self._decimal is None and match_pattern(text, _MARKED_DIGIT).any():
            self._resolve_decimal_mark(chunk, text)
        if not self._unit and (self._decimal == "." or not match_pattern(text, r"\.").any()):
            # Most columns need only a cast.
            numbers = _cast_to_float(replace_pattern(text, ",", ".") if self._decimal == "," else text)
            if not numbers.has_nulls() or all(map(is_missing, set(text.filter(numbers.is_null()).to_list()))):
                self._unit = "" if numbers.count() else self._unit
                return np.array(numbers.to_numpy()), {}
        parsed = _parse_cells(text, self._decimal or ".", self._thousands)
        self._record_annotations(text, parsed)
        is_invalid = np.isnan(parsed.values) | (parsed.units != (self._unit or "")).to_numpy()
        if self._decimal is None:
            is_invalid |= match_pattern(text, _AMBIGUOUS)
        return parsed.values, self._describe_invalid_cells(text, is_invalid)

    def _record_annotations(self, text: pl.Series, parsed: _ParsedCells) -> None:
        is_valid = ~np.isnan(parsed.values)
        if self._unit is None and is_valid.any():
            self._unit = parsed.units[int(is_valid.argmax())]
            if self._unit:
                self._add_note(f"The symbol {self._unit} was removed from column {self._name}, without rescaling.")
        masks = {"as half their upper bound": parsed.is_bound, "without their flag": parsed.has_status}
        for treatment, is_annotated in masks.items():
            if treatment not in self._noted_treatments and len(rows := np.flatnonzero(is_annotated & is_valid)):
                self._noted_treatments.add(treatment)
                self._add_note(f"Values such as {quote_cell(text[int(rows[0])])} were read {treatment}.")

    def _describe_invalid_cells(self, text: pl.Series, is_invalid: BoolArray) -> InvalidRows:
        if not len(rows := np.flatnonzero(is_invalid)):
            return {}
        cells = text[rows].to_list()
        distinct_cells = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
        errors = {cell: InvalidRow(f"{quote_cell(cell)} is not a valid number.") for cell in distinct_cells}
        errors |= {cell: self._describe_cell(cell) for cell in distinct_cells[:_MAX_DIAGNOSED_CELLS]}
        return {row: errors[cell] for row, cell in zip(rows.tolist(), cells, strict=True) if cell in errors}

    def _describe_cell(self, cell: str) -> InvalidRow:
        unit = re.search(_UNIT, cell)
        bare_cell = re.sub(_STATUS_SUFFIX, r"\1", re.sub(_UPPER_BOUND_PREFIX, "", cell))
        if self._is_boolean:
            problem = "is not a boolean, unlike the column's first value."
        elif self._decimal is None and re.match(_AMBIGUOUS, cell) and is_number(bare_cell):
            problem = "has an ambiguous decimal or thousands mark. Specify `decimal='.'` or `decimal=','`."
            return InvalidRow(f"{quote_cell(cell)} {problem}", is_fatal=True)
        elif not is_number(cell):
            problem = f"is not a number. {_suggest_remedy(cell)}"
        elif parse_number(cell, ".") == np.inf:
            problem = "is not a finite number."
        elif self._unit is not None and (unit[0] if unit else "") != self._unit:
            problem = (
                f"may differ in unit from the column's first value, which has {self._unit or 'no symbol'}. "
                "A percent or currency symbol must be on all values or on none."
            )
        else:
            problem = (
                f"does not match the column's decimal mark {self._decimal or '.'!r}. "
                "Correct the cell, or specify `decimal` and `thousands`."
            )
        return InvalidRow(f"{quote_cell(cell)} {problem}")

    def _resolve_decimal_mark(self, current_chunk: CellChunk, text: pl.Series) -> None:
        self._decimal = _infer_decimal_mark(text)
        if self._decimal or not match_pattern(text, _AMBIGUOUS).any():
            return
        has_commas = has_three_digit_integers = False
        other_marks: dict[int, str] = {}
        for chunk in self._lookahead(current_chunk, [self._column, *self._other_columns]):
            text = self._get_text(chunk.get_cells(self._column))
            if mark := _infer_decimal_mark(text):
                self._decimal = mark
                return
            has_commas |= bool(match_pattern(text, r"\d,\d{3}").any())
            has_three_digit_integers |= bool(match_pattern(text, r"^[^\d.,]*[1-9]\d\d[^\d.,]*$").any())
            for column in set(self._other_columns) - other_marks.keys():
                if mark := _infer_decimal_mark(self._get_text(chunk.get_cells(column))):
                    other_marks[column] = mark
        if len(marks := set(other_marks.values())) == 1:
            self._decimal = marks.pop()
        elif self._thousands is not None:
            self._decimal = "," if has_commas else "."
        elif not (has_commas or has_three_digit_integers or self._separator == ";"):
            # Programs often print 1.234. It is ambiguous only with evidence of thousands points: a value such as
            # 963, or the semicolon separator of locales with a decimal comma.
            self._decimal, self._thousands = ".", "none"
