"""The rule terms that describe the predictive variance. They follow from any filter's moments."""

import numpy as np

from ..contracts import Filter, ScaledFilter
from ..contracts.filter.packed_covariance import compute_covariance_root
from ..distributions import align_angles
from ..models.equations import Equations
from ..numerics import Array


def describe_unsupported_model(equations: Equations) -> str | None:
    """Return why the predictive variance of a model cannot be computed, or None if it can."""
    if equations.untransformed.observation.moments() is None:
        return "the observation's distribution has no known variance"
    if any(equations.initial.discrete):
        return "the state has discrete components"
    return None


def advance_with_variance(
    filter: Filter, equations: Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
) -> tuple[Array, dict[str, Array]]:
    """Filter `rows` as `Filter.advance_rowwise` does, and add the `VARIANCE_TERMS`, each (rows, points)."""
    is_observed = ~np.isnan(equations.observed(rows))
    masked_rows = rows.copy()
    equations.observed(masked_rows)[:] = np.nan
    row_terms = {term: np.zeros((len(rows), state.shape[1])) for term in (*terms, "log_predictive_variance")}
    row_terms["observed_count"] = np.repeat(is_observed.sum(axis=1, dtype=float)[:, None], state.shape[1], axis=1)
    for index, row in enumerate(rows):
        if is_observed[index].any():
            predicted_state = filter.advance(equations, parameters, state, masked_rows[index, None], terms)[0]
            covariance = _predict_covariance(filter, equations.untransformed, parameters, predicted_state, row)
            covariance = covariance[np.ix_(is_observed[index], is_observed[index])]
            row_terms["log_predictive_variance"][index] = (
                np.log(covariance[0, 0]) if len(covariance) == 1 else np.linalg.slogdet(covariance.T).logabsdet
            )
        state, totals = filter.advance(equations, parameters, state, row[None], terms)
        for term in terms:
            row_terms[term][index] = totals[term]
    if equations.untransformed is not equations:
        # The delta method converts the variance of forward(y) to that of y.
        row_terms["log_predictive_variance"] -= 2 * equations.untransformed_rows(rows)[1][:, None]
    return state, row_terms


def _predict_covariance(
    filter: Filter, equations: Equations, parameters: Array, predicted_state: Array, row: Array
) -> Array:
    """Return the observation's covariance, (components, components, points), by the third-degree cubature rule."""
    moments = equations.observation.moments()
    assert moments is not None, "`describe_unsupported_model` rejects observations without moments"
    mean, covariance = filter.moments(equations, predicted_state)
    offsets = np.sqrt(len(mean)) * compute_covariance_root(covariance)
    evaluate = equations.at(parameters[:, None], mean[:, None] + np.concatenate([offsets, -offsets], axis=1), row)
    means, noise = evaluate(moments.mean), evaluate(moments.covariance).mean(axis=2)
    if isinstance(filter, ScaledFilter):
        noise = noise * filter.scale(equations, predicted_state).factor
    means = align_angles(means, means[:, :1], equations.observation.circular)
    deviations = means - means.mean(axis=1, keepdims=True)
    return np.asarray(np.einsum("ikn,jkn->ijn", deviations, deviations) / means.shape[1] + noise)
