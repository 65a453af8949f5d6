"""The contract for state-space models, and the tracing of a model's methods into `Equations`."""

import abc
import functools
import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from ..distributions import MAX_COVARIANCE_SIZE, Distribution, Normal, as_distribution
from ..errors import InputError, make_unknown_name_error
from ..numerics import Array, Expr, Symbols, is_affine, symbols, wrap_all
from ..timeaxis.stepping import Rewind
from ..tracing import make_model_error, trace_function
from .equations import TIME_COLUMNS, Equations
from .interning import intern_equations, make_identity_key
from .parameters import UNIT_SCALE, DataScale, Parameter, compute_warm_up_length
from .profile import Profiles
from .regimes import MAX_REGIMES, Regimes
from .rewinds import build_period_index, rewind_seasonal_states
from .rows import parse_input_columns
from .simulation import Simulation, simulate
from .time_steps import assign_time_steps, derive_stepping, get_seasonal_periods
from .vectors import expand_parameters, expand_values, list_component_names

_MAX_SIMULATION_LENGTH = 100_000_000

MAX_OBSERVATION_SIZE = 500
# Factorising a covariance symbolically takes cubic time in its size.
MAX_CORRELATED_COMPONENTS = 64


class Model(abc.ABC):
    """A state-space model, defined by three distributions. x_0 precedes the first observation, and t starts at 1.

    In each method `p.name` is a parameter. In `transition` and `observation` it may also be an input, `p.t` or the time
    step `p.dt`. The methods are traced once, on symbols, and the resulting expressions are compiled.
    """

    vector_state: ClassVar[bool] = False
    """Whether `x` is an array even when it has one component."""

    grid_parameters: ClassVar[int] = 5
    """With more free parameters than this, the default adapter uses importance sampling instead of a grid."""

    # Read-only to a type checker, so that a subclass may use a class attribute, a field or a property. At run time a
    # property here would hide a field of the same name.
    if TYPE_CHECKING:

        @property
        def parameters(self) -> Mapping[str, Parameter]:
            """The static parameters by name."""

        @property
        def inputs(self) -> Sequence[str]:
            """The names of the exogenous inputs that are supplied with each observation."""

        @property
        def dated_inputs(self) -> Mapping[str, Callable[[Any, Any], Any]]:
            """The `inputs` that are computed from the date instead of supplied, as functions by name.

            Each function takes the starts and the ends of the rows' periods, as datetime64 arrays in local time, and
            returns one number per row. If the dates follow no calendar, each end equals its start.

            A week starts at its row's date, unless the times are periods or the function has the attribute
            `weeks_end`. If that is True, the date is its last day. If None, a date from Friday to Sunday is.
            """

        @property
        def periods(self) -> Sequence[float]:
            """The seasonal periods, in rows.

            They determine which closed times count as periods, and whether the seasons follow the local clock.
            """

        @property
        def irregular(self) -> bool:
            """Whether the transition is governed by `p.dt` alone and accepts a step of 0, so that times may repeat."""

        @property
        def skips_holidays(self) -> bool:
            """Whether a step is a trading day, so that up to three absent working days are skipped like a weekend."""

        @property
        def ordered_parameters(self) -> Sequence[str]:
            """Parameters that share a default prior and increase in this order, unless the caller passes any prior."""

        @property
        def has_relative_variances(self) -> bool:
            """Whether all variances are multiples of one unknown variance, which the filter estimates."""

        @property
        def observation_names(self) -> Sequence[str]:
            """A name for each component of the observation. Table columns are then y[name] instead of y[0]."""

    else:
        parameters, dated_inputs = {}, {}
        irregular = skips_holidays = has_relative_variances = False
        inputs = periods = ordered_parameters = observation_names = ()

    @abc.abstractmethod
    def initial(self, p: Any) -> Distribution | Sequence[Distribution]:
        """Return the distribution of x_0, or a list of distributions of its independent parts."""

    @abc.abstractmethod
    def transition(self, x: Any, p: Any) -> Distribution | Sequence[Distribution]:
        """Return the distribution of x_t given x_{t-1} = x.

        Here and in `observation`, a regime in `x` is an integer.
        """

    @abc.abstractmethod
    def observation(self, x: Any, p: Any) -> Distribution | Sequence[Distribution]:
        """Return the distribution of y_t given x_t = x."""

    def derived(self, p: Any) -> Mapping[str, Any]:
        """Return functions of the parameters to report with them, by name. An array is reported by component."""
        return {}

    def named_states(self, x: Any, p: Any) -> Mapping[str, Any]:
        """Return the quantities to report for the state, by name: its components, or linear functions of them."""
        return {}

    def contributions(self, x: Any, p: Any) -> Mapping[str, Any]:
        """Return the additive terms of the signal, such as trend and season, by name. Each is linear in `x`."""
        return {}

    def _trace_profiles(self, x: Any, p: Any) -> Profiles | None:
        """Return `Equations.profiles`. Only the blocks of a formula can declare any."""
        return None

    def warm_up_length(self, values: Array) -> int | None:
        """Determine how many leading rows the defaults are scaled to.

        Parameters
        ----------
        values : ndarray of shape (rows, components)
            The observations so far, with NaN for missing values.

        Returns
        -------
        int or None
            The row count, or None if more rows are needed.
        """
        return compute_warm_up_length(values)

    def data_scale(self, values: Array, inputs: Mapping[str, Array]) -> DataScale:
        """Estimate the location and scale that the defaults are based on.

        Parameters
        ----------
        values : ndarray of shape (rows, components)
            The observations of the warm-up.
        inputs : mapping of str to ndarray of shape (rows,)
            The inputs of those rows.

        Returns
        -------
        DataScale
        """
        return DataScale.of(values, inputs)

    def with_defaults(self, data: DataScale) -> Self:
        """Return a copy whose unset options are scaled to `data`, or `self` if none is unset."""
        return self

    def simplified(self) -> Self:
        """Return a copy whose `with_defaults` adds no parameters to refine its estimates, or `self` if it adds none.

        The copy is used without data, on a grid that the caller requests, and if all the other parameters are fixed.
        """
        return self

    def as_formula(self) -> str | None:
        """Return the text of an equivalent formula, or None. It is suggested before a grid fit that would be slow."""
        return None

    def equations(self, fixed: Mapping[str, Any] | None = None) -> Equations:
        """Trace the model into symbolic equations.

        Unset options take their defaults for data of unit scale, and are not estimated.

        Parameters
        ----------
        fixed : mapping, optional
            Values of the parameters to hold fixed, by name.

        Returns
        -------
        Equations

        Raises
        ------
        InputError
            If a name in `fixed` is unknown, a value is out of range, or the model cannot be traced.
        """
        return build_equations(self, fixed or {}, ())

    def simulate(
        self,
        parameters: Mapping[str, Any],
        length: int,
        *,
        inputs: Mapping[str, Any] | None = None,
        time: Any = None,
        seed: int | np.random.Generator | None = None,
    ) -> Simulation:
        """Simulate a series from the model. Unset options take their defaults for data of unit scale.

        Parameters
        ----------
        parameters : mapping
            The value of every parameter, by name.
        length : int
            The number of time steps.
        inputs : mapping, optional
            A scalar or an array of shape (length,) for each of the model's inputs.
        time : array_like of shape (length,), optional
            The observation times, which determine `p.dt`. By default every step is 1.
        seed : int or numpy.random.Generator, optional
            The random seed.

        Returns
        -------
        Simulation
            Has `states` and `observations`, each of shape (length,) or (length, components).

        Raises
        ------
        InputError
            If a parameter has no value, or `length`, `inputs` or `time` is invalid.
        """
        equations = self.equations(parameters)
        if equations.parameters:
            raise InputError(
                f"To simulate, `parameters` must also have a value for {' and '.join(equations.parameters)}."
            )
        if not isinstance(length, int | np.integer) or not 1 <= length <= _MAX_SIMULATION_LENGTH:
            raise InputError(
                f"`length` must be an integer, at least 1 and at most {_MAX_SIMULATION_LENGTH:,}; got {length!r}."
            )
        missing_values = np.full((length, equations.observation_size), np.nan)
        rows = equations.rows(missing_values, parse_input_columns(equations.inputs, inputs, length))
        if time is not None:
            rows = assign_time_steps(rows, time, allows_repeats=derive_stepping(self, equations, ()).allows_repeats)
        return simulate(equations, np.empty(0), rows, np.random.default_rng(seed))


