"""What a model reports about the recorded rows, and the mixing of several models' one-step predictions."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..contracts import ScaledFilter
from ..inference.averaging.fit_snapshot import compute_negligible_probability, compute_probabilities
from ..numerics import Array
from ..posterior.base import LEVELS
from ..posterior.interim_summary import Indices
from ..predictive.filtering import round_df
from ..predictive.marginals import mix_distributions
from .online_estimate import OnlineEstimate, Prediction


class Predictor(NamedTuple):
    """One model's predictions of some rows, each given the earlier observations. They are computed on demand."""

    log_masses: Array
    """The log normaliser of the posterior before each row, which weights the model. NaN if there is no prediction."""
    predict: Callable[[Indices], Prediction | None]
    """Returns one distribution for the rows at the given indices, whose `list_keys` must be equal."""
    list_keys: Callable[[], Sequence[Hashable]] = lambda: [None]

    @classmethod
    def from_estimate(cls, estimate: OnlineEstimate | None, row: Array) -> Predictor:
        """Create the predictor of the single `row` that follows `estimate`."""
        if estimate is None:
            return cls(np.array([math.nan]), lambda _: None)
        return cls(np.array([estimate.log_mass]), lambda _: estimate.predict_row(row))


class Steps(NamedTuple):
    """What one model knows about some recorded rows. Unknown values are NaN."""

    rows: Array
    predictor: Predictor
    log_masses: Array
    """Like `log_evidences`, the value after each row."""
    log_evidences: Array
    summarize: Callable[[], Array | float]
    """Returns `OnlineEstimate.summarize` after each row."""


type StepsListener = Callable[[Steps], None]


def get_support(scale: ScaledFilter.Scale) -> tuple[bool, bool, bool, bool]:
    """Return whether y is nonnegative, has been positive, is an integer and has been zero."""
    return scale.highest is not None, bool(scale.highest), scale.whole, scale.has_zeros


def build_batch_key(df: float, scale: ScaledFilter.Scale) -> Hashable:
    """Return a key that is equal for the predictions that one call of `build_scaled_prediction` can hold."""
    return round_df(df), get_support(scale)


def count_prediction_cells(observation_size: int) -> int:
    """Return the width of a row of `summarize_predictions`."""
    return observation_size * (len(LEVELS) + 3)


def summarize_predictions(predictors: Sequence[Predictor], observation_size: int) -> Array:
    """Mix the models' predictions of the same rows, and return one summary per row, or NaN if there is none.

    It has the mean, sd and quantiles of each observation component, and then the p-value of each.
    """
    summaries = np.full((len(predictors[0].log_masses), count_prediction_cells(observation_size)), math.nan)
    with np.errstate(all="ignore"):
        if len(predictors) == len(summaries) == 1 and not math.isnan(predictors[0].log_masses[0]):
            # Fast path for a streamed row of a single model, which needs no weights or groups.
            if prediction := predictors[0].predict(np.zeros(1, np.intp)):
                return np.append(prediction.distribution.describe(LEVELS), prediction.p_values)[None]
            return summaries
        weights = compute_probabilities(np.array([predictor.log_masses for predictor in predictors]))
        for models, indices in _group_rows(predictors, weights > compute_negligible_probability(LEVELS)):
            predictions = [prediction for model in models if (prediction := predictors[model].predict(indices))]
            if len(predictions) < len(models):
                continue
            distribution, p_values = (
                predictions[0] if len(models) == 1 else _mix_predictions(weights[models][:, indices], predictions)
            )
            summaries[indices, :-observation_size] = distribution.describe(LEVELS).reshape(len(indices), -1)
            summaries[indices, -observation_size:] = p_values.reshape(len(indices), -1)
    return summaries


def _group_rows(predictors: Sequence[Predictor], is_relevant: Any) -> list[tuple[list[int], Indices]]:
    """Return the model and row indices of each set of rows with the same keys. `is_relevant` is (models, rows)."""
    masks = is_relevant.tolist()
    keys = {model: predictor.list_keys() for model, predictor in enumerate(predictors) if any(masks[model])}
    groups: dict[tuple[tuple[int, Hashable], ...], list[int]] = {}
    for index in range(is_relevant.shape[1]):
        if group := tuple((model, keys[model][index]) for model in keys if masks[model][index]):
            groups.setdefault(group, []).append(index)
    return [([model for model, _ in group], np.array(indices)) for group, indices in groups.items()]


def _mix_predictions(weights: Array, predictions: Sequence[Prediction]) -> Prediction:
    """`weights` has shape (models, rows), and need not be normalised."""
    weights = weights / weights.sum(axis=0)
    distributions, p_values = zip(*predictions, strict=True)
    mixture = mix_distributions(weights[:, 0] if weights.shape[1] == 1 else weights, distributions)
    return Prediction(mixture, (weights * p_values).sum(axis=0))
