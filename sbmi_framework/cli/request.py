"""The input and output that the flags request, validated before any work starts."""

import os
import shlex
import sys
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any, Self

import attrs

from ..errors import InputError
from ..io.tables import MissingColumn, TableChunk, TableOptions, read_table
from ..io.tables.options import ResumeContext
from ..io.tables.reader import TableReader
from ..io.tables.time_detection import TimeDetection
from .flag_names import format_error, to_flag
lazy from .. import plots
lazy from ..batch import checkpoint_directory

type Arguments = Mapping[str, Any]
"""The parsed arguments and flags of a subcommand, by click parameter name."""

STANDARD_INPUT = "-"
_DEFAULT_STREAM_INTERVAL = 100
_SINGLE_SERIES_FLAGS = ("every", "save_every", "trace", "plot", "record")
# Each key is valid only together with its value.
_FLAG_DEPENDENCIES = {
    "save_every": "save",
    "overwrite": "save",
    "forecast_file": "forecast",
    "future": "forecast",
    "integrated": "smoothed",
    "at_mode": "smoothed",
    "cumulative": "forecast",
    "levels": "forecast",
}


def _select_fields(attrs_class: type, arguments: Arguments) -> dict[str, Any]:
    """Return the arguments that are fields of `attrs_class` and are not None."""
    return {name: arguments[name] for name in attrs.fields_dict(attrs_class) if arguments.get(name) is not None}


def to_name_tuple(names: str | Iterable[str] | None) -> tuple[str, ...]:
    """Return a tuple of distinct names. Older checkpoints store a single string where there may now be several."""
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names or ()))


@attrs.frozen(kw_only=True)
class DataRequest:
    """The data source and how to read it. Fields are named after their click parameters."""

    data: str | None = None
    """A path, "-" for standard input, or None to report on a checkpoint without new data."""
    columns: tuple[str, ...] = attrs.field(default=(), converter=tuple)
    inputs: Mapping[str, str] = attrs.field(factory=dict)
    time: tuple[str, ...] = attrs.field(default=(), converter=to_name_tuple)
    time_detection: TimeDetection = "never"
    time_unit: str | None = None
    by: tuple[str, ...] = attrs.field(default=(), converter=to_name_tuple)
    from_row: int | None = None
    only_new: bool = False
    may_lack_new_rows: bool = False
    """Whether `from_row` was derived from --only-new, so that it may be beyond the last row."""
    options: TableOptions

    @classmethod
    def from_arguments(cls, arguments: Arguments) -> Self:
        options = TableOptions(**_select_fields(TableOptions, arguments), resume_context=ResumeContext())
        return cls(**_select_fields(cls, arguments), options=options)

    @property
    def joint_columns(self) -> tuple[str, ...]:
        """The columns named by --column that one model observes jointly."""
        return () if self.options.each_column else self.columns

    @property
    def key_columns(self) -> tuple[str, ...]:
        """The output columns that identify a series. It is empty for a single series."""
        return (*self.by, "series") if self.options.each_column else self.by

    def find_start_index(self, table: TableReader, chunk: TableChunk) -> int:
        """Return the index of the first row of `chunk` that --from-row includes."""
        if not self.from_row:
            return 0
        direction = -1 if table.newest_first else 1
        return int((direction * chunk.lines).searchsorted(direction * self.from_row))

    def open_table(self, source: str | IO[bytes], model_inputs: tuple[str, ...]) -> TableReader:
        """Open `source` without checking the order of its times, which each series' time index does."""
        if unknown_inputs := [name for name in self.inputs if name not in model_inputs]:
            hint = f"Its inputs are: {', '.join(model_inputs)}." if model_inputs else "It takes none."
            raise InputError(f"The model has no input {unknown_inputs[0]!r}. {hint}")
        input_columns = {name: self.inputs.get(name, name) for name in model_inputs}
        try:
            return read_table(
                source,
                self.columns,
                input_columns,
                self.time,
                self.by,
                self.options,
                ordered=False,
                finds_time=self.time_detection,
            )
        except MissingColumn as error:
            if (name := error.name) in input_columns and name not in self.inputs:
                raise InputError(f"The model needs the input {name!r}: --input {name}=COLUMN.\n{error}") from None
            raise


