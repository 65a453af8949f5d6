"""SIMD vectors ("bundles") for hand-written kernels: one float64 for each of `BUNDLE` points, in a vector register.

LLVM does not auto-vectorise loops over sparsity patterns, whose innermost trip counts are small.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .codegen.dispatch import create_dispatcher
from .codegen.lanes import INT64, Lanes
from .evaluation import Array

BUNDLE = 8
"""The number of points in a bundle."""
_CACHE_LINE_BYTES = 64


class _BundleType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Bundle")


_bundle_type = _BundleType()


@register_model(_BundleType)
class _BundleModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, Lanes(None, BUNDLE).float_type)


def bundles(count: int) -> Array:
    """Allocate an array of bundles, aligned so that no bundle straddles two cache lines.

    Parameters
    ----------
    count : int
        The number of bundles.

    Returns
    -------
    ndarray of shape (count, BUNDLE)
        Zeros.
    """
    buffer = np.zeros(count * BUNDLE + _CACHE_LINE_BYTES // 8)
    offset = -buffer.ctypes.data % _CACHE_LINE_BYTES // 8
    return buffer[offset : offset + count * BUNDLE].reshape(count, BUNDLE)


def lean_jit[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile like `jit`, but inlined and without reference counting, which would cost more than a short step.

    Parameters
    ----------
    function : callable
        A function that allocates no arrays.

    Returns
    -------
    callable
        The numba dispatcher.
    """
    return create_dispatcher(function, nogil=True, _nrt=False, forceinline=True)  # type: ignore[no-any-return]


def _locate_bundle(target_context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any]:
    """Emit the `(data pointer, element offset)` of row `args[1]` of the array `args[0]`."""
    return target_context.make_array(signature.args[0])(target_context, builder, args[0]).data, builder.mul(
        args[1], INT64(BUNDLE)
    )


@intrinsic  # type: ignore[untyped-decorator]
def load(context: Any, array: Any, line: Any) -> Any:
    """Load row `line` of an array from `bundles`, without a bounds check. The bundle supports `+` and `*`."""

    def emit(target_context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return Lanes(builder, BUNDLE).load(*_locate_bundle(target_context, builder, signature, args))

    return _bundle_type(array, types.int64), emit


@intrinsic  # type: ignore[untyped-decorator]
def store(context: Any, array: Any, line: Any, value: Any) -> Any:
    """Store the bundle `value` in row `line` of an array from `bundles`, without a bounds check."""

    def emit(target_context: Any, builder: Any, signature: Any, args: Any) -> None:
        Lanes(builder, BUNDLE).store(args[2], *_locate_bundle(target_context, builder, signature, args))

    return types.void(array, types.int64, _bundle_type), emit


def _locate_columns(target_context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any]:
    """Emit the `(data pointer, element offset)` of row `args[1]` and column `args[2]` of the matrix `args[0]`."""
    matrix = target_context.make_array(signature.args[0])(target_context, builder, args[0])
    return matrix.data, builder.add(builder.mul(args[1], builder.extract_value(matrix.shape, 1)), args[2])


@intrinsic  # type: ignore[untyped-decorator]
def load_columns(context: Any, matrix: Any, row: Any, first: Any) -> Any:
    """Load a bundle from a C-contiguous matrix: its `row`, from column `first` on. No bounds are checked."""

    def emit(target_context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return Lanes(builder, BUNDLE).load(*_locate_columns(target_context, builder, signature, args))

    return _bundle_type(matrix, types.int64, types.int64), emit


@intrinsic  # type: ignore[untyped-decorator]
def store_columns(context: Any, matrix: Any, row: Any, first: Any, value: Any) -> Any:
    """Store the bundle `value` where `load_columns` would load it from."""

    def emit(target_context: Any, builder: Any, signature: Any, args: Any) -> None:
        Lanes(builder, BUNDLE).store(args[3], *_locate_columns(target_context, builder, signature, args))

    return types.void(matrix, types.int64, types.int64, _bundle_type), emit


def _register_operator(python_operator: Any, op: str) -> None:
    """Make numba compile `python_operator` on two bundles to the primitive operation `op`."""
    type_callable(python_operator)(lambda context: lambda a, b: _bundle_type if a == b == _bundle_type else None)
    lower_builtin(python_operator, _bundle_type, _bundle_type)(
        lambda _, builder, __, args: Lanes(builder, BUNDLE).apply(op, *args)
    )


_register_operator(operator.add, "add")
_register_operator(operator.mul, "multiply")
