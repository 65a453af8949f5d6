"""Equal traces share one `Equations` object, and a changed model never gets the earlier one."""

import math

import numpy as np
import pytest
from scipy import stats

import sbmi_framework as sbmi


def apply_inner(x):
    return math.exp(x)


def apply_outer(x, depth):
    return apply_outer(x, depth - 1) if depth else next(apply_inner(value) for value in [x])


class Walk(sbmi.Model):
    parameters = {"obs_var": sbmi.Parameter(low=0)}

    def __init__(self, start, get_step_var):
        self.start, self.get_step_var = start, get_step_var

    def initial(self, p):
        return sbmi.Normal(self.start, var=1)

    def transition(self, x, p):
        return sbmi.Normal(x, var=self.get_step_var())

    def observation(self, x, p):
        return sbmi.Normal(x, var=p.obs_var)

    def derived(self, p):
        return {"exponential": apply_outer(p.obs_var, 2)}


def test_changed_attribute_or_closure_changes_the_fit():
    settings = {"step_var": 2.0}
    model = Walk(0.0, lambda: settings["step_var"])
    for start, step_var in [(0.0, 2.0), (5.0, 2.0), (5.0, 3.0), (0.0, 2.0)]:
        model.start, settings["step_var"] = start, step_var
        actual = sbmi.Engine(model, {"obs_var": 4.0}, threads=1).update([1.0]).log_evidence
        assert actual == pytest.approx(stats.norm(start, math.sqrt(5 + step_var)).logpdf(1.0))


def test_dynamics_are_shared_only_if_the_transitions_are_equal():
    first, second, third = (Walk(0, lambda: 2), Walk(5, lambda: 2), Walk(5, lambda: 3))
    equations = first.equations()
    assert first.equations() is equations
    assert second.equations() is not equations
    assert second.equations().dynamics is equations.dynamics
    assert third.equations().dynamics is not equations.dynamics


def test_math_is_symbolic_in_recursive_and_nested_helpers():
    equations = Walk(0, lambda: 2).equations()
    assert equations.at(np.array([0.5]))(equations.derived["exponential"]) == pytest.approx(math.exp(0.5))
