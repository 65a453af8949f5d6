"""Hypothesis tests on the residuals (normal scores) of one observed component.

A departure from the model is reported only if it is both statistically significant and large enough to matter.
"""

import enum
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from ..diagnostics import Diagnostic
from ..inference.residuals.statistics import CLUSTERING_WINDOW, MAX_LAG, ResidualSums
from ..numerics import Array
from .advice import Adviser
from .change_points import ChangePoint, detect_mean_or_correlation_change, detect_scale_change
from .seasons import Correlogram

_MIN_EFFECTIVE_COUNT = 12
# Geary's ratio is the mean of |z| over the root mean square. For normal z: its limit, and its sd times sqrt(n).
_GEARY_RATIO_MEAN = math.sqrt(2 / math.pi)
_GEARY_RATIO_SD = 0.2123


class MisfitCode(enum.StrEnum):
    """The codes of misfits. The values are stable across releases."""

    AUTOCORRELATION = "autocorrelation"
    BIAS = "bias"
    DRIFT = "drift"
    LEVEL_SHIFT = "level_shift"
    OUTLIER = "outlier"
    SHAPE = "shape"
    SPREAD = "spread"
    START = "start"
    TIES = "ties"
    UNCHECKED = "unchecked"


class Misfit(Diagnostic):
    """A departure of the data from the model. It is the string `code: message`.

    Parameters
    ----------
    code : str
        The kind of departure, such as `"outlier"`. It is stable across releases.
    message : str
        What was detected, and the remedy.
    observations : iterable of float, optional
        The numbers of the affected observations.
    """

    observations: tuple[int, ...] = ()
    """The 1-based numbers of the outliers or level shifts, or of the last observation before a drift."""

    def __new__(cls, code: str, message: str, observations: Iterable[float] = ()) -> Self:
        # A message ends in a space if there is no advice to append.
        misfit = super().__new__(cls, code, message.rstrip())
        misfit.observations = tuple(map(int, observations))
        return misfit


