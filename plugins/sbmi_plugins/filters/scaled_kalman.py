"""A robust Kalman filter with an unknown, drifting variance factor (West and Harrison, chapters 4 and 10)."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import (
    Array,
    Expr,
    jacobian,
    log,
    maximum,
    minimum,
    ordered,
    substitute,
    symbols,
    where,
    wrap_all,
)

from ..shared.hurdle import get_hurdle
from .shared.gaussian_draws import GaussianDrawMixin
from .shared.large_state import LoopedScan, SignalUpdate

# The maximum degrees of freedom of the Student-t density that scores errors, so that no error dominates the weights.
_MAX_SCORING_DF = 4
# Before any error is observed, the noise sd is assumed to be this fraction of the first value. Each row then multiplies
# that variance floor by `_FLOOR_DECAY`, down to a relative sd of `_ROUNDING_ERROR`.
_INITIAL_RELATIVE_SD = 0.3
_FLOOR_DECAY = 0.03
_ROUNDING_ERROR = 1e-7
# A predictive variance this many times the factor indicates a diffuse state, so the row does not inform the factor.
_DIFFUSE_VARIANCE = 1e4
# If the state contributes this many times the noise variance, a large error is attributed to the state.
_STATE_DOMINANCE_RATIO = 5.0
_MIN_DF = 2.0
_MIN_STUDENT_ERROR_COUNT = 6
# The variance factor before any observation. With it, a diffuse level has an sd of about 1.
_INITIAL_FACTOR = 1e-10
# The minimum of y before any observation. It is finite so that it can be interpolated.
_INITIAL_MINIMUM = 1e100
_ZERO, _ONE = wrap_all([0, 1])
# Every fit needs these outputs, so one compiled scan serves them all.
_FILTERING_OUTPUTS = ("density", "location", "variance", "df")

type ScaledScan = Callable[..., tuple[Array, Array]]
"""A `LoopedScan`, or a function with its signature."""


class _AuxiliaryState(NamedTuple):
    """The state rows that follow the mean and the covariance."""

    sum_of_squares: Any
    """The discounted sum of the squared errors, each divided by its relative variance."""
    error_count: Any
    """The discounted number of those errors."""
    factor_floor: Any
    """The lower bound on the variance factor."""
    outlier_run: Any
    """The number of consecutive outliers with the same sign; negative for outliers below the prediction."""
    alternative_error: Any
    """The next error if the last outlier was really a jump, or the last jump an outlier; otherwise 0."""
    has_nonzero_value: Any
    """Whether a nonzero value has been observed."""


AUXILIARY_ROW_COUNT = len(_AuxiliaryState._fields)
# The last state rows are the minimum of y, its maximum, and whether all values were integers.
SUPPORT_ROW_COUNT = 3
EXTRA_ROW_COUNT = AUXILIARY_ROW_COUNT + SUPPORT_ROW_COUNT


@attrs.frozen
class ScaledKalman(sbmi.ScaledFilter, GaussianDrawMixin):
    """A Kalman filter that estimates a drifting factor of all variances in closed form, and downweights outliers.

    It defines the predictions of the robust families. On any other model it departs from the model as specified.
    """

    discount: float = fields.number(0.95, above=0, at_most=1)
    """The weight that an error retains in the variance factor after one observation. At 1 the factor is constant."""
    outlier: float = fields.number(2.5, at_least=1, at_most=1e100)
    """The threshold in standard deviations above which an error has a reduced effect on the state and the factor."""
    patience: int = fields.number(2, at_least=1, whole=True)
    """The number of consecutive outliers with the same sign that is treated as a level shift."""
    bounded: bool = fields.flag(True)
    """Whether predictions are nonnegative if all values so far were, and integers if all values so far were."""
    df: float | None = fields.number(None, at_least=_MIN_DF)
    """The degrees of freedom of Student-t errors, whose scale the factor then estimates. By default they are normal."""

    def refusal(self, equations: sbmi.Equations) -> str | None:
        if equations.observation_size > 1:
            return "it requires a scalar observation"
        if get_hurdle(equations):
            return "it has no model of the zeros of a hurdle family"
        return None if equations.untransformed.is_linear_gaussian else "the model is not linear and Gaussian"

    def is_exact(self, equations: sbmi.Equations) -> bool:
        return equations.has_relative_variances

    def initial_state(self, equations: sbmi.Equations, parameters: Array) -> Array:
        # Absolute variances count as one prior observation of a factor of 1.
        prior_count = float(not equations.has_relative_variances)
        auxiliary = _AuxiliaryState(
            sum_of_squares=prior_count,
            error_count=prior_count,
            factor_floor=_INITIAL_FACTOR * (1 - prior_count),
            outlier_run=0,
            alternative_error=0,
            has_nonzero_value=prior_count,
        )
        support = [_INITIAL_MINIMUM, 0, 1]
        extra_rows = [*auxiliary, *support]
        moments = super().initial_state(equations, parameters)
        return np.vstack([moments, np.repeat(np.reshape(extra_rows, (-1, 1)), moments.shape[1], axis=1)])

    def advance(
        self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        state, (total,), log_jacobians = self._run_scan(equations, parameters, state, rows, ("density",), rowwise=False)
        return state, {"predictive": total + log_jacobians.sum()}

    def advance_rowwise(
        self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        state, (row_terms,), log_jacobians = self._run_scan(equations, parameters, state, rows, ("density",))
        return state, {"predictive": row_terms + log_jacobians[:, None]}

    def predictions(self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array) -> Array:
        return self._run_scan(equations, parameters, state, rows, _FILTERING_OUTPUTS[1:], returns_state=False)[1]

    def adjustments(self, equations: sbmi.Equations, parameters: Array, rows: Array) -> sbmi.ScaledFilter.Adjustments:
        state = self.initial_state(equations, parameters)
        factors, noise, jumps = self._run_scan(equations, parameters, state, rows, ("factor", "noise", "jump"))[1]
        # Smooth backwards, with less weight on the early estimates, which are based on few errors.
        for t in reversed(range(len(rows) - 1)):
            factors[t] = self.discount * factors[t + 1] + (1 - self.discount) * min(t / 10, 1) * factors[t]
            factors[t] /= self.discount + (1 - self.discount) * min(t / 10, 1)
        return self.Adjustments(factors, noise, jumps, find_level_component(equations.untransformed) or 0)

    def scale(self, equations: sbmi.Equations, state: Array) -> sbmi.ScaledFilter.Scale:
        auxiliary = _AuxiliaryState(*state[-EXTRA_ROW_COUNT:-SUPPORT_ROW_COUNT])
        min_y, max_y, all_integers = state[-SUPPORT_ROW_COUNT:, 0]
        factor = np.maximum(auxiliary.sum_of_squares / np.maximum(auxiliary.error_count, 1), auxiliary.factor_floor)
        bounded = self.bounded and (auxiliary.has_nonzero_value[0] > 0 or auxiliary.factor_floor[0] < _INITIAL_FACTOR)
        nonnegative_max = float(max_y) if bounded and min_y >= 0 else None
        df = np.clip(auxiliary.error_count, _MIN_DF, self.df)
        return self.Scale(factor, df, nonnegative_max, bool(bounded and all_integers > 0.5), bool(min_y == 0))

    def moments(self, equations: sbmi.Equations, state: Array) -> tuple[Array, Array]:
        mean, covariance = super().moments(equations, state)
        return mean, covariance * self.scale(equations, state).factor

    def unconstrain(self, equations: sbmi.Equations, state: Array) -> Array:
        # The first three auxiliary rows are nonnegative, so they are interpolated as logarithms.
        log_rows = np.log(state[-EXTRA_ROW_COUNT:][:3] + 1e-300)
        return np.vstack(
            [super().unconstrain(equations, state[:-EXTRA_ROW_COUNT]), log_rows, state[3 - EXTRA_ROW_COUNT :]]
        )

    def constrain(self, equations: sbmi.Equations, coordinates: Array) -> Array:
        packed_moments = super().constrain(equations, coordinates[:-EXTRA_ROW_COUNT])
        return np.vstack(
            [
                packed_moments,
                np.exp(np.minimum(coordinates[-EXTRA_ROW_COUNT:][:3], 600)),
                coordinates[3 - EXTRA_ROW_COUNT :],
            ]
        )

    def _run_scan(
        self,
        equations: sbmi.Equations,
        parameters: Array,
        state: Array,
        rows: Array,
        output_names: tuple[str, ...],
        *,
        rowwise: bool = True,
        returns_state: bool = True,
    ) -> tuple[Array, Array, Array]:
        """Return the next state, the outputs (per row, or summed), and each row's log Jacobian of the transform."""
        untransformed_rows, log_jacobians = equations.untransformed_rows(rows)
        compiled_names = _FILTERING_OUTPUTS if output_names[0] in _FILTERING_OUTPUTS else output_names
        first_index = compiled_names.index(output_names[0])
        terms = slice(first_index, first_index + len(output_names))
        next_state, outputs = _compile_scan(self, equations.dynamics, compiled_names)(
            parameters, state, untransformed_rows, rowwise, terms=terms, returns_state=returns_state
        )
        if returns_state and len(observed_values := rows[~np.isnan(rows[:, -1]), -1]):
            min_y, max_y, all_integers = next_state[-SUPPORT_ROW_COUNT:]
            np.minimum(min_y, observed_values.min(), out=min_y)
            np.maximum(max_y, observed_values.max(), out=max_y)
            all_integers *= (observed_values == observed_values.round()).all()
        return next_state, outputs, log_jacobians

    def _build_scan(self, equations: sbmi.Equations, output_names: tuple[str, ...]) -> ScaledScan:
        update, outputs = self._build_update(equations)
        update = update._replace(terms=[outputs[name] for name in output_names])
        signal = get_observation_moments(equations.untransformed)[0]
        return LoopedScan(equations.untransformed, signal, update, SUPPORT_ROW_COUNT)

    def _build_update(self, equations: sbmi.Equations) -> tuple[SignalUpdate, dict[str, Expr]]:
        """Return the symbolic update for one row, and its outputs by name.

        The inputs are the signal's predicted mean and variance. All variances are in units of the variance factor.
        """
        untransformed = equations.untransformed
        signal, noise = get_observation_moments(untransformed)
        signal_mean, signal_variance, *auxiliary_symbols = symbols("state", 2 + AUXILIARY_ROW_COUNT)
        previous = _AuxiliaryState(*auxiliary_symbols)
        y = untransformed.y[0]
        location = signal_mean + substitute(signal, untransformed.x, np.zeros(untransformed.state_size))
        is_observed = y == y
        variance = maximum(signal_variance, 0) + noise
        error = where(is_observed, y - location, 0)
        factor = maximum(previous.sum_of_squares / maximum(previous.error_count, 1), previous.factor_floor)
        squared_z_score = error * error / (factor * variance)

        # The outlier threshold is wider while the factor is based on few errors.
        threshold = self.outlier**2 * (1 + _MAX_SCORING_DF / (previous.error_count + 1e-50))
        excess = where(previous.has_nonzero_value > 0, maximum(squared_z_score / threshold, 1), 1)
        is_outlier = (excess > 1) & (signal_variance < _STATE_DOMINANCE_RATIO * noise)
        sign = where(error > 0, 1, -1)
        run_length = where(previous.outlier_run * sign > 0, abs(previous.outlier_run), 0) + 1
        # Immediately after a jump, a single outlier suffices to reverse it.
        is_jump = (
            is_outlier
            & (maximum(run_length, abs(previous.outlier_run)) >= self.patience)
            & (find_level_component(untransformed) is not None)
        )
        jump_variance = where(is_jump, error * error / factor, 0)
        outlier_variance = where(is_outlier, where(is_jump, 0, variance * (excess - 1)), 0)
        precision = where(is_observed, 1 / (variance + jump_variance + outlier_variance), 0)

        # A transformed value other than a power is dimensionless, so its typical magnitude is 1.
        observation = equations.observation
        is_dimensionless = isinstance(observation, sbmi.Transformed) and all(
            node.op != "power" for node in ordered([observation.forward])
        )
        magnitude = 1 if is_dimensionless else abs(y)
        is_first_nonzero = (previous.has_nonzero_value == 0) & (y != 0)
        informs_factor = is_observed & ((variance < _DIFFUSE_VARIANCE) | (not equations.has_relative_variances))
        robust_square = factor * squared_z_score / excess * (1 + log(excess))
        df = maximum(previous.error_count, _MIN_DF)
        if self.df is not None:
            # The EM step for a Student-t scale. It is bounded, and so too slow to correct the first estimates.
            student_square = factor * squared_z_score * (self.df + 1) / (self.df + squared_z_score)
            robust_square = where(previous.error_count > _MIN_STUDENT_ERROR_COUNT, student_square, robust_square)
            df = minimum(df, self.df)
        decayed_floor = maximum(
            maximum(_FLOOR_DECAY * previous.factor_floor, (_ROUNDING_ERROR * magnitude) ** 2), 1e-200
        )
        updated = _AuxiliaryState(
            where(informs_factor, self.discount * previous.sum_of_squares + robust_square, previous.sum_of_squares),
            where(informs_factor, self.discount * previous.error_count + 1, previous.error_count),
            where(
                is_observed,
                where(is_first_nonzero, (_INITIAL_RELATIVE_SD * magnitude) ** 2, decayed_floor),
                previous.factor_floor,
            ),
            where(
                is_observed,
                where(is_outlier, sign * where(is_jump, self.patience, run_length), 0),
                previous.outlier_run,
            ),
            where(is_observed, where(is_outlier, where(is_jump, -error, error), 0), previous.alternative_error),
            where(is_observed & is_first_nonzero, 1, previous.has_nonzero_value),
        )
        # Until an error is counted, all points predict with the floor alone, so the row favours none of them.
        scale = factor * where(previous.error_count > 0, variance, 1)
        # After an outlier the predictive density has a second mode, so that a jump is penalised only once.
        nearest_error = minimum(abs(error), abs(error - previous.alternative_error))
        mode_log_density = compute_student_t_log_density(nearest_error, scale, previous.error_count)
        student_t_log_density = mode_log_density - where(previous.alternative_error != 0, math.log(2), 0)
        log_density = where(
            previous.has_nonzero_value > 0,
            student_t_log_density,
            where(is_first_nonzero, -log(4 * magnitude + 1e-300), 0),
        )
        jump_component = find_level_component(untransformed) or 0
        update = SignalUpdate(error * precision, -precision, (), updated, jump_variance, jump_component)
        return update, {
            "density": where(is_observed, log_density, 0),
            "location": location,
            "variance": factor * variance,
            "df": df,
            "factor": maximum(updated.sum_of_squares / maximum(updated.error_count, 1), updated.factor_floor),
            "noise": outlier_variance,
            "jump": jump_variance,
        }


