"""The byte layout of a checkpoint: a fixed prefix, a checksum, a JSON header and raw arrays.

Nothing is compressed, so the file's size bounds the memory that reading it takes.
"""

import contextlib
import hashlib
import io
import json
import math
import os
import stat
import struct
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..errors import InputError
from ..execution.machine import get_available_memory
from ..io import atomic
from ..numerics import Array
from .validation import DamagedCheckpointError, get_entry, require

FORMAT_VERSION = 4
MAX_HEADER_BYTES = 4 << 20
# The high bit and the line ending reveal a transfer in text mode.
MAGIC = b"\x89SBMI\r\n\x1a"

# The magic bytes, the format version and the header's length.
_PREFIX = struct.Struct("<8sII")
_DIGEST_SIZE = 32
_STORED_DTYPE = np.dtype("<f8")


class FileVersion(NamedTuple):
    """Identifies the contents of a path when it was read or written, to detect a concurrent writer."""

    path: str
    digest: bytes
    """The checksum of the header, which includes that of the arrays. Empty if there was no file."""

    @classmethod
    def from_content(cls, path: str | os.PathLike[str], content: bytes) -> FileVersion:
        """`content` must reach at least to the end of the header's checksum, or be empty."""
        return cls(os.path.realpath(path), content[_PREFIX.size : _PREFIX.size + _DIGEST_SIZE])


class CheckpointContents(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, Array]
    file_version: FileVersion
    format_version: int


def write(
    path: str | os.PathLike[str],
    header: Mapping[str, Any],
    arrays: Mapping[str, Array],
    expected_version: FileVersion | None = None,
) -> FileVersion:
    """Write a checkpoint atomically, unless `expected_version` refers to `path` and the file has changed since."""
    buffers = [_as_bytes(np.ascontiguousarray(values, _STORED_DTYPE)) for values in arrays.values()]
    digest = hashlib.sha256()
    for buffer in buffers:
        digest.update(buffer)
    manifest = [{"name": name, "shape": values.shape} for name, values in arrays.items()]
    full_header = {**header, "arrays": manifest, "arrays_sha256": digest.hexdigest()}
    return _write_file(path, full_header, buffers, expected_version)


def write_with_notes(
    path: str | os.PathLike[str], content: bytes, notes: Mapping[str, Any], expected_version: FileVersion | None
) -> None:
    """Write the serialised checkpoint `content`, which has the current format, with `notes` merged into its own."""
    file = io.BytesIO(content)
    header, _ = _parse_header(file)
    header["notes"] = {**header["notes"], **notes}
    _write_file(path, header, [memoryview(content)[file.tell() :]], expected_version)


def _write_file(
    path: str | os.PathLike[str],
    header: Mapping[str, Any],
    buffers: Iterable[memoryview],
    expected_version: FileVersion | None,
) -> FileVersion:
    header_bytes = json.dumps(header, allow_nan=False).encode()
    if len(header_bytes) > MAX_HEADER_BYTES:
        raise InputError(
            f"A checkpoint's options and notes may take at most {MAX_HEADER_BYTES:,} bytes; got {len(header_bytes):,}."
        )
    prefix = _PREFIX.pack(MAGIC, FORMAT_VERSION, len(header_bytes))
    prefix_and_digest = prefix + hashlib.sha256(prefix + header_bytes).digest()

    def iter_chunks() -> Iterator[bytes | memoryview]:
        # This generator runs under the write lock, so no other writer can save between the check and the rename.
        if expected_version is not None and expected_version.path == os.path.realpath(path):
            _check_file_version(path, expected_version)
        yield prefix_and_digest + header_bytes
        yield from buffers

    replace_checkpoint(path, iter_chunks())
    return FileVersion.from_content(path, prefix_and_digest)


def _check_file_version(path: str | os.PathLike[str], expected_version: FileVersion) -> None:
    with contextlib.suppress(FileNotFoundError), open(path, "rb") as file:
        if FileVersion.from_content(path, file.read(_PREFIX.size + _DIGEST_SIZE)) != expected_version:
            raise InputError(
                f"Another run has saved to {path} since this one began, and saving would lose its rows. This run's "
                "rows were not saved. Resume from the current checkpoint, and pass them again."
            )


