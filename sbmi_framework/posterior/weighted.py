"""The posterior from an importance sample: self-normalised weights, Monte Carlo error and weight diagnostics."""

import copy
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from ..diagnostics import Diagnostic, DiagnosticCode
from ..numerics import Array, trapezoid_weights
from .base import LEVELS, Posterior, Precision
from .derived import DerivedSummary
from .importance_sample import ImportanceSample
from .interim_summary import InterimSummary, summarize_importance_sample
from .marginals import Marginal
from .space import Space
from .thinning import sample_stratified
lazy from ..numerics.elementwise import compute_exp

# Histogram bin edges in sd from the mean, evenly spaced in score / (_BIN_SCALE + |score|). Bins are 0.01 sd wide at the
# centre, and widen out to 30 sd for heavy tails.
_BIN_SCALE, _MAX_SCORE, _BIN_COUNT = 4.0, 30.0, 820
_BIN_POSITIONS = np.linspace(-1, 1, _BIN_COUNT + 1) * _MAX_SCORE / (_BIN_SCALE + _MAX_SCORE)
_BIN_EDGES = _BIN_SCALE * _BIN_POSITIONS / (1 - np.abs(_BIN_POSITIONS))
# The reported error is the largest standard error of any quantile times this factor.
_STANDARD_ERROR_MULTIPLIER = 2.0
# Among many similar quantiles, one exceeds that by chance. So the reported error is also at least the bound within
# which this fraction of the half samples keep all their quantiles.
_HALF_SAMPLE_COVERAGE = 0.8
_MIN_EFFECTIVE_POINTS = 50
# Vehtari et al., "Pareto smoothed importance sampling": above this shape parameter, more points hardly help.
_MAX_PARETO_SHAPE = 0.7
# A weight below this cannot move a 2.5% quantile by more than 0.02 sd, whatever the tail of the weights.
_NEGLIGIBLE_WEIGHT = 1e-3
_CONDENSED_SIZE = 2048
_MAX_KOLMOGOROV_SCORE = 3.0
_SMOOTHING_KERNEL = np.bartlett(51)


class SignedSample(NamedTuple):
    """Points, (dimensions, n), and their weights, which may be negative."""

    points: Array
    weights: Array


class _Strata(NamedTuple):
    """The location and scale of each parameter's histogram, and the proposal's CDFs at its inner bin edges."""

    means: Array
    sds: Array
    cdfs: Array


