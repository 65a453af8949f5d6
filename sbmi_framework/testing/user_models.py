"""Support for testing a filter on the user's models, whose reference solutions come from their recorded equations."""

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import hypothesis
import numpy as np
from hypothesis.strategies import SearchStrategy

from ..contracts import Model
from ..errors import InputError
from ..models.equations import Equations
from ..numerics import Array, jacobian
from ..registry.models import is_file_reference, load_from_file
from ..registry.models import model as resolve_model
from .samples import LinearNormal, get_equations

# Each model makes a compiled filter build its kernels.
_DEFAULT_MODEL_COUNT = 5

USER_MODELS: ContextVar[Sequence[Model]] = ContextVar("user_models", default=())
"""If not empty, filters are tested on these models instead of the sample models."""


@contextlib.contextmanager
def use_models(models: Sequence[Model]) -> Iterator[None]:
    """Set `USER_MODELS` to `models` for the duration of the context."""
    with USER_MODELS.set(models):
        yield


def resolve_user_models(spec: Any, max_count: int | None, seed: int) -> list[Model]:
    """Return the models for the `model` argument of `check`: none, one, or up to `max_count` from a strategy."""
    if spec is None:
        return []
    if is_file_reference(spec):
        spec = load_from_file(spec, SearchStrategy)
    specs = _draw_values(spec, max_count or _DEFAULT_MODEL_COUNT, seed) if isinstance(spec, SearchStrategy) else [spec]
    models: list[Model] = []
    for model in map(resolve_model, specs):
        if not isinstance(model, Model):
            raise InputError("`model` must be a single model, not a model average. Test one member at a time.")
        # Record the equations now, so that an invalid model raises instead of being reported as a fault of the filter.
        get_equations(model)
        models.append(model)
    return models


def _draw_values(strategy: SearchStrategy[Any], max_count: int, seed: int) -> list[Any]:
    """Return up to `max_count` values of `strategy`. Hypothesis generates the simplest first."""
    values = []

    @hypothesis.seed(seed)
    @hypothesis.settings(
        max_examples=max_count,
        database=None,
        deadline=None,
        derandomize=False,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(strategy)
    def collect_value(value: Any) -> None:
        values.append(value)

    try:
        collect_value()
    except hypothesis.errors.Unsatisfiable:
        raise InputError("The strategy in `model` generates no models.") from None
    return values


class LinearizationPoint(NamedTuple):
    """A data row, and the states at which its transition and its observation are linearized."""

    row: Array
    previous_state: Array
    state: Array


class LinearizedModel(NamedTuple):
    """The system matrices of a Gaussian model at one parameter point, for the reference Kalman filter.

    It has the `get_*` interface of `LinearSample`, but takes a `LinearizationPoint` where that takes the namespace `p`.
    """

    equations: Equations
    point: Array

    def get_initial_moments(self, _: Any) -> tuple[Array, Array]:
        evaluate = self.equations.at(self.point)
        return evaluate(self.equations.initial.mean), evaluate(self.equations.initial.covariance)

    def get_transition(self, step: LinearizationPoint) -> LinearNormal:
        return self._linearize(self.equations.transition.moments(), step.previous_state, step.row)

    def get_observation(self, step: LinearizationPoint) -> LinearNormal:
        return self._linearize(self.equations.observation.moments(), step.state, step.row)

    def iter_noiseless_path(self, rows: Array) -> Iterator[LinearizationPoint]:
        """Yield the path from the initial mean without process noise. It is exact in the limit of small noise."""
        state, _ = self.get_initial_moments(None)
        for row in rows:
            previous_state, state = state, self.equations.at(self.point, state, row)(self.equations.transition.mean)
            yield LinearizationPoint(row, previous_state, state)

    def _linearize(self, moments: Any, x: Array, row: Array) -> LinearNormal:
        evaluate = self.equations.at(self.point, x, row)
        matrix = evaluate(jacobian(moments.mean, self.equations.x))
        return LinearNormal(matrix, evaluate(moments.mean) - matrix @ x, evaluate(moments.covariance))


def run_bootstrap_filter(
    equations: Equations, point: Array, rows: Array, run_count: int, particle_count: int
) -> tuple[Array, Array, Array]:
    """Run independent bootstrap particle filters at one parameter point.

    A run is resampled (multinomially) when its effective sample size is below `particle_count / 2`. Returns the log
    likelihoods (runs,), the final particles (state size, runs, particles) and their weights (runs, particles).
    """
    rng = np.random.default_rng(0)
    log_density = equations.observation.log_density_anywhere(equations.y)
    placeholder_states = np.zeros((equations.state_size, run_count, particle_count))
    x = equations.initial.sample(equations.at(point, placeholder_states), rng)
    log_likelihoods = np.zeros(run_count)
    weights = np.full((run_count, particle_count), 1 / particle_count)
    for row in rows:
        for run in np.flatnonzero(np.square(weights).sum(axis=1) > 2 / particle_count):
            x[:, run] = x[:, run, rng.choice(particle_count, particle_count, p=weights[run])]
            weights[run] = 1 / particle_count
        x = equations.transition.sample(equations.at(point, x, row), rng)
        log_weights = np.fmax(np.log(weights) + equations.at(point, x, row)(log_density), -np.inf)
        log_increments = np.logaddexp.reduce(log_weights, axis=1)
        log_likelihoods = log_likelihoods + log_increments
        weights = np.nan_to_num(np.exp(log_weights - log_increments[:, None]))
    return log_likelihoods, x, weights
