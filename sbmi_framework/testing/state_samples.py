"""Sample models with non-Gaussian states, one for each type of state distribution.

A filter is tested on one only if its `state_laws` include that type.
"""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ..distributions import Categorical, LogDensity, Mixture, Normal, Simulator, StudentT, Switching
from ..numerics import Array
from .samples import LOCATION, VARIANCE, Sample, compute_logistic_log_density, compute_normal_log_density

_LATTICE, _SPACING = np.linspace(-24, 24, 321, retstep=True)
_REGIME_TRANSITIONS = np.array([[0.8, 0.2], [0.3, 0.7]])
_INITIAL_REGIME_PROBABILITIES = np.array([0.6, 0.4])
_DEGREES_OF_FREEDOM = 8


@attrs.frozen(eq=False, repr=False)
class StateSample(Sample):
    """A model's distributions, with an equivalent hidden Markov model in NumPy on a finite set of states."""

    make_initial: Callable[[], Any]
    make_transition: Callable[[Any, Any], Any]
    make_observation: Callable[[Any, Any], Any]
    states: Array
    """Shape (state size, state count)."""
    initial_probabilities: Array
    """The probability that x_0 is each of `states`."""
    compute_transition_matrix: Callable[[Any], Array]
    """Returns the matrix whose entry (i, j) is the probability of a transition from state i to state j."""
    log_density: Callable[[float, Array, Any], Array]

    def initial(self, p: Any) -> Any:
        return self.make_initial()

    def transition(self, x: Any, p: Any) -> Any:
        return self.make_transition(x, p)

    def observation(self, x: Any, p: Any) -> Any:
        return self.make_observation(x, p)


def _discretize_normal(deviation: Array, variance: float) -> Array:
    return np.asarray(np.exp(compute_normal_log_density(deviation, variance)) * _SPACING)


def _compute_student_log_density(deviation: Any, variance: Any) -> Any:
    log_normalizer = (
        math.lgamma((_DEGREES_OF_FREEDOM + 1) / 2)
        - math.lgamma(_DEGREES_OF_FREEDOM / 2)
        - np.log(_DEGREES_OF_FREEDOM * np.pi * variance) / 2
    )
    return log_normalizer - (_DEGREES_OF_FREEDOM + 1) / 2 * np.log(1 + deviation**2 / (_DEGREES_OF_FREEDOM * variance))


def _make_scalar_sample(
    description: str, make_transition: Callable[[Any, Any], Any], noise_density: Callable[[Array, float], Array]
) -> StateSample:
    """Return the model x_0 ~ N(0, 1); x_t = x_{t-1} / 2 + noise; y ~ N(x, r)."""
    return StateSample(
        f"{description}; x_0 ~ N(0, 1); y ~ N(x, r)",
        {"q": VARIANCE, "r": VARIANCE},
        lambda: Normal(0, var=1),
        make_transition,
        lambda x, p: Normal(x, var=p.r),
        _LATTICE[None],
        _discretize_normal(_LATTICE, 1),
        lambda p: noise_density(_LATTICE - _LATTICE[:, None] / 2, p.q) * _SPACING,
        lambda y, x, p: compute_normal_log_density(y - x[0], p.r),
    )


STATE_SAMPLES = (
    StateSample(
        "regimes: x_0 ~ Categorical([0.6, 0.4]); x' ~ Categorical([[0.8, 0.2], [0.3, 0.7]][x]); y ~ N(m x, (1 + x) r)",
        {"m": LOCATION, "r": VARIANCE},
        lambda: Categorical(_INITIAL_REGIME_PROBABILITIES),
        lambda x, p: Categorical(_REGIME_TRANSITIONS[x]),
        lambda x, p: Normal(p.m * x, var=(1 + x) * p.r),
        np.array([[0.0, 1.0]]),
        _INITIAL_REGIME_PROBABILITIES,
        lambda p: _REGIME_TRANSITIONS,
        lambda y, x, p: compute_normal_log_density(y - p.m * x[0], (1 + x[0]) * p.r),
    ),
    attrs.evolve(
        _make_scalar_sample(
            "",
            lambda x, p: StudentT(_DEGREES_OF_FREEDOM, x / 2, np.sqrt(p.q)),
            lambda noise, q: np.exp(_compute_student_log_density(noise, q)),
        ),
        description="heavy tails: x_0 ~ N(0, 1); x' ~ StudentT(8, x / 2, sqrt q); y ~ StudentT(8, x, sqrt r)",
        make_observation=lambda x, p: StudentT(_DEGREES_OF_FREEDOM, x, np.sqrt(p.r)),
        log_density=lambda y, x, p: _compute_student_log_density(y - x[0], p.r),
    ),
    _make_scalar_sample(
        "mixture: x' ~ 0.7 N(x / 2, q) + 0.3 N(x / 2 + 1, 3 q)",
        lambda x, p: Mixture([0.7, 0.3], [Normal(x / 2, var=p.q), Normal(x / 2 + 1, var=3 * p.q)]),
        lambda noise, q: (
            0.7 * np.exp(compute_normal_log_density(noise, q))
            + 0.3 * np.exp(compute_normal_log_density(noise - 1, 3 * q))
        ),
    ),
    _make_scalar_sample(
        "state density: (x' - x / 2) / sqrt q is logistic, given as a LogDensity",
        lambda x, p: LogDensity(
            lambda z: compute_logistic_log_density(abs(z - x / 2) / np.sqrt(p.q)) - np.log(p.q) / 2
        ),
        lambda noise, q: np.exp(compute_logistic_log_density(abs(noise) / np.sqrt(q))) / np.sqrt(q),
    ),
    _make_scalar_sample(
        "simulator: x' = x / 2 + Gamma(4, scale=sqrt(q) / 2), given as a Simulator",
        lambda x, p: Simulator(lambda random: x / 2 + random.gamma(4, np.sqrt(p.q) / 2)),
        lambda noise, q: np.maximum(noise, 0) ** 3 * np.exp(-2 * abs(noise) / np.sqrt(q)) * 8 / (3 * q * q),
    ),
    StateSample(
        "switching: x[0] as in `regimes`; x_0[1] ~ N(0, 1); x'[1] ~ N(x[1] / 2 + x'[0], (1 + x'[0]) q); y ~ N(x[1], r)",
        {"q": VARIANCE, "r": VARIANCE},
        lambda: [Categorical(_INITIAL_REGIME_PROBABILITIES), Normal(0, var=1)],
        lambda x, p: Switching(_REGIME_TRANSITIONS[x[0]], [Normal(x[1] / 2 + k, var=(1 + k) * p.q) for k in range(2)]),
        lambda x, p: Normal(x[1], var=p.r),
        np.array([np.repeat([0.0, 1.0], len(_LATTICE)), np.tile(_LATTICE, 2)]),
        np.kron(_INITIAL_REGIME_PROBABILITIES, _discretize_normal(_LATTICE, 1)),
        lambda p: np.hstack(
            [
                np.kron(
                    _REGIME_TRANSITIONS[:, [k]], _discretize_normal(_LATTICE - _LATTICE[:, None] / 2 - k, (1 + k) * p.q)
                )
                for k in range(2)
            ]
        ),
        lambda y, x, p: compute_normal_log_density(y - x[1], p.r),
    ),
)
