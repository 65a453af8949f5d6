"""Diagnostics are strings with a code, and survive serialisation."""

import copy
import json
import pickle

import pytest

from sbmi_framework.diagnostics import Diagnostic, DiagnosticCode
from sbmi_framework.model_checks import Misfit, MisfitCode


@pytest.mark.parametrize(
    "expected", [Diagnostic(DiagnosticCode.EDGE, "Cause: remedy."), Misfit(MisfitCode.DRIFT, "Cause: remedy.", [3])]
)
def test_diagnostic_survives_copying_and_serialisation(expected):
    for actual in (pickle.loads(pickle.dumps(expected)), copy.deepcopy(expected)):
        assert (type(actual), actual, vars(actual)) == (type(expected), expected, vars(expected))
    assert json.loads(json.dumps(expected)) == f"{expected.code}: Cause: remedy."


def test_with_source_prefixes_the_message_and_keeps_the_code():
    actual = Diagnostic(DiagnosticCode.EDGE, "Cause.").with_source("level")
    assert (actual.code, actual.message) == ("edge", "In level: Cause.")
