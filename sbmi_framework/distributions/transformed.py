"""The distribution of an observation that has a known distribution after a fixed monotone transform."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from ..numerics import Array, Expr, Symbols, evaluate, jacobian, log, substitute, symbols
from ..numerics.expressions import wrap
from ..tracing import trace_function
from .base import Distribution, Values, select_if_observed
from .noise import Noise

_Y = symbols("y", 1)


@attrs.frozen(init=False, eq=False)
class Transformed(Distribution):
    """The distribution of y for which `forward(y)` has the distribution `law`.

    For example, `Transformed(Normal(x, var=v), forward=log, inverse=exp)` is log-normal.

    Parameters
    ----------
    law : Distribution
        A continuous scalar distribution.
    forward : callable
        An increasing function of y.
    inverse : callable
        The inverse of `forward`.

    Raises
    ------
    TypeError
        If `law` is not continuous and scalar, or a function depends on the state, a parameter or an input.
    """

    law: Distribution
    forward: Expr
    inverse: Expr

    def __init__(self, law: Distribution, *, forward: Callable[[Any], Any], inverse: Callable[[Any], Any]) -> None:
        if not isinstance(law, Distribution) or law.discrete != (False,):
            raise TypeError("Transformed needs a continuous scalar distribution as `law`, such as Normal(x, var=...)")
        forward_expression, inverse_expression = (
            trace_function(function, _Y[0], convert=wrap) for function in (forward, inverse)
        )
        if forward_expression.groups != {"y"} or inverse_expression.groups != {"y"}:
            raise TypeError("`forward` and `inverse` must depend only on their argument")
        self.__attrs_init__(law, forward_expression, inverse_expression)

    def with_base(self, base: Distribution) -> Transformed:
        """Return the same transform applied to each component of `base`, whose components must be independent."""
        result = object.__new__(Transformed)
        result.__attrs_init__(base, self.forward, self.inverse)
        return result

    @property
    def size(self) -> int:
        return self.law.size

    @property
    def has_density(self) -> bool:
        return self.law.has_density

    def log_density(self, y: Symbols) -> Expr:
        if len(parts := self.split()) > 1:
            return wrap(sum(part.log_density(y[k : k + 1]) for k, part in enumerate(parts)))
        transformed, log_jacobian = substitute([self.forward, self._log_jacobian], _Y, y)
        return select_if_observed(y[0], self.law.log_density(np.array([transformed])) + log_jacobian)

    def moments(self) -> None:
        return None

    def draw(self, noise: Noise) -> Symbols:
        return np.array([substitute(self.inverse, _Y, [transformed]) for transformed in self.law.draw(noise)])

    def cdf(self, y: Array, values: Values) -> Array:
        transformed = self.apply_forward(y)
        limit = np.where(y < self.apply_inverse(np.zeros(1)), -math.inf, math.inf)
        return self.law.cdf(np.where(np.isnan(transformed), limit, transformed), values)

    def split(self) -> list[Distribution]:
        return [self] if self.size == 1 else [self.with_base(part) for part in self.law.split()]

    def support(self, y: Symbols) -> list[tuple[Expr, str]]:
        if len(parts := self.split()) > 1:
            return [*part.support(y[k : k + 1]) for k, part in enumerate(parts)]
        transformed, log_jacobian, round_trip = substitute(
            [self.forward, self._log_jacobian, substitute(self.inverse, _Y, [self.forward])], _Y, y
        )
        is_defined = (abs(transformed) < math.inf) & (abs(log_jacobian) < math.inf)
        description = "a positive number" if self.forward.op == "log" and self.forward.args[0] is _Y[0] else None
        is_inverted = abs(round_trip - y[0]) <= 1e-6 * (1 + abs(y[0]))
        return [
            (
                select_if_observed(y[0], is_defined, default=1),
                description or "a number at which `forward` is finite and increases",
            ),
            (select_if_observed(y[0], is_inverted, default=1), "`inverse` to undo `forward`"),
            *self.law.support(np.array([transformed])),
        ]

    def bulk(self) -> tuple[Expr, Expr] | None:
        if (base_bulk := self.law.bulk()) is None:
            return None
        location, slope = substitute([self.inverse, jacobian(self.inverse, _Y)[0]], _Y, base_bulk[:1])
        return location, slope * base_bulk[1]

    def walk(self) -> Iterator[Distribution]:
        yield self
        yield from self.law.walk()

    def apply_forward(self, y: Array) -> Array:
        """Evaluate `forward` numerically."""
        return evaluate(self.forward, y=[y])

    def apply_inverse(self, transformed: Array) -> Array:
        """Evaluate `inverse` numerically."""
        return evaluate(self.inverse, y=[transformed])

    def compute_log_jacobian(self, y: Array) -> Array:
        """Evaluate the log derivative of `forward`: the log density of y minus that of `forward(y)`."""
        return evaluate(self._log_jacobian, y=[y])

    @functools.cached_property
    def _log_jacobian(self) -> Expr:
        return log(jacobian(self.forward, _Y)[0])
