"""Summaries, tables, export and comparison."""

import csv
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sbmi_framework as sbmi
from sbmi_framework.reporting.formatting import format_distribution, format_number

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

LEVEL = sbmi.model("local_level", x0_mean=0, x0_var=4)
Y = LEVEL.simulate({"obs_var": 1, "state_var": 0.3}, 20, seed=0).observations
UNSAFE_NAME = "=1+<script>\x1b[2J"


def fit_fixed_parameters(obs_var, y=Y, **options):
    return sbmi.Engine(LEVEL, {"obs_var": obs_var, "state_var": 0.3}, **options).update(y)


def test_summary_shows_estimates_defaults_and_fixed_values():
    result = sbmi.Engine("local_level", {"state_var": 0.25}).update(Y).result()
    lines = {line.split()[0]: line for line in result.summary().splitlines() if line}
    actual = [float(cell) for cell in lines["obs_var"].split()[1:]]
    posterior = result.posterior
    expected = [*posterior.quantile("obs_var", [0.025, 0.5, 0.975]), posterior.mean("obs_var"), posterior.sd("obs_var")]
    np.testing.assert_allclose(actual, expected, rtol=1e-3)
    assert lines["state_var"].split() == ["state_var", "0.25", "fixed"]
    assert lines["prior"].endswith("(default)")
    assert "x0_var=" in lines["model"]
    assert result.summary().endswith("No warnings.")


def test_summary_shows_correction_or_approximation_warning():
    engine = sbmi.Engine("poisson_walk", filter="ekf").update([3, 0, 1, 7, 2])
    assert f"{engine.result().correction.shift_sd:.2f} sd" in " ".join(engine.result().summary().split())
    for text in (engine.result(correct=False).summary(), engine.result(correct=False)._repr_html_()):
        assert "warning: approximate" in text
        assert "No warnings" not in text


@pytest.mark.parametrize(
    ("value", "spread", "expected"),
    [(15402.08, 3000, "15402"), (1000000.1234, 0.01, "1000000.123"), (3.14159e-9, 1e-9, "3.142e-09"), (0.0, 1, "0")],
)
def test_number_format_distinguishes_quantiles(value, spread, expected):
    assert format_number(value, spread) == expected


@pytest.mark.parametrize(
    ("quantiles", "expected"),
    [
        ((499.13, 789.21, 1088.4), "499 789 1088"),
        ((-0.0001715, -1e-9, 0.01012), "-0.0002 0.0000 0.0101"),
        ((0.0312, 4.5, 812.3), "0.031 4.500 812.300"),
        ((1e-9, 2e-9, 3e-9), "1e-09 2e-09 3e-09"),
        ((0, 0, 0), "0 0 0"),
    ],
)
def test_quantiles_are_rounded_to_common_precision(quantiles, expected):
    assert " ".join(format_distribution(quantiles)) == expected


def test_user_text_is_escaped_in_html_terminal_and_csv(tmp_path):
    model = sbmi.model(
        "linear_gaussian",
        x0_mean=[0],
        x0_cov=4,
        parameters={UNSAFE_NAME: sbmi.Parameter(0.1, 5)},
        matrices=lambda p: {"transition": 1, "state_cov": 0.3, "observation": 1, "obs_cov": p[UNSAFE_NAME]},
    )
    engine = sbmi.Engine(model, record=5).update(Y)
    comparison = sbmi.compare({UNSAFE_NAME: engine, "other": fit_fixed_parameters(1)})
    for report in (engine.result(), engine.trace(), comparison):
        assert "&lt;script&gt;" in report._repr_html_()
        assert "<script>" not in report._repr_html_()
        assert "\x1b" not in repr(report)
    for table in (engine.trace(), comparison):
        table.to_csv(tmp_path / "out.csv")
        cells = [cell for row in csv.reader((tmp_path / "out.csv").read_text().splitlines()) for cell in row]
        assert {cell[:2] for cell in cells if "script" in cell} == {"'="}


