"""Tests of the data-dependent defaults of a formula's options and priors."""

import numpy as np
import pytest

import sbmi_framework as sbmi

T = np.arange(200.0)
NOISE = np.random.default_rng(3).normal(size=200)
PRICE = 50 + 10 * np.random.default_rng(4).normal(size=200)


def estimate_scale(formula, y):
    model = sbmi.model(formula)
    row_count = model.warm_up_length(y[:, None]) or len(y)
    return model.data_scale(y[:row_count, None], {"price": PRICE[:row_count], "trials": np.ones(row_count)})


@pytest.mark.parametrize(
    ("formula", "y"),
    [
        ("level", NOISE),
        ("level", NOISE + 1e6 * (T == 0)),
        ("level", NOISE + 1e6 * (T == 5) - 1e4 * (T == 11)),
        ("level", np.where(T < 80, 0, NOISE)),
        ("level", np.where(T % 2, np.nan, NOISE)),
        ("trend", NOISE + 1e3 * T),
        ("level + seasonal(12)", NOISE + 1e4 * (T % 12 == 11) + 1e3 * np.sin(T % 12 * 2)),
        ("trend + seasonal(52.18, harmonics=2)", NOISE + 50 * T + 100 * np.sin(2 * np.pi * T / 52.18)),
        ("level + regression(price)", NOISE + 1e3 * PRICE + 1e7 * (T == 3)),
        ("log_normal(trend)", np.exp(NOISE + T)),
    ],
)
def test_step_estimates_noise_despite_outliers_trend_and_seasonality(formula, y):
    assert 0.5 < estimate_scale(formula, y).step / 2**0.5 < 2


def test_scale_ignores_outlier_but_includes_seasonal_peak():
    scale = estimate_scale("level", 100 + NOISE + 1e6 * (T == 0))
    assert scale.first == pytest.approx(100, abs=2)
    assert scale.spread < 5
    assert estimate_scale("level + seasonal(12)", NOISE + 1e4 * (T % 12 == 11)).spread == pytest.approx(1e4, rel=0.01)


def test_spread_excludes_count_noise_but_includes_seasonality():
    rng = np.random.default_rng(0)
    binary_series, seasonal_counts = (
        rng.binomial(1, 0.5, 200) * 1.0,
        rng.poisson(np.exp(6 + 3 * np.sin(2 * np.pi * T / 12))) * 1.0,
    )
    assert estimate_scale("binomial(level + seasonal(12))", binary_series).spread == 0.5
    assert estimate_scale("poisson(level + seasonal(12))", seasonal_counts).spread == pytest.approx(3, rel=0.3)


@pytest.mark.parametrize("y", [[5.0], [0.0, 0.0], [1.0, 2.0], [np.nan, 1e-200, 3e-200], T[:30], [7.0] * 40, [np.nan]])
def test_degenerate_warm_up_has_finite_scale(y):
    scale = estimate_scale("trend + seasonal(4) + regression(price)", np.array(y))
    assert 0 < scale.step <= scale.spread < np.inf
    assert np.isfinite([scale.first, scale.drift, scale.magnitude]).all()


def test_fit_is_equivariant_to_series_and_regressor_units():
    y = (np.cumsum(NOISE) + NOISE[::-1] + 3 * PRICE)[:40]
    original, rescaled = (
        sbmi.Engine("level + regression(price)", threads=1)
        .update(unit * y, {"price": price_unit * PRICE[:40]})
        .result()
        for unit, price_unit in ((1, 1), (1e-6, 1e5))
    )
    assert rescaled.log_evidence == pytest.approx(original.log_evidence + 40 * np.log(1e6), abs=1e-3)
    assert rescaled.posterior.quantile("obs_var", 0.5) == pytest.approx(
        1e-12 * original.posterior.quantile("obs_var", 0.5), 0.01
    )
    assert rescaled.state.mean[1] == pytest.approx(1e-11 * original.state.mean[1], rel=1e-3)


def test_the_level_cancels_a_regressor_that_is_far_from_zero():
    price = PRICE[:60] + 1e4
    result = (
        sbmi.Engine("level + regression(price)", threads=1)
        .update(5 * PRICE[:60] + NOISE[:60], {"price": price})
        .result()
    )
    assert result.state.mean[1] == pytest.approx(5, abs=0.05)
    assert 0.5 < result.posterior.quantile("obs_var", 0.5) < 2


