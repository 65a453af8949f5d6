"""An ensemble Kalman filter for SBMI, in plain NumPy."""

import contextlib
import math
from collections.abc import Mapping

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array, Gaussian, Symbols, depends_on, factorise

SBMI_CONTRACT = 1

# Points are processed in chunks of about this many array elements, which fit in the CPU cache.
_CHUNK_ELEMENTS = 30_000


@attrs.frozen
class Ensemble(sbmi.Filter):
    """The ensemble Kalman filter with perturbed observations. It supports nonlinear models without derivatives.

    All grid points use common random numbers, so the likelihood is smooth in the parameters. The numbers depend only on
    `seed` and `t`, so results do not depend on how the rows are split among calls.

    Parameters
    ----------
    members : int
        The ensemble size. The Monte Carlo error is proportional to `1 / sqrt(members)`.
    seed : int
        Seed of the random numbers.
    """

    members: int = fields.number(128, at_least=8, at_most=100_000, whole=True)
    """The ensemble size. The Monte Carlo error is proportional to `1 / sqrt(members)`."""
    seed: int = fields.number(0, at_least=0, whole=True)
    """Compare two seeds to see the Monte Carlo error."""

    costly = True

    @property
    def tolerance(self) -> float:
        return 2 / math.sqrt(self.members)

    def refusal(self, equations: sbmi.Equations) -> str | None:
        if not equations.has_gaussian_observation:
            return "it needs a Gaussian observation"
        if not depends_on(equations.observation.moments().mean, "state"):
            return "the observation's mean does not depend on the state, so the update would have no effect"
        if self.members <= (total_size := equations.state_size + equations.observation_size):
            return f"this model needs more than {total_size} members"
        return None

    def reference(self, equations: sbmi.Equations) -> sbmi.Filter | None:
        for name in ("kalman", "point_mass"):
            # SBMI_PLUGINS may exclude this filter.
            with contextlib.suppress(sbmi.InputError):
                if (exact_filter := sbmi.component("filter", name)).refusal(equations) is None:
                    return exact_filter
        return None

    def initial_state(self, equations: sbmi.Equations, parameters: Array) -> Array:
        mean, root = map(equations.at(parameters[..., None]), _get_mean_and_root(equations.initial.moments()))
        return _pack(mean + _multiply(root, self._draw_noise(0, equations.state_size)))

    def advance(
        self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        state_size = equations.state_size
        point_count = state.shape[1]
        transition = _get_mean_and_root(equations.transition.moments())
        observation_mean, observation_root = _get_mean_and_root(equations.observation.moments())
        ensemble = self._unpack(state)
        log_likelihood = np.zeros(point_count)
        chunk_size = max(_CHUNK_ELEMENTS // len(state), 1)
        for row, y in zip(rows, equations.observed(rows), strict=True):
            noise = self._draw_noise(int(row[0]), state_size + len(y))
            observed = ~np.isnan(y)
            for chunk in (slice(start, start + chunk_size) for start in range(0, point_count, chunk_size)):
                chunk_parameters = parameters[:, chunk, None]
                mean, root = _evaluate(equations, transition, chunk_parameters, ensemble[:, chunk], row)
                members = mean + _multiply(root, noise[:state_size])
                if observed.any():
                    observation = observation_mean[observed], observation_root[observed]
                    mean, root = _evaluate(equations, observation, chunk_parameters, members, row)
                    members, log_density = _update(members, y[observed], mean, root, noise[state_size:])
                    log_likelihood[chunk] += log_density
                ensemble[:, chunk] = members
        return _pack(ensemble), {"predictive": log_likelihood}

    def moments(self, equations: sbmi.Equations, state: Array) -> tuple[Array, Array]:
        ensemble = self._unpack(state)
        return ensemble.mean(axis=-1), _compute_covariance(ensemble, ensemble)

    def draw(self, equations: sbmi.Equations, state: Array, rng: np.random.Generator) -> Array:
        point_count = state.shape[1]
        return self._unpack(state)[:, np.arange(point_count), rng.integers(self.members, size=point_count)]

    def unconstrain(self, equations: sbmi.Equations, state: Array) -> Array:
        """Return means, log sds and standardized members. Extrapolated raw members could collapse to a single value."""
        ensemble = self._unpack(state)
        mean, sd = ensemble.mean(axis=-1), np.maximum(ensemble.std(axis=-1), 1e-150)
        return np.concatenate([mean, np.log(sd), _pack((ensemble - mean[..., None]) / sd[..., None])])

    def constrain(self, equations: sbmi.Equations, coordinates: Array) -> Array:
        mean, log_sd, z_scores = np.split(coordinates, [equations.state_size, 2 * equations.state_size])
        return _pack(mean[..., None] + np.exp(np.minimum(log_sd, 300))[..., None] * self._unpack(z_scores))

    def _draw_noise(self, t: int, size: int) -> Array:
        """Return normal draws for step `t`, (size, members), adjusted to zero sample mean and identity covariance."""
        noise = np.random.default_rng([self.seed, t]).standard_normal((size, self.members))
        noise -= noise.mean(axis=1, keepdims=True)
        return np.linalg.solve(np.linalg.cholesky(noise @ noise.T / self.members), noise)

    def _unpack(self, state: Array) -> Array:
        """Return a copy of `state` with shape (components, points, members)."""
        return state.reshape(-1, self.members, state.shape[1]).transpose(0, 2, 1).copy()


def _pack(ensemble: Array) -> Array:
    """Convert (components, points, members) to the state layout, (components * members, points)."""
    return np.ascontiguousarray(ensemble.transpose(0, 2, 1)).reshape(-1, ensemble.shape[1])


def _get_mean_and_root(distribution: Gaussian) -> tuple[Symbols, Symbols]:
    """Return symbolic expressions for the mean and a square root of the covariance."""
    return distribution.mean, factorise(distribution.covariance, singular=True).root()


def _evaluate(
    equations: sbmi.Equations, distribution: tuple[Symbols, Symbols], parameters: Array, members: Array, row: Array
):
    """Evaluate the mean and covariance root at each member. A state-independent root is evaluated once per point."""
    mean, root = distribution
    evaluate_at_members = equations.at(parameters, members, row)
    return evaluate_at_members(mean), (
        evaluate_at_members if depends_on(root, "state") else equations.at(parameters, (), row)
    )(root)


def _multiply(matrix: Array, vectors: Array) -> Array:
    """Return the matrix-vector product over the leading axes, broadcast over points and members."""
    return sum(matrix[:, column] * vector for column, vector in enumerate(vectors))


def _compute_covariance(first: Array, second: Array) -> Array:
    """Return the cross-covariance over members, with shape (components of first, components of second, points)."""
    first, second = (values - values.mean(axis=-1, keepdims=True) for values in (first, second))
    return np.einsum("ipm,jpm->ijp", first, second) / first.shape[-1]


def _update(members: Array, y: Array, predicted: Array, root: Array, noise: Array) -> tuple[Array, Array]:
    """Return the members conditioned on `y`, and the log density of `y` under a Gaussian fitted to `predicted`."""
    innovation_covariance = (
        _compute_covariance(predicted, predicted) + np.einsum("ikpm,jkpm->ijp", root, root) / root.shape[-1]
    )
    cross_covariance = _compute_covariance(members, predicted)
    residuals = y[:, None, None] - predicted
    innovation = residuals.mean(axis=-1)
    residuals = residuals - _multiply(root, noise)
    log_density = np.zeros(members.shape[1])
    # Gaussian elimination, one component at a time. numpy.linalg would raise for all points if one were singular.
    for k in range(len(y)):
        variance = innovation_covariance[k, k]
        log_density -= 0.5 * (np.log(2 * np.pi * variance) + innovation[k] ** 2 / variance)
        gain = cross_covariance[:, k] / variance
        multiplier = innovation_covariance[:, k] / variance
        members = members + gain[..., None] * residuals[k]
        if k + 1 < len(y):
            innovation = innovation - multiplier * innovation[k]
            residuals = residuals - multiplier[..., None] * residuals[k]
            cross_covariance = cross_covariance - gain[:, None] * innovation_covariance[k]
            innovation_covariance = innovation_covariance - multiplier[:, None] * innovation_covariance[k]
    return members, log_density


@sbmi.hookimpl
def sbmi_filters() -> dict[str, type[sbmi.Filter]]:
    return {"ensemble": Ensemble}
