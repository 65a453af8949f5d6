"""Tests of regressors that are zero throughout the warm-up, and get their unit from a later value."""

import numpy as np
import pytest

import sbmi_framework as sbmi

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

MODEL = "log_normal(level + regression(spend))"
PRIORS = {"obs_var": 0.0025, "level_var": 0}
SPEND = np.where(np.arange(60) >= 45, 1 + np.arange(60) % 3, 0.0)
Y = 200 * np.exp(0.2 * SPEND + np.random.default_rng(0).normal(0, 0.05, 60))


def make_engine():
    return sbmi.Engine(MODEL, PRIORS, threads=1)


@pytest.mark.parametrize("unit", [1, 1000])
def test_fit_is_invariant_to_the_unit_and_to_splitting(unit, tmp_path):
    expected = make_engine().update(Y, {"spend": SPEND}).result()
    engine = make_engine()
    for rows in np.split(np.arange(60), [30, 40, 47]):
        engine.update(Y[rows], {"spend": unit * SPEND[rows]}).result()
        engine.save(tmp_path / "fit")
        engine = sbmi.load(tmp_path / "fit")
    assert engine.log_evidence == pytest.approx(expected.log_evidence)
    assert unit * engine.result().named_states["spend"]["mean"] == pytest.approx(0.2, rel=0.1)
