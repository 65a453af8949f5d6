"""numba dispatchers that reduce compilation time.

By default numba builds a Python wrapper, a C wrapper and optimised machine code for every function, and again for each
literal argument. A function that is called only from compiled code needs none of these.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numba
from numba.core import errors, types
from numba.core.ccallback import CFunc
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral

from .disk_cache import create_cache
from .fingerprint import compute_fingerprint
from .numba_patches import patch_numba
from .pipeline import Compiler, IRDispatcher

# NumPy's error model turns a division by zero into a NaN at one grid point, and lets division vectorise.
_COMMON_OPTIONS = {"error_model": "numpy"}


def create_dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    """Wrap `function` like `numba.njit(**options)`, with the disk cache."""
    if numba.config.DISABLE_JIT:
        return function
    return _EntryDispatcher(function, {}, {"nopython": True, "no_cfunc_wrapper": True, **_COMMON_OPTIONS, **options})


def compile_callback(function: Callable[..., Any], signature: Any, key: str) -> Any:
    """Compile `function` like `numba.cfunc`, with the disk cache. `key` must identify the code that it emits."""
    function.__qualname__ += f"_{compute_fingerprint(key, _hash_compiler())}"
    compiled: Any = CFunc(function, (signature.args, signature.return_type), {}, dict(_COMMON_OPTIONS), Compiler)
    compiled._cache = create_cache(function)
    with patch_numba():
        compiled.compile()
    return compiled


@functools.cache
def _hash_compiler() -> str:
    return compute_fingerprint(create_dispatcher, compile_callback)


class _EntryDispatcher(CPUDispatcher):  # type: ignore[misc]
    """The dispatcher for calls from Python. Calls from compiled code resolve to its `_CalleeDispatcher`."""

    def __init__(self, function: Any, local_types: Any, options: dict[str, Any]) -> None:
        self._has_fingerprint = False
        super().__init__(function, local_types, options, Compiler)

    @functools.cached_property
    def _callee(self) -> _CalleeDispatcher:
        # Created on first use, since a run whose code is all in the disk cache needs none.
        return _CalleeDispatcher(self.py_func, self.targetoptions)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        # Recursive functions call each other through the addresses of their machine code, so they need the full
        # dispatcher.
        return types.Dispatcher(self if self in _find_callees(self) else self._callee)

    def compile(self, signature: Any) -> Any:
        with patch_numba():
            # The fingerprint is computed on first use, because callees may be defined after this function.
            if not self._has_fingerprint:
                self.py_func.__qualname__ += f"_{compute_fingerprint(self, self.targetoptions, _hash_compiler())}"
                self._has_fingerprint = True
                # numba can crash on recursive code that it loads from the cache.
                if not any(callee in _find_callees(callee) for callee in _find_callees(self)):
                    self._cache = create_cache(self.py_func)
            return super().compile(signature)


def _find_callees(root: _EntryDispatcher) -> list[_EntryDispatcher]:
    """Return the dispatchers that `root` calls, directly or transitively."""
    callees: list[_EntryDispatcher] = []
    # `callees` grows during the iteration, which makes this a breadth-first search.
    for caller in itertools.chain([root], callees):
        referenced_globals = (caller.py_func.__globals__.get(name) for name in caller.py_func.__code__.co_names)
        callees += [
            callee for callee in referenced_globals if isinstance(callee, _EntryDispatcher) and callee not in callees
        ]
    return callees


class _CalleeDispatcher(IRDispatcher):
    """The dispatcher for calls from compiled code. It compiles once for all values of a literal argument."""

    def get_call_template(self, args: Any, keywords: Any) -> Any:
        nonliteral_args = tuple(map(unliteral, args))
        if nonliteral_args != tuple(args):
            # Typing without literals fails only if a literal's value is needed, as for indexing a heterogeneous tuple.
            with contextlib.suppress(errors.TypingError, errors.ForceLiteralArg):
                return super().get_call_template(nonliteral_args, keywords)
        return super().get_call_template(args, keywords)
