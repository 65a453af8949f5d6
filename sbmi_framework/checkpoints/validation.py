"""Validation of a checkpoint's contents. A checksum detects only accidental changes, so no stored value is trusted."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

from ..errors import InputError, MissingComponentError
from ..numerics import Array


class DamagedCheckpointError(InputError):
    """The file's contents are not what SBMI writes."""


@contextlib.contextmanager
def translate_load_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """Convert every exception to an `InputError` that names `path`. Inner messages call the file "it"."""
    try:
        yield
    except DamagedCheckpointError as error:
        raise InputError(f"The checkpoint {path} is damaged: {error}. Restore a copy, or fit again.") from None
    except MissingComponentError as error:
        raise MissingComponentError(f"Cannot load {path}: {error}", error.kind) from None
    except InputError as error:
        raise InputError(f"Cannot load {path}: {error}") from None
    except OSError as error:
        raise InputError(f"Cannot read the checkpoint {path}: {error.strerror or error}.") from None
    except Exception as error:
        # Components receive their options and state from the file, and may reject them with any exception.
        raise InputError(f"Cannot load {path}: {type(error).__name__}: {error!s:.300}") from error


def require(condition: object, message: str) -> None:
    """Raise `DamagedCheckpointError` with `message` if `condition` is false."""
    if not condition:
        raise DamagedCheckpointError(message)


def get_entry[Value](json_object: Mapping[str, Any], key: str, expected_type: type[Value]) -> Value:
    """Return `json_object[key]`, which must have exactly `expected_type`."""
    require(
        type(json_object.get(key)) is expected_type,
        f"{key!r:.60} is missing or is not of type {expected_type.__name__}",
    )
    return json_object[key]  # type: ignore[no-any-return]


def get_array(arrays: Mapping[str, Array], name: str, *expected_shape: int | None) -> Array:
    """Return `arrays[name]`, which must have `expected_shape`. None matches any length.

    Compiled kernels do not check bounds, so every stored array must be read through this function.
    """
    require(name in arrays, f"the array {name!r} is missing")
    shape = arrays[name].shape
    is_match = len(shape) == len(expected_shape) and all(
        expected in (None, actual) for expected, actual in zip(expected_shape, shape, strict=True)
    )
    require(is_match, f"the array {name!r} has shape {shape}, not {str(expected_shape).replace('None', 'any')}")
    return arrays[name]


class ArrayReader(dict[str, Array]):
    """Stored arrays that can be called like `get_array`, for the lower layers, which cannot import this package."""

    __call__ = get_array
