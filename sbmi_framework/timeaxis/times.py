"""Conversion of user-supplied times to numeric arrays, and of those arrays back to dates and text."""

import datetime
import math
import re
from collections.abc import Sequence
from typing import Any, Literal

import attrs
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..io.arrays import as_float_array, is_missing
from ..io.time_units import SECONDS_PER_UNIT, convert_to_unit, format_duration
from ..numerics import Array
from . import zones
from .zones import EPOCH, MICROSECOND, MINUTE, SECOND

TimeKind = Literal["numbers", "dates", "durations"]
STRING_DTYPE = np.dtypes.StringDType()


@attrs.frozen(eq=False)
class Times:
    """A column of times, in which NaN marks a missing time."""

    values: Array
    """Numeric times unchanged. Dates (since 1970 UTC) and durations are integer microseconds, so sums are exact."""
    kind: TimeKind = "numbers"
    offsets: Array | None = None
    """The UTC offset of each date in microseconds, or None if the dates are naive."""
    zone: str | None = None
    labels: NDArray[Any] | None = None
    """The original text of each time in the input file. An empty string means that it is unknown."""
    unit: str | None = None
    """The requested unit of `dt`."""
    is_implicit: bool = False
    """Whether the times come from the index of the data rather than from an explicit argument."""
    first_weekday: int | None = None
    """If the times are labels of weeks, the day on which those start; 0 is Monday. Plain dates do not state it."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Times:
        offsets, labels = (None if column is None else column[rows] for column in (self.offsets, self.labels))
        return Times(
            self.values[rows], self.kind, offsets, self.zone, labels, self.unit, self.is_implicit, self.first_weekday
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Times]) -> Times:
        """Concatenate `parts`. The scalar attributes are those of the last part."""

        def concatenate_column(name: str, dtype: Any) -> Any:
            columns = [getattr(part, name) for part in parts]
            if all(column is None for column in columns):
                return None
            pairs = zip(columns, parts, strict=True)
            return np.concatenate([np.zeros(len(part), dtype) if column is None else column for column, part in pairs])

        values = np.concatenate([part.values for part in parts])
        last_part = parts[-1]
        return cls(
            values,
            last_part.kind,
            concatenate_column("offsets", float),
            last_part.zone,
            concatenate_column("labels", STRING_DTYPE),
            last_part.unit,
            last_part.is_implicit,
            last_part.first_weekday,
        )

    @staticmethod
    def to_epoch_microseconds(numbers: Array, unit: str) -> Array:
        """Convert `numbers` of `unit` since 1970 to microseconds, rounded to the millisecond."""
        if unit not in ("months", "years"):
            return np.round(numbers * SECONDS_PER_UNIT[unit] * 1000) * 1000
        integer_parts = np.floor(numbers)
        period_dtype = "datetime64[M]" if unit == "months" else "datetime64[Y]"
        start, end = (_to_microseconds((integer_parts + offset).astype(period_dtype)) for offset in (0, 1))
        return np.round((start + (numbers - integer_parts) * (end - start)) / 1000) * 1000

    @property
    def local(self) -> Array:
        """The values in local time."""
        return self.values if self.offsets is None else self.values + self.offsets

    def compute_steps(self, unit: str) -> Array:
        """Return the differences of consecutive times. For dates they are in `unit`, with calendar months and years."""
        if self.kind == "numbers":
            return self.values[1:] - self.values[:-1]
        if unit in ("months", "years") and self.kind == "dates":
            return np.diff(convert_to_unit(self.local.astype("datetime64[us]"), unit))
        return (self.values[1:] - self.values[:-1]) / (SECONDS_PER_UNIT[unit] * SECOND)

    def as_numpy(self, *, local: bool = False) -> NDArray[Any]:
        """Convert to a NumPy array: integers if all numbers are, or dates and durations in the coarsest exact unit."""
        values = self.local if local else self.values
        if self.kind == "numbers":
            return values.astype(np.int64) if (values % 1 == 0).all() and (abs(values) < 2**53).all() else values
        dtype_name = "datetime64" if self.kind == "dates" else "timedelta64"
        unit_sizes = {"D": zones.DAY, "s": SECOND, "ms": 1000}
        unit = next((unit for unit, size in unit_sizes.items() if not (values % size > 0).any()), "us")
        return values.astype(f"{dtype_name}[us]").astype(f"{dtype_name}[{unit}]")

    def format_labels(self, template: str = "") -> list[str | None]:
        """Return the labels. A time without one is formatted like the label `template`; a missing time gives None."""
        texts: list[Any] = [""] * len(self) if self.labels is None else self.labels.tolist()
        is_unlabelled = np.array([not text for text in texts], bool) & ~np.isnan(self.values)
        for row, text in zip(
            np.flatnonzero(is_unlabelled).tolist(), self[is_unlabelled]._format_values(template), strict=True
        ):
            texts[row] = text
        return [text or None for text in texts]

    def format_label(self, row: int) -> str:
        """Return the label of one row for use in a message."""
        return self[row : row + 1 or None].format_labels()[0] or "unknown"

    def _format_values(self, template: str) -> list[str]:
        if self.kind == "numbers":
            return [f"{value:.15g}" for value in self.values.tolist()]
        if self.kind == "durations":
            return [format_duration(int(value) * MICROSECOND) for value in self.values.tolist()]
        dates = self.as_numpy(local=True)
        if re.fullmatch(r"\d{4}-\d\d", template):
            dates = dates.astype("datetime64[M]")
        elif dates.dtype == "datetime64[D]" and (self.offsets is not None or re.search(r"\d:\d\d", template)):
            dates = dates.astype("datetime64[s]")
        texts: list[str] = dates.astype(str).tolist()
        if self.offsets is not None and not self.offsets.any() and not re.search(r"[+-]\d\d:?\d\d$", template):
            return [f"{text}Z" for text in texts]
        if self.offsets is not None:
            offset_minutes = (self.offsets // MINUTE).astype(int).tolist()
            suffixes = (
                f"{'-' if offset < 0 else '+'}{abs(offset) // 60:02}:{abs(offset) % 60:02}" for offset in offset_minutes
            )
            texts = list(map(str.__add__, texts, suffixes, strict=True))
        return texts if re.search(r"\dT\d", template) else [text.replace("T", " ") for text in texts]


def as_times(time: Any) -> Times:
    """Convert numbers, or the dates, periods and durations of Python, NumPy, pandas, Arrow or polars, to `Times`."""
    if isinstance(time, Times):
        return time
    # Convert pandas columns with vectorised operations, which is many times faster than per element.
    if type(dtype := getattr(time, "dtype", getattr(time, "type", None))).__name__ == "PeriodDtype":
        periods = getattr(time, "array", time)
        return attrs.evolve(as_times(periods.to_timestamp()), first_weekday=_parse_first_weekday(periods.freqstr))
    array = np.atleast_1d(np.asarray(time, "datetime64[us]" if getattr(dtype, "tz", None) else None))
    if array.ndim > 1:
        raise InputError(f"`time` has shape {array.shape}; give one time for each observation.")
    if array.dtype.kind in "Mm":
        zone = zones.resolve_zone(getattr(dtype, "tz", getattr(dtype, "time_zone", None)))
        times = _build_zoned_times(_to_microseconds(array), "dates" if array.dtype.kind == "M" else "durations", zone)
    elif array.dtype.kind == "O" and any(map(_is_temporal, array)):
        times = _convert_objects(array)
    elif array.dtype.kind in "fiu" or (
        array.dtype.kind == "O" and not any(isinstance(element, str) for element in array)
    ):
        return Times(np.array(as_float_array(time if np.ma.isMaskedArray(time) else array, "time"), ndmin=1))
    else:
        raise InputError(f"`time` must contain numbers or dates; got {array[0]!r:.60}. Try pandas.to_datetime.")
    if np.ma.isMaskedArray(time):
        times.values[np.atleast_1d(np.ma.getmaskarray(time))] = math.nan
    return times


def extract_index_times(data: Any) -> Times | None:
    """Return the index of a pandas series or frame if it holds dates, periods or durations, else None."""
    index = getattr(data, "index", None)
    if index is None or not hasattr(index, "dtype") or index.dtype.kind in "iufb":
        return None
    valid_index = index.dropna()
    if not len(valid_index) or not (_is_temporal(valid_index[0]) and _is_temporal(valid_index[-1])):
        return None
    try:
        return attrs.evolve(as_times(index), is_implicit=True)
    except InputError:
        return None


def _build_zoned_times(values: Array, kind: TimeKind, zone: datetime.tzinfo | None) -> Times:
    name = "UTC" if zone == datetime.UTC else zones.get_zone_name(zone)
    return Times(values, kind, None if zone is None else zones.compute_utc_offsets(zone, values), name)


def _is_temporal(element: Any) -> bool:
    temporal_types = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    return isinstance(element, temporal_types) or type(element).__name__ == "Period"


def _to_microseconds(array: Any) -> Array:
    converted = array.astype("datetime64[us]" if array.dtype.kind == "M" else "timedelta64[us]")
    return np.where(np.isnat(converted), math.nan, converted.view(np.int64))


def _convert_objects(elements: NDArray[Any]) -> Times:
    """Convert an object array of dates or durations. Its first valid element determines the kind and the zone."""
    values, offsets = np.array(list(map(_convert_object, elements))).T
    first_valid = elements[np.isnan(values).argmin()]
    if isinstance(first_valid, datetime.timedelta | np.timedelta64):
        return Times(values, "durations")
    if np.isnan(offsets).all():
        return Times(values, "dates", first_weekday=_parse_first_weekday(getattr(first_valid, "freqstr", "")))
    return Times(values, "dates", np.nan_to_num(offsets), zones.get_zone_name(getattr(first_valid, "tzinfo", None)))


def _convert_object(element: Any) -> tuple[float, float]:
    """Return `(microseconds, UTC offset)` of one date or duration. The offset is NaN if there is no zone."""
    if is_missing(element) or element != element:
        return math.nan, math.nan
    if not _is_temporal(element):
        raise InputError(f"`time` mixes dates with {element!r:.60}. Give only dates, or only numbers.")
    element = getattr(element, "start_time", element)
    if isinstance(element, datetime.datetime):
        local_time = (element.replace(tzinfo=None) - EPOCH) // MICROSECOND
        offset = element.utcoffset()
        return (local_time, math.nan) if offset is None else (local_time - offset // MICROSECOND, offset // MICROSECOND)
    if isinstance(element, datetime.timedelta):
        return element // MICROSECOND, math.nan
    return float(
        _to_microseconds(np.asarray(np.datetime64(element) if isinstance(element, datetime.date) else element))
    ), math.nan


def _parse_first_weekday(frequency: str) -> int | None:
    """Return the day on which pandas periods of a `frequency` such as "W-SAT" start, or None if they are not weeks."""
    weekly_frequencies = ["W-SUN", "W-MON", "W-TUE", "W-WED", "W-THU", "W-FRI", "W-SAT"]
    return weekly_frequencies.index(frequency) if frequency in weekly_frequencies else None
