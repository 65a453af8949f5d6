"""Simulation of a series from a model's equations."""

from typing import Any

import attrs
import numpy as np

from ..distributions import Normal, Transformed
from ..errors import InputError
from ..numerics import Array, jacobian
from .equations import Equations
from .profile import SimulatedProfiles

_ROWS_PER_CHUNK = 256


@attrs.frozen(eq=False)
class Simulation:
    """A simulated series. A component axis of length 1 is dropped."""

    states: Array
    """x_1 to x_T: (T,) or (T, state size)."""
    observations: Array
    """y_1 to y_T: (T,) or (T, observation size)."""


def simulate(equations: Equations, parameters: Array, rows: Array, rng: np.random.Generator) -> Simulation:
    """Simulate one path of states and observations, with one step per row, at one parameter vector."""
    states = np.empty((len(rows), equations.state_size))
    x = sample_initial_state(equations, parameters, rng)
    if equations.has_linear_transition:
        _simulate_linear_states(equations, parameters, rows, x, states, rng)
    else:
        for t, row in enumerate(rows):
            states[t] = x = equations.transition.sample(equations.at(parameters, x, row), rng)
    if equations.profiles is None:
        observations = equations.observation.sample(equations.at(parameters, states.T, rows.T), rng).T
    else:
        tables, observations = SimulatedProfiles(equations.profiles, parameters), np.empty((len(rows), 1))
        for x, row, y in zip(states, rows, observations, strict=True):
            tables.add_entries(x, row)
            y[:] = equations.observation.sample(equations.at(parameters, x, row), rng)
            tables.update(x, row, compute_observation_noise(equations, parameters, x, row, y))
    return Simulation(*(values[:, 0] if values.shape[1] == 1 else values for values in (states, observations)))


def compute_observation_noise(equations: Equations, parameters: Array, x: Array, row: Array, y: Array) -> Array:
    """Return the scalar observations `y` minus the signal at the states `x`, on the scale on which they are normal."""
    distribution = equations.observation
    while isinstance(distribution, Transformed):
        y, distribution = distribution.apply_forward(y), distribution.law
    if not isinstance(distribution, Normal) or distribution.size > 1:
        raise InputError("A profile requires one series, with normal noise on y or on a transform of y.")
    return np.asarray((y - equations.at(parameters, x, row)(distribution.mean))[0])


def sample_initial_state(equations: Equations, parameters: Array, rng: np.random.Generator) -> Array:
    """Draw x_0. With relative variances return its mean, because a draw is so diffuse that exp(x_0) would overflow."""
    evaluate = equations.at(parameters)
    initial = equations.initial
    if equations.has_relative_variances and isinstance(initial, Normal):
        return evaluate(initial.mean)
    return initial.sample(evaluate, rng)


def _simulate_linear_states(
    equations: Equations, parameters: Array, rows: Array, x: Array, out: Array, rng: Any
) -> None:
    """Write the states that follow `x` into `out`, (rows, state_size), for a linear Gaussian transition.

    The matrices and the noise do not depend on the state, so they are evaluated for many steps at once.
    """
    transition_matrix = jacobian(equations.transition.mean, equations.x)
    for chunk_start in range(0, len(rows), _ROWS_PER_CHUNK):
        evaluate = equations.at(parameters, np.zeros(len(x)), rows[chunk_start : chunk_start + _ROWS_PER_CHUNK].T)
        shocks = equations.transition.sample(evaluate, rng).T
        matrices = np.moveaxis(evaluate(transition_matrix), -1, 0)
        for t, (matrix, shock) in enumerate(zip(matrices, shocks, strict=True), start=chunk_start):
            out[t] = x = matrix @ x + shock
