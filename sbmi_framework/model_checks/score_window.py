"""The latest rows of a stream, with a filter at a single parameter point that computes their normal scores.

Unlike the engine's filters it can skip rows, so that an outlier does not distort the scores of the rows after it.
"""

import math

import attrs
import numpy as np

from ..inference.config import ResolvedConfig
from ..inference.evidence import compute_log_evidence
from ..inference.fit import Fit, Member
from ..inference.placement import get_placement
from ..inference.residual_schedule import get_best_filter_state
from ..inference.residuals.scores import compute_scores_or_nan, mask_point_mass
from ..numerics import Array

CONTEXT_ROW_COUNT = 256
"""The number of earlier rows from which the scale of the scores is estimated."""
# Simulated scores depend on the typical step and density of the rows that are scored with them.
_SIMULATION_CONTEXT_ROW_COUNT = 16


@attrs.define(eq=False)
class ScoreWindow:
    """Consecutive rows of one member of a fit. Its arrays are replaced and never modified, so copies share them."""

    member_name: str
    parameters: Array
    state: Array
    """The filter state before `rows`."""
    rows: Array
    """Masked observations are NaN."""
    _cursor: tuple[int, Array] | None = attrs.field(default=None, init=False)
    """A cache: an index of `rows` and the filter state before that row."""

    @classmethod
    def from_fit(cls, fit: Fit, start_t: int, previous: ScoreWindow | None) -> ScoreWindow:
        """Create a window at the best point of the most probable member, with the context of the rows from `start_t`.

        The masks of `previous` are retained.
        """
        members = [member for member in fit.members if member.dropout is None]
        member = max(members, key=_compute_member_evidence) if len(members) > 1 else members[0]
        config, inference_state = member.fit.get_or_initialize_state()
        equations = config.equations
        parameters = config.space.to_natural(inference_state.grid.points[:, [inference_state.log_posterior.argmax()]])
        rows = np.concatenate([np.empty((0, equations.row_width)), *inference_state.pending_residual_rows])
        state = inference_state.residual_start_state if len(rows) else get_best_filter_state(inference_state)
        if state is None:
            state = config.runner.initial_state(parameters)
        if previous is not None and len(previous.rows):
            if len(rows) < min(CONTEXT_ROW_COUNT, fit.observation_count) and previous.find_config(fit):
                # The fit has just completed a block of residuals, and discarded its rows.
                return previous
            shared_count = min(len(rows), len(previous.rows))
            is_masked = np.isnan(equations.observed(previous.rows[len(previous.rows) - shared_count :]))
            equations.observed(rows[len(rows) - shared_count :])[is_masked] = math.nan
        skipped_count = int(rows[:, 0].searchsorted(start_t - CONTEXT_ROW_COUNT))
        state = _advance_filter(config, parameters, state, rows[:skipped_count])
        return cls(member.name, parameters, state, rows[skipped_count:].copy())

    def find_config(self, fit: Fit) -> ResolvedConfig | None:
        """Return the member's configuration, or None if it has dropped out or no longer matches the arrays."""
        for name, model_fit, dropout in fit.members:
            if name == self.member_name and dropout is None and model_fit.inference_state is not None:
                equations, state = model_fit.config.equations, model_fit.inference_state.bank.state
                expected_shapes = (len(equations.parameters), 1), (len(state), 1), (equations.row_width,)
                if (self.parameters.shape, self.state.shape, self.rows.shape[1:]) == expected_shapes:
                    return model_fit.config
        return None

    def append_rows(self, fit: Fit, rows: Array) -> None:
        """Append `rows`, which have the columns of `fit`."""
        model_fit = next(member.fit for member in fit.members if member.name == self.member_name)
        self.rows = np.concatenate([self.rows, fit.select_columns(model_fit, rows)])

    def set_value(self, config: ResolvedConfig, t: int, component: int, value: float) -> None:
        """Replace an observation, unless it precedes the window."""
        if (index := t - int(self.rows[0, 0])) < 0:
            return
        self.rows = self.rows.copy()
        config.equations.observed(self.rows)[index, component] = value
        if self._cursor is not None and index < self._cursor[0]:
            self._cursor = None

    def compute_scores(self, config: ResolvedConfig, start: int) -> Array:
        """Return the scores of `rows[start:]`, (components, rows)."""
        first = start if has_exact_scores(config) else max(start - _SIMULATION_CONTEXT_ROW_COUNT, 0)
        index, state = self._cursor if self._cursor and self._cursor[0] <= first else (0, self.state)
        state = _advance_filter(config, self.parameters, state, self.rows[index:first])
        self._cursor = first, state
        scores = compute_scores_or_nan(config, self.parameters, state, mask_point_mass(config, self.rows[first:]))
        return scores[:, start - first :]


def has_exact_scores(config: ResolvedConfig) -> bool:
    """Return whether a score is independent of the other rows that are scored in the same call."""
    return config.equations.untransformed.is_linear_gaussian


def _advance_filter(config: ResolvedConfig, parameters: Array, state: Array, rows: Array) -> Array:
    return config.runner.advance(parameters, state, mask_point_mass(config, rows))[0] if len(rows) else state


def _compute_member_evidence(member: Member) -> float:
    config, inference_state = member.fit.get_or_initialize_state()
    posterior = get_placement(config).build_posterior(config, inference_state)
    return compute_log_evidence(config, inference_state, posterior.log_normaliser)
