"""Exactness and bounded extrapolation of the linear and cubic interpolators."""

import numpy as np

import sbmi_framework as sbmi

SOURCE = sbmi.Grid([[-2, -1, 0.5, 1, 3], [0, 1, 2, 4]])
TARGET = sbmi.Grid([[-2.5, -1, 0, 2, 3], [0.5, 1, 3, 4.5]])


def evaluate_on_grid(grid, function):
    return function(*grid.points).reshape(grid.shape)


def interpolate_surface(name, log_likelihood, log_prior, state, target=TARGET):
    surface = sbmi.Surface(
        SOURCE,
        evaluate_on_grid(SOURCE, log_likelihood),
        evaluate_on_grid(SOURCE, log_prior),
        evaluate_on_grid(SOURCE, state)[None],
    )
    return sbmi.component("interpolator", name).interpolate(surface, target, evaluate_on_grid(target, log_prior))


def evaluate_bilinear(a, b):
    return 0.3 * a * b - a + 0.1 * b


def evaluate_quadratic(a, b):
    return -(a**2) - 2 * (b - 2) ** 2 + 0.5 * a * b


def test_linear_is_exact_for_a_bilinear_log_posterior_and_state():
    log_likelihood, state = interpolate_surface(
        "linear", lambda a, b: evaluate_bilinear(a, b) - evaluate_quadratic(a, b), evaluate_quadratic, evaluate_bilinear
    )
    np.testing.assert_allclose(
        log_likelihood + evaluate_on_grid(TARGET, evaluate_quadratic),
        evaluate_on_grid(TARGET, evaluate_bilinear),
        atol=1e-12,
    )
    np.testing.assert_allclose(state[0], evaluate_on_grid(TARGET, evaluate_bilinear), atol=1e-12)


def test_cubic_is_exact_for_gaussian_likelihood_with_any_prior():
    log_likelihood, _ = interpolate_surface("cubic", evaluate_quadratic, lambda a, b: -np.exp(5 * a), evaluate_bilinear)
    np.testing.assert_allclose(log_likelihood, evaluate_on_grid(TARGET, evaluate_quadratic), atol=1e-12)


def test_extrapolated_log_likelihood_is_bounded():
    for name in ("linear", "cubic"):
        distant_target = sbmi.Grid([[0.5, 3, 1000], SOURCE.axes[1]])
        log_likelihood, _ = interpolate_surface(
            name, lambda a, b: 100 * a, lambda a, b: 0 * a, evaluate_bilinear, distant_target
        )
        assert log_likelihood.max() <= 303
