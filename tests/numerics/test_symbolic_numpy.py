"""Tests of NumPy's and `math`'s functions inside a traced function, on scalars and on vectors."""

import math

import numpy as np
import pytest
from numpy import copysign

from sbmi_framework.numerics import evaluate, symbols, wrap_all
from sbmi_framework.tracing import trace_function

# Branching on each of this many elements would exceed the limit on branches.
X = np.linspace(-2.3, 2.1, 12)
FUNCTIONS = {
    "number first": lambda x: np.arctan2(1.0, x) + np.hypot(np.ones(12), x),
    "no object loop": lambda x: np.logaddexp(x, 0) + copysign(2, x) + np.heaviside(x, 0.5) + np.isfinite(x),
    "comparisons": lambda x: np.maximum(x, 0) + np.sign(x) + np.clip(x, -1, 1) + np.clip(x, min=0.5),
    "rounding": lambda x: np.floor(x) + np.round(x) + np.trunc(x) + np.mod(7, x) + np.modf(x)[0],
    "new array": lambda x: np.deg2rad(np.array([x[0], 90.0])) + np.arcsinh([1.0, x[1]]),
    "scalar": lambda x: [np.clip(x[0], -1, None), np.round(x[1], 1), np.sinc(x[2]), np.sinc(x[3] / 1000)],
    "methods and numbers": lambda x: np.add.reduce(x) + np.maximum(np.arange(3), 1) * np.linalg.norm(x),
    "math": lambda x: [math.atan2(x[0], x[1]), math.asin(x[5]), math.acos(x[5]), math.asinh(x[0]), math.acosh(x[11])],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_traced_function_matches_its_numerical_call(name):
    expressions = trace_function(FUNCTIONS[name], symbols("state", len(X)), convert=wrap_all)
    np.testing.assert_allclose(evaluate(expressions, state=X), FUNCTIONS[name](X), rtol=1e-12)
