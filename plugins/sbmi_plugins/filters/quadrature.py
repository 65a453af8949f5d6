"""The Gauss-Hermite quadrature filter: assumed-density filtering with a Gaussian."""

import functools
import itertools

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import (
    Array,
    Expr,
    Gaussian,
    Symbols,
    exp,
    factorise,
    identity,
    jacobian,
    log,
    maximum,
    ordered,
    product,
    sqrt,
    substitute,
    symbols,
    symmetric,
    where,
    wrap_all,
)

from ..shared.laplace import Integral, fit_laplace_approximation, integrate_second_order_laplace
from ..shared.scale_mixture import StudentTObservation, integrate_scale_mixture, match_student_t_observation
from .shared.gaussian import (
    MAX_JOSEPH_STATE_SIZE,
    Step,
    SymbolicGaussianFilter,
    compute_joseph_covariance,
    compute_weighted_moments,
    predict_from_points,
    predict_linearly,
    update_linearly,
)
from .shared.signals import find_signals

_NODES_BY_DIMENSION = {1: 7, 2: 5, 3: 4, 4: 3, 5: 3}
_MAX_NODE_COUNT = 1000
_EXPANDABLE_OPERATIONS = {"symbol", "add", "subtract", "negative", "multiply", "exp", "where"}


@attrs.frozen
class Quadrature(SymbolicGaussianFilter):
    """Weights Gauss-Hermite nodes by the observation density and matches moments. Linear parts are exact."""

    nodes: int | None = fields.number(None, at_least=1, at_most=99, whole=True)
    """The number of nodes per dimension. The default is 7 in one dimension, 5 in two, and fewer in more. One node gives
    a second-order Laplace approximation, for densities such as Poisson or stochastic volatility.
    """
    adaptive: bool = fields.flag(True)
    """Whether the nodes are centred on the filtering density's mode. If not, they can miss an observation in the tail.
    """

    def refusal(self, equations: sbmi.Equations) -> str | None:
        dimensions = max(
            0 if equations.has_linear_transition else equations.state_size,
            0 if equations.has_linear_observation else len(find_signals(equations)[0]),
        )
        if dimensions > max(_NODES_BY_DIMENSION) or (self.nodes or 1) ** dimensions > _MAX_NODE_COUNT:
            return f"integrating over {dimensions} dimensions would require too many nodes"
        if self.nodes == 1 and not (self.adaptive and equations.has_linear_transition and _can_expand(equations)):
            return "nodes=1 requires adaptive=true, a linear transition, and a log density of powers and exponentials"
        if not dimensions and not equations.is_linear_gaussian:
            return "the observation does not depend on the state"
        return None

    def predict(self, equations: sbmi.Equations, previous: Gaussian) -> Gaussian:
        if equations.has_linear_transition:
            return predict_linearly(equations, previous)
        weights, standard_nodes = self._build_rule(equations.state_size)
        points = previous.mean + standard_nodes @ factorise(previous.covariance, singular=True).root().T
        return predict_from_points(equations, weights, points)

    def step(self, equations: sbmi.Equations, previous: Gaussian) -> Step:
        predicted = self.predict(equations, previous)
        if equations.has_linear_observation:
            return update_linearly(equations, predicted, predicted.mean)
        if self.adaptive and self.nodes is None and (student_t := match_student_t_observation(equations)):
            return _update_by_precisions(equations, student_t, predicted)
        return self._update_by_quadrature(equations, predicted)

    def _update_by_quadrature(self, equations: sbmi.Equations, predicted: Gaussian) -> Step:
        """Integrate over z, the standardised signals, and propagate the moments to the state by linear regression."""
        signals, density = find_signals(equations)
        size = len(signals)
        slope = jacobian(signals, equations.x)
        cross_covariance = product(slope, predicted.covariance)
        factors = factorise(symmetric(product(slope, cross_covariance.T)), singular=True)
        z = symbols("z", size)
        signal = substitute(signals, equations.x, predicted.mean) + factors.root() @ z
        log_joint = substitute(density, symbols("signal", size), signal) - 0.5 * (z @ z)
        integrate = integrate_second_order_laplace if self.nodes == 1 else self._integrate_at_nodes
        log_offset, mass, z_mean, z_covariance = integrate(log_joint, z)

        if equations.state_size == 1 and signals[0] is equations.x[0]:
            loading = factors.root()
            covariance = factors.root() @ z_covariance @ factors.root().T
        else:
            loading = factors.whiten(cross_covariance).T * wrap_all([sqrt(value) for value in factors.inverse_pivots])
            covariance = predicted.covariance - loading @ (identity(size) - z_covariance) @ loading.T
            if equations.state_size <= MAX_JOSEPH_STATE_SIZE:
                no_noise = wrap_all(np.zeros((size, size)))
                residual_covariance = compute_joseph_covariance(
                    predicted.covariance, slope, cross_covariance, factors.solve(cross_covariance), no_noise
                )
                covariance = residual_covariance + loading @ z_covariance @ loading.T
        is_observed = functools.reduce(Expr.__or__, [y == y for y in equations.y])
        filtered = Gaussian(
            where(is_observed, predicted.mean + loading @ z_mean, predicted.mean),
            where(is_observed, symmetric(covariance), predicted.covariance),
        )
        return Step(predicted, filtered, where(is_observed, log_offset, 0) + log(where(is_observed, mass, 1)))

    def _integrate_at_nodes(self, log_joint: Expr, z: Symbols) -> Integral:
        """Integrate exp(`log_joint`) over z at Gauss-Hermite nodes, placed by the Laplace approximation if adaptive."""
        centre, root = (
            fit_laplace_approximation(log_joint, z) if self.adaptive else (wrap_all(np.zeros(len(z))), identity(len(z)))
        )
        weights, standard_nodes = self._build_rule(len(z))
        offsets = standard_nodes @ root.T
        log_values = [
            substitute(log_joint, z, centre + offset) + 0.5 * (node @ node)
            for offset, node in zip(offsets, standard_nodes, strict=True)
        ]
        # A middle node at the mode has about the maximum value, and as the offset it needs no exponential.
        log_offset = (
            log_values[len(log_values) // 2]
            if self.adaptive and len(log_values) % 2
            else functools.reduce(maximum, log_values)
        )
        masses = wrap_all([exp(value - log_offset) for value in log_values]) * weights
        total = sum(masses)
        mean_offset, covariance = compute_weighted_moments(masses * (1 / total), offsets)
        return Integral(log_offset, total * root.diagonal().prod(), centre + mean_offset, covariance)

    def _build_rule(self, dimensions: int) -> tuple[Array, Symbols]:
        """Return the weights, (count,), and nodes, (count, dimensions), of the product rule for a standard normal."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(self.nodes or _NODES_BY_DIMENSION[dimensions])
        node_indices = np.array(list(itertools.product(range(len(nodes)), repeat=dimensions)))
        return (weights / weights.sum())[node_indices].prod(axis=1), wrap_all(nodes[node_indices])


def _can_expand(equations: sbmi.Equations) -> bool:
    """Return whether the density suits `nodes=1`: one signal, and only operations that are easy to differentiate.

    The fourth derivatives of other functions are expensive, or lose all precision in the tails.
    """
    signals, density = find_signals(equations)
    signal_nodes = [node for node in ordered([density]) if "signal" in node.groups]
    signal_branches = [node for node in signal_nodes if node.op == "where" and "signal" in node.args[0].groups]
    return len(signals) == 1 and not signal_branches and {node.op for node in signal_nodes} <= _EXPANDABLE_OPERATIONS


def _update_by_precisions(equations: sbmi.Equations, student_t: StudentTObservation, predicted: Gaussian) -> Step:
    """Update under Student-t noise, by quadrature over the noise precision.

    The signal's posterior can be bimodal, but given the precision it is normal.
    """
    is_observed = equations.y[0] == equations.y[0]
    # An input may be NaN when the observation is missing, and must not propagate to the state.
    slope = wrap_all(
        [
            where(is_observed, entry, 0) if "row" in entry.groups else entry
            for entry in jacobian(student_t.location, equations.x)
        ]
    )
    (cross_covariance,) = product(slope[None], predicted.covariance)
    residual = where(is_observed, equations.y[0] - substitute(student_t.location, equations.x, predicted.mean), 0)
    posterior = integrate_scale_mixture(residual, maximum(slope @ cross_covariance, 0), student_t)
    mean_gain, covariance_gain, predictive = where(
        is_observed,
        [
            residual * posterior.precision_mean,
            posterior.precision_mean - residual**2 * posterior.precision_variance,
            posterior.log_density,
        ],
        0,
    )
    covariance = symmetric(predicted.covariance - np.outer(cross_covariance * covariance_gain, cross_covariance))
    return Step(predicted, Gaussian(predicted.mean + cross_covariance * mean_gain, covariance), predictive)
