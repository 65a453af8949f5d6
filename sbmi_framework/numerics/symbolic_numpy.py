"""A replacement for the module `numpy` in a traced function, whose ufuncs also accept arrays of expressions.

NumPy dispatches a ufunc to a single `Expr`. For an object array it has no loop (`copysign`, `logaddexp`), needs the
first operand to be symbolic (`arctan2`, `hypot`), or branches on every element (`maximum`, `sign`).
"""

import types
from typing import Any

import attrs
import numpy as np

from .expressions import FUNCTIONS, Expr, apply_function, where, wrap_all


@attrs.frozen
class _SymbolicUfunc:
    """Traces a call with a symbolic operand, and delegates other calls and methods such as `reduce` to `ufunc`."""

    ufunc: np.ufunc

    def __call__(self, *operands: Any, **options: Any) -> Any:
        if options or len(operands) != self.ufunc.nin or not _has_expression(operands):
            return self.ufunc(*operands, **options)
        return apply_function(self.ufunc.__name__, *operands)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.ufunc, name)


def _has_expression(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(item, Expr) for item in value.flat)
    return any(map(_has_expression, value)) if isinstance(value, list | tuple) else isinstance(value, Expr)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **options: Any) -> Any:
    low, high = options.pop("min", a_min), options.pop("max", a_max)
    if options or not _has_expression([a, low, high]):
        return np.clip(a, low, high, **options)
    return apply_function("clip", a, -np.inf if low is None else low, np.inf if high is None else high)


def _sinc(x: Any) -> Any:
    if not _has_expression(x):
        return np.sinc(x)
    angle = np.pi * wrap_all(x)
    # The series replaces the quotient where its derivatives would cancel.
    is_small = apply_function("less", abs(angle), 1e-2)
    return where(is_small, 1 - angle**2 / 6 + angle**4 / 120, apply_function("sin", angle) / angle)


def to_symbolic(value: Any) -> Any:
    """Return the tracing version of `numpy`, or of a NumPy or SciPy function. Other values are returned unchanged."""
    if value is np:
        return _SYMBOLIC_NUMPY
    if isinstance(value, np.ufunc) and value.__name__ in FUNCTIONS:
        return _SymbolicUfunc(value)
    return _clip if value is np.clip else _sinc if value is np.sinc else value


_SYMBOLIC_NUMPY = types.ModuleType("numpy")
vars(_SYMBOLIC_NUMPY)["__getattr__"] = lambda name: to_symbolic(getattr(np, name))