def build_equations(model: Model, fixed: Mapping[str, Any], rewinds: Sequence[Rewind]) -> Equations:
    """Implement `Model.equations`. If the model has seasons, their index moves back at each of `rewinds`."""
    _check_declarations(model)
    model = simplify_model(model, fixed)
    parameters = get_fit_parameters(model)
    scalar_parameters = expand_parameters(parameters)
    fixed = expand_values(parameters, fixed)
    for name, value in fixed.items():
        low, high = scalar_parameters[name].low, scalar_parameters[name].high
        if not (low <= value <= high and np.isfinite(value)):
            raise InputError(f"{name} must be a finite number from {low:g} to {high:g}; got {value}.")
    rewinds = rewinds if rewinds and get_seasonal_periods(model) else ()
    return _trace_and_cache_equations(model.with_defaults(UNIT_SCALE), fixed, rewinds)


def simplify_model(model: Model, required_names: Iterable[str]) -> Model:
    """Return `model.simplified()`, or `model` if the simplified model lacks a parameter in `required_names`."""
    if (simplified := model.simplified()) is model:
        return model
    removed = {
        name: parameter for name, parameter in get_fit_parameters(model).items() if name not in simplified.parameters
    }
    return model if {*removed, *expand_parameters(removed)}.intersection(required_names) else simplified


