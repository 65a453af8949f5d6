"""Terminal and JSON output. Results go to standard output; messages and progress go to standard error."""

import contextlib
import errno
import json
import math
import os
import re
import stat
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import click
lazy from rich import box
lazy from rich.console import Console
lazy from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
lazy from rich.table import Table
lazy from rich.text import Text

from ..diagnostics import StandingNote
from ..errors import InputError, SbmiError, SbmiWarning

type ProgressCallback = Callable[[float | None, str], None]
"""Takes the completed fraction, or None if it is unknown, and a caption."""

# Control characters, line separators, bidirectional overrides, and the surrogates that represent undecodable bytes.
_UNSAFE_CHARACTER = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_LABEL_STYLES = {"Error": "bold red", "Warning": "bold yellow", "Misfit": "bold yellow", "Stopped": "bold yellow"}
_NON_TERMINAL_WIDTH = 120
_JSON_ENCODER = json.JSONEncoder(allow_nan=False, check_circular=False)
_progress_bars: list[Progress] = []


def _raise_broken_pipe() -> None:
    raise BrokenPipeError


def create_console(*, stderr: bool = False) -> Console:
    """Return a console that interprets no markup and escapes characters that its encoding lacks."""
    stream = sys.stderr if stderr else sys.stdout
    if getattr(stream, "errors", None) == "strict" and hasattr(stream, "reconfigure"):
        stream.reconfigure(errors="backslashreplace")
    width = None if stream.isatty() else _NON_TERMINAL_WIDTH
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)
    console.on_broken_pipe = _raise_broken_pipe  # type: ignore[method-assign]
    return console


def escape_text(text: object, style: str = "") -> Text:
    """Return untrusted text as one line, with every character escaped that a terminal would interpret."""
    return Text(_UNSAFE_CHARACTER.sub(lambda character: ascii(character[0])[1:-1], str(text)), style)


def format_message(label: str, message: str) -> Text:
    lines = Text("\n  ").join(map(escape_text, message.split("\n")))
    return Text.assemble((f"{label}:", _LABEL_STYLES.get(label, "bold")), " ", lines)


def print_message(label: str, message: str) -> None:
    """Print to standard error. A failure to write there does not stop the run."""
    with contextlib.suppress(OSError):
        create_console(stderr=True).print(format_message(label, message), soft_wrap=True)


def print_heading(console: Console, text: str) -> None:
    console.print(escape_text(text, "bold"))
    console.print()


def print_table(
    console: Console, header: Sequence[str], rows: Iterable[Sequence[object]], *, text_column_count: int = 1
) -> None:
    """Print a table whose first `text_column_count` columns are aligned left, and the others right.

    In a narrow terminal the cells wrap, because a truncated number would be misleading.
    """
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        table.add_column(escape_text(name), justify="left" if index < text_column_count else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(escape_text, row))
    lines = [
        Text.assemble(*((segment.text, segment.style or "") for segment in segments))
        for segments in console.render_lines(table)
    ]
    for line in lines:
        line.rstrip()
    console.print(Text("\n").join(lines), soft_wrap=True)


def print_warnings(console: Console, messages: Sequence[str], label: str = "Warning") -> None:
    """Print an empty line and then warnings that are part of a result, and so go to the same stream."""
    if messages:
        lines = [Text(), *(format_message(label, message) for message in messages)]
        console.print(Text("\n").join(lines), soft_wrap=True)


def print_json(*documents: dict[str, Any], stderr: bool = False) -> None:
    """Print and flush one line of strict JSON per document, with null for each non-finite number."""
    click.echo("".join(f"{_format_json(document)}\n" for document in documents), nl=False, err=stderr)


def _format_json(document: dict[str, Any]) -> str:
    try:
        return _JSON_ENCODER.encode(document)
    except ValueError:
        return _JSON_ENCODER.encode(_replace_non_finite(document))


def _replace_non_finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _replace_non_finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_replace_non_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def get_exit_status(errors: Iterable[SbmiError]) -> int:
    """Return 2 if any error is due to invalid input, 1 for other errors, and 0 if there are none."""
    return max((2 if isinstance(error, InputError) else 1 for error in errors), default=0)


def is_closed_pipe(error: OSError) -> bool:
    # Windows reports a write to a closed pipe as EINVAL. An invalid path gives EINVAL too, but with a file name.
    is_windows_pipe_error = sys.platform == "win32" and error.errno == errno.EINVAL and error.filename is None
    return isinstance(error, BrokenPipeError) or is_windows_pipe_error


def is_output_redirected_to_file() -> bool:
    with contextlib.suppress(OSError, ValueError):
        return stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)
    return False


def discard_output() -> None:
    """Redirect standard output to the null device, so that the flush at exit does not fail after a broken pipe."""
    with contextlib.suppress(OSError, ValueError):
        descriptor = sys.stdout.fileno()
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


@contextlib.contextmanager
def print_warnings_as_messages() -> Iterator[None]:
    """Print each distinct Python warning once, without its source location."""
    printed_messages: set[str] = set()

    def print_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in printed_messages:
            printed_messages.add(str(message))
            print_message("Warning", str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", SbmiWarning)
        warnings.showwarning = print_warning
        yield


def suppress_warnings() -> contextlib.AbstractContextManager[Any]:
    """Ignore `SbmiWarning`, for calls whose warnings are part of the report and would otherwise appear twice."""
    return warnings.catch_warnings(action="ignore", category=SbmiWarning)


@contextlib.contextmanager
def show_progress_bar(
    caption: str = "starting (a model is compiled on first use)", *, enabled: bool = True
) -> Iterator[ProgressCallback]:
    """Yield a callback that updates a progress bar. The bar is displayed only if standard error is a terminal."""
    if not (enabled and sys.stderr.isatty()):
        yield lambda fraction, caption: None
        return
    description = TextColumn("{task.description}", markup=False)
    columns = BarColumn(), TaskProgressColumn(), description, TimeElapsedColumn(), TimeRemainingColumn()
    bar = Progress(*columns, console=create_console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(caption, total=None)

    def update_progress(fraction: float | None, caption: str) -> None:
        bar.update(task, total=None if fraction is None else 1, completed=fraction, description=caption)

    _progress_bars.append(bar)
    try:
        bar.start()
        yield update_progress
    finally:
        remove_progress_bars()


def remove_progress_bars() -> None:
    """Erase any progress bar and restore the cursor. Later updates of the bar have no effect."""
    while _progress_bars:
        _progress_bars.pop().stop()


def print_notes(notes: Iterable[str], *, verbose: bool) -> None:
    """Print `notes` to standard error, each `StandingNote` only if `verbose`."""
    for note in select_notes(notes, verbose=verbose):
        print_message("Note", note)


def select_notes(notes: Iterable[str], *, verbose: bool) -> list[str]:
    return [note for note in notes if verbose or not isinstance(note, StandingNote)]
