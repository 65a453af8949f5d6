"""Tests of the names and states that summaries and plots show."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import sbmi_framework as sbmi
from sbmi_framework import plots
from tests.cli.command import run_command

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

PRIORS = {"state_var": 0.5}
VALUES = np.random.default_rng(0).normal(size=30)


def get_titles(figure):
    return [axes.get_title(loc="left") for axes in figure.axes]


@pytest.mark.parametrize("data", [pd.Series(VALUES, name="sales"), pl.DataFrame({"sales": VALUES})])
def test_summary_has_the_column_name_after_a_checkpoint_and_tables_keep_y(data, tmp_path):
    sbmi.Engine("local_level", PRIORS).update(data).save(tmp_path / "fit")
    engine = sbmi.load(tmp_path / "fit").update(0.5)
    assert engine.result().summary().startswith("Posterior after 31 observations of sales;")
    assert "y_mean" in engine.forecast(1)


def test_plot_titles_have_the_column_name():
    series = pd.Series(VALUES, name="sales")
    engine = sbmi.Engine("local_level", PRIORS, record=1).update(series)
    assert {"forecast of sales", "sales, predicted one step ahead"} <= set(get_titles(plots.sheet(engine, forecast=2)))
    assert "effect on sales" in get_titles(plots.impact(sbmi.impact("local_level", series, since=28, priors=PRIORS)))


def test_summary_of_many_series_lists_holiday_effects_only_if_verbose(tmp_path):
    dates = pd.date_range("2023-12-10", periods=30)
    frames = [pd.DataFrame({"shop": shop, "date": dates, "sales": VALUES}) for shop in "ab"]
    pd.concat(frames).to_csv(path := tmp_path / "sales.csv", index=False)
    arguments = "fit", path, "--by", "shop", "--model", "level + holidays(US, pooled=true)", "--threads", 1
    arguments += "--prior", "level_var=0.1", "--prior", "obs_var=1"

    def list_state_names(*flags):
        output = run_command(*arguments, *flags).stdout.partition("state at the end")[2]
        return [word for word in output.split() if word in ("level", "holiday")][:4]

    assert list_state_names() == ["level", "level"]
    assert list_state_names("--verbose") == ["level", "holiday"] * 2
