"""The abstract base class of distributions.

A distribution's parameters are symbolic expressions. A *case* is one numerical assignment of their symbols, such as a
parameter point or a particle.

Checkpoints store a hash of the class names of a model's distributions, so renaming a class invalidates them.
"""

import abc
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..numerics import Array, Expr, Gaussian, Symbols, where, wrap_angle
from ..numerics.expressions import ONE, wrap
from .fast_quadrature import LatticeMixture
from .noise import Noise

Values = Callable[..., Array]
"""Evaluates expressions numerically, with the cases on the last axes. Keyword arguments supply more symbol groups."""


class Branch(NamedTuple):
    """A mixture component of probability `weight`: `location` plus normal noise plus independent Student-t shocks."""

    weight: Expr
    location: Symbols
    covariance: Symbols
    shocks: tuple[tuple[int, Expr, Expr], ...] = ()
    """One `(component index, degrees of freedom, scale)` tuple per shock."""


class Distribution(abc.ABC):
    """The conditional distribution of a state or an observation.

    A custom distribution is a frozen attrs subclass with `eq=False` whose fields are expressions. It must implement
    `log_density`, `moments`, `draw` and `cdf`; `LogDensity` derives the last two by quadrature.

    A `values` argument is always a result of `Equations.at`: a function that evaluates expressions for an array of
    cases, such as parameter points or particles.
    """

    @property
    def size(self) -> int:
        """The number of components."""
        return 1

    @property
    def discrete(self) -> tuple[bool, ...]:
        """Whether each component is integer-valued."""
        return (False,) * self.size

    @property
    def circular(self) -> tuple[bool, ...]:
        """Whether each component is an angle in radians.

        An angle's density has the period 2 pi, its draws and its `cdf` run from -pi to pi, and its `moments` are those
        of the normal distribution that matches it when wrapped.
        """
        return (False,) * self.size

    @property
    def categories(self) -> tuple[int, ...]:
        """The number of regimes of each component, or 0 for a component that is not a regime."""
        return (0,) * self.size

    @property
    def has_density(self) -> bool:
        """Whether `log_density` and `cdf` may be called."""
        return True

    @abc.abstractmethod
    def log_density(self, y: Symbols) -> Expr:
        """Return the log density of the observed components of `y`.

        Parameters
        ----------
        y : Symbols, shape (size,)
            A value in the support. NaN components are missing and are marginalised out.

        Returns
        -------
        Expr
            The log density, which is zero if all components are missing.
        """

    def log_density_anywhere(self, y: Symbols) -> Expr:
        """Return the log density at a value that may be outside the support.

        Parameters
        ----------
        y : Symbols, shape (size,)
            Any value. NaN components are missing.

        Returns
        -------
        Expr
            `log_density(y)` inside the support, and minus infinity outside it.
        """
        is_in_support = functools.reduce(Expr.__and__, [condition for condition, _ in self.support(y)], ONE)
        return wrap(where(is_in_support, self.log_density(y), -math.inf))

    @abc.abstractmethod
    def moments(self) -> Gaussian | None:
        """Return the mean and covariance as expressions.

        Returns
        -------
        Gaussian or None
            `mean` of shape (size,) and `covariance` of shape (size, size), or None if they are unknown.
        """

    @abc.abstractmethod
    def draw(self, noise: Noise) -> Symbols:
        """Return one random draw as expressions that can be compiled.

        Parameters
        ----------
        noise : Noise
            The source of symbolic random numbers.

        Returns
        -------
        Symbols, shape (size,)
            Functions of the symbols in the group "noise", which represent `noise.count` standard normal variates.
        """

    def sample(self, values: Values, rng: Any, *, common: tuple[int, ...] | None = None) -> Array:
        """Draw one numerical sample per case.

        Parameters
        ----------
        values : callable
            A result of `Equations.at`.
        rng : numpy.random.Generator
            A NumPy generator, or a result of `Equations.streams`.
        common : tuple of int, optional
            The shape of common random numbers, which must broadcast to the cases. For cases of shape (points,
            particles), `common=(particles,)` gives every point the same numbers, regardless of the point count.

        Returns
        -------
        ndarray, shape `(size, *cases)`
            The samples.
        """
        if common is None and isinstance(rng, np.random.Generator):
            return self._sample_independently(values, rng)
        common = values(0).shape if common is None else common
        noise = Noise()
        symbolic_draw = self.draw(noise)
        return values(symbolic_draw, noise=rng.standard_normal((noise.count, *common)))

    def _sample_independently(self, values: Values, rng: np.random.Generator) -> Array:
        """Sample with independent random numbers per case. Subclasses override this where NumPy is faster."""
        return self.sample(values, rng, common=values(0).shape)

    @abc.abstractmethod
    def cdf(self, y: Array, values: Values) -> Array:
        """Evaluate the marginal cumulative distribution function of each component.

        Parameters
        ----------
        y : ndarray
            The evaluation points, which must broadcast to `(size, *cases)`.
        values : callable
            A result of `Equations.at`.

        Returns
        -------
        ndarray, shape `(size, *cases)`
            The probability of a value less than or equal to `y`.
        """

    def _approximate_cdf(self, y: Array, values: Values, scales: Array) -> Array:
        """A faster, less precise `cdf` for `y` of shape (size, cases). `scales` are the approximate widths, (size,)."""
        return self.cdf(y, values)

    def _tabulate_case_mixture(self, values: Values, near: float) -> LatticeMixture | None:
        """Return the mixture over all cases on a lattice, if that is faster than `sample` and `cdf`, else None.

        `near` is the starting point of the search for the probability mass, or NaN.
        """
        return None

    def _unwrap(self) -> Distribution:
        """Return the distribution in which each angle is its mean plus a deviation, not reduced modulo 2 pi."""
        return self

    def support(self, y: Symbols) -> list[tuple[Expr, str]]:
        """Return the conditions that every data row must satisfy.

        Parameters
        ----------
        y : Symbols, shape (size,)
            The observation.

        Returns
        -------
        list of (Expr, str)
            Each condition, with a description of the requirement for error messages.
        """
        return []

    def branches(self) -> list[Branch] | None:
        """Express the distribution as a finite mixture of normal and Student-t distributions.

        Returns
        -------
        list of Branch or None
            Each branch has a `weight`, a `location`, the `covariance` of its normal noise, and Student-t `shocks` as
            (component, df, scale). A regime has zero variance. None if there is no such form.
        """
        return None

    def alternatives(self) -> list[tuple[Expr, Distribution]]:
        """Return the components of a mixture.

        Returns
        -------
        list of (Expr, Distribution)
            Each probability with its distribution. A distribution that is not a mixture is its own only component.
        """
        return [(ONE, self)]

    def split(self) -> list[Distribution]:
        """Factorise the distribution into independent blocks of consecutive components.

        For a high-dimensional observation, query these blocks instead of calling `moments`.

        Returns
        -------
        list of Distribution
            The blocks in order, each as small as its known structure allows.
        """
        return [self]

    def bulk(self) -> tuple[Expr, Expr] | None:
        """Locate the probability mass of a continuous scalar distribution that is not a mixture.

        Returns
        -------
        (Expr, Expr) or None
            A point of high density and the width of the density there, or None for any other distribution.
        """
        return None

    def faults(self) -> list[tuple[Expr, str]]:
        """Return the conditions under which the parameters do not define a valid distribution.

        Returns
        -------
        list of (Expr, str)
            Each condition, with a description of the error.
        """
        return []

    def walk(self) -> Iterator[Distribution]:
        """Iterate over this distribution and all nested distributions, in pre-order."""
        yield self

    def expressions(self) -> list[Expr]:
        """Return every expression in the fields of the distribution, in a deterministic order."""
        return list(_iter_expressions(self))


def _iter_expressions(value: Any) -> Iterator[Expr]:
    """Yield the expressions nested in a distribution, array, tuple or list."""
    if isinstance(value, Distribution):
        distribution_class: Any = type(value)
        field_names = [
            *(attrs.fields_dict(distribution_class) if attrs.has(distribution_class) else ()),
            *getattr(value, "__dict__", ()),
        ]
        value = [getattr(value, name) for name in field_names]
    if isinstance(value, np.ndarray | tuple | list):
        for item in value.flat if isinstance(value, np.ndarray) else value:
            yield from _iter_expressions(item)
    elif isinstance(value, Expr):
        yield value


def align_angles(values: Any, references: Any, circular: Sequence[bool]) -> Any:
    """Shift each `circular` component of `values` by a multiple of 2 pi, to within pi of that of `references`.

    Axis 0 of both arrays indexes the components. They hold numbers or expressions.
    """
    components = zip(values, references, circular, strict=True)
    return np.array(
        [reference + wrap_angle(value - reference) if is_angle else value for value, reference, is_angle in components]
    )


def select_if_observed(y: Expr, value: Any, default: float = 0) -> Expr:
    """Return `value`, or `default` where `y` is NaN."""
    return wrap(where(y == y, value, default))
