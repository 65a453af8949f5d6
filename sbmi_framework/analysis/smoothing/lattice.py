"""The forward-backward smoother of a scalar state on adaptive uniform lattices. The density may be multimodal.

Each time has its own lattice, without the intervals of negligible mass. On a uniform lattice the sums converge
exponentially once the spacing is below the narrowest feature of the density and of the next transition.
Throughout, `nats` is the truncation threshold: log weights more than this below the maximum are dropped.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...models.equations import Equations
from ...numerics import Array, jacobian
from ...posterior.marginals import Marginal

# Later observations can move the state far into the filter's tail. The passes are then repeated with the next value.
_RETAINED_NATS = (40.0, 150.0, 600.0)
_SPACING_IN_WIDTHS = 0.8
_MIN_NODES = 48
_MAX_NODES = 20_000
_MAX_STORED_NODES = 20_000_000
_BLOCK_SIZE = 128
# A finite substitute for -inf, which would give NaN in a log-sum-exp of only such terms.
_LOG_ZERO = -1e300


class UnresolvedDensityError(Exception):
    """No lattice can represent the density. The message is a clause that states the reason."""


class _Lattice(NamedTuple):
    """The filtering distribution at one time, with the mean and sd of the transition from each node."""

    nodes: Array
    log_weights: Array
    log_predicted: Array
    next_mean: Array
    next_sd: Array


def smooth_states(equations: Equations, parameters: Array, rows: Array, levels: Sequence[float]) -> Array:
    """Return the state's mean, sd and quantiles at one parameter point: (rows, 2 + len(levels))."""
    if equations.state_size > 1:
        raise UnresolvedDensityError("the model is not linear Gaussian and its state is a vector")
    if equations.has_diffuse_angle:
        raise UnresolvedDensityError("the initial state spans several turns of an observed angle")
    for nats in _RETAINED_NATS:
        lattices = list(_run_forward_pass(equations, parameters, rows, nats))
        summaries = np.empty((len(rows), 2 + len(levels)))
        for t, (current, log_weights) in enumerate(_run_backward_pass(lattices, nats), start=1):
            weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
            if weights[current.log_weights < 5 - nats].sum() > 1e-4:
                break
            mean = weights @ current.nodes
            marginal = Marginal.from_log_density(current.nodes, np.maximum(log_weights - log_weights.max(), -50))
            summaries[-t] = mean, math.sqrt(weights @ (current.nodes - mean) ** 2), *marginal.quantile(np.array(levels))
        else:
            return summaries
    raise UnresolvedDensityError("the data put the state too far into the tail of its prediction for a lattice")


def _run_forward_pass(equations: Equations, parameters: Array, rows: Array, nats: float) -> Iterator[_Lattice]:
    """Yield the filtering distribution after each row."""
    mean = equations.transition.mean[0]
    variance = equations.transition.covariance[0, 0]
    transition_terms = [mean, variance, jacobian(mean, equations.x)[0]]
    log_density = equations.observation.log_density(equations.y)

    def build_next_lattice(previous: _Lattice, row: Array | None, next_row: Array | None) -> _Lattice:
        def compute_log_likelihood(x: Array) -> Array:
            return np.zeros(len(x)) if row is None else equations.at(parameters, x[None], row)(log_density)

        def evaluate_transition(x: Array) -> Array:
            if next_row is None:
                # No transition follows the last row. A slope of zero imposes no limit on the spacing.
                return np.array([x, 1 + 0 * x, 0 * x])
            return equations.at(parameters, x[None], next_row)(transition_terms)

        return _build_lattice(previous, compute_log_likelihood, evaluate_transition, nats)

    initial_mean, initial_variance = equations.at(parameters)([equations.initial.mean, equations.initial.covariance[0]])
    current = _Lattice(initial_mean, np.zeros(1), np.zeros(1), initial_mean, np.sqrt(initial_variance))
    if equations.has_linear_transition or initial_variance[0] == 0:
        # x_1 is Gaussian then, so a diffuse x_0 needs no lattice.
        predicted_mean, noise, slope = equations.at(parameters, initial_mean[None], rows[0])(transition_terms)
        current = current._replace(next_mean=predicted_mean, next_sd=np.sqrt(noise + slope**2 * initial_variance))
    else:
        current = build_next_lattice(current, None, rows[0])
    stored_node_count = len(rows) * _MIN_NODES
    for t, row in enumerate(rows, start=1):
        current = build_next_lattice(current, row, rows[t] if t < len(rows) else None)
        stored_node_count += len(current.nodes) - _MIN_NODES
        if stored_node_count > _MAX_STORED_NODES:
            raise UnresolvedDensityError("the series is too long to store a lattice for every time")
        yield current


