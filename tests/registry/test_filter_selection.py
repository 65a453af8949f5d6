"""Installed filters take part in the automatic choice by their declared priority."""

import json

import attrs
import pytest
from click.testing import CliRunner

import sbmi_framework as sbmi
from sbmi_framework.cli import main
from sbmi_framework.registry.discovery import get_registry

KALMAN = sbmi.component("filter", "kalman")
PRIORS = {"obs_var": 1, "state_var": 1}


@attrs.frozen
class Delegate(sbmi.GaussianFilter):
    def refusal(self, equations):
        return KALMAN.refusal(equations)

    def is_exact(self, equations):
        return True

    def advance(self, equations, parameters, state, rows, terms):
        return KALMAN.advance(equations, parameters, state, rows, terms)


@pytest.fixture
def install_filter(monkeypatch):
    entries = get_registry().entries
    monkeypatch.setitem(entries, "filter", dict(entries["filter"]))
    return lambda **members: sbmi.register("filter", "mine", type("Mine", (Delegate,), members))


def select_filter(model="local_level"):
    selected = sbmi.component("filter", "auto").choose(sbmi.model(model).equations())
    return get_registry().describe("filter", selected)


@pytest.mark.parametrize(("priority", "expected"), [(None, "kalman"), (89, "kalman"), (90, "kalman"), (91, "mine")])
def test_highest_priority_wins_and_built_in_wins_ties(install_filter, priority, expected):
    assert select_filter() == "kalman"
    install_filter(priority=priority)
    assert select_filter() == expected


@pytest.mark.parametrize(("model", "expected"), [("growth", "point_mass"), ("regime_switching", "finite_state")])
def test_filter_that_rejects_model_is_skipped(install_filter, model, expected):
    install_filter(priority=1000)
    assert select_filter(model) == expected


def test_candidate_applies_only_under_its_condition(install_filter):
    def list_candidates(cls):
        return [cls.Candidate(95, cls(), lambda equations: equations.state_size > 1)]

    install_filter(list_candidates=classmethod(list_candidates))
    assert (select_filter("local_level"), select_filter("local_trend")) == ("kalman", "mine")


def test_invalid_priority_is_skipped_with_warning(install_filter):
    install_filter(priority="high")
    with pytest.warns(sbmi.SbmiWarning, match="mine is not selected automatically. ValueError"):
        assert select_filter() == "kalman"


def test_text_and_json_name_selected_filter(install_filter, tmp_path):
    install_filter(priority=95)
    (path := tmp_path / "y.csv").write_text("y\n1\n2\n1.5\n")
    arguments = ["fit", str(path), "--model", "local_level", "--prior", "obs_var=1", "--prior", "state_var=1"]
    assert "Filter: mine." in " ".join(CliRunner().invoke(main, arguments).stdout.split())
    assert json.loads(CliRunner().invoke(main, [*arguments, "--json"]).stdout)["settings"]["filter"] == "mine"


@pytest.mark.parametrize("override", [None, "auto"])
@pytest.mark.parametrize("model", ["local_level", ["local_level", "local_level(x0_var=5)"]])
def test_resumed_checkpoint_keeps_its_filter(install_filter, tmp_path, model, override):
    sbmi.Engine(model, PRIORS).update([1.0, 2.0] * 10).save(tmp_path / "fit.sbmi")
    install_filter(priority=95)
    assert sbmi.load(tmp_path / "fit.sbmi", filter=override).update([1.5]).result().settings["filter"] == "kalman"
    assert sbmi.Engine(model, PRIORS).update([1.5]).result().settings["filter"] == "mine"
