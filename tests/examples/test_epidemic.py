"""Test examples/simulators/epidemic.py."""

import runpy

import numpy as np

from tests.oracles import ROOT


def test_fit_recovers_true_values_and_smoothed_states_are_integers():
    example = runpy.run_path(str(ROOT / "examples/simulators/epidemic.py"))
    engine = example["main"](days=20, accuracy=0.5)
    for name, true_value in example["TRUE_VALUES"].items():
        assert engine.posterior.quantile(name, 0.01) < true_value < engine.posterior.quantile(name, 0.99)
    # The prior's 95% interval of the reproduction number runs from 0.4 to 8.
    assert engine.posterior.quantile("reproduction_number", 0.025) > 1.2
    susceptible = engine.smoothed()["x[0]_q0.5"]
    assert (susceptible == susceptible.round()).all()
    assert (np.diff(susceptible) <= 0).all()
