"""The property suite of each kind of component. Applicability depends on its declarations, never on its name."""

from ...contracts import GridAdapter, ScatterAdapter
from ..suite import Suite
from . import adapters, blocks, families, filters, initializers, interpolators, models, priors, rules, scatter_adapters

_ADAPTER_SUITE = Suite(adapters.suite.restrict_to(GridAdapter) | scatter_adapters.suite.restrict_to(ScatterAdapter))
# These properties apply to both adapter contracts.
_ADAPTER_SUITE |= {name: adapters.suite[name] for name in ("schedules_checks_ahead", "fits_near_the_exact_posterior")}

SUITES = {
    "filter": filters.suite,
    "prior": priors.suite,
    "adapter": _ADAPTER_SUITE,
    "interpolator": interpolators.suite,
    "rule": rules.suite,
    "initializer": initializers.suite,
    "model": models.suite,
    "block": blocks.suite,
    "family": families.suite,
}
