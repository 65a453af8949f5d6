"""Layout of panels on a figure, and file output. pyplot is not used, so no window opens and no global state changes."""

import functools
import io
import math
import os
import textwrap
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

lazy from matplotlib import dates
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from ..analysis.optional_imports import import_optional
from ..errors import InputError
from .axes import ALERT_COLOUR, escape_text

_FORMATS = (".png", ".svg", ".pdf")
COLUMN_COUNT = 3
# More panels would exceed matplotlib's maximum figure height.
_MAX_PANEL_COUNT = 128
_COMPACT_HEIGHT = 0.62
# Each entry is (minimum number of days between ticks, format).
_DATE_FORMATS = ((300, "%Y"), (25, "%Y-%m"), (0.9, "%b %d"), (1 / 1440, "%H:%M"), (0, "%M:%S"))
_COLUMN_INCHES = 3.9
_ROW_INCHES = 2.45
_LINE_INCHES = 0.17


# An alias is evaluated on demand. NamedTuple evaluates its annotations at once, which would import matplotlib.
type Painter = Callable[[Axes], None]


class Panel(NamedTuple):
    """One subplot: the function that draws it, and its size."""

    paint: Painter
    span: float
    """The width in columns, a multiple of 0.25."""
    height: float = 1.0
    """The height relative to a standard row."""


def make_compact(panels: Sequence[Panel], span: float) -> list[Panel]:
    """Return `panels` with a reduced height and fewer ticks, padded to full rows. Narrow ones omit repeated legends."""
    previous_labels: set[str] = set()

    def paint(panel: Panel, axes: Axes) -> None:
        panel.paint(axes)
        low, high = axes.get_xlim()
        ticks = [tick for tick in axes.get_xticks() if low <= tick <= high]
        axes.set_xticks(ticks[:: math.ceil(len(ticks) / (4.5 * span)) or 1])
        if span < 1 and isinstance(axes.xaxis.get_major_formatter(), dates.ConciseDateFormatter):
            # Concise labels depend on their neighbours, most of which were removed.
            days_per_tick = (high - low) / max(len(ticks), 1)
            date_format = next(date_format for min_days, date_format in _DATE_FORMATS if days_per_tick >= min_days)
            axes.xaxis.set_major_formatter(lambda day, _: dates.num2date(day).strftime(date_format))  # type: ignore[no-untyped-call]
        if span < 1 and (legend := axes.get_legend()) is not None:
            legend.remove()
            # A label that ends in a number, such as a prior's scale factor, is specific to its panel.
            entries = zip(*axes.get_legend_handles_labels(), strict=True)
            if new_entries := {
                label: handle for handle, label in entries if label not in previous_labels or label[-1].isdigit()
            }:
                axes.legend(
                    new_entries.values(), new_entries, fontsize=7, frameon=False, handlelength=1.2, borderaxespad=0
                )
            previous_labels.update(new_entries)

    unused_span = -len(panels) * span % COLUMN_COUNT
    filler = [Panel(lambda axes: axes.remove(), unused_span, 0)] if unused_span else []
    return [Panel(functools.partial(paint, panel), span, _COMPACT_HEIGHT) for panel in panels] + filler


def check_path(path: str | os.PathLike[str]) -> None:
    """Check that a plot can be written to `path`, so that an error is raised before a long fit rather than after it.

    Parameters
    ----------
    path : str or path-like
        The output file.

    Raises
    ------
    InputError
        If matplotlib is not installed, the suffix is not .png, .svg or .pdf, or the directory does not exist.
    """
    import_optional("matplotlib.figure", "plot", "Plotting")
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"Cannot write a plot to {str(path)!r}: the file name must end in {', '.join(_FORMATS)}.")
    if not Path(path).parent.is_dir():
        raise InputError(f"Cannot write a plot to {str(path)!r}: there is no directory {str(Path(path).parent)!r}.")


def render_figure(
    panels: Sequence[Panel], path: str | os.PathLike[str] | None, notes: Iterable[object], title: str = ""
) -> Figure:
    """Draw `panels` on a new figure, with `notes` in the footer, and write it to `path` unless that is None."""
    if path is not None:
        check_path(path)
    if not panels:
        raise InputError("There is nothing to draw: every parameter is fixed, or no observation has been recorded.")
    if len(panels) > _MAX_PANEL_COUNT:
        notes = [*notes, f"Only the first {_MAX_PANEL_COUNT} of {len(panels)} panels are drawn."]
    rows = _pack_rows(panels[:_MAX_PANEL_COUNT])
    column_count = math.ceil(max(sum(panel.span for panel in row) for row in rows))
    heights = [max(panel.height for panel in row) for row in rows]
    cells_per_column = 4 if any(panel.span % 1 for panel in panels) else 1
    note_lines = [*textwrap.wrap(note, 58 * column_count) for note in dict.fromkeys(map(str, notes))]
    footer_height = _LINE_INCHES * len(note_lines) + (0.1 if note_lines else 0)
    height = _ROW_INCHES * sum(heights) + footer_height + 0.35
    figure: Figure = _get_figure_class()(figsize=(_COLUMN_INCHES * column_count, height), dpi=110)
    figure.set_layout_engine(
        "constrained", rect=(0, footer_height / height, 1, 1 - footer_height / height), h_pad=0.06, w_pad=0.08
    )
    cells = figure.add_gridspec(len(rows), cells_per_column * column_count, height_ratios=heights)
    for row_index, row in enumerate(rows):
        start_cell = 0
        for panel in row:
            end_cell = start_cell + round(cells_per_column * panel.span)
            axes = figure.add_subplot(cells[row_index, start_cell:end_cell])
            start_cell = end_cell
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(which="both", labelsize=8)
            panel.paint(axes)
    if title:
        figure.suptitle(escape_text(title), x=0.01, ha="left", fontsize=12, fontweight="bold")
    if note_lines:
        figure.text(
            0.01, 0.06 / height, "\n".join(map(escape_text, note_lines)), fontsize=8, color=ALERT_COLOUR, va="bottom"
        )
    if path is not None:
        try:
            figure.savefig(path)
        except OSError as error:
            raise InputError(f"Cannot write {str(path)!r}: {error.strerror}.") from None
    return figure


def _pack_rows(panels: Sequence[Panel]) -> list[list[Panel]]:
    rows: list[list[Panel]] = [[]]
    for panel in panels:
        if sum(row_panel.span for row_panel in rows[-1]) + panel.span > COLUMN_COUNT:
            rows.append([])
        rows[-1].append(panel)
    return rows


@functools.cache
def _get_figure_class() -> Any:
    class NotebookFigure(import_optional("matplotlib.figure", "plot", "Plotting").Figure):  # type: ignore[misc]
        """A figure that displays in a notebook, which a plain `Figure` does only after pyplot has been used."""

        def _repr_png_(self) -> bytes:
            self.savefig(buffer := io.BytesIO(), format="png")
            return buffer.getvalue()

    return NotebookFigure
