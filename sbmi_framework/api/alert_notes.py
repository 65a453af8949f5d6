"""Serialisation of a stream's `AlertDetector` in the notes of a checkpoint."""

import base64
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ..checkpoints.container import MAX_HEADER_BYTES
from ..checkpoints.validation import require
from ..errors import InputError
from ..inference.fit import Fit
from ..model_checks.alerts import Alert, AlertDetector
from ..model_checks.score_monitor import ScoreMonitor
from ..model_checks.score_window import ScoreWindow
from ..model_checks.stuck_values import RunStatistics
from ..numerics import Array
lazy from ..checkpoints.codec import parse_record

_NOTES_KEY = "alerts"
_STORED_DTYPE = "<f8"


@attrs.frozen
class _WindowRecord:
    """A `ScoreWindow`. The arrays are in Base64, because JSON has no NaN."""

    member_name: str
    row_width: int
    parameters: str
    state: str
    rows: str


@attrs.frozen
class _DetectorRecord:
    runs: list[RunStatistics]
    monitors: list[ScoreMonitor]
    observation_count: int
    checked_count: int
    next_refresh: int
    window: _WindowRecord | None
    alerts: tuple[Alert, ...]


def build_alert_notes(detector: AlertDetector) -> dict[str, Any]:
    """Return the notes that store `detector`. A window too large for the header is rebuilt from the fit on resume."""
    window, window_record = detector.window, None
    if window is not None and window.state.nbytes + window.rows.nbytes < MAX_HEADER_BYTES // 2:
        texts = map(_encode_array, (window.parameters, window.state, window.rows))
        window_record = _WindowRecord(window.member_name, window.rows.shape[1], *texts)
    fields = attrs.asdict(detector, recurse=False)
    fields["window"] = window_record
    return {_NOTES_KEY: attrs.asdict(_DetectorRecord(**fields))}


def restore_detector(notes: Mapping[str, Any], fit: Fit) -> AlertDetector:
    """Return the detector in `notes`, or a new one if there is none or `fit` has processed rows without it."""
    if _NOTES_KEY not in notes:
        return AlertDetector.from_fit(fit)
    try:
        record = parse_record(notes[_NOTES_KEY], _DetectorRecord)
        if record.observation_count != fit.observation_count:
            return AlertDetector.from_fit(fit)
        size = fit.config.equations.observation_size
        require(len(record.runs) == len(record.monitors) == size, f"expected {size} observation component(s)")
        fields = attrs.asdict(record, recurse=False)
        fields["window"] = record.window and ScoreWindow(
            record.window.member_name,
            _decode_array(record.window.parameters, 1),
            _decode_array(record.window.state, 1),
            _decode_array(record.window.rows, record.window.row_width),
        )
    except (InputError, ValueError) as error:
        raise InputError(f"The checkpoint's notes on its alerts are damaged: {error}.") from None
    return AlertDetector(**fields)


def _encode_array(array: Array) -> str:
    return base64.b64encode(array.astype(_STORED_DTYPE).tobytes()).decode()


def _decode_array(text: str, column_count: int) -> Array:
    return np.frombuffer(base64.b64decode(text), _STORED_DTYPE).astype(float).reshape(-1, column_count)
