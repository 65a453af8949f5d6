"""Tests of the framework's handling of non-Gaussian state distributions."""

import attrs
import numpy as np
import pytest
from scipy import stats

import sbmi_framework as sbmi
from sbmi_framework import plots
from sbmi_framework.execution.serialization import unpack
from sbmi_framework.execution.shards import _pack_equations
from tests.state_cases import SWITCHING_MODEL, CustomModel, create_student_t_walk

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
FIXED = {"q": 0.5, "r": 1.0}
Y = np.array([0.3, -0.5, 0.1, 6.0, 5.2, np.nan, 6.5])


def make_simulator_model(size):
    return CustomModel(lambda x, p: sbmi.Simulator(lambda random: x + random.gamma(size, p.q) * p.dt))


@attrs.frozen
class NormalOnlyFilter(sbmi.GaussianFilter):
    """A filter that assumes a normal state, and does not declare `state_laws`."""

    def choose(self, equations):
        assert equations.transition.mean is not None
        return self

    refusal = advance = None


@attrs.frozen
class SimulatorFilter(sbmi.GaussianFilter):
    """A filter that accepts simulators, and returns a log likelihood of zero."""

    state_laws = (sbmi.Normal, sbmi.Simulator)

    def advance(self, equations, parameters, state, rows, terms):
        return state, {"predictive": np.zeros(state.shape[1])}


@pytest.mark.parametrize("filter", ["kalman", "ukf", "quadrature", NormalOnlyFilter()])
def test_filter_rejects_undeclared_state_distribution(filter):
    with pytest.raises(sbmi.InputError, match=r"does not support a StudentT .* would work: .*gaussian_sum"):
        sbmi.Engine(create_student_t_walk(3), filter=filter)
    with pytest.raises(sbmi.InputError, match="does not support a Categorical"):
        sbmi.Engine(SWITCHING_MODEL, filter=filter)


def test_list_of_normals_selects_kalman_filter():
    model = CustomModel(
        lambda x, p: [sbmi.Normal(x[0] + x[1], var=p.q), sbmi.Normal(x[1], var=0)],
        lambda x, p: sbmi.Normal(x[0], var=p.r),
        lambda p: [sbmi.Normal(0, var=1), sbmi.Normal(0, var=2)],
    )
    assert sbmi.Engine(model).result().settings["filter"] == "kalman"


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (CustomModel(lambda x, p: sbmi.Categorical([0.5, 0.5])), "Categorical in both"),
        (
            CustomModel(lambda x, p: sbmi.Mixture([0.5, 0.5], [sbmi.Normal(x, var=1)])),
            "2 probabilities for 1 distributions",
        ),
        (
            CustomModel(lambda x, p: sbmi.Mixture([0.5, 0.5], [sbmi.Normal(x, var=1), sbmi.Poisson(1)])),
            "same discrete components",
        ),
        (
            CustomModel(lambda x, p: sbmi.Normal(x, var=1), lambda x, p: sbmi.Simulator(lambda random: x)),
            "needs a density",
        ),
        (
            CustomModel(lambda x, p: sbmi.Simulator(lambda random: x + np.random.default_rng().normal())),
            "other numbers",
        ),
    ],
)
def test_invalid_state_distribution_is_rejected(model, message):
    with pytest.raises(sbmi.InputError, match=message):
        model.equations()


def test_unnormalized_probabilities_produce_diagnostic():
    model = attrs.evolve(
        SWITCHING_MODEL, initial_function=lambda p: [sbmi.Categorical([0.6, 0.6]), sbmi.Normal([0, 0], var=1)]
    )
    engine = sbmi.Engine(model, priors=FIXED)
    engine.update(Y)
    assert any(
        "`initial` has probabilities that do not add up" in str(diagnostic)
        for diagnostic in engine.result().diagnostics
    )


def test_simulation_matches_transition_distribution():
    steps = np.diff(create_student_t_walk(1).simulate(FIXED, 600, seed=0).states)
    assert stats.kstest(steps, stats.cauchy(0, 0.5).cdf).pvalue > 1e-3
    regimes = SWITCHING_MODEL.simulate(FIXED, 600, seed=0).states[:, 0]
    assert [regimes.mean(), regimes[1:][regimes[:-1] == 1].mean()] == pytest.approx([0.25, 0.7], abs=0.08)


def test_forecasts_and_traces_match_transition_distribution():
    model = attrs.evolve(create_student_t_walk(1), initial_function=lambda p: sbmi.Normal(0, var=0))
    engine = sbmi.Engine(model, priors=FIXED, record=1)
    engine.update([np.nan, np.nan])
    assert engine.trace()["x_q0.975"] == pytest.approx(stats.cauchy.ppf(0.975, 0, [0.5, 1]), rel=0.35)
    forecast = engine.forecast(2, levels=[0.75, 0.95])
    assert forecast["x_q0.75"] == pytest.approx([1.5, 2], rel=0.06)
    assert forecast["x_q0.95"] == pytest.approx(stats.cauchy.ppf(0.95, 0, [1.5, 2]), rel=0.1)
    assert [text for text in forecast.warnings if text.startswith("heavy_tails")]


def test_unsupported_smoothing_error_names_distribution():
    engine = sbmi.Engine(make_simulator_model(2), priors=FIXED, filter=SimulatorFilter())
    engine.update(Y)
    assert engine.result()._snapshot.config.equations.uses_time_steps
    with pytest.raises(sbmi.InferenceError, match=r"cannot smooth .* Simulator"):
        engine.smoothed()


@pytest.mark.parametrize(
    ("model", "others", "filter"),
    [
        (
            create_student_t_walk(3),
            [create_student_t_walk(3.01), CustomModel(lambda x, p: sbmi.Normal(x, sd=p.q))],
            "gaussian_sum",
        ),
        (make_simulator_model(2), [make_simulator_model(2.01), create_student_t_walk(3)], SimulatorFilter()),
    ],
)
def test_checkpoint_rejects_different_transition_distribution(tmp_path, model, others, filter):
    path = tmp_path / "fit.sbmi"
    full_engine, partial_engine = (
        sbmi.Engine(model, priors={"r": 1.0}, filter=filter, correct=False) for _ in range(2)
    )
    full_engine.update(Y)
    partial_engine.update(Y[:4])
    partial_engine.save(path)
    resumed = sbmi.load(path, model=model, filter=filter)
    resumed.update(Y[4:])
    assert resumed.result().log_evidence == pytest.approx(full_engine.result().log_evidence, abs=1e-10)
    for other in others:
        with pytest.raises(sbmi.InputError, match=r"transition|StudentT"):
            sbmi.load(path, model=other, filter=filter)


@pytest.mark.parametrize("model", [SWITCHING_MODEL, make_simulator_model(2)])
def test_distributions_survive_worker_serialization(model):
    equations = model.equations()
    _, deserialized = unpack(_pack_equations(equations))
    point, x, row = np.array([0.5, 1.0]), np.ones(equations.state_size), np.ones(equations.row_width)
    expected, actual = (
        version.transition.sample(version.at(point, x, row), np.random.default_rng(0))
        for version in (equations, deserialized)
    )
    assert deserialized is not equations
    assert (actual == expected).all()


def test_the_plot_stacks_the_smoothed_probabilities():
    engine = sbmi.Engine(SWITCHING_MODEL, priors=FIXED)
    engine.update(Y)
    (axes,) = [axes for axes in plots.regimes(engine).axes if axes.collections]
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert np.isin(engine.smoothed()["x[0]_p0"], heights).all()
    with pytest.raises(sbmi.InputError, match="no regimes"):
        plots.regimes(sbmi.Engine("local_level"))
