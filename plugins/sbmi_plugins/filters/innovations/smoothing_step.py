"""The symbolic step of seasonal exponential smoothing, wrapped around a Kalman update of the other states.

The tables learn from the residual that includes the stationary blocks, as in Taylor's (2003) double seasonal method.
The one-step error would converge far more slowly, because an autoregression predicts the smooth part of a misfit.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import sbmi_framework as sbmi
from sbmi_framework.numerics import Expr, exp, maximum, minimum, sqrt, symbols, where, wrap_all

from ..scaled_kalman import compute_student_t_log_density
from ..shared.large_state import SignalUpdate

# Residuals are clipped at this multiple of their mean absolute value: three standard deviations of normal noise.
_CLIPPING_RATIO = 3.75
_MIN_RESIDUALS_FOR_CLIPPING = 3
# In the first cycle, the weight of the Kalman filter's vague variance decays at this rate per row.
_VAGUE_VARIANCE_DECAY = 3.5
_UNSEEN_INDEX_DF = 4


class SmoothingState(NamedTuple):
    """The auxiliary state rows that all tables share. Each table's current effect and its variance follow them."""

    absolute_residual_sum: Any
    """The discounted sum of the absolute residuals."""
    residual_count: Any
    """The discounted number of those residuals."""
    initial_square_sum: Any
    """The sum of the squared differences between consecutive first effects of the shortest profile."""
    initial_count: Any
    """The number of those effects."""
    missing_run: Any
    """The number of rows since the last observation."""


def count_auxiliary_rows(profile_count: int) -> int:
    return len(SmoothingState._fields) + 2 * profile_count


def add_smoothing_step(
    kalman_update: SignalUpdate,
    kalman_outputs: Mapping[str, Expr],
    profiles: sbmi.Profiles,
    y: Expr,
    noise_variance: Expr,
    discount: float,
) -> tuple[SignalUpdate, dict[str, Expr]]:
    """Return the update and outputs of a model with `profiles`, given those of the model without them.

    `discount` is the weight that a residual retains after one observation.
    """
    profile_count, kalman_count = len(profiles.periods), len(kalman_update.auxiliary)
    own_count = count_auxiliary_rows(profile_count)
    signal_mean, signal_variance, *inputs = symbols("state", 4 + own_count + kalman_count + 2 * profile_count)
    previous = SmoothingState(*inputs[: len(SmoothingState._fields)])
    previous_effect = inputs[len(SmoothingState._fields)]
    kalman_auxiliary = inputs[own_count : own_count + kalman_count]
    *entries, transient_mean, transient_covariance = inputs[own_count + kalman_count :]
    effects, counts = entries[::2], entries[1::2]

    # The first observation of an index determines its effect, and says nothing about the other states. The exception is
    # the first observation of all, which locates the level.
    is_observed = y == y
    is_first_visit = counts[0] == 0
    is_unseen = is_first_visit & (previous.initial_count > 0)

    update, outputs = kalman_update.substitute(
        kalman_outputs,
        [*symbols("state", 2 + kalman_count), y],
        [signal_mean + sum(effects), signal_variance, *kalman_auxiliary, where(is_unseen, math.nan, y)],
    )
    error = where(is_observed, y - outputs["location"], 0)
    persistent_change = (signal_variance + update.jump - transient_covariance) * update.mean_gain
    residual = where(is_observed, error + transient_mean - persistent_change, 0)

    is_revisit = is_observed & (counts[0] > 0)
    limit = _CLIPPING_RATIO * previous.absolute_residual_sum / maximum(previous.residual_count, 1)
    is_clipped = is_revisit & (previous.residual_count > _MIN_RESIDUALS_FOR_CLIPPING)
    remainder = where(is_clipped, maximum(minimum(residual, limit), -limit), residual)

    # A cycle ahead, the transient is uncorrelated with the other states, so this covariance is its variance.
    residual_variance = outputs["factor"] * (noise_variance + maximum(transient_covariance, 0))
    next_entries, current_effects, effect_variances = [], [], []
    for position, (effect, count, gain) in enumerate(zip(effects, counts, profiles.gains, strict=True)):
        # At first the shortest profile is a running mean. A longer one refines it, and so starts shrunk towards zero.
        row_gain = maximum(gain, sqrt(gain) / (count + 2) if position else 1 / (count + 1))
        next_effect = effect + row_gain * remainder
        remainder = (1 - row_gain) * remainder
        next_entries += [next_effect, where(is_observed, count + 1, count)]
        first_effect = next_effect if position else where(is_observed, next_effect, previous_effect)
        current_effects.append(where(is_first_visit, first_effect, effect))
        # Each cycle without an observation adds one unknown update to the effect.
        cycle_count = previous.missing_run // profiles.sizes[position]
        effect_variances.append(cycle_count * gain * gain * residual_variance)
        outputs[f"effect_{position}"] = current_effects[-1]

    # An unseen effect is predicted as a random walk over the indices, from the effect of the previous row.
    vague_weight = maximum(exp(_VAGUE_VARIANCE_DECAY * (1 - previous.initial_count)), 1e-12)
    step_variance = previous.initial_square_sum / maximum(previous.initial_count, 1)
    unseen_variance = step_variance * (previous.missing_run + 1) + vague_weight * outputs["variance"]
    step = error - previous_effect
    unseen_density = compute_student_t_log_density(step, unseen_variance, wrap_all([_UNSEEN_INDEX_DF])[0])
    outputs["location"] += where(is_unseen, previous_effect, 0)
    outputs["density"] = where(is_unseen & is_observed, unseen_density, outputs["density"])
    outputs["variance"] = where(is_unseen, unseen_variance, outputs["variance"] + sum(effect_variances))
    outputs["df"] = where(is_unseen, _UNSEEN_INDEX_DF, outputs["df"])

    is_initial = is_observed & is_first_visit
    updated = SmoothingState(
        where(is_revisit, discount * previous.absolute_residual_sum + abs(residual), previous.absolute_residual_sum),
        where(is_revisit, discount * previous.residual_count + 1, previous.residual_count),
        previous.initial_square_sum + where(is_initial & is_unseen, step * step / (previous.missing_run + 1), 0),
        previous.initial_count + where(is_initial, 1, 0),
        where(is_observed, 0, previous.missing_run + 1),
    )
    update = update._replace(
        auxiliary=[*updated, *current_effects, *effect_variances, *update.auxiliary],
        entries=next_entries,
        secondary_signal=profiles.transient,
    )
    return update, outputs
