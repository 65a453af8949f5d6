"""The seasonal block, in dummy or trigonometric form, with a slowly varying pattern."""

import math
from typing import Any, Self

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields

from .shared.continuous import convert_block
from .shared.rotation import rotate_pair
from .shared.size import make_optional_flag_field, make_size_parameter

_MAX_DUMMY_PERIOD = 120
_MAX_HARMONICS = 60
# Between the spectral decay of independent effects (0) and that of a sawtooth or square wave (2).
_DEFAULT_SMOOTHNESS = 1.5


@attrs.frozen
class Seasonal(sbmi.Block):
    """A seasonal pattern: one effect per row of the period, or a smooth sum of harmonics.

    Without harmonics the states are the last period - 1 effects, and the effects of one full period sum to noise.
    """

    period: float = fields.number(above=0)
    """The season length in rows or, with irregular=true, in time units. With harmonics it need not be an integer."""
    harmonics: int | None = fields.number(None, at_least=1, at_most=_MAX_HARMONICS, whole=True)
    """The number of harmonics, at most period / 2. Each uses two states, regardless of the period."""
    start_var: float | None = fields.number(None, at_least=0)
    """The initial variance of each state. By default it covers the spread of the first observations."""
    learn_size: bool | None = make_optional_flag_field()
    """Whether the initial sd of the season is multiplied by the parameter seasonal_size.

    Low frequencies then get more of the variance than high ones. By default true, unless start_var is set.
    """
    learn_smoothness: bool = fields.flag(False)
    """Whether the parameter seasonal_smoothness sets the initial variance of harmonic j, as j ** -smoothness.

    With harmonics, the states are then the cosine and sine coefficients of each harmonic.
    """

    def __attrs_post_init__(self) -> None:
        if self.harmonics is None and (not self.period.is_integer() or self.period < 2):
            raise sbmi.InputError(
                f"a period that is not an integer, or is below 2, needs harmonics, as in {self._suggested_call}."
            )
        if self.harmonics is None and self.period > _MAX_DUMMY_PERIOD:
            raise sbmi.InputError(
                f"an effect for each of {self.period:g} rows is too many states (at most {_MAX_DUMMY_PERIOD}). "
                f"Use harmonics, as in {self._suggested_call}."
            )

    def refusal(self) -> str | None:
        irregular_hint = "For a period in units of time, set irregular=true."
        if self.period < 2:
            return f"period must be at least 2 rows; got {self.period:g}. {irregular_hint}"
        if (self.harmonics or 0) > self.period / 2:
            return f"harmonics can be {int(self.period / 2)} at most, which is half the period. {irregular_hint}"
        return None

    @property
    def parameters(self) -> dict[str, sbmi.Parameter]:
        # A harmonic receives noise at every row of a cycle, but a dummy effect only once per cycle.
        variance_fraction = 0.01 if self.harmonics is None else 0.01 / self.period
        return (
            {"seasonal_var": sbmi.Parameter.variance(variance_fraction, spread=3)}
            | ({"seasonal_size": make_size_parameter(-1.5, 1.2)} if self.learn_size else {})
            | ({"seasonal_smoothness": sbmi.Parameter(0, 4)} if self.learn_smoothness else {})
        )

    @property
    def periods(self) -> tuple[float]:
        return (self.period,)

    def with_defaults(self, data: sbmi.DataScale) -> Self:
        if self.start_var is not None:
            return self
        return attrs.evolve(self, start_var=4 * data.spread**2, learn_size=self.learn_size is not False)

    def simplified(self) -> Self:
        return attrs.evolve(self, learn_size=False) if self.start_var is None and self.learn_size is None else self

    def initial(self, p: Any) -> sbmi.Normal:
        state_size = int(self.period) - 1 if self.harmonics is None else 2 * self.harmonics
        if not (self.learn_size or self.learn_smoothness):
            return sbmi.Normal(np.zeros(state_size), var=self.start_var)
        variances = self._compute_harmonic_variances(p)
        if self.harmonics is not None:
            return sbmi.Normal(np.zeros(state_size), var=[variance for variance in variances for _ in range(2)])
        # Each effect is the sum of all harmonics at its row.
        angles = 2 * math.pi / self.period * np.arange(1, len(variances) + 1)
        autocovariances = [sum(np.cos(lag * angles) * np.array(variances, dtype=object)) for lag in range(state_size)]
        return sbmi.Normal(
            np.zeros(state_size),
            var=[[autocovariances[abs(i - j)] for j in range(state_size)] for i in range(state_size)],
        )

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        if self.harmonics is None:
            return sbmi.Normal([-sum(x), *x[:-1]], var=[p.seasonal_var, *np.zeros(len(x) - 1)])
        return sbmi.Normal(x, var=p.seasonal_var) if self._has_coefficient_states else self._rotate_harmonics(1, x, p)

    def contribution(self, x: Any, p: Any) -> Any:
        if not self._has_coefficient_states:
            return x[0] if self.harmonics is None else sum(x[::2])
        angles = [2 * math.pi * j / self.period * p.t for j in range(1, len(x) // 2 + 1)]
        return sum(
            a * np.cos(angle) + b * np.sin(angle) for (a, b), angle in zip(x.reshape(-1, 2), angles, strict=True)
        )

    def in_continuous_time(self) -> sbmi.Block:
        return convert_block(self, ContinuousSeasonal)

    @property
    def _has_coefficient_states(self) -> bool:
        """Whether the states are cosine and sine coefficients. This equals the rotating form but filters twice as fast.

        Without learn_smoothness the states are the rotating pairs, which the manual describes and checkpoints store.
        """
        return self.learn_smoothness and self.harmonics is not None

    @property
    def _suggested_call(self) -> str:
        """A valid trigonometric specification, for error messages."""
        return f"seasonal({self.period:.10g}, harmonics={min(int(self.period / 2), 4) or 2})"

    def _rotate_harmonics(self, dt: Any, x: Any, p: Any) -> sbmi.Normal:
        """Return the transition that rotates each harmonic's pair of states over a time step of `dt`."""
        pairs = [
            rotate_pair(pair, 2 * math.pi * j / self.period * dt) for j, pair in enumerate(x.reshape(-1, 2), start=1)
        ]
        return sbmi.Normal([*pair for pair in pairs], var=p.seasonal_var * dt)

    def _compute_harmonic_variances(self, p: Any) -> list[Any]:
        """Return the initial variance of each harmonic. They sum to the variance of the season at any one row."""
        smoothness = p.seasonal_smoothness if self.learn_smoothness else _DEFAULT_SMOOTHNESS
        weights = [np.exp(-math.log(j) * smoothness) for j in range(1, (self.harmonics or int(self.period / 2)) + 1)]
        size = p.seasonal_size if self.learn_size else 1
        variance_per_weight = (self.start_var or 0) * size * size / sum(weights)
        return [variance_per_weight * weight for weight in weights]


class ContinuousSeasonal(Seasonal):
    """The trigonometric seasonal block, with the period and the variance in time units."""

    label = "seasonal"
    _has_coefficient_states = False

    def refusal(self) -> str | None:
        if self.harmonics is None:
            return f"An effect for each row cannot follow uneven times. Use harmonics, as in {self._suggested_call}."
        return None

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return self._rotate_harmonics(p.dt, x, p)
