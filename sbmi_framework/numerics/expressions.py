"""Symbolic scalars that trace arithmetic into a hash-consed expression graph, with constant folding.

Both models and filter steps are traced, so that a model can be differentiated, substituted into a filter step and
compiled with it.
"""

import functools
import math
import threading
import weakref
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray
lazy from scipy import special

Symbols = NDArray[Any]
"""An object array of `Expr`. It supports NumPy's arithmetic, including `@`."""

LOOP = "loop"
"""The symbol group of the loop variables that `iterate` binds."""

branch_resolver: ContextVar[Callable[[Expr], bool] | None] = ContextVar("decide", default=None)
"""The callback that resolves `if expr:` while a function with branches is being traced."""

_interned: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()
_intern_lock = threading.RLock()


class Expr:
    """A node of the expression graph.

    Nodes are immutable and interned: equal computations are the same object, which eliminates common subexpressions.
    Compare nodes with `is`, because `==` traces a comparison.
    """

    __slots__ = ("__weakref__", "args", "groups", "op", "value")
    op: str
    args: tuple[Expr, ...]
    value: Any
    """The data that `op` needs besides its operands, or None.

    This is the number of a "constant", `(group, index)` of a "symbol", the iteration limit of an "iterate", or
    the loop variable's index of a "result".
    """
    groups: frozenset[str]
    """The groups of the symbols that the expression depends on, such as "state" or "parameter"."""

    def __hash__(self) -> int:
        if branch_resolver.get() is not None:
            # In a traced user function the lookup would miss, and the model would silently lose that branch.
            raise TypeError("a symbolic value cannot be looked up in a set or a dict; use a list, or compare with ==")
        return id(self) >> 4

    def __reduce__(self) -> tuple[Any, ...]:
        return intern_node, (self.op, self.args, self.value)

    def __repr__(self) -> str:
        if self.op == "constant":
            return repr(self.value)
        return "{}[{}]".format(*self.value) if self.op == "symbol" else f"<{self.op} of {sorted(self.groups)}>"

    def __bool__(self) -> bool:
        if self.op == "constant":
            return bool(self.value)
        if (resolve_branch := branch_resolver.get()) is None:
            raise TypeError("a symbolic value has no truth value outside a traced model; use where(condition, a, b)")
        return resolve_branch(self)

    def __float__(self) -> float:
        if self.op == "constant":
            return float(self.value)
        raise TypeError(
            "this value is symbolic while the model is compiled, so it cannot be converted to float; "
            "use NumPy's functions (np.exp, np.log, ...) and build arrays with np.array([...])"
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.__name__ not in FUNCTIONS:
            raise TypeError(f"{ufunc.__name__} cannot be compiled; supported functions: {', '.join(sorted(FUNCTIONS))}")
        return apply_function(ufunc.__name__, *inputs)

    def __getattr__(self, name: str) -> Callable[..., Expr]:
        # NumPy applies `np.exp` to an array of objects by calling `.exp()` on each.
        if name in FUNCTIONS:
            return functools.partial(apply_function, name, self)
        raise AttributeError(f"a symbolic number has no attribute {name!r}")

    # fmt: off
    def __add__(self, other: Any) -> Any: return _apply_elementwise(add, self, other)
    def __radd__(self, other: Any) -> Any: return _apply_elementwise(add, other, self)
    def __sub__(self, other: Any) -> Any: return _apply_elementwise(subtract, self, other)
    def __rsub__(self, other: Any) -> Any: return _apply_elementwise(subtract, other, self)
    def __mul__(self, other: Any) -> Any: return _apply_elementwise(multiply, self, other)
    def __rmul__(self, other: Any) -> Any: return _apply_elementwise(multiply, other, self)
    def __truediv__(self, other: Any) -> Any: return _apply_elementwise(divide, self, other)
    def __rtruediv__(self, other: Any) -> Any: return _apply_elementwise(divide, other, self)
    def __pow__(self, other: Any) -> Any: return _apply_elementwise(power, self, other)
    def __rpow__(self, other: Any) -> Any: return _apply_elementwise(power, other, self)
    def __mod__(self, other: Any) -> Any: return apply_function("remainder", self, other)
    def __rmod__(self, other: Any) -> Any: return apply_function("remainder", other, self)
    def __floordiv__(self, other: Any) -> Any: return apply_function("floor_divide", self, other)
    def __rfloordiv__(self, other: Any) -> Any: return apply_function("floor_divide", other, self)
    def __divmod__(self, other: Any) -> Any: return apply_function("divmod", self, other)
    def __floor__(self) -> Any: return apply_function("floor", self)
    def __ceil__(self) -> Any: return apply_function("ceil", self)
    def __trunc__(self) -> Any: return apply_function("trunc", self)
    def __round__(self, digits: int = 0) -> Any: return apply_function("rint", self * 10**digits) / 10**digits
    def __lt__(self, other: Any) -> Expr: return apply_primitive("less", self, other)
    def __le__(self, other: Any) -> Expr: return apply_primitive("less_equal", self, other)
    def __gt__(self, other: Any) -> Expr: return apply_primitive("less", other, self)
    def __ge__(self, other: Any) -> Expr: return apply_primitive("less_equal", other, self)
    def __eq__(self, other: Any) -> Expr: return apply_primitive("equal", self, other)  # type: ignore[override]
    def __ne__(self, other: Any) -> Expr: return ~apply_primitive("equal", self, other)  # type: ignore[override]
    def __and__(self, other: Any) -> Expr: return _select(self, wrap(other), ZERO)
    def __or__(self, other: Any) -> Expr: return _select(self, ONE, wrap(other))
    def __invert__(self) -> Expr: return _select(self, ZERO, ONE)
    def __neg__(self) -> Expr: return negative(self)
    def __pos__(self) -> Expr: return self
    def __abs__(self) -> Expr: return apply_primitive("absolute", self)
    # fmt: on


def intern_node(op: str, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
    """Return the interned node with this operation, operands and value, creating it if necessary."""
    key = (op, value, *map(id, args))
    if (existing_node := _interned.get(key)) is not None:
        return existing_node
    new_node = Expr()
    new_node.op, new_node.args, new_node.value = op, args, value
    groups = frozenset([value[0]]) if op == "symbol" else frozenset().union(*(arg.groups for arg in args))
    new_node.groups = groups - {LOOP} if op == "iterate" else groups
    with _intern_lock:
        return _interned.setdefault(key, new_node)


def wrap(value: Any) -> Expr:
    """Convert a number to a constant expression. An expression is returned unchanged."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Expr):
        return value
    if not isinstance(value, int | float | np.number | np.bool_):
        raise TypeError(f"expected a number, got {type(value).__name__}")
    number = float(value)
    return intern_node("constant", value=math.nan if math.isnan(number) else number + 0.0)


def wrap_all(values: Any) -> Symbols:
    """Convert numbers and expressions to an array of expressions.

    Parameters
    ----------
    values : array_like
        Nested lists or an array of numbers and expressions.

    Returns
    -------
    Symbols
        An object array with the shape of `values`.

    Raises
    ------
    TypeError
        If an element is neither a number nor an expression.
    """
    objects = np.array(values, dtype=object)
    # `np.array` would probe every expression for the array protocols, through the slow `Expr.__getattr__`.
    expressions = (value if type(value) is Expr else wrap(value) for value in objects.flat)
    return np.fromiter(expressions, object, objects.size).reshape(objects.shape)


def symbols(group: str, count: int) -> Symbols:
    """Return the input symbols of a group.

    Parameters
    ----------
    group : str
        The name of the group, such as "state", "parameter" or "row".
    count : int
        The number of symbols.

    Returns
    -------
    Symbols of shape (count,)
        The symbols with indices 0 to `count - 1`.
    """
    return wrap_all([intern_node("symbol", value=(group, index)) for index in range(count)])


ZERO, ONE = wrap(0), wrap(1)


def get_numpy_function(op: str) -> Callable[..., Any]:
    """Return the NumPy or SciPy implementation of the primitive operation `op`. Comparisons give 0.0 or 1.0."""
    if op in ("gammaln", "erfc"):
        return getattr(special, op)  # type: ignore[no-any-return]
    if op in ("less", "less_equal", "equal"):
        return lambda a, b: getattr(np, op)(a, b) * 1.0
    return getattr(np, op)  # type: ignore[no-any-return]


def apply_primitive(op: str, *operands: Any) -> Expr:
    """Return the node for the primitive operation `op`, folded to a constant if all `operands` are constants."""
    args = tuple(map(wrap, operands))
    if all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return wrap(get_numpy_function(op)(*(arg.value for arg in args)))
    return intern_node(op, args)


def add(a: Expr, b: Expr) -> Expr:
    if a is ZERO:
        return b
    return a if b is ZERO else apply_primitive("add", a, b)


def subtract(a: Expr, b: Expr) -> Expr:
    if b is ZERO:
        return a
    if a is b:
        return ZERO
    return negative(b) if a is ZERO else apply_primitive("subtract", a, b)


def negative(a: Expr) -> Expr:
    return a.args[0] if a.op == "negative" else apply_primitive("negative", a)


def multiply(a: Expr, b: Expr) -> Expr:
    for factor, other in ((a, b), (b, a)):
        if factor is ZERO:
            return ZERO
        if factor.op == "constant" and factor.value in (1, -1):
            return other if factor is ONE else negative(other)
    return apply_primitive("multiply", a, b)


def divide(a: Expr, b: Expr) -> Expr:
    if a is ZERO or b is ONE:
        return a
    if b.op == "exp":
        return multiply(a, exp(negative(b.args[0])))
    if a.groups & {"state", LOOP} and not b.groups & {"state", LOOP}:
        # The reciprocal is loop-invariant, so it is computed once, outside the hot loop.
        return multiply(a, apply_primitive("divide", ONE, b))
    return apply_primitive("divide", a, b)


def power(base: Expr, exponent: Expr) -> Expr:
    """Return `base ** exponent`. A small integer or half-integer exponent is expanded into products and a root."""
    if exponent.op == "constant" and abs(exponent.value) <= 16 and exponent.value % 0.5 == 0:
        integer_part, fractional_part = divmod(abs(exponent.value), 1)
        product = sqrt(base) if fractional_part else ONE
        for _ in range(int(integer_part)):
            product = multiply(product, base)
        return product if exponent.value >= 0 else divide(ONE, product)
    return apply_primitive("power", base, exponent)


def exp(a: Any) -> Expr:
    """Trace the exponential function.

    Parameters
    ----------
    a : Expr or float
        A scalar.

    Returns
    -------
    Expr
    """
    return apply_primitive("exp", a)


def log(value: Any) -> Expr:
    """Trace the natural logarithm.

    Parameters
    ----------
    value : Expr or float
        A scalar.

    Returns
    -------
    Expr
    """
    a = wrap(value)
    # Cancelling against `exp` keeps log links finite where the rate itself overflows or underflows.
    if a.op == "exp":
        return a.args[0]
    if a.op == "multiply" and any(arg.op == "exp" for arg in a.args):
        return add(*map(log, a.args))
    return apply_primitive("log", a)


def sqrt(a: Any) -> Expr:
    """Trace the square root.

    Parameters
    ----------
    a : Expr or float
        A scalar.

    Returns
    -------
    Expr
    """
    return apply_primitive("sqrt", a)


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Select elementwise between two values.

    Both branches are evaluated, but a NaN in the unselected branch does not propagate.

    Parameters
    ----------
    condition : Expr, float or array_like
        Nonzero is true.
    if_true, if_false : Expr, float or array_like
        The two branches, which broadcast against `condition`.

    Returns
    -------
    Expr or Symbols
        An array if any argument is an array.
    """
    return _apply_elementwise(_select, condition, if_true, if_false)


def _select(condition: Expr, if_true: Expr, if_false: Expr) -> Expr:
    if condition.op == "constant":
        return if_true if condition.value else if_false
    return if_true if if_true is if_false else intern_node("where", (condition, if_true, if_false))


def maximum(a: Any, b: Any) -> Expr:
    """Trace the maximum of two scalars.

    Parameters
    ----------
    a, b : Expr or float

    Returns
    -------
    Expr
        NaN if `a` is NaN.
    """
    return _select(wrap(a) < b, wrap(b), wrap(a))


def minimum(a: Any, b: Any) -> Expr:
    """Trace the minimum of two scalars.

    Parameters
    ----------
    a, b : Expr or float

    Returns
    -------
    Expr
        NaN if `a` is NaN.
    """
    return _select(wrap(a) > b, wrap(b), wrap(a))


def softplus(a: Expr) -> Expr:
    """Return log(1 + exp(a)), without overflow."""
    return add(maximum(a, 0), log(1 + exp(-abs(a))))


def logistic(a: Expr) -> Expr:
    """Return 1 / (1 + exp(-a)), without overflow in the value or its derivatives."""
    exp_negative_abs = exp(-abs(a))
    return divide(where(a < 0, exp_negative_abs, 1), 1 + exp_negative_abs)


def iterate(
    step: Callable[[Symbols], tuple[Sequence[Any], Any]], start: Sequence[Any], at_most: int, *, only_if: Any = 1
) -> Symbols:
    """Trace a bounded do-while loop that terminates independently at each point. Loops cannot be nested.

    Parameters
    ----------
    step : callable
        Maps the loop variables to `(next_values, repeat_condition)`. The loop continues while the condition is true.
    start : sequence of Expr or float
        The initial values of the loop variables.
    at_most : int
        The maximum number of iterations.
    only_if : Expr or float, default 1
        Where this is false, no iteration runs.

    Returns
    -------
    Symbols of shape (len(start),)
        The final values of the loop variables.
    """
    next_values, repeat_condition = step(symbols(LOOP, len(start)))
    loop = intern_node("iterate", tuple(map(wrap, [*start, only_if, *next_values, repeat_condition])), at_most)
    return wrap_all([intern_node("result", (loop,), index) for index in range(len(start))])


def ordered(outputs: Iterable[Expr], enter: Callable[[Expr], bool] = lambda _: True) -> list[Expr]:
    """Sort an expression graph topologically.

    Parameters
    ----------
    outputs : iterable of Expr
        The roots of the graph.
    enter : callable, optional
        A predicate on nodes. The traversal skips a node for which it is false, and does not descend into it.

    Returns
    -------
    list of Expr
        Each reachable node once, after its operands.
    """
    sorted_nodes: list[Expr] = []
    visited: set[Expr] = set()
    stack = [(output, False) for output in reversed(list(outputs))]
    while stack:
        expr, is_expanded = stack.pop()
        if is_expanded:
            sorted_nodes.append(expr)
        elif expr not in visited and enter(expr):
            visited.add(expr)
            stack.append((expr, True))
            stack.extend((arg, False) for arg in reversed(expr.args))
    return sorted_nodes


def unpack_loop(loop: Expr) -> tuple[Sequence[Expr], Sequence[Expr], list[Expr]]:
    """Split an "iterate" node into its parts.

    They are `[*initial_values, only_if]`, `[*next_values, repeat_condition]` and the nodes of the body in topological
    order.
    """
    count = len(loop.args) // 2
    body = ordered(loop.args[count:], lambda expr: LOOP in expr.groups)
    return loop.args[:count], loop.args[count:], body


def wrap_angle(angle: Any) -> Any:
    """Reduce an angle to the range from -pi to pi, by subtracting a multiple of 2 pi.

    Parameters
    ----------
    angle : Expr, float or ndarray
        In radians. An array may hold numbers or expressions.

    Returns
    -------
    Expr, float or ndarray
        An angle that is already in the range is unchanged, so a small one keeps its precision.
    """
    return angle - math.tau * np.floor(angle / math.tau + 0.5)


def apply_function(name: str, *operands: Any) -> Any:
    """Apply `FUNCTIONS[name]` elementwise to numbers, expressions, or arrays of them."""
    return _apply_elementwise(FUNCTIONS[name], *operands, output_count=2 if name in ("divmod", "modf") else 1)


def _apply_elementwise(function: Callable[..., Expr], *operands: Any, output_count: int = 1) -> Any:
    if not any(isinstance(operand, np.ndarray | list | tuple) for operand in operands):
        return function(*map(wrap, operands))
    return np.frompyfunc(function, len(operands), output_count)(*map(wrap_all, operands))


def _make_primitive(op: str) -> Callable[..., Expr]:
    return lambda *args: apply_primitive(op, *args)


def _has_sign_bit(a: Expr) -> Any:
    """Return whether `a` is negative or -0.0."""
    return (a < 0) | (1 / a < 0)


def _copysign(magnitude: Any, sign: Expr) -> Any:
    return where(_has_sign_bit(sign), -abs(magnitude), abs(magnitude))


def _trunc(a: Expr) -> Any:
    return where(a < 0, -1, 1) * apply_primitive("floor", abs(a))


def _rint(a: Expr) -> Any:
    """Round to the nearest integer, and ties to the even one."""
    lower = apply_primitive("floor", a)
    return lower + where(a - lower == 0.5, lower % 2, a - lower > 0.5)


def _arctan2(y: Expr, x: Expr) -> Any:
    """Divide the smaller coordinate by the larger, so that the value and its derivatives are finite on both axes."""
    is_steep = abs(y) > abs(x)
    denominator = where(is_steep, y, x)
    offset = where(is_steep, math.pi / 2, where(_has_sign_bit(x), math.pi, 0))
    ratio = where(is_steep, -x, y) / where(denominator == 0, 1, denominator)
    return where(_has_sign_bit(y), -offset, offset) + apply_primitive("arctan", ratio)


def _arcsinh(a: Expr) -> Any:
    magnitude = abs(a)
    moderate_value = apply_primitive("log1p", magnitude + a * a / (1 + sqrt(1 + a * a)))
    # Above 1e8 the asymptote is exact in double precision, and the square may overflow.
    return where(a < 0, -1, 1) * where(magnitude > 1e8, log(magnitude) + math.log(2), moderate_value)


def _logaddexp(a: Expr, b: Expr) -> Any:
    larger, smaller = where(a < b, [b, a], [a, b])
    return where(smaller == -math.inf, larger, larger + apply_primitive("log1p", exp(smaller - larger)))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{op: _make_primitive(op) for op in ("absolute", "floor", "sin", "cos", "tanh", "arctan", "log1p", "expm1")},
    **{op: _make_primitive(op) for op in ("cbrt", "gammaln", "erfc", "less", "less_equal", "equal")},
    **{
        function.__name__: function
        for function in (add, subtract, multiply, divide, negative, power, exp, log, sqrt, maximum, minimum)
    },
    "greater": lambda a, b: a > b,
    "greater_equal": lambda a, b: a >= b,
    "not_equal": lambda a, b: a != b,
    "logical_and": lambda a, b: a & (b != 0),
    "logical_or": lambda a, b: a | (b != 0),
    "logical_xor": lambda a, b: (a != 0) != (b != 0),
    "logical_not": lambda a: ~a,
    "fmax": lambda a, b: where(a == a, maximum(a, b), b),
    "fmin": lambda a, b: where(a == a, minimum(a, b), b),
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    "clip": lambda a, low, high: minimum(maximum(a, low), high),
    "fabs": abs,
    "sign": lambda a: (a > 0) - (a < 0),
    "signbit": _has_sign_bit,
    "copysign": _copysign,
    "heaviside": lambda a, value_at_zero: where(a == 0, value_at_zero, where(a == a, a > 0, a)),
    "ceil": lambda a: -apply_primitive("floor", -a),
    "trunc": _trunc,
    "rint": _rint,
    "modf": lambda a: (a - _trunc(a), _trunc(a)),
    "fmod": lambda a, b: a - b * _trunc(a / b),
    "divmod": lambda a, b: (a // b, a % b),
    "floor_divide": lambda a, b: apply_primitive("floor", a / b),
    "remainder": lambda a, b: a - b * apply_primitive("floor", a / b),
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "hypot": lambda a, b: sqrt(a * a + b * b),
    "log2": lambda a: log(a) / math.log(2),
    "log10": lambda a: log(a) / math.log(10),
    "logaddexp": _logaddexp,
    "logaddexp2": lambda a, b: _logaddexp(a * math.log(2), b * math.log(2)) / math.log(2),
    "float_power": power,
    "exp2": lambda a: 2**a,
    "ldexp": lambda a, b: a * 2**b,
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    "arctan2": _arctan2,
    "arcsin": lambda a: _arctan2(a, sqrt((1 - a) * (1 + a))),
    "arccos": lambda a: _arctan2(sqrt((1 - a) * (1 + a)), a),
    "arcsinh": _arcsinh,
    "arccosh": lambda a: 2 * _arcsinh(sqrt((a - 1) / 2)),
    "tan": lambda a: apply_primitive("sin", a) / apply_primitive("cos", a),
    "sinh": lambda a: (apply_primitive("expm1", a) - apply_primitive("expm1", -a)) / 2,
    "cosh": lambda a: (exp(a) + exp(-a)) / 2,
    "arctanh": lambda a: (apply_primitive("log1p", a) - apply_primitive("log1p", -a)) / 2,
    "erf": lambda a: 1 - apply_primitive("erfc", a),
    "ndtr": lambda a: apply_primitive("erfc", -a / math.sqrt(2)) / 2,
    "isnan": lambda a: ~(a == a),
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
    "xlogy": lambda a, b: where(a == 0, 0, a * log(b)),
    "xlog1py": lambda a, b: where(a == 0, 0, a * apply_primitive("log1p", b)),
    "betaln": lambda a, b: (
        apply_primitive("gammaln", a) + apply_primitive("gammaln", b) - apply_primitive("gammaln", a + b)
    ),
    "log_expit": lambda a: -softplus(-a),
    "expit": logistic,
    "logit": lambda a: log(a) - apply_primitive("log1p", -a),
}
"""Every traceable function, by its NumPy or SciPy name. Only the primitives need a derivative rule and machine code."""
