"""Test the examples in examples/panels, which have many parameters."""

import json
import runpy

import numpy as np
import pytest

from tests.oracles import LEVELS, ROOT


def load_example(name):
    return runpy.run_path(str(ROOT / "examples/panels" / f"{name}.py"))


def test_factor_model_matches_exact_posterior(capsys):
    result = load_example("factor")["main"]().result()
    exact = json.loads((ROOT / "tests/data/reference/macro_factor.json").read_text())["exact"]
    transforms = {"log": np.log, "identity": np.asarray, "logit(-1, 1)": lambda x: 2 * np.arctanh(x)}
    for name, exact_marginal in exact["parameters"].items():
        transform = transforms[exact_marginal["scale"]]
        actual, expected = (
            transform(result.posterior.quantile(name, LEVELS)),
            transform(list(exact_marginal["quantiles"].values())),
        )
        np.testing.assert_allclose(actual, expected, rtol=0, atol=0.1 * exact_marginal["sd_on_scale"])
    assert result.log_evidence == pytest.approx(exact["log_evidence"], abs=0.05)
    draws = result.posterior.draw(20_000, seed=0)
    explained_fraction = draws["loading_3"] ** 2 / (draws["loading_3"] ** 2 + draws["obs_var_3"])
    actual = result.posterior.quantile("employment_explained", LEVELS)
    np.testing.assert_allclose(actual, np.quantile(explained_fraction, LEVELS), atol=0.1 * explained_fraction.std())
    assert "employment_explained" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
def test_yield_curve_reports_simulation_without_data_file(capsys):
    posterior = load_example("yield_curve")["main"](["--quick"]).posterior
    assert "simulated" in capsys.readouterr().out.splitlines()[0]
    assert len(posterior.names) == 16
    low, high = posterior.quantile("hump_in_months", [0.001, 0.999])
    assert low < 1.7933 / 0.06 < high


def test_yield_curve_error_names_missing_column(tmp_path, capsys):
    (tmp_path / "yields.csv").write_text("m3,m6\n1,2\n")
    with pytest.raises(SystemExit):
        load_example("yield_curve")["main"]([str(tmp_path / "yields.csv")])
    assert "m12" in capsys.readouterr().err
