"""Oversized requests are rejected with their cause, and slow configurations warn with a faster alternative."""

import functools
import warnings

import numpy as np
import pytest

import sbmi_framework as sbmi


def fit_engine(**options):
    return sbmi.Engine("local_level", threads=1, **options).update(np.sin(np.arange(12)))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sbmi.model("average(" * 3000 + "level" + ")" * 3000), "cannot be a member"),
        (lambda: sbmi.model(functools.reduce(lambda inner, _: [inner], range(3000), "level")), "cannot be a member"),
        (lambda: sbmi.Engine("+".join(f"cycle(name=s{k})" for k in range(300))), "130 states or more"),
        (lambda: sbmi.block("regression", *(f"x{k}" for k in range(2000))), "at most 128"),
        (lambda: sbmi.model("local_trend", regressors=[f"x{k}" for k in range(2000)]), "regressors at most"),
        (lambda: sbmi.model("local_level").simulate({"obs_var": 1, "state_var": 1}, 10**11), "at most"),
        (lambda: fit_engine().posterior.draw(10**11), "at most"),
        (lambda: fit_engine().forecast(1, levels=np.linspace(0.1, 0.9, 10**5)), "levels at most"),
        (lambda: fit_engine(adapter=f"scatter(points={10**13})"), "will not fit in memory"),
    ],
)
def test_oversized_request_is_rejected_with_cause(call, cause):
    with pytest.raises(sbmi.SbmiError, match=cause):
        call()


def test_long_season_on_grid_warns_with_equivalent_formula_at_construction():
    model = sbmi.model("local_trend", period=26, regressors="price,list price")
    with pytest.warns(sbmi.SbmiWarning, match="--model 'trend") as caught:
        sbmi.Engine(model)
    formula = sbmi.model(str(caught[0].message).split("'")[1])
    assert (formula.periods, formula.inputs) == (model.periods, model.inputs)
    with warnings.catch_warnings(action="error"):
        sbmi.Engine(model, adapter="scatter")
        sbmi.Engine(sbmi.model("local_trend", period=12))
