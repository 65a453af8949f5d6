"""Diagnostics of an invalid model or unsuitable default priors, evaluated where the posterior has its mass."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..diagnostics import Diagnostic, DiagnosticCode
from ..distributions import MAX_COVARIANCE_SIZE, Distribution, Independent, LogDensity, Normal, Values
from ..distributions.normal import is_diagonal
from ..models.equations import Equations
from ..models.parameters import ZERO_FRACTION_THRESHOLD
from ..numerics import Array, Expr, Symbols, depends_on, wrap_all
from ..numerics.weighted import compute_stratified_levels, select_indices
from ..posterior.base import Posterior
from .config import ResolvedConfig
from .state import InferenceState

_PROBE_COUNT = 40
_MIN_ZERO_COUNT = 10
# 3.7 sd: for a variance's usual default, three million times too large or too small.
_TAIL_PROBABILITY = 1e-4
# With less mass than this on the points in those tails, the median is not there.
_NEGLIGIBLE_TAIL_MASS = 0.01
# Well above the quadrature error, and well below the effect of an omitted normalising constant.
_MAX_MASS_ERROR = 0.05


def check_model(config: ResolvedConfig, inference_state: InferenceState, posterior: Posterior) -> Iterator[Diagnostic]:
    yield from _diagnose_zeros(config, inference_state)
    yield from _diagnose_default_priors(config, posterior)
    # Many components may share one fault.
    yield from dict.fromkeys(_diagnose_distributions(config, inference_state, posterior))


def compute_excess_zero_fraction(
    config: ResolvedConfig, inference_state: InferenceState, last_row_count: int = 0
) -> float:
    """Return the fraction of zeros in the history if the model cannot explain it, otherwise 0.

    A positive `last_row_count` restricts it to the last rows. A zero-mean normal distribution can explain an exact zero
    only by a variance near zero.
    """
    distribution = config.equations.observation
    if (
        inference_state.history is None
        or not isinstance(distribution, Normal)
        or any(mean.groups for mean in distribution.mean)
    ):
        return 0.0
    values = config.equations.observed(inference_state.history.rows[-last_row_count:])
    zero_count, observed_count = np.count_nonzero(values == 0), np.count_nonzero(~np.isnan(values))
    has_many_zeros = zero_count >= max(ZERO_FRACTION_THRESHOLD * observed_count, _MIN_ZERO_COUNT)
    return (
        float(zero_count / observed_count) if has_many_zeros and depends_on(distribution.covariance, "state") else 0.0
    )


def _diagnose_zeros(config: ResolvedConfig, inference_state: InferenceState) -> Iterator[Diagnostic]:
    if zero_fraction := compute_excess_zero_fraction(config, inference_state):
        yield Diagnostic(
            DiagnosticCode.ZEROS,
            f"{zero_fraction:.0%} of the observations are exactly zero, as when prices move in ticks. The model gives "
            "zeros no probability mass, so the fit depends on the value substituted for them (zero_as), and may be "
            "slow and imprecise. Use returns over longer intervals, or if the zeros are periods without trading, "
            "treat them as missing values (--missing 0).",
        )


def _diagnose_distributions(
    config: ResolvedConfig, inference_state: InferenceState, posterior: Posterior
) -> Iterator[Diagnostic]:
    equations = config.equations
    if inference_state.history is not None and inference_state.history.length:
        row = inference_state.history.rows[-1]
    elif equations.inputs:
        return
    else:
        row = equations.rows(np.zeros((1, equations.observation_size)), first=inference_state.observation_count or 1)[0]
    point_indices = select_indices(posterior.weights, compute_stratified_levels(_PROBE_COUNT))
    parameters = inference_state.bank.parameters.take(point_indices, axis=1)
    conditions = _collect_validity_conditions(equations)
    x: Any = ()
    if conditions.reads_state:
        filter, state = config.runner.filter, inference_state.bank.state.take(point_indices, axis=1)
        # The mean of a regime or a count is not in the support of the state, so draw from it instead.
        x = (
            filter.moments(equations, state)[0]
            if equations.has_gaussian_state
            else filter.draw(equations, state, np.random.default_rng(0))
        )
    evaluate = equations.at(parameters, x, row)
    for name, distribution, faults, covariance in conditions.parts:
        for condition, description in faults:
            if (evaluate(condition) == 1).any():
                yield Diagnostic(
                    DiagnosticCode.INVALID_MODEL, f"At likely parameter values, the model's `{name}` has {description}."
                )
        if covariance.size and not _is_covariance(covariance, evaluate):
            yield Diagnostic(
                DiagnosticCode.INVALID_MODEL,
                f"At likely parameter values, the variance in the model's `{name}` is negative, or is a matrix that is "
                "not symmetric and positive semi-definite. Correct it, or narrow the parameters' ranges.",
            )
        if (
            isinstance(distribution, LogDensity)
            and (masses := _select_unnormalised_masses(distribution.compute_total_mass(evaluate))).size
        ):
            yield Diagnostic(
                DiagnosticCode.INVALID_MODEL,
                f"The model's LogDensity integrates to {masses[0]:.3g}, not 1, at likely parameter values. Include its "
                "normalising constant, and state its support with low=, high= and discrete=.",
            )


class _ValidityConditions(NamedTuple):
    """What must be evaluated to check a model's distributions."""

    parts: list[tuple[str, Distribution, list[tuple[Expr, str]], Symbols]]
    """Each distribution with the name of its method, its `faults` and its `_select_covariance_entries`."""
    reads_state: bool


