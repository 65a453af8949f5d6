"""The sample models on which components are tested.

Each new model structure makes a compiled filter build a kernel, so there are few structures and their coefficients are
parameters. Each model consists of functions that the reference filters call with numbers and SBMI calls with symbols.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from ..contracts import Model
from ..distributions import Binomial, Distribution, LogDensity, Normal, Poisson
from ..inference.options import as_prior
from ..models.equations import Equations
from ..models.parameters import UNIT_SCALE, Parameter
from ..models.vectors import expand_parameters
from ..numerics import Array, wrap_all


class ParameterRole(NamedTuple):
    """A type of parameter of the sample models: its declaration, test values and physical dimension."""

    parameter: Parameter
    values: tuple[float, ...]
    """The values to test, simplest first."""
    unit_exponent: int
    """The parameter is measured in the data's unit raised to this power."""


VARIANCE = ParameterRole(Parameter(low=0, prior="log_normal(0, 1)"), (1.0, 0.5, 2.0, 0.3), 2)
LOCATION = ParameterRole(Parameter(prior="normal(0, 1)"), (0.0, 1.0, -0.5), 1)
COEFFICIENT = ParameterRole(Parameter(-1, 1), (0.5, 0.9, -0.6, 0.0), 0)


@attrs.frozen(eq=False, repr=False)
class Sample(Model):
    """Base class of the sample models. `description` is shown in failure reports."""

    description: str
    parameter_roles: Mapping[str, ParameterRole]
    inputs: tuple[str, ...] = attrs.field(default=(), kw_only=True)

    significant_digits: ClassVar[int] = 4
    """Simulated observations are rounded to this precision, so that failure reports are short."""

    def __repr__(self) -> str:
        return f"<{self.description}>"

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {name: role.parameter for name, role in self.parameter_roles.items()}


class LinearNormal(NamedTuple):
    """A normal distribution with mean `matrix @ x + intercept`."""

    matrix: Any
    intercept: Any
    covariance: Any


@attrs.frozen(eq=False, repr=False)
class LinearSample(Sample):
    """A linear Gaussian model, defined by three functions of the parameter namespace `p`."""

    get_initial_moments: Callable[[Any], tuple[Any, Any]]
    get_transition: Callable[[Any], LinearNormal]
    get_observation: Callable[[Any], LinearNormal]

    vector_state = True

    def initial(self, p: Any) -> Normal:
        mean, covariance = self.get_initial_moments(p)
        return Normal(mean, var=covariance)

    def transition(self, x: Any, p: Any) -> Normal:
        return _to_normal(self.get_transition(p), x)

    def observation(self, x: Any, p: Any) -> Normal:
        return _to_normal(self.get_observation(p), x)


def _to_normal(linear_normal: LinearNormal, x: Any) -> Normal:
    return Normal(wrap_all(linear_normal.matrix) @ x + wrap_all(linear_normal.intercept), var=linear_normal.covariance)


@attrs.frozen(eq=False, repr=False)
class ScalarSample(Sample):
    """A scalar model with x_0 ~ N(0, 1), x_t ~ N(drift(x_{t-1}), q) and any observation distribution."""

    drift: Callable[[Any, Any], Any]
    make_observation: Callable[[Any, Any], Distribution]
    log_density: Callable[[float, Array, Any], Array]
    """log p(y | x) as a function of `(y, x, p)`: the NumPy equivalent of `make_observation`."""

    def initial(self, p: Any) -> Normal:
        return Normal(0, var=1)

    def transition(self, x: Any, p: Any) -> Normal:
        return Normal(self.drift(x, p), var=p.q)

    def observation(self, x: Any, p: Any) -> Distribution:
        return self.make_observation(x, p)


