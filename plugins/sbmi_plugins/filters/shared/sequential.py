"""The sequential (univariate) Kalman update, whose cost is linear in the number of observed components."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array, Expr, Gaussian, evaluate, log_densities_on_support, symbols
from sbmi_framework.numerics.jit import fast_log, jit
from sbmi_framework.numerics.kernels import Scan

# Up to this observation size, the unrolled joint update is faster and still compiles in a second or two.
_MAX_UNROLLED_SIZE = 8
_POINTS_PER_CHUNK = 4096
_ENTRIES_PER_CHUNK = 1 << 21
_LANES = 128
_LOG_TWO_PI = math.log(2 * math.pi)


def has_wide_observation(equations: sbmi.Equations) -> bool:
    """Return whether the observation is large, linear Gaussian and separable, so that it is updated sequentially."""
    is_large = equations.observation_size > _MAX_UNROLLED_SIZE
    return is_large and equations.has_linear_observation and len(equations.observation.split()) > 1


class SequentialScan:
    """A `CompiledScan` in which only the prediction is traced; one kernel performs the updates of every model."""

    def __init__(
        self, filter: sbmi.GaussianFilter, equations: sbmi.Equations, predicted: Gaussian, terms: tuple[str, ...]
    ) -> None:
        self._equations = equations
        self._terms = terms
        packed = list(filter.pack(*predicted))
        self._prediction_scan = Scan(packed, [], equations.row_width)
        self._coefficients = _Coefficients(equations)
        self._state_density_scan = None
        if set(terms) - {"predictive"}:
            state_pair = symbols("state", 2 * len(packed))
            prior, posterior = (Gaussian(*filter.moments(equations, half)) for half in np.split(state_pair, 2))
            self._state_density_scan = Scan(
                list(state_pair), log_densities_on_support(prior, posterior, posterior.mean), equations.row_width
            )

    def __call__(self, parameters: Array, state: Array, rows: Array, rowwise: bool = False) -> tuple[Array, Array]:
        final_state = np.empty(state.shape)
        totals = np.empty((len(self._terms), len(rows) if rowwise else 1, state.shape[1]))
        for first_point in range(0, state.shape[1], _POINTS_PER_CHUNK):
            chunk = np.s_[..., first_point : first_point + _POINTS_PER_CHUNK]
            final_state[chunk], totals[chunk] = self._run_chunk(
                np.ascontiguousarray(parameters[chunk]), state[chunk], rows, rowwise
            )
        return final_state, totals if rowwise else totals[:, 0]

    def _run_chunk(self, parameters: Array, state: Array, rows: Array, rowwise: bool) -> tuple[Array, Array]:
        term_names = ("predictive", "observation", "state_prediction", "state_filtering")
        term_values = np.zeros((len(term_names), len(rows) if rowwise else 1, state.shape[1]))
        indices = self._coefficients.indices
        state_density_scan = self._state_density_scan
        for t, (shared_values, point_values) in enumerate(self._coefficients.iterate_rows(parameters, rows)):
            row = rows[t : t + 1]
            y = self._equations.observed(rows[t]).copy()
            totals = term_values[:, t if rowwise else 0]
            predicted = self._prediction_scan(parameters, state, row)[0]
            state = _update_sequentially(predicted, y, indices, shared_values, point_values, totals[0])
            if state_density_scan is not None:
                _add_observation_density(state, y, indices, shared_values, point_values, totals[1])
                totals[2:] += state_density_scan(parameters, np.vstack([predicted, state]), row)[1]
        return state, term_values[[term_names.index(term) for term in self._terms]]


class _Coefficients:
    """Evaluates each distinct entry of `Equations.scalar_observations` once, and again only when its inputs change."""

    def __init__(self, equations: sbmi.Equations) -> None:
        table = equations.scalar_observations
        distinct = dict.fromkeys(table.flat)

        def select_entries(*groups: str) -> list[Expr]:
            return [entry for entry in distinct if entry.groups == set(groups)]

        constants = select_entries()
        self._by_row = select_entries("row")
        self._by_point = select_entries("parameter")
        self._by_point_and_row = select_entries("parameter", "row")
        self._constants = evaluate(constants)
        index_by_entry = {entry: ~index for index, entry in enumerate([*constants, *self._by_row])}
        index_by_entry |= {entry: index for index, entry in enumerate([*self._by_point, *self._by_point_and_row])}
        self.indices = np.array([index_by_entry[entry] for entry in table.flat]).reshape(table.shape)
        """Each entry's row in `point_values`, or the bitwise complement of its index in `shared_values`."""

    def iterate_rows(self, parameters: Array, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Yield `(shared_values, point_values)` for each row: the entries common to all points, and the others.

        Both arrays are overwritten for the next row.
        """
        point_count = parameters.shape[1]
        static_count = len(self._by_point)
        shared_values = np.concatenate([self._constants, np.empty(len(self._by_row))])
        point_values = np.empty((static_count + len(self._by_point_and_row), point_count))
        if static_count:
            point_values[:static_count] = evaluate(self._by_point, parameter=parameters)
        rows_per_chunk = max(
            _ENTRIES_PER_CHUNK // (len(self._by_row) + len(self._by_point_and_row) * point_count + 1), 1
        )
        for first_row in range(0, len(rows), rows_per_chunk):
            chunk = rows[first_row : first_row + rows_per_chunk].T
            by_row = evaluate(self._by_row, row=chunk)
            by_point_and_row = evaluate(self._by_point_and_row, parameter=parameters, row=chunk[..., None])
            for t in range(chunk.shape[1]):
                shared_values[len(self._constants) :] = by_row[:, t]
                point_values[static_count:] = by_point_and_row[:, t]
                yield shared_values, point_values


@jit
def _load_coefficients(
    indices: NDArray[np.intp], shared_values: Array, point_values: Array, first_point: int, count: int, out: Array
) -> None:
    """Copy one component's coefficients at `count` points, starting at `first_point`, into the columns of `out`."""
    for k in range(len(indices)):
        if indices[k] < 0:
            value = shared_values[~indices[k]]
            for lane in range(count):
                out[k, lane] = value
        else:
            values = point_values[indices[k], first_point:]
            for lane in range(count):
                out[k, lane] = values[lane]


@jit
def _update_sequentially(
    predicted: Array, y: Array, indices: NDArray[np.intp], shared_values: Array, point_values: Array, total: Array
) -> Array:
    """Return the filtered state, and add the log predictive density to `total`. Every inner loop runs over points."""
    size, point_count = indices.shape[1] - 2, predicted.shape[1]
    filtered = np.empty(predicted.shape)
    # One component's slopes, then its intercept and its noise variance.
    coefficients = np.empty((size + 2, _LANES))
    covariance = np.empty((size, size, _LANES))
    mean, cross_covariance, gain = np.empty((size, _LANES)), np.empty((size, _LANES)), np.empty((size, _LANES))
    deviance, error, variance, residual = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES), np.empty(_LANES)
    for first_point in range(0, point_count, _LANES):
        count = min(_LANES, point_count - first_point)
        for lane in range(count):
            deviance[lane] = 0.0
            for i in range(size):
                mean[i, lane] = predicted[i, first_point + lane]
                for j in range(i + 1):
                    entry = predicted[size + i * (i + 1) // 2 + j, first_point + lane]
                    covariance[i, j, lane] = covariance[j, i, lane] = entry
        for component in range(len(y)):
            observed_value = y[component]
            if math.isnan(observed_value):
                continue
            _load_coefficients(indices[component], shared_values, point_values, first_point, count, coefficients)
            for lane in range(count):
                error[lane], variance[lane] = observed_value - coefficients[size, lane], coefficients[size + 1, lane]
            for i in range(size):
                for lane in range(count):
                    cross_covariance[i, lane] = covariance[i, 0, lane] * coefficients[0, lane]
                for j in range(1, size):
                    for lane in range(count):
                        cross_covariance[i, lane] += covariance[i, j, lane] * coefficients[j, lane]
                for lane in range(count):
                    error[lane] -= coefficients[i, lane] * mean[i, lane]
                    variance[lane] += coefficients[i, lane] * cross_covariance[i, lane]
            for lane in range(count):
                deviance[lane] += _LOG_TWO_PI + fast_log(variance[lane]) + error[lane] * error[lane] / variance[lane]
            for i in range(size):
                for lane in range(count):
                    gain[i, lane] = cross_covariance[i, lane] / variance[lane]
                    mean[i, lane] += gain[i, lane] * error[lane]
                    residual[lane] = -gain[i, lane] * coefficients[size + 1, lane]
                # As in `compute_joseph_covariance`: `residual` is zero except for the rounding error of P - K H P,
                # which this removes.
                for j in range(size):
                    for lane in range(count):
                        covariance[i, j, lane] -= gain[i, lane] * cross_covariance[j, lane]
                        residual[lane] += covariance[i, j, lane] * coefficients[j, lane]
                for j in range(i + 1):
                    for lane in range(count):
                        covariance[i, j, lane] -= residual[lane] * gain[j, lane]
                for j in range(i):
                    for lane in range(count):
                        covariance[j, i, lane] = covariance[i, j, lane]
        for lane in range(count):
            total[first_point + lane] -= 0.5 * deviance[lane]
            for i in range(size):
                filtered[i, first_point + lane] = mean[i, lane]
                for j in range(i + 1):
                    filtered[size + i * (i + 1) // 2 + j, first_point + lane] = covariance[i, j, lane]
    return filtered


@jit
def _add_observation_density(
    state: Array, y: Array, indices: NDArray[np.intp], shared_values: Array, point_values: Array, total: Array
) -> None:
    """Add log p(y | x = the filtered mean) to `total`."""
    size, point_count = indices.shape[1] - 2, state.shape[1]
    coefficients = np.empty((size + 2, point_count))
    for component in range(len(y)):
        if not math.isnan(y[component]):
            _load_coefficients(indices[component], shared_values, point_values, 0, point_count, coefficients)
            for i in range(size):
                for point in range(point_count):
                    coefficients[size, point] += coefficients[i, point] * state[i, point]
            for point in range(point_count):
                error, variance = y[component] - coefficients[size, point], coefficients[size + 1, point]
                total[point] -= 0.5 * (_LOG_TWO_PI + fast_log(variance) + error * error / variance)
