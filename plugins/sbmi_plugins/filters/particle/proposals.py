"""The proposals of the particle filter: one particle's step over one row, and its log weight, as expressions.

From the most to the least general, they are the bootstrap proposal, a guided proposal (locally optimal for a linear
observation, otherwise a Laplace approximation), and the Rao-Blackwellised step of a mixture Kalman filter.

A branch is one component of a mixture distribution. A shock is a Student-t term `(component, df, scale)` in a branch.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

import sbmi_framework as sbmi
from sbmi_framework.numerics import (
    Expr,
    Gaussian,
    Symbols,
    depends_on,
    exp,
    factorise,
    is_affine,
    jacobian,
    log,
    maximum,
    minimum,
    ordered,
    product,
    restrict,
    sqrt,
    substitute,
    symbols,
    symmetric,
    where,
    wrap_all,
)

from ...shared.laplace import fit_laplace_approximation
from ...shared.scale_mixture import integrate_scale_mixture, match_student_t_observation

_ZERO = wrap_all([0])[0]
# Beyond these limits, a step takes too long to trace and compile.
_MAX_STATE_SIZE = 20
_MAX_OBSERVATION_SIZE = 8
_MAX_LAPLACE_DIMENSIONS = 3
_MAX_BRANCHES = 16
# A defensive mixture: one draw in ten ignores the observation. That bounds the weights where the Laplace approximation
# is too narrow, or misses another mode.
_DEFENSIVE_PROBABILITY = 0.1
# A standard normal variate exceeds this with that probability.
_DEFENSIVE_THRESHOLD = 1.2815515655446004
_MAX_DF = 1e5


class ParticleStep(NamedTuple):
    """A particle's next values and its log weight increment.

    Both are expressions in the particle's current values, which are the "state" symbols, and the symbols of a `Noise`.
    """

    values: Symbols
    log_weight: Any = 0


def propose_bootstrap(equations: sbmi.Equations, noise: sbmi.Noise) -> ParticleStep:
    """Draw from the transition, and weight by the observation density."""
    x = equations.transition.draw(noise)
    return ParticleStep(x, _build_observation_log_density(equations, x))


def propose_guided(equations: sbmi.Equations, noise: sbmi.Noise) -> ParticleStep:
    """Draw the Gaussian part of the transition noise given the observation, or fall back to the bootstrap proposal."""
    branches = equations.transition.branches() or []
    if not 0 < len(branches) <= _MAX_BRANCHES or equations.state_size > _MAX_STATE_SIZE:
        return propose_bootstrap(equations, noise)
    has_noise = [
        any(branch.covariance[i, i] is not _ZERO or i in (shock[0] for shock in branch.shocks) for branch in branches)
        for i in range(equations.state_size)
    ]
    if equations.has_linear_observation and equations.observation_size <= _MAX_OBSERVATION_SIZE:
        predicted, log_weight = _draw_conditional_gaussian(equations.transition, noise)
        filtered, log_predictive = _apply_kalman_update(equations, predicted, noise)
        return ParticleStep(
            sbmi.Normal(filtered.mean, var=filtered.covariance).draw(noise), log_weight + log_predictive
        )
    log_density = equations.observation.log_density(equations.y)
    if not 0 < sum(has_noise) <= _MAX_LAPLACE_DIMENSIONS or any(
        node.op == "iterate" for node in ordered([log_density])
    ):
        return propose_bootstrap(equations, noise)
    predicted, log_weight = _draw_conditional_gaussian(equations.transition, noise)
    # The state is `predicted.mean + root @ z`, where z is standard normal under the transition.
    root, z = factorise(predicted.covariance, singular=True).root()[:, has_noise], symbols("z", sum(has_noise))
    mode, proposal_root = fit_laplace_approximation(
        substitute(log_density, equations.x, predicted.mean + root @ z) - (z @ z) / 2, z, coarse=True
    )
    # The mode is NaN if the search did not converge.
    converged = functools.reduce(Expr.__and__, [value == value for value in mode])
    mode, proposal_root = where(converged, mode, 0), where(converged, proposal_root, np.eye(len(z)))
    normals = wrap_all([noise.normal() for _ in z])
    z = where(noise.normal() > _DEFENSIVE_THRESHOLD, normals, mode + proposal_root @ normals)
    # Back substitution, since `proposal_root` is upper triangular.
    whitened = wrap_all(np.zeros(len(z)))
    for i in reversed(range(len(z))):
        whitened[i] = (z[i] - mode[i] - proposal_root[i] @ whitened) / proposal_root[i, i]
    # The density of z under the Laplace approximation, over its density under the transition.
    density_ratio = exp((z @ z - whitened @ whitened) / 2) / proposal_root.diagonal().prod()
    x = predicted.mean + root @ z
    # With a missing observation the two distributions are equal, and this form makes the weight exactly 1.
    return ParticleStep(
        x,
        log_weight
        + _build_observation_log_density(equations, x)
        - log(1 + (1 - _DEFENSIVE_PROBABILITY) * (density_ratio - 1)),
    )


def is_conditionally_linear(equations: sbmi.Equations) -> bool:
    """Return whether the model is linear and Gaussian given its branches and shock precisions, and only then."""
    if equations.state_size > _MAX_STATE_SIZE or equations.observation_size > _MAX_OBSERVATION_SIZE:
        return False
    branch_lists = [
        distribution.branches() or []
        for distribution in (equations.initial, equations.transition, equations.observation)
    ]
    if not all(0 < len(branches) <= _MAX_BRANCHES for branches in branch_lists) or any(equations.observation.discrete):
        return False
    for branch in (*branches for branches in branch_lists):
        noise_parameters = [branch.weight, *branch.covariance.flat, *(*shock[1:] for shock in branch.shocks)]
        if depends_on(noise_parameters, "state") or not is_affine(branch.location, "state"):
            return False
    return not (equations.is_linear_gaussian or any(equations.initial.discrete))


def initialize_rao_blackwellized(equations: sbmi.Equations, noise: sbmi.Noise) -> ParticleStep:
    """Initialise a Rao-Blackwellised particle, whose values are a packed mean and covariance."""
    initial, _ = _draw_conditional_gaussian(equations.initial, noise, from_prior=True)
    return ParticleStep(sbmi.GaussianFilter.pack(*initial))


def propose_rao_blackwellized(equations: sbmi.Equations, noise: sbmi.Noise) -> ParticleStep:
    """Draw only the branches and shock precisions, and run a Kalman step given those (Rao-Blackwellisation)."""
    state_size = equations.state_size
    mean, covariance = unpack_gaussian(symbols("state", state_size * (state_size + 3) // 2), state_size)
    transition, log_weight = _draw_conditional_gaussian(equations.transition, noise)
    slope = jacobian(transition.mean, mean)
    predicted = Gaussian(
        transition.mean, symmetric(product(slope, product(slope, covariance).T) + transition.covariance)
    )
    filtered, log_predictive = _apply_kalman_update(equations, predicted, noise)
    return ParticleStep(sbmi.GaussianFilter.pack(*filtered), log_weight + log_predictive)


def unpack_gaussian(packed: Any, state_size: int) -> Gaussian:
    """Invert `GaussianFilter.pack`. Axis 0 of `packed` holds the mean, then the covariance's lower triangle by rows."""
    indices = np.zeros((state_size, state_size), dtype=int)
    indices[np.tril_indices(state_size)] = np.arange(state_size, len(packed))
    return Gaussian(packed[:state_size], packed[np.maximum(indices, indices.T)])


