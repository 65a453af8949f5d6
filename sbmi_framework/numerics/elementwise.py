"""`exp` and `log` of arrays. Without AVX-512, NumPy's are not vectorised, and are 2 to 3 times slower."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .bundles import lean_jit
from .evaluation import Array
from .jit import fast_exp, fast_log

# Smaller arrays use NumPy, so that a fit with few points compiles neither kernel.
_MIN_COMPILED_SIZE = 1024


def compute_exp(values: Array) -> Array:
    """Return `np.exp(values)` to within 2 ulp. A result below 4e-308 may be zero."""
    return _apply_kernel(_fill_exp, np.exp, values)


def compute_log(values: Array) -> Array:
    """Return `np.log(values)` to within 2 ulp."""
    return _apply_kernel(_fill_log, np.log, values)


def _apply_kernel(kernel: Callable[[Array, Array], None], ufunc: Callable[[Any], Array], values: Array) -> Array:
    if getattr(values, "size", 1) < _MIN_COMPILED_SIZE:
        return ufunc(values)
    out = np.empty(values.shape)
    kernel(np.asarray(values, float).ravel(), out.ravel())
    return out


@lean_jit
def _fill_exp(values: Array, out: Array) -> None:
    for index in range(len(values)):
        out[index] = fast_exp(values[index])


@lean_jit
def _fill_log(values: Array, out: Array) -> None:
    for index in range(len(values)):
        out[index] = fast_log(values[index])
