"""Weighted selection and quantiles, compared with plain loops and NumPy."""

import numpy as np
import pytest

from sbmi_framework.numerics.weighted import (
    compute_stratified_levels,
    interpolate_quantiles,
    select_indices,
    select_indices_unnormalised,
)

LEVELS = np.array([0.001, 0.025, 0.3, 0.5, 0.975, 0.999])


def select_index_by_loop(weights, threshold):
    total = 0.0
    for index, weight in enumerate(weights):
        total += weight
        if total >= threshold:
            return index
    return len(weights) - 1


@pytest.mark.parametrize("point_count", [1, 2, 50])
def test_select_indices_matches_loop(point_count):
    rng = np.random.default_rng(0)
    weights, levels = rng.dirichlet(np.ones(point_count)), rng.random((3, 40))
    expected = [[select_index_by_loop(weights, level) for level in row] for row in levels]
    assert select_indices(weights, levels).tolist() == expected
    assert select_indices_unnormalised(8 * weights, levels).tolist() == expected


def test_ties_select_the_lower_index_and_zero_weights_are_skipped():
    weights, levels = np.array([0, 0.25, 0, 0.75, 0]), np.array([0.1, 0.25, 0.26, 1])
    assert select_indices(weights, levels).tolist() == [1, 1, 3, 3]
    assert select_indices_unnormalised(4 * weights, levels).tolist() == [1, 1, 3, 3]


def test_threshold_above_the_total_selects_the_last_index():
    assert select_indices(np.full(10, 0.1), [1.0]).tolist() == [9]


def test_selection_from_sorted_values_matches_numpy_weighted_quantiles():
    rng = np.random.default_rng(1)
    values, weights = np.sort(rng.normal(size=200)), rng.dirichlet(np.ones(200))
    expected = np.quantile(values, LEVELS, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(values[select_indices(weights, LEVELS)], expected)


@pytest.mark.parametrize("offset", [0.01, 0.5, 0.99])
def test_systematic_resampling_counts_are_within_one_of_their_expectation(offset):
    weights = np.random.default_rng(2).dirichlet(np.ones(30))
    counts = np.bincount(select_indices(weights, compute_stratified_levels(1000, offset)), minlength=30)
    assert np.abs(counts - 1000 * weights).max() < 1


def test_stratified_levels_have_one_level_per_stratum():
    assert compute_stratified_levels(4).tolist() == [0.125, 0.375, 0.625, 0.875]
    assert compute_stratified_levels(2, np.array([[0, 0.5], [0.5, 0]])).tolist() == [[0, 0.75], [0.25, 0.5]]


def test_interpolated_quantiles_with_equal_weights_match_hazen():
    values = np.sort(np.random.default_rng(3).normal(size=40))
    actual = interpolate_quantiles(values, np.full(40, 1 / 40), LEVELS)
    np.testing.assert_allclose(actual, np.quantile(values, LEVELS, method="hazen"))


def test_interpolated_quantiles_use_the_midpoints_of_unequal_weights():
    actual = interpolate_quantiles(np.array([0.0, 8.0]), np.array([0.75, 0.25]), [0, 0.375, 0.5, 0.875, 1])
    assert actual.tolist() == [0, 0, 2, 8, 8]
