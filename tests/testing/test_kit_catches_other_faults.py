"""For each property of the kinds other than filter and family, a faulty component that violates it."""

import itertools
import math

import attrs
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import sbmi_framework as sbmi
from sbmi_framework.testing import check, search
from sbmi_framework.testing.suites import SUITES
from sbmi_plugins.blocks.cycle import Cycle
from sbmi_plugins.blocks.level import Level
from sbmi_plugins.blocks.matern import Matern
from sbmi_plugins.grid_adapters.fixed import Fixed
from sbmi_plugins.grid_adapters.scatter import Scatter
from sbmi_plugins.grid_adapters.threshold import Threshold
from sbmi_plugins.initializers.inla import Inla
from sbmi_plugins.initializers.prior import FromPrior
from sbmi_plugins.interpolators.linear import Linear
from sbmi_plugins.models.growth import Growth
from sbmi_plugins.priors.normal import LogNormal, Normal
from sbmi_plugins.update_rules.bayes import Bayes
from sbmi_plugins.update_rules.bmi import Bmi

FAULTS = []
call_counter = itertools.count(1)


def make_fault_registrar(kind, default_base):
    """Return a function that registers a subclass of `base`, with `members` overridden, as violating a property."""

    def add_fault(class_name, property_name, expected_message, base=default_base, **members):
        FAULTS.append(
            pytest.param(
                kind, type(class_name, (base,), members), property_name, expected_message, id=f"{kind}-{class_name}"
            )
        )

    return add_fault


def zero_in_place(array, result):
    """Overwrite `array` with zeros, and return `result`."""
    array[...] = 0
    return result


add_prior_fault = make_fault_registrar("prior", LogNormal)
add_prior_fault("ReversedSupport", "has_an_interval_as_support", "support is", support=(math.inf, 0.0))
add_prior_fault(
    "MissingJacobian",
    "integrates_to_one",
    "total mass",
    log_density=lambda self, x: Normal(self.mean, self.sd).log_density(np.log(x)),
)
add_prior_fault(
    "Unnormalised", "integrates_to_one", "total mass", log_density=lambda s, x: LogNormal.log_density(s, x) + 0.01
)
add_prior_fault(
    "InverseSurvivalFunction",
    "quantiles_rise_within_the_support",
    "below",
    quantile=lambda s, p: LogNormal.quantile(s, 1 - p),
)
add_prior_fault(
    "VarianceForSd",
    "quantiles_agree_with_the_density",
    "mass below",
    quantile=lambda self, level: LogNormal(self.mean, self.sd**2).quantile(level),
)
add_prior_fault(
    "Flattens", "works_elementwise", "has shape", log_density=lambda s, x: LogNormal.log_density(s, x).ravel()
)

add_rule_fault = make_fault_registrar("rule", Bayes)
add_rule_fault("StringTerms", "declares_its_terms", "must be a tuple", terms="predictive")
add_rule_fault(
    "Undeclared", "returns_the_documented_shapes", "KeyError", increments=lambda _, terms: terms["observation"]
)
add_rule_fault("WrongSign", "agrees_with_bayes", "sum of", Bmi, increments=lambda _, terms: sum(terms.values()))
add_rule_fault(
    "Clips", "is_additive_if_it_says", "of the sum", increments=lambda _, terms: terms["predictive"].clip(-30)
)
add_rule_fault(
    "Centres",
    "treats_points_independently",
    "batch of one",
    increments=lambda _, t: t["predictive"] - t["predictive"].max(),
)
add_rule_fault(
    "MasksNanTerms",
    "isolates_a_broken_point",
    "gave the",
    increments=lambda _, terms: np.nan_to_num(terms["predictive"]),
)
add_rule_fault(
    "InPlace",
    "leaves_its_arguments_unchanged",
    "wrote",
    increments=lambda _, terms: zero_in_place(terms["predictive"], 0),
)
add_rule_fault(
    "Anneals", "keeps_nothing_between_calls", "different", increments=lambda _, t: t["predictive"] / next(call_counter)
)


def make_axiswise_propose(transform):
    return lambda _, check: sbmi.Proposal(check.grid.with_axes(map(transform, check.grid.axes)))


def bisect_cells(nodes):
    return np.union1d(nodes, (nodes[1:] + nodes[:-1]) / 2)


def extend_axis(nodes):
    return np.append(nodes, 2 * nodes[-1] - nodes[-2])


def shift_by_mean_log_posterior(_, check):
    shift = check.log_posterior.mean() * 1e-9
    return sbmi.Proposal(check.grid.with_axes(axis + shift for axis in check.grid.axes))


