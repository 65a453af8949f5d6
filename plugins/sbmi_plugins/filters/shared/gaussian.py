"""The base class and the Kalman algebra of filters that propagate a mean and a covariance.

Each filter writes one step on symbolic arrays, and `sbmi_framework.numerics` compiles the traced expressions.
"""

import abc
import functools
import threading
from typing import NamedTuple

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import (
    Array,
    Expr,
    Factors,
    Gaussian,
    Symbols,
    depends_on,
    factorise,
    jacobian,
    log,
    log_densities_on_support,
    product,
    restrict,
    substitute,
    symbols,
    symmetric,
    where,
    wrap_all,
)
from sbmi_framework.numerics.kernels import Scan

from ..compiled_scan import CompiledScan, CompiledScanMixin
from .angles import select_nearest_turns
from .correction import CorrectionMixin
from .gaussian_draws import GaussianDrawMixin
from .large_state import LoopedScan, should_use_looped_scan
from .sampling import sample_paths
from .sequential import SequentialScan, has_wide_observation
from .transformed_scan import wrap_with_transform

# The time to trace a joint update is cubic in the observation size.
_MAX_JOINT_UPDATE_SIZE = 64

MAX_JOSEPH_STATE_SIZE = 4
"""The Joseph form doubles the cost of a large state's step, and protects only the observed combination of states."""


class Step(NamedTuple):
    """The symbolic result of one step: the predicted and filtered moments of x_t, and the log predictive density."""

    predicted: Gaussian
    filtered: Gaussian
    predictive: Expr
    """log p(y_t | y_1, ..., y_{t-1})."""


class SymbolicGaussianFilter(CompiledScanMixin, CorrectionMixin, GaussianDrawMixin):
    """A Gaussian filter that is defined by a symbolic `step`, and bias-corrected by a lattice or by sampling."""

    terms = ("predictive", "observation", "state_prediction", "state_filtering")

    @abc.abstractmethod
    def step(self, equations: sbmi.Equations, previous: Gaussian) -> Step:
        """Predict and update: map the filtered moments of x_{t-1} to those of x_t."""

    def predict(self, equations: sbmi.Equations, previous: Gaussian) -> Gaussian:
        """Return the predicted moments of x_t: `step` without the update."""
        return predict_linearly(equations, previous)

    def is_exact(self, equations: sbmi.Equations) -> bool:
        return equations.untransformed.is_linear_gaussian

    def draw_paths(
        self, equations: sbmi.Equations, parameters: Array, rows: Array, count: int, rng: np.random.Generator
    ) -> Array | None:
        return sample_paths(equations, parameters, rows, count, rng)

    def get_scan(self, equations: sbmi.Equations, terms: tuple[str, ...]) -> CompiledScan:
        with _tracing_lock:
            scan = _compile_scan(self, equations.untransformed.dynamics, terms)
        return wrap_with_transform(scan, equations, terms)


# Without the lock, threads that start together would each trace the step.
_tracing_lock = threading.Lock()


