"""The defaults of `sbmi fit FILE`, and the layout of its summary and help."""

import numpy as np
import pytest

import sbmi_framework as sbmi
from sbmi_framework.analysis.states import is_on_log_scale
from sbmi_framework.api.internal import get_fit
from sbmi_framework.api.summary import abbreviate_model
from tests.cli.command import (
    FLOW,
    NILE,
    SMALL_FIT_FLAGS,
    YEARS,
    read_csv_columns,
    run_command,
    run_json,
    write_csv_columns,
)

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

MONTHS = np.datetime64("2020-01") + np.arange(48)
SALES = (100 + 30 * np.sin(np.arange(48) * np.pi / 6) + np.random.default_rng(0).normal(size=48)).round(2)


@pytest.fixture
def sales(tmp_path):
    return write_csv_columns(tmp_path / "sales.csv", "month,sales", MONTHS, SALES)


def test_default_model_is_auto_with_detected_time_column(sales, tmp_path):
    actual = run_json("fit", sales, "--forecast", 3)
    explicit = run_json("fit", sales, "--model", "auto", "--time", "month", "--forecast", 3)
    medians = pytest.approx(explicit["forecast"]["y_q0.5"])
    assert actual["forecast"]["y_q0.5"] == medians
    assert run_json("fit", sales, "--model", "auto", "--forecast", 3)["forecast"]["y_q0.5"] == medians
    assert actual["forecast"]["time"] == ["2024-01", "2024-02", "2024-03"]
    assert "The times were taken from 'month'" in actual["notes"][0]
    assert actual["settings"]["most_probable"] == actual["models"][0]["model"]
    assert run_json("fit", "-", "--forecast", 3, stdin=sales.read_text())["forecast"]["y_q0.5"] == medians
    future = write_csv_columns(tmp_path / "future.csv", "month", ["2024-03"])
    assert run_json("fit", sales, "--forecast", 1, "--future", future)["forecast"]["y_q0.5"] == pytest.approx(
        explicit["forecast"]["y_q0.5"][2:]
    )


def test_detected_time_column_is_stored_in_checkpoint(sales, tmp_path):
    run_command(
        "fit",
        write_csv_columns(tmp_path / "first.csv", "month,sales", MONTHS[:40], SALES[:40]),
        "--save",
        tmp_path / "fit",
    )
    resumed = run_json("resume", tmp_path / "fit", sales, "--only-new")
    assert resumed["log_evidence"] == pytest.approx(run_json("fit", sales)["log_evidence"])


@pytest.mark.parametrize("command", [("backtest", "--start", -2), ("impact", "--from", "2023-10")])
def test_backtest_and_impact_detect_time_column(sales, command):
    assert "taken from 'month'" in run_json(command[0], sales, *command[1:])["notes"][0]


def test_time_detection_accepts_years_and_skips_ambiguous_columns(tmp_path):
    assert run_json("fit", NILE)["time"] == "1970"
    ambiguous = write_csv_columns(
        tmp_path / "two.csv", "ordered,shipped,sales", MONTHS, MONTHS + np.timedelta64(1, "M"), SALES
    )
    assert run_json("fit", ambiguous)["time"] is None
    with_constant_date = write_csv_columns(
        tmp_path / "stamped.csv", "downloaded,month,sales", ["2024-05-06"] * 48, MONTHS, SALES
    )
    assert run_json("fit", with_constant_date)["time"] == "2023-12"
    repeated = write_csv_columns(tmp_path / "repeated.csv", "month,sales", MONTHS.repeat(2), SALES.repeat(2))
    assert "--by" in run_command("fit", repeated, status=2).stderr
    assert run_json("fit", repeated, "--model", "auto")["observations"] == 96


