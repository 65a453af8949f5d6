"""Named states and integrated smoothing, against conditioning of the joint Gaussian at each node of a dense grid."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import sbmi_framework as sbmi
from sbmi_framework.analysis import smoothing
from sbmi_framework.analysis.smoothing import gaussian
from tests.analysis.test_smoothing import smooth_by_brute_force

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

STATISTICS = ("mean", "sd", "q0.025", "q0.5", "q0.975")
LENGTH, HORIZON = 14, 2
PRICE = np.cos(np.arange(LENGTH + HORIZON))
Y = np.cumsum(np.random.default_rng(2).normal(0, 0.7, LENGTH)) + 2 * PRICE[:LENGTH] + np.sin(np.arange(LENGTH) ** 2)
Y[5] = np.nan


class PriceRegressionModel(sbmi.Model):
    parameters = {name: sbmi.Parameter(low=0, prior="log_normal(-1, 1.5)") for name in ("obs_var", "level_var")}
    inputs = ("price",)

    def initial(self, p):
        return sbmi.Normal([0, 0], var=[4, 9])

    def transition(self, x, p):
        return sbmi.Normal(x, var=[p.level_var, 0])

    def observation(self, x, p):
        return sbmi.Normal(x[0] + x[1] * p.price, var=p.obs_var)

    def named_states(self, x, p):
        return {"level": x[0], "y": x[1], "year": x[0] - 2 * x[1] * p.price + p.obs_var}

    def contributions(self, x, p):
        return {"level": x[0], "year": x[1] * p.price}


def summarize_mixture(weights, means, sds):
    mean = weights @ means
    quantiles = [
        optimize.brentq(lambda x, level=level: weights @ special.ndtr((x - means) / sds) - level, -99, 99)
        for level in (0.025, 0.5, 0.975)
    ]
    return np.array([mean, np.sqrt(weights @ (sds**2 + (means - mean) ** 2)), *quantiles])


@pytest.fixture(scope="module")
def exact():
    """The mean, sd and quantiles at every time given all data, by table label."""
    t, observed_indices = np.arange(1, LENGTH + HORIZON + 1), np.flatnonzero(~np.isnan(Y))
    level, slope = np.eye(len(t), len(t) + 1), np.eye(len(t) + 1)[-1] * np.ones((len(t), 1))
    effect = slope * PRICE[:, None]
    projections = {"level": level, "state_y": slope, "year": level - 2 * effect, "term_year": effect}
    design, log_posteriors, moments = (level + effect)[observed_indices], [], []
    for obs_var, level_var in itertools.product(np.exp(np.linspace(-8, 4, 36)), repeat=2):
        prior = np.pad(4 + level_var * np.minimum.outer(t, t), (0, 1)) + 9 * np.outer(slope[0], slope[0])
        y_covariance = design @ prior @ design.T + obs_var * np.eye(len(observed_indices))
        gain = prior @ design.T @ np.linalg.inv(y_covariance)
        mean, covariance = gain @ Y[observed_indices], prior - gain @ design @ prior
        log_prior = -0.5 * (((np.log([obs_var, level_var]) + 1) / 1.5) ** 2).sum()
        log_posteriors.append(
            log_prior
            - 0.5
            * (
                np.linalg.slogdet(y_covariance)[1]
                + Y[observed_indices] @ np.linalg.solve(y_covariance, Y[observed_indices])
            )
        )
        moments.append(
            [
                (projection @ mean + obs_var * (name == "year"), np.diag(projection @ covariance @ projection.T) ** 0.5)
                for name, projection in projections.items()
            ]
        )
    weights, moments = special.softmax(log_posteriors), np.array(moments)
    return {
        name: np.array([summarize_mixture(weights, *moments[:, k, :, i].T) for i in range(len(t))])
        for k, name in enumerate(projections)
    }


@pytest.fixture(scope="module")
def engine():
    return sbmi.Engine(PriceRegressionModel(), record=LENGTH).update(Y, {"price": PRICE[:LENGTH]})


def compute_max_error(table, name, exact):
    """Return the largest error of the columns of `name`, in units of the exact sd."""
    return (
        abs(np.column_stack([table[f"{name}_{statistic}"] for statistic in STATISTICS]) - exact) / exact[:, 1:2]
    ).max()


def test_every_report_includes_named_states(engine, exact):
    result, trace, forecast = engine.result(), engine.trace(), engine.forecast(HORIZON, {"price": PRICE[LENGTH:]})
    assert list(result.to_dict()["state"]) == ["mean", "sd"]
    for (name, summary), label in zip(
        result.to_dict()["named_states"].items(), ("level", "state_y", "year"), strict=True
    ):
        expected = exact[label][LENGTH - 1]
        np.testing.assert_allclose(
            [summary["mean"], summary["sd"], *summary["quantiles"].values()], expected, atol=0.01 * expected[1]
        )
        (printed,) = [line.split()[1] for line in result.summary().split("\n") if line.split()[:1] == [name]]
        assert float(printed) == pytest.approx(summary["quantiles"]["0.025"], abs=0.005)
        assert compute_max_error(trace, label, expected[None]) < 0.02
    assert max(compute_max_error(forecast, label, summaries[LENGTH:]) for label, summaries in exact.items()) < 0.01
    np.testing.assert_array_equal(trace["x[1]_q0.975"], trace["state_y_q0.975"])


def test_named_state_is_undefined_if_its_input_is_not_stored():
    result = sbmi.Engine(PriceRegressionModel(), history=0).update(Y, {"price": PRICE[:LENGTH]}).result()
    assert [np.isnan(summary["mean"]) for summary in result.named_states.values()] == [False, False, True]
    assert "undefined" in result.summary()


@pytest.mark.parametrize(("points", "tolerance"), [(1024, 0.02), (256, 0.06)])
def test_integrated_smoothing_matches_dense_grid(engine, exact, monkeypatch, points, tolerance):
    monkeypatch.setattr(smoothing, "_MAX_POINTS", points)
    monkeypatch.setattr(gaussian, "_BLOCK_ENTRIES", 1)
    smoothed = engine.smoothed()
    assert max(compute_max_error(smoothed, label, summaries[:LENGTH]) for label, summaries in exact.items()) < tolerance
    assert compute_max_error(engine.smoothed(integrated=False), "level", exact["level"][:LENGTH]) > 0.3, (
        "these data must distinguish the mode from integration"
    )
    assert points < 1024 or not smoothed.warnings


def test_too_few_smoothing_points_give_diagnostic(engine, monkeypatch):
    monkeypatch.setattr(smoothing, "_MAX_POINTS", 4)
    assert engine.smoothed(integrated=True).warnings[-1].startswith("few_points")


def test_rts_smoother_matches_adjoint_smoother_on_linear_model(engine, monkeypatch):
    monkeypatch.setattr(gaussian, "_BLOCK_ENTRIES", 1)
    snapshot, points = engine.result()._snapshot, np.array([[0.5, 2.0], [0.1, 1.0]])
    arguments = snapshot.config.equations, points, snapshot.inference_state.history.rows
    smoother_outputs = (
        gaussian.smooth_states(snapshot.config.runner.filter, *arguments),
        smoothing.linear.smooth_states(*arguments),
    )
    for statistic in ("mean", "covariance"):
        smoother_outputs = [list(blocks) for blocks in smoother_outputs]
        np.testing.assert_allclose(
            *(np.concatenate([getattr(block, statistic) for block in blocks[::-1]], -2) for blocks in smoother_outputs)
        )


def smooth_by_quadrature(nodes, step_density, likelihoods):
    """Smooth a random walk from N(0, 1), integrating out its squared step scale, which is log_normal(-1, 1)."""
    masses = 0
    for log_var in np.linspace(-4, 3, 29):
        kernel = step_density(nodes, nodes[:, None], np.exp(log_var / 2)) * (nodes[1] - nodes[0])
        forward = list(
            itertools.accumulate(
                likelihoods,
                lambda density, likelihood, k=kernel: density @ k * likelihood,
                initial=stats.norm.pdf(nodes),
            )
        )
        backward = list(
            itertools.accumulate(
                likelihoods[:0:-1], lambda factor, likelihood, k=kernel: k @ (factor * likelihood), initial=nodes**0
            )
        )
        masses += stats.norm.pdf(log_var, -1, 1) * np.multiply(forward[1:], backward[::-1])
    return np.array([summarize_mixture(mass / mass.sum(), nodes, 0.02) for mass in masses])


def test_integrated_smoothing_of_student_t_steps_matches_quadrature():
    class StudentTStepModel(type(sbmi.model("local_level"))):
        def transition(self, x, p):
            return sbmi.StudentT(df=3, location=x, scale=np.sqrt(p.state_var))

    y, nodes = np.array([0.3, -0.5, 0.2, 4.4, 3.1, 4.0]), np.linspace(-8, 11, 400)
    exact = smooth_by_quadrature(
        nodes, lambda x, location, scale: stats.t.pdf(x, 3, location, scale), stats.norm.pdf(y[:, None], nodes)
    )
    engine = sbmi.Engine(
        StudentTStepModel(x0_mean=0, x0_var=1), {"obs_var": 1, "state_var": "log_normal(-1, 1)"}
    ).update(y)
    assert compute_max_error(engine.smoothed(integrated=True), "level", exact) < 0.08


def test_integrated_smoothing_of_counts_matches_quadrature():
    class NegatedStateModel(type(sbmi.model("poisson_walk"))):
        def named_states(self, x, p):
            return {"minus": 1 - 2 * x}

    y, nodes = np.array([0, 1, 0, 3, np.nan, 9, 14, 2.0]), np.linspace(-9, 8, 500)
    exact = smooth_by_quadrature(
        nodes, stats.norm.pdf, np.nan_to_num(stats.poisson.pmf(y[:, None], np.exp(nodes)), nan=1)
    )
    engine = sbmi.Engine(NegatedStateModel(x0_var=1), {"state_var": "log_normal(-1, 1)"}).update(y)
    smoothed = engine.smoothed(integrated=True)
    assert compute_max_error(smoothed, "x", exact) < 0.04
    assert (
        compute_max_error(smoothed, "minus", exact[:, [0, 1, 4, 3, 2]] * [-2, 2, -2, -2, -2] + [1, 0, 1, 1, 1]) < 0.04
    )
    sd = engine.posterior.mode()["state_var"] ** 0.5
    at_mode = smooth_by_brute_force(
        nodes, stats.norm(), lambda x, t: x, sd, lambda y, x: stats.poisson.pmf(y, np.exp(x)), y
    )
    np.testing.assert_allclose(engine.smoothed(integrated=False)["minus_q0.025"], 1 - 2 * at_mode[:, 4], atol=0.02)


def test_integrated_smoothing_of_regimes_matches_enumeration():
    y, paths = np.array([0.2, -0.4, 1.1, 2.3, 0.9, 1.8, 0.1]), np.array(list(itertools.product((0, 1), repeat=7)))
    stays = (np.arange(400)[:, None, None] + 0.5) / 400
    stay = np.where(paths[:, :-1] == 0, stays, 0.7)
    first = np.where(paths[:, 0] == 0, 0.3, 1 - stays[..., 0]) / (1.3 - stays[..., 0])
    priors = first * np.where(paths[:, 1:] == paths[:, :-1], stay, 1 - stay).prod(axis=-1)
    masses = priors.sum(axis=0) * stats.norm.pdf(y, 2 * paths).prod(axis=1)
    fixed = {"mean_0": 0, "mean_1": 2, "var_0": 1, "var_1": 1, "stay_1": 0.7}
    smoothed = sbmi.Engine("regime_switching", fixed | {"stay_0": "uniform(0, 1)"}).update(y).smoothed(integrated=True)
    np.testing.assert_allclose(smoothed["x_p1"], masses @ paths / masses.sum(), atol=2e-3)


def test_local_trend_names_coefficient_after_regressor():
    model = sbmi.model("local_trend", regressors="price")
    engine = sbmi.Engine(model, {"obs_var": 0.5, "level_var": 0.5, "slope_var": 0}).update(Y, {"price": PRICE[:LENGTH]})
    assert list(engine.result().named_states) == ["level", "slope", "price"]
    assert engine.result().named_states["price"]["mean"] == pytest.approx(engine.state.mean[2])


@pytest.mark.parametrize(
    ("irregular", "time", "expected"),
    [
        (False, pd.date_range("2020-09-30", periods=4, freq="ME"), ["2021-01-31", "2021-02-28"]),
        (False, [1967, 1968, 1969, 1970], ["1971", "1972"]),
        (False, [1, 2.7, 3.1, 9], None),
        (True, pd.date_range("2020-02-25", periods=4), ["2020-02-29", "2020-03-01"]),
        (True, [0, 7, 14, 21], ["28", "35"]),
    ],
)
def test_forecast_times_continue_regular_calendar(irregular, time, expected):
    engine = sbmi.Engine(sbmi.model("local_level", irregular=irregular), {"state_var": 1}).update(Y[:4], time=time)
    forecast = engine.forecast(2)
    assert (forecast["time"].astype(str).tolist() if "time" in forecast else None) == expected
