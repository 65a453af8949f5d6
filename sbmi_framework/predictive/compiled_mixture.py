"""A compiled solver that summarises a normal mixture in microseconds. Compilation pays off only for repeated use."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import erfcx, ndtri

from ..numerics import Array
from ..numerics.jit import fast_exp, jit
from .marginals import NormalMixture

_MAX_ITERATIONS = 10
# Halley's method converges cubically, so a step from an error of this fraction of the tail probability leaves about
# 1e-6 sd.
_RELATIVE_TOLERANCE = 0.02
_TAIL_ARGUMENT_SCALE = 0.25


def _fit_tail_ratio() -> tuple[float, ...]:
    """Fit P(Z > z) / exp(-z²/2) to within 1e-9, as a polynomial in 1 / (1 + `_TAIL_ARGUMENT_SCALE` z).

    The coefficients start with the highest degree.
    """
    polynomial = np.polynomial.Chebyshev.interpolate(
        lambda t: erfcx((1 / t - 1) / _TAIL_ARGUMENT_SCALE / math.sqrt(2)) / 2, 12, (0, 1)
    )
    return tuple(polynomial.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())


_TAIL_RATIO_COEFFICIENTS = _fit_tail_ratio()


class CompiledNormalMixture(NormalMixture):
    """A normal mixture that solves quantiles by Halley's method, and falls back to the general solver if that fails."""

    def quantiles(self, levels: Array) -> Array:
        return super().quantiles(levels) if len(self.weights) == 1 else self.describe(levels.tolist())[:, 2:]

    def describe(self, levels: Sequence[float]) -> Array:
        if len(self.weights) == 1:
            return super().describe(levels)
        return self.describe_segments(levels, [0, len(self.weights)])[0]  # type: ignore[no-any-return]

    def describe_segments(self, levels: Sequence[float], bounds: Sequence[int]) -> Array:
        """Apply `describe` to the cases between each two of `bounds`, whose weights sum to one.

        The result has the shape (segments, components, 2 + levels).
        """
        level_array = np.array(levels, dtype=float)
        summaries = np.empty((len(bounds) - 1, len(self.means), 2 + len(levels)))
        means, variances = np.array(self.means, order="C"), np.array(self.variances, order="C")
        if _fill_summaries(
            self.weights, means, variances, np.array(bounds), level_array, ndtri(level_array), summaries
        ):
            for summary, start, stop in zip(summaries, bounds, bounds[1:], strict=False):
                if (has_failed := np.isnan(summary).any(axis=1)).any():
                    moments = means[has_failed, start:stop], variances[has_failed, start:stop]
                    summary[has_failed] = NormalMixture(self.weights[start:stop], *moments).describe(levels)
        return summaries


@jit
def _fill_summaries(
    all_weights: Array,
    means: Array,
    variances: Array,
    bounds: Any,
    levels: Array,
    normal_scores: Array,
    summaries: Array,
) -> int:
    """Fill `summaries`, (segments, components, 2 + levels), with the mean, the standard deviation and the quantiles.

    Halley's method starts from the moment-matched normal distribution. A quantile that does not converge is NaN. Return
    the number of such failures.
    """
    case_count, failure_count = len(all_weights), 0
    inverse_sds, cdf_terms, density_terms, slope_terms = (
        np.empty(case_count),
        np.empty(case_count),
        np.empty(case_count),
        np.empty(case_count),
    )
    for index in range(len(summaries) * len(means)):
        segment, component = index // len(means), index % len(means)
        cases, summary = slice(bounds[segment], bounds[segment + 1]), summaries[segment]
        weights, case_means, case_variances = all_weights[cases], means[component][cases], variances[component][cases]
        case_count = len(weights)
        mean, variance = 0.0, 0.0
        for case in range(case_count):
            mean += weights[case] * case_means[case]
        for case in range(case_count):
            variance += weights[case] * (case_variances[case] + (case_means[case] - mean) * (case_means[case] - mean))
        max_inverse_sd = 0.0
        for case in range(case_count):
            inverse_sds[case] = 1 / math.sqrt(case_variances[case])
            max_inverse_sd = max(max_inverse_sd, inverse_sds[case])
        sd = math.sqrt(max(variance, 0.0))
        summary[component, 0], summary[component, 1] = mean, sd
        for level_index in range(len(levels)):
            y = mean + sd * normal_scores[level_index]
            summary[component, 2 + level_index] = math.nan
            failure_count += 1
            for _ in range(_MAX_ITERATIONS):
                for case in range(case_count):
                    z = (y - case_means[case]) * inverse_sds[case]
                    weighted_kernel = weights[case] * fast_exp(-0.5 * z * z)
                    t = 1 / (1 + _TAIL_ARGUMENT_SCALE * abs(z))
                    tail_ratio = 0.0
                    for power in range(len(_TAIL_RATIO_COEFFICIENTS)):
                        tail_ratio = tail_ratio * t + _TAIL_RATIO_COEFFICIENTS[power]
                    cdf_terms[case] = (
                        weighted_kernel * tail_ratio if z < 0 else weights[case] - weighted_kernel * tail_ratio
                    )
                    density_terms[case] = weighted_kernel * inverse_sds[case]
                    slope_terms[case] = weighted_kernel * inverse_sds[case] * inverse_sds[case] * z
                cdf_error, density, negative_slope = -levels[level_index], 0.0, 0.0
                for case in range(case_count):
                    cdf_error, density, negative_slope = (
                        cdf_error + cdf_terms[case],
                        density + density_terms[case],
                        negative_slope + slope_terms[case],
                    )
                newton_step = cdf_error / density * math.sqrt(2 * math.pi)
                halley_correction = newton_step * negative_slope / density / 2
                y -= min(max(newton_step / (1 + min(max(halley_correction, -0.5), 2.0)), -sd), sd)
                # The final step must be too short to skip over the narrowest case.
                is_small_step = abs(halley_correction) < _RELATIVE_TOLERANCE and abs(newton_step) * max_inverse_sd < 0.3
                if is_small_step and abs(cdf_error) < _RELATIVE_TOLERANCE * min(
                    levels[level_index], 1 - levels[level_index]
                ):
                    summary[component, 2 + level_index] = y
                    failure_count -= 1
                    break
    return failure_count
