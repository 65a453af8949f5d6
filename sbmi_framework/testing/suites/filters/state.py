"""Filter properties for the operations on a state other than `advance`: reparametrization and sampling."""

import numpy as np

from ....contracts import Filter
from ...problem import Problem
from ...suite import Suite, require, require_array, require_close, require_covariance
from .harness import ACCEPTED, MAX_STANDARD_ERRORS, NOISELESS, require_moments, run_filter, to_standard_deviations

_DRAW_COUNT = 400

suite = Suite()


@suite.add(**NOISELESS(min_length=2))
def state_survives_a_round_trip(filter: Filter, problem: Problem) -> None:
    """After `unconstrain` and `constrain`, the moments and the next likelihood are the same to within `tolerance`."""
    rows = problem.rows
    original = run_filter(filter, problem, rows=rows[:-1])
    filter, equations = original.filter, original.equations
    coordinates = filter.unconstrain(equations, original.state.copy())
    require_array("The result of unconstrain", coordinates, (len(coordinates), original.state.shape[1]))
    state = filter.constrain(equations, coordinates)
    require_array("The result of constrain", state, original.state.shape)
    require_moments(
        "After a round trip",
        filter.moments(equations, state),
        original.moments,
        to_standard_deviations(filter.tolerance),
    )
    actual, expected = (
        run_filter(filter, problem, rows=rows[-1:], state=start_state).log_likelihoods
        for start_state in (state, original.state)
    )
    for label, values in expected.items():
        max_error = (filter.tolerance + 1e-11) * np.maximum(np.abs(values), 1)
        require_close(f"On the last row, after a round trip: {label}", actual[label], values, max_error)


@suite.add(**NOISELESS(min_points=2), mixing_weight=[0.5, 2.0, -3.0])
def any_coordinates_give_a_valid_state(filter: Filter, problem: Problem, mixing_weight: float) -> None:
    """Linear interpolation or extrapolation of two points' unconstrained coordinates gives a valid state."""
    filter_run = run_filter(filter, problem)
    filter, equations = filter_run.filter, filter_run.equations
    coordinates = filter.unconstrain(equations, filter_run.state)
    state = filter.constrain(equations, coordinates + mixing_weight * (np.roll(coordinates, 1, axis=1) - coordinates))
    require_array("The state", state, filter_run.state.shape)
    require_covariance("The covariance", filter.moments(equations, state)[1])
    for term, values in run_filter(filter, problem, rows=problem.rows[-1:], state=state).terms.items():
        require(values < np.inf, f"From that state, the term {term!r} is {values}.")


@suite.add(**ACCEPTED(max_points=1))
def draws_follow_the_moments(filter: Filter, problem: Problem) -> None:
    """Draws have the mean and covariance that `moments` returns, and depend only on the generator that is passed."""
    filter_run = run_filter(filter, problem)
    replicated = filter_run.select_points(np.zeros(_DRAW_COUNT, dtype=int))
    draws, repeated_draws = (
        filter_run.filter.draw(filter_run.equations, replicated.state.copy(), np.random.default_rng(0))
        for _ in range(2)
    )
    require_array("The draws", draws, (filter_run.equations.state_size, _DRAW_COUNT))
    require(draws == repeated_draws, "Two generators with the same seed gave different draws.")
    # A rare regime may be drawn once or never. That is a large error relative to its small variance, but is valid.
    rare_regime_variance = 0.1 * np.diag(np.array(filter_run.equations.initial.categories) > 0)[..., None]
    # After the first draw is subtracted, a constant component has a sample variance of exactly zero.
    sample_covariance = np.atleast_2d(np.cov(draws - draws[:, :1]))[..., None]
    sample_moments = draws.mean(axis=1, keepdims=True), sample_covariance + rare_regime_variance
    mean, covariance = filter_run.moments
    require_moments(
        f"Over {_DRAW_COUNT} draws",
        sample_moments,
        (mean, covariance + rare_regime_variance),
        MAX_STANDARD_ERRORS / np.sqrt(_DRAW_COUNT),
    )