def _build_observation_log_density(equations: sbmi.Equations, x: Symbols) -> Any:
    return substitute(equations.observation.log_density_anywhere(equations.y), equations.x, x)


def _draw_conditional_gaussian(
    distribution: sbmi.Distribution, noise: sbmi.Noise, from_prior: bool = False
) -> tuple[Gaussian, Any]:
    """Draw a branch and its shock precisions. Return `distribution` given those, and the log weight of the draw.

    With `from_prior` the precisions come from their gamma distribution, and the log weight is 0.
    """
    branches = distribution.branches() or []
    drawn_index = noise.category([branch.weight for branch in branches]) if len(branches) > 1 else _ZERO
    mean, covariance, log_weight = wrap_all(math.nan), wrap_all(math.nan), math.nan
    for index, branch in enumerate(branches):
        branch_covariance, branch_log_weight = branch.covariance.copy(), _ZERO
        for component, df, scale in branch.shocks:
            precision, shock_log_weight = (
                (noise.gamma(df / 2, 2 / df), _ZERO) if from_prior else _propose_precision(df, noise)
            )
            branch_covariance[component, component] += scale * scale / precision
            branch_log_weight = branch_log_weight + shock_log_weight
        pairs = zip(
            (branch.location, branch_covariance, branch_log_weight), (mean, covariance, log_weight), strict=True
        )
        mean, covariance, log_weight = (where(drawn_index == index, new, old) for new, old in pairs)
    return Gaussian(wrap_all(mean), wrap_all(covariance)), log_weight


