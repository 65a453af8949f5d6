"""The scale of an input that is zero throughout the warm-up, which only its first nonzero value gives."""

from collections.abc import Sequence

import attrs
import numpy as np

from ..numerics import Array
from .equations import TIME_COLUMNS
from .model import Model
from .parameters import DataScale


def record_first_nonzero_inputs(scale: DataScale, model: Model, input_names: Sequence[str], rows: Array) -> DataScale:
    """Set the `tick` of each all-zero input whose first nonzero value is in `rows`. Return `scale` if there is none.

    Dated inputs are skipped: their units are known, and each change of scale costs a trace of `model`.
    """
    updated_inputs = {}
    for name, input_scale in scale.inputs.items():
        if input_scale.all_zero and not input_scale.tick and name in input_names:
            magnitudes = abs(rows[:, len(TIME_COLUMNS) + input_names.index(name)])
            if (nonzero_indices := np.flatnonzero(magnitudes > 0)).size and name not in model.dated_inputs:
                updated_inputs[name] = attrs.evolve(input_scale, tick=float(magnitudes[nonzero_indices[0]]))
    if not updated_inputs:
        return scale
    series = tuple(record_first_nonzero_inputs(series_scale, model, input_names, rows) for series_scale in scale.series)
    return attrs.evolve(scale, inputs={**scale.inputs, **updated_inputs}, series=series)