def _build_lattice(
    previous: _Lattice,
    compute_log_likelihood: Callable[[Array], Array],
    evaluate_transition: Callable[[Array], Array],
    nats: float,
) -> _Lattice:
    """Extend a lattice until it covers the filtering density, then refine it where that density has mass.

    `evaluate_transition` returns the next transition's mean, variance and slope at the nodes.
    """
    radius = math.sqrt(2 * nats) * previous.next_sd
    low, high = (previous.next_mean - radius).min(), (previous.next_mean + radius).max()
    spacing = _SPACING_IN_WIDTHS * previous.next_sd.min()
    if not math.isfinite(high - low):
        raise UnresolvedDensityError("the transition is undefined for some of the state's values")
    node_limit_error = UnresolvedDensityError(
        "the state noise is too small relative to the state's uncertainty for a lattice"
    )
    if not high - low < _MAX_NODES * spacing:
        raise node_limit_error
    node_indices: NDArray[np.intp] = np.arange(math.ceil((high - low) / spacing) + 1)
    is_covered = False
    for _ in range(60):
        if len(node_indices) > _MAX_NODES:
            raise node_limit_error
        nodes = low + spacing * node_indices
        log_predicted = _compute_log_predicted(previous, nodes, nats)
        log_weights = np.fmax(log_predicted + compute_log_likelihood(nodes), _LOG_ZERO)
        log_weights -= log_weights.max()
        is_retained = log_weights > -nats
        if not is_covered and (is_retained[0] or is_retained[-1]):
            extension = len(node_indices) // 4 + 1
            node_indices = np.arange(
                node_indices[0] - extension * is_retained[0], node_indices[-1] + extension * is_retained[-1] + 1
            )
            continue
        is_covered = True
        # A peak between two nodes may be far higher than both, so every local maximum is retained until resolved.
        inner, left, right = log_weights[1:-1], log_weights[:-2], log_weights[2:]
        has_neighbours = (node_indices[2:] - node_indices[:-2] == 2) & (np.minimum(left, right) > _LOG_ZERO / 2)
        curvature = np.pad(np.where(has_neighbours, 2 * inner - left - right, 0), 1)
        is_retained |= np.pad((inner > left) & (inner >= right), 1) & (log_weights + curvature > -nats)
        mean, variance, slope = evaluate_transition(nodes[is_retained])
        sharpness = max(
            math.sqrt(max(curvature[is_retained].max(), 0)),
            np.nanmax(spacing * abs(slope) / np.sqrt(variance), initial=0),
        )
        refinement = max(sharpness / _SPACING_IN_WIDTHS, _MIN_NODES / is_retained.sum())
        if refinement <= 1:
            return _Lattice(
                nodes[is_retained], log_weights[is_retained], log_predicted[is_retained], mean, np.sqrt(variance)
            )
        subdivisions = math.ceil(min(refinement, 32))
        offsets = np.arange(-subdivisions, subdivisions + 1)
        node_indices = np.unique(node_indices[is_retained, None] * subdivisions + offsets)
        spacing = spacing / subdivisions
    raise UnresolvedDensityError("no lattice resolves the state's density")


def _compute_log_predicted(previous: _Lattice, nodes: Array, nats: float) -> Array:
    """Return the unnormalised log predictive density at `nodes`."""
    log_predicted = np.empty(len(nodes))
    for block_slice, is_source, log_kernel in _iter_kernel_blocks(previous, nodes, nats):
        log_predicted[block_slice] = _compute_log_sum_exp(log_kernel + previous.log_weights[is_source, None], axis=0)
    return log_predicted


def _run_backward_pass(lattices: Sequence[_Lattice], nats: float) -> Iterator[tuple[_Lattice, Array]]:
    """Yield each lattice with its smoothed log weights, in reverse order."""
    next_lattice = lattices[-1]
    log_weights = next_lattice.log_weights
    yield next_lattice, log_weights
    for current in lattices[-2::-1]:
        log_ratio = log_weights - next_lattice.log_predicted
        log_backward_factors = np.full(len(current.nodes), _LOG_ZERO)
        for block_slice, is_source, log_kernel in _iter_kernel_blocks(current, next_lattice.nodes, nats):
            log_backward_factors[is_source] = np.logaddexp(
                log_backward_factors[is_source], _compute_log_sum_exp(log_kernel + log_ratio[block_slice], axis=1)
            )
        next_lattice = current
        log_weights = current.log_weights + log_backward_factors
        log_weights -= log_weights.max()
        yield next_lattice, log_weights


def _iter_kernel_blocks(
    origin: _Lattice, nodes: Array, nats: float
) -> Iterator[tuple[slice, NDArray[np.bool_], Array]]:
    """Yield `(block_slice, is_source, log_kernel)` for each block of `nodes`.

    `is_source` masks the nodes of `origin` that can contribute to the block, and `log_kernel` is the log transition
    density from them: (sources, block size).
    """
    for start in range(0, len(nodes), _BLOCK_SIZE):
        block = nodes[start : start + _BLOCK_SIZE]
        mean, sd = origin.next_mean, origin.next_sd
        nearest_scores = (np.clip(mean, block[0], block[-1]) - mean) / sd
        endpoint_log_terms = origin.log_weights - 0.5 * ((block[[0, -1], None] - mean) / sd) ** 2
        is_source = origin.log_weights - 0.5 * nearest_scores**2 > endpoint_log_terms.max(axis=1).min() - nats
        scores = (block - mean[is_source, None]) / sd[is_source, None]
        yield slice(start, start + _BLOCK_SIZE), is_source, -0.5 * scores**2 - np.log(sd[is_source, None])


def _compute_log_sum_exp(values: Array, axis: int) -> Array:
    peak = values.max(axis=axis, keepdims=True)
    return np.asarray(np.log(np.exp(np.maximum(values - peak, -700)).sum(axis=axis)) + peak.squeeze(axis))
