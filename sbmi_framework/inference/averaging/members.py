"""Creating the members of an average, each with an empty fit, from the caller's request."""

import functools
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ...contracts import Model, Prior, TemperedRule
from ...errors import InputError, make_unknown_name_error
from ...execution.selection import choose_executor
from ...models.average import Average
from ...models.model import get_fit_parameters
from ...models.parameters import UNIT_SCALE, DataScale, Parameter
from ...models.time_steps import get_seasonal_periods
from ...models.vectors import expand_parameters
from ...registry.discovery import component, get_registry
from ...registry.models import resolve_members
from ..fit import Member
from ..model_fit import ModelFit
from ..options import GRID_KEYWORDS, build_components, is_grid_requested, resolve_options
from ..request import Request

NO_VALUES = np.empty((0, 1))


def adapt_average(average: Average, request: Request) -> Average:
    """Return `average`, simplified if its members may not support the requested filter, rule or grid.

    Raises `InputError` if a prior in `request` names a parameter that no member has.
    """
    keywords = request.keywords
    needs_other_terms = "rule" in keywords and tuple(keywords["rule"].terms) != ("predictive",)
    if needs_other_terms or "filter" in keywords or is_grid_requested(keywords):
        average = average.simplified()
    if request.priors:
        models = resolve_members(average.choose(None, NO_VALUES).members)
        parameter_names = [*expand_parameters(get_fit_parameters(model)) for model, _ in models]
        for name in request.priors.keys() - select_priors(parameter_names, request.priors).keys():
            raise make_unknown_name_error("parameter", name, sorted(set(parameter_names)))
    return average


def create_empty_members(
    average: Average, choice: Average.Choice, seasons: tuple[float, ...] | None, request: Request
) -> tuple[Member, ...]:
    """Create the members of `choice`. `seasons` determine the calendar's periods; None uses the members' own."""
    explicit_keywords, defaults = request.keywords, dict(choice.defaults)
    if (
        "half_life" in explicit_keywords
        and "rule" in defaults
        and isinstance(component("rule", defaults["rule"]), TemperedRule)
    ):
        # Forgetting already flattens the weights, as tempering would.
        del defaults["rule"]
    keywords = (
        explicit_keywords
        if explicit_keywords.keys() & {"recipe", *GRID_KEYWORDS}
        else {**defaults, **explicit_keywords}
    )
    models = tuple(choice.members)
    mapping_items = [tuple(mapping.items()) for mapping in (choice.priors, request.priors, keywords)]
    # An average that selects by value requests the same few members repeatedly.
    build: Callable[..., tuple[Member, ...]] = (
        _build_members_cached if average.rows_judged and _is_hashable((models, *mapping_items)) else _build_members
    )
    members = build(models, seasons, *mapping_items)
    return tuple(
        Member(name, fit._replace(config=attrs.evolve(fit.config, executor=request.executor)))
        for name, fit, _ in members
    )


def _build_members(models: Sequence[Any], seasons: tuple[float, ...] | None, *mapping_items: Any) -> tuple[Member, ...]:
    """`mapping_items` holds the default priors, the explicit priors and the keywords, as tuples for hashing."""
    default_priors, explicit_priors, keywords = map(dict, mapping_items)
    models_with_priors = resolve_members(models)
    members = []
    seasons = collect_seasonal_periods([model for model, _ in models_with_priors]) if seasons is None else seasons
    # The members share the components that the average chose as defaults.
    keywords = build_components(keywords)
    for name, (model, member_priors) in zip(make_member_names(models_with_priors), models_with_priors, strict=True):
        priors = select_priors(expand_parameters(get_fit_parameters(model)), default_priors | explicit_priors) | dict(
            member_priors
        )
        try:
            options = attrs.evolve(resolve_options(model, priors, keywords), seasons=seasons)
            members.append(Member(name, ModelFit.create_empty(options, choose_executor(1, None))))
        except InputError as error:
            raise InputError(f"In {name}: {error}") from None
    _check_members_compatible(members, explicit_priors)
    return tuple(members)


_build_members_cached = functools.lru_cache(maxsize=128)(_build_members)


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def select_priors(parameters: Collection[str], priors: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `priors` that name one of the scalar `parameters`, or a vector that contains one."""
    valid_names = {*parameters, *map(strip_component_suffix, parameters)}
    return {name: prior for name, prior in priors.items() if name in valid_names}


def strip_component_suffix(name: str) -> str:
    return re.sub(r"_\d+$", "", name)


def collect_seasonal_periods(models: Sequence[Model]) -> tuple[float, ...]:
    """Return the union of the models' seasonal periods, so that all members insert the same missing rows."""
    return tuple(dict.fromkeys(*get_seasonal_periods(model) for model in models))


def make_member_names(models_with_priors: Sequence[tuple[Model, Mapping[str, Any]]]) -> list[str]:
    def describe_prior(prior: Any) -> str:
        return get_registry().describe("prior", prior) if isinstance(prior, Prior) else f"{prior!s:.60}"

    names = [
        get_registry().describe("model", model)
        + "".join(f" with {key}={describe_prior(prior)}" for key, prior in member_priors.items())
        for model, member_priors in models_with_priors
    ]
    return [name if names.count(name) == 1 else f"{name} #{position}" for position, name in enumerate(names, start=1)]


def _check_members_compatible(members: Sequence[Member], priors: Mapping[str, Any]) -> None:
    """Raise `InputError` if the members differ in observation size, or in the units of a parameter in `priors`."""
    configs = {member.name: member.fit.config for member in members}
    sizes = {name: config.equations.observation_size for name, config in configs.items()}
    if len(set(sizes.values())) > 1:
        listing = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise InputError(f"The models of an average must observe equally many numbers at a time: {listing}.")
    for name in priors:
        # Zero is zero in any units.
        transform_flags = {
            config.equations.untransformed is not config.equations
            for config in configs.values()
            if (parameter := expand_parameters(config.model.parameters).get(name)) and _has_units(parameter)
            if config.priors[name] != 0
        }
        if len(transform_flags) > 1:
            raise InputError(
                f"{name} is in the units of y in some models and of log y in others, so one prior cannot serve all. "
                "Average models of one scale, or give each its own in Python: [(model, priors), ...]."
            )


def _has_units(parameter: Parameter) -> bool:
    """Return whether the parameter's default prior is scaled to the data."""
    return callable(parameter.prior) and parameter.prior(UNIT_SCALE) != parameter.prior(DataScale(2.0, 3.0, 5.0))
