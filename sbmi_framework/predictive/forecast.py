"""The distribution of future observations, as marginals per step or as joint paths.

Forecasts, backtests and impact analyses all use it.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..contracts import ScaledFilter
from ..diagnostics import Diagnostic, DiagnosticCode
from ..distributions import StudentT
from ..errors import InferenceError
from ..models.equations import Equations
from ..models.profile import SimulatedProfiles
from ..models.simulation import compute_observation_noise
from ..numerics import Array
from .filtering import FilteringDistribution, Particles, make_rng
from .marginals import (
    BoundedDistribution,
    HurdleDistribution,
    PredictiveDistribution,
    mix_bounded_distributions,
    mix_distributions,
)
from .multi_step import MultiStepCache, SingleStepView

DEFAULT_PATH_COUNT = 20_000
_MAX_STEPS_AT_FULL_PATH_COUNT = 1000
# Each model gets a fraction of the paths equal to its probability, but at least this.
_MIN_PATH_FRACTION = 0.1
_STEP_CHUNK_SIZE = 32
# Warnings from a model with a lower probability are discarded.
_MIN_PROBABILITY_FOR_WARNINGS = 0.02
# Paths whose marginal distribution has winsorised moments are clipped at this quantile, unless the moments' limit is
# higher. Otherwise the exponential of one Student-t draw could dominate the mean of the paths.
_PATH_CLIPPING_LEVEL = 0.999
# The number of points per model from which the bounds of the paths are computed.
_PATH_BOUND_POINT_COUNT = 128


class WeightedModel(NamedTuple):
    """One member of a forecast distribution."""

    probability: float
    filtering_distribution: FilteringDistribution
    rows: Array
    """The future rows, without observations. Each model has its own, because models differ in their inputs."""


class PathBounds(NamedTuple):
    """The support of the paths of the models that learn their scale. Each array has one value per row."""

    lower: Array
    upper: Array
    is_integer: Array
    moment_limits: Array
    """As in `BoundedDistribution`."""


class ForecastDistribution(NamedTuple):
    """A mixture of one or more models that have the same observation components and times."""

    members: Sequence[WeightedModel]

    @property
    def equations(self) -> Equations:
        return self.members[0].filtering_distribution.equations

    @property
    def rows(self) -> Array:
        return self.members[0].rows

    @property
    def weights(self) -> Array:
        probabilities = np.array([member.probability for member in self.members])
        return np.asarray(probabilities / probabilities.sum())

    @property
    def path_count(self) -> int:
        """The number of paths to simulate. A long horizon gets fewer, so that it takes seconds instead of minutes."""
        affordable_count = DEFAULT_PATH_COUNT * _MAX_STEPS_AT_FULL_PATH_COUNT // len(self.rows)
        return int(np.clip(affordable_count, DEFAULT_PATH_COUNT // 10, DEFAULT_PATH_COUNT))

    def iter_marginals(
        self, warnings: list[str], *, path_count: int | None = None, fast: bool = False
    ) -> Iterator[PredictiveDistribution]:
        """Iterate over each row's marginal distribution, and append any diagnostics to `warnings`.

        `path_count` overrides the default number of paths. For `fast`, see `FilteringDistribution.predict_observation`.
        """
        if all(member.filtering_distribution.filter.learns_scale for member in self.members):
            return self._iter_marginals_in_chunks()
        weights = self.weights
        path_counts = (
            np.round((path_count or self.path_count) * np.maximum(weights, _MIN_PATH_FRACTION)).astype(int).tolist()
        )
        member_predictions = [
            iter_predictions(
                filtering_distribution,
                rows,
                warnings if probability >= _MIN_PROBABILITY_FOR_WARNINGS else [],
                path_count=count,
                fast=fast,
            )
            for (probability, filtering_distribution, rows), count in zip(self.members, path_counts, strict=True)
        ]
        return (
            mix_distributions(weights, [marginal for marginal, _ in step_predictions])
            for step_predictions in zip(*member_predictions, strict=True)
        )

    def _iter_marginals_in_chunks(self) -> Iterator[PredictiveDistribution]:
        """Yield the marginals of models that learn their scale, solving for a chunk of steps at a time."""
        for step_count, member_marginals in _iter_chunk_marginals(self.members):
            cache = MultiStepCache(mix_distributions(self.weights, member_marginals))
            yield from (SingleStepView(cache, slice(step, step + 1)) for step in range(step_count))

    def compute_path_bounds(self) -> PathBounds | None:
        """Return the bounds of the mixture of the models that learn their scale, or None if there is no such model."""
        members = [
            WeightedModel(probability, model.resample(_PATH_BOUND_POINT_COUNT), rows)
            for probability, model, rows in self.members
            if model.filter.learns_scale
        ]
        if not members:
            return None
        weights = ForecastDistribution(members).weights
        chunks = []
        for step_count, marginals in _iter_chunk_marginals(members):
            mixture = mix_bounded_distributions(
                weights, [item.sizes if isinstance(item, HurdleDistribution) else item for item in marginals]
            )
            upper = np.maximum(mixture.moment_limits, mixture.quantiles(np.array([_PATH_CLIPPING_LEVEL]))[:, 0])
            chunks.append((mixture.lower_bounds, upper, np.full(step_count, mixture.is_integer), mixture.moment_limits))
        return PathBounds(*map(np.concatenate, zip(*chunks, strict=True)))

    def simulate_paths(self, count: int, rng: np.random.Generator, row_selection: Any = slice(None)) -> Iterator[Array]:
        """Yield the observations of `count` independent paths, (components, count), at each row in `row_selection`.

        Each path keeps its model and parameters throughout. A path that overflows is NaN from then on.
        """
        member_indices = rng.choice(len(self.members), count, p=self.weights)
        path_indices_by_member = [np.flatnonzero(member_indices == index) for index in range(len(self.members))]
        bounds = self.compute_path_bounds()
        simulations = [
            (path_indices, _simulate_observations(member, len(path_indices), bounds, rng))
            for path_indices, member in zip(path_indices_by_member, self.members, strict=True)
            if len(path_indices)
        ]
        is_selected = np.zeros(len(self.rows), dtype=bool)
        is_selected[row_selection] = True
        for is_row_selected in is_selected:
            observations = np.empty((self.equations.observation_size, count))
            for path_indices, simulation in simulations:
                observations[:, path_indices] = next(simulation)
            if is_row_selected:
                yield observations


def iter_predictions(
    filtering_distribution: FilteringDistribution,
    rows: Array,
    warnings: list[str],
    *,
    path_count: int = DEFAULT_PATH_COUNT,
    fast: bool = False,
) -> Iterator[tuple[PredictiveDistribution, FilteringDistribution | Particles]]:
    """Iterate over `(observation distribution, state distribution)` for each of `rows`.

    Linear Gaussian models are exact, and others are simulated. Diagnostics are appended to `warnings`. For `fast`, see
    `FilteringDistribution.predict_observation`.
    """
    if filtering_distribution.is_linear:
        return _iter_exact_predictions(filtering_distribution, rows, fast)
    return _iter_simulated_predictions(filtering_distribution, rows, warnings, path_count, fast)


def describe_lost_paths(finite_count: int, path_count: int, consequence: str = "are left out") -> list[Diagnostic]:
    """Return a list with the `lost_paths` warning, or an empty list if every path is finite."""
    if finite_count >= path_count:
        return []
    count_text = f"{path_count - finite_count:,} of {path_count:,}"
    message = f"{count_text} simulated paths overflowed or were undefined, and {consequence}."
    return [Diagnostic(DiagnosticCode.LOST_PATHS, message)]


def _iter_chunk_marginals(
    members: Sequence[WeightedModel],
) -> Iterator[tuple[int, list[BoundedDistribution | HurdleDistribution]]]:
    """Yield the length of each chunk of steps, and its marginals under each of `members`, which learn their scale."""
    while True:
        step_count = len(members[0].rows[:_STEP_CHUNK_SIZE])
        yield step_count, [model.predict_observations(rows[:step_count]) for _, model, rows in members]
        if step_count == len(members[0].rows):
            return
        members = [
            WeightedModel(probability, model.predict_state(rows[:step_count]), rows[step_count:])
            for probability, model, rows in members
        ]


def _simulate_observations(
    member: WeightedModel, count: int, bounds: PathBounds | None, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield each row's observations on `count` paths of one model, with the support that its filter assumes."""
    paths = _simulate_unbounded_observations(member, count, rng)
    filter, equations, *_, state = member.filtering_distribution
    if bounds is None or not isinstance(filter, ScaledFilter):
        yield from paths
        return
    nonzero_mask = (
        filter.draw_nonzero_mask(equations, state, member.rows, count, rng) if filter.has_mass_at_zero else None
    )
    for step, unbounded in enumerate(paths):
        observations = np.clip(unbounded, bounds.lower[step], bounds.upper[step])
        if bounds.is_integer[step]:
            observations = np.round(observations) + 0.0
        yield observations if nonzero_mask is None else np.where(nonzero_mask[step], observations, 0)


