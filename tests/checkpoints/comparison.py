"""Compares a report with the expected values that a release stored beside its checkpoints, in formats 2 and 3."""

import re

import numpy as np
import pytest

from tests.oracles import LEVELS


def get_quantiles(report, label):
    """`label` is `forecast STEP`, `forecast STEP of COLUMN`, `log NAME`, or the name of a parameter or state."""
    if match := re.fullmatch(r"forecast (\d+)(?: of (.+))?", label):
        return [report["forecast"][f"{match[2] or 'y'}_q{level}"][int(match[1]) - 1] for level in LEVELS]
    summary = (report["parameters"] | report["named_states"])[label.removeprefix("log ")]
    quantiles = list(summary["quantiles"].values())
    return np.log(quantiles) if label.startswith("log ") else quantiles


def assert_report_matches(report, expected, case):
    """`case` has the tolerances: `sds` and `forecast_sds` in sd, `nats` for the evidence, and `whole` for counts."""
    tolerances = case | expected.get("tolerances", {})
    assert report["observations"] == expected["observations"]
    if expected["log_evidence"] is not None:
        assert report["log_evidence"] == pytest.approx(expected["log_evidence"], abs=tolerances["nats"])
    if "key" in expected:
        assert report["key"] == expected["key"]
    if dates := expected.get("dates"):
        assert [str(time)[:10] for time in report["forecast"]["time"]] == dates
    for column, times in expected.get("times", {}).items():
        assert [str(np.datetime64(time, "s")) for time in report["forecast"][column]] == times
    if expected["members"]:
        probabilities = {member["model"]: member["probability"] for member in report["models"]}
        assert probabilities.keys() == expected["members"].keys()
        for name, probability in expected["members"].items():
            tolerance = 2 * tolerances["nats"] * probability * (1 - probability) + 0.002
            assert probabilities[name] == pytest.approx(probability, abs=tolerance)
    for label, quantiles in expected["quantiles"].items():
        sd = (quantiles[-1] - quantiles[0]) / 3.92
        if label.startswith("forecast"):
            tolerance = sd * tolerances["forecast_sds"] + tolerances.get("whole", 0)
        else:
            tolerance = sd * tolerances["sds"]
        assert get_quantiles(report, label) == pytest.approx(quantiles, abs=tolerance + 1e-9), label
