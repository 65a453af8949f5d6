"""The regression block, with static or random-walk coefficients."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Symbols, where, wrap_all

from .shared.continuous import convert_block
from .shared.size import make_size_parameter

_UNIT_SCALE = sbmi.DataScale(0.0, 1.0, 1.0)
_MAX_INPUTS = 128
# The prior sd of the effect of an input's first nonzero value, in noise sds if variances are relative, else in spreads.
_FIRST_EFFECT_NOISE_SDS = 5.0
_FIRST_EFFECT_SPREADS = 2.0
_LEGACY_VERSION = 1
_MAX_LAGS = 60
# The sd of the lagged effect of a missing input, in the same two units.
_MISSING_EFFECT_NOISE_SDS = 10.0
_MISSING_EFFECT_SPREADS = 1.0


def _convert_variances(value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    values = np.array(value, ndmin=1)
    if values.ndim > 1 or values.dtype.kind not in "fi" or not ((values >= 0) & (values < np.inf)).all():
        raise sbmi.InputError(f"start_var must be finite and nonnegative; got {value!r}.")
    return tuple(values.astype(float).tolist())


@attrs.frozen(init=False)
class Regression(sbmi.Block):
    """A coefficient times each input, as in regression(price, promotion). The coefficients are states.

    With lags=k, another k + 1 states hold the effects that the earlier inputs have on this row and on the next k rows.
    """

    inputs: tuple[str, ...] = ()
    """The names of the inputs. They may also be passed as positional arguments."""
    start_var: tuple[float, ...] | None = attrs.field(default=None, converter=_convert_variances)
    """The prior variance of the zero-mean coefficients: one value, or one per input.

    By default it is diffuse, in the units of each input.
    """
    drift: bool = fields.flag(False)
    """Whether each coefficient is a random walk, with the variance INPUT_var."""
    learn_size: tuple[str, ...] = ()
    """The inputs whose prior sd is multiplied by one shared parameter, INPUT_size, named after the first of them.

    By default, the inputs that are zero throughout the warm-up, whose scale is therefore unknown.
    """
    units: tuple[float, ...] = attrs.field(default=(), repr=False)
    """The unit of each input, if one is zero throughout the warm-up. SBMI sets this.

    Such an input is measured in multiples of its first nonzero value, so that its prior suits any scale. Its unit is 0
    until that value arrives.
    """
    version: int = attrs.field(default=2, repr=False, metadata={"stored": True, "if_absent": _LEGACY_VERSION})
    """The version of the block's defaults. SBMI sets this, so that a checkpoint resumes with its own."""
    lags: int = fields.number(0, at_least=0, at_most=_MAX_LAGS, whole=True)
    """The longest lag in rows. Each input has the coefficients INPUT, INPUT_lag_1, ..., up to this lag."""
    presample_var: float | None = fields.number(None, at_least=0)
    """With lags: the variance of the effect that inputs before the first row have on each later row.

    By default it is diffuse. Set it to 0 if those inputs were zero.
    """
    missing_input_var: float | None = fields.number(None, at_least=0)
    """With lags: the variance that a row without inputs adds to each later row within the lags.

    By default it covers the variation of the first observations.
    """

    def __init__(
        self,
        *names: str,
        inputs: Sequence[str] = (),
        start_var: Any = None,
        drift: bool = False,
        learn_size: Sequence[str] = (),
        units: Sequence[float] = (),
        version: int = 2,
        lags: int = 0,
        presample_var: float | None = None,
        missing_input_var: float | None = None,
        name: str | None = None,
    ) -> None:
        input_names = (*names, *([inputs] if isinstance(inputs, str) else inputs))
        if not input_names or not all(isinstance(input_name, str) and input_name for input_name in input_names):
            raise sbmi.InputError("name its inputs, as in regression(price, promotion); put an unusual name in quotes.")
        if len(input_names) > _MAX_INPUTS:
            raise sbmi.InputError(
                f"each input adds a state, so at most {_MAX_INPUTS} are allowed; got {len(input_names):,}."
            )
        if len(set(input_names)) < len(input_names):
            raise sbmi.InputError(f"{max(input_names, key=input_names.count)} is listed twice.")
        scaled_inputs = (learn_size,) if isinstance(learn_size, str) else learn_size
        if not isinstance(scaled_inputs, list | tuple) or not set(scaled_inputs) <= set(input_names):
            raise sbmi.InputError(f"learn_size must list some of its inputs; got {learn_size!r}.")
        self.__attrs_init__(
            input_names,
            start_var,
            drift,
            tuple(scaled_inputs),
            tuple(units),
            version,
            lags,
            presample_var,
            missing_input_var,
            name=name,
        )
        if len(self.units) not in (0, len(input_names)):
            raise sbmi.InputError(f"units needs one number for each of {len(input_names)} inputs; got {units!r:.60}.")
        if self.start_var is not None and len(self.start_var) not in (1, len(input_names)):
            raise sbmi.InputError(f"start_var needs one number, or one for each of {len(input_names)} inputs.")

    @property
    def parameters(self) -> dict[str, sbmi.Parameter]:
        drifting_inputs = self.inputs if self.drift else ()
        drift_parameters = {
            f"{name}_var": sbmi.Parameter(low=0, prior=functools.partial(_build_drift_prior, name))
            for name in drifting_inputs
        }
        # A known unit allows a light tail, without which a forecast on the log scale would have no mean.
        size = sbmi.Parameter(low=0, prior="half_normal(1)") if self.units else make_size_parameter(0, 4)
        return drift_parameters | {f"{name}_size": size for name in self.learn_size[:1]}

    def with_defaults(self, data: sbmi.DataScale) -> Self:
        scales = {name: data.inputs.get(name, _UNIT_SCALE) for name in self.inputs}
        block = self._with_coefficient_defaults(data, scales)
        return block._with_lag_defaults(data, scales) if self.lags else block

    def _with_lag_defaults(self, data: sbmi.DataScale, scales: Mapping[str, sbmi.DataScale]) -> Self:
        mean_squares = [0 if scale.all_zero else scale.magnitude**2 for scale in scales.values()]
        missing_sd = _MISSING_EFFECT_NOISE_SDS if data.relative else _MISSING_EFFECT_SPREADS * data.spread
        defaults = {
            "presample_var": self.lags * np.multiply(self.start_var or 0, mean_squares).sum(),
            "missing_input_var": missing_sd**2,
        }
        changes = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return attrs.evolve(self, **changes) if changes else self

    def _with_coefficient_defaults(self, data: sbmi.DataScale, scales: Mapping[str, sbmi.DataScale]) -> Self:
        if self.start_var is not None:
            units = tuple(unit or scale.tick for unit, scale in zip(self.units, scales.values(), strict=False))
            return self if units == self.units else attrs.evolve(self, units=units)
        all_zero_inputs = [name for name, scale in scales.items() if scale.all_zero]
        # A drift variance is in the input's own units, so it rules out a change of unit.
        if all_zero_inputs and not (self.drift or self.learn_size or self.version == _LEGACY_VERSION):
            first_effect_sd = _FIRST_EFFECT_NOISE_SDS if data.relative else _FIRST_EFFECT_SPREADS * data.spread
            sds = [first_effect_sd if scale.all_zero else _compute_diffuse_sd(data, scale) for scale in scales.values()]
            units = tuple(scale.tick if scale.all_zero else 1.0 for scale in scales.values())
            return attrs.evolve(self, start_var=np.square(sds), learn_size=all_zero_inputs, units=units)
        variances = [_compute_diffuse_sd(data, scale) ** 2 for scale in scales.values()]
        return attrs.evolve(self, start_var=variances, learn_size=self.learn_size or all_zero_inputs)

    def initial(self, p: Any) -> sbmi.Normal:
        sizes = [p[f"{self.learn_size[0]}_size"] if name in self.learn_size else 1 for name in self.inputs]
        base_variances = np.broadcast_to(self.start_var or 0.0, len(self.inputs)).tolist()
        variances = [variance * size * size for variance, size in zip(base_variances, sizes, strict=True)]
        variances = self._repeat_per_lag(variances) + [self.presample_var or 0] * self._effect_count
        return sbmi.Normal(np.zeros(len(variances)), var=variances)

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        variances = self._repeat_per_lag([p[f"{name}_var"] if self.drift else 0 for name in self.inputs])
        if not self.lags:
            return sbmi.Normal(x, var=variances)
        inputs, is_complete = self._read_optional_inputs(p)
        coefficients, effects = self._split_state(x)
        shifted_effects = [effects[1], *(np.append(effects[2:], 0) + inputs @ coefficients[:, 1:])]
        # A row without inputs keeps the effects, which is exact for constant inputs, and makes them uncertain.
        next_effects = where(is_complete, shifted_effects, effects)
        missing_variance = where(is_complete, 0, self.missing_input_var or 0)
        return sbmi.Normal([*x[: len(variances)], *next_effects], var=[*variances, 0, *[missing_variance] * self.lags])

    def contribution(self, x: Any, p: Any) -> Any:
        return self._compute_effect(x, [p[name] for name in self.inputs])

    def named_states(self, x: Any, p: Any) -> dict[str, Any]:
        names = [f"{name}_lag_{lag}" if lag else name for name in self.inputs for lag in range(self.lags + 1)]
        return dict(zip(names, self._split_state(x)[0].flat, strict=True))

    def in_continuous_time(self) -> sbmi.Block | None:
        return None if self.lags else convert_block(self, ContinuousRegression)

    @property
    def _effect_count(self) -> int:
        """The number of states that hold the effects of earlier inputs."""
        return self.lags + 1 if self.lags else 0

    def _repeat_per_lag(self, values: Sequence[Any]) -> list[Any]:
        return [value for value in values for _ in range(self.lags + 1)]

    def _split_state(self, x: Any) -> tuple[Symbols, Symbols]:
        """Return the coefficients in the inputs' own units, (inputs, lags + 1), and the effects of earlier inputs."""
        units = self._repeat_per_lag(self.units or [1] * len(self.inputs))
        coefficients = wrap_all([state / (unit or 1) for state, unit in zip(x, units, strict=False)])
        return coefficients.reshape(len(self.inputs), -1), x[len(units) : len(units) + self._effect_count]

    def _compute_effect(self, x: Any, inputs: Any) -> Any:
        """Return the effect on the current row of its `inputs` and of the earlier ones."""
        coefficients, effects = self._split_state(x)
        return sum([*coefficients[:, 0] * inputs, *effects[:1]])

    def _read_optional_inputs(self, p: Any) -> tuple[Symbols, Any]:
        """Return the inputs with 0 for NaN, and whether none is NaN. A row without an observation may lack inputs."""
        total = sum(p[name] for name in self.inputs)
        return wrap_all([where(p[name] == p[name], p[name], 0) for name in self.inputs]), total == total


class ContinuousRegression(Regression):
    """A regression whose drift variances are per unit time."""

    label = "regression"

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(x, var=super().transition(x, p).covariance * p.dt)


def _compute_diffuse_sd(data: sbmi.DataScale, regressor: sbmi.DataScale) -> float:
    """Return a prior sd at which a typical change of the regressor causes 20 typical changes of the series."""
    # If variances are relative to the noise, the series' variation is unknown and may be many times larger.
    response_scale = 1000 if data.relative else 20 * math.hypot(data.spread, data.drift)
    sd = response_scale / math.hypot(regressor.spread, regressor.drift)
    # A constant nonzero regressor may be the intercept.
    is_intercept = regressor.step == regressor.magnitude == abs(regressor.first)
    return sd + data.magnitude / regressor.magnitude if is_intercept else sd


def _build_drift_prior(name: str, data: sbmi.DataScale) -> str:
    step = data.step / data.inputs.get(name, _UNIT_SCALE).magnitude
    return f"log_normal({math.log(0.01) + 2 * math.log(step) - math.log(data.interval)!r}, 3)"