@attrs.frozen(eq=False, repr=False)
class SmallNoiseSample(Sample):
    """A smooth, nonlinear Gaussian model, whose noise is so small that linearization is exact.

    The state moves by about 1 per row, which is 10,000 sd, so linearizing at the wrong state causes a large error.
    """

    size: int
    has_linear_observation: bool
    has_additive_noise: bool

    vector_state = True
    significant_digits = 8

    def _get_noise_factor(self, x: Any) -> Any:
        return 1 if self.has_additive_noise else 1 + x[0] ** 2

    def initial(self, p: Any) -> Normal:
        return Normal([1.0, -0.5][: self.size], var=p.q)

    def transition(self, x: Any, p: Any) -> Normal:
        mean = [x[0] / 3 + np.cos(x[-1]) + np.cos(2 * p.t), x[-1] / 2 + np.sin(x[0])]
        return Normal(mean[: self.size], var=p.q * self._get_noise_factor(x))

    def observation(self, x: Any, p: Any) -> Normal:
        mean = x if self.has_linear_observation else [x[0] + np.tanh(x[-1]), x[0] * x[-1]][: self.size]
        return Normal(mean, var=p.r * self._get_noise_factor(x))


def _make_small_noise_sample(size: int, has_linear_observation: bool, has_additive_noise: bool) -> SmallNoiseSample:
    role = VARIANCE._replace(values=tuple(1e-8 * value for value in VARIANCE.values))
    transition = ["x[0] / 3 + cos x[-1] + cos 2t", "x[-1] / 2 + sin x[0]"][:size]
    observation = ["x"] if has_linear_observation else ["x[0] + tanh x[-1]", "x[0] x[-1]"][:size]
    factor = "" if has_additive_noise else " (1 + x[0]^2)"
    description = (
        f"small noise: x_0 ~ N({[1, -0.5][:size]}, q); x' ~ N([{', '.join(transition)}], q{factor}); "
        f"y ~ N([{', '.join(observation)}], r{factor})"
    )
    return SmallNoiseSample(description, {"q": role, "r": role}, size, has_linear_observation, has_additive_noise)


def compute_normal_log_density(deviation: Any, variance: Any) -> Any:
    return -0.5 * (np.log(2 * np.pi * variance) + deviation**2 / variance)


def compute_logistic_log_density(deviation: Any) -> Any:
    return -deviation - 2 * np.log(1 + np.exp(-deviation))


