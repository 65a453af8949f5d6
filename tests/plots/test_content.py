"""The content of the plots, read from their matplotlib artists."""

import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.path import Path
from scipy import stats

import sbmi_framework as sbmi
from sbmi_framework import plots
from sbmi_framework.plots import densities, series
from sbmi_framework.plots.axes import TimeAxis

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

LEVEL = sbmi.model("local_level", x0_mean=0, x0_var=4)
VAGUE_PRIORS = dict.fromkeys(("obs_var", "state_var"), "inverse_gamma(0.1, 1)")
Y = LEVEL.simulate({"obs_var": 4, "state_var": 2}, 60, seed=0).observations


@pytest.fixture(scope="module")
def engine():
    return sbmi.Engine(LEVEL, VAGUE_PRIORS, record=1).update(Y)


def get_titles(figure):
    return [axes.get_title(loc="left") for axes in figure.axes]


def test_sheet_has_all_panels_and_escapes_user_text(engine, tmp_path):
    figure = plots.sheet(engine, tmp_path / "fit.png", labels=[f"$\\nonsense{{{t}$" for t in range(60)])
    prefixes = [
        "obs_var over",
        "obs_var",
        "state_var over",
        "state_var",
        "y, predicted",
        "60 p-values",
        "state x",
        "50,",
    ]
    assert all(title.startswith(prefix) for title, prefix in zip(get_titles(figure), prefixes, strict=True))
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert "nonsense" in "".join(label.get_text() for label in figure.axes[0].get_xticklabels())


def test_sheet_without_trace_or_history_shows_note_and_warnings():
    figure = plots.sheet(sbmi.Engine(LEVEL, VAGUE_PRIORS | {"state_var": 2}, recipe="paper").update(Y))
    assert get_titles(figure) == ["obs_var"]
    assert "record=1" in figure.texts[-1].get_text()
    assert "edge:" in figure.texts[-1].get_text()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_vague_prior_does_not_determine_axis_limits(engine):
    trace = engine.trace()
    assert trace["obs_var_q0.975"][0] > 1e3
    axes = plots.trace(engine, labels=np.arange(1901, 1961)).axes[0]
    np.testing.assert_array_equal(axes.lines[0].get_xydata().T, [np.arange(1901, 1961), trace["obs_var_q0.5"]])
    low, high = axes.get_ylim()
    assert 0.05 < low < trace["obs_var_q0.025"][-1] < trace["obs_var_q0.975"][-1] < high < 100
    low, high = plots.predictions(engine).axes[0].get_ylim()
    assert Y.min() - 20 < low < Y.min() < Y.max() < high < Y.max() + 20


@pytest.mark.parametrize(("count", "scale"), [(4, "log"), (60, "linear")])
def test_densities_are_per_unit_of_the_axis_as_drawn(count, scale):
    model = sbmi.model("local_level", x0_mean=0, x0_var=0)
    y = np.random.default_rng(0).normal(size=count)
    (axes,) = plots.marginals(sbmi.Engine(model, {"obs_var": "inverse_gamma(2, 3)", "state_var": 0}).update(y)).axes
    assert axes.get_xscale() == scale
    distributions = stats.invgamma(2 + count / 2, scale=3 + y @ y / 2), stats.invgamma(2, scale=3)
    for line, distribution in zip(axes.lines, distributions, strict=True):
        x, density = line.get_data()
        np.testing.assert_allclose(density, distribution.pdf(x) * (x if scale == "log" else 1), atol=2e-3)


def test_joint_plot_encloses_stated_mass_and_shows_only_grid_points(engine):
    (axes,) = plots.joint(engine).axes
    points = np.column_stack(list(engine.posterior.points.values()))
    plotted_points = axes.lines[0].get_xydata()
    assert 20 < len(plotted_points) < len(points)
    assert np.isclose(plotted_points[:, None], points).all(axis=2).any(axis=1).all()
    draws = np.column_stack(list(engine.posterior.draw(4000, seed=1).values()))
    inner_contour = Path(axes.collections[0].get_paths()[0].vertices)
    assert inner_contour.contains_points(draws).mean() == pytest.approx(0.5, abs=0.04)


def test_smoothing_does_not_widen_a_thin_ridge():
    covariance = np.array([[1, 0.9999], [0.9999, 1]])
    mesh, enclosed_mass = densities._estimate_density_regions(
        np.random.default_rng(0).multivariate_normal([0, 0], covariance, 200_000).T, 0.5
    )
    distances = np.einsum("ikl,ij,jkl->kl", mesh, np.linalg.inv(covariance), mesh)
    np.testing.assert_allclose(enclosed_mass, stats.chi2.cdf(distances, 2), atol=0.02)


def test_calibration_counts_the_p_values(engine):
    bars = plots.calibration(engine).axes[0].patches
    assert [bar.get_height() for bar in bars] == np.histogram(engine.trace()["y_p_value"], 10, (0, 1))[0].tolist()


def test_state_is_smoothed_if_history_is_stored(engine):
    np.testing.assert_array_equal(plots.state(engine).axes[0].lines[0].get_ydata(), engine.smoothed()["x_q0.5"])
    engine_without_history = sbmi.Engine(LEVEL, VAGUE_PRIORS, history=0, record=10).update(Y)
    assert plots.state(engine_without_history).axes[0].lines[0].get_label() == "filtered"


