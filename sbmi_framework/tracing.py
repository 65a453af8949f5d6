"""Symbolic tracing of user functions.

A function is called with symbolic arguments. Each `if` on a symbolic condition is explored both ways by calling the
function again, and the results are merged with `where`. Functions of `math` and NumPy are replaced by versions that
accept expressions.
"""

import contextlib
import functools
import math
import traceback
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from .errors import InputError
from .numerics import Expr, where
from .numerics.expressions import FUNCTIONS, branch_resolver, wrap
from .numerics.symbolic_numpy import to_symbolic

MAX_BRANCHES = 256
_PACKAGE_PARENT_DIRECTORY = Path(__file__).parents[1]
_MATH_TO_EXPRESSION_NAMES = {"lgamma": "gammaln", "pow": "power"} | {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
}


def trace_function[Result](function: Callable[..., Any], *arguments: Any, convert: Callable[[Any], Result]) -> Result:
    """Call `function` on symbolic arguments, and merge the results of all its branches into one.

    `convert` validates and converts the return value of each branch. Any exception is raised as a `ModelError`.
    """
    symbolic_function = _with_symbolic_math(function, {}, set())
    path_count = 0

    def trace_paths(decisions: dict[int, bool]) -> Any:
        """Trace every path consistent with `decisions`, which maps the ids of conditions to truth values."""
        nonlocal path_count
        path_count += 1
        assumed_conditions: list[Expr] = []

        def decide_condition(condition: Expr) -> bool:
            if id(condition) not in decisions and not any(condition is assumed for assumed in assumed_conditions):
                assumed_conditions.append(condition)
            if path_count + len(assumed_conditions) > MAX_BRANCHES:
                raise ValueError(f"more than {MAX_BRANCHES} branches depend on the state or the parameters")
            return decisions.get(id(condition), True)

        with branch_resolver.set(decide_condition):
            result = convert(symbolic_function(*arguments))
        # That call assumed every new condition to be true. Negate each in turn, innermost first.
        for depth in reversed(range(len(assumed_conditions))):
            condition = assumed_conditions[depth]
            outer_decisions = dict.fromkeys(map(id, assumed_conditions[:depth]), True)
            else_result = trace_paths({**decisions, **outer_decisions, id(condition): False})
            result = merge_branches(condition, result, else_result)
        return result

    try:
        return trace_paths({})  # type: ignore[no-any-return]
    except ModelError:
        raise
    except Exception as error:
        raise make_model_error(error, function) from None


class ModelError(InputError):
    """An error in a model's code. Tracing propagates it unchanged, because its message is complete."""


def make_model_error(error: BaseException, function: Any = None) -> ModelError:
    """Return a `ModelError` that quotes the last line of user code that ran, or else the first line of `function`."""
    code = getattr(function, "__code__", None)
    module_name = getattr(function, "__module__", None)
    stack = zip(traceback.extract_tb(error.__traceback__), traceback.walk_tb(error.__traceback__), strict=False)
    user_frames = [
        summary
        for summary, (frame, _) in stack
        if not Path(summary.filename).is_relative_to(_PACKAGE_PARENT_DIRECTORY)
        and not summary.filename.startswith(("<attrs", "<frozen"))
        # The cells of a notebook are one module, but each has its own file name.
        if code is None or summary.filename == code.co_filename or frame.f_globals.get("__name__", "") == module_name
    ]
    if not user_frames and code is not None:
        user_frames = [traceback.FrameSummary(code.co_filename, code.co_firstlineno, code.co_name)]
    location = ""
    if user_frames:
        last_frame = user_frames[-1]
        location = f"{last_frame.filename}, line {last_frame.lineno}, in {last_frame.name}:\n    {last_frame.line}\n"
    cause = error.__cause__ if isinstance(error.__cause__, TypeError) else error
    return ModelError(f"The model does not compile. {location}{type(cause).__name__}: {cause}")


def merge_branches(condition: Expr, if_true: Any, if_false: Any) -> Any:
    """Combine two branch results into one that equals `if_true` where `condition` holds, and `if_false` elsewhere.

    They must be expressions, arrays, tuples or distributions of the same type and shape; otherwise raise TypeError.
    """
    if type(if_true) is not type(if_false) or (
        isinstance(if_true, np.ndarray | tuple) and np.shape(if_true) != np.shape(if_false)
    ):
        raise TypeError("every branch must return the same kind of distribution, of the same size")
    if isinstance(if_true, Expr | np.ndarray):
        return where(condition, if_true, if_false)
    if isinstance(if_true, tuple):
        return tuple(merge_branches(condition, *pair) for pair in zip(if_true, if_false, strict=True))
    if attrs.has(type(if_true)):
        merged = object.__new__(type(if_true))
        for field in attrs.fields(type(if_true)):
            value = merge_branches(condition, getattr(if_true, field.name), getattr(if_false, field.name))
            object.__setattr__(merged, field.name, value)
        return merged
    if if_true != if_false:
        raise TypeError("every branch must declare the same support")
    return if_true


def _dispatch_math_function(
    numeric_function: Callable[..., Any], symbolic_function: Callable[..., Expr], *arguments: Any
) -> Any:
    if any(isinstance(argument, Expr) for argument in arguments):
        return symbolic_function(*map(wrap, arguments))
    return numeric_function(*arguments)


_SYMBOLIC_MATH = {
    name: functools.partial(_dispatch_math_function, value, FUNCTIONS[_MATH_TO_EXPRESSION_NAMES.get(name, name)])
    for name, value in vars(math).items()
    if _MATH_TO_EXPRESSION_NAMES.get(name, name) in FUNCTIONS and name != "remainder"
}


def _with_symbolic_math(function: Any, namespace: dict[str, Any], translated_names: set[str]) -> Any:
    """Return a copy of `function` whose globals and closure refer to a symbolic `math`.

    The functions of its module that it refers to are copied likewise into `namespace`, and added to `translated_names`.
    Both are empty in the outermost call. The module itself is not modified.
    """
    if isinstance(function, types.MethodType):
        return types.MethodType(_with_symbolic_math(function.__func__, namespace, translated_names), function.__self__)
    if not isinstance(function, types.FunctionType):
        return function

    def translate(value: Any) -> Any:
        if value is math:
            return types.SimpleNamespace(**{**vars(math), **_SYMBOLIC_MATH})
        if isinstance(value, types.BuiltinFunctionType) and value.__module__ == "math":
            return _SYMBOLIC_MATH.get(value.__name__, value)
        return to_symbolic(value)

    if not namespace:
        namespace.update(function.__globals__)
    names = (_list_global_names(function.__code__) & function.__globals__.keys()) - translated_names
    translated_names |= names
    for name in names:
        value = function.__globals__[name]
        is_in_same_module = isinstance(value, types.FunctionType) and value.__globals__ is function.__globals__
        namespace[name] = (
            _with_symbolic_math(value, namespace, translated_names) if is_in_same_module else translate(value)
        )
    cells = list(function.__closure__ or ())
    for index, cell in enumerate(cells):
        # A cell is empty until its variable is assigned.
        with contextlib.suppress(ValueError):
            if (translated := translate(cell.cell_contents)) is not cell.cell_contents:
                cells[index] = types.CellType(translated)
    patched_function = types.FunctionType(function.__code__, namespace, None, function.__defaults__, tuple(cells))
    patched_function.__kwdefaults__ = function.__kwdefaults__
    return patched_function


def _list_global_names(code: types.CodeType) -> set[str]:
    """Return a superset of the global names that `code` and the functions nested in it refer to."""
    nested_codes = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return {*code.co_names}.union(*map(_list_global_names, nested_codes))
