"""Tests that the `advance` variants of `CompiledScanMixin` agree with one `advance` call per row."""

import numpy as np
import pytest

import sbmi_framework as sbmi
from sbmi_plugins.filters.kalman import Kalman
from sbmi_plugins.filters.particle import Particle
from sbmi_plugins.filters.point_mass import UniformLatticeFilter


@pytest.mark.parametrize(
    ("filter", "model"),
    [(Kalman(), "log_normal(level)"), (UniformLatticeFilter(256), "growth"), (Particle(), "growth")],
    ids=["transformed", "lattice", "without_along"],
)
def test_advance_variants_match_row_by_row_defaults(filter, model):
    equations = sbmi.model(model).equations()
    rows = equations.rows(np.array([[1.5], [np.nan], [0.7], [2.0]]))
    for method, point_count in (("advance_rowwise", 3), ("advance_with_states", 1)):
        parameters = np.random.default_rng(0).uniform(0.5, 2, (len(equations.parameters), point_count))
        arguments = equations, parameters, filter.initial_state(equations, parameters), rows, filter.terms
        actual_state, actual_terms = getattr(filter, method)(*arguments)
        expected_state, expected_terms = getattr(sbmi.Filter, method)(filter, *arguments)
        np.testing.assert_allclose(actual_state, expected_state, rtol=1e-10)
        for term in filter.terms:
            np.testing.assert_allclose(actual_terms[term], expected_terms[term], rtol=1e-10, atol=1e-12)
