"""Checkpoints of simulated series, saved by release 311fe28. If a test fails, fix the reader and keep the fixtures.

expected.json holds the results of that release's uninterrupted fits, at the time of saving and after the last row.
"""

import json

import numpy as np
import pytest

import sbmi_framework as sbmi
from tests.oracles import LEVELS, ROOT

FIXTURE_DIRECTORY = ROOT / "tests/data/released/311fe28"
CASES = json.loads((FIXTURE_DIRECTORY / "expected.json").read_text())
TOLERANCE_SD = 0.02
TOLERANCE_NATS = 0.02


def assert_engine_matches(engine, expected, stored_count):
    result = engine.result()
    assert result.observations == expected["observations"]
    assert result.log_evidence == pytest.approx(expected["log_evidence"], abs=TOLERANCE_NATS)
    assert list(result.posterior.names) == list(expected["parameters"])
    for name, summary in expected["parameters"].items():
        transform = np.log if summary["scale"] == "log" else np.asarray
        tolerance = TOLERANCE_SD * summary["sd"]
        assert transform(result.posterior.quantile(name, LEVELS)) == pytest.approx(
            transform(summary["quantiles"]), abs=tolerance
        )
        actual_sd = transform(result.posterior.quantile(name, (np.arange(400) + 0.5) / 400)).std()
        assert actual_sd == pytest.approx(summary["sd"], abs=tolerance)
    mean, sd = np.array(expected["state"]["mean"]), np.array(expected["state"]["sd"])
    assert (abs(result.state.mean - mean) <= TOLERANCE_SD * sd).all()
    np.testing.assert_allclose(np.sqrt(result.state.covariance.diagonal()), sd, rtol=TOLERANCE_SD)
    for name, expected_column in expected.get("trace", {}).items():
        actual_values = engine.trace()[name]
        expected_values = np.array(expected_column, float)
        assert len(actual_values) == len(expected_values)
        np.testing.assert_allclose(actual_values[:stored_count], expected_values[:stored_count], rtol=0, atol=1e-9)
        if name in ("t", "y", "log_evidence"):
            np.testing.assert_allclose(
                actual_values, expected_values, rtol=0, atol=TOLERANCE_NATS if name == "log_evidence" else 0
            )


@pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
@pytest.mark.parametrize("name", CASES)
def test_checkpoint_loads_and_resumes(name):
    case = CASES[name]
    engine, stored_count = sbmi.load(FIXTURE_DIRECTORY / case["file"], threads=1), case["at_load"]["observations"]
    assert_engine_matches(engine, case["at_load"], stored_count)
    assert_engine_matches(engine.update(case["rest"]), case["resumed"], stored_count)
