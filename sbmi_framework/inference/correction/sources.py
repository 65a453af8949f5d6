"""The filters whose `BiasCorrection` members can correct the running filter."""

from collections.abc import Iterator

from ...contracts import Filter
from ...registry.filter_selection import iter_correcting_filters
from ..config import ResolvedConfig


def iter_sources(config: ResolvedConfig) -> Iterator[Filter]:
    """Yield the running filter, and then the installed filters that correct others."""
    filter = config.runner.filter
    yield filter
    # A filter that learns a variance factor departs from the equations on purpose, which is no bias.
    if not filter.learns_scale:
        yield from iter_correcting_filters()


def select_overriding_sources(config: ResolvedConfig, method_name: str) -> list[Filter]:
    """Return the first source with each distinct implementation of `method_name`, other than the default one."""
    sources_by_method: dict[object, Filter] = {}
    for source in iter_sources(config):
        sources_by_method.setdefault(getattr(type(source), method_name), source)
    sources_by_method.pop(getattr(Filter, method_name), None)
    return list(sources_by_method.values())


def find_reference(config: ResolvedConfig) -> Filter | None:
    """Return the first exact filter that a source offers for the model."""
    references = (source.reference(config.equations) for source in iter_sources(config))
    return next((reference for reference in references if reference is not None), None)
