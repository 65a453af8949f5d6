"""Faster replacements for parts of numba that have no extension point. They apply only while SBMI compiles."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.postproc import PostProcessor, VariableLifetime
from numba.core.target_extension import jit_registry
from numba.core.transforms import canonicalize_cfg
from numba.core.types.functions import BaseFunction

from .pipeline import IRDispatcher

_get_call_type, _post_process = BaseFunction.get_call_type, PostProcessor.run
_signatures: dict[Any, Any] = {}


@contextlib.contextmanager
def patch_numba() -> Iterator[None]:
    """Hold the compiler lock, and apply the replacements until the outermost call ends."""
    with global_compiler_lock, contextlib.ExitStack() as restore:
        # The cyclic garbage collector would waste time scanning the compiler's millions of objects.
        if gc.isenabled():
            gc.disable()
            restore.callback(gc.enable)
        # "generic" is the default target of an `@overload`.
        if "generic" not in jit_registry:
            jit_registry["generic"] = _create_overload_decorator
            restore.callback(jit_registry.pop, "generic")
            for owner, name, replacement in (
                (BaseFunction, "get_call_type", _get_cached_call_type),
                (PostProcessor, "run", _post_process_lazily),
            ):
                restore.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, replacement)
        yield


def _create_overload_decorator(**options: Any) -> Callable[..., Any]:
    """Return a decorator that compiles numba's implementations of `min`, `np.empty` and the like only to LLVM IR."""

    def decorate(function: Any) -> Any:
        # Another package's implementation may be recursive, which needs machine code.
        is_builtin = str(function.__module__).startswith("numba.")
        return IRDispatcher(function, options) if is_builtin else numba.jit(**options)(function)

    return decorate


def _get_cached_call_type(function: Any, context: Any, args: Any, keywords: Any) -> Any:
    """Resolve a call once. numba tries dozens of templates for each operator, in each round of type inference."""
    key = function, context, tuple(args)
    if keywords or (signature := _signatures.get(key)) is None:
        signature = _get_call_type(function, context, args, keywords)
        # An `@overload` has an implementation key of its own, and is not cached: it depends on the caller's flags.
        if not keywords and function.get_impl_key(signature) is function.typing_key:
            _signatures[key] = signature
    return signature


def _post_process_lazily(processor: Any, emit_dels: bool = False, extend_lifetimes: bool = False) -> None:
    """Compute the liveness of variables on first use. numba computes it after most passes, and uses only the last."""
    function_ir = processor.func_ir
    if emit_dels or function_ir.is_generator:
        _post_process(processor, emit_dels, extend_lifetimes)
    else:
        function_ir.blocks = canonicalize_cfg(function_ir.blocks)
        function_ir.variable_lifetime = VariableLifetime(function_ir.blocks)
        function_ir.generator_info = None