add_adapter_fault = make_fault_registrar("adapter", Fixed)
add_adapter_fault(
    "ReturnsInterval", "schedules_checks_ahead", "next_check returned 10", next_check=lambda _, observations: 10
)
add_adapter_fault(
    "Unsorted",
    "keeps_axes_ordered",
    "increasing",
    propose=make_axiswise_propose(lambda x: np.append(x, (x[0] + x[1]) / 2)),
)
add_adapter_fault(
    "Recomputes", "keeps_nodes_exactly", "became", propose=make_axiswise_propose(lambda nodes: (nodes + 0.1) - 0.1)
)
add_adapter_fault(
    "DropsTheMode", "keeps_the_mode", "the mode is at", propose=make_axiswise_propose(lambda nodes: nodes[1:])
)
add_adapter_fault(
    "IgnoresLimits", "stays_within_the_limits", "its limits are", propose=make_axiswise_propose(extend_axis)
)
add_adapter_fault("IgnoresMemory", "fits_in_memory", "most_points is", propose=make_axiswise_propose(bisect_cells))
add_adapter_fault(
    "DropsBasis",
    "changes_frame_only_if_affordable",
    "new frame",
    propose=lambda _, check: sbmi.Proposal(sbmi.Grid(check.grid.axes)),
)
add_adapter_fault(
    "AveragesInfinities", "copes_with_points_without_weight", "finite", propose=shift_by_mean_log_posterior
)
add_adapter_fault(
    "Oscillates",
    "reaches_a_fixed_point",
    "still changing",
    settles=True,
    propose=make_axiswise_propose(lambda nodes: extend_axis(nodes) if len(nodes) % 2 else nodes[:-1]),
)
add_adapter_fault(
    "GrowsWithoutBound", "does_not_grow_for_ever", "grid grew", propose=make_axiswise_propose(extend_axis)
)
add_adapter_fault(
    "InPlace",
    "leaves_its_arguments_unchanged",
    "wrote",
    propose=lambda _, check: zero_in_place(check.log_posterior, sbmi.Proposal(check.grid)),
)
add_adapter_fault(
    "Stateful",
    "keeps_nothing_between_calls",
    "different",
    propose=make_axiswise_propose(lambda nodes: nodes + next(call_counter)),
)


def make_restricted_propose(restrict):
    """Return the `propose` of `Threshold`, with `restrict(new_nodes, old_nodes)` applied to each axis."""

    def propose(self, check):
        axes = map(restrict, Threshold.propose(self, check).grid.axes, check.grid.axes, strict=True)
        return sbmi.Proposal(check.grid.with_axes(axes))

    return propose


add_threshold_fault = make_fault_registrar("adapter", Threshold)
add_threshold_fault(
    "FixedUpperEdge",
    "extends_each_edge",
    "mean",
    propose=make_restricted_propose(lambda new, old: np.union1d(new[new <= old[-1]], old)),
)
add_threshold_fault(
    "FixedLowerEdge",
    "extends_each_edge",
    "mean",
    propose=make_restricted_propose(lambda new, old: np.union1d(new[new >= old[0]], old)),
)
add_threshold_fault(
    "NeverSplits",
    "resolves_a_narrow_posterior",
    "ends with 9 nodes",
    propose=make_restricted_propose(lambda new, old: old),
)
add_threshold_fault(
    "TrimsTooMuch", "keeps_the_posterior_mass", "excludes", propose=make_restricted_propose(lambda new, old: old[1:])
)
add_threshold_fault(
    "DropsTheFlag", "reports_an_exceeded_budget", "is false", propose=make_restricted_propose(lambda new, old: new)
)
add_threshold_fault(
    "ChecksTooRarely",
    "fits_near_the_exact_posterior",
    "sd from",
    next_check=lambda _, observations: observations + 1000,
)


def make_interpolate(log_likelihood=lambda values: values, state=lambda values: values):
    def interpolate(self, known, target, log_prior):
        interpolated = Linear.interpolate(self, known, target, log_prior)
        return log_likelihood(interpolated[0]), state(interpolated[1])

    return interpolate


def interpolate_unbounded_spline(self, known, target, log_prior):
    values = np.concatenate([known.log_likelihood[None], known.state])
    for axis, (nodes, targets) in enumerate(zip(known.grid.axes, target.axes, strict=True), start=1):
        values = CubicSpline(nodes, values, axis=axis)(targets)
    return values[0], values[1:]


