"""Weighted expectation-maximisation (EM) for a Student-t mixture, and two ways to add components to the mixture."""

import math

import numpy as np

from sbmi_framework.numerics import Array
from sbmi_framework.numerics.weighted import compute_stratified_levels, select_indices_unnormalised
lazy from sbmi_framework.numerics.elementwise import compute_exp, compute_log

from .mixture import DEGREES_OF_FREEDOM, ProposalMixture, compute_inverse_powers, compute_monomials, get_lower_indices

_MIN_COMPONENT_WEIGHT = 1e-4
# The cap on the ratio of target to mixture density at a point. Without it, a single point would dominate the fit.
_MAX_DENSITY_RATIO = 50.0
_RIDGE_INFLATION = 3.0


class WeightedSample:
    """A weighted sample to which a mixture is fitted.

    `points` has shape (dimensions, n), and `weights` has shape (n,) and sums to one. `log_target`, of shape (n,), is
    the unnormalised log target density. With it, points are upweighted where the mixture is below the target.

    Standard EM minimises the Kullback-Leibler divergence, which is insensitive to a small region that the mixture
    misses. The variance of importance weights is sensitive to it. Multiplying each weight by sqrt(target / mixture)
    minimises the Rényi divergence of order 1.5 instead.
    """

    def __init__(self, points: Array, weights: Array, log_target: Array | None = None) -> None:
        self.points = points
        self.weights = weights
        self._log_target = log_target
        self._monomials = compute_monomials(points)

    def run_em_step(self, mixture: ProposalMixture, prior_size: float = 0.5) -> ProposalMixture:
        """Return `mixture` after one EM step, without the components whose weight has become negligible.

        The previous scale matrix acts as a prior worth `prior_size` points per dimension, so a component with few
        points changes little.
        """
        dimension_count = len(self.points)
        rows, columns = get_lower_indices(dimension_count)
        responsibilities, bases, _ = self._compute_responsibilities(mixture)
        masses = responsibilities.sum(axis=1)
        is_retained = masses > _MIN_COMPONENT_WEIGHT
        effective_sizes = (
            masses[is_retained] ** 2 / np.einsum("kn,kn->k", responsibilities, responsibilities)[is_retained]
        )
        # The expected latent precision of a point under a Student-t component is proportional to 1 / base.
        responsibilities /= bases
        moments = (responsibilities @ self._monomials.T)[is_retained]
        moments /= moments[:, -1:]
        centres = moments[:, -dimension_count - 1 : -1]
        second_moments = np.empty((len(effective_sizes), dimension_count, dimension_count))
        second_moments[:, rows, columns] = second_moments[:, columns, rows] = moments[:, : len(rows)]
        # The inflated diagonal keeps the difference positive definite despite rounding.
        scales = second_moments * (1 + 1e-12 * np.eye(dimension_count)) - centres[:, :, None] * centres[:, None]
        if self._log_target is not None:
            # A component with few points is usually at the end of a ridge, which extends beyond those points.
            scales *= 1 + _RIDGE_INFLATION * dimension_count / (effective_sizes[:, None, None] + dimension_count)
        data_fraction = (effective_sizes / (effective_sizes + prior_size * dimension_count + 2))[:, None, None]
        roots = mixture.roots[is_retained]
        roots = compute_cholesky(data_fraction * scales + (1 - data_fraction) * roots @ roots.mT)
        return ProposalMixture(masses[is_retained] / masses[is_retained].sum(), centres, roots)

    def split_components(self, mixture: ProposalMixture, count: int) -> ProposalMixture:
        """Split the `count` components with the largest mass times squared skewness, each along its skew direction."""
        responsibilities, bases, _ = self._compute_responsibilities(mixture)
        masses = responsibilities.sum(axis=1) + 1e-300
        # Mean deviations weighted by the (capped) squared distance are third moments.
        responsibilities *= np.minimum(bases - DEGREES_OF_FREEDOM, 10 * len(self.points))
        third_moments = responsibilities @ self.points.T - responsibilities.sum(axis=1, keepdims=True) * mixture.centres
        skews = np.linalg.solve(mixture.roots, third_moments[..., None]) / masses[:, None, None]
        skew_norms = np.linalg.norm(skews, axis=(1, 2))
        split_indices = np.argsort(-masses * (skew_norms**2 + 0.01), kind="stable")[:count]
        roots = mixture.roots[split_indices]
        shifts = 0.6 * roots @ skews[split_indices] / (skew_norms[split_indices, None, None] + 1e-300)
        halves = ProposalMixture(
            mixture.weights[split_indices] / 2,
            mixture.centres[split_indices] - shifts[..., 0],
            compute_cholesky(roots @ roots.mT - shifts @ shifts.mT),
        )
        # One half of each split component is appended, and the other replaces the original.
        weights, centres, roots = (np.concatenate(arrays) for arrays in zip(mixture, halves, strict=True))
        weights[split_indices] = halves.weights
        roots[split_indices] = halves.roots
        centres[split_indices] += shifts[..., 0]
        return ProposalMixture(weights, centres, roots)

    def insert_components(self, mixture: ProposalMixture, count: int) -> ProposalMixture:
        """Add up to `count` components, at points sampled by their contribution to the variance of the weights."""
        responsibilities, _, density_ratios = self._compute_responsibilities(mixture)
        variance_contributions = self.weights * np.maximum(density_ratios - 1, 1e-9)
        indices = np.unique(select_indices_unnormalised(variance_contributions, compute_stratified_levels(count)))
        roots = 0.8 * mixture.roots[responsibilities[:, indices].argmax(axis=0)]
        added = ProposalMixture(np.full(len(indices), 1 / len(indices)), self.points[:, indices].T, roots)
        return mixture.merge(added, 0.5 * len(indices) / (len(indices) + len(mixture.weights)))

    def _compute_responsibilities(self, mixture: ProposalMixture) -> tuple[Array, Array, Array]:
        """Run the E-step, and return `(responsibilities, bases, density_ratios)`.

        `responsibilities`, of shape (components, n), includes the point weights and sums to one. `bases`, of the same
        shape, is the degrees of freedom plus the squared Mahalanobis distance. `density_ratios`, of shape (n,), is
        target over mixture density, scaled to a weighted geometric mean of one; it is all ones without `log_target`.
        """
        bases = mixture.compute_base_coefficients() @ self._monomials
        bases.clip(DEGREES_OF_FREEDOM, math.inf, out=bases)
        twice_exponent = DEGREES_OF_FREEDOM + len(self.points)
        responsibilities, min_bases = compute_inverse_powers(
            bases * mixture.compute_base_factors()[:, None], twice_exponent
        )
        totals = responsibilities.sum(axis=0)
        weights = self.weights
        density_ratios = np.ones(len(weights))
        if self._log_target is not None:
            log_ratios = self._log_target + twice_exponent / 2 * compute_log(min_bases) - compute_log(totals)
            density_ratios = compute_exp(np.minimum(log_ratios - weights @ log_ratios, 30))
            weights = weights * np.sqrt(np.minimum(density_ratios, _MAX_DENSITY_RATIO))
        responsibilities *= weights / (weights.sum() * totals)
        return responsibilities, bases, density_ratios


def compute_cholesky(scales: Array) -> Array:
    """Return the Cholesky factor of a matrix or a stack, with diagonal jitter so that rounding cannot make it fail."""
    identity = np.eye(scales.shape[-1])
    return np.asarray(np.linalg.cholesky(scales * (1 + 1e-10 * identity) + 1e-290 * identity))