@functools.lru_cache(maxsize=64)
def _compile_scan(filter: SymbolicGaussianFilter, equations: sbmi.Equations, terms: tuple[str, ...]) -> CompiledScan:
    """Build the scan that suits the model's size: looped for a large state, sequential for a wide observation."""
    if terms == ("predictive",) and should_use_looped_scan(filter, equations):
        return LoopedScan.from_step(filter.step, equations)
    size = equations.state_size
    previous = filter.moments(equations, symbols("state", size + size * (size + 1) // 2))
    if has_wide_observation(equations):
        return SequentialScan(filter, equations, filter.predict(equations, Gaussian(*previous)), terms)
    step = filter.step(equations, Gaussian(*previous))
    expressions = {"predictive": step.predictive}
    if set(terms) - set(expressions):
        filtered_mean = step.filtered.mean
        expressions["observation"] = evaluate_observation_log_density(equations, filtered_mean)
        expressions["state_prediction"], expressions["state_filtering"] = log_densities_on_support(
            step.predicted, step.filtered, filtered_mean
        )
    return Scan(list(filter.pack(*step.filtered)), [expressions[term] for term in terms], equations.row_width)


def evaluate_moments(equations: sbmi.Equations, moments: Gaussian | None, x: Symbols) -> Gaussian:
    """Evaluate the conditional `moments` of the transition or the observation at the state `x`."""
    assert moments is not None, "`refusal` rejects observations without moments"
    return Gaussian(substitute(moments.mean, equations.x, x), substitute(moments.covariance, equations.x, x))


def linearise_moments(equations: sbmi.Equations, moments: Gaussian | None, x: Symbols) -> tuple[Gaussian, Symbols]:
    """Return the conditional `moments` at the state `x`, and the Jacobian of the mean there."""
    assert moments is not None, "`refusal` rejects observations without moments"
    return evaluate_moments(equations, moments, x), substitute(jacobian(moments.mean, equations.x), equations.x, x)


def evaluate_observation_log_density(equations: sbmi.Equations, x: Symbols) -> Expr:
    """Return log p(y_t | x_t = `x`)."""
    return substitute(equations.observation.log_density(equations.y), equations.x, x)  # type: ignore[no-any-return]


def predict_linearly(equations: sbmi.Equations, previous: Gaussian) -> Gaussian:
    """Return F m + c and F P F' + Q, with the transition linearised at the mean m."""
    (mean, noise), slope = linearise_moments(equations, equations.transition.moments(), previous.mean)
    return Gaussian(mean, symmetric(product(slope, product(slope, previous.covariance).T) + noise))


class Innovation(NamedTuple):
    """The observation minus its prediction. A missing component has zero deviation and unit variance, so no effect."""

    present: Symbols
    deviation: Symbols
    """An angle's deviation is at the turn nearest to its prediction; see `select_nearest_turns`."""
    log_winding_factor: Expr | float
    """The log ratio of the wrapped to the unwrapped normal density of `deviation`; zero without angles."""
    factors: Factors
    """The factorisation of the innovation covariance, `signal_covariance + noise`."""
    signal_covariance: Symbols
    """The covariance of the observation's conditional mean."""
    noise: Symbols
    """The conditional covariance of the observation given the state."""

    @classmethod
    def from_moments(
        cls, equations: sbmi.Equations, predicted_y: Symbols, signal_covariance: Symbols, noise: Symbols
    ) -> Innovation:
        """Build the innovation from the predicted mean of y and the two parts of its covariance."""
        present = wrap_all([y == y for y in equations.y])
        if not _has_normal_noise(equations):
            # A component with zero variance, such as a binomial with zero trials, carries no information.
            present = wrap_all(
                [is_present & (variance != 0) for is_present, variance in zip(present, noise.diagonal(), strict=True)]
            )
        noise = restrict(noise, present)
        covariance = restrict(signal_covariance + noise, present)
        deviation, log_winding_factor = select_nearest_turns(
            where(present, equations.y - predicted_y, 0), covariance, equations.observation.circular, present
        )
        return cls(present, deviation, log_winding_factor, factorise(covariance), signal_covariance, noise)

    def compute_gain(self, cross_covariance: Symbols) -> Symbols:
        """Return the transposed Kalman gain, given the covariance of the observation with the state."""
        return self.factors.solve(where(self.present[:, None], cross_covariance, 0))

    def compute_log_predictive(self, equations: sbmi.Equations, filtered_mean: Symbols) -> Expr:
        """Return log p(y_t | y_1, ..., y_{t-1})."""
        if _has_normal_noise(equations):
            log_predictive: Expr = self.factors.log_density(self.deviation, sum(self.present)) + self.log_winding_factor
            return log_predictive
        # A Gaussian density approximates a count's probability poorly. This is the Laplace estimate: the true density
        # at the filtered mean, times the ratio of the predicted to the filtered density there.
        scaled_deviation = self.factors.solve(self.deviation)
        log_determinant_ratio = sum(map(log, self.factors.pivots * factorise(self.noise).inverse_pivots))
        squared_distance = scaled_deviation @ restrict(self.signal_covariance, self.present) @ scaled_deviation
        log_density = evaluate_observation_log_density(equations, filtered_mean)
        return log_density - 0.5 * (squared_distance + log_determinant_ratio)  # type: ignore[no-any-return]


def _has_normal_noise(equations: sbmi.Equations) -> bool:
    return all(isinstance(part, sbmi.Normal | sbmi.WrappedNormal) for part in equations.observation.split())


def update_linearly(equations: sbmi.Equations, predicted: Gaussian, linearisation_point: Symbols) -> Step:
    """Apply the Kalman update, with the observation linearised at `linearisation_point`."""
    (predicted_y, noise), slope = linearise_moments(equations, equations.observation.moments(), linearisation_point)
    cross_covariance = product(slope, predicted.covariance)
    innovation = Innovation.from_moments(
        equations,
        predicted_y + slope @ (predicted.mean - linearisation_point),
        product(slope, cross_covariance.T),
        noise,
    )
    # An input may be NaN when the observation is missing, and must not propagate to the state.
    slope, cross_covariance = (
        where(innovation.present[:, None], matrix, 0) if equations.inputs else matrix
        for matrix in (slope, cross_covariance)
    )
    gain = innovation.compute_gain(cross_covariance)
    mean = predicted.mean + innovation.deviation @ gain
    covariance = compute_joseph_covariance(
        predicted.covariance, slope, cross_covariance, gain, innovation.noise if equations.inputs else noise
    )
    return Step(predicted, Gaussian(mean, covariance), innovation.compute_log_predictive(equations, mean))


def compute_joseph_covariance(
    covariance: Symbols, slope: Symbols, cross_covariance: Symbols, gain: Symbols, noise: Symbols
) -> Symbols:
    """Return the Joseph form (I - K H) P (I - K H)' + K R K', without a product of two n by n matrices.

    `gain` is K', `slope` is H and `cross_covariance` is H P. Unlike P - K H P, this form stays accurate when the
    observation is far more precise than the prediction. A state larger than `MAX_JOSEPH_STATE_SIZE` gets P - K H P.
    """
    standard_form = covariance - gain.T @ cross_covariance
    if len(covariance) > MAX_JOSEPH_STATE_SIZE:
        return symmetric(standard_form)
    return symmetric(standard_form - (product(slope, standard_form.T).T - gain.T @ noise) @ gain)


def compute_weighted_moments(weights: Symbols | Array, points: Symbols) -> Gaussian:
    """Return the mean and covariance of `points`, of shape (count, dimensions), under `weights` that sum to one."""
    mean = weights @ points
    deviations = points - mean
    return Gaussian(mean, symmetric((deviations.T * weights) @ deviations))


def predict_from_points(equations: sbmi.Equations, weights: Array, points: Symbols) -> Gaussian:
    """Return the predicted moments of x_t, from weighted points that represent x_{t-1}."""
    conditionals = [evaluate_moments(equations, equations.transition.moments(), point) for point in points]
    mean, covariance_of_means = compute_weighted_moments(
        weights, np.array([conditional.mean for conditional in conditionals])
    )
    return Gaussian(mean, symmetric(covariance_of_means + average_noise(weights, conditionals)))


def average_noise(weights: Array, conditionals: list[Gaussian]) -> Symbols:
    """Return the weighted mean of the conditional covariances, or their common value if all are identical."""
    first_covariance = conditionals[0].covariance
    if all(
        a is b
        for conditional in conditionals
        for a, b in zip(conditional.covariance.flat, first_covariance.flat, strict=True)
    ):
        return first_covariance
    return wrap_all(
        sum(conditional.covariance * weight for weight, conditional in zip(weights, conditionals, strict=True))
    )


def check_moment_filter_support(equations: sbmi.Equations) -> str | None:
    """Return the reason that a filter which regresses the state on the observation rejects the model, or None."""
    equations = equations.untransformed
    if has_wide_observation(equations):
        return None
    if equations.observation_size > _MAX_JOINT_UPDATE_SIZE:
        return f"the observation has more than {_MAX_JOINT_UPDATE_SIZE} components and is not linear Gaussian"
    moments = equations.observation.moments()
    if moments is None:
        return "it requires the observation's mean and variance, and this LogDensity lacks `mean` or `var`"
    if not depends_on(moments.mean, "state") and not equations.has_linear_observation:
        return "the observation's mean does not depend on the state, so the gain is zero and no update would occur"
    return None
