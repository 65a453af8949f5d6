"""The Gaussian-sum filter: a mixture of a few Gaussians per regime, reduced by moment matching."""

from collections.abc import Mapping

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array

from ..point_mass import PointMass
from ..shared.sampling import SamplingCorrectionMixin, sample_paths, supports_path_sampling
from . import mixtures, paths
from .mixtures import Mixtures
from .steps import MAX_GAUSSIANS_PER_ORIGIN, advance_mixtures
from .student_t import SHOCK_NODE_COUNT
from .tables import ZERO_INDEX, IndexArray, ModelTables, TransitionTable, UnsupportedModelError, tabulate_model

_COEFFICIENTS_PER_CHUNK = 1_000_000
_MAX_SMALL_STATE_SIZE = 4


@attrs.frozen
class GaussianSum(SamplingCorrectionMixin):
    """A Gaussian-sum filter for models that are linear within each regime, with normal, Student-t or mixture noise.

    Each component is expanded over every branch of the noise, and the most similar components are then merged by moment
    matching.
    """

    components: int | None = fields.number(None, at_least=1, at_most=64, whole=True)
    """The maximum number of Gaussians per regime. The default is 6 if the state can jump; otherwise 3, or 2 for a large
    state.
    """

    state_laws = (sbmi.Distribution,)
    costly = True

    def refusal(self, equations: sbmi.Equations) -> str | None:
        try:
            tabulate_model(equations)
        except UnsupportedModelError as reason:
            return str(reason)
        return None

    def is_exact(self, equations: sbmi.Equations) -> bool:
        return equations.is_linear_gaussian

    def reference(self, equations: sbmi.Equations) -> sbmi.Filter | None:
        return None if PointMass().refusal(equations) else PointMass()

    def prefers_sampling(self, equations: sbmi.Equations) -> bool:
        return supports_path_sampling(equations)

    def refined_log_likelihood(self, equations: sbmi.Equations, parameters: Array, rows: Array) -> Array:
        """Filter the series again with four times as many components, up to 64."""
        refined_filter = GaussianSum(min(4 * self._get_component_count(tabulate_model(equations)), 64))
        state = refined_filter.initial_state(equations, parameters)
        return refined_filter.advance(equations, parameters, state, rows, refined_filter.terms)[1]["predictive"]

    def initial_state(self, equations: sbmi.Equations, parameters: Array) -> Array:
        """Apply the initial distribution as a transition from a zero state, with no observation."""
        tables = tabulate_model(equations)
        point_count = parameters.shape[1]
        n = len(tables.continuous_indices)
        packed_mixtures = np.zeros(
            (point_count, tables.regime_count, self._get_component_count(tables), 1 + n + n * (n + 1) // 2)
        )
        # All weight starts on the first component of the first regime.
        packed_mixtures[:, 0, 0, 0] = 1
        static_coefficients = np.ascontiguousarray(equations.at(parameters)(tables.fixed).T)
        advance_mixtures(
            tables.initial,
            tables.observations,
            0,
            static_coefficients,
            np.empty((point_count, 1, 0)),
            packed_mixtures,
            _compute_pool_capacity(tables, tables.initial, packed_mixtures),
        )
        return mixtures.as_state(packed_mixtures)

    def advance(
        self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        tables = tabulate_model(equations)
        packed_mixtures = mixtures.to_kernel_layout(tables, state)
        totals = np.zeros(state.shape[1])
        static_coefficients = np.ascontiguousarray(equations.at(parameters)(tables.fixed).T)
        rows_per_chunk = max(_COEFFICIENTS_PER_CHUNK // (len(tables.varying) * len(packed_mixtures) + 1), 1)
        pool_capacity = _compute_pool_capacity(tables, tables.transitions, packed_mixtures)
        for first_row in range(0, len(rows), rows_per_chunk):
            row_coefficients = equations.at(parameters[..., None], row=rows[first_row : first_row + rows_per_chunk].T)(
                tables.varying
            )
            row_coefficients = np.ascontiguousarray(np.moveaxis(row_coefficients, 0, -1))
            totals += advance_mixtures(
                tables.transitions,
                tables.observations,
                equations.observation_size,
                static_coefficients,
                row_coefficients,
                packed_mixtures,
                pool_capacity,
            )
        return mixtures.as_state(packed_mixtures), {"predictive": totals}

    def moments(self, equations: sbmi.Equations, state: Array) -> tuple[Array, Array]:
        tables = tabulate_model(equations)
        weights, means, covariances = Mixtures.from_state(tables, state)
        means = _assemble_full_state(equations, np.arange(tables.regime_count)[:, None], means)
        mean = np.einsum("nrk,nrki->ni", weights, means)
        deviations = means - mean[:, None, None]
        covariance = np.einsum("nrki,nrkj->ijn", weights[..., None] * deviations, deviations)
        covariance[np.ix_(tables.continuous_indices, tables.continuous_indices)] += np.einsum(
            "nrk,nrkij->ijn", weights, covariances
        )
        return mean.T, covariance

    def draw(self, equations: sbmi.Equations, state: Array, rng: np.random.Generator) -> Array:
        return _assemble_full_state(equations, *_draw_regime_and_state(tabulate_model(equations), state, rng)).T

    def draw_paths(
        self, equations: sbmi.Equations, parameters: Array, rows: Array, count: int, rng: np.random.Generator
    ) -> Array | None:
        """Draw paths with the twisted sampler if it applies, and otherwise by forward filtering, backward sampling."""
        if supports_path_sampling(equations):
            return sample_paths(equations, parameters, rows, count, rng)
        tables = tabulate_model(equations)
        point = parameters[:, None]
        if (tables.transitions.df != ZERO_INDEX).sum(axis=1).max() > paths.MAX_SHOCKS:
            return None
        states = [self.initial_state(equations, point)]
        for row in rows:
            states.append(self.advance(equations, point, states[-1], row[None], self.terms)[0])
        state_paths = np.full((len(rows), equations.state_size, count), np.nan)
        if not np.isfinite(states[-1]).all():
            return state_paths
        coefficients = equations.at(parameters, row=rows.T)([*tables.fixed, *tables.varying]).T.copy()
        regimes, x = _draw_regime_and_state(tables, states[-1].repeat(count, axis=1), rng)
        for t in reversed(range(len(rows))):
            state_paths[t] = _assemble_full_state(equations, regimes, x).T
            if t:
                regimes, x = paths.sample_previous_states(
                    tables.transitions, coefficients[t], Mixtures.from_state(tables, states[t]), regimes, x, rng
                )
        return state_paths

    def unconstrain(self, equations: sbmi.Equations, state: Array) -> Array:
        return mixtures.to_coordinates(tabulate_model(equations), state)

    def constrain(self, equations: sbmi.Equations, coordinates: Array) -> Array:
        return mixtures.from_coordinates(tabulate_model(equations), coordinates)

    def _get_component_count(self, tables: ModelTables) -> int:
        """Return the number of components per regime.

        Jumps need more, since an old jump still affects the filtering distribution whereas an outlier's effect decays.
        """
        can_jump = (tables.transitions.df != ZERO_INDEX).any() or len(
            tables.transitions.source
        ) > tables.regime_count**2
        if self.components:
            return self.components
        if can_jump:
            return 6
        return 3 if len(tables.continuous_indices) <= _MAX_SMALL_STATE_SIZE else 2


def _compute_pool_capacity(tables: ModelTables, transitions: TransitionTable, packed_mixtures: Array) -> int:
    """Return the maximum number of Gaussians that one step holds before merging."""
    branch_count = packed_mixtures.shape[2] * len(transitions.source)
    shock_node_count = SHOCK_NODE_COUNT if (transitions.df != ZERO_INDEX).any() else 1
    observation_branch_count = (
        2 * np.bincount(tables.observations.component * tables.regime_count + tables.observations.regime).max()
    )
    return int(
        max(
            branch_count * MAX_GAUSSIANS_PER_ORIGIN * shock_node_count * observation_branch_count,
            packed_mixtures.shape[1] * packed_mixtures.shape[2],
        )
    )


def _draw_regime_and_state(tables: ModelTables, state: Array, rng: np.random.Generator) -> tuple[IndexArray, Array]:
    """Draw a regime index, (points,), and a continuous state, (points, continuous components)."""
    weights, means, covariances = Mixtures.from_state(tables, state)
    points = np.arange(len(weights))
    regimes, component_indices = np.divmod(
        mixtures.draw_column_indices(weights.reshape(len(points), -1), rng), weights.shape[2]
    )
    return regimes, mixtures.draw_normal(
        means[points, regimes, component_indices], covariances[points, regimes, component_indices], points, rng
    )


def _assemble_full_state(equations: sbmi.Equations, regimes: IndexArray, continuous: Array) -> Array:
    """Combine the regimes' labels and the continuous components into full states, along the last axis."""
    full_state = np.empty((*continuous.shape[:-1], equations.state_size))
    full_state[..., tabulate_model(equations).continuous_indices] = continuous
    full_state[..., list(equations.regimes.components)] = np.array(equations.regimes.labels)[regimes]
    return full_state
