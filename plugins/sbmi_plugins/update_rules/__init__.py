"""The built-in update rules, which convert a filter's terms to increments of the log weights."""

import sbmi_framework as sbmi

from .bayes import Bayes
from .bmi import Bmi
from .tempered import Tempered

SBMI_CONTRACT = 1


@sbmi.hookimpl
def sbmi_update_rules() -> dict[str, type[sbmi.UpdateRule]]:
    return {
        "bayes": Bayes,
        "bmi": Bmi,
        "tempered": Tempered,
    }
