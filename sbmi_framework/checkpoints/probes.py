"""A numerical fingerprint of a model: its three distributions evaluated at stored probe points.

A model that is renamed, refactored or upgraded still matches its checkpoint, provided that it computes the same values.
"""

import zlib
from collections.abc import Mapping

import numpy as np

from ..distributions import Distribution, Normal, Values
from ..distributions.simulator import SIMULATOR_NOISE_GROUP
from ..inference.model_fit import ModelFit
from ..models.equations import TIME_COLUMNS, Equations
from ..numerics import Array, ordered
from .validation import get_array, require

_PROBE_COUNT = 64
_MOMENT_TOLERANCE = 1e-10
# Log densities of counts are differences of large terms, which other platforms round differently.
_DENSITY_TOLERANCE = 1e-7
_GOLDEN_ANGLE = 2.39996


def store_probes(fit: ModelFit) -> dict[str, Array]:
    """Return the `probe.*` arrays, each with one column per probe."""
    parameters, x, row = _sample_probe_points(fit)
    arrays = {"parameters": parameters, "x": x, "row": row} | _evaluate_model(fit.config.equations, parameters, x, row)
    return {f"probe.{name}": values for name, values in arrays.items()}


def find_changed_distribution(equations: Equations, arrays: Mapping[str, Array]) -> str | None:
    """Return the first of "observation", "initial" and "transition" that differs from its stored values, or None."""
    parameters = get_array(arrays, "probe.parameters", len(equations.parameters), None)
    probe_count = parameters.shape[1]
    require(1 <= probe_count <= 16 * _PROBE_COUNT, "it has no probes of the model, or too many")
    x = get_array(arrays, "probe.x", equations.state_size, probe_count)
    row = get_array(arrays, "probe.row", equations.row_width, probe_count)
    state_distributions = _get_state_distributions(equations)
    for name, actual in _evaluate_model(equations, parameters, x, row).items():
        expected = get_array(arrays, f"probe.{name}", None, probe_count)
        if expected.shape != actual.shape:
            return name
        has_moments = isinstance(state_distributions.get(name), Normal)
        rtol = _MOMENT_TOLERANCE if has_moments else _DENSITY_TOLERANCE
        atol = np.full(actual.shape, _DENSITY_TOLERANCE if name == "observation" else 0.0)
        if name == "transition" and has_moments:
            # The terms of a mean may cancel.
            atol[: len(x)] = 1e-13 * np.abs(x).max(axis=0)
        with np.errstate(all="ignore"):
            if not np.isclose(actual, expected, rtol=rtol, atol=atol, equal_nan=True).all():
                return name
    return None


def _get_state_distributions(equations: Equations) -> dict[str, Distribution]:
    return {"initial": equations.initial, "transition": equations.transition}


def _evaluate_model(equations: Equations, parameters: Array, x: Array, row: Array) -> dict[str, Array]:
    """Return the observation's log density, and the moments or arguments of the two state distributions."""
    evaluate = equations.at(parameters, x, row)
    fingerprints = {"observation": evaluate([equations.observation.log_density(equations.y)])}
    for name, distribution in _get_state_distributions(equations).items():
        if not isinstance(distribution, Normal):
            fingerprints[name] = _evaluate_arguments(distribution, evaluate, 1.1 * x[0] + row[-1])
            continue
        # Each covariance row below the diagonal is reduced to a weighted sum, so that the size is linear in the state.
        covariance = evaluate(distribution.covariance)
        size = distribution.size
        with np.errstate(all="ignore"):
            row_sums = np.einsum("ijn,ij->in", covariance, np.tri(size, k=-1) * (1 + np.arange(size) / size))
        fingerprints[name] = np.concatenate([evaluate(distribution.mean), np.einsum("iin->in", covariance), row_sums])
    return fingerprints


def _evaluate_arguments(distribution: Distribution, evaluate: Values, y: Array) -> Array:
    """Return a checksum of the class names within `distribution`, followed by the values of all their arguments.

    The checksum is stored, so renaming a distribution class would reject the checkpoints whose state uses it.
    """
    checksum = zlib.crc32(" ".join(type(nested).__name__ for nested in distribution.walk()).encode())
    expressions = distribution.expressions()
    noise_indices = [
        node.value[1] for node in ordered(expressions) if node.op == "symbol" and node.value[0] == SIMULATOR_NOISE_GROUP
    ]
    # A simulator's random numbers are replaced by a sequence that is the same on every platform.
    noise = 2 * np.sin(_GOLDEN_ANGLE * np.arange(len(y) * (1 + max(noise_indices, default=0))))
    return evaluate([checksum, *expressions], y=[y], **{SIMULATOR_NOISE_GROUP: noise.reshape(-1, len(y))})


def _sample_probe_points(fit: ModelFit) -> tuple[Array, Array, Array]:
    """Return `(parameters, x, row)`, with one column per probe.

    The probes span many orders of magnitude. The first half is replaced by the fit's own rows, parameters and states,
    where it has them.
    """
    config = fit.config
    equations = config.equations
    inference_state = fit.inference_state
    rng = np.random.default_rng(0)
    half = _PROBE_COUNT // 2
    points = rng.normal(size=(len(equations.parameters), _PROBE_COUNT))
    x = rng.normal(size=(equations.state_size, _PROBE_COUNT)) * 10 ** rng.uniform(-1.5, 3, _PROBE_COUNT)
    # A distribution may support only counts, fractions or positive numbers, so each row has one type of value.
    shape = (equations.row_width, _PROBE_COUNT)
    candidates = [rng.integers(2, size=shape), rng.integers(20, size=shape), rng.random(shape), rng.normal(0, 5, shape)]
    row = np.choose(np.arange(_PROBE_COUNT) % len(candidates), candidates)
    t = np.floor((2 * fit.observation_count + 100) ** rng.random(_PROBE_COUNT))
    dt = rng.uniform(0.2, 3, _PROBE_COUNT)
    row[: len(TIME_COLUMNS)] = t, dt
    history = None if inference_state is None else inference_state.history
    stored_rows = fit.buffered_rows if history is None else history.rows
    if len(stored_rows):
        row[:, :half] = stored_rows[np.linspace(0, len(stored_rows) - 1, half).astype(int)].T
    if inference_state is not None:
        log_posterior = inference_state.log_posterior
        indices = rng.choice(np.flatnonzero(log_posterior >= log_posterior.max() - 5), half)
        points[:, :half] = inference_state.grid.points[:, indices]
        with np.errstate(all="ignore"):
            mean, covariance = config.runner.filter.moments(equations, inference_state.bank.state.take(indices, axis=1))
            state_draws = mean + np.sqrt(np.einsum("iin->in", covariance)) * rng.normal(size=mean.shape)
        x[:, :half] = np.where(np.isfinite(state_draws), state_draws, x[:, :half])
    for component in equations.regimes.components:
        x[component] = rng.integers(equations.initial.categories[component], size=_PROBE_COUNT)
    return config.space.to_natural(points), x, row
