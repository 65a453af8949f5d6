"""The prediction step of the point-mass filter on a uniform lattice, for a Gaussian transition.

The Chapman-Kolmogorov integral is evaluated by quadrature over the previous lattice, so the predictive density is a
mixture with one Gaussian for each node.

An array of nodes has the positions in row 0 and the log densities, relative to their maximum, in row 1. Nodes without
mass are omitted, so a distance below `1.5 * spacing` tests whether two nodes are adjacent. A cell is the interval
between adjacent nodes. A mixture has a column for each Gaussian and the rows `MEAN`, `VARIANCE`, `SLOPE` (the
derivative of the transition mean) and `LOG_WEIGHT`. A `cutoff` is a depth below a maximum log density, in nats.
"""

import math
from typing import Any

import numpy as np

from sbmi_framework.numerics import Array
from sbmi_framework.numerics.jit import call_block, fast_exp, fast_log, jit
from sbmi_framework.numerics.splines import cubic_in_cell

# Gaussians whose sd is this fraction of the distance between them sum to a smooth curve, to six digits.
_MIN_SD_PER_SPACING = 0.8
# Nodes this far below the maximum may be treated with low accuracy.
SIGNIFICANT_NATS = 16.0
_INITIAL_NODE_COUNT = 48
_MAX_TAIL_NODES = 240
# The third difference of the log density, near its maximum, below which inflating the noise is harmless.
_MAX_THIRD_DIFFERENCE = 1e-3
# The transition may map one subcell onto at most this many sd of the noise.
_MAX_SUBCELL_SD = 2.0
PADDING = 32
"""Compiled model functions work in blocks, and may access this many columns past the last one in use."""

MEAN, VARIANCE, SLOPE, LOG_WEIGHT = range(4)


@jit
def apply_model(function: Any, t: int, parameters: Array, nodes: Array, count: int, out: Array) -> None:
    """Evaluate a compiled function for the data row `t` at the first `count` columns of `nodes`.

    `function` is `(address, block width, extended rows, constants)`. `parameters`, `nodes` and `out` have equal widths.
    """
    address, block_width, rows, constants = function
    row = rows[t : t + 1]
    for start in range(0, count, block_width):
        call_block(address, parameters, nodes, out, start, row, constants)


