"""Exception and warning classes, and helpers that create them."""

import contextlib
import contextvars
import difflib
import warnings
from collections.abc import Iterable, Iterator

_warnings_suppressed = contextvars.ContextVar("warnings_suppressed", default=False)


class SbmiError(Exception):
    """Base class of every error that SBMI raises deliberately."""


class InputError(SbmiError, ValueError):
    """The data, an option, a model or a file is invalid. The command exits with status 2."""


class InferenceError(SbmiError, ArithmeticError):
    """The input is valid, but no posterior could be computed. The command exits with status 1."""


class MissingComponentError(InputError):
    """A checkpoint needs an object whose code it does not store, so the caller must pass that object again.

    `kind` is "model", "prior" or another component kind, such as "filter".
    """

    def __init__(self, message: str, kind: str) -> None:
        super().__init__(message, kind)
        self.kind = kind

    def __str__(self) -> str:
        return str(self.args[0])


class RowError(InputError):
    """One observation is invalid; the rows before it are valid.

    `index` is the row's 0-based index in the data passed to the call. `observation_number` is its 1-based time step `t`
    in the fit.
    """

    def __init__(self, index: int, number: int, problem: str) -> None:
        super().__init__(index, number, problem)
        self.index, self.observation_number, self.reason = index, number, problem

    def with_index(self, index: int) -> RowError:
        """Return a copy with another `index`, for a caller that passed a slice of its own data."""
        return type(self)(index, self.observation_number, self.reason)

    def __str__(self) -> str:
        return f"Observation {self.observation_number} (row {self.index + 1} of the data given): {self.reason}"


class ImpossibleObservationError(RowError):
    """The observation is well formed, but has zero probability under the model."""


class SbmiWarning(UserWarning):
    """A result may be unreliable, or a plugin could not be loaded."""


def emit_warning(diagnostic: object, stacklevel: int) -> None:
    """Emit an `SbmiWarning` for a diagnostic that the result also reports, unless inside `suppress_warnings`."""
    if not _warnings_suppressed.get():
        warnings.warn(str(diagnostic), SbmiWarning, stacklevel=stacklevel + 1)


@contextlib.contextmanager
def suppress_warnings() -> Iterator[None]:
    """Suppress `emit_warning` in the current thread only, which Python's warning filters cannot do."""
    with _warnings_suppressed.set(True):
        yield


def make_unknown_name_error(kind: str, name: str, valid_names: Iterable[str]) -> InputError:
    """Return the error for a `name` that is not in `valid_names`, with the closest matches as suggestions."""
    choices = sorted(valid_names)
    close_matches = difflib.get_close_matches(str(name).lower(), choices, n=3, cutoff=0.6)
    hint = f" Did you mean {' or '.join(map(repr, close_matches))}?" if close_matches else ""
    listing = f"Known: {', '.join(choices)}." if choices else "There are none to choose from."
    return InputError(f"Unknown {kind} {name!r}.{hint} {listing}")
