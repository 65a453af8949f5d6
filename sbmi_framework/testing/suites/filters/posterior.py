"""The end-to-end property of a filter: the posterior of a whole fit."""

from ....contracts import Filter
from ...fits import FitScenario
from ...samples import DIRECTLY_OBSERVED, NONLINEAR, RANDOM_WALK
from ...suite import Suite
from ...user_models import USER_MODELS
from .harness import ModelScope

_ROW_COUNT = 30
# In order of preference.
_GAUSSIAN_SCENARIOS = [
    FitScenario(model, {"q": 0.2, "r": 0.2}, {"q": -1.2, "r": -1.2}, 0.5, _ROW_COUNT)
    for model in (NONLINEAR[0], DIRECTLY_OBSERVED, RANDOM_WALK)
]
_COUNT_SCENARIO = FitScenario(NONLINEAR[1], {"q": 1.0}, {"q": -0.7}, 0.5, _ROW_COUNT)

suite = Suite()


def _select_scenarios(filter: Filter) -> list[FitScenario]:
    """Return the first scenario with Gaussian noise that `filter` accepts, and the one with counts if it accepts it."""

    def is_accepted(scenario: FitScenario) -> bool:
        scope = ModelScope("", [scenario.model], lambda filter, _: not filter.learns_scale)
        return not USER_MODELS.get() and bool(scope.select_models(filter))

    gaussian_scenarios = [scenario for scenario in _GAUSSIAN_SCENARIOS if is_accepted(scenario)]
    return gaussian_scenarios[:1] + ([_COUNT_SCENARIO] if is_accepted(_COUNT_SCENARIO) else [])


def _skip_without_scenario(filter: Filter) -> str | None:
    if USER_MODELS.get():
        return "the exact posterior is known only for the sample models"
    return None if _select_scenarios(filter) else "it learns a scale, or rejects every model with a known posterior"


@suite.add(_skip_without_scenario, scenario=_select_scenarios)
def fits_near_the_exact_posterior(filter: Filter, scenario: FitScenario) -> None:
    """In a fit of a mildly nonlinear model without bias correction, the posterior is within 0.5 sd of the exact one.

    For small counts the limit is 1 sd. The log evidence is within 0.1 nats per row, plus `tolerance`.
    """
    tolerance_in_nats = (0.1 + filter.tolerance) * scenario.row_count
    tolerance_in_sd = 1.0 if scenario is _COUNT_SCENARIO else 0.5
    scenario.require_accurate_fit(
        tolerance_in_sd, tolerance_in_nats, filter=filter, correct=False, grid_size=9, accuracy=0.2
    )
