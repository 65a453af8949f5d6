"""Recording of the trace: one row of estimates for every `record`-th observation. It never affects the inference."""

import functools
import sys
from collections.abc import Sequence

import attrs
import numpy as np

from ..diagnostics import Diagnostic, DiagnosticCode
from ..errors import InputError
from ..inference import loop
from ..inference.config import ResolvedConfig
from ..inference.correction.online import supports_online_correction
from ..inference.history import History
from ..inference.model_fit import ModelFit, RowProcessor
from ..inference.state import InferenceState
from ..models.equations import Equations
from ..models.rows import check_rows
from ..numerics import Array
from ..posterior.base import LEVELS
from .estimate_batches import EstimateBatch
from .grid_scan import scan_grid
from .one_step import StepMode
from .online_estimate import OnlineEstimate
from .state_quantities import get_parameter_label, get_state_quantities
from .steps import Steps, StepsListener, count_prediction_cells, summarize_predictions
from .table import (
    Table,
    build_indexed_table,
    list_observation_names,
    list_observation_summary_columns,
    list_quantile_columns,
)


def list_record_columns(equations: Equations) -> list[str]:
    """Return the columns of a record. Checkpoints store records, so this layout is part of their format."""
    observed = list_observation_names(equations)
    return [
        "t",
        *observed,
        *list_observation_summary_columns(equations, LEVELS),
        *(f"{name}_p_value" for name in observed),
        *(*list_quantile_columns(get_parameter_label(name), LEVELS) for name in equations.parameters),
        *get_state_quantities(equations).list_columns(LEVELS),
        "log_evidence",
        "grid_points",
        "doubtful",
    ]


def extend_and_record(
    model_fit: ModelFit, rows: Array, mode: StepMode | None = None, listener: StepsListener | None = None
) -> ModelFit:
    """Process `rows` and append the records that are due. An average passes its `mode`, and a `listener`."""
    recorder, records = _Recorder(mode or StepMode.from_fits([model_fit]), listener), model_fit.records
    # An invalid row is reported before any time is spent on the earlier ones.
    check_rows(model_fit.config.equations, rows)
    while len(rows):
        chunk, rows = np.split(rows, [recorder.mode.count_chunk_rows([model_fit])])
        model_fit = model_fit.process_rows(chunk, recorder.create_processor(model_fit, chunk))
    return model_fit._replace(records=append_records(records, recorder.records))


def append_records(records: History | None, batches: Sequence[Array]) -> History | None:
    """Return `records` followed by the rows of `batches`, or None if there are no records at all."""
    if not batches:
        return records
    rows = np.concatenate(batches)
    return History.from_rows(rows) if records is None else records.append_rows(rows, sys.maxsize)


def replay_records(model_fit: ModelFit, mode: StepMode) -> ModelFit:
    """Return the member of an average with its records. If it has none yet, they are computed from its history."""
    state = model_fit.inference_state
    if model_fit.records is not None or state is None or state.history is None:
        return model_fit
    replayed_fit = extend_and_record(model_fit._replace(inference_state=None), state.history.rows, mode, lambda _: None)
    return model_fit._replace(records=replayed_fit.records)


def require_records(model_fit: ModelFit) -> None:
    if not model_fit.config.options.record:
        raise InputError(
            "The trace is empty because recording is disabled. Fit with "
            "`record=1`, or `record=N` for every Nth observation."
        )


def build_trace(model_fit: ModelFit, listener: StepsListener | None = None) -> Table:
    """Return the trace table. During the warm-up, the buffered rows are recorded under provisional defaults."""
    require_records(model_fit)
    recorder = _Recorder(StepMode(is_batched=False), listener)
    # The end of the warm-up may add a parameter, so the columns come from the final configuration.
    config, state = model_fit.get_or_initialize_state(recorder.create_processor(model_fit, model_fit.buffered_rows[:0]))
    names = list_record_columns(config.equations)
    records = append_records(model_fit.records, recorder.records)
    rows = np.empty((0, len(names))) if records is None else records.rows
    warnings = []
    if flagged_count := np.count_nonzero(rows[:, -1] == 1):
        warnings.append(
            Diagnostic(
                DiagnosticCode.DOUBTFUL,
                f"At {flagged_count:,} of {len(rows):,} records the grid or the bias correction was inaccurate.",
            )
        )
    if not (
        config.runner.filter.is_exact(config.equations)
        or config.is_forecast_only
        or supports_online_correction(config, state)
    ):
        warnings.append(
            Diagnostic(
                DiagnosticCode.APPROXIMATE,
                "The filter is approximate on this model, and the trace is not corrected for its bias.",
            )
        )
    return get_state_quantities(config.equations).add_label_columns(build_indexed_table(names, rows, warnings), LEVELS)


@attrs.define(eq=False)
class _Recorder:
    """Collects the records of one update, so that a failed update leaves the fit's records unchanged."""

    mode: StepMode
    listener: StepsListener | None
    """An average passes one, and computes the predictions itself."""
    records: list[Array] = attrs.Factory(list)

    def create_processor(self, model_fit: ModelFit, rows: Array) -> RowProcessor:
        def process(config: ResolvedConfig, inference_state: InferenceState, new_rows: Array) -> InferenceState:
            listener = functools.partial(self._append_records, config.equations)
            process_rows = self.mode.create_processor(model_fit, rows, listener)
            if self.listener or self.mode.is_batched or config.options.record > 1 or not model_fit.inference_state:
                return process_rows(config, inference_state, new_rows)
            while len(new_rows):
                chunk, new_rows = np.split(new_rows, [loop.count_rows_to_next_event(config, inference_state)])
                # The last row may be followed by an event, which a scan cannot include.
                if scanned_state := self._scan_rows(config, inference_state, chunk[:-1]):
                    inference_state, chunk = scanned_state, chunk[-1:]
                inference_state = process_rows(config, inference_state, chunk)
            return inference_state

        return process

    def _scan_rows(self, config: ResolvedConfig, state: InferenceState, rows: Array) -> InferenceState | None:
        """Process and record all `rows` in one pass, or return None if `scan_grid` does not apply."""
        if (scan := scan_grid(config, state, rows)) is None:
            return None
        final_state, estimates = scan
        with np.errstate(all="ignore"):
            previous_estimates = EstimateBatch([OnlineEstimate.from_state(config, state), *estimates[:-1]])
            state_summaries = EstimateBatch(estimates).summarize_states(rows)
            summaries = list(map(OnlineEstimate.summarize, estimates, rows, state_summaries, strict=True))
            cells = previous_estimates.summarize_predictions(rows), summaries
        self.records.append(np.column_stack([rows[:, 0], config.equations.observed(rows), *cells]))
        return final_state

    def _append_records(self, equations: Equations, steps: Steps) -> None:
        """Append the records of `steps`, in the layout of `list_record_columns`. Cells without an estimate are NaN."""
        size = equations.observation_size
        records = np.full((len(steps.rows), _count_columns(equations)), np.nan)
        records[:, 0] = steps.rows[:, 0]
        records[:, 1 : 1 + size] = equations.observed(steps.rows)
        estimate_start = 1 + size + count_prediction_cells(size)
        with np.errstate(all="ignore"):
            records[:, estimate_start:] = steps.summarize()
        if self.listener is None:
            records[:, 1 + size : estimate_start] = summarize_predictions([steps.predictor], size)
        else:
            self.listener(steps)
        self.records.append(records)


@functools.lru_cache(maxsize=64)
def _count_columns(equations: Equations) -> int:
    return len(list_record_columns(equations))
