"""A Gram-Charlier filter: a scalar state's density as a Gaussian times a series of Hermite polynomials.

A linear Gaussian transition only scales each coefficient (Mehler's formula), so this is a hundred times faster than a
lattice. The series converges only if the density is nearly Gaussian, which is checked against a lower-degree series.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.polynomial.hermite_e import herme2poly

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array, Expr, Symbols, exp, iterate, jacobian, log, sqrt, substitute, symbols, where
from sbmi_framework.numerics.kernels import Scan

from ...shared.laplace import fit_laplace_approximation
from ..point_mass import PointMass, lattice

_DEGREE = 10
_CHECK_DEGREE = 6
# The first state row of the lattice.
_LATTICE_OFFSET = 2 * _DEGREE + 1
_LATTICE_ROW_COUNT = 16
_NODE_COUNT = 24
_SPACING = 0.65
# The check series has a different node spacing, so that the comparison also detects quadrature error.
_CHECK_SPACING = 0.57
_TOLERANCE_NATS = 0.02
_TOLERANCE_NATS_PER_ROW = 1e-5
# Row k has the coefficients of the polynomial of degree k.
_POLYNOMIALS = np.array([np.pad(herme2poly(np.eye(k + 1)[k]), (0, _DEGREE - k)) for k in range(_DEGREE + 1)])


@attrs.frozen
class Hermite(sbmi.Filter):
    """A `quick_reference` filter, which gives NaN where the full series and the check series disagree.

    The state holds both series, the difference of their log likelihoods, and a lattice. The lattice filters the first
    rows, since they turn a wide prior into a distribution that is far from Gaussian.
    """

    def initial_state(self, equations: sbmi.Equations, parameters: Array) -> Array:
        return _from_lattice(PointMass().initial_state(equations, parameters))

    def advance(
        self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        is_early = rows[:, 0] <= _LATTICE_ROW_COUNT
        total = np.zeros(state.shape[1])
        if is_early.any():
            lattice_state, lattice_totals = PointMass().advance(
                equations, parameters, state[_LATTICE_OFFSET:], rows[is_early], self.terms
            )
            state = _from_lattice(lattice_state)
            total = lattice_totals["predictive"]
            rows = rows[~is_early]
        if not len(rows):
            return state, {"predictive": total}
        # Each point runs twice in one scan. An extra parameter selects the full series or the check series.
        is_full = np.repeat([1.0, 0.0], state.shape[1])
        paired_parameters = np.vstack([np.tile(parameters, 2), is_full])
        paired_state = np.hstack(np.split(state[: 2 * _DEGREE], 2))
        next_state, (row_terms,) = _compile_scan(equations)(paired_parameters, paired_state, rows, rowwise=True)
        full_terms, check_terms = np.split(row_terms, 2, axis=1)
        discrepancy = state[2 * _DEGREE] + np.cumsum(full_terms - check_terms, axis=0)
        is_converged = (np.abs(discrepancy) < _TOLERANCE_NATS + _TOLERANCE_NATS_PER_ROW * rows[:, :1]).all(axis=0)
        state = np.vstack(
            [
                *np.split(next_state, 2, axis=1),
                np.where(is_converged, discrepancy[-1], math.nan),
                state[_LATTICE_OFFSET:],
            ]
        )
        return state, {"predictive": np.where(is_converged, total + full_terms.sum(axis=0), math.nan)}

    def moments(self, equations: sbmi.Equations, state: Array) -> tuple[Array, Array]:
        return state[:1], state[None, 1:2]


def _from_lattice(lattice_state: Array) -> Array:
    """Build a `Hermite` state by projecting a point-mass state onto both series."""
    positions, weights = lattice.get_nodes_and_weights(lattice_state)
    mean, variance = lattice.compute_moments(lattice_state)
    z_scores = np.where((weights > 0) & (variance > 0), positions - mean, 0) / np.sqrt(variance + 1e-300)
    powers = itertools.accumulate([z_scores] * _DEGREE, np.multiply, initial=weights)
    series = [mean, variance, *_POLYNOMIALS[3:] @ np.array([weighted_power.sum(axis=0) for weighted_power in powers])]
    return np.vstack([*series, *series, 0 * mean, lattice_state])


@functools.lru_cache(maxsize=32)
def _compile_scan(equations: sbmi.Equations) -> Scan:
    """Build the scan of one series, whose state is the mean, the variance and the coefficients from degree 3.

    Coefficient k is the expectation of the Hermite polynomial of degree k in the standardised state.
    """
    mean, variance, *coefficients = symbols("state", _DEGREE)
    z = symbols("z", 1)
    transition = equations.transition
    is_full = symbols("parameter", len(equations.parameters) + 1)[-1]

    # Prediction, by Mehler's formula.
    slope = jacobian(transition.mean[0], equations.x)[0]
    sd = sqrt(slope * slope * variance + transition.covariance[0, 0])
    correlation = where(sd > 0, slope * sqrt(variance) / sd, 0)
    predicted_mean = substitute(transition.mean[0], equations.x, [mean])
    series = [c * correlation**k / math.factorial(k) for k, c in enumerate(coefficients, start=3)]
    series[_CHECK_DEGREE - 2 :] = [coefficient * is_full for coefficient in series[_CHECK_DEGREE - 2 :]]
    monomial_coefficients = np.array([1, 0, 0, *series]) @ _POLYNOMIALS

    # Update, by the trapezoid rule around the mode of the standardised predicted state z.
    density = equations.observation.log_density(equations.y)
    log_joint = substitute(density, equations.x, predicted_mean + sd * z) - z[0] * z[0] / 2
    (mode,), ((width,),) = fit_laplace_approximation(log_joint, z)
    max_log_joint = substitute(log_joint, z, [mode])
    spacing = where(is_full, _SPACING, _CHECK_SPACING)

    def compute_mass(position: Expr) -> Any:
        polynomial = functools.reduce(lambda a, b: a * position + b, monomial_coefficients[::-1])
        return exp(substitute(log_joint, z, [position]) - max_log_joint) * polynomial

    def add_node_pair(loop_state: Symbols) -> tuple[list[Any], Any]:
        """Add the nodes at plus and minus `node`, which share its even powers."""
        node, *sums = loop_state
        upper, lower = compute_mass(mode + width * node), compute_mass(mode - width * node)
        masses = upper + lower, (upper - lower) * node
        return [node + spacing, *(total + masses[k % 2] * (node * node) ** (k // 2) for k, total in enumerate(sums))], 1

    _, *sums = iterate(add_node_pair, [spacing / 2, *np.zeros(_DEGREE + 1)], _NODE_COUNT // 2)
    raw_moments = np.array(sums) * (1 / sums[0])
    node_variance = raw_moments[2] - raw_moments[1] * raw_moments[1]
    standardised_moments = [
        sum(math.comb(k, j) * raw_moments[j] * (-raw_moments[1]) ** (k - j) for j in range(k + 1))
        * (1 / sqrt(node_variance)) ** k
        for k in range(_DEGREE + 1)
    ]
    next_state = [
        predicted_mean + sd * (mode + width * raw_moments[1]),
        (sd * width) ** 2 * node_variance,
        *_POLYNOMIALS[3:] @ standardised_moments,
    ]
    return Scan(
        next_state, [max_log_joint + log(sums[0] * width * (spacing / math.sqrt(2 * math.pi)))], equations.row_width
    )