@attrs.frozen(eq=False, slots=False, repr=False)
class WeightedPosterior(Posterior):
    """A posterior whose log density is known at the points of an importance sample."""

    grid: ImportanceSample = attrs.field(kw_only=True)
    _searched_mode: Array | None = attrs.field(default=None, kw_only=True)
    """The point of highest density that a mode search has found, if any, (dimensions,)."""
    _control_variate: SignedSample | None = attrs.field(default=None, kw_only=True)
    """A correction of `weights`, with an expected sum of zero in any region. Its first points are those of `grid`."""
    _strata: _Strata | None = attrs.field(default=None, kw_only=True)
    """The bins by which the histograms are post-stratified. It excludes a control variate."""

    @functools.cached_property
    def _log_weights(self) -> Array:
        return self._log_density + self.grid.log_volumes

    @functools.cached_property
    def weights(self) -> Array:
        return compute_exp(self._log_weights - self.log_normaliser)

    @functools.cached_property
    def log_normaliser(self) -> float:
        max_log_weight = self._log_weights.max()
        return float(max_log_weight + np.log(compute_exp(self._log_weights - max_log_weight).sum()))

    @functools.cached_property
    def _quantile_sample(self) -> SignedSample:
        """The sample from which quantiles are estimated: that of `weights`, plus any control variate."""
        if self._control_variate is None:
            return SignedSample(self.grid.points, self.weights)
        weights = self._control_variate.weights.copy()
        weights[: self.grid.size] += self.weights
        return SignedSample(self._control_variate.points, weights / weights.sum())

    @functools.cached_property
    def _derived_summaries(self) -> dict[str, DerivedSummary]:
        summaries = super()._derived_summaries
        if self._control_variate is None or not summaries:
            return summaries
        points, weights = self._quantile_sample
        return {
            name: summaries[name]._replace(quantiles=DerivedSummary.from_weighted_values(values, weights).quantiles)
            for name, values in self._evaluate_derived(self._space.to_natural(points)).items()
        }

    @functools.cached_property
    def _precision(self) -> Precision:
        """The Monte Carlo error, by balanced repeated replication: how far quantiles move in half of the sets."""
        set_count = self.grid._set_count
        effective_count = self._effective_points
        if not self.names:
            return Precision(0.0, effective_count)
        if set_count < 2:
            # The standard error of a normal distribution's 2.5% quantile, from independent points.
            return Precision(_STANDARD_ERROR_MULTIPLIER * 2.67 / math.sqrt(effective_count), effective_count)
        quantiles = np.hstack([half_sample_quantiles for *_, half_sample_quantiles in self._histograms])
        deviations = np.abs(quantiles[1:] - quantiles[0])
        max_error = _STANDARD_ERROR_MULTIPLIER * np.sqrt(np.square(deviations).mean(axis=0)).max()
        return Precision(
            float(max(max_error, np.quantile(deviations.max(axis=1), _HALF_SAMPLE_COVERAGE))), effective_count
        )

    @functools.cached_property
    def _effective_points(self) -> float:
        return float(1 / np.square(self.weights).sum())

    def _post_stratify(self, compute_proposal_cdfs: Callable[[Array], Array | None]) -> WeightedPosterior:
        """Return a copy whose quantiles are more precise, given the marginal CDFs of the sample's proposal."""
        means, sds = self._compute_means_and_sds()
        cdfs = compute_proposal_cdfs(means[:, None] + sds[:, None] * _BIN_EDGES[1:-1])
        return self if cdfs is None else attrs.evolve(self, strata=_Strata(means, sds, cdfs))

    def _compute_means_and_sds(self) -> tuple[Array, Array]:
        """Return the mean and sd of each parameter on the unconstrained scale."""
        means = np.einsum("in,n->i", self.grid.points, self.weights)
        variances = [
            np.einsum("n,n", np.square(values - mean), self.weights)
            for values, mean in zip(self.grid.points, means, strict=True)
        ]
        return means, np.maximum(np.sqrt(variances), np.maximum(1e-12 * np.abs(means), 1e-150))

    @functools.cached_property
    def _histograms(self) -> list[tuple[Array, Array, Array]]:
        """For each parameter: `(bin edges, mass in each bin, half-sample quantiles)`."""
        set_count = self.grid._set_count
        histograms = []
        points, weights = self._quantile_sample
        set_offsets = np.tile(np.arange(set_count) * _BIN_COUNT, len(weights) // set_count)
        means, sds = self._strata[:2] if self._strata else self._compute_means_and_sds()
        for index, (mean, sd) in enumerate(zip(means, sds, strict=True)):
            bin_indices = _compute_bin_indices(points[index] - mean, sd, set_offsets)
            masses = np.bincount(bin_indices, weights, set_count * _BIN_COUNT).reshape(set_count, -1)
            if self._strata:
                counts = np.bincount(bin_indices, minlength=masses.size).reshape(masses.shape)
                masses = _correct_masses(masses, counts, self._strata.cdfs[index])
            histograms.append((mean + sd * _BIN_EDGES, masses.sum(axis=0), _compute_half_sample_quantiles(masses)))
        return histograms

    def _compute_marginal(self, index: int) -> Marginal:
        edges, signed_mass, _ = self._histograms[index]
        mass = np.diff(np.clip(np.maximum.accumulate(np.cumsum(signed_mass)), 0, signed_mass.sum()), prepend=0)
        # Only the density is smoothed, for plots. The CDF, and so the quantiles, use the unsmoothed weights.
        bandwidth = 60 * self._effective_points**-0.2
        kernel = np.exp(-0.5 * (np.arange(-200, 201) / bandwidth) ** 2)
        smoothed_mass = np.convolve(np.convolve(mass, [0.5, 0.5]), kernel, "same")
        occupied_bins = np.flatnonzero(mass > 1e-14)
        span = slice(occupied_bins[0], occupied_bins[-1] + 2)
        density = smoothed_mass[span] / smoothed_mass[span].sum() / trapezoid_weights(edges[span])
        return Marginal(edges[span], density, np.append(0, np.cumsum(mass))[span] / mass.sum())

    def _compute_moments(self, name: str) -> tuple[float, float]:
        if name not in self.names:
            return super()._compute_moments(name)
        values = self._space.dimensions[name].to_natural(self.grid.points[self.names.index(name)])
        mean = float(np.einsum("n,n", values, self.weights))
        return mean, math.sqrt(np.einsum("n,n", np.square(values - mean), self.weights))

    def _compute_interim_summary(self) -> InterimSummary:
        quantiles = summarize_importance_sample(self._space, self.grid, self.weights, np.array(LEVELS))
        is_resolved = bool(_MIN_EFFECTIVE_POINTS * (self.weights @ self.weights) < 1)
        return InterimSummary(self.weights, self.log_normaliser, quantiles, is_resolved)

    def _with_mode(self, point: Array) -> WeightedPosterior:
        """Return a copy with `point` as its mode. The copy retains the cached properties."""
        updated = copy.copy(self)
        object.__setattr__(updated, "_searched_mode", point)
        return updated

    def _find_mode(self) -> Array:
        return (
            self.grid.points[:, [self._log_density.argmax()]]
            if self._searched_mode is None
            else self._searched_mode[:, None]
        )

    def _sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.grid.points[:, rng.choice(self.grid.size, size=count, p=self.weights / self.weights.sum())]

    def _condense(self) -> Posterior:
        if self.grid.size <= _CONDENSED_SIZE:
            return super()._condense()
        indices = sample_stratified(self.grid.points, self.weights, np.random.default_rng(0).random(_CONDENSED_SIZE))
        sample = ImportanceSample(
            self.grid.points[:, indices], np.zeros(_CONDENSED_SIZE), None, original_size=self._point_count
        )
        moments = {name: self._compute_moments(name) for name in (*self._fixed, *self.names, *self.derived)}
        estimates = _Estimates(
            self.log_normaliser, self._precision, self.unconstrained_marginals(), moments, self._derived_summaries
        )
        return _CondensedPosterior(
            Space({}),
            sample.log_volumes,
            self._fixed,
            grid=sample,
            searched_mode=self._find_mode()[:, 0],
            estimates=estimates,
        )

    def _iter_diagnostics(self, adapting: bool) -> Iterator[Diagnostic]:
        effective_count, max_weight = self._effective_points, self.weights.max()
        # Only a snapshot has enough points to estimate the tail of the weights.
        has_heavy_tail = (
            self.grid._set_count > 1
            and max_weight > _NEGLIGIBLE_WEIGHT
            and _estimate_pareto_shape(self.weights) > _MAX_PARETO_SHAPE
        )
        if (self.names and effective_count < _MIN_EFFECTIVE_POINTS) or has_heavy_tail:
            yield Diagnostic(
                DiagnosticCode.UNEVEN_WEIGHTS,
                f"A few points dominate the importance weights: the largest weight is {max_weight:.1%}, and the "
                f"effective sample size is {effective_count:,.0f}. Part of the posterior may be missed. Compare with "
                "another --seed, raise the adapter's points, or narrow the priors.",
            )

    def _is_near_mass(self, point_mask: NDArray[np.bool_]) -> bool:
        """Return whether `point_mask` marks over 0.5% of the points in the bounding box of the significant points."""
        if not point_mask.any():
            return False
        significant_points = self.grid.points[:, self.weights > 0.1 / self.grid.size]
        low, high = significant_points.min(axis=1, keepdims=True), significant_points.max(axis=1, keepdims=True)
        is_inside = ((self.grid.points >= low) & (self.grid.points <= high)).all(axis=0)
        return bool((point_mask & is_inside).sum() > 0.005 * is_inside.sum())


class _Estimates(NamedTuple):
    """Estimates computed from the full importance sample."""

    log_normaliser: float
    precision: Precision
    marginals: list[Marginal]
    moments: Mapping[str, tuple[float, float]]
    derived_summaries: dict[str, DerivedSummary]


@attrs.frozen(eq=False, slots=False, repr=False)
class _CondensedPosterior(WeightedPosterior):
    """The full sample's estimates, and an equally weighted subsample that preserves the dependence of parameters."""

    _estimates: _Estimates = attrs.field(kw_only=True)

    @functools.cached_property
    def weights(self) -> Array:
        return np.full(self.grid.size, 1 / self.grid.size)

    @functools.cached_property
    def log_normaliser(self) -> float:
        return self._estimates.log_normaliser

    @functools.cached_property
    def _precision(self) -> Precision:
        return self._estimates.precision

    @functools.cached_property
    def _derived_summaries(self) -> dict[str, DerivedSummary]:
        return self._estimates.derived_summaries

    @property
    def _point_count(self) -> int:
        return self.grid._original_size or self.grid.size

    def _compute_marginal(self, index: int) -> Marginal:
        return self._estimates.marginals[index]

    def _compute_moments(self, name: str) -> tuple[float, float]:
        return self._estimates.moments.get(name) or super()._compute_moments(name)

    def _sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw through the subsample's ranks (its empirical copula), so that draws follow the marginals' far tails."""
        ranks = self.grid.points.argsort(axis=1, kind="stable").argsort(axis=1)
        levels = (ranks[:, rng.integers(self.grid.size, size=count)] + rng.random(count)) / self.grid.size
        return np.array(
            [marginal.quantile(level) for marginal, level in zip(self._estimates.marginals, levels, strict=True)]
        )


def _compute_bin_indices(deviations: Array, sd: float, offsets: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return `offsets` plus the index in `_BIN_EDGES` of the bin of each deviation. `deviations` is overwritten."""
    max_deviation = (_MAX_SCORE - 0.01) * sd
    positions = np.clip(deviations, -max_deviation, max_deviation, out=deviations)
    positions /= np.abs(positions) + _BIN_SCALE * sd
    positions *= _BIN_COUNT / 2 / _BIN_POSITIONS[-1]
    positions += _BIN_COUNT / 2
    return positions.astype(np.intp) + offsets


def _correct_masses(masses: Array, counts: NDArray[np.intp], inner_cdf: Array) -> Array:
    """Correct `masses`, (sets, bins), for the difference between the expected and the actual `counts` of points.

    The difference has an expected value of zero. It is multiplied by the mean weight of the points near the bin.
    """
    total_counts = counts.sum(axis=0)
    point_count = int(total_counts.sum())
    # A subclass of an adapter may inherit CDFs that do not describe its draws, which this Kolmogorov test detects.
    if np.abs(np.cumsum(total_counts[:-1]) / point_count - inner_cdf).max() > _MAX_KOLMOGOROV_SCORE / point_count**0.5:
        return masses
    local_masses, local_counts = (
        np.convolve(sums, _SMOOTHING_KERNEL, "same") for sums in (masses.sum(0), total_counts)
    )
    expected_counts = np.diff(inner_cdf, prepend=0, append=1) * (point_count / len(masses))
    return np.asarray(masses + local_masses / (local_counts + 1e-9) * (expected_counts - counts))


@functools.cache
def _make_half_sample_design(set_count: int) -> Array:
    """Return 0/1 rows that select replicate sets: first all sets, then both halves of each Hadamard matrix row.

    `set_count` must be a power of two.
    """
    parity = np.bitwise_count(np.arange(1, set_count)[:, None] & np.arange(set_count)) % 2
    return np.vstack([np.ones(set_count), parity, 1 - parity])


def _compute_half_sample_quantiles(masses: Array) -> Array:
    """Return the quantiles at `LEVELS`, in sd, of each half sample of `masses`, (sets, bins).

    Bins are merged in fours, which is precise enough to measure the variation.
    """
    edges = _BIN_EDGES[::4]
    coarse_masses = masses[:, ::4] + masses[:, 1::4] + masses[:, 2::4] + masses[:, 3::4]
    cumulative_masses = _make_half_sample_design(len(masses)) @ np.cumsum(coarse_masses, axis=1)
    # Negative weights can make a CDF decrease.
    cumulative_masses = np.clip(np.maximum.accumulate(cumulative_masses, axis=1), 0, cumulative_masses[:, -1:])
    # Offsetting each row's CDF above the previous row's lets one call interpolate all rows.
    row_offsets = 2 * np.arange(len(cumulative_masses))[:, None]
    offset_cdfs = np.hstack([row_offsets, row_offsets + cumulative_masses / (cumulative_masses[:, -1:] + 1e-300)])
    return np.asarray(np.interp(row_offsets + LEVELS, offset_cdfs.ravel(), np.tile(edges, len(cumulative_masses))))


def _estimate_pareto_shape(weights: Array) -> float:
    """Estimate the generalised Pareto shape of the largest `weights`, by Zhang and Stephens's posterior mean."""
    tail_size = int(3 * math.sqrt(len(weights)))
    largest_weights = np.sort(np.partition(weights, -tail_size - 1)[-tail_size - 1 :])
    exceedances = largest_weights[1:] - largest_weights[0]
    if not (quartile := exceedances[tail_size // 4]) > 0:
        return math.inf
    rates = 1 / exceedances[-1] + (1 - np.sqrt(50 / (np.arange(50) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * exceedances).mean(axis=1)
    profile_log_likelihoods = tail_size * (np.log(-rates / shapes) - shapes - 1)
    return float(
        np.log1p(
            -np.average(rates, weights=np.exp(profile_log_likelihoods - profile_log_likelihoods.max())) * exceedances
        ).mean()
    )
