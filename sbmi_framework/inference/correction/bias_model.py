"""Gaussian process regression of an approximate filter's bias on its measurements at a few sites."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from ...numerics import Array, exp, sqrt, symbols
from ...numerics.kernels import Scan

_MAX_TUNING_SITES = 192
_MAX_BASIS_SITES = 256
_MAX_DESCENT_PASSES = 3
_JITTER = 1e-8
# With fewer (site, point) pairs, compiling a kernel costs more than it saves.
_MIN_PAIRS_TO_COMPILE = 2**18


class Hyperparameters(NamedTuple):
    """The hyperparameters of the process. They are integer powers of 2, so rounding errors seldom change them."""

    length_scales: Array
    """One per input, in sds of the sites. The bias usually depends on few inputs; the maximum disables the others."""
    amplitude: float
    """The scale of the process, in nats."""
    nugget_sd: float
    """The sd of the variation that no smooth function can fit, at the posterior's peak."""


class _Solution(NamedTuple):
    """The posterior mean of the process. K is the covariance of the measurements over the squared amplitude."""

    basis_sites: Array
    coefficients: Array
    """The mean is the sum of the kernels at `basis_sites`, each multiplied by its coefficient."""
    weights: Array
    """The inverse of K times the measurements."""
    precision_diagonal: Array
    """The diagonal of the inverse of K."""


