"""Suspending the members of an average whose probability has vanished, at scheduled observation counts.

A suspended member keeps its state. It processes the rows that it missed, and runs again, if another member drops out,
if the running members start to predict worse than it did, or before those rows are discarded from the history.
"""

import math

import attrs
import numpy as np

from ...models.time_steps import get_seasonal_periods
from ...numerics import Array
from ..evidence import is_evidence_rule
from ..fit import Dropout, Fit, FitStep, Member
from ..model_fit import ModelFit
from ..placement import get_placement

_MIN_CHECK_INTERVAL = 128
# On a long series, there are this many checks each time that its length doubles.
_CHECKS_PER_DOUBLING = 8
_FIRST_CHECK = 256
# A member spends its first seasonal cycle on learning the season, and needs the next ones to recover that loss.
_MIN_SEASONAL_CYCLES = 3


def extend_with_suspension(fit: Fit, rows: Array, step: FitStep = Fit.step_members) -> Fit:
    """Apply `Fit.extend`, and suspend or resume members at each scheduled check."""
    min_probability = 0.0 if fit.selection is None else fit.selection.average.suspend_below
    # With forgetting, any member can take the lead within a few half-lives.
    if not min_probability or fit.config.discount.has_forgetting:
        return fit.extend(rows, step)
    while len(rows):
        next_check = _compute_next_check(fit.observation_count)
        chunk_length = next_check - fit.observation_count
        chunk, rows = rows[:chunk_length], rows[chunk_length:]
        extended_fit = fit.extend(chunk, step)
        if extended_fit.suspended_indices and extended_fit.stored_rows is None:
            extended_fit = fit.resume_members(fit.suspended_indices).extend(chunk, step)
        fit = extended_fit
        if fit.observation_count == next_check:
            fit = _check_members(fit, min_probability)
    return fit


def _compute_next_check(observation_count: int) -> int:
    interval = max(2 ** observation_count.bit_length() // (2 * _CHECKS_PER_DOUBLING), _MIN_CHECK_INTERVAL)
    return max((observation_count // interval + 1) * interval, _FIRST_CHECK)


def _check_members(fit: Fit, min_probability: float) -> Fit:
    """Resume the members that may have regained the lead, then suspend those whose probability has vanished."""
    if (stored_rows := fit.stored_rows) is None or not is_evidence_rule(fit.config.runner.rule):
        return fit
    observed_counts = np.isfinite(fit.config.equations.observed(stored_rows)).any(axis=1).cumsum()

    def extrapolate_log_mass(model_fit: ModelFit) -> float:
        """Assume that the missed rows have the same mean log density as the processed ones."""
        return _compute_log_mass(model_fit) * float(
            observed_counts[-1] / observed_counts[model_fit.observation_count - 1]
        )

    best_log_mass = max(map(_compute_log_mass, fit.fits))
    fit = fit.resume_members(
        [index for index in fit.suspended_indices if extrapolate_log_mass(fit.members[index].fit) > best_log_mass]
    )

    log_masses = {index: _compute_log_mass(model_fit) for index, model_fit in fit.running_fits.items()}
    min_log_mass = max(log_masses.values()) + math.log(min_probability)
    dropout = Dropout(fit.observation_count + 1, f"its probability was below {min_probability:g}.", broke_down=False)
    for index, log_mass in log_masses.items():
        longest_period = max(get_seasonal_periods(fit.members[index].fit.config.model), default=1)
        if log_mass < min_log_mass and observed_counts[-1] >= _MIN_SEASONAL_CYCLES * longest_period:
            members = list(fit.members)
            # Its records would lack the missed rows. They can be computed again from the history.
            members[index] = Member(members[index].name, members[index].fit._replace(records=None), dropout)
            reduced_fit = attrs.evolve(fit, members=tuple(members))
            # The other members must store the rows exactly as this one would have received them.
            if reduced_fit.stored_rows is not None and reduced_fit.time_requirements == fit.time_requirements:
                fit = reduced_fit
    return fit


def _compute_log_mass(model_fit: ModelFit) -> float:
    config, inference_state = model_fit.get_or_initialize_state()
    return inference_state.offset + get_placement(config).build_posterior(config, inference_state).log_normaliser