def test_a_constant_regressor_serves_as_the_intercept():
    engine = sbmi.Engine("regression(one)", threads=1).update(1e5 + NOISE[:30], {"one": 1})
    assert engine.posterior.quantile("obs_var", 0.5) == pytest.approx(NOISE[:30].var(ddof=1), rel=0.2)


def test_warm_up_is_independent_of_batch_size():
    y = np.where(T < 9, 0, NOISE)[:45]
    batch_engine, streaming_engine = sbmi.Engine("level", threads=1).update(y), sbmi.Engine("level", threads=1)
    for value in y:
        streaming_engine.update(value)
    assert streaming_engine.result().settings == batch_engine.result().settings
    assert streaming_engine.log_evidence == pytest.approx(batch_engine.log_evidence, abs=1e-9)


def test_constant_state_triggers_no_default_prior_diagnostic():
    y = np.random.default_rng(0).normal(size=20_000)
    result = sbmi.Engine("trend", {"level_var": 0}, threads=1).update(y).result()
    assert result.posterior.quantile("slope_var", 0.5) < 1e-9
    assert not result.diagnostics


def test_binary_likelihood_is_monotonic_in_default_prior_tail():
    """Spurious local maxima in the tail would attract all the grid's points."""
    equations, filter = sbmi.model("binomial(level + seasonal(3))").equations(), sbmi.component("filter", "quadrature")
    parameters, rows = np.exp([np.arange(6.0, 15), np.full(9, -6)]), equations.rows(NOISE[:, None] > 0, {"trials": 1})
    _, terms = filter.advance(equations, parameters, filter.initial_state(equations, parameters), rows, ("predictive",))
    assert (np.diff(terms["predictive"]) < 0).all()


@pytest.mark.parametrize("size", [1e-3, 1e5])
def test_initially_zero_regressor_is_estimated_in_any_units(size, tmp_path):
    rng = np.random.default_rng(0)
    spend = size * rng.random(60) * (np.arange(60) >= 40)
    y, engine = 500 + 200 / size * spend + rng.normal(0, 5, 60), sbmi.Engine("level + regression(a)", {"level_var": 0})
    engine.update(y[:30], {"a": spend[:30]}).save(tmp_path / "fit")
    result = sbmi.load(tmp_path / "fit", "level + regression(a)").update(y[30:], {"a": spend[30:]}).result()
    assert result.named_states["a"]["mean"] == pytest.approx(200 / size, rel=0.05)


def test_rotating_and_coefficient_forms_of_harmonics_are_equivalent():
    fixed = {"obs_var": 1, "seasonal_var": 0.1, "seasonal_size": 1}
    block = "seasonal(7.5, harmonics=3, start_var=4, learn_size=true, learn_smoothness={})"
    rotating_form = sbmi.Engine(block.format("false"), fixed).update(NOISE[:20])
    coefficient_form = sbmi.Engine(block.format("true"), fixed | {"seasonal_smoothness": 1.5}).update(NOISE[:20])
    assert coefficient_form.log_evidence == pytest.approx(rotating_form.log_evidence, abs=1e-9)
    np.testing.assert_allclose(
        coefficient_form.forecast(3)["seasonal_mean"], rotating_form.forecast(3)["seasonal_mean"]
    )


def test_evidence_favours_seasonal_model_after_three_years():
    y = 1000 + 250 * np.sin(np.arange(36) * np.pi / 6) + np.random.default_rng(0).normal(0, 50, 36)
    options = {"accuracy": 0.3, "threads": 1}
    seasonal, nonseasonal = (sbmi.Engine(model, **options).update(y) for model in ("level + seasonal(12)", "level"))
    assert seasonal.log_evidence > nonseasonal.log_evidence + 3


@pytest.mark.parametrize(
    ("model", "options", "expected_names"),
    [
        ("trend + seasonal(3)", {}, {"slope_size", "seasonal_size"}),
        ("trend(start_var=1) + seasonal(3, start_var=1)", {}, set()),
        ("trend(learn_size=false) + seasonal(3, start_var=1, learn_size=true)", {}, {"seasonal_size"}),
        ("trend", {"grid_size": 5}, set()),
        ("trend", {"priors": dict.fromkeys(["obs_var", "level_var", "slope_var"], 1)}, set()),
    ],
)
def test_size_parameters_are_added_only_for_unset_options(model, options, expected_names):
    priors = sbmi.Engine(model, **options)._fit.config.priors
    assert {name for name in priors if name.endswith("size")} == expected_names
