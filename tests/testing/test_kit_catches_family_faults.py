"""For each family property, a faulty family that violates it."""

import itertools
import math

import attrs
import numpy as np
import pytest

import sbmi_framework as sbmi
from sbmi_framework.numerics import Gaussian, substitute, where
from sbmi_framework.testing import check
from sbmi_framework.testing.suites import SUITES
from sbmi_plugins.families.counts import Poisson
from sbmi_plugins.families.gamma import Gamma, GammaLaw
from sbmi_plugins.families.normal import Normal

FAULTS = []
call_counter = itertools.count(1)


def add_fault(class_name, property_name, expected_message, base=Gamma, **members):
    """Register a subclass of `base`, with `members` overridden, as violating `property_name`."""
    FAULTS.append(pytest.param(type(class_name, (base,), members), property_name, expected_message, id=class_name))


def add_distribution_fault(class_name, property_name, expected_message, **members):
    """Register a gamma family whose distribution has `members` overridden."""
    distribution_class = type(class_name, (GammaLaw,), members)
    add_fault(
        class_name,
        property_name,
        expected_message,
        observation=lambda self, s, p: distribution_class(*attrs.astuple(Gamma.observation(self, s, p))),
    )


add_fault(
    "Stateful",
    "records_the_same_equations_each_time",
    "other numbers",
    Normal,
    observation=lambda self, s, p: sbmi.Normal(s + next(call_counter), var=p.obs_var),
)
add_fault(
    "VectorObservation",
    "records_the_same_equations_each_time",
    "one number",
    observation=lambda self, s, p: sbmi.Normal([s, s], var=p.shape),
)
add_fault("UnusedParameter", "uses_every_parameter", "No distribution uses shape", observation=Poisson.observation)
add_fault(
    "PriorOutOfRange",
    "default_priors_lie_in_range",
    "beyond",
    parameters={"shape": sbmi.Parameter(0, prior="normal(1, 1)")},
)
add_fault(
    "NegativeVariance", "has_valid_variances", "negative", observation=lambda self, s, p: sbmi.Normal(s, var=-p.shape)
)
add_fault(
    "Unnormalised",
    "observation_density_integrates_to_one",
    "total probability",
    observation=lambda self, s, p: sbmi.LogDensity(lambda y: -p.shape * abs(y - s)),
)
add_distribution_fault(
    "PoissonVariance",
    "observation_moments_match_its_density",
    "declared variance",
    moments=lambda self: Gaussian(mean := GammaLaw.moments(self).mean, mean[None]),
)
add_distribution_fault(
    "DrawsLogs", "accepts_its_own_simulations", "positive", draw=lambda s, noise: np.log(GammaLaw.draw(s, noise))
)
add_distribution_fault(
    "NanDensity", "can_be_filtered", "log likelihood", log_density=lambda s, y: np.log(-y[0]) * s.log_mean
)
add_fault("UnusedInput", "uses_every_input", "exposure", inputs=("exposure",))
add_distribution_fault(
    "OverflowsForLargeValues",
    "stays_normalised_far_from_zero",
    "total probability",
    log_density=lambda self, y: where(y[0] > 170, -math.inf, GammaLaw.log_density(self, y)),
)
add_fault("UndeclaredCounts", "says_whether_it_counts", "counts is False", Poisson, counts=False)
add_distribution_fault(
    "ImputesMissingValues",
    "ignores_a_gap",
    "log density of a missing value",
    log_density=lambda self, y: substitute(GammaLaw.log_density(self, y), y, [where(y[0] == y[0], y[0], 1)]),
)
add_distribution_fault(
    "RejectsMissingValues", "ignores_a_gap", "rejected", support=lambda self, y: [(y[0] > 0, "positive")]
)
add_distribution_fault(
    "SurvivalFunction",
    "draws_and_cdf_follow_the_density",
    "distribution function",
    cdf=lambda self, y, values: 1 - GammaLaw.cdf(self, y, values),
)
add_distribution_fault(
    "InflatedDraws", "draws_and_cdf_follow_the_density", "draws", draw=lambda s, noise: 1.3 * GammaLaw.draw(s, noise)
)
add_fault("NoLink", "link_recovers_the_signal", "median", link=sbmi.Family.link)
add_fault("LogOfZero", "link_recovers_the_signal", "infinity", Poisson, link=Gamma.link)
add_fault(
    "IgnoresSignal",
    "link_recovers_the_signal",
    "median",
    Normal,
    observation=lambda s, _, p: sbmi.Normal(1, var=p.obs_var),
)


@attrs.frozen
class CallableOption(Gamma):
    weight: object = math.sqrt


FAULTS.append(pytest.param(CallableOption, "can_be_saved", "cannot be rebuilt", id="CallableOption"))


@pytest.mark.parametrize(("faulty_family", "property_name", "expected_message"), FAULTS)
def test_faulty_family_fails_property(faulty_family, property_name, expected_message):
    (outcome,) = check("family", faulty_family, only=[property_name])
    assert outcome.status == "failed"
    assert expected_message in outcome.reason


def test_every_property_has_a_fault_case():
    assert {case.values[1] for case in FAULTS} == set(SUITES["family"])
