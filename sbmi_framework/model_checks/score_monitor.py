"""Online detection of outliers and level shifts in the normal scores of one component.

A large score starts an excursion, whose rows are masked. It ends as an outlier, as a level shift or as noise, by the
rule of `inference/residuals/persistence.py`. A smaller shift is found by a scan of the latest scores.
"""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from ..inference.residuals.outliers import estimate_centre_and_scale
from ..inference.residuals.persistence import CONFIRMATION_ROW_COUNT, is_persistent
from ..numerics import Array
from .change_points import find_recent_mean_shift

# Both thresholds are in sd, and each is exceeded by chance in about 1 of 30,000 rows.
_OUTLIER_THRESHOLD = 4.15
_SHIFT_THRESHOLD = 4.6
# Heavy-tailed predictions compress large errors: this score is an error of about 5 sd.
_HEAVY_TAILED_OUTLIER_THRESHOLD = 3.6
# A smaller score starts an excursion too, because a robust filter would absorb a shift within two rows.
_CANDIDATE_THRESHOLD = 2.6
# It is a shift if all its scores exceed the first limit, and their mean the second or one is an outlier.
_MIN_PERSISTENT_SCORE, _MIN_SHIFT_MEAN = 1.5, 3.4
# With scores clipped here, fewer than four outliers cannot imitate a shift.
_CLIP_SD = 2.6
_SCAN_ROW_COUNT = 16
_MIN_CALIBRATION_COUNT = 16
# The scale also comes from this quantile of |z|, since the median misses a variance that changes with the season.
_UPPER_LEVEL = 0.85
# An earlier gross outlier inflates the model's variances. A scale below the reciprocal of this factor corrects that.
_SCALE_MARGIN = 1.3
# After a shift, the filter has adapted once this many consecutive scores are below `_SETTLED_SD`.
_SETTLED_ROW_COUNT, _SETTLED_SD, _MAX_SETTLING_ROW_COUNT = 6, 2.0, 128


class AlertKind(enum.StrEnum):
    """The kinds of alerts. The values are stable across releases."""

    OUTLIER = "outlier"
    LEVEL_SHIFT = "level_shift"
    STUCK = "stuck"


class Detection(NamedTuple):
    """The outcome of one score."""

    event: tuple[AlertKind, int] | None = None
    """The kind and the first t of an event that the score confirms."""
    replacements: tuple[tuple[int, float], ...] = ()
    """The t and the new value of each observation to mask (NaN) or to restore."""
    stale_t: tuple[int, ...] = ()
    """The t of the scores to recompute after the replacements, and to pass to `revise_scores`."""


_NO_DETECTION = Detection()


