"""`point_mass` for an integer state: the forward algorithm on a support that is truncated anew at each step.

A column of the filter's state holds `nodes` values of the state, and then their probabilities. An unused entry has
probability zero.
"""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array, wrap_all
from sbmi_framework.numerics.jit import fast_exp, jit

from .densities import LOCATION, NEXT_STATE, PREVIOUS_STATE, SCALE, compile_densities
from .prediction import PADDING, apply_model

# Values are retained down to this far below the maximum log probability.
_CUTOFF_NATS = 40.0
# The search covers at least this many scales on either side of each transition's location.
_SEARCH_RADIUS_SCALES = 5
# The rows of the array of candidates for the next state.
_VALUE, _LOG_JOINT, _LOG_LIKELIHOOD = range(3)


@attrs.frozen
class CountFilter(sbmi.Filter):
    """Tracks the probabilities of at most `nodes` integer values of a scalar state."""

    nodes: int

    terms = ("predictive", "observation", "state_prediction", "state_filtering")

    def refusal(self, equations: sbmi.Equations) -> str | None:
        if _has_constant_initial_state(equations) or (equations.initial.discrete[0] and equations.initial.has_density):
            return None
        return "a state that is a count must start from a count distribution, or from a Normal with var=0"

    def initial_state(self, equations: sbmi.Equations, parameters: Array) -> Array:
        """Treat the initial distribution as a transition from zero, followed by a missing observation."""
        state = np.zeros((2 * self.nodes, parameters.shape[1]))
        state[self.nodes] = 1
        if _has_constant_initial_state(equations):
            state[0] = equations.at(parameters)(equations.initial.mean[0])
            return state
        return self._run_kernel(equations, "initial", parameters, state, np.full((1, equations.row_width), np.nan))[0]

    def advance(
        self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        state, totals = self._run_kernel(equations, "transition", parameters, state, rows)
        return state, {term: totals[self.terms.index(term)] for term in terms}

    def moments(self, equations: sbmi.Equations, state: Array) -> tuple[Array, Array]:
        values, probabilities = np.split(state, 2)
        mean = (probabilities * values).sum(axis=0)
        return mean[None], (probabilities * (values - mean) ** 2).sum(axis=0)[None, None]

    def draw(self, equations: sbmi.Equations, state: Array, rng: np.random.Generator) -> Array:
        values, probabilities = np.split(state, 2)
        return np.take_along_axis(values, _draw_row_indices(probabilities, rng)[None], axis=0)

    def draw_paths(
        self, equations: sbmi.Equations, parameters: Array, rows: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Draw by forward filtering, backward sampling."""
        states = [self.initial_state(equations, parameters[:, None])]
        for row in rows:
            states.append(self.advance(equations, parameters[:, None], states[-1], row[None], ())[0])
        paths = np.empty((len(rows), 1, count))
        paths[-1] = self.draw(equations, states[-1].repeat(count, axis=1), rng)
        # The next state is passed in the observation's entry of the row.
        log_transition = equations.transition.log_density_anywhere(equations.y[:1])
        for t in reversed(range(1, len(rows))):
            values, probabilities = np.split(states[t], 2)
            next_values, column_by_path = np.unique(paths[t, 0], return_inverse=True)
            row = [*rows[t, : -equations.observation_size], next_values]
            # Adding zeros broadcasts the values to (nodes, distinct next values).
            evaluate = equations.at(parameters, (values + 0 * next_values)[None], row)
            log_weights = np.fmax(np.log(probabilities) + evaluate(log_transition), -np.inf)
            weights = np.exp(log_weights - log_weights.max(axis=0))
            paths[t - 1] = values[_draw_row_indices(weights[:, column_by_path], rng), 0]
        return paths

    def unconstrain(self, equations: sbmi.Equations, state: Array) -> Array:
        """Return the mean and the log sd, which interpolate smoothly, and then the shape.

        The shape is the standardised values followed by the square roots of their probabilities.
        """
        (values, probabilities), (mean, sd) = np.split(state, 2), self._compute_mean_and_sd(equations, state)
        return np.vstack(
            [mean, np.log(sd), np.where(probabilities > 0, (values - mean) / sd, 0), np.sqrt(probabilities)]
        )

    def constrain(self, equations: sbmi.Equations, coordinates: Array) -> Array:
        scores, roots = np.split(coordinates[2:], 2)
        probabilities = roots**2 / (roots**2).sum(axis=0)
        mean, sd = self._compute_mean_and_sd(equations, np.vstack([scores, probabilities]))
        return np.vstack(
            [np.round(coordinates[0] + np.exp(np.fmin(coordinates[1], 100)) * (scores - mean) / sd), probabilities]
        )

    def _compute_mean_and_sd(self, equations: sbmi.Equations, state: Array) -> tuple[Array, Array]:
        mean, variance = self.moments(equations, state)
        return mean[0], np.sqrt(variance[0, 0] + 1e-100)

    def _run_kernel(
        self, equations: sbmi.Equations, method_name: str, parameters: Array, state: Array, rows: Array
    ) -> tuple[Array, Array]:
        """Return the state after `rows` and the terms' totals. `method_name` is "initial" or "transition"."""
        densities, states = (
            compile_densities(equations, method_name),
            np.array(state.T, order="C").reshape(-1, 2, self.nodes),
        )
        transition, summary, observation = densities.bind_rows(rows)
        fixed = np.ascontiguousarray(equations.at(parameters)(densities.fixed).T)
        is_observed = ~np.isnan(equations.observed(rows)).all(axis=1)
        totals = _advance_states(
            transition, summary, observation, is_observed, fixed, states, densities.alternative_count
        )
        return np.ascontiguousarray(states.reshape(-1, 2 * self.nodes).T), totals


def _has_constant_initial_state(equations: sbmi.Equations) -> bool:
    return isinstance(equations.initial, sbmi.Normal) and equations.initial.covariance[0, 0] is wrap_all([0])[0]


def _draw_row_indices(weights: Array, rng: np.random.Generator) -> Any:
    """Draw a row index for each column, with probability proportional to `weights`."""
    cumulative = np.cumsum(weights, axis=0)
    return (cumulative[:-1] <= rng.random(weights.shape[1]) * cumulative[-1]).sum(axis=0)


@jit
def _advance_states(
    transition: Any,
    summary: Any,
    observation: Any,
    is_observed: Any,
    fixed: Array,
    states: Array,
    alternative_count: int,
) -> Array:
    """Advance `states`, (points, 2, nodes), in place. The first three arguments are the functions of `densities`.

    Return the totals of the filter's four `terms`, (4, points). The last three terms are evaluated at the filtered
    mode. A point that fails gets NaN.
    """
    capacity = states.shape[2]
    totals, candidates = np.zeros((4, len(states))), np.empty((3, 16 * capacity))
    parameters, inputs = np.zeros((fixed.shape[1], capacity + PADDING)), np.zeros((3, capacity + PADDING))
    out, observation_inputs = np.zeros((3 * alternative_count, capacity + PADDING)), np.zeros((3, capacity + PADDING))
    for point in range(len(states)):
        state = states[point]
        for k in range(fixed.shape[1]):
            parameters[k].fill(fixed[point, k])
        for t in range(len(is_observed)):
            used_count, low, high = 0, math.inf, -math.inf
            for i in range(capacity):
                inputs[PREVIOUS_STATE, i] = state[0, i]
                used_count = i + 1 if state[1, i] > 0 else used_count
            apply_model(summary, t, parameters, inputs, used_count, out)
            for i in range(used_count):
                for offset in range(0, 3 * alternative_count if state[1, i] > 1e-6 else 0, 3):
                    radius = _SEARCH_RADIUS_SCALES * out[offset + SCALE, i] + 1
                    if math.isfinite(out[offset + LOCATION, i] + radius):
                        low, high = (
                            min(low, out[offset + LOCATION, i] - radius),
                            max(high, out[offset + LOCATION, i] + radius),
                        )
            # Scan upwards from `low` to at least `high`, and then downwards, each until the mass is negligible.
            count, mode_index, x, direction = 0, 0, np.floor(low), 1
            while count < candidates.shape[1] and low < high:
                prediction = 0.0
                inputs[NEXT_STATE].fill(x)
                apply_model(transition, t, parameters, inputs, used_count, out)
                for alternative in range(alternative_count):
                    for i in range(used_count):
                        prediction += (
                            state[1, i] * fast_exp(out[alternative, i]) if out[alternative, i] < math.inf else 0.0
                        )
                observation_inputs[PREVIOUS_STATE, 0] = x
                apply_model(observation, t, parameters, observation_inputs, 1, out)
                log_likelihood = (out[0, 0] if out[0, 0] < math.inf else -math.inf) if is_observed[t] else 0.0
                log_joint = math.log(prediction) + log_likelihood
                candidates[_VALUE, count] = x
                candidates[_LOG_JOINT, count] = log_joint
                candidates[_LOG_LIKELIHOOD, count] = log_likelihood
                if log_joint > candidates[_LOG_JOINT, mode_index]:
                    mode_index = count
                count += 1
                is_negligible = prediction == 0 or log_joint < candidates[_LOG_JOINT, mode_index] - _CUTOFF_NATS
                if is_negligible and direction < 0:
                    break
                if is_negligible and x >= high:
                    x, direction = np.floor(low) - 1, -1
                else:
                    x += direction
            log_mass = (
                _store_candidates(candidates, count, mode_index, state) if 0 < count < candidates.shape[1] else math.nan
            )
            if math.isnan(log_mass):
                state.fill(math.nan)
                totals[:, point].fill(math.nan)
                break
            if is_observed[t]:
                totals[0, point] += log_mass
                totals[1, point] += candidates[_LOG_LIKELIHOOD, mode_index]
                totals[2, point] += candidates[_LOG_JOINT, mode_index] - candidates[_LOG_LIKELIHOOD, mode_index]
                totals[3, point] += candidates[_LOG_JOINT, mode_index] - log_mass
    return totals


@jit
def _store_candidates(candidates: Array, count: int, mode_index: int, state: Array) -> float:
    """Store the most probable candidates in `state`. Return the log of the total mass, or NaN if they do not fit."""
    depth, total = _CUTOFF_NATS, 0.0
    max_log_joint = candidates[_LOG_JOINT, mode_index]
    for j in range(count):
        total += fast_exp(candidates[_LOG_JOINT, j] - max_log_joint)
    while depth > 12:
        size = 0
        state.fill(0.0)
        for j in range(count):
            if candidates[_LOG_JOINT, j] > max_log_joint - depth:
                if size < state.shape[1]:
                    state[0, size] = candidates[_VALUE, j]
                    state[1, size] = fast_exp(candidates[_LOG_JOINT, j] - max_log_joint) / total
                size += 1
        if size <= state.shape[1]:
            return float(max_log_joint + math.log(total))
        depth *= 0.8
    return math.nan
