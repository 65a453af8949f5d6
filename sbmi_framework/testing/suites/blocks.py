"""Conformance properties of a block. Most are model properties, applied to a formula with only that block."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from ...checkpoints.components import can_be_rebuilt
from ...contracts import Prior
from ...inference.options import as_prior
from ...models.block import Block
from ...models.formula import Formula
from ...models.parameters import DataScale
from ...models.vectors import expand_parameters
from ...numerics import Array, depends_on, jacobian
from .. import strategies
from ..fixed_problems import make_fixed_points
from ..suite import require, require_close
from . import models
from .models import evaluate_dynamics

_MODEL_PROPERTIES = (
    "records_the_same_equations_each_time",
    "uses_every_parameter",
    "uses_every_input",
    "default_priors_lie_in_range",
    "fills_its_defaults_once",
    "has_valid_variances",
    "starts_from_its_stationary_covariance",
    "can_be_filtered",
)

suite = models.suite.derive(Formula, _MODEL_PROPERTIES)
_time_steps = [1.0, 0.0, 0.01, 7.0]


@suite.add()
def contribution_sees_its_states(block: Block) -> None:
    """The contribution is linear in the states, and each state affects it, directly or through the transition."""
    equations = Formula(block).equations()

    def find_dependencies(expressions: Any) -> NDArray[np.bool_]:
        is_nonzero = np.vectorize(lambda derivative: derivative.op != "constant" or bool(derivative.value), [bool])
        return np.asarray(is_nonzero(jacobian(expressions, equations.x)))

    is_used = find_dependencies(list(equations.contributions.values())).any(axis=0)
    require(is_used.any(), "The contribution depends on none of the states.")
    dependencies = find_dependencies(equations.transition.mean)
    for _ in range(equations.state_size):
        is_used |= dependencies[is_used].any(axis=0)
    require(is_used, f"The states at the indices {np.flatnonzero(~is_used).tolist()} never affect the contribution.")


@suite.add(lambda block: None if block.periods and block.refusal() is None else "it declares no `periods` in rows")
def repeats_after_its_period(block: Block) -> None:
    """A transition that is constant and not the identity has an eigenvalue at a harmonic of each of `periods`."""
    eigenvalues = np.linalg.eigvals(evaluate_dynamics(Formula(block)).transition_matrix)
    frequencies = np.abs(np.angle(eigenvalues[np.abs(eigenvalues) > 1e-6])) / (2 * np.pi)
    frequencies = frequencies[frequencies > 1e-4]
    if frequencies.size and not depends_on(Formula(block).equations().transition.mean, "row"):
        for period in block.periods:
            harmonics = frequencies * period
            require(
                (np.abs(harmonics - harmonics.round()) < 1e-4).any(),
                f"The transition's periods {np.unique((1 / frequencies).round(4))} include no harmonic of {period:g}.",
            )


@suite.add()
def can_be_renamed_and_repeated(block: Block) -> None:
    """Two copies with different names can be added, and each has separate parameters and states."""
    block = block.without_level()
    single = Formula(block).equations()
    combined = (attrs.evolve(block, name="copy1") + attrs.evolve(block, name="copy2")).equations()
    require(combined.state_size == 2 * single.state_size, "Renaming the block changes the number of its states.")
    require(
        len(combined.named_states) == 2 * len(single.named_states), "Renaming the block changes which states it names."
    )
    for name in {*combined.parameters[1:], *combined.named_states, *combined.derived}:
        has_double_prefix = name.startswith(("copy1_copy1", "copy2_copy2"))
        require(not has_double_prefix, f"{name} was renamed twice. Declare unprefixed names: SBMI applies `name`.")


@suite.add(lambda block: None if block.couple(2) else "its series are independent")
def couples_two_series(block: Block) -> None:
    """On two series, the coupling uses every parameter, and its covariances are positive semidefinite."""
    model = Formula(block, series=2)
    models.uses_every_parameter(model)
    for point in np.hsplit(make_fixed_points(model, 3), 3):
        models.has_valid_variances(model, point, 0)


def _skip_without_default_priors(block: Block) -> str | None:
    missing_names = [
        name
        for name, parameter in block.parameters.items()
        if parameter.prior is None and np.isinf(parameter.high - parameter.low)
    ]
    return f"{missing_names[0]} has no default prior" if missing_names else None


def _evaluate_defaults(block: Block, unit: float) -> tuple[Array, Array]:
    """Return the transition noise sds, and the initial means and sds, at the prior medians, for data in `unit`."""
    scale = DataScale(3 * unit, unit, 5 * unit, drift=unit / 4, spread=2 * unit)
    model = Formula(block).with_defaults(scale)
    medians = {}
    for name, parameter in expand_parameters(model.parameters).items():
        prior_spec = parameter.prior(scale) if callable(parameter.prior) else parameter.prior
        prior = (parameter.low + parameter.high) / 2 if prior_spec is None else as_prior(name, prior_spec)
        medians[name] = float(prior.quantile(np.array([0.5]))[0]) if isinstance(prior, Prior) else prior
    equations = model.equations(medians)
    evaluate = equations.at(np.empty(0), np.zeros(equations.state_size), np.ones(equations.row_width))
    initial_moments = np.append(
        evaluate(equations.initial.mean), np.sqrt(evaluate(equations.initial.covariance.diagonal()))
    )
    return np.sqrt(evaluate(equations.transition.covariance.diagonal())), initial_moments


@suite.add(_skip_without_default_priors, unit=[1e3, 1e-5])
def defaults_follow_the_units(block: Block, unit: float) -> None:
    """The default noise sd, and the mean and sd of a default initial state, are proportional to the data's scale."""
    noise_sd, initial_moments = _evaluate_defaults(block, 1.0)
    scaled_noise_sd, scaled_initial_moments = _evaluate_defaults(block, unit)
    require_close(
        f"For data {unit:g} times as large, the noise sd divided by that factor", scaled_noise_sd / unit, noise_sd
    )
    sets_defaults = block.with_defaults(DataScale(0.0, 1.0, 1.0)) is not block
    require(
        not (sets_defaults and np.array_equal(initial_moments, scaled_initial_moments)),
        "The default initial state ignores the data's units.",
    )
    if sets_defaults:
        label = f"For data {unit:g} times as large, the initial means and sds divided by that factor"
        require_close(label, scaled_initial_moments / unit, initial_moments)


