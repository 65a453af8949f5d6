"""Tempered sequential Monte Carlo: particles move from the prior to the posterior as the likelihood's power rises to 1.

It is independent of the online points and of the mode search, so it can find mass that both missed. The MCMC kernel is
differential evolution (ter Braak 2006), whose steps adapt to the shape of the population.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...numerics import Array
from ...numerics.weighted import compute_stratified_levels, select_indices
from ...posterior.importance_sample import compute_effective_sample_size
from ..replay import Evaluator
from .proposal_sampling import draw_sample

EVALUATIONS_PER_PARTICLE = 128
"""The approximate number of likelihood evaluations per particle in one run."""

_MAX_STAGES = 60
_MOVES_PER_STAGE = 8
_TARGET_ESS_FRACTION = 0.6
# Populations from this power on are retained, since they contain the tails and the minor modes.
_MIN_RETAINED_POWER = 0.25


class WeightedSample(NamedTuple):
    """Weighted points. A point's log weight is `log_prior + log_likelihood + log_volumes`."""

    points: Array
    log_prior: Array
    log_likelihood: Array
    log_volumes: Array


class _Population(NamedTuple):
    points: Array
    log_prior: Array
    log_likelihood: Array

    @classmethod
    def from_points(cls, evaluator: Evaluator, points: Array) -> _Population:
        values = evaluator.evaluate_points(points)
        return cls(points, values.log_prior, np.fmax(values.log_likelihood, -math.inf))

    def take(self, indices: NDArray[np.intp]) -> _Population:
        return _Population(*(array.take(indices, axis=-1) for array in self))


def run_tempered_smc(evaluator: Evaluator, size: int, rng: np.random.Generator) -> WeightedSample | None:
    """Return the last populations of `size` particles, weighted for the posterior, or None on failure."""
    population = _Population.from_points(evaluator, draw_sample(evaluator.config, None, size, rng).points)
    power = 0.0
    log_normaliser = 0.0
    retained = []
    for _ in range(_MAX_STAGES):
        log_likelihood = np.where(population.log_prior > -math.inf, population.log_likelihood, -math.inf)
        if not np.isfinite(log_likelihood).any():
            break
        increment = _find_power_increment(log_likelihood, 1 - power)
        power += increment
        log_weights = increment * log_likelihood
        log_weight_sum = float(np.logaddexp.reduce(log_weights))
        log_normaliser += log_weight_sum - math.log(size)
        levels = compute_stratified_levels(size, rng.random())
        population = population.take(select_indices(np.exp(log_weights - log_weight_sum), levels))
        for move_index in range(_MOVES_PER_STAGE):
            population = _run_metropolis_step(evaluator, population, power, rng)
            if power >= _MIN_RETAINED_POWER and move_index % 2:
                retained.append((population, power, log_normaliser))
        if power >= 1 - 1e-9:
            return _pool_populations(retained)
    return None


def _find_power_increment(log_likelihood: Array, max_increment: float) -> float:
    """Return the largest increment of the power, up to `max_increment`, that retains the target ESS."""
    target_ess = _TARGET_ESS_FRACTION * np.isfinite(log_likelihood).sum()
    # Bisect on k in `max_increment * 2 ** (-k / 8)`. Discrete choices keep rounding errors from changing the result.
    too_large, small_enough = -1, 8000
    while small_enough - too_large > 1:
        middle = (too_large + small_enough) // 2
        if compute_effective_sample_size(max_increment * 2 ** (-middle / 8) * log_likelihood) >= target_ess:
            small_enough = middle
        else:
            too_large = middle
    return float(max_increment * 2 ** (-small_enough / 8))


def _run_metropolis_step(
    evaluator: Evaluator, population: _Population, power: float, rng: np.random.Generator
) -> _Population:
    """Run one Metropolis step for each particle, along the difference between two random particles."""
    parameter_count, size = population.points.shape
    # Half of the steps change only a few parameters, which suits a plateau of the likelihood.
    update_mask = (rng.random((parameter_count, size)) < 2 / parameter_count) | (rng.random(size) < 0.5)
    update_mask[rng.integers(parameter_count, size=size), np.arange(size)] = True
    step_scales = 2.38 / np.sqrt(2 * update_mask.sum(axis=0)) * np.exp(rng.uniform(-2, 0.3, size))
    # A step of the full difference moves a particle between modes.
    step_scales[rng.random(size) < 0.1] = 1
    differences = population.points[:, rng.permutation(size)] - population.points[:, rng.permutation(size)]
    candidates = _Population.from_points(evaluator, population.points + step_scales * update_mask * differences)
    with np.errstate(invalid="ignore"):
        log_acceptance_ratios = (
            candidates.log_prior
            - population.log_prior
            + power * (candidates.log_likelihood - population.log_likelihood)
        )
    is_accepted = log_acceptance_ratios > -rng.standard_exponential(size)
    return _Population(
        *(np.where(is_accepted, candidate, current) for candidate, current in zip(candidates, population, strict=True))
    )


def _pool_populations(retained: list[tuple[_Population, float, float]]) -> WeightedSample:
    """Weight the retained `(population, power, log_normaliser)` as a sample from their mixture distribution."""
    populations, powers, log_normalisers = zip(*retained, strict=True)
    points, log_prior, log_likelihood = (np.concatenate(array, axis=-1) for array in zip(*populations, strict=True))
    # Rounded like every input of an adapter, since fitting amplifies errors that depend on how the work was split.
    log_terms = np.outer(powers, log_likelihood.round(2)) - np.round(log_normalisers, 2)[:, None]
    log_intensity = log_prior + np.logaddexp.reduce(log_terms, axis=0) + math.log(len(log_prior) / len(retained))
    return WeightedSample(points, log_prior, log_likelihood, -log_intensity)
