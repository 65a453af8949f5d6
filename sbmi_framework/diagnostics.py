"""The type of every warning that a result or a table carries, and its codes."""

import enum
from typing import Any, Self


class DiagnosticCode(enum.StrEnum):
    """The codes of docs/reference/diagnostics.md. The values are stable across releases."""

    APPROXIMATE = "approximate"
    BUDGET = "budget"
    COARSE = "coarse"
    CONSTANT_CONTROL = "constant_control"
    DEFAULT_PRIOR = "default_prior"
    DEFAULT_PRIORS = "default_priors"
    DOUBTFUL = "doubtful"
    EDGE = "edge"
    EXPLODING_FORECAST = "exploding_forecast"
    EXTRAPOLATED = "extrapolated"
    FAILED_POINTS = "failed_points"
    FEW_POINTS = "few_points"
    HEAVY_TAILS = "heavy_tails"
    HISTORY_LIMIT = "history_limit"
    INVALID_MODEL = "invalid_model"
    LOST_PATHS = "lost_paths"
    MEMBER_FAILED = "member_failed"
    MISSED_MODE = "missed_mode"
    MIXED_MEASURES = "mixed_measures"
    NO_EVIDENCE = "no_evidence"
    NOISY = "noisy"
    ONE_MODEL = "one_model"
    REPLAY_BUDGET = "replay_budget"
    ROUGH = "rough"
    ROUGH_BACKTEST = "rough_backtest"
    SETS_DISAGREE = "sets_disagree"
    THIN_PATHS = "thin_paths"
    UNCHECKED_DATA = "unchecked_data"
    UNEVEN_WEIGHTS = "uneven_weights"
    ZEROS = "zeros"


class Diagnostic(str):
    """A warning that a result may be unreliable.

    It is the string `code: message`, so it prints and serialises as text.

    Parameters
    ----------
    code : str
        The identifier of its kind, usually a `DiagnosticCode`.
    message : str
        What was detected, and the remedy.
    """

    def __new__(cls, code: str, message: str) -> Self:
        return super().__new__(cls, f"{code}: {message}")

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle and copy by text, since `__new__` takes other arguments than that of `str`."""
        return self.from_text, (str(self),), vars(self)

    @classmethod
    def from_text(cls, text: str) -> Self:
        """Create a diagnostic from `code: message`, for unpickling and for the `warnings` argument of `Table`."""
        return str.__new__(cls, text)

    @property
    def code(self) -> str:
        """The identifier of its kind. It is stable across releases, unlike the message."""
        return self.partition(": ")[0]

    @property
    def message(self) -> str:
        """What was detected, and the remedy."""
        return self.partition(": ")[2]

    def with_source(self, source: str) -> Diagnostic:
        """Return a copy whose message begins with `In source:`, to name the model that it concerns."""
        return Diagnostic(self.code, f"In {source}: {self.message}")


class StandingNote(str):
    """A note that describes the method and asks for no action. The command prints it only with `--verbose`."""
