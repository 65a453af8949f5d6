"""The contract for observation families: the distribution of an observation given a formula's signal."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import attrs
import numpy as np

from ..distributions import Distribution
from ..numerics import Array
from ..tracing import trace_function
from .equations import TIME_COLUMNS
from .model import Namespace
from .parameters import UNIT_SCALE, DataScale, Parameter
from .robust_scale import compute_median_interval, estimate_robust_scale
from .terms import add_series_suffix, get_local_parameters


@attrs.frozen
class Family(abc.ABC):
    """The distribution of a scalar observation given the signal, which is the sum of a formula's blocks.

    The attrs fields of a subclass are the options in `name(blocks, option=value)`.
    """

    counts: ClassVar[bool] = False
    """Whether the observations are integers. The defaults then allow for the sampling noise of small counts."""

    has_relative_variances: ClassVar[bool] = False
    """Whether all the formula's variances are multiples of one unknown variance, which the filter estimates.

    The blocks then receive a `relative` scale, and need no warm-up unless they have inputs.
    """

    # As in `Model`: read-only to a type checker, so that a subclass may use an attribute, a field or a property.
    if TYPE_CHECKING:

        @property
        def parameters(self) -> Mapping[str, Parameter]:
            """The static parameters by name. Their default priors receive a `DataScale` of the signal."""

        @property
        def inputs(self) -> Sequence[str]:
            """The names of the inputs that the family requires with each observation."""

    else:
        parameters, inputs = {}, ()

    @abc.abstractmethod
    def observation(self, signal: Any, p: Any) -> Distribution:
        """Return the distribution of the observation. The method is traced once, on symbols.

        Arithmetic, `if`, and the common functions of NumPy and `scipy.special` work on symbols, as in a model.

        Parameters
        ----------
        signal : Expr
            The sum of the formula's blocks.
        p : namespace
            The family's parameters and inputs, `t` and `dt`.

        Returns
        -------
        Distribution
            Any scalar distribution that has a density.
        """

    def link(self, y: Array, inputs: Mapping[str, Array]) -> Array:
        """Estimate the signal of each of the first observations, for scaling the defaults.

        Parameters
        ----------
        y : ndarray of shape (rows,)
            The observations.
        inputs : mapping of str to ndarray of shape (rows,)
            The family's inputs.

        Returns
        -------
        ndarray of shape (rows,)
            Approximate signal values, never infinite. NaN where the observation is missing or uninformative about the
            signal. The default is `y` itself.
        """
        return y

    def without_noise(self) -> Family:
        """Return the family to use if the formula's only block `includes_noise`. The default is `self`."""
        return self


def trace_family_observation(family: Family, signal: Any, p: Any, series_index: int | None) -> Distribution:
    """Trace the observation distribution of one series. `p` is the formula's namespace."""
    row_values = {name: p[add_series_suffix(name, series_index)] for name in family.inputs} | {
        name: p[name] for name in TIME_COLUMNS
    }
    family_namespace = Namespace(get_local_parameters(family.parameters, p, series_index) | row_values)
    return trace_function(family.observation, signal, family_namespace, convert=_require_scalar_distribution)


def _require_scalar_distribution(distribution: Any) -> Distribution:
    if not isinstance(distribution, Distribution) or distribution.size != 1:
        raise TypeError("a family must return the distribution of one number, such as Normal or LogDensity")
    return distribution


def estimate_signal_scale(
    family: Family,
    y: Array,
    inputs: Mapping[str, Array],
    regressors: Mapping[str, Array],
    periods: Sequence[float],
    time_steps: Array | None,
) -> DataScale:
    """Estimate the location and scale of the signal from the first observations `y`, (rows,), of one series.

    `inputs` are the family's and `regressors` the blocks'. `time_steps` is None unless the times are irregular.
    """
    if family.has_relative_variances:
        regressor_scales = {name: estimate_robust_scale(column, {}) for name, column in regressors.items()}
        return attrs.evolve(
            UNIT_SCALE,
            inputs=regressor_scales,
            interval=1.0 if time_steps is None else compute_median_interval(y, time_steps),
        )
    with np.errstate(all="ignore"):
        signal = family.link(y.copy(), inputs)
    # A logarithm is dimensionless, so 1 is a plausible step for a series that has been constant so far.
    is_dimensionless = not family.counts and type(family).link is not Family.link
    scale = estimate_robust_scale(signal, regressors, periods, 1.0 if is_dimensionless else None, time_steps)
    if not family.counts:
        return scale
    # Small counts are dominated by sampling noise, but their signal is dimensionless, so its typical scale is known.
    # Among some twenty normal draws, the second largest deviation is about 1.3 times their RMS first difference.
    excess_variance = scale.spread**2 - (1.3 * scale.step) ** 2
    return attrs.evolve(scale, step=min(scale.step, 0.5), spread=max(excess_variance, 0.25) ** 0.5)


class ResolvedFamily(NamedTuple):
    """A family instance and its registered name."""

    family: Family
    name: str | None
    """None unless the name alone resolves to this family in every process."""


FamilyResolver = Callable[[Any], ResolvedFamily]
"""Resolves a family's text form, class or instance, and raises `InputError` if it is invalid."""

_family_resolver: FamilyResolver | None = None


def set_family_resolver(resolver: FamilyResolver) -> None:
    """Inject the resolver that formulas use. The package's `__init__` passes the plugin registry's resolver.

    It is process-wide because `block + block` and unpickling create formulas, and neither can take an argument.
    """
    global _family_resolver
    _family_resolver = resolver


def get_family_resolver() -> FamilyResolver:
    """Return the resolver that `set_family_resolver` injected."""
    assert _family_resolver is not None, "importing sbmi_framework injects the resolver"
    return _family_resolver
