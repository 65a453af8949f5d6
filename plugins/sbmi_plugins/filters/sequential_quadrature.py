"""The quadrature filter for several series with non-Gaussian noise, updated one series at a time."""

import functools

import attrs

import sbmi_framework as sbmi
from sbmi_framework.numerics import Gaussian

from .quadrature import Quadrature
from .shared.gaussian import Step

# The limit on the number of parts times the squared state size. A longer step would take minutes to compile.
_MAX_ENTRY_COUNT = 5000


@attrs.frozen
class SequentialQuadrature(Quadrature):
    """The quadrature filter with one update per independent part of the observation, which allows many parts.

    Use it for several non-Gaussian series. The number of parts times the squared state size must not exceed 5,000.
    """

    def refusal(self, equations: sbmi.Equations) -> str | None:
        parts = split_observation_model(equations)
        if len(parts) * equations.state_size**2 > _MAX_ENTRY_COUNT:
            return f"{len(parts)} updates of {equations.state_size} state components are too many to compile"
        return next(filter(None, map(super().refusal, parts)), None)

    def step(self, equations: sbmi.Equations, previous: Gaussian) -> Step:
        first_part, *other_parts = split_observation_model(equations)
        predicted, filtered, predictive = super().step(first_part, previous)
        for part in other_parts:
            _, filtered, part_predictive = super().step(part, filtered)
            predictive += part_predictive
        return Step(predicted, filtered, predictive)


@functools.lru_cache(maxsize=16)
def split_observation_model(equations: sbmi.Equations) -> list[sbmi.Equations]:
    """Return one model per independent part of the observation. Only the first applies the transition."""
    if equations.has_linear_observation or len(distributions := equations.observation.split()) == 1:
        return [equations]
    parts = []
    inputs = equations.inputs
    transition = equations.transition
    for distribution in distributions:
        parts.append(attrs.evolve(equations, inputs=inputs, transition=transition, observation=distribution))
        # Earlier components are declared as inputs, so that each component keeps its index in the row.
        inputs = (*inputs, *["earlier"] * distribution.size)
        transition = sbmi.Normal(equations.x, var=0)
    return parts