def get_observation_moments(equations: sbmi.Equations) -> tuple[Expr, Expr]:
    """Return the mean and variance of the observation, given the state."""
    moments = equations.observation.moments()
    assert moments is not None, "`refusal` requires a normal observation"
    return moments.mean[0], moments.covariance[0, 0]


def compute_student_t_log_density(error: Expr, variance: Expr, error_count: Expr) -> Expr:
    """Return the Student-t log density of `error`, with squared scale `variance` and clipped degrees of freedom."""
    df = minimum(maximum(error_count, _MIN_DF), _MAX_SCORING_DF)
    # This series for the ratio of two gamma functions is accurate to 0.001 for at least 2 degrees of freedom.
    log_normaliser = 1 / (24 * df**3) - 1 / (4 * df) - log(2 * math.pi * variance) / 2
    return log_normaliser - (df + 1) / 2 * log(1 + error * error / (variance * df))  # type: ignore[no-any-return]


@functools.lru_cache(maxsize=64)
def find_level_component(equations: sbmi.Equations) -> int | None:
    """Return the index of the first random-walk component that has loading 1 and affects no other, or None."""
    signal, _ = get_observation_moments(equations)
    loadings = jacobian(signal, equations.x)
    transition_matrix = jacobian(equations.transition.mean, equations.x)
    for index, column in enumerate(transition_matrix.T):
        if loadings[index] is _ONE is column[index] and sum(entry is not _ZERO for entry in column) == 1:
            return index
    return None


@functools.lru_cache(maxsize=256)
def _compile_scan(filter: ScaledKalman, equations: sbmi.Equations, output_names: tuple[str, ...]) -> ScaledScan:
    return filter._build_scan(equations, output_names)
