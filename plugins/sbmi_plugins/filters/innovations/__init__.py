"""The filter of models with seasonal profiles: exponential smoothing of the tables, and Kalman steps for the rest.

The state rows are the packed moments of the Kalman states, an effect and an observation count for each table entry,
the auxiliary rows of `smoothing_step` and `long_run`, and those of `ScaledKalman`.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array, Expr, log, substitute, symbols, where, wrap_all

from ..scaled_kalman import (
    AUXILIARY_ROW_COUNT,
    EXTRA_ROW_COUNT,
    SUPPORT_ROW_COUNT,
    ScaledKalman,
    ScaledScan,
    find_level_component,
    get_observation_moments,
)
from ..shared.large_state import LoopedScan, SignalUpdate
from .long_run import LongRunState, add_long_run_factor, compute_drift_ratio
from .smoothing_step import SmoothingState, add_smoothing_step, count_auxiliary_rows

# With these degrees of freedom, a Student-t distribution is normal to six digits.
_KNOWN_SCALE_DF = 1e7


@attrs.frozen
class Innovations(ScaledKalman):
    """Updates seasonal profiles by exponential smoothing, and the other states by a Kalman filter.

    For the robust families that filter is scaled_kalman, whose options it takes, with a long-run variance factor for
    distant forecasts. For the others it is the exact one.
    """

    supports_profiles = True

    def is_exact(self, equations: sbmi.Equations) -> bool:
        return True

    def initial_state(self, equations: sbmi.Equations, parameters: Array) -> Array:
        layout = _build_layout(equations)
        kalman_state = super().initial_state(layout.equations, parameters)
        return layout.join(kalman_state, np.zeros((layout.own_row_count, kalman_state.shape[1])))

    def profile_effects(self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array) -> Array:
        layout = _build_layout(equations)
        names = tuple(f"effect_{position}" for position in range(len(layout.table_rows)))
        state, effects, _ = self._run_scan(equations, parameters, state, rows, names)
        return effects - layout.compute_centres(state)[:, None]

    def scale(self, equations: sbmi.Equations, state: Array) -> sbmi.ScaledFilter.Scale:
        if equations.has_relative_variances:
            scale = super().scale(equations, state)
            long_run_state = LongRunState(*state[-EXTRA_ROW_COUNT - len(LongRunState._fields) : -EXTRA_ROW_COUNT])
            return scale._replace(drift_ratio=compute_drift_ratio(long_run_state, scale.factor))
        return self.Scale(np.ones(state.shape[1]), np.full(state.shape[1], _KNOWN_SCALE_DF))

    def moments(self, equations: sbmi.Equations, state: Array) -> tuple[Array, Array]:
        if equations.profiles is None:
            return super().moments(equations, state)
        layout, components = _build_layout(equations), list(equations.profiles.components)
        mean = np.empty((equations.state_size, state.shape[1]))
        covariance = np.zeros((equations.state_size, *mean.shape))
        kalman_block = np.ix_(layout.components, layout.components)
        mean[layout.components], covariance[kalman_block] = super().moments(layout.equations, state)
        first_row = layout.table_rows[-1].stop + len(SmoothingState._fields)
        effects, variances = np.split(state[first_row : first_row + 2 * len(components)], 2)
        centres = layout.compute_centres(state)
        mean[components], covariance[components, components] = effects - centres, variances
        if layout.level_component is not None:
            mean[layout.level_component] += centres.sum(axis=0)
        return mean, covariance

    def unconstrain(self, equations: sbmi.Equations, state: Array) -> Array:
        layout = _build_layout(equations)
        kalman_state, own_state = layout.split(state)
        return layout.join(super().unconstrain(layout.equations, kalman_state), own_state)

    def constrain(self, equations: sbmi.Equations, coordinates: Array) -> Array:
        layout = _build_layout(equations)
        kalman_coordinates, own_state = layout.split(coordinates)
        state = layout.join(super().constrain(layout.equations, kalman_coordinates), own_state)
        for rows in layout.table_rows:
            # The counts are equal at all points, but interpolation rounds them.
            state[rows][1::2] = state[rows][1::2].round()
        return state

    def _build_scan(self, equations: sbmi.Equations, output_names: tuple[str, ...]) -> ScaledScan:
        if equations.profiles is None:
            return super()._build_scan(equations, output_names)
        layout = _build_layout(equations)
        kalman_equations = layout.equations.untransformed
        profiles = equations.profiles._replace(transient=layout.transient)
        signal, noise_variance = get_observation_moments(kalman_equations)
        update, outputs = add_smoothing_step(
            *self._build_update(layout.equations), profiles, kalman_equations.y[0], noise_variance, self.discount
        )
        update = update._replace(terms=[outputs[name] for name in output_names])
        scan = LoopedScan(kalman_equations, signal, update, SUPPORT_ROW_COUNT)
        first_rows = [rows.start for rows in layout.table_rows]

        def run_scan(
            parameters: Array, state: Array, rows: Array, rowwise: bool, **options: Any
        ) -> tuple[Array, Array]:
            effect_rows = first_rows + 2 * profiles.compute_indices(rows)
            entry_rows = np.stack([effect_rows, effect_rows + 1], axis=-1).reshape(len(rows), 2 * len(first_rows))
            return scan(parameters, state, rows, rowwise, entry_rows=entry_rows, **options)

        return run_scan

    def _build_update(self, equations: sbmi.Equations) -> tuple[SignalUpdate, dict[str, Expr]]:
        untransformed = equations.untransformed
        signal, noise = get_observation_moments(untransformed)
        if equations.has_relative_variances:
            return add_long_run_factor(*super()._build_update(equations), untransformed.y[0], noise)
        signal_mean, signal_variance, *auxiliary = symbols("state", 2 + AUXILIARY_ROW_COUNT)
        y = untransformed.y[0]
        location = signal_mean + substitute(signal, untransformed.x, np.zeros(untransformed.state_size))
        variance = signal_variance + noise
        error, precision = where(y == y, y - location, 0), where(y == y, 1 / variance, 0)
        density = where(y == y, -(log(2 * math.pi * variance) + error * error * precision) / 2, 0)
        outputs = {"density": density, "location": location, "variance": variance}
        constants = {"df": _KNOWN_SCALE_DF, "factor": 1, "noise": 0, "jump": 0}
        outputs |= zip(constants, wrap_all(list(constants.values())), strict=True)
        return SignalUpdate(error * precision, -precision, (), auxiliary), outputs


class _Layout(NamedTuple):
    """The division of a model into its profiles and the states of the Kalman filter."""

    equations: sbmi.Equations
    """The model without its profiles."""
    components: list[int]
    """The index in the full state of each state of `equations`."""
    transient: Any
    """`Profiles.transient`, in the states of `equations`."""
    level_component: int | None
    """The component of the full state that absorbs the mean of each table, if there is one."""
    moment_row_count: int
    table_rows: list[slice]
    """The rows of each table in the filter state. They alternate between an effect and its count."""
    own_row_count: int
    """The number of rows that `ScaledKalman` lacks."""

    def split(self, state: Array) -> tuple[Array, Array]:
        """Return the state of `ScaledKalman`, and the other rows."""
        own_rows = slice(self.moment_row_count, self.moment_row_count + self.own_row_count)
        return np.delete(state, own_rows, axis=0), state[own_rows]

    def join(self, kalman_state: Array, own_state: Array) -> Array:
        return np.vstack([kalman_state[: self.moment_row_count], own_state, kalman_state[self.moment_row_count :]])

    def compute_centres(self, state: Array) -> Array:
        """Return the part of each table's effects that is reported as level: their mean, (profiles, points)."""
        tables = [state[rows] for rows in self.table_rows]
        means = np.array([table[::2].sum(axis=0) / np.maximum((table[1::2] > 0).sum(axis=0), 1) for table in tables])
        return means if self.level_component is not None else np.zeros_like(means)