def test_tables_export_full_precision_and_are_immutable(tmp_path):
    engine = fit_fixed_parameters(1, np.append(Y, np.nan), record=1)
    for table in (engine.trace(), engine.forecast(3), engine.smoothed()):
        table.to_csv(tmp_path / "out.csv")
        actual_frame = pd.read_csv(tmp_path / "out.csv", index_col="t")
        pd.testing.assert_frame_equal(actual_frame, table.to_frame(), rtol=1e-14, atol=0)
    engine.trace().columns()["y"][:] = engine.trace()["y"][:] = 0
    np.testing.assert_array_equal(engine.trace()["y"][:-1], Y)
    with pytest.raises(sbmi.InputError, match="Did you mean 'x_mean'"):
        engine.smoothed()["xmean"]


def test_missing_dependency_error_names_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(sbmi.InputError, match=r'pip install "\.\[frames\]"'):
        fit_fixed_parameters(1).forecast(1).to_frame()


def test_arviz_draws_match_conjugate_posterior():
    model = sbmi.model("local_level", x0_mean=0, x0_var=0)
    data = sbmi.Engine(model, {"obs_var": "inverse_gamma(2, 3)", "state_var": 0}).update(Y).result().to_arviz(3000, 0)
    assert list(data.posterior.data_vars) == ["obs_var"]
    (chain,) = data.posterior["obs_var"].to_numpy()
    assert len(chain) == 3000
    assert stats.kstest(chain, stats.invgamma(12, scale=3 + Y @ Y / 2).cdf).pvalue > 0.01


def test_comparison_matches_closed_form_evidence():
    table = sbmi.compare({"wide": fit_fixed_parameters(3), "correct": fit_fixed_parameters(1).result()})
    steps = np.minimum.outer(np.arange(1, 21), np.arange(1, 21))
    evidence = np.array(
        [stats.multivariate_normal(cov=4 + 0.3 * steps + obs_var * np.eye(20)).pdf(Y) for obs_var in (1, 3)]
    )
    assert table["model"].tolist() == ["correct", "wide"]
    np.testing.assert_allclose(table["probability"], evidence / evidence.sum())
    np.testing.assert_allclose(table["log_bayes_factor"], np.log(evidence / evidence[0]), atol=1e-9)
    assert table.warnings == ()


@pytest.mark.parametrize(
    ("y", "message"),
    [(Y[:-1], "different observations"), (Y * 2, "observation 1"), (np.append(Y[:-1], np.nan), "observation 20")],
)
def test_comparison_rejects_fits_of_different_data(y, message):
    with pytest.raises(sbmi.InputError, match=message):
        sbmi.compare({"a": fit_fixed_parameters(1), "b": fit_fixed_parameters(1, y)})


@pytest.mark.parametrize("fits", [[], {"a": 1, "b": 2}, {}])
def test_comparison_requires_named_fits(fits):
    with pytest.raises(sbmi.InputError, match=r"at least two|must be an Engine"):
        sbmi.compare(fits)


def test_comparison_includes_every_diagnostic():
    counts = [3, 0, 1, 7, 2]
    approximate = sbmi.Engine("poisson_walk", filter="ekf", history=0).update(counts)
    table = sbmi.compare({"counts": approximate, "normal": fit_fixed_parameters(4, counts)})
    codes = {warning.partition(":")[0] for warning in table.warnings}
    assert codes >= {"unchecked_data", "mixed_measures", "default_priors", "approximate"}
    assert "approximate" in table.to_frame().loc["counts", "warnings"]


def test_results_of_many_series_can_be_summarised_and_compared():
    results = [sbmi.fit_many(LEVEL, {"y": Y}, {"state_var": value}, threads=1)["y"] for value in (0.3, 30)]
    assert "20 observations" in results[0].summary()
    assert sbmi.compare({"misspecified": results[1], "correct": results[0]})["model"][0] == "correct"
