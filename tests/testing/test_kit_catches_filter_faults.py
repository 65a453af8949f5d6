"""For each filter property, a faulty filter that violates it."""

import itertools
import math
import time

import numpy as np
import pytest

import sbmi_framework as sbmi
from sbmi_framework.testing import check, search
from sbmi_framework.testing.suites import SUITES
from sbmi_plugins.filters.ekf import Extended
from sbmi_plugins.filters.kalman import Kalman
from tests.noisy_cases import create_bootstrap_class

FAULTS = []


def register_fault(property_name, expected_message):
    """Return a class decorator that registers a filter as violating `property_name`."""

    def register(faulty_filter):
        FAULTS.append(pytest.param(faulty_filter, property_name, expected_message, id=faulty_filter.__name__))
        return faulty_filter

    return register


class HookedKalman(Kalman):
    """The Kalman filter, with a hook before `advance` and one after."""

    def preprocess(self, equations, parameters, state, rows):
        return parameters, state, rows

    def postprocess(self, equations, rows, state, terms):
        return state, terms

    def advance(self, equations, parameters, state, rows, terms):
        arguments = self.preprocess(equations, parameters, state, rows)
        return self.postprocess(equations, rows, *Kalman().advance(equations, *arguments, terms))


@register_fault("declares_what_it_offers", "terms must")
class MisspeltTerm(Kalman):
    terms = ("prediction",)


@register_fault("accepts_a_model", "rejects all")
class RejectsEveryModel(Kalman):
    def refusal(self, equations):
        return "it rejects every model"


@register_fault("returns_the_documented_shapes", "has shape")
class TermsWithAnExtraAxis(HookedKalman):
    def postprocess(self, equations, rows, state, terms):
        return state, {name: values[None] for name, values in terms.items()}


@register_fault("gives_a_term_alone", "With one term requested")
class WrongSingleTerm(HookedKalman):
    def postprocess(self, equations, rows, state, terms):
        return state, {name: values + (len(terms) == 1) for name, values in terms.items()}


@register_fault("starts_from_the_initial_law", "the covariance")
class DiffuseStart(Kalman):
    def initial_state(self, equations, parameters):
        mean, covariance = self.moments(equations, Kalman().initial_state(equations, parameters))
        return self.pack(mean, 10 * covariance)


@register_fault("reduces_to_kalman", "The update with row 1 is wrong in its log density")
class DroppedNormalisingConstant(HookedKalman):
    def postprocess(self, equations, rows, state, terms):
        return state, terms | {"predictive": terms["predictive"] + len(rows) * math.log(2 * math.pi) / 2}


@register_fault("reduces_to_kalman", "observation + state_prediction - state_filtering")
class SwappedStateTerms(HookedKalman):
    def postprocess(self, equations, rows, state, terms):
        swapped = {"state_prediction": terms["state_filtering"], "state_filtering": terms["state_prediction"]}
        return state, terms | swapped


@register_fault("reduces_to_kalman", "The predictive term")
class AbsoluteJitter(HookedKalman):
    """Adds a jitter that is negligible for data of order one, but not for data in small units."""

    def preprocess(self, equations, parameters, state, rows):
        mean, covariance = self.moments(equations, state)
        return parameters, self.pack(mean, covariance + 1e-9 * np.eye(len(mean))[..., None]), rows


@register_fault("reduces_to_kalman", "The predictive term")
class DropsCovariancesOfThirdState(HookedKalman):
    def preprocess(self, equations, parameters, state, rows):
        mean, covariance = self.moments(equations, state)
        covariance[2:, :2] = 0
        return parameters, self.pack(mean, covariance), rows


@register_fault("has_kalmans_moments", "the covariance")
class ReportsHalfTheCovariance(HookedKalman):
    def moments(self, equations, state):
        mean, covariance = Kalman().moments(equations, state)
        return mean, covariance / 2


@register_fault("handles_gaps", "With every observation missing")
class ReadsMissingAsZero(HookedKalman):
    def preprocess(self, equations, parameters, state, rows):
        return parameters, state, np.nan_to_num(rows)


