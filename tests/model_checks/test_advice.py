"""Advice is tested as a user would apply it: the flags are copied from the message into the command."""

import re
import shlex

import attrs
import numpy as np
import pytest

import sbmi_framework as sbmi
from tests.cli.command import run_command, run_json, write_csv_columns

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

_FLAG = re.compile(r"(--model|--set|--half-life|--missing) (?!VALUE|and )('[^']*'|[\w=+-]+(?:\.\d+)?)")
_WITHOUT = re.compile(r"(?:without|leave out) (--\w+)(?:[^.]*? and (--\w+))?")
LEVELS = (0.025, 0.5, 0.975)


def make_months(row_count):
    return np.datetime64("2001-01") + np.arange(row_count)


def make_sinusoid(row_count, period=12):
    return np.sin(2 * np.pi * np.arange(row_count) / period)


def sample_random_walk(rng, row_count, sd=0.1):
    return np.cumsum(rng.normal(0, sd, row_count))


@attrs.frozen
class Case:
    """A misfit whose advice must reduce the loss below `max_loss_ratio` times its initial value.

    `generate(rng)` returns the observed values and samples of the future ones, with shape (samples, steps).
    """

    code: str
    flags: str
    generate: object
    expected_text: str
    has_dates: bool = False
    max_loss_ratio: float = 0.9


def make_generator(sample_means, add_noise, steps=12):
    """Return a `Case.generate` that applies `add_noise(rng, means)` to `sample_means(rng)`, for any shape."""

    def generate(rng):
        means = sample_means(rng)
        return add_noise(rng, means)[:-steps], add_noise(rng, np.tile(means, (400, 1)))[:, -steps:]

    return generate


def make_normal_noise(sd):
    return lambda rng, means: means + sd * rng.normal(size=means.shape)


def make_lognormal_noise(sd):
    return lambda rng, means: means * np.exp(sd * rng.normal(size=means.shape))


def with_corrupted_values(generate, indices, value):
    def generate_corrupted(rng):
        observed, future = generate(rng)
        observed[indices] = value
        return observed, future

    return generate_corrupted


def sample_ar2(rng):
    paths = np.zeros((400, 304))
    for t in range(2, 304):
        paths[:, t] = 1.2 * paths[:, t - 1] - 0.5 * paths[:, t - 2] + rng.normal(size=400 if t >= 300 else 1)
    return paths[0, :300], paths[:, 300:]


def sample_intermittent_counts(rng, means):
    return (rng.random(means.shape) < 0.25) * (1.0 + rng.poisson(means))


