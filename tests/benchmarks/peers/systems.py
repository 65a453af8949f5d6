"""System matrices of the linear Gaussian cases, shared by NUTS, SMC² and statsmodels.

Each builder takes the parameters `p` by name, as scalars or arrays over particles, and `xp`: numpy or jax.numpy.
"""

from typing import Any, NamedTuple

import numpy as np


class System(NamedTuple):
    """x_t = transition_matrix x_{t-1} + intercept + noise; y_t = loadings x_t + noise. Variances are diagonals."""

    transition_matrix: Any
    intercept: Any
    state_var: Any
    loadings: Any
    obs_var: Any
    initial_mean: Any
    initial_var: Any


def _stack_parameters(p, prefix, size, xp):
    return xp.stack([p[f"{prefix}_{k}"] for k in range(size)], axis=-1)


def _build_local_level(p, xp):
    state_var = p["state_var"][..., None]
    obs_var = p["obs_var"][..., None]
    return System(np.eye(1), np.zeros(1), state_var, np.eye(1), obs_var, np.zeros(1), np.full(1, 100.0))


def _build_trend_and_season(p, xp):
    """The state is the level, the slope, and the last eleven monthly effects."""
    identity = np.eye(13)
    transition_matrix = np.zeros((13, 13))
    transition_matrix[0, :2] = transition_matrix[1, 1] = 1
    transition_matrix[2, 2:] = -1
    transition_matrix[3:, 2:-1] = np.eye(10)
    state_var = xp.stack([p["level_var"], p["slope_var"], p["seasonal_var"]], axis=-1) @ identity[:3]
    loadings = identity[:1] + identity[2:3]
    return System(
        transition_matrix, np.zeros(13), state_var, loadings, p["obs_var"][..., None], 5 * identity[0], np.ones(13)
    )


def _build_factor(p, xp):
    phi = p["phi"][..., None]
    loadings = _stack_parameters(p, "loading", 4, xp)[..., None]
    return System(
        phi[..., None], np.zeros(1), 1 - phi**2, loadings, _stack_parameters(p, "obs_var", 4, xp), *np.c_[[0.0, 1.0]]
    )


def _build_yield_curve(p, xp):
    mu, phi, state_var = (_stack_parameters(p, prefix, 3, xp) for prefix in ("mu", "phi", "state_var"))
    scaled_maturities = p["decay"][..., None] * np.array([3, 6, 12, 36, 60, 120])
    slope = -xp.expm1(-scaled_maturities) / scaled_maturities
    loadings = xp.stack([xp.ones_like(scaled_maturities), slope, slope - xp.exp(-scaled_maturities)], axis=-1)
    transition_matrix = phi[..., None] * np.eye(3)
    obs_var = _stack_parameters(p, "obs_var", 6, xp)
    return System(transition_matrix, mu - phi * mu, state_var, loadings, obs_var, mu, state_var / (1 - phi**2))


def build_log_squared_returns(p, xp):
    """Approximate stochastic volatility with Gaussian log squared returns, for quasi maximum likelihood."""
    mu, phi, state_var = (p[name][..., None] for name in ("mu", "phi", "state_var"))
    obs_var = np.full(1, np.pi**2 / 2)
    return System(phi[..., None], mu - phi * mu, state_var, np.eye(1), obs_var, mu, state_var / (1 - phi**2))


SYSTEM_BUILDERS = {
    "level_long": _build_local_level,
    "air_blocks": _build_trend_and_season,
    "macro_factor": _build_factor,
    "yield_curve": _build_yield_curve,
}


def build_system(builder, values):
    return builder({name: np.asarray(value) for name, value in values.items()}, np)


def simulate(system, length, rng):
    x = rng.normal(system.initial_mean, np.sqrt(system.initial_var))
    rows = []
    for _ in range(length):
        x = rng.normal(system.transition_matrix @ x + system.intercept, np.sqrt(system.state_var))
        rows.append(rng.normal(system.loadings @ x, np.sqrt(system.obs_var)))
    return np.array(rows)
