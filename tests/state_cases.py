"""Models with non-Gaussian states, and brute-force reference results for them."""

import itertools

import attrs
import numpy as np
from scipy import stats

import sbmi_framework as sbmi

POSITIVE_PARAMETER = sbmi.Parameter(low=0, prior="log_normal(0, 0.5)")


@attrs.frozen(eq=False)
class CustomModel(sbmi.Model):
    """A model with the positive parameters `q` and `r`, whose three distributions are passed as functions."""

    transition_function: object
    observation_function: object = lambda x, p: sbmi.Normal(x, var=p.r)
    initial_function: object = lambda p: sbmi.Normal(0, var=1)

    parameters = {"q": POSITIVE_PARAMETER, "r": POSITIVE_PARAMETER}

    def initial(self, p):
        return self.initial_function(p)

    def transition(self, x, p):
        return self.transition_function(x, p)

    def observation(self, x, p):
        return self.observation_function(x, p)


def create_student_t_walk(df) -> CustomModel:
    """Return a random walk with Student-t increments of scale `q`."""
    return CustomModel(lambda x, p: sbmi.StudentT(df=df, location=x, scale=p.q))


def run_filter(filter, model, y, point=(0.5, 1.0), terms=("predictive",)):
    """Return the total of each of `terms`, the final filtered mean and the final filtered covariance at `point`."""
    equations, parameters = model.equations(), np.array(point, dtype=float)[:, None]
    filter = sbmi.component("filter", filter)
    assert filter.refusal(equations) is None
    rows = equations.rows(np.reshape(y, (len(y), -1)))
    state, totals = filter.advance(equations, parameters, filter.initial_state(equations, parameters), rows, terms)
    mean, covariance = filter.moments(equations, state)
    return *(totals[term][0] for term in terms), mean[:, 0], covariance[..., 0]


def smooth_on_lattice(increment_cdf, observation_density, y, half_width=60.0, node_count=24_001):
    """Run the forward-backward algorithm on a uniform lattice, for a random walk that starts from N(0, 1).

    Return the log likelihood, the nodes, and their smoothed probabilities, (times, nodes).
    """
    from scipy.signal import fftconvolve

    x, spacing = np.linspace(-half_width, half_width, node_count, retstep=True)
    offsets = spacing * np.arange(-node_count + 1, node_count)
    kernel = increment_cdf(offsets + spacing / 2) - increment_cdf(offsets - spacing / 2)
    mass, log_likelihood, marginals, likelihoods = stats.norm.pdf(x) * spacing, 0.0, [], []
    for value in y:
        likelihoods.append(np.ones(node_count) if np.isnan(value) else observation_density(value, x))
        mass = np.maximum(fftconvolve(kernel, mass, "valid"), 0) * likelihoods[-1]
        log_likelihood, mass = log_likelihood + np.log(mass.sum()), mass / mass.sum()
        marginals.append(mass)
    backward = np.ones(node_count)
    for t in reversed(range(len(y) - 1)):
        backward = np.maximum(fftconvolve(kernel[::-1], backward * likelihoods[t + 1], "valid"), 0)
        backward /= backward.max()
        marginals[t] = marginals[t] * backward / (marginals[t] @ backward)
    return log_likelihood, x, np.array(marginals)


REGIME_TRANSITIONS = np.array([[0.9, 0.1], [0.3, 0.7]])
# By regime.
SLOPES = np.array([[[1, 1], [0, 0.9]], [[0.5, 0], [0.2, 1]]])
NOISE_VARIANCES = np.array([[0.2, 0.05], [3.0, 0.5]])
OFFSETS = [0.0, 1.5]

SWITCHING_MODEL = CustomModel(
    lambda x, p: sbmi.Switching(
        REGIME_TRANSITIONS[x[0]], [sbmi.Normal(SLOPES[k] @ x[1:], var=NOISE_VARIANCES[k] * p.q) for k in range(2)]
    ),
    lambda x, p: sbmi.Normal(x[1] + OFFSETS[x[0]], var=p.r),
    lambda p: [sbmi.Categorical([0.6, 0.4]), sbmi.Normal([0, 0], var=1)],
)


def enumerate_regime_paths(y, q=0.5, r=1.0):
    """Return the log likelihood of `SWITCHING_MODEL` and the smoothed mean of its state at each time.

    Given each sequence of regimes, the states and observations are jointly normal.
    """
    weights, means, length = [], [], len(y)
    for path in itertools.product(range(2), repeat=length):
        # Each state as a linear function of x_0 and all the noise.
        loading, loadings = np.eye(2, 2 * length + 2), []
        for t, k in enumerate(path, start=1):
            loading = SLOPES[k] @ loading
            loading[:, 2 * t : 2 * t + 2] = np.diag(np.sqrt(NOISE_VARIANCES[k] * q))
            loadings.append(loading)
        design, deviation = np.array(loadings)[:, 0], y - np.take(OFFSETS, path)
        covariance = design @ design.T + r * np.eye(length)
        probability = ([0.6, 0.4] @ REGIME_TRANSITIONS)[path[0]] * np.prod(REGIME_TRANSITIONS[path[:-1], path[1:]])
        weights.append(probability * stats.multivariate_normal.pdf(deviation, cov=covariance))
        means.append(np.column_stack([path, np.array(loadings) @ design.T @ np.linalg.solve(covariance, deviation)]))
    return np.log(sum(weights)), np.average(means, axis=0, weights=weights)
