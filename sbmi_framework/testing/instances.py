"""Resolution of a user's component specification to the instances under test."""

import contextlib
import itertools
import random
from typing import Any

from ..errors import InputError
from ..registry.discovery import component, get_registry, get_signature
from ..registry.models import list_member_models
from ..registry.models import model as resolve_model

_CANDIDATE_ARGUMENTS = (2.0, 0.5, 7.0, 1.0, -3.0, 0.1)
_MAX_PRIOR_INSTANCES = 6
_MAX_ATTEMPTS = 2000


def resolve_instances(kind: str, spec: Any) -> list[Any]:
    """Return the instances to test.

    There are several for a model average, and for a prior family named without its arguments.
    """
    if kind == "prior" and (isinstance(spec, type) or (isinstance(spec, str) and "(" not in spec)):
        factory = spec if isinstance(spec, type) else get_registry().find(kind, spec.strip()).factory
        parameters = get_signature(factory).parameters.values()
        required_names = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
        # A default such as a scale of 1 hides most errors in a formula, so the optional numbers are varied too.
        optional_names = [parameter.name for parameter in parameters if isinstance(parameter.default, float)]
        instances = _sample_prior_instances(spec, required_names)
        if optional_names:
            instances += _sample_prior_instances(spec, required_names + optional_names)
        if not instances:
            names = ", ".join(required_names)
            raise InputError(f"Give the prior's arguments, as in NAME({names}): all generated values were rejected.")
        return instances
    return list_member_models(resolve_model(spec)) if kind == "model" else [component(kind, spec)]


def _sample_prior_instances(family: Any, argument_names: list[str]) -> list[Any]:
    """Instantiate a prior family with combinations of `_CANDIDATE_ARGUMENTS` that pass its validation."""
    accepted = []
    for values in itertools.islice(itertools.product(_CANDIDATE_ARGUMENTS, repeat=len(argument_names)), _MAX_ATTEMPTS):
        with contextlib.suppress(InputError):
            accepted.append(component("prior", family, **dict(zip(argument_names, values, strict=True))))
    return random.Random(0).sample(accepted, min(len(accepted), _MAX_PRIOR_INSTANCES))
