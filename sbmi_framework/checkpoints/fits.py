"""Serialisation of one model's fit: its configuration and its inference state."""

from collections.abc import Mapping
from typing import Any

from ..execution.bank import Executor
from ..inference.model_fit import ModelFit
from ..numerics import Array
from .config import restore_config, store_config
from .inference_state import restore_model_state, store_model_state


def store_fit(fit: ModelFit) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header entries and the named arrays of `fit`."""
    config_header, probe_arrays = store_config(fit)
    state_header, state_arrays = store_model_state(fit)
    return state_header | config_header, probe_arrays | state_arrays


def restore_fit(
    header: Mapping[str, Any],
    arrays: Mapping[str, Array],
    overrides: Mapping[str, Any],
    priors: Mapping[str, Any],
    executor: Executor,
) -> ModelFit:
    """Invert `store_fit`. `overrides` and `priors` are what the caller passed to `load`."""
    config = restore_config(header, arrays, overrides, priors, executor)
    return restore_model_state(config, header, arrays)
