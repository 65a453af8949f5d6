"""Compiled and interpreted expressions, compared with NumPy, SciPy and plain loops."""

import math

import numpy as np
import pytest
from scipy import special
from scipy.stats import qmc

from sbmi_framework.numerics import evaluate, exp, iterate, jacobian, kernels, log, symbols, where
from sbmi_framework.numerics.expressions import FUNCTIONS
from sbmi_framework.numerics.kernels import Scan
from sbmi_framework.numerics.sobol import generate_sobol_points
from tests.numerics.test_functions import UFUNCS

DUMMY_ROW = np.zeros((1, 1))
BINARY_FUNCTIONS = {"xlogy", "xlog1py", "betaln"}
# test_functions.py tests NumPy's elementary functions.
FUNCTION_NAMES = sorted(set(FUNCTIONS) - set(UFUNCS) - {"clip"})


def call_by_name(name, a, b):
    function = getattr(np, name, None) or getattr(special, name)
    if name == "ldexp":
        return function(a, 3)
    return function(a, b) if name in BINARY_FUNCTIONS else function(a)


def evaluate_compiled(expressions, values):
    """Compile `expressions` of the "parameter" symbols as one step, and evaluate them at `values`."""
    return Scan(expressions, [], 1)(values, np.zeros((len(expressions), values.shape[1])), DUMMY_ROW)[0]


@pytest.mark.parametrize(("function", "reference"), [(exp, np.exp), (log, np.log)])
def test_inline_exp_and_log_are_within_two_ulp(function, reference):
    rng = np.random.default_rng(0)
    edge_cases = [
        0,
        -0.0,
        1,
        -1,
        math.inf,
        -math.inf,
        math.nan,
        5e-324,
        2.2e-308,
        1.7e308,
        709.78,
        709.79,
        -745.1,
        -745.2,
    ]
    x = np.concatenate(
        [
            edge_cases,
            rng.uniform(-750, 712, 10**5),
            1 + rng.normal(0, 0.1, 10**5),
            np.exp(rng.uniform(-745, 709, 10**5)),
        ]
    )
    actual = evaluate_compiled([function(symbols("parameter", 1)[0])], x[None])[0]
    with np.errstate(all="ignore"):
        expected = reference(x)
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(actual[~finite], expected[~finite])
    flushed = (actual == 0) & (expected > 0) & (expected < 4e-308)
    np.testing.assert_array_max_ulp(actual[finite & ~flushed], expected[finite & ~flushed], 2)


