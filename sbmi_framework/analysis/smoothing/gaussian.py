"""The Rauch-Tung-Striebel (RTS) smoother on the moments of any filter, and utilities that the smoothers share.

Matrices are stacked along a leading axis of parameter points, and vectors are columns.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...contracts import Filter
from ...models.equations import Equations
from ...numerics import Array, Symbols, depends_on, jacobian

# The forward pass is stored for one block of about this many values at a time, and recomputed in the backward pass.
_BLOCK_ENTRIES = 1 << 21


class SmoothedBlock(NamedTuple):
    """The smoothed moments of consecutive rows. Smoothers yield their blocks in reverse order."""

    rows: Array
    mean: Array
    """(n, rows, points)."""
    covariance: Array
    """(n, n, rows, points)."""

    @classmethod
    def from_stacked(cls, rows: Array, means: Array, covariances: Array) -> SmoothedBlock:
        """Create a block from `means` of shape (rows, points, n, 1) and `covariances` of shape (rows, points, n, n)."""
        return cls(rows, means[..., 0].transpose(2, 0, 1), covariances.transpose(2, 3, 0, 1))


def split_into_blocks(rows: NDArray[Any], entries_per_row: int) -> list[NDArray[Any]]:
    """Split `rows` into blocks of bounded memory, but of at least sqrt(len(rows)) rows.

    The state at the start of every block is stored too, so shorter blocks would need more memory in total.
    """
    block_size = max(_BLOCK_ENTRIES // entries_per_row, math.isqrt(len(rows)))
    return [rows[start : start + block_size] for start in range(0, len(rows), block_size)]


def make_row_evaluator(equations: Equations, expressions: Symbols, parameters: Array) -> Callable[[Array], Array]:
    """Return a function from rows to the values of `expressions` at x = 0: (rows, points, *expressions.shape).

    Expressions that do not depend on the row or on the parameters are evaluated once and broadcast.
    """
    used_parameters = parameters if depends_on(expressions, "parameter") else parameters[:, :1]

    def evaluate_rows(rows: Array) -> Array:
        values = equations.at(used_parameters[:, None], np.zeros(equations.state_size), rows.T[..., None])(expressions)
        return np.ascontiguousarray(np.moveaxis(values, (-2, -1), (0, 1)))

    constant_values = None if depends_on(expressions, "row") else evaluate_rows(np.zeros((1, equations.row_width)))
    shape = parameters.shape[1], *expressions.shape
    return lambda rows: np.broadcast_to(
        evaluate_rows(rows) if constant_values is None else constant_values, (len(rows), *shape)
    )


def smooth_states(filter: Filter, equations: Equations, parameters: Array, rows: Array) -> Iterator[SmoothedBlock]:
    """Yield the RTS-smoothed moments, last block first. A nonlinear transition is integrated by the cubature rule."""
    state_size = equations.state_size
    point_count = parameters.shape[1]

    def advance_filter(state: Array, rows: Array) -> Array:
        return filter.advance(equations, parameters, state, rows, filter.terms[:1])[0]

    def compute_moments(state: Array) -> tuple[Array, Array]:
        mean, covariance = filter.moments(equations, state)
        return mean.T[..., None], np.moveaxis(covariance, -1, 0)

    blocks = split_into_blocks(rows, point_count * (state_size + 4) ** 2)
    start_states = [filter.initial_state(equations, parameters)]
    for block in blocks:
        start_states.append(advance_filter(start_states[-1], block))
    if not np.isfinite(final_state := start_states.pop()).all():
        yield SmoothedBlock(
            rows,
            np.full((state_size, len(rows), point_count), np.nan),
            np.broadcast_to(np.nan, (state_size, state_size, len(rows), point_count)),
        )
        return
    mean, covariance = compute_moments(final_state)
    propagate = _make_propagator(equations, parameters)
    # The row at t + 1 and its predicted mean. None at the last row.
    next_step = None
    for block, state in zip(blocks[::-1], start_states[::-1], strict=True):
        predicted_means, means, covariances = (
            np.empty((len(block), point_count, state_size, width)) for width in (1, 1, state_size)
        )
        missing_rows = block.copy()
        equations.observed(missing_rows)[:] = np.nan
        for t in range(len(block)):
            predicted_means[t] = compute_moments(advance_filter(state, missing_rows[t : t + 1]))[0]
            state = advance_filter(state, block[t : t + 1])
            means[t], covariances[t] = compute_moments(state)
        for t in reversed(range(len(block))):
            if next_step is not None:
                next_row, next_predicted_mean = next_step
                gain, covariance = compute_rts_step(*propagate(means[t], covariances[t], next_row), covariance)
                mean = means[t] + gain @ (mean - next_predicted_mean)
            means[t], covariances[t] = mean, covariance
            next_step = block[t], predicted_means[t]
        yield SmoothedBlock.from_stacked(block, means, covariances)


def _make_propagator(
    equations: Equations, parameters: Array
) -> Callable[[Array, Array, Array], tuple[Array, Array, Array]]:
    """Return a function from the filtered moments and the next row to the first three arguments of the RTS step."""
    state_size = equations.state_size
    transition = equations.transition

    def propagate_by_cubature(mean: Array, covariance: Array, row: Array) -> tuple[Array, Array, Array]:
        root = compute_square_root(covariance)
        offsets = np.concatenate([root, -root], axis=-1) * math.sqrt(state_size)
        values = equations.at(parameters[..., None], np.moveaxis(mean + offsets, 1, 0), row)
        deviations = np.moveaxis(values(transition.mean), 0, 1)
        noise = np.moveaxis(values(transition.covariance).mean(axis=-1), -1, 0)
        deviations -= deviations.mean(axis=-1, keepdims=True)
        return offsets / math.sqrt(2 * state_size), deviations / math.sqrt(2 * state_size), noise

    if not equations.has_linear_transition:
        return propagate_by_cubature
    matrix, noise = (
        make_row_evaluator(equations, expressions, parameters)
        for expressions in (jacobian(transition.mean, equations.x), transition.covariance)
    )

    def propagate_linearly(mean: Array, covariance: Array, row: Array) -> tuple[Array, Array, Array]:
        root = compute_square_root(covariance)
        return root, matrix(row[None])[0] @ root, noise(row[None])[0]

    return propagate_linearly


def compute_rts_step(root: Array, propagated_root: Array, noise: Array, next_covariance: Array) -> tuple[Array, Array]:
    """Return the smoother gain and the smoothed covariance of x_t, given that of x_{t+1} in `next_covariance`.

    `root` is a square root of the filtered covariance, `propagated_root` is its image under the transition, and
    `noise` is the transition's covariance.
    """
    correlation, sds = _to_correlation(propagated_root @ propagated_root.mT + noise)
    gain = root @ propagated_root.mT @ (np.linalg.pinv(correlation, rcond=1e-14, hermitian=True) / (sds * sds.mT))
    # The Joseph form is a sum of squares, which avoids catastrophic cancellation.
    residual_root = root - gain @ propagated_root
    return gain, residual_root @ residual_root.mT + gain @ (noise + next_covariance) @ gain.mT


def compute_square_root(covariance: Array) -> Array:
    """Return a square root of `covariance`, which may be singular.

    It scales the symmetric root of the correlation matrix, which is unique, so rounding cannot rotate it.
    """
    correlation, sds = _to_correlation(covariance)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    return np.asarray(sds * eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :] @ eigenvectors.mT)


def get_diagonals(matrices: Array) -> Array:
    return matrices.diagonal(axis1=-2, axis2=-1)


def _to_correlation(covariance: Array) -> tuple[Array, Array]:
    """Return the correlation matrices and the sds, so that the components' units do not affect the numerical rank."""
    sds = np.sqrt(np.where(get_diagonals(covariance) > 0, get_diagonals(covariance), 1))[..., None]
    return covariance / (sds * sds.mT), sds
