"""The update for a Student-t observation of a Gaussian signal, as a symbolic quadrature over a normal scale mixture.

Student-t noise is normal given a gamma-distributed precision multiplier. The nodes are uniform in u, the logarithm of
that precision, where the trapezoid rule converges exponentially.
"""

import math
from typing import Any, NamedTuple

from scipy.special import gammaln

import sbmi_framework as sbmi
from sbmi_framework.numerics import (
    Expr,
    Symbols,
    depends_on,
    exp,
    is_affine,
    iterate,
    log,
    maximum,
    minimum,
    sqrt,
    where,
)

_NODE_COUNT = 18
# Randomly shifted nodes are unbiased at any count, and the particles of a run average out their error.
_SHIFTED_NODE_COUNT = 12
# A prime multiplier maps stratified uniform numbers to stratified shifts, for any smaller number of strata.
_SHIFT_MULTIPLIER = 1_048_573
# The nodes cover the range where the integrand is within this many nats of its maximum.
_COVERAGE_NATS = 10.0
# Above this the distribution is effectively normal, and its normalising constant would lose precision.
_MAX_DF = 1e7


class StudentTObservation(NamedTuple):
    """A scalar observation `location` + `scale` * Student-t(`df`)."""

    location: Expr
    """Affine in the state."""
    df: Expr
    scale: Expr


def match_student_t_observation(equations: sbmi.Equations) -> StudentTObservation | None:
    """Return the observation's terms if it is one affine function of the state plus Student-t noise, or else None."""
    branches = equations.observation.branches() or []
    if equations.observation_size > 1 or len(branches) != 1 or not branches[0].shocks:
        return None
    (location,) = branches[0].location
    ((_, df, scale),) = branches[0].shocks
    return (
        StudentTObservation(location, df, scale)
        if is_affine(location, "state") and not depends_on([df, scale], "state")
        else None
    )


class ScaleMixtureUpdate(NamedTuple):
    """The posterior of the residual's precision, the inverse of its variance given the mixing variable.

    Conditional on that precision, the update is the Kalman update. Either the two moments or the draw are valid.
    """

    log_density: Expr
    """The log marginal density of the residual."""
    precision_mean: Expr
    """The posterior mean of the precision; valid without `uniform`."""
    precision_variance: Expr
    """The posterior variance of the precision; valid without `uniform`."""
    precision_draw: Expr
    """A posterior draw of the precision; valid with `uniform`."""


def _bound_lower_tail(penalty: Expr) -> Expr:
    """Return a tight lower bound on the u at which exp(u) - 1 - u is at most `penalty`."""
    bound: Expr = -penalty - minimum(sqrt(2 * penalty), 1)
    return bound


def integrate_scale_mixture(
    residual: Expr, signal_variance: Expr, observation: StudentTObservation, uniform: Expr | None = None
) -> ScaleMixtureUpdate:
    """Integrate out the mixing precision, for a `residual` that is Student-t noise plus N(0, `signal_variance`).

    With `uniform`, a uniform random number, the precision is sampled. Its low-order digits then shift the nodes, so
    that the quadrature error is noise rather than bias.
    """
    df = minimum(observation.df, _MAX_DF)
    noise_variance = observation.scale * observation.scale
    squared_residual = residual * residual
    shape = df / 2
    normal_precision = 1 / (signal_variance + noise_variance)
    coverage = _COVERAGE_NATS / (shape + 0.5)

    def evaluate_node(u: Expr, precision: Expr) -> tuple[Expr, Expr]:
        """Return the integrand's exponent and the residual's precision, at the mixing `precision` = exp(`u`)."""
        residual_precision = precision / (signal_variance * precision + noise_variance)
        return shape * (u + 1 - precision) - squared_residual * residual_precision / 2, residual_precision

    # The mixing precision that explains the residual as an outlier.
    outlier_precision = minimum((df + 1) / (df + (squared_residual + signal_variance) / noise_variance), 1)
    outlier_u = log(outlier_precision)
    outlier_exponent = evaluate_node(outlier_u, outlier_precision)[0]
    log_scale = maximum(-squared_residual * normal_precision / 2, outlier_exponent)
    # A mixing precision is negligible if its prior penalty exceeds the residual's penalty under normal noise, or if
    # the residual's penalty under it exceeds that of the outlier explanation.
    max_penalty = (_COVERAGE_NATS + 2 + squared_residual * normal_precision / 2) / shape
    max_residual_precision = (2 * (_COVERAGE_NATS - outlier_exponent) - outlier_u) / squared_residual
    min_u = maximum(outlier_u + _bound_lower_tail(coverage), _bound_lower_tail(max_penalty))
    max_precision = (1 + 1 / df) * (1 + sqrt(2 * coverage) + coverage)
    signal_fraction = max_residual_precision * signal_variance
    max_precision = where(
        signal_fraction < 1,
        minimum(max_precision, max_residual_precision * noise_variance / (1 - signal_fraction)),
        max_precision,
    )
    node_count = _NODE_COUNT if uniform is None else _SHIFTED_NODE_COUNT
    spacing = (log(max_precision) - min_u) / node_count

    def add_node(carry: Symbols) -> tuple[list[Any], Any]:
        """The last two entries of `carry` are the moment sums or, if sampling, the draw and a uniform number."""
        u, precision, total_mass, *accumulators = carry
        exponent, residual_precision = evaluate_node(u, precision)
        mass = exp(minimum(exponent - log_scale, 600)) * sqrt(residual_precision) + 1e-300
        if uniform is None:
            first_moment, second_moment = accumulators
            accumulators = [
                first_moment + mass * residual_precision,
                second_moment + mass * residual_precision * residual_precision,
            ]
        else:
            # Reservoir sampling: the node replaces the draw with probability mass / (total_mass + mass). Rescaling
            # the remainder of the random number makes it uniform again.
            draw, remainder = accumulators
            threshold = remainder * (total_mass + mass)
            is_selected = threshold < mass
            accumulators = [
                where(is_selected, residual_precision, draw),
                where(is_selected, threshold, threshold - mass) / where(is_selected, mass, total_mass),
            ]
        return [u + spacing, precision * exp(spacing), total_mass + mass, *accumulators], 1

    first_u = min_u + spacing * (0.5 if uniform is None else uniform * _SHIFT_MULTIPLIER % 1)
    initial_carry = [first_u, exp(first_u), 0, 0, 0 if uniform is None else uniform]
    _, _, total_mass, first_moment_or_draw, second_moment = iterate(add_node, initial_carry, node_count)
    log_constant = shape * (log(shape) - 1) - gammaln(shape) - math.log(2 * math.pi) / 2
    log_density = log_scale + log(total_mass * spacing) + log_constant
    mean = first_moment_or_draw / total_mass
    variance = maximum(second_moment / total_mass - mean * mean, 0)
    return ScaleMixtureUpdate(log_density, mean, variance, first_moment_or_draw)
