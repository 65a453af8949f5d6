"""A score test of whether the data contradict the default initial distribution of a state.

The default is scaled to the warm-up rows, so it can be too narrow, as when an input is zero during the warm-up.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from ..contracts import GaussianFilter
from ..inference.snapshot import Snapshot
from ..models.formula import Formula
from ..numerics import Array, jacobian
from .advice import Adviser
from .residual_checks import Misfit, MisfitCode

# With 100 correctly initialised states, one of them exceeds this z-score once in 1,000 fits.
_Z_THRESHOLD = 4.4
# After this many rows, a time-varying state no longer depends on its initial value.
_MAX_REPLAYED_ROWS = 1000
# In nats. A smaller change of the log likelihood, for a shift of the initial mean by one sd, is rounding error.
_MIN_INFORMATION = 1e-7


def check_initial_state(adviser: Adviser, outlier_times: Array) -> Misfit | None:
    """Return a misfit if a default initial variance is too small. Rows at `outlier_times` are excluded."""
    snapshot = adviser.snapshot
    config = snapshot.config
    mode_index = int(snapshot.inference_state.log_posterior.argmax())
    if not isinstance(config.runner.filter, GaussianFilter) or config.equations.has_relative_variances:
        return None
    parameters = config.space.to_natural(snapshot.inference_state.grid.points[:, [mode_index]])
    initial_state = config.runner.initial_state(parameters)
    variances = config.runner.filter.moments(config.equations, initial_state)[1][..., 0].diagonal()
    gradient, information = _compute_score_statistics(
        snapshot, mode_index, initial_state, parameters, variances, outlier_times
    )
    z_scores = np.where(information > _MIN_INFORMATION, np.abs(gradient) / np.sqrt(information), 0)
    state_index = int(np.nan_to_num(z_scores).argmax())
    if not z_scores[state_index] > _Z_THRESHOLD:
        return None
    # The distance of the maximum likelihood estimate from the initial mean, in initial sd.
    distance = abs(gradient[state_index] / information[state_index])
    if not distance > _Z_THRESHOLD:
        return None
    for block_index, option_name, default_variance in _list_default_variances(adviser.model, config.model):
        if _controls_initial_variance(snapshot, parameters, block_index, option_name, state_index):
            suggested_variance = 10.0 ** np.ceil(np.log10(np.max(default_variance) * (3 * distance) ** 2))
            message = (
                f"The data put {_describe_state(snapshot, state_index)} about {float(f'{distance:.2g}'):g} sd from "
                "its default initial mean. The default initial variance was scaled to the first observations, and "
                "biases the estimate."
            )
            advice = adviser.advise_on_initial_variance(block_index, option_name, float(suggested_variance))
            return Misfit(MisfitCode.START, f"{message} {advice}".strip())
    return None


def _compute_score_statistics(
    snapshot: Snapshot, mode_index: int, initial_state: Array, parameters: Array, variances: Array, outlier_times: Array
) -> tuple[Array, Array]:
    """Return `(gradient, information)` of the log likelihood in each state's initial mean, in units of initial sd.

    Both have shape (states,). `gradient / sqrt(information)` is standard normal if the initial distribution is correct.
    """
    config = snapshot.config
    equations = config.equations
    history = snapshot.inference_state.history
    state_count = len(variances)
    sds = np.sqrt(variances)
    gradient, information = np.zeros((2, state_count))
    if history is not None and history.length and history.rows[0, 0] == 1 and not config.discount.has_forgetting:
        rows = history.rows[:_MAX_REPLAYED_ROWS].copy()
        observed = equations.observed(rows)
        is_outlier = np.isin(rows[:, 0], outlier_times)
        # If the first observed value is an outlier, the default initial mean may be that value.
        if not is_outlier[np.isfinite(observed).any(axis=1).argmax()]:
            observed[is_outlier] = math.nan
            # Central differences: the unshifted state, then each mean shifted by +1 sd, then by -1 sd.
            shifted_states = np.repeat(initial_state, 2 * state_count + 1, axis=1)
            shifted_states[:state_count, 1:] += np.hstack([np.diag(sds), -np.diag(sds)])
            bank = config.executor.create_bank(
                config.runner, np.repeat(parameters, 2 * state_count + 1, axis=1), shifted_states
            )
            log_likelihoods = bank.advance(rows)[1]
            upper_changes = log_likelihoods[1 : state_count + 1] - log_likelihoods[0]
            lower_changes = log_likelihoods[state_count + 1 :] - log_likelihoods[0]
            gradient = (upper_changes - lower_changes) / 2
            information = -(upper_changes + lower_changes)
        if history.length <= _MAX_REPLAYED_ROWS:
            return gradient, information
    # A constant state equals its initial value, so its filtering distribution gives the statistics from all rows.
    mean, covariance = config.runner.filter.moments(
        equations, snapshot.inference_state.bank.state.take([mode_index], axis=1)
    )
    moments = equations.transition.moments()
    if moments is None:
        return gradient, information
    variance_reductions = 1 - covariance[..., 0].diagonal() / variances
    for state_index, x in enumerate(equations.x):
        if (
            moments.mean[state_index] is x
            and (noise := moments.covariance[state_index, state_index]).op == "constant"
            and not noise.value
        ):
            gradient[state_index] = (mean[state_index, 0] - initial_state[state_index, 0]) / sds[state_index]
            information[state_index] = variance_reductions[state_index]
    return gradient, information


def _list_default_variances(specified_model: Any, resolved_model: Any) -> Iterator[tuple[int | None, str, Any]]:
    """Yield `(block index or None, option name, value)` for each variance option that was set by default."""
    is_formula = isinstance(specified_model, Formula)
    pairs = (
        zip(specified_model.blocks, resolved_model.blocks, strict=True)
        if is_formula
        else [(specified_model, resolved_model)]
    )
    for block_index, (specified, resolved) in enumerate(pairs):
        for field in attrs.fields(type(specified)) if attrs.has(type(specified)) else ():
            if field.name.endswith("_var") and getattr(specified, field.name) is None and getattr(resolved, field.name):
                yield block_index if is_formula else None, field.name, getattr(resolved, field.name)


def _controls_initial_variance(
    snapshot: Snapshot, parameters: Array, block_index: int | None, option_name: str, state_index: int
) -> bool:
    """Whether quadrupling the option `option_name` more than doubles the initial variance of the state."""
    config = snapshot.config
    model: Any = config.model
    component = model if block_index is None else model.blocks[block_index]
    with contextlib.suppress(Exception):
        component = attrs.evolve(component, **{option_name: (4 * np.array(getattr(component, option_name))).tolist()})
        if block_index is not None:
            component = attrs.evolve(
                model, blocks=(*model.blocks[:block_index], component, *model.blocks[block_index + 1 :])
            )
        old_variance, new_variance = (
            equations.at(parameters)(equations.initial.covariance[state_index, state_index])
            for equations in (config.equations, component.equations(config.fixed_parameters))
        )
        return bool(new_variance > 2 * old_variance)
    return False


def _describe_state(snapshot: Snapshot, state_index: int) -> str:
    equations = snapshot.config.equations
    dependent_outputs = {
        name: value
        for name, value in (*equations.contributions.items(), *equations.named_states.items())
        if not ((slope := jacobian(value, equations.x)[state_index]).op == "constant" and slope.value == 0)
    }
    if not dependent_outputs:
        return "the season" if snapshot.config.options.seasons else f"x[{state_index}]"
    name = list(dependent_outputs)[-1]
    return f"the coefficient of {name}" if name in equations.inputs else f"the state {name!r}"
