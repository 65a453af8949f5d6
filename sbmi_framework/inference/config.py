"""Resolving `Options`: defaults are scaled to the data, the equations are traced, and a filter is matched to them."""

import contextlib
import functools
import math
import warnings
import zlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ..contracts import Filter, Model, NoisyFilter, Prior, ScatterAdapter, TemperedRule
from ..contracts.filter import resolve_filter
from ..diagnostics import StandingNote
from ..errors import InputError, SbmiWarning
from ..execution.bank import Executor
from ..execution.discounting import Discount, HalfLife
from ..execution.machine import get_available_memory
from ..execution.predictive_variance import describe_unsupported_model
from ..execution.runner import Runner, find_likelihood_power, list_filter_terms, needs_variance
from ..models.dated_inputs import list_required_inputs
from ..models.equations import Equations
from ..models.label_switching import find_exchangeable_blocks, find_exchangeable_regimes
from ..models.model import build_equations
from ..models.parameters import UNIT_SCALE, DataScale, Parameter
from ..models.series import suggest_parameter_reduction
from ..models.time_steps import derive_stepping
from ..models.vectors import expand_parameters
from ..numerics import Array
from ..posterior.space import Dimension, Space
from ..registry.discovery import get_registry
from ..timeaxis.stepping import Rewind, TimeRequirements
from .options import (
    COMPONENTS,
    IMPORTANCE_SAMPLING_DEFAULTS,
    MAX_GRID_PARAMETERS,
    SCALAR_OPTIONS,
    Options,
    SciPyPrior,
    as_prior,
    build_components,
)

MAX_PARAMETERS = 32

_INITIAL_GRID_SIZES = {1: 64, 2: 40, 3: 16, 4: 10, 5: 7}
# A change of grid holds the old state, the new one, their coordinates and temporaries at once.
_STATE_COPY_COUNT = 8
# The total over all filters of the initial grid. At this size, a few hundred rows take about a minute.
_SLOW_GRID_STATE_SIZE = 3e6
# `Result.settings` omits these.
_UNREPORTED_OPTIONS = ("correct", "record")


