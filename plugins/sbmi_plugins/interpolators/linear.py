"""The paper's interpolator: multilinear interpolation of the log posterior."""

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array, splines


@attrs.frozen
class Linear(sbmi.Interpolator):
    """Tensor-product linear interpolation and extrapolation of the log posterior and the filter state."""

    most_rise: float = fields.number(3.0, at_least=0)
    """The maximum excess, in nats, of an extrapolated value over the peak. Unbounded, it can be thousands of nats."""

    def interpolate(self, known: sbmi.Surface, target: sbmi.Grid, log_prior: Array) -> tuple[Array, Array]:
        log_posterior = known.log_likelihood + known.log_prior
        values = np.concatenate([log_posterior[None], known.state])
        for axis, (nodes, targets) in enumerate(zip(known.grid.axes, target.axes, strict=True), start=1):
            if not np.array_equal(nodes, targets):
                values = splines.interpolate(values, axis, nodes, targets, cubic=False)
        return np.minimum(values[0], log_posterior.max() + self.most_rise) - log_prior, values[1:]