def replace_checkpoint(path: str | os.PathLike[str], chunks: Iterable[bytes | memoryview]) -> None:
    """Replace the checkpoint at `path` with `chunks` atomically. Raises `InputError` in place of `OSError`."""
    try:
        atomic.replace_file(path, chunks)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot write the checkpoint {path}: {reason}. Any earlier one is unchanged.") from None


def read_header(path: str | os.PathLike[str]) -> dict[str, Any]:
    with _open_regular_file(path) as file:
        return _parse_header(file)[0]


def read_checkpoint(path: str | os.PathLike[str]) -> CheckpointContents:
    """Read a checkpoint and verify its checksums. Sizes are checked before memory is allocated."""
    with _open_regular_file(path) as file:
        file_version = FileVersion.from_content(path, file.read(_PREFIX.size + _DIGEST_SIZE))
        file.seek(0)
        header, format_version = _parse_header(file)
        shapes = _parse_array_shapes(header)
        expected_bytes = _STORED_DTYPE.itemsize * sum(map(math.prod, shapes.values()))
        actual_bytes = os.fstat(file.fileno()).st_size - file.tell()
        # The engine copies the history once, and needs working memory too.
        max_bytes = get_available_memory() // 4
        if expected_bytes > max_bytes:
            raise InputError(f"its arrays take {expected_bytes:,} bytes, and this machine's limit is {max_bytes:,}.")
        require(actual_bytes >= expected_bytes, f"it is truncated by {expected_bytes - actual_bytes:,} bytes")
        require(actual_bytes == expected_bytes, f"it has {actual_bytes - expected_bytes:,} bytes too many")
        arrays = {}
        digest = hashlib.sha256()
        for name, shape in shapes.items():
            values = np.empty(shape, _STORED_DTYPE)
            file.readinto(_as_bytes(values))  # type: ignore[attr-defined]
            digest.update(_as_bytes(values))
            arrays[name] = values.astype(float, copy=False)
    require(digest.hexdigest() == header.get("arrays_sha256"), "its arrays do not match their checksum")
    return CheckpointContents(header, arrays, file_version, format_version)


def _as_bytes(values: Array) -> memoryview:
    return values.reshape(-1).view(np.uint8).data


def _open_regular_file(path: str | os.PathLike[str]) -> BinaryIO:
    # Opening a pipe would block indefinitely.
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise InputError("it is a directory, a pipe or a device, not a checkpoint file.")
    return open(path, "rb")


def _parse_header(file: BinaryIO) -> tuple[dict[str, Any], int]:
    """Return `(header, format_version)`, and leave `file` positioned at the first array."""
    prefix = file.read(_PREFIX.size)
    require(prefix, "it is empty")
    if not MAGIC.startswith(prefix[: len(MAGIC)]):
        raise InputError("it is not an SBMI checkpoint. Write one with Engine.save() or the `save` option.")
    require(len(prefix) == _PREFIX.size, "it is truncated")
    _, version, length = _PREFIX.unpack(prefix)
    if version > FORMAT_VERSION:
        raise InputError(f"it has format version {version}, and this SBMI reads up to {FORMAT_VERSION}. Upgrade SBMI.")
    require(version >= 1, "its format version is 0")
    require(
        length <= MAX_HEADER_BYTES, f"its header length, {length:,} bytes, exceeds the limit of {MAX_HEADER_BYTES:,}"
    )
    digest = file.read(_DIGEST_SIZE)
    header_bytes = file.read(length)
    require(len(header_bytes) == length, "it is truncated")
    require(hashlib.sha256(prefix + header_bytes).digest() == digest, "its header does not match its checksum")
    try:
        header = json.loads(header_bytes)
    except ValueError, RecursionError:
        raise DamagedCheckpointError("its header is not JSON") from None
    require(isinstance(header, dict), "its header is not a JSON object")
    return header, version


def _parse_array_shapes(header: Mapping[str, Any]) -> dict[str, list[int]]:
    shapes = {}
    for descriptor in get_entry(header, "arrays", list):
        require(isinstance(descriptor, dict), "its list of arrays is malformed")
        name = get_entry(descriptor, "name", str)
        shape = get_entry(descriptor, "shape", list)
        is_valid = len(shape) in (1, 2) and all(type(length) is int and 0 <= length < 2**48 for length in shape)
        require(is_valid and name not in shapes, f"the array {name!r:.60} is listed twice or has an invalid shape")
        shapes[name] = shape
    return shapes