@attrs.frozen(eq=False, slots=False)
class ResolvedConfig:
    """The resolved configuration of one model. Once the warm-up has ended, only its rewinds change."""

    options: Options
    model: Model
    """With its defaults filled in."""
    priors: Mapping[str, Prior | float]
    """For every parameter."""
    scaled_prior_names: tuple[str, ...]
    """The free parameters whose prior is a default that is scaled to the data."""
    scale: DataScale
    space: Space
    runner: Runner
    executor: Executor
    grid_size: int
    """The number of nodes per axis of the initial grid."""
    max_points: int
    """The number of points that fit in memory."""
    state_row_count: int
    """The length of one point's filter state."""

    @property
    def equations(self) -> Equations:
        return self.runner.equations

    @property
    def is_forecast_only(self) -> bool:
        """Whether the points are intended only for forecasts, and may represent the posterior poorly."""
        return isinstance(self.options.adapter, ScatterAdapter) and not self.options.adapter.refines

    @property
    def notes(self) -> list[str]:
        """Notes on the options that trade posterior accuracy for forecast quality or speed."""
        notes = []
        if isinstance(rule := self.options.rule, TemperedRule) and rule.power != 1:
            notes.append(
                f"To keep forecasts cautious, the likelihood is raised to the power {rule.power:g} (tempering), which "
                "is not Bayes' rule. The log evidence is not tempered."
            )
        elif find_likelihood_power(rule) is None:
            notes.append(
                f"The rule {get_registry().describe('rule', rule)} is not Bayes' rule. The log evidence "
                "comes from the predictive densities, not from the rule's scores."
            )
        if self.is_forecast_only:
            bias = "" if self.runner.filter.is_exact(self.equations) else ", and the filter's bias is left in"
            notes.append(
                "The posterior is sampled only as finely as a forecast needs. "
                f"The parameters and the log evidence are rough{bias}. If you need those, use --adapter scatter."
            )
        return list(map(StandingNote, notes))

    @property
    def fixed_parameters(self) -> dict[str, float]:
        return {name: prior for name, prior in self.priors.items() if isinstance(prior, float)}

    @functools.cached_property
    def required_inputs(self) -> tuple[str, ...]:
        """The inputs that the caller supplies."""
        return self.equations.inputs and list_required_inputs([self.model])

    @functools.cached_property
    def time_requirements(self) -> TimeRequirements:
        return derive_stepping(self.model, self.equations.dynamics, self.options.seasons)

    @property
    def discount(self) -> Discount:
        return self.runner.discount

    @property
    def replay_limit(self) -> float:
        """The maximum of points times rows to replay per observation."""
        return self.options.replay_limit or math.inf

    @property
    def warm_up_length(self) -> int:
        """The number of rows that the initializer processes at once; 0 if the evidence is summed row by row."""
        return 0 if self.runner.sums_predictives else self.options.initializer.warm_up

    def compute_next_check(self, observation_count: int) -> int | None:
        """Return the observation count of the adapter's next check. Under forgetting, it sees the effective count."""
        effective_count = self.discount.get_effective_count(observation_count)
        next_effective_count = self.options.adapter.next_check(effective_count)
        return None if next_effective_count is None else next_effective_count + observation_count - effective_count

    def with_filter(self, filter: Filter) -> ResolvedConfig:
        runner = attrs.evolve(self.runner, filter=filter)
        max_points, state_row_count = _compute_memory_limits(runner, self.space)
        return attrs.evolve(self, runner=runner, max_points=max_points, state_row_count=state_row_count)

    def create_rng(self, observation_count: int, purpose: str) -> np.random.Generator:
        """Derive a generator from the seed and a count, so that results do not depend on how the data were split."""
        return np.random.default_rng([self.options.seed, observation_count, zlib.crc32(purpose.encode())])

    def filter_from_start(self, parameters: Array, rows: Array, state: Array | None = None) -> tuple[Array, Array]:
        """Return the filter state and log likelihood after `rows`, starting from `state` or else the initial state."""
        bank = self.executor.create_bank(
            self.runner, parameters, self.runner.initial_state(parameters) if state is None else state
        )
        initializer = self.options.initializer
        warm_up_rows, remaining_rows = rows[: self.warm_up_length], rows[self.warm_up_length :]
        log_likelihood = None
        if len(warm_up_rows):
            bank, filter_log_likelihood = bank.advance(warm_up_rows)
            initializer_log_likelihood = initializer.log_likelihood(self.equations, parameters, warm_up_rows)
            log_likelihood = filter_log_likelihood if initializer_log_likelihood is None else initializer_log_likelihood
        bank, increments = bank.advance(remaining_rows)
        return bank.state, increments if log_likelihood is None else log_likelihood + increments

    def get_option(self, name: str) -> Any:
        """Return an option's effective value. The filter and the grid size are resolved against the equations."""
        if name == "filter":
            return self.runner.filter
        if name == "grid_size":
            return self.grid_size
        return getattr(self.options, name)

    def describe(self) -> dict[str, Any]:
        """Return every effective setting, including defaults, with components as text."""
        options, describe = self.options, get_registry().describe
        priors = {
            name: repr(prior) if isinstance(prior, float | SciPyPrior) else describe("prior", prior)
            for name, prior in self.priors.items()
        }
        return {
            "model": describe("model", self.model),
            "priors": priors,
            "default_priors": [name for name in priors if name not in options.priors],
            **{kind: describe(kind, self.get_option(kind)) for kind in COMPONENTS},
            **{name: self.get_option(name) for name in SCALAR_OPTIONS if name not in _UNREPORTED_OPTIONS},
        }


def needs_data(options: Options) -> bool:
    """Return whether a default setting or prior must be scaled to the first observations."""
    model = options.model
    is_scaled = (
        callable(parameter.prior)
        for name, parameter in expand_parameters(model.parameters).items()
        if name not in options.priors
    )
    return any(is_scaled) or model.with_defaults(UNIT_SCALE) is not model


