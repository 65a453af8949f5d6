import numpy as np
import pytest

import sbmi_framework as sbmi
from sbmi_framework import checkpoints
from tests.cli.command import (
    FLOW,
    NILE,
    SMALL_FIT_FLAGS,
    YEARS,
    fit_small_engine,
    read_csv_columns,
    run_command,
    run_json,
    write_csv_columns,
)

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
CUSTOM_MODEL = """
import attrs
import sbmi_framework as sbmi

@attrs.frozen
class Level(sbmi.Model):
    start: float = 1000.0
    parameters = {"obs_var": sbmi.Parameter.variance()}
    inputs = ("shift",)

    def initial(self, p):
        return sbmi.Normal(self.start, var=1e4)

    def transition(self, x, p):
        return sbmi.Normal(x, var=1300.0)

    def observation(self, x, p):
        return sbmi.Normal(x + p.shift, var=p.obs_var)
"""


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("split", [3, 50])
def test_resume_equals_single_pass_and_restores_columns(tmp_path, split):
    days = np.datetime64("2020-01-01") + np.cumsum(np.arange(100) % 5 + 1)
    for name, rows in {"all": slice(None), "old": slice(split), "new": slice(split, None)}.items():
        write_csv_columns(tmp_path / name, "day,other,flow", days[rows], YEARS[rows], FLOW[rows])
    flags = ["--model", "local_level", "--set", "irregular=true", "--column", "flow", "--time", "day"]
    flags += ["--time-unit", "weeks"]
    single_pass = run_json("fit", "all", *flags)
    run_command("fit", "old", *flags, "--save", "fit")
    resumed = run_json("resume", "fit", "new")
    assert resumed["log_evidence"] == pytest.approx(single_pass["log_evidence"], abs=1e-9)
    assert resumed["parameters"]["obs_var"]["quantiles"] == pytest.approx(
        single_pass["parameters"]["obs_var"]["quantiles"]
    )
    assert (resumed["observations"], resumed["time"]) == (100, str(days[-1]))
    stored = run_json("resume", "fit")
    assert (stored["observations"], stored["time"]) == (split, str(days[split - 1]))
    assert "not after the last processed time" in run_command("resume", "fit", "old", status=2).stderr
    assert "cannot change" in run_command("resume", "fit", "new", "--time-unit", "days", status=2).stderr


def test_from_row_resumes_extended_file(tmp_path):
    write_csv_columns(tmp_path / "log", "flow", FLOW[:30])
    run_command("fit", "log", *SMALL_FIT_FLAGS, "--save", "fit")
    write_csv_columns(tmp_path / "log", "flow", FLOW)
    assert "--from-row 32" in run_command("resume", "fit", "log", status=2).stderr
    actual = run_json("resume", "fit", "log", "--from-row", 32, "--save", "fit")
    assert actual["notes"] == []
    assert actual["log_evidence"] == pytest.approx(fit_small_engine(FLOW).log_evidence, abs=1e-9)
    assert sbmi.load("fit").observations == 100


def test_python_checkpoint_resumes_with_all_missing_rows():
    fit_small_engine(FLOW).save("fit")
    actual = run_json("resume", "fit", "-", stdin="flow\nNA\nNA\n")
    assert actual["observations"] == 102
    assert actual["log_evidence"] == pytest.approx(fit_small_engine(FLOW).log_evidence, abs=1e-9)


def test_custom_model_resumes_with_inputs_and_forecast(tmp_path):
    (tmp_path / "own.py").write_text(CUSTOM_MODEL)
    write_csv_columns(tmp_path / "old", "year,flow,dam", YEARS[:50], FLOW[:50], YEARS[:50] % 3)
    write_csv_columns(tmp_path / "new", "dam,flow,year", YEARS[50:] % 3, FLOW[50:], YEARS[50:])
    model = ["--model", "own.py:Level", "--set", "start=1100"]
    run_command("fit", "old", *model, "--input", "shift=dam", "--time", "year", "--save", "fit")
    assert "--model" in run_command("resume", "fit", "new", status=2).stderr
    run_command("resume", "fit", "new", "--model", "own.py:Level", status=2)
    assert (
        "overwrite the model's file" in run_command("resume", "fit", "new", *model, "--save", "own.py", status=2).stderr
    )

    forecast = ["resume", "fit", "new", *model, "--forecast", 2]
    assert "--future FILE" in run_command(*forecast, status=2).stderr
    write_csv_columns(tmp_path / "future", "dam", [0, 500, 9])
    actual = run_json(*forecast, "--future", "future")
    engine = sbmi.Engine(sbmi.model("own.py:Level", start=1100)).update(FLOW, {"shift": YEARS % 3})
    assert actual["log_evidence"] == pytest.approx(engine.log_evidence, abs=1e-9)
    assert np.diff(actual["forecast"]["y_mean"]) == pytest.approx([500])
    for header, cells, message in [("dam", [0], "has 1 row"), ("dam", [0, "NA"], "Row 3"), ("dyke", [0, 1], "'dam'")]:
        write_csv_columns(tmp_path / "future", header, cells)
        assert message in run_command(*forecast, "--future", "future", status=2).stderr


