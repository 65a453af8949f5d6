"""The caller's model, priors and components, validated as far as is possible without data."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from .. import fields
from ..contracts import Filter, GridAdapter, Initializer, Interpolator, Model, Prior, ScatterAdapter, UpdateRule
from ..errors import InputError, make_unknown_name_error
from ..models.model import get_fit_parameters, simplify_model
from ..models.time_steps import get_seasonal_periods
from ..models.vectors import expand_parameters, expand_values
from ..numerics import Array
from ..registry.discovery import component
from ..registry.specs import parse_value
from ..timeaxis.stepping import Rewind

DEFAULTS: dict[str, Any] = {
    "filter": "auto",
    "rule": "bayes",
    "adapter": "tracking",
    "interpolator": "replay",
    "initializer": "prior",
    "grid_size": None,
    "history": 1_000_000,
}
RECIPES: dict[str, dict[str, Any]] = {
    "paper": {"adapter": "threshold", "interpolator": "linear", "rule": "bmi", "grid_size": 40, "history": 0},
}
MAX_GRID_PARAMETERS = 8
IMPORTANCE_SAMPLING_DEFAULTS = {"adapter": "scatter"}
"""Overrides `DEFAULTS` for a model with more free parameters than its `grid_parameters`."""
GRID_KEYWORDS = {"interpolator", "initializer", "grid_size"}
"""The keywords that imply a grid."""
_COMPONENT_METADATA = {"is_component": True}


@attrs.frozen(eq=False, kw_only=True)
class Options:
    """The options of one model. The option lists of the engine, the command and checkpoints derive from its fields."""

    model: Model
    priors: Mapping[str, Prior | float]
    """The explicit priors. A number fixes the parameter."""
    filter: Filter = attrs.field(metadata=_COMPONENT_METADATA)
    rule: UpdateRule = attrs.field(metadata=_COMPONENT_METADATA)
    adapter: GridAdapter | ScatterAdapter = attrs.field(metadata=_COMPONENT_METADATA)
    interpolator: Interpolator = attrs.field(metadata=_COMPONENT_METADATA)
    initializer: Initializer = attrs.field(metadata=_COMPONENT_METADATA)
    grid_size: int | None = fields.number(None, at_least=3, whole=True)
    history: int = fields.number(at_least=0, whole=True)
    correct: bool = fields.flag(True)
    record: int = fields.number(0, at_least=0, whole=True)
    """The interval, in observations, between trace records; 0 for none."""
    seed: int = fields.number(0, at_least=0, at_most=2**53, whole=True)
    accuracy: float = fields.number(0.03, above=0)
    """The target Monte Carlo error of a snapshot from an importance sample, in posterior sd."""
    half_life: float | None = fields.number(None, at_least=1, at_most=1e12)
    replay_limit: float | None = fields.number(None, at_least=1000)
    """The maximum of points times rows to replay per observation."""
    seasons: tuple[float, ...] = attrs.Factory(lambda self: get_seasonal_periods(self.model), takes_self=True)
    """The seasonal periods of the model, or of all members of its average."""
    rewinds: tuple[Rewind, ...] = ()
    """The rewinds of the seasonal index that the equations include: those of the time index or of a forecast."""
    orders_blocks: bool = True
    """Whether exchangeable blocks have an order constraint. False in a fit saved by a release without it."""
    scatter_if_noisy: bool = False
    """Whether no keyword implied a grid, so that a noisy filter may still select importance sampling."""


_NOT_KEYWORDS = ("model", "priors", "seasons", "rewinds", "orders_blocks", "scatter_if_noisy")
COMPONENTS = tuple(field.name for field in attrs.fields(Options) if field.metadata.get("is_component"))
"""The options that hold a plugin component. Each name is also the component's kind in the registry."""
SCALAR_OPTIONS = tuple(name for name in attrs.fields_dict(Options) if name not in (*COMPONENTS, *_NOT_KEYWORDS))
"""The options that hold a number or a flag."""
ENGINE_KEYWORDS = (*COMPONENTS, "recipe", *SCALAR_OPTIONS)
"""The keyword arguments of `Engine` that determine `Options`."""


