import numpy as np
from sbmi_kriging import Kriging

import sbmi_framework as sbmi
from sbmi_framework.testing import conformance_tests

test_conformance = conformance_tests("interpolator", "kriging", examples=4)


def compute_errors(function, source, target):
    values = function(*source.points).reshape(source.shape)
    surface = sbmi.Surface(source, values, np.zeros(source.shape), values[None])
    actual, _ = Kriging().interpolate(surface, target, np.zeros(target.shape))
    return actual.ravel() - function(*target.points)


def test_gaussian_likelihood_is_interpolated_and_extrapolated_exactly():
    source = sbmi.Grid([[-3, -2, -0.5, 0, 1, 2.5, 3], [-2, -1, 0, 2]])
    target = sbmi.Grid([[-4, -2.5, 0.3, 3.5], [-1.5, 0, 0.7, 3]])
    assert np.abs(compute_errors(lambda a, b: -(a**2) - b**2 + 0.3 * a * b, source, target)).max() < 1e-6


def test_error_is_a_tenth_of_linear_interpolation_on_skewed_likelihood():
    def compute_skewed_log_likelihood(u):
        return -5 * (u + np.exp(-u))

    nodes, targets = np.linspace(-2, 4, 13), np.linspace(-0.9, 2.9, 40)
    linear_errors = np.interp(targets, nodes, compute_skewed_log_likelihood(nodes)) - compute_skewed_log_likelihood(
        targets
    )
    assert (
        np.abs(compute_errors(compute_skewed_log_likelihood, sbmi.Grid([nodes]), sbmi.Grid([targets]))).max()
        < np.abs(linear_errors).max() / 10
    )


def test_nearly_coincident_nodes_keep_error_small():
    source = sbmi.Grid([[0, 1, 1 + 1e-9, 2, 3, 4]])
    assert np.abs(compute_errors(np.sin, source, sbmi.Grid([[0.5, 1.5, 2.5]]))).max() < 0.05
