"""Tests of formulas: parsing, sums of blocks, names, family resolution and checkpoints."""

import math
import pickle
import subprocess
import sys

import attrs
import numpy as np
import pytest

import sbmi_framework as sbmi
from sbmi_framework.registry.discovery import get_registry
from tests.assertions import assert_same_result, simulate_level_series
from tests.cli.command import run_command, run_json, write_csv_columns


def test_text_and_sums_give_the_same_model():
    text = """ trend (start=-1e+3, damped=true,)+seasonal(12, 2, name=year)
        + regression(price, 'unit cost', start_var=[1, 2])"""
    blocks = sbmi.block("trend(damped=true)", start=-1000) + sbmi.block("seasonal", 12, harmonics=2, name="year")
    formula = blocks + sbmi.model("regression(price, 'unit cost', start_var=(1, 2))")
    assert sbmi.model(text) == sbmi.model(f"normal({text})") == formula
    assert sbmi.model(f"poisson({text})") == sbmi.Formula(formula, "poisson")
    assert sbmi.model(get_registry().describe("model", formula)) == formula
    assert sbmi.model("seasonal", period=4) == sbmi.model(sbmi.block("seasonal(4)"))
    with pytest.raises(sbmi.InputError, match="enclose the entire sum"):
        sbmi.model("poisson(level)") + sbmi.block("cycle")


def test_unpickled_formula_resolves_family_in_new_process():
    formula = sbmi.Formula(sbmi.block("level"), family="poisson")
    script = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer).equations().observation).__name__)"
    process = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(formula), capture_output=True, check=True
    )
    assert process.stdout.decode().strip() == type(formula.equations().observation).__name__


def test_parameter_state_and_contribution_names():
    model = sbmi.model(
        "binomial(trend(damped=true) + seasonal(7, name=day) + seasonal(4) + seasonal(52.5, 1) + cycle(name=c)"
        " + arma(1, 1) + regression(class, drift=true))"
    )
    equations = model.equations()
    assert " ".join(model.parameters) == (
        "level_var slope_var slope_damping day_var seasonal_4_var seasonal_52_5_var c_var c_damping c_frequency "
        "arma_var ar_partial_1 ma_partial_1 class_var"
    )
    assert " ".join(equations.named_states) == "level slope day seasonal_4 seasonal_52_5 c arma class"
    assert " ".join(equations.contributions) == "trend day seasonal_4 seasonal_52_5 c arma regression"
    assert " ".join(equations.derived) == "c_period ar_1 ma_1"
    assert (model.inputs, model.periods) == (("trials", "class"), (7, 4, 52.5))
    assert sbmi.model("local_trend", period=4).periods == (4,)
    assert sbmi.model("local_trend").periods == ()


@pytest.mark.parametrize("text", ["trend + seasonal(3) + regression(a)", "local_trend(period=3, regressors=[a])"])
def test_named_states_and_contributions_evaluate_to_expected_values(text):
    equations = sbmi.model(text).equations()
    values = equations.at(np.ones(4), [1, 2, 3, 4, 5], [1, 1, 10, 0])
    named_states, contributions = (
        {name: values(expression) for name, expression in part.items()}
        for part in (equations.named_states, equations.contributions)
    )
    assert named_states == {"level": 1, "slope": 2, "seasonal": 3, "a": 5}
    assert contributions == {"trend": 1, "seasonal": 3, "regression": 50}


@pytest.mark.parametrize(
    ("text", "expected_token", "expected_message"),
    [
        ("level + sesonal(12)", "sesonal", "Did you mean 'seasonal'"),
        ("studentt(level + cycle)", "studentt", "Did you mean 'student_t'"),
        ("level + trend", "trend", "'level_var' is declared twice"),
        ("seasonal(4) + seasonal(4, 1)", "seasonal", "name="),
        ("level(strat=1)", "strat", "Did you mean 'start'"),
        ("level(start_var=-1)", "start_var", "at least 0"),
        ("level(start=1, start=2)", "start", "twice"),
        ("level(start=1, 2)", "2", "come before"),
        ("level(start=1 + 2)", "+", "Expected a comma"),
        ("level * cycle", "*", "Expected +"),
        ("level + + cycle", "+", "Expected a block"),
        ("level +", "", "Expected a block"),
        ("poisson(level", "", "closes poisson"),
        ("poisson(level) + cycle", "+", "enclose the entire sum"),
        ("level + poisson(cycle)", "poisson", "enclose the entire sum"),
        ("local_level + cycle", "local_level", "complete model"),
        ("level + seasonal", "seasonal", "period"),
        ("level + seasonal(365)", "seasonal", "seasonal(365, harmonics=4)"),
        ("seasonal(52.18)", "seasonal", "seasonal(52.18, harmonics=4)"),
        ("seasonal(5, harmonics=3)", "harmonics", "2 at most"),
        ("regression()", "regression", "name its inputs"),
        ("regression(a, a)", "regression", "listed twice"),
        ("level(name=3)", "name", "must be an identifier"),
        ("level(start=__import__('os').getpid())", "(", "Expected a comma"),
    ],
)
def test_parse_error_marks_invalid_token(text, expected_token, expected_message):
    with pytest.raises(sbmi.InputError) as exc_info:
        sbmi.model(text)
    _, excerpt, pointer, message = str(exc_info.value).split("\n")
    assert excerpt[pointer.index("^") : len(pointer)] == expected_token
    assert expected_message in message