LOCAL_LEVEL = make_generator(lambda rng: 50 + sample_random_walk(rng, 162), make_normal_noise(1))
SEASONAL = make_generator(lambda rng: 100 + 20 * make_sinusoid(72), make_normal_noise(4))
CASES = {
    "a season of the calendar": Case("autocorrelation", "--model level", SEASONAL, "level + seasonal(12)", True, 0.5),
    "a season for a built-in model": Case(
        "autocorrelation", "--model local_level", SEASONAL, "seasonal(12)", True, 0.5
    ),
    "a season for auto": Case(
        "autocorrelation", "--model auto --set period=1", SEASONAL, "auto(period=1) + seasonal(12)", True, 0.5
    ),
    "a season without dates": Case(
        "autocorrelation",
        "--model level",
        make_generator(lambda rng: 9 * make_sinusoid(152, 7), make_normal_noise(2)),
        "seasonal(7)",
        max_loss_ratio=0.5,
    ),
    "a sharp season": Case(
        "outlier",
        "--model 'level + seasonal(12, harmonics=1)'",
        make_generator(lambda rng: 30.0 * (np.arange(108) % 12 == 11), make_normal_noise(2)),
        "harmonics=6",
        True,
        0.5,
    ),
    "a cycle": Case(
        "autocorrelation",
        "--model level",
        make_generator(lambda rng: 9 * make_sinusoid(162, 17), make_normal_noise(2)),
        "level + cycle",
        True,
        0.5,
    ),
    "autocorrelation": Case("autocorrelation", "--model level", sample_ar2, "level + arma(2)", max_loss_ratio=0.98),
    "a trend": Case(
        "bias",
        "--model level",
        make_generator(lambda rng: np.arange(112.0), make_normal_noise(0.5)),
        "--model trend",
        max_loss_ratio=0.5,
    ),
    "a sentinel": Case(
        "outlier",
        "--model level",
        with_corrupted_values(LOCAL_LEVEL, [40, 90], -999),
        "--missing -999",
        max_loss_ratio=0.5,
    ),
    "outliers": Case(
        "outlier", "--model level", with_corrupted_values(LOCAL_LEVEL, [40, 90, 140], [90, 20, 110]), "robust(level)"
    ),
    "zeros for missing values": Case(
        "outlier",
        "--model level",
        with_corrupted_values(LOCAL_LEVEL, slice(3, None, 6), 0),
        "--missing 0",
        max_loss_ratio=0.5,
    ),
    "intermittent demand": Case(
        "ties",
        "--model level",
        make_generator(lambda rng: np.full(84, 5), sample_intermittent_counts),
        "negative_binomial(level)",
    ),
    "a variance decrease": Case(
        "drift",
        "--model level",
        make_generator(lambda rng: np.zeros(412), make_normal_noise(np.repeat([5, 1], [250, 162]))),
        "--half-life",
    ),
    "noise that grows with the level": Case(
        "drift",
        "--model trend",
        make_generator(lambda rng: 1000 * 0.975 ** np.arange(132), make_lognormal_noise(0.08)),
        "log_normal(trend)",
    ),
    "volatility clustering": Case(
        "drift",
        "--model level",
        make_generator(lambda rng: np.zeros(600), make_normal_noise(np.where(np.arange(600) % 60 < 30, 3, 1)), 4),
        "robust(level)",
    ),
    "a wrong fixed value": Case("spread", "--model level --prior obs_var=25", LOCAL_LEVEL, "leave out --prior obs_var"),
    "skew": Case(
        "shape",
        "--model level",
        make_generator(lambda rng: np.full(412, 10.0), make_lognormal_noise(0.4)),
        "log_normal(level)",
        max_loss_ratio=0.97,
    ),
    "heavy tails": Case(
        "shape",
        "--model level",
        make_generator(lambda rng: np.zeros(612), lambda rng, means: np.clip(rng.standard_t(2, means.shape), -6, 6)),
        "student_t(level)",
        max_loss_ratio=1.0,
    ),
    "two levels": Case(
        "shape",
        "--model level",
        make_generator(
            lambda rng: np.zeros(312),
            lambda rng, means: make_normal_noise(0.5)(rng, rng.choice([-5.0, 5], means.shape)),
        ),
        "regime_switching",
        max_loss_ratio=0.95,
    ),
    "overdispersion": Case(
        "",
        "--model poisson_walk",
        make_generator(lambda rng: np.full(212, 20), lambda rng, mean: rng.negative_binomial(4, 4 / (4 + mean))),
        "negative_binomial(level)",
    ),
    "an exploding forecast": Case(
        "exploding_forecast",
        "--model 'poisson(level)'",
        make_generator(lambda rng: np.full(72, 5), sample_intermittent_counts),
        "--model auto",
        True,
        0.5,
    ),
}


def apply_advice(flags, message):
    """Return `flags` with the first flag that `message` suggests, and without those that it says to remove."""
    suggestion = _FLAG.search(message)
    dropped = {flag for groups in _WITHOUT.findall(message) for flag in groups}
    dropped |= {"--model", "--set"} if suggestion and suggestion[1] == "--model" else set()
    retained_words = [
        word for pair in zip(flags[::2], flags[1::2], strict=True) if pair[0] not in dropped for word in pair
    ]
    return retained_words + (shlex.split(suggestion[0]) if suggestion else [])


def compute_quantile_loss(forecast, future):
    """Average the pinball losses, each relative to that of the true quantile so that the tails have equal weight."""

    def compute_pinball_loss(level, prediction):
        return np.maximum(level * (future - prediction), (level - 1) * (future - prediction)).mean()

    loss_ratios = (
        compute_pinball_loss(q, np.array(forecast[f"y_q{q}"])) / compute_pinball_loss(q, np.quantile(future, q, axis=0))
        for q in LEVELS
    )
    return sum(loss_ratios) / len(LEVELS)


@pytest.mark.parametrize("name", CASES)
def test_applying_advice_reduces_forecast_loss(name, tmp_path):
    case = CASES[name]
    observed, future = case.generate(np.random.default_rng(0))
    if case.has_dates:
        data = write_csv_columns(tmp_path / "data.csv", "month,y", make_months(len(observed)), observed)
    else:
        data = write_csv_columns(tmp_path / "data.csv", "y", observed)
    time_flags = ["--time", "month"] if case.has_dates else []

    def run_fit(flags):
        forecast_flags = "--forecast", future.shape[1], "--accuracy", 0.2
        return run_json("fit", data, *flags, *time_flags, *forecast_flags, "--threads", 1)

    before = run_fit(flags := shlex.split(case.flags))
    message = next(text for text in before["misfits"] + before["warnings"] if text.startswith(case.code))
    assert case.expected_text in message
    after = run_fit(apply_advice(flags, message))
    losses = [compute_quantile_loss(output["forecast"], future) for output in (before, after)]
    assert losses[1] < case.max_loss_ratio * losses[0]


