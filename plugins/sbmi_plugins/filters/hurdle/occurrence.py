"""The probability that an observation is nonzero: a hidden Markov model with change points.

The probability is a hidden rate times some factors. The rate is 0 before a launch or during a stock-out, 1 in regular
demand, and in between in intermittent demand. At a change point it is drawn again from its prior. The rates form a
grid, so their filtering distribution is exact given the factors.

A factor is the probability that one cause, a seasonal index or an input, does not force a zero. Its estimate is a ratio
of discounted counts: of the nonzero rows, and of the rows in which nothing else forced a zero.

Several hypotheses about the change points and the season run in parallel, and are weighted by their evidence.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc

from sbmi_framework.numerics import Array
from sbmi_framework.numerics.jit import jit

# The rates between 0 and 1 are equally spaced in arcsin(sqrt(rate)), in which their standard error is constant.
_RATE_EDGES = np.sin(np.linspace(0, np.pi / 2, 33)) ** 2
_RATES = np.concatenate([[0], np.sin((np.arange(32) + 0.5) * np.pi / 64) ** 2, [1]])
_RATE_PRIOR = np.concatenate([[0.1], 0.5 * np.diff(betainc(0.2, 0.2, _RATE_EDGES)), [0.4]])
# The rate at the end of an interruption.
_RECOVERY_PRIOR = np.concatenate([[0], 0.5 * _RATE_PRIOR[1:-1], [0.75]])
# A launch is improbable enough that one value after a long run of zeros does not establish it, but two do.
_LAUNCH_PROBABILITY = 0.1
_INITIAL_RATE_PRIOR = np.append(
    _LAUNCH_PROBABILITY, (1 - _LAUNCH_PROBABILITY) * _RATE_PRIOR[1:] / _RATE_PRIOR[1:].sum()
)
# The hypotheses without a season: the probability of a change point per row, its value in forecasts, and their prior.
# Like the level shifts of `scaled_kalman`, rare change points are detected but not forecast.
_NONSEASONAL_HYPOTHESES = ((0.0001, 0.0, 0.72), (0.02, 0.0, 0.01), (0.3, 0.3, 0.02))
_SEASONAL_HYPOTHESIS = (0.0001, 0.0, 0.25)
# The probability per row that a stock-out begins, at each rate. It is not forecast either. It vanishes at low rates, or
# any few zeros of intermittent demand would suggest a stock-out, and so a recovery to regular demand.
_STOCK_OUT_HAZARDS = 0.01 * _RATES**8
# The probability per row of a switch among the hypotheses, so that none is ruled out permanently.
_SWITCH_PROBABILITY = 1e-8
# After n rows without a nonzero value, a rate of 0 ends with a probability of about this divided by n. So the
# longer an interruption has lasted, the longer it is expected to continue.
_RECOVERY_SHAPE = 0.5
# Adjacent indices of a longer season share a factor.
_MAX_SEASONAL_FACTORS = 168
_FACTOR_DISCOUNT = 0.97
# Prior counts of nonzero values and of trials. They are small, because a closure usually recurs without exception.
_SEASONAL_PRIOR = (0.02, 0.04)
_INPUT_PRIOR = (0.1, 0.1005)


class OccurrenceModel(NamedTuple):
    """The hypotheses for some seasonal periods and a number of inputs, and the layout of their state vector."""

    hypotheses: Array
    """Shape (hypotheses, 3): the hazard of a change point, its value in forecasts, and the prior probability."""
    periods: tuple[float, ...]
    """The periods of the last hypotheses."""
    input_count: int

    @property
    def _factor_counts(self) -> list[int]:
        return [min(round(period), _MAX_SEASONAL_FACTORS) for period in self.periods]

    @property
    def _section_sizes(self) -> list[int]:
        return [len(self.hypotheses) * len(_RATES), 2 * sum(self._factor_counts), 3 * self.input_count, 2]

    @property
    def state_size(self) -> int:
        return sum(self._section_sizes)

    def create_state(self) -> Array:
        """Return the state vector before any row."""
        state = np.zeros(self.state_size)
        self._split_state(state)[0][:] = np.outer(self.hypotheses[:, 2], _INITIAL_RATE_PRIOR)
        return state

    @staticmethod
    def has_zeros(state: Array) -> bool:
        """Return whether a zero has been observed."""
        return bool(state[-1] > 0.5)

    def scan(self, state: Array, period_indices: Array, inputs: Array, y: Array) -> tuple[Array, Array, Array]:
        """Filter the rows, whose missing `y` are NaN.

        Return the next state, each row's predictive probability of a nonzero value, and each row's product of factors
        under each hypothesis, (rows, hypotheses).
        """
        # The row of the seasonal counts that each hypothesis uses at each row, or -1 for none.
        factor_indices = np.full((len(y), len(self.hypotheses)), -1)
        offset = 0
        for column, (period, count) in enumerate(
            zip(self.periods, self._factor_counts, strict=True), start=len(_NONSEASONAL_HYPOTHESES)
        ):
            factor_indices[:, column] = offset + np.floor(period_indices * count / period) % count
            offset += count
        next_state = np.array(state, float)
        is_input_nonzero = np.ascontiguousarray(np.abs(inputs) > 0)
        outputs = _scan_rows(
            *self._split_state(next_state), self.hypotheses, factor_indices, is_input_nonzero, np.array(y, float)
        )
        return next_state, *outputs

    def draw(self, state: Array, factors: Array, count: int, rng: np.random.Generator) -> Any:
        """Draw whether y is nonzero on `count` paths, (rows, count). `factors` are from `scan` of the future rows."""
        weights, *_, (zero_run, _) = self._split_state(state)
        hypothesis_indices, rate_indices = np.divmod(
            rng.choice(weights.size, count, p=weights.ravel() / weights.sum()), len(_RATES)
        )
        hazards = self.hypotheses[hypothesis_indices, 1]
        is_nonzero = np.empty((len(factors), count), bool)
        for step, row_factors in enumerate(factors):
            is_interrupted = rate_indices == 0
            uniforms = rng.random(count)
            for mask, prior in (
                (~is_interrupted & (uniforms < hazards), _RATE_PRIOR),
                (is_interrupted & (uniforms < _compute_recovery_hazard(zero_run + step)), _RECOVERY_PRIOR),
            ):
                rate_indices[mask] = rng.choice(len(_RATES), mask.sum(), p=prior)
            is_nonzero[step] = rng.random(count) < _RATES[rate_indices] * row_factors[hypothesis_indices]
        return is_nonzero

    def _split_state(self, state: Array) -> tuple[Array, Array, Array, Array]:
        """Return views of the arrays that `_scan_rows` updates."""
        weights, seasonal_counts, input_counts, counters = np.split(state, np.cumsum(self._section_sizes[:-1]))
        return weights.reshape(-1, len(_RATES)), seasonal_counts.reshape(-1, 2), input_counts.reshape(-1, 3), counters


@functools.lru_cache(maxsize=64)
def build_occurrence_model(periods: tuple[float, ...], input_count: int) -> OccurrenceModel:
    hypotheses = np.array([*_NONSEASONAL_HYPOTHESES, *[_SEASONAL_HYPOTHESIS] * len(periods)])
    hypotheses[:, 2] /= hypotheses[:, 2].sum()
    return OccurrenceModel(hypotheses, periods, input_count)


@jit
def _scan_rows(
    weights: Array,
    seasonal_counts: Array,
    input_counts: Array,
    counters: Array,
    hypotheses: Array,
    factor_indices: Any,
    is_input_nonzero: Any,
    y: Array,
) -> tuple[Array, Array]:
    """Update the first four arrays in place, and return the last two results of `OccurrenceModel.scan`.

    `weights` is the joint distribution of the hypothesis and the rate. A row of `seasonal_counts` holds one factor's
    nonzero values and trials. A row of `input_counts` also holds the input's nonzero rows minus its zero rows.
    `counters` holds the number of rows since the last nonzero value, and the number of zeros.
    """
    probabilities, factors = np.empty(len(y)), np.empty((len(y), len(weights)))
    # Per hypothesis: its probability, and that times its mean rate.
    masses, rate_masses = np.empty(len(weights)), np.empty(len(weights))
    input_factors = np.empty(len(input_counts))
    for t in range(len(y)):
        is_observed = not math.isnan(y[t])
        input_product = 1.0
        for j in range(len(input_counts)):
            # Only an input's rarer state, as on a holiday, has a factor. The other is confounded with the rate.
            is_rare = is_input_nonzero[t, j] == (input_counts[j, 2] <= 0)
            input_factors[j] = _estimate_factor(input_counts[j], _INPUT_PRIOR) if is_rare else 1.0
            input_product *= input_factors[j]

        probability = 0.0
        for k in range(len(weights)):
            hazard = hypotheses[k, 0 if is_observed else 1]
            masses[k], rate_masses[k] = _predict_rates(weights[k], hazard, is_observed, counters[0], hypotheses[k, 2])
            factors[t, k] = input_product
            if factor_indices[t, k] >= 0:
                factors[t, k] *= _estimate_factor(seasonal_counts[factor_indices[t, k]], _SEASONAL_PRIOR)
            probability += rate_masses[k] * factors[t, k]
        probabilities[t] = probability
        is_nonzero = is_observed and y[t] != 0
        counters[0] = 0 if is_nonzero else counters[0] + 1
        if not is_observed:
            continue

        counters[1] += not is_nonzero
        total = 0.0
        for k in range(len(weights)):
            for g in range(len(_RATES)):
                weights[k, g] *= _RATES[g] * factors[t, k] if is_nonzero else 1 - _RATES[g] * factors[t, k]
                total += weights[k, g]
            if factor_indices[t, k] >= 0:
                counts = seasonal_counts[factor_indices[t, k]]
                hypothesis_probability = rate_masses[k] * factors[t, k] / masses[k]
                _update_counts(counts, _estimate_factor(counts, _SEASONAL_PRIOR), hypothesis_probability, is_nonzero)
        for k in range(len(weights)):
            for g in range(len(_RATES)):
                weights[k, g] /= total
        for j in range(len(input_counts)):
            if input_factors[j] < 1:
                _update_counts(input_counts[j], input_factors[j], probability, is_nonzero)
            input_counts[j, 2] += 1 if is_input_nonzero[t, j] else -1
    return probabilities, factors


@jit
def _predict_rates(
    weights: Array, hazard: float, allows_stock_out: bool, zero_run: float, prior: float
) -> tuple[float, float]:
    """Apply one hypothesis's transition to `weights` in place. Return their sum, and their sum times the rates."""
    recovered_mass = weights[0] * _compute_recovery_hazard(zero_run)
    weights[0] -= recovered_mass
    redrawn_mass = _SWITCH_PROBABILITY * prior
    for g in range(1, len(weights)):
        stock_out_mass = weights[g] * _STOCK_OUT_HAZARDS[g] * allows_stock_out
        weights[0] += stock_out_mass
        redrawn_mass += (weights[g] - stock_out_mass) * hazard
        weights[g] = (weights[g] - stock_out_mass) * (1 - hazard)
    mass = rate_mass = 0.0
    for g in range(len(weights)):
        weights[g] += redrawn_mass * _RATE_PRIOR[g] + recovered_mass * _RECOVERY_PRIOR[g]
        weights[g] /= 1 + _SWITCH_PROBABILITY
        mass += weights[g]
        rate_mass += weights[g] * _RATES[g]
    return mass, rate_mass


@jit
def _compute_recovery_hazard(zero_run: float) -> float:
    # The offset makes a single zero more likely to be isolated than to begin a run.
    return _RECOVERY_SHAPE / (max(zero_run, 1.0) - 0.4)


@jit
def _estimate_factor(counts: Array, prior_counts: tuple[float, float]) -> float:
    return (counts[0] + prior_counts[0]) / (counts[1] + prior_counts[1])  # type: ignore[no-any-return]


@jit
def _update_counts(counts: Array, factor: float, probability: float, is_nonzero: bool) -> None:
    """Update the counts of `factor`, given the `probability` of a nonzero value, which includes that factor.

    A zero counts as a trial with the posterior probability that this factor alone caused it.
    """
    trial_weight = 1.0 if is_nonzero else probability / factor * (1 - factor) / (1 - probability)
    discount = 1 - (1 - _FACTOR_DISCOUNT) * trial_weight
    counts[0] = discount * counts[0] + is_nonzero
    counts[1] = discount * counts[1] + trial_weight
