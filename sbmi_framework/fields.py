"""Validated attrs fields for components, which reject an invalid option at construction.

Each error message starts with the bare option name, which the formula parser uses to locate the option in the text.
"""

import math
import numbers
from typing import Any

import attrs

from .errors import InputError


def number(
    default: Any = attrs.NOTHING,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
    whole: bool = False,
) -> Any:
    """Create an attrs field for a finite number within bounds.

    Parameters
    ----------
    default : float or None, optional
        The default value. Without one the field is required. The field accepts None only if None is its default.
    above : float, optional
        Exclusive lower bound.
    at_least, at_most : float, optional
        Inclusive lower and upper bounds.
    whole : bool
        Whether the value must be an integer. It is then stored as an int, and otherwise as a float.

    Returns
    -------
    attrs field
        Its converter raises `InputError` for an invalid value.
    """
    bounds = {"above": above, "at least": at_least, "at most": at_most}
    bounds_text = " and ".join(f"{relation} {bound:g}" for relation, bound in bounds.items() if bound is not None)

    def convert(value: Any, field: Any) -> float | None:
        if value is None and default is None:
            return None
        if not (
            isinstance(value, numbers.Real)
            and not isinstance(value, bool)
            and math.isfinite(value)
            and (above is None or float(value) > above)
            and (at_least is None or float(value) >= at_least)
            and (at_most is None or float(value) <= at_most)
            and (not whole or float(value).is_integer())
        ):
            type_text = "an integer" if whole else "a finite number"
            raise InputError(f"{field.name} must be {f'{type_text} {bounds_text}'.strip()}; got {value!r}.")
        return int(float(value)) if whole else float(value)

    return attrs.field(default=default, converter=attrs.Converter(convert, takes_field=True))


def flag(default: bool) -> Any:
    """Create an attrs field for a boolean.

    Parameters
    ----------
    default : bool
        The default value.

    Returns
    -------
    attrs field
        Its converter raises `InputError` for a value that equals neither True nor False.
    """

    def convert(value: Any, field: Any) -> bool:
        if value not in (True, False):
            raise InputError(f"{field.name} must be true or false; got {value!r}.")
        return bool(value)

    return attrs.field(default=default, converter=attrs.Converter(convert, takes_field=True))
