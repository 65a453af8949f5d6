"""A general linear Gaussian state-space model, specified by its system matrices."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import wrap_all

_REQUIRED_KEYS = {"transition", "state_cov", "observation", "obs_cov"}
_OPTIONAL_KEYS = {"state_intercept", "obs_intercept"}


@attrs.frozen(eq=False, kw_only=True)
class LinearGaussian(sbmi.Model):
    """x_t = transition @ x_{t-1} + state_intercept + noise; y_t = observation @ x_t + obs_intercept + noise."""

    matrices: Callable[[Any], Mapping[str, Any]] = attrs.field(repr=False, validator=attrs.validators.is_callable())
    """Maps `p` to a dict of `transition`, `state_cov`, `observation`, `obs_cov` and, optionally, the two intercepts.

    They may vary with `p.t`, `p.dt` and the inputs.
    """
    parameters: Mapping[str, sbmi.Parameter] = attrs.field(repr=False)
    """A `Parameter` for each name."""
    x0_mean: Any = attrs.field(repr=False)
    """The initial mean: a vector, or a function from `p` to one."""
    x0_cov: Any = attrs.field(repr=False)
    """The initial covariance: a matrix, its diagonal or one variance, or a function from `p` to one of these."""
    inputs: Sequence[str] = ()
    """The names of the exogenous inputs that each row provides."""

    vector_state = True

    def initial(self, p: Any) -> sbmi.Normal:
        mean, covariance = (value(p) if callable(value) else value for value in (self.x0_mean, self.x0_cov))
        return sbmi.Normal(mean, var=covariance)

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return self._build_distribution(x, p, "transition", "state")

    def observation(self, x: Any, p: Any) -> sbmi.Normal:
        return self._build_distribution(x, p, "observation", "obs")

    def _build_distribution(self, x: Any, p: Any, name: str, prefix: str) -> sbmi.Normal:
        """Return N(matrices[name] @ x + matrices[prefix_intercept], matrices[prefix_cov])."""
        matrices = self.matrices(p)
        if not isinstance(matrices, Mapping) or not _REQUIRED_KEYS <= set(matrices) <= _REQUIRED_KEYS | _OPTIONAL_KEYS:
            description = sorted(matrices) if isinstance(matrices, Mapping) else type(matrices).__name__
            raise ValueError(
                f"matrices must return a dict of {sorted(_REQUIRED_KEYS)} and any of "
                f"{sorted(_OPTIONAL_KEYS)}; got {description}"
            )
        matrix = np.atleast_2d(wrap_all(matrices[name]))
        if matrix.shape[1:] != (len(x),):
            raise ValueError(f"{name} has shape {matrix.shape}, but x0_mean gives the state {len(x)} components")
        return sbmi.Normal(matrix @ x + wrap_all(matrices.get(f"{prefix}_intercept", 0)), var=matrices[f"{prefix}_cov"])
