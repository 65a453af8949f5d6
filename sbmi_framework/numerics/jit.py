"""The numba decorator and intrinsics that all compiled kernels share."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .codegen.dispatch import create_dispatcher
from .codegen.lanes import DOUBLE, INT64, Lanes


def jit[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function with numba, cached on disk and without the GIL. NaN and infinity keep their IEEE semantics.

    Parameters
    ----------
    function : callable
        A function that numba supports in nopython mode.

    Returns
    -------
    callable
        The numba dispatcher.
    """
    return create_dispatcher(function, nogil=True, fastmath={"contract"})  # type: ignore[no-any-return]


def _make_scalar_intrinsic(op: str) -> Any:
    def type_intrinsic(context: Any, x: Any) -> Any:
        return types.float64(types.float64), lambda _, builder, __, args: Lanes(builder, 1).apply(op, args[0])

    return intrinsic(type_intrinsic)


fast_exp, fast_log = _make_scalar_intrinsic("exp"), _make_scalar_intrinsic("log")
"""Inline `exp` and `log` for `jit` functions. Loops that call them can be vectorised."""


@intrinsic  # type: ignore[untyped-decorator]
def call_block(
    context: Any, address: Any, parameters: Any, state: Any, out: Any, first: Any, rows: Any, constants: Any
) -> Any:
    """Call the compiled block at `address` on the columns from index `first` on. Only for use in `jit` functions.

    `parameters`, `state` and `out` are C-contiguous matrices of equal width, and `rows` has one row per step. Because
    the block is passed by address, the caller is compiled and cached once for all models.
    """

    def emit(target_context: Any, builder: Any, signature: Any, args: Any) -> None:
        parameter_array, state_array, out_array, row_array, constant_array = (
            target_context.make_array(signature.args[i])(target_context, builder, args[i]) for i in (1, 2, 3, 5, 6)
        )
        block_args = [builder.gep(array.data, [args[4]]) for array in (parameter_array, state_array, out_array)]
        block_args += [builder.extract_value(out_array.shape, 1), row_array.data]
        block_args += [
            builder.extract_value(row_array.shape, 0),
            builder.extract_value(row_array.shape, 1),
            constant_array.data,
        ]
        pointer = DOUBLE.as_pointer()
        block_type = ir.FunctionType(ir.VoidType(), [pointer, pointer, pointer, INT64, pointer, INT64, INT64, pointer])
        builder.call(builder.inttoptr(args[0], block_type.as_pointer()), block_args)

    return types.void(types.int64, parameters, state, out, types.int64, rows, constants), emit
