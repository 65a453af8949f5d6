"""Colours, titles, and the time and parameter axes that all panels share."""

import contextlib
import math
import warnings
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
lazy from matplotlib import dates, ticker
lazy from matplotlib.axes import Axes

from ..api.internal import get_snapshot
from ..api.result import Result
from ..errors import InputError
from ..models.series import make_display_names
from ..posterior.space import Dimension
from ..reporting.formatting import escape_unprintable

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
PRIMARY_COLOUR = "#0072b2"
SECONDARY_COLOUR = "#e69f00"
ALERT_COLOUR = "#a33b00"
DARK_COLOUR = "#333333"
# A narrower range has too few round numbers on a log scale.
_MIN_LOG_SCALE_RATIO = 6.0
_WIDE_PANEL_INCHES = 4.5


def escape_text(text: str) -> str:
    """Escape user text so that matplotlib does not parse it as mathtext."""
    return escape_unprintable(text).replace("$", r"\$")


def set_title(axes: Axes, title: str) -> None:
    """Set the title, and add a legend if any artist has a label."""
    axes.set_title(escape_text(title), loc="left", fontsize=10)
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        # A wide panel has space next to its title, where the legend covers no data.
        subplot_spec: Any = axes.get_subplotspec()
        is_wide = (
            len(subplot_spec.colspan) / subplot_spec.get_gridspec().ncols * axes.figure.bbox.width / axes.figure.dpi
            > _WIDE_PANEL_INCHES
        )
        style: dict[str, Any] = {"fontsize": 8, "frameon": False, "handlelength": 1.5, "columnspacing": 1.2}
        if is_wide:
            style |= {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 4, "borderaxespad": 0}
        axes.legend(handles, labels, **style)


def get_parameter_title(result: Result, name: str) -> str:
    config = get_snapshot(result).config
    return make_display_names(config.model, list(config.priors))[name]


def is_logarithmic(dimension: Dimension, low: float, high: float) -> bool:
    """Return whether to show the range `low` to `high` of a parameter on a log scale."""
    support_low, support_high = dimension.prior.support
    return support_low >= 0 and low > 0 and high / low > _MIN_LOG_SCALE_RATIO * (1 if math.isinf(support_high) else 10)


def configure_parameter_axis(
    axes: Axes, axis_name: Literal["x", "y"], dimension: Dimension, low: float, high: float
) -> None:
    """Set the scale, ticks and limits of the axis that shows a parameter."""
    axis = axes.xaxis if axis_name == "x" else axes.yaxis
    if is_logarithmic(dimension, low, high):
        axes.set(**{f"{axis_name}scale": "log"})
        decades = math.log10(high / low)
        steps = (1, 2, 5) if decades < 1.8 else (1, 3) if decades < 2.8 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=6))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(ticker.NullLocator())
    else:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
        axes.ticklabel_format(axis=axis_name, useOffset=False, scilimits=(-4, 6))
    axes.set(**{f"{axis_name}lim": (low, high)})


class TimeAxis(NamedTuple):
    """The x position of each observation, which is its number t if `positions` is None.

    Labels that are not increasing numbers or dates are stored in `tick_labels`, and shown at the ticks of t.
    """

    positions: NDArray[Any] | None = None
    tick_labels: NDArray[Any] | None = None

    @classmethod
    def from_labels(cls, labels: Any, observation_count: int) -> TimeAxis:
        if labels is None:
            return cls()
        label_array = np.asarray(labels)
        if label_array.shape != (observation_count,):
            raise InputError(
                f"`labels` needs one entry for each of the {observation_count:,} observations; "
                f"got shape {label_array.shape}."
            )
        for dtype in ("datetime64[us]",) if label_array.dtype.kind == "M" else (float, "datetime64[us]"):
            # NumPy warns when it converts timezone-aware dates to UTC, which is intended here.
            with contextlib.suppress(ValueError, TypeError), warnings.catch_warnings(action="ignore"):
                positions = label_array.astype(dtype)
                if np.isfinite(positions).all() and (positions[1:] > positions[:-1]).all():
                    return cls(positions)
        return cls(None, label_array)

    def extend(self, t: NDArray[Any], times: NDArray[Any] | None) -> TimeAxis:
        """Extend the axis to the forecast steps `t`, at the positions `times` or else at the mean spacing so far."""
        if (tick_labels := self.tick_labels) is not None:
            future_labels = np.full(t[-1] - len(tick_labels), "", dtype=object)
            future_labels[t - len(tick_labels) - 1] = "" if times is None else times.astype(str)
            return TimeAxis(None, np.concatenate([tick_labels.astype(object), future_labels]))
        if (past_positions := self.positions) is None or len(past_positions) < 2:
            return TimeAxis()
        future_positions = past_positions[-1] + (past_positions[-1] - past_positions[0]) / (
            len(past_positions) - 1
        ) * np.arange(1, t[-1] - len(past_positions) + 1)
        if times is not None:
            future_positions[t - len(past_positions) - 1] = times
        return TimeAxis(np.concatenate([past_positions, future_positions]))

    def get_positions(self, t: NDArray[Any]) -> NDArray[Any]:
        return t if self.positions is None else self.positions[t - 1]

    def format_axis(self, axes: Axes) -> None:
        axes.margins(x=0.01)
        if (tick_labels := self.tick_labels) is not None:
            axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
            axes.xaxis.set_major_formatter(
                lambda t, _: (
                    escape_text(str(tick_labels[int(t) - 1])[:20]) if t % 1 == 0 and 1 <= t <= len(tick_labels) else ""
                )
            )
        elif self.positions is None:
            axes.xaxis.set_major_locator(ticker.MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
        elif self.positions.dtype.kind == "M":
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
        else:
            axes.ticklabel_format(axis="x", useOffset=False)