def test_decomposition_sums_to_data_and_forecast_continues_dates():
    months = pd.date_range("2019", periods=24, freq="MS")
    y = pd.Series(np.exp(Y[:24] / 9 + np.arange(24) % 2), months).drop(months[5])
    priors = {"obs_var": "gamma(2, 40)", "level_var": 0.02, "seasonal_var": 0}
    engine = sbmi.Engine("log_normal(level + seasonal(2))", priors).update(y)
    figure = plots.decomposition(engine, forecast=3)
    assert [title.partition(",")[0] for title in get_titles(figure)] == ["y", "level", "seasonal", "residual"]
    (data, fit, forecast_line), (level, _), (season, _), (_, residual) = (axes.lines for axes in figure.axes)
    np.testing.assert_array_equal(data.get_xdata(), months)
    assert forecast_line.get_xdata().astype("datetime64[D]").astype(str).tolist() == [
        "2021-01-01",
        "2021-02-01",
        "2021-03-01",
    ]
    total = level.get_ydata() + season.get_ydata()
    np.testing.assert_allclose(np.log(fit.get_ydata()), total, atol=0.01)
    np.testing.assert_allclose(total + residual.get_ydata(), np.log(y.reindex(months)), atol=0.01)
    assert get_titles(plots.sheet(engine, forecast=3))[:5] == ["forecast of y", *get_titles(figure)]


@pytest.mark.parametrize(
    ("labels", "expected_positions"), [(None, [61, 62]), (range(0, 120, 2), [120, 122]), (["a"] * 60, [61, 62])]
)
def test_forecast_interval_uses_table_levels(engine, labels, expected_positions):
    forecast = engine.forecast(2, levels=[0.1, 0.9])
    axes = plots.decomposition(engine, labels=labels, forecast=forecast, integrated=False).axes[0]
    np.testing.assert_array_equal(axes.lines[-1].get_xydata().T, [expected_positions, forecast["y_mean"]])
    assert axes.collections[0].get_label() == "80% interval"
    with pytest.raises(sbmi.InputError, match="this engine's forecast"):
        plots.sheet(engine, forecast=engine.trace())


def test_sheet_omits_coarsely_estimated_parameters():
    exact, rough = (
        sbmi.Engine(LEVEL, VAGUE_PRIORS, adapter=adapter).update(Y) for adapter in ("tracking", "rough_scatter")
    )
    assert "obs_var" in get_titles(plots.sheet(exact))
    assert "obs_var" not in get_titles(plots.sheet(rough))


def test_sheet_is_compact_for_high_dimensional_model():
    class Means(sbmi.Model):
        parameters = {"mean": sbmi.Parameter(prior="normal(0, 1)", size=16)}

        def initial(self, p):
            return sbmi.Normal(0, var=1)

        def transition(self, x, p):
            return sbmi.Normal(0, var=1)

        def observation(self, x, p):
            return sbmi.Normal(x + sum(p.mean), var=9)

    figure = plots.sheet(sbmi.Engine(Means(), adapter="scatter(points=512)", accuracy=1, record=2).update(Y[:4]))
    assert {f"mean_{k}{end}" for k in range(16) for end in ("", " over time")} <= set(get_titles(figure))
    assert figure.get_figheight() < 2 * figure.get_figwidth()


def test_downsampling_preserves_band_extremes():
    quantiles = np.zeros((3, 100_000))
    quantiles[0, 777], quantiles[2, 54_321] = -5, 9
    t, binned = series._downsample(np.arange(1, 100_001), quantiles)
    assert (len(t), binned.min(), binned.max()) == (1000, -5, 9)


@pytest.mark.parametrize(
    ("labels", "kind"),
    [
        (["1871", "1872"], "f"),
        (["2020-01-31", "2020-02-01"], "M"),
        (pd.date_range("2020", periods=2), "M"),
        (pd.date_range("2020", periods=2, tz="UTC"), "M"),
        (["31/01/2020", "01/02/2020"], None),
        ([2, 1], None),
    ],
)
def test_labels_become_numbers_dates_or_text(labels, kind):
    positions = TimeAxis.from_labels(labels, 2).positions
    assert (None if positions is None else positions.dtype.kind) == kind


def test_invalid_arguments_raise_input_error(engine, tmp_path, monkeypatch):
    with pytest.raises(sbmi.InputError, match="each of the 60 observations"):
        plots.trace(engine, labels=[1, 2])
    with pytest.raises(sbmi.InputError, match="must end in"):
        plots.sheet(engine, tmp_path / "data.csv")
    with pytest.raises(sbmi.InputError, match="no directory"):
        plots.sheet(engine, tmp_path / "absent" / "fit.png")
    with pytest.raises(sbmi.InputError, match="two free parameters"):
        plots.joint(sbmi.Engine(LEVEL, VAGUE_PRIORS | {"state_var": 2}))
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(sbmi.InputError, match=r"\[plot\]"):
        plots.sheet(engine, tmp_path / "fit.png")
