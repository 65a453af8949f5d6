"""Recovery from a poor proposal, when the independent sets of points drawn from it disagree.

New proposals are fitted to the pool of all points so far, which is much larger than the sample of a usual round. Each
point is weighted as a draw from the mixture of all proposals (Cornuet et al., "Adaptive multiple importance sampling").
If that is insufficient, tempered sequential Monte Carlo explores again from the prior. The pool only determines the
proposal: the result uses new points.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...contracts import Mode
from ...numerics import Array
from ...posterior.weighted import WeightedPosterior
from ..cache import ConvergedPoints
from ..config import ResolvedConfig
from ..modes import find_additional_modes
from ..replay import Evaluator
from ..state import InferenceState
from .adaptation import build_check, move_to_sample
from .proposal_sampling import (
    compute_pilot_size,
    compute_point_budget,
    compute_proposal_log_density,
    draw_sample,
    get_adapter,
)
from .tempering import EVALUATIONS_PER_PARTICLE, WeightedSample, run_tempered_smc

_MIN_PARTICLES_PER_PARAMETER = 8
_MAX_PARTICLE_COUNT = 2048
_MAX_ROUND_SIZE = 2**15
_MAX_TRIAL_SIZE = 2**17
_START_COUNT = 24


class ProposalRecovery:
    """The pool of points evaluated at one observation count. Each attempt at recovery adds to it."""

    def __init__(self, config: ResolvedConfig, evaluator: Evaluator, observation_count: int) -> None:
        self._config = config
        self._evaluator = evaluator
        self._rng = config.create_rng(observation_count, "recovery")
        self._pool = WeightedSample(np.empty((len(config.space.dimensions), 0)), *np.empty((3, 0)))
        self._pooled_proposals: list[tuple[Array | None, int]] = []

    def refit(self, pilot: ConvergedPoints, trial: WeightedPosterior) -> ConvergedPoints:
        """Return a pilot from a proposal fitted to the pool and `trial`, a sample from the poor proposal of `pilot`."""
        self._add_trial(trial, pilot.inference_state.offset)
        return self._fit_pilot(pilot, trial.grid._proposal, rounds=1)

    def explore_and_refit(self, pilot: ConvergedPoints, trial: WeightedPosterior) -> ConvergedPoints:
        """Like `refit`, but first run tempered SMC, if the budget allows, and search for modes from its points."""
        config = self._config
        inference_state, modes = pilot
        proposal = trial.grid._proposal
        self._add_trial(trial, inference_state.offset)
        particle_count = min(
            compute_point_budget(config, inference_state) // EVALUATIONS_PER_PARTICLE, _MAX_PARTICLE_COUNT
        )
        is_affordable = particle_count >= _MIN_PARTICLES_PER_PARAMETER * len(config.space.dimensions)
        if is_affordable and (sample := run_tempered_smc(self._evaluator, particle_count, self._rng)) is not None:
            modes = find_additional_modes(self._evaluator, modes, _select_start_points(sample))
            self._draw_into_pool(self._fit_proposal(None, sample, ()), inference_state)
        return self._fit_pilot(ConvergedPoints(inference_state, modes), proposal, rounds=3)

    def _fit_pilot(self, pilot: ConvergedPoints, proposal: Array | None, rounds: int) -> ConvergedPoints:
        """Alternate fitting to the pool and drawing into it `rounds` times, then draw a pilot sample."""
        config = self._config
        inference_state, modes = pilot
        proposal = self._fit_proposal(proposal, self._pool, modes)
        for _ in range(rounds):
            self._draw_into_pool(proposal, inference_state)
            proposal = self._fit_proposal(proposal, self._pool, ())
        sample = draw_sample(config, proposal, compute_pilot_size(config, inference_state), self._rng)
        return ConvergedPoints(
            move_to_sample(config, inference_state, self._evaluator, sample) or inference_state, modes
        )

    def _add_trial(self, trial: WeightedPosterior, offset: float) -> None:
        points, log_posterior = trial.grid.points[:, :_MAX_TRIAL_SIZE], trial._log_density[:_MAX_TRIAL_SIZE]
        log_prior = self._config.space.log_prior(points)
        self._add_to_pool(
            trial.grid._proposal,
            points,
            log_prior,
            log_posterior + offset - np.where(log_prior > -math.inf, log_prior, 0),
        )

    def _draw_into_pool(self, proposal: Array | None, inference_state: InferenceState) -> None:
        size = max(
            min(compute_point_budget(self._config, inference_state) // 8, _MAX_ROUND_SIZE),
            compute_pilot_size(self._config, inference_state),
        )
        points = draw_sample(self._config, proposal, size, self._rng).points
        values = self._evaluator.evaluate_points(points)
        self._add_to_pool(proposal, points, values.log_prior, np.fmax(values.log_likelihood, -math.inf))

    def _fit_proposal(self, proposal: Array | None, sample: WeightedSample, modes: Sequence[Mode]) -> Array | None:
        fitted_proposal = get_adapter(self._config).refit(
            build_check(proposal, *sample, is_thorough=True, modes=lambda: modes)
        )
        return proposal if fitted_proposal is None else fitted_proposal

    def _add_to_pool(self, proposal: Array | None, points: Array, log_prior: Array, log_likelihood: Array) -> None:
        """Add `points` to the pool. A point's volume is the reciprocal of the summed intensity of all proposals."""
        pool = self._pool
        self._pooled_proposals.append((proposal, points.shape[1]))
        old_log_intensity = np.logaddexp(
            -pool.log_volumes, self._compute_log_intensity(proposal, points.shape[1], pool.points)
        )
        new_log_intensity = np.logaddexp.reduce(
            [
                self._compute_log_intensity(pooled_proposal, count, points)
                for pooled_proposal, count in self._pooled_proposals
            ]
        )
        log_volumes = -np.concatenate([old_log_intensity, new_log_intensity])
        self._pool = WeightedSample(
            np.hstack([pool.points, points]),
            np.concatenate([pool.log_prior, log_prior]),
            np.concatenate([pool.log_likelihood, log_likelihood]),
            np.where(log_volumes < math.inf, log_volumes, 0),
        )

    def _compute_log_intensity(self, proposal: Array | None, count: int, points: Array) -> Array:
        """Return the log of the expected number of points per unit volume, for `count` draws from `proposal`."""
        return math.log(count) + compute_proposal_log_density(self._config, proposal, points)


def _select_start_points(sample: WeightedSample) -> Array:
    """Return starts for a mode search: the best point, and points from every stage of tempering."""
    best_index = (sample.log_prior + sample.log_likelihood).round(3).argmax()
    return sample.points[:, [best_index, *np.linspace(0, sample.points.shape[1] - 1, _START_COUNT).astype(int)]]