def zero_at_new_points(self, known, target, log_prior):
    log_likelihood, state = Linear.interpolate(self, known, target, log_prior)
    return log_likelihood, state * (target.positions_in(known.grid) >= 0).reshape(target.shape)


def mirror_within_cells(self, known, target, log_prior):
    axes = []
    for nodes, targets in zip(known.grid.axes, target.axes, strict=True):
        left = np.searchsorted(nodes, targets).clip(1) - 1
        axes.append(np.where(np.isin(targets, nodes), targets, nodes[left] + nodes[left + 1] - targets))
    return Linear.interpolate(self, known, target.with_axes(axes), log_prior)


add_interpolator_fault = make_fault_registrar("interpolator", Linear)
add_interpolator_fault("Flat", "returns_the_documented_shapes", "has shape", interpolate=make_interpolate(np.ravel))
add_interpolator_fault(
    "Smooths", "is_exact_at_existing_points", "existing points", interpolate=make_interpolate(lambda x: 0.999 * x)
)
add_interpolator_fault(
    "ZeroStateAtNewPoints", "follows_a_smooth_surface", "of the state", interpolate=zero_at_new_points
)
add_interpolator_fault(
    "CapsAtZero", "ignores_a_constant", "minus the constant", interpolate=make_interpolate(lambda x: np.minimum(x, 0))
)
add_interpolator_fault(
    "Overshoots", "does_not_invent_evidence", "true maximum", interpolate=interpolate_unbounded_spline
)
add_interpolator_fault("SwappedWeights", "reproduces_a_plane", "The log likelihood", interpolate=mirror_within_cells)
add_interpolator_fault(
    "RejectsNewPoints", "fits_near_the_exact_posterior", "sd from", interpolate=make_interpolate(lambda x: x - 30)
)
add_interpolator_fault("ZeroStates", "gives_valid_filter_states", "spans", interpolate=zero_at_new_points)
add_interpolator_fault(
    "DecreasingBudget", "replay_budget_never_shrinks", "budgets", replay_budget=lambda _, work: 1e6 / (1 + work)
)
add_interpolator_fault(
    "InPlace",
    "leaves_its_arguments_unchanged",
    "`known`",
    interpolate=lambda _, known, target, log_prior: zero_in_place(known.state, None),
)
add_interpolator_fault(
    "Stateful",
    "keeps_nothing_between_calls",
    "different",
    interpolate=make_interpolate(lambda x: x + next(call_counter)),
)


def make_first_grid(get_bounds):
    return lambda _, space, size, log_posterior: sbmi.Grid(
        np.linspace(*get_bounds(dimension), size) for dimension in space.dimensions.values()
    )


def shift_grid_by_log_posterior(self, space, size, log_posterior):
    grid = FromPrior.first_grid(self, space, size, log_posterior)
    return grid.with_axes(axis + 0 * log_posterior(grid.points).sum() for axis in grid.axes)


def get_natural_quantiles(dimension):
    return dimension.prior.quantile(np.array([0.01, 0.99]))


add_initializer_fault = make_fault_registrar("initializer", FromPrior)
add_initializer_fault("Fractional", "declares_its_warm_up", "warm_up is", warm_up=2.5)
add_initializer_fault(
    "IgnoresSize",
    "gives_the_size_asked_for",
    "has shape",
    first_grid=lambda self, space, size, log_posterior: FromPrior.first_grid(self, space, 4, log_posterior),
)
add_initializer_fault("OneAxis", "copes_without_parameters", "has shape", first_grid=lambda *_: sbmi.Grid([range(5)]))
add_initializer_fault(
    "IgnoresLimits", "stays_within_the_limits", "beyond its limits", first_grid=make_first_grid(lambda _: (-300, 300))
)
add_initializer_fault(
    "NaturalUnits", "covers_the_mode", "whose mode is at", first_grid=make_first_grid(get_natural_quantiles)
)
add_initializer_fault(
    "AddsInfinities", "copes_with_points_without_weight", "finite", first_grid=shift_grid_by_log_posterior
)
add_initializer_fault(
    "Unseeded",
    "keeps_nothing_between_calls",
    "different",
    first_grid=make_first_grid(lambda _: (0, next(call_counter))),
)
add_initializer_fault(
    "SkipsTheFirstRow",
    "likelihood_reduces_to_kalman",
    "should be",
    Inla,
    log_likelihood=lambda self, equations, points, rows: Inla.log_likelihood(self, equations, points, rows[-1:]),
)


