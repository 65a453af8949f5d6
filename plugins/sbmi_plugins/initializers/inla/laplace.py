"""The Laplace approximation of the likelihood over the full latent path, by an iterated Kalman smoother."""

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array, jacobian

_MAX_NEWTON_STEPS = 60
# Newton's method has converged when a step moves no state by more than this many of its sds.
_STEP_TOLERANCE = 1e-6
# The limit on points * rows * state_size^2 in one chunk. Memory use is proportional to that product.
_MAX_CHUNK_ENTRIES = 2_000_000


def compute_laplace_log_likelihood(equations: sbmi.Equations, parameters: Array, rows: Array) -> Array:
    """Return log p(y | x*) + log p(x*) - log q(x*), where q is the Gaussian fitted at the most probable path x*.

    `parameters` has shape (parameters, points). The result has shape (points,), with NaN where there is no convergence.
    """
    if not equations.has_linear_transition:
        raise sbmi.InputError(
            "The inla initializer requires a linear Gaussian transition, as the INLA method does. "
            'Use `initializer="prior"`.'
        )
    if equations.profiles is not None:
        raise sbmi.InputError("The initializer inla does not support a profile. Use the default initializer.")
    chunk_count = 1 + parameters.shape[1] * len(rows) * equations.state_size**2 // _MAX_CHUNK_ENTRIES
    chunks = np.array_split(parameters, chunk_count, axis=1)
    with np.errstate(all="ignore"):
        return np.concatenate([_PathApproximation(equations, chunk, rows).compute_log_likelihood() for chunk in chunks])


