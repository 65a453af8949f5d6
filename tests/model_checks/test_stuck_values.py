import numpy as np
import pytest

from sbmi_framework.model_checks.stuck_values import RunStatistics

ROW_COUNT = 3000
SIMULATORS = {
    "rounded random walk": lambda rng: np.round(rng.normal(0, 0.1, ROW_COUNT).cumsum() + rng.normal(0, 0.1, ROW_COUNT)),
    "intermittent demand": lambda rng: rng.poisson(0.1, ROW_COUNT),
    "seasonal counts": lambda rng: rng.poisson(np.exp(3 * np.cos(np.arange(ROW_COUNT) / 60))),
    "zero at night": lambda rng: np.maximum(np.sin(np.arange(ROW_COUNT) * np.pi / 12), 0) * rng.random(ROW_COUNT),
    "constant": lambda rng: np.ones(ROW_COUNT),
}


def list_stuck_runs(values):
    statistics = RunStatistics()
    return [(statistics.start_t, t) for t, value in enumerate(values.tolist(), 1) if statistics.add_value(t, value)]


@pytest.mark.parametrize("name", SIMULATORS)
def test_natural_repeats_are_not_stuck(name):
    assert [*list_stuck_runs(SIMULATORS[name](np.random.default_rng(seed))) for seed in range(5)] == []


@pytest.mark.parametrize("stuck_value", [0.0, 7.5])
def test_every_stuck_run_is_reported_once(stuck_value):
    values = np.random.default_rng(0).normal(size=900)
    values[300:360] = values[700:760] = stuck_value
    assert list_stuck_runs(values) == [(301, 305), (701, 705)]


def test_stuck_counts_are_reported():
    values = np.random.default_rng(0).poisson(20, 400)
    values[300:] = 50
    ((start_t, confirmed_t),) = list_stuck_runs(values)
    assert start_t == 301
    assert confirmed_t < 315
