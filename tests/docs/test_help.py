"""`help` shows every attribute of a contract, with its documentation."""

import pydoc

import pytest

import sbmi_framework as sbmi
from docs import generated
from sbmi_framework import contracts

CONTRACTS = [value for name in contracts.__all__ if isinstance(value := getattr(contracts, name), type)]


def render_help(cls):
    return " ".join(pydoc.render_doc(cls, renderer=pydoc.plaintext).replace("|", " ").split())


@pytest.mark.parametrize("cls", [*CONTRACTS, sbmi.Equations, sbmi.DataScale, sbmi.Space, sbmi.Dimension])
def test_help_documents_every_published_attribute(cls):
    names = {name for base in cls.__mro__ for name in generated.PUBLIC_MEMBERS.get(base.__name__, ())}
    attribute_names = {name for name in names if not hasattr(getattr(cls, name, None), "__code__")}
    undocumented_names = [
        name
        for name in attribute_names
        if f"\n{name}\n    " not in cls.__doc__
        and not (isinstance(getattr(cls, name, None), type | property) and getattr(cls, name).__doc__)
        and not hasattr(getattr(cls, name, None), "func")
    ]
    assert names
    assert undocumented_names == []
    assert " ".join(cls.__doc__.split()) in render_help(cls)


@pytest.mark.parametrize(
    ("cls", "expected"),
    [
        (sbmi.UpdateRule, "terms The required terms."),
        (sbmi.TemperedRule, "power The positive exponent"),
        (sbmi.GaussianFilter, "costly Whether a step takes microseconds"),
        (sbmi.NoisyFilter, "particles The number of particles per point."),
        (sbmi.Model, "parameters The static parameters by name."),
        (sbmi.GridCheck, "most_points The maximum number of points that fit in memory."),
        (sbmi.Filter.Candidate, "condition Returns whether the entry applies"),
    ],
)
def test_help_has_attribute_docstring(cls, expected):
    assert expected in render_help(cls)