@register_fault("handles_gaps", "The prediction for row 3 (1 of 1 values missing) is wrong")
class DropsMissingRows(HookedKalman):
    def preprocess(self, equations, parameters, state, rows):
        return parameters, state, rows[~np.isnan(rows).any(axis=1)]


@register_fault("handles_gaps", "The update with row 3 (1 of 2 values missing) is wrong; its prediction is right")
class DropsPartialRows(HookedKalman):
    def preprocess(self, equations, parameters, state, rows):
        rows = rows.copy()
        rows[np.isnan(rows).any(axis=1), -equations.observation_size :] = math.nan
        return parameters, state, rows


@register_fault("handles_a_known_initial_state", "LinAlgError")
class NeedsPositiveVariance(HookedKalman):
    def preprocess(self, equations, parameters, state, rows):
        np.linalg.cholesky(self.moments(equations, state)[1].T)
        return parameters, state, rows


@register_fault("is_exact_for_small_noise", "The prediction for row 1, or the initial state, is wrong")
class LagsTheTime(Extended):
    def advance(self, equations, parameters, state, rows, terms):
        return Extended().advance(equations, parameters, state, rows - np.eye(1, rows.shape[1]), terms)


@register_fault("fits_near_the_exact_posterior", "sd from the exact one")
class InflatesVariancesOfNonlinearModels(Extended):
    def advance(self, equations, parameters, state, rows, terms):
        factor = 1 if equations.is_linear_gaussian else 2
        return Extended().advance(equations, factor * parameters, state, rows, terms)


@register_fault("is_exact_where_it_says", "should be")
class FalselyExact(Extended):
    def is_exact(self, equations):
        return True


@register_fault("names_an_exact_reference", "is false for this model")
class InexactReference(Extended):
    def reference(self, equations):
        return Extended()


@register_fault("refines_towards_the_truth", "refined log likelihood")
class RefinesToZero(Extended):
    def refined_log_likelihood(self, equations, parameters, rows):
        return np.zeros(parameters.shape[1])


@register_fault("treats_points_independently", "should be")
class StateLeaksBetweenPoints(HookedKalman):
    def postprocess(self, equations, rows, state, terms):
        return 0.999 * state + 0.001 * np.roll(state, 1, axis=1), terms


@register_fault("is_unaffected_by_chunking", "calls")
class InflatesOncePerCall(HookedKalman):
    def preprocess(self, equations, parameters, state, rows):
        return parameters, 1.001 * state, rows


@register_fault("isolates_a_broken_point", "LinAlgError")
class RaisesForOnePoint(HookedKalman):
    def postprocess(self, equations, rows, state, terms):
        np.linalg.cholesky(np.nan_to_num(self.moments(equations, state)[1].T, nan=-1))
        return state, terms


@register_fault("isolates_a_broken_point", "for parameters that are NaN")
class MasksNanTerms(HookedKalman):
    def postprocess(self, equations, rows, state, terms):
        return state, {name: np.nan_to_num(values) for name, values in terms.items()}


@register_fault("leaves_its_arguments_unchanged", "wrote into its argument `state`")
class MutatesState(HookedKalman):
    def advance(self, equations, parameters, state, rows, terms):
        state[:], totals = Kalman().advance(equations, parameters, state, rows, terms)
        return state, totals


@register_fault("keeps_nothing_between_calls", "different result")
class DependsOnCallCount(HookedKalman):
    calls = itertools.count()

    def postprocess(self, equations, rows, state, terms):
        return state + 1e-12 * next(self.calls), terms


@register_fault("keeps_nothing_between_calls", "overwrote")
class ReusesOutputBuffer(HookedKalman):
    buffers = {}

    def postprocess(self, equations, rows, state, terms):
        buffer = self.buffers.setdefault(state.shape, state)
        buffer[:] = state
        return buffer, terms


@register_fault("is_safe_on_threads", "second thread")
class SharesScratchBuffer(HookedKalman):
    scratch = {}

    def postprocess(self, equations, rows, state, terms):
        self.scratch["state"] = state
        time.sleep(0.002)  # Simulates work that releases the GIL.
        return self.scratch["state"], terms


