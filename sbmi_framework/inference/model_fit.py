"""The fit of one model. It buffers the first rows until the defaults and the initial points can be set."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from ..errors import InferenceError
from ..execution.bank import Executor
from ..models.equations import TIME_COLUMNS
from ..models.formula import Formula
from ..models.input_scales import record_first_nonzero_inputs
from ..models.parameters import UNIT_SCALE
from ..models.rows import check_rows
from ..models.time_steps import DT_COLUMN, impute_first_time_step
from ..numerics import Array
from ..timeaxis.stepping import Rewind, TimeRequirements
from ..timeaxis.time_index import TimeIndex
from . import loop
from .config import ResolvedConfig, apply_rewinds, needs_data, resolve_config, warn_if_grid_is_slow
from .history import History
from .options import Options
from .state import InferenceState

RowProcessor = Callable[[ResolvedConfig, InferenceState, Array], InferenceState]
# Cached, because it resolves an entire model's defaults and is called at every update of a warm-up.
_needs_data = functools.lru_cache(maxsize=32)(needs_data)
# A history of this length holds every row of a provisional calendar, with the missing rows inserted among them.
_MIN_SUFFICIENT_HISTORY = 250_000


class ModelFit(NamedTuple):
    """The immutable state of inference for one member of a `Fit`."""

    config: ResolvedConfig
    """While `inference_state` is None, its defaults are placeholders."""
    buffered_rows: Array
    """The rows buffered during the warm-up."""
    inference_state: InferenceState | None = None
    time_index: TimeIndex = TimeIndex()
    records: History | None = None
    """A row of numbers for each recorded observation. Those of the warm-up are made when it ends."""

    @classmethod
    def create_empty(cls, options: Options, executor: Executor) -> ModelFit:
        config = resolve_config(options, UNIT_SCALE, executor)
        warn_if_grid_is_slow(config)
        return cls(config, np.empty((0, config.equations.row_width)))

    @property
    def observation_count(self) -> int:
        return len(self.buffered_rows) if self.inference_state is None else self.inference_state.observation_count

    @property
    def row_inputs(self) -> tuple[str, ...]:
        return self.config.equations.inputs

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.config.required_inputs

    @property
    def time_requirements(self) -> TimeRequirements:
        return self.config.time_requirements

    def may_restart(self, time_index: TimeIndex) -> bool:
        """Return whether a new calendar would change the rows, which must then be retained outside the history."""
        if time_index.provisional_row_count is None:
            return False
        config = self.config
        if config.options.seasons or self.inputs != self.row_inputs:
            return True
        may_lose_rows = config.options.history < _MIN_SUFFICIENT_HISTORY or config.discount.has_forgetting
        return may_lose_rows and self.time_requirements.advances_per_row

    def with_rewinds(self, rewinds: tuple[Rewind, ...]) -> ModelFit:
        """Return the fit with equations that include `rewinds`, which must agree with the rows processed so far."""
        if rewinds == self.config.options.rewinds:
            return self
        return self._with_config(apply_rewinds(self.config, rewinds))

    def with_future_inputs(self, rows: Array) -> ModelFit:
        """Return the fit from which to forecast `rows`. An always-zero input is scaled to its maximum there."""
        if not self.inputs:
            return self
        max_row = np.fmax.reduce(abs(rows), keepdims=True)
        fit = self
        if self.inference_state is None:
            is_new = ~np.nan_to_num(self.buffered_rows).any(axis=0) & (max_row[0] > 0)
            if not any(is_new[len(TIME_COLUMNS) + self.row_inputs.index(name)] for name in self.inputs):
                return self
            # The forecast itself reports a failure of the warm-up.
            with contextlib.suppress(InferenceError):
                fit = ModelFit(*self._end_warm_up(loop.process_rows), *self[3:])
        return fit._with_input_scales(max_row)

    def _with_input_scales(self, rows: Array) -> ModelFit:
        """Return the fit with the scale of each input that has its first nonzero value in `rows`."""
        scale = record_first_nonzero_inputs(self.config.scale, self.config.model, self.row_inputs, rows)
        if scale is self.config.scale:
            return self
        config = attrs.evolve(self.config, scale=scale, model=self.config.model.with_defaults(scale))
        # `apply_rewinds` rebuilds the equations from the model.
        return self._with_config(apply_rewinds(config, config.options.rewinds))

    def _with_config(self, config: ResolvedConfig) -> ModelFit:
        """Return the fit with the equations of `config`, which must agree with the rows processed so far."""
        state = self.inference_state
        if state is not None:
            create_bank = functools.partial(config.executor.create_bank, config.runner)
            state = state._replace(bank=create_bank(state.bank.parameters, state.bank.state))
            if (replay := state.deferred_replay) is not None:
                bank = create_bank(replay.bank.parameters, replay.bank.state)
                state = state._replace(deferred_replay=replay._replace(bank=bank))
        return self._replace(config=config, inference_state=state)

    def restart(self) -> ModelFit:
        return self.create_empty(attrs.evolve(self.config.options, rewinds=()), self.config.executor)

    def process_rows(self, rows: Array, process: RowProcessor = loop.process_rows) -> ModelFit:
        """Return the fit after `rows`. During the warm-up they are buffered, until there are enough to end it."""
        if self.inference_state is not None:
            check_rows(self.config.equations, rows)
            config, _, state, *_ = self._with_input_scales(rows)
            assert state is not None
            return ModelFit(config, self.buffered_rows, process(config, state, rows), *self[3:])
        fit = self.buffer_rows(rows)
        return ModelFit(*fit._end_warm_up(process), *self[3:]) if fit.can_end_warm_up else fit

    def buffer_rows(self, rows: Array) -> ModelFit:
        """Return the fit with `rows` validated and appended to the warm-up buffer."""
        check_rows(self.config.equations, rows)
        return self._replace(buffered_rows=np.concatenate([self.buffered_rows, rows]))

    @property
    def can_end_warm_up(self) -> bool:
        """Whether enough rows are buffered to end the warm-up."""
        options, buffered_rows = self.config.options, self.buffered_rows
        scaling_row_count = (
            options.model.warm_up_length(self.config.equations.observed(buffered_rows)) if _needs_data(options) else 0
        )
        min_row_count = max(options.initializer.warm_up, 0 if self.time_index.last_time is None else 2)
        return scaling_row_count is not None and len(buffered_rows) >= min_row_count

    def get_or_initialize_state(
        self, process: RowProcessor = loop.process_rows
    ) -> tuple[ResolvedConfig, InferenceState]:
        """Return the configuration and state. During the warm-up they are provisional, from the buffered rows."""
        if self.inference_state is not None:
            return self.config, self.inference_state
        config, _, inference_state = self._end_warm_up(process)
        return config, inference_state

    def _end_warm_up(self, process: RowProcessor) -> tuple[ResolvedConfig, Array, InferenceState]:
        """Scale the defaults to the buffered rows and process them. Return the first three fields of `ModelFit`."""
        config, options = self.config, self.config.options
        rows = (
            self.buffered_rows.copy()
            if self.time_index.last_time is None
            else impute_first_time_step(self.buffered_rows)
        )
        if _needs_data(options):
            scaling_rows = rows[: options.model.warm_up_length(config.equations.observed(rows))]
            inputs = dict(zip(config.equations.inputs, scaling_rows.T[len(TIME_COLUMNS) :], strict=False))
            if self.time_requirements.allows_repeats and isinstance(options.model, Formula):
                inputs["dt"] = scaling_rows[:, DT_COLUMN]
            scale = options.model.data_scale(config.equations.observed(scaling_rows), inputs)
            scale = record_first_nonzero_inputs(scale, options.model, self.row_inputs, rows)
            config = config if scale == config.scale else resolve_config(options, scale, config.executor)
        inference_state = loop.initialize_state(config, rows[: options.initializer.warm_up])
        inference_state = process(config, inference_state, rows[inference_state.observation_count :])
        return config, self.buffered_rows[:0].copy(), inference_state
