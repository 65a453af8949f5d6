"""Distributions composed of other distributions: independent products, mixtures and regime switching."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from ..numerics import Array, Expr, Gaussian, Symbols, exp, log, maximum, where, wrap_all
from ..numerics.expressions import ZERO, wrap
from .base import Branch, Distribution, Values, align_angles
from .counts import Categorical
from .noise import Noise, select_by_index

_MAX_BRANCHES = 256


def as_distribution(value: Any) -> Distribution:
    """Return a distribution unchanged, or convert a list of distributions to their independent product."""
    if isinstance(value, list | tuple) and value:
        return Independent(tuple(map(as_distribution, value)))
    if not isinstance(value, Distribution):
        raise TypeError(
            f"return a distribution, such as Normal or Poisson, or a list of them, not {type(value).__name__}"
        )
    return value


@attrs.frozen(eq=False)
class Independent(Distribution):
    """A vector whose `parts` are independent given the state. A list of distributions is converted to this."""

    parts: tuple[Distribution, ...]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def discrete(self) -> tuple[bool, ...]:
        return tuple(*part.discrete for part in self.parts)

    @property
    def circular(self) -> tuple[bool, ...]:
        return tuple(*part.circular for part in self.parts)

    @property
    def categories(self) -> tuple[int, ...]:
        return tuple(*part.categories for part in self.parts)

    @property
    def has_density(self) -> bool:
        return all(part.has_density for part in self.parts)

    def log_density(self, y: Symbols) -> Expr:
        return wrap(sum(part.log_density(y[indices]) for part, indices in self._get_part_slices()))

    def moments(self) -> Gaussian | None:
        mean = wrap_all(np.zeros(self.size))
        covariance = np.full((self.size, self.size), ZERO, dtype=object)
        for part, indices in self._get_part_slices():
            if (part_moments := part.moments()) is None:
                return None
            mean[indices], covariance[indices, indices] = part_moments
        return Gaussian(mean, covariance)

    def draw(self, noise: Noise) -> Symbols:
        return np.concatenate([part.draw(noise) for part in self.parts])

    def _sample_independently(self, values: Values, rng: np.random.Generator) -> Array:
        return np.concatenate([part.sample(values, rng) for part in self.parts])

    def cdf(self, y: Array, values: Values) -> Array:
        return np.concatenate([part.cdf(y[indices], values) for part, indices in self._get_part_slices()])

    def _approximate_cdf(self, y: Array, values: Values, scales: Array) -> Array:
        return np.concatenate(
            [part._approximate_cdf(y[indices], values, scales[indices]) for part, indices in self._get_part_slices()]
        )

    def _unwrap(self) -> Distribution:
        return Independent(tuple(part._unwrap() for part in self.parts))

    def support(self, y: Symbols) -> list[tuple[Expr, str]]:
        return [*part.support(y[indices]) for part, indices in self._get_part_slices()]

    def branches(self) -> list[Branch] | None:
        part_branches = [part.branches() or [] for part in self.parts]
        if not 0 < math.prod(map(len, part_branches)) <= _MAX_BRANCHES:
            return None
        return [_concatenate_branches(combination) for combination in itertools.product(*part_branches)]

    def split(self) -> list[Distribution]:
        return [*part.split() for part in self.parts]

    def walk(self) -> Iterator[Distribution]:
        return itertools.chain([self], *(part.walk() for part in self.parts))

    def _get_part_slices(self) -> Sequence[tuple[Distribution, slice]]:
        """Pair each part with the slice of its components."""
        ends = np.cumsum([part.size for part in self.parts])
        return [(part, slice(end - part.size, end)) for part, end in zip(self.parts, ends, strict=True)]


@attrs.frozen(init=False, eq=False)
class Mixture(Distribution):
    """A finite mixture, whose component is selected independently at each draw.

    Parameters
    ----------
    probabilities : sequence
        The probability of each component. They must sum to 1.
    laws : sequence of Distribution
        The component distributions. A nested list represents a vector of independent parts.

    Raises
    ------
    ValueError
        If the lengths differ, or the distributions differ in size or in which components are discrete.
    """

    choice: Categorical
    laws: tuple[Distribution, ...]

    def __init__(self, probabilities: Any, laws: Sequence[Any]) -> None:
        choice = Categorical(probabilities)
        components = tuple(map(as_distribution, laws))
        if len(components) != len(choice.probabilities):
            raise ValueError(
                f"there are {len(choice.probabilities)} probabilities for {len(components)} distributions in `laws`"
            )
        if len({(component.discrete, component.categories) for component in components}) > 1:
            raise ValueError("the distributions in `laws` must have the same size and the same discrete components")
        self.__attrs_init__(choice, components)

    @property
    def size(self) -> int:
        return self.laws[0].size

    @property
    def discrete(self) -> tuple[bool, ...]:
        return self.laws[0].discrete

    @property
    def circular(self) -> tuple[bool, ...]:
        return tuple(map(any, zip(*(component.circular for component in self.laws), strict=True)))

    @property
    def categories(self) -> tuple[int, ...]:
        return self.laws[0].categories

    @property
    def has_density(self) -> bool:
        return all(component.has_density for component in self.laws)

    def log_density(self, y: Symbols) -> Expr:
        log_terms = [
            log(weight) + component.log_density_anywhere(y) for weight, component in self._get_weighted_components()
        ]
        max_term = functools.reduce(maximum, log_terms)
        log_sum = where(
            max_term == -math.inf, max_term, max_term + log(sum(exp(value - max_term) for value in log_terms))
        )
        return wrap(where(functools.reduce(Expr.__or__, [value == value for value in y]), log_sum, 0))

    def moments(self) -> Gaussian | None:
        weighted_moments = [
            (weight, moments)
            for weight, component in self._get_weighted_components()
            if (moments := component.moments()) is not None
        ]
        if len(weighted_moments) < len(self.laws):
            return None
        first_mean = weighted_moments[0][1].mean
        weighted_moments = [
            (weight, Gaussian(align_angles(mean, first_mean, self.circular), covariance))
            for weight, (mean, covariance) in weighted_moments
        ]
        mean = wrap_all(sum(moments.mean * weight for weight, moments in weighted_moments))
        covariance = sum(
            (moments.covariance + np.outer(moments.mean - mean, moments.mean - mean)) * weight
            for weight, moments in weighted_moments
        )
        return Gaussian(mean, wrap_all(covariance))

    def draw(self, noise: Noise) -> Symbols:
        label = self.choice.draw(noise)[0]
        return wrap_all(
            where(label == label, select_by_index(label, [component.draw(noise) for component in self.laws]), math.nan)
        )

    def cdf(self, y: Array, values: Values) -> Array:
        return np.asarray(
            sum(values([weight]) * component.cdf(y, values) for weight, component in self._get_weighted_components())
        )

    def _approximate_cdf(self, y: Array, values: Values, scales: Array) -> Array:
        return np.asarray(
            sum(
                values([weight]) * component._approximate_cdf(y, values, scales)
                for weight, component in self._get_weighted_components()
            )
        )

    def _unwrap(self) -> Distribution:
        mixture = object.__new__(type(self))
        mixture.__attrs_init__(self.choice, tuple(component._unwrap() for component in self.laws))
        return mixture

    def support(self, y: Symbols) -> list[tuple[Expr, str]]:
        component_conditions = [component.support(y) for component in self.laws]
        if not all(component_conditions):
            return []
        is_in_component = [
            functools.reduce(Expr.__and__, [condition for condition, _ in conditions])
            for conditions in component_conditions
        ]
        descriptions = dict.fromkeys(
            " and ".join(text for _, text in conditions) for conditions in component_conditions
        )
        return [(functools.reduce(Expr.__or__, is_in_component), ", or ".join(descriptions))]

    def branches(self) -> list[Branch] | None:
        weighted_branches = [
            (weight, component.branches() or []) for weight, component in self._get_weighted_components()
        ]
        if not all(branches for _, branches in weighted_branches):
            return None
        return [
            branch._replace(weight=weight * branch.weight)
            for weight, branches in weighted_branches
            for branch in branches
        ]

    def alternatives(self) -> list[tuple[Expr, Distribution]]:
        return [
            (weight * inner_weight, leaf)
            for weight, component in self._get_weighted_components()
            for inner_weight, leaf in component.alternatives()
        ]

    def faults(self) -> list[tuple[Expr, str]]:
        return self.choice.faults()

    def walk(self) -> Iterator[Distribution]:
        return itertools.chain([self], *(component.walk() for component in self.laws))

    def _get_weighted_components(self) -> list[tuple[Expr, Distribution]]:
        return list(zip(self.choice.probabilities, self.laws, strict=True))


@attrs.frozen(init=False, eq=False)
class Switching(Mixture):
    """The joint distribution of a regime k and a draw from `laws[k]`, with the regime as the first component.

    Parameters
    ----------
    probabilities : sequence
        The probability of each regime. They must sum to 1.
    laws : sequence of Distribution
        The distribution of the remaining components in each regime.
    """

    def __init__(self, probabilities: Any, laws: Sequence[Any]) -> None:
        Mixture.__init__(
            self, probabilities, [[Categorical(np.eye(len(laws))[k]), component] for k, component in enumerate(laws)]
        )


def _concatenate_branches(parts: Sequence[Branch]) -> Branch:
    """Return the joint branch of independent `parts`."""
    location = np.concatenate([part.location for part in parts])
    covariance = np.full((len(location), len(location)), ZERO, dtype=object)
    offset = 0
    shocks: list[tuple[int, Expr, Expr]] = []
    for part in parts:
        indices = slice(offset, offset + len(part.location))
        covariance[indices, indices] = part.covariance
        shocks += [(offset + component, df, scale) for component, df, scale in part.shocks]
        offset = indices.stop
    return Branch(wrap(math.prod(part.weight for part in parts)), location, covariance, tuple(shocks))
