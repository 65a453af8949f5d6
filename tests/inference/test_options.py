"""The public signatures agree with the fields of `Options`."""

import inspect

import sbmi_framework as sbmi
from sbmi_framework.inference.options import ENGINE_KEYWORDS


def test_engine_has_a_keyword_for_every_option():
    actual = set(inspect.signature(sbmi.Engine).parameters) - {"model", "priors", "threads", "dask"}
    assert actual == set(ENGINE_KEYWORDS)