def _simulate_unbounded_observations(member: WeightedModel, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yield each row's observations on `count` paths of one model, (components, count), with NaN for lost paths."""
    filtering_distribution = member.filtering_distribution
    case_indices = rng.choice(len(filtering_distribution.weights), count, p=filtering_distribution.weights)
    particles = filtering_distribution.draw_particles_at(case_indices, rng)
    if filtering_distribution.equations.profiles is not None:
        yield from _simulate_with_profiles(member, case_indices, particles, rng)
        return
    finite_indices = np.arange(count)
    for row in member.rows:
        observations = np.full((filtering_distribution.equations.observation_size, count), np.nan)
        if len(finite_indices):
            particles = particles.predict_state(row, rng)
            finite_indices = finite_indices[np.isfinite(particles.x).all(axis=0)]
            particles = particles.drop_nonfinite()
            observations[:, finite_indices] = particles.draw_observation(row, rng)
        yield observations


def _simulate_with_profiles(
    member: WeightedModel, case_indices: Any, particles: Particles, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield each row's observations, when each path's residuals update its own copy of the seasonal tables."""
    filter, equations, _, parameters, state = member.filtering_distribution
    assert isinstance(filter, ScaledFilter), "`supports_profiles` requires a ScaledFilter"
    assert equations.profiles is not None
    effects = filter.profile_effects(equations, parameters, state, member.rows)
    changes = SimulatedProfiles(equations.profiles, particles.parameters)
    for step, row in enumerate(member.rows):
        particles = particles.predict_state(row, rng)
        particles.x[list(equations.profiles.components)] = effects[:, step, case_indices]
        changes.add_entries(particles.x, row)
        y = particles.draw_observation(row, rng)
        changes.update(
            particles.x, row, compute_observation_noise(equations, particles.parameters, particles.x, row, y)
        )
        yield y


def _iter_exact_predictions(
    filtering_distribution: FilteringDistribution, rows: Array, fast: bool
) -> Iterator[tuple[PredictiveDistribution, FilteringDistribution]]:
    for row in rows:
        marginal = filtering_distribution.predict_observation(row, fast=fast)
        filtering_distribution = filtering_distribution.predict_state(row)
        yield marginal, filtering_distribution


def _iter_simulated_predictions(
    filtering_distribution: FilteringDistribution, rows: Array, warnings: list[str], path_count: int, fast: bool
) -> Iterator[tuple[PredictiveDistribution, Particles]]:
    """Simulate full paths, each with its own parameters, so that no Gaussian approximation error accumulates."""
    rng = make_rng(int(rows[0, 0]))
    particles = filtering_distribution.draw_particles(path_count, rng)
    if _has_infinite_variance(particles, rows[0]):
        warnings.append(
            Diagnostic(
                DiagnosticCode.HEAVY_TAILS,
                "A StudentT with 2 degrees of freedom or fewer is likely, so the forecast has no sd, and "
                "perhaps no mean. Those columns describe only the simulated paths; read the quantiles.",
            )
        )
    # Any other distribution would be tabulated around the row's observation, which a forecast does not have.
    fast = fast and filtering_distribution.equations.has_gaussian_observation
    for step, row in enumerate(rows, start=1):
        particles = particles.predict_state(row, rng).drop_nonfinite()
        if not particles.x.size:
            raise InferenceError(
                f"Every simulated path overflows or is undefined by step {step}. Forecast fewer steps."
            )
        yield particles.predict_observation(row, rng, fast=fast), particles
    warnings += describe_lost_paths(particles.x.shape[1], path_count)


def _has_infinite_variance(particles: Particles, row: Array) -> bool:
    """Return whether over 5% of the particles have a Student-t distribution with at most 2 degrees of freedom."""
    equations = particles.equations
    distributions = [*equations.transition.walk(), *equations.observation.walk()]
    dfs = [*distribution.df for distribution in distributions if isinstance(distribution, StudentT)]
    return bool((particles.make_evaluator(row)(dfs) <= 2).any(axis=0).mean() > 0.05)
