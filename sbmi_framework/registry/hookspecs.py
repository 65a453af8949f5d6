"""The pluggy hooks. All but the last return components, as `{"name": Class}`; none runs inside the numerical loop."""

from collections.abc import Callable, Mapping
from typing import Any

import pluggy

from ..contracts import Average, Block, Family, Filter, GridAdapter, Initializer, Interpolator, Model, Prior, UpdateRule

hookspec = pluggy.HookspecMarker("sbmi")
hookimpl = pluggy.HookimplMarker("sbmi")


@hookspec
def sbmi_filters() -> Mapping[str, Callable[..., Filter]]:  # type: ignore[empty-body]
    """State filters, chosen with `--filter`."""


@hookspec
def sbmi_priors() -> Mapping[str, Callable[..., Prior]]:  # type: ignore[empty-body]
    """Priors, chosen with `--prior`."""


@hookspec
def sbmi_grid_adapters() -> Mapping[str, Callable[..., GridAdapter]]:  # type: ignore[empty-body]
    """Grid adapters, chosen with `--adapter`."""


@hookspec
def sbmi_interpolators() -> Mapping[str, Callable[..., Interpolator]]:  # type: ignore[empty-body]
    """Interpolators, chosen with `--interpolator`."""


@hookspec
def sbmi_update_rules() -> Mapping[str, Callable[..., UpdateRule]]:  # type: ignore[empty-body]
    """Update rules, chosen with `--rule`."""


@hookspec
def sbmi_initializers() -> Mapping[str, Callable[..., Initializer]]:  # type: ignore[empty-body]
    """Initializers, chosen with `--initializer`."""


@hookspec
def sbmi_models() -> Mapping[str, Callable[..., Model | Average]]:  # type: ignore[empty-body]
    """Models, and averages of models, chosen with `--model`."""


@hookspec
def sbmi_blocks() -> Mapping[str, Callable[..., Block]]:  # type: ignore[empty-body]
    """The terms of formulas, as in `--model 'trend + seasonal(12)'`."""


@hookspec
def sbmi_families() -> Mapping[str, Callable[..., Family]]:  # type: ignore[empty-body]
    """Observation families of formulas, as in `--model 'poisson(trend)'`."""


@hookspec
def sbmi_properties(kind: str, suite: Any) -> None:
    """Further conformance properties, which the hook registers with `suite.add`. It is called only by the kit."""
