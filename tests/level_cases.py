"""Random local-level problems and their exact posteriors.

The problems have misspecified priors, missing values, outliers and structural breaks.
"""

import numpy as np
from scipy import stats

import sbmi_framework as sbmi
from tests.oracles import BruteForcePosterior, compute_local_level_log_likelihood


def draw_prior(rng, true_value):
    """Return a prior as text and as a SciPy distribution. Its centre may be off by a factor of hundreds."""
    centre, log_sd = float(true_value * np.exp(rng.normal(0, 3))), float(np.exp(rng.uniform(-1.5, 1.5)))
    shape = float(np.exp(rng.uniform(-2, 4)))
    return [
        ("inverse_gamma(0.1, 1)", stats.invgamma(0.1, scale=1)),
        (f"inverse_gamma({shape}, {shape * centre})", stats.invgamma(shape, scale=shape * centre)),
        (f"gamma({shape + 0.5}, {shape / centre})", stats.gamma(shape + 0.5, scale=centre / shape)),
        (f"log_normal({np.log(centre)}, {log_sd})", stats.lognorm(log_sd, scale=centre)),
        (f"half_normal({centre})", stats.halfnorm(scale=centre)),
        (f"uniform(0, {centre * 1000})", stats.uniform(0, centre * 1000)),
    ][rng.integers(6)]


class LevelCase:
    """A series `y`, the mean and variance `x0` of the initial state, and `priors`, all determined by `seed`."""

    def __init__(self, seed, max_length=1500):
        rng = np.random.default_rng(seed)
        length = int(np.exp(rng.uniform(np.log(5), np.log(max_length))))
        obs_var = np.exp(rng.normal(0, 4))
        state_var = obs_var * np.exp(rng.normal(-2, 2.5))
        noise, increments = rng.normal(size=(2, length)) * np.sqrt([[obs_var], [state_var]])
        event_index = rng.integers(length)
        event = ["more_noise", "less_noise", "faster_level", "level_shift", "outlier", None, None][rng.integers(7)]
        match event:
            case "more_noise":
                noise[event_index:] *= 4
            case "less_noise":
                noise[event_index:] *= 0.1
            case "faster_level":
                increments[event_index:] *= 10
            case "level_shift":
                increments[event_index] += 30 * np.sqrt(obs_var)
            case "outlier":
                noise[event_index] += 30 * np.sqrt(obs_var)
        self.y = np.cumsum(increments) + noise
        self.y[1:][rng.random(length - 1) < rng.choice([0, 0.1, 0.6])] = np.nan
        self.x0 = float(np.sqrt(obs_var) * rng.choice([0, 0, 10, 40])), float(obs_var * rng.choice([0.1, 100]))
        self.priors = {"obs_var": draw_prior(rng, obs_var), "state_var": draw_prior(rng, state_var)}

    def fit(self, **options):
        model = sbmi.model("local_level", x0_mean=self.x0[0], x0_var=self.x0[1])
        return sbmi.Engine(model, {name: text for name, (text, _) in self.priors.items()}, **options).update(self.y)

    @property
    def transforms(self):
        """Each parameter's map to the real line: the logarithm, or the logit under a uniform prior."""
        upper_bounds = {name: prior.support()[1] for name, (_, prior) in self.priors.items()}
        return {name: lambda x, high=high: np.log(x) - np.log1p(-x / high) for name, high in upper_bounds.items()}

    def compute_exact_posterior(self, size=160) -> BruteForcePosterior:
        priors = [prior for _, prior in self.priors.values()]
        upper_bounds = np.array([[prior.support()[1]] for prior in priors])

        def compute_log_posterior(points):
            values = 1 / (np.exp(-points) + 1 / upper_bounds)
            log_jacobian = np.log(values) - np.log1p(np.exp(points) / upper_bounds)
            log_prior = sum(prior.logpdf(value) for prior, value in zip(priors, values, strict=True))
            return compute_local_level_log_likelihood(self.y, *values, *self.x0) + log_prior + log_jacobian.sum(axis=0)

        return BruteForcePosterior(compute_log_posterior, [(-60, 40)] * 2, size)
