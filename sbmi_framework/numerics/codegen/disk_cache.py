"""A fault-tolerant version of numba's disk cache: a corrupt or unwritable file causes recompilation, not an error."""

import contextlib
import hashlib
from pathlib import Path
from typing import Any

from numba.core import caching
from numba.core.runtime import rtsys

_DIGEST_BYTES = 32


class _ChecksummedCacheFile(caching.IndexDataCacheFile):  # type: ignore[misc]
    """Appends a SHA-256 checksum. Corrupt machine code may still unpickle, and then crash or give wrong results."""

    def _dump(self, content: Any) -> bytes:
        data: bytes = super()._dump(content)
        return data + hashlib.sha256(data).digest()  # pickle ignores what follows its end

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        if hashlib.sha256(data[:-_DIGEST_BYTES]).digest() != data[-_DIGEST_BYTES:]:
            raise OSError(f"the checksum of the cache file {name} does not match")
        return super()._load_data(name)


class _FaultTolerantCache(caching.FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # The base method first imports all of numba's implementations, which takes longer than most fits.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:
            # Replace the corrupt index with an empty one, so that the recompiled code can be saved.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, result)


def create_cache(function: Any) -> Any:
    """Create the cache of a numba dispatcher or C callback, or a null cache if no directory is writable."""
    try:
        cache = _FaultTolerantCache(function)
    except RuntimeError, OSError:
        return caching.NullCache()
    cache._cache_file.__class__ = _ChecksummedCacheFile
    return cache
