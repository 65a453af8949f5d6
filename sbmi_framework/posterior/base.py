"""The posterior of the static parameters: the interface and the code shared by all point layouts."""

import abc
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from ..diagnostics import Diagnostic
from ..errors import InputError, make_unknown_name_error
from ..numerics import Array, evaluate
from .derived import DerivedSummary
from .marginals import Marginal
from .points import Points
from .space import Space
lazy from .interim_summary import InterimSummary

LEVELS = (0.025, 0.5, 0.975)
"""The quantile levels that results report."""

_MAX_DRAW_COUNT = 100_000_000


class Precision(NamedTuple):
    """The Monte Carlo error of a posterior that is represented by an importance sample."""

    error_sd: float
    """The estimated error of the least precise reported quantile, in posterior standard deviations."""
    effective_points: float
    """The effective sample size."""


@attrs.frozen(eq=False, slots=False, repr=False)
class Posterior(abc.ABC):
    """The posterior distribution of the static parameters. Values are on the parameters' natural scale.

    With a heavy-tailed prior and few observations, the mean and standard deviation may depend on the extent of the
    points, so prefer quantiles.
    """

    _space: Space
    grid: Points
    """The points at which the density is evaluated: a `Grid` or an importance sample."""
    _log_density: Array
    """The unnormalised log density at each point, (grid.size,). It is -inf where the weight is zero."""
    _fixed: Mapping[str, float]
    _marginal_cache: dict[str, Marginal] = attrs.field(init=False, factory=dict)

    @property
    @abc.abstractmethod
    def weights(self) -> Array:
        """The probability mass of each point, of shape (grid.size,). The weights sum to one."""

    @property
    @abc.abstractmethod
    def log_normaliser(self) -> float:
        """The logarithm of the integral of the unnormalised density. For the evidence, see `Result.log_evidence`."""

    @abc.abstractmethod
    def _iter_diagnostics(self, adapting: bool) -> Iterator[Diagnostic]:
        """Yield a diagnostic for each way in which the points fail to represent the posterior.

        `adapting` says whether an adapter has already done all that it can, which changes the advice.
        """

    @abc.abstractmethod
    def _is_near_mass(self, point_mask: NDArray[np.bool_]) -> bool:
        """Return whether points in `point_mask` are close enough to the posterior mass to affect the result."""

    @abc.abstractmethod
    def _compute_marginal(self, index: int) -> Marginal:
        """Compute the marginal distribution of dimension `index` on the unconstrained scale."""

    @abc.abstractmethod
    def _find_mode(self) -> Array:
        """Return the mode on the unconstrained scale, of shape (dimensions, 1)."""

    @abc.abstractmethod
    def _sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw points on the unconstrained scale, of shape (dimensions, count)."""

    @abc.abstractmethod
    def _compute_interim_summary(self) -> InterimSummary:
        """Compute a fast approximate summary, with the quantiles at `LEVELS`."""

    @property
    def _precision(self) -> Precision | None:
        """The Monte Carlo error, or None if the points are deterministic."""
        return None

    @property
    def _point_count(self) -> int:
        """The number of points from which the estimates were computed."""
        return self.grid.size

    def _condense(self) -> Posterior:
        """Return a small copy to store or send, without cached arrays and without the space, which holds the priors."""
        return attrs.evolve(self, space=Space({}), grid=attrs.evolve(self.grid))  # type: ignore[misc]

    def _get_weighted_points(self) -> tuple[Array, Array]:
        """Return unconstrained points and normalised weights, dense enough to give any function's quantiles."""
        return self.grid.points, self.weights

    def __repr__(self) -> str:
        return f"<Posterior of {', '.join(self.names)} on {self.grid.size} points>"

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the free parameters."""
        return tuple(self._space.dimensions)

    @property
    def derived(self) -> tuple[str, ...]:
        """The names of the model's derived quantities, which `quantile`, `mean`, `sd` and `draw` also support."""
        return tuple(self._space._derived)

    @functools.cached_property
    def points(self) -> dict[str, Array]:
        """Each parameter's value at every point, by name, as arrays of shape (grid.size,)."""
        return dict(zip(self.names, self._space.on_grid(self.grid)[0], strict=True))

    def quantile(self, name: str, levels: Any) -> Any:
        """Compute marginal posterior quantiles.

        Parameters
        ----------
        name : str
            A parameter or a derived quantity.
        levels : float or array_like
            Probabilities in [0, 1].

        Returns
        -------
        float or ndarray
            The quantiles, with the shape of `levels`.

        Raises
        ------
        InputError
            If `name` is unknown or a level is outside [0, 1].
        """
        level_array = np.asarray(levels, dtype=float)
        if not ((level_array >= 0) & (level_array <= 1)).all():
            raise InputError(f"Quantile `levels` must lie between 0 and 1; got {levels}.")
        if name in self._fixed:
            return np.full(level_array.shape, self._fixed[name])[()]
        if name in self.derived:
            return self._derived_summaries[name].quantile(level_array)[()]
        unconstrained_quantiles = self._get_marginal(name).quantile(level_array)
        return np.asarray(self._space.dimensions[name].to_natural(unconstrained_quantiles))[()]

    def mean(self, name: str) -> float:
        """Compute a posterior mean.

        Parameters
        ----------
        name : str
            A parameter or a derived quantity.

        Returns
        -------
        float

        Raises
        ------
        InputError
            If `name` is unknown.
        """
        return self._compute_moments(name)[0]

    def sd(self, name: str) -> float:
        """Compute a posterior standard deviation.

        Parameters
        ----------
        name : str
            A parameter or a derived quantity.

        Returns
        -------
        float

        Raises
        ------
        InputError
            If `name` is unknown.
        """
        return self._compute_moments(name)[1]

    def marginal(self, name: str) -> tuple[Array, Array]:
        """Tabulate the marginal density of a parameter.

        Parameters
        ----------
        name : str
            A free parameter.

        Returns
        -------
        values : ndarray of shape (n,)
            Closely spaced values of the parameter.
        density : ndarray of shape (n,)
            The density at `values`.

        Raises
        ------
        InputError
            If `name` is not a free parameter.
        """
        marginal, dimension = self._get_marginal(name), self._space.dimensions[name]
        return dimension.to_natural(marginal.nodes), marginal.density * np.exp(-dimension.log_jacobian(marginal.nodes))

    def unconstrained_marginals(self) -> list[Marginal]:
        """Tabulate the marginal distribution of every free parameter on the unconstrained scale.

        Returns
        -------
        list of Marginal
            In the order of `names`. Each has the arrays `nodes`, `density` and `cdf`.
        """
        return [self._get_marginal(name) for name in self.names]

    def mode(self) -> dict[str, float]:
        """Find the mode of the joint density on the unconstrained scale (log variances, as in the paper).

        Returns
        -------
        dict of str to float
            The natural value of every parameter, including fixed ones.
        """
        return {
            **dict(zip(self.names, self._space.to_natural(self._find_mode())[:, 0].tolist(), strict=True)),
            **self._fixed,
        }

    def draw(self, count: int, seed: int | np.random.Generator | None = None) -> dict[str, Array]:
        """Draw independent samples from the joint posterior.

        Parameters
        ----------
        count : int
            The number of draws, from 1 to 100,000,000.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        dict of str to ndarray of shape (count,)
            The draws of every parameter and derived quantity.

        Raises
        ------
        InputError
            If `count` is not an integer in that range.
        """
        if not isinstance(count, int | np.integer) or not 1 <= count <= _MAX_DRAW_COUNT:
            raise InputError(
                f"The number of draws, `count`, must be an integer, at least 1 and at most {_MAX_DRAW_COUNT:,}; "
                f"got {count!r}."
            )
        natural_points = self._space.to_natural(self._sample(count, np.random.default_rng(seed)))
        fixed_draws = {name: np.full(count, value) for name, value in self._fixed.items()}
        return dict(zip(self.names, natural_points, strict=True)) | fixed_draws | self._evaluate_derived(natural_points)

    def _evaluate_derived(self, natural_points: Array) -> dict[str, Array]:
        """Evaluate each derived quantity at `natural_points`, (dimensions, n)."""
        values = evaluate(
            list(self._space._derived.values()), parameter=natural_points, cases=[np.zeros(natural_points.shape[1])]
        )
        return dict(zip(self.derived, values, strict=True))

    @functools.cached_property
    def _derived_summaries(self) -> dict[str, DerivedSummary]:
        points, weights = self._get_weighted_points()
        return {
            name: DerivedSummary.from_weighted_values(values, weights)
            for name, values in self._evaluate_derived(self._space.to_natural(points)).items()
        }

    def _compute_moments(self, name: str) -> tuple[float, float]:
        """Return `(mean, sd)` of a parameter or a derived quantity."""
        if name in self._fixed:
            return self._fixed[name], 0.0
        if name in self.derived:
            return self._derived_summaries[name].mean, self._derived_summaries[name].sd
        marginal = self._get_marginal(name)
        return marginal.moments(self._space.dimensions[name].to_natural(marginal.nodes))

    def _get_marginal(self, name: str) -> Marginal:
        if name not in self.names:
            raise make_unknown_name_error("free parameter", name, self.names)
        if name not in self._marginal_cache:
            self._marginal_cache[name] = self._compute_marginal(self.names.index(name))
        return self._marginal_cache[name]