def _propose_precision(df: Expr, noise: sbmi.Noise) -> tuple[Expr, Expr]:
    """Return a precision exp(u), and its log importance weight for the gamma distribution with shape and rate df / 2.

    u is a normal variate with a quadratic term on its negative side, which oversamples large shocks.
    """
    shape, z = minimum(df, _MAX_DF) / 2, noise.normal()
    sd, negative_part, curvature = 1 / sqrt(shape + 0.25), minimum(z, 0), 1 / shape
    u = sd * z - curvature * negative_part * negative_part
    log_constant = shape * (log(shape) - 1) - gammaln(shape) + math.log(2 * math.pi) / 2
    return (
        exp(maximum(u, -400)),
        log_constant + shape * (u + 1 - exp(u)) + log(sd - 2 * curvature * negative_part) + z * z / 2,
    )


def _apply_kalman_update(equations: sbmi.Equations, predicted: Gaussian, noise: sbmi.Noise) -> tuple[Gaussian, Any]:
    """Draw the observation's branch and precisions. Return the filtered Gaussian given those, and the log weight."""
    student_t, is_observed = match_student_t_observation(equations), wrap_all([y == y for y in equations.y])
    observation, log_weight = (
        (None, 0) if student_t else _draw_conditional_gaussian(equations.observation, noise, from_prior=True)
    )
    location = wrap_all([student_t.location]) if student_t else observation.mean  # type: ignore[union-attr]
    # An input may be missing along with the observation, and its NaN must not reach the state.
    slope = jacobian(location, equations.x)
    slope = where(is_observed[:, None], slope, 0) if equations.inputs else slope
    residual = where(is_observed, equations.y - substitute(location, equations.x, predicted.mean), 0)
    cross_covariance = product(slope, predicted.covariance)
    signal_covariance = symmetric(product(slope, cross_covariance.T))
    if student_t:
        update = integrate_scale_mixture(residual[0], signal_covariance[0, 0], student_t, noise.uniform())
        gain = cross_covariance * where(is_observed[0], update.precision_draw, 0)
        log_weight = where(is_observed[0], update.log_density, 0)
    else:
        factors = factorise(restrict(signal_covariance + observation.covariance, is_observed))  # type: ignore[union-attr]
        gain = factors.solve(where(is_observed[:, None], cross_covariance, 0))
        log_weight = factors.log_density(residual, sum(is_observed))
    filtered = Gaussian(predicted.mean + residual @ gain, symmetric(predicted.covariance - gain.T @ cross_covariance))
    return filtered, log_weight