@suite.add()
def can_be_saved(block: Block) -> None:
    """The block can be rebuilt from its options, so that a checkpoint loads without extra arguments."""
    for variant in (block, block.with_defaults(DataScale(3.0, 0.5, 4.0))):
        require(can_be_rebuilt(variant), f"{variant!r} cannot be rebuilt from its fields.")


def _skip_without_continuous_time(block: Block) -> str | None:
    continuous = block.in_continuous_time()
    return "it has no continuous-time form" if continuous is None or continuous.refusal() else None


@suite.add(_skip_without_continuous_time)
def keeps_its_names_in_continuous_time(block: Block) -> None:
    """With irregular=true the parameters and named states are the same, so that `name` and priors apply unchanged."""
    discrete, continuous = (
        Formula(attrs.evolve(block, name="one"), irregular=irregular) for irregular in (False, True)
    )
    require(
        list(continuous.parameters) == list(discrete.parameters),
        f"With irregular=true the parameters become {list(continuous.parameters)}.",
    )
    if block.refusal() is None:
        state_names = list(continuous.equations().named_states)
        require(
            state_names == list(discrete.equations().named_states),
            f"With irregular=true the states become {state_names}. Keep the block's `label`.",
        )


@suite.add(_skip_without_continuous_time, first_dt=_time_steps, second_dt=_time_steps)
def steps_add_up(block: Block, first_dt: float, second_dt: float) -> None:
    """In continuous time two steps equal one of their total length, so a missing row or repeated time has no effect."""
    model = Formula(block, irregular=True)
    equations = model.equations()
    point = strategies.get_central_parameters(model)
    transition = equations.transition
    x = np.cos(np.arange(equations.state_size))

    def propagate(mean: Array, covariance: Array, dt: float) -> tuple[Array, Array]:
        evaluate = equations.at(point, mean, [1, dt, *np.ones(equations.row_width - 2)])
        transition_matrix = evaluate(jacobian(transition.mean, equations.x))
        next_covariance = transition_matrix @ covariance @ transition_matrix.T + evaluate(transition.covariance)
        return evaluate(transition.mean), next_covariance

    initial_moments = x, np.zeros((len(x), len(x)))
    after_two_steps = propagate(*propagate(*initial_moments, first_dt), second_dt)
    after_one_step = propagate(*initial_moments, first_dt + second_dt)
    for moment_name, actual, expected in zip(("mean", "covariance"), after_two_steps, after_one_step, strict=True):
        require_close(f"After both steps the {moment_name}", actual, expected, 1e-7 * np.abs(expected).max() + 1e-14)