class ResidualChecks(NamedTuple):
    """The tests of one component. Significance levels are divided by `component_count` (Bonferroni correction)."""

    sums: ResidualSums
    lag_products: Array
    """The sums of z_t z_{t-lag}, with shape (lags,)."""
    segment_ends: Array
    segment_sums: Array
    """With `segment_ends`, the input of the change-point tests; shape (5, segments)."""
    is_discrete: bool
    component_count: int
    is_discounted: bool
    adviser: Adviser

    def check_values(self) -> Misfit | None:
        """Check for unscored values, exact zeros and repeated values. Any other misfit would follow from these."""
        sums = self.sums
        if sums.unscored_count > 0.5 * sums.observed_count:
            return Misfit(
                MisfitCode.UNCHECKED,
                "The filter or the model returned no predictions, so the fit is unchecked. Run `sbmi check` on them.",
            )
        zero_fraction = sums.zero_count / sums.observed_count
        repeat_fraction = sums.repeat_count / sums.observed_count
        if not self.is_discrete and (zero_fraction >= 0.1 and sums.zero_count >= 8):
            message = f"{zero_fraction:.0%} of the values are exactly zero, which has probability zero under the model."
            return Misfit(MisfitCode.TIES, f"{message} {self.adviser.advise_on_zeros()}")
        if not self.is_discrete and (repeat_fraction >= 0.4 and sums.repeat_count >= 8):
            return Misfit(
                MisfitCode.TIES,
                f"{repeat_fraction:.0%} of the values repeat the previous value, which has probability zero under the "
                "model. If they were imputed, mark them as missing. If they are coarsely rounded, use longer "
                "intervals.",
            )
        return None

    def check_positive_bias(self) -> Misfit | None:
        """Check for positive values that nearly all exceed their predictions, as prices do in a model of returns."""
        sums = self.sums
        if (
            sums.positive_count > 0.99 * sums.observed_count
            and sums.z_sum > 0.9 * sums.abs_z_sum
            and self._is_significant(self._standardised_bias, 1e-3)
        ):
            message = "The values are all positive, and nearly all above their predictions."
            return Misfit(MisfitCode.BIAS, f"{message} {self.adviser.advise_on_positive_bias()}")
        return None

    def find_scale_change(self) -> ChangePoint | None:
        if self.is_discounted:
            return None
        return detect_scale_change(self.segment_ends, self.segment_sums, self.component_count)

    def check_with_scale_change(self, change_point: ChangePoint) -> Iterator[Misfit]:
        yield self._build_drift_misfit(change_point)
        yield from filter(None, [self._check_autocorrelation(has_scale_change=True), self._check_bias()])

    def check_without_scale_change(self, outlier_variance_ratio: float) -> Iterator[Misfit]:
        """Run the remaining tests. `outlier_variance_ratio` is the outliers' variance over that of the other rows."""
        if not self._effective_count >= _MIN_EFFECTIVE_COUNT or outlier_variance_ratio > 1:
            return
        clustering = float(self.sums.clustering_sum / self.sums.abs_deviation_squared_sum)
        # With discounting a change of scale is expected, so weak evidence of one suppresses the spread and shape tests.
        significance_level = 0.05 if self.is_discounted else 1e-4
        is_clustered = clustering > 0.08 and self._is_significant(
            clustering * math.sqrt(CLUSTERING_WINDOW), significance_level
        )
        autocorrelation_misfit = self._check_autocorrelation(has_scale_change=is_clustered and self.is_discounted)
        bias_misfit = self._check_bias()
        misfits = [autocorrelation_misfit, bias_misfit]
        if not any(misfits) and not self.is_discounted:
            if change_point := detect_mean_or_correlation_change(
                self.segment_ends, self.segment_sums, self.component_count
            ):
                misfits = [self._build_drift_misfit(change_point)]
            elif is_clustered:
                misfits = [self._build_clustering_misfit()]
        if not (is_clustered or bias_misfit):
            misfits += [
                self._check_spread() if outlier_variance_ratio < 0.3 else None,
                None if any(misfits) else self._check_shape(),
            ]
        yield from filter(None, misfits)

    @property
    def _effective_count(self) -> float:
        """Kish's effective sample size of the weighted residuals."""
        return float(self.sums.score_count**2 / self.sums.squared_weights)

    @property
    def _mean(self) -> float:
        return float(self.sums.z_sum / self.sums.score_count)

    @property
    def _standardised_bias(self) -> float:
        """The residuals' mean over their root mean square."""
        return float(self.sums.z_sum / np.sqrt(self.sums.z_squared_sum * self.sums.score_count))

    def _is_significant(self, statistic: float, significance_level: float) -> bool:
        """Apply a two-sided z-test to a `statistic` whose sd is 1 / sqrt(`_effective_count`)."""
        return bool(
            abs(statistic) * math.sqrt(self._effective_count) > -ndtri(significance_level / 2 / self.component_count)
        )

    def _check_bias(self) -> Misfit | None:
        if abs(self._standardised_bias) < 0.2 or not self._is_significant(self._standardised_bias, 1e-3):
            return None
        direction = "above" if self._standardised_bias > 0 else "below"
        return Misfit(
            MisfitCode.BIAS,
            f"The values lie {direction} their predictions, by {abs(self._mean):.2g} sd "
            f"on average. {self.adviser.advise_on_bias()}",
        )

    def _check_autocorrelation(self, *, has_scale_change: bool) -> Misfit | None:
        sums = self.sums
        adviser = self.adviser
        lag_count = int(min(MAX_LAG, self._effective_count / 2.5))
        variance = np.float64(sums.z_squared_sum / sums.score_count - self._mean**2)
        correlations = self.lag_products[:lag_count] / sums.score_count / variance
        # Volatility clustering inflates the standard errors of the correlations.
        clustering_factor = float(np.sqrt(sums.lag1_product_squared_sum * sums.score_count) / sums.z_squared_sum)
        inflation = max(clustering_factor, 1) * (1.3 if has_scale_change else 1)
        standard_errors = inflation * np.sqrt(
            np.maximum(1 - np.arange(1, lag_count + 1) / self._effective_count, 0.5) / self._effective_count
        )
        significance_levels = np.where(np.arange(lag_count) < 2, 0.002, 0.006 / lag_count) / self.component_count
        is_significant = np.abs(correlations) > np.maximum(-ndtri(significance_levels / 2) * standard_errors, 0.1)
        correlogram = Correlogram(correlations, standard_errors, is_significant)
        if season := correlogram.find_season(adviser.calendar_periods or (), adviser.model_periods):
            lag, period = season
            is_expected_period = period in (*(adviser.calendar_periods or ()), *adviser.model_periods)
            if adviser.is_monthly_or_longer and not is_expected_period:
                advice = adviser.advise_on_cycle()
            else:
                advice = adviser.advise_on_season(period)
        elif has_scale_change or not is_significant.any():
            return None
        else:
            lag = int(np.argmax(np.abs(correlations) * is_significant)) + 1
            may_be_overdispersed = self.is_discrete and lag <= 2 and correlations[lag - 1] < 0
            if may_be_overdispersed and (suggestion := adviser.advise_on_overdispersion()):
                advice = f"The counts may be overdispersed. {suggestion}"
            else:
                advice = adviser.advise_on_autocorrelation()
        message = f"The prediction errors have a correlation of {correlations[lag - 1]:.2f} at lag {lag}. {advice}"
        return Misfit(MisfitCode.AUTOCORRELATION, message)

    def _build_clustering_misfit(self) -> Misfit:
        """Report volatility clustering at the maximum of a moving average of |z|."""
        window = np.ones(max(len(self.segment_ends) // 12, 1))
        counts, absolute_sums = (np.convolve(sums, window, "same") for sums in self.segment_sums[:2])
        t = int(self.segment_ends[np.argmax(absolute_sums / (counts + CLUSTERING_WINDOW))])
        message = f"The prediction errors show volatility clustering, with the largest around observation {t}."
        return Misfit(MisfitCode.DRIFT, f"{message} {self.adviser.advise_on_volatility_clustering()}", [t])

    def _build_drift_misfit(self, change_point: ChangePoint) -> Misfit:
        advice = self.adviser.advise_on_drift(change_point)
        message = f"After about observation {change_point.t}, {change_point.description}. {advice}"
        return Misfit(MisfitCode.DRIFT, message, [change_point.t])

    def _check_spread(self) -> Misfit | None:
        sd_ratio = float(np.sqrt(self.sums.z_squared_sum / self.sums.score_count - self._mean**2))
        # The cube root of a mean square is close to normal (Wilson and Hilferty).
        if 1 / 1.2 < sd_ratio < 1.2 or not self._is_significant((sd_ratio ** (2 / 3) - 1) * math.sqrt(4.5), 1e-3):
            return None
        if self.is_discrete and sd_ratio > 1 and (suggestion := self.adviser.advise_on_overdispersion()):
            advice = f"The counts are overdispersed. {suggestion}"
        else:
            advice = self.adviser.advise_on_spread()
        return Misfit(
            MisfitCode.SPREAD, f"The prediction errors are {sd_ratio:.2g} times as large as predicted. {advice}"
        )

    def _check_shape(self) -> Misfit | None:
        """Test the skewness, and then the tails by Geary's ratio."""
        sums = self.sums
        mean = self._mean
        mean_square = sums.z_squared_sum / sums.score_count
        tail_excess = float(_GEARY_RATIO_MEAN - sums.abs_z_sum / sums.score_count / np.sqrt(mean_square))
        skewness = float(
            (sums.z_cubed_sum / sums.score_count - 3 * mean * mean_square + 2 * mean**3)
            / (mean_square - mean**2) ** 1.5
        )
        has_heavy_tails = tail_excess > 0.035 and self._is_significant(tail_excess / _GEARY_RATIO_SD, 1e-3)
        # Heavy tails make the skewness noisier.
        if abs(skewness) > 0.5 + 10 * max(tail_excess, 0) and self._is_significant(skewness / math.sqrt(6), 1e-3):
            description = f"are skewed {'upwards' if skewness > 0 else 'downwards'}"
            advice = self.adviser.advise_on_skew(is_positive=skewness > 0)
        elif has_heavy_tails:
            description = "have heavier tails than predicted"
            advice = self.adviser.advise_on_heavy_tails()
        elif tail_excess < -0.05 and self._is_significant(tail_excess / _GEARY_RATIO_SD, 1e-3):
            description = "have lighter tails than predicted, or are bimodal"
            advice = self.adviser.advise_on_light_tails()
        else:
            return None
        advice = self.adviser.advise_on_overdispersion() if self.is_discrete else advice
        return Misfit(MisfitCode.SHAPE, f"The prediction errors {description}. {advice}")
