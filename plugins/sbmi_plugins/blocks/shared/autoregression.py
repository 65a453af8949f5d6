"""Lag polynomials that are parameterised by partial autocorrelations, and the moments of an autoregression."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import sbmi_framework as sbmi
from sbmi_framework.numerics import wrap_all

MAX_ORDER = 24
_ZERO = wrap_all([0])[0]


def declare_partials(**orders: int) -> dict[str, sbmi.Parameter]:
    """Declare PREFIX_partial_1, PREFIX_partial_2, ... for each prefix and its order."""
    names = [*_list_partial_names(prefix, order) for prefix, order in orders.items()]
    return dict.fromkeys(names, sbmi.Parameter(-1, 1))


def get_partials(p: Any, prefix: str, order: int) -> list[Any]:
    return [p[name] for name in _list_partial_names(prefix, order)]


def _list_partial_names(prefix: str, order: int) -> list[str]:
    return [f"{prefix}_partial_{lag}" for lag in range(1, order + 1)]


def name_coefficients(**coefficients: Sequence[Any]) -> dict[str, Any]:
    """Name the coefficients of each prefix PREFIX_1, PREFIX_2, ..."""
    return {
        f"{prefix}_{lag}": value for prefix in coefficients for lag, value in enumerate(coefficients[prefix], start=1)
    }


def convert_partials_to_ar(partials: Sequence[Any]) -> list[Any]:
    """Return the AR coefficients that have these partial autocorrelations, by the Durbin-Levinson recursion."""
    coefficients: list[Any] = []
    for partial in partials:
        coefficients = _append_partial(coefficients, partial)
    return coefficients


def convert_partials_to_ma(partials: Sequence[Any]) -> list[Any]:
    """Use the AR recursion: 1 + ma_1 B + ... is invertible iff the AR process with negated signs is stationary."""
    return [-value for value in convert_partials_to_ar([-partial for partial in partials])]


def convert_ar_to_partials(coefficients: Sequence[Any]) -> list[Any]:
    """Invert `convert_partials_to_ar`."""
    partials = []
    while coefficients:
        *coefficients, partial = coefficients
        partials.append(partial)
        gain = 1 / (1 - partial * partial)
        coefficients = [gain * value for value in _append_partial(coefficients, -partial)[:-1]]
    return partials[::-1]


def _append_partial(coefficients: Sequence[Any], partial: Any) -> list[Any]:
    """Return the AR coefficients of the next order."""
    pairs = zip(coefficients, coefficients[::-1], strict=True)
    return [*(value - partial * reversed_value for value, reversed_value in pairs), partial]


def compute_autocovariances(partials: Sequence[Any], innovation_var: Any, count: int) -> list[Any]:
    """Return the autocovariances of a stationary autoregression at the lags from 0 to `count` - 1."""
    autocovariances = [innovation_var / math.prod(1 - partial**2 for partial in partials)]
    coefficients: list[Any] = []
    # The Yule-Walker equations of each order give the autocovariance at that lag.
    for index in range(count - 1):
        if index < len(partials):
            coefficients = _append_partial(coefficients, partials[index])
        autocovariances.append(compute_weighted_sum(coefficients, autocovariances[::-1]))
    return autocovariances


def compute_weighted_sum(weights: Iterable[Any], values: Any) -> Any:
    """Return the dot product, as if the shorter argument were padded with zeros."""
    # Seasonal polynomials are sparse, and skipping their zeros saves most of the tracing time.
    return sum(weight * value for weight, value in zip(weights, values, strict=False) if weight is not _ZERO)