@pytest.mark.parametrize("row_count", [36, 48, 60, 96])
def test_only_annual_season_is_suggested_for_monthly_data(row_count):
    suggested_terms = []
    for seed in range(12):
        y = (
            1000
            * (1 + 0.25 * make_sinusoid(row_count))
            * np.exp(np.random.default_rng(seed).normal(0, 0.08, row_count))
        )
        result = sbmi.Engine("local_level", threads=1).update(y, time=make_months(row_count)).result()
        suggested_terms += re.findall(r"seasonal\(.*?\)|cycle", "".join(result.misfits))
    assert set(suggested_terms) == {"seasonal(12)"}


class CustomModel(sbmi.Model):
    parameters = {"obs_var": sbmi.Parameter.variance(), "state_var": sbmi.Parameter.variance()}

    def initial(self, p):
        return sbmi.Normal(100, var=1e4)

    def transition(self, x, p):
        return sbmi.Normal(x, var=p.state_var)

    def observation(self, x, p):
        return sbmi.Normal(x, var=p.obs_var)


def test_custom_model_gets_no_formula_advice():
    rng = np.random.default_rng(0)
    seasonal = "".join(sbmi.Engine(CustomModel()).update(SEASONAL(rng)[0], time=make_months(60)).result().misfits)
    assert "a season of 12 rows. Add it to the model, or try --model auto." in seasonal
    outlier_advice = "".join(sbmi.Engine(CustomModel()).update(CASES["outliers"].generate(rng)[0]).result().misfits)
    assert "sbmi.StudentT" in outlier_advice
    assert "--model" not in outlier_advice


def test_advice_keeps_explicit_options_and_omits_defaults_after_resume(tmp_path):
    rng = np.random.default_rng(0)
    price, model = rng.normal(size=60), 'level(start=100) + regression("the price")'
    engine = sbmi.Engine(model, threads=1).update(SEASONAL(rng)[0] + price, {"the price": price}, time=make_months(60))
    assert f"--model '{model} + seasonal(12)'." in "".join(engine.result().misfits)
    engine.save(tmp_path / "fit")
    assert sbmi.load(tmp_path / "fit").result().misfits == engine.result().misfits


@pytest.mark.parametrize(
    ("flags", "row_count", "first_nonzero_row"),
    [
        ("--model local_trend --set regressors=spend", 100, 40),
        ("--model local_trend --set regressors=spend --prior slope_var=0", 1300, 1200),
    ],
)
def test_contradicted_initial_state_is_reported_and_advice_fixes_it(flags, row_count, first_nonzero_row, tmp_path):
    rng = np.random.default_rng(0)
    spend = np.where(np.arange(row_count) < first_nonzero_row, 0, 0.01 * rng.random(row_count))
    data = write_csv_columns(
        tmp_path / "data.csv", "y,spend", 500 + 20_000 * spend + rng.normal(0, 5, row_count), spend
    )
    before = run_json("fit", data, "--column", "y", *(flags := shlex.split(flags)))
    (message,) = before["misfits"]
    assert message.startswith("start: The data put the coefficient of spend")
    assert before["named_states"]["spend"]["mean"] < 19_000
    after = run_json("fit", data, "--column", "y", *apply_advice(flags, message))
    assert after["named_states"]["spend"]["mean"] == pytest.approx(20_000, rel=0.03)
    assert not after["misfits"]


def test_season_absent_from_warm_up_is_reported():
    y = 100 + 500 * (np.arange(96) % 12 >= 10) + np.random.default_rng(0).normal(size=96)
    fixed_parameters = {"seasonal_var": 0, "slope_var": 0}
    assert "--set effect_var=" in "".join(
        sbmi.Engine("local_trend(period=12)", fixed_parameters).update(y).result().misfits
    )
    explicit_result = sbmi.Engine("local_trend(period=12, effect_var=100)", fixed_parameters).update(y).result()
    assert "start" not in [misfit.code for misfit in explicit_result.misfits]


@pytest.mark.parametrize("model", ["log_normal(trend)", "average(log_normal(trend), log_normal(level))"])
def test_divergent_forecast_warns_and_steady_growth_does_not(model):
    rng = np.random.default_rng(0)
    engine = sbmi.Engine(model, threads=1).update(np.exp(sample_random_walk(rng, 40, 1.5)))
    with pytest.warns(sbmi.SbmiWarning, match="exploding_forecast"):
        assert "exploding_forecast" in "".join(engine.forecast(24).warnings)
    engine = sbmi.Engine(model, threads=1).update(make_lognormal_noise(0.05)(rng, 1.08 ** np.arange(36)))
    assert not engine.forecast(24).warnings + engine.forecast(24, cumulative=True).warnings


def test_command_prints_divergence_warning_with_forecast(tmp_path):
    data = write_csv_columns(
        tmp_path / "data.csv", "y", sample_intermittent_counts(np.random.default_rng(0), np.full(60, 5))
    )
    assert (
        "warning: exploding_forecast" in run_command("fit", data, "--model", "poisson(level)", "--forecast", 12).stdout
    )