def resolve_config(options: Options, scale: DataScale, executor: Executor) -> ResolvedConfig:
    """Resolve `options` for data of this `scale`. Raise `InputError` if the model, filter or grid is infeasible."""
    model = options.model.with_defaults(scale)
    parameters = expand_parameters(model.parameters)
    priors = {name: _resolve_prior(name, parameter, options.priors, scale) for name, parameter in parameters.items()}
    equations = _build_equations(model, priors, options)
    space = Space(
        {name: Dimension(prior) for name, prior in priors.items() if isinstance(prior, Prior)}, equations.derived
    )
    space = add_order_constraints(space, model, options.priors, options.orders_blocks)
    dimension_count = len(space.dimensions)
    if dimension_count > MAX_PARAMETERS:
        raise InputError(
            f"SBMI can learn {MAX_PARAMETERS} parameters at most, and the model has {dimension_count}. "
            + suggest_parameter_reduction(model, space.dimensions)
        )
    if needs_variance(options.rule) and (reason := describe_unsupported_model(equations)):
        raise InputError(
            f"The rule {get_registry().describe('rule', options.rule)} requires the predictive variance, but {reason}."
        )
    filter = _select_filter(options, equations)
    options = _adapt_options_to_noise(options) if isinstance(filter, NoisyFilter) else options
    uses_grid = not isinstance(options.adapter, ScatterAdapter)
    if uses_grid and dimension_count > MAX_GRID_PARAMETERS:
        raise InputError(
            f"A grid can hold {MAX_GRID_PARAMETERS} parameters at most, and the model has {dimension_count}. "
            "Use `adapter='scatter'`, or fix some by giving a number as their prior."
        )
    rule = options.rule if options.half_life is None else HalfLife(options.rule, options.half_life)
    runner = Runner(filter, rule, equations)
    grid_size = options.grid_size or _INITIAL_GRID_SIZES.get(dimension_count + runner.filter.costly, 5)
    max_points, state_row_count = _compute_memory_limits(runner, space)
    if uses_grid and max(grid_size**dimension_count, grid_size) > max_points:
        raise InputError(
            f"A grid of {grid_size}^{dimension_count} points will not fit in memory: with this filter the limit is "
            f"{max_points:,}. Use `grid_size={int(max_points ** (1 / max(dimension_count, 1)))}` or less."
        )
    scaled_names = tuple(
        name for name in space.dimensions if name not in options.priors and callable(parameters[name].prior)
    )
    return ResolvedConfig(
        options, model, priors, scaled_names, scale, space, runner, executor, grid_size, max_points, state_row_count
    )


def _build_equations(model: Model, priors: Mapping[str, Prior | float], options: Options) -> Equations:
    fixed = {name: prior for name, prior in priors.items() if isinstance(prior, float)}
    equations = build_equations(model, fixed, options.rewinds) if options.rewinds else model.equations(fixed)
    return attrs.evolve(equations, seed=options.seed) if options.seed else equations


def apply_rewinds(config: ResolvedConfig, rewinds: tuple[Rewind, ...]) -> ResolvedConfig:
    """Return `config` with equations that include `rewinds`. The filter and its state layout are unchanged."""
    options = attrs.evolve(config.options, rewinds=rewinds)
    equations = _build_equations(config.model, config.priors, options)
    if reason := config.runner.filter.refusal(equations):
        raise InputError(f"The times repeat a seasonal index, which the filter rejects: {reason} Pass them in UTC.")
    return attrs.evolve(config, options=options, runner=attrs.evolve(config.runner, equations=equations))


def warn_if_grid_is_slow(config: ResolvedConfig) -> None:
    """Warn before fitting, if the grid is a default and an equivalent formula would be faster."""
    options, total_state_size = (
        config.options,
        config.grid_size ** len(config.space.dimensions) * config.state_row_count,
    )
    is_default_grid = options.scatter_if_noisy and not isinstance(options.adapter, ScatterAdapter)
    if is_default_grid and total_state_size > _SLOW_GRID_STATE_SIZE and (formula := options.model.as_formula()):
        warnings.warn(
            f"With {config.equations.state_size} states on a grid, this model may take many minutes. The formula "
            f"--model '{formula}' is equivalent and much faster, and a long season is faster still with harmonics=4.",
            SbmiWarning,
            stacklevel=5,
        )


def _compute_memory_limits(runner: Runner, space: Space) -> tuple[int, int]:
    """Return the number of points that fit in memory, and the length of one point's filter state."""
    dimension_count = len(space.dimensions)
    state_row_count = len(runner.initial_state(space.to_natural(np.zeros((dimension_count, 1)))))
    bytes_per_point = 8 * (_STATE_COPY_COUNT * state_row_count + 6 * dimension_count + 16)
    return get_available_memory() // 2 // bytes_per_point, state_row_count