def test_multi_series_fit_detects_dates_and_labels_log_scale(tmp_path):
    growing = (np.exp(0.15 * np.arange(48)) * SALES).round(2)
    data = write_csv_columns(
        tmp_path / "shops.csv", "shop,month,sales", ["a"] * 48 + ["b"] * 48, [*MONTHS] * 2, [*SALES - 100, *growing]
    )
    output = run_command(
        "fit", data, "--by", "shop", "--forecast", 2, "--smoothed", tmp_path / "states.csv", "--threads", 1
    )
    assert output.stdout.startswith("Forecast of sales for 2 series")
    assert (
        output.stdout.index("2024-02") < output.stdout.index("Model: auto") < output.stdout.index("level (log scale)")
    )
    table = read_csv_columns(tmp_path / "states.csv")
    assert set(zip(table["shop"], table["log_scale"], strict=True)) == {("a", "0"), ("b", "1")}
    assert float(table["level_mean"][-1]) == pytest.approx(np.log(100) + 0.15 * 47, abs=0.3)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("level", False),
        ("student_t(level)", False),
        ("binomial(level)", False),
        ("stochastic_volatility", False),
        ("log_normal(trend)", True),
        ("log_robust(level, shift=5)", True),
        ("negative_binomial(trend)", True),
        ("poisson_walk", True),
    ],
)
def test_log_scale_is_detected(model, expected):
    assert is_on_log_scale(get_fit(sbmi.Engine(model)).config) == expected


def test_summary_orders_forecast_diagnostics_and_estimates(tmp_path):
    data = write_csv_columns(
        tmp_path / "typo.csv", "year,flow", YEARS.astype(int), np.where(YEARS == 1900, -9999, FLOW)
    )
    fit = ("fit", data, *SMALL_FIT_FLAGS, "--time", "year", "--forecast", 2)
    output = run_command(*fit).stdout
    assert output.startswith("Forecast of flow, from 100 observations up to 1970")
    assert output.index("1972") < output.index("misfit: outlier") < output.index("\nobs_var")
    assert all(
        fragment not in output and fragment in run_command(*fit, "--verbose").stdout
        for fragment in ("x0_var=", "prior of obs_var")
    )


def test_abbreviated_model_name_omits_settings():
    engine = sbmi.Engine('log_normal(trend + seasonal(7) + seasonal(365.25, harmonics=2) + regression(a, "b c"))')
    assert abbreviate_model(engine.result().settings["model"]) == (
        "log_normal(trend + seasonal(7) + seasonal(365.25) + regression(a, b c))"
    )


@pytest.mark.parametrize(
    "formula",
    [
        "arima(0, 1, 1, seasonal=[0, 1, 1], period=12)",
        "arima(1, 0, 0)",
        "poisson(level + arma(1, 2))",
        "arima(2, 1, 0) + seasonal(7) + regression(arma)",
    ],
)
def test_abbreviated_model_name_retains_orders(formula):
    assert abbreviate_model(sbmi.Engine(formula).result().settings["model"]) == formula


def test_help_lists_common_flags_first():
    text = run_command("fit", "--help").stdout
    offsets = [
        text.index(f"\n{line}") for line in ("Common:", "  --forecast H", "  --model", "Forecast:", "  --filter")
    ]
    assert offsets == sorted(offsets)


def test_named_model_has_dated_forecast_without_time_flag(sales):
    assert "time" in run_json("fit", sales, *SMALL_FIT_FLAGS, "--forecast", 1)["forecast"]


def test_auto_warns_when_explicit_filter_changes_its_members(sales):
    outcome = run_command("fit", sales, "--filter", "kalman")
    assert "auto(classic=true)" in outcome.stderr
    assert "seasonal(12)" in outcome.stdout
    assert "classic" not in run_command("fit", sales).stderr


def test_python_summary_dates_outlier_and_omits_low_precision_parameters():
    summary = sbmi.Engine("auto").update(SALES + 80 * (np.arange(48) == 40), time=MONTHS).result().summary()
    assert "observation 41 (2023-05" in " ".join(summary.split())
    assert "obs_var" not in summary


def test_relative_variances_are_labelled_and_use_importance_sampling():
    result = sbmi.Engine("robust(level)").update(FLOW).result()
    assert "variances are relative" in result.summary()
    assert result.precision is not None
    assert not result.diagnostics


def test_standing_notes_are_printed_only_with_verbose(sales):
    arguments = "fit", sales, "--time", "month", "--forecast", 3
    assert run_command(*arguments).stderr == ""
    assert "Note: Seasons tried: 12 rows" in run_command(*arguments, "--verbose").stderr
    assert any(note.startswith("Seasons tried") for note in run_json(*arguments)["notes"])
    assert "Seasons tried" not in run_command("backtest", sales, "--time", "month", "--start", 46).output
