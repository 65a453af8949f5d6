"""The sequential basic marginal likelihood identity."""

from collections.abc import Mapping

import attrs

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array


@attrs.frozen
class Bmi(sbmi.UpdateRule):
    """The basic marginal likelihood identity: multiplies each weight by p(y | x*) p(x* | past) / p(x* | past, y)."""

    terms = ("observation", "state_prediction", "state_filtering")

    def increments(self, terms: Mapping[str, Array]) -> Array:
        return terms["observation"] + (terms["state_prediction"] - terms["state_filtering"])