LEVEL = LinearSample(
    "level: x_0 ~ N(m, v); x' ~ N(x, q); y ~ N(x, r)",
    {"m": LOCATION, "v": VARIANCE, "q": VARIANCE, "r": VARIANCE},
    lambda p: ([p.m], [[p.v]]),
    lambda p: LinearNormal([[1]], [0], [[p.q]]),
    lambda p: LinearNormal([[1]], [0], [[p.r]]),
)
LINEAR = (
    LEVEL,
    LinearSample(
        "no parameters: x_0 ~ N(0, 2); x' ~ N(x, 0.5); y ~ N(x, 1.5)",
        {},
        lambda p: ([0], [[2]]),
        lambda p: LinearNormal([[1]], [0], [[0.5]]),
        lambda p: LinearNormal([[1]], [0], [[1.5]]),
    ),
    LinearSample(
        "driven: x_0 ~ N(0, q); x' ~ N(a x + b u, q dt); y ~ N(2 x + b cos t, r)",
        {"a": COEFFICIENT, "b": LOCATION, "q": VARIANCE, "r": VARIANCE},
        lambda p: ([0], [[p.q]]),
        lambda p: LinearNormal([[p.a]], [p.b * p.u], [[p.q * p.dt]]),
        lambda p: LinearNormal([[2]], [p.b * np.cos(p.t)], [[p.r]]),
        inputs=("u",),
    ),
    LinearSample(
        "trend: x_0 ~ N([m, 0], v I); x' ~ N([x[0] + x[1], x[1]], diag(0, q)); y ~ N(x[0], r)",
        {"m": LOCATION, "v": VARIANCE, "q": VARIANCE, "r": VARIANCE},
        lambda p: ([p.m, 0], [[p.v, 0], [0, p.v]]),
        lambda p: LinearNormal([[1, 1], [0, 1]], [0, 0], [[0, 0], [0, p.q]]),
        lambda p: LinearNormal([[1, 0]], [0], [[p.r]]),
    ),
    LinearSample(
        "pair: x_0 ~ N(0, q I); x' ~ N([a x[0] + x[1], x[1] / 2], q C); y ~ N([x[0], x[0] - x[1]], r C); "
        "C = [[1, 0.5], [0.5, 1]]",
        {"a": COEFFICIENT, "q": VARIANCE, "r": VARIANCE},
        lambda p: ([0, 0], [[p.q, 0], [0, p.q]]),
        lambda p: LinearNormal([[p.a, 1], [0, 0.5]], [0, 0], [[p.q, p.q / 2], [p.q / 2, p.q]]),
        lambda p: LinearNormal([[1, 0], [1, -1]], [0, 0], [[p.r, p.r / 2], [p.r / 2, p.r]]),
    ),
)
_MIXING = np.array([[0, 0.3, -0.2, 0.1], [-0.4, 0, 0.2, 0.3], [0.1, -0.3, 0, 0.2], [0.2, 0.1, -0.4, 0]])
_COVARIANCE = np.array([[1, 0.5, -0.3, 0.2], [0.5, 2, 0.4, -0.6], [-0.3, 0.4, 1.5, 0.7], [0.2, -0.6, 0.7, 3]])
_LOADINGS = np.array([[1, 0.5, -1, 0.3], [-0.5, 1, 0.4, 2], [2, -0.3, 1, -1]])
_OFFSETS = np.array([1, -2, 0.5, 3])
_MATRICES = f"A = {_MIXING.tolist()}; C = {_COVARIANCE.tolist()}; H = {_LOADINGS.tolist()}; d = {_OFFSETS.tolist()}"
WIDE = (
    LinearSample(
        "three sensors: x_0 ~ N(m, v); x' ~ N(x / 2, q); y ~ N([x, -x / 2, 2 x], r diag(1, 2, 3))",
        {"m": LOCATION, "v": VARIANCE, "q": VARIANCE, "r": VARIANCE},
        lambda p: ([p.m], [[p.v]]),
        lambda p: LinearNormal([[0.5]], [0], [[p.q]]),
        lambda p: LinearNormal(_LOADINGS[:, :1], np.zeros(3), p.r * np.diag([1, 2, 3])),
    ),
    LinearSample(
        "three states: x_0 ~ N(m d, v C); x' ~ N((I / 2 + A dt) x, q C); y ~ N(u H[0] x, u r); the first three rows "
        f"and columns of {_MATRICES}",
        {"m": LOCATION, "v": VARIANCE, "q": VARIANCE, "r": VARIANCE},
        lambda p: (p.m * _OFFSETS[:3], p.v * _COVARIANCE[:3, :3]),
        lambda p: LinearNormal(np.eye(3) / 2 + p.dt * _MIXING[:3, :3], np.zeros(3), p.q * _COVARIANCE[:3, :3]),
        lambda p: LinearNormal(p.u * _LOADINGS[:1, :3], [0], [[p.u * p.r]]),
        inputs=("u",),
    ),
    LinearSample(
        "four states: x_0 ~ N(m d, v C); x' ~ N((I / 2 + A) x + m d, q C); y ~ N(H x - m d[:3], r C[1:, 1:]); "
        + _MATRICES,
        {"m": LOCATION, "v": VARIANCE, "q": VARIANCE, "r": VARIANCE},
        lambda p: (p.m * _OFFSETS, p.v * _COVARIANCE),
        lambda p: LinearNormal(np.eye(4) / 2 + _MIXING, p.m * _OFFSETS, p.q * _COVARIANCE),
        lambda p: LinearNormal(_LOADINGS, -p.m * _OFFSETS[:3], p.r * _COVARIANCE[1:, 1:]),
    ),
)
"""Models with three or more states or observed components. They compile slowly, so only fixed examples use them."""
RANDOM_WALK = LinearSample(
    "random walk: x_0 ~ N(0, q); x' ~ N(x, q); y ~ N(x, r)",
    {"q": VARIANCE, "r": VARIANCE},
    lambda p: ([0], [[p.q]]),
    lambda p: LinearNormal([[1]], [0], [[p.q]]),
    lambda p: LinearNormal([[1]], [0], [[p.r]]),
)
SMALL_NOISE = tuple(
    _make_small_noise_sample(size, has_linear_observation, has_additive_noise)
    for size in (2, 1)
    for has_linear_observation in (False, True)
    for has_additive_noise in (False, True)
)
"""In order of decreasing demands on a filter."""
NONLINEAR = (
    ScalarSample(
        "nonlinear: x_0 ~ N(0, 1); x' ~ N(x / 2 + sin x, q); y ~ N(x + tanh x, r)",
        {"q": VARIANCE, "r": VARIANCE},
        lambda x, p: x / 2 + np.sin(x),
        lambda x, p: Normal(x + np.tanh(x), var=p.r),
        lambda y, x, p: compute_normal_log_density(y - x - np.tanh(x), p.r),
    ),
    ScalarSample(
        "counts: x_0 ~ N(0, 1); x' ~ N(x / 2, q); y ~ Poisson(exp(x / 2))",
        {"q": VARIANCE},
        lambda x, p: x / 2,
        lambda x, p: Poisson(np.exp(x / 2)),
        lambda y, x, p: y * x / 2 - np.exp(x / 2) - math.lgamma(y + 1),
    ),
    ScalarSample(
        "binomial: x_0 ~ N(0, 1); x' ~ N(x / 2, q); y ~ Binomial(3, logit=x)",
        {"q": VARIANCE},
        lambda x, p: x / 2,
        lambda x, p: Binomial(3, logit=x),
        lambda y, x, p: math.log(math.comb(3, int(y))) + y * x - 3 * np.logaddexp(0, x),
    ),
    ScalarSample(
        "volatility: x_0 ~ N(0, 1); x' ~ N(x / 2, q); y ~ N(0, exp x)",
        {"q": VARIANCE},
        lambda x, p: x / 2,
        lambda x, p: Normal(0, var=np.exp(x)),
        lambda y, x, p: compute_normal_log_density(y, np.exp(x)),
    ),
    ScalarSample(
        "density: x_0 ~ N(0, 1); x' ~ N(x / 2, q); y - x is logistic, given as a LogDensity",
        {"q": VARIANCE},
        lambda x, p: x / 2,
        lambda x, p: LogDensity(lambda y: compute_logistic_log_density(y - x)),
        lambda y, x, p: compute_logistic_log_density(y - x),
    ),
)
SAMPLES: tuple[Sample, ...] = (*LINEAR, *NONLINEAR)
DIRECTLY_OBSERVED = ScalarSample(
    "nonlinear transition: x_0 ~ N(0, 1); x' ~ N(x / 2 + sin x, q); y ~ N(x, r)",
    {"q": VARIANCE, "r": VARIANCE},
    lambda x, p: x / 2 + np.sin(x),
    lambda x, p: Normal(x, var=p.r),
    lambda y, x, p: compute_normal_log_density(y - x, p.r),
)


