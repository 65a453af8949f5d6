"""The caller's configuration, parsed once and then applied to every model of a fit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import InputError
from ..execution.bank import Executor
from .options import DEFAULTS, build_components


class Request(NamedTuple):
    """The arguments of `Engine` that do not depend on the model or the data."""

    priors: Mapping[str, Any]
    keywords: Mapping[str, Any]
    """The `ENGINE_KEYWORDS` that the caller set. Components are instances."""
    executor: Executor


def parse_request(priors: Mapping[str, Any] | None, keywords: Mapping[str, Any], executor: Executor) -> Request:
    """Validate the type of `priors`, drop the keywords that are None, and build the components."""
    explicit_keywords = {name: value for name, value in keywords.items() if value is not None}
    if not isinstance(priors or {}, Mapping):
        raise InputError("priors must be a dict such as {'obs_var': 'inverse_gamma(0.1, 1)'}.")
    # An explicit filter restricts an average to simpler members, but the default filter's name must not.
    if isinstance(filter_name := explicit_keywords.get("filter"), str) and filter_name == DEFAULTS["filter"]:
        del explicit_keywords["filter"]
    return Request(priors or {}, build_components(explicit_keywords), executor)