def build_components(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return `keywords` with each component's specification replaced by an instance."""
    return {
        name: component(name, value) if name in COMPONENTS and value is not None else value
        for name, value in keywords.items()
    }


def resolve_options(model: Model, priors: Mapping[str, Any], keywords: Mapping[str, Any]) -> Options:
    """Combine a model with parsed `keywords`. Explicit keywords override the recipe, which overrides the defaults."""
    recipe = keywords.get("recipe")
    if recipe is not None and recipe not in RECIPES:
        raise make_unknown_name_error("recipe", recipe, RECIPES)
    explicit_priors = {
        name: as_prior(name, prior) for name, prior in expand_values(get_fit_parameters(model), priors).items()
    }
    requested = RECIPES.get(recipe or "", {}) | {
        name: value for name, value in keywords.items() if name != "recipe" and value is not None
    }
    simplified_model = simplify_model(model, priors)
    if is_grid_requested(requested) or not _count_free_parameters(simplified_model, explicit_priors):
        model = simplified_model
    # The data identify only the ratios of relative variances, which leaves a ridge that would fill a grid.
    default_limit = 1 if model.has_relative_variances else model.grid_parameters
    max_grid_parameters = MAX_GRID_PARAMETERS if GRID_KEYWORDS & requested.keys() else default_limit
    exceeds_grid = _count_free_parameters(model, explicit_priors) > max_grid_parameters
    resolved = build_components(DEFAULTS | (IMPORTANCE_SAMPLING_DEFAULTS if exceeds_grid else {}) | requested)
    resolved["record"] = int(record) if isinstance(record := resolved.get("record", 0), bool) else record
    if isinstance(resolved["adapter"], ScatterAdapter):
        if resolved["grid_size"] is not None:
            raise InputError(
                "An importance sample has no grid size. Replace `grid_size` with `adapter='scatter(points=N)'`."
            )
        if resolved["interpolator"].replay_budget(1) <= 0:
            raise InputError(
                "Importance sampling needs an interpolator that replays. To store no rows, use `history=0`."
            )
    is_layout_unspecified = not {"adapter", *GRID_KEYWORDS} & requested.keys()
    return Options(model=model, priors=explicit_priors, scatter_if_noisy=is_layout_unspecified, **resolved)


def is_grid_requested(keywords: Mapping[str, Any]) -> bool:
    if "adapter" in keywords:
        return not isinstance(component("adapter", keywords["adapter"]), ScatterAdapter)
    return bool(keywords.keys() & {"recipe", *GRID_KEYWORDS})


def _count_free_parameters(model: Model, priors: Mapping[str, Prior | float]) -> int:
    parameters = expand_parameters(get_fit_parameters(model))
    return sum(
        not isinstance(priors.get(name, parameter.prior), numbers.Real) for name, parameter in parameters.items()
    )


def as_prior(name: str, specification: Any) -> Prior | float:
    """Convert text, a `Prior`, a frozen SciPy distribution or a number to the prior of the parameter `name`."""
    if isinstance(specification, str) and isinstance(number := parse_value(specification), int | float):
        specification = number
    if isinstance(specification, numbers.Real):
        return float(specification)
    if all(hasattr(specification, method) for method in ("logpdf", "ppf", "support", "dist")):
        if not specification.support()[0] < specification.support()[1]:
            raise InputError(
                f"The prior of {name}: SciPy does not accept the arguments {specification.args}, {specification.kwds}."
            )
        return SciPyPrior(specification)
    try:
        return component("prior", specification)  # type: ignore[no-any-return]
    except InputError as error:
        raise InputError(f"The prior of {name}: {error}") from None


@attrs.frozen(repr=False)
class SciPyPrior(Prior):
    """A frozen continuous distribution from `scipy.stats`."""

    distribution: Any = attrs.field(repr=False)

    def __repr__(self) -> str:
        frozen = self.distribution
        arguments = [*map(str, frozen.args), *(f"{key}={value}" for key, value in frozen.kwds.items())]
        return f"scipy.stats.{frozen.dist.name}({', '.join(arguments)})"

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.distribution.support()
        return float(low), float(high)

    def log_density(self, x: Array) -> Array:
        return np.nan_to_num(self.distribution.logpdf(x), nan=-math.inf, neginf=-math.inf)  # type: ignore[no-any-return]

    def quantile(self, level: Array) -> Array:
        return np.asarray(self.distribution.ppf(level))
