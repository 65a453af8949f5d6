"""`Equations`: the symbolic form of a model, traced once and passed to every filter."""

import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ..distributions import Distribution, Normal, Transformed, Values
from ..numerics import (
    Array,
    Expr,
    Symbols,
    depends_on,
    evaluate,
    factorise,
    is_affine,
    jacobian,
    ordered,
    restrict,
    substitute,
    symbols,
    where,
    wrap_all,
)
from .interning import intern_equations
from .profile import Profiles
from .regimes import Chain, Regimes
lazy from ..numerics.streams import Streams

TIME_COLUMNS = ("t", "dt")
# Above this variance, a second turn has about 1% of the mass or more wherever the first observation is.
_MAX_ANGLE_VARIANCE = 4.0


@attrs.frozen(eq=False, slots=False)
class Equations:
    """A traced model: three distributions whose arguments are expressions of the state, parameters and row.

    A row holds `t`, `dt`, the inputs and then the observation's components, with NaN for a missing value. Fixed
    parameters are already substituted by their values.
    """

    parameters: tuple[str, ...]
    """The names of the free parameters, in the order of the first axis of every `parameters` array."""
    inputs: tuple[str, ...]
    """The names of the inputs, in the order of their columns in a row."""
    initial: Normal | Any
    """The distribution of x_0. A `Normal` has a `mean`, (n,), and a `covariance`, (n, n), which may be singular."""
    transition: Normal | Any
    """The distribution of x_t given x_{t-1}.

    A filter receives only the types in its `state_laws` (default `Normal`).
    """
    observation: Distribution
    """The `Distribution` of the observation, given the state."""
    derived: Mapping[str, Expr] = attrs.field(factory=dict)
    """Functions of the parameters that are reported with them, by name."""
    named_states: Mapping[str, Expr] = attrs.field(factory=dict)
    """The quantities to report for the state, by name; each is affine in the state."""
    contributions: Mapping[str, Expr] = attrs.field(factory=dict)
    """The terms of the sum that the observation depends on, if the model names them; each is affine in the state."""
    seed: int = 0
    """The user's random seed, from which `streams` are derived."""
    has_relative_variances: bool = False
    """Whether all variances are multiples of one unknown variance, which a `ScaledFilter` estimates."""
    observation_names: tuple[str, ...] = ()
    """The names of the observation's components; empty if the model does not name them."""
    profiles: Profiles | None = None
    """The seasonal tables that belong to some state components. Only a filter that `supports_profiles` gets any."""

    @property
    def state_size(self) -> int:
        """The number of components of the state, n."""
        return self.initial.size

    @functools.cached_property
    def observation_size(self) -> int:
        """The number of components of the observation."""
        return self.observation.size

    @functools.cached_property
    def row_width(self) -> int:
        """The number of columns of a row."""
        return len(TIME_COLUMNS) + len(self.inputs) + self.observation_size

    @property
    def x(self) -> Symbols:
        """The symbols of the state: x_{t-1} in `transition`, x_t in `observation`."""
        return symbols("state", self.state_size)

    @property
    def y(self) -> Symbols:
        """The symbols of the observation."""
        return symbols("row", self.row_width)[-self.observation_size :]

    @functools.cached_property
    def state_laws(self) -> list[Distribution]:
        """The initial and transition distributions, and all distributions nested in them."""
        return [*self.initial.walk(), *self.transition.walk()]

    @property
    def has_gaussian_state(self) -> bool:
        """Whether `initial` and `transition` are `Normal`, and so have a `mean` and a `covariance`."""
        return isinstance(self.initial, Normal) and isinstance(self.transition, Normal)

    @functools.cached_property
    def regimes(self) -> Regimes:
        """The state's discrete `components`, and the `labels` of every combination of their values.

        Its `given(expressions, x, number)` substitutes one combination into expressions, and `number(location)` returns
        the index of the combination that a branch leads to.
        """
        return Regimes.from_distribution(self.initial)

    @functools.cached_property
    def chain(self) -> Chain | None:
        """The model as a hidden Markov chain if every state component is a regime, and otherwise None.

        It has the `states` of all regime combinations and, as expressions, the `initial` probabilities, the transition
        `matrix` and the observation's `log_densities`.
        """
        if len(self.regimes.components) < self.state_size:
            return None
        log_density = self.observation.log_density_anywhere(self.y)
        return Chain.from_distributions(self.regimes, self.x, self.initial, self.transition, log_density)

    @functools.cached_property
    def has_linear_transition(self) -> bool:
        """Whether `initial` and `transition` are normal, with a mean affine in x and a covariance independent of x."""
        return self.has_gaussian_state and _is_linear_gaussian(self.transition)

    @functools.cached_property
    def has_linear_observation(self) -> bool:
        """Whether the observation is normal, with a mean affine in the state and a covariance independent of it."""
        return _is_linear_gaussian(self.observation)

    @property
    def is_linear_gaussian(self) -> bool:
        """Whether both the transition and the observation are linear."""
        return self.has_linear_transition and self.has_linear_observation

    @functools.cached_property
    def has_gaussian_observation(self) -> bool:
        """Whether the observation is normal given the state."""
        return _is_gaussian(self.observation)

    @functools.cached_property
    def has_diffuse_angle(self) -> bool:
        """Whether an angle is observed and the state is a scalar whose initial distribution spans several turns."""
        if not (any(self.observation.circular) and self.has_gaussian_state and self.state_size == 1):
            return False
        variance = self.initial.covariance[0, 0]
        return bool(variance.op == "constant" and variance.value > _MAX_ANGLE_VARIANCE)

    @property
    def untransformed(self) -> Equations:
        """The equations of forward(y) if the observation is `Transformed`, or else `self`. A filter may ignore it."""
        return self._untransformed_equations or self

    @functools.cached_property
    def _untransformed_equations(self) -> Equations | None:
        distribution = self.observation
        return (
            attrs.evolve(self, observation=distribution.law).untransformed
            if isinstance(distribution, Transformed)
            else None
        )

    @functools.cached_property
    def dynamics(self) -> Equations:
        """The equations without the reported quantities, and with a standard normal in place of a normal `initial`.

        Series whose defaults differ only in the initial state share this object. Cache a filter's compiled step by it.
        """
        if type(self.initial) is not Normal:
            return self
        initial = Normal(np.zeros(self.state_size), var=1)
        return intern_equations(attrs.evolve(self, initial=initial, derived={}, named_states={}, contributions={}))

    def untransformed_rows(self, rows: Array) -> tuple[Array, Array]:
        """Convert rows to the scale of `untransformed`.

        Parameters
        ----------
        rows : ndarray of shape (rows, row_width)

        Returns
        -------
        rows : ndarray of shape (rows, row_width)
            The rows, with forward(y) as the observation.
        log_jacobians : ndarray of shape (rows,)
            The terms to add to the log likelihoods under `untransformed` to obtain those of the original rows.
        """
        distribution = self.observation
        log_jacobians = np.zeros(len(rows))
        # The rows of a forecast have no observation to transform.
        while isinstance(distribution, Transformed) and not np.isnan(y := self.observed(rows)).all():
            rows = rows.copy()
            self.observed(rows)[:] = np.where(np.isnan(y), np.nan, distribution.apply_forward(y))
            log_jacobians += np.where(np.isnan(y), 0, distribution.compute_log_jacobian(y)).sum(axis=1)
            distribution = distribution.law
        return rows, log_jacobians

    @functools.cached_property
    def scalar_observations(self) -> Symbols:
        """A linear observation as scalar observations for sequential updates: (observation_size, state_size + 2).

        Each row holds the slopes, intercept and variance of one component, conditional on the state and on the earlier
        components that are not missing.
        """
        remaining_y = self.y
        means, variances = [], []
        for part in self.observation.split():
            assert isinstance(part, Normal), "requires a linear Gaussian observation"
            part_y, remaining_y = remaining_y[: part.size], remaining_y[part.size :]
            mean, variance = (
                (part.mean, part.covariance[0]) if part.size == 1 else _compute_conditional_moments(part, part_y)
            )
            means.append(mean)
            variances.append(variance)
        mean = np.concatenate(means)
        intercepts = substitute(mean, self.x, np.zeros(self.state_size))
        return np.column_stack([jacobian(mean, self.x), intercepts, np.concatenate(variances)])

    @functools.cached_property
    def uses_time_steps(self) -> bool:
        """Whether the model reads `p.dt`."""
        nodes = ordered([*self.transition.expressions(), self.observation.log_density(self.y)])
        return symbols("row", len(TIME_COLUMNS))[TIME_COLUMNS.index("dt")] in set(nodes)

    @functools.cached_property
    def support(self) -> list[tuple[Expr, str]]:
        """(condition on a row, description) pairs. The engine checks them before it passes a row to a filter."""
        return [
            (condition, description)
            for condition, description in self.observation.support(self.y)
            if condition.groups <= {"row"}
        ]

    def observed(self, rows: Array) -> Array:
        """Return a view of the observation columns of one or more rows, of shape (..., observation_size)."""
        return rows[..., -self.observation_size :]

    def at(self, parameters: Any, x: Any = (), row: Any = ()) -> Values:
        """Bind numeric values to the symbols of the model's expressions.

        Parameters
        ----------
        parameters : array_like of shape (parameters, ...)
        x : array_like of shape (state_size, ...), optional
        row : array_like of shape (row_width, ...), optional

        Returns
        -------
        callable
            Evaluates expressions with NumPy. `parameters[k]`, `x[i]` and `row[j]` broadcast against each other, and
            their common shape forms the last axes of every result.
        """
        # Without free parameters, the empty array's other axes still determine the broadcast shape.
        cases = () if len(parameters) else [np.broadcast_to(0.0, np.shape(parameters)[1:])]
        return functools.partial(evaluate, parameter=parameters, state=x, row=row, cases=cases)

    def streams(self, parameters: Array, t: float) -> Streams:
        """Create one random stream per parameter point, determined only by that point, `t` and the seed.

        Parameters
        ----------
        parameters : ndarray of shape (parameters, points)
        t : float
            0 for x_0, and otherwise `row[0]`.

        Returns
        -------
        Streams
            Has `standard_normal(size)` and `random(size)`, whose last axis is the point; each call returns new numbers.
            It also serves as the `rng` of `Distribution.sample`, and has `keys` for compiled code.
        """
        return Streams.from_parameters(self.seed, parameters, t)

    def rows(self, values: Array, inputs: Mapping[str, Any] | None = None, *, first: int = 1, dt: Any = 1.0) -> Array:
        """Build rows from observations and inputs, without validation.

        Parameters
        ----------
        values : ndarray of shape (rows, observation_size)
            The observations.
        inputs : mapping, optional
            A scalar or an array of shape (rows,) for each of the model's inputs.
        first : int
            The value of `t` in the first row.
        dt : float or ndarray of shape (rows,)
            The time steps.

        Returns
        -------
        ndarray of shape (rows, row_width)
        """
        rows = np.empty((len(values), self.row_width))
        rows[:, 0] = first if len(values) == 1 else np.arange(first, first + len(values))
        rows[:, 1] = dt
        for column, name in enumerate(self.inputs, start=len(TIME_COLUMNS)):
            rows[:, column] = (inputs or {})[name]
        rows[:, -self.observation_size :] = values
        return rows


def _compute_conditional_moments(distribution: Normal, y: Symbols) -> tuple[Symbols, Symbols]:
    """Return each component's mean and variance, conditional on the earlier components of `y` that are not NaN."""
    is_present = wrap_all([value == value for value in y])
    factors = factorise(restrict(distribution.covariance, is_present), singular=True)
    innovations = factors.whiten(where(is_present, y - distribution.mean, 0))
    return distribution.mean + np.tril(factors.lower, -1) @ innovations, factors.pivots


def _is_gaussian(distribution: Distribution) -> bool:
    return all(isinstance(part, Normal) for part in distribution.split())


def _is_linear_gaussian(distribution: Distribution) -> bool:
    parts = distribution.split()
    normal_parts = [part for part in parts if isinstance(part, Normal)]
    if len(normal_parts) < len(parts) or any(depends_on(part.covariance, "state") for part in normal_parts):
        return False
    return is_affine(np.concatenate([part.mean for part in normal_parts]), "state")