def make_laplace(x, constant=-math.log(2), **moments):  # noqa: B008
    return sbmi.LogDensity(lambda y: constant - abs(y - x), **moments)


add_model_fault = make_fault_registrar("model", Growth)
add_model_fault(
    "Random",
    "records_the_same_equations_each_time",
    "other numbers",
    initial=lambda _, p: sbmi.Normal(next(call_counter), var=1),
)


def record_with_new_value(self):
    """Each call traces consistently, so only the comparison of two calls can detect the changing value."""
    return Growth.equations(self, {"obs_var": next(call_counter)})


add_model_fault(
    "StatefulBetweenCalls", "records_the_same_equations_each_time", "Two calls", equations=record_with_new_value
)
add_model_fault("UnusedInput", "uses_every_input", "price", inputs=("price",))
add_model_fault(
    "WrongStationaryVariance",
    "starts_from_its_stationary_covariance",
    "After one step",
    initial=lambda _, p: sbmi.Normal(0, var=p.state_var / (1 - 0.8)),
    transition=lambda _, x, p: sbmi.Normal(0.8 * x, var=p.state_var),
)
add_model_fault("Typo", "uses_every_parameter", "obs_var", observation=lambda _, x, p: sbmi.Normal(x, var=p.state_var))
add_model_fault(
    "NegativeVariancePrior",
    "default_priors_lie_in_range",
    "extends beyond",
    parameters=Growth.parameters | {"obs_var": sbmi.Parameter(low=0, prior="normal(1, 1)")},
)
add_model_fault(
    "AlwaysCopies", "fills_its_defaults_once", "returned a new", with_defaults=lambda self, data: attrs.evolve(self)
)
add_model_fault(
    "LogVariance",
    "has_valid_variances",
    "negative variance",
    transition=lambda _, x, p: sbmi.Normal(x, var=np.log(p.state_var)),
)
add_model_fault(
    "Unnormalised",
    "observation_density_integrates_to_one",
    "total probability",
    observation=lambda _, x, p: make_laplace(x, 0),
)
add_model_fault(
    "WrongVariance",
    "observation_moments_match_its_density",
    "declared variance",
    observation=lambda _, x, p: make_laplace(x, mean=x, var=1),
)
add_model_fault(
    "FractionalTrials",
    "accepts_its_own_simulations",
    "integer number of trials",
    observation=lambda _, x, p: sbmi.Binomial(2.5, logit=x),
)
add_model_fault(
    "NoNoiseAnywhere",
    "can_be_filtered",
    "gave the log likelihood",
    initial=lambda _, p: sbmi.Normal(0, var=0),
    transition=lambda _, x, p: sbmi.Normal(x, var=0),
    observation=lambda _, x, p: sbmi.Normal(x, var=0),
)

add_block_fault = make_fault_registrar("block", Cycle)
add_block_fault(
    "Random",
    "records_the_same_equations_each_time",
    "other numbers",
    contribution=lambda _, x, p: next(call_counter) * x[0],
)
add_block_fault(
    "UnusedParameter", "uses_every_parameter", "unused", parameters=Cycle.parameters | {"unused": sbmi.Parameter(0, 1)}
)
add_block_fault(
    "Explosive",
    "default_priors_lie_in_range",
    "extends beyond",
    parameters=Cycle.parameters | {"damping": sbmi.Parameter(0, 1, "uniform(0, 2)")},
)
add_block_fault(
    "AlwaysCopies", "fills_its_defaults_once", "returned a new", with_defaults=lambda self, data: attrs.evolve(self)
)
add_block_fault(
    "WrongSign",
    "has_valid_variances",
    "negative variance",
    initial=lambda _, p: sbmi.Normal([0, 0], var=p.cycle_var / (p.damping**2 - 1)),
)
add_block_fault("UnusedInput", "uses_every_input", "price", inputs=("price",))
add_block_fault(
    "UnsquaredDamping",
    "starts_from_its_stationary_covariance",
    "After one step",
    initial=lambda _, p: sbmi.Normal([0, 0], var=p.cycle_var / (1 - p.damping)),
)


class IndefiniteCoupling(sbmi.Block.Coupling):
    parameters = {}

    def initial(self, copies, p):
        return sbmi.Normal([0] * 2 * len(copies), var=1)

    def transition(self, copies, p):
        mean = [*copy.block.transition(copy.x, copy.p).mean for copy in copies]
        return sbmi.Normal(mean, var=(2 - np.eye(len(mean))) * copies[0].p.cycle_var * copies[1].p.cycle_var)


