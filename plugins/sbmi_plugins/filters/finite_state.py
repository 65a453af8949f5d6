"""The Hamilton filter (the forward algorithm). The filter state is the probability of each regime."""

import functools

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array, Expr, exp, log, maximum, symbols, where, wrap_all
from sbmi_framework.numerics.kernels import Scan

from .compiled_scan import CompiledScanMixin


@attrs.frozen
class FiniteState(CompiledScanMixin):
    """The forward algorithm: exact for a state of `Categorical` regimes only, with any observation distribution."""

    terms = ("predictive", "observation", "state_prediction", "state_filtering")
    state_laws = (sbmi.Distribution,)

    def refusal(self, equations: sbmi.Equations) -> str | None:
        return None if equations.chain else "it requires that every state component is Categorical"

    def is_exact(self, equations: sbmi.Equations) -> bool:
        return True

    def initial_state(self, equations: sbmi.Equations, parameters: Array) -> Array:
        assert equations.chain, "`refusal` requires a Markov chain"
        return equations.at(parameters)(equations.chain.initial)

    def get_scan(self, equations: sbmi.Equations, terms: tuple[str, ...]) -> Scan:
        return _compile_scan(equations, terms)

    def moments(self, equations: sbmi.Equations, state: Array) -> tuple[Array, Array]:
        labels = np.array(equations.regimes.labels, dtype=float)[..., None]
        mean = (labels * state[:, None]).sum(axis=0)
        return mean, np.einsum("kn,kin,kjn->ijn", state, labels - mean, labels - mean)

    def draw(self, equations: sbmi.Equations, state: Array, rng: np.random.Generator) -> Array:
        regime_indices = (np.cumsum(state[:-1], axis=0) < rng.random(state.shape[1])).sum(axis=0)
        return np.array(equations.regimes.labels, dtype=float).T[:, regime_indices]

    def unconstrain(self, equations: sbmi.Equations, state: Array) -> Array:
        return np.log(np.maximum(state, 1e-300))

    def constrain(self, equations: sbmi.Equations, coordinates: Array) -> Array:
        weights = np.exp(coordinates - coordinates.max(axis=0))
        return np.asarray(weights / weights.sum(axis=0))


@functools.lru_cache(maxsize=64)
def _compile_scan(equations: sbmi.Equations, terms: tuple[str, ...]) -> Scan:
    chain = equations.chain
    assert chain, "`refusal` requires a Markov chain"
    predicted = symbols("state", len(chain.initial)) @ chain.matrix
    # A regime with zero predicted probability must not determine `max_log_density`, however well it fits.
    log_densities = where(wrap_all([probability == 0 for probability in predicted]), -np.inf, chain.log_densities)
    max_log_density = functools.reduce(maximum, log_densities)
    masses = predicted * wrap_all([exp(log_density - max_log_density) for log_density in log_densities])
    total = sum(masses)
    filtered = masses * (1 / total)
    # x* is the regime with the highest filtered probability.
    mode_filtered, mode_predicted, mode_log_density = functools.reduce(
        lambda best, other: where(other[0] > best[0], other, best),
        np.column_stack([filtered, predicted, log_densities]),
    )
    expressions: dict[str, Expr] = {
        "predictive": max_log_density + log(total),
        "observation": mode_log_density,
        "state_prediction": log(mode_predicted),
        "state_filtering": log(mode_filtered),
    }
    return Scan(list(filtered), [expressions[term] for term in terms], equations.row_width)