@attrs.define
class ScoreMonitor:
    """The state of the detection. Its fields are immutable values, so a shallow copy is independent."""

    scale: float | None = None
    """The divisor of the scores. None while too few rows have been scored."""
    threshold: float = _OUTLIER_THRESHOLD
    """The minimum size of an outlier, after that division."""
    mean_scale: float = 1.0
    """The factor by which autocorrelation inflates the sd of a mean of scores."""
    recent_t: tuple[int, ...] = ()
    recent_scores: tuple[float, ...] = ()
    excursion: tuple[float, ...] = ()
    """The values of the current excursion. Its rows end `recent_t` and `recent_scores`."""
    settling_row_count: int = 0
    """The maximum number of further rows to skip while the filter adapts to a shift."""
    settled_row_count: int = 0

    def calibrate(self, scores: Array, *, has_ties: bool, has_heavy_tails: bool) -> None:
        """Estimate the scales from earlier `scores`. Tied values have too small a robust scale to reduce it."""
        scores = scores[~np.isnan(scores)]
        if len(scores) < _MIN_CALIBRATION_COUNT:
            self.scale = None
            return
        self.threshold = _HEAVY_TAILED_OUTLIER_THRESHOLD if has_heavy_tails else _OUTLIER_THRESHOLD
        upper_quantile = np.sort(np.abs(scores))[int(_UPPER_LEVEL * len(scores))]
        scale = max(estimate_centre_and_scale(scores)[1], float(upper_quantile / ndtri((1 + _UPPER_LEVEL) / 2)))
        scale = max(scale, 1.0 if has_ties else min(_SCALE_MARGIN * scale, 1.0))
        # The parameters and the scale are estimates, so the scores have the tails of Student's t.
        self.scale = scale * float(-stdtrit(len(scores), ndtr(-_OUTLIER_THRESHOLD))) / _OUTLIER_THRESHOLD
        clipped = np.clip(scores / scale, -_CLIP_SD, _CLIP_SD)
        correlation = min(max(float(clipped[1:] @ clipped[:-1] / (clipped @ clipped + 1e-12)), 0.0), 0.95)
        self.mean_scale = math.sqrt((1 + correlation) / (1 - correlation))

    def discard_scores(self) -> None:
        self.recent_t, self.recent_scores, self.excursion = (), (), ()

    def add_score(self, t: int, value: float, score: float) -> Detection:
        """Process the `score` of the observation `value`, computed with all earlier `replacements` applied."""
        if self.scale is None or math.isnan(score):
            return _NO_DETECTION
        score /= self.scale
        if self.settling_row_count:
            self.settled_row_count = self.settled_row_count + 1 if abs(score) < _SETTLED_SD else 0
            self.settling_row_count = 0 if self.settled_row_count == _SETTLED_ROW_COUNT else self.settling_row_count - 1
            return _NO_DETECTION
        lag = len(self.excursion)
        self.recent_t = (*self.recent_t[1 - _SCAN_ROW_COUNT :], t)
        self.recent_scores = (*self.recent_scores[1 - _SCAN_ROW_COUNT :], score)
        detection = _NO_DETECTION
        if lag:
            is_continued = self._is_excursion_continued()
            if is_continued and lag < CONFIRMATION_ROW_COUNT:
                self.excursion += (value,)
                return Detection(None, ((t, math.nan),))
            scores = self.recent_scores[-1 - lag :]
            is_large = max(map(abs, scores)) > self.threshold or abs(sum(scores)) > _MIN_SHIFT_MEAN * len(scores)
            if is_continued and is_large:
                return self._confirm_shift()
            detection = self._end_excursion()
        if abs(score) > _CANDIDATE_THRESHOLD:
            self.excursion = (value,)
            return detection._replace(replacements=(*detection.replacements, (t, math.nan)))
        if not lag and find_recent_mean_shift(self.recent_scores, _CLIP_SD)[1] > _SHIFT_THRESHOLD * self.mean_scale:
            return self._confirm_shift()
        return detection

    def revise_scores(self, scores: Sequence[float]) -> None:
        """Replace the last of `recent_scores`, as a `Detection` has requested. A masked row's NaN is ignored."""
        assert self.scale is not None, "only a calibrated monitor makes requests"
        pairs = zip(self.recent_scores[-len(scores) :], scores, strict=True)
        revised_scores = [old if math.isnan(new) else new / self.scale for old, new in pairs]
        self.recent_scores = (*self.recent_scores[: -len(scores)], *revised_scores)

    def _is_excursion_continued(self) -> bool:
        lag = len(self.excursion)
        first_score, score = self.recent_scores[-1 - lag], self.recent_scores[-1]
        is_large_enough = abs(first_score) > self.threshold or abs(score) > _MIN_PERSISTENT_SCORE
        return is_large_enough and is_persistent(first_score, score, lag)

    def _end_excursion(self) -> Detection:
        """Report the excursion before the last score as an outlier, or else restore its values."""
        rows = slice(-1 - len(self.excursion), -1)
        values, self.excursion = self.excursion, ()
        times, scores = self.recent_t[rows], self.recent_scores[rows]
        outlier_times = [t for t, score in zip(times, scores, strict=True) if abs(score) > self.threshold]
        if not outlier_times:
            return Detection(None, tuple(zip(times, values, strict=True)), self.recent_t[rows.start + 1 :])
        self.recent_t = (*self.recent_t[: rows.start], self.recent_t[-1])
        self.recent_scores = (*self.recent_scores[: rows.start], self.recent_scores[-1])
        return Detection((AlertKind.OUTLIER, outlier_times[0]))

    def _confirm_shift(self) -> Detection:
        length = max(find_recent_mean_shift(self.recent_scores, math.inf)[0], len(self.excursion) + 1)
        replacements = tuple(zip(self.recent_t[-1 - len(self.excursion) : -1], self.excursion, strict=True))
        detection = Detection((AlertKind.LEVEL_SHIFT, self.recent_t[-length]), replacements)
        self.discard_scores()
        self.settling_row_count, self.settled_row_count = _MAX_SETTLING_ROW_COUNT, 0
        return detection
