"""Fitting the proposal distribution to weighted points, by a few EM steps from the previous proposal.

The last component of a fitted mixture is a defensive one. It spans the entire posterior, and so covers the regions
that the other components miss.
"""

import math
from collections.abc import Sequence

import numpy as np

import sbmi_framework as sbmi
lazy from sbmi_framework.numerics.elementwise import compute_log

from .em import WeightedSample, compute_cholesky
from .mixture import ProposalMixture
from .proposal import ProposalDistribution, SkewTransform
from .targets import compute_quantile_weights, compute_tempered_weights, compute_tempering_power, thin_sample

_DEFENSIVE_WEIGHT = 0.06
_DEFENSIVE_SCALE = 1.5
# Limits on the component count. The online proposal is refitted often, so it has the lowest.
_MAX_ONLINE_COMPONENTS = 3
_MAX_RESULT_COMPONENTS = 10
_MAX_LARGE_SAMPLE_COMPONENTS = 32
_LARGE_SAMPLE_SIZE = 30_000
_EM_STEPS_PER_STAGE = 4
# An online fit has few effective points, so the previous scale matrix counts as this many points per dimension.
_ONLINE_PRIOR_SIZE = 2.0
# The effective sample size per parameter that is required to target the quantiles.
_MIN_ESS_PER_PARAMETER = 100
# The weight of the tempered posterior in a target that is otherwise optimised for the quantiles.
_TEMPERED_FRACTION = 0.2
# This fraction of the weight is divided equally among the components, so that a minor mode is still sampled.
_UNIFORM_FRACTION = 0.1
# A mode whose log mass is further below the total gets no component.
_MAX_MODE_DEFICIT_NATS = 10.0


