"""Tests of the values and derivatives of every traceable NumPy function."""

import math

import numpy as np
import pytest

from sbmi_framework.numerics import evaluate, jacobian, symbols, wrap_angle
from sbmi_framework.numerics.kernels import Scan

# These are defined on integers, dates, vectors or the bits of a float.
NON_ELEMENTARY_NAMES = {
    *("bitwise_and", "bitwise_count", "bitwise_or", "bitwise_xor", "invert", "left_shift", "right_shift", "gcd", "lcm"),
    *("isnat", "matmul", "matvec", "vecdot", "vecmat", "frexp", "nextafter", "spacing", "ldexp"),
}
UFUNCS = {
    value.__name__: value
    for value in vars(np).values()
    if isinstance(value, np.ufunc) and value.__name__ not in NON_ELEMENTARY_NAMES
}
X = symbols("state", 2)
# Near zero, a step of the finite differences would span several discontinuities of a remainder.
RNG = np.random.default_rng(0)
POINTS = RNG.uniform(0.02, 1, (2, 200)) * RNG.choice([-5, -1, 1, 5], (2, 200))


def call_ufunc(name, operands):
    with np.errstate(all="ignore"):
        outputs = UFUNCS[name](*operands[: UFUNCS[name].nin])
    return list(outputs) if isinstance(outputs, tuple) else [outputs]


@pytest.mark.parametrize("name", UFUNCS)
def test_value_matches_numpy_and_derivative_matches_finite_differences(name):
    def compute_expected(points):
        return np.array(call_ufunc(name, points), float)

    expressions, expected = call_ufunc(name, X), compute_expected(POINTS)
    np.testing.assert_allclose(evaluate(expressions, state=POINTS), expected, rtol=1e-12, atol=1e-14)
    derivatives = evaluate(jacobian(expressions, X), state=POINTS)
    for index, step in enumerate(1e-7 * np.eye(2)[..., None]):
        differences = (compute_expected(POINTS + step) - compute_expected(POINTS - step)) / 2e-7
        is_defined = np.isfinite(differences)
        assert is_defined.any()
        np.testing.assert_allclose(derivatives[:, index][is_defined], differences[is_defined], rtol=1e-5, atol=1e-6)


def test_compiled_functions_match_numpy():
    expressions = [*call_ufunc(name, symbols("parameter", 2)) for name in UFUNCS]
    actual = Scan(expressions, [], 1)(POINTS, np.zeros((len(expressions), 200)), np.zeros((1, 1)))[0]
    np.testing.assert_allclose(actual, [*call_ufunc(name, POINTS) for name in UFUNCS], rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    "name", ["arctan2", "arcsin", "arccos", "arcsinh", "arccosh", "cbrt", "copysign", "rint", "trunc", "heaviside"]
)
def test_value_matches_numpy_at_boundaries_and_extremes(name):
    magnitudes = np.array([0, 1e-200, 0.5, 1, 1 + 1e-12, 1.5, 2.5, 1e9, 1e200])
    points = np.reshape(np.meshgrid(*[[*magnitudes, *-magnitudes, math.nan]] * 2), (2, -1))
    np.testing.assert_allclose(evaluate(call_ufunc(name, X), state=points), call_ufunc(name, points), rtol=1e-13)


@pytest.mark.parametrize("name", ["logaddexp", "fmax", "fmin", "isfinite", "isinf"])
def test_value_matches_numpy_at_nonfinite_operands(name):
    points = np.reshape(np.meshgrid(*[[-math.inf, -800, 1, 800]] * 2), (2, -1))
    points = np.hstack([points, [[1, math.nan, math.inf], [math.nan, 1, 1]]])
    np.testing.assert_allclose(evaluate(call_ufunc(name, X), state=points), call_ufunc(name, points))


def test_derivatives_are_exact_where_the_implementation_branches():
    y, x = points = np.array([[0, 0, 2, -2, 1], [2, -2, 0, 0, 1]], float)
    np.testing.assert_allclose(evaluate(jacobian(np.arctan2(*X), X), state=points), np.array([x, -y]) / (x * x + y * y))
    slopes = jacobian([np.arcsinh(X[0]), np.arcsin(X[0]), np.logaddexp(*X)], X)
    np.testing.assert_allclose(evaluate(slopes, state=[0.0, 0.0]), [[1, 0], [1, 0], [0.5, 0.5]])


def test_python_operators_and_ldexp_match_numpy():
    a, b = POINTS
    expressions = [7 % X[0], 7 // X[0], round(X[0], 1), math.ceil(X[0]), np.ldexp(X[1], 3), wrap_angle(3 * X[1])]
    expected = [7 % a, 7 // a, a.round(1), np.ceil(a), 8 * b, np.angle(np.exp(3j * b))]
    np.testing.assert_allclose(evaluate(expressions, state=POINTS), expected, atol=1e-12)
