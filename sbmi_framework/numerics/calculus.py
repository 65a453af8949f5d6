"""Substitution, forward-mode differentiation and linearity analysis of expression graphs."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .expressions import (
    FUNCTIONS,
    ONE,
    ZERO,
    Expr,
    Symbols,
    apply_primitive,
    exp,
    intern_node,
    log,
    ordered,
    where,
    wrap,
    wrap_all,
)


def substitute(expressions: Any, old: Iterable[Expr], new: Iterable[Any]) -> Any:
    """Replace nodes of an expression graph, and simplify the result.

    Parameters
    ----------
    expressions : Expr or array_like of Expr
        The expressions to rewrite.
    old : iterable of Expr
        The nodes to replace.
    new : iterable of Expr or float
        The replacement for each node of `old`.

    Returns
    -------
    Expr or Symbols
        The rewritten expressions, with the shape of `expressions`.

    Raises
    ------
    ValueError
        If `old` and `new` differ in length.
    """
    outputs = wrap_all(expressions)
    replacements = dict(zip(old, map(wrap, new), strict=True))
    for expr in ordered(outputs.flat, lambda candidate: candidate not in replacements):
        args = tuple(replacements[arg] for arg in expr.args)
        if all(a is b for a, b in zip(args, expr.args, strict=True)):
            replacements[expr] = expr
        elif expr.op == "where":
            replacements[expr] = where(*args)
        elif expr.op in FUNCTIONS:
            replacements[expr] = FUNCTIONS[expr.op](*args)
        else:
            replacements[expr] = intern_node(expr.op, args, expr.value)
    return wrap_all([replacements[output] for output in outputs.flat]).reshape(outputs.shape)[()]


def jacobian(expressions: Any, variables: Symbols) -> Symbols:
    """Differentiate expressions symbolically.

    Parameters
    ----------
    expressions : Expr or array_like of Expr
        The expressions to differentiate.
    variables : Symbols of shape (n,)
        The symbols to differentiate with respect to.

    Returns
    -------
    Symbols of shape (..., n)
        The exact partial derivatives.
    """
    outputs = wrap_all(expressions)
    # A gradient has an entry only for each variable that the node depends on.
    gradients: dict[Expr, dict[Expr, Expr]] = {variable: {variable: ONE} for variable in variables}
    for expr in ordered(outputs.flat, lambda candidate: candidate not in gradients):
        operands = [gradients[arg] for arg in expr.args]
        gradients[expr] = gradient = {**operand for operand in operands}
        # A sum passes on the derivatives of the variables that only one operand has, which makes long sums cheap.
        for variable in operands[0].keys() & operands[1].keys() if expr.op == "add" else gradient:
            gradient[variable] = _apply_chain_rule(expr, [operand.get(variable, ZERO) for operand in operands])
    partials = np.full((outputs.size, len(variables)), ZERO, dtype=object)
    columns = {variable: index for index, variable in enumerate(variables)}
    for row, output in enumerate(outputs.flat):
        for variable, partial in gradients[output].items():
            partials[row, columns[variable]] = wrap(partial)
    return partials.reshape(*outputs.shape, len(variables))


def depends_on(expressions: Any, group: str) -> bool:
    """Test whether any expression contains a symbol of a group.

    Parameters
    ----------
    expressions : Expr or array_like of Expr
        The expressions to inspect.
    group : str
        A symbol group, such as "state".

    Returns
    -------
    bool
    """
    return any(group in expression.groups for expression in wrap_all(expressions).flat)


def affine_nodes(expressions: Any, group: str) -> set[Expr]:
    """Find the subexpressions that are constant or affine in the symbols of a group.

    Parameters
    ----------
    expressions : Expr or array_like of Expr
        The roots of the graph to inspect.
    group : str
        A symbol group, such as "state".

    Returns
    -------
    set of Expr
        The constant and affine nodes, roots included.
    """
    affine: set[Expr] = set()
    for expr in ordered(wrap_all(expressions).flat):
        is_dependent = [group in arg.groups for arg in expr.args]
        is_linear_op = (
            expr.op in ("add", "subtract", "negative")
            or (expr.op == "multiply" and not all(is_dependent))
            or (expr.op == "divide" and not is_dependent[1])
            or (expr.op == "where" and not is_dependent[0])
        )
        if not any(is_dependent) or (is_linear_op and all(arg in affine for arg in expr.args)):
            affine.add(expr)
    return affine


def is_affine(expressions: Any, group: str) -> bool:
    """Test whether expressions apply only linear operations to the symbols of a group.

    Parameters
    ----------
    expressions : Expr or array_like of Expr
        The expressions to inspect.
    group : str
        A symbol group, such as "state".

    Returns
    -------
    bool
    """
    return affine_nodes(expressions, group).issuperset(wrap_all(expressions).flat)


def _apply_chain_rule(result: Expr, operand_derivatives: list[Expr]) -> Any:
    """Return the derivative of the node `result`, given the derivative of each of its operands."""
    if result.op == "where":
        return where(result.args[0], operand_derivatives[1], operand_derivatives[2])
    if result.op in ("less", "less_equal", "equal", "floor"):
        return ZERO
    partials = _PARTIAL_DERIVATIVES[result.op](result, *result.args)
    return sum(partial * derivative for partial, derivative in zip(partials, operand_derivatives, strict=True))


def _digamma(a: Expr) -> Any:
    """Return the digamma function of positive `a`, to 1e-10, by recurrence up to `a + 8` and the asymptotic series."""
    shifted = a + 8
    series = np.polyval([-1 / 240, 1 / 252, -1 / 120, 1 / 12, 0], wrap_all([shifted**-2]))[0]
    return log(shifted) - 0.5 / shifted - series - sum(1 / (a + k) for k in range(8))


_PARTIAL_DERIVATIVES: dict[str, Callable[..., list[Any]]] = {
    "add": lambda result, a, b: [1, 1],
    "subtract": lambda result, a, b: [1, -1],
    "multiply": lambda result, a, b: [b, a],
    "divide": lambda result, a, b: [1 / b, -result * (1 / b)],
    "power": lambda result, a, b: [b * a ** (b - 1), result * log(a)],
    "negative": lambda result, a: [-1],
    "absolute": lambda result, a: [where(a < 0, -1, 1)],
    "sqrt": lambda result, a: [0.5 / result],
    "cbrt": lambda result, a: [1 / (3 * result * result)],
    "exp": lambda result, a: [result],
    "expm1": lambda result, a: [result + 1],
    "log": lambda result, a: [1 / a],
    "log1p": lambda result, a: [1 / (1 + a)],
    "sin": lambda result, a: [apply_primitive("cos", a)],
    "cos": lambda result, a: [-apply_primitive("sin", a)],
    "tanh": lambda result, a: [1 - result * result],
    "arctan": lambda result, a: [1 / (1 + a * a)],
    "erfc": lambda result, a: [-2 / math.sqrt(math.pi) * exp(-a * a)],
    "gammaln": lambda result, a: [_digamma(a)],
}
"""For each primitive operation, a function from `(result, *operands)` to the partial derivative by each operand."""
