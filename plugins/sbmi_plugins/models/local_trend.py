"""The local linear trend model, with optional dummy seasonality and regressors."""

from typing import Any, Self

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields

from .shared.initial_level import InitialLevel

_MAX_PERIOD = 100
_MAX_REGRESSORS = 126


def _convert_regressors(value: Any) -> tuple[str, ...]:
    names = [name.strip() for name in value.split(",") if name.strip()] if isinstance(value, str) else value
    if not all(isinstance(name, str) for name in names):
        raise sbmi.InputError(f"regressors must be names, such as price,income; got {value!r}.")
    return tuple(names)


def _convert_variances(value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    variances = np.array(value, dtype=float, ndmin=1)
    if variances.ndim > 1 or not ((variances >= 0) & (variances < np.inf)).all():
        raise sbmi.InputError(f"coefficient_var must be finite and nonnegative; got {value!r}.")
    return tuple(variances.tolist())


@attrs.frozen(kw_only=True)
class LocalTrend(InitialLevel):
    """y_t = level + season + coefficients @ regressors + noise, where the level and its slope are random walks.

    The state is the level, the slope, the last `period - 1` seasonal effects, and then the constant coefficients.
    """

    period: int = fields.number(1, at_least=1, whole=True)
    """The number of seasons in a cycle; 1 for none. The effects over a cycle sum to zero plus noise."""
    regressors: tuple[str, ...] = attrs.field(default=(), converter=_convert_regressors)
    """The names of the inputs that enter the observation equation."""
    effect_var: float | None = fields.number(None, at_least=0)
    """The initial variance of the slope and of each seasonal effect. By default ten typical steps, squared."""
    coefficient_var: tuple[float, ...] | None = attrs.field(default=None, converter=_convert_variances)
    """The coefficients' prior variance, or one per regressor. By default (100 steps / regressor's step)^2."""

    def __attrs_post_init__(self) -> None:
        if self.period > _MAX_PERIOD:
            raise sbmi.InputError(
                f"period must be at most {_MAX_PERIOD}; got {self.period}. For a longer season use harmonics, in "
                f"a formula: 'trend + seasonal({self.period}, harmonics=4)'."
            )
        if len(self.regressors) > _MAX_REGRESSORS:
            raise sbmi.InputError(
                f"the model supports {_MAX_REGRESSORS} regressors at most; got {len(self.regressors):,}."
            )
        if self.coefficient_var is not None and len(self.coefficient_var) not in (1, len(self.regressors)):
            raise sbmi.InputError(
                f"coefficient_var must be one number, or one for each of the {len(self.regressors)} regressors; "
                f"got {len(self.coefficient_var)} numbers."
            )

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.regressors

    @property
    def periods(self) -> tuple[int, ...]:
        return (self.period,) if self.period > 1 else ()

    @property
    def parameters(self) -> dict[str, sbmi.Parameter]:
        fractions = {"obs_var": 0.1, "level_var": 0.02, "slope_var": 1e-4}
        if self.period > 1:
            fractions["seasonal_var"] = 1e-3
        return {name: sbmi.Parameter.variance(fraction) for name, fraction in fractions.items()}

    def with_defaults(self, data: sbmi.DataScale) -> Self:
        model = super().with_defaults(data)
        if self.effect_var is None:
            model = attrs.evolve(model, effect_var=(10 * data.step) ** 2)
        scales = [data.inputs.get(name, sbmi.DataScale(0.0, 1.0, 1.0)) for name in self.regressors]
        if self.regressors and self.coefficient_var is None:
            model = attrs.evolve(model, coefficient_var=[(100 * data.step / scale.step) ** 2 for scale in scales])
        if self.regressors and self.x0_var is None:
            # The first observation includes the regressors' effects, so the level needs the variance to offset them.
            regression_variance = model._get_coefficient_variances() @ [scale.magnitude**2 for scale in scales]
            model = attrs.evolve(model, x0_var=model.x0_var + regression_variance)
        return model

    def as_formula(self) -> str:
        blocks = ["trend"]
        if self.period > 1:
            blocks.append(f"seasonal({self.period})")
        inputs = ", ".join(name if name.isidentifier() else f'"{name}"' for name in self.regressors)
        if inputs:
            blocks.append(f"regression({inputs})")
        return " + ".join(blocks)

    def initial(self, p: Any) -> sbmi.Normal:
        variances = [self.x0_var, *[self.effect_var] * self.period, *self._get_coefficient_variances()]
        return sbmi.Normal([self.x0_mean, *np.zeros(len(variances) - 1)], var=variances)

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        level, slope, seasons, coefficients = self._split_state(x)
        mean = [level + slope, slope]
        variances = [p.level_var, p.slope_var]
        if self.period > 1:
            mean += [-sum(seasons), *seasons[:-1]]
            variances.append(p.seasonal_var)
        return sbmi.Normal([*mean, *coefficients], var=variances + [0] * (len(x) - len(variances)))

    def observation(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(sum(self.contributions(x, p).values()), var=p.obs_var)

    def named_states(self, x: Any, p: Any) -> dict[str, Any]:
        level, slope, seasons, coefficients = self._split_state(x)
        states = {"level": level, "slope": slope} | ({"seasonal": seasons[0]} if self.period > 1 else {})
        names = [f"{name}_coefficient" if name in states else name for name in self.regressors]
        return states | dict(zip(names, coefficients, strict=True))

    def contributions(self, x: Any, p: Any) -> dict[str, Any]:
        level, _, seasons, coefficients = self._split_state(x)
        terms = {"trend": level} | ({"seasonal": seasons[0]} if self.period > 1 else {})
        effects = [coefficient * p[name] for coefficient, name in zip(coefficients, self.regressors, strict=True)]
        return terms | ({"regression": sum(effects)} if effects else {})

    def _get_coefficient_variances(self) -> Any:
        return np.broadcast_to(self.coefficient_var or 0.0, len(self.regressors))

    def _split_state(self, x: Any) -> tuple[Any, Any, Any, Any]:
        """Return (level, slope, seasonal effects, regression coefficients)."""
        return x[0], x[1], x[2 : self.period + 1], x[self.period + 1 :]
