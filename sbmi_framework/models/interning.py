"""Interning of `Equations`. Filters cache compiled code per object, so equal equations must be the same object."""

import weakref
from collections.abc import Hashable
from typing import Any

import attrs
import numpy as np

from ..distributions import Distribution
from ..numerics import Expr

_interned: weakref.WeakValueDictionary[Hashable, Any] = weakref.WeakValueDictionary()


def intern_equations[Equations: attrs.AttrsInstance](equations: Equations) -> Equations:
    """Return the first live object whose fields equal those of `equations`, which may be `equations` itself."""
    key = make_identity_key(attrs.astuple(equations, recurse=False))
    return _interned.setdefault(key, equations)  # type: ignore[no-any-return]


def make_identity_key(value: Any) -> Hashable:
    """Return a key that is equal for equal distributions or expressions.

    Expressions are interned, so their ids identify them, but only while they are alive.
    """
    if type(value) is Expr:
        return Expr, id(value)
    if isinstance(value, Distribution):
        distribution_type: Any = type(value)
        names = [
            *(attrs.fields_dict(distribution_type) if attrs.has(distribution_type) else ()),
            *getattr(value, "__dict__", ()),
        ]
        return distribution_type, *(make_identity_key(getattr(value, name)) for name in names)
    if isinstance(value, dict):
        return make_identity_key(list(value.items()))
    if isinstance(value, np.ndarray | tuple | list):
        return tuple(map(make_identity_key, value))
    return repr(value)
