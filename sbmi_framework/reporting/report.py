"""`Report`, a sequence of blocks that is independent of the output format, and its text and HTML renderers.

Fits, backtests and impact estimates are all summarised as a `Report`. The terminal renderer is `cli.report_renderer`.
"""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import attrs

from . import formatting

_DEFAULT_WIDTH = 120
_FLAG_WITH_VALUE = re.compile(r"--(model|set|missing|half-life) ('[^']*'|\S+)")


@attrs.frozen
class Heading:
    text: str


@attrs.frozen
class Paragraph:
    lines: Sequence[str]
    wrap: Literal["flush", "hanging", "none"] = "flush"
    """How a line that exceeds the width continues: unindented, indented, or without a line break."""


@attrs.frozen
class Table:
    rows: Sequence[Sequence[str]]
    """The first row is the header."""
    is_ruled: bool = True
    """Whether a terminal draws a rule under the header. The two fields below apply only to such a table."""
    text_column_count: int = 1
    """The number of leading columns that are aligned left."""
    footer: str | None = None


@attrs.frozen
class Settings:
    """Labelled values, one per line."""

    values: Mapping[str, str]


@attrs.frozen
class Diagnostics:
    """The emphasised lines that state a fit's warnings and misfits."""

    lines: Sequence[str]


@attrs.frozen
class Messages:
    messages: Sequence[tuple[str, str]]
    """Pairs `(kind, text)`. The kind is "note", "warning", "misfit" or "error"."""


type Block = Heading | Paragraph | Table | Settings | Diagnostics | Messages


class Report:
    """A summary of a result. In text and in a terminal, an empty line separates its blocks."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self.blocks = tuple(blocks)

    def as_text(self, width: int = _DEFAULT_WIDTH) -> str:
        return "\n\n".join(render_text(block, width) for block in self.blocks).rstrip()

    def as_html(self) -> str:
        return "".join(map(render_html, self.blocks))


class EvaluationReport(Report):
    """The report of a backtest or an impact estimate: a heading, tables, a conclusion and `(kind, text)` messages."""

    def __init__(
        self,
        headline: str,
        tables: Sequence[Sequence[Sequence[str]]],
        conclusion: str,
        messages: Sequence[tuple[str, str]],
    ) -> None:
        super().__init__([Heading(headline), *map(Table, tables), Paragraph([conclusion]), Messages(messages)])
        self.headline = headline
        self.messages = messages


def render_text(block: Block, width: int) -> str:
    """Render `block` as plain text with lines of up to `width` characters, where it permits wrapping."""
    match block:
        case Heading(text):
            return text
        case Table(rows):
            return formatting.format_text_table(rows)
        case Paragraph(lines, wrap="none"):
            return "\n".join(map(formatting.escape_unprintable, lines))
        case Paragraph(lines, wrap="hanging") | Diagnostics(lines):
            return _wrap_lines(lines, width, indent=2)
        case Paragraph(lines):
            return "\n".join(textwrap.fill(formatting.escape_unprintable(line), width) for line in lines)
        case Settings(values):
            indent = max(map(len, values)) + 2
            return _wrap_lines((label.ljust(indent) + value for label, value in values.items()), width, indent)
        case Messages(messages):
            return "\n".join(formatting.escape_unprintable(f"{kind}: {text}") for kind, text in messages)


def render_html(block: Block) -> str:
    match block:
        case Heading(text):
            return formatting.format_html_element("b", text)
        case Table(rows):
            return formatting.format_html_table(rows)
        case Paragraph(lines):
            return "".join(formatting.format_html_element("p", line) for line in lines)
        case Diagnostics(lines):
            return "".join(f"<p>{formatting.format_html_element('strong', line)}</p>" for line in lines)
        case Settings(values):
            return formatting.format_html_list(f"{label}: {value}" for label, value in values.items())
        case Messages(messages):
            return formatting.format_html_list(f"{kind}: {text}" for kind, text in messages)


def _wrap_lines(lines: Iterable[str], width: int, indent: int) -> str:
    """Wrap with a hanging indent. A flag and its value stay on one line, so that they can be copied."""
    wrapper = textwrap.TextWrapper(
        width, subsequent_indent=" " * indent, break_on_hyphens=False, break_long_words=False
    )
    # NUL serves as a non-breaking space. It cannot occur in escaped text.
    protected_lines = (
        _FLAG_WITH_VALUE.sub(lambda flag: flag[0].replace(" ", "\0"), formatting.escape_unprintable(line))
        for line in lines
    )
    return "\n".join(map(wrapper.fill, protected_lines)).replace("\0", " ")
