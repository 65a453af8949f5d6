"""A hash of everything that a function's machine code depends on, used as its key in the disk cache.

numba invalidates its cache only when the function's own file changes, although it also compiles callees and global
constants into the function.
"""

import contextlib
import hashlib
import inspect
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

# These are identified by name only. numba records its own version in the cache.
_LIBRARIES = sys.stdlib_module_names | {"numba", "llvmlite", "numpy", "scipy"}
_SCALAR_TYPES = (bool, int, float, complex, str, bytes, type(None), np.generic)


def compute_fingerprint(*roots: Any) -> str:
    """Hash `roots` and everything that their code references by name. Unrelated edits do not change the hash."""
    visited: dict[int, Any] = {}
    return hashlib.sha256("\n".join(_serialize_value(roots, visited)).encode(errors="replace")).hexdigest()[:24]


def _serialize_value(value: Any, visited: dict[int, Any]) -> Iterator[str]:
    """Yield strings that identify `value` across processes. `visited` maps ids to objects, to break cycles."""
    if isinstance(value, _SCALAR_TYPES):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {'' if value.dtype.hasobject else value.tobytes().hex()}"
    elif isinstance(value, frozenset | set):
        yield repr(sorted(repr(item) for item in value if isinstance(item, _SCALAR_TYPES)))
    elif isinstance(value, dict):
        # Non-scalar entries are a module's mutable state, which differs between runs.
        yield repr([item for item in value.items() if all(isinstance(part, _SCALAR_TYPES) for part in item)])
    elif isinstance(value, tuple | list):
        yield f"{getattr(value, '_fields', '')}{len(value)}"
        for item in value:
            yield from _serialize_value(item, visited)
    elif isinstance(value, types.CodeType):
        yield value.co_code.hex()
        yield from _serialize_value((value.co_consts, value.co_names, value.co_varnames), visited)
    elif id(value) not in visited:
        visited[id(value)] = value
        yield from _serialize_object(value, visited)


def _serialize_object(value: Any, visited: dict[int, Any]) -> Iterator[str]:
    if hasattr(type(value), "__numba__"):
        yield from _serialize_function(value.py_func, visited)
    elif isinstance(value, types.ModuleType) or _is_from_library(value):
        yield str(getattr(value, "__name__", type(value).__name__))
    elif isinstance(value, type):
        members = [
            member.fget if isinstance(member, property) else getattr(member, "__func__", member)
            for name, member in vars(value).items()
            if name == "_fields" or inspect.isfunction(member) or isinstance(member, property | staticmethod | type)
        ]
        yield from _serialize_value((members, value.__bases__), visited)
    elif callable(value) and inspect.isfunction(function := inspect.unwrap(value)):
        # The function runs inside the compiler, as an intrinsic or an overload. Its file may register code that the
        # function does not reference, so the entire file is hashed.
        with contextlib.suppress(OSError):
            yield hashlib.sha256(Path(function.__code__.co_filename).read_bytes()).hexdigest()
        yield from _serialize_function(function, visited)


def _serialize_function(function: Any, visited: dict[int, Any]) -> Iterator[str]:
    names = dict.fromkeys(_iter_referenced_names(function.__code__))
    dependencies = [function.__globals__[name] for name in names if name in function.__globals__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):
            dependencies.append(cell.cell_contents)
    modules = set()
    # The list grows during the iteration, so `package.module.name` is resolved too.
    for module in dependencies:
        if isinstance(module, types.ModuleType) and not _is_from_library(module) and module not in modules:
            modules.add(module)
            dependencies += [vars(module)[name] for name in names if name in vars(module)]
    yield from _serialize_value((function.__code__, function.__defaults__, dependencies), visited)


def _iter_referenced_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _iter_referenced_names(constant)


def _is_from_library(value: Any) -> bool:
    module_name = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None)
    return str(module_name).partition(".")[0] in _LIBRARIES
