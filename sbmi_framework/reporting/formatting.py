"""Formatting of numbers, and of rows of cells as aligned text or HTML."""

import html
import math
from collections.abc import Iterable, Sequence

# The range of magnitudes that are written in fixed-point notation.
_MIN_FIXED_POINT, _MAX_FIXED_POINT = 1e-5, 1e12


def format_number(value: float, spread: float = math.nan) -> str:
    """Format `value` with 4 significant digits, or more if needed to resolve a tenth of `spread`. NaN gives ""."""
    if math.isnan(value):
        return ""
    if not math.isfinite(value) or value == 0:
        return f"{value:g}"
    exponent = math.floor(math.log10(abs(value)))
    digit_count = 4
    if 0 < spread < math.inf:
        digit_count = min(max(4, exponent - math.floor(math.log10(spread)) + 2), 15)
    if exponent < 7:
        digit_count = max(digit_count, exponent + 1)
    return f"{value:.{digit_count}g}"


def format_distribution(quantiles: Sequence[float], *moments: float) -> list[str]:
    """Format a distribution's ascending `quantiles`, then its `moments`, with the same number of decimals.

    The last decimal is the third significant digit of the interval's width. If the interval excludes zero, the bound
    nearer to zero retains at least two significant digits.
    """
    lower, upper = quantiles[0], quantiles[-1]
    values = (*quantiles, *moments)
    scale = min(upper - lower, 10 * min(abs(lower), abs(upper)) if lower * upper > 0 else math.inf)
    if not _MIN_FIXED_POINT < scale < math.inf:
        return [format_number(value, (upper - lower) / 4 or math.inf) for value in values]
    decimals = max(2 - math.floor(math.log10(scale)), 0)
    return [
        format_fixed(value, decimals) if abs(value) < _MAX_FIXED_POINT else format_number(value) for value in values
    ]


def format_fixed(value: float, decimals: int, *, thousands: str = "") -> str:
    """Format `value` in fixed-point notation, never as a negative zero."""
    return f"{round(value, decimals) + 0:{thousands}.{decimals}f}"


def format_count(count: int, noun: str) -> str:
    """Return, for example, "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def escape_unprintable(text: str) -> str:
    """Escape non-printable characters, so that control characters in user data cannot reach the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def format_text_table(rows: Sequence[Sequence[str]]) -> str:
    """Format a text table, with the first column aligned left and the others right."""
    cells = [list(map(escape_unprintable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:], strict=True)]) for row in cells)
    return "\n".join(line.rstrip() for line in lines)


def format_html_table(rows: Sequence[Sequence[str]]) -> str:
    """Format an HTML table whose header is the first row."""
    lines = (
        "<tr>" + "".join(format_html_element("td" if index else "th", cell) for cell in row) + "</tr>"
        for index, row in enumerate(rows)
    )
    return f"<table>{''.join(lines)}</table>"


def format_html_list(items: Iterable[str]) -> str:
    """Format an unordered HTML list, or return "" if there are no items."""
    elements = "".join(format_html_element("li", item) for item in items)
    return f"<ul>{elements}</ul>" if elements else ""


def format_html_element(tag: str, text: str) -> str:
    """Return an HTML element that contains the escaped `text`."""
    return f"<{tag}>{html.escape(text)}</{tag}>"
