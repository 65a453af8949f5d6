"""Tests of user-defined models: tracing, error locations, kernel caching and time steps."""

import math
import os
import subprocess
import sys
from math import exp

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sbmi_framework as sbmi


class RandomWalk(sbmi.Model):
    parameters = {"noise": sbmi.Parameter.variance()}

    def initial(self, p):
        return sbmi.Normal(0, var=1)

    def transition(self, x, p):
        return sbmi.Normal(x, var=p.dt)

    def observation(self, x, p):
        return sbmi.Normal(x, var=p.noise)


def apply_nonlinearity(x):
    return math.tanh(x) + exp(-abs(x))


def evaluate_piecewise(x, rate):
    if x > 1:
        return rate * math.sqrt(x)
    return apply_nonlinearity(x) if x > -1 and rate < 1 else max(x, -2) + np.where(x < -3, 1, 0)


def test_traced_branches_and_math_functions_match_numeric_evaluation():
    class Branching(RandomWalk):
        def transition(self, x, p):
            if p.t % 2 == 0:
                return sbmi.Normal(0, sd=3)
            return sbmi.Normal(evaluate_piecewise(x, p.noise), var=1)

    equations, x = Branching().equations(), np.linspace(-4, 4, 33)
    for rate in (0.5, 2):
        odd, even = (equations.at([rate], [x], [t, 1, 0]) for t in (1, 2))
        np.testing.assert_allclose(odd(equations.transition.mean)[0], [evaluate_piecewise(value, rate) for value in x])
        np.testing.assert_array_equal(even(equations.transition.covariance), 9)


@pytest.mark.parametrize(
    ("body", "expected_message"),
    [
        ("return sbmi.Normal(x, var=p.nois)", "Did you mean 'noise'"),
        ("return sbmi.Normal(float(x), var=1)", "NumPy's functions"),
        ("return sbmi.Normal(x, 1)", "pass exactly one of"),
        ("return sbmi.Normal(x + (p.t in {2, 3}), var=1)", "set or a dict"),
        ("return sbmi.Normal({2: 5}.get(p.t % 7, x), var=1)", "set or a dict"),
        ("return sbmi.Normal(np.spacing(x), var=1)", "spacing cannot be compiled"),
        ("return sbmi.Normal([x, x], var=[1, 2, 3])", "is incompatible with"),
        ("return sbmi.Normal(x, var=1", "SyntaxError"),
    ],
)
def test_model_error_reports_user_source_line(body, expected_message, tmp_path):
    path = write_model(tmp_path, body)
    with pytest.raises(sbmi.InputError, match=expected_message) as exc_info:
        sbmi.Engine(f"{path}:Mine")
    assert "line 8" in str(exc_info.value)
    assert len(str(exc_info.value).splitlines()) <= 3


def write_model(directory, body):
    (directory / "mine.py").write_text(f"""import numpy as np
import sbmi_framework as sbmi
class Mine(sbmi.Model):
    parameters = {{"noise": sbmi.Parameter(low=0, prior=2.0)}}
    def initial(self, p): return sbmi.Normal(1, var=0)
    def observation(self, x, p): return sbmi.Normal(x, var=p.noise)
    def transition(self, x, p):
        {body}
""")
    return directory / "mine.py"


def test_kernel_cache_is_reused_and_invalidated_by_edit(tmp_path):
    script = "from sbmi_framework import Engine\n"
    script += "print(Engine('mine.py:Mine', filter='ekf', correct=False).update(0.0).log_evidence)"

    def run_script():
        environment = os.environ | {"NUMBA_DEBUG_CACHE": "1"}
        command = [sys.executable, "-c", script]
        stdout = subprocess.run(
            command, cwd=tmp_path, env=environment, text=True, capture_output=True, check=True
        ).stdout
        return float(stdout.splitlines()[-1]), "saved" in stdout

    write_model(tmp_path, "return sbmi.Normal(np.sin(x), var=1)")
    run_script()
    assert run_script() == (pytest.approx(stats.norm(math.sin(1), math.sqrt(3)).logpdf(0)), False)
    write_model(tmp_path, "return sbmi.Normal(np.cos(x), var=1)")
    assert run_script()[0] == pytest.approx(stats.norm(math.cos(1), math.sqrt(3)).logpdf(0))


def test_kernels_compile_without_writable_cache_directory(monkeypatch):
    from numba.core import caching

    from sbmi_framework.numerics.jit import jit

    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    assert jit(lambda a: 2 * a)(21) == 42


def test_irregular_time_steps_reach_the_model():
    times, y = np.array([3.0, 3.5, 7, 7.1]), np.array([0.3, -1, 2, 2.2])
    elapsed = 0.5 + times - times[0]
    exact = stats.multivariate_normal(cov=1 + np.minimum.outer(elapsed, elapsed) + 0.4 * np.eye(4)).logpdf(y)
    engine = sbmi.Engine(RandomWalk, {"noise": 0.4}).update(y[:1], time=times[:1]).update(y[1:], time=times[1:])
    assert engine.log_evidence == pytest.approx(exact)
    dates = np.datetime64("2024-01-01") + (times * 1440).round().astype("timedelta64[m]")
    assert sbmi.Engine(RandomWalk, {"noise": 0.4}).update(y, time=dates).log_evidence == pytest.approx(exact)
    with pytest.raises(sbmi.InputError, match=r"Observation 5.*not after the last processed time"):
        engine.update(1.0, time=7.1)
    with pytest.raises(sbmi.InputError, match="needs `time` too"):
        engine.update(1.0)
    assert sbmi.Engine(RandomWalk, {"noise": 0.4}).update(pd.Series(y, index=dates)).log_evidence == pytest.approx(
        exact
    )


@pytest.mark.parametrize("periods", [(4,), [4.0], np.array([4])], ids=["tuple", "list", "array"])
def test_declared_periods_insert_missing_values_for_absent_dates(periods):
    model = type("Quarterly", (RandomWalk,), {"periods": periods})
    dates = pd.date_range("2020-01-01", periods=12, freq="QS").delete(5)
    assert sbmi.Engine(model, {"noise": 1}).update(np.arange(11.0), time=dates).observations == 12


@pytest.mark.parametrize("periods", [12, None, "monthly", ["winter", "summer"]])
def test_invalid_periods_are_rejected(periods):
    with pytest.raises(sbmi.InputError, match=r"`Model\.periods` must list"):
        sbmi.Engine(type("Monthly", (RandomWalk,), {"periods": periods}))


def test_parameter_without_default_prior_requires_prior():
    class WithoutPrior(RandomWalk):
        parameters = {"noise": sbmi.Parameter(low=0)}

    with pytest.raises(sbmi.InputError, match="noise needs a prior"):
        sbmi.Engine(WithoutPrior)


def test_math_function_in_closure_is_traced():
    from math import cos

    class Local(RandomWalk):
        def transition(self, x, p):
            return sbmi.Normal(cos(x), var=1)

    equations = Local().equations()
    assert equations.at([1.0], [0.3])(equations.transition.mean)[0] == pytest.approx(cos(0.3))


def test_random_draw_inside_model_is_rejected():
    rng = np.random.default_rng(0)

    class WithRandomDraw(RandomWalk):
        def transition(self, x, p):
            return sbmi.Normal(x + rng.normal(), var=1)

    with pytest.raises(sbmi.InputError, match=r"(?s)in transition.*draw no random numbers"):
        sbmi.Engine(WithRandomDraw)
