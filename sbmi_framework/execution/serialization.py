"""Pickling of the caller's models and components for the caller's own worker processes."""

import contextlib
import functools
import pickle
import site
import sys
import sysconfig
import threading
import types
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import attrs
import cloudpickle

from ..errors import InputError
from ..registry.discovery import IN_PROCESS, get_registry

# cloudpickle's registry of modules to pickle by value is global.
_registry_lock = threading.Lock()


class SerializationError(InputError):
    """The model or a component cannot be serialised for, or loaded in, another process."""


def pack(value: object, components: Iterable[object] = ()) -> bytes:
    """Pickle `value`. The modules of `components` are included unless installed, since a worker may not import them."""
    with _registry_lock:
        added_modules = [
            module
            for module in _find_user_modules(components)
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value()
        ]
        try:
            for module in added_modules:
                cloudpickle.register_pickle_by_value(module)
            # A module may contain an unpicklable object and still be importable on the worker, so fall back to pickling
            # by reference.
            with contextlib.suppress(Exception):
                return bytes(cloudpickle.dumps(value))
        finally:
            for module in added_modules:
                cloudpickle.unregister_pickle_by_value(module)
        try:
            return bytes(cloudpickle.dumps(value))
        except Exception as error:
            raise SerializationError(
                f"The model or a component cannot be sent to a worker ({error}). "
                "It must not hold open files, locks or connections."
            ) from None


@functools.lru_cache(maxsize=32)
def unpack(payload: bytes) -> Any:
    """Unpickle `payload`. Equal bytes give the same object, so identity-cached kernels are traced only once."""
    try:
        return pickle.loads(payload)
    except Exception as error:
        raise SerializationError(
            f"A worker cannot load the model or a component ({type(error).__name__}: {error}). "
            "Install the same packages on every worker."
        ) from None


def _find_user_modules(components: Iterable[object]) -> list[types.ModuleType]:
    """Return the uninstalled modules that define `components`, and their siblings, which may define helpers."""
    entries = (*entries_by_name.values() for entries_by_name in get_registry().entries.values())
    plugin_modules = {getattr(entry.factory, "__module__", "") for entry in entries if entry.distribution != IN_PROCESS}
    installed_packages = {name.partition(".")[0] for name in (*plugin_modules, __name__)}
    module_names = {
        getattr(code, "__module__", None) or "" for component in components for code in _iter_code_objects(component)
    }
    library_directories = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    directories = {
        directory
        for name in module_names
        if name.partition(".")[0] not in installed_packages
        and (directory := _get_module_directory(sys.modules.get(name)))
        and not any(map(directory.is_relative_to, library_directories))
    }
    return [
        module
        for name, module in (list(sys.modules.items()) if directories else ())
        if _get_module_directory(module) in directories
        and module.__name__ == name
        and name.partition(".")[0] not in installed_packages
    ]


def _iter_code_objects(component: Any) -> Iterator[object]:
    """Yield the classes of `component` and its callable attributes."""
    yield from type(component).__mro__
    field_values = attrs.astuple(component, recurse=False) if attrs.has(type(component)) else ()
    yield from filter(callable, (*field_values, *getattr(component, "__dict__", {}).values()))


def _get_module_directory(module: object) -> Path | None:
    # Read `__dict__`, since attribute access would import a lazy module.
    file = vars(module).get("__file__") if type(module) is types.ModuleType else None
    return Path(file).parent if isinstance(file, str) else None
