"""The filter of the hurdle families: a scaled filter of the nonzero values, and a model of where zeros occur."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array

from ...shared.hurdle import HurdleNormal, get_hurdle
from .occurrence import OccurrenceModel, build_occurrence_model

# The observation variance by which the smoother ignores a zero.
_ZERO_ROW_VARIANCE = 1e100
_INVERSE_GOLDEN_RATIO = (5**0.5 - 1) / 2


def _validate_filter_spec(instance: Any, attribute: Any, value: Any) -> None:
    if not isinstance(value, str):
        raise sbmi.InputError(f"sizes must be a filter's text form, such as 'scaled_kalman'; got {value!r:.60}.")


@attrs.frozen
class Hurdle(sbmi.ScaledFilter):
    """Estimates the probability of a zero, and passes the zeros to another filter as missing values.

    It defines the predictions of the hurdle families. For any other model it selects that other filter.
    """

    sizes: str = attrs.field(default="scaled_kalman", validator=_validate_filter_spec)
    """The filter of the nonzero values, in text form."""

    has_mass_at_zero = supports_profiles = True

    def choose(self, equations: sbmi.Equations) -> sbmi.Filter:
        return self if get_hurdle(equations) else _choose_filter(self.sizes, equations)

    def refusal(self, equations: sbmi.Equations) -> str | None:
        if not get_hurdle(equations):
            return "the model has no hurdle family"
        parts = _build_parts(self.sizes, equations)
        if not isinstance(parts.filter, sbmi.ScaledFilter):
            return f"the filter {self.sizes!r} in `sizes` cannot estimate a variance factor"
        if equations.profiles is not None and not parts.filter.supports_profiles:
            return f"the filter {self.sizes!r} in `sizes` does not support profiles"
        return parts.filter.refusal(parts.equations)

    def is_exact(self, equations: sbmi.Equations) -> bool:
        parts = _build_parts(self.sizes, equations)
        return parts.filter.is_exact(parts.equations)

    def initial_state(self, equations: sbmi.Equations, parameters: Array) -> Array:
        parts = _build_parts(self.sizes, equations)
        return _join_states(parts.filter.initial_state(parts.equations, parameters), parts.occurrence.create_state())

    def advance(
        self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        return _build_parts(self.sizes, equations).advance(parameters, state, rows, terms, rowwise=False)

    def advance_rowwise(
        self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        return _build_parts(self.sizes, equations).advance(parameters, state, rows, terms, rowwise=True)

    def predictions(self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array) -> Array:
        parts = _build_parts(self.sizes, equations)
        return parts.filter.predictions(*parts.get_size_arguments(parameters, state, rows))

    def profile_effects(self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array) -> Array:
        parts = _build_parts(self.sizes, equations)
        return parts.filter.profile_effects(*parts.get_size_arguments(parameters, state, rows))

    def predict_zero_probabilities(self, equations: sbmi.Equations, state: Array, rows: Array) -> Array:
        return (1 - _build_parts(self.sizes, equations).scan_occurrence(state, rows)[1]).clip(0, 1)

    def draw_nonzero_mask(
        self, equations: sbmi.Equations, state: Array, rows: Array, count: int, rng: np.random.Generator
    ) -> Any:
        parts = _build_parts(self.sizes, equations)
        return parts.occurrence.draw(parts.split_state(state)[1], parts.scan_occurrence(state, rows)[2], count, rng)

    def adjustments(self, equations: sbmi.Equations, parameters: Array, rows: Array) -> sbmi.ScaledFilter.Adjustments:
        parts = _build_parts(self.sizes, equations)
        adjustments = parts.filter.adjustments(parts.equations, parameters, parts.build_size_rows(rows))
        return adjustments._replace(
            observation=np.where(rows[:, -1:] == 0, _ZERO_ROW_VARIANCE, adjustments.observation)
        )

    def scale(self, equations: sbmi.Equations, state: Array) -> sbmi.ScaledFilter.Scale:
        parts = _build_parts(self.sizes, equations)
        size_state, occurrence_state = parts.split_state(state)
        scale = parts.filter.scale(parts.equations, size_state)
        return scale._replace(
            whole=scale.whole or parts.hurdle.is_count, has_zeros=parts.occurrence.has_zeros(occurrence_state)
        )

    def moments(self, equations: sbmi.Equations, state: Array) -> tuple[Array, Array]:
        parts = _build_parts(self.sizes, equations)
        return parts.filter.moments(parts.equations, parts.split_state(state)[0])

    def draw_at(self, equations: sbmi.Equations, state: Array, points: Any, rng: np.random.Generator) -> Array:
        parts = _build_parts(self.sizes, equations)
        return parts.filter.draw_at(parts.equations, parts.split_state(state)[0], points, rng)

    def unconstrain(self, equations: sbmi.Equations, state: Array) -> Array:
        parts = _build_parts(self.sizes, equations)
        size_state, occurrence_state = parts.split_state(state)
        return _join_states(parts.filter.unconstrain(parts.equations, size_state), occurrence_state)

    def constrain(self, equations: sbmi.Equations, coordinates: Array) -> Array:
        parts = _build_parts(self.sizes, equations)
        size_coordinates, occurrence_state = parts.split_state(coordinates)
        return _join_states(parts.filter.constrain(parts.equations, size_coordinates), occurrence_state)


class _Parts(NamedTuple):
    """The two parts of a hurdle model. `filter` and `equations` are those of the nonzero values."""

    filter: sbmi.ScaledFilter
    equations: sbmi.Equations
    hurdle: HurdleNormal
    occurrence: OccurrenceModel

    def split_state(self, state: Array) -> tuple[Array, Array]:
        """Return the state of `filter`, and the state vector of `occurrence`, which is the same at all points."""
        return state[: -self.occurrence.state_size], state[-self.occurrence.state_size :, 0]

    def get_size_arguments(
        self, parameters: Array, state: Array, rows: Array
    ) -> tuple[sbmi.Equations, Array, Array, Array]:
        return self.equations, parameters, self.split_state(state)[0], self.build_size_rows(rows)

    def build_size_rows(self, rows: Array) -> Array:
        """Return a copy of `rows` with the zeros as missing values, and with counts dequantised."""
        size_rows = rows.copy()
        if self.hurdle.is_count:
            # With uniform noise added, the expected log density is a lower bound on the count's log probability.
            size_rows[:, -1] += rows[:, 0] * _INVERSE_GOLDEN_RATIO % 1 - 0.5
        size_rows[rows[:, -1] == 0, -1] = np.nan
        return size_rows

    def scan_occurrence(self, state: Array, rows: Array) -> tuple[Array, Array, Array]:
        period_indices = self.equations.at((), row=rows.T)(self.hurdle.period_index)
        inputs = rows[:, -1 - self.occurrence.input_count : -1]
        return self.occurrence.scan(self.split_state(state)[1], period_indices, inputs, rows[:, -1])

    def advance(
        self, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...], *, rowwise: bool
    ) -> tuple[Array, Mapping[str, Array]]:
        """Advance both parts, and add each row's log probability of being zero or nonzero to that of its size."""
        occurrence_state, probabilities, _ = self.scan_occurrence(state, rows)
        y = rows[:, -1]
        log_probabilities = np.log(np.where(np.isnan(y), 1, np.where(y == 0, 1 - probabilities, probabilities)))
        advance_sizes = self.filter.advance_rowwise if rowwise else self.filter.advance
        size_state, size_terms = advance_sizes(*self.get_size_arguments(parameters, state, rows), terms)
        predictive = size_terms["predictive"] + (log_probabilities[:, None] if rowwise else log_probabilities.sum())
        return _join_states(size_state, occurrence_state), {"predictive": predictive}


def _join_states(size_state: Array, occurrence_state: Array) -> Array:
    return np.vstack(
        [size_state, np.broadcast_to(occurrence_state[:, None], (len(occurrence_state), size_state.shape[1]))]
    )


def _choose_filter(spec: str, equations: sbmi.Equations) -> Any:
    return sbmi.component("filter", spec).choose(equations)


@functools.lru_cache(maxsize=256)
def _build_parts(size_filter_spec: str, equations: sbmi.Equations) -> _Parts:
    hurdle = get_hurdle(equations)
    assert hurdle is not None, "`choose` selects another filter for a model without a hurdle"
    observation: sbmi.Distribution = sbmi.Normal(hurdle.mean, var=hurdle.covariance)
    if isinstance(equations.observation, sbmi.Transformed):
        observation = equations.observation.with_base(observation)
    size_equations = attrs.evolve(equations, observation=observation)
    occurrence = build_occurrence_model(hurdle.periods, len(equations.inputs))
    return _Parts(_choose_filter(size_filter_spec, size_equations), size_equations, hurdle, occurrence)
