"""Joint forecast paths and cumulative forecasts, compared with closed forms and with the marginal forecasts."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sbmi_framework as sbmi

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

RNG = np.random.default_rng(0)
NOISY_RANDOM_WALK = 30 + RNG.normal(size=60).cumsum() + RNG.normal(size=60)
SPARSE_COUNTS = RNG.poisson(1.5, 60).astype(float)
LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]


def fit_fixed_local_level(*, time=None, obs_var=1.0):
    return sbmi.Engine("local_level", {"obs_var": obs_var, "state_var": 1.0}, threads=1).update(
        NOISY_RANDOM_WALK, time=time
    )


def compute_expected_covariance(steps):
    """Return the steady-state covariance of a local level's observations `steps` ahead, with both variances 1."""
    return (5**0.5 - 1) / 2 + np.minimum.outer(steps, steps) + np.eye(len(steps))


def test_paths_have_the_covariance_of_a_local_level():
    paths = fit_fixed_local_level().paths(4, count=40_000, seed=1)
    assert np.cov(paths.T) == pytest.approx(compute_expected_covariance(np.arange(1, 5)), rel=0.04)


def test_cumulative_forecast_sums_only_requested_times():
    engine = fit_fixed_local_level(time=np.arange(60))
    table = engine.forecast(3, time=[60, 62, 69], cumulative=True, levels=[0.9])
    sds = np.sqrt([compute_expected_covariance(np.array([1, 3, 10]))[:k, :k].sum() for k in (1, 2, 3)])
    expected = stats.norm.ppf(0.9, engine.state.mean[0] * np.arange(1, 4), sds)
    assert table["time"].tolist() == [60, 62, 69]
    assert table["y_sd"] == pytest.approx(sds, rel=0.02)
    assert (table["y_q0.9"] - expected) / sds == pytest.approx(0, abs=0.04)


def test_each_path_uses_one_model():
    """The first model's paths are almost constant, and without data both models are equally probable."""
    low_variance, high_variance = (
        (sbmi.model("local_level", x0_mean=0, x0_var=1), {"obs_var": v, "state_var": v}) for v in (1e-8, 1.0)
    )
    increments = abs(np.diff(sbmi.Engine([low_variance, high_variance]).update([np.nan]).paths(8, count=2000, seed=0)))
    is_constant = increments.max(axis=1) < 0.01
    assert is_constant.mean() == pytest.approx(0.5, abs=0.04)
    assert is_constant[:200].mean() == pytest.approx(0.5, abs=0.12)
    assert (increments[~is_constant] < 1e-3).mean() < 0.005


def test_each_path_uses_one_parameter_draw():
    model = sbmi.model("local_level", x0_mean=0, x0_var=1)
    engine = sbmi.Engine(model, {"obs_var": "log_normal(0, 1)", "state_var": 1e-9}).update([np.nan])
    log_variances = np.log(engine.paths(200, count=1000, seed=0).var(axis=1))
    assert log_variances.std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        ("log_normal(level)", NOISY_RANDOM_WALK),
        ("poisson(level)", SPARSE_COUNTS),
        ("auto", NOISY_RANDOM_WALK),
        ("auto", SPARSE_COUNTS),
    ],
    ids=["transformed", "counts", "auto", "auto on counts"],
)
def test_path_quantiles_match_marginal_forecasts(model, y):
    engine = sbmi.Engine(model, threads=1).update(pd.Series(y, pd.date_range("2020", periods=len(y), freq="YS")))
    table, paths = engine.forecast(5, levels=LEVELS), engine.paths(5, count=20_000, seed=0)
    for level in LEVELS:
        quantiles, tolerance = table[f"y_q{level}"], 5 * np.sqrt(level * (1 - level) / 20_000)
        assert ((paths < quantiles).mean(axis=0) < level + tolerance).all()
        assert ((paths <= quantiles).mean(axis=0) > level - tolerance).all()


def test_paths_use_future_inputs_and_are_reproducible_by_seed():
    x = np.random.default_rng(1).normal(size=60)
    engine = sbmi.Engine("level + regression(x)", threads=1).update(NOISY_RANDOM_WALK + 20 * x, {"x": x})
    paths = engine.paths(2, {"x": [0, 10]}, seed=3)
    assert np.diff(paths).mean() == pytest.approx(200, abs=8)
    assert (paths == engine.paths(2, {"x": [0, 10]}, seed=3)).all()
    assert (paths != engine.paths(2, {"x": [0, 10]}, seed=4)).all()


@pytest.mark.parametrize(
    ("arguments", "message"), [({"count": 0}, "count"), ({"seed": -1}, "seed"), ({"count": 10**9}, "batches")]
)
def test_invalid_path_argument_is_named_in_error(arguments, message):
    with pytest.raises(sbmi.InputError, match=message):
        fit_fixed_local_level().paths(3, **arguments)


@pytest.mark.parametrize(("model", "cumulative"), [("auto", False), ("local_level", True)])
def test_forecast_beyond_max_horizon_is_rejected(model, cumulative):
    with pytest.raises(sbmi.InputError, match="10,000 steps ahead at most"):
        sbmi.Engine(model).forecast(100_000, cumulative=cumulative)
