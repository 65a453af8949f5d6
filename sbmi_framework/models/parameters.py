"""Static parameters, and the summary of the first observations that default priors are scaled to."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from ..errors import InputError
from ..numerics import Array

MIN_WARM_UP_COUNT = 10
"""The minimum number of observed values that defaults are scaled to."""
MAX_WARM_UP_COUNT = 1000
"""The maximum number. The warm-up extends towards it while all values are equal."""
# Values that differ by less than this fraction of their magnitude count as equal.
_RELATIVE_TOLERANCE = 2e-15
ZERO_FRACTION_THRESHOLD = 0.2
"""The fraction of zeros from which `DataScale.tick` is set."""


@attrs.frozen
class DataScale:
    """The location and scale of the first observations, in the data's units."""

    first: float
    """The first observed value."""
    step: float
    """The root mean square of the differences between successive values; positive."""
    magnitude: float
    """The root mean square of the values; positive."""
    inputs: Mapping[str, DataScale] = attrs.field(factory=dict, hash=False)
    """The scale of each of the model's inputs over the same rows. An input that is not listed has unit scale."""
    drift: float = attrs.field(default=0.0, kw_only=True)
    """For a block: the slope, per row, of a line through the values that starts at `first`."""
    spread: float = attrs.field(default=attrs.Factory(lambda self: self.step, takes_self=True), kw_only=True)
    """For a block: the amplitude of the deviations from that line; positive."""
    offset: float = attrs.field(default=0.0, kw_only=True)
    """For a block: the initial sd of the inputs' contribution, which a level's prior must be able to cancel."""
    tick: float = attrs.field(default=0.0, kw_only=True)
    """The smallest nonzero absolute value if at least a fifth of the values are zero; otherwise 0.

    For an input with `all_zero`, it is the absolute value of the first later nonzero value. When that arrives,
    `with_defaults` is called again, and may change only what has not affected the earlier rows.
    """
    all_zero: bool = attrs.field(default=False, kw_only=True)
    """For a block: whether every value is zero, so that the scales above are placeholders."""
    relative: bool = attrs.field(default=False, kw_only=True)
    """For a block: whether the filter estimates the scale. The scales are then 1, and the location is arbitrary."""
    interval: float = attrs.field(default=1.0, kw_only=True)
    """For a block with irregular=true: the median time between observations, to which `step` and `drift` refer."""
    series: tuple[DataScale, ...] = attrs.field(default=(), kw_only=True)
    """For a formula on several series: the scale of each. The other fields are then those of the first series."""

    @classmethod
    def of(cls, values: Array, inputs: Mapping[str, Array] | None = None) -> DataScale:
        """Estimate the scale of observations, pooled over their components.

        Parameters
        ----------
        values : ndarray of shape (rows, components)
            The observations, with NaN for missing values.
        inputs : mapping of str to ndarray of shape (rows,), optional
            The inputs of those rows.

        Returns
        -------
        DataScale
        """
        columns = [column[np.isfinite(column)] for column in values.T]
        observed = np.concatenate(columns)
        differences = np.concatenate([np.diff(column) for column in columns])
        magnitude = _compute_rms(observed) or 1.0
        step = _compute_rms(differences)
        nonzero_magnitudes = np.abs(observed[observed != 0])
        input_scales = {name: cls.of(column[:, None]) for name, column in (inputs or {}).items()}
        return cls(
            float(observed[0]) if observed.size else 0.0,
            step if step > _RELATIVE_TOLERANCE * magnitude / 8 else magnitude,
            magnitude,
            input_scales,
            tick=float(nonzero_magnitudes.min())
            if 0 < len(nonzero_magnitudes) <= (1 - ZERO_FRACTION_THRESHOLD) * len(observed)
            else 0.0,
        )


UNIT_SCALE = DataScale(first=0.0, step=1.0, magnitude=1.0)
"""The scale that is used when there are no data yet."""


def compute_warm_up_length(values: Array) -> int | None:
    """Return the number of leading rows of `values` that defaults are scaled to, or None if more are needed."""
    observed_indices = np.flatnonzero(~np.isnan(values).all(axis=1))[:MAX_WARM_UP_COUNT]
    observed = values[observed_indices]
    running_ranges = np.fmax.accumulate(observed) - np.fmin.accumulate(observed)
    has_varied = np.asarray((running_ranges > _RELATIVE_TOLERANCE * np.fmax.accumulate(np.abs(observed))).any(axis=1))
    has_varied[MAX_WARM_UP_COUNT - 1 :] = True
    sufficient_indices = observed_indices[MIN_WARM_UP_COUNT - 1 :][has_varied[MIN_WARM_UP_COUNT - 1 :]]
    return int(sufficient_indices[0]) + 1 if sufficient_indices.size else None


def _compute_rms(values: Array) -> float:
    return math.hypot(*values) / math.sqrt(max(values.size, 1))


@attrs.frozen
class Parameter:
    """A static parameter that lies strictly between `low` and `high`.

    Parameters
    ----------
    low, high : float, optional
        The bounds; infinite by default.
    prior : prior or callable, optional
        The default prior.
    size : int, optional
        The length of a vector parameter.

    Raises
    ------
    InputError
        If `low` is not below `high`, or `size` is not a positive integer.
    """

    low: float = attrs.field(default=-math.inf, converter=float)
    """The lower bound; none by default."""
    high: float = attrs.field(default=math.inf, converter=float)
    """The upper bound; none by default."""
    prior: Any | Callable[[DataScale], Any] = None
    """The default prior: a prior in any form, or a function from a `DataScale` to one.

    Without it, a parameter with two finite bounds is uniform, and any other needs a prior from the caller.
    """
    size: int | None = attrs.field(default=None, kw_only=True)
    """The length of a vector whose components share the bounds. `prior` is then one prior for all, or a list."""

    def __attrs_post_init__(self) -> None:
        if not self.low < self.high:
            raise InputError(f"A parameter's range needs low < high; got {self.low} and {self.high}.")
        if self.size is not None and not (isinstance(self.size, int | np.integer) and self.size >= 1):
            raise InputError(f"A parameter's `size` must be an integer, at least 1; got {self.size!r}.")

    @classmethod
    def variance(
        cls, share: float = 0.1, spread: float = 4.0, *, size: int | None = None, per_time: int = 0
    ) -> Parameter:
        """Declare a variance, in the data's squared units, with a log-normal default prior.

        Parameters
        ----------
        share : float
            The prior median, as a multiple of the square of `DataScale.step`.
        spread : float
            The prior sd of the log variance.
        size : int, optional
            The length, for a vector of variances.
        per_time : int
            The power of time in the units. On irregular times, the median is divided by `DataScale.interval` to this
            power.

        Returns
        -------
        Parameter
        """

        def make_prior(data: DataScale) -> str:
            log_median = math.log(share) + 2 * math.log(data.step) - per_time * math.log(data.interval)
            return f"log_normal({log_median!r}, {spread})"

        return cls(low=0, prior=make_prior, size=size)
