"""A scalar distribution defined by its log density, with numerical sampling and a numerical CDF."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ..numerics import Array, Expr, Gaussian, Symbols, maximum, minimum, ordered, substitute, symbols, where, wrap_all
from ..numerics.expressions import ONE, ZERO, apply_primitive, wrap
from ..tracing import trace_function
from .base import Distribution, Values, select_if_observed
from .fast_quadrature import LatticeMixture, approximate_cdf
from .inverse_sampling import approximate_quantile, draw_integer, find_peak
from .noise import Noise
from .tabulation import Density, TabulatedDistributions

_Y = symbols("y", 1)


@attrs.frozen(init=False, eq=False)
class LogDensity(Distribution):
    """A scalar distribution defined by a normalised log density function.

    Parameters
    ----------
    function : callable
        Maps y to its normalised log density.
    low, high : float, optional
        The bounds of the support. By default it is unbounded.
    discrete : bool, default False
        Whether the support contains only integers.
    mean, var : float or Expr, optional
        The mean and the variance. Only the filters `ekf` and `ukf` require them.
    """

    expression: Expr
    mean_and_variance: Symbols
    low: float
    high: float
    is_integer: bool

    def __init__(
        self,
        function: Callable[[Any], Any],
        *,
        low: float = -math.inf,
        high: float = math.inf,
        discrete: bool = False,
        mean: Any = None,
        var: Any = None,
    ) -> None:
        moments = wrap_all([] if mean is None or var is None else [mean, var])
        expression = trace_function(function, _Y[0], convert=wrap)
        self.__attrs_init__(expression, moments, float(low), float(high), discrete)

    @property
    def discrete(self) -> tuple[bool, ...]:
        return (self.is_integer,)

    def log_density(self, y: Symbols) -> Expr:
        return select_if_observed(y[0], substitute(self.expression, _Y, y))

    def moments(self) -> Gaussian | None:
        moments = self.mean_and_variance
        return Gaussian(moments[:1], moments[1:, None]) if moments.size else None

    def draw(self, noise: Noise) -> Symbols:
        peak, width = self.bulk()
        if self.is_integer:
            return wrap_all([draw_integer(self._evaluate_safely, peak, noise.uniform())])
        return wrap_all(
            [
                minimum(
                    maximum(approximate_quantile(self._evaluate_safely, peak, width, noise.uniform()), self.low),
                    self.high,
                )
            ]
        )

    def bulk(self) -> tuple[Expr, Expr]:
        states = [node for node in ordered([self.expression]) if node.op == "symbol" and node.value[0] == "state"]
        return find_peak(
            self._evaluate_safely, [min(max(0, self.low), self.high), *self.mean_and_variance[:1], *states]
        )

    def _evaluate_safely(self, y: Any) -> Expr:
        """Return the log density at `y`, rounded if discrete, or minus infinity if `y` or the result is not valid."""
        log_density = self.log_density_anywhere(wrap_all([apply_primitive("floor", y + 0.5) if self.is_integer else y]))
        return wrap(where((log_density < math.inf) & (wrap(y) == y), log_density, -math.inf))

    def _sample_independently(self, values: Values, rng: np.random.Generator) -> Array:
        case_shape = values(ZERO).shape
        return self._tabulate(values).quantile(rng.random(case_shape).ravel()).reshape(1, *case_shape)

    def cdf(self, y: Array, values: Values) -> Array:
        case_shape = values(ZERO).shape
        return self._tabulate(values).cdf(np.broadcast_to(y, (1, *case_shape)).ravel()).reshape(1, *case_shape)

    def _approximate_cdf(self, y: Array, values: Values, scales: Array) -> Array:
        return approximate_cdf(self._bind_density(values), y[0], scales[0])[None]

    def _tabulate_case_mixture(self, values: Values, near: float) -> LatticeMixture | None:
        return LatticeMixture.from_density(self._bind_density(values), near)

    def support(self, y: Symbols) -> list[tuple[Expr, str]]:
        is_in_support = (
            (y[0] >= self.low)
            & (y[0] <= self.high)
            & (apply_primitive("floor", y[0]) == y[0] if self.is_integer else ONE)
        )
        description = f"{'an integer' if self.is_integer else 'a number'} from {self.low:g} to {self.high:g}"
        return [(select_if_observed(y[0], is_in_support, default=1), description)]

    def compute_total_mass(self, values: Values) -> Array:
        """Return the integral of the density for each case, by quadrature."""
        return self._tabulate(values).compute_total_mass()

    def _tabulate(self, values: Values) -> TabulatedDistributions:
        return TabulatedDistributions(self._bind_density(values))

    def _bind_density(self, values: Values) -> Density:
        return Density.from_expression(self.expression, values, self.low, self.high, self.is_integer)
