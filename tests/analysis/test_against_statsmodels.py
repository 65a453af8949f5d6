"""At fixed parameters, a linear Gaussian model's trace, smoothed states and forecasts match statsmodels."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import sbmi_framework as sbmi
from sbmi_framework.analysis.smoothing import linear
from sbmi_framework.analysis.table import list_component_names

LENGTH, HORIZON = 40, 5
SYSTEMS = {
    "level": {"transition": [[1]], "state_cov": [[0.3]], "observation": [[1]], "obs_cov": [[2]]},
    "correlated_pair": {
        "transition": [[0.9, 0.2], [-0.1, 0.7]],
        "state_cov": [[0.5, 0.2], [0.2, 0.4]],
        "observation": [[1, 0.5], [-0.3, 2]],
        "obs_cov": [[1, 0.6], [0.6, 0.8]],
        "state_intercept": [0.5, -1],
        "obs_intercept": [10, 20],
    },
    # Rank-one state noise and no observation noise, so the filtered covariance converges to zero.
    "arma": {
        "transition": [[0.8, 1], [0, 0]],
        "state_cov": [[1, 0.3], [0.3, 0.09]],
        "observation": [[1, 0]],
        "obs_cov": [[0]],
    },
}


def create_model_and_engine(system, x0_var=4.0, **options):
    size = len(system["transition"])
    model = sbmi.model("linear_gaussian", matrices=lambda p: system, parameters={}, x0_mean=[1] * size, x0_cov=x0_var)
    return model, sbmi.Engine(model, **options)


def run_statsmodels_smoother(system, y):
    """Smooth `y` followed by `HORIZON` missing rows. The initial state in statsmodels corresponds to x_1."""
    matrices = {name: np.array(value, dtype=float) for name, value in system.items()}
    transition, size = matrices["transition"], len(matrices["transition"])
    smoother = KalmanSmoother(y.shape[1], size, tolerance=0)
    smoother.bind(np.vstack([y, np.full((HORIZON, y.shape[1]), np.nan)]))
    for name, value in (matrices | {"selection": np.eye(size)}).items():
        smoother[{"observation": "design"}.get(name, name)] = value
    initial_mean = transition.sum(axis=1) + matrices.get("state_intercept", 0)
    smoother.initialize_known(initial_mean, 4 * transition @ transition.T + matrices["state_cov"])
    return smoother.smooth()


def assert_gaussian_columns(table, symbol, means, covariances):
    for index, name in enumerate(list_component_names(symbol, len(means))):
        sd = np.sqrt(abs(covariances[index, index]))
        np.testing.assert_allclose(table[f"{name}_mean"], means[index], atol=1e-8)
        np.testing.assert_allclose(table[f"{name}_sd"] ** 2, sd**2, atol=1e-9)
        np.testing.assert_allclose(table[f"{name}_q0.975"], means[index] + stats.norm.ppf(0.975) * sd, atol=1e-6)


@pytest.fixture(scope="module", params=SYSTEMS)
def fitted_case(request):
    model, engine = create_model_and_engine(SYSTEMS[request.param], record=1)
    y = model.simulate({}, LENGTH, seed=3).observations.reshape(LENGTH, -1)
    y[[0, 5, 6, 7, -1]] = np.nan
    y[10, 0] = y[12, -1] = np.nan
    return engine.update(y), run_statsmodels_smoother(SYSTEMS[request.param], y), y


@pytest.mark.parametrize("block_rows", [7, 1000])
def test_smoothed_states_match_statsmodels(fitted_case, block_rows, monkeypatch):
    engine, reference, _ = fitted_case
    monkeypatch.setattr(
        linear, "split_into_blocks", lambda rows, _: np.split(rows, range(block_rows, len(rows), block_rows))
    )
    assert_gaussian_columns(
        engine.smoothed(), "x", reference.smoothed_state[:, :LENGTH], reference.smoothed_state_cov[..., :LENGTH]
    )


def test_forecasts_match_statsmodels(fitted_case):
    engine, reference, _ = fitted_case
    forecast = engine.forecast(HORIZON)
    assert forecast["t"].tolist() == list(range(LENGTH + 1, LENGTH + HORIZON + 1))
    assert_gaussian_columns(forecast, "y", reference.forecasts[:, LENGTH:], reference.forecasts_error_cov[..., LENGTH:])
    assert_gaussian_columns(
        forecast, "x", reference.filtered_state[:, LENGTH:], reference.filtered_state_cov[..., LENGTH:]
    )


def test_trace_matches_statsmodels(fitted_case):
    engine, reference, y = fitted_case
    trace = engine.trace()
    assert_gaussian_columns(
        trace, "x", reference.filtered_state[:, :LENGTH], reference.filtered_state_cov[..., :LENGTH]
    )
    np.testing.assert_allclose(trace["log_evidence"], np.cumsum(reference.llf_obs[:LENGTH]), atol=1e-8)
    design, noise = reference.model["design"], reference.model["obs_cov"]
    means = design @ reference.predicted_state[:, :LENGTH] + reference.model["obs_intercept"][:, None]
    covariances = (
        np.einsum("ij,jkt,lk->ilt", design, reference.predicted_state_cov[..., :LENGTH], design) + noise[..., None]
    )
    assert_gaussian_columns(trace, "y", means, covariances)
    for index, name in enumerate(list_component_names("y", y.shape[1])):
        expected = stats.norm.cdf(y[:, index], means[index], np.sqrt(covariances[index, index]))
        np.testing.assert_allclose(trace[f"{name}_p_value"], expected, atol=1e-9)
        np.testing.assert_array_equal(trace[name], y[:, index])


def test_diffuse_initial_state_gives_least_squares_line():
    line = {"transition": [[1, 1], [0, 1]], "state_cov": [0, 0], "observation": [[1, 0]], "obs_cov": [[0.01]]}
    design = np.column_stack([np.ones(30), np.arange(1, 31)])
    y = design @ [5, 0.3] + np.random.default_rng(0).normal(0, 0.1, 30)
    smoothed = create_model_and_engine(line, x0_var=1e7)[1].update(y).smoothed()
    hat = design @ np.linalg.pinv(design)
    np.testing.assert_allclose(smoothed["x[0]_mean"], hat @ y, atol=1e-6)
    np.testing.assert_allclose(smoothed["x[0]_sd"], 0.1 * np.sqrt(hat.diagonal()), rtol=1e-4)
