"""Test examples/tracking/range_and_bearing.py."""

import runpy

import pytest

from tests.oracles import ROOT


@pytest.mark.filterwarnings("ignore:approximate")
def test_fit_recovers_true_values_across_the_branch_cut():
    example = runpy.run_path(str(ROOT / "examples/tracking/range_and_bearing.py"))
    engine = example["main"](filter="ekf", correct=False)
    for name, true_value in example["TRUE_VALUES"].items():
        assert engine.posterior.quantile(name, 0.01) < true_value < engine.posterior.quantile(name, 0.99)
    assert engine.result().misfits == ()
    assert engine.result().named_states["north"]["mean"] < -20