@attrs.frozen(kw_only=True)
class OutputRequest:
    """What to print and which files to write. Fields are named after their click parameters."""

    as_json: bool = False
    verbose: bool = False
    every: int = 0
    save: str | None = None
    overwrite: bool = False
    save_every: int | None = None
    trace: str | None = None
    smoothed: str | None = None
    integrated: bool = False
    at_mode: bool = False
    plot: str | None = None
    forecast: int | None = None
    cumulative: bool = False
    levels: list[float] | None = None
    forecast_file: str | None = None
    effects_file: str | None = None
    future: str | None = None

    @classmethod
    def from_arguments(cls, arguments: Arguments, *, is_multi_series: bool = False) -> Self:
        """Validate the output flags of `sbmi fit` or `sbmi resume`."""
        fields = _select_fields(cls, arguments)
        if is_multi_series:
            for name in _SINGLE_SERIES_FLAGS:
                if arguments.get(name):
                    raise InputError(
                        f"{to_flag(name)} is for one series, so it cannot be used with --by or --each-column."
                    )
        elif arguments["data"] == STANDARD_INPUT and not arguments["as_json"]:
            fields.setdefault("every", _DEFAULT_STREAM_INTERVAL)
        for name, dependency in _FLAG_DEPENDENCIES.items():
            if fields.get(name, False) is not False and dependency not in fields:
                raise InputError(f"{to_flag(name)} needs {to_flag(dependency)}.")
        if fields.get("integrated") and fields.get("at_mode"):
            raise InputError("--integrated and --at-mode cannot be used together.")
        if fields.get("future") in ("", STANDARD_INPUT):
            raise InputError("--future needs the name of a file.")
        output = cls(**fields)
        output.check_paths(arguments, is_multi_series=is_multi_series)
        return output

    @property
    def needs_records(self) -> bool:
        return bool(self.trace or self.plot)

    def check_paths(self, arguments: Arguments, *, is_multi_series: bool) -> None:
        """Raise `InputError` if an output path is not writable, or would overwrite an input or another output."""
        paths_in_use = {
            "the data": arguments["data"],
            "the table of --future": self.future,
            "the model's file": (arguments.get("model") or "").rpartition(":")[0],
            "the checkpoint": arguments.get("checkpoint"),
        }
        for name in ("save", "trace", "smoothed", "plot", "forecast_file", "effects_file"):
            if (path := getattr(self, name)) is None:
                continue
            flag = to_flag(name)
            if path in ("", STANDARD_INPUT):
                raise InputError(f"{flag} needs the name of a file.")
            for role, other_path in paths_in_use.items():
                if other_path and _is_same_file(path, other_path) and (name, role) != ("save", "the checkpoint"):
                    raise InputError(f"{flag} {path!r} would overwrite {role}. Choose another name.")
            if name == "save":
                self._check_replaced_checkpoints(path, arguments)
            else:
                _check_no_checkpoint(flag, path, [self.save, arguments.get("checkpoint")])
            # For multiple series, --save names a directory.
            if not (is_multi_series and name == "save"):
                _check_writable(flag, Path(path), is_atomic=name == "save")
            paths_in_use[f"the file of {flag}"] = path

    def _check_replaced_checkpoints(self, path: str, arguments: Arguments) -> None:
        """A stream's earlier rows cannot be read again, so replacing their checkpoint needs --overwrite."""
        resumed_path = arguments.get("checkpoint")
        is_resumed = resumed_path and _is_same_file(path, resumed_path)
        if self.overwrite or is_resumed or arguments["data"] not in (STANDARD_INPUT, "/dev/stdin"):
            return
        if checkpoint_directory.is_checkpoint(path) or (
            os.path.isdir(path) and checkpoint_directory.list_checkpoints(path)
        ):
            raise InputError(
                f"--save {path!r} would replace a saved fit that this run does not resume. To continue it, run "
                f"{shlex.join(['sbmi', 'resume', path, '-', '--save', path])}. To replace it, give --overwrite."
            )

    def check_plot_format(self) -> None:
        """Raise `InputError` if --plot names a file that cannot be rendered."""
        try:
            if self.plot:
                plots.check_path(self.plot)
        except InputError as error:
            raise InputError(format_error(error, path_flag="--plot")) from None


def _is_same_file(path: str, other_path: str) -> bool:
    """Follows links, and recognises a file that is redirected to standard input."""
    try:
        other_status = os.fstat(sys.stdin.fileno()) if other_path == STANDARD_INPUT else os.stat(other_path)
        return os.path.samestat(os.stat(path), other_status)
    except OSError, ValueError, AttributeError:
        return os.path.realpath(path) == os.path.realpath(other_path)


def _check_no_checkpoint(flag: str, path: str, checkpoint_directories: Iterable[str | None]) -> None:
    """Reject an output file that is a checkpoint, or that a directory of checkpoints would take for one."""
    real_path = Path(os.path.realpath(path))
    is_in_directory = real_path.suffix == checkpoint_directory.SUFFIX and any(
        directory and _is_same_file(str(real_path.parent), directory) for directory in checkpoint_directories
    )
    if is_in_directory or checkpoint_directory.is_checkpoint(path):
        raise InputError(f"{flag} {path!r} would overwrite a checkpoint. Choose another name.")


def _check_writable(flag: str, path: Path, *, is_atomic: bool) -> None:
    """An atomic write renames a temporary file onto `path`, so it needs a writable directory even if `path` exists."""
    try:
        if path.is_dir():
            raise InputError(f"{flag} {str(path)!r} is a directory. Specify a file.")
        if path.exists() and is_atomic and not path.is_file():
            raise InputError(f"{flag} {str(path)!r} is not a regular file.")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"{flag} cannot write {str(path)!r}: it is read-only.")
        if is_atomic or not path.exists():
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InputError(f"{flag} cannot write {str(path)!r}: {error.strerror}.") from None