@functools.lru_cache(maxsize=64)
def _collect_validity_conditions(equations: Equations) -> _ValidityConditions:
    parts = [
        (name, part, part.faults(), _select_covariance_entries(part))
        for name in ("initial", "transition", "observation")
        for part in _decompose_distribution(getattr(equations, name))
    ]
    reads_state = any(
        isinstance(part, LogDensity) or depends_on([*covariance.flat, *(condition for condition, _ in faults)], "state")
        for _, part, faults, covariance in parts
    )
    return _ValidityConditions(parts, reads_state)


def _select_covariance_entries(distribution: Distribution) -> Symbols:
    """Return a normal distribution's covariance matrix or, if it is diagonal, its variances that may be negative."""
    if not isinstance(distribution, Normal):
        return wrap_all([])
    if not is_diagonal(covariance := distribution.covariance):
        return covariance
    variances = dict.fromkeys(covariance.diagonal())
    return wrap_all([variance for variance in variances if variance.op != "constant" or variance.value < 0])


def _decompose_distribution(distribution: Distribution) -> list[Distribution]:
    """List the nested distributions, split into components where possible. A small normal is faster unsplit."""
    distributions = (inner for inner in distribution.walk() if not isinstance(inner, Independent))
    return [
        part
        for nested in distributions
        for part in ([nested] if isinstance(nested, Normal) and nested.size <= MAX_COVARIANCE_SIZE else nested.split())
    ]


def _is_covariance(expressions: Symbols, evaluate: Values) -> bool:
    if expressions.ndim == 1:
        return not (evaluate(expressions) < -1e-300).any()
    matrices = np.nan_to_num(evaluate(expressions).T, posinf=0, neginf=0)
    # Convert to correlations, so that the rounding error of a large component does not hide an invalid small one.
    scales = np.sqrt(np.abs(np.einsum("nii->ni", matrices))) + 1e-150
    matrices = np.clip(matrices / scales[:, :, None] / scales[:, None, :], -2, 2)
    return bool(np.allclose(matrices, matrices.mT, atol=1e-8) and np.linalg.eigvalsh(matrices).min() > -1e-8)


def _select_unnormalised_masses(masses: Array) -> Array:
    """Return the masses that differ from 1. Zero is excluded: it comes from a row with, say, a missing input."""
    return masses[(masses > 0) & (np.abs(masses - 1) > _MAX_MASS_ERROR)]


def _diagnose_default_priors(config: ResolvedConfig, posterior: Posterior) -> Iterator[Diagnostic]:
    conflicting_names = []
    for name, (low, high) in _compute_default_prior_ranges(config).items():
        dimension, values = config.space.dimensions[name], posterior.grid.points[posterior.names.index(name)]
        # A marginal distribution takes much longer to compute than this test.
        if posterior.weights @ ((values < low) | (values > high)) < _NEGLIGIBLE_TAIL_MASS:
            continue
        median = dimension.to_unconstrained(posterior.quantile(name, 0.5))
        # A constant slope or seasonal pattern drives its variance towards zero under any prior.
        if median > high or (median < low and not _is_state_noise(config, name)):
            conflicting_names.append(name)
    if conflicting_names:
        yield Diagnostic(
            DiagnosticCode.DEFAULT_PRIOR,
            f"The posterior of {' and '.join(conflicting_names)} is far outside its default prior, "
            "which was scaled to the first observations. They may be constant, or unlike the rest. "
            "Give your own priors, or drop those rows.",
        )


def _compute_default_prior_ranges(config: ResolvedConfig) -> dict[str, Array]:
    """Return the central interval of each prior that is scaled to the data, on the unconstrained scale."""
    dimensions, levels = config.space.dimensions, np.array([_TAIL_PROBABILITY, 1 - _TAIL_PROBABILITY])
    return {
        name: dimensions[name].to_unconstrained(dimensions[name].prior.quantile(levels))
        for name in config.scaled_prior_names
    }


def _is_state_noise(config: ResolvedConfig, name: str) -> bool:
    """Return whether the parameter is itself a variance of the state transition."""
    moments, symbol = config.equations.transition.moments(), ("parameter", config.equations.parameters.index(name))
    return moments is not None and any(variance.value == symbol for variance in moments.covariance.diagonal())
