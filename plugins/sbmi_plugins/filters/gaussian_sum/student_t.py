"""Quadrature for Student's t as a scale mixture of normals, over u, the logarithm of a gamma-distributed precision.

In u the trapezoid rule converges exponentially, so one or two dozen nodes give the density to four digits.
"""

import math

import numpy as np

from sbmi_framework.numerics import Array
from sbmi_framework.numerics.jit import fast_exp, fast_log, jit

SHOCK_NODE_COUNT = 20
MAX_NODE_COUNT = 400
# Beyond these degrees of freedom the distribution is treated as normal.
_NORMAL_DF = 1e7
# The range of integration extends until the integrand has fallen by about this much.
_CUTOFF_NATS = 11.0


@jit
def compute_shock_nodes(df: float, out: Array) -> None:
    """Discretise a Student-t shock before any observation of it, in the first `SHOCK_NODE_COUNT` columns of `out`.

    `out[0]` gets the normalised weights, and `out[1]` the variances as multiples of the squared scale. The spacing
    grows in the far tail, so that a jump of any size has a node that explains it.
    """
    shape = min(df, _NORMAL_DF) / 2
    spacing, total_weight = 1.1 / math.sqrt(shape + 0.25), 0.0
    for node in range(SHOCK_NODE_COUNT):
        tail_offset = 0.1 * min(spacing * 3, 1.0) * fast_exp(0.45 * (node - 8))
        u = spacing * (3 - node) - tail_offset
        out[1, node] = fast_exp(-u)
        out[0, node] = (spacing + 0.45 * tail_offset) * fast_exp(shape * (u + 1 - 1 / out[1, node]))
        total_weight += out[0, node]
    for node in range(SHOCK_NODE_COUNT):
        out[0, node] /= total_weight


@jit
def integrate_noise_precision(
    residual: float, signal_variance: float, squared_scale: float, df: float, scratch: Array
) -> tuple[float, float, float, float]:
    """Integrate over u for a `residual` that is a normal term, of variance `signal_variance`, plus Student-t noise.

    Given u the update is a Kalman update whose gain has a relative change, which tends to -1 for an outlier. The
    posterior of that change is reduced to the two nodes of a Gauss rule, which preserve three of its moments.

    Return the log density of `residual`, the change farther from the mean, the nearer change, and the probability of
    the farther one. `scratch` is (2, `MAX_NODE_COUNT`).
    """
    if df > _NORMAL_DF:
        variance = signal_variance + squared_scale
        return -0.5 * (fast_log(2 * math.pi * variance) + residual * residual / variance), 0.0, 0.0, 1.0
    shape = df / 2
    u_sd = 1 / math.sqrt(shape + 0.5)
    margin = math.sqrt(2 * _CUTOFF_NATS) * u_sd + _CUTOFF_NATS * u_sd * u_sd
    # The value of u that explains the whole residual as noise.
    outlier_u = min(fast_log((df + 1) / (df + residual * residual / squared_scale)), 0.0)
    low = (
        outlier_u
        - margin
        - min(0.5 * u_sd * u_sd * fast_log(1 + signal_variance / squared_scale), _CUTOFF_NATS / shape)
    )
    high = fast_log((1 + 1 / df) * (1 + margin))
    if not high - low < math.inf:
        return math.nan, 0.0, 0.0, 1.0
    spacing = max(u_sd, (high - low) / (MAX_NODE_COUNT - 2))
    first_index, node_count = np.floor(low / spacing), int((high - low) / spacing) + 2
    # `scratch[0]` gets the log integrand and then the weights; `scratch[1]` gets the relative change of the gain.
    for k in range(np.uint64(node_count)):
        u = (first_index + k) * spacing
        precision = fast_exp(u)
        inverse = 1 / (signal_variance * precision + squared_scale)
        scratch[0, k] = shape * (u + 1 - precision) + 0.5 * (u + fast_log(inverse) - residual**2 * precision * inverse)
        scratch[1, k] = squared_scale * (precision - 1) * inverse
    max_log, total, mean, second_moment, third_moment = -math.inf, 0.0, 0.0, 0.0, 0.0
    for k in range(node_count):
        max_log = max(max_log, scratch[0, k])
    for k in range(np.uint64(node_count)):
        scratch[0, k] = fast_exp(scratch[0, k] - max_log)
    for k in range(node_count):
        total, mean = total + scratch[0, k], mean + scratch[0, k] * scratch[1, k]
    mean /= total
    # Central moments, not yet divided by `total`.
    for k in range(node_count):
        deviation = scratch[1, k] - mean
        second_moment, third_moment = (
            second_moment + scratch[0, k] * deviation**2,
            third_moment + scratch[0, k] * deviation**3,
        )
    log_density = (
        max_log
        + fast_log(total * spacing / math.sqrt(2 * math.pi))
        + shape * (fast_log(shape) - 1)
        - math.lgamma(shape)
    )
    if not second_moment > 1e-200:
        return log_density, mean, mean, 1.0
    # The two nodes and their midpoint, relative to `mean`.
    midpoint = third_moment / second_moment / 2
    far = midpoint + math.copysign(math.sqrt(midpoint * midpoint + second_moment / total), midpoint)
    near = -second_moment / total / far
    return log_density, mean + far, mean + near, near / (near - far)
