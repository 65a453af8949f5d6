"""The bias correction of traces and interim estimates, against the exact filter."""

import numpy as np
import pytest

import sbmi_framework as sbmi
from sbmi_framework.api.internal import compute_interim_result

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

_rng = np.random.default_rng(0)
COUNTS = _rng.poisson(np.exp(np.cumsum(_rng.normal(0, 0.5, 75)).clip(-2, 2))).astype(float)
COLUMNS = ["state_var_q0.025", "state_var_q0.5", "state_var_q0.975"]


def compute_trace(filter="ekf", record=5, **options):
    return sbmi.Engine("poisson_walk", filter=filter, record=record, threads=1, **options).update(COUNTS).trace()


def compute_errors_in_sd(actual, expected):
    actual, expected = (np.log(trace.to_frame()[COLUMNS].to_numpy()) for trace in (actual, expected))
    return abs(actual - expected).max(axis=1) / (np.ptp(expected, axis=1) / 4)


@pytest.mark.parametrize("options", [{}, {"record": 25}])
def test_every_record_agrees_with_the_exact_filter(options):
    actual, expected = compute_trace(**options), compute_trace("point_mass", **options)
    assert compute_errors_in_sd(actual, expected).max() < 0.1
    assert not actual.warnings
    assert compute_errors_in_sd(compute_trace(correct=False, **options), expected).max() > 0.3


def test_records_under_forgetting_are_corrected_or_flagged():
    """At some rows this filter diverges by millions of nats, which no smooth correction can fit."""
    actual, expected = compute_trace(half_life=8), compute_trace("point_mass", half_life=8)
    errors, is_flagged = compute_errors_in_sd(actual, expected), actual["doubtful"] == 1
    assert errors[~is_flagged].max() < 0.1
    assert 0 < is_flagged.sum() < len(actual) / 2


def test_interim_result_is_corrected():
    actual, expected = (
        compute_interim_result(sbmi.Engine("poisson_walk", filter=filter).update(COUNTS))
        for filter in ("ekf", "point_mass")
    )
    assert actual.posterior.mean("state_var") == pytest.approx(expected.posterior.mean("state_var"), rel=0.02)
    assert not actual.diagnostics


def test_recorded_log_evidence_is_corrected():
    np.testing.assert_allclose(compute_trace()["log_evidence"], compute_trace("point_mass")["log_evidence"], atol=0.15)


@pytest.mark.parametrize("options", [{"correct": False}, {"history": 0}, {"replay_limit": 10**6}])
def test_uncorrected_trace_has_a_warning(options):
    assert compute_trace(record=25, **options).warnings[-1].startswith("approximate")


def test_correction_is_invariant_to_chunking_and_checkpoints(tmp_path):
    engine = sbmi.Engine("poisson_walk", filter="ekf", record=5, threads=1)
    for chunk in np.split(COUNTS, [13, 44, 69]):
        engine.update(chunk).save(tmp_path / "fit.sbmi")
        engine = sbmi.load(tmp_path / "fit.sbmi")
    np.testing.assert_allclose(engine.trace().to_frame(), compute_trace().to_frame(), rtol=1e-6)
