"""A kriging interpolator for SBMI, in plain NumPy."""

import math

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array

SBMI_CONTRACT = 1


@attrs.frozen
class Kriging(sbmi.Interpolator):
    """Universal kriging along each axis in turn: a quadratic trend plus a Matérn 5/2 process, on the nearest nodes.

    The trend makes it exact for a Gaussian likelihood. Predictions are local and bounded by the neighbouring slopes,
    because a log likelihood can decrease by millions of nats within a few nodes, which no stationary process models.

    Parameters
    ----------
    neighbours : int
        The number of nodes of an axis that each prediction uses.
    length : float
        The correlation length, as a multiple of the span of those nodes.
    most_rise : float
        The maximum by which a new log likelihood may exceed all others on its grid line, in nats.
    """

    neighbours: int = fields.number(6, at_least=3, at_most=12, whole=True)
    """The number of nodes of an axis that each prediction uses."""
    length: float = fields.number(1.0, at_least=0.05, at_most=5)
    """The correlation length, as a multiple of the span of those nodes."""
    most_rise: float = fields.number(3.0, at_least=0)
    """The maximum by which a new log likelihood may exceed all others on its grid line, in nats."""

    def interpolate(self, known: sbmi.Surface, target: sbmi.Grid, log_prior: Array) -> tuple[Array, Array]:
        values = np.concatenate([known.log_likelihood[None], known.state])
        for axis, (nodes, targets) in enumerate(zip(known.grid.axes, target.axes, strict=True), start=1):
            if not np.array_equal(nodes, targets):
                lines = np.moveaxis(values, axis, -1)
                values = np.stack([self._predict(nodes, lines, x) for x in targets], axis=axis)
        return values[0], values[1:]

    def compute_weights(self, nodes: Array, x: float) -> Array:
        """Return the weight of each of `nodes` in the best linear unbiased predictor at `x`."""
        positions = (np.append(nodes, x) - nodes.mean()) / np.ptp(nodes)
        distances = math.sqrt(5) * np.abs(positions[:-1, None] - positions) / self.length
        covariance = (1 + distances + distances**2 / 3) * np.exp(-distances)
        trend = np.vander(positions, min(len(nodes), 3)).T
        columns = np.vstack([covariance, trend])
        system = np.hstack([columns[:, :-1], np.vstack([trend[:, :-1].T, np.zeros((len(trend), len(trend)))])])
        # Least squares, because two nodes that nearly coincide make the system singular.
        return np.linalg.lstsq(system, columns[:, -1], rcond=1e-14)[0][: len(nodes)]

    def _predict(self, nodes: Array, lines: Array, x: float) -> Array:
        """Predict at `x`. `lines` stacks the log likelihood and the state, with the axis of `nodes` last."""
        insertion_index = int(np.searchsorted(nodes, x))
        if insertion_index < len(nodes) and nodes[insertion_index] == x:
            return lines[..., insertion_index]
        window_start = max(min(insertion_index - self.neighbours // 2, len(nodes) - self.neighbours), 0)
        window = slice(window_start, window_start + self.neighbours)
        anchor_index = min(insertion_index, len(nodes) - 1)
        # Use differences from an adjacent node, so that rounding in the weights cannot scale a large constant.
        prediction = lines[..., anchor_index] + (
            lines[..., window] - lines[..., [anchor_index]]
        ) @ self.compute_weights(nodes[window], x)
        apply_bounds = _bound_within_cell if 0 < insertion_index < len(nodes) else _bound_beyond_edge
        prediction = apply_bounds(prediction, nodes, lines, x, anchor_index)
        prediction[0] = np.minimum(prediction[0], lines[0].max(axis=-1) + self.most_rise)
        return prediction


def _evaluate_secant(nodes: Array, lines: Array, first_index: int, second_index: int, x: float) -> Array:
    """Evaluate at `x` the straight line through two nodes."""
    slope = (lines[..., second_index] - lines[..., first_index]) / (nodes[second_index] - nodes[first_index])
    return lines[..., first_index] + slope * (x - nodes[first_index])


def _bound_within_cell(prediction: Array, nodes: Array, lines: Array, x: float, right: int) -> Array:
    """Clip `prediction` around the cell's chord: a concave or convex curve lies between it and the adjacent secants."""
    left = right - 1
    chord = _evaluate_secant(nodes, lines, left, right, x)
    adjacent_secants = [
        _evaluate_secant(nodes, lines, a, b, x)
        for a, b in ((left, left - 1), (right, right + 1))
        if 0 <= b < len(nodes)
    ]
    if not adjacent_secants:
        return chord
    # At an inflection the secants lie on either side of the chord, so the nearer one limits both directions.
    max_deviation = np.min(np.abs(np.array(adjacent_secants) - chord), axis=0)
    return np.clip(prediction, chord - max_deviation, chord + max_deviation)


def _bound_beyond_edge(prediction: Array, nodes: Array, lines: Array, x: float, edge: int) -> Array:
    """Cap the log likelihood at the edge cell's secant. Extrapolate the state linearly, by at most two spacings."""
    inner = 1 if edge == 0 else edge - 1
    spacing = abs(nodes[edge] - nodes[inner])
    state = _evaluate_secant(nodes, lines[1:], edge, inner, np.clip(x, nodes[0] - 2 * spacing, nodes[-1] + 2 * spacing))
    return np.concatenate([np.minimum(prediction[0], _evaluate_secant(nodes, lines[0], edge, inner, x))[None], state])


@sbmi.hookimpl
def sbmi_interpolators() -> dict[str, type[sbmi.Interpolator]]:
    return {"kriging": Kriging}
