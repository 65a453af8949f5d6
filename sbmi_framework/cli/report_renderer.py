"""The terminal renderer of a `Report`."""

from rich.console import Console
from rich.text import Text

from ..reporting.report import Block, Heading, Messages, Paragraph, Report, Table, render_text
from . import terminal


def print_report(report: Report, console: Console) -> None:
    """Print `report`, except its notes and errors, which the caller prints to standard error."""
    for index, block in enumerate(report.blocks):
        # `print_warnings` prints its own separator, and only if there are warnings.
        if index and not isinstance(block, Messages):
            console.print()
        _print_block(block, console)


def _print_block(block: Block, console: Console) -> None:
    match block:
        case Heading(text):
            console.print(terminal.escape_text(text, "bold"))
        case Table(rows, is_ruled=True):
            terminal.print_table(console, rows[0], rows[1:], text_column_count=block.text_column_count)
            if block.footer:
                console.print(block.footer)
        case Paragraph(lines, wrap="flush"):
            for line in lines:
                console.print(terminal.escape_text(line))
        case Messages(messages):
            for label in ("Warning", "Misfit"):
                terminal.print_warnings(console, [text for kind, text in messages if kind == label.lower()], label)
        case _:
            styled_text = Text("\n").join(map(terminal.escape_text, render_text(block, console.width).split("\n")))
            styled_text.highlight_regex(r"(?m)^(warning|misfit):", "bold yellow")
            console.print(styled_text, soft_wrap=True)