def test_output_files_have_time_labels_after_resume(tmp_path):
    years = YEARS[:24].astype(int)
    write_csv_columns(tmp_path / "old", "year,flow", years[:12], FLOW[:12])
    write_csv_columns(tmp_path / "new", "year,flow", years[12:], FLOW[12:24])
    run_command("fit", "old", *SMALL_FIT_FLAGS, "--time", "year", "--record", 4, "--save", "fit")
    files = ["--trace", "trace", "--smoothed", "smoothed", "--forecast", 3, "--forecast-file", "forecast"]
    assert "Forecast of flow" in run_command("resume", "fit", "new", *files).stdout
    engine = fit_small_engine(FLOW[:24], record=4)
    assert read_csv_columns("trace")["time"] == list(map(str, years[3::4]))
    assert read_csv_columns("smoothed")["time"] == list(map(str, years))
    for name, table in {"trace": engine.trace(), "smoothed": engine.smoothed(), "forecast": engine.forecast(3)}.items():
        assert list(map(float, read_csv_columns(name)["x_mean"])) == pytest.approx(table["x_mean"])


def test_future_file_sets_forecast_times(tmp_path):
    write_csv_columns(tmp_path / "data", "day,flow", np.datetime64("2024-01-01") + np.arange(20), FLOW[:20])
    write_csv_columns(tmp_path / "future", "day", ["2024-01-21", "2024-03-01"])
    fit = ["fit", "data", *SMALL_FIT_FLAGS, "--set", "irregular=true", "--time", "day", "--forecast", 2]
    assert run_json(*fit)["forecast"]["time"] == ["2024-01-21", "2024-01-22"]
    actual = run_json(*fit, "--future", "future")["forecast"]
    engine = fit_small_engine(FLOW[:20], time=np.arange(20), settings={"irregular": True})
    assert actual["time"] == ["2024-01-21", "2024-03-01"]
    assert actual["y_sd"] == pytest.approx(engine.forecast(2, time=[20, 60])["y_sd"])
    write_csv_columns(tmp_path / "future", "day", ["2024-01-02", "2024-03-01"])
    assert "Row 2 of future" in run_json(*fit, "--future", "future", status=2)["error"]


def test_failed_output_does_not_block_plot(tmp_path):
    pytest.importorskip("matplotlib")
    write_csv_columns(tmp_path / "data", "year,flow", YEARS[:15], FLOW[:15])
    fit = ["fit", "data", *SMALL_FIT_FLAGS, "--time", "year"]
    assert "must end in" in run_command(*fit, "--plot", "sheet.doc", status=2).stderr
    actual = run_json(*fit, "--plot", "sheet.png", "--history", 5, "--smoothed", "smoothed", status=2)
    assert actual["error"].startswith("--smoothed: ")
    assert actual["observations"] == 15
    assert (tmp_path / "sheet.png").read_bytes().startswith(b"\x89PNG")


def test_invalid_resume_arguments_are_rejected(tmp_path):
    run_command("fit", NILE, *SMALL_FIT_FLAGS, "--column", "flow", "--save", "fit")
    assert "has none" in run_command("resume", "fit", NILE, "--trace", "trace", status=2).stderr
    assert "overwrite the checkpoint" in run_command("resume", "fit", NILE, "--smoothed", "fit", status=2).stderr
    assert "--set goes with --model" in run_command("resume", "fit", NILE, "--set", "x0_mean=1", status=2).stderr
    assert "nile.csv" in run_command("resume", NILE, "fit", status=2).stderr
    checkpoints.save(fit_small_engine(FLOW)._fit, "fit", {"command": {"columns": 5}})
    assert "damaged" in run_command("resume", "fit", NILE, status=2).stderr


def test_compare_ranks_checkpoints_by_evidence():
    good, poor = fit_small_engine(FLOW), fit_small_engine(FLOW, time=YEARS * 30, settings={"irregular": True})
    good.save("good")
    poor.save("[bold]poor")
    first, second = run_json("compare", "[bold]poor", "good")["ranking"]
    assert (first["checkpoint"], second["checkpoint"]) == ("good", "[bold]poor")
    assert second["log_bayes_factor"] == pytest.approx(poor.log_evidence - good.log_evidence)
    assert first["probability"] == pytest.approx(1 / (1 + np.exp(second["log_bayes_factor"])))
    assert "[bold]poor" in run_command("compare", "[bold]poor", "good").stdout
    fit_small_engine(FLOW + 1).save("other")
    assert "differ at observation 1" in run_command("compare", "good", "other", status=2).stderr
    assert "two or more" in run_command("compare", "good", "good", status=2).stderr