def list_parameter_values(model: Model, unit: float = 1.0) -> list[list[float]]:
    """Return plausible values of each scalar parameter, the most typical first. `unit` applies to a sample model."""
    if isinstance(model, Sample):
        return [
            [float(f"{value * unit**role.unit_exponent:.6g}") for value in role.values]
            for role in model.parameter_roles.values()
        ]
    return [_get_typical_values(name, parameter) for name, parameter in expand_parameters(model.parameters).items()]


def _get_typical_values(name: str, parameter: Parameter) -> list[float]:
    """Return central quantiles of the default prior or, without one, values within the parameter's range."""
    prior_spec = parameter.prior(UNIT_SCALE) if callable(parameter.prior) else parameter.prior
    if prior_spec is not None:
        prior = as_prior(name, prior_spec)
        return [prior] if isinstance(prior, float) else prior.quantile(np.array([0.5, 0.3, 0.7, 0.15])).tolist()
    low, high = parameter.low, parameter.high
    if math.isfinite(high - low):
        return [low + fraction * (high - low) for fraction in (0.6, 0.3, 0.9, 0.1)]
    if math.isinf(low) and math.isinf(high):
        return [0.5, -0.5, 0.9]
    return [low + offset if math.isfinite(low) else high - offset for offset in (1.0, 0.5, 2.0)]


_MAX_CACHE_SIZE = 256
_equations_cache: dict[int, tuple[Model, Equations]] = {}


def get_equations(model: Model) -> Equations:
    """Return the model's equations, cached because filters key their compiled kernels on that object's identity."""
    # Keyed by identity because a model need not be hashable; holding the model keeps its identity from being reused.
    if id(model) not in _equations_cache:
        if len(_equations_cache) >= _MAX_CACHE_SIZE:
            _equations_cache.clear()
        _equations_cache[id(model)] = model, model.equations()
    return _equations_cache[id(model)][1]
