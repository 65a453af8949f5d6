"""The multiplicative seasonal ARIMA block, with the differencing inside its state."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Symbols, identity, product, symmetric, wrap_all

from .shared.autoregression import (
    MAX_ORDER,
    compute_autocovariances,
    compute_weighted_sum,
    convert_ar_to_partials,
    convert_partials_to_ar,
    convert_partials_to_ma,
    declare_partials,
    get_partials,
    name_coefficients,
)
from .shared.initial_level import InitialLevelBlock
from .shared.size import make_optional_flag_field

_MAX_DIFFERENCES = 3
_MAX_STATE_SIZE = 128


def _convert_seasonal_orders(orders: Any) -> tuple[int, ...]:
    values = np.asarray(orders)
    if values.shape != (3,) or values.dtype.kind not in "iuf" or not np.isin(values, range(MAX_ORDER + 1)).all():
        raise sbmi.InputError(f"seasonal must be [P, D, Q], three integers from 0 to {MAX_ORDER}; got {orders!r:.60}.")
    return tuple(map(int, values))


@attrs.frozen
class Arima(InitialLevelBlock):
    """A seasonal ARIMA process, as in arima(0, 1, 1, seasonal=[0, 1, 1], period=12).

    The differenced series is a stationary and invertible ARMA process, whose parameters are partial autocorrelations.
    As a formula's only block, it is observed without noise.
    """

    p: int = fields.number(1, at_least=0, at_most=MAX_ORDER, whole=True)
    """The order of the autoregression."""
    d: int = fields.number(0, at_least=0, at_most=_MAX_DIFFERENCES, whole=True)
    """The number of differences."""
    q: int = fields.number(0, at_least=0, at_most=MAX_ORDER, whole=True)
    """The order of the moving average."""
    seasonal: tuple[int, ...] = attrs.field(default=(0, 0, 0), converter=_convert_seasonal_orders)
    """[P, D, Q]: the same three orders at multiples of `period`."""
    period: int | None = fields.number(None, at_least=2, whole=True)
    """The season length in rows."""
    constant: bool | None = make_optional_flag_field()
    """Whether the block learns a constant: its mean or, if d + D is 1, its drift per row.

    By default true if d + D is 0 and no other block has a level.
    """
    start: float | None = fields.number(None)
    """The prior mean of the values before the first observation, or without differencing of the constant."""
    start_var: float | None = fields.number(None, at_least=0)
    """The prior variance of each of those, and of a drift. By default it covers the first observations."""

    includes_noise = True

    def __attrs_post_init__(self) -> None:
        if any(self.seasonal) and self.period is None:
            raise sbmi.InputError("seasonal requires the season length in rows, as in period=12.")
        if self.period is not None and not any(self.seasonal):
            raise sbmi.InputError("period requires seasonal orders, as in seasonal=[0, 1, 1].")
        if self.constant and self._difference_count > 1:
            raise sbmi.InputError(f"constant requires d + D to be 0 or 1; got {self._difference_count}.")
        if self._process_size > _MAX_STATE_SIZE:
            raise sbmi.InputError(
                f"period={self.period} and these orders need {self._process_size} states (at most {_MAX_STATE_SIZE}). "
                f"Add a season to a nonseasonal arima instead, as in seasonal({self.period}, harmonics=4)."
            )

    @property
    def parameters(self) -> dict[str, sbmi.Parameter]:
        partials = declare_partials(ar=self.p, ma=self.q, seasonal_ar=self.seasonal[0], seasonal_ma=self.seasonal[2])
        return {"arima_var": sbmi.Parameter.variance(0.5, spread=3)} | partials

    @property
    def periods(self) -> tuple[float, ...]:
        return (self.period,) if self.period else ()

    def with_defaults(self, data: sbmi.DataScale) -> Self:
        # The earliest initial value precedes the first observation by `_difference_degree` rows.
        return super().with_defaults(attrs.evolve(data, drift=data.drift * max(self._difference_degree, 1)))

    def without_level(self) -> Self:
        return self if self.start is not None else attrs.evolve(self, start=0.0, constant=bool(self.constant))

    def initial(self, p: Any) -> sbmi.Normal:
        """Return the stationary distribution of the ARMA state, plus the effect of the values before the first row."""
        ar, ma = self._compute_polynomials(p)
        size, degree = self._process_size + self._has_constant, self._difference_degree
        # Seasonal and nonseasonal partial autocorrelations do not combine, so those of their product are derived.
        partials = convert_ar_to_partials(list(-ar[1:])) if self.seasonal[0] else get_partials(p, "ar", self.p)
        stationary_covariance = _compute_stationary_covariance(partials, ar, ma) * p.arima_var
        # Row k is the state's response to the value k + 1 rows before time 0.
        differences = self._build_difference_polynomial()
        responses = [_pad(_multiply_polynomials(-differences[k + 1 :], ar), size) for k in range(degree)]
        means = [self.start or 0] * degree
        if self._has_constant:
            responses.append(identity(size)[-1])
            means.append(0 if degree else self.start or 0)
        loadings = wrap_all(responses).reshape(-1, size).T
        covariance = product(loadings, loadings.T) * (self.start_var or 0)
        covariance[: len(stationary_covariance), : len(stationary_covariance)] += stationary_covariance
        return sbmi.Normal([compute_weighted_sum(row, means) for row in loadings], var=symmetric(covariance))

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        """Return the companion form in which x[0] is the process, and x[k] what the past adds to it k rows later."""
        ar, ma = self._compute_polynomials(p)
        size = self._process_size
        coefficients = _pad(-_multiply_polynomials(ar, self._build_difference_polynomial())[1:], size)
        mean = coefficients * x[0] + _pad(x[1:size], size)
        loadings = _pad(ma, len(x))
        return sbmi.Normal([*mean, *x[size:]], var=symmetric(product(loadings[:, None], loadings[None] * p.arima_var)))

    def contribution(self, x: Any, p: Any) -> Any:
        return x[0] + x[-1] * (p.t if self._difference_count else 1) if self._has_constant else x[0]

    def named_states(self, x: Any, p: Any) -> dict[str, Any]:
        return {"arima": self.contribution(x, p)} | ({"constant": x[-1]} if self._has_constant else {})

    def derived(self, p: Any) -> dict[str, Any]:
        return name_coefficients(**self._compute_coefficients(p))

    @property
    def _difference_count(self) -> int:
        return self.d + self.seasonal[1]

    @property
    def _difference_degree(self) -> int:
        return self.d + self.seasonal[1] * (self.period or 0)

    @property
    def _has_constant(self) -> bool:
        return not self._difference_count if self.constant is None else self.constant

    @property
    def _process_size(self) -> int:
        """The number of states, without the constant."""
        ar_degree, ma_degree = (
            self.p + self.seasonal[0] * (self.period or 0),
            self.q + self.seasonal[2] * (self.period or 0),
        )
        return max(ar_degree + self._difference_degree, ma_degree + 1)

    def _compute_coefficients(self, p: Any) -> dict[str, list[Any]]:
        return {
            "ar": convert_partials_to_ar(get_partials(p, "ar", self.p)),
            "ma": convert_partials_to_ma(get_partials(p, "ma", self.q)),
            "seasonal_ar": convert_partials_to_ar(get_partials(p, "seasonal_ar", self.seasonal[0])),
            "seasonal_ma": convert_partials_to_ma(get_partials(p, "seasonal_ma", self.seasonal[2])),
        }

    def _compute_polynomials(self, p: Any) -> tuple[Symbols, Symbols]:
        """Return the AR and the MA lag polynomial of the differenced series, with coefficients from degree 0 up."""
        coefficients = self._compute_coefficients(p)
        ar, ma = (
            _multiply_polynomials(
                _build_polynomial(coefficients[prefix], sign),
                _build_polynomial(coefficients[f"seasonal_{prefix}"], sign, self.period or 1),
            )
            for prefix, sign in (("ar", -1), ("ma", 1))
        )
        return ar, ma

    def _build_difference_polynomial(self) -> Symbols:
        factors = [_build_polynomial([1], -1, lag) for lag in [1] * self.d + [self.period or 1] * self.seasonal[1]]
        return functools.reduce(_multiply_polynomials, factors, wrap_all([1]))


def _build_polynomial(coefficients: Sequence[Any], sign: int, lag: int = 1) -> Symbols:
    """Return the polynomial 1 + sign (coefficients[0] B^lag + coefficients[1] B^(2 lag) + ...)."""
    polynomial = np.zeros(len(coefficients) * lag + 1, dtype=object)
    polynomial[::lag] = [1, *(sign * coefficient for coefficient in coefficients)]
    return wrap_all(polynomial)


def _multiply_polynomials(left: Symbols, right: Symbols) -> Symbols:
    """Multiply two polynomials, in a time that is proportional to the number of nonzero coefficients of `left`."""
    padding = wrap_all(np.zeros(len(left) - 1))
    shifted_copies = sliding_window_view(np.concatenate([padding, right, padding]), len(left) + len(right) - 1)[::-1]
    return wrap_all(product(left[None], shifted_copies)[0])


def _pad(values: Symbols, size: int) -> Symbols:
    return wrap_all([*values, *np.zeros(size - len(values))])


def _compute_stationary_covariance(partials: Sequence[Any], ar_polynomial: Symbols, ma_polynomial: Symbols) -> Symbols:
    """Return the stationary covariance of an ARMA process's companion state, for innovations of variance 1.

    `partials` are the partial autocorrelations of `ar_polynomial`.
    """
    order, ma_size = len(partials), len(ma_polynomial)
    size = max(order, ma_size)
    ar, ma = _pad(-ar_polynomial[1:], size), _pad(ma_polynomial, size)
    # The process is a moving average of a pure autoregression.
    pure_autocovariances = compute_autocovariances(partials, 1, order + ma_size)
    ma_autocovariances = _multiply_polynomials(ma_polynomial, ma_polynomial[::-1])
    autocovariances = [
        compute_weighted_sum(
            ma_autocovariances, [pure_autocovariances[abs(lag + k)] for k in range(1 - ma_size, ma_size)]
        )
        for lag in range(order + 1)
    ]
    impulse_response: list[Any] = []
    for coefficient in ma_polynomial:
        impulse_response.append(coefficient + compute_weighted_sum(ar, impulse_response[::-1]))
    # The covariance of the process with each state after the first.
    cross_covariance = wrap_all(
        [
            compute_weighted_sum(ar[j:], autocovariances[1:]) + compute_weighted_sum(ma[j:], impulse_response)
            for j in range(1, size + 1)
        ]
    )
    # The Lyapunov equation of a companion form: P[i, j] = P[i + 1, j + 1] + increments[i, j].
    cross_terms = product(ar[:, None], cross_covariance[None])
    increments = product(np.column_stack([ar, ma]), np.array([ar * autocovariances[0], ma]))
    covariance = increments + cross_terms + cross_terms.T
    for i in reversed(range(size - 1)):
        covariance[i, : i + 1] += covariance[i + 1, 1 : i + 2]
    return symmetric(covariance)