def _adapt_options_to_noise(options: Options) -> Options:
    """Switch a default grid to importance sampling, and reject options that would interpolate particles."""
    if options.scatter_if_noisy:
        return attrs.evolve(options, **build_components(IMPORTANCE_SAMPLING_DEFAULTS))
    can_replay = options.history > 0 and options.interpolator.replay_budget(1) > 0
    if not (can_replay or isinstance(options.adapter, ScatterAdapter) or options.adapter.next_check(0) is None):
        raise InputError(
            "A noisy filter's particles cannot be interpolated to the new points of a grid. Use "
            "`adapter='scatter'`, or the default interpolator with a positive `history`."
        )
    return options


def add_order_constraints(
    space: Space, model: Model, explicit_prior_names: Collection[str], orders_blocks: bool
) -> Space:
    """Order exchangeable regimes and blocks against label switching, unless explicit priors may distinguish them."""
    free_names, constraints = list(space.dimensions), []

    def are_exchangeable(names: Sequence[str]) -> bool:
        return all(name in free_names and space.dimensions[name] == space.dimensions[names[0]] for name in names)

    regime_groups = [] if explicit_prior_names else find_exchangeable_regimes(model)
    if regime_groups and not are_exchangeable(keys := model.ordered_parameters):
        raise InputError(f"A model's `ordered_parameters` must be free parameters with one default prior; got {keys}.")
    for parts in (*regime_groups, *(find_exchangeable_blocks(model, explicit_prior_names) if orders_blocks else ())):
        # Each entry holds the names of one parameter across the exchangeable parts.
        corresponding_names = list(zip(*parts, strict=True))
        if regime_groups or all(map(are_exchangeable, corresponding_names)):
            free_indices = [
                [free_names.index(name) for name in names]
                for names in corresponding_names
                if set(names) <= set(free_names)
            ]
            constraints.append(tuple(zip(*free_indices, strict=True)))
    return attrs.evolve(space, ordered=tuple(constraints))


def _resolve_prior(
    name: str, parameter: Parameter, explicit_priors: Mapping[str, Prior | float], scale: DataScale
) -> Prior | float:
    if name in explicit_priors:
        prior = explicit_priors[name]
    elif parameter.prior is not None:
        prior = as_prior(name, parameter.prior(scale) if callable(parameter.prior) else parameter.prior)
    elif math.isfinite(parameter.high - parameter.low):
        prior = as_prior(name, f"uniform({parameter.low!r}, {parameter.high!r})")
    else:
        example = "log_normal(0, 3)" if parameter.low == 0 else "PRIOR(ARGS)"
        raise InputError(
            f"{name} needs a prior, since the model does not say what units it has. Set '{name}={example}' with "
            "`priors`, or use Parameter(prior=...) in the model. For a variance in the data's units, use "
            "Parameter.variance()."
        )
    if isinstance(prior, Prior) and not (parameter.low <= prior.support[0] and prior.support[1] <= parameter.high):
        raise InputError(
            f"The prior of {name} spans ({prior.support[0]:g}, {prior.support[1]:g}), but {name} must lie in "
            f"({parameter.low:g}, {parameter.high:g}). Choose a prior within that range."
        )
    return prior


def _select_filter(options: Options, equations: Equations) -> Filter:
    """Return the filter to run. If it is incompatible, raise an `InputError` that lists the compatible ones."""

    def match_filter(candidate: Filter) -> tuple[Filter, str | None]:
        resolved_filter, rejection_reason = resolve_filter(candidate, equations)
        missing_terms = [term for term in list_filter_terms(options.rule) if term not in resolved_filter.terms]
        rule = get_registry().describe("rule", options.rule)
        return (
            resolved_filter,
            f"it lacks the term {missing_terms[0]!r} that the rule {rule} needs" if missing_terms else rejection_reason,
        )

    selected_filter, reason = match_filter(options.filter)
    if reason is None:
        return selected_filter
    compatible_names = []
    for name in get_registry().entries["filter"]:
        # A filter that requires options, or that raises, is not suggested.
        with contextlib.suppress(Exception):
            candidate = get_registry().create("filter", name)
            resolved_filter, candidate_reason = match_filter(candidate)
            if resolved_filter is candidate and candidate_reason is None:
                compatible_names.append(name)
    advice = f"These would work: {', '.join(compatible_names)}." if compatible_names else "No installed filter can."
    raise InputError(
        f"The filter {get_registry().describe('filter', selected_filter)} cannot be used: {reason}. {advice}"
    )
