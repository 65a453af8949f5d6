"""Parsing of a component's text form, `name(arguments)`. The text is never evaluated."""

import ast
import math
import re
from typing import Any, NamedTuple

from ..errors import InputError

_MAX_TEXT_LENGTH = 100_000
_KEYWORD_VALUES = {"true": True, "false": False, "none": None, "inf": math.inf}


class Spec(NamedTuple):
    name: str
    arguments: tuple[Any, ...]
    options: dict[str, Any]


def parse_spec(text: str) -> Spec:
    """Parse text such as `"threshold(every=10)"` into a name, positional arguments and options."""
    name, bracket, arguments_text = text.strip().partition("(")
    if not bracket:
        return Spec(name, (), {})
    try:
        call = _parse_expression(f"f({arguments_text}")
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise ValueError("there is text after the closing bracket")
        options = {str(keyword.arg): _convert_literal(keyword.value) for keyword in call.keywords}
        if len(options) < len(call.keywords):
            raise ValueError("an option is given twice")
        return Spec(name.strip(), tuple(map(_convert_literal, call.args)), options)
    except ValueError as error:
        raise InputError(f"Cannot read {text!r:.200}: {error}. Write it like name(1, option=2.5).") from None


def parse_value(text: str) -> Any:
    """Parse a number, true, false, none or a list of them. Any other text is returned as a string."""
    try:
        return _convert_literal(_parse_expression(text.strip()))
    except ValueError:
        return text


def strip_options(text: str) -> str:
    """Remove the options from a description: `poisson(level(start=2) + cycle)` becomes `poisson(level + cycle)`."""
    retained_tokens = []
    # The nesting depth within an option list, which starts at `(name=`.
    depth = 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|\(\w+=|.""", text, re.DOTALL):
        if token.startswith("(") and (depth > 0 or token.endswith("=")):
            depth += 1
        elif depth == 0:
            retained_tokens.append(token)
        elif token == ")":
            depth -= 1
    return "".join(retained_tokens)


def _parse_expression(text: str) -> ast.expr:
    if len(text) > _MAX_TEXT_LENGTH:
        raise ValueError(f"it is too long (more than {_MAX_TEXT_LENGTH:,} characters)")
    try:
        return ast.parse(text, mode="eval").body
    except SyntaxError, RecursionError, MemoryError:
        raise ValueError("the brackets or commas do not match") from None


def _convert_literal(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=int() | float() | str() | None as value):
            return value
        case ast.Name(id=word):
            return _KEYWORD_VALUES.get(word.lower(), word)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=ast.Constant() | ast.Name() as operand):
            if isinstance(magnitude := _convert_literal(operand), int | float):
                return -magnitude if isinstance(sign, ast.USub) else magnitude
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return tuple(map(_convert_literal, items))
    raise ValueError("arguments must be plain numbers, words or lists")