@pytest.mark.parametrize(
    ("text", "expected_message"),
    [
        ("trnd", "Unknown model 'trnd'. Did you mean 'trend'"),
        ("seasonal(100) + seasonal(50)", "148 states.*harmonics"),
        ("local_trend(period=365)", r"seasonal\(365, harmonics=4\)"),
        (f"level({10**400})", "too large"),
        ("level(1e300)", "finite"),
        ("level + regression(level)", "'level' is declared twice"),
    ],
)
def test_invalid_formula_is_rejected(text, expected_message):
    with pytest.raises(sbmi.InputError, match=expected_message):
        sbmi.Engine(text)


@attrs.frozen
class Fading(sbmi.Block):
    rate: float = 1.0
    parameters = {"fading_var": sbmi.Parameter.variance()}

    def initial(self, p):
        return sbmi.Normal(0, var=p.fading_var)

    def transition(self, x, p):
        return sbmi.Normal(math.exp(-self.rate * p.dt) * x, var=p.fading_var)

    def contribution(self, x, p):
        return x[0]


@pytest.fixture
def registered_block():
    sbmi.register("block", "my-fading", Fading)
    yield
    get_registry.cache_clear()


@pytest.mark.parametrize("split_index", [7, 40])
def test_checkpoint_loads_without_model_argument(split_index, registered_block, tmp_path):
    text, y, path = (
        "log_normal(level + my-fading(2, name=echo))",
        np.exp(simulate_level_series(60) / 9),
        tmp_path / "a.sbmi",
    )
    options = {"priors": {"level_var": 0.01}, "threads": 1}
    sbmi.Engine(text, **options).update(y[:split_index]).save(path)
    expected = sbmi.Engine(text, **options).update(y).result()
    assert_same_result(sbmi.load(path).update(y[split_index:]).result(), expected)
    assert_same_result(sbmi.load(path, text).update(y[split_index:]).result(), expected)
    with pytest.raises(sbmi.InputError, match=r"not the one that was saved.*level\(.*\) \+ my-fading\("):
        sbmi.load(path, text.replace("2", "3"))
    get_registry.cache_clear()
    with pytest.raises(sbmi.InputError, match="needs the block 'my-fading'"):
        sbmi.load(path)


def test_unregistered_block_must_be_passed_to_load(tmp_path):
    engine = sbmi.Engine(Fading(), threads=1).update(simulate_level_series(30))
    engine.save(tmp_path / "a.sbmi")
    with pytest.raises(sbmi.InputError, match="Pass it again"):
        sbmi.load(tmp_path / "a.sbmi")
    assert_same_result(sbmi.load(tmp_path / "a.sbmi", Fading()).result(), engine.result())


def test_fit_command_accepts_formula(tmp_path):
    price = np.random.default_rng(1).normal(size=40)
    y = simulate_level_series(40) + 3 * price
    data, text = write_csv_columns(tmp_path / "a.csv", "y,cost", y, price), "level + regression(price)"
    actual = run_json("fit", data, "--column", "y", "--input", "price=cost", "--model", text, "--threads", 1)
    assert actual["log_evidence"] == pytest.approx(sbmi.Engine(text).update(y, {"price": price}).log_evidence)
    assert (
        "\n    level + cycel\n            ^^^^^\n"
        in run_command("fit", data, "--model", "level + cycel", status=2).stderr
    )
    assert "harmonics" in run_command("plugins", "seasonal").stdout


def test_compare_command_shows_full_formula(tmp_path):
    y, paths = np.exp(simulate_level_series(25) / 9), [tmp_path / "a.sbmi", tmp_path / "b.sbmi"]
    sbmi.Engine("log_normal(level + regression('a)'))", threads=1).update(y, {"a)": np.arange(25) % 2}).save(paths[0])
    sbmi.Engine("local_level", threads=1).update(y).save(paths[1])
    output = run_command("compare", *paths).stdout
    assert " log_normal(level + regression) " in output
    assert " local_level " in output