def get_fit_parameters(model: Model) -> Mapping[str, Parameter]:
    """Return the model's parameters, including those that `with_defaults` adds."""
    return model.parameters if model.simplified() is model else model.with_defaults(UNIT_SCALE).parameters


class Namespace:
    """The argument `p` of a model's methods: the parameters, the inputs, `t` and `dt`, by attribute or by key."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__values = values

    def __getattr__(self, name: str) -> Any:
        return self[name]

    def __getitem__(self, name: str) -> Any:
        if name not in self.__values:
            raise AttributeError(str(make_unknown_name_error("parameter or input", name, self.__values)))
        value = self.__values[name]
        # Each use gets its own array, which the model may then change in place.
        return value.copy() if isinstance(value, np.ndarray) else value


def _trace_and_cache_equations(model: Model, fixed: Mapping[str, float], rewinds: Sequence[Rewind]) -> Equations:
    """Trace the model, check that a second trace is identical, and return the shared `Equations` object."""
    equations = _trace_equations(model, fixed, rewinds)
    # An earlier trace with the same result serves as the second one.
    if (shared := intern_equations(equations)) is equations:
        _check_deterministic(model, equations, _trace_equations(model, fixed, rewinds))
    return intern_equations(rewind_seasonal_states(shared, get_seasonal_periods(model), rewinds)) if rewinds else shared


def _check_deterministic(model: Model, equations: Equations, retraced: Equations) -> None:
    for name in ("initial", "transition", "observation", "derived", "named_states", "contributions"):
        if make_identity_key(getattr(equations, name)) != make_identity_key(getattr(retraced, name)):
            error = ValueError(
                "it returns other numbers on each call; draw no random numbers, and return their distribution instead"
            )
            raise make_model_error(error, getattr(model, name))


def _trace_equations(model: Model, fixed: Mapping[str, float], rewinds: Sequence[Rewind]) -> Equations:
    """Call the model's methods on symbols, with the parameters in `fixed` as constants."""
    free_names = tuple(name for name in expand_parameters(model.parameters) if name not in fixed)
    parameter_values = {**dict(zip(free_names, symbols("parameter", len(free_names)), strict=True)), **fixed}
    for name, parameter in model.parameters.items():
        if parameter.size is not None:
            parameter_values[name] = wrap_all(
                [parameter_values[component] for component in list_component_names(name, parameter)]
            )
    row_names = (*TIME_COLUMNS, *model.inputs)
    row_values = dict(zip(row_names, symbols("row", len(row_names)), strict=True))
    namespace = Namespace({**parameter_values, **row_values, "t": build_period_index(row_values["t"], rewinds)})
    initial = trace_function(model.initial, Namespace(parameter_values), convert=_as_state_distribution)
    state = symbols("state", initial.size)
    is_scalar_state = initial.size == 1 and not model.vector_state
    regimes = Regimes.from_distribution(initial)
    x = state[0] if is_scalar_state else state
    transition = regimes.trace_method(
        model.transition, state, is_scalar_state, namespace, functools.partial(_as_state_distribution, initial=initial)
    )
    observation = regimes.trace_method(
        model.observation, state, is_scalar_state, namespace, _as_observation_distribution
    )
    if observation.size > MAX_OBSERVATION_SIZE:
        error = ValueError(f"an observation may have at most {MAX_OBSERVATION_SIZE} components, not {observation.size}")
        raise make_model_error(error, model.observation)
    if (correlated_count := max(part.size for part in observation.split())) > MAX_CORRELATED_COMPONENTS:
        advice = "move their shared component into the state, or return a list of independent groups"
        error = ValueError(
            f"at most {MAX_CORRELATED_COMPONENTS} components may have correlated noise, not {correlated_count}; "
            f"{advice}"
        )
        raise make_model_error(error, model.observation)
    if len(set(observation_names := tuple(map(str, model.observation_names)))) not in (0, observation.size):
        raise InputError(
            f"The observation has {observation.size} components, but `observation_names` is {observation_names}."
        )
    return Equations(
        free_names,
        tuple(model.inputs),
        initial,
        transition,
        observation,
        derived=_trace_named_quantities(model.derived, Namespace(parameter_values), reserved=parameter_values),
        named_states=_trace_linear_quantities(model.named_states, x, namespace),
        contributions=_trace_linear_quantities(model.contributions, x, namespace),
        has_relative_variances=model.has_relative_variances,
        observation_names=observation_names,
        profiles=model._trace_profiles(x, namespace),
    )


