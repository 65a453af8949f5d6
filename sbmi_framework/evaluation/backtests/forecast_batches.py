"""Summaries of the forecasts from many origins at once. The quantile solver's cost is mostly per call."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, cast

import attrs
import numpy as np

from ...analysis.steps import build_batch_key
from ...contracts import ScaledFilter
from ...models.equations import Equations
from ...numerics import Array
from ...predictive.filtering import build_scaled_prediction
from ...predictive.forecast import ForecastDistribution, WeightedModel
from ...predictive.marginals import PredictiveDistribution, mix_distributions

# The quadrature nodes of this many steps fit in the CPU cache.
_MAX_BATCH_STEPS = 64


def supports_batching(forecast: ForecastDistribution) -> bool:
    """Return whether every member has a `ScaledFilter`, and the forecast is short enough to share a batch."""
    filters = (member.filtering_distribution.filter for member in forecast.members)
    return 2 * len(forecast.rows) <= _MAX_BATCH_STEPS and all(isinstance(filter, ScaledFilter) for filter in filters)


class _MemberForecast(NamedTuple):
    """The arguments of `build_scaled_prediction` for one model at one origin."""

    equations: Equations
    weights: Array
    predictions: Array
    scale: ScaledFilter.Scale
    zero_probabilities: Array | None

    @classmethod
    def from_model(cls, model: WeightedModel) -> _MemberForecast:
        _, equations, weights, parameters, state = model.filtering_distribution
        filter = cast(ScaledFilter, model.filtering_distribution.filter)
        return cls(
            equations,
            weights,
            filter.predictions(equations, parameters, state, model.rows),
            filter.scale(equations, state),
            filter.predict_zero_probabilities(equations, state, model.rows) if filter.has_mass_at_zero else None,
        )

    @property
    def key(self) -> Hashable:
        return self.equations, build_batch_key(self.predictions[2, 0] @ self.weights, self.scale)


class _PendingForecast(NamedTuple):
    probabilities: Array
    members: list[_MemberForecast]
    step_count: int
    write_summaries: Callable[[Array], None]


@attrs.define(eq=False)
class ForecastBatcher:
    """Collects consecutive forecasts with the same members and supports, and summarises them together."""

    levels: Sequence[float]
    _key: Hashable = None
    _forecasts: list[_PendingForecast] = attrs.Factory(list)

    def add_forecast(self, forecast: ForecastDistribution, write_summaries: Callable[[Array], None]) -> None:
        """Pass the summaries of `forecast`, (rows, 2 + levels), to `write_summaries` by the next `flush`."""
        with np.errstate(all="ignore"):
            members = [_MemberForecast.from_model(model) for model in forecast.members]
        key = tuple(member.key for member in members)
        if key != self._key or sum(pending.step_count for pending in self._forecasts) >= _MAX_BATCH_STEPS:
            self.flush()
        self._key = key
        self._forecasts.append(_PendingForecast(forecast.weights, members, len(forecast.rows), write_summaries))

    def flush(self) -> None:
        if not self._forecasts:
            return
        probabilities, members, step_counts, writers = zip(*self._forecasts, strict=True)
        self._forecasts = []
        with np.errstate(all="ignore"):
            distributions = [_concatenate_forecasts(forecasts) for forecasts in zip(*members, strict=True)]
            mixture = mix_distributions(np.repeat(probabilities, step_counts, axis=0).T, distributions)
            summaries = mixture.describe(self.levels)
        for write_summaries, cells in zip(writers, np.split(summaries, np.cumsum(step_counts[:-1])), strict=True):
            write_summaries(cells)


def _concatenate_forecasts(forecasts: Sequence[_MemberForecast]) -> PredictiveDistribution:
    """Return one model's distribution at all steps of all `forecasts`. Their points are padded to the same number."""
    point_indices = np.arange(max(len(forecast.weights) for forecast in forecasts))
    weights, predictions, scales = [], [], []
    for _, point_weights, point_predictions, scale, _ in forecasts:
        padded_weights = np.append(point_weights, np.zeros(len(point_indices) - len(point_weights)))
        step_count = point_predictions.shape[1]
        weights += [padded_weights] * step_count
        scales += [scale] * step_count
        predictions.append(point_predictions.take(point_indices, axis=2, mode="clip"))
    zero_probabilities = [part for forecast in forecasts if (part := forecast.zero_probabilities) is not None]
    return build_scaled_prediction(
        forecasts[0].equations,
        np.array(weights),
        np.concatenate(predictions, axis=1),
        scales,
        np.concatenate(zero_probabilities) if zero_probabilities else None,
    )
