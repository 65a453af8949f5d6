"""Matplotlib styles and layout shared by the sections' plots."""

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

# The Okabe-Ito palette is safe for colour blindness; the markers distinguish the lines in greyscale.
STYLES = (
    {"color": "#0072B2", "marker": "o", "zorder": 3},
    {"color": "#D55E00", "marker": "s", "markersize": 7},
    {"color": "#009E73", "marker": "^"},
    {"color": "#CC79A7", "marker": "v"},
)


def save_figure(figure, path):
    """Add one legend for all panels and save `figure` to `path`."""
    handles = {
        label: line for axes in figure.axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=len(handles), frameon=False)
    figure.savefig(path, dpi=110)


def create_panels(row_count, column_count, **subplot_options):
    """Return a figure and a flat array of its log-log axes."""
    figure = Figure(figsize=(9.5, 0.6 + 2.6 * row_count), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.1, h_pad=0.06)
    panels = figure.subplots(row_count, column_count, squeeze=False, **subplot_options).ravel()
    for axes in panels:
        axes.set(xscale="log", yscale="log")
        axes.grid(color="0.9")
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def set_decimal_ticks(*axis_list):
    """Label logarithmic axes with decimal numbers instead of powers of ten."""
    for axis in axis_list:
        low, high = axis.get_view_interval()
        if axis.axis_name == "y" and high < 100 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}" if value >= 1 else f"{value:g}"))
        axis.set_minor_locator(NullLocator())