def test_traceable_functions_match_numpy_compiled_and_interpreted():
    values = np.random.default_rng(1).uniform(0.05, 0.95, (2, 37))
    expressions = [call_by_name(name, *symbols("parameter", 2)) for name in FUNCTION_NAMES]
    expected = np.array([call_by_name(name, *values) for name in FUNCTION_NAMES], dtype=float)
    np.testing.assert_allclose(evaluate_compiled(expressions, values), expected, rtol=1e-12, atol=1e-15)
    np.testing.assert_allclose(evaluate(expressions, parameter=values), expected, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("name", FUNCTION_NAMES)
def test_derivatives_match_finite_differences(name):
    point, variables = np.array([0.73, 0.31]), symbols("parameter", 2)
    derivatives = evaluate(jacobian(call_by_name(name, *variables), variables), parameter=point)
    for derivative, step in zip(derivatives, 1e-6 * np.eye(2), strict=True):
        difference = float(call_by_name(name, *(point + step))) - float(call_by_name(name, *(point - step)))
        assert derivative == pytest.approx(difference / 2e-6, abs=1e-7)


@pytest.mark.parametrize("point_count", [1, 31, 32, 75])
@pytest.mark.parametrize("max_cost", [kernels.MAX_COMPILED_COST, 0], ids=["compiled", "numpy"])
def test_scan_matches_python_loop(point_count, max_cost, monkeypatch):
    monkeypatch.setattr(kernels, "MAX_COMPILED_COST", max_cost)
    (x,), (a,), (y,) = symbols("state", 1), symbols("parameter", 1), symbols("row", 1)
    next_state = where(y == y, a * x + np.cos(y) ** 2, x)
    rng = np.random.default_rng(2)
    rates, initial_state, rows = (
        rng.uniform(0.1, 0.9, (1, point_count)),
        np.ones((1, point_count)),
        rng.normal(size=(3000, 1)),
    )
    rows[5] = np.nan
    state, totals = Scan([next_state], [-0.5 * (log(next_state * 1e200) + x)], 1)(rates, initial_state, rows)
    expected, expected_total = initial_state[0], 0
    for (value,) in rows:
        previous, expected = expected, expected if np.isnan(value) else rates[0] * expected + np.cos(value) ** 2
        expected_total += -0.5 * (np.log(expected * 1e200) + previous)
    np.testing.assert_allclose(state[0], expected, rtol=1e-12)
    np.testing.assert_allclose(totals[0], expected_total, rtol=1e-12)


def test_two_negative_factors_do_not_cancel_in_a_merged_logarithm():
    (x,) = symbols("state", 1)
    _, totals = Scan([x], [log(x)], 1)(np.empty((0, 3)), np.array([[-2.0, 0.0, 2.0]]), np.zeros((2, 1)))
    np.testing.assert_allclose(totals[0], [math.nan, math.nan, math.log(4)])


def test_iterate_terminates_independently_per_point():
    (a,) = symbols("parameter", 1)
    halvings = iterate(lambda carried: ([carried[0] / 2, carried[1] + 1], carried[0] / 2 > 1), [a, 0], 10)[1]
    values = np.array([[1.5, 3, 100, 1e9, math.nan]])
    for actual in evaluate_compiled([halvings], values), evaluate([halvings], parameter=values):
        np.testing.assert_array_equal(actual[0], [1, 2, 7, 10, 1])


def test_iterate_skips_points_where_only_if_is_false():
    (a,) = symbols("parameter", 1)
    (halved,) = iterate(lambda carried: ([carried[0] / 2], carried[0] / 2 > 1), [a], 10, only_if=a > 2)
    values = np.array([[1.5, 3, -4]])
    for actual in evaluate_compiled([halved], values), evaluate([halved], parameter=values):
        np.testing.assert_array_equal(actual[0], [1.5, 0.75, -4])


def test_kernel_without_missing_values_removes_only_redundant_nan_tests():
    (y,) = symbols("row", 1)
    never_nan, nan_at_zero = where(y == 0, 2, y), where(y == 0, math.nan, y)
    scan = Scan([], [never_nan == never_nan, nan_at_zero == nan_at_zero], 1)
    empty = np.empty((0, 1))
    assert scan(empty, empty, np.array([[0.0], [1.0]]))[1].ravel().tolist() == [2, 1]
    assert scan(empty, empty, np.array([[0.0], [1.0], [math.nan]]))[1].ravel().tolist() == [2, 1]


def test_steps_that_differ_only_in_constants_share_machine_code():
    (a,) = symbols("parameter", 1)
    assert evaluate_compiled([2.5 * a + 7], np.array([[2.0]]))[0, 0] == 12
    block_count = len(kernels._blocks)
    assert evaluate_compiled([3.5 * a + 9], np.array([[2.0]]))[0, 0] == 16
    assert len(kernels._blocks) == block_count


def test_steady_state_path_matches_python_loop():
    (mean, variance), (noise,), (y,) = symbols("state", 2), symbols("parameter", 1), symbols("row", 1)
    innovation_variance = variance + noise + 1
    gain = (variance + noise) / innovation_variance
    scan = Scan([mean + gain * (y - mean), gain], [log(innovation_variance) + (y - mean) ** 2 / innovation_variance], 1)
    # The points with the smallest noise variances do not converge within these rows.
    noise_variances, rows = np.geomspace(1e-9, 10, 50), np.random.default_rng(0).normal(size=(3000, 1))
    m, v, total = np.zeros(50), np.ones(50), 0
    for (value,) in rows:
        s = v + noise_variances + 1
        m, v, total = (
            m + (v + noise_variances) / s * (value - m),
            (v + noise_variances) / s,
            total + np.log(s) + (value - m) ** 2 / s,
        )
    state, (actual,) = scan(noise_variances[None], np.array([np.zeros(50), np.ones(50)]), rows)
    assert scan._steady_variant is not None
    np.testing.assert_allclose([*state, actual], [m, v, total], rtol=1e-11)


@pytest.mark.parametrize(("dimension_count", "log2_point_count"), [(1, 0), (3, 16), (40, 12)])
def test_sobol_points_match_scipy(dimension_count, log2_point_count):
    expected = qmc.Sobol(dimension_count, scramble=False, bits=30).random_base2(log2_point_count).T * 2**30
    np.testing.assert_array_equal(generate_sobol_points(dimension_count, log2_point_count, 30), expected)


@pytest.mark.parametrize(("name", "reference"), [("log1p", np.log1p), ("gammaln", special.gammaln)])
def test_inline_log1p_and_gammaln_match_reference(name, reference):
    magnitudes = np.exp(np.random.default_rng(0).uniform(-40, 40, 5000))
    x = np.concatenate(
        [[0, -1, -1.5, 9.99, 10, math.inf, math.nan], magnitudes, np.sort(magnitudes), -magnitudes[magnitudes < 0.5]]
    )
    actual = evaluate_compiled([FUNCTIONS[name](*symbols("parameter", 1))], x[None])[0]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(actual, reference(x), rtol=1e-14, atol=1e-15 * (name == "gammaln"))
