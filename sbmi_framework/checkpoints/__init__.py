"""Saving a fit to a checkpoint file and restoring it. docs/reference/checkpoints.md specifies the format.

`container.py` converts between bytes and a JSON header with named arrays. `migrations.py` upgrades those to the current
format. `schema.py` declares the header's records, and the other modules convert between records and engine objects.
"""

import json
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import InputError
from ..execution.bank import Executor
from ..inference.fit import Fit
from . import container
from .container import FileVersion
from .validation import get_entry, translate_load_errors
lazy from .averages import restore_average, store_average
lazy from .fits import restore_fit, store_fit
lazy from .migrations import upgrade_checkpoint, upgrade_notes
lazy from .time_index import restore_time, store_time

__all__ = ["FileVersion", "LoadedCheckpoint", "load", "read_notes", "save"]


class LoadedCheckpoint(NamedTuple):
    fit: Fit
    notes: dict[str, Any]
    file_version: FileVersion


def save(
    fit: Fit,
    path: str | os.PathLike[str],
    notes: Mapping[str, Any] | None = None,
    expected_version: FileVersion | None = None,
) -> FileVersion:
    """Write `fit` and the JSON `notes` to `path` atomically, and return the version of the new file.

    Raises `InputError`, and writes nothing, if `expected_version` refers to `path` and the file has changed since.
    """
    try:
        json_notes = json.loads(json.dumps(dict(notes or {}), allow_nan=False))
    except (TypeError, ValueError) as error:
        raise InputError(f"A checkpoint's notes must be a dict of plain JSON values: {error}.") from None
    header, arrays = store_fit(fit.first_fit) if fit.selection is None else store_average(fit, fit.selection)
    time_header, time_arrays = store_time(fit)
    return container.write(path, {**header, **time_header, "notes": json_notes}, arrays | time_arrays, expected_version)


def read_notes(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the `notes` that were passed to `save`, with legacy entries upgraded. Only the header is read."""
    with translate_load_errors(path):
        return upgrade_notes(get_entry(container.read_header(path), "notes", dict), os.path.basename(path))


def load(
    path: str | os.PathLike[str], overrides: Mapping[str, Any], priors: Mapping[str, Any], executor: Executor
) -> LoadedCheckpoint:
    """Restore the fit stored at `path`.

    `overrides` maps "model", "accuracy" and each component kind to the value that the caller passed, or to None.
    """
    with translate_load_errors(path):
        header, arrays, file_version, format_version = container.read_checkpoint(path)
        header, arrays = upgrade_checkpoint(format_version, header, arrays)
        if "members" in header:
            fit = restore_average(header, arrays, overrides, priors, executor)
        else:
            fit = Fit.from_model_fit(restore_fit(header, arrays, overrides, priors, executor))
        return LoadedCheckpoint(restore_time(fit, header, arrays), get_entry(header, "notes", dict), file_version)