@attrs.frozen(eq=False)
class FittedBias:
    """The bias as a function of the unconstrained point and of the approximate log likelihood.

    Where the filter diverges, its likelihood drops and the exact one does not, so the approximate value is a strong
    predictor of the bias.
    """

    centre: Array
    scale: Array
    basis_sites: Array
    bounds: Array
    """Shape (2, inputs, 1): the minimum and the maximum of each standardised input over all sites."""
    hyperparameters: Hyperparameters
    mean: float
    coefficients: Array
    loo_residuals: Array
    """The leave-one-out residual at each site."""
    noise_variances: Array
    """Shape (2, sites): the variance of the measurement noise, and the part of it that the fit averages out."""
    min_bias: float
    max_bias: float
    is_online: bool
    """Whether a fit like this one is evaluated after every row, which repays compiling a kernel of any size."""

    @classmethod
    def fit(
        cls,
        inputs: Array,
        biases: Array,
        standard_errors: Array,
        depths: Array,
        initial_hyperparameters: Hyperparameters | None = None,
        *,
        is_online: bool = False,
    ) -> FittedBias:
        """Fit the process to the measured `biases`.

        `inputs` has shape (parameters + 1, sites), with the approximate log likelihood in its last row. `depths` are in
        nats below the posterior's peak. Deep sites have little mass, so they get a larger nugget. If `is_online`,
        `initial_hyperparameters` are used without tuning.
        """
        centre = inputs.mean(axis=1, keepdims=True)
        scale = inputs.std(axis=1, keepdims=True) + 1e-150
        sites = (inputs - centre) / scale
        noise_variances = standard_errors**2
        nugget_factors = 1 + (depths / 4) ** 1.5
        mean = float(np.average(biases, weights=1 / nugget_factors**2))
        centred_biases = biases - mean
        subset = slice(None, None, -(-len(standard_errors) // _MAX_TUNING_SITES))
        hyperparameters = (is_online and initial_hyperparameters) or _fit_hyperparameters(
            sites[:, subset],
            centred_biases[subset],
            noise_variances[subset],
            nugget_factors[subset],
            initial_hyperparameters,
        )
        solve = _solve_exactly if len(biases) <= _MAX_BASIS_SITES else _solve_with_inducing_sites
        basis_sites, coefficients, weights, precision_diagonal = solve(
            sites, centred_biases, hyperparameters, _compute_diagonal(hyperparameters, noise_variances, nugget_factors)
        )
        return cls(
            centre=centre,
            scale=scale,
            basis_sites=basis_sites,
            bounds=np.array([sites.min(axis=1), sites.max(axis=1)])[..., None],
            hyperparameters=hyperparameters,
            mean=mean,
            coefficients=coefficients,
            loo_residuals=weights / precision_diagonal,
            noise_variances=np.array(
                [noise_variances, (noise_variances / hyperparameters.amplitude) ** 2 * precision_diagonal]
            ),
            min_bias=biases.min(),
            max_bias=biases.max(),
            is_online=is_online,
        )

    def compute_rms_error(self, weights: Array) -> float:
        """Return the root mean square error of the fit, over the sites with the given `weights`."""
        mean_squared_residual, noise_variance, removed_variance = np.average(
            [self.loo_residuals**2, *self.noise_variances], axis=1, weights=weights
        )
        # A leave-one-out residual includes the site's noise. The noise that remains in the fit is a lower bound.
        return math.sqrt(max(mean_squared_residual - noise_variance, noise_variance - removed_variance, 0))

    def __call__(self, points: Array, log_likelihood: Array) -> Array:
        """Return the predicted bias at `points`, given their approximate `log_likelihood`."""
        # Extrapolate with a constant, since an extrapolated trend could create a spurious mode.
        inputs = (np.vstack([points, log_likelihood]) - self.centre) / self.scale
        scores = np.fmin(np.fmax(inputs, self.bounds[0]), self.bounds[1])
        length_scales = self.hyperparameters.length_scales[:, None]
        scaled_sites, scaled_scores = self.basis_sites / length_scales, scores / length_scales
        if not self.is_online and scores.shape[1] * len(self.coefficients) < _MIN_PAIRS_TO_COMPILE:
            chunks = np.array_split(scaled_scores, 1 + scores.shape[1] // 256, axis=1)
            fitted = np.concatenate([self.coefficients @ _build_matern_matrix(scaled_sites, chunk) for chunk in chunks])
        else:
            rows = np.column_stack([scaled_sites.T, self.coefficients])
            (fitted,) = _compile_matern_sum(len(scores))(scaled_scores, np.empty((0, scores.shape[1])), rows)[1]
        fitted += self.coefficients.sum() + self.basis_sites @ self.coefficients @ scores / 4
        return np.asarray(np.clip(self.mean + fitted, self.min_bias - 1, self.max_bias + 1))


def _fit_hyperparameters(
    sites: Array, centred_biases: Array, noise_variances: Array, nugget_factors: Array, initial: Hyperparameters | None
) -> Hyperparameters:
    """Maximise the marginal likelihood over the vector (amplitude, nugget sd, *length scales)."""
    get_kernel_matrix = functools.lru_cache(maxsize=2)(
        lambda *length_scales: _evaluate_kernel(sites, sites, np.array(length_scales))
    )
    # The last row of this matrix's Cholesky factor holds the whitened values.
    bordered = np.diag(np.full(len(centred_biases) + 1, 1e300))
    bordered[-1, :-1] = centred_biases

    def compute_cost(values: Array) -> float:
        diagonal = _compute_diagonal(Hyperparameters(values[2:], *values[:2]), noise_variances, nugget_factors)
        bordered[:-1, :-1] = values[0] ** 2 * (get_kernel_matrix(*values[2:]) + np.diag(diagonal))
        cholesky_factor = np.linalg.cholesky(bordered)
        return float(
            cholesky_factor[-1, :-1] @ cholesky_factor[-1, :-1] + 2 * np.log(np.diagonal(cholesky_factor)[:-1]).sum()
        )

    amplitude = 2.0 ** round(math.log2(centred_biases.std() + 2.0**-8) - 1)
    initial = initial or Hyperparameters(np.full(len(sites), 4.0), amplitude, max(amplitude / 16, 2.0**-9))
    lower_bounds = [2.0**-9, 2.0**-9, *[0.5] * len(sites)]
    upper_bounds = [2.0**40, 2.0**40, *[64] * len(sites)]
    optimum = _run_coordinate_descent(
        compute_cost,
        np.array([initial.amplitude, initial.nugget_sd, *initial.length_scales]),
        lower_bounds,
        upper_bounds,
    )
    return Hyperparameters(optimum[2:], *optimum[:2])


def _run_coordinate_descent(
    compute_cost: Callable[[Array], float], values: Array, lower_bounds: list[float], upper_bounds: list[float]
) -> Array:
    """Minimise `compute_cost` by doubling or halving one of `values` at a time."""
    get_cached_cost = functools.cache(lambda *candidate: compute_cost(np.array(candidate)))
    for _ in range(_MAX_DESCENT_PASSES):
        previous_values = values
        for index in range(len(values)):
            for factor in (2, 0.5):
                step = np.where(np.arange(len(values)) == index, factor, 1)
                while lower_bounds[index] <= values[index] * factor <= upper_bounds[index]:
                    if not get_cached_cost(*values * step) < get_cached_cost(*values) - 0.1:
                        break
                    values = values * step
        if values is previous_values:
            break
    return values


def _compute_diagonal(hyperparameters: Hyperparameters, noise_variances: Array, nugget_factors: Array) -> Array:
    """Return the variance of each site's measurement about the process, in units of the squared amplitude."""
    variances = noise_variances + (hyperparameters.nugget_sd * nugget_factors) ** 2
    return np.asarray(variances / hyperparameters.amplitude**2 + _JITTER)


def _solve_exactly(sites: Array, values: Array, hyperparameters: Hyperparameters, diagonal: Array) -> _Solution:
    kernel_matrix = _evaluate_kernel(sites, sites, hyperparameters.length_scales)
    whitening = np.linalg.inv(np.linalg.cholesky(kernel_matrix + np.diag(diagonal)))
    weights = whitening @ values @ whitening
    return _Solution(sites, weights, weights, np.einsum("ij,ij->j", whitening, whitening))


def _solve_with_inducing_sites(
    sites: Array, values: Array, hyperparameters: Hyperparameters, diagonal: Array
) -> _Solution:
    """Use the fully independent training conditional (FITC) approximation, whose cost is linear in the site count.

    The leave-one-out residuals include the error of the approximation.
    """
    indices = np.arange(_MAX_BASIS_SITES) * len(values) // _MAX_BASIS_SITES
    cross_kernel = _evaluate_kernel(sites[:, indices], sites, hyperparameters.length_scales)
    identity = np.eye(len(indices))
    whitening = np.linalg.inv(np.linalg.cholesky(cross_kernel[:, indices] + _JITTER * identity))
    features = whitening @ cross_kernel
    prior_variances = 1 + (sites * sites).sum(axis=0) / 4 + _evaluate_matern(0, 0, np.exp)
    precisions = 1 / (diagonal + np.maximum(prior_variances - (features * features).sum(axis=0), 0))
    scaled_features = features * np.sqrt(precisions)
    posterior_root = np.linalg.inv(np.linalg.cholesky(identity + scaled_features @ scaled_features.T))
    projection = posterior_root @ features * precisions
    scores = projection @ values
    return _Solution(
        sites[:, indices],
        scores @ posterior_root @ whitening,
        precisions * values - scores @ projection,
        precisions - (projection * projection).sum(axis=0),
    )


def _evaluate_kernel(a: Array, b: Array, length_scales: Array) -> Array:
    """Return the kernel matrix between the columns of `a` and `b`: a linear trend plus a Matérn 5/2 term."""
    return np.asarray(1 + a.T / 4 @ b + _build_matern_matrix(a / length_scales[:, None], b / length_scales[:, None]))


def _build_matern_matrix(a: Array, b: Array) -> Array:
    squared_distances = np.abs((a * a).sum(axis=0)[:, None] + (b * b).sum(axis=0) - 2 * a.T @ b)
    return np.asarray(_evaluate_matern(squared_distances, np.sqrt(squared_distances), np.exp))


def _evaluate_matern(squared_distances: Any, distance: Any, exp: Callable[[Any], Any]) -> Any:
    return (30 + 30 * distance + 10 * squared_distances) * exp(-distance)


@functools.cache
def _compile_matern_sum(input_count: int) -> Scan:
    """Compile the sum of the Matérn term at each point, over rows that each hold a site and its coefficient."""
    *site, coefficient = symbols("row", input_count + 1)
    displacement = symbols("parameter", input_count) - site
    return Scan(
        [],
        [coefficient * _evaluate_matern(displacement @ displacement, sqrt(displacement @ displacement), exp)],
        input_count + 1,
    )
