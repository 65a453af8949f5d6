"""Bayes' rule, one observation at a time."""

from collections.abc import Mapping

import attrs

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array


@attrs.frozen
class Bayes(sbmi.UpdateRule):
    """Multiplies each weight by the predictive density of the observation."""

    terms = ("predictive",)

    def increments(self, terms: Mapping[str, Array]) -> Array:
        return terms["predictive"]