@jit
def predict(
    transition: Any, t: int, parameters: Array, nodes: Array, count: int, spacing: float, cutoff: float, buffers: Any
) -> tuple[int, float]:
    """Build the predictive mixture from the previous `nodes`, whose tails are extrapolated down to `cutoff`.

    `buffers` holds two arrays of nodes and then the mixture. Return the number of Gaussians, and the maximum spacing
    at which to evaluate the mixture.
    """
    extended, refined, mixture = buffers
    capacity = extended.shape[1] - PADDING
    count = _extend_tails(nodes, count, spacing, cutoff, extended)
    apply_model(transition, t, parameters, extended, count, mixture)
    min_variance = math.inf
    for i in range(count):
        if extended[1, i] > -SIGNIFICANT_NATS:
            min_variance = min(min_variance, mixture[VARIANCE, i] + (mixture[SLOPE, i] * spacing) ** 2)
    nonlinearity_factor, skewness_factor = _compute_refinement_factors(extended, count, spacing, mixture)
    factor = min(max(nonlinearity_factor, skewness_factor), capacity // count)
    size = (
        _build_gauss_legendre_nodes(extended, count, spacing, mixture, factor * count, refined)
        if nonlinearity_factor > 2
        else 0
    )
    if size:
        apply_model(transition, t, parameters, refined, size, mixture)
        for i in range(size):
            mixture[LOG_WEIGHT, i] = refined[1, i]
    elif factor > 1:
        size = _subdivide_cells(extended, count, spacing, factor, refined)
        apply_model(transition, t, parameters, refined, size, mixture)
        _set_lattice_weights(refined, size, spacing / factor, mixture)
    else:
        size = count
        _set_lattice_weights(extended, size, spacing, mixture)
    _normalize_mixture(mixture, size)
    low, high, _ = compute_mixture_range(mixture, size, cutoff)
    # Where the noise is too small to smooth errors away, they accumulate from step to step, and more nodes are needed.
    return size, min(
        (high - low) / (_INITIAL_NODE_COUNT * (2 if skewness_factor > 2 else 1)), 1.5 * math.sqrt(min_variance)
    )


@jit
def _extend_tails(nodes: Array, count: int, spacing: float, cutoff: float, out: Array) -> int:
    """Copy `nodes` to `out`, and extrapolate each end by the parabola through its last three. Return the new count."""
    size = 0
    for side in range(2):
        end, inward = (0, 1) if side == 0 else (count - 1, -1)
        if side == 1:
            for i in range(count):
                out[0, size + i], out[1, size + i] = nodes[0, i], nodes[1, i]
            size += count
        if count < 3 or abs(nodes[0, end + 2 * inward] - nodes[0, end]) > 2.5 * spacing:
            continue
        slope = nodes[1, end] - nodes[1, end + inward]
        curvature = min(slope - nodes[1, end + inward] + nodes[1, end + 2 * inward], 0.0)
        tail_count = 0
        # An end with significant density is a boundary of the support, not a tail.
        if slope < 0 and nodes[1, end] < -SIGNIFICANT_NATS:
            while (
                tail_count < _MAX_TAIL_NODES
                and nodes[1, end] + tail_count * (slope + curvature * (tail_count + 1) / 2) > -cutoff
            ):
                tail_count += 1
        for k in range(1, tail_count + 1):
            index = tail_count - k if side == 0 else size + k - 1
            out[0, index], out[1, index] = (
                nodes[0, end] - inward * k * spacing,
                nodes[1, end] + k * (slope + curvature * (k + 1) / 2),
            )
        size += tail_count
    return size


@jit
def _compute_refinement_factors(nodes: Array, count: int, spacing: float, mixture: Array) -> tuple[int, int]:
    """Return the subcells per cell that make the transition linear, and the density Gaussian, across each subcell.

    Neither factor exceeds the one at which the noise already makes neighbouring Gaussians overlap.
    """
    nonlinearity_factor = cubed_skewness_factor = 1.0
    for i in range(1, count - 1):
        if nodes[1, i] > -SIGNIFICANT_NATS and nodes[0, i + 1] - nodes[0, i - 1] < 2.5 * spacing:
            slope = max(abs(mixture[SLOPE, i - 1]), abs(mixture[SLOPE, i]), abs(mixture[SLOPE, i + 1]))
            slope_change = abs(mixture[SLOPE, i + 1] - mixture[SLOPE, i]) + abs(
                mixture[SLOPE, i] - mixture[SLOPE, i - 1]
            )
            if slope_change > 0:
                factor = min(
                    (_MIN_SD_PER_SPACING * slope + slope_change) * spacing / math.sqrt(mixture[VARIANCE, i]),
                    50 * slope_change / slope,
                )
                nonlinearity_factor = max(nonlinearity_factor, min(factor, 1000.0) / math.sqrt(1 - nodes[1, i] / 4))
            if 1 < i < count - 1 and nodes[0, i + 1] - nodes[0, i - 2] < 3.5 * spacing:
                third_difference = abs(nodes[1, i + 1] - 3 * nodes[1, i] + 3 * nodes[1, i - 1] - nodes[1, i - 2])
                cubed_factor = third_difference / _MAX_THIRD_DIFFERENCE / (1 - nodes[1, i]) ** 2
                factor = min(_MIN_SD_PER_SPACING * slope * spacing / math.sqrt(mixture[VARIANCE, i]), 6.0)
                cubed_skewness_factor = max(cubed_skewness_factor, min(factor * factor * factor, cubed_factor))
    return math.ceil(nonlinearity_factor), math.ceil(cubed_skewness_factor ** (1 / 3))


@jit
def _subdivide_cells(nodes: Array, count: int, spacing: float, factor: int, out: Array) -> int:
    """Split each cell into `factor` equal subcells by cubic interpolation. Return the count of nodes in `out`."""
    positions, log_density, size = nodes[0, :count], nodes[1, :count], 0
    for i in range(count):
        out[0, size], out[1, size] = positions[i], log_density[i]
        size += 1
        if i + 1 < count and positions[i + 1] - positions[i] < 1.5 * spacing:
            for subcell in range(1, factor):
                x = positions[i] + subcell * spacing / factor
                out[0, size], out[1, size] = x, cubic_in_cell(positions, log_density, i, x)
                size += 1
    return size


@jit
def _build_gauss_legendre_nodes(
    nodes: Array, count: int, spacing: float, mixture: Array, capacity: int, out: Array
) -> int:
    """Split each cell according to the transition's slope there, with two Gauss-Legendre nodes per subcell.

    `out[1]` gets the log density plus the log quadrature weight. Return the count of nodes, or 0 if they do not fit in
    `capacity`. The trapezoid rule is inaccurate on nonuniform nodes, so with it one steep cell would refine all cells.
    """
    positions, log_density, size = nodes[0, :count], nodes[1, :count], 0
    for i in range(count - 1):
        if positions[i + 1] - positions[i] < 1.5 * spacing:
            slopes = mixture[SLOPE, i], mixture[SLOPE, i + 1]
            secant = abs(mixture[MEAN, i + 1] - mixture[MEAN, i]) / spacing
            max_slope = max(abs(slopes[0]), abs(slopes[1]), 1.3 * secant) + abs(slopes[1] - slopes[0]) / 2
            min_subcells = (
                max_slope * spacing / math.sqrt(min(mixture[VARIANCE, i], mixture[VARIANCE, i + 1])) / _MAX_SUBCELL_SD
            )
            if not size + 2 * min_subcells + 2 < capacity:
                return 0
            subcell_count = int(min_subcells) + 1
            log_width = fast_log(1 / subcell_count)
            for k in range(2 * subcell_count):
                x = positions[i] + spacing * (k // 2 + 0.5 + (k % 2 - 0.5) / math.sqrt(3)) / subcell_count
                out[0, size], out[1, size] = x, cubic_in_cell(positions, log_density, i, x) + log_width
                size += 1
    return size


@jit
def _set_lattice_weights(nodes: Array, count: int, spacing: float, mixture: Array) -> None:
    """Set the mixture's log weights from uniformly spaced `nodes`.

    A noise variance too small for neighbouring Gaussians to overlap is inflated. The density is first deconvolved by
    the added variance, with a formula that is exact for a Gaussian, so that the inflation does not act as diffusion.
    """
    for i in range(count):
        log_weight, min_variance = nodes[1, i], (_MIN_SD_PER_SPACING * mixture[SLOPE, i] * spacing) ** 2
        if 0 <= mixture[VARIANCE, i] < min_variance:
            # In units of the squared spacing.
            added_variance = _MIN_SD_PER_SPACING**2 * (1 - mixture[VARIANCE, i] / min_variance)
            mixture[VARIANCE, i] = min_variance
            has_left = i > 0 and nodes[0, i] - nodes[0, i - 1] < 1.5 * spacing
            has_right = i + 1 < count and nodes[0, i + 1] - nodes[0, i] < 1.5 * spacing
            left_slope = (
                nodes[1, i] - nodes[1, i - 1] if has_left else nodes[1, i + 1] - nodes[1, i] if has_right else 0.0
            )
            right_slope = nodes[1, i + 1] - nodes[1, i] if has_right else left_slope
            variance_ratio = min(max(1 - added_variance * (left_slope - right_slope), 0.5), 1.5)
            log_weight -= 0.5 * (
                fast_log(variance_ratio) + added_variance * (left_slope + right_slope) ** 2 / 4 / variance_ratio
            )
        mixture[LOG_WEIGHT, i] = log_weight


@jit
def _normalize_mixture(mixture: Array, count: int) -> None:
    """Replace each log weight by the log of its Gaussian's peak density in the normalised mixture.

    The row `SLOPE` is overwritten.
    """
    total_weight = 0.0
    log_weights, variances = mixture[LOG_WEIGHT], mixture[VARIANCE]
    for i in range(count):
        mixture[SLOPE, i] = fast_exp(log_weights[i])
    for i in range(count):
        total_weight += mixture[SLOPE, i]
    for i in range(count):
        log_weights[i] -= 0.5 * fast_log(2 * math.pi * variances[i] * total_weight * total_weight)


@jit
def compute_mixture_range(mixture: Array, count: int, cutoff: float) -> tuple[float, float, float]:
    """Return `(low, high, max_log_peak)`. Outside (low, high) each Gaussian is `cutoff` below the highest peak."""
    low, high, max_log_peak = math.inf, -math.inf, -math.inf
    for i in range(count):
        if mixture[LOG_WEIGHT, i] > max_log_peak and math.isfinite(mixture[MEAN, i]):
            max_log_peak = mixture[LOG_WEIGHT, i]
    for i in range(count):
        half_width = math.sqrt(2 * mixture[VARIANCE, i] * (mixture[LOG_WEIGHT, i] - max_log_peak + cutoff))
        if math.isfinite(mixture[MEAN, i] + half_width):
            low, high = min(low, mixture[MEAN, i] - half_width), max(high, mixture[MEAN, i] + half_width)
    return low, high, max_log_peak


@jit
def evaluate_log_mixture(
    mixture: Array,
    count: int,
    max_log_peak: float,
    cutoff: float,
    x: Array,
    spacing: float,
    log_scale: Array,
    out: Array,
) -> None:
    """Write the mixture's log density at the lattice nodes `x` to `out`. `log_scale` is scratch space.

    Each Gaussian is added only where it is within `cutoff` of `max_log_peak`.
    """
    size = len(x)
    # Beyond 600 nats a common scale would underflow, so an extra first pass finds the largest term at each node.
    for j in range(size):
        out[j], log_scale[j] = 0.0, max_log_peak if cutoff < 600 else max_log_peak - cutoff
    for is_summing in range(1 if cutoff < 600 else 0, 2):
        start = 0
        while start < size:
            # Within a run of adjacent nodes, a Gaussian's window is computed without a search.
            stop = start + 1
            while stop < size and x[stop] - x[stop - 1] < 1.5 * spacing:
                stop += 1
            for i in range(count):
                mean, log_peak = mixture[MEAN, i], mixture[LOG_WEIGHT, i]
                half_width = math.sqrt(2 * mixture[VARIANCE, i] * (log_peak - max_log_peak + cutoff)) + spacing
                if not x[start] - half_width < mean < x[stop - 1] + half_width:
                    continue
                window_start = start + int(max((mean - half_width - x[start]) / spacing, 0.0))
                window_stop = start + int(min((mean + half_width - x[start]) / spacing + 1, stop - start))
                # A multiple of the vector width where possible, which avoids the slow remainder loop.
                length = min((window_stop - window_start + 3) // 4 * 4, stop - start)
                window_start = min(window_start, stop - length)
                quadratic_coefficient = -0.5 / mixture[VARIANCE, i]
                # Unsigned, or numba's check for negative indices would stop the loop from vectorising.
                for j in range(np.uint64(window_start), np.uint64(window_start + length)):
                    exponent = log_peak + quadratic_coefficient * (x[j] - mean) ** 2
                    if is_summing:
                        out[j] += fast_exp(exponent - log_scale[j])
                    else:
                        log_scale[j] = max(log_scale[j], exponent)
            start = stop
    for j in range(size):
        out[j] = log_scale[j] + fast_log(out[j])
