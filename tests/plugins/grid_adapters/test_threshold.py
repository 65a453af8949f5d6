"""The paper's three rules, on cases with analytic results."""

import math

import numpy as np
import pytest

import sbmi_framework as sbmi


def propose_nodes(nodes, marginal, observations=1, **options):
    """Return (new nodes, over_budget) for an axis with `marginal`, on a grid whose second axis triggers no rule."""
    other_log_marginal = np.log([0.15, 0.45, 0.75, 1, 0.75, 0.45, 0.15])
    grid = sbmi.Grid([nodes, range(7)])
    check = sbmi.GridCheck(
        grid, np.add.outer(np.log(marginal), other_log_marginal), observations, ((-math.inf, math.inf),) * 2, 10**6
    )
    proposal = sbmi.component("adapter", "threshold", **options).propose(check)
    assert proposal.grid.axes[1].tolist() == list(range(7))
    return proposal.grid.axes[0].tolist(), proposal.over_budget


def test_external_addition_extends_end_above_threshold():
    assert propose_nodes([0, 2, 3, 4, 5], [0.9, 1, 0.7, 0.4, 0.19]) == ([-2, 0, 2, 3, 4, 5], False)
    assert propose_nodes([0, 2, 3, 4, 5], [0.9, 1, 0.7, 0.4, 0.21]) == ([-2, 0, 2, 3, 4, 5, 6], False)


def test_external_deletion_repeats_and_retains_interior_nodes():
    marginal = [1e-5, 9e-4, 0.1, 1e-6, 0.3, 0.6, 0.9, 1, 0.7, 0.4, 0.1, 2e-3, 5e-4]
    assert propose_nodes(range(13), marginal) == (list(range(2, 12)), False)


def test_internal_addition_bisects_cells_with_difference_above_threshold():
    assert propose_nodes([0, 1, 2, 6, 7], [0.1, 0.44, 1, 0.5, 0.16]) == ([0, 1, 1.5, 2, 4, 6, 7], False)


def test_threshold_schedule_depends_on_observation_count():
    for split in ([(0, 0.9), (100, 0.1)], lambda t: 0.9 - 0.008 * t):
        assert propose_nodes([0, 1, 2], [0.15, 1, 0.15], observations=1, split=split)[0] == [0, 1, 2]
        assert propose_nodes([0, 1, 2], [0.15, 1, 0.15], observations=50, split=split)[0] == [0, 0.5, 1, 1.5, 2]


def test_min_spacing_and_max_points_limit_additions():
    assert propose_nodes([0, 1, 3], [0.1, 1, 0.1], min_spacing=0.8) == ([0, 1, 2, 3], False)
    assert propose_nodes([0, 1, 3], [0.1, 1, 0.1], max_points=30) == ([0, 1, 3], True)


def test_invalid_threshold_error_names_the_option():
    with pytest.raises(sbmi.InputError, match="extend must be from 0 to 1"):
        sbmi.component("adapter", "threshold(extend=2)")