@register_fault("state_survives_a_round_trip", "After a round trip")
class OmitsConstrain(HookedKalman):
    constrain = sbmi.Filter.constrain


@register_fault("any_coordinates_give_a_valid_state", "negative variance")
class NegativeExtrapolatedVariance(HookedKalman):
    constrain, unconstrain = sbmi.Filter.constrain, sbmi.Filter.unconstrain


@register_fault("draws_follow_the_moments", "the covariance")
class DrawsTheMean(HookedKalman):
    def draw(self, equations, state, rng):
        return self.moments(equations, state)[0]


@register_fault("gives_each_rows_state", "In advance_with_states")
class ReversedStates(Kalman):
    def advance_with_states(self, equations, parameters, state, rows, terms):
        states, rowwise_terms = Kalman().advance_with_states(equations, parameters, state, rows, terms)
        return states[:, ::-1], rowwise_terms


@register_fault("gives_each_rows_terms", "In advance_rowwise")
class CumulativeTerms(Kalman):
    def advance_rowwise(self, equations, parameters, state, rows, terms):
        state, rowwise_terms = Kalman().advance_rowwise(equations, parameters, state, rows, terms)
        return state, {name: values.cumsum(axis=0) for name, values in rowwise_terms.items()}


@register_fault("samples_the_true_likelihood", "sampled log likelihood")
class UnderstatedStandardError(Extended):
    def sampled_log_likelihood(self, equations, parameters, rows):
        _, terms = self.advance(equations, parameters, self.initial_state(equations, parameters), rows, self.terms[:1])
        return terms["predictive"], np.full(parameters.shape[1], 1e-3)


_STREAMS_CALL = "equations.streams(parameters, "
_CONSTANT_WITH_PARTICLES = "    def with_particles(self, count):\n        return self\n\n"
# Case id: (property name, expected message, text in the noisy filter template, its replacement).
_NOISY_FAULTS = {
    "common_random_numbers": (
        "draws_from_the_streams",
        "Neighbouring",
        _STREAMS_CALL,
        "equations.streams(0 * parameters, ",
    ),
    "ignores_seed": (
        "draws_from_the_streams",
        "seed",
        "equations.streams",
        "attrs.evolve(equations, seed=0).streams",
    ),
    "mean_of_logs": (
        "has_no_bias",
        "The update is wrong",
        "log_weights.max(axis=0) + np.log(cumulative_weights[-1] / particle_count)",
        "log_weights.mean(axis=0)",
    ),
    "small_negative_bias": (
        "has_no_bias",
        "ratio to the exact",
        "[-1] / particle_count)",
        "[-1] / (particle_count + 3))",
    ),
    "same_stream_each_row": ("has_no_bias", "averaged over", "parameters, row[0])", "parameters, 1)"),
    "halved_covariance": (
        "has_no_bias",
        "covariance",
        "deviations) / self.particles",
        "deviations) / self.particles / 2",
    ),
    "degenerate_resampling": (
        "has_no_needless_noise",
        "resample",
        ".T[None]",
        ".T[None, np.arange(particle_count) // 50 * 50]",
    ),
    "constant_particle_count": (
        "gains_from_more_particles",
        "did not increase",
        "    def moments",
        _CONSTANT_WITH_PARTICLES + "    def moments",
    ),
}
FAULTS += [
    pytest.param(create_bootstrap_class(*replacement), property_name, expected_message, id=case_id)
    for case_id, (property_name, expected_message, *replacement) in _NOISY_FAULTS.items()
]


@pytest.mark.parametrize(("faulty_filter", "property_name", "expected_message"), FAULTS)
def test_faulty_filter_fails_property(faulty_filter, property_name, expected_message, monkeypatch):
    # With one generated example, the fixed examples must find the fault. test_kit_reports.py covers shrinking.
    monkeypatch.setattr(search, "_MAX_SHRINK_TRIALS", 0)
    (outcome,) = check("filter", faulty_filter, only=[property_name], examples=1)
    assert outcome.status == "failed"
    assert expected_message in outcome.reason


def test_every_property_has_a_fault_case():
    assert {fault.values[1] for fault in FAULTS} == set(SUITES["filter"])
