"""The block schedule of the residual statistics."""

import numpy as np

import sbmi_framework as sbmi
from tests.assertions import simulate_level_series


def test_single_row_updates_score_a_block_only_when_complete():
    y, engine = simulate_level_series(4100), sbmi.Engine("local_level")
    engine.update(y[:3900])
    for value in y[3900:]:
        engine.update(value)
    actual, expected = (fit._fit.inference_state for fit in (engine, sbmi.Engine("local_level").update(y)))
    assert sum(map(len, actual.pending_residual_rows)) == 4100 - 4096
    np.testing.assert_array_equal(actual.residual_statistics.segment_ends, expected.residual_statistics.segment_ends)
    np.testing.assert_allclose(actual.residual_statistics.sums, expected.residual_statistics.sums, rtol=1e-9)
