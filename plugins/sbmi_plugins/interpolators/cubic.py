"""Cubic interpolation with bounded extrapolation."""

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array, splines


@attrs.frozen
class Cubic(sbmi.Interpolator):
    """Tensor-product local cubic interpolation of the log likelihood and the filter state. The prior stays exact."""

    most_rise: float = fields.number(3.0, at_least=0)
    """The maximum increase, in nats, of an extrapolated log likelihood over its value at the grid's edge."""

    def interpolate(self, known: sbmi.Surface, target: sbmi.Grid, log_prior: Array) -> tuple[Array, Array]:
        log_likelihood, state = known.log_likelihood, known.state
        for axis, (nodes, targets) in enumerate(zip(known.grid.axes, target.axes, strict=True)):
            if not np.array_equal(nodes, targets):
                log_likelihood = self._interpolate_log_likelihood(log_likelihood, axis, nodes, targets)
                # The state is extrapolated for two steps and then constant: its effect on the filter decays quickly.
                clipped_targets = np.clip(targets, 3 * nodes[0] - 2 * nodes[1], 3 * nodes[-1] - 2 * nodes[-2])
                state = splines.interpolate(state, axis + 1, nodes, clipped_targets)
        return log_likelihood, state

    def _interpolate_log_likelihood(self, values: Array, axis: int, nodes: Array, targets: Array) -> Array:
        """Interpolate `values` along `axis` from `nodes` to `targets`, with concave and bounded extrapolation."""
        result = splines.interpolate_log(values, axis, nodes, targets)
        # Both are views, so writing to `new_values` updates `result`.
        new_values = np.moveaxis(result, axis, -1)
        node_values = np.moveaxis(values, axis, -1)
        for is_outside, (edge, inner, third) in ((targets < nodes[0], (0, 1, 2)), (targets > nodes[-1], (-1, -2, -3))):
            extrapolated = new_values[..., is_outside]
            if len(nodes) > 2:
                slopes = [
                    (node_values[..., [a]] - node_values[..., [b]]) / (nodes[a] - nodes[b])
                    for a, b in ((edge, inner), (inner, third))
                ]
                # Add the quadratic term of the parabola through the last three nodes, but only where it is concave.
                quadratic_coefficient = np.minimum((slopes[0] - slopes[1]) / (nodes[edge] - nodes[third]), 0)
                extrapolated += (
                    quadratic_coefficient * (targets[is_outside] - nodes[edge]) * (targets[is_outside] - nodes[inner])
                )
            new_values[..., is_outside] = np.minimum(extrapolated, node_values[..., [edge]] + self.most_rise)
        return result
