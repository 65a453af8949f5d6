"""Format 1 checkpoints, which every release must open. If a test fails, fix the reader and keep the fixtures.

Each holds the start of the Nile series, under the settings and priors that its test specifies.
"""

import numpy as np
import pytest
from scipy import stats

import sbmi_framework as sbmi
from tests.oracles import (
    ROOT,
    BruteForcePosterior,
    compute_local_level_log_likelihood,
    compute_reference_error,
    load_reference_case,
)

FIXTURE_DIRECTORY = ROOT / "tests/data/checkpoints"


@pytest.fixture
def flow():
    return load_reference_case("nile_prior3")[1]["flow"].to_numpy(float)


@pytest.mark.parametrize(("name", "stored_count"), [("kalman", 60), ("warm_up", 5)])
def test_kalman_checkpoint_resumes_to_exact_posterior(flow, name, stored_count):
    case = load_reference_case("nile_prior3")[0]
    engine = sbmi.load(FIXTURE_DIRECTORY / f"v1_{name}.sbmi")
    assert engine.observations == stored_count
    engine.update(flow[stored_count:])
    assert compute_reference_error(case, engine.posterior) < 0.02
    assert engine.log_evidence == pytest.approx(case["exact"]["log_evidence"], abs=0.01)
    assert engine.trace()["t"].tolist() == [25, 50, 75, 100]
    assert engine.trace()["y"].tolist() == flow[24::25].tolist()


def test_point_mass_checkpoint_resumes_to_exact_posterior(flow):
    """The checkpoint has no history, so the result depends only on the stored lattices."""

    def compute_log_posterior(points):
        obs_var = np.exp(points[0])
        log_likelihood = compute_local_level_log_likelihood(flow, obs_var, np.full_like(obs_var, 1500), 1000.0, 1e4)
        return log_likelihood + stats.lognorm(0.4, scale=15000).logpdf(obs_var) + points[0]

    exact = BruteForcePosterior(compute_log_posterior, [(5, 15)], 400)
    engine = sbmi.load(FIXTURE_DIRECTORY / "v1_point_mass.sbmi")
    assert (engine.observations, engine.result().settings["filter"]) == (60, "point_mass(nodes=64)")
    engine.update(flow[60:])
    assert exact.compute_quantile_error(engine.posterior, {"obs_var": np.log}) < 0.02
    assert engine.log_evidence == pytest.approx(exact.log_evidence, abs=0.01)


class NileLevel(sbmi.Model):
    parameters = {"obs_var": sbmi.Parameter(low=0), "state_var": sbmi.Parameter(low=0)}

    def initial(self, p):
        return sbmi.Normal(1000, var=1e4)

    def transition(self, x, p):
        return sbmi.Normal(x, var=p.state_var)

    def observation(self, x, p):
        return sbmi.Normal(x, var=p.obs_var)


def test_stored_probes_accept_reimplemented_model(flow):
    engine = sbmi.load(FIXTURE_DIRECTORY / "v1_kalman.sbmi", NileLevel).update(flow[60:])
    assert compute_reference_error(load_reference_case("nile_prior3")[0], engine.posterior) < 0.02