def fit_proposal(previous: ProposalDistribution | None, check: sbmi.ScatterCheck) -> ProposalDistribution:
    """Fit a proposal to the points of `check`, starting from `previous`, or from one component if that is None."""
    dimension_count, point_count = check.points.shape
    weights = compute_tempered_weights(check)
    log_target = None
    # Targeting the tail quantiles requires a sample that resolves them.
    targets_quantiles = (
        check.thorough
        and _MIN_ESS_PER_PARAMETER * dimension_count * (weights @ weights) < 1
        and check.share * point_count > 400
    )
    if targets_quantiles:
        weights = _TEMPERED_FRACTION * weights + (1 - _TEMPERED_FRACTION) * compute_quantile_weights(check)
        log_target = compute_log(weights + 1e-300) - check.log_volumes
    max_point_count = int(np.clip(point_count // 4, 600 * max(dimension_count, 8), 1500 * max(dimension_count, 8)))
    indices, weights = thin_sample(weights, max_point_count)
    points = check.points.take(indices, axis=1)
    transform = SkewTransform.from_sample(points, weights)
    z = transform.from_points(points)
    if log_target is not None:
        log_target = log_target[indices] + transform.compute_log_jacobian(z)
    sample = WeightedSample(z, weights, log_target)

    if previous is None:
        mixture = ProposalMixture(np.ones(1), np.zeros((1, dimension_count)), np.eye(dimension_count)[None])
    else:
        mixture = transform.pull_back(previous.transform.push_forward(_remove_defensive_component(previous.mixture)))
    # With more components than this, the estimation error of the scale matrices outweighs the better fit.
    max_components = int(1 / (weights @ weights) / (dimension_count * (dimension_count + 3) + 30))
    if not check.thorough:
        if len(mixture.weights) < min(max_components, _MAX_ONLINE_COMPONENTS):
            mixture = sample.split_components(sample.run_em_step(mixture), 1)
        return ProposalDistribution(
            transform, _add_defensive_component(sample.run_em_step(mixture, _ONLINE_PRIOR_SIZE))
        )

    mixture = sample.run_em_step(mixture)
    is_large = point_count > _LARGE_SAMPLE_SIZE
    max_components = min(max_components, _MAX_LARGE_SAMPLE_COMPONENTS if is_large else _MAX_RESULT_COMPONENTS)
    for stage in range(6 if is_large else 2):
        added_count = min(max_components - len(mixture.weights), max(len(mixture.weights) // 2, 2))
        if added_count > 0:
            # Insertion covers a region far from every component, and splitting follows a curved posterior.
            if targets_quantiles and stage % 2:
                mixture = sample.insert_components(mixture, added_count)
            else:
                mixture = sample.split_components(mixture, added_count)
        elif stage > 1:
            break
        for _ in range(_EM_STEPS_PER_STAGE):
            mixture = sample.run_em_step(mixture)
    return ProposalDistribution(transform, _add_defensive_component(mixture))


def add_mode_components(proposal: ProposalDistribution, check: sbmi.ScatterCheck) -> ProposalDistribution:
    """Run the mode search, and add a component for each mode of significant mass that `proposal` does not cover."""
    dimension_count = len(check.points)
    modes = check.modes()
    if not modes:
        return proposal
    log_sample_mass = float(np.logaddexp.reduce(check.log_prior + check.log_likelihood + check.log_volumes))
    log_total_mass = max(log_sample_mass, modes[0].log_mass)
    log_densities = proposal.log_density(np.column_stack([mode.point for mode in modes]))
    uncovered_modes = [
        mode
        for mode, log_density in zip(modes, log_densities, strict=True)
        if mode.log_mass > log_total_mass - _MAX_MODE_DEFICIT_NATS
        and mode.height - log_density > log_total_mass + 2 + dimension_count / 8
    ][:_MAX_RESULT_COMPONENTS]
    if not uncovered_modes:
        return proposal
    masses = np.exp([mode.log_mass - log_total_mass for mode in uncovered_modes])
    power = compute_tempering_power(dimension_count)
    roots = np.array([compute_cholesky(mode.root @ mode.root.T / power) for mode in uncovered_modes])
    added = ProposalMixture(masses / masses.sum(), np.array([mode.point for mode in uncovered_modes]), roots)
    added_weight = masses.sum() / (masses.sum() + math.exp(log_sample_mass - log_total_mass))
    mixture = proposal.transform.push_forward(_remove_defensive_component(proposal.mixture))
    mixture = mixture.merge(added, float(np.clip(added_weight, 0.1, 0.9)))
    # The skew was estimated without these modes, and could distort them.
    affine_transform = proposal.transform._replace(skew=0 * proposal.transform.skew)
    return ProposalDistribution(affine_transform, _add_defensive_component(affine_transform.pull_back(mixture)))


def has_minor_mode(modes: Sequence[sbmi.Mode]) -> bool:
    """Return whether the second of `modes`, in order of decreasing mass, has significant mass."""
    return len(modes) > 1 and modes[1].log_mass > modes[0].log_mass - _MAX_MODE_DEFICIT_NATS


def _add_defensive_component(mixture: ProposalMixture) -> ProposalMixture:
    """Shrink the weights towards uniform, and append a component with the mixture's centre and an inflated scale."""
    weights = (1 - _UNIFORM_FRACTION) * mixture.weights + _UNIFORM_FRACTION / len(mixture.weights)
    centre = weights @ mixture.centres
    deviations = mixture.centres - centre
    scale = np.tensordot(weights, mixture.roots @ mixture.roots.mT, 1) + (deviations.T * weights) @ deviations
    defensive = ProposalMixture(np.ones(1), centre[None], _DEFENSIVE_SCALE * compute_cholesky(scale)[None])
    return mixture._replace(weights=weights).merge(defensive, _DEFENSIVE_WEIGHT)


def _remove_defensive_component(mixture: ProposalMixture) -> ProposalMixture:
    return ProposalMixture(mixture.weights[:-1] / (1 - _DEFENSIVE_WEIGHT), mixture.centres[:-1], mixture.roots[:-1])
