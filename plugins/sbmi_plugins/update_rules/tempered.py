"""Likelihood tempering (a power posterior), for forecasting with a misspecified model."""

import attrs

import sbmi_framework as sbmi
from sbmi_framework import fields


@attrs.frozen
class Tempered(sbmi.TemperedRule):
    """Multiplies each weight by a power of the predictive density. This is not Bayes' rule.

    Every model of a real series is misspecified, so Bayes' rule becomes overconfident in the best past parameters.
    """

    power: float = fields.number(0.6, above=0, at_most=1)
    """The exponent of the predictive density. 1 gives Bayes' rule."""