class _PathApproximation:
    """The Laplace approximation for a chunk of parameter points.

    With n states, vectors have shape (rows, points, n, 1) and matrices (rows, points, n, n), so `@` is batched.
    """

    def __init__(self, equations: sbmi.Equations, parameters: Array, rows: Array) -> None:
        self.equations = equations
        self.parameters = parameters
        self.rows = rows
        log_density = equations.observation.log_density(equations.y)
        gradient = jacobian(log_density, equations.x)
        # The observation's log density, gradient and negative Hessian, as matrices of expressions.
        self.derivatives = np.array([[log_density]]), gradient[:, None], -jacobian(gradient, equations.x)
        zero_path = np.zeros((len(rows), parameters.shape[1], equations.state_size, 1))
        transition, initial = equations.transition, equations.initial
        self.intercept = self._evaluate_matrix(transition.mean[:, None], zero_path)
        self.transition_matrix = self._evaluate_matrix(jacobian(transition.mean, equations.x), zero_path)
        self.noise_covariance = self._evaluate_matrix(transition.covariance, zero_path)
        self.initial_mean = self._evaluate_matrix(initial.mean[:, None], zero_path)[0]
        self.initial_covariance = self._evaluate_matrix(initial.covariance, zero_path)[0]

    def _evaluate_matrix(self, matrix: Array, path: Array) -> Array:
        """Evaluate a matrix of expressions along `path`. The result has shape (rows, points, *matrix.shape)."""
        states = np.moveaxis(path[..., 0], -1, 0)
        evaluate = self.equations.at(self.parameters[:, None], states, self.rows.T[..., None])
        return np.moveaxis(evaluate(matrix), (0, 1), (-2, -1))

    def compute_log_likelihood(self) -> Array:
        """Run damped Newton iterations on the path. Each is a Kalman smoother on the quadratic observation terms."""
        zeros = np.zeros_like(self.intercept)
        point_count = zeros.shape[1]
        prior_mean = self._run_smoother(zeros, zeros, np.zeros_like(self.noise_covariance))[0]
        path = prior_mean
        # `dual` is the prior precision times (path - prior_mean). It gives the prior's quadratic form without
        # inverting a covariance that may be singular.
        dual = zeros
        step_length = np.ones((point_count, 1, 1))
        log_likelihood = np.full(point_count, np.nan)
        is_finished = np.zeros(point_count, dtype=bool)
        for _ in range(_MAX_NEWTON_STEPS):
            log_densities, gradient, curvature = (self._evaluate_matrix(matrix, path) for matrix in self.derivatives)
            log_density = _sum_per_point(log_densities)
            curvature = _clip_negative_eigenvalues(curvature)
            newton_path, log_integral = self._run_smoother(path, gradient, curvature)
            step = newton_path - path
            dual_step = gradient - curvature @ step - dual
            squared_decrement = _sum_per_point(step * (gradient - dual))
            has_converged = ~is_finished & ~(squared_decrement > _STEP_TOLERANCE**2 + 1e-14 * abs(log_density))
            log_likelihood[has_converged] = (log_density + log_integral)[has_converged]
            is_finished |= has_converged
            if is_finished.all():
                break
            trial_path = path + step_length * step
            trial_dual = dual + step_length * dual_step
            objective = log_density - 0.5 * _sum_per_point(dual * (path - prior_mean))
            trial_log_density = _sum_per_point(self._evaluate_matrix(self.derivatives[0], trial_path))
            trial_objective = trial_log_density - 0.5 * _sum_per_point(trial_dual * (trial_path - prior_mean))
            is_accepted = (trial_objective >= objective - 1e-10 * (1 + np.abs(objective)))[:, None, None]
            path = np.where(is_accepted, trial_path, path)
            dual = np.where(is_accepted, trial_dual, dual)
            step_length = np.where(is_accepted, np.minimum(4 * step_length, 1), step_length / 4)
        return log_likelihood

    def _run_smoother(self, reference_path: Array, gradient: Array, curvature: Array) -> tuple[Array, Array]:
        """Return the smoothed mean path, and the log integral of the prior times the observation densities.

        Each observation's log density is replaced by its quadratic expansion at `reference_path`, without the constant.
        """
        mean, covariance = self.initial_mean, self.initial_covariance
        identity = np.eye(mean.shape[-2])
        log_integral = np.zeros(len(mean))
        forward_terms = []
        for t in range(len(self.rows)):
            matrix = self.transition_matrix[t]
            mean = matrix @ mean + self.intercept[t]
            covariance = matrix @ covariance @ matrix.mT + self.noise_covariance[t]
            offset = mean - reference_path[t]
            predicted_gradient = gradient[t] - curvature[t] @ offset
            system = identity + curvature[t] @ covariance
            system = np.where(np.isfinite(system).all(axis=(1, 2), keepdims=True), system, np.nan)
            log_determinant = np.linalg.slogdet(system)[1]
            shrinkage = np.linalg.inv(np.where(np.isfinite(log_determinant)[:, None, None], system, identity))
            forward_terms.append((mean, covariance, shrinkage, predicted_gradient))
            # The exponent is evaluated at the filtered mean, which avoids cancellation at very large curvature.
            dual = shrinkage @ predicted_gradient
            correction = covariance @ dual
            deviation = offset + correction
            exponent = deviation.mT @ (gradient[t] - 0.5 * curvature[t] @ deviation) - 0.5 * dual.mT @ correction
            log_integral += exponent[:, 0, 0] - 0.5 * log_determinant
            mean, covariance = mean + correction, covariance @ shrinkage
        path = np.empty_like(reference_path)
        adjoint = np.zeros_like(mean)
        for t, (mean, covariance, shrinkage, predicted_gradient) in reversed(list(enumerate(forward_terms))):
            adjoint = shrinkage @ (predicted_gradient + adjoint)
            path[t] = mean + covariance @ adjoint
            adjoint = self.transition_matrix[t].mT @ adjoint
        return path, log_integral


def _sum_per_point(values: Array) -> Array:
    return values.sum(axis=(0, 2, 3))


def _clip_negative_eigenvalues(matrices: Array) -> Array:
    """Project symmetric matrices onto the positive semidefinite cone, so that every Newton step is an ascent."""
    if matrices.shape[-1] == 1:
        return np.maximum(matrices, 0)
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(matrices, posinf=0, neginf=0))
    clipped = eigenvectors * np.maximum(eigenvalues, 0)[..., None, :] @ eigenvectors.mT
    return np.where(eigenvalues[..., :1, None] < -1e-12 * eigenvalues[..., -1:, None], clipped, matrices)