@functools.lru_cache(maxsize=256)
def _build_layout(equations: sbmi.Equations) -> _Layout:
    profiles, size = equations.profiles, equations.state_size
    long_run_row_count = len(LongRunState._fields) if equations.has_relative_variances else 0
    if profiles is None:
        return _Layout(equations, list(range(size)), 0, None, size * (size + 3) // 2, [], long_run_row_count)
    # The Kalman filter needs a state, so in a formula of profiles alone it keeps one component, which is always 0.
    components = [component for component in range(size) if component not in profiles.components] or [0]
    replacements = wrap_all(np.zeros(size))
    replacements[components] = symbols("state", len(components))

    def restrict(expressions: Any) -> Any:
        return substitute(expressions, equations.x, replacements)

    def restrict_normal(normal: sbmi.Normal) -> sbmi.Normal:
        return sbmi.Normal(restrict(normal.mean[components]), var=normal.covariance[np.ix_(components, components)])

    signal, noise = get_observation_moments(equations.untransformed)
    observation: sbmi.Distribution = sbmi.Normal(restrict([signal]), var=noise)
    if isinstance(equations.observation, sbmi.Transformed):
        observation = equations.observation.with_base(observation)
    kalman_equations = attrs.evolve(
        equations,
        initial=restrict_normal(equations.initial),
        transition=restrict_normal(equations.transition),
        observation=observation,
        named_states={},
        contributions={},
        profiles=None,
    )
    moment_row_count = len(components) * (len(components) + 3) // 2
    bounds = (moment_row_count + 2 * np.cumsum([0, *profiles.sizes])).tolist()
    return _Layout(
        kalman_equations,
        components,
        restrict([profiles.transient])[0],
        find_level_component(equations.untransformed),
        moment_row_count,
        [slice(*pair) for pair in itertools.pairwise(bounds)],
        2 * sum(profiles.sizes) + count_auxiliary_rows(len(profiles.periods)) + long_run_row_count,
    )
