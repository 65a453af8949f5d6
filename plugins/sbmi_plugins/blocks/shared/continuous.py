"""Utilities for the continuous-time variants of the blocks."""

import functools
from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import where

# A parameter's lower limit is exp(-250). For shorter steps, a relevant damping per unit time would be below that.
_MIN_INTERVAL = 0.01


def convert_block(block: sbmi.Block, block_class: type[sbmi.Block]) -> sbmi.Block:
    """Return an instance of `block_class` with the options of `block`."""
    return block_class(**{field.alias: getattr(block, field.name) for field in attrs.fields(type(block))})


def compute_mean_decay(decay: Any) -> Any:
    """Return the mean of exp(-s) for s from 0 to `decay`."""
    return where(decay > 0, -np.expm1(-decay) / decay, 1)


def make_damping_parameter(power: float) -> sbmi.Parameter:
    """Declare a damping factor per unit time. The default prior of the factor per typical step is beta(`power`, 1)."""
    return sbmi.Parameter(0, 1, functools.partial(_build_damping_prior, power))


def _build_damping_prior(power: float, data: sbmi.DataScale) -> str:
    if data.interval < _MIN_INTERVAL:
        raise sbmi.InputError(
            f"A damping is a factor per unit of time, and the observations are only {data.interval:.2g} units apart. "
            "It would underflow. Give the times in a smaller unit (on the command line, --time-unit hours)."
        )
    return f"beta({power * data.interval!r}, 1)"
