"""The records in a checkpoint's JSON header, in the current format. `codec.py` reads and writes them.

A field's name is its stored key, unless its metadata has another `key`. **Renaming a field changes the format.** Every
key is required, except that a field marked `is_optional` is omitted when it is None. An `int` is nonnegative and a
`float` is finite. To add a key, also supply its value for older files in `migrations.py`.
"""

from typing import Any

import attrs

Number = int | float
"""A finite number that keeps its type, so that a period of 12 does not become 12.0."""

_OPTIONAL = {"is_optional": True}


@attrs.frozen(kw_only=True)
class ComponentRecord:
    name: str | None
    """The registered name, or None if the caller must pass the component again."""
    class_name: str = attrs.field(metadata={"key": "class"})
    options: dict[str, Any]
    """The constructor arguments, as encoded by `components.py`. A formula's are `family` and `blocks`."""
    distribution: str | None
    """The Python package that registered the component."""


@attrs.frozen(kw_only=True)
class FixedPriorRecord:
    fixed: float
    default: bool
    """In every prior record: whether the model supplied the prior rather than the caller."""


@attrs.frozen(kw_only=True)
class SciPyPriorRecord:
    scipy: str
    """The name of a continuous distribution in `scipy.stats`."""
    arguments: list[Any]
    options: dict[str, Any]
    default: bool


@attrs.frozen(kw_only=True)
class ComponentPriorRecord(ComponentRecord):
    quantiles: list[float] | None = attrs.field(default=None, metadata=_OPTIONAL)
    """These identify a prior that has no `name`."""
    default: bool


PriorRecord = FixedPriorRecord | SciPyPriorRecord | ComponentPriorRecord


@attrs.frozen(kw_only=True)
class LayoutRecord:
    """The free parameters, inputs and sizes of the model's equations."""

    parameters: list[str]
    inputs: list[str]
    state_size: int
    observation_size: int


@attrs.frozen(kw_only=True)
class ScaleRecord:
    """A `DataScale`."""

    first: float
    step: float
    magnitude: float
    inputs: dict[str, ScaleRecord]
    drift: float
    spread: float
    offset: float
    tick: float
    all_zero: bool
    relative: bool
    interval: float
    series: list[ScaleRecord]


@attrs.frozen(kw_only=True)
class ConfigRecord:
    """The resolved configuration of one model. It shares a JSON object with `ModelStateRecord`."""

    model: ComponentRecord
    layout: LayoutRecord
    series: list[str]
    priors: dict[str, PriorRecord]
    filter: ComponentRecord
    rule: ComponentRecord
    adapter: ComponentRecord
    interpolator: ComponentRecord
    initializer: ComponentRecord
    scale: ScaleRecord
    grid_size: int
    history: int
    correct: bool
    record: int
    seed: int
    accuracy: float
    half_life: float | None
    replay_limit: float | None
    orders_blocks: bool
    rewinds: list[Any]
    """The rewinds that the equations include, as in `TimeIndexRecord`."""
    model_as_given: ComponentRecord | None = attrs.field(default=None, metadata=_OPTIONAL)
    """The model without its data-dependent defaults, while a change of calendar may still restart the fit."""


@attrs.frozen(kw_only=True)
class HistoryDiscardRecord:
    reason: str
    observations: int


@attrs.frozen(kw_only=True)
class InferenceStateRecord:
    """The scalar fields of an `InferenceState`."""

    offset: float
    next_check: int | None
    release: HistoryDiscardRecord | None
    over_budget: bool
    predicted: float | None
    """The log evidence under a fading rule."""
    repaired: int | None
    """The number of observations that a deferred replay has processed."""
    forward_work: int
    replay_work: int
    failed_points: int
    unchecked: int
    """The number of trailing rows that are not yet in the residual statistics."""


@attrs.frozen(kw_only=True)
class ModelStateRecord:
    observations: int
    progress: InferenceStateRecord | None
    """None during the warm-up."""
    record_columns: list[str] | None = attrs.field(default=None, metadata=_OPTIONAL)


@attrs.frozen(kw_only=True)
class DropoutRecord:
    observation: int
    reason: str
    broke_down: bool


@attrs.frozen(kw_only=True)
class MemberRecord:
    """The keys that a member of an average has in addition to those of a single model."""

    name: str
    exit: DropoutRecord | None


@attrs.frozen(kw_only=True)
class RequestRecord:
    """The names of the priors and keywords that the caller set. The members store their values."""

    priors: list[str]
    keywords: list[str]
    recipe: str | None


@attrs.frozen(kw_only=True)
class AverageRecord:
    observations: int
    average: ComponentRecord | None
    """None for an explicit list of models."""
    periods: tuple[Number, ...] | None
    members: list[dict[str, Any]]
    """Each has the keys of `MemberRecord`, `ConfigRecord` and `ModelStateRecord`."""
    request: RequestRecord | None


@attrs.frozen(kw_only=True)
class CalendarRecord:
    """A `Calendar`."""

    step: float
    origin: float
    kind: str
    periods: tuple[Number, ...] | None
    local: bool
    month_days: list[Any] | None
    """The fields of `MonthDays`: `[days, roll, weekdays]`."""
    cycle: int
    closed: tuple[int, ...]
    skipped: tuple[int, ...]


@attrs.frozen(kw_only=True)
class TimeIndexRecord:
    """A `TimeIndex` without its timeline, which is an array. `time_index.py` pairs these keys with its fields."""

    kind: str
    unit: str
    zone: str | None
    offset: float | None
    calendar: CalendarRecord | None
    last: float | None
    """The last time. Dates are UTC microseconds since 1970."""
    reached: float
    unsettled: int | None
    absent: int
    strays: int
    filled: int
    left_out: int
    misplaced: int
    rewinds: list[Any]
    """Pairs `[t, count]`: before observation t, the seasonal index moves back by `count`."""
    events: list[str]
    is_vague: bool
    labels: list[str]
    """The original text of the last times in the timeline."""
    first_weekday: int | None
