import os
import subprocess

from sbmi_framework.registry.discovery import KINDS
from tests.cli.command import COMMAND, parse_strict_json, run_command, run_json


def test_listing_includes_all_kinds_and_filters_by_kind():
    actual = run_json("plugins")
    assert {entry["kind"] for entry in actual["plugins"]} == set(KINDS)
    (kalman,) = (entry for entry in actual["plugins"] if entry["name"] == "kalman")
    assert (kalman["kind"], kalman["distribution"]) == ("filter", "sbmi-framework")
    assert f"sbmi {kalman['version']}\n" == run_command("--version").stdout
    assert all(entry["description"] for entry in actual["plugins"])
    text = run_command("plugins", "rule").stdout
    assert "bmi" in text
    assert "kalman" not in text


def test_component_details_list_options():
    (threshold,) = run_json("plugins", "threshold")["plugins"]
    (every,) = (option for option in threshold["options"] if option["name"] == "every")
    assert every["default"] == "1"
    assert "between checks" in every["description"]
    text = run_command("plugins", "binomial_walk").stdout
    assert all(fragment in text for fragment in ("state_var", "trials", "slope_var", "--set"))
    assert "Did you mean 'kalman'" in run_command("plugins", "kalmann", status=2).stderr


def test_details_are_printed_for_every_component():
    for entry in run_json("plugins")["plugins"]:
        assert f"{entry['name']}: {entry['kind']} from" in run_command("plugins", entry["name"]).stdout


def test_broken_plugin_is_listed_once_with_its_distribution(tmp_path):
    info = tmp_path / "sbmi_faulty-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: sbmi-faulty\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[sbmi]\nfaulty = sbmi_faulty\n")
    (tmp_path / "sbmi_faulty.py").write_text("raise RuntimeError('no licence')")
    environment = {name: value for name, value in os.environ.items() if name != "SBMI_PLUGINS"}
    environment["PYTHONPATH"] = str(tmp_path)
    process = subprocess.run(
        [*COMMAND, "plugins", "--json"], env=environment, capture_output=True, text=True, check=True
    )
    actual = parse_strict_json(process.stdout)
    assert [(entry["distribution"], "no licence" in entry["error"]) for entry in actual["broken"]] == [
        ("sbmi-faulty", True)
    ]
    assert "kalman" in [entry["name"] for entry in actual["plugins"]]
    assert process.stderr == ""