add_block_fault(
    "IndefiniteCoupling",
    "couples_two_series",
    "`transition`",
    couple=lambda _, series_count: IndefiniteCoupling() if series_count > 1 else None,
)
add_block_fault("WrongPeriod", "repeats_after_its_period", "no harmonic of 5", periods=(5,))
add_block_fault(
    "UncoupledState",
    "contribution_sees_its_states",
    "never affect",
    transition=lambda _, x, p: sbmi.Normal(p.damping * x, var=p.cycle_var),
)
add_block_fault("Overflows", "can_be_filtered", "gave the log likelihood", contribution=lambda _, x, p: math.inf * x[0])
add_block_fault("Squared", "contribution_sees_its_states", "not linear", contribution=lambda _, x, p: x[0] ** 2)
add_block_fault(
    "IgnoresStates", "contribution_sees_its_states", "none of the states", contribution=lambda _, x, p: p.damping
)
add_block_fault(
    "RenamesItself",
    "can_be_renamed_and_repeated",
    "renamed twice",
    named_states=lambda self, x, p: {f"{self.name}_component": x[0]},
)
add_block_fault(
    "FixedUnits",
    "defaults_follow_the_units",
    "times as large",
    parameters=Cycle.parameters | {"cycle_var": sbmi.Parameter(low=0, prior="log_normal(0, 3)")},
)
add_block_fault(
    "FixedStart",
    "defaults_follow_the_units",
    "ignores the data",
    Level,
    with_defaults=lambda self, data: self if self.start_var else attrs.evolve(self, start=0, start_var=1e6),
)
add_block_fault(
    "SdAsInitialVariance",
    "defaults_follow_the_units",
    "initial means and sds",
    Level,
    with_defaults=lambda self, data: self if self.start_var else attrs.evolve(self, start=0, start_var=data.step),
)
add_block_fault(
    "Renamed", "keeps_its_names_in_continuous_time", "become", Level, in_continuous_time=lambda s: Matern(name=s.name)
)
add_block_fault(
    "SdForVariance",
    "steps_add_up",
    "covariance",
    Level,
    transition=lambda self, x, p: sbmi.Normal(x, var=p.level_var * p.dt**2),
    in_continuous_time=sbmi.Block.in_continuous_time,
)


add_scatter_fault = make_fault_registrar("adapter", Scatter)
add_scatter_fault("TooFewPoints", "keeps_enough_points", "size returned 2", size=lambda self, dimensions, costly: 2)
add_scatter_fault("NeverRefits", "finds_a_narrow_posterior", "refit converged", refit=lambda self, check: None)
add_scatter_fault(
    "Unnormalised",
    "draws_from_its_density",
    "The mass is",
    log_density=lambda self, law, points: Scatter.log_density(self, law, points) + 0.2,
)
add_scatter_fault("ReturnsList", "refits_without_most_points", "must be an array", refit=lambda self, check: [1.0])
add_scatter_fault(
    "MutatesCheck",
    "leaves_its_check_unchanged",
    "wrote into",
    refit=lambda self, check: zero_in_place(check.points, None),
)
add_scatter_fault(
    "DependsOnCallCount",
    "refits_alike_each_time",
    "different result",
    refit=lambda self, check: np.array([1.0 * next(call_counter)]),
)
add_rule_fault(
    "ShortHorizon",
    "retains_a_share_of_the_past",
    "cumulative retention",
    sbmi.FadingRule,
    terms=("predictive",),
    increments=Bayes.increments,
    retention=lambda self, t, dt: 0.99**dt,
    horizon=lambda self: 100,
)


@attrs.frozen
class CallableOption(Cycle):
    weight: object = math.sqrt


FAULTS.append(pytest.param("block", CallableOption, "can_be_saved", "cannot be rebuilt", id="block-CallableOption"))


@pytest.mark.parametrize(("kind", "faulty_component", "property_name", "expected_message"), FAULTS)
def test_faulty_component_fails_property(kind, faulty_component, property_name, expected_message, monkeypatch):
    # Any counterexample suffices here; test_kit_reports.py covers shrinking.
    monkeypatch.setattr(search, "_MAX_SHRINK_TRIALS", 0)
    (outcome,) = check(kind, faulty_component, only=[property_name])
    assert outcome.status == "failed"
    assert expected_message in outcome.reason


@pytest.mark.parametrize("kind", sorted(set(SUITES) - {"filter", "family"}))
def test_every_property_has_a_fault_case(kind):
    assert {fault.values[2] for fault in FAULTS if fault.values[0] == kind} == set(SUITES[kind])
