"""The conformance kit: property-based tests for each kind of component, and the Hypothesis strategies they use."""

import importlib.util

if importlib.util.find_spec("hypothesis") is None:
    raise ModuleNotFoundError(
        'The conformance kit needs hypothesis. In a clone of SBMI, run: pip install ".[testing]"', name="hypothesis"
    )

from . import strategies
from .checking import check, conformance_tests
from .outcome import Outcome

__all__ = ["Outcome", "check", "conformance_tests", "strategies"]