def _trace_linear_quantities(method: Callable[..., Any], x: Any, namespace: Namespace) -> dict[str, Expr]:
    """Trace named quantities, and require that they are affine in the state.

    Affine functions of a Gaussian state are Gaussian, so they can be reported as exactly as its components.
    """
    quantities = _trace_named_quantities(method, x, namespace)
    for name, value in quantities.items():
        if not is_affine(value, "state"):
            raise make_model_error(ValueError(f"{name!r} is not linear in the state"), method)
    return quantities


def _trace_named_quantities(
    method: Callable[..., Any], *arguments: Any, reserved: Container[str] = ()
) -> dict[str, Expr]:
    """Trace a method that returns a dict, and expand each array into scalars called name_0, name_1, ..."""
    names_by_branch: list[list[str]] = []

    def flatten(quantities: Any) -> Symbols:
        if not isinstance(quantities, Mapping) or not all(isinstance(name, str) for name in quantities):
            raise TypeError("return a dict from names to values, such as {'ratio': p.state_var / p.obs_var}")
        arrays = {name: wrap_all(value) for name, value in quantities.items()}
        names = ["_".join([name, *map(str, index)]) for name in arrays for index in np.ndindex(arrays[name].shape)]
        if duplicates := [name for name in names if name in reserved or names.count(name) > 1]:
            raise ValueError(f"the model uses the name {duplicates[0]!r} twice; rename one")
        names_by_branch.append(names)
        if names != names_by_branch[0]:
            raise ValueError("every branch must return the same names")
        return wrap_all([*array.flat for array in arrays.values()])

    values = trace_function(method, *arguments, convert=flatten)
    return dict(zip(names_by_branch[0], values, strict=True))


def _check_declarations(model: Model) -> None:
    declared = model.parameters
    if not isinstance(declared, Mapping) or not all(isinstance(value, Parameter) for value in declared.values()):
        raise InputError("`Model.parameters` must be a dict such as {'obs_var': sbmi.Parameter(low=0)}.")
    if isinstance(model.inputs, str):
        raise InputError(f"`Model.inputs` must be a list of names, such as [{model.inputs!r}].")
    vector_names = [name for name in declared if declared[name].size is not None]
    names = [
        *TIME_COLUMNS,
        *declared,
        *model.inputs,
        *(*list_component_names(name, declared[name]) for name in vector_names),
    ]
    if duplicates := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"The model uses the name {duplicates[0]!r} twice (t and dt are reserved). Rename one.")


def _as_state_distribution(returned: Any, initial: Distribution | None = None) -> Distribution:
    """Validate the return value of `initial` or `transition`. For the latter, `initial` is the initial distribution.

    A list of normal distributions becomes one `Normal`. An angle is unwrapped, so that its path is continuous.
    """
    distribution = as_distribution(returned)._unwrap()
    if distribution.size > MAX_COVARIANCE_SIZE:
        raise ValueError(f"a state may have at most {MAX_COVARIANCE_SIZE} components, not {distribution.size}")
    if (regime_count := math.prod(filter(None, distribution.categories))) > MAX_REGIMES:
        raise ValueError(f"a state may have at most {MAX_REGIMES} combinations of regimes, not {regime_count}")
    if initial is not None and initial.size != distribution.size:
        raise ValueError(
            f"the initial state has {initial.size} components but the transition returns {distribution.size}"
        )
    if initial is not None and distribution.has_density and initial.categories != distribution.categories:
        raise ValueError(
            "a regime must be Categorical in both `initial` and `transition`, with equally many categories"
        )
    if isinstance(returned, list | tuple) and all(isinstance(part, Normal) for part in distribution.split()):
        moments = distribution.moments()
        assert moments is not None, "normal distributions have moments"
        return Normal(moments.mean, var=moments.covariance)
    return distribution.split()[0] if len(distribution.split()) == 1 else distribution


def _as_observation_distribution(returned: Any) -> Distribution:
    distribution = as_distribution(returned)
    if not distribution.has_density:
        raise TypeError("an observation needs a density, which a Simulator does not have")
    return distribution
